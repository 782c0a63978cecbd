"""The states or parameters that a certificate covers: a box, or the convex hull of some points."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, QhullError

from ..._pickles import pickled
from ..._problem import inputs as _inputs
from ..._problem.qp import QP
from ..._problem.types import Array
from ..._solver.methods import solve
from ...sets import Box

_MOST_FACETS = 1_000_000
# A point this small a part of the hull's width outside it is on its boundary, but for rounding.
BOUNDARY = 1e-10


@pickled()
@dataclass(frozen=True, eq=False)
class Region:
    """`low` and `high` are the box, or the least box round the hull of `points`."""

    low: Array
    high: Array
    points: Array | None = None

    @property
    def vertex_count(self) -> int:
        return 2 ** int((self.low < self.high).sum()) if self.points is None else len(self.points)

    def vertices(self) -> Array:
        if self.points is not None:
            return self.points
        return np.array(list(itertools.product(*map(np.unique, np.c_[self.low, self.high]))))

    @property
    def _widths(self) -> Array:
        return np.where(self.low < self.high, self.high - self.low, 1.0)

    def contains(self, point: Array) -> bool:
        margin = BOUNDARY * (self.high - self.low) + np.spacing(np.abs(point))
        if ((point < self.low - margin) | (point > self.high + margin)).any():
            return False
        if self.points is None:
            return True
        # Weights that combine the points into this one.
        offsets, count = ((self.points - point) / self._widths).T, len(self.points)
        room = np.full(point.size, BOUNDARY)
        rows = np.vstack([offsets, np.ones(count)])
        qp = QP(
            sparse.eye_array(count), None, rows, lower=np.r_[-room, 1], upper=np.r_[room, 1], lb=0
        )
        weights = solve(qp, eps=BOUNDARY, eps_rel=0.0, max_outer=10_000).x
        return bool(np.abs(offsets @ weights).max() < 3 * BOUNDARY * weights.sum())

    def facets(self) -> Array:
        """Rows (a, b): the region is the part of the box where all a @ (state - low) + b <= 0."""
        if self.points is None:
            return np.empty((0, self.low.size + 1))
        unit = (self.points - self.low) / self._widths
        centre = unit.mean(axis=0)
        _, spread, axes = np.linalg.svd(np.linalg.qr(unit - centre, mode="r"))
        rank = int((spread > BOUNDARY).sum())
        flat = (unit - centre) @ axes[:rank].T
        # On a line the box does the rest.
        sides = _hull_equations(flat) if rank > 1 else np.empty((0, rank + 1))
        normals = np.vstack([sides[:, :-1] @ axes[:rank], axes[rank:], -axes[rank:]])
        offsets = -(unit @ normals.T).max(axis=0) - BOUNDARY
        return np.c_[normals / self._widths, offsets]


# Of a group of parameters that has no entries.
NOTHING = Region(np.empty(0), np.empty(0))


def _hull_equations(points: Array) -> Array:
    count, rank = points.shape
    advice = "certify a box, or a polytope with fewer vertices"
    # McMullen's upper bound theorem.
    if math.comb(count - (rank + 1) // 2, rank // 2) > _MOST_FACETS:
        raise ValueError(f"the polytope may have too many facets to list; {advice}")
    try:
        return np.unique(ConvexHull(points).equations, axis=0)
    except QhullError:
        raise ValueError(f"the polytope is too thin for its facets to be found; {advice}") from None


def box(value: Any, size: int, name: str, per: str) -> Region:
    if isinstance(value, Box):
        value = value.lb, value.ub
    try:
        low, high = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high)") from None
    low = _inputs.as_finite_vector(low, size, f"{name}[0]", per).copy()
    high = _inputs.as_finite_vector(high, size, f"{name}[1]", per).copy()
    _inputs.require_ordered(low, high, f"{name}[0]", f"{name}[1]")
    return Region(low, high)


def region(value: Any, size: int, name: str, per: str) -> Region:
    if isinstance(value, Box) or (isinstance(value, tuple) and len(value) == 2):
        return box(value, size, name, per)
    points = np.array(_inputs.as_floats(value, name))
    points = points.reshape(-1, 1) if size == 1 and points.ndim < 2 else np.atleast_2d(points)
    if points.shape != (len(points), size) or not points.size:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but must be a box (low, high), "
            f"or have a row of {size} entries for each vertex"
        )
    _inputs.require_finite(points, name)
    # Two rows in order may mean a box or its diagonal, and the box covers both.
    is_box = len(points) == 1 or (len(points) == 2 and (points[0] <= points[1]).all())
    return Region(points.min(axis=0), points.max(axis=0), None if is_box else points)


def parameter_region(value: Any) -> Region:
    """A region of as many dimensions as `value` has."""
    ends = (value.lb, value.ub) if isinstance(value, Box) else value
    if isinstance(ends, tuple):
        size = max((_inputs.as_floats(end, "parameters").size for end in ends), default=1)
    else:
        size = (*_inputs.as_floats(ends, "parameters").shape[1:], 1)[0]
    return region(value, size, "parameters", "parameter")
