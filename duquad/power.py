"""DC optimal power flow from a MATPOWER-style case."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ._applications.outcome import Outcome
from ._applications.power.case import Grid
from ._applications.power.costs import cost_blocks
from ._problem.qp import QP
from ._problem.result import Result, Status
from ._problem.types import AnyMatrix, Array
from ._solver.methods import solve

__all__ = ["PowerFlow", "dc_opf"]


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


def dc_opf(
    case: Mapping[str, Any], *, eps: float = 1e-8, eps_rel: float = 1e-8, **options: Any
) -> PowerFlow:
    """Return the cheapest dispatch of a grid, as a `PowerFlow`.

    Args:
        case: A dictionary with baseMVA, bus, gen, branch and gencost, as in MATPOWER.
        eps, eps_rel: The tolerances, on a QP in per-unit quantities. Default 1e-08.
        **options: Those of `duquad.solve`.
    """
    model = _Model(Grid(case))
    return model.read(solve(model.qp(), eps=eps, eps_rel=eps_rel, **options))


class _Model:
    """The variables are the blocks of output, the branches' flows and the buses' angles."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.owners, self.blocks = cost_blocks(grid)
        self.incidence = self._at_buses(grid.from_bus) - self._at_buses(grid.to_bus)
        _, self.island = connected_components(self.incidence @ self.incidence.T, directed=False)

    def _at_buses(self, buses: Any) -> AnyMatrix:
        entries = np.ones(buses.size), (buses, np.arange(buses.size))
        return sparse.csr_array(entries, shape=(len(self.grid.bus), buses.size))

    def qp(self) -> QP:
        grid, base = self.grid, self.grid.base
        bus, branch, difference = grid.bus, grid.branch, self.incidence.T.tocsr()
        low, high, quadratic, linear, constant = self.blocks

        demand = (bus["PD"] + bus["GS"]) / base
        # flow = (angle difference - shift) / reactance; with no reactance only the bracket is left.
        reactance = branch["BR_X"] * np.where(branch["TAP"] == 0.0, 1.0, branch["TAP"])
        susceptance = 1.0 / np.where(reactance == 0.0, 1.0, reactance)
        shift = susceptance * np.radians(branch["SHIFT"])
        least, most = grid.angle_limits()
        limited = np.flatnonzero(np.isfinite(least) | np.isfinite(most))
        G = sparse.block_array(
            [
                [self._at_buses(grid.gen_bus[self.owners]), -self.incidence, None],
                [None, _diagonal(-susceptance * reactance), _diagonal(susceptance) @ difference],
                [None, None, difference[limited]],
            ]
        )

        rating, pinned, angle = grid.flow_limits() / base, self._pinned(), np.radians(bus["VA"])
        free = np.zeros(len(branch) + len(bus))
        return QP(
            _diagonal(np.r_[2.0 * base**2 * quadratic, free]),
            np.r_[base * linear, free],
            G,
            lower=np.r_[demand, shift, least[limited]],
            upper=np.r_[demand, shift, most[limited]],
            lb=np.r_[low / base, -rating, np.where(pinned, angle, -np.inf)],
            ub=np.r_[high / base, rating, np.where(pinned, angle, np.inf)],
            constant=constant.sum(),
        )

    def _pinned(self) -> Any:
        """The reference buses, and the first bus of each island that has none."""
        pinned = self.grid.is_reference.copy()
        islands, first_bus = np.unique(self.island, return_index=True)
        pinned[first_bus[~np.isin(islands, self.island[pinned])]] = True
        return pinned

    def read(self, result: Result) -> PowerFlow:
        grid, base = self.grid, self.grid.base
        cuts = [self.owners.size, self.owners.size + len(grid.branch)]
        output, flows, angles = np.split(result.x, cuts)
        supplied = np.isin(self.island, self.island[grid.gen_bus])
        prices = np.where(supplied, -result.y[: len(grid.bus)] / base, np.nan)
        arrays = (
            grid.gen.spread(base * np.bincount(self.owners, output, len(grid.gen)), 0.0),
            grid.branch.spread(base * flows, 0.0),
            grid.bus.spread(prices, np.nan),
            grid.branch.spread(np.abs(np.split(result.z, cuts)[1]) / base, 0.0),
            grid.bus.spread(np.degrees(angles), np.nan),
        )
        cost = result.objective
        if result.status in (Status.infeasible, Status.unbounded):
            cost = np.nan
            for array in arrays:
                array.fill(np.nan)
        return PowerFlow(cost, *arrays, result)


def _diagonal(entries: Array) -> AnyMatrix:
    return sparse.diags_array(entries, format="csr")
