"""What a QPS file says, and the QP that this amounts to."""

import math
from array import array
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._kernels import INFINITE_BOUND
from .._problem.qp import QP
from .._problem.types import AnyMatrix, Array
from . import qps_rows
from .qps_text import LineError
from .reading import Reading, quoted

# A number, with the line that gave it.
Given = tuple[float, int]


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
class Model:
    """Rows are numbered as in the file, with the objective and the other N rows among them."""

    rows: dict[str, int] = field(default_factory=dict)
    kinds: list[str] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    objective: int | None = None
    maximize: bool = False
    linear: Triplets = field(default_factory=Triplets)
    quadratic: Triplets = field(default_factory=Triplets)
    both_triangles: bool = False
    rhs: dict[int, Given] = field(default_factory=dict)
    ranges: dict[int, Given] = field(default_factory=dict)
    lb: dict[int, Given] = field(default_factory=dict)
    ub: dict[int, Given] = field(default_factory=dict)
    # From this package's own comments: lower, upper and g by row name, and the dense matrices.
    exact_rows: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    dense: set[str] = field(default_factory=set)

    def qp(self, reading: Reading) -> QP:
        kept = np.flatnonzero([kind != "N" for kind in self.kinds])
        linear, Q = self._linear_part(), self._hessian()
        G, q, constant = linear[kept], np.zeros(len(self.columns)), 0.0
        if self.objective is not None:
            q = linear[[self.objective]].toarray()[0]
            constant -= self.rhs.get(self.objective, (0.0, 0))[0]
        if self.maximize:
            Q, q, constant = -Q, 0.0 - q, 0.0 - constant
            reading.remarks.append("the file maximises; the QP minimises the negated objective")
        lower, upper, g = self._row_sides()
        lb, ub = self._box(reading)
        if "Q" in self.dense:
            Q = reading.densified(Q)
        if "G" in self.dense:
            G = reading.densified(G)
        return QP(Q, q, G, g, lower=lower, upper=upper, lb=lb, ub=ub, constant=constant)

    def _column(self, index: int) -> str:
        return quoted(list(self.columns)[index])

    def _linear_part(self) -> AnyMatrix:
        rows, columns, values, lines = self.linear.arrays()
        n = len(self.columns)
        if repeat := _first_repeat(rows * n + columns):
            first, again = repeat
            raise LineError(
                lines[again],
                f"column {self._column(columns[again])} already has an entry in row "
                f"{quoted(list(self.rows)[rows[again]])}, on line {lines[first]}",
            )
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.rows), n))

    def _hessian(self) -> AnyMatrix:
        rows, columns, values, lines = self.quadratic.arrays()
        n = len(self.columns)

        def entry(at: int) -> str:
            return f"the entry for {self._column(rows[at])} and {self._column(columns[at])}"

        if not self.both_triangles:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        if repeat := _first_repeat(rows * n + columns):
            first, again = repeat
            hint = "" if self.both_triangles else "; QUADOBJ lists one triangle, QMATRIX both"
            raise LineError(lines[again], f"{entry(again)} repeats line {lines[first]}{hint}")
        Q = sparse.csr_array((values, (rows, columns)), shape=(n, n))
        if not self.both_triangles:
            Q = Q + sparse.tril(Q, -1).T
        elif values.size:
            unmatched = ~np.isclose(Q[columns, rows], values, rtol=1e-6, atol=1e-12 * abs(Q).max())
            if unmatched.any():
                at = int(unmatched.argmax())
                raise LineError(
                    lines[at],
                    f"{entry(at)} has no equal mirror entry; "
                    "QMATRIX lists both triangles, QUADOBJ one",
                )
        curvature = np.where(rows == columns, -values if self.maximize else values, 0.0)
        if curvature.min(initial=0.0) < -1e-12 * np.abs(values).max(initial=0.0):
            at = int(curvature.argmin())
            sign = "positive in a maximised objective" if self.maximize else "negative"
            raise LineError(lines[at], f"{entry(at)} is {sign}, so the problem is not convex")
        return Q

    def _row_sides(self) -> Array:
        """lower, upper and g."""
        found = []
        for (name, row), kind in zip(self.rows.items(), self.kinds, strict=True):
            if kind == "N":
                continue
            rhs, line = self.rhs.get(row, (0.0, 0))
            plain = qps_rows.sides(kind, rhs, self.ranges[row][0] if row in self.ranges else None)
            lower, upper, g = self.exact_rows.get(name, (*plain, 0.0))
            # A comment counts only while the row is as it was written.
            if name in self.exact_rows and (
                qps_rows.sides(*qps_rows.entries(lower - g, upper - g)) != plain
            ):
                lower, upper, g = *plain, 0.0
            if not (lower < INFINITE_BOUND and upper > -INFINITE_BOUND):
                raise LineError(line, f"row {quoted(name)} cannot reach its bound of {rhs:g}")
            found.append((lower, upper, g))
        return np.array(found).reshape(-1, 3).T

    def _box(self, reading: Reading) -> tuple[Array, Array]:
        lb, ub = np.zeros(len(self.columns)), np.full(len(self.columns), math.inf)
        for bounds, given in ((lb, self.lb), (ub, self.ub)):
            bounds[list(given)] = [value for value, _ in given.values()]
        opened = [j for j in np.flatnonzero(ub < 0).tolist() if j not in self.lb]
        if opened:
            lb[opened] = -math.inf
            reading.remarks.append(
                f"line {self.ub[opened[0]][1]}: a column with a negative upper bound and no lower "
                "bound is taken as open below; an MI line says so"
            )
        empty = (lb > ub) | (lb >= INFINITE_BOUND) | (ub <= -INFINITE_BOUND)
        if empty.any():
            j = int(empty.argmax())
            raise LineError(
                max(given[j][1] for given in (self.lb, self.ub) if j in given),
                f"no value of column {self._column(j)} lies between its lower bound {lb[j]} "
                f"and its upper bound {ub[j]}",
            )
        return lb, ub


def _first_repeat(keys: np.ndarray) -> tuple[int, int] | None:
    """The positions of a key and of its repetition, for the repetition that comes first."""
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    if not repeats.size:
        return None
    at = repeats[order[repeats + 1].argmin()]
    return int(order[at]), int(order[at + 1])
