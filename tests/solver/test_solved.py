"""`solved` is a promise: recomputed in NumPy, with a peer's objective as a second check."""

from itertools import pairwise

import numpy as np
import pytest
import random_qps
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from duquad import ALM, FALM, IDFGM, QP, solve
from duquad._linalg import kkt
from duquad._problem import costs
from duquad._schemes.products import row_penalties
from duquad._solver.first_attempt import first_attempt
from profiling.problems import families
from profiling.solver.check import broken_promises

seeds = st.integers(0, 10**6)
seeded = settings(derandomize=True, deadline=None, database=None)
needs_data = pytest.mark.skipif(not families.DATA.is_dir(), reason="the public problems are absent")


def latest_scheme(solver):
    return [*filter(None, solver._plan.schemes.values())][-1]


def assert_solved(qp, eps=1e-6, optimum=None, **options):
    result = solve(qp, eps=eps, eps_rel=eps, **options)
    assert result.success, result
    assert not broken_promises(qp, result, eps, eps)
    x = result.x
    assert result.objective == pytest.approx(
        x @ (qp.Q @ x) / 2 + qp.q @ x + qp.constant, 1e-9, 1e-9
    )
    if optimum is not None:
        assert result.objective == pytest.approx(optimum, rel=1e-4, abs=1e-4)
    return result


@settings(seeded, max_examples=300)
@given(seeds, st.sampled_from(["idgm", "idfgm"]), st.sampled_from(["last", "average"]))
def test_strictly_convex(seed, method, iterate):
    qp = QP(**random_qps.solvable(seed, size=[25, 90][seed % 2]))
    assert_solved(qp, 1e-8, random_qps.peer_objective(qp), method=method, iterate=iterate)


@settings(seeded, max_examples=200)
@given(seeds, st.sampled_from(["auto", "alm", "falm"]), st.sampled_from(["last", "average"]))
def test_semidefinite(seed, method, iterate):
    qp = QP(**random_qps.solvable(seed, definite=False))
    assert_solved(qp, 1e-8, random_qps.peer_objective(qp), method=method, iterate=iterate)


@pytest.mark.parametrize("iterate", ["last", "average"])
@pytest.mark.parametrize("method", ["idfgm", "alm", "falm"])
def test_products_alone(method, iterate):
    for seed in range(40):
        qp = QP(**random_qps.solvable(seed, definite=method == "idfgm" or seed % 2, size=15))
        optimum = random_qps.peer_objective(qp)
        result = assert_solved(qp, 1e-7, optimum, method=method, iterate=iterate, factorize=False)
        assert result.method == method + "/products"


@settings(seeded, max_examples=200)
@given(seeds, st.booleans(), st.sampled_from([1e-3, 1e-6, 1e-9]))
def test_badly_scaled(seed, definite, eps):
    assert_solved(QP(**random_qps.solvable(seed, definite, spread=3)), eps)


@pytest.mark.parametrize("iterate", ["last", "average"])
def test_momentum_pays(iterate):
    qp = families.dense(40).qp()
    slow, fast = (
        assert_solved(qp, method=method, iterate=iterate, factorize=False)
        for method in ("idgm", "idfgm")
    )
    assert fast.outer_iterations < slow.outer_iterations


def test_the_average_is_not_the_last_iterate():
    qp, points = families.dense(40).qp(), {"last": [], "average": []}
    for iterate, seen in points.items():
        watch = {"max_outer": 8, "callback": lambda progress, seen=seen: seen.append(progress.x)}
        solve(qp, "idgm", iterate=iterate, factorize=False, **watch)
    # The average starts again whenever it spans a third of the run.
    np.testing.assert_allclose(points["average"][5], np.mean(points["last"][4:6], axis=0))
    assert not np.allclose(points["average"][5], points["last"][5])


@pytest.mark.parametrize("method", [ALM, FALM])
@pytest.mark.parametrize("factorize", [True, False])
def test_a_fixed_penalty_is_the_multipliers_step(method, factorize):
    qp, steps = QP(np.eye(2), [0, 0], [1, 1], lower=2, upper=2), []
    result = method(qp, rho=0.7, factorize=factorize, callback=steps.append).solve()
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-5)
    np.testing.assert_allclose(steps[1].y - steps[0].y, 0.7 * (steps[1].x.sum() - 2))


@pytest.mark.parametrize(
    ("case", "method", "route"),
    [
        (families.dense(150), "idfgm", "idfgm/exact"),
        (families.dense(500), "idfgm", "idfgm/exact"),
        (families.sparse(2000), "idfgm", "alm/products"),
        (families.sparse(12000), "auto", "alm/products"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_families(case, method, route):
    assert assert_solved(case.qp(), method=method).method == route


def test_sparse_by_the_dual_method_alone():
    qp = families.sparse(2000).qp()
    assert assert_solved(qp, method="idfgm", factorize=False).method == "idfgm/products"


def test_products_alone_factorize_nothing(monkeypatch):
    from duquad._linalg import kkt
    from duquad._schemes import exact

    monkeypatch.delattr(exact, "Gram")
    monkeypatch.delattr(kkt, "KKT")
    monkeypatch.delattr(kkt, "assemble_kkt")
    for method in ("auto", "idfgm", "falm"):
        assert_solved(families.dense(30).qp(), method=method, factorize=False)


def test_a_factor_past_the_limit(monkeypatch):
    monkeypatch.setattr(kkt, "MAX_FACTOR_WORK", 1e3)
    qp = families.sparse(600).qp()
    with pytest.raises(ValueError, match="too large to factorize"):
        solve(qp, factorize=True)
    assert assert_solved(qp).method == "alm/products"


def test_products_give_way_to_a_factor():
    n = 3000
    rises = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    qp = QP(sparse.eye_array(n), np.sin(np.linspace(0, 9, n)), rises, lower=0)
    names = []
    solver = IDFGM(qp, callback=lambda _: names.append(latest_scheme(solver).name))
    result = solver.solve()
    assert result.success and not broken_promises(qp, result, 1e-6, 1e-6)
    assert (names[0], result.method) == ("idfgm/products", "alm/barrier")


def test_screened_rows_are_called_back(monkeypatch):
    from duquad._schemes.products import screening

    monkeypatch.setattr(screening, "_WORTHWHILE_WORK", 0)
    monkeypatch.setattr(screening, "_FIRST_MARGIN", 1e-3)
    case, sizes = families.sparse(1000), []
    solver = ALM(case.qp(), factorize=False, callback=lambda _: sizes.append(screened()))

    def screened():
        return latest_scheme(solver)._screen._count_out

    for q in (case.q, -case.q):
        solver.update(q=q)
        result = solver.solve()
        assert result.success and not broken_promises(solver.problem, result, 1e-6, 1e-6)
    assert any(0 < after < before for before, after in pairwise(sizes))


@needs_data
@pytest.mark.parametrize("eps", [1e-6, 1e-9])
def test_robotics(eps):
    names = families.robotics_names()
    assert len(names) >= 31
    for name in names:
        case = families.robotics(name)
        result = assert_solved(case.qp(), eps, method="auto" if "QUAD" in name else "idfgm")
        assert result.objective == pytest.approx(case.optimum, rel=10 * eps, abs=10 * eps), name


@needs_data
def test_maros_meszaros():
    cases = map(families.maros_meszaros, families.maros_meszaros_names())
    small = [case for case in cases if case.q.size <= 1500]
    assert len(small) > 50
    for case in small:
        result = assert_solved(case.qp())
        assert result.objective == pytest.approx(case.optimum, rel=1e-5, abs=1e-5), case.name


def test_a_corner_rules_out_a_factor_only_when_it_should(monkeypatch):
    monkeypatch.setattr(costs, "LARGE_ENTRIES", 0)
    solver = ALM(families.sparse(30_000).qp(), 1e-3, 1e-3)
    assert solver.solve().method == "alm/products" and solver._plan.kkt._ordering is None
    n = 3000
    rises = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    banded = QP(sparse.eye_array(n), np.sin(np.linspace(0, 9, n)), rises, lower=0)
    assert assert_solved(banded).method == "alm/barrier"


def test_a_few_weak_rows_do_not_slow_the_rest(monkeypatch):
    case = families.sparse(3000)
    # The second variable of each pair is fixed, so these rows hold the first by a thread.
    weak = sparse.kron(sparse.eye_array(3), [[2e-3, 1.0]])
    qp = QP(
        sparse.block_diag([case.Q, sparse.eye_array(6)]),
        np.r_[case.q, -np.ones(6)],
        sparse.block_diag([case.G, weak]),
        upper=np.r_[case.upper, 0, 0, 0],
        lb=np.r_[case.lb, [-1, 0] * 3],
        ub=np.r_[case.ub, [1, 0] * 3],
    )
    monkeypatch.setattr(costs, "STEPS_BEFORE_RESCALING", np.inf)
    emphasised = assert_solved(qp, factorize=False)
    monkeypatch.setattr(row_penalties, "_OUTLIER", np.inf)
    assert 2 * emphasised.inner_iterations < assert_solved(qp, factorize=False).inner_iterations


def test_warm_solves_cost_little_more_than_cold_ones_when_much_changes():
    rng = np.random.default_rng(0)
    qp = QP(None, -rng.random(50), rng.random((30, 50)), upper=6, lb=0, ub=1)
    solver, warm, cold = ALM(qp, factorize=True), [], []
    for cost in -rng.random((20, qp.n)):
        solver.update(q=cost)
        result, fresh = solver.solve(), assert_solved(solver.problem, method="alm", factorize=True)
        assert result.success and result.objective == pytest.approx(fresh.objective, 1e-5)
        warm.append(result.inner_iterations)
        cold.append(fresh.inner_iterations)
    assert sum(warm) < 1.7 * sum(cold)
    # Once the changes are small, the warm start is used again.
    for _ in range(20):
        solver.update(q=cost * (1 + 1e-3 * rng.standard_normal(qp.n)))
        result = solver.solve()
    assert result.success and result.method == "alm/newton" and result.inner_iterations <= 4


def test_warm_solves_on_products_do_not_drift():
    qp, rng = QP(**random_qps.solvable(7, size=12)), np.random.default_rng(7)
    solver = ALM(qp, factorize=False, max_outer=2000)
    for _ in range(30):
        solver.update(q=rng.standard_normal(qp.n))
        assert solver.solve().success


@pytest.mark.parametrize("definite", [True, False])
def test_the_first_attempt_agrees_with_a_solver(definite):
    attempted = 0
    for seed in range(60):
        qp = QP(**random_qps.solvable(seed, definite=definite, spread=seed % 3))
        if (result := first_attempt(qp, 1e-8, 1e-8)) is not None:
            attempted += 1
            assert not broken_promises(qp, result, 1e-8, 1e-8)
            assert result.objective == pytest.approx(ALM(qp, 1e-8, 1e-8).solve().objective, 1e-6)
        assert (
            first_attempt(QP(**random_qps.infeasible(seed, definite=definite)), 1e-8, 0.0) is None
        )
    assert attempted > 30
