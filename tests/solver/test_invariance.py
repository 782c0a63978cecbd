"""An answer does not depend on the units, the origin, or what else is in the problem."""

import numpy as np
import pytest
import random_qps
from scipy import sparse
from scipy.linalg import block_diag

from duquad import QP, solve
from profiling.solver.check import broken_promises

SEEDS = 40
# Each change takes dense data, and returns other data with the map from its x back to the first.


def objective_scaled(data, rng):
    factor = 10.0 ** rng.choice([-10, -8, -4, 4, 8])
    return data | {"Q": factor * data["Q"], "q": factor * data["q"]}, lambda x: x


def rows_scaled(data, rng):
    factor = 10.0 ** rng.uniform(-6, 6, data["g"].size)
    scaled = {name: factor * data[name] for name in ("g", "lower", "upper")}
    return data | scaled | {"G": factor[:, None] * data["G"]}, lambda x: x


def variables_scaled(data, rng):
    unit = 10.0 ** rng.uniform(-3, 3, data["q"].size)
    scaled = {name: data[name] * unit for name in ("q", "G")}
    scaled |= {name: data[name] / unit for name in ("lb", "ub")}
    return data | scaled | {"Q": data["Q"] * np.outer(unit, unit)}, lambda x: x * unit


def origin_shifted(data, rng):
    origin = 30 * rng.standard_normal(data["q"].size)
    moved = {"q": data["q"] + data["Q"] @ origin, "g": data["g"] + data["G"] @ origin}
    moved |= {name: data[name] - origin for name in ("lb", "ub")}
    return data | moved, lambda x: x + origin


def with_a_huge_variable(data, rng):
    size, is_fixed = 10.0 ** rng.uniform(6, 9), rng.random() < 0.5
    added = {"q": -size, "lb": size if is_fixed else -np.inf, "ub": size if is_fixed else np.inf}
    wider = {name: np.append(data[name], value) for name, value in added.items()}
    wider |= {"Q": block_diag(data["Q"], 1), "G": np.pad(data["G"], ((0, 0), (0, 1)))}
    return data | wider, lambda x: x[:-1]


def with_far_bounds(data, rng):
    far = 10.0 ** rng.uniform(7, 15)
    closed = {name: np.clip(data[name], -far, far) for name in ("lower", "upper", "lb", "ub")}
    return data | closed, lambda x: x


def rows_shuffled_and_repeated(data, rng):
    p = data["g"].size
    order = rng.permutation(np.r_[np.arange(p), rng.integers(p or 1, size=p)])
    return data | {name: data[name][order] for name in ("G", "g", "lower", "upper")}, lambda x: x


CHANGES = [
    objective_scaled,
    rows_scaled,
    variables_scaled,
    origin_shifted,
    with_a_huge_variable,
    with_far_bounds,
    rows_shuffled_and_repeated,
]
ROUTES = {
    "default": {},
    "factor": {"method": "alm", "factorize": True},
    "products": {"factorize": False, "max_outer": 400},
}
every_change = pytest.mark.parametrize("change", CHANGES)
every_route = pytest.mark.parametrize("route", ROUTES)


def dense(data):
    return data | {name: sparse.csr_array(data[name]).toarray() for name in "QG"}


def cost(data, x):
    return x @ data["Q"] @ x / 2 + data["q"] @ x + data["constant"]


def count_for(route):
    return SEEDS // 4 if route == "products" else SEEDS


@every_route
@every_change
def test_the_optimum_stays(change, route):
    solved = 0
    for seed in range(count_for(route)):
        data = dense(random_qps.solvable(seed, definite=seed % 2, size=12))
        changed, back = change(data, np.random.default_rng(seed))
        qp = QP(**changed)
        result = solve(qp, **ROUTES[route])
        # Products alone may be slow, but no scheme may be wrong.
        assert result.success or (route, result.status) == ("products", "max_iterations"), seed
        optimum = random_qps.peer_objective(QP(**data))
        if result.success and optimum is not None:
            solved += 1
            assert not broken_promises(qp, result, 1e-6, 1e-6), seed
            x = back(result.x)
            rows = data["G"] @ x + data["g"]
            assert np.abs(rows - np.clip(rows, data["lower"], data["upper"])).max(initial=0) < 1e-3
            assert cost(data, x) == pytest.approx(optimum, rel=2e-3, abs=2e-3), seed
    assert solved > count_for(route) / 2


@every_route
@every_change
def test_a_conflict_stays(change, route):
    for seed in range(count_for(route)):
        data = dense(random_qps.infeasible(seed, definite=seed % 2, size=12))
        result = solve(QP(**change(data, np.random.default_rng(seed))[0]), **ROUTES[route])
        allowed = ("infeasible", "max_iterations") if route == "products" else ("infeasible",)
        assert result.status in allowed, seed


@every_route
def test_a_zero_objective_and_a_zero_optimum_solve(route):
    G = [[1, 1], [1, -1]]
    for Q in (None, np.eye(2), 1e-9 * np.eye(2)):
        result = solve(QP(Q, [0, 0], G, lower=[-1, 0], upper=[3, 2]), **ROUTES[route])
        assert result.success and abs(result.objective) < 1e-6


@every_route
def test_small_variances_give_the_least(route):
    variances = 1e-9 * np.array([1.0, 4.0, 25.0])
    qp = QP(np.diag(variances), None, np.ones(3), lower=1, upper=1, lb=0)
    least = 1 / variances / (1 / variances).sum()
    np.testing.assert_allclose(solve(qp, **ROUTES[route]).x, least, atol=1e-4)


@pytest.mark.parametrize("first", [0, 1000])
def test_tiny_integer_problems_get_their_status(first):
    seen = set()
    for seed in range(first, first + 1000):
        qp = QP(**random_qps.tiny_integer(seed))
        result = solve(qp, max_outer=2000)
        assert result.status == random_qps.status_by_lps(qp), seed
        assert not (result.success and broken_promises(qp, result, 1e-6, 1e-6)), seed
        seen.add(result.status)
    assert seen == {"solved", "infeasible", "unbounded"}
