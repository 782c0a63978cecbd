"""The proximal method of multipliers with its kinks smoothed by a barrier.

Semismooth Newton steps cross the bounds a few at a time, which takes hundreds of factorizations on
a cold, nearly linear problem. Here every bound gets a positive slack, and one Newton step, with
Mehrotra's predictor and corrector, is taken for each value of the barrier's weight.
"""

import math
from collections.abc import Iterator

from ..._hot_loops.schemes.factored import BarrierSteps
from ..._kernels import Instance
from ..._linalg.kkt import KKTSystem
from ..._problem.options import Options
from ..._problem.scheme import BLOCK_WORK
from .base import FactoredScheme, Iterations

# The proximal weight and the inverse penalty, in the scaled and balanced variables. Each falls to
# the usual size, at which the factor is accurate, and beyond that only while it holds back the
# residual of its side. Both rise when the factor breaks down.
_FIRST_REGULARIZATION, _USUAL_REGULARIZATION, _LEAST_REGULARIZATION = 1e-7, 1e-8, 1e-13
_REGULARIZATION_FALL, _REGULARIZATION_RISE = 0.15, 30.0
# A regularisation holds a residual back if it leaves this part of it, and that is still this many
# tolerances.
_HELD_PART, _HELD_ERROR = 0.1, 0.1
# Below this part of the objective's size, the primal weight would leave the rows no penalty.
_LEAST_PRIMAL_WEIGHT = 1e-3
# Its square must not overflow.
_MOST_PRIMAL_WEIGHT = 1e100
_MAX_STEPS = 200
# The kernel's estimate of the error is rough, so the driver sees every point below this.
_NEAR = 3.0
# A step that leaves more than this of the least error may follow a ray, unless it is one of the
# first, which only undo the starting point.
_STUCK, _FIRST_RAY = 0.9, 3
# With its error, or slack @ dual, this far below the tolerance, a barrier that is stuck for so many
# steps is spent. Newton's method then takes over, which may cost hundreds more.
_SPENT_ERROR, _SPENT_BARRIER, _SPENT_STEPS = 1e-2, 1e-8, 20


class Barrier(FactoredScheme):
    kernel: BarrierSteps

    def __init__(self, instance: Instance, options: Options, kkt: KKTSystem, method: str) -> None:
        super().__init__(instance, options, kkt)
        self.name = method + "/barrier"

    def prepare(self) -> Iterator[None]:
        yield from self.kkt.prepare()
        self.kernel = BarrierSteps(self.instance, self.kkt.kernel, self.eps, self.eps_rel)

    def iterations(self, warm: bool) -> Iterations:
        """A guess is no help to a method that keeps inside the bounds."""
        kernel, kkt = self.kernel, self.kkt
        primal_weight = cost = kernel.cost_size()
        self.inner += 1
        yield from kkt.run(kernel.start, cost)
        yield None
        proximal = softness = _FIRST_REGULARIZATION
        usual, held_error, block = _USUAL_REGULARIZATION, _HELD_ERROR, BLOCK_WORK / kkt.time
        steps = unseen = spent_steps = 0
        least_error, spent_barrier = math.inf, _SPENT_BARRIER * self.eps * min(cost, 1.0)
        least_weight = _LEAST_PRIMAL_WEIGHT * cost
        # Comparisons stand in for min and max, which would add a tenth to a small problem's step.
        while steps < _MAX_STEPS and spent_steps <= _SPENT_STEPS and softness < 1.0:
            self.inner += 1
            held_primal = _HELD_PART * kernel.primal_residual
            held_dual = _HELD_PART * kernel.dual_residual
            rho, delta = proximal * primal_weight, softness / primal_weight
            if kkt.is_long:
                is_taken = yield from kkt.run(kernel.step, rho, delta)
            else:
                is_taken = kernel.step(rho, delta)
            if not is_taken:
                proximal *= _REGULARIZATION_RISE
                softness *= _REGULARIZATION_RISE
                usual = max(math.sqrt(proximal * softness), _USUAL_REGULARIZATION)
                continue
            steps, unseen, error = steps + 1, unseen + 1, kernel.error
            is_stuck = steps >= _FIRST_RAY and not error < _STUCK * least_error
            least_error = error if error < least_error else least_error
            # While there is progress, the driver's test would tell nothing new.
            if error < _NEAR or is_stuck or unseen >= self.limit or unseen >= block:
                kernel.publish()
                self.has_rays, kkt.barrier_steps = is_stuck, self.inner
                yield unseen
                # If the norms pass and the point does not, single entries want more.
                unseen, held_error = 0, held_error if error > 1.0 else 0.0
                is_spent = error < _SPENT_ERROR or kernel.complementarity < spent_barrier
                spent_steps += is_stuck and is_spent
            primal_move, dual_move = kernel.primal_move, kernel.dual_move
            holds = rho * primal_move > held_dual and kernel.dual_error > held_error
            proximal = _lowered(proximal, _LEAST_REGULARIZATION if holds else usual)
            holds = delta * dual_move > held_primal and kernel.primal_error > held_error
            softness = _lowered(softness, _LEAST_REGULARIZATION if holds else usual)
            # Whichever side has further to go is held back less.
            if 0.0 < primal_move < math.inf and 0.0 < dual_move < math.inf:
                primal_weight = (primal_weight * dual_move / primal_move) ** 0.5
                if not least_weight < primal_weight < _MOST_PRIMAL_WEIGHT:
                    primal_weight = min(max(primal_weight, least_weight), _MOST_PRIMAL_WEIGHT)
        if unseen:
            kernel.publish()
            yield unseen


def _lowered(regularization: float, floor: float) -> float:
    lower = _REGULARIZATION_FALL * regularization
    return lower if lower > floor else floor if floor < regularization else regularization
