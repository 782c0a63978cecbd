"""Limits, watching a solve, warm starts, threads and pickling."""

import _thread
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import random_qps
from numpy.testing import assert_allclose, assert_array_equal

from duquad import ALM, FALM, IDFGM, IDGM, QP, Status, solve
from duquad._linalg import kkt
from duquad._solver import driver, plan
from profiling.problems import families
from profiling.solver.check import broken_promises

CASE = families.dense(80)
ROUTES = [(IDFGM, "auto"), (IDFGM, False), (IDGM, "auto"), (ALM, True), (ALM, False), (FALM, True)]
every_route = pytest.mark.parametrize(("method", "factorize"), ROUTES)
UNREACHABLE = {"eps": 1e-30, "eps_rel": 0.0, "max_outer": 10**9}


def assert_keeps_promise(solver):
    result = solver.solve()
    assert result.success, result
    assert not broken_promises(solver.problem, result, 1e-6, 1e-6)
    return result


@every_route
def test_a_limit_returns_the_best_point(method, factorize):
    result = method(CASE.qp(), factorize=factorize, max_outer=2, history=True).solve()
    assert result.status is Status.max_iterations and not result.success
    assert "max_outer" in result.message
    assert [row.outer_iterations for row in result.history] == [1, 2]
    assert result.objective in [row.objective for row in result.history]
    assert (np.abs(result.x) <= 1).all()
    violation = (CASE.G @ result.x - CASE.upper).max(initial=0.0)
    stationarity = np.abs(CASE.Q @ result.x + CASE.q + CASE.G.T @ result.y + result.z).max()
    assert (result.primal_residual, result.dual_residual) == pytest.approx(
        (violation, stationarity)
    )


@every_route
def test_solves_under_a_limit_go_on_from_each_other(method, factorize):
    solver = method(CASE.qp(), 1e-4, 1e-4, factorize=factorize, max_outer=20)
    assert any(solver.solve().success for _ in range(200))


@every_route
def test_time_limit(method, factorize):
    watch = {"callback": lambda _: time.sleep(0.01), "time_limit": 0.05}
    result = method(CASE.qp(), factorize=factorize, **watch, **UNREACHABLE).solve()
    assert result.status == "time_limit"
    assert result.setup_time + result.solve_time >= 0.05
    assert np.isfinite(result.x).all()


@every_route
def test_a_set_up_that_ran_out_of_time_goes_on_in_the_next_solve(method, factorize, monkeypatch):
    ticks = iter(range(10**6))
    for module in (driver, plan):
        monkeypatch.setattr(module, "perf_counter", lambda: next(ticks))
    solver = method(CASE.qp(), factorize=factorize, time_limit=1.5)
    first = solver.solve()
    assert (first.status, first.outer_iterations) == ("time_limit", 0)
    results = (solver.solve() for _ in range(200))
    assert any(result.outer_iterations + result.inner_iterations for result in results)


@every_route
def test_callback_sees_each_iteration_and_can_stop(method, factorize):
    seen = []

    def callback(progress):
        seen.append(progress)
        return progress.outer_iterations == 2

    result = method(CASE.qp(), factorize=factorize, callback=callback).solve()
    assert (result.status, result.outer_iterations, result.history) == ("stopped", 2, None)
    for progress in seen:
        x = progress.x
        assert progress.objective == pytest.approx(x @ CASE.Q @ x / 2 + CASE.q @ x)


def test_verbose_and_repr(capsys):
    solver = IDFGM(CASE.qp(), verbose=True)
    result = solver.solve()
    lines = capsys.readouterr().out.splitlines()
    assert "variables=80, rows=120" in lines[0] and lines[1].split()[:2] == ["outer", "inner"]
    assert float(lines[-2].split()[2]) == pytest.approx(result.objective)
    assert lines[-1].startswith("solved")
    assert repr(solver).startswith("IDFGM(QP(variables=80")
    assert repr(result).startswith("Result(status=solved, objective=")


@every_route
def test_an_interrupt_spoils_nothing(method, factorize):
    fresh = method(CASE.qp(), factorize=factorize, callback=lambda _: None).solve()
    raised = [KeyboardInterrupt]

    def callback(progress):
        if progress.outer_iterations == 2 and raised:
            raise raised.pop()

    solver = method(CASE.qp(), factorize=factorize, callback=callback)
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert_array_equal(solver.solve().x, fresh.x)


@pytest.mark.parametrize(("size", "factorize"), [(4000, True), (80, False)])
def test_ctrl_c_ends_a_long_solve(size, factorize):
    solver = ALM(families.sparse(size).qp(), factorize=factorize, **UNREACHABLE)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.1, _thread.interrupt_main).start()
        solver.solve()


def test_long_factorizations_run_beside_the_driver(monkeypatch):
    qp = families.sparse(200).qp()
    direct = solve(qp, "alm", factorize=True)
    monkeypatch.setattr(kkt, "_LONG_WORK", 0)
    assert_array_equal(solve(qp, "alm", factorize=True).x, direct.x)


@every_route
def test_a_solution_costs_one_check(method, factorize):
    solver = method(CASE.qp(), factorize=factorize)
    first = solver.solve()
    kept = first.x.copy()
    guessed = method(CASE.qp(), factorize=factorize).solve(x0=first.x, y0=first.y)
    again = solver.solve()
    assert again.success and again.outer_iterations <= 1
    # A guess has no z, and Newton's x is near its bounds, not on them.
    assert guessed.success and guessed.outer_iterations <= 1 + (factorize is True)
    solver.update(q=-CASE.q)
    solver.solve()
    assert_array_equal(first.x, kept)


@every_route
def test_a_small_update_is_cheaper_than_a_cold_solve(method, factorize):
    solver = method(CASE.qp(), factorize=factorize)
    cold = solver.solve()
    solver.update(q=CASE.q * 1.0001)
    warm = assert_keeps_promise(solver)
    assert (
        warm.outer_iterations + warm.inner_iterations
        < cold.outer_iterations + cold.inner_iterations
    )


@every_route
@pytest.mark.parametrize("seed", range(6))
def test_updates_of_every_kind(method, factorize, seed):
    data, rng = random_qps.solvable(seed, size=12), np.random.default_rng(seed)
    qp = QP(**data)
    solver = method(qp, factorize=factorize)
    n, p, shift = qp.n, qp.p, rng.standard_normal(qp.p)
    for change in (
        {"q": rng.standard_normal(n)},
        {"lower": np.full(p, -np.inf), "lb": -np.inf},
        {"g": qp.g + shift, "lower": qp.lower + shift, "upper": qp.upper + shift},
        {"upper": np.inf, "ub": np.inf, "constant": 3},
        {"Q": 2 * qp.Q, "lb": qp.lb},
        {"G": -qp.G, "g": -qp.g, "lower": -qp.upper, "upper": -qp.lower, "ub": qp.ub},
    ):
        solver.solve()
        solver.update(**change)
        data |= change
        expected = solve(QP(**data), eps=1e-9, eps_rel=1e-9).objective
        assert assert_keeps_promise(solver).objective == pytest.approx(expected, rel=1e-4, abs=1e-4)
    assert_array_equal(qp.q, QP(**random_qps.solvable(seed, size=12)).q)


def test_a_refused_matrix_changes_nothing():
    solver = IDFGM(CASE.qp())
    first = solver.solve()
    with pytest.raises(ValueError, match="semidefinite"):
        solver.update(Q=np.zeros((80, 80)), q=-CASE.q)
    assert_allclose(solver.solve().x, first.x, atol=1e-12)


@every_route
def test_threads_give_the_same_bits(method, factorize):
    qp = CASE.qp()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: method(qp, factorize=factorize).solve(), range(6)))
    for result in results:
        assert_array_equal(result.x, results[0].x)
        assert_array_equal(result.y, results[0].y)


def test_threads_option():
    assert_keeps_promise(ALM(families.dense(300).qp(), factorize=False, threads=2))


@pytest.mark.parametrize("name", ["threads", "max_inner", "max_outer"])
@pytest.mark.parametrize("options", [{"factorize": False}, {"variant": "paper", "eps": 0.1}])
def test_a_huge_count_is_no_limit(name, options):
    qp = families.dense(20).qp()
    usual, unlimited = (solve(qp, "idfgm", **options, **more) for more in ({}, {name: 10**30}))
    assert usual.success and np.array_equal(usual.x, unlimited.x)


def test_one_solver_in_two_threads_raises():
    errors = []

    def intrude(_):
        with ThreadPoolExecutor(1) as pool:
            errors.append(pool.submit(solver.solve).exception())
            errors.append(pool.submit(solver.update, q=-CASE.q).exception())

    solver = IDFGM(CASE.qp(), callback=intrude)
    assert_keeps_promise(solver)
    assert all(isinstance(error, RuntimeError) and "in use" in str(error) for error in errors)
    assert_array_equal(solver.problem.q, CASE.q)


@every_route
def test_pickling_keeps_updates_and_the_warm_start(method, factorize):
    solver = method(CASE.qp(), factorize=factorize, history=True)
    solver.update(q=2 * CASE.q)
    result = pickle.loads(pickle.dumps(solver.solve()))
    twin = pickle.loads(pickle.dumps(solver))
    again = assert_keeps_promise(twin)
    assert type(twin) is method and result.status is Status.solved and result.history
    assert again.outer_iterations <= 1
    assert_allclose(again.x, result.x, atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_overflow_is_a_numerical_error():
    result = solve(QP([[1e-300]], [1e300]))
    assert result.status == "numerical_error" and np.isfinite(result.x).all()


@every_route
def test_an_update_with_other_rows(method, factorize):
    solver = method(CASE.qp(), factorize=factorize)
    solver.solve()
    with pytest.raises(ValueError, match="give their bounds"):
        solver.update(G=CASE.G[:5])
    solver.update(G=CASE.G[:5], upper=CASE.upper[:5])
    fewer = QP(CASE.Q, CASE.q, CASE.G[:5], upper=CASE.upper[:5], lb=-1, ub=1)
    expected = random_qps.peer_objective(fewer)
    assert assert_keeps_promise(solver).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", [ALM, FALM])
def test_new_matrices_may_turn_singular_and_back(method):
    rng = np.random.default_rng(0)
    solver = method(QP(np.eye(8), np.ones(8), np.eye(5, 8), upper=0.3, lb=-1, ub=1))
    for rank in (8, 3, 0, 8, 9, 1, 8):
        root = rng.standard_normal((rank, 8))
        solver.update(Q=root.T @ root, G=rng.standard_normal((5, 8)), q=rng.standard_normal(8))
        result = assert_keeps_promise(solver)
        assert result.method.endswith("/exact")
        assert result.objective == pytest.approx(random_qps.peer_objective(solver.problem), 1e-5)


def test_slightly_changed_matrices_keep_the_working_set():
    solver = IDFGM(CASE.qp())
    cold = solver.solve()
    solver.update(Q=1.0001 * CASE.Q, G=1.0001 * CASE.G)
    assert assert_keeps_promise(solver).outer_iterations <= 2 < cold.outer_iterations
