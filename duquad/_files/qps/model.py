"""What a QPS file says, and the QP that this amounts to."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..._problem.qp import QP
from ..._problem.types import AnyMatrix
from ..reading import quoted
from ..text.lines import LineError
from ..text.model import Given, Sides, TextModel, require_reachable
from . import rows as qps_rows


@dataclass
class QPSModel(TextModel):
    """Rows are numbered as in the file, with the objective and the other N rows among them."""

    rows: dict[str, int] = field(default_factory=dict)
    kinds: list[str] = field(default_factory=list)
    objective: int | None = None
    both_triangles: bool = False
    rhs: dict[int, Given] = field(default_factory=dict)
    ranges: dict[int, Given] = field(default_factory=dict)
    # By column, with the line: those between integer markers, and those that BOUNDS brought in.
    marked: dict[int, int] = field(default_factory=dict)
    late: dict[int, int] = field(default_factory=dict)

    def qp(self) -> QP:
        kept = np.flatnonzero([kind != "N" for kind in self.kinds])
        linear, Q = self._linear_part(), self._hessian()
        q, constant = np.zeros(len(self.columns)), 0.0
        if self.objective is not None:
            q = linear[[self.objective]].toarray()[0]
            constant -= self.rhs.get(self.objective, (0.0, 0))[0]
        self._fill_in_bounds()
        if idle := [j for j in self.late if Q.indptr[j] == Q.indptr[j + 1]]:
            self.remarks.append(
                f"line {self.late[idle[0]]}: column {self.column_name(idle[0])} appears only in "
                "BOUNDS; is its name misspelt?"
            )
        return self.assemble(Q, q, constant, linear[kept], self._row_sides())

    def _linear_part(self) -> AnyMatrix:
        rows, columns, values, lines = self.linear.arrays()
        n = len(self.columns)
        if repeat := _first_repeat(rows * n + columns):
            first, again = repeat
            raise LineError(
                lines[again],
                f"column {self.column_name(columns[again])} already has an entry in row "
                f"{quoted(list(self.rows)[rows[again]])}, on line {lines[first]}",
            )
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.rows), n))

    def _hessian(self) -> AnyMatrix:
        rows, columns, values, lines = self.quadratic.arrays()
        n = len(self.columns)

        def entry(at: int) -> str:
            return f"the entry for {self.column_name(rows[at])} and {self.column_name(columns[at])}"

        if not self.both_triangles:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        if repeat := _first_repeat(rows * n + columns):
            first, again = repeat
            hint = "" if self.both_triangles else "; QUADOBJ lists one triangle, QMATRIX both"
            raise LineError(lines[again], f"{entry(again)} repeats line {lines[first]}{hint}")
        Q = sparse.csr_array((values, (rows, columns)), shape=(n, n))
        if not self.both_triangles:
            Q = sparse.csr_array(Q + sparse.tril(Q, -1).T)
        elif values.size:
            unmatched = ~np.isclose(Q[columns, rows], values, rtol=1e-6, atol=1e-12 * abs(Q).max())
            if unmatched.any():
                at = int(unmatched.argmax())
                raise LineError(
                    lines[at],
                    f"{entry(at)} has no equal mirror entry; "
                    "QMATRIX lists both triangles, QUADOBJ one",
                )
        return Q

    def _row_sides(self) -> Sides:
        found = {}
        for (name, row), kind in zip(self.rows.items(), self.kinds, strict=True):
            if kind == "N":
                continue
            rhs, line = self.rhs.get(row, (0.0, 0))
            plain = qps_rows.sides(kind, rhs, self.ranges[row][0] if row in self.ranges else None)
            lower, upper, g = self.notes.exact_rows.get(name, (*plain, 0.0))
            # A comment counts only while the row is as it was written.
            if name in self.notes.exact_rows and (
                qps_rows.sides(*qps_rows.entries(lower - g, upper - g)) != plain
            ):
                lower, upper, g = *plain, 0.0
            require_reachable(name, lower, upper, line)
            found[name] = lower, upper, g
        return found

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


def _first_repeat(keys: np.ndarray) -> tuple[int, int] | None:
    """The positions of a key and of its repetition, for the repetition that comes first."""
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    if not repeats.size:
        return None
    at = repeats[order[repeats + 1].argmin()]
    return int(order[at]), int(order[at + 1])
