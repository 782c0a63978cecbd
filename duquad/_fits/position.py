"""The point of a fit that is too large for a dense factor, and the test that ends its solve.

The rows and the box are stacked, as C = (G; I).
"""

import math

import numpy as np

from .._hot_loops.convex.steps import max_norm
from .._kernels import inner_product
from .._problem.types import Array
from .problem import Fit
from .run import Iterate, Run

# The least eigenvalue that is allowed for, with columns of unit length: a condition of 1e10.
FLATTEST = 1e-20
# No tolerance on a gradient is below this.
_LEAST_TOLERANCE = 1e-14


class Position:
    """x with its multipliers, and a lower bound on the least objective."""

    bound = 0.0

    def __init__(self, fit: Fit, run: Run, x: Array, y: Array, floor: Array | float) -> None:
        """`floor` is a diagonal below A'A."""
        self.fit, self.run, options = fit, run, run.options
        self._H, self._G = (M.with_threads(options.threads) for M in (fit.Q._matrix, fit.G))
        self.lb, self.ub = fit.low[fit.p :], fit.high[fit.p :]
        self.unit = 1.0 / np.sqrt(fit.curvature)
        self.floor = np.maximum(floor + fit.ridge, FLATTEST * fit.curvature)
        self.multipliers = np.concatenate((y, np.zeros(fit.n)))
        self.place(x.clip(self.lb, self.ub))
        fit.refuse_extremes(fit.b_size, self.rounding)
        self.tolerance = max(options.eps_rel, options.eps**2, _LEAST_TOLERANCE)
        # On products, the gradient must be small too, or x would have half the objective's digits.
        steepest = math.inf if self.x.any() else max_norm(self.unit * self.gradient)
        self.allowed_slope = self.tolerance * min(steepest, fit.b_size)

    def place(self, x: Array, residual: Array | None = None) -> None:
        fit = self.fit
        self.x, self.residual = x, self.residual_at(x) if residual is None else residual
        self.gradient = fit.A.factor_times(self.residual)
        self.objective = 0.5 * inner_product(self.residual, self.residual)
        if fit.ridge:
            self.gradient += fit.ridge * x
            self.objective += 0.5 * inner_product(fit.ridge * x, x)
        self.values, self.rounding = self.stacked(x), fit.rounding(x)
        self.run.inner += 1

    def residual_at(self, x: Array) -> Array:
        if not x.any():
            return -self.fit.b
        self.run.inner += 1
        residual = self.fit.A.times_factor(x)
        residual -= self.fit.b
        return residual

    def bend(self, d: Array) -> Array:
        """(A'A + ridge) d"""
        self.run.inner += 1
        return self._H.multiply(d)

    def stacked(self, x: Array) -> Array:
        return np.concatenate((self._G.multiply(x), x)) if self.fit.p else x

    def force(self, multipliers: Array) -> Array:
        p = self.fit.p
        return self._G.multiply_transposed(multipliers[:p]) + multipliers[p:] if p else multipliers

    def beyond(self, values: Array, multipliers: Array) -> Array:
        """How far each value is above the bound that its multiplier presses on."""
        low, high = self.fit.low[: values.size], self.fit.high[: values.size]
        return np.where(multipliers, values - np.where(multipliers > 0.0, high, low), 0.0)

    def allowed_gap(self, objective: float) -> float:
        return self.fit.allowed_gap(objective, self.rounding, self.run.options)

    def _excess(self) -> Array:
        p = self.fit.p
        values = self.values[:p]
        return np.abs(values - values.clip(self.fit.low[:p], self.fit.high[:p]))

    def iterate(self, gap: float) -> Iterate:
        """With the multipliers as they are, and a gap that is only a guess."""
        y, z = self.multipliers[: self.fit.p], self.multipliers[self.fit.p :]
        stationarity = max_norm(self.gradient + self.force(self.multipliers))
        violation = max_norm(self._excess()) if y.size else 0.0
        return Iterate((self.x, y, z), self.objective, violation, stationarity, gap)

    def judge(self) -> tuple[Iterate, bool]:
        """The point's measures, and whether its objective is as good as the least."""
        fit, x, y = self.fit, self.x, self.multipliers[: self.fit.p]
        total, slack, priced_excess, rows_hold = self.gradient, 0.0, 0.0, True
        if fit.p:
            total, excess = total + self._G.multiply_transposed(y), self._excess()
            slack = inner_product(y, self.beyond(self.values[: fit.p], y))
            priced_excess = inner_product(np.abs(y), excess)
            rows_hold = fit.rows_hold(x, excess, self.objective, self.run.options)
        # The Lagrangian is above a sum of parabolas, one in each variable.
        move = np.minimum(np.maximum(-total / self.floor, self.lb - x), self.ub - x)
        change = inner_product(move, total + 0.5 * self.floor * move) + slack
        self.bound = max(self.bound, self.objective + change)
        gap = max(self.objective - self.bound, priced_excess)
        return self.iterate(gap), rows_hold and gap <= self.allowed_gap(self.objective)
