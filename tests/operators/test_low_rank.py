"""`LowRank` and `least_squares`, against the formed Q and against SciPy."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from duquad import ALM, QP, LowRank, least_squares, solve
from duquad._hot_loops.problem.low_rank import clipped_line_search
from duquad._hot_loops.problem.presolve import nearest_far_bound
from duquad._problem.costs import FAR_BOUND
from profiling.solver.check import broken_promises

FORMS = [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_matrix, aslinearoperator]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (70, 3), (130, 900), (2100, 50)])
def test_products(form, shape, instruction_set):
    rng = np.random.default_rng(0)
    F, (d, x) = rng.standard_normal(shape), rng.random((2, shape[0]))
    Q, expected = LowRank(form(F), d), pytest.approx(d * x + F @ (x @ F), rel=1e-9)
    assert Q @ x == expected and Q._matrix.with_threads(2).multiply(x) == expected
    assert pickle.loads(pickle.dumps(QP(Q, 0))).Q @ x == expected


def test_line_search():
    rng = np.random.default_rng(0)
    (u, d), h = rng.standard_normal((2, 500)), rng.random(500)
    low, high = np.where(rng.random(500) < 0.5, 0.0, -np.inf), np.ones(500)
    for slope in (1e-6, 1.0, 1e3):
        t, _ = clipped_line_search(u, d, h, low, high, slope, 0.01)
        moved = (u + t * d).clip(low, high) - u.clip(low, high)
        assert 0.01 * t + (h * d) @ moved == pytest.approx(slope, rel=2e-3)


def portfolio(seed, n=150, k=6):
    """Some with riskless assets, no specific risk, repeated rows, or small or large units."""
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-3, 3)
    F = unit * rng.standard_normal((n, k)) * (rng.random((n, k)) < 0.7)
    d = unit**2 * rng.random(n) * (rng.random(n) < rng.choice([0.0, 0.9, 1.0]))
    F[0], d[0] = 0.0, 0.0
    sectors = rng.integers(5, size=n) == np.arange(5)[:, None]
    G = np.vstack([np.ones((2, n)), sectors])
    return F, d, {
        "q": -(unit**2) * 10.0 ** rng.integers(-3, 3) * rng.standard_normal(n),
        "G": sparse.csr_array(G) if seed % 2 else G,
        "lower": np.r_[1, 1, np.full(5, 0.1)],
        "upper": np.r_[1, 1, np.full(5, 0.25)],
        "lb": rng.choice([0.0, -0.01]),
        "ub": rng.choice([0.05, np.inf]),
    }  # fmt: skip


@pytest.mark.parametrize("seed", range(24))
def test_portfolios(seed):
    F, d, rest = portfolio(seed)
    stored = QP(F @ F.T + np.diag(d), **rest)
    result = solve(QP(LowRank(sparse.csr_array(F) if seed % 3 else F, d), **rest))
    assert (result.status, result.method) == ("solved", "alm/low-rank")
    assert not broken_promises(stored, result, 1e-6, 1e-6)


def test_warm_solves_and_products_alone():
    F, d, rest = portfolio(1)
    d = d + F.var()
    solver = ALM(QP(LowRank(F, d), **rest))
    cold = solver.solve()
    alone = solve(solver.problem, factorize=False)
    assert alone.method == "alm/products"
    assert alone.objective == pytest.approx(cold.objective, rel=1e-4)
    rest["q"] = 1.01 * rest["q"]
    solver.update(q=rest["q"])
    warm = solver.solve()
    assert warm.success and warm.inner_iterations < cold.inner_iterations
    assert not broken_promises(QP(F @ F.T + np.diag(d), **rest), warm, 1e-6, 1e-6)


def test_proofs():
    F, d, rest = portfolio(0)
    assert solve(QP(LowRank(F, d), **rest | {"ub": 1e-3})).status == "infeasible"
    result = solve(QP(LowRank(F), rest["q"]))
    assert result.status == "unbounded"
    assert np.abs(result.certificate @ F).max() < 1e-9 * np.abs(F).max()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(200, 30), (20, 50)])
def test_bounded_fit_against_scipy(form, shape):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal(shape), 3 * rng.standard_normal(shape[0])
    result = least_squares(form(A), b, lb=0, ub=0.3)
    assert result.success
    assert result.objective == pytest.approx(optimize.lsq_linear(A, b, (0, 0.3), "bvls").cost, 1e-5)


def test_an_ill_conditioned_fit():
    t = np.linspace(0, 1, 3000)
    A, b = np.vander(t, 9), np.sin(9 * t)
    result = least_squares(A, b, lb=-300, ub=300)
    expected = optimize.lsq_linear(A, b, (-300, 300), "bvls").cost
    assert result.success and result.objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("factorize", ["auto", False])
def test_a_perfect_fit_of_large_numbers(factorize):
    rng = np.random.default_rng(2)
    A, x = rng.standard_normal((500, 20)), 1e6 * rng.random(20)
    result = least_squares(A, A @ x, lb=0, factorize=factorize, max_outer=500)
    assert result.success and result.x == pytest.approx(x, rel=1e-7)


def test_memory_stays_near_the_data():
    rng = np.random.default_rng(3)
    F, d = rng.standard_normal((20_000, 100)), rng.random(20_000)
    tracemalloc.start()
    result = solve(QP(LowRank(F, d), F[:, 0] + d, np.ones(20_000), lower=1, upper=1, lb=0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and peak < 2 * F.nbytes


def test_bad_input():
    A = np.ones((3, 5))
    for call, message in [
        (lambda: LowRank(A, [1, -1, 1]), r"diagonal\[1\] = -1 is negative"),
        (lambda: LowRank(A, [1, 1]), "must have 3 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_budget_over_many_assets_is_never_left_out():
    n, rng = 100_000, np.random.default_rng(0)
    risk = LowRank(rng.standard_normal((n, 2)), rng.random(n))
    qp = QP(risk, rng.standard_normal(n), np.ones(n), lower=1, upper=1, lb=0)
    assert nearest_far_bound(qp._instance(1), FAR_BOUND) == np.inf
    assert FAR_BOUND * qp.units.rows[0] < 1
