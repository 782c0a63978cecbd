"""The dual methods on the exact oracle: gradient steps and an active-set method."""

import math
from collections.abc import Iterable, Iterator

from .._hot_loops.linalg.sparse import is_dominant
from .._hot_loops.schemes.exact import ActiveSet, ExactAscent, Gram, Outcome
from .._kernels import Instance
from .._linalg import convexity, kkt
from .._problem import costs
from .._problem.costs import BLOCK_WORK
from .._problem.options import Options
from .._problem.scheme import QPScheme
from .._problem.types import Array

_OPTIMAL, _RAY, _CROWDED, _DESCENT = map(
    int, (Outcome.OPTIMAL, Outcome.RAY, Outcome.CROWDED, Outcome.DESCENT)
)
GRADIENT_BLOCK = 8
# Corrections of a point that fails the test: of rounding alone, and with proximal steps.
_REFINEMENTS, _PROXIMAL_STEPS = 3, 25
# Multiply-adds in one piece of the set-up, which runs at the speed of matrix-matrix products.
_PANEL_WORK = 1_000_000_000
# Where a row fails the test in any case, the violation that is overlooked shrinks by this.
_FINER_SLACK = 1e-6

_FRESH, _RESUME, _REPAIR, _ASCEND, _SEED, _CORRECT = range(6)


def overlooked_violation(eps: float) -> float:
    """How far the active-set method lets a row be outside its bounds."""
    return 1e-10 if eps > 1e-7 else 1e-3 * eps


def invert_with_shift(gram: Gram, instance: Instance) -> bool:
    """For a singular Q. An indefinite one is refused; False if even the shift does not serve."""
    if not is_dominant(instance.Q):
        gram.shift_by_rounding(convexity.NEGATIVE_ROUNDING, convexity.LEAST_DIAGONAL)
        if not gram.invert() < math.inf:
            kkt.require_convex(instance.Q, convexity.variable_units(instance))
    gram.shift_by_scale()
    return gram.invert() < math.inf


class ExactDual(QPScheme):
    """Gradient steps until the multipliers' signs settle, then the active-set method.

    The latter goes first after a warm start, whose working set is usually almost right, and
    when few rows are violated at the unconstrained minimiser. A singular Q, if `singular_method`
    names a method that takes one, is shifted and solved for by proximal steps.
    """

    _ascent: ExactAscent | None = None
    _descends = _is_shifted = False
    _ascends, _corrections = True, _REFINEMENTS

    def __init__(
        self, instance: Instance, options: Options, method: str, singular_method: str | None
    ) -> None:
        QPScheme.__init__(self, instance, options)
        self._method, self._singular_method = method, singular_method
        self.slack = overlooked_violation(options.eps)
        self.gram = Gram(instance)
        self.active_set = ActiveSet(self.gram, instance, self.slack)
        # It hands over when it has spent what the barrier would, and looks halfway.
        self._patience = costs.dense_barrier_work(instance)
        work = min(self._patience // 2, BLOCK_WORK)
        self._block = int(work) // ((instance.n + instance.p) * instance.n) + 1

    def _forgo_ascent(self, takes_crowds: bool) -> None:
        size = self.instance.n + self.instance.p
        self._first_repairs, self._ascends = costs.most_repairs(size), False
        if takes_crowds:
            self._crowd = size

    def prepare(self) -> Iterable[None]:
        is_tall, self.name = costs.is_tall(self.instance), self._method + "/exact"
        self._first_repairs, self._crowd = costs.first_repairs(self.instance)
        if is_tall:
            self._forgo_ascent(costs.repairs_beat_barrier(self.instance))
        condition = self.gram.invert()
        if not condition * convexity.SINGULAR <= 1.0:
            self._invert_with_shift()
        elif costs.is_stiff(self.instance, condition):
            self._forgo_ascent(False)
        return self._fill() if self.gram.is_large and not is_tall else ()

    def reload(self) -> None:
        """Take the instance's new matrices, and keep the working set. Raises as `prepare` does."""
        if self._is_shifted:
            self.gram.unshift()
        self._is_shifted, self._ascends, self._corrections = False, True, _REFINEMENTS
        self._ascent, self.active_set.is_stale = None, True
        # The rows of T are left until they are wanted.
        self.prepare()

    def _invert_with_shift(self) -> None:
        if self._singular_method is None or not invert_with_shift(self.gram, self.instance):
            raise convexity.Semidefinite
        self._forgo_ascent(True)
        self.name, self._is_shifted = self._singular_method + "/exact", True
        self._corrections = _PROXIMAL_STEPS

    def _fill(self) -> Iterator[None]:
        n, p = self.instance.n, self.instance.p
        panel = max(64, min(_PANEL_WORK // (n * (n + p)), (p + 3) // 4))
        yield
        self.gram.fill_box()
        for first in range(0, p, panel):
            yield
            self.gram.fill(first, min(first + panel, p))

    def complete_oracle(self) -> None:
        if not self.gram.complete:
            for _ in self._fill():
                pass

    def ascent(self) -> ExactAscent:
        if self._ascent is None:
            self.complete_oracle()
            self._ascent = ExactAscent(self.gram, self.instance, self._method != "idgm")
        return self._ascent

    def start(self, warm: bool) -> None:
        self.active_set.work, self.active_set.slack = 0.0, self.slack
        if warm:
            self.active_set.seed()
        self._phase, self._left = _REPAIR if warm else _FRESH, self._first_repairs
        self.on_working_set, self._ascended, self._corrected = True, False, 0
        self.has_conflict = self._descends = False

    def resume(self) -> None:
        if self.on_working_set and not (self.has_conflict or self._corrected):
            self._phase, self._left = _RESUME, self._first_repairs
            self._ascended, self.active_set.work = False, 0.0
        else:
            self.start(True)

    def advance(self, limit: int) -> int:
        phase, active_set = self._phase, self.active_set
        if phase == _ASCEND:
            return self._ascend(limit)
        budget = self._left if self._left < self._block else self._block
        budget = limit if limit < budget else budget
        if phase <= _RESUME:
            outcome, steps = active_set.resume(budget, phase == _FRESH, self._crowd)
        elif phase == _CORRECT:
            outcome, steps = self._correct(), 1
        else:
            if phase == _SEED:
                active_set.seed()
                self.on_working_set = True
            outcome, steps = active_set.repair(budget)
        if outcome == _OPTIMAL and self._is_shifted and phase != _CORRECT:
            # The first proximal step all but solves the problem, and one more shows it.
            outcome = active_set.correct(False)
        if outcome == _OPTIMAL:
            self._phase = _CORRECT
        else:
            self._go_on(outcome, steps)
        return steps

    def _go_on(self, outcome: int, steps: int) -> None:
        self.has_conflict, self._descends = outcome == _RAY, outcome == _DESCENT
        if self.has_conflict or self._descends or self.active_set.work > self._patience:
            self.stalled = True
        elif outcome != _CROWDED and steps < self._left:
            self._phase, self._left = _REPAIR, self._left - steps
        elif self._ascended or not self._ascends:
            self.stalled = True
        else:
            self.ascent().start()
            self._phase, self._left = _ASCEND, GRADIENT_BLOCK + self.instance.n // 4
            self.on_working_set, self._ascended, self._until_look = False, True, GRADIENT_BLOCK

    def _ascend(self, limit: int) -> int:
        steps = min(limit, self._until_look, self._block)
        active, switched = self.ascent().advance(steps)
        self.active_set.work += steps * active * (self.instance.n + self.instance.p)
        self._left -= steps
        self._until_look -= steps
        if not self._until_look:
            self._until_look = GRADIENT_BLOCK
            n, p = self.instance.n, self.instance.p
            if self._left <= 0 or (active <= n and switched <= 0.005 * active):
                self._phase, self._left = _SEED, costs.most_repairs(n + p)
        return steps

    def _correct(self) -> int:
        """The working set seemed right, yet the point failed the test."""
        self._corrected += 1
        self.stalled = self._corrected >= self._corrections
        if self._corrected == 2:
            self.active_set.slack = _FINER_SLACK * self.slack
        return self.active_set.correct(True)

    def dual_ray(self) -> Array | None:
        if self.has_conflict:
            return self.active_set.ray()
        # With a nearly dependent row in the set, the multipliers themselves run off along a ray.
        return self.instance.y.copy() if self.stalled else None

    def primal_ray(self) -> Array | None:
        return self.active_set.descent() if self._descends else None
