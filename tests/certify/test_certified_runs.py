"""First-order certificates: what the box settles, long runs, and the work of the exported C."""

from fractions import Fraction

import numpy as np
import pytest
from compiled import Compiled, needs_compiler, needs_counter
from paper_reference import objective, violation
from random_qps import peer_objective
from scipy import sparse

from duquad import MPC, QP, certify

Q, q = np.array([[2, 0.5, 0.3], [0.5, 1, 0.2], [0.3, 0.2, 1]]), [-3, -2, -1]
SETTLED = {
    "no curvature in a fixed variable": QP(
        np.diag([1, 0, 1]), q, [[1, 1, 1]], upper=2, lb=[-5, 1, -5], ub=[5, 1, 5]
    ),
    "an equality on fixed variables": QP(
        Q, q, [[0, 2, 0], [1, 1, 1]], lower=[2, -9], upper=2, lb=[-5, 1, -5], ub=[5, 1, 5]
    ),
    "a row that forces its variables": QP(
        Q, q, [[1, 1, 0], [1, 0, 1]], upper=[0.3, 0.5], lb=[0.1, 0.2, -1]
    ),
    "a row that forces another": QP(Q, q, [[1, 1, 0], [0, -1, 1]], upper=0, lb=0),
    "an equality in a corner": QP(Q, q, [[1, -1, 0]], lower=2, upper=2, lb=-1, ub=1),
}


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("name", SETTLED)
def test_what_the_box_settles_is_no_obstacle(name, scale):
    qp = SETTLED[name]
    result = certify(qp, 1e-4, scale=scale).solve()
    assert result.success and violation(qp, result.x) <= 1e-4
    assert abs(objective(qp, result.x) - peer_objective(qp)) <= 1e-4


def excess(x, pull, best):
    return abs(
        (Fraction(x) - Fraction(best)) * ((Fraction(x) + Fraction(best)) / 2 - Fraction(pull))
    )


@needs_compiler
def test_the_least_eps_holds_over_a_long_run(tmp_path):
    pull, best = 1100.3, 1000.1
    qp = QP([[1.0]], [-pull], [[1.0]], upper=best)
    certificate = certify(qp, certify(qp, 1.0).best_eps(10**8))
    assert certificate.outer_iterations > 500_000
    for result in (certificate.solve(), Compiled(certificate, tmp_path).solve()):
        assert result.status == "solved" and excess(result.x[0], pull, best) <= certificate.eps


@needs_counter
@pytest.mark.parametrize("kind", ["sparse", "dense", "controller"])
def test_the_flops_bound_the_counted_c(tmp_path, kind):
    if kind == "controller":
        mpc = MPC([[1, 0.2], [0, 1]], [0.02, 0.2], 1, 1, 4, u_min=-1, u_max=1, x_max=[9, 0.6])
        certificate = mpc.certify(0.5, [[-4, 0], [0, 0.5], [1, -0.5]])
    elif kind == "dense":
        certificate = certify(SETTLED["a row that forces its variables"], 0.1, "idgm", "last")
    else:
        chain = sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
        certificate = certify(QP(chain, -np.ones(60), sparse.eye_array(5, 60), upper=0.2), 0.01)
    compiled = Compiled(certificate, tmp_path, counted=True)
    result = compiled.step([-3.5, 0.05]) if kind == "controller" else compiled.solve()
    assert (
        result.status == "solved" and 0.8 * certificate.flops <= result.flops <= certificate.flops
    )


def test_a_huge_certificate_points_to_the_active_set():
    assert "active-set" in str(
        certify(SETTLED["a row that forces its variables"], 1e-3, "idgm", "last")
    )
