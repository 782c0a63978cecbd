"""The pytest-benchmark suite. docs/profiling.md has the commands; `pytest` alone leaves it out."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import duquad
from duquad._hot_loops.base import runtime
from duquad._kernels import Matrix
from duquad.network import maximize_utility

from ..network import traffic
from ..problems import assorted, everyday, families, sequences
from ..solver.check import broken_promises

# Products are repeated in C for about this many multiply-adds, which hides the call's cost.
PRODUCT_WORK = 2_000_000


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(params=runtime.INSTRUCTION_SETS)
def instruction_set(request):
    usual = runtime.instruction_set()
    runtime.use_instruction_set(request.param)
    yield
    runtime.use_instruction_set(usual)


def time_product(benchmark, array, transposed):
    matrix = Matrix(array)
    multiply = matrix.multiply_transposed if transposed else matrix.multiply
    operator = array.T if transposed else array
    x, out = np.random.default_rng(0).normal(size=operator.shape[1]), np.empty(operator.shape[0])
    benchmark(multiply, x, out, max(PRODUCT_WORK // matrix.entries, 1))
    np.testing.assert_allclose(out, operator @ x, atol=1e-10)


@pytest.mark.benchmark(group="dense products")
@pytest.mark.parametrize("side", ["Ax", "yA"])
@pytest.mark.parametrize("n", [16, 150, 1000])
def test_dense_product(benchmark, instruction_set, n, side):
    time_product(benchmark, np.random.default_rng(1).normal(size=(n, n)), side == "yA")


@pytest.mark.benchmark(group="CSR products")
@pytest.mark.parametrize("side", ["Ax", "yA"])
@pytest.mark.parametrize("n", [2000, 100_000])
def test_csr_product(benchmark, n, side):
    time_product(benchmark, families.sparse(n).G, side == "yA")


@pytest.mark.benchmark(group="input checks")
@pytest.mark.parametrize(("family", "n"), [("dense", 16), ("dense", 500), ("sparse", 2000)])
def test_input_checks(benchmark, family, n):
    assert benchmark(getattr(families, family)(n).qp).n == n


# The other kernels have no entry from Python but a solve. Each set of options selects one scheme.
SCHEMES = {
    "paper": {"method": "idfgm", "variant": "paper", "eps": 1e-2, "max_outer": 50},
    "paper-average": {"method": "idgm", "variant": "paper", "iterate": "average", "max_outer": 50},
    "exact": {"method": "idfgm", "factorize": True},
    "inexact": {"method": "idfgm", "factorize": False},
    "augmented": {"method": "alm", "factorize": False},
    "augmented-momentum": {"method": "falm", "factorize": False},
    "newton": {"method": "alm", "factorize": True},
}


@pytest.mark.benchmark(group="scheme kernels")
@pytest.mark.parametrize("family", ["dense", "sparse"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_scheme(benchmark, scheme, family):
    qp, options = getattr(families, family)(100).qp(), SCHEMES[scheme]
    result = benchmark(duquad.solve, qp, **options)
    benchmark.extra_info["method"] = result.method
    assert result.success or result.outer_iterations == options.get("max_outer")


@pytest.mark.benchmark(group="scheme kernels")
def test_barrier(benchmark):
    case = families.sparse(300)
    lp = duquad.QP(None, case.q, case.G, upper=case.upper, lb=case.lb, ub=case.ub)
    result = benchmark(duquad.solve, lp, factorize=True)
    benchmark.extra_info["method"] = result.method
    assert not broken_promises(lp, result, 1e-6, 1e-6)


@pytest.mark.benchmark(group="scheme kernels")
def test_network(benchmark):
    assert benchmark(maximize_utility, *traffic(5000, 100)).success


COLD = {
    "robot": lambda: families.robot().case(),
    "masses": lambda: families.masses().case(),
    "dense150": lambda: families.dense(150),
    "dense500": lambda: families.dense(500),
    "sparse2000": lambda: families.sparse(2000),
}


@pytest.mark.benchmark(group="cold solves")
@pytest.mark.parametrize("name", COLD)
def test_cold_solve(benchmark, name):
    case = COLD[name]()
    result = benchmark(lambda: duquad.solve(case.qp()))
    assert not broken_promises(case.qp(), result, 1e-6, 1e-6)


@pytest.mark.benchmark(group="100 warm steps")
@pytest.mark.parametrize("plant", ["robot", "masses"])
def test_warm_steps(benchmark, plant):
    cases = getattr(families, plant)().closed_loop(100)
    solver = duquad.IDFGM(cases[0].qp())

    def loop():
        for case in cases:
            solver.update(q=case.q, lower=case.lower, upper=case.upper)
            result = solver.solve()
        return result

    assert not broken_promises(cases[-1].qp(), benchmark(loop), 1e-6, 1e-6)


MODELS = everyday.SIZES | assorted.SIZES


@pytest.mark.benchmark(group="everyday models")
@pytest.mark.parametrize("family", MODELS, ids=lambda family: family.__name__)
def test_model(benchmark, family):
    case = everyday.case(family, MODELS[family][0])
    result = benchmark(lambda: duquad.solve(case.qp()))
    assert not broken_promises(case.qp(), result, 1e-6, 1e-6)


@pytest.mark.benchmark(group="changing matrices")
@pytest.mark.parametrize("name", ["arm", "car", "house"])
def test_changing_matrices(benchmark, name):
    cases = sequences.LOOPS[name]()[:20]
    solver = duquad.ALM(cases[0].qp())

    def loop():
        for c in cases:
            solver.update(Q=c.Q, q=c.q, G=c.G, lower=c.lower, upper=c.upper, lb=c.lb, ub=c.ub)
            result = solver.solve()
        return result

    assert not broken_promises(cases[-1].qp(), benchmark(loop), 1e-6, 1e-6)
