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
    """What `maximize_utility` gives back.

    Attributes:
        rates: One for each flow. They fit the capacities whatever the status.
        prices: One for each link.
        utility: weights @ log(rates).
        result: The solver's `Result`.
    """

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
    """Maximise weights @ log(rates) subject to routing @ rates <= capacities. Returns `Allocation`.

    Args:
        routing: Entry (i, j) is the share of flow j that crosses link i, usually 0 or 1.
        capacities: One for each link.
        weights: One for each flow. Default 1.0.
        min_rate: The least rate of each flow. Default 0.0.
        max_rate: The largest. Default inf.
        initial_prices: Those of an earlier answer, to start from. Default None.
        method: "idfgm" or "idgm". Default "auto".
        **options: Those of `duquad.solve`.
    """
    network = Network(routing, capacities, weights, min_rate, max_rate)
    if initial_prices is not None:
        links = network.capacities.size
        initial_prices = _inputs.as_finite_vector(initial_prices, links, "initial_prices", "link")
    result = make_solver(network, method, **options).solve(y0=initial_prices)
    return Allocation(result.x, result.y, -result.objective, result)
