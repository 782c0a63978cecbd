"""What `solved` means in the tuned variant."""

import math

import numpy as np

from .._hot_loops.convex.steps import box_normal, max_norm, row_residuals, variable_residuals
from .._kernels import Measures
from .._problem.types import Array
from ..sets import Box
from .functions.calls import NotFinite
from .functions.sample import Rows, Sample, largest_entries

# z is normal to U where a gradient step of this length, relative to x, lands. A shorter step
# would lose z to rounding.
_NORMAL_STEP = 0.01
# No variable's unit is below this part of the objective's: its gradient may be all rounding.
_LEAST_UNIT = 1e-6
# A move of x this small is a few hundred roundings.
_JITTER = 1e-13


class Judge:
    """The norms first; then each row and variable against its own terms and in its own units."""

    def __init__(self, rows: Rows, eps: float, eps_rel: float) -> None:
        self._rows, self._functions = rows, rows.functions
        self._eps, self._eps_rel = eps, eps_rel
        n, U = rows.functions.n, rows.functions.set
        self._box = (np.full(n, U.lb), np.full(n, U.ub)) if type(U) is Box else None
        # The largest that each entry of f's gradient has been: the size of the objective's data.
        self._peaks = np.zeros(n)
        self._has_probed = False

    def measure(self, sample: Sample, y: Array) -> tuple[Measures, Array]:
        """The measures, and z. The other methods speak of the point that was measured last."""
        rows, functions, x, values = self._rows, self._functions, sample.x, sample.values
        objective, gradient, pull = sample.objective, sample.gradient, sample.pull(y)
        total = gradient + pull
        z, gap = self._normal(x, total)
        self.violations, violation, slack, row_gap = row_residuals(values, y, rows.low, rows.high)
        residual, slope, size, terms = variable_residuals(x, gradient, pull, z, self._peaks)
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
        noise = self._noise() if is_final else None
        error = self._entrywise(measures, noise)
        if error > 1.0 and not self._has_probed and self._peaks.min() < 1.0:
            self._probe_units()
            error = self._entrywise(measures, noise)
        return error

    def _entrywise(self, measures: Measures, noise: Array | None) -> float:
        sample, y, z = self._sample, self._y, self._z
        eps, eps_rel, size = self._eps, self._eps_rel, np.abs(sample.x)
        unit = min(max_norm(self._peaks), 1.0) or 1.0
        units, terms = self._peaks, np.abs(sample.gradient) + np.abs(z)
        residual, gap = np.abs(sample.gradient + sample.pull(y) + z), measures.gap
        if noise is not None:
            residual = np.maximum(residual - noise, 0.0)
            gap -= 0.0 if self._functions.sigma_f else float(noise @ size)
        errors = [
            gap / (eps * unit + eps_rel * measures.gap_scale),
            max_norm(residual) / (eps * unit + eps_rel * measures.dual_scale),
        ]
        if y.size:
            sizes = abs(sample.jacobian)
            row_units, row_terms = largest_entries(sizes, 1), sizes @ size
            row_units = np.where(row_units > 0.0, np.minimum(row_units, 1.0), 1.0)
            allowed = eps * row_units + eps_rel * np.minimum(row_terms, measures.primal_scale)
            if noise is not None:
                allowed += _JITTER * row_terms
            # A multiplier on a row that is clearly slack must not balance the gradient.
            distances = np.abs(sample.values - self._rows.bounds_under(y))
            slack = distances * (np.abs(y) * distances > eps * unit)
            errors.append(float((np.maximum(self.violations, slack) / allowed).max()))
            terms += np.maximum(np.abs(y) @ sizes, np.abs(sample.pull(y)))
            units = np.where(units > 0.0, units, unit * largest_entries(sizes, 0))
        units = np.where(units > 0.0, np.minimum(np.maximum(units, _LEAST_UNIT * unit), unit), unit)
        return max(*errors, float((residual / (eps * units + eps_rel * terms)).max()))

    def _moved(self, lengths: Array | float) -> Sample:
        """A point of U near the last, with each variable moved up or down."""
        x, functions = self._sample.x, self._functions
        move = lengths * np.sin(1.0 + np.arange(x.size) ** 2)
        ahead, behind = functions.project(x + move), functions.project(x - move)
        if self._box is not None:
            ahead = np.where(np.abs(ahead - x) >= np.abs(behind - x), ahead, behind)
        # Halfway keeps clear of U's boundary, where a gradient may be infinite.
        return Sample(self._rows, functions.project(0.5 * (x + ahead)))

    def _probe_units(self) -> None:
        """Near a solution every gradient is small. One further off shows the objective's units."""
        self._has_probed = True
        try:
            np.maximum(self._peaks, np.abs(self._moved(2.0).gradient), out=self._peaks)
        except NotFinite:
            return

    def _noise(self) -> Array:
        """How far rounding moves the Lagrangian's gradient. The jump at a kink is too large."""
        sample, y = self._sample, self._y
        noise, total = np.zeros(sample.x.size), sample.gradient + sample.pull(y)
        try:
            for sign in (1.0, -1.0):
                near = self._moved(sign * _JITTER * (1.0 + np.abs(sample.x)))
                noise += np.abs(near.gradient + near.pull(y) - total)
        except NotFinite:
            return noise
        return np.minimum(noise, self._eps_rel * self._peaks)
