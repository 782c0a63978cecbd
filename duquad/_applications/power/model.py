"""The QP of a grid, in per-unit quantities."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from .case import Grid
from .costs import cost_blocks

EPS = 1e-8


class Model:
    """The variables are the blocks of output, the branches' flows and the buses' angles.

    The rows are the buses' balances, the branches' equations, and the `limited` angle differences.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.owners, self.blocks = cost_blocks(grid)
        self.incidence = self._at_buses(grid.from_bus) - self._at_buses(grid.to_bus)
        _, self.island = connected_components(self.incidence @ self.incidence.T, directed=False)
        self.qp = self._qp()

    def _at_buses(self, buses: Any) -> AnyMatrix:
        entries = np.ones(buses.size), (buses, np.arange(buses.size))
        return sparse.csr_array(entries, shape=(len(self.grid.bus), buses.size))

    def _qp(self) -> QP:
        grid, base = self.grid, self.grid.base
        bus, branch, difference = grid.bus, grid.branch, self.incidence.T.tocsr()
        low, high, quadratic, linear, constant = self.blocks

        demand = (bus["PD"] + bus["GS"]) / base
        # flow = (angle difference - shift) / reactance; with no reactance only the bracket is left.
        reactance = branch["BR_X"] * np.where(branch["TAP"] == 0.0, 1.0, branch["TAP"])
        self.susceptance = susceptance = 1.0 / np.where(reactance == 0.0, 1.0, reactance)
        shift = susceptance * np.radians(branch["SHIFT"])
        least, most = grid.angle_limits()
        self.limited = limited = np.flatnonzero(np.isfinite(least) | np.isfinite(most))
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


def _diagonal(entries: Array) -> AnyMatrix:
    return sparse.diags_array(entries, format="csr")
