"""Mehrotra's interior-point method on a fit.

Unlike the QP's barrier it can take its gradient from the residual, and let the factor only
precondition steps that multiply by A. Then neither an offset nor the condition is squared.
"""

import math

import numpy as np

from .._hot_loops.fits.fits import Sides
from .._kernels import inner_product
from .._problem.types import Array
from .conjugate import ConjugateGradients, Product
from .normal import SHIFT
from .position import FLATTEST
from .steps import Steps

_MOST_STEPS, _TO_BOUNDARY = 200, 0.995
# The start is the fit with springs on the limits that have this part of its curvature. Along the
# way there that may prove far smaller than the diagonal's, and then they are weakened.
_FIRST_STIFFNESS, _MOST_STARTS = 1e-2, 8
# A row gives by this part of its compliance, which keeps the system regular. Conjugate gradients
# need the second, since their products add the rows to A'A.
_SOFTNESS, _CAREFUL_SOFTNESS = 1e-16, 1e-6
# A step's error, squared and in the barrier's norm, is at most this, or else rounding.
_ACCURACY, _ROUNDING = 1e-2, 1e-28
# The least eigenvalue that is assumed for a step on products.
_UNKNOWN = 1e-8
# The bound is sought when the barrier's own gap is this part of what is allowed.
_GAP_SHARE = 0.7
# It gives up when the bound has failed this often, or when so many steps were cut this short.
_MOST_DOUBTS, _MOST_JAMS, _JAMMED = 12, 5, 1e-3
# The formed A'A serves until its rounding is this part of the objective.
_FORMED_ROUNDING = 1e-8
# It does not resolve a curvature below this part of the diagonal.
_FORMED_CURVATURE = 1e-10


def solve_inside(steps: Steps) -> None:
    """Until the run is over, or rounding or a conflict ends the steps."""
    at, run = steps.at, steps.at.run
    run.enter("products" if steps.factored is None else "factor", run.latest)
    if run.status is not None:
        return
    barrier, doubts = _Barrier(steps), 0
    for left in reversed(range(_MOST_STEPS)):
        is_last = not barrier.step() or not left or doubts >= _MOST_DOUBTS
        gap = min(barrier.sides.gap, barrier.objective)
        is_due = gap <= _GAP_SHARE * at.allowed_gap(barrier.objective)
        if not (is_due or is_last or run.wants_point()):
            run.outer += 1
            continue
        barrier.publish()
        measured, is_solved = at.judge()
        if is_due and not is_solved:
            steps.bound_by_multipliers()
            measured, is_solved = at.judge()
            doubts, barrier.is_careful = doubts + 1, True
        run.note(measured, is_solved)
        if is_last or run.status is not None:
            return


class _Barrier:
    def __init__(self, steps: Steps) -> None:
        self._steps, at = steps, steps.at
        self.sides = Sides(at.fit.low, at.fit.high, at.fit.compliance, at.fit.p)
        # The steps multiply by A, and conjugate gradients correct them.
        self.is_careful = steps.factored is None
        self._jams = 0
        self._take_point()
        if self.sides.inequalities:
            self._start()

    def _take_point(self) -> None:
        at = self._steps.at
        self._x, self._values, self._gradient = at.x, at.values, at.gradient
        self.objective, self._anchor = at.objective, at.x

    def _start(self) -> None:
        steps, at, fit = self._steps, self._steps.at, self._steps.at.fit
        is_limited = np.isfinite(fit.low) | np.isfinite(fit.high)
        springs, curvature = is_limited / fit.compliance, 1.0
        for _ in range(_MOST_STARTS):
            if (normal := steps.factored) is None:
                break
            weights = _FIRST_STIFFNESS * curvature * springs
            pull = at.force(weights * self._outside())
            system, total = steps.with_springs(weights), self._gradient + pull
            d = self._corrected(system, total) if self.is_careful else -system[1](total)
            bend = at.bend(d) if self.is_careful else normal.bend(d)
            met = inner_product(d, bend) / (inner_product(d * fit.curvature, d) or 1.0)
            self._move(d)
            if not 0.0 < met < _FIRST_STIFFNESS * curvature:
                break
            curvature = max(met, FLATTEST)
            self.is_careful |= curvature < _FORMED_CURVATURE
        outside = self._outside()
        energy = 2.0 * self.objective + curvature * inner_product(springs * outside, outside)
        # A row's force may be a sum over all rows, and a start that is too far inside costs little.
        energy = (energy or 1.0) / self.sides.count * (1 + fit.p) ** 2
        self.sides.start(self._values, np.sqrt(energy / curvature * fit.compliance), energy)

    def _outside(self) -> Array:
        fit = self._steps.at.fit
        return self._values - np.minimum(np.maximum(self._values, fit.low), fit.high)

    def _move(self, d: Array) -> None:
        at, normal = self._steps.at, self._steps.factored
        self._x = x = self._x + d
        if normal is not None and not self.is_careful:
            bend, way = normal.bend(d), x - self._anchor
            self.objective += inner_product(d, self._gradient) + 0.5 * inner_product(d, bend)
            self._values, self._gradient = self._values + at.stacked(d), self._gradient + bend
            error = SHIFT * inner_product(at.fit.curvature * way, way)
            if error <= _FORMED_ROUNDING * self.objective:
                return
        at.place(x)
        self._take_point()

    def publish(self) -> None:
        """Give the position the multipliers, and the nearest x in the box."""
        at = self._steps.at
        at.multipliers = self.sides.multipliers(False)
        x = np.minimum(np.maximum(self._x, at.lb), at.ub)
        if not np.array_equal(x, at.x):
            at.place(x)

    def step(self) -> bool:
        """False if no more will help."""
        steps, sides = self._steps, self.sides
        if self.is_careful and self._anchor is not self._x:
            self._move(np.zeros(self._x.size))
        weights = sides.weigh(self._values, _CAREFUL_SOFTNESS if self.is_careful else _SOFTNESS)
        system = steps.with_springs(weights)
        if sides.inequalities:
            _, rates = self._direction(system, weights, steps.factored is None)
            sides.aim(min(sides.follow(rates), 1.0))
        d, rates = self._direction(system, weights, self.is_careful)
        length = min(_TO_BOUNDARY * sides.follow(rates), 1.0)
        if not math.isfinite(inner_product(d, d) + length):
            return False
        sides.advance(length)
        self._move(length * d)
        self._jams = self._jams + 1 if length < _JAMMED else 0
        return self._jams < _MOST_JAMS

    def _direction(
        self, system: tuple[Product, Product], weights: Array, is_careful: bool
    ) -> tuple[Array, Array]:
        """The steps of x and of the values."""
        at, normal = self._steps.at, self._steps.factored
        n, p = at.fit.n, at.fit.p
        ahead = self.sides.multipliers(True)
        if is_careful or normal is None or not p:
            total = self._gradient + at.force(ahead)
            d = self._corrected(system, total) if is_careful else -system[1](total)
            return d, at.stacked(d)
        # The rows' forces come from the factor: their weights would magnify the rounding in Gd.
        now = self.sides.multipliers(False)
        change, weights = ahead[:p] - now[:p], np.where(weights[:p], weights[:p], 1.0)
        now[p:] = ahead[p:]
        both = normal.solve(-self._gradient - at.force(now), -change / weights)
        return both[:n], np.concatenate(((both[n : n + p] - change) / weights, both[:n]))

    def _corrected(self, system: tuple[Product, Product], total: Array) -> Array:
        steps, at, sides = self._steps, self._steps.at, self.sides
        cg = ConjugateGradients(*system, total)
        energy = sides.gap / sides.inequalities if sides.gap else at.allowed_gap(self.objective)
        enough = _ACCURACY * energy * (steps.least_eigenvalue if steps.factored else _UNKNOWN)
        while cg.step() and cg.steps < steps.most_steps and not at.run.is_late():
            if cg.error <= max(enough, _ROUNDING * cg.fall):
                break
        return cg.d
