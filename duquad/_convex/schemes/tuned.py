"""What the tuned schemes share: the inner solver, and a judged point after each of its steps."""

import math
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import NamedTuple

import numpy as np

from ..._hot_loops.convex.steps import max_norm, priced_relief
from ..._kernels import Measures
from ..._problem.options import Options
from ..._problem.scheme import Scheme
from ..._problem.types import Array
from ..functions.calls import NotFinite
from ..functions.sample import Sample
from ..instance import ConvexInstance
from ..judge import Judge
from ..steps.descent import Descent, Lagrangian, Outcome
from ..steps.systems import OutOfTime
from .conflict import conflict_of_tangents

# After this many steps that lower neither the value nor the error, the curvature is learned anew.
# After as many again the solve has stalled.
_IDLE_STEPS = 20
# It is also learned anew after this many searches in a row have failed.
_FAILURES = 2
# With differences, their noise is allowed for after this many steps in a row within it.
_BLURRED = 4
# A solve that has been slow all along gets this part of its steps on top.
_IDLE_SHARE = 0.1
# Beyond this, x or the multipliers are running away and no proof has come of them.
RUNAWAY = 1e60
# A violation that has not halved between two of these step counts is taken to be stuck.
_FIRST_LOOK, _LOOK_GROWTH = 50, 4
# The lengths of the moves off an edge, as parts of x or of one.
_WAYS_INSIDE = (1.0, 1e-3, 1e-6, 1e-12)
_JUST_UNSOLVED = math.nextafter(1.0, 2.0)


class _Standing(NamedTuple):
    """What ranks an unsolved point."""

    error: float
    objective: float
    violations: Array
    y: Array


class Tuned(Scheme):
    instance: ConvexInstance
    _is_augmented: bool
    _error: float

    def __init__(self, instance: ConvexInstance, options: Options, method: str) -> None:
        super().__init__(instance, options)
        self.name = f"{method}/{'hessian' if instance.functions.has_hessian else 'quasi-newton'}"
        self._accelerated = method in ("falm", "idfgm")
        self._judge = instance.judge = Judge(instance.rows, self.eps, self.eps_rel)
        self._descent = Descent(instance.rows, options)

    def start(self, warm: bool) -> None:
        self._has_begun = False
        self._idle = self._failures = self._blurred = 0
        self._least_error, self._has_restarted = math.inf, False
        self._next_look, self._violation_then = _FIRST_LOOK, math.inf
        self._best: _Standing | None = None
        limit = self.options.time_limit
        self._descent.systems.deadline = math.inf if limit is None else perf_counter() + limit

    def advance(self, limit: int) -> int:
        """One step of the inner solver, so that limits are kept closely and lose no progress."""
        try:
            # A trial step may overflow, also in the user's functions, and is then shortened.
            with np.errstate(all="ignore"):
                outer = self._iterate() if self._has_begun else self._begin()
                is_idle = self._idle > _IDLE_STEPS + _IDLE_SHARE * self.inner
                is_noisy = self.instance.functions.has_differences and self._blurred >= _BLURRED
                self._measure(is_idle or is_noisy or self._failures > 0)
                if self._error <= 1.0 and self._escapes(self._judge.allowed_gap):
                    self.instance.sample = self._descent.sample
                    self._measure(False)
                    self._error = max(self._error, _JUST_UNSOLVED)
                    self._least_error, self._failures = math.inf, 0
        except NotFinite:
            self.stalled, self.has_point = True, False
            return 0
        except OutOfTime:
            self.has_point = False
            return 0
        self.has_point = True
        if self._error < 0.9 * self._least_error:
            self._least_error, self._idle, self._has_restarted = self._error, 0, False
        elif is_idle:
            # What was learned far away may hold the steps back.
            self.stalled |= self._has_restarted
            self._has_restarted, self._idle = True, 0
            self._descent.forget()
        ends_iteration = (outer or self._error <= 1.0) and not self.stalled
        return 1 if ends_iteration else 0

    def _begin(self) -> bool:
        instance = self.instance
        if np.isnan(instance.x[0]):
            raise NotFinite
        start = instance.sample
        for x in points_inside(instance.functions.project, start.x):
            if _is_finite(instance.sample):
                break
            instance.place(x, instance.y, None)
        if not _is_finite(instance.sample):
            instance.sample = start
        self._descent.start(instance.sample, instance.y, self._is_augmented)
        self._has_begun = True
        self._start_outer()
        return False

    def _start_outer(self) -> None:
        raise NotImplementedError

    def _iterate(self) -> bool:
        """Take a step by `_step`. True if it ended an outer iteration."""
        raise NotImplementedError

    def _escapes(self, tolerance: float) -> bool:
        """Whether the descent has left a point that passed for one that is lower by `tolerance`."""
        return False

    def _step(self, rows: Lagrangian) -> Outcome:
        descent = self._descent
        outcome = descent.step(rows)
        self.inner += 1
        self._idle += 1
        if outcome.is_clear:
            self._idle, self._has_restarted = 0, False
        self._blurred = 0 if outcome.is_clear else self._blurred + 1
        self._failures = 0 if outcome.length else self._failures + 1
        if self._failures == _FAILURES:
            descent.forget()
        self.instance.sample, self.instance.y = descent.sample, descent.y
        self.stalled = max_norm(descent.sample.x) > RUNAWAY
        return outcome

    def _measure(self, is_final: bool) -> None:
        self._measured, self._measures = self.instance.sample, self.instance.measure()
        self._error = self._judge.error(self._measures, is_final)

    def dual_ray(self) -> Array | None:
        ray, violation, is_stuck = self._own_ray(), self._measures.violation, self.stalled
        if self.inner >= self._next_look:
            is_stuck |= violation > max(0.5 * self._violation_then, self.eps)
            self._next_look, self._violation_then = _LOOK_GROWTH * self.inner, violation
        if is_stuck and violation > 0.0 and self.instance.rows.is_explicit:
            seconds = self._descent.systems.deadline - perf_counter()
            conflict = conflict_of_tangents(self.instance.sample, self.options, seconds)
            return ray if conflict is None else conflict
        return ray

    def _own_ray(self) -> Array | None:
        raise NotImplementedError

    def assess(self) -> tuple[float, Measures]:
        """Far from a solution the error is a poor guide, so the driver's ranks by value."""
        if self._measured is not self.instance.sample:
            # An average has taken the iterate's place.
            with np.errstate(all="ignore"):
                self._measure(False)
        error, measures = self._error, self._measures
        if not 1.0 < error < math.inf:
            return error, measures
        point = _Standing(error, measures.objective, self._judge.violations, self.instance.y)
        best = self._best
        if best is not None:
            # Twice the multipliers make an exact penalty.
            relief = priced_relief(point.violations, point.y, best.violations, best.y)
            gain = best.objective - point.objective + 2 * relief
            if gain < -self.eps_rel * abs(point.objective):
                return 2 * best.error, measures
            if gain > self.eps_rel * abs(point.objective) and error >= best.error:
                point = point._replace(error=max(math.nextafter(best.error, 0.0), _JUST_UNSOLVED))
        if best is None or point.error < best.error:
            self._best = point
        return point.error, measures


def points_inside(project: Callable[[Array], Array], x: Array) -> Iterator[Array]:
    """For a start on the edge of a function's domain, as of a root or a logarithm."""
    # Equal moves of all variables leave no vertex of a simplex.
    yield project(0.5 * (x + project(np.zeros(x.size))))
    for length in _WAYS_INSIDE:
        move = length * np.maximum(np.abs(x), 1.0)
        up, down = project(x + move), project(x - move)
        yield project(0.5 * (x + up))
        yield project((x + up + down) / 3)
        yield project(0.5 * (x + down))


def _is_finite(sample: Sample) -> bool:
    try:
        _ = sample.objective, sample.gradient, sample.values
        _ = sample.rows.is_explicit and sample.jacobian
    except NotFinite:
        return False
    return True
