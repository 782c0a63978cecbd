"""Network utility maximisation: proportionally fair rates, and the prices of the links."""

from dataclasses import dataclass
from math import inf
from typing import Any

from numpy.typing import ArrayLike

from ._applications.network import Network
from ._applications.outcome import Outcome
from ._problem import inputs as _inputs
from ._problem.result import Result
from ._problem.types import AnyMatrix, Array
from ._solver.methods import make_solver

__all__ = ["Allocation", "maximize_utility"]


@dataclass(frozen=True, eq=False)
class Allocation(Outcome):
    """A rate for each flow and a price for each link. The rates fit whatever the status."""

    rates: Array
    prices: Array
    utility: float
    result: Result


def maximize_utility(
    routing: AnyMatrix,
    capacities: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    min_rate: ArrayLike = 0.0,
    max_rate: ArrayLike = inf,
    initial_prices: ArrayLike | None = None,
    method: str = "auto",
    **options: Any,
) -> Allocation:
    """Maximise weights @ log(rates) subject to routing @ rates <= capacities.

    routing[i, j] is the share of flow j that crosses link i, usually 0 or 1. `initial_prices`
    starts from an earlier answer. `method` and the other options are those of `duquad.solve`.
    """
    network = Network(routing, capacities, weights, min_rate, max_rate)
    if initial_prices is not None:
        links = network.capacities.size
        initial_prices = _inputs.as_finite_vector(initial_prices, links, "initial_prices", "link")
    result = make_solver(network, method, **options).solve(y0=initial_prices)
    return Allocation(result.x, result.y, -result.objective, result)
