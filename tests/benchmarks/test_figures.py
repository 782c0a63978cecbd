"""The measurements behind the figures, at a small size."""

import numpy as np
from paper_reference import peer_solution

from duquad import certify, solve
from profiling import figures, overestimate


def test_the_lazy_inner_solver_agrees_with_ours_when_delta_is_small():
    qp = figures.random_qp(8)
    ours = solve(qp, variant="paper", iterate="average", delta=1e-20, max_outer=30, history=True)
    expected = [progress.objective for progress in ours.history]
    np.testing.assert_allclose(figures.lazy_averages(qp, True, 1e-20, 30), expected, atol=1e-8)


def test_the_need_is_the_first_iterate_within_eps():
    qp = figures.random_qp(8)
    certificate = certify(qp, 0.01)
    errors = overestimate.errors(certificate, peer_solution(qp)[0], 1000, goal=0.01)
    assert errors[-1] <= 0.01 < errors[:-1].min()
    assert errors.size <= certificate.outer_iterations
    assert overestimate.first_slater_radius(qp) > certificate.constants["R_d"].value
