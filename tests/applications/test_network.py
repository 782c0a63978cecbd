"""Network utility maximisation against closed forms, CVXPY and residuals recomputed in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from duquad.network import maximize_utility

LINE = [[1, 1, 0], [1, 0, 1]]


def random_network(seed, flows=200, links=40, decades=0.5, bounded=False, split=False):
    rng = np.random.default_rng(seed)
    flow = np.repeat(np.arange(flows), rng.integers(1, 6, flows))
    shares = rng.uniform(0.2, 1, flow.size) if split else np.ones(flow.size)
    routing = sparse.coo_array(
        (shares, (rng.integers(links, size=flow.size), flow)), (links, flows)
    )
    capacities, weights = (10 ** rng.uniform(-decades, decades, size) for size in (links, flows))
    data = {"routing": routing, "capacities": capacities, "weights": weights}
    if bounded:
        even = (capacities / np.maximum(routing.sum(axis=1), 1)).min()
        data |= {"min_rate": 0.8 * even, "max_rate": even * rng.uniform(1, 6, flows)}
    return data


def assert_fits(answer, routing, capacities, weights, min_rate=0.0, max_rate=np.inf):
    assert (routing @ answer.rates <= capacities * (1 + 1e-12)).all()
    assert ((min_rate <= answer.rates) & (answer.rates <= max_rate)).all()
    assert answer.utility == pytest.approx(weights @ np.log(answer.rates))


def assert_promise(answer, tolerance, routing, capacities, weights, min_rate=0.0, max_rate=np.inf):
    assert answer.success
    assert_fits(answer, routing, capacities, weights, min_rate, max_rate)
    prices, route_prices = answer.prices, routing.T @ answer.prices
    assert (prices >= 0).all()
    assert (routing @ answer.rates >= (1 - tolerance) * capacities)[prices > 0].all()
    with np.errstate(divide="ignore"):
        best = np.clip(weights / route_prices, min_rate, max_rate)
    assert_allclose(answer.rates, best, rtol=tolerance)
    bound = weights @ np.log(best) - route_prices @ best + prices @ capacities
    assert bound - answer.utility <= tolerance * (0.5 + 0.5 * weights.sum())


def test_closed_forms():
    answer = maximize_utility(LINE, 1)
    assert_allclose(answer.rates, [1 / 3, 2 / 3, 2 / 3], rtol=1e-5)
    assert_allclose(answer.prices, [1.5, 1.5], rtol=1e-5)
    answer = maximize_utility([1, 1, 1], 12, [1, 2, 3])
    assert_allclose(np.r_[answer.rates, answer.prices], [2, 4, 6, 0.5], rtol=1e-5)


@pytest.mark.parametrize("kind", [{}, {"bounded": True}, {"split": True}])
def test_against_cvxpy(kind):
    cp = pytest.importorskip("cvxpy")
    data = random_network(0, **kind)
    rates = cp.Variable(200)
    limits = [data["routing"].tocsr() @ rates <= data["capacities"]]
    if "min_rate" in data:
        limits += [rates >= data["min_rate"], rates <= data["max_rate"]]
    utility = cp.Problem(cp.Maximize(data["weights"] @ cp.log(rates)), limits).solve("CLARABEL")
    answer = maximize_utility(**data)
    assert answer.utility == pytest.approx(utility, rel=1e-6)
    assert_allclose(answer.rates, rates.value, rtol=2e-3)
    assert_allclose(answer.prices, limits[0].dual_value, rtol=2e-3, atol=1e-2)


@pytest.mark.parametrize("seed", range(40))
def test_solved_is_a_promise(seed):
    flows, links = [(3, 9), (50, 50), (400, 30), (40, 300)][seed % 4]
    data = random_network(seed, flows, links, seed % 5 * 0.75, seed % 3 == 0, seed % 7 == 0)
    eps = (1e-2, 1e-6, 1e-9)[seed // 3 % 3]
    assert_promise(maximize_utility(**data, eps=eps, eps_rel=eps), 2 * eps, **data)


@pytest.mark.parametrize("method", ["idgm", "idfgm"])
@pytest.mark.parametrize("iterate", ["last", "average"])
def test_methods(method, iterate):
    data = random_network(1)
    answer = maximize_utility(**data, method=method, iterate=iterate)
    assert answer.result.method == f"{method}/closed-form"
    assert_promise(answer, 2e-6, **data)


@pytest.mark.parametrize(("rate", "money"), [(1e11, 1), (1e-9, 1), (1, 1e-12), (1e9, 1e12)])
def test_units_do_not_matter(rate, money):
    data = random_network(2)
    scaled = maximize_utility(data["routing"], rate * data["capacities"], money * data["weights"])
    assert scaled.success
    assert_allclose(scaled.rates / rate, maximize_utility(**data).rates, rtol=1e-4)


def test_starting_prices():
    data = random_network(3)
    first = maximize_utility(**data, eps=1e-9, eps_rel=1e-9)
    assert maximize_utility(**data, initial_prices=first.prices).result.outer_iterations == 0
    for guess in (0, -1, 1e9):
        assert_promise(maximize_utility(**data, initial_prices=guess), 2e-6, **data)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_outer": 2}, "max_iterations"),
        ({"time_limit": 0}, "time_limit"),
        ({"callback": lambda progress: progress.outer_iterations == 3}, "stopped"),
        ({"eps": 1e-20, "eps_rel": 0}, "numerical_error"),
    ],
)
def test_rates_fit_whatever_the_status(options, status):
    data = random_network(4, bounded=True)
    answer = maximize_utility(**data, **options)
    assert answer.status == status and not answer.success
    assert_fits(answer, **data)


def test_history_and_threads():
    data = random_network(5, 50_000, 500)
    one, two = (maximize_utility(**data, threads=count, history=True) for count in (1, 2))
    assert len(one.result.history) == one.result.outer_iterations
    assert_array_equal(one.rates, two.rates)


def test_idle_unlimited_and_repeated_links_and_a_flow_without_route():
    routing = np.array([[1, 1, 0], [0, 0, 0], [1, 0, 0], [1, 1, 0]], dtype=bool)
    answer = maximize_utility(routing, [4, 1, np.inf, 4], max_rate=[np.inf, 1e30, 7])
    assert answer.success
    assert_allclose(answer.rates, [2, 2, 7], rtol=1e-5)
    assert_allclose([answer.prices.sum(), *answer.prices[1:3]], [0.5, 0, 0], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"routing": [[1, -1, 0], [1, 0, 1]]}, r"routing\[0, 1\] is -1"),
        ({"routing": [[1, np.nan, 0], [1, 0, 1]]}, r"routing\[0, 1\] is NaN"),
        ({"routing": [[1, 1, 0], [1, 0, 0]]}, "flow 2 .* unbounded"),
        ({"routing": np.zeros((2, 0))}, "needs a link and a flow"),
        ({"capacities": [1, 1, 1]}, "one per link"),
        ({"capacities": [1, 0]}, r"capacities\[1\] is 0"),
        ({"capacities": [np.nan, 1]}, r"capacities\[0\] is nan"),
        ({"weights": [1, 1, 0]}, r"weights\[2\] is 0"),
        ({"min_rate": 0.6}, "load of 1.2 on link 0"),
        ({"min_rate": 0.2, "max_rate": 0.1}, "greater than max_rate"),
        ({"initial_prices": [1, 2, 3]}, "initial_prices"),
        ({"method": "alm"}, "only QPs"),
        ({"variant": "paper"}, "do not apply"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        maximize_utility(**{"routing": LINE, "capacities": 1} | change)
