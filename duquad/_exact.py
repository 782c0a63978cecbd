"""IDGM and IDFGM on the exact oracle, with the active-set finish."""

from collections.abc import Iterator

from . import _convexity, _kernels, _saddle
from ._kernels import Instance
from ._options import Options
from ._scheme import BLOCK_WORK, Scheme
from ._types import Array

_OPTIMAL, _RAY = int(_kernels.Outcome.OPTIMAL), int(_kernels.Outcome.RAY)
_GRADIENT_BLOCK = 8
_REFINEMENTS = 3
# Multiply-adds in one piece of the set-up, which runs at the speed of matrix-matrix products.
_PANEL_WORK = 1_000_000_000

_RESUME, _REPAIR, _ASCEND, _SEED, _REFINE = range(5)


def finish_slack(options: Options) -> float:
    """How far outside its bounds the finish lets a row be."""
    return min(1e-3 * options.eps, 1e-10)


class ExactDual(Scheme):
    """Gradient steps until the multipliers' signs settle, then the finish.

    A warm start tries the finish first, since the last active set is usually almost right.
    """

    def __init__(self, instance: Instance, options: Options, method: str) -> None:
        super().__init__(instance, options)
        self.name = method + "/exact"
        self.accelerated = method == "idfgm"
        size = instance.n + instance.p
        self._block = max(1, BLOCK_WORK // (size * instance.n))
        self.warm_repairs = 40 + instance.n // 2
        self._cold_repairs = 100 + 10 * size
        self.most_steps = _GRADIENT_BLOCK + instance.n // 4
        self._ray_found = False

    def prepare(self) -> Iterator[None]:
        instance = self.instance
        n, p = instance.n, instance.p
        self.gram = gram = _kernels.Gram(instance.Q, instance.G)
        definite = gram.factor() > _convexity.SINGULAR
        yield
        if not definite or gram.invert() * _convexity.SINGULAR > 1.0:
            _saddle.require_convex(instance.Q)
            raise _convexity.Semidefinite
        panel = max(64, _PANEL_WORK // (n * (n + p)))
        panel = min(panel, max(64, (p + 3) // 4))
        for first in range(0, p, panel):
            yield
            gram.fill(first, min(first + panel, p))
        self._ascent = _kernels.ExactAscent(gram, instance, self.accelerated)
        self._finish = _kernels.Finish(gram, instance, finish_slack(self.options))

    def start(self, warm: bool) -> None:
        self._ray_found = False
        if warm:
            self._finish.seed()
            self._phase, self._left, self._ascended = _REPAIR, self.warm_repairs, False
            self.finished = True
        else:
            self._begin_ascent()

    def resume(self) -> None:
        if self.finished:
            self._phase, self._left, self._ascended = _RESUME, self.warm_repairs, False
        else:
            self.start(True)

    def advance(self, limit: int) -> int:
        phase = self._phase
        if phase == _ASCEND:
            return self._ascend(limit)
        if phase == _REFINE:
            return self._refine()
        if phase == _SEED:
            self._finish.seed()
            self.finished = True
        budget = min(limit, self._left, self._block)
        finish = self._finish
        outcome, steps = finish.resume(budget) if phase == _RESUME else finish.repair(budget)
        if outcome == _OPTIMAL:
            self._phase, self._left = _REFINE, _REFINEMENTS
        elif outcome == _RAY:
            self._ray_found = self.stalled = True
        elif steps < self._left:
            self._phase, self._left = _REPAIR, self._left - steps
        elif self._ascended:
            self.stalled = True
        else:
            self._begin_ascent()
        return steps

    def _begin_ascent(self) -> None:
        self._ascent.start()
        self._phase, self._left, self._ascended = _ASCEND, self.most_steps, True
        self._until_look = _GRADIENT_BLOCK
        self.finished = False

    def _ascend(self, limit: int) -> int:
        steps = min(limit, self._until_look, self._block)
        active, switched = self._ascent.advance(steps)
        self._left -= steps
        self._until_look -= steps
        if not self._until_look:
            self._until_look = _GRADIENT_BLOCK
            settled = active <= self.instance.n and switched <= 0.005 * active
            if settled or self._left <= 0:
                self._phase, self._left = _SEED, self._cold_repairs
        return steps

    def _refine(self) -> int:
        # The active set is right, yet the point failed the test: rounding in Q⁻¹ is to blame.
        self._finish.refine()
        self._left -= 1
        self.stalled = not self._left
        return 1

    def dual_ray(self) -> Array | None:
        if self._ray_found:
            return self._finish.ray()
        # With a nearly dependent row in the set, the multipliers themselves run off along a ray.
        return self.instance.y.copy() if self.stalled else None
