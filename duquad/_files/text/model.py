"""What the text formats say in the same way, and the QP that this amounts to."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..._hot_loops.problem.inputs import INFINITE_BOUND
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..reading import Reading, quoted
from .lines import LineError
from .notes import Notes

# A number, with the line that gave it.
Given = tuple[float, int]
# A row's lower, upper and g, by its name.
Sides = dict[str, tuple[float, float, float]]


class Triplets:
    """Entries of a matrix in the order of the file, with their lines."""

    def __init__(self) -> None:
        self._places = array("q")
        self._values = array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self._places.extend((row, column, line))
        self._values.append(value)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, Array, np.ndarray]:
        rows, columns, lines = np.frombuffer(self._places, np.int64).reshape(-1, 3).T
        return rows, columns, np.frombuffer(self._values), lines


@dataclass
class TextModel:
    reading: Reading
    columns: dict[str, int] = field(default_factory=dict)
    maximize: bool = False
    linear: Triplets = field(default_factory=Triplets)
    quadratic: Triplets = field(default_factory=Triplets)
    lb: dict[int, Given] = field(default_factory=dict)
    ub: dict[int, Given] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    # They reach the user only if this model does.
    remarks: list[str] = field(default_factory=list)

    def column(self, name: str) -> int:
        """A name is declared by its first use."""
        return self.columns.setdefault(name, len(self.columns))

    def column_name(self, index: int) -> str:
        return quoted(list(self.columns)[index])

    def require_convex_diagonal(self, diagonal: Array) -> None:
        rows, columns, values, lines = self.quadratic.arrays()
        curvature = -diagonal if self.maximize else diagonal
        if curvature.min() < -1e-12 * np.abs(values).max(initial=0.0):
            j = int(curvature.argmin())
            sign = "positive in a maximised objective" if self.maximize else "negative"
            raise LineError(
                lines[(rows == j) & (columns == j)][-1],
                f"the square of {self.column_name(j)} is {sign}, so the problem is not convex",
            )

    def assemble(self, Q: AnyMatrix, q: Array, constant: float, G: AnyMatrix, sides: Sides) -> QP:
        reading, notes = self.reading, self.notes
        self.require_convex_diagonal(Q.diagonal())
        if self.maximize:
            Q, q, constant = -Q, 0.0 - q, 0.0 - constant
            self.remarks.append("the file maximises; the QP minimises the negated objective")
        lower, upper, g = np.array(list(sides.values())).reshape(-1, 3).T
        lb, ub = self._box()
        if "Q" in notes.dense:
            Q = reading.densified(Q)
        if "G" in notes.dense:
            G = reading.densified(G)
        variable_names = notes.names("variable", self._decoded(self.columns))
        row_names = notes.names("row", self._decoded(sides))
        reading.maximizes = self.maximize
        reading.remarks += dict.fromkeys(self.remarks)
        return QP(
            Q, q, G, g, lower=lower, upper=upper, lb=lb, ub=ub, constant=constant,
            variable_names=variable_names, row_names=row_names,
        )  # fmt: skip

    def _decoded(self, names: Iterable[str]) -> list[str]:
        """Bytes that were no UTF-8 become letters again."""
        try:
            "".join(names).encode()
        except UnicodeEncodeError:
            self.remarks.append("its names are not UTF-8, and are read as Latin-1")
            return [name.encode(errors="surrogateescape").decode("latin-1") for name in names]
        return list(names)

    def _box(self) -> tuple[Array, Array]:
        lb, ub = np.zeros(len(self.columns)), np.full(len(self.columns), math.inf)
        for bounds, given in ((lb, self.lb), (ub, self.ub)):
            bounds[list(given)] = [value for value, _ in given.values()]
        empty = (lb > ub) | (lb >= INFINITE_BOUND) | (ub <= -INFINITE_BOUND)
        if empty.any():
            j = int(empty.argmax())
            raise LineError(
                max(given[j][1] for given in (self.lb, self.ub) if j in given),
                f"no value of column {self.column_name(j)} lies between its "
                f"{'' if j in self.lb else 'default '}lower bound {lb[j]} "
                f"and its upper bound {ub[j]}",
            )
        return lb, ub


def require_reachable(name: str, lower: float, upper: float, line: int) -> None:
    if not (lower < INFINITE_BOUND and upper > -INFINITE_BOUND and lower <= upper):
        raise LineError(line, f"row {quoted(name)} cannot reach its bounds, {lower:g} to {upper:g}")
