"""`check_derivatives` passes right derivatives at any scale, and finds the wrong entry."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from duquad import ConvexProblem, solve
from duquad.sets import Ball, Box, Simplex
from profiling.problems.convex import FAMILIES, badly_scaled, qcqp
from profiling.problems.convex_textbook import HOCK_SCHITTKOWSKI


def with_second_derivatives(case):
    n, more = len(case.x0), {"hessian_product": lambda x, v: case.hessian(x, None)(v)}
    if case.g is not None:
        more["g_hessian"] = lambda x, y: np.array([case.hessian(x, y)(e) for e in np.eye(n)])
    return case.problem(**more)


@pytest.mark.parametrize("family", FAMILIES)
def test_right_derivatives_pass(family):
    plain = FAMILIES[family](10)
    for case in (plain, badly_scaled(plain)):
        problem = with_second_derivatives(case)
        for x in (None, case.x0, solve(problem, x0=case.x0).x):
            report = problem.check_derivatives(x)
            assert report, report
    assert "gradient agrees" in str(report)


def test_the_textbook_passes():
    for case in HOCK_SCHITTKOWSKI.values():
        assert case.problem().check_derivatives() and case.problem().check_derivatives(case.x0)


@pytest.mark.parametrize("n", [10, 60])
def test_a_wrong_entry_is_named(n, monkeypatch):
    monkeypatch.setattr("duquad._convex.functions.derivatives._GROUPS", 10)
    problem, slip = qcqp(n).problem(), np.where(np.arange(n) == 7, 1.01, 1.0)
    report = replace(problem, gradient=lambda x: slip * problem.gradient(x)).check_derivatives()
    assert not report and list(report.faults) == ["gradient"]
    assert "gradient is wrong: its entry [7]" in str(report)

    def jacobian(x):
        J = problem.jacobian(x)
        J[3, 7] *= -1
        return sparse.csr_array(J)

    assert (
        "its entry [3, 7]"
        in replace(problem, jacobian=jacobian).check_derivatives().faults["jacobian"]
    )


def test_products_and_hessians_are_checked():
    right = with_second_derivatives(qcqp(10))
    wrong = replace(
        right,
        jacobian=None,
        jacobian_product=lambda x, y: 2 * y @ right.jacobian(x),
        hessian_product=lambda x, v: v,
    )
    assert list(wrong.check_derivatives().faults) == [
        "jacobian_product",
        "hessian_product",
        "g_hessian",
    ]


@pytest.mark.parametrize("U", [Box(0.5, [0.5, 1, 2]), Ball(0.5, 1), Simplex(3)], ids=repr)
def test_only_points_of_the_set_are_used(U):
    def f(x):
        np.testing.assert_allclose(U.project(x), x, atol=1e-14)
        return (x**3).sum()

    for x in (None, [9, 0, 1]):
        assert ConvexProblem(f, lambda x: 3 * x**2, n=3, U=U).check_derivatives(x)
        assert not ConvexProblem(f, lambda x: 3 * x**2 + [0, 0, 1], n=3, U=U).check_derivatives(x)


def test_a_stalled_solve_points_to_the_check():
    problem = ConvexProblem(lambda x: (x - 1) @ (x - 1), lambda x: 2 * x + 1, n=3)
    result = solve(problem)
    assert result.status == "numerical_error" and "check_derivatives" in result.message
    assert not problem.check_derivatives(result.x)
