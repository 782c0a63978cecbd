"""What an LP file says, and the QP that this amounts to."""

import math
import operator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from ..._hot_loops.files.text import LineError, quoted
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..text import entries, notes
from ..text.entries import Entries
from ..text.model import Sides, TextModel


@dataclass
class LPModel(TextModel):
    """Row 0 of `linear` is the objective, and `quadratic` is its bracket before the halving."""

    constant: float = 0.0
    # For each row, its name or None, and two entries: the lower and the upper side.
    labels: list[Any] = field(default_factory=list)
    sides: bytearray = field(default_factory=bytearray)
    # By column, with the line.
    binaries: dict[int, int] = field(default_factory=dict)

    def qp(self) -> QP:
        n, p = len(self.columns), len(self.labels)
        rows, columns, values = _summed(entries.unpacked(self.linear), n)
        starts, q = entries.starts(rows, p + 1)[1:], np.zeros(n)
        first = starts[0]
        q[columns[:first]] = values[:first]
        G = sparse.csr_array((values[first:], columns[first:], starts - first), shape=(p, n))
        Q = self._hessian() if self.quadratic else None
        for column, line in self.binaries.items():
            self.lb[column] = max(self.lb.get(column, (0.0, 0))[0], 0.0), line
            self.ub[column] = min(self.ub.get(column, (1.0, 0))[0], 1.0), line
        sides = self._sides()
        if self.notes.upper_halves:
            G, sides = self._joined(G, sides)
        sides.restore(self.notes, lambda lower, upper: (lower, upper))
        return self.assemble(Q, q, self.constant, G, sides)

    def _hessian(self) -> AnyMatrix:
        rows, columns, values, lines = entries.unpacked(self.quadratic)
        halved = np.where(rows == columns, values, 0.5 * values)
        triangle = Entries(np.minimum(rows, columns), np.maximum(rows, columns), halved, lines)
        return entries.symmetric(*_summed(triangle, len(self.columns)), len(self.columns))

    def _sides(self) -> Sides:
        _, _, values, lines = entries.unpacked(self.sides)
        names, lower, upper = self._names(lines[::2]), values[::2].copy(), values[1::2].copy()
        sides = Sides(names, lower, upper, np.zeros(len(names)))
        sides.require_reachable(lambda i: lines[2 * i])
        return sides

    def _names(self, lines: np.ndarray) -> list[str]:
        """A distinct one for each row. A label stays with the first row that has it."""
        labels, taken = self.labels, set(self.labels)
        taken.discard(None)
        if not taken:
            self.notes.unnamed.add("row")
            return notes.stand_ins("row", len(labels))
        if len(taken) == len(labels):
            return labels
        names: list[str] = []
        uses: dict[str, int] = {}
        first_repeat = None
        for label, stand_in in zip(labels, notes.stand_ins("row", len(labels)), strict=True):
            uses[label] = count = uses.get(label, 0) + 1
            if label is None:
                label = notes.unused(stand_in, taken)
            elif count > 1:
                first_repeat = first_repeat or len(names)
                label = notes.unused(f"{label}_{count}", taken)
            names.append(label)
        if first_repeat:
            self.remarks.append(
                f"line {lines[first_repeat]}: rows that share a name are numbered, so this "
                f"{quoted(labels[first_repeat])} is {quoted(names[first_repeat])}"
            )
        return names

    def _joined(self, G: AnyMatrix, sides: Sides) -> tuple[AnyMatrix, Sides]:
        """Rows that `write` split become one again, unless they have been changed since."""
        names, halves = sides.names, self.notes.upper_halves
        lower, upper = sides.lower, sides.upper
        firsts = np.flatnonzero(list(map(operator.eq, map(halves.get, names), names[1:])))
        is_split = (upper[firsts] == math.inf) & (lower[firsts + 1] == -math.inf)
        is_split &= lower[firsts] <= upper[firsts + 1]
        is_split &= np.diff((G[firsts] != G[firsts + 1]).indptr) == 0
        kept = np.ones(len(names), dtype=bool)
        for i in firsts[is_split].tolist():
            if kept[i]:
                upper[i], kept[i + 1] = upper[i + 1], False
        names = list(compress(names, kept.tolist()))
        return G[kept], Sides(names, lower[kept], upper[kept], sides.g[kept])


def _summed(terms: Entries, n: int) -> tuple[np.ndarray, np.ndarray, Array]:
    """The rows, columns and values, in the order of the rows and with no place twice."""
    order, repeats = entries.ordered(terms.rows, terms.columns, n)
    values = terms.values[order]
    if repeats.size:
        firsts = np.delete(np.arange(order.size), repeats)
        order, values = order[firsts], np.add.reduceat(values, firsts)
    if not np.isfinite(values).all():
        largest = np.abs(terms.values).argmax()
        raise LineError(terms.lines[largest], "the sum of its terms is not finite")
    return terms.rows[order], terms.columns[order], values
