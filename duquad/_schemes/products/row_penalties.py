"""A higher penalty for the few rows whose multipliers have much further to go than the rest.

Among a million rows some have almost no hold on the free variables. Raising every penalty for
their sake would make each inner solve longer.
"""

import numpy as np

from ..._linalg.scaling import ones_for_zeros
from ..._problem.types import Array

# A row stands out if its squared move is this many times the mean.
_OUTLIER = 300.0
# Such rows' penalties rise if they make this part of the whole move.
_LEAST_SHARE = 0.3
# In one revision, and in all: the multipliers of an infeasible problem never stop.
_MAX_STEP, _MAX_RISE = 4.0, 1000.0


class RowPenalties:
    """`weight` scales the penalty of each row; `norm` is its reciprocal, or zero."""

    def __init__(self, weight: Array) -> None:
        self.weight, self.norm = weight, (weight > 0.0) / ones_for_zeros(weight)
        self._original: dict[int, float] = {}

    def raise_outliers(self, move: Array) -> bool:
        """Revise the weights after this move of the multipliers. True if any changed."""
        squares = move * move * self.norm
        total = squares.sum()
        bar = _OUTLIER * total / max(np.count_nonzero(squares), 1)
        rows = np.flatnonzero(squares > bar)
        if not squares[rows].sum() > _LEAST_SHARE * total:
            return False
        first = np.array(
            [self._original.setdefault(row, self.weight[row]) for row in rows.tolist()]
        )
        raised = self.weight[rows] * np.minimum(np.sqrt(squares[rows] / bar), _MAX_STEP)
        self._set(rows, np.minimum(raised, _MAX_RISE * first))
        return True

    def restore(self) -> bool:
        """Go back to the first weights. True if any had risen."""
        original, self._original = self._original, {}
        if original:
            self._set(np.array([*original]), np.array([*original.values()]))
        return bool(original)

    def _set(self, rows: np.ndarray, weights: Array) -> None:
        self.weight[rows], self.norm[rows] = weights, 1.0 / weights
