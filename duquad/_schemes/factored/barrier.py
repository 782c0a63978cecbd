"""The proximal method of multipliers with its kinks smoothed by a barrier.

Semismooth Newton steps cross the bounds a few at a time, which takes hundreds of factorizations on
a cold, nearly linear problem. Here every bound gets a positive slack, and one Newton step, with
Mehrotra's predictor and corrector, is taken for each value of the barrier's weight.
"""

import math
from collections.abc import Iterator

from ..._kernels import BarrierSteps, Instance
from ..._linalg.kkt import KKTSystem
from ..._problem.options import Options
from ..._problem.scheme import BLOCK_WORK
from .base import FactoredScheme, Iterations

# The proximal weight and the inverse penalty, in the scaled and balanced variables. It falls at
# each step, and rises when the factor breaks down.
_FIRST_REGULARIZATION, _LEAST_REGULARIZATION = 1e-7, 1e-13
_REGULARIZATION_FALL, _REGULARIZATION_RISE = 0.2, 30.0
_TO_THE_BOUNDARY = 0.995
_MAX_STEPS = 200
# The kernel's estimate of the error is rough, so the driver sees every point below this.
_NEAR = 3.0
# The first directions only undo the starting point.
_FIRST_RAY = 3
# With slack @ dual this far below the tolerance for so many steps, Newton's method does better.
_SPENT_BARRIER, _SPENT_STEPS = 1e-8, 5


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
        regularization, block = _FIRST_REGULARIZATION, BLOCK_WORK / kkt.time
        steps = unseen = spent_steps = 0
        least_error = math.inf
        while steps < _MAX_STEPS and spent_steps <= _SPENT_STEPS and regularization < 1.0:
            self.inner += 1
            weights = regularization * primal_weight, regularization / primal_weight
            if kkt.is_long:
                taken = yield from kkt.run(kernel.step, *weights, _TO_THE_BOUNDARY)
            else:
                taken = kernel.step(*weights, _TO_THE_BOUNDARY)
            if not taken:
                regularization *= _REGULARIZATION_RISE
                continue
            steps, unseen, error = steps + 1, unseen + 1, kernel.error
            # Progress needs no second look. Where it ends, the driver may find a ray.
            is_stuck = not error < 0.9 * least_error
            least_error = min(error, least_error)
            if (
                error < _NEAR
                or unseen >= min(self.limit, block)
                or (is_stuck and steps >= _FIRST_RAY)
            ):
                kernel.publish()
                self.has_rays, kkt.barrier_steps = is_stuck and steps >= _FIRST_RAY, self.inner
                yield unseen
                unseen = 0
            # Whichever side has further to go is held back less.
            primal_move, dual_move = kernel.primal_move, kernel.dual_move
            if 0.0 < primal_move < math.inf and 0.0 < dual_move < math.inf:
                primal_weight = math.sqrt(primal_weight * dual_move / primal_move)
                primal_weight = min(max(primal_weight, 1e-100), 1e100)
            regularization = max(_REGULARIZATION_FALL * regularization, _LEAST_REGULARIZATION)
            spent_steps += kernel.complementarity < _SPENT_BARRIER * self.eps * min(cost, 1.0)
        if unseen:
            kernel.publish()
            yield unseen
