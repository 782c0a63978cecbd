"""`infeasible` and `unbounded` come with a certificate, and never for a solvable problem."""

import numpy as np
import pytest
import random_qps

from duquad import IDFGM, QP, solve
from profiling.problems import families

METHODS = ["auto", "idgm", "idfgm", "alm", "falm"]


def assert_proves_infeasibility(qp, result):
    assert result.status == "infeasible" and not result.success
    y = result.certificate
    z = -(qp.G.T @ y)
    z[np.abs(z) <= 1e-11 * (abs(qp.G).T @ np.abs(y)) + 1e-15] = 0.0
    support = sum(
        m[m > 0] @ high[m > 0] + m[m < 0] @ low[m < 0]
        for m, low, high in ((y, qp.lower - qp.g, qp.upper - qp.g), (z, qp.lb, qp.ub))
    )
    assert support < 0.0
    assert np.isfinite(result.x).all()


def assert_proves_descent(qp, result):
    assert result.status == "unbounded"
    d = result.certificate
    assert qp.q @ d < 0.0
    np.testing.assert_allclose(qp.Q @ d, 0.0, atol=1e-9)
    for change, low, high in ((qp.G @ d, qp.lower, qp.upper), (d, qp.lb, qp.ub)):
        assert (change[np.isfinite(high)] < 1e-9).all() and (change[np.isfinite(low)] > -1e-9).all()


@pytest.mark.parametrize("gap", [0.1, 1e-4])
@pytest.mark.parametrize("method", METHODS)
def test_random_infeasible(method, gap):
    for seed in range(30):
        qp = QP(**random_qps.infeasible(seed, gap, definite="id" in method or seed % 2))
        assert_proves_infeasibility(qp, solve(qp, method))


@pytest.mark.parametrize("method", METHODS)
def test_random_infeasible_by_products(method):
    for seed in range(15):
        qp = QP(**random_qps.infeasible(seed, size=12))
        # Without momentum, one of these takes about the default limit.
        assert_proves_infeasibility(qp, solve(qp, method, factorize=False, max_outer=10**6))


@pytest.mark.parametrize("factorize", ["auto", False])
@pytest.mark.parametrize("iterate", ["last", "average"])
@pytest.mark.parametrize("method", METHODS)
def test_narrow_gap(method, iterate, factorize):
    for qp in (
        QP([[1]], [1], [[1], [-1]], upper=[0, -1e-4]),
        QP([[1]], [1], [[1]], lower=1e-4, ub=0),
        QP(np.eye(2), [1, -1], [[1, 1], [1, 1]], lower=[-np.inf, 1e-4], upper=[0, np.inf]),
    ):
        assert_proves_infeasibility(qp, solve(qp, method, iterate=iterate, factorize=factorize))


@pytest.mark.parametrize("factorize", ["auto", False])
@pytest.mark.parametrize("method", ["auto", "alm", "falm"])
def test_random_unbounded(method, factorize):
    for seed in range(15):
        qp = QP(**random_qps.unbounded(seed, size=12))
        assert_proves_descent(qp, solve(qp, method, factorize=factorize))


@pytest.mark.parametrize("factorize", ["auto", False])
def test_descent_without_a_feasible_point_is_infeasible(factorize):
    qp = QP(None, [-1, 0, 0], [[0, 1, 1], [0, -1, -1]], upper=[0, -1e-3])
    assert_proves_infeasibility(qp, solve(qp, factorize=factorize))


HARD = {
    "far away": QP(np.eye(1), [0], [[1e-9]], lower=1),
    "nearly parallel": QP(
        np.eye(2), [0, 0], [[1, 1], [1, 1 + 1e-8]], lower=[-np.inf, 1], upper=[0, np.inf]
    ),
    "tiny coefficient": QP(np.eye(2), [0, 0], [[1e-12, 1]], lower=1, ub=[np.inf, 0]),
    "crossed by rounding": QP(np.eye(1), [1], [[3], [-1]], upper=[0.3, -0.1]),
    "faint curvature": QP(np.diag([1, 1e-12]), [0, -1], lb=0),
    "distant bound": QP(None, [-1, 0], [[1e-9, 1]], upper=1, lb=0),
}


@pytest.mark.parametrize("factorize", ["auto", False])
@pytest.mark.parametrize("method", ["auto", "alm", "falm"])
@pytest.mark.parametrize("qp", HARD.values(), ids=HARD)
def test_hard_problems_are_not_given_up(qp, method, factorize):
    result = solve(qp, method, factorize=factorize, max_outer=150, max_inner=200)
    assert result.status in ("solved", "max_iterations") or "Rounding in" in result.message


def test_an_infeasible_mpc_step_is_quick_and_spoils_nothing():
    masses = families.masses()
    normal = masses.case()
    solver = IDFGM(normal.qp())
    first = solver.solve()
    solver.update(**masses.vectors(np.full(12, 9.0))._asdict())
    refused = solver.solve()
    assert_proves_infeasibility(solver.problem, refused)
    assert refused.method == "idfgm/exact"
    assert refused.outer_iterations < 5 * first.outer_iterations + 100
    solver.update(q=normal.q, lower=normal.lower, upper=normal.upper)
    np.testing.assert_array_equal(solver.solve().x, first.x)
