"""What an LP file says, and the QP that this amounts to."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..._problem.qp import QP
from ..._problem.types import AnyMatrix
from ..reading import quoted
from ..text import notes
from ..text.lines import LineError
from ..text.model import Sides, TextModel, Triplets, require_reachable


@dataclass
class LPModel(TextModel):
    """Row 0 of `linear` is the objective, and `quadratic` is its bracket before the halving."""

    constant: float = 0.0
    # The name, the two sides and the line.
    rows: list[tuple[str | None, float, float, int]] = field(default_factory=list)
    # By column, with the line.
    binaries: dict[int, int] = field(default_factory=dict)

    def qp(self) -> QP:
        n = len(self.columns)
        linear = _summed(self.linear, (len(self.rows) + 1, n))
        bracket = _summed(self.quadratic, (n, n))
        diagonal = sparse.diags_array(bracket.diagonal())
        halved = (bracket - diagonal) * 0.5
        for column, line in self.binaries.items():
            self.lb[column] = max(self.lb.get(column, (0.0, 0))[0], 0.0), line
            self.ub[column] = min(self.ub.get(column, (1.0, 0))[0], 1.0), line
        G, sides = self._joined(linear[1:], self._sides())
        for name, (lower, upper, g) in self.notes.exact_rows.items():
            # A comment counts only while the row is as it was written.
            if sides.get(name) == (lower - g, upper - g, 0.0):
                sides[name] = lower, upper, g
        Q = diagonal + halved + halved.T
        return self.assemble(Q, linear[[0]].toarray()[0], self.constant, G, sides)

    def _sides(self) -> Sides:
        taken = {name for name, *_ in self.rows if name is not None}
        if not taken:
            self.notes.unnamed.add("row")
        sides: Sides = {}
        stand_ins = notes.stand_ins("row", len(self.rows))
        for (name, lower, upper, line), stand_in in zip(self.rows, stand_ins, strict=True):
            name = name or notes.unused(stand_in, taken)
            if name in sides:
                raise LineError(line, f"row {quoted(name)} is declared twice")
            require_reachable(name, lower, upper, line)
            sides[name] = lower, upper, 0.0
        return sides

    def _joined(self, G: AnyMatrix, sides: Sides) -> tuple[AnyMatrix, Sides]:
        """Rows that `write` split become one again, unless they have been changed since."""
        names, halves = list(sides), self.notes.upper_halves
        pairs = [i for i in range(len(names) - 1) if halves.get(names[i]) == names[i + 1]]
        firsts = np.array(pairs, dtype=int)
        kept = np.ones(len(names), dtype=bool)
        for i in firsts[np.diff((G[firsts] != G[firsts + 1]).indptr) == 0]:
            if kept[i]:
                (lower, above, _), (below, upper, _) = sides[names[i]], sides[names[i + 1]]
                if above == -below == math.inf and lower <= upper:
                    sides[names[i]], kept[i + 1] = (lower, upper, 0.0), False
                    del sides[names[i + 1]]
        return G[np.flatnonzero(kept)], sides


def _summed(triplets: Triplets, shape: tuple[int, int]) -> AnyMatrix:
    rows, columns, values, lines = triplets.arrays()
    matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
    if not np.isfinite(matrix.data).all():
        raise LineError(lines[np.abs(values).argmax()], "the sum of its terms is not finite")
    return matrix
