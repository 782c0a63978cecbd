"""IDGM and IDFGM on a ConvexProblem with scaled rows, backtracking on L_d, and restart."""

from collections.abc import Callable

import numpy as np

from ..._problem.types import Array
from ..._schemes.momentum import Momentum
from ..functions.sample import Rows
from ..steps.descent import Lagrangian
from .inner import grown
from .tuned import RUNAWAY, Tuned

# An inner solve's error, as a share of how far the change of multipliers moved its solution.
INNER_SHARE = 0.05
# L_d shrinks by these at each step: before a step has been too long, and after.
_FIRST_DECAY, _DECAY = 0.25, 0.9


class DualAscent:
    """Each iteration solves the inner problem at an extrapolated base, then at the step from it.

    The two gradients show whether the step was too long, and the second point is the last iterate.
    """

    def __init__(self, rows: Rows, y: Array, L_d: float, accelerated: bool) -> None:
        self._rows, self._accelerated = rows, accelerated
        self.y = self._base = y
        self._trial: Array | None = None
        self._metric = np.ones(y.size)
        self._L_d, self._decay, self._momentum = L_d, _FIRST_DECAY, Momentum()
        self._steps = self._next_scaling = 0
        self._next_ray = 4
        # The last iteration's step from its base.
        self.move = np.zeros(y.size)
        self.has_run_away = False

    @property
    def target(self) -> Array:
        """The multipliers of the next inner problem."""
        return self._base if self._trial is None else self._trial

    def take(self, values: Array, row_norms: Callable[[], Array | None]) -> bool:
        """Go on from the rows' values at that problem's solution. True if an iteration ended."""
        trial = self._trial
        if trial is None:
            self._step_from_base(values, row_norms)
            return False
        self.move = move = trial - self._base
        size, bend = float(move @ (self._metric * move)), float((self._base_values - values) @ move)
        if bend > self._L_d * size > 0.0:
            self._L_d, self._decay = grown(self._L_d, bend / size), _DECAY
            # Solving at the base again keeps an old inner error from passing for curvature.
            self._trial, self.has_run_away = None, not self._L_d < 1e200
            return False
        if size:
            self._L_d *= self._decay
        if not self._extrapolate(trial):
            self._step_from_base(values, row_norms)
        return True

    def _step_from_base(self, values: Array, row_norms: Callable[[], Array | None]) -> None:
        if self._steps >= self._next_scaling:
            self._next_scaling = 3 * self._steps + 10
            norms = row_norms()
            if norms is not None and norms.any():
                # A gradient that vanishes here says nothing of the row's size.
                self._metric = np.where(norms > 1e-12 * norms.max(), norms, norms.max()) ** 2
        self._base_values, stiffness = values, self._L_d * self._metric
        self._trial = np.maximum(self._base + (values - self._rows.high) / stiffness, 0.0)
        self._trial += np.minimum(self._base + (values - self._rows.low) / stiffness, 0.0)
        self.has_run_away = np.abs(self._trial).max(initial=0.0) > RUNAWAY

    def _extrapolate(self, y: Array) -> float:
        progress = y - self.y
        if not self._accelerated or (y - self._base) @ (self._metric * progress) <= 0.0:
            self._momentum.restart()
        push = self._momentum.advance()
        self.y, self._base, self._trial = y, self._rows.signed(y + push * progress), None
        self._steps += 1
        return push

    def ray(self, is_last: bool) -> Array | None:
        if self._steps < self._next_ray and not is_last:
            return None
        self._next_ray = 3 * self._steps // 2
        return self.y.copy()


class TunedDual(Tuned):
    _is_augmented = False

    def _start_outer(self) -> None:
        # The rows' norms are taken in the learned metric, in which L_d is near one.
        self._ascent = DualAscent(self.instance.rows, self.instance.y, 1.0, self._accelerated)
        self._steps, self._fall = 0, 0.0

    def _iterate(self) -> bool:
        ascent, options = self._ascent, self.options
        outcome = self._step(Lagrangian(ascent.target))
        self._steps, self._fall = self._steps + 1, self._fall + outcome.length * outcome.decrease
        is_solved = (
            outcome.decrease <= (options.delta or INNER_SHARE**2 * self._fall)
            or not outcome.length
            or self._steps >= options.max_inner
        )
        if not self.instance.p:
            return True
        if not is_solved:
            return False
        self._steps, self._fall = 0, 0.0
        ended = ascent.take(self._descent.sample.values, self._row_norms)
        self.stalled = self.stalled or ascent.has_run_away
        return ended

    def _row_norms(self) -> Array:
        return np.sqrt(self._descent.sample.compliance(1.0 / self._descent.curvature().scale))

    def _own_ray(self) -> Array | None:
        return self._ascent.ray(self.stalled)
