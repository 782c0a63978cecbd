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
from ..._problem.costs import BLOCK_WORK
from ..._problem.options import Options
from .base import FactoredScheme, Iterations

_MAX_STEPS = 300
# The kernel's estimate of the error is rough, so the driver sees every point below this.
_NEAR = 3.0
# A step that leaves more than this of the least error may follow a ray, unless it is one of the
# first, which only undo the starting point.
_STUCK, _FIRST_RAY = 0.9, 3
# One such step is common on the way to a solution, so rays are looked for after this many in a row.
_STUCK_STEPS = 2
# It gives up after so many such steps in a row: far from a solution, and where the norms pass.
_FAR_PATIENCE, _NEAR_PATIENCE = 40, 10


class Barrier(FactoredScheme):
    kernel: BarrierSteps
    is_barrier = True

    def __init__(self, instance: Instance, options: Options, kkt: KKTSystem, method: str) -> None:
        super().__init__(instance, options, kkt)
        self.name = method + "/barrier"

    def prepare(self) -> Iterator[None]:
        yield from self.kkt.prepare()
        self.kernel = BarrierSteps(self.instance, self.kkt.kernel, self.eps, self.eps_rel)

    def iterations(self, warm: bool) -> Iterations:
        """A guess is no help to a method that keeps inside the bounds."""
        yield from self._run(discounts=True)
        if self.kernel.has_discounts:
            # The prices that looked huge may be the only real ones, and the rest rounding.
            yield from self._run(discounts=False)

    def _run(self, discounts: bool) -> Iterations:
        kernel, kkt = self.kernel, self.kkt
        self.inner += 1
        yield from kkt.run(kernel.start, discounts)
        yield None
        block, correctors = BLOCK_WORK / kkt.time, kkt.correctors
        steps = unseen = stuck = 0
        least_error = math.inf
        while steps < _MAX_STEPS and stuck < (_FAR_PATIENCE if least_error > 1 else _NEAR_PATIENCE):
            self.inner += 1
            if kkt.is_long:
                is_taken = yield from kkt.run(kernel.step, correctors)
            else:
                is_taken = kernel.step(correctors)
            if not is_taken:
                if kernel.is_worn_out:
                    break
                continue
            steps, unseen, error = steps + 1, unseen + 1, kernel.error
            if error < _STUCK * least_error or steps < _FIRST_RAY:
                least_error, stuck = error, 0
            else:
                stuck += 1
            # While there is progress, the driver's test would tell nothing new.
            self.has_rays = stuck >= _STUCK_STEPS
            if error < _NEAR or self.has_rays or unseen >= self.limit or unseen >= block:
                kernel.publish()
                kkt.barrier_steps = self.inner
                yield unseen
                unseen = 0
        if unseen:
            kernel.publish()
            yield unseen
