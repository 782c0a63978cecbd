"""Neither the units, nor the start, nor the noise of differences decides what is `solved`."""

import numpy as np
import pytest
from scipy import optimize, special
from scipy.linalg import lapack
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import duquad.scipy
from duquad import ConvexProblem, solve
from duquad._convex.functions.differences import Differences
from duquad._convex.steps import descent
from duquad.sets import Box, Simplex
from profiling.problems.convex_textbook import HOCK_SCHITTKOWSKI

WEIGHTS = np.array([1.0, 1.5, 2.0, 3.0])


def minimize(fun, x0, **given):
    with np.errstate(all="ignore"):
        return optimize.minimize(fun, x0, method=duquad.scipy.minimize, **given)


def budget(total, least=0.0):
    return {"bounds": Bounds(least), "constraints": LinearConstraint(np.ones(4), -np.inf, total)}


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize(
    "cost, length, spread, row", [(1e-14, 1e-8, 0, 1e-8), (1e-6, 1e8, 0, 1), (1e-8, 1, 4, 1e-4)]
)
def test_published_optima_in_other_units(cost, length, spread, row, has_jac):
    for number, case in HOCK_SCHITTKOWSKI.items():
        d = length * 10 ** np.random.default_rng(number).uniform(-spread, spread, len(case.x0))
        answer = restated(case, cost, d, row, has_jac)
        assert answer.success and case.error(answer.x / d, case.optimum) <= 2e-5, number


def restated(case, cost, d, row, has_jac):
    rows = []
    if case.g is not None:
        jac = (lambda u: row * np.atleast_2d(case.jacobian(u / d)) / d) if has_jac else "2-point"
        rows.append(NonlinearConstraint(lambda u: row * np.array(case.g(u / d)), -np.inf, 0, jac))
    if case.G is not None:
        parts = np.atleast_2d(case.G) / d, np.array(case.lower), np.array(case.upper)
        rows.append(LinearConstraint(*(row * part for part in parts)))
    return minimize(
        lambda u: cost * case.f(u / d), case.x0 * d,
        jac=(lambda u: cost * np.array(case.gradient(u / d)) / d) if has_jac else None,
        bounds=Bounds(case.lb * d, case.ub * d), constraints=rows,
    )  # fmt: skip


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize("aversion, total", [(2, 1e9), (3, 1e6), (8, 1e6)])
def test_a_steep_start_does_not_loosen_the_test(aversion, total, has_jac):
    answer = minimize(
        lambda x: WEIGHTS @ x ** (1.0 - aversion) / (aversion - 1), np.ones(4),
        jac=(lambda x: -WEIGHTS * x**-aversion) if has_jac else None, **budget(total, 1e-3),
    )  # fmt: skip
    shares = WEIGHTS ** (1 / aversion)
    assert answer.success and answer.x == pytest.approx(total * shares / shares.sum(), rel=1e-4)


@pytest.mark.parametrize("centre", [[0, 0, 0], [1, 0, 2]])
@pytest.mark.parametrize("powers", [[2, 2, 2], [2, 4, 6]])
def test_flat_minima_and_those_at_zero(centre, powers):
    c, k = np.array(centre), np.array(powers)
    problem = ConvexProblem(lambda x: ((x - c) ** k).sum(), lambda x: k * (x - c) ** (k - 1), n=3)
    result = solve(problem, x0=[3, 3, 3])
    assert result.success and result.objective <= 1e-12 and result.inner_iterations <= 300


@pytest.mark.parametrize("has_jac", [True, False])
def test_a_start_on_the_edge_of_the_domain(has_jac):
    q = np.array([1.0, -2.0, 3.0, 0.0])
    for f, jac, x0, limits, expected in [
        (lambda x: -WEIGHTS @ x**0.5, lambda x: -0.5 * WEIGHTS / x**0.5, np.zeros(4),
         budget(100), 100 * WEIGHTS**2 / (WEIGHTS**2).sum()),
        (lambda x: -WEIGHTS @ np.log(x), lambda x: -WEIGHTS / x, np.zeros(4),
         budget(1), WEIGHTS / WEIGHTS.sum()),
        (lambda x: q @ x - (special.entr(x) + special.entr(1 - x)).sum(),
         lambda x: q + special.logit(x), [0, 1, 0, 1], {"bounds": Bounds(0, 1)}, special.expit(-q)),
    ]:  # fmt: skip
        answer = minimize(f, x0, jac=jac if has_jac else None, **limits)
        assert answer.success and answer.x == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("result_type", [np.float32, float])
def test_a_loss_in_single_precision(seed, result_type):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(200), 0.05 * rng.standard_normal((200, 4))].astype("f4")
    y = (1000 + X[:, 1:] @ rng.normal(0, 300, 4) + 50 * rng.standard_normal(200)).astype("f4")
    answer = minimize(lambda w: np.mean((X @ w.astype("f4") - y) ** 2, dtype=result_type), [0] * 5)
    least = np.linalg.lstsq(X.astype(float), y)[1][0] / 200
    assert answer.success and answer.fun == pytest.approx(least, rel=1e-5)


def test_differences_on_raw_features_succeed_at_the_optimum():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((200, 4))
    X = np.c_[np.ones(200), [48, 1.5, 190, 4] * (1 + 0.05 * Z)]
    y = rng.poisson(150 * np.exp(0.1 * Z.sum(1)))
    answer, w = minimize(lambda w: np.exp(X @ w).sum() - y @ X @ w, np.zeros(5)), np.eye(5)[0] * 5
    for _ in range(20):
        w -= np.linalg.solve(X.T * np.exp(X @ w) @ X, (np.exp(X @ w) - y) @ X)
    assert answer.success and answer.x == pytest.approx(w, rel=1e-4)


@pytest.mark.parametrize("precision, digits", [(np.float64, 1e-7), (np.float32, 1e-2)])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e7])
@pytest.mark.parametrize("at", [0.0, 0.7])
def test_differences_know_their_errors(precision, digits, unit, at):
    def function(x):
        return np.array([precision(100 + np.exp(x[0] / unit) + 2 * x[1] / unit)], float)

    found = Differences(function, Box()).at(np.full(3, at * unit))
    assert unit * found.jacobian[0] == pytest.approx([np.exp(at), 2, 0], rel=digits)
    assert unit * found.errors[0, :2].max() <= digits


@pytest.mark.parametrize("precision", [np.float32, float])
@pytest.mark.parametrize(
    "unit, shift, gap, start",
    [(1, 1, 1e-9, 0), (1, 273.15, 1e-9, 0), (1, 1.7e9, 0, 1), ([1e-7, 1, 1, 1], 0, 0, 0),
     (1, 0, 1e-6, [1, 0, 0, 0]), (1, 0, 1e-15, [1, 0, 0, 0])],
)  # fmt: skip
def test_a_pole_is_not_noise(unit, shift, gap, start, precision):
    def f(x):
        t = (x - shift) / unit
        return precision(np.sum(WEIGHTS / t + t))

    lb = np.full(4, shift + gap)
    answer = minimize(f, lb + start, bounds=Bounds(lb))
    assert answer.success and answer.fun == pytest.approx(2 * np.sqrt(WEIGHTS).sum(), rel=1e-4)


def test_a_steep_slope_excuses_no_rise():
    lb = np.full(4, 273.15 + 1e-9)
    answer = minimize(
        lambda x: np.sum(x - 273.15 - WEIGHTS * np.log(x - 273.15)), lb,
        jac=lambda x: 1 - WEIGHTS / (x - 273.15), bounds=Bounds(lb),
    )  # fmt: skip
    assert answer.success and answer.x - 273.15 == pytest.approx(WEIGHTS, rel=1e-3)


def test_a_kink_with_a_level_side_has_a_slope():
    answer = minimize(lambda x: ((x - 1) ** 2).max(), np.zeros(4))
    assert answer.success and answer.fun <= 1e-12
    row = {"type": "ineq", "fun": lambda x: 1 - abs(x).max()}
    answer = minimize(lambda x: ((x - 3) ** 2).sum(), [0, 0], constraints=row)
    assert answer.success and answer.x == pytest.approx([1, 1])
    answer = minimize(lambda x: (np.maximum(x, 0) ** 2).sum(), [1, 2])
    assert answer.success and answer.fun <= 1e-12


def test_separable_data_without_derivatives():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    X *= np.sign(X @ rng.normal(size=3))[:, None]
    answer = minimize(lambda w: np.logaddexp(0, -X @ w).sum(), np.zeros(3))
    assert answer.success and (X @ answer.x > 20).all()


def test_a_robust_line_on_unix_time():
    rng = np.random.default_rng(0)
    u = rng.random(200)
    y = 2 * u + 0.3 * rng.normal(size=200)
    least = optimize.minimize(lambda x: np.hypot(1, x[0] + x[1] * u - y).mean(), [0, 0]).fun
    answer = minimize(lambda x: np.hypot(1, x[0] + x[1] * (1.7e9 + 3e6 * u) - y).mean(), [0, 0])
    assert answer.success and answer.fun == pytest.approx(least)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("total", [0.3, 0.8, 0.9, 100])
def test_a_start_at_a_vertex_where_f_is_undefined(total):
    f, jac = (lambda x: -WEIGHTS @ np.log(x)), (lambda x: -WEIGHTS / x)
    result = solve(ConvexProblem(f, jac, n=4, U=Simplex(total)), x0=[total, 0, 0, 0])
    assert result.success and result.x == pytest.approx(total * WEIGHTS / WEIGHTS.sum(), rel=1e-4)
    answer = minimize(lambda x: x @ np.log(x), [0, 0], bounds=Bounds(0, 1 + total))
    assert answer.success and answer.x == pytest.approx(np.exp([-1, -1]), rel=1e-4)


def test_factorizations_keep_to_the_threads(monkeypatch):
    limits, seen, factorize = [], [], lapack.dpotrf

    class Limit:
        def __init__(self, threads):
            self.threads = threads

        def __enter__(self):
            limits.append(self.threads)

        def __exit__(self, *_):
            limits.pop()

    monkeypatch.setattr(descent, "BlasThreads", Limit)
    monkeypatch.setattr(
        lapack, "dpotrf", lambda *a, **k: seen.append(limits[-1]) or factorize(*a, **k)
    )
    G = np.random.default_rng(0).standard_normal((30, 120))
    problem = ConvexProblem(lambda x: np.cosh(x + x[::-1] / 2).sum(), gradient, G=G, lower=1)
    assert solve(problem).success and set(seen) == {1}


def gradient(x):
    slopes = np.sinh(x + x[::-1] / 2)
    return slopes + slopes[::-1] / 2


@pytest.mark.parametrize("offset, shift", [(5.4e6, None), (1e8, None), (5.4e6, 0.1)])
def test_a_column_far_from_zero_hides_no_descent(offset, shift):
    for seed in (0, 9, 13, 14, 56):
        rng = np.random.default_rng(seed)
        u = rng.random((200, 3))
        b = (u - 0.5) @ rng.normal(size=3) + 0.3 * rng.normal(size=200)
        plain = np.c_[np.ones(200), u]
        least = np.mean((plain @ np.linalg.lstsq(plain, b, rcond=None)[0] - b) ** 2) / 2
        A, row = plain * [1, 100, 30, 1e6] + [0, offset, 1990, 0], {}
        if shift:
            # The mean of the fit is held off that of the data.
            row = {"G": [A.mean(0)], "lower": b.mean() + shift, "upper": b.mean() + shift}
            least += shift**2 / 2
        problem = ConvexProblem(
            f=lambda x, A=A, b=b: np.mean((A @ x - b) ** 2) / 2,
            gradient=lambda x, A=A, b=b: A.T @ (A @ x - b) / 200,
            n=4,
            **row,
        )
        result = solve(problem)
        assert result.success and result.objective == pytest.approx(least, rel=2e-5), seed
