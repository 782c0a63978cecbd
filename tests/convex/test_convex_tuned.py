"""The tuned solvers of a ConvexProblem: answers, calls, and what `solved` may not be fooled by."""

import gc
import weakref
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse, special
from scipy.sparse.linalg import LinearOperator

from duquad import ALM, FALM, IDFGM, QP, ConvexProblem, certify, solve
from duquad._convex.steps.curvature import Curvature, LowRank
from duquad._hot_loops.convex.steps import FaceSearch, dense_bfgs, keep_pair
from duquad.sets import Ball, Box, Simplex
from profiling.problems.convex import FAMILIES, badly_scaled, entropy, logistic, qcqp
from profiling.problems.convex_textbook import HOCK_SCHITTKOWSKI

TARGET = np.array([1.0, 2.0, 3.0])


def distance(target=TARGET, unit=1.0, **more):
    f, gradient = lambda x: unit * (x - target) @ (x - target), lambda x: 2 * unit * (x - target)
    return ConvexProblem(f, gradient, n=len(target), **more)


def counted(problem):
    calls = Counter()

    def counting(name):
        function = getattr(problem, name)
        return function and (lambda *given: (calls.update([name]), function(*given))[1])

    names = "f", "gradient", "g", "jacobian", "hessian", "hessian_product", "g_hessian"
    return replace(problem, **{name: counting(name) for name in names}), calls


def assert_optimal(case, result):
    """By a dual bound that is computed from the functions."""
    assert result.success
    assert case.error(result.x, case.lower_bound(result.x, result.y)) <= 1e-5


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_published_optima(number):
    for decades in (0, 4):
        case = badly_scaled(HOCK_SCHITTKOWSKI[number], number, decades)
        result = solve(case.problem(), x0=case.x0, eps=1e-8, eps_rel=1e-8)
        assert result.success and result.inner_iterations <= 100
        assert case.error(result.x, case.optimum) <= 1e-6


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n", [12, 120])
def test_bad_scaling_costs_few_more_calls(family, n):
    plain, counts = FAMILIES[family](n, seed=1), []
    for case in (plain, badly_scaled(plain)):
        problem, calls = counted(case.problem())
        assert_optimal(case, solve(problem, x0=case.x0))
        counts.append(calls["gradient"])
    assert counts[0] <= 100 and counts[1] <= 2 * counts[0] + 15


@pytest.mark.parametrize("method", ["alm", "falm", "idgm", "idfgm"])
@pytest.mark.parametrize("options", [{}, {"factorize": False}, {"iterate": "average"}])
def test_every_method_takes_linear_rows(method, options):
    case = FAMILIES["Poisson"](8)
    result = solve(case.problem(sigma_f=case.sigma), method, **options)
    assert_optimal(case, result)
    assert result.method == f"{method}/quasi-newton"


def test_momentum_helps_a_weak_fixed_penalty():
    case = entropy(12)
    plain, fast = (method(case.problem(), rho=1.0).solve(case.x0) for method in (ALM, FALM))
    assert_optimal(case, plain)
    assert_optimal(case, fast)
    assert fast.outer_iterations < 0.7 * plain.outer_iterations


@pytest.mark.parametrize("U", [Box(-0.3, 0.3), Ball(1.5, 0.1), Simplex(2)], ids=repr)
def test_a_set_and_its_bare_projection_agree(U):
    problem = badly_scaled(logistic(8)).problem()

    def gradient(x):
        np.testing.assert_allclose(U.project(x), x, atol=1e-12)
        return problem.gradient(x)

    known, bare = (solve(replace(problem, gradient=gradient, U=each)) for each in (U, U.project))
    assert known.success and bare.success and bare.inner_iterations <= 40
    assert bare.objective == pytest.approx(known.objective, rel=1e-6)
    assert U.support(known.z) == pytest.approx(known.z @ known.x, rel=1e-5)


@pytest.mark.parametrize("form", ["dense", "sparse", "operator", "product"])
@pytest.mark.parametrize("has_g", [False, True])
def test_second_derivatives_save_gradients(form, has_g):
    case, n = badly_scaled(qcqp(20)), 20

    def hessian(x, y=None):
        if form in ("operator", "product"):
            return LinearOperator((n, n), case.hessian(x, y), dtype=float)
        matrix = np.array([case.hessian(x, y)(unit) for unit in np.eye(n)])
        return matrix if form == "dense" else sparse.coo_array(matrix)

    given = (
        {"hessian_product": lambda x, v: hessian(x) @ v}
        if form == "product"
        else {"hessian": hessian}
    )
    problem, calls = counted(case.problem(**given, g_hessian=hessian if has_g else None))
    result = solve(problem)
    assert_optimal(case, result)
    assert result.method == "alm/hessian" and calls[next(iter(given))]
    assert calls["gradient"] <= (15 if has_g else 45)


@pytest.mark.parametrize("n, rows, rank", [(5, 8, 0), (30, 60, 3), (120, 40, 0), (120, 150, 3)])
def test_degenerate_linear_rows_match_the_qp(n, rows, rank):
    rng = np.random.default_rng(n + rank)
    G, F, q = rng.standard_normal((rows, n)), rng.standard_normal((rank, n)), rng.standard_normal(n)
    upper = G @ (rng.random(n) * (rng.random(n) < 0.5)) + np.arange(rows) % 2
    sides = {"lower": np.where(np.arange(rows) % 8 == 0, upper, upper - 5), "upper": upper}
    expected = solve(QP(F.T @ F, q, G, **sides, lb=0, ub=3), eps=1e-9, eps_rel=1e-9)
    f, gradient = lambda x: q @ x + (F @ x) @ (F @ x) / 2, lambda x: q + F.T @ (F @ x)
    result = solve(ConvexProblem(f, gradient, G=G, **sides, U=Box(0, 3)))
    assert result.success and result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert np.abs(gradient(result.x) + result.y @ G + result.z).max() <= 1e-5


@pytest.mark.parametrize("has_hessian", [False, True])
def test_many_sparse_rows(has_hessian):
    n = 800
    D = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    data = np.linspace(0, 3, n) + np.random.default_rng(0).standard_normal(n)
    Q = sparse.eye_array(n) + 0.2 * D.T @ D
    problem = ConvexProblem(
        lambda x: x @ (Q @ x / 2 - data), lambda x: Q @ x - data, G=D,
        hessian=(lambda x: Q) if has_hessian else None,
    )  # fmt: skip
    result = solve(problem)
    assert result.success
    np.testing.assert_allclose(
        result.x, solve(QP(Q, -data, D), eps=1e-9, eps_rel=1e-9).x, atol=1e-4
    )


def test_many_rows_known_only_by_products():
    rng = np.random.default_rng(0)
    routes, weights = 1.0 * (rng.random((30, 80)) < 0.1) + np.eye(30, 80), rng.uniform(1, 2, 80)
    problem = ConvexProblem(
        lambda x: -weights @ np.log(x), lambda x: -weights / x, n=80, U=Box(1e-9, 5)
    )
    explicit = solve(replace(problem, G=routes, upper=3))
    result = solve(
        replace(problem, g=lambda x: routes @ x - 3, jacobian_product=lambda x, y: y @ routes)
    )
    assert result.success and result.objective == pytest.approx(explicit.objective, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e-8, 1e8, 1e14])
def test_units_do_not_change_the_answer(unit):
    ball = {"g": lambda x: x @ x - 1, "jacobian": lambda x: 2 * x}
    small_ball = {"g": lambda x: unit * (x @ x - 1), "jacobian": lambda x: 2 * unit * x}
    for problem, expected in [
        (distance(unit=unit), TARGET),
        (distance(unit=unit, sigma_f=unit, **ball), TARGET / 14**0.5),
        (distance(**small_ball), TARGET / 14**0.5),
        (distance(G=[unit, unit, 0], lower=unit, upper=unit), [0, 1, 3]),
    ]:
        result = solve(problem)
        assert result.success and result.x == pytest.approx(expected, abs=1e-5)
    assert solve(distance(unit=unit), x0=TARGET + 0.01).x == pytest.approx(TARGET, abs=1e-5)


def test_a_variable_in_huge_units():
    s = np.array([1e-8, 1.0])
    result = solve(
        ConvexProblem(lambda x: (s * x - 1) @ (s * x - 1), lambda x: 2 * s * (s * x - 1), n=2)
    )
    assert result.success and s * result.x == pytest.approx([1, 1], abs=1e-5)


def test_one_large_number_hides_nothing():
    far = np.array([1e7, 0.0, 0.0])
    rows = {"G": [[0, 1, 1]] * 2, "lower": [2, -np.inf], "upper": [np.inf, 1]}
    result = solve(distance(far, **rows))
    assert result.status == "infeasible" and result.certificate == pytest.approx([-1, 1])
    problem = ConvexProblem(
        lambda x: x[0] ** 2 + np.logaddexp(x[1] - 1, 1 - x[1]),
        lambda x: [2 * x[0], np.tanh(x[1] - 1)],
        U=Box([1e7, -9], None),
    )
    assert solve(problem).x == pytest.approx([1e7, 1], abs=1e-5, rel=0)


def test_a_far_origin():
    problem = distance(
        TARGET + 1e7, g=lambda x: (x - 1e7) @ (x - 1e7) - 1, jacobian=lambda x: 2 * (x - 1e7)
    )
    result = solve(problem)
    assert result.success and result.x - 1e7 == pytest.approx(TARGET / 14**0.5, abs=1e-5)


def test_a_zero_objective_and_a_steep_start():
    rows = {"g": lambda x: (x - 3) @ (x - 3) - 1, "jacobian": lambda x: 2 * (x - 3)}
    result = solve(distance(unit=0.0, **rows))
    assert result.success and rows["g"](result.x) <= 2e-5
    steep = ConvexProblem(lambda x: (np.exp(x) - 2 * x).sum(), lambda x: np.exp(x) - 2, n=2)
    assert solve(steep, x0=[60, -100]).x == pytest.approx(np.log([2, 2]), abs=1e-5)


@pytest.mark.parametrize(
    "U, rows", [(Simplex(), {}), (Box(0), {"G": np.ones(6), "lower": 1, "upper": 1})]
)
def test_a_gradient_that_is_infinite_on_the_boundary(U, rows):
    q = np.linspace(-4, 4, 6)
    f, gradient = lambda x: special.xlogy(x, x).sum() + q @ x, lambda x: 1 + np.log(x) + q
    result = solve(ConvexProblem(f, gradient, n=6, U=U, **rows))
    assert result.success and result.x == pytest.approx(special.softmax(-q), rel=1e-4)


def test_what_has_no_solution_is_never_solved():
    apart = {
        "g": lambda x: [x @ x - 1, (x - 3) @ (x - 3) - 1],
        "jacobian": lambda x: [2 * x, 2 * x - 6],
    }
    assert solve(distance(**apart)).status in ("numerical_error", "infeasible")
    falling = ConvexProblem(lambda x: -np.log(x[0]), lambda x: -1 / x, n=1, U=Box(1))
    assert solve(falling).status == "numerical_error"


@pytest.mark.parametrize("method", ["alm", "idfgm"])
def test_a_conflict_among_sparse_rows_is_proven(method):
    G = sparse.random_array((80, 60), density=0.06, random_state=0).tocsr()
    G = sparse.vstack([G, sparse.csr_array([-G[:50].sum(0)])])
    upper = np.where(G.power(2).sum(1) > 0, -0.1, 0.0)
    result = solve(distance(np.zeros(60), G=G, upper=upper, sigma_f=2), method, max_outer=500)
    y = result.certificate
    assert result.status == "infeasible" and y.min() >= 0 and y @ upper < 0
    assert np.abs(y @ G).max() <= 1e-10


def test_a_chain_whose_rows_are_flat_at_the_start():
    """All links but the last are slack, with no gradient and no multiplier."""
    k = 16
    D, end = np.eye(k + 1, k) - np.eye(k + 1, k, -1), np.eye(k + 1)[-1]
    link, weights = 1.5 / (k + 1), np.repeat([0.0, 1.0], k)
    problem = ConvexProblem(
        lambda x: weights @ x,
        lambda x: weights,
        lambda x: (D @ x[:k] + end) ** 2 + (D @ x[k:]) ** 2 - link**2,
        lambda x: 2 * np.hstack([(D @ x[:k] + end)[:, None] * D, (D @ x[k:])[:, None] * D]),
        n=2 * k,
    )
    result = solve(problem)
    # All links have the same horizontal tension, and each node adds its weight to the vertical.
    lift = np.arange(k + 1) - k / 2
    tension = optimize.brentq(lambda t: link * (t / np.hypot(t, lift)).sum() - 1, 0.1, 99)
    heights = np.cumsum(link * lift / np.hypot(tension, lift))[:k]
    assert result.success and result.inner_iterations <= 100
    assert result.x[k:] == pytest.approx(heights, abs=1e-5)


@pytest.mark.parametrize("factorize", ["auto", False])
def test_curvature_that_falls_by_thirty_decades(factorize):
    rng = np.random.default_rng(0)
    a, b, w = 10 ** rng.uniform(2, 6, 6), 10 ** rng.uniform(-2, 1, 6), rng.uniform(1, 5, 6)
    room = 0.3 * w @ np.sqrt(a / b)
    f, gradient = lambda x: a @ (1 / x) + b @ x, lambda x: b - a / x**2
    result = solve(ConvexProblem(f, gradient, G=w, upper=room, U=Box(1e-9)), factorize=factorize)
    price = optimize.brentq(lambda y: w @ np.sqrt(a / (b + y * w)) - room, 0, 1e6)
    assert result.success and result.x == pytest.approx(np.sqrt(a / (b + price * w)), rel=1e-4)


def test_a_limit_within_the_first_inner_solve_keeps_the_progress(monkeypatch):
    case, clock = badly_scaled(logistic(30)), [0.0]
    for module in (
        "_solver.driver",
        "_solver.plan",
        "_convex.schemes.tuned",
        "_convex.steps.systems",
    ):
        monkeypatch.setattr(f"duquad.{module}.perf_counter", lambda: clock[0])

    def gradient(x):
        clock[0] += 1.0
        return case.gradient(x)

    problem = replace(case.problem(sigma_f=case.sigma.min()), gradient=gradient, upper=1e3)
    results = [IDFGM(problem, time_limit=limit, delta=1e-12).solve() for limit in (2, 5, 9)]
    assert all(r.status == "time_limit" and r.outer_iterations == 0 for r in results)
    values = [case.f(case.x0)] + [case.f(r.x) for r in results]
    assert values == sorted(set(values), reverse=True)


@pytest.mark.parametrize("method", ["alm", "idfgm"])
def test_no_cycle_holds_a_solve(method):
    case = qcqp(10)
    given = {"hessian_product": lambda x, v: case.hessian(x, None)(v), "sigma_f": case.sigma}
    for problem in (case.problem(sigma_f=case.sigma), case.problem(**given)):
        solve(problem, method, max_outer=3)
        # Frozen objects are not searched, which saves seconds on a large heap.
        gc.freeze()
        gc.disable()
        try:
            copy = replace(problem, U=Ball(3.0).project)
            alive = weakref.ref(copy)
            solve(copy, method, max_outer=3)
            del copy
            assert alive() is None and gc.collect() == 0
        finally:
            gc.enable()
            gc.unfreeze()


@pytest.mark.parametrize(
    "changes, options, words",
    [
        ({}, {"method": "idfgm"}, "IDFGM needs a strongly convex f"),
        ({}, {"variant": "paper"}, "sigma_f"),
        ({"sigma_f": 1, "G": [1, 1, 1]}, {"variant": "paper"}, "write G's rows into g"),
        ({"G": [1, 1]}, {}, "must have 3 columns"),
        ({"G": [1, 1, 1], "lower": 2, "upper": 1}, {}, "greater than"),
        ({"upper": 1}, {}, "without G"),
        ({"hessian": np.diag, "hessian_product": np.add}, {}, "not both"),
        ({"g_hessian": np.add}, {}, "g_hessian needs"),
        ({"hessian": lambda x: np.eye(2)}, {}, r"hessian\(x\) has shape"),
        ({"hessian": lambda x: -np.eye(3)}, {}, "not positive semidefinite"),
        ({"hessian": lambda x: np.eye(3) - 0.9}, {}, "not positive semidefinite"),
        ({"hessian_product": lambda x, v: -v}, {}, "not positive semidefinite"),
        ({"g": lambda x: 1 - x @ x, "jacobian": lambda x: -2 * x}, {}, r"g\[0\] has curvature"),
    ],
)
def test_refusals(changes, options, words):
    with pytest.raises(ValueError, match=words):
        solve(distance(**changes), **options)


@pytest.mark.parametrize(
    "changes, words", [({}, "sigma_f"), ({"sigma_f": 1, "G": [1, 1, 1]}, "into g")]
)
def test_certify_names_what_it_lacks(changes, words):
    with pytest.raises(ValueError, match=words):
        certify(distance(L_f=2, L_g=0, c_g=2, **changes), 0.1)


def test_both_models_are_bfgs():
    rng = np.random.default_rng(0)
    diagonal, steps = rng.uniform(1, 2, 5), rng.standard_normal((7, 5))
    changes = steps * rng.uniform(1, 9, 5)
    roots = np.sqrt((steps * changes).sum(1))[:, None]
    inverse = np.diag(1 / diagonal)
    for s, y in zip(steps / roots, changes / roots, strict=True):
        V = np.eye(5) - np.outer(y, s)
        inverse = V.T @ inverse @ V + np.outer(s, s)
    ring = np.empty((7, 10))
    for arrived, k in enumerate([3, 1, 4, *range(7)]):
        keep_pair(ring, arrived, steps[k], changes[k], roots[k, 0] ** 2)
    matrix = dense_bfgs(diagonal, ring, 10)
    np.testing.assert_allclose(matrix @ inverse, np.eye(5), atol=1e-12)
    compact = Curvature(diagonal, None, LowRank(diagonal, ring, (np.arange(7) - 10) % 7))
    np.testing.assert_allclose([compact.multiply(unit) for unit in np.eye(5)], matrix, atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_the_dense_search_ends_at_the_models_minimum(seed):
    rng, n, m = np.random.default_rng(seed), 6, 9
    M, J = rng.standard_normal((n, n)), rng.standard_normal((m, n))
    gradient, values, weights = 5 * rng.standard_normal(n), rng.standard_normal(m), np.full(m, 1e3)
    low, high, lb, ub = np.full(m, -0.5), np.full(m, 0.2), np.full(n, -0.4), np.full(n, 1.0)
    search = FaceSearch(rng.integers(-1, 2, n + m) * 1.0, low, high, lb, ub)
    d, y = search.solve_dense(M.T @ M, np.ones(n), gradient, J, values, weights, 500)
    moved = values + J @ d
    np.testing.assert_allclose(y, weights * (moved - np.clip(moved, low, high)), atol=1e-9)
    np.testing.assert_allclose(
        d, np.clip(d - (gradient + M.T @ M @ d + d + y @ J), lb, ub), atol=1e-9
    )
