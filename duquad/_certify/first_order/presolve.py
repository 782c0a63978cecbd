"""What the box settles beforehand, for every QP of a family: variables that have one value, and
sides of rows that always hold. Neither needs a strictly feasible point, nor curvature."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._linalg.spectrum import ROUNDING
from ..._problem.qp import QP
from ..._problem.types import Array
from .slater import INFEASIBLE, Infeasible

# A row that misses its bound by no more than this is rounding in the data.
_EMPTY_ROW_NOISE = 1e-14
# A row fixes its variables only if it leaves them no more than this many roundings of room.
_FORCED_ROOM = 64


class Settled(NamedTuple):
    # The box, in which each variable that a row forces onto a bound is fixed there.
    lb: Array
    ub: Array
    # For the lower and the upper side of each row, whether it can bind.
    binding: np.ndarray

    @property
    def free(self) -> np.ndarray:
        """A QP has at least one variable, so the first stays if all are fixed."""
        return np.flatnonzero(self.lb < self.ub) if (self.lb < self.ub).any() else np.arange(1)

    def reduced(self, qp: QP) -> QP:
        """In the free variables, and with the sides that cannot bind left open."""
        free, is_fixed = self.free, self.lb == self.ub
        fixed, Q, G = np.where(is_fixed, self.lb, 0.0), qp.Q, qp.G
        if is_fixed.all():
            Q, G = np.ones((1, 1)), np.zeros((qp.p, 1))
        elif is_fixed.any():
            Q, G = Q[free][:, free], G[:, free]
        return QP(
            Q,
            (qp.q + qp.Q @ fixed)[free],
            G,
            qp.g + qp.G @ fixed,
            lower=np.where(self.binding[0], qp.lower, -np.inf),
            upper=np.where(self.binding[1], qp.upper, np.inf),
            lb=self.lb[free],
            ub=self.ub[free],
        )


def settle(vertices: Sequence[QP]) -> Settled:
    first = vertices[0]
    G, lb, ub = sparse.csr_array(first.G, copy=True), first.lb.copy(), first.ub.copy()
    G.eliminate_zeros()
    rows = np.repeat(np.arange(first.p), np.diff(G.indptr))
    # Both sides as `sign * G @ x <= limit`, with a row of limits for each vertex.
    limits = np.array([[qp.g - qp.lower, qp.upper - qp.g] for qp in vertices]).swapaxes(0, 1)

    def extreme(entries: Array) -> tuple[Array, np.ndarray, Array]:
        """Where each term is least, each row's least value, and its rounding."""
        corner = np.where(entries > 0.0, lb[G.indices], ub[G.indices])
        least, size = (
            np.bincount(rows, t, first.p) for t in (entries * corner, abs(entries * corner))
        )
        return (
            corner,
            least,
            np.where(size < np.inf, 2 * (np.diff(G.indptr) + 2) * ROUNDING * size, 0.0),
        )

    def force(entries: Array, limit: Array) -> bool:
        corner, least, noise = extreme(entries)
        if (least - noise - _EMPTY_ROW_NOISE > limit).any():
            raise Infeasible(INFEASIBLE)
        room = (limit.max(axis=0) - least)[rows]
        sizes = np.bincount(rows, np.abs(corner), first.p)[rows]
        tight = (room <= noise[rows]) & (room <= _FORCED_ROOM * ROUNDING * np.abs(entries) * sizes)
        forcing = np.bincount(rows, ~tight, first.p) == 0
        forced = forcing[rows] & (lb < ub)[G.indices]
        lb[G.indices[forced]] = ub[G.indices[forced]] = corner[forced]
        return bool(forced.any())

    while force(-G.data, limits[0]) | force(G.data, limits[1]):
        pass
    binding = []
    moving = np.bincount(rows, (lb < ub)[G.indices], first.p) > 0
    for entries, limit in ((-G.data, limits[0]), (G.data, limits[1])):
        _, minus_largest, noise = extreme(-entries)
        binding.append(moving & (-minus_largest - noise > limit.min(axis=0)))
    return Settled(lb, ub, np.array(binding))
