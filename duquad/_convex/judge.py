"""What `solved` means in the tuned variant."""

import math
from contextlib import suppress

import numpy as np

from .._hot_loops.convex.steps import box_normal, max_norm, row_residuals, variable_residuals
from .._kernels import Measures
from .._problem.types import Array
from ..sets import Box
from .functions.calls import NotFinite
from .functions.sample import Rows, Sample, largest_entries
from .units import Units, response

# z is normal to U where a gradient step of this length, relative to x, lands. A shorter step
# would lose z to rounding.
_NORMAL_STEP = 0.01
# Units take a gradient or two, so those of one point may refuse this many more.
_UNIT_USES = 5
# A move of x this small is a few hundred roundings.
_JITTER = 1e-13
# A probe looks for slopes this many times as large as a residual needs.
_ROOM = 4.0
_TINY = 1e-300


class Judge:
    """The norms first; then each row and variable against its own terms and in its own units."""

    def __init__(self, rows: Rows, eps: float, eps_rel: float) -> None:
        self._rows, self._functions = rows, rows.functions
        self._eps, self._eps_rel = eps, eps_rel
        n, U = rows.functions.n, rows.functions.set
        self._box = (np.full(n, U.lb), np.full(n, U.ub)) if type(U) is Box else None
        self._units: Units | None = None
        self._uses = 0
        # What the objective may be off by, at the last point that passed.
        self.allowed_gap = 0.0

    def measure(self, sample: Sample, y: Array) -> tuple[Measures, Array]:
        """The measures, and z. The other methods speak of the point that was measured last."""
        rows, functions, x, values = self._rows, self._functions, sample.x, sample.values
        objective, gradient, pull = sample.objective, sample.gradient, sample.pull(y)
        total = gradient + pull
        z, gap = self._normal(x, total)
        self.violations, violation, slack, row_gap = row_residuals(values, y, rows.low, rows.high)
        residual, slope, size, terms = variable_residuals(x, gradient, pull, z)
        if functions.sigma_f:
            bound, _ = functions.dual_bound(x, objective + slack, total)
            gap = abs(objective - bound)
        else:
            # Wolfe's dual, as for a QP. No term may hide behind another of the opposite sign.
            bound, gap = objective + slack - gap - slope, row_gap + gap + abs(slope)
        self._sample, self._y, self._z = sample, y, z
        measures = Measures(
            objective=objective,
            dual_objective=bound,
            violation=violation,
            stationarity=residual,
            gap=gap,
            primal_scale=max(size, max_norm(values[functions.p :])),
            dual_scale=terms,
            gap_scale=max(abs(objective), abs(bound)),
        )
        return measures, z

    def _normal(self, x: Array, total: Array) -> tuple[Array, float]:
        """z, and its product with the distance from x to where it is normal to U."""
        if self._box is not None:
            return box_normal(x, total, *self._box, self._eps)
        step = _NORMAL_STEP * (max_norm(x) or 1.0) / (max_norm(total) or 1.0)
        outside = x - step * total
        landing = self._functions.project(outside)
        z = (outside - landing) / step
        return z, abs(float(z @ (landing - x)))

    def error(self, measures: Measures, is_final: bool = False) -> float:
        """In tolerances.

        If no step improves on it, it `is_final`, and what is rounding is not held against it.
        """
        error = measures.error(self._eps, self._eps_rel)
        is_final = is_final and bool(self._eps_rel) and error < math.inf
        if not (error <= 1.0 or is_final):
            return error
        sample, y = self._sample, self._y
        terms = np.abs(sample.gradient) + np.abs(self._z)
        residual = np.abs(sample.gradient + sample.pull(y) + self._z)
        if y.size:
            terms += np.maximum(np.abs(y) @ abs(sample.jacobian), np.abs(sample.pull(y)))
        units, self._uses = self._units, self._uses + 1
        if units is not None and not is_final:
            error = self._entrywise(measures, units, residual, terms, False)
            if self._uses <= _UNIT_USES if error > 1.0 else units.holds_at(sample.x):
                return error
        if not is_final and (residual <= self._eps_rel * terms).all():
            error = self._entrywise(
                measures, Units(sample, y, terms, False), residual, terms, False
            )
            if error <= 1.0:
                return error
        units = self._units = Units(sample, y, terms, True)
        self._uses = 0
        if is_final:
            residual = np.maximum(residual - self._noise(units), 0.0)
        if self._eps:
            wanted = np.maximum(residual - self._eps_rel * terms, 0.0) / self._eps
            units.extend_to(_ROOM * wanted)
        return self._entrywise(measures, units, residual, terms, is_final)

    def _entrywise(
        self, measures: Measures, units: Units, residual: Array, terms: Array, is_final: bool
    ) -> float:
        sample, y = self._sample, self._y
        eps, eps_rel, size = self._eps, self._eps_rel, np.abs(sample.x)
        gap, least_gap = measures.gap, eps * min(units.objective, 1.0)
        self.allowed_gap = least_gap + eps_rel * measures.gap_scale
        if is_final:
            gap -= self._rounding_in_gap(residual)
        allowed = eps * np.minimum(units.slopes, 1.0) + eps_rel * terms
        errors = [
            gap / (self.allowed_gap + _TINY),
            max_norm(residual) / (eps + eps_rel * measures.dual_scale + _TINY),
            max_norm(residual / (allowed + _TINY)),
        ]
        if y.size:
            sizes = abs(sample.jacobian)
            row_units = np.minimum(largest_entries(sizes, 1), sizes @ units.lengths)
            row_units = np.where(row_units > 0.0, np.minimum(row_units, 1.0), 1.0)
            row_terms = sizes @ size
            allowed = eps * row_units + eps_rel * np.minimum(row_terms, measures.primal_scale)
            if is_final:
                allowed += _JITTER * row_terms + sample.noise[1]
            # A multiplier on a row that is clearly slack must not balance the gradient.
            distances = np.abs(sample.values - self._rows.bounds_under(y))
            slack = distances * (np.abs(y) * distances > least_gap)
            errors.append(max_norm(np.maximum(self.violations, slack) / (allowed + _TINY)))
        return max(errors)

    def _noise(self, units: Units) -> Array:
        """How far rounding moves the Lagrangian's gradient. The jump at a kink is too large."""
        sample, y = self._sample, self._y
        noise = np.zeros(sample.x.size)
        with suppress(NotFinite):
            for sign in (1.0, -1.0):
                noise += np.abs(response(sample, y, sign * _JITTER * units.lengths)[1])
        noise = np.minimum(noise, self._eps_rel * (units.slopes + units.curvature))
        return noise + self._functions.slope_errors(sample.x, y)

    def _rounding_in_gap(self, residual: Array) -> float:
        """From the part of each residual that is left after its noise."""
        sample, y, functions = self._sample, self._y, self._functions
        noise = np.abs(sample.gradient + sample.pull(y) + self._z) - residual
        of_rows = float(np.abs(y) @ sample.noise[1])
        if functions.sigma_f:
            return of_rows + float(noise @ noise) / (2 * functions.sigma_f)
        return of_rows + float(noise @ np.abs(sample.x))
