"""A solve that cannot succeed ends soon, says why, and leaves no work running."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import random_qps
from scipy import sparse

from duquad import ALM, QP, diagnose, solve
from duquad._problem.result import ROUNDED_AWAY
from duquad._solver.restatement import Restatement

DEAR_FACTOR = """
import numpy as np
from scipy import sparse
from duquad import QP, solve
G = sparse.random_array((6000, 6000), density=1e-3, random_state=np.random.default_rng(0))
qp = QP(sparse.eye_array(6000), np.ones(6000), G, lower=-1, upper=1)
status = solve(qp, factorize=True, time_limit=0.3).status
"""


def test_a_program_exits_cleanly_after_a_time_limit():
    done = subprocess.run(
        [sys.executable, "-c", DEAR_FACTOR + "print(status)"], capture_output=True
    )
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, b"time_limit", b"")


def test_work_that_is_given_up_is_cancelled():
    names = {}
    exec(DEAR_FACTOR, names)
    assert names["status"] == "time_limit"
    assert not [thread for thread in threading.enumerate() if "duquad" in thread.name]


def test_a_tolerance_below_rounding_is_named():
    rng = np.random.default_rng(0)
    G = sparse.random_array((150, 400), density=0.05, random_state=0) + sparse.eye_array(150, 400)
    x = 1e8 * rng.random(400)
    qp = QP(sparse.eye_array(400), -x, G, lower=G @ x / 2, upper=G @ x / 2, lb=0)
    result = solve(qp, eps=1e-12, eps_rel=0)
    assert result.status == "numerical_error" and "Rounding in terms" in result.message
    assert result.inner_iterations < 1000 and not result.method.endswith("products")
    np.testing.assert_allclose(G @ result.x, G @ x / 2, rtol=1e-9)


def test_rounding_in_the_units_given_is_named():
    rng = np.random.default_rng(0)
    G = 1e15 * rng.standard_normal((30, 50))
    qp = QP(np.eye(50), rng.standard_normal(50), G, lower=0, upper=0)
    result = solve(qp)
    assert (result.status, result.message) == ("numerical_error", ROUNDED_AWAY)
    np.testing.assert_allclose(result.x, np.linalg.pinv(G) @ G @ qp.q - qp.q, atol=1e-6)


def least_variance(decimals, lb):
    rng = np.random.default_rng(0)
    returns = 0.01 * rng.standard_normal((60, 100)) + 0.01 * rng.standard_normal((60, 1))
    covariance = 252 * np.cov(returns.T)
    stored = covariance if decimals is None else covariance.round(decimals)
    return QP(stored, None, np.ones(100), lower=1, upper=1, lb=lb)


@pytest.mark.parametrize("factorize", ["auto", True, False])
def test_a_rounded_covariance_is_solved_or_refused(factorize):
    exact = solve(least_variance(None, 0))
    result = solve(least_variance(6, 0), factorize=factorize)
    assert result.success and result.objective == pytest.approx(exact.objective, rel=1e-3)
    with pytest.raises(ValueError, match="slightly indefinite"):
        solve(least_variance(6, -np.inf), factorize=factorize)
    with pytest.raises(ValueError, match="has a negative eigenvalue"):
        solve(least_variance(3, 0), factorize=factorize)


def test_the_relaxed_problem_has_a_solution():
    for seed in range(20):
        qp = QP(**random_qps.infeasible(seed, spread=seed % 4, size=12))
        assert solve(diagnose(qp).relaxed).success, seed


def test_products_give_up_on_a_tolerance_below_rounding():
    rng = np.random.default_rng(0)
    Q, G = np.diag(rng.uniform(0.5, 2, 30)), rng.integers(-1, 2, (10, 30))
    qp = QP(Q, -rng.uniform(1, 5, 30), G, lower=0, upper=0, lb=0)
    result = solve(qp, eps=1e-16, eps_rel=1e-16, factorize=False)
    assert result.status == "numerical_error" and result.outer_iterations < 5000


def test_a_second_try_in_the_units_given(monkeypatch):
    qp = QP(**random_qps.solvable(3, spread=5))
    expected = solve(qp)
    monkeypatch.setattr(Restatement, "judge", judge_that_fails_on_a_copy(Restatement.judge))
    result = solve(qp, "alm", factorize=True)
    assert result.success and result.objective == pytest.approx(expected.objective, rel=1e-4)


def judge_that_fails_on_a_copy(judge):
    def failing(self, keep_z, eps, eps_rel):
        return judge(self, keep_z, *((1e-300, 1e-300) if self.is_copy else (eps, eps_rel)))

    return failing


def test_a_failure_leaves_the_next_solve_its_own_units(monkeypatch):
    solver = ALM(QP(**random_qps.solvable(3, spread=5)), factorize=True)
    with monkeypatch.context() as patch:
        patch.setattr(Restatement, "judge", judge_that_fails_on_a_copy(Restatement.judge))
        first = solver.solve()
    assert not solver._plan.restatement.is_copy
    solver.update(q=1.01 * solver.problem.q)
    assert solver.solve().success and solver._plan.restatement.is_copy
    assert solver.solve().inner_iterations < first.inner_iterations / 10
