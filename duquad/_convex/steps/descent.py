"""The tuned inner solver: minimise a model of the Lagrangian in U, then search along the step."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._hot_loops.base.runtime import BlasThreads
from ..._hot_loops.convex.steps import curvature_floor, penalty_value, secant_pair
from ..._linalg.spectrum import ROUNDING
from ..._problem.options import Options
from ..._problem.types import Array
from ..functions.calls import GRADIENT_NOISE, Estimated, NotFinite, norm, too_flat
from ..functions.sample import Rows, Sample
from .curvature import Curvature, Diagonal
from .hessians import Given, Learned, not_convex
from .model import Model, Step
from .newton import newton_step
from .regions import region_of
from .systems import Indefinite, Systems

# The least curvature of a variable, as a part of its gradient's terms over its length. It keeps
# the steps of a variable that enters only linearly finite.
_LEAST_CURVATURE = 1e-5
# The same where it only sets a penalty that is learned, and so must be soft.
_LINEAR_CURVATURE = 0.1
# The part of the model's decrease that a step must achieve.
_SUFFICIENT = 1e-4
# Differences of values below this part of their size may be rounding, and slopes decide instead.
_BLUR = 1e-9
# So may what this relative move of x gives. Beside a pole, more would excuse a true rise.
_BLUR_OF_X = 1e-13
# A fall by this part of the value is progress, whatever the values were before.
_CLEAR_FALL = 1e-2
_SHORTENINGS = 40
# A search that ends this short may have a wrong derivative to blame, which the whole step shows.
_SUSPECT = 1e-6
# A step cut to less than this has met rows that bend but have no multiplier yet.
_CUT = 0.1
# The relative noise allowed in a Jacobian. Differences of a row that cancels large terms have much.
_JACOBIAN_NOISE = 1e-4
# At a kink, a difference is off by up to this many times its noise. That refutes no convexity.
_ESTIMATE_ROOM = 1e5
# The parts of a probing move that are tried in U, and how much of one the projection may take.
_PROBE_PARTS, _CLIPPED = (1.0, -1.0, 0.03, -0.03, 1e-3, -1e-3), 1e-6


class Lagrangian:
    """What the rows add to f in the inner problem: y'values."""

    def __init__(self, y: Array) -> None:
        self.y = y

    def value(self, values: Array) -> float:
        return float(self.y.dot(values))

    def multipliers(self, values: Array) -> Array:
        return self.y


class Augmented(Lagrangian):
    """The same with a quadratic penalty for each row."""

    def __init__(self, y: Array, weights: Array, rows: Rows) -> None:
        super().__init__(y)
        self.weights, self.shift, self._low, self._high = weights, y / weights, rows.low, rows.high

    def value(self, values: Array) -> float:
        return penalty_value(values, self.y, self.weights, self._low, self._high)

    def multipliers(self, values: Array) -> Array:
        shifted = values + self.shift
        return self.weights * (shifted - np.minimum(np.maximum(shifted, self._low), self._high))


class Outcome(NamedTuple):
    """Of one step."""

    # The part of the model's step that was taken; 0 if none would do.
    length: float
    # How far the model fell along its whole step, and that step's d'Bd.
    decrease: float
    energy: float
    # How far each row's new value is from its tangent's, if g's rows are in the model.
    bends: Array | None
    # The values fell by more than rounding.
    is_clear: bool


class Descent:
    """It keeps what it has learned from one inner problem to the next."""

    def __init__(self, rows: Rows, options: Options) -> None:
        self._rows, self._options = rows, options
        self.systems, n = Systems(options.threads), rows.functions.n
        self._threads = BlasThreads(options.threads)
        self._no_rows = np.empty((0, n)), np.empty(0), np.empty(0), np.empty(0), np.empty(0)
        self._no_box = np.full(n, -np.inf), np.full(n, np.inf)

    def start(self, sample: Sample, y: Array, is_augmented: bool) -> None:
        """Begin at `sample`, knowing nothing."""
        functions, factorize = self._rows.functions, self._options.factorize
        self.sample, self.y = sample, y
        self.region = region_of(functions)
        # The penalty is in the model as it is. Otherwise it is learned with the rest.
        self.models_rows = bool(is_augmented and y.size and self._rows.is_explicit and factorize)
        if self.models_rows and factorize is not True:
            self.models_rows = self.systems.is_affordable(None, sample.jacobian)
        self._learns_penalty = is_augmented and not self.models_rows
        self._own: Diagonal | None = None
        self._source = Learned()
        if functions.has_hessian:
            self._source = Given(functions, self.systems, self.models_rows, bool(factorize))
        self._B: Curvature | None = None
        # The longest move of each variable, and the largest value and gradient of f so far.
        self._reach, self._height, self._steepness = np.zeros(functions.n), 0.0, 0.0
        # The most that the values have risen along a step that the slopes showed to be downhill.
        self._noise = 0.0

    def forget(self) -> None:
        self._source.forget()
        self._B = None

    def curvature(self) -> Curvature:
        """The model's, at the present point."""
        if self._B is None:
            sample, y = self.sample, self.y
            self._floor, guess = curvature_floor(
                sample.gradient, sample.pull(y), sample.x, self._reach, _LEAST_CURVATURE
            )
            with self._threads:
                self._B = self._source.curvature(sample, y, self._floor, guess)
        return self._B

    def own_scale(self) -> Array:
        """Each variable's curvature without the penalty's."""
        scale = self.curvature().scale
        if not self._learns_penalty:
            return scale
        if self._own is None:
            self._own = Diagonal(scale.size, float(scale.min()))
        return np.maximum(self._own.entries, _LINEAR_CURVATURE / _LEAST_CURVATURE * self._floor)

    def step(self, rows: Lagrangian) -> Outcome:
        """Move `sample` downhill on f plus `rows`, and set `y` to the multipliers there."""
        before = self.sample
        if not self.models_rows:
            self.y = rows.multipliers(before.values) if rows.y.size else rows.y
        with self._threads:
            try:
                model, step = self._minimize_model(rows)
            except Indefinite:
                # Old pairs that are far stiffer than the new ones can cancel the model away.
                self.forget()
                model, step = self._minimize_model(rows)
        d, bend = step.d, model.B.multiply(step.d)
        energy, level = float(d.dot(bend)), rows.value(before.values)
        decrease = -float(model.gradient.dot(d)) - 0.5 * energy
        if self.models_rows:
            rates = model.J.dot(d)
            decrease += level - rows.value(before.values + rates)
        length, after, is_clear = self._search(rows, d, max(decrease, 0.5 * energy), level)
        if length < _SUSPECT:
            with suppress(NotFinite):
                far = Sample(self._rows, self.region.inside(before.x + d))
                self._secant(before, far, self._reach.copy())
        bends = None
        if self.models_rows:
            y = y_before = step.y
            if self._rows.functions.p:
                bends = after.values - before.values - length * rates
        else:
            y, y_before = rows.multipliers(after.values), self.y
        if length:
            of_rows = after.pull(y) - before.pull(y_before)
            move, of_f, product = self._secant(before, after, self._reach)
            is_cut = bends is not None and length < _CUT
            if is_cut and product + move.dot(of_rows) < length * length * energy:
                # The pair alone would make the next step longer still. With this it ends here.
                of_rows += bend
            if self._own is not None and product > 0.0:
                self._own.learn(move, of_f, product, float(move @ (self._own.entries * move)))
            self._source.learn(move, of_f, of_rows, length * bend)
        self.sample, self.y, self._B = after, y, None
        return Outcome(length, decrease, energy, bends, is_clear)

    def escape(self, rows: Lagrangian, tolerance: float, most: int) -> bool:
        """Take Newton's step, from `most` products, if the value falls by over `tolerance`."""
        before = self.sample
        y = self.y if self.models_rows or not self.y.size else rows.multipliers(before.values)
        slope = before.gradient + before.pull(y)

        def bend(direction: Array, length: float) -> Array | None:
            if (given := self._source.product(direction)) is not None:
                return given
            for part in _PROBE_PARTS:
                aim = before.x + part * length * direction
                near = Sample(self._rows, self.region.inside(aim))
                if norm(near.x - aim) <= _CLIPPED * norm(aim - before.x):
                    there = y if self.models_rows or not y.size else rows.multipliers(near.values)
                    return (near.gradient + near.pull(there) - slope) / (part * length)
            return None

        try:
            with self._threads:
                step = self._minimize_model(rows)[1]
                # With a shift, U's boundary holds the point, and the model has no face for it.
                found = None if step.shift else newton_step(step, bend, tolerance, most)
        except (Indefinite, NotFinite):
            return False
        if found is None:
            return False
        level = rows.value(before.values)
        _, after, is_clear = self._search(rows, *found, level)
        fall = before.objective + level - after.objective - rows.value(after.values)
        if not (is_clear and fall > tolerance):
            return False
        move, of_f, _ = self._secant(before, after, self._reach)
        of_rows = after.pull(y) - before.pull(y)
        self._source.learn(move, of_f, of_rows, of_f + of_rows)
        self.sample, self._B = after, None
        return True

    def _minimize_model(self, rows: Lagrangian) -> tuple[Model, Step]:
        sample, B = self.sample, self.curvature()
        if self.models_rows and isinstance(rows, Augmented):
            model = Model(
                self.systems, B, sample.gradient, sample.jacobian, sample.values + rows.shift,
                self._rows.low, self._rows.high, rows.weights, *self._no_box,
            )  # fmt: skip
        else:
            gradient = sample.gradient + sample.pull(self.y)
            model = Model(self.systems, B, gradient, *self._no_rows, *self._no_box)
        try:
            step = self.region.minimize(model, sample.x)
        except Indefinite:
            if isinstance(self._source, Given) and self._source.is_exact:
                raise not_convex() from None
            raise
        better = self._source.correct(B, step)
        if better is not None:
            model = model.with_curvature(better)
            step = self.region.minimize(model, sample.x)
        return model, step

    def _search(
        self, rows: Lagrangian, d: Array, decrease: float, level: float
    ) -> tuple[float, Sample, bool]:
        """The step's length, the new point, and whether the values fell by more than rounding."""
        start, length = self.sample, 1.0
        self._height = min(max(self._height, abs(start.objective)), abs(start.objective) + 1.0)
        if 0.0 < abs(start.objective) + abs(level) < _BLUR * self._noise:
            # Values that had this noise could not be so small.
            self._noise = 0.0
        size, of_x = self._height + abs(level), abs(float(start.gradient.dot(start.x)))
        level, blur = level + start.objective, _BLUR * size + _BLUR_OF_X * of_x
        size += of_x
        # Far below the heights that it has left, f's own size is the measure.
        noise = min(100 * ROUNDING * size, _CLEAR_FALL * abs(start.objective) or math.inf)
        noise = max(noise, 2 * self._noise)
        if self._rows.functions.has_differences:
            measured = start.noise[0] + float(np.abs(self.y) @ start.noise[1])
            blur, noise = blur + 2 * measured, max(noise, measured)
        for _ in range(_SHORTENINGS):
            x = self.region.inside(start.x + (d if length == 1.0 else length * d))
            if x.tobytes() == start.x.tobytes():
                break
            trial = Sample(self._rows, x)
            try:
                rise = trial.objective + rows.value(trial.values) - level
                if rise <= -_SUFFICIENT * length * decrease:
                    # Derivatives that are not finite refuse the step too.
                    _ = trial.gradient
                    _ = trial.jacobian if self.models_rows else trial.pull(self.y)
                    return length, trial, -rise > noise
                if rise <= blur and self._is_short(rows, trial, length * decrease):
                    self._noise = max(self._noise, rise)
                    return length, trial, False
                # The least of the parabola through what is known. It is far too short where the
                # whole step has met a barrier, such as a logarithm's.
                share = length * decrease / (rise + 2 * length * decrease)
                length *= min(max(share, 0.3 if length == 1.0 else 0.1), 0.5)
            except NotFinite:
                length *= 0.5 if length == 1.0 else 0.1
        return 0.0, start, False

    def _is_short(self, rows: Lagrangian, trial: Sample, decrease: float) -> bool:
        """Whether the slope has turned by less than a step to the far side would turn it."""
        start, y = self.sample, self.y
        after = y if self.models_rows else rows.multipliers(trial.values)
        change = trial.gradient + trial.pull(after) - start.gradient - start.pull(y)
        return float(change @ (trial.x - start.x)) <= 3.6 * decrease

    def _secant(self, before: Sample, after: Sample, reach: Array) -> tuple[Array, Array, float]:
        """The step, the change of f's gradient, and their product. It refuses a concave bend."""
        functions = self._rows.functions
        step, change, product, length, steepness = secant_pair(
            before.x, before.gradient, after.x, after.gradient, reach
        )
        self._steepness = max(self._steepness, steepness)
        if not length:
            return step, change, product
        curvature = product / length / length
        if curvature < 0.99 * functions.sigma_f:
            # The user's own differences are as noisy as f is large.
            size = self._steepness + abs(after.objective)
            size += max(norm(change) / length, functions.sigma_f) * (1.0 + norm(after.x))
            errors = functions.slope_errors(after.x, np.zeros(0))
            noise = GRADIENT_NOISE * size + _ESTIMATE_ROOM * float(errors @ np.abs(step)) / length
            if curvature < 0.99 * functions.sigma_f - noise / length:
                raise too_flat("f", curvature, functions.sigma_f)
        if functions.p and self._rows.is_explicit:
            turns = after.jacobian.dot(step) - before.jacobian.dot(step)
            if turns[turns.argmin()] < 0.0:
                sizes = (abs(after.jacobian) + abs(before.jacobian)) @ np.abs(step)
                excess = turns + _JACOBIAN_NOISE * (sizes + length * (1.0 + np.abs(after.values)))
                if type(jacobian := functions.problem.jacobian) is Estimated:
                    errors = jacobian.errors(after.x) @ np.abs(step)
                    excess[: functions.p] += _ESTIMATE_ROOM * errors
                if excess.min() < 0.0:
                    row = int(excess.argmin())
                    raise too_flat(f"g[{row}]", turns[row] / length / length, 0.0, row)
        return step, change, product
