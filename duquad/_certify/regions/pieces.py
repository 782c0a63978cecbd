"""Polytopes within the box ±1, and proven bounds of affine functions on them.

An affine function, like a row, is its coefficients and then its constant. A row is at most zero.
"""

from typing import NamedTuple

import numpy as np

from ..._hot_loops.certify.partition import most_on_pieces
from ..._problem.types import Array

# The kernel's.
MOST_DIMENSIONS = 64


class Pieces(NamedTuple):
    """Piece i is the box `boxes[i]`, cut by the rows from `spans[i, 0]` up to `spans[i, 1]`."""

    boxes: Array
    rows: Array
    spans: Array

    @classmethod
    def of(cls, boxes: Array, rows: list[Array]) -> "Pieces":
        ends = np.cumsum([0.0, *map(len, rows)])
        stacked = np.vstack([np.empty((0, boxes.shape[2] + 1)), *rows])
        return cls(boxes, unit_rows(stacked), np.c_[ends[:-1], ends[1:]])

    def pick(self, chosen: np.ndarray | slice) -> "Pieces":
        return Pieces(self.boxes[chosen], self.rows, self.spans[chosen])

    def rows_of(self, i: int) -> Array:
        """With those of the box."""
        (low, high), axes = self.boxes[i], np.eye(self.boxes.shape[2])
        own = self.rows[int(self.spans[i, 0]) : int(self.spans[i, 1])]
        return np.r_[np.c_[axes, -high], np.c_[-axes, low], own]

    def most(
        self, functions: Array, common: Array | None = None, enough: float = -np.inf
    ) -> tuple[Array, Array]:
        """For each piece's functions, an upper bound where the `common` rows hold too, and the
        point that was found. It is -inf if there is no such point, and loose below `enough`."""
        width = self.boxes.shape[2] + 1
        functions = np.broadcast_to(functions, (len(self.boxes), *functions.shape[-2:]))
        common = np.empty((0, width)) if common is None else np.ascontiguousarray(common)
        return most_on_pieces(common, self.boxes, self.rows, self.spans, functions, enough)


def most_within(rows: Array, functions: Array, enough: float = -np.inf) -> tuple[Array, Array]:
    """As `Pieces.most`, on the one polytope of these unit rows."""
    size = rows.shape[1] - 1
    box, span = np.array([[[-1.0] * size, [1.0] * size]]), np.zeros((1, 2))
    rows = np.ascontiguousarray(rows)
    bounds, points = most_on_pieces(rows, box, rows[:0], span, functions[None], enough)
    return bounds[0], points[0]


def unit_rows(rows: Array) -> Array:
    """The same rows, whose coefficients have the 1-norm one."""
    sizes = np.abs(rows[:, :-1]).sum(axis=1, keepdims=True)
    return rows / np.where(sizes > 0.0, sizes, 1.0)


def without_implied(rows: Array, first: int = 0) -> np.ndarray:
    """Which unit rows are needed. Those before `first` are taken to be."""
    needed = np.ones(len(rows), bool)
    for i in range(first, len(rows)):
        needed[i] = False
        needed[i] = most_within(rows[needed], rows[i : i + 1], 0.0)[0][0] > 0.0
    return needed
