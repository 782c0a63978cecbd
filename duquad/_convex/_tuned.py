"""IDGM and IDFGM on a ConvexProblem with scaled rows, backtracking on L_d, and restart."""

import numpy as np

from .._linalg.spectrum import ROUNDING
from .._problem.options import Options
from .._problem.scheme import Scheme
from .._problem.types import Array
from ._functions import StallsOnNaN, norm
from ._inner import AdaptiveInner, grown, next_momentum
from ._instance import ConvexInstance

# An inner solve's error, as a share of how far the change of multipliers moved its solution.
_INNER_SHARE = 0.05
_IDLE_STEPS = 20
_RUNAWAY = 1e60


class _BacktrackingDual(Scheme):
    """Each iteration solves the inner problem at an extrapolated base, then at the step from it.

    The two gradients show whether the step was too long, and the second point is the last iterate.
    """

    def __init__(self, instance: ConvexInstance, options: Options, method: str) -> None:
        super().__init__(instance, options)
        self.name = method + "/gradient"
        self._accelerated = method == "idfgm"
        self._functions = instance.functions

    def start(self, warm: bool) -> None:
        share = _INNER_SHARE if self.options.delta is None else 0.0
        self._inner = AdaptiveInner(self._functions, share, trusts_constants=False)
        self._y = self._base = self.instance.y
        self._trial: Array | None = None
        self._metric = np.ones(self.instance.p)
        self._L_d, self._decay, self._momentum = 1 / self._functions.sigma_f, 0.25, 1.0
        self._steps = self._idle = self._next_scaling = 0
        self._next_ray = 4

    def advance(self, limit: int) -> int:
        inner, options = self._inner, self.options
        if not inner.total_steps:
            inner.place(self.instance.x)
        target = self._base if self._trial is None else self._trial
        done = inner.minimize(target, options.delta or 0.0, options.max_inner)
        self.inner, self.has_point = inner.total_steps, False
        if not done:
            return 0
        values = self._functions.constraints(inner.u)
        if self._trial is None:
            self._step_from_base(values)
        elif self._step_is_short_enough(target, values):
            self.instance.place(inner.u, target, None)
            self._extrapolate(target, values)
            self.has_point = True
        else:
            # Solving at the base again keeps an old inner error from passing for curvature.
            self._trial, self.stalled = None, not self._L_d < 1e200
        return int(self.has_point)

    def _step_from_base(self, values: Array) -> None:
        if self._steps >= self._next_scaling:
            self._scale_rows()
        self._base_values = values
        self._trial = np.maximum(self._base + values / (self._L_d * self._metric), 0.0)
        self.stalled = self.stalled or self._trial.max(initial=0.0) > _RUNAWAY

    def _scale_rows(self) -> None:
        self._next_scaling = 3 * self._steps + 10
        norms = self._functions.row_norms(self._inner.u)
        if norms is not None and norms.any():
            # A gradient that vanishes here says nothing of the row's size.
            self._metric = np.where(norms > 1e-12 * norms.max(), norms, norms.max()) ** 2

    def _step_is_short_enough(self, trial: Array, values: Array) -> bool:
        move = trial - self._base
        size, bend = move @ (self._metric * move), (self._base_values - values) @ move
        if bend > self._L_d * size > 0.0:
            self._L_d, self._decay = grown(self._L_d, bend / size), 0.9
            return False
        if size:
            self._L_d *= self._decay
        still = norm(move) <= 4 * ROUNDING * norm(trial) and self._inner.exhausted
        self._idle = self._idle + 1 if still else 0
        self.stalled = self._idle > _IDLE_STEPS
        return True

    def _extrapolate(self, y: Array, values: Array) -> None:
        progress = y - self._y
        if not self._accelerated or (y - self._base) @ (self._metric * progress) <= 0.0:
            self._momentum = 1.0
        momentum = next_momentum(self._momentum)
        push = (self._momentum - 1) / momentum
        self._y, self._base, self._trial = y, np.maximum(y + push * progress, 0.0), None
        self._momentum = momentum
        self._steps += 1
        if not push:
            self._step_from_base(values)

    def dual_ray(self) -> Array | None:
        if self._steps < self._next_ray and not self.stalled:
            return None
        self._next_ray = 3 * self._steps // 2
        return self._y.copy()


class TunedConvex(StallsOnNaN, _BacktrackingDual):
    pass
