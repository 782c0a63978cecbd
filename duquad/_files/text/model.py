"""What the text formats say in the same way, and the QP that this amounts to."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..._hot_loops.files.text import LineError, quoted
from ..._hot_loops.problem.inputs import INFINITE_BOUND
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..reading import Reading
from . import entries
from .notes import Notes

# A number, with the line that gave it.
Given = tuple[float, int]


@dataclass
class Sides:
    """The rows' names and vectors."""

    names: list[str]
    lower: Array
    upper: Array
    g: Array

    def require_reachable(self, line_of: Callable[[int], int]) -> None:
        lower, upper = self.lower, self.upper
        is_reachable = (lower < INFINITE_BOUND) & (upper > -INFINITE_BOUND) & (lower <= upper)
        if not is_reachable.all():
            i = int(is_reachable.argmin())
            raise LineError(
                line_of(i),
                f"row {quoted(self.names[i])} cannot reach its bounds, "
                f"{lower[i]:g} to {upper[i]:g}",
            )

    def restore(self, notes: Notes, as_written: Callable[[float, float], object]) -> None:
        """A comment counts only while the row is as it was written."""
        if notes.exact_rows:
            for i, name in enumerate(self.names):
                if name in notes.exact_rows:
                    lower, upper, g = notes.exact_rows[name]
                    if as_written(lower - g, upper - g) == (self.lower[i], self.upper[i]):
                        self.lower[i], self.upper[i], self.g[i] = lower, upper, g


@dataclass
class TextModel:
    reading: Reading
    columns: dict[str, int] = field(default_factory=dict)
    maximize: bool = False
    # The entries, as `entries.unpacked` takes them.
    linear: bytearray = field(default_factory=bytearray)
    quadratic: bytearray = field(default_factory=bytearray)
    lb: dict[int, Given] = field(default_factory=dict)
    ub: dict[int, Given] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    # They reach the user only if this model does.
    remarks: list[str] = field(default_factory=list)

    def column_name(self, index: int) -> str:
        return quoted(list(self.columns)[index])

    def require_convex_diagonal(self, diagonal: Array) -> None:
        rows, columns, values, lines = entries.unpacked(self.quadratic)
        curvature = -diagonal if self.maximize else diagonal
        if curvature.min() < -1e-12 * np.abs(values).max(initial=0.0):
            j = int(curvature.argmin())
            sign = "positive in a maximised objective" if self.maximize else "negative"
            raise LineError(
                lines[(rows == j) & (columns == j)][-1],
                f"the square of {self.column_name(j)} is {sign}, so the problem is not convex",
            )

    def assemble(self, Q: AnyMatrix, q: Array, constant: float, G: AnyMatrix, sides: Sides) -> QP:
        """Q is None if it has no entries."""
        reading, notes = self.reading, self.notes
        if Q is not None:
            self.require_convex_diagonal(Q.diagonal())
        if self.maximize:
            Q, q, constant = None if Q is None else -Q, 0.0 - q, 0.0 - constant
            self.remarks.append("the file maximises; the QP minimises the negated objective")
        lb, ub = self._box()
        if "Q" in notes.dense:
            Q = reading.densified(sparse.csr_array((q.size, q.size)) if Q is None else Q)
        if "G" in notes.dense:
            G = reading.densified(G)
        variable_names = notes.names("variable", self._decoded(self.columns))
        row_names = notes.names("row", self._decoded(sides.names))
        reading.maximizes = self.maximize
        reading.remarks += dict.fromkeys(self.remarks)
        bounds = {"lower": sides.lower, "upper": sides.upper, "lb": lb, "ub": ub}
        qp = QP(Q, q, G, sides.g, constant=constant, **bounds)
        # They are distinct strings already, and checking that would add an eighth to the time.
        qp._names = tuple(variable_names or ()) or None, tuple(row_names or ()) or None
        return qp

    def _decoded(self, names: Iterable[str]) -> list[str]:
        """Bytes that were no UTF-8 become letters again."""
        try:
            "".join(names).encode()
        except UnicodeEncodeError:
            self.remarks.append("its names are not UTF-8, and are read as Latin-1")
            return [name.encode(errors="surrogateescape").decode("latin-1") for name in names]
        return list(names)

    def _box(self) -> tuple[Array, Array]:
        lb, ub = spread(self.lb, len(self.columns)), spread(self.ub, len(self.columns), math.inf)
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


def spread(given: dict[int, Given], size: int, default: float = 0.0) -> Array:
    vector = np.full(size, default)
    if given:
        vector[list(given)] = [value for value, _ in given.values()]
    return vector
