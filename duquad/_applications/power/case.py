"""Reads and checks a case in MATPOWER's format. Columns carry MATPOWER's names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._files.matpower.case import EXTENSIONS
from ..._problem import inputs as _inputs
from ..._problem.types import Array

_COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2, "GS": 4, "VA": 8},
    "gen": {"GEN_BUS": 0, "GEN_STATUS": 7, "PMAX": 8, "PMIN": 9},
    "branch": {
        "F_BUS": 0, "T_BUS": 1, "BR_X": 3, "RATE_A": 5, "TAP": 8, "SHIFT": 9, "BR_STATUS": 10,
        "ANGMIN": 11, "ANGMAX": 12,
    },
    "gencost": {"MODEL": 0, "NCOST": 3},
}  # fmt: skip
_LEAST_COLUMNS = {"bus": 9, "gen": 10, "branch": 11, "gencost": 4}
_LIMITS = ("PMAX", "PMIN", "RATE_A", "ANGMIN", "ANGMAX")
_REFERENCE, _ISOLATED = 3, 4


class Table:
    """One matrix of a case. `rows` lists those that take part, and columns hold only these."""

    def __init__(self, case: Mapping[str, Any], name: str) -> None:
        least = _LEAST_COLUMNS[name]
        array = _inputs.as_floats(case[name], name)
        array = np.atleast_2d(array) if array.size else np.empty((0, least))
        if array.ndim != 2 or array.shape[1] < least:
            raise ValueError(f"{name} has shape {array.shape}, but needs at least {least} columns")
        # A copy, since a diagnosis looks at it after the caller may have changed the case.
        self.name, self.array, self.rows = name, array.copy(), np.arange(len(array))

    def __len__(self) -> int:
        return self.rows.size

    def __getitem__(self, column: str) -> Array:
        values = self._column(column)
        valid = ~np.isnan(values) if column in _LIMITS else np.isfinite(values)
        self.require(valid, column, "a number" if column in _LIMITS else "finite")
        return values

    def _column(self, column: str) -> Array:
        at = _COLUMNS[self.name][column]
        return self.array[self.rows, at] if at < self.array.shape[1] else np.zeros(len(self))

    def entry(self, at: int, column: str) -> float:
        return float(self.array[self.rows[at], _COLUMNS[self.name][column]])

    def require(self, valid: NDArray[np.bool_], column: str, rule: str) -> None:
        if not valid.all():
            at = valid.argmin()
            raise ValueError(
                f"{self.name}[{self.rows[at]}, {column}] is {self._column(column)[at]:.12g}; "
                f"it must be {rule}"
            )

    def keep(self, chosen: NDArray[np.bool_]) -> None:
        self.rows = self.rows[chosen]

    def spread(self, values: np.ndarray, absent: float) -> Array:
        """`values` in the case's own order, with `absent` for the rows that take no part."""
        full = np.full(len(self.array), absent)
        full[self.rows] = values
        return full


class Grid:
    """The part of a case that is in service, with buses as positions in `bus.rows`."""

    def __init__(self, case: Mapping[str, Any]) -> None:
        _check_keys(case)
        self.base = _inputs.as_finite_number(case["baseMVA"], "baseMVA")
        if self.base <= 0.0:
            raise ValueError(f"baseMVA is {self.base:g}; it must be positive")
        self.bus, self.gen, self.branch, self.gencost = (Table(case, name) for name in _COLUMNS)
        if str(case.get("version")) == "1":
            # Version 1 keeps results where version 2 has the angle limits.
            self.branch.array = self.branch.array[:, : _LEAST_COLUMNS["branch"]]
        if len(self.gencost) not in (len(self.gen), 2 * len(self.gen)):
            raise ValueError(
                f"gencost has {len(self.gencost)} rows, but needs one for each of the "
                f"{len(self.gen)} generators, or two with reactive costs"
            )
        self._keep_what_is_in_service()
        self.gen_bus = self._locate(self.gen, "GEN_BUS")
        self.from_bus = self._locate(self.branch, "F_BUS")
        self.to_bus = self._locate(self.branch, "T_BUS")
        self.is_reference = self.bus["BUS_TYPE"] == _REFERENCE

    def _keep_what_is_in_service(self) -> None:
        bus, gen, branch = self.bus, self.gen, self.branch
        numbers, kinds = bus["BUS_I"], bus["BUS_TYPE"]
        first = np.unique(numbers, return_index=True)[1]
        bus.require(np.isin(bus.rows, first), "BUS_I", "unlike the number of every other bus")
        bus.require(np.isin(kinds, (1, 2, 3, 4)), "BUS_TYPE", "1, 2, 3 or 4")
        bus.keep(kinds != _ISOLATED)
        if not len(bus):
            raise ValueError("the case has no bus in service")
        gen.keep(gen["GEN_STATUS"] > 0.0)
        branch.keep(branch["BR_STATUS"] > 0.0)
        for table, column in ((gen, "GEN_BUS"), (branch, "F_BUS"), (branch, "T_BUS")):
            table.require(np.isin(table[column], numbers), column, "the number of a bus")
            table.keep(np.isin(table[column], bus["BUS_I"]))
        self.gencost.rows = gen.rows

    def _locate(self, table: Table, column: str) -> NDArray[np.intp]:
        numbers = self.bus["BUS_I"]
        order = np.argsort(numbers)
        return order[np.searchsorted(numbers, table[column], sorter=order)]

    def flow_limits(self) -> Array:
        """In MW. A rating of 0 means none."""
        rating = self.branch["RATE_A"]
        self.branch.require(rating >= 0.0, "RATE_A", "positive, or 0 for no limit")
        return np.where((rating > 0.0) & (rating < 1e10), rating, np.inf)

    def angle_limits(self) -> tuple[Array, Array]:
        """Of each branch's angle difference, in radians. A full turn leaves a side open."""
        low, high = self.branch["ANGMIN"], self.branch["ANGMAX"]
        self.branch.require(low < 360.0, "ANGMIN", "less than 360")
        self.branch.require(high > -360.0, "ANGMAX", "more than -360")
        # One zero is a limit. Two are MATPOWER's mark for none.
        free = (low == 0.0) & (high == 0.0)
        low = np.where(free | (low <= -360.0), -np.inf, low)
        high = np.where(free | (high >= 360.0), np.inf, high)
        self.branch.require(low <= high, "ANGMIN", "at most ANGMAX")
        return np.radians(low), np.radians(high)


def _check_keys(case: Mapping[str, Any]) -> None:
    if not isinstance(case, Mapping):
        hint = "; call it to get the dictionary" if callable(case) else ""
        raise TypeError(f"case must be a dictionary or a path, not {type(case).__name__}{hint}")
    for key in ("baseMVA", *_COLUMNS):
        if key not in case:
            raise ValueError(f"case has no {key!r}; it needs baseMVA, {', '.join(_COLUMNS)}")
    for key, meaning in EXTENSIONS.items():
        value = case.get(key)
        if value is not None and (np.size(value) if key != "userfcn" else len(value)):
            raise ValueError(
                f"case[{key!r}] holds {meaning}, which are not modelled; "
                "remove the key to solve without them"
            )
