"""Newton's steps on a fit that is too large for a dense factor, and the bound that ends them.

For any multipliers, the least value of the Lagrangian is below the least objective. Each step's
conjugate gradients come near that value, and estimate what they have left. The rows and the box are
stacked, as C = (G; I).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._hot_loops.convex.steps import max_norm
from .._kernels import inner_product
from .._problem.types import Array
from .conjugate import ConjugateGradients
from .normal import SHIFT, Sparse
from .problem import Fit
from .run import Iterate, Run

# The least eigenvalue that is allowed for, with columns of unit length: a condition of 1e10.
_FLATTEST = 1e-20
# A smaller Ritz value is rounding.
_RESOLVED = 1e-14
# A direction that products have not met shows only in the gradient. So each entry must be within
# the tolerance of this part of the residual.
_HIDDEN = 1e-2
# No tolerance on a gradient is below this.
_LEAST_TOLERANCE = 1e-14
# Conjugate gradients leave this part of the allowed gap.
_GAP_SHARE = 0.25
# They start again when the objective has fallen to this part, whose digits the sums then lack.
_COLLAPSE = 1e-10
# On a face that is wrong, they end when a step gains less than this part of the best one.
_WANING = 0.1
# With a factor, more steps than this chase rounding.
_MOST_FACTORED_STEPS = 200
# The part of its slope that a projected step must gain, and how often it may be halved.
_SUFFICIENT, _SHORTENINGS = 1e-2, 40
# A penalty's curvature over the fit's: the first and the most, on products and with a factor.
_STIFFNESS, _FACTORED_STIFFNESS = (10.0, 1e6), (1e4, 1e8)
# It rises by the first if the violation has not shrunk to the second.
_RAISE, _LAG = 10.0, 0.1
# Steps in a row that gain no more than rounding.
_MOST_IDLE = 10


class Newton:
    """It has a point inside the box, with multipliers, and a lower bound on the objective."""

    # Set once its factor is known to be affordable.
    system: Sparse | None = None

    def __init__(self, fit: Fit, run: Run, x: Array, y: Array, floor: Array | float) -> None:
        """`floor` is a diagonal below A'A."""
        self._fit, self._run, self._options = fit, run, run.options
        self._H, self._G = (M.with_threads(run.options.threads) for M in (fit.Q._matrix, fit.G))
        self._lb, self._ub = fit.low[fit.p :], fit.high[fit.p :]
        self._unit = 1.0 / np.sqrt(fit.curvature)
        self._floor = np.maximum(floor + fit.ridge, _FLATTEST * fit.curvature)
        # Eigenvalues, with columns of unit length: none is below the first, and one is below the
        # second.
        self._proven, self._flattest = float((self._floor / fit.curvature).min()), 1.0
        self._bound = 0.0
        self._tolerance = max(self._options.eps_rel, self._options.eps**2, _LEAST_TOLERANCE)
        self.y = y
        self.place(x.clip(self._lb, self._ub))
        fit.refuse_extremes(fit.b_size, self._rounding)
        self._steepest = max_norm(self._unit * self.gradient) if not self.x.any() else math.inf

    def place(self, x: Array, residual: Array | None = None) -> None:
        fit = self._fit
        self.x, self._residual = x, self._residual_at(x) if residual is None else residual
        self.gradient = fit.A.factor_times(self._residual) + fit.ridge * x
        self._run.inner += 1
        squares = inner_product(self._residual, self._residual)
        self.objective = 0.5 * (squares + inner_product(fit.ridge * x, x))
        self.values, self._rounding = self._stacked(x), fit.rounding(x)

    def _residual_at(self, x: Array) -> Array:
        if not x.any():
            return -self._fit.b
        self._run.inner += 1
        residual = self._fit.A.times_factor(x)
        residual -= self._fit.b
        return residual

    def _stacked(self, x: Array) -> Array:
        return np.concatenate((self._G.multiply(x), x)) if self._fit.p else x

    def _force(self, multipliers: Array) -> Array:
        p = self._fit.p
        return self._G.multiply_transposed(multipliers[:p]) + multipliers[p:] if p else multipliers

    def _beyond(self, values: Array, multipliers: Array) -> Array:
        """How far each value is above the bound that its multiplier presses on."""
        low, high = self._fit.low[: values.size], self._fit.high[: values.size]
        return values - np.where(multipliers > 0.0, high, np.where(multipliers < 0.0, low, values))

    def _allowed(self, objective: float) -> float:
        return self._fit.allowed_gap(objective, self._rounding, self._options)

    def judge(self, is_polished: bool = False) -> tuple[Iterate, bool]:
        """The point's measures, and whether it is solved."""
        fit, x, y, p = self._fit, self.x, self.y, self._fit.p
        total = self.gradient + self._G.multiply_transposed(y) if p else self.gradient
        # The Lagrangian is above a sum of parabolas, one in each variable.
        move = np.clip(-total / self._floor, self._lb - x, self._ub - x)
        slack = self._beyond(self.values[:p], y)
        fall = inner_product(move, total + 0.5 * self._floor * move) + inner_product(y, slack)
        self._bound = max(self._bound, self.objective + fall)
        z = np.where(x == np.where(total < 0.0, self._ub, self._lb), -total, 0.0)
        excess = np.maximum(self.values[:p] - fit.high[:p], fit.low[:p] - self.values[:p])
        excess = np.maximum(excess, 0.0)
        gap = max(self.objective - self._bound, inner_product(np.abs(y), excess))
        is_solved = gap <= self._allowed(self.objective)
        if is_solved and not is_polished:
            allowed = self._tolerance * min(self._steepest, self._fit.b_size) + self._rounding
            is_solved = max_norm(self._unit * (total + z)) <= allowed or gap >= self.objective
        is_solved = is_solved and fit.rows_hold(x, excess, self.objective, self._options)
        residuals = max_norm(excess), max_norm(total + z), gap
        return Iterate((x, y, z), self.objective, *residuals), is_solved

    def adopt(self, x: Array, multipliers: Array) -> tuple[Iterate, bool]:
        """Take and judge a point that the QP's solver has polished."""
        fit, p = self._fit, self._fit.p
        self.y, self.multipliers = multipliers[:p].copy(), multipliers
        self.place(x.clip(self._lb, self._ub))
        measured, is_solved = self.judge(True)
        if not is_solved and self.objective > self._bound and self._run.status is None:
            if self.pending is not None and self.pending.is_affordable(self._run):
                self.system = self.pending
            self.raise_bound()
            measured, is_solved = self.judge(True)
        z = multipliers[p:].copy()
        stationarity = max_norm(self.gradient + self._force(multipliers))
        if stationarity < measured.stationarity:
            measured = measured._replace(point=(self.x, self.y, z), stationarity=stationarity)
        return measured, is_solved

    def raise_bound(self) -> None:
        """A barrier leaves a trace of each multiplier. So each resists only as it can afford to."""
        multipliers, fit = self.multipliers, self._fit
        most = (_STIFFNESS if self.system is None else _FACTORED_STIFFNESS)[1] / fit.compliance
        slack = np.abs(self._beyond(self.values, multipliers))
        is_firm = (np.abs(multipliers) > most * slack) | (fit.low == fit.high)
        weights = np.where(is_firm, most, np.abs(multipliers) / np.where(slack, slack, 1.0))
        self._minimize(multipliers, weights, None, lambda cg: False)

    def _minimize(
        self,
        multipliers: Array,
        weights: Array | None,
        is_held: np.ndarray | None,
        is_futile: Callable[[ConjugateGradients], bool],
    ) -> ConjugateGradients:
        """Newton's step, with springs of these weights or with variables held. Raises the bound."""
        fit, run, p = self._fit, self._run, self._fit.p

        def multiply(d: Array) -> Array:
            run.inner += 1
            image = self._H.multiply(d)
            if weights is not None:
                image += self._force(weights * self._stacked(d))
            return image

        most_steps = self._options.max_inner
        if weights is not None and self.system is not None:
            precondition = self.system.factorize(weights, self._options.threads)
            most_steps, is_factored = min(most_steps, _MOST_FACTORED_STEPS), True
        else:
            diagonal = fit.curvature
            if weights is not None:
                diagonal = diagonal + weights[p:] + fit.row_curvature(weights[:p])
            give = 1.0 / diagonal if is_held is None else np.where(is_held, 0.0, 1.0 / diagonal)
            precondition, is_factored = give.__mul__, False
        cg = ConjugateGradients(multiply, precondition, self.gradient + self._force(multipliers))
        next_look = 0
        while True:
            value = max(self.objective - cg.fall, 0.0) if weights is None else self.objective
            enough = _GAP_SHARE * self._allowed(value)
            if is_factored:
                left = 0.5 * cg.error / max(self._proven / SHIFT, 1e-300) ** (self._proven < SHIFT)
            elif cg.error <= 2 * enough * self._flattest and cg.steps >= next_look:
                next_look = cg.steps + 1 + cg.steps // 20
                left = self._estimate(cg, give, value, weights is None)
            else:
                left = math.inf
            if left <= enough:
                self._take_bound(cg, multipliers, weights, is_held, left, is_factored)
                return cg
            is_spent = cg.steps >= most_steps or run.is_late() or value < _COLLAPSE * self.objective
            if is_spent or (cg.steps and is_futile(cg)) or not cg.step():
                return cg

    def _estimate(self, cg: ConjugateGradients, give: Array, value: float, is_plain: bool) -> float:
        """What conjugate gradients on products have left of the model's fall."""
        steepest = max_norm(np.where(give > 0.0, self._unit * cg.gradient, 0.0))
        if steepest > _GAP_SHARE * self._tolerance * min(self._steepest, self._fit.b_size):
            return math.inf
        proven = inner_product(cg.gradient * (give > 0.0) / self._floor, cg.gradient) / 2
        if steepest > self._tolerance * _HIDDEN * math.sqrt(2.0 * value):
            return proven
        ritz = cg.least_eigenvalue()
        self._flattest = min(self._flattest, ritz if ritz > _RESOLVED else _FLATTEST)
        return min(proven, 0.5 * cg.error / self._flattest)

    def _take_bound(
        self,
        cg: ConjugateGradients,
        multipliers: Array,
        weights: Array | None,
        is_held: np.ndarray | None,
        left: float,
        is_factored: bool,
    ) -> None:
        """The Lagrangian's value after the step, less what wrong signs may hide."""
        fit = self._fit
        value = self.objective + inner_product(self.gradient, cg.d) + cg.fall
        if weights is None:
            after = np.where(is_held, -cg.gradient, 0.0)
            values = self.values
            is_wrong = self._beyond(values, after) != 0.0
        else:
            rates = self._stacked(cg.d)
            after, values = multipliers + weights * rates, self.values + rates
            value -= 0.5 * inner_product(weights * rates, rates)
            is_wrong = (after * multipliers < 0.0) & (fit.low < fit.high)
        wrong, after = np.where(is_wrong, after, 0.0), np.where(is_wrong, 0.0, after)
        value += inner_product(after, self._beyond(values, after))
        unbalanced = np.maximum(self._unit * np.abs(self._force(wrong)) - self._rounding, 0.0)
        flattest = self._proven if is_factored else max(self._proven, self._flattest)
        hidden = 0.5 * inner_product(unbalanced, unbalanced) / flattest
        self._bound = max(self._bound, value - (math.sqrt(left) + math.sqrt(hidden)) ** 2)

    def projected_steps(self) -> Iterator[None]:
        """For a box alone, on products: conjugate gradients on a face, then a projected search.

        It follows Moré and Toraldo, "On the solution of large quadratic programming problems with
        bound constraints".
        """
        idle, nothing = 0, np.zeros(self._fit.n)
        while idle < _MOST_IDLE and self._run.status is None:
            is_held = self.x == np.where(self.gradient < 0.0, self._ub, self._lb)
            cg = self._minimize(nothing, None, is_held, self._face_watch(is_held))
            idle = 0 if self._search(cg.d) > self._rounding**2 else idle + 1
            self._run.note(*self.judge())
            yield

    def _face_watch(self, is_held: np.ndarray) -> Callable[[ConjugateGradients], bool]:
        """Whether further steps on this face are futile."""
        down, up, best = self._lb - self.x, self._ub - self.x, 0.0
        inward = self._unit * is_held * ((up > 0.0) * -1.0 + (down < 0.0))

        def is_futile(cg: ConjugateGradients) -> bool:
            nonlocal best
            best = max(best, cg.last_fall)
            if cg.last_fall > _WANING * best:
                return False
            pull = np.maximum(inward * cg.gradient, 0.0)
            push = (cg.d - cg.d.clip(down, up)) / self._unit
            return inner_product(pull, pull) + inner_product(push, push) > cg.error

        return is_futile

    def _search(self, d: Array) -> float:
        """Along the projection of the step. Returns the gain."""
        for _ in range(_SHORTENINGS):
            x = (self.x + d).clip(self._lb, self._ub)
            move = x - self.x
            slope = inner_product(self.gradient, move)
            if slope < 0.0:
                residual = self._residual_at(x)
                change = residual - self._residual
                bend = inner_product(change, change) + inner_product(self._fit.ridge * move, move)
                if slope + 0.5 * bend <= _SUFFICIENT * slope + self._rounding**2:
                    self.place(x, residual)
                    return -slope - 0.5 * bend
            d = 0.5 * d
        return 0.0

    def augmented_steps(self) -> Iterator[None]:
        """The method of multipliers on all of C, with semismooth Newton steps inside."""
        fit, p = self._fit, self._fit.p
        stiffness, most = _STIFFNESS if self.system is None else _FACTORED_STIFFNESS
        x, centre, violation, idle = self.x, self.multipliers, math.inf, 0
        while idle < _MOST_IDLE and self._run.status is None:
            if x is not self.x:
                self.place(x)
            weights = stiffness / fit.compliance
            # How far each shifted value is above its upper and its lower bound.
            over = self.values - fit.high + centre / weights
            under = self.values - fit.low + centre / weights
            before = weights * (np.maximum(over, 0.0) + np.minimum(under, 0.0))
            is_pressed = (over >= 0.0) | (under <= 0.0)
            cg = self._minimize(before, weights * is_pressed, None, lambda cg: False)
            rates = self._stacked(cg.d)
            length = _least_along(2.0 * cg.fall, over, under, rates, weights, is_pressed)
            over, under, x = over + length * rates, under + length * rates, x + length * cg.d
            after = weights * (np.maximum(over, 0.0) + np.minimum(under, 0.0))
            gain = inner_product((after - centre) / weights, after - centre)
            if abs(length - 1.0) < 1e-3 or cg.fall <= _LAG * gain:
                centre, last = after, violation
                violation = math.sqrt(gain / stiffness)
                if violation > _LAG * last:
                    stiffness = min(_RAISE * stiffness, most)
            idle = 0 if cg.fall + gain > stiffness * self._rounding**2 else idle + 1
            self.y, self.multipliers = after[:p].copy(), after
            # A variable that presses on a bound is put on it.
            inside = np.where(after[p:] > 0.0, self._ub, np.where(after[p:] < 0.0, self._lb, x))
            inside = inside.clip(self._lb, self._ub)
            self.place(x if np.array_equal(inside, x) else inside)
            self._run.note(*self.judge())
            yield


def _least_along(
    descent: float, over: Array, under: Array, rates: Array, weights: Array, is_pressed: np.ndarray
) -> float:
    """The best length of Newton's step, whose curvature changes where a value meets a bound."""
    if not descent > 0.0:
        return 0.0
    bends = weights * rates * rates
    times = np.concatenate((-over / rates, -under / rates))
    jumps = np.concatenate((bends * np.sign(rates), -bends * np.sign(rates)))
    # A value that is on its bound counts as pressed, and may only leave.
    is_ahead = (times < math.inf) & ((times > 0.0) | ((times == 0.0) & (jumps < 0.0)))
    is_ahead &= np.tile(over < under, 2)
    order = np.argsort(times[is_ahead])
    times, jumps = np.append(0.0, times[is_ahead][order]), jumps[is_ahead][order]
    curvatures = np.maximum(descent + np.append(0.0, np.cumsum(jumps)), 1e-12 * descent)
    slopes = np.append(0.0, np.cumsum(curvatures[:-1] * np.diff(times))) - descent
    last = np.searchsorted(slopes, 0.0) - 1
    return float(times[last] - slopes[last] / curvatures[last])
