"""What a QPS file says, and the QP that this amounts to."""

import math
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from scipy import sparse

from ..._hot_loops.files.text import LineError, quoted
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..text import entries
from ..text.model import Given, Sides, TextModel, spread
from . import rows as qps_rows


@dataclass
class QPSModel(TextModel):
    """Rows are numbered as in the file, with the objective and the other N rows among them."""

    rows: dict[str, int] = field(default_factory=dict)
    kinds: list[str] = field(default_factory=list)
    objective: int | None = None
    objective_name: str | None = None
    both_triangles: bool = False
    rhs: dict[int, Given] = field(default_factory=dict)
    ranges: dict[int, Given] = field(default_factory=dict)
    # By column, with the line: those between integer markers, and those that BOUNDS brought in.
    marked: dict[int, int] = field(default_factory=dict)
    late: dict[int, int] = field(default_factory=dict)

    def qp(self) -> QP:
        kinds = np.frombuffer("".join(self.kinds).encode(), "S1")
        is_kept = kinds != b"N"
        q, G = self._linear_part(is_kept)
        Q = self._hessian() if self.quadratic else None
        constant = 0.0 if self.objective not in self.rhs else 0.0 - self.rhs[self.objective][0]
        self._fill_in_bounds()
        if idle := [j for j in self.late if Q is None or Q.indptr[j] == Q.indptr[j + 1]]:
            self.remarks.append(
                f"line {self.late[idle[0]]}: column {self.column_name(idle[0])} appears only in "
                "BOUNDS; is its name misspelt?"
            )
        return self.assemble(Q, q, constant, G, self._sides(kinds, is_kept))

    def _linear_part(self, is_kept: np.ndarray) -> tuple[Array, AnyMatrix]:
        rows, columns, values, lines = entries.unpacked(self.linear)
        n = len(self.columns)
        order, repeats = entries.ordered(columns, rows, len(self.rows))
        if repeats.size:
            first, again = _first_repeat(order, repeats)
            raise LineError(
                lines[again],
                f"column {self.column_name(columns[again])} already has an entry in row "
                f"{quoted(list(self.rows)[rows[again]])}, on line {lines[first]}",
            )
        q, costs = np.zeros(n), (rows == self.objective).nonzero()[0]
        q[columns[costs]] = values[costs]
        order = order[is_kept[rows[order]]]
        renumbered = is_kept.cumsum() - 1
        parts = values[order], renumbered[rows[order]], entries.starts(columns[order], n)
        return q, sparse.csc_array(parts, shape=(np.count_nonzero(is_kept), n))

    def _hessian(self) -> AnyMatrix:
        rows, columns, values, lines = entries.unpacked(self.quadratic)
        n = len(self.columns)

        def entry(at: int) -> str:
            return f"the entry for {self.column_name(rows[at])} and {self.column_name(columns[at])}"

        if not self.both_triangles:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        order, repeats = entries.ordered(rows, columns, n)
        if repeats.size:
            first, again = _first_repeat(order, repeats)
            hint = "" if self.both_triangles else "; QUADOBJ lists one triangle, QMATRIX both"
            raise LineError(lines[again], f"{entry(again)} repeats line {lines[first]}{hint}")
        if not self.both_triangles:
            return entries.symmetric(rows, columns, values, n)
        parts = values[order], columns[order], entries.starts(rows[order], n)
        Q = sparse.csr_array(parts, shape=(n, n))
        unmatched = ~np.isclose(Q[columns, rows], values, rtol=1e-6, atol=1e-12 * abs(values).max())
        if unmatched.any():
            at = int(unmatched.argmax())
            raise LineError(
                lines[at],
                f"{entry(at)} has no equal mirror entry; QMATRIX lists both triangles, QUADOBJ one",
            )
        return Q

    def _sides(self, kinds: np.ndarray, is_kept: np.ndarray) -> Sides:
        rhs = spread(self.rhs, kinds.size)
        lower = np.where(kinds == b"L", -math.inf, rhs)
        upper = np.where(kinds == b"G", math.inf, rhs)
        for row, (span, _) in self.ranges.items():
            lower[row], upper[row] = qps_rows.sides(self.kinds[row], rhs.item(row), span)
        names = list(compress(self.rows, is_kept.tolist()))
        sides = Sides(names, lower[is_kept], upper[is_kept], np.zeros(len(names)))
        sides.restore(self.notes, lambda *bounds: qps_rows.sides(*qps_rows.entries(*bounds)))
        sides.require_reachable(lambda i: self.rhs.get(self.rows[names[i]], (0.0, 0))[1])
        return sides

    def _fill_in_bounds(self) -> None:
        """Two conventions on which readers differ, so each gets a remark."""
        if opened := [j for j, (ub, _) in self.ub.items() if ub < 0.0 and j not in self.lb]:
            self.lb |= dict.fromkeys(opened, (-math.inf, 0))
            self.remarks.append(
                f"line {self.ub[opened[0]][1]}: a column with a negative upper bound and no lower "
                "bound is taken as open below; an MI line says so"
            )
        if binary := [j for j in self.marked if j not in self.lb and j not in self.ub]:
            self.ub |= dict.fromkeys(binary, (1.0, 0))
            self.remarks.append(
                f"line {self.marked[binary[0]]}: an integer column with no bounds is taken to lie "
                "between 0 and 1; a PL line opens it above"
            )


def _first_repeat(order: np.ndarray, repeats: np.ndarray) -> tuple[int, int]:
    """The positions of an entry and of its repetition, for the repetition that comes first."""
    at = repeats[order[repeats].argmin()]
    return int(order[at - 1]), int(order[at])
