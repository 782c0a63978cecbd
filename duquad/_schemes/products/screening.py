"""Leaves rows that are far from their bounds out of the products, and calls them back if needed."""

import numpy as np

from ..._kernels import Instance
from ..._problem.costs import pass_work
from ..._problem.types import Array

# Below this work for a pass, building the smaller matrices costs more than it saves.
_WORTHWHILE_WORK = 300_000
_LEAST_SAVING = 0.2
_FIRST_LOOK, _LOOK_SPACING = 20, 1.6
# A row stays if it is within this many times the largest recent move of a row from its bound.
_FIRST_MARGIN, _MARGIN_GROWTH, _MAX_MARGIN = 1.5, 3.0, 200.0


class Screen:
    """Serves one solve. It reads the rows' values that the last check of the point left behind."""

    def __init__(self, instance: Instance, row_weight: Array) -> None:
        p = instance.p
        self._values, self._y = instance.values[:p], instance.y
        self._low, self._high = instance.low[:p], instance.high[:p]
        self._scale = np.sqrt(row_weight)
        # With an operator, the gain is in longer steps, which the rows left out no longer limit.
        self._work = pass_work(instance) - (instance.Q.entries if instance.Q.operator else 0)
        self._row_work = 2 * instance.G.entries / max(p, 1) + 10
        self._next_look = _FIRST_LOOK if self._work >= _WORTHWHILE_WORK and p else np.inf
        self._margin = _FIRST_MARGIN
        self._earlier = np.full(p, np.inf)
        self._move = 0.0
        self._left_out = np.zeros(p, dtype=bool)
        self._count_out = 0

    def revise(self, steps: int) -> np.ndarray | None:
        """The rows to work on from now on, or None if they stay as they are."""
        if self._count_out and (self._left_out & (self._slack() < 0.0)).any():
            self._margin *= _MARGIN_GROWTH
            self._move = max(self._move, self._largest_move())
            far = self._left_out & self._is_far()
            worthwhile = np.count_nonzero(far) * self._row_work > _LEAST_SAVING * self._work / 2
            return self._leave_out(far & worthwhile)
        if steps < self._next_look:
            return None
        self._next_look = _LOOK_SPACING * steps
        self._move = self._largest_move()
        self._earlier[:] = self._values
        far = self._is_far()
        saving = (np.count_nonzero(far) - self._count_out) * self._row_work
        if saving < _LEAST_SAVING * (self._work - self._count_out * self._row_work):
            return None
        return self._leave_out(far)

    def _slack(self) -> Array:
        slack = self._high - self._values
        return np.minimum(slack, self._values - self._low, out=slack)

    def _largest_move(self) -> float:
        with np.errstate(invalid="ignore"):
            return float((np.abs(self._values - self._earlier) * self._scale).max())

    def _is_far(self) -> np.ndarray:
        if self._margin > _MAX_MARGIN:
            return np.zeros_like(self._left_out)
        with np.errstate(invalid="ignore"):
            return (self._slack() * self._scale > self._margin * self._move) & (self._y == 0.0)

    def _leave_out(self, far: np.ndarray) -> np.ndarray:
        self._left_out, self._count_out = far, int(np.count_nonzero(far))
        return np.flatnonzero(~far).astype(np.intc)
