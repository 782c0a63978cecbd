"""`scipy.optimize.minimize(method=duquad.scipy.minimize)` against SLSQP and closed forms."""

import math

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import duquad.scipy
from profiling.problems.convex_textbook import HOCK_SCHITTKOWSKI

TARGET = np.array([1.0, 2.0, 3.0])


def f(x, target=TARGET):
    return (x - target) @ (x - target)


def gradient(x, target=TARGET):
    return 2 * (x - target)


def minimize(fun=f, x0=(0.5, 0.5, 0.5), **given):
    return optimize.minimize(fun, x0, method=duquad.scipy.minimize, **given)


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_published_optima_without_any_derivative(number):
    case, rows = HOCK_SCHITTKOWSKI[number], []
    if case.g is not None:
        rows.append({"type": "ineq", "fun": lambda x: np.negative(case.g(x))})
    if case.G is not None:
        rows.append(NonlinearConstraint(case.G.dot, case.lower, case.upper))
    # Number 268 cancels terms of 1e4, and their rounding in a difference is above 1e-7.
    tol = 1e-6 if number == 268 else 1e-7
    result = minimize(case.f, case.x0, bounds=Bounds(case.lb, case.ub), constraints=rows, tol=tol)
    assert result.success and case.error(result.x, case.optimum) <= 1e-6


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([[1, 1, 1], [1, -1, 0]], [1, -np.inf], [1, -1.2]),
        LinearConstraint(sparse.csr_array([[1, 1, 1]]), 0, 2),
        NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: sparse.csr_array([2 * x])),
        NonlinearConstraint(
            lambda x: [x.sum(), -(x @ x), x[0]], [1, -1, -np.inf], [1, np.inf, np.inf]
        ),
        {"type": "eq", "fun": lambda x, a: x[0] - a, "jac": lambda x, a: [1, 0, 0], "args": (4,)},
        [{"type": "ineq", "fun": lambda x: 2 - x @ x}, LinearConstraint([1, 0, -1], 0, 0)],
        None,
    ],
)
@pytest.mark.parametrize("bounds", [None, [(0, None), (None, 1.5), (-1, 9)]])
def test_each_kind_of_constraint(constraints, bounds):
    result = minimize(jac=gradient, constraints=constraints, bounds=bounds)
    is_sparse = isinstance(constraints, NonlinearConstraint) and callable(constraints.jac)
    rows = NonlinearConstraint(constraints.fun, -np.inf, 1) if is_sparse else constraints or ()
    with pytest.MonkeyPatch.context() as patch:
        # SLSQP warns of mixed rows.
        patch.setattr("scipy.optimize._constraints.warn", lambda *_, **__: None)
        peer = optimize.minimize(
            f, [0.5] * 3, method="SLSQP", constraints=rows, bounds=bounds, tol=1e-12
        )
    assert result.success and result.status == 0
    assert result.x == pytest.approx(peer.x, abs=1e-5) and result.fun == f(result.x)


def test_multipliers_counts_and_second_derivatives():
    calls = []
    ball = NonlinearConstraint(
        lambda x: -(x @ x),
        -4,
        np.inf,
        lambda x: -2 * x,
        lambda x, v: calls.append(v) or -2 * v * np.eye(3),
    )
    plane = LinearConstraint([1, -1, 0], 0, 0)
    given = {"args": (2 * TARGET,), "constraints": [plane, ball], "bounds": Bounds(0, 1.2)}
    for second in ({"hess": lambda x, t: 2 * np.eye(3)}, {"hessp": lambda x, v, t: 2 * v}):
        result = minimize(jac=gradient, **given, **second)
        (along,), (radial,), z = result.v
        total = result.jac + along * np.array([1, -1, 0]) - 2 * radial * result.x + z
        assert result.success and radial < 0 and np.abs(total).max() <= 1e-5
        assert result.nhev and calls and result.njev <= 15 and result.maxcv <= 1e-5
        assert result.problem.check_derivatives()


def test_a_gradient_that_comes_with_the_value():
    for run in (minimize, duquad.scipy.minimize):
        assert run(lambda x: (f(x), gradient(x)), [0, 0, 0], jac=True).x == pytest.approx(TARGET)


def test_differences_stay_within_the_bounds():
    def entropy(x):
        assert (x >= 1e-9).all() and x[2] == 0.25
        return x @ np.log(x)

    result = minimize(entropy, [0, 0, 0], bounds=[(1e-9, 0.1), (1e-9, None), (0.25, 0.25)])
    assert result.success and result.x == pytest.approx([0.1, np.exp(-1), 0.25], abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e-4, 1e6])
def test_differences_suit_a_variables_units(unit):
    result = minimize(lambda x: (np.exp(x / unit) - 3 * x / unit).sum(), [0.1 * unit, 4 * unit])
    assert result.success and result.x == pytest.approx(unit * np.log([3, 3]), rel=1e-5)


def test_a_row_need_not_be_defined_at_zero():
    row = {"type": "ineq", "fun": lambda x: math.log(x[0]) + math.log(x[1]) - 1}
    result = minimize(lambda x: x @ x, [2, 2], constraints=row)
    assert result.success and result.x == pytest.approx(np.exp([0.5, 0.5]))


@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.parametrize("start, hidden", [(1e-9, 1.0), (0.0, 1e6)])
def test_rounding_in_a_linear_row_is_no_bend(kind, start, hidden):
    row = {"type": kind, "fun": lambda x: (hidden + 0.7 * x[0]) - (hidden + 0.7 * x[1])}
    result = minimize(x0=np.full(3, start), constraints=row, tol=1e-4)
    assert result.success and result.x == pytest.approx([1.5, 1.5, 3], abs=1e-3)


def test_callbacks_and_options():
    def quartic(x):
        return f(x) ** 2

    def stop(intermediate_result):
        assert intermediate_result.fun == quartic(intermediate_result.x)
        raise StopIteration

    seen = []
    result = minimize(quartic, callback=seen.append, options={"maxiter": 3, "method": "falm"})
    assert (result.status, result.nit, len(seen), result.success) == (1, 3, 3, False)
    assert minimize(quartic, callback=stop).status == 99
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        assert minimize(options={"ftol": 1e-9}).success
    conflict = LinearConstraint([[1, 1, 0]] * 2, [2, -np.inf], [np.inf, 1])
    assert minimize(constraints=conflict).status == 2


@pytest.mark.parametrize(
    "given, words",
    [
        ({"constraints": {"type": "eq", "fun": lambda x: x @ x - 1}}, "a nonlinear equality"),
        (
            {"constraints": {"type": "eq", "fun": lambda x: abs(x[2] - 2.1) - x[1] - 4 * x[0]}},
            "nonlinear",
        ),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 1, 2)}, "bounded on both sides"),
        (
            {"constraints": NonlinearConstraint(lambda x: [x[0], x @ x], 1, np.inf)},
            "row 1 .* not concave",
        ),
        (
            {"constraints": {"type": "ineq", "fun": lambda x: max(x[2] - 1, 0) ** 2 - x[0]}},
            "not concave",
        ),
        ({"fun": lambda x: -(x @ x), "x0": [0, 0, 0]}, "not convex"),
        ({"constraints": {"type": "lt", "fun": f}}, '"eq" or "ineq"'),
        ({"constraints": [f]}, r"constraints\[0\] must be"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "2 columns"),
        ({"bounds": [(0, 1)] * 2}, "must have 3 entries"),
        ({"fun": lambda x: np.nan}, "NaN at x0"),
        ({"constraints": {"type": "ineq", "fun": lambda x: np.nan}}, r"\[0\] is NaN at x0"),
        ({"fun": lambda x: x}, "one number"),
    ],
)
def test_refusals(given, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(**given)
