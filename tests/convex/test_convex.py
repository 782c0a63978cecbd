"""ConvexProblem against CVXPY and closed forms, and what it does with faulty functions."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from paper_reference import idfom
from scipy import sparse, special

from duquad import IDFGM, IDGM, ConvexProblem, certify, solve
from duquad.sets import Ball, Box, Simplex
from profiling.problems import families

cp = pytest.importorskip("cvxpy")


def optimum(objective, constraints):
    tolerances = dict(tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", **tolerances)


@cache
def quadratically_constrained(seed=0):
    rng = np.random.default_rng(seed)
    n, p, radius = 6, 4, 1.5
    M, target = rng.standard_normal((n, n)) / 2, 2 * rng.standard_normal(n)
    A, b = rng.standard_normal((p, n, n)) / 3, rng.standard_normal((p, n)) / 4
    norms, x = np.linalg.norm(A, 2, axis=(1, 2)), cp.Variable(n)
    problem = ConvexProblem(
        lambda x: (np.sum((M @ x) ** 2) + np.sum((x - target) ** 2)) / 2,
        lambda x: M.T @ (M @ x) + x - target,
        lambda x: np.sum((A @ x - b) ** 2, axis=1) - 1,
        lambda x: 2 * np.einsum("ijk,ij->ik", A, A @ x - b),
        n=n,
        sigma_f=1.0,
        U=Ball(radius),
        L_f=1 + np.linalg.norm(M, 2) ** 2,
        L_g=2 * norms**2,
        c_g=np.linalg.norm(2 * norms * (norms * radius + np.linalg.norm(b, axis=1))),
    )
    rows = [cp.sum_squares(A[i] @ x - b[i]) <= 1 for i in range(p)]
    value = (cp.sum_squares(M @ x) + cp.sum_squares(x - target)) / 2
    return problem, optimum(value, [*rows, cp.norm(x) <= radius])


@cache
def logistic(seed=0):
    rng = np.random.default_rng(seed)
    X, C, weight = rng.standard_normal((60, 5)), rng.standard_normal((3, 5)), 0.1
    X *= np.sign(X @ C.sum(0) + rng.standard_normal(60))[:, None]
    problem = ConvexProblem(
        lambda w: np.logaddexp(0, -X @ w).mean() + weight / 2 * w @ w,
        lambda w: -X.T @ special.expit(-X @ w) / 60 + weight * w,
        lambda w: C @ w - 0.3,
        jacobian_product=lambda w, y: y @ C,
        n=5,
        sigma_f=weight,
        L_f=weight + np.linalg.norm(X, 2) ** 2 / 240,
        L_g=0,
        c_g=np.linalg.norm(C, 2),
    )
    w = cp.Variable(5)
    value = cp.sum(cp.logistic(-X @ w)) / 60 + weight / 2 * cp.sum_squares(w)
    return problem, optimum(value, [C @ w <= 0.3])


@cache
def log_utility(seed=0, least=0.2):
    rng = np.random.default_rng(seed)
    routes = sparse.csr_array((rng.random((4, 8)) < 0.5).astype(float))
    weights, capacity = rng.uniform(1, 2, 8), rng.uniform(2, 3, 4)

    def gradient(x):
        assert (x >= least).all()
        return -weights / x

    problem = ConvexProblem(
        lambda x: -weights @ np.log(x),
        gradient,
        lambda x: routes @ x - capacity,
        lambda x: routes,
        sigma_f=weights.min() / 4,
        U=Box(np.full(8, least), 2),
        L_f=weights.max() / least**2,
        L_g=0,
        c_g=np.linalg.norm(routes.toarray(), 2),
    )
    x = cp.Variable(8)
    return problem, optimum(-weights @ cp.log(x), [routes @ x <= capacity, x >= least, x <= 2])


EXAMPLES = [quadratically_constrained, logistic, log_utility]


def without_constants(problem):
    return replace(problem, L_f=None, L_g=None, c_g=None)


def assert_eps_optimal(problem, f_star, result, eps):
    assert result.success
    assert abs(problem.f(result.x) - f_star) <= eps
    assert np.linalg.norm(np.maximum(problem.g(result.x), 0)) <= eps
    np.testing.assert_allclose(problem.U.project(result.x), result.x, atol=1e-14)


def squared_distance(x):
    return (x - 2) @ (x - 2) / 2


def towards_two(x):
    return x - 2


def budget(x):
    return x.sum() - 1


def ones(x):
    return np.ones(x.size)


def simple(**changes):
    parts = dict(f=squared_distance, gradient=towards_two, g=budget, jacobian=ones, n=2, sigma_f=1)
    return ConvexProblem(**parts | changes)


@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.parametrize("method", [IDGM, IDFGM])
@pytest.mark.parametrize("iterate", ["last", "average"])
def test_the_tuned_variant_matches_cvxpy(example, method, iterate):
    problem, f_star = example(seed=int(iterate == "average"))
    result = method(without_constants(problem), 1e-8, 0, iterate=iterate).solve()
    assert_eps_optimal(problem, f_star, result, 2e-7)
    assert result.y.max() > 1e-3


@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.parametrize("iterate, constants", [("average", True), ("last", False)])
def test_the_paper_variant_matches_cvxpy(example, iterate, constants):
    problem, f_star = example()
    problem = problem if constants else without_constants(problem)
    result = solve(problem, iterate=iterate, variant="paper", eps=0.03)
    assert_eps_optimal(problem, f_star, result, 0.03)


@pytest.mark.parametrize("method", ["idgm", "idfgm"])
def test_the_paper_variant_follows_the_transcription(method):
    case, seen = families.dense(8), []
    problem = ConvexProblem(
        lambda x: x @ (case.Q @ x / 2 + case.q),
        lambda x: case.Q @ x + case.q,
        lambda x: case.G @ x - case.upper,
        lambda x: case.G,
        sigma_f=np.linalg.eigvalsh(case.Q)[0],
        U=Box(case.lb, case.ub),
        c_g=np.linalg.norm(case.G, 2),
    )
    options = dict(variant="paper", iterate="average", delta=1e-20, max_outer=20)
    solve(problem, method, callback=seen.append, **options)
    fast = method == "idfgm"
    expected = idfom(case.Q, case.q, case.G, -case.upper, -1, 1, fast, 1e-20, np.zeros(12))
    assert len(seen) == 20
    for progress, (_, average, y) in zip(seen, expected, strict=False):
        np.testing.assert_allclose(np.r_[progress.x, progress.y], np.r_[average, y], atol=1e-8)


@pytest.mark.parametrize(
    "example, pair, eps",
    [
        (quadratically_constrained, ("idfgm", "average"), 2.0),
        (log_utility, ("idfgm", "average"), 2.0),
        (logistic, ("idfgm", "average"), 0.02),
        (logistic, ("idfgm", "last"), 0.4),
        (logistic, ("idgm", "average"), 0.4),
    ],
)
def test_certified_runs_are_eps_optimal(example, pair, eps):
    problem, f_star = example()
    certificate = certify(problem, eps, *pair)
    assert certificate.constants["L_d"].value == problem.c_g**2 / problem.sigma_f
    assert 1 <= certificate.constants["R_d"].value / solve(problem).y.sum() <= 1.05
    result = certificate.solve()
    assert_eps_optimal(problem, f_star, result, eps)
    assert result.inner_iterations == certificate.projections


def test_a_steep_logarithm_is_called_only_inside_its_box():
    problem, f_star = log_utility(least=1e-9)
    assert_eps_optimal(problem, f_star, solve(problem), 1e-4)


def test_rows_of_very_different_sizes():
    problem, f_star = quadratically_constrained()
    sizes = np.array([1e-4, 1e3, 1.0, 1e-2])
    scaled = replace(
        problem,
        g=lambda x: sizes * problem.g(x),
        jacobian=lambda x: sizes[:, None] * problem.jacobian(x),
    )
    result = solve(scaled, eps=1e-9, eps_rel=0, max_outer=500)
    assert_eps_optimal(problem, f_star, result, 1e-5)


@pytest.mark.parametrize(
    "U, x, z",
    [
        (None, [0.5, 0.5], [0, 0]),
        (Box(ub=[0.25, np.inf]), [0.25, 0.75], [0.5, 0]),
        (Ball(0.5), [0.125**0.5] * 2, [2 - 0.125**0.5] * 2),
        (Simplex(0.5), [0.25, 0.25], [1.75, 1.75]),
        (lambda x: np.array([x[0], 0.0]), [1, 0], [0, 1]),
    ],
)
def test_each_kind_of_set(U, x, z):
    result = solve(simple(U=U), eps=1e-9, eps_rel=0)
    assert result.success
    np.testing.assert_allclose(np.r_[result.x, result.z], np.r_[x, z], atol=1e-8)


@pytest.mark.parametrize("U", [Box(-1, [1, 2, 3, 4]), Ball(2, [1, 0, 0, 1]), Simplex(3)])
def test_projections_are_nearest_points(U):
    points = 5 * np.random.default_rng(0).standard_normal((50, 4))
    projected = np.array([U.project(point) for point in points])
    for point, nearest in zip(points, projected, strict=True):
        normal = point - nearest
        assert U.support(normal) == pytest.approx(normal @ nearest)
        assert (projected @ normal).max() <= normal @ nearest + 1e-12
        assert np.linalg.norm(projected - nearest, axis=1).max() <= U.diameter(4) + 1e-12


@pytest.mark.parametrize("variant", ["tuned", "paper"])
def test_no_constraints_warm_start_and_pickle(variant):
    free = solve(simple(g=None, jacobian=None), variant=variant)
    assert free.success and free.x == pytest.approx([2, 2])
    solver = IDFGM(simple(U=Box(0, 1)), variant=variant)
    cold = solver.solve()
    warm = pickle.loads(pickle.dumps(solver)).solve()
    assert warm.success and warm.outer_iterations < cold.outer_iterations
    assert solver.solve(x0=[0.5, 0.5], y0=[1.5]).outer_iterations == 1


def test_a_certificate_pickles_and_names_missing_constants():
    certificate = pickle.loads(pickle.dumps(certify(simple(L_f=1, L_g=0, c_g=2**0.5), 1e-3)))
    assert certificate.solve().objective == pytest.approx(2.25, abs=1e-3)
    assert certificate.flops is None
    with pytest.raises(ValueError, match=r"c_g .* and L_g"):
        certify(simple(L_f=1), 1e-3)


@pytest.mark.parametrize("variant", ["tuned", "paper"])
def test_infeasible_on_a_bounded_set(variant):
    assert solve(simple(U=Ball(1, [3, 3])), variant=variant).status == "infeasible"


def after(calls, function, fault):
    left = [calls]

    def faulty(x):
        left[0] -= 1
        return function(x) if left[0] >= 0 else fault(function(x))

    return faulty


FUNCTIONS = dict(f=squared_distance, gradient=towards_two, g=budget, jacobian=ones, U=np.copy)


@pytest.mark.parametrize("variant", ["tuned", "paper"])
@pytest.mark.parametrize("name", FUNCTIONS)
class TestFaultyFunctions:
    @pytest.mark.parametrize("kind", [ValueError, StopIteration, FloatingPointError])
    def test_an_exception_arrives_unchanged(self, name, variant, kind):
        error = kind("mine")

        def throw(value):
            raise error

        for calls in (1, 2):
            with pytest.raises(kind) as caught:
                function = after(calls, FUNCTIONS[name], throw)
                solve(simple(sigma_f=0.3, **{name: function}), variant=variant)
            assert caught.value is error

    @pytest.mark.parametrize("fault", [np.nan, np.inf])
    def test_nan_is_a_numerical_error(self, name, variant, fault):
        for calls in (1, 2):
            function = after(calls, FUNCTIONS[name], lambda value: np.full_like(value, fault))
            result = solve(simple(sigma_f=0.3, **{name: function}), variant=variant)
            assert result.status == "numerical_error"

    def test_a_function_may_overwrite_its_argument(self, name, variant):
        def careless(x):
            value = FUNCTIONS[name](x)
            x[:] = np.nan
            return value

        result = solve(simple(**{name: careless}), variant=variant)
        assert result.x == pytest.approx([0.5, 0.5], abs=1e-5)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"sigma_f": 0}, "sigma_f must be positive"),
        ({"sigma_f": 3}, "sigma_f is too large"),
        ({"gradient": lambda x: 2 - x}, "not convex"),
        ({"gradient": lambda x: np.ones(3)}, r"gradient\(x\) has shape"),
        ({"gradient": lambda x: 1.0}, r"gradient\(x\) is one number"),
        ({"f": lambda x: None}, r"f\(x\) returned None"),
        ({"f": 3}, "f must be a function"),
        ({"jacobian": lambda x: np.ones((2, 1))}, r"jacobian\(x\) has shape"),
        ({"jacobian": None}, "exactly one of"),
        ({"n": None}, "give n"),
        ({"U": Box([0, 0, 0])}, "U has 3 variables"),
        ({"U": lambda x: x + np.nan}, "projection of zero"),
        ({"f": lambda x: x}, "one number"),
        ({"U": Ball}, "U must be a set"),
        ({"L_f": 0.5}, "less than sigma_f"),
        ({"L_g": -1}, "negative"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(simple(**changes))
