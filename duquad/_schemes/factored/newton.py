"""ALM and FALM with semismooth Newton steps as the inner solver."""

import math
from collections.abc import Generator

import numpy as np

from ... import _kernels
from ..._kernels import Instance
from ..._linalg.kkt import KKTSystem
from ..._problem.options import Options
from ..._problem.types import Array
from ..momentum import Momentum
from .base import FactoredScheme, Iterations

# The penalty and the proximal weight, relative to the objective in the scaled variables.
_COLD_WEIGHTS, _WARM_WEIGHTS, _LAST_WEIGHTS = (1e2, 1e-4), (1e4, 1e-6), (1e8, 1e-10)
_WEIGHT_FACTOR = 10.0
# The penalty grows unless an outer iteration leaves less than this of the violation.
_FAST_FALL = 0.02
# The inner residual allowed, as a part of the outer step.
_ACCURACY = 0.1
# Outer iterations at the last proximal weight after which only rounding is left.
_IDLE_ITERATIONS = 30
# Newton steps before the barrier takes over: in all, and for each of its own, which cost more.
_FIRST_STEPS, _STEPS_PER_BARRIER_STEP = 30, 1.5
# After a failure the first attempt is left out of 1, 2, 4, ... solves, up to this many.
_LONGEST_REST = 16


class AugmentedNewton(FactoredScheme):
    """Gives up after `patience` Newton steps."""

    forgets_multipliers = False

    def __init__(
        self,
        instance: Instance,
        options: Options,
        kkt: KKTSystem,
        method: str,
        patience: float,
    ) -> None:
        super().__init__(instance, options, kkt)
        self.name = method + "/newton"
        self._accelerated = method == "falm"
        self._patience = patience

    def iterations(self, warm: bool) -> Iterations:
        instance, fixed, p = self.instance, self.options.rho, self.instance.p
        x, multipliers = instance.x.copy(), instance.multipliers.copy()
        if self.forgets_multipliers:
            multipliers[:], warm = 0.0, False
        ahead, momentum = multipliers, Momentum()
        cost = self.cost_size()
        rho, mu = _WARM_WEIGHTS if warm else _COLD_WEIGHTS
        violation, idle = 0.0, 0
        while self.inner < self._patience and idle < _IDLE_ITERATIONS:
            penalty = rho * cost * self.row_weight
            if fixed is not None:
                penalty[:p] = fixed
            solution = yield from self._minimize(
                x, ahead, penalty, mu * cost * self.variable_weight
            )
            if solution is None:
                return
            centre, last = x, multipliers
            x, multipliers, reached = solution
            self.moves = x - centre, (multipliers - ahead)[:p]
            instance.place(x, multipliers[:p], multipliers[p:])
            yield True
            excess = (multipliers - ahead) / penalty
            if excess @ (multipliers - last) < 0.0:
                momentum.restart()
            before, violation = violation, math.sqrt((excess * excess * self.row_weight).max())
            if reached:
                idle += fixed is None and mu == _LAST_WEIGHTS[1]
                mu = max(mu / _WEIGHT_FACTOR, _LAST_WEIGHTS[1])
                if violation > _FAST_FALL * before and rho < _LAST_WEIGHTS[0]:
                    rho *= _WEIGHT_FACTOR
                    if fixed is None:
                        momentum.restart()
            beta = momentum.advance() if self._accelerated else 0.0
            ahead = multipliers + beta * (multipliers - last)

    def _minimize(
        self, x: Array, ahead: Array, penalty: Array, proximal: Array
    ) -> Generator[bool | None, None, tuple[Array, Array, bool] | None]:
        """The proximal augmented Lagrangian's minimiser, its multipliers, and if it was reached."""
        instance, n, p = self.instance, self.instance.n, self.instance.p
        centre, values = x, self.values(x)
        # The multipliers' steps against each bound. They are updated, not recomputed, because a
        # large penalty magnifies the rounding in the values.
        above = ahead + penalty * (values - self.high)
        below = ahead + penalty * (values - self.low)
        smooth_gradient = instance.Q.multiply(x) + self.q
        steps, same_piece = 0, False
        while True:
            multipliers = np.maximum(above, 0.0) + np.minimum(below, 0.0)
            if same_piece:
                return x, multipliers, True
            gradient = smooth_gradient + multipliers[p:]
            gradient += instance.G.multiply_transposed(multipliers[:p])
            if steps:
                outer_step = ((multipliers - ahead) ** 2 / penalty).sum()
                outer_step += proximal @ (x - centre) ** 2
                if (gradient * gradient / proximal).sum() <= _ACCURACY**2 * outer_step:
                    return x, multipliers, True
            if steps == self.options.max_inner or self.inner >= self._patience:
                return x, multipliers, False
            steps += 1
            active = (multipliers != 0.0) | (above == below)
            shift, softness = self.diagonals(proximal, penalty * active)
            if not (yield from self.factorize(shift, softness)):
                return None
            solution, error = self.kkt.solve(np.concatenate((-gradient, np.zeros(p))), 1e-10)
            dx, dy = solution[:n], solution[n:]
            if not error < 1.0:
                return None
            slope = gradient @ dx
            if not slope < 0.0:
                return x, multipliers, True
            change = self.values(dx)
            # On the active rows the solve has the change without cancellation.
            np.copyto(change[:p], dy * softness, where=active[:p])
            bend = instance.Q.multiply(dx) + proximal * dx
            length, switched = _kernels.exact_line_search(
                above, below, change, penalty, slope, float(dx @ bend)
            )
            x, smooth_gradient = x + length * dx, smooth_gradient + length * bend
            change *= length * penalty
            above, below, same_piece = above + change, below + change, not switched
            yield False


class FirstNewton(AugmentedNewton):
    """Goes before the barrier, and wins if few bounds have changed sides since the last solve.

    Nothing shows that in advance, so it goes by how the solves before have fared.
    """

    def __init__(self, instance: Instance, options: Options, kkt: KKTSystem, method: str) -> None:
        super().__init__(instance, options, kkt, method, _FIRST_STEPS)
        self._rest = self._rest_left = 0

    def iterations(self, warm: bool) -> Iterations:
        if self._rest_left:
            self._rest_left, self._patience = self._rest_left - 1, 0
            return super().iterations(warm)
        self._patience = min(_FIRST_STEPS, _STEPS_PER_BARRIER_STEP * self.kkt.barrier_steps)
        longer_rest, self._rest = min(2 * self._rest or 1, _LONGEST_REST), 0
        return self._attempt(warm, longer_rest)

    def _attempt(self, warm: bool, rest_after_stall: int) -> Iterations:
        yield from super().iterations(warm)
        self._rest = self._rest_left = rest_after_stall
