"""Newton's step on the Lagrangian, and the lower bound that it gives.

For any multipliers, the least value of the Lagrangian is below the least objective. Conjugate
gradients come near that value, and the least eigenvalue tells what they have left.
"""

import math
from collections.abc import Callable

import numpy as np

from .._hot_loops.convex.steps import max_norm
from .._kernels import inner_product
from .._linalg.scaling import column_squares
from .._problem.types import Array
from .conjugate import ConjugateGradients, Product
from .normal import SHIFT, Normal
from .position import FLATTEST, Position

# A smaller Ritz value is rounding.
_RESOLVED = 1e-14
# A direction that products have not met shows only in the gradient. It is allowed for down to this
# singular value, with columns of unit length.
_HIDDEN = 1e-8
# Conjugate gradients leave this part of what is allowed.
_SHARE = 0.25
# They start again when the objective has fallen to this part, whose digits their sums then lack.
_COLLAPSE = 1e-10
# With a factor, more steps than this chase rounding.
_MOST_FACTORED_STEPS = 200
# The most curvature that a limit's spring has over the fit's, in a bound.
_STIFFNESS = 1e3
# The rounding in a factor, as a part of its stiffest row.
_FACTOR_ROUNDING = 1e-15


class Steps:
    # It preconditions them, once its factor is known to be affordable.
    factored: Normal | None = None
    # The count of products at which they pause.
    patience = math.inf
    # What the last factor is off by, with columns of unit length.
    _shift = SHIFT

    def __init__(self, at: Position) -> None:
        self.at = at
        # With columns of unit length, no eigenvalue is below the first, and one below the second.
        self._proven, self._flattest = float((at.floor / at.fit.curvature).min()), 1.0

    def use_factor(self, normal: Normal | None, budget: float = math.inf) -> bool:
        if normal is not None and normal.is_affordable(self.at.run, budget):
            self.factored = normal
        return self.factored is not None

    @property
    def has_floor(self) -> bool:
        """Whether a diagonal below A'A can bound the objective with no step."""
        return self._proven > _RESOLVED

    @property
    def least_eigenvalue(self) -> float:
        """Of the preconditioned system."""
        if self.factored is None:
            return max(self._proven, self._flattest)
        return self._proven / (self._proven + self._shift)

    @property
    def most_steps(self) -> int:
        most = self.at.run.options.max_inner
        return most if self.factored is None else min(most, _MOST_FACTORED_STEPS)

    def with_springs(self, weights: Array) -> tuple[Product, Product]:
        """The product with A'A + ridge + C' diag(weights) C, and a preconditioner."""
        at, fit = self.at, self.at.fit

        def multiply(d: Array) -> Array:
            return at.bend(d) + at.force(weights * at.stacked(d))

        if self.factored is not None:
            stiffest = max_norm(weights[: fit.p] * fit.compliance[: fit.p]) if fit.p else 0.0
            self._shift = SHIFT + _FACTOR_ROUNDING * stiffest
            return multiply, self.factored.factorize(weights, at.run.options.threads)
        diagonal = fit.curvature + weights[fit.p :]
        if fit.p:
            diagonal += column_squares(fit.G, weights[: fit.p])
        return multiply, lambda force: force / diagonal

    def bound_by_multipliers(self) -> None:
        """A barrier leaves a trace of each. So each limit resists only as far as it can afford."""
        at, fit, firmest = self.at, self.at.fit, _STIFFNESS / self.at.fit.compliance
        multipliers = at.multipliers
        weights = np.fmin(np.abs(multipliers / at.beyond(at.values, multipliers)), firmest)
        weights = np.where(fit.low == fit.high, firmest, np.where(multipliers, weights, 0.0))
        cg = ConjugateGradients(*self.with_springs(weights), at.gradient + at.force(multipliers))
        if (left := self._converge(cg, None, None)) < math.inf:
            rates = at.stacked(cg.d)
            after, values = multipliers + weights * rates, at.values + rates
            is_wrong = (after * multipliers < 0.0) & (fit.low < fit.high)
            kept = np.where(is_wrong, 0.0, after)
            rise = inner_product(kept, at.beyond(values, kept))
            rise -= 0.5 * inner_product(weights * rates, rates)
            self._raise_bound(cg, rise, left, at.force(after - kept))

    def on_face(
        self, is_held: np.ndarray, is_futile: Callable[[ConjugateGradients], bool]
    ) -> Array:
        """The step of the other variables, on products."""
        at = self.at
        give = np.where(is_held, 0.0, 1.0 / at.fit.curvature)
        cg = ConjugateGradients(at.bend, give.__mul__, at.gradient)
        if (left := self._converge(cg, is_held, is_futile)) < math.inf:
            is_wrong = is_held & (at.beyond(at.x, -cg.gradient) != 0.0)
            self._raise_bound(cg, 0.0, left, np.where(is_wrong, cg.gradient, 0.0))
        return cg.d

    def _converge(
        self,
        cg: ConjugateGradients,
        is_held: np.ndarray | None,
        is_futile: Callable[[ConjugateGradients], bool] | None,
    ) -> float:
        """How far the model may fall yet. Infinite unless that is little enough."""
        at, run, next_look = self.at, self.at.run, 0
        while True:
            value = max(at.objective - cg.fall, 0.0)
            enough, left = _SHARE * at.allowed_gap(value), 0.5 * cg.error / self.least_eigenvalue
            if left <= enough and cg.steps >= next_look:
                if self.factored is None:
                    next_look = cg.steps + 1 + cg.steps // 20
                    left = self._estimate(cg, is_held, value)
                if left <= enough:
                    return left
            is_spent = cg.steps >= self.most_steps or run.inner >= self.patience or run.is_late()
            if is_spent or value < _COLLAPSE * at.objective:
                return math.inf
            if (is_futile is not None and cg.steps and is_futile(cg)) or not cg.step():
                return math.inf

    def _estimate(self, cg: ConjugateGradients, is_held: np.ndarray | None, value: float) -> float:
        at = self.at
        gradient = cg.gradient if is_held is None else np.where(is_held, 0.0, cg.gradient)
        steepest = max_norm(at.unit * gradient)
        if steepest > _SHARE * at.allowed_slope + at.rounding:
            return math.inf
        proven = 0.5 * inner_product(gradient / at.floor, gradient)
        if self._may_hide(steepest, value):
            return proven
        ritz = cg.least_eigenvalue()
        self._flattest = min(self._flattest, ritz if ritz > _RESOLVED else FLATTEST)
        return min(proven, 0.5 * cg.error / self._flattest)

    def _may_hide(self, slope: float, value: float) -> bool:
        """Whether the objective could fall by its tolerance along a direction with this slope."""
        return slope > _HIDDEN * math.sqrt(2.0 * self.at.tolerance * max(value, 0.0))

    def _raise_bound(self, cg: ConjugateGradients, rise: float, left: float, wrong: Array) -> None:
        """To the Lagrangian's value after the step, less what the `wrong` multipliers may hide."""
        at = self.at
        value = at.objective + inner_product(at.gradient, cg.d) + cg.energy() + rise
        unbalanced = np.maximum(at.unit * np.abs(wrong) - at.rounding, 0.0)
        # The steps have not met the directions that these limits block.
        is_unknown = self.factored is not None or self._may_hide(max_norm(unbalanced), value)
        flattest = self._proven if is_unknown else self.least_eigenvalue
        hidden = 0.5 * inner_product(unbalanced, unbalanced) / flattest
        at.bound = max(at.bound, value - (math.sqrt(left) + math.sqrt(hidden)) ** 2)
