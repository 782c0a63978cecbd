"""The answer of a power flow, in the units and the order of its case."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._pickles import pickled
from ..._problem.result import Result, Status
from ..._problem.types import Array
from ..outcome import Outcome
from .diagnosis import GridDiagnosis, diagnose_grid
from .model import Model

ARRAYS = ("dispatch", "flows", "prices", "congestion_prices", "angles")


@pickled()
@dataclass(frozen=True, eq=False)
class PowerFlow(Outcome):
    """Arrays in the order of the case's rows. A case with no solution gives NaN throughout.

    Attributes:
        cost: Money per hour.
        dispatch: MW of each generator.
        flows: MW of each branch, from its first bus to its second.
        prices: Money per MWh at each bus.
        congestion_prices: Money per hour saved by one more MW of each branch's rating.
        angles: Degrees at each bus.
        result: The solver's `Result`.
    """

    cost: float
    dispatch: Array
    flows: Array
    prices: Array
    congestion_prices: Array
    angles: Array
    result: Result
    _unsolvable: Model | None = field(default=None, repr=False)

    @cached_property
    def diagnosis(self) -> GridDiagnosis | None:
        """Which `lines` and `units` leave the case without a solution; None if they do not.

        It is worked out on first use. `print` gives it in words, with the least change that helps.
        """
        if self._unsolvable is None:
            return None
        return diagnose_grid(self._unsolvable, self.result, irreducible=True)


def power_flow(model: Model, result: Result) -> PowerFlow:
    grid, base = model.grid, model.grid.base
    cuts = [model.owners.size, model.owners.size + len(grid.branch)]
    output, flows, angles = np.split(result.x, cuts)
    supplied = np.isin(model.island, model.island[grid.gen_bus])
    prices = np.where(supplied, -result.y[: len(grid.bus)] / base, np.nan)
    arrays = (
        grid.gen.spread(base * np.bincount(model.owners, output, len(grid.gen)), 0.0),
        grid.branch.spread(base * flows, 0.0),
        grid.bus.spread(prices, np.nan),
        grid.branch.spread(np.abs(np.split(result.z, cuts)[1]) / base, 0.0),
        grid.bus.spread(np.degrees(angles), np.nan),
    )
    if result.status not in (Status.infeasible, Status.unbounded):
        return PowerFlow(result.objective, *arrays, result)
    for array in arrays:
        array.fill(np.nan)
    return PowerFlow(np.nan, *arrays, result, model)
