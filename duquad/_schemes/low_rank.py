"""The proximal method of multipliers for Q = diag(d) + FF', with Newton steps on the dual.

Give F'x and the rows Gx = s multipliers w. What is left of the Lagrangian is diagonal, so its
minimiser (x, s) is a clipped linear function of w, and the dual function is piecewise quadratic in
a few variables. Semismooth Newton steps maximise it, however ill-conditioned Q is; compare Li, Sun
and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso
problems".
"""

from collections.abc import Iterator

import numpy as np

from .._hot_loops.problem.low_rank import clipped_line_search
from .._kernels import Instance, inner_product
from .._linalg.low_rank import LowRankSystem
from .._linalg.scaling import ones_for_zeros, row_squares, typical_for_zeros
from .._problem.options import Options
from .._problem.scheme import QPScheme
from .._problem.types import Array

# The proximal weight, as a part of Q's diagonal. It rises if an inner solve is cut short.
_COLD_WEIGHT, _WARM_WEIGHT, _LEAST_WEIGHT, _FALL = 1e-1, 1e-4, 1e-13, 10.0
# An inner solve ends when Newton's decrement is this part of the squared outer step, and at most
# this many times the weight: or else the errors would hide the ray of an unbounded problem.
_ACCURACY, _TIGHTENING = 0.1, 10.0
# Rows are released in this many rounds, if the step keeps this part of its slope.
_MOST_RELEASES, _LEAST_ASCENT = 6, 1e-3
_MOST_INNER, _MOST_OUTER = 50, 60
# After an inner solve this short the weight falls twice, and after one this long by half as much.
_EASY_INNER, _HARD_INNER = 2, 20


class LowRankNewton(QPScheme):
    """Its vectors are stacked as the instance's are: the rows' s, then x."""

    def __init__(
        self, instance: Instance, options: Options, system: LowRankSystem, method: str
    ) -> None:
        super().__init__(instance, options)
        self.name, self._system = method + "/low-rank", system

    def prepare(self) -> Iterator[None]:
        yield from self._system.prepare()
        instance = self.instance
        scale = typical_for_zeros(instance.Q.diagonal())
        self._row_scale = ones_for_zeros(row_squares(instance.G, 1.0 / scale))
        self._scale = np.r_[1.0 / self._row_scale, scale]
        self._own_curvature = np.r_[np.zeros(instance.p), instance.Q.operator.shift]

    def start(self, warm: bool) -> None:
        instance = self.instance
        self._x, self._y = instance.x.copy(), instance.y.copy()
        self._values = np.r_[instance.G.multiply(self._x), self._x].clip(
            instance.low, instance.high
        )
        self._w = np.r_[self._system.factor.multiply_transposed(self._x), self._y]
        self._weight = _WARM_WEIGHT if warm else _COLD_WEIGHT
        self._outer = self._steps = 0
        self._check_first = warm
        self._rays: tuple[Array | None, Array | None] = None, None

    def _force(self, w: Array) -> Array:
        """What the multipliers w add to the gradient in (s, x)."""
        rank = self._system.rank
        force = self.instance.G.multiply_transposed(w[rank:])
        if w[:rank].any():
            force += self._system.factor.multiply(w[:rank])
        return np.concatenate((-w[rank:], force))

    def _open_inner(self) -> None:
        """Centre the proximal terms on the last point. Where d is enough, x needs none."""
        self._centre, self._centre_w = self._values, self._w.copy()
        self._curvature = np.maximum(self._own_curvature, self._weight * self._scale)
        self._softness = np.r_[np.ones(self._system.rank), self._weight * self._row_scale]
        gradient = self._force(self._w) + self._own_curvature * self._centre
        gradient[self.instance.p :] += self.instance.q
        # From here on it moves by the steps, which keeps it consistent with w despite rounding.
        self._unclipped = self._centre - gradient / self._curvature
        self._values = self._unclipped.clip(self.instance.low, self.instance.high)

    @np.errstate(over="ignore", invalid="ignore")
    def advance(self, limit: int) -> int:
        self.has_point, self._check_first = self._check_first, False
        if self.has_point:
            return 0
        if not self._steps:
            self._open_inner()
        reached = self._newton_step()
        self._steps += 1
        self.inner += 1
        if not (reached or self._steps >= min(_MOST_INNER, self.options.max_inner)):
            return 0
        self._publish()
        if reached:
            falls = 2.0 if self._steps <= _EASY_INNER else 1.0 if self._steps < _HARD_INNER else 0.5
            self._weight = max(self._weight / _FALL**falls, _LEAST_WEIGHT)
        else:
            self._weight = min(self._weight * _FALL, _COLD_WEIGHT)
        self._steps, self._outer = 0, self._outer + 1
        self.stalled |= self._outer >= _MOST_OUTER
        return 1

    def _newton_step(self) -> bool:
        """Whether the inner solve is over."""
        instance, system, p = self.instance, self._system, self.instance.p
        rank, x = system.rank, self._values[p:]
        moved = (self._w - self._centre_w)[rank:]
        ascent = np.concatenate((
            system.factor.multiply_transposed(x) - self._w[:rank],
            instance.G.multiply(x) - self._values[:p] - self._softness[rank:] * moved,
        ))  # fmt: skip
        response = (self._values == self._unclipped) / self._curvature
        system.reweigh(response[p:])
        step, is_newton = self._step_with_released_rows(ascent, response[:p] > 0.0)
        slope = inner_product(ascent, step)
        if not 0.0 < slope < np.inf:
            self.stalled = slope != 0.0
            return True
        direction = self._force(step)
        direction /= -self._curvature
        length, crossings = clipped_line_search(
            self._unclipped, direction, self._curvature, instance.low, instance.high,
            slope, inner_product(self._softness * step, step),
        )  # fmt: skip
        self._w += length * step
        self._unclipped += length * direction
        self._values = self._unclipped.clip(instance.low, instance.high)
        if is_newton and not crossings:
            return True
        move, moved = self._values - self._centre, (self._w - self._centre_w)[rank:]
        outer_step = inner_product(self._scale * move, move)
        outer_step += inner_product(self._row_scale * moved, moved)
        return slope <= min(_ACCURACY, _TIGHTENING * self._weight) * self._weight * outer_step

    def _step_with_released_rows(self, ascent: Array, is_free: np.ndarray) -> tuple[Array, bool]:
        """Newton's step, and whether it is just that.

        The line search would stop at the first row whose multiplier reaches zero, and each would
        cost a pass over F. So the small system is solved again with all such rows released.
        """
        p, rank = self.instance.p, self._system.rank
        excess, response = self._unclipped[:p] - self._values[:p], 1.0 / self._curvature[:p]
        is_range = self.instance.low[:p] < self.instance.high[:p]
        steps: list[Array] = []
        while len(steps) < _MOST_RELEASES:
            diagonal, right = self._softness.copy(), ascent.copy()
            diagonal[rank:] += is_free * response
            right[rank:] -= is_free * excess
            steps.append(self._system.solve(diagonal, right))
            released = is_range & ~is_free & (excess * (excess + response * steps[-1][rank:]) < 0.0)
            if not released.any():
                break
            is_free = is_free | released
        least = _LEAST_ASCENT * inner_product(ascent, steps[0])
        step = steps[-1] if inner_product(ascent, steps[-1]) > least else steps[0]
        return step, step is steps[0]

    def _publish(self) -> None:
        p = self.instance.p
        # The multipliers of the bounds on s: unlike those in w, exactly zero inside them.
        x, y = self._values[p:], self._curvature[:p] * (self._unclipped[:p] - self._values[:p])
        is_held = y != 0.0
        y[is_held] = self._w[self._system.rank :][is_held]
        self._rays, self._x, self._y = (y - self._y, x - self._x), x, y
        self.instance.place(x, y, None)
        self.has_point = True

    def dual_ray(self) -> Array | None:
        return self._rays[0]

    def primal_ray(self) -> Array | None:
        # Measuring one takes a pass over F, and a definite Q has none.
        return None if self._own_curvature[self.instance.p :].all() else self._rays[1]
