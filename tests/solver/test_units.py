"""The same problem in other units, or with bounds that never bind, gets the same answer."""

import numpy as np
import pytest
import random_qps
from restated import SEEDS, assert_optimal, dense, drawn_units, problems, restated
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

from duquad import ALM, QP, solve, solve_batch
from duquad._problem.result import ROUNDED_AWAY
from profiling.solver.check import broken_promises

ROUTES = {
    "default": {},
    "barrier": {"method": "alm", "factorize": True},
    "no presolve": {"method": "falm", "factorize": True, "presolve": False},
    "average": {"iterate": "average"},
    "products": {"factorize": False, "max_outer": 400},
}
every_route = pytest.mark.parametrize("route", ROUTES)


@every_route
def test_the_optimum_stays(route):
    statuses = []
    for data, optimum, units in problems():
        qp = QP(**restated(data, *units))
        result = solve(qp, **ROUTES[route])
        statuses.append(result.status)
        if result.success:
            assert not broken_promises(qp, result, 1e-6, 1e-6)
        if result.success or result.message == ROUNDED_AWAY:
            assert_optimal(data, units[0] * result.x, optimum)
        else:
            assert (route, result.status) == ("products", "max_iterations")
    assert statuses.count("solved") >= 0.9 * len(statuses) > SEEDS / 2


def test_operators():
    solved = 0
    for data, optimum, units in problems(12):
        other = restated(data, *units)
        if len(other["g"]):
            matrices = {name: aslinearoperator(other[name]) for name in "QG"}
            result = solve(QP(**other | matrices), max_outer=400)
            if result.success:
                solved += 1
                assert_optimal(data, units[0] * result.x, optimum)
    assert solved >= 7


def test_batches():
    for data, _, units in problems(10):
        costs = data["q"] + np.outer([0, 1, -2], data["Q"].sum(axis=1))
        batch = solve_batch(QP(**restated(data, *units)), q=units[2] * units[0] * costs)
        assert batch.success.all()
        for q, x in zip(costs, batch.x, strict=True):
            changed = data | {"q": q}
            assert_optimal(changed, units[0] * x, random_qps.peer_objective(QP(**changed)))


@pytest.mark.parametrize("factorize", ["auto", True, False])
def test_an_update_to_another_size(factorize):
    """The vectors of an LP may be scaled alone, and its solution follows."""
    G, cost = np.array([[1.0, 1, 1], [1, -1, 0]]), np.array([2.0, 5, 3])
    solver = ALM(QP(None, cost, G, lower=[3, -1], upper=[np.inf, 1], lb=0), factorize=factorize)
    for size, price in [(1, 1), (1e-9, 1), (1e-9, 1e-9), (1e6, 1e-9), (1, 1e7), (1, 1)]:
        solver.update(q=price * cost, lower=[3 * size, -size], upper=[np.inf, size])
        result = solver.solve()
        assert result.success
        np.testing.assert_allclose(result.x / size, [1, 0, 2], atol=1e-4)


@every_route
def test_the_proofs_stay(route):
    allowed = {"max_iterations"} if route == "products" else set()
    for seed in range(SEEDS // 2):
        for status, data in (
            ("infeasible", dense(random_qps.infeasible(seed, definite=seed % 2, size=12))),
            ("unbounded", random_qps.unbounded(seed, size=12)),
        ):
            result = solve(QP(**restated(data, *drawn_units(data, seed))), **ROUTES[route])
            assert result.status in {status} | allowed, seed


@pytest.mark.parametrize("factorize", ["auto", True, False])
def test_an_indefinite_q_is_refused_in_any_units(factorize):
    for seed in range(40):
        for Q in ([[1, 0, 0], [0, 1, 1.1], [0, 1.1, 1]], np.diag([1, 1, -0.1])):
            data = {"Q": np.array(Q), "q": np.ones(3), "G": np.ones((1, 3))}
            data |= {"lower": np.ones(1), "upper": np.ones(1), "lb": -np.ones(3), "ub": np.ones(3)}
            with pytest.raises(ValueError, match="not convex"):
                solve(QP(**restated(data, *drawn_units(data, seed))), factorize=factorize)


def test_the_units_move_with_those_given():
    for data, _, (column, row, cost) in problems():
        first, second = QP(**data).units, QP(**restated(data, column, row, cost)).units
        assert (np.frexp(np.r_[second.x, second.rows, second.objective])[0] == 0.5).all()
        if data["G"].all() and data["G"].size > 1 and data["q"].all():
            assert np.abs(np.log2(second.x * column / first.x)).max() <= 6
            assert abs(np.log2(second.objective / cost / first.objective)) <= 6


@pytest.mark.parametrize("factorize", [True, False])
@pytest.mark.parametrize("far", [1e8, 1e12, 1e18])
def test_a_far_bound_changes_nothing(factorize, far):
    for data, _, _ in problems(8):
        closed = {name: data[name].clip(-far, far) for name in ("lower", "upper", "lb", "ub")}
        options = {"method": "alm", "factorize": factorize, "max_outer": 400}
        usual, result = solve(QP(**data), **options), solve(QP(**data | closed), **options)
        assert result.status == usual.status
        assert result.objective == pytest.approx(usual.objective, rel=1e-5, abs=1e-5)
        assert result.inner_iterations <= 2 * usual.inner_iterations + 10


@every_route
def test_a_far_bound_that_binds_is_kept(route):
    G = [[1, -1, 0], [0, 1, 1]]
    qp = QP(None, [-1, 0, 1], G, lower=[-1, 1], upper=[1, np.inf], lb=0, ub=[np.inf, 1e9, 1])
    result = solve(qp, **ROUTES[route])
    assert result.success and result.objective == pytest.approx(-1e9, rel=1e-5)


@every_route
def test_no_relative_tolerance_keeps_eps_absolute(route):
    qp = QP(np.diag([1.0, 2, 4]), [-3e3, -2e3, 1e3], [[1, 1, 1]], upper=1e3, lb=-1e3)
    result = solve(qp, eps=1e-4, eps_rel=0, **ROUTES[route])
    assert result.success and not broken_promises(qp, result, 1e-4, 0)
    assert max(result.primal_residual, result.dual_residual, result.gap) <= 1e-4


@pytest.mark.parametrize("route", ["default", "barrier", "products"])
@pytest.mark.parametrize("is_connected", [False, True])
def test_one_large_demand_does_not_loosen_the_rest(route, is_connected):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        q, G, caps = -rng.integers(1, 10, 10), rng.integers(1, 10, (5, 10)), rng.integers(50, 90, 5)
        rows = np.vstack([np.c_[G, 0 * caps], np.r_[np.full(10, is_connected), 1]])
        lower, upper = np.r_[np.full(5, -np.inf), 1e9], np.r_[caps, 1e9]
        qp = QP(None, np.r_[q, 0], rows, lower=lower, upper=upper, lb=0)
        result = solve(qp, **ROUTES[route])
        assert result.success or route == "products"
        if result.success:
            assert result.objective == pytest.approx(linprog(q, G, caps).fun, rel=1e-4)


@pytest.mark.parametrize("far", [np.inf, 1e12, 1e18])
def test_a_negligible_ridge_changes_nothing(far):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(60), rng.standard_normal((60, 2))]
    b, G = A @ [1, 2, 0] + rng.standard_normal(60), np.c_[A, np.eye(60), -np.eye(60)]
    q, lb = np.repeat([0, 0.3, 0.7], [3, 60, 60]), np.repeat([-far, 0], [3, 120])
    result = solve(QP(1e-16 * np.eye(123), q, G, lower=b, upper=b, lb=lb, ub=far))
    best = linprog(q, A_eq=G, b_eq=b, bounds=[(None, None)] * 3 + [(0, None)] * 120).fun
    assert result.success and result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_rounding_in_place_of_zeros_changes_nothing(unit):
    """Goods go from ten sources through eleven depots, whose balances are zero but for rounding."""
    rng = np.random.default_rng(0)
    sent, received = np.kron(np.eye(10), np.ones(11)), np.kron(np.ones(10), np.eye(11))
    G = np.block([[sent, np.zeros((10, 11))], [received, -np.eye(11)]])
    lower, upper = np.repeat([-np.inf, 0], [10, 11]), np.r_[rng.uniform(4, 6, 10), np.zeros(11)]
    q = np.r_[rng.uniform(1, 9, 110), np.full(11, -9)]
    Q = np.diag(np.repeat([0.0, 1.0], [110, 11]))
    best = random_qps.peer_objective(QP(Q, q, G, lower=lower, upper=upper, lb=0))
    turn, noise = np.linalg.qr(rng.standard_normal((21, 21)))[0], 1e-16 * rng.standard_normal(21)
    bounds = {"lower": unit * (lower + noise), "upper": unit * (upper + noise), "lb": 0}
    result = solve(QP(Q / unit**2, q / unit, turn.T @ (turn @ G), **bounds))
    assert result.success and result.objective == pytest.approx(best, rel=1e-5)


def test_an_operator_in_mixed_units_takes_about_as_many_steps():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, b, eye, zero = rng.normal(size=(4, 2)), rng.normal(size=4), np.eye(2), np.zeros((2, 4))
        lasso = {
            "Q": np.diag(np.repeat([0.0, 1.0], 4)),
            "q": np.repeat([0.0, 1.0, 0.0], [2, 2, 4]),
            "G": np.block([[A, zero.T, -np.eye(4)], [eye, -eye, zero], [-eye, -eye, zero]]),
            "lower": np.r_[b, np.full(4, -np.inf)],
            "upper": np.r_[b, np.zeros(4)],
            "lb": -np.inf,
            "ub": np.inf,
        }
        other = restated(lasso, *10 ** rng.uniform(-3, 3, (2, 8)), 1.0)
        result = solve(QP(**other | {"G": aslinearoperator(other["G"])}))
        assert result.objective == pytest.approx(random_qps.peer_objective(QP(**lasso)), rel=1e-4)
        assert result.success and result.inner_iterations < 1000


@pytest.mark.parametrize("price", [1e8, 1e12])
@pytest.mark.parametrize("least", [-np.inf, 3.0])
def test_a_huge_price_on_soft_limits(price, least):
    target, eye = np.random.default_rng(0).uniform(0, 2, 300), sparse.eye_array(300)
    Q, G = sparse.block_diag([eye, 0 * eye]), sparse.hstack([eye, -eye])
    lb = np.repeat([least, -np.inf, 0], [150, 150, 300])
    result = solve(QP(Q, np.r_[-target, np.full(300, price)], G, upper=1, lb=lb))
    assert result.success and result.inner_iterations < 40
    np.testing.assert_allclose(result.x[:300], np.maximum(target.clip(max=1), lb[:300]), atol=2e-3)


@pytest.mark.parametrize("charge", [1e-3, 1e-7, 4 - 1e-8, -1e-9])
def test_a_state_next_to_its_limit_costs_few_steps(charge):
    """A battery, with its charge measured from the present one. The near limit is no size."""
    prices, eye = np.random.default_rng(0).uniform(0.05, 0.3, 100), sparse.eye_array(100)
    change = eye - sparse.eye_array(100, k=-1)
    G = sparse.block_array([[None, None, eye], [-0.9 * eye, eye / 0.9, change]])
    rows = {"lower": np.repeat([-charge, 0], 100), "upper": np.repeat([4 - charge, 0], 100)}
    box = {"lb": np.repeat([0, 0, -np.inf], 100), "ub": np.repeat([1, 1, np.inf], 100)}
    qp = QP(None, np.r_[prices, -prices, 0 * prices], G, **rows, **box)
    result = solve(qp)
    assert result.success and result.inner_iterations < 40
    assert result.objective == pytest.approx(random_qps.peer_objective(qp), rel=1e-5)


@pytest.mark.parametrize("factorize", ["auto", False])
def test_a_demand_that_an_update_turns_into_a_loose_bound(factorize):
    Q, q = np.array([[2.0, 1], [1, 2]]), np.array([-3e-7, -1e-7])
    solver = ALM(QP(Q, q, [[1, 1]], lower=1e6, lb=0), factorize=factorize)
    assert solver.solve().success
    solver.update(lower=-1e6)
    np.testing.assert_allclose(solver.solve().x, [1.5e-7, 0], atol=1e-11)


@pytest.mark.parametrize("fullest", [1.0, np.inf])
def test_a_tiny_entry_that_converts_a_unit_counts(fullest):
    """A store's charge, discharge and grid supply in joules, and its state as a fraction."""

    def store(joules):
        eye, zero, one = np.eye(8), np.zeros((8, 8)), np.ones(8)
        state = [-0.95 / joules * eye, eye / 0.95 / joules, eye - np.eye(8, k=-1), zero]
        G, demand = np.block([state, [-eye, eye, zero, eye]]), np.r_[0 * one, 0.2 * joules * one]
        box = np.repeat([[0, 0, 0, -np.inf], [joules / 4, joules / 4, fullest, np.inf]], 8, axis=1)
        q = np.r_[np.zeros(24), np.linspace(1, 2, 8) / joules]
        return QP(None, q, G, lower=demand, upper=demand, lb=box[0], ub=box[1])

    result = solve(store(3.6e13))
    assert result.success or result.message == ROUNDED_AWAY
    assert result.objective == pytest.approx(random_qps.peer_objective(store(1.0)), rel=1e-5)


def test_prices_that_are_rounding_do_not_make_the_real_ones_huge():
    for seed in range(5):
        rng, eye, zero = np.random.default_rng(seed), np.eye(40), np.zeros((40, 40))
        A, b = rng.standard_normal((40, 40)), rng.standard_normal(40)
        G = np.block([[A, zero, -eye], [eye, -eye, zero], [-eye, -eye, zero]])
        rows = {"lower": np.r_[b, np.full(80, -np.inf)], "upper": np.r_[b, np.zeros(80)]}
        Q, q = np.diag(np.repeat([0.0, 0, 1], 40)), np.repeat([0.0, 1, 0], 40)
        result = solve(QP(Q, q + 1e-16 * rng.standard_normal(120), G, **rows), factorize=True)
        assert result.success
        assert result.objective == pytest.approx(solve(QP(Q, q, G, **rows)).objective, rel=1e-5)


@every_route
def test_a_large_fixed_variable_does_not_loosen_its_row(route):
    for seed in range(12):
        data = dense(random_qps.solvable(seed, definite=seed % 2, size=10)) | {"constant": 0.0}
        optimum, column = random_qps.peer_objective(QP(**data)), np.arange(data["g"].size) % 2
        wider = {name: np.append(data[name], 1e8) for name in ("lb", "ub")}
        wider |= {"Q": np.pad(data["Q"], (0, 1)), "q": np.append(data["q"], 0)}
        wider |= {"G": np.c_[data["G"], column], "g": data["g"] - 1e8 * column}
        result = solve(QP(**data | wider), **ROUTES[route])
        if result.success and optimum is not None:
            assert_optimal(data, result.x[:-1], optimum)
