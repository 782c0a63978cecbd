"""ALM and FALM on a ConvexProblem, with a penalty for each row."""

import math

import numpy as np

from ..._hot_loops.convex.steps import max_norm
from ..._problem.types import Array
from ..._schemes.momentum import Momentum
from ..steps.descent import Augmented, Outcome
from .tuned import RUNAWAY, Tuned

# A row's stiffness is its penalty's curvature over the objective's.
_FIRST_STIFFNESS, _LEAST_STIFFNESS = 100.0, 10.0
# What a row's own curvature adds to the penalty along a step stays below this part of the
# step's energy. More would make the search refuse good steps (the Maratos effect).
_BEND_SHARE = 0.3
# After this many steps of one inner solve the penalties only fall, so that it cannot cycle.
_FREE_STEPS = 5
# A learned penalty is changed only when it is off by this factor.
_MISMATCH = 4.0
# Its rows are looked at after these steps, and then this often.
_EARLY_REVIEWS, _REVIEW_STEPS = (1, 2, 4), 8
# It is softened if an inner solve is so long.
_LONG_SOLVE = 16
# The least stiffness is raised by the first if the violation has not shrunk to the second.
_RAISE, _LAG = 3.0, 0.5
# An inner solve's error, as a part of what the change of multipliers gains (Rockafellar's rule).
_INNER_SHARE = 0.05
# The last look for a flat direction may take this many products, and this part of the steps more.
_PRODUCTS, _PRODUCTS_SHARE = 4, 0.2


class AugmentedConvex(Tuned):
    _is_augmented = True

    def _start_outer(self) -> None:
        # The multipliers of the last outer iteration, and the centre of the penalty.
        self._y = self._centre = self.instance.y
        self._weights: Array | None = None
        self._limits: Array | None = None
        self._least = _LEAST_STIFFNESS
        self._record = self._residual = math.inf
        self._momentum = Momentum()
        self._steps, self._has_lagged = 0, False
        self._ray: Array | None = None

    def _iterate(self) -> bool:
        descent, rows = self._descent, self.instance.rows
        if not self.instance.p:
            self._step(Augmented(self._y, self._y, rows))
            return True
        weights = self._choose_weights()
        outcome = self._step(Augmented(self._centre, weights, rows))
        self._steps += 1
        y = descent.y
        move = y - self._centre
        gain = float(move.dot(move / weights))
        if outcome.bends is not None and outcome.length:
            self._limit_weights(outcome, y)
        is_solved = (
            outcome.decrease <= _INNER_SHARE * gain
            or not outcome.length
            or self._steps >= self.options.max_inner
        )
        if not (is_solved or self._sets_record(outcome, gain)):
            return False
        if is_solved and (self.inner > 1 or not outcome.length):
            self._review(move / weights)
        self._ray = move if is_solved else None
        push = self._momentum.advance() if self._accelerated and is_solved else 0.0
        self._centre = rows.signed(y + push * (y - self._y)) if push else y
        self._y, self._steps = y, 0
        self.stalled = self.stalled or max_norm(y) > RUNAWAY
        return True

    def _escapes(self, tolerance: float) -> bool:
        functions, y = self.instance.functions, self.instance.y
        # With sigma_f the gap is proven. Differences of differences are too noisy.
        if functions.sigma_f or functions.has_differences:
            return False
        weights = self._weights
        if weights is None:
            weights = self._choose_weights() if y.size else y
        most = _PRODUCTS + int(_PRODUCTS_SHARE * self.inner)
        return self._descent.escape(Augmented(y, weights, self.instance.rows), tolerance, most)

    def _sets_record(self, outcome: Outcome, gain: float) -> bool:
        """With the rows in the model, a step that halves the distance to go earns an update."""
        if not self._descent.models_rows or self.options.rho is not None or outcome.length < 1.0:
            return False
        if self.inner == 1 or outcome.energy + gain > 0.5 * self._record:
            return False
        self._record = outcome.energy + gain
        return True

    def _review(self, residuals: Array) -> None:
        """After an inner solve: stiffen the penalties if the violation lags."""
        residual = max_norm(residuals)
        self._has_lagged = residual > _LAG * self._residual
        if residual > self._residual:
            self._momentum.restart()
        if self._has_lagged and self.options.rho is None:
            self._momentum.restart()
            self._least = min(_RAISE * self._least, self._descent.region.stiffness)
        self._residual = residual

    def _choose_weights(self) -> Array:
        descent = self._descent
        if self.options.rho is not None:
            return np.full(self.instance.p, self.options.rho)
        if not descent.models_rows:
            return self._soft_weights()
        natural, most = self._natural_weights(), descent.region.stiffness
        if self._weights is None:
            self._weights = most * natural
            curved = self.instance.functions.p
            self._weights[:curved] = _FIRST_STIFFNESS * natural[:curved]
            return self._weights
        wanted = most * natural
        if self._limits is not None:
            np.minimum(wanted, np.maximum(self._limits, self._least * natural), out=wanted)
        self._weights = np.minimum(wanted, self._weights) if self._steps >= _FREE_STEPS else wanted
        return self._weights

    def _soft_weights(self) -> Array:
        """For a penalty that is learned, which each change disturbs: so they are few."""
        weights, steps = self._weights, self._steps
        is_due = steps in _EARLY_REVIEWS or not steps % _REVIEW_STEPS
        if weights is not None and not is_due:
            return weights
        if steps >= _LONG_SOLVE and not steps % _LONG_SOLVE:
            self._least = max(self._least / _RAISE, _LEAST_STIFFNESS)
        wanted = self._least * self._natural_weights()
        if weights is not None:
            rises = (wanted > _MISMATCH * weights) & (steps < _FREE_STEPS)
            wanted = np.where(rises | (_MISMATCH * wanted < weights), wanted, weights)
        self._weights = wanted
        return wanted

    def _natural_weights(self) -> Array:
        """The penalties that are as stiff as the objective."""
        sample, give = self._descent.sample, 1.0 / self._descent.own_scale()
        compliance = sample.compliance(give)
        if np.count_nonzero(compliance) < compliance.size:
            # A gradient that vanishes here says nothing of the row's size, but its value does.
            energy = float(sample.gradient @ (give * sample.gradient)) or 1.0
            stand_in = np.where(sample.values, sample.values**2, 1.0) / energy
            compliance = np.where(compliance, compliance, stand_in)
        return 1.0 / compliance

    def _limit_weights(self, outcome: Outcome, y: Array) -> None:
        assert outcome.bends is not None
        curved = np.count_nonzero(y[: self.instance.functions.p]) or 1
        room = _BEND_SHARE * outcome.length**4 * outcome.energy / curved
        self._limits = np.fmin(room / outcome.bends**2, np.inf)

    def _own_ray(self) -> Array | None:
        ray, self._ray = self._ray, None
        # Only a violation that lags is worth a look.
        if ray is None or not (self._has_lagged or self.stalled):
            return None
        return self.instance.rows.signed(ray)
