"""IDGM and IDFGM on the exact oracle, with the active-set method."""

from collections.abc import Iterable, Iterator

from .. import _kernels
from .._kernels import ActiveSet, Gram, Instance
from .._linalg import convexity, kkt
from .._problem.options import Options
from .._problem.scheme import BLOCK_WORK, QPScheme
from .._problem.types import Array

_OPTIMAL, _RAY, _CROWDED = map(
    int, (_kernels.Outcome.OPTIMAL, _kernels.Outcome.RAY, _kernels.Outcome.CROWDED)
)
GRADIENT_BLOCK = 8
_REFINEMENTS = 3
# A pivot this small a part of its diagonal calls for a closer look at Q's condition.
_SUSPECT_PIVOT = 1e-7
# Multiply-adds in one piece of the set-up, which runs at the speed of matrix-matrix products.
_PANEL_WORK = 1_000_000_000

_FRESH, _RESUME, _REPAIR, _ASCEND, _SEED, _REFINE = range(6)


class ExactDual(QPScheme):
    """Gradient steps until the multipliers' signs settle, then the active-set method.

    The latter goes first after a warm start, whose working set is usually almost right, and
    when few rows are violated at the unconstrained minimiser.
    """

    _ascent: _kernels.ExactAscent | None = None

    def __init__(self, instance: Instance, options: Options, method: str) -> None:
        QPScheme.__init__(self, instance, options)
        self.name = method + "/exact"
        n = instance.n
        self._block = BLOCK_WORK // ((n + instance.p) * n) + 1
        self._first_repairs = 40 + n // 2
        self._crowd = 24 + n // 4
        # The active-set method lets a row be this far outside its bounds.
        self.slack = 1e-10 if options.eps > 1e-7 else 1e-3 * options.eps

    def prepare(self) -> Iterable[None]:
        instance = self.instance
        self.gram = gram = Gram(instance.Q, instance.G)
        self.active_set = ActiveSet(gram, instance, self.slack)
        return () if gram.sweep() > _SUSPECT_PIVOT else self._check_and_fill()

    def _check_and_fill(self) -> Iterator[None]:
        definite = self.gram.factor()
        yield
        if not (definite and self.gram.invert() * convexity.SINGULAR <= 1.0):
            kkt.require_convex(self.instance.Q)
            raise convexity.Semidefinite
        yield from self._fill()

    def _fill(self) -> Iterator[None]:
        n, p = self.instance.n, self.instance.p
        panel = max(64, min(_PANEL_WORK // (n * (n + p)), (p + 3) // 4))
        for first in range(0, p, panel):
            yield
            self.gram.fill(first, min(first + panel, p))

    def complete_oracle(self) -> None:
        if not self.gram.complete:
            self.gram.factor()
            self.gram.invert()
            for _ in self._fill():
                pass

    def ascent(self) -> _kernels.ExactAscent:
        if self._ascent is None:
            self.complete_oracle()
            accelerated = self.name.startswith("idfgm")
            self._ascent = _kernels.ExactAscent(self.gram, self.instance, accelerated)
        return self._ascent

    def start(self, warm: bool) -> None:
        if warm:
            self.active_set.seed()
        self._phase, self._left = _REPAIR if warm else _FRESH, self._first_repairs
        self.on_working_set, self._ascended, self.has_conflict = True, False, False

    def resume(self) -> None:
        if self.on_working_set:
            self._phase, self._left, self._ascended = _RESUME, self._first_repairs, False
        else:
            self.start(True)

    def advance(self, limit: int) -> int:
        phase = self._phase
        if phase == _ASCEND:
            return self._ascend(limit)
        if phase == _REFINE:
            return self._refine()
        budget = self._left if self._left < self._block else self._block
        budget = limit if limit < budget else budget
        if phase <= _RESUME:
            outcome, steps = self.active_set.resume(budget, phase == _FRESH, self._crowd)
        else:
            if phase == _SEED:
                self.active_set.seed()
                self.on_working_set = True
            outcome, steps = self.active_set.repair(budget)
        if outcome == _OPTIMAL:
            self._phase, self._left = _REFINE, _REFINEMENTS
        elif outcome == _RAY:
            self.has_conflict = self.stalled = True
        elif outcome != _CROWDED and steps < self._left:
            self._phase, self._left = _REPAIR, self._left - steps
        elif self._ascended:
            self.stalled = True
        else:
            self.ascent().start()
            self._phase, self._left = _ASCEND, GRADIENT_BLOCK + self.instance.n // 4
            self.on_working_set, self._ascended, self._until_look = False, True, GRADIENT_BLOCK
        return steps

    def _ascend(self, limit: int) -> int:
        steps = min(limit, self._until_look, self._block)
        active, switched = self.ascent().advance(steps)
        self._left -= steps
        self._until_look -= steps
        if not self._until_look:
            self._until_look = GRADIENT_BLOCK
            n, p = self.instance.n, self.instance.p
            if self._left <= 0 or (active <= n and switched <= 0.005 * active):
                self._phase, self._left = _SEED, 100 + 10 * (n + p)
        return steps

    def _refine(self) -> int:
        # The active set is right, yet the point failed the test: rounding in Q⁻¹ is to blame.
        self.active_set.refine()
        self._left -= 1
        self.stalled = not self._left
        return 1

    def dual_ray(self) -> Array | None:
        if self.has_conflict:
            return self.active_set.ray()
        # With a nearly dependent row in the set, the multipliers themselves run off along a ray.
        return self.instance.y.copy() if self.stalled else None
