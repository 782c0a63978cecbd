"""Why a grid has no dispatch, in the terms of its case."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._diagnosis import Limit, diagnose
from ..._diagnosis.report import listed
from ..._pickles import pickled
from ..._problem.result import Result
from .model import Model

# The price of a MW of demand, or of moving a reference angle, where a MW of any limit costs one.
# It makes them the last resort, as for an island with no generator.
_LAST_RESORT = 1000.0
_UNITS = {"ANGMIN": "degrees", "ANGMAX": "degrees", "VA": "degrees"}


@pickled()
class Entry(NamedTuple):
    """An entry of a case's table. `buses` has the numbers of those that its row belongs to."""

    table: str
    row: int
    column: str
    value: float
    buses: tuple[int, ...]

    def __str__(self) -> str:
        where = {"branch": "line from bus {} to bus {}", "gen": "unit at bus {}", "bus": "bus {}"}
        return (
            f"{where[self.table].format(*self.buses)}: {self.table}[{self.row}, {self.column}] = "
            f"{self.value:.7g} {_UNITS.get(self.column, 'MW')}"
        )


@pickled()
@dataclass(frozen=True)
class GridDiagnosis:
    conflict: tuple[Entry, ...]
    irreducible: bool
    relaxation: dict[Entry, float] | None
    runaway: tuple[Entry, ...]

    @property
    def lines(self) -> list[int]:
        return self._rows("branch")

    @property
    def units(self) -> list[int]:
        return self._rows("gen")

    def _rows(self, table: str) -> list[int]:
        return sorted({entry.row for entry in self.conflict + self.runaway if entry.table == table})

    def __str__(self) -> str:
        return "\n".join(self._text()) or "The branches' own equations contradict each other."

    def _text(self) -> Iterator[str]:
        if self.conflict:
            yield "No dispatch meets these limits and demands together:"
            for table in ("branch", "gen", "bus"):
                yield from listed([str(entry) for entry in self.conflict if entry.table == table])
        if self.relaxation:
            yield "The least change that allows one:"
            yield from listed(
                [f"{entry}  ->  {entry.value + by:.7g}" for entry, by in self.relaxation.items()]
            )
        if self.runaway:
            yield "The cost falls without end as these units run towards their open limits:"
            yield from listed([str(entry) for entry in self.runaway])


def diagnose_grid(model: Model, result: Result, **settings: Any) -> GridDiagnosis:
    """The physics is held. An angle limit is priced by the flow that it stands for."""
    grid, base = model.grid, model.grid.base
    buses, branches = len(grid.bus), len(grid.branch)
    angle_prices = np.abs(model.susceptance[model.limited])
    found = diagnose(
        model.qp,
        result,
        row_weights=np.r_[np.full(buses, _LAST_RESORT), np.full(branches, np.inf), angle_prices],
        bound_weights=np.r_[np.ones(model.owners.size + branches), np.full(buses, _LAST_RESORT)],
        **settings,
    )
    entries = dict.fromkeys(filter(None, (_entry(model, limit) for limit in found.conflict)))
    # A bus with no demand only passes power on.
    conflict = tuple(entry for entry in entries if entry.column != "PD" or entry.value)

    changes: dict[Entry, float] = defaultdict(float)
    for limit, shift in (found.relaxation or {}).items():
        entry = _entry(model, limit._replace(side="upper" if shift > 0.0 else "lower"))
        assert entry is not None
        change = float(np.degrees(shift)) if entry.column in _UNITS else base * shift
        changes[entry] += abs(change) if entry.column == "RATE_A" else change

    runaway = [
        _entry(model, Limit("variable", int(at), None, "upper" if rate > 0.0 else "lower", np.nan))
        for at, rate in (found.runaway or {}).items()
        if int(at) < model.owners.size
    ]
    relaxation = dict(changes) if found.relaxation else None
    return GridDiagnosis(conflict, found.irreducible, relaxation, tuple(filter(None, runaway)))


def _entry(model: Model, limit: Limit) -> Entry | None:
    """What a limit of the QP stands for. None for a branch's own equation."""
    grid, at, is_lower = model.grid, limit.position, limit.side == "lower"
    blocks, buses, branches = model.owners.size, len(grid.bus), len(grid.branch)
    if limit.kind == "row":
        if at < buses:
            table, column = grid.bus, "PD"
        elif at < buses + branches:
            return None
        else:
            table, column = grid.branch, "ANGMIN" if is_lower else "ANGMAX"
            at = model.limited[at - buses - branches]
    elif at < blocks:
        table, column, at = grid.gen, "PMIN" if is_lower else "PMAX", model.owners[at]
    elif at < blocks + branches:
        table, column, at = grid.branch, "RATE_A", at - blocks
    else:
        table, column, at = grid.bus, "VA", at - blocks - branches
    ends = {"bus": ("BUS_I",), "gen": ("GEN_BUS",), "branch": ("F_BUS", "T_BUS")}[table.name]
    numbers = tuple(int(table.entry(at, end)) for end in ends)
    return Entry(table.name, int(table.rows[at]), column, table.entry(at, column), numbers)
