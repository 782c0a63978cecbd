"""A QP's rows and then its variables, as one list of two-sided limits."""

import numpy as np
from scipy import sparse

from .._problem.qp import QP
from .._problem.types import Array
from .report import Limit


class Stack:
    """low <= matrix @ x <= high, with x measured from a point near the bounds."""

    def __init__(self, qp: QP, guess: Array) -> None:
        self.qp = qp
        self.matrix = sparse.vstack([sparse.csr_array(qp.G), sparse.eye_array(qp.n)], format="csr")
        sizes = abs(self.matrix).max(axis=1).toarray().ravel()
        self.row_sizes = np.where(sizes > 0.0, sizes, 1.0)
        # Far from the origin, as in map coordinates, a conflict would be lost in the bounds' size.
        sides = np.array([np.r_[qp.lower - qp.g, qp.lb], np.r_[qp.upper - qp.g, qp.ub]])
        origin = min(np.zeros(qp.n), guess, key=lambda x: self._distance(sides - self.matrix @ x))
        self.low, self.high = sides - self.matrix @ origin
        # What the move took from each row's terms, and so from the precision of its bounds.
        self.moved_by = abs(self.matrix) @ np.abs(origin)

    def _distance(self, sides: Array) -> float:
        nearest = np.abs(sides).min(axis=0) / self.row_sizes
        return float(nearest[np.isfinite(sides).any(axis=0)].sum())

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """For each finite bound its place in the stack, and +1 if it is an upper one or -1."""
        above, below = np.flatnonzero(self.high < np.inf), np.flatnonzero(self.low > -np.inf)
        return np.r_[above, below], np.repeat([1.0, -1.0], [above.size, below.size])

    def limit(self, place: int, is_upper: bool) -> Limit:
        qp, is_row = self.qp, place < self.qp.p
        at = int(place if is_row else place - qp.p)
        names, low, high = (
            (qp.row_names, qp.lower, qp.upper) if is_row else (qp.variable_names, qp.lb, qp.ub)
        )
        return Limit(
            "row" if is_row else "variable",
            at,
            names[at] if names else None,
            "equal" if low[at] == high[at] else "upper" if is_upper else "lower",
            float(high[at] if is_upper else low[at]),
        )
