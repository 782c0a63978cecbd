"""Checks, on the user's data, that a ray proves a QP infeasible or unbounded.

A ray is accepted only if it is exact for matrices whose entries differ from the user's by
`_ROUNDING` of their size. Iterates seldom get that far, so a promising ray is projected first.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from .._hot_loops.problem.judge import own_units
from .._kernels import Instance, inner_product
from .._linalg.background import completed
from .._linalg.kkt import KKTSystem, TooLarge
from .._linalg.projection import FactoredProjection, Projection, iterative_projection
from .._problem.types import Array

_ROUNDING = 1e-12
# What is left beyond rounding must not matter for any point of this size, in its own units.
_RADIUS = 1e14
# Projecting is costly, so a ray must hold this many times further out than the current point,
# and each later one that many times further than the last that failed; that bar sinks slowly.
_FIRST_PROMISE = 100.0
_PROMISE_GROWTH, _PROMISE_DECAY = 30.0, 1.3
# Entries below these parts of the largest are tried as zeros, in turn.
_NOISE_LEVELS = (1e-4, 1e-9, 1e-15)
_PROJECTIONS = 8
# A projected direction keeps at least this of its descent, or what is left is rounding.
_KEPT_DESCENT = 1e-2
# A factor that takes no longer than this many passes over the data beats LSQR.
_CHEAP = 100


class Proofs:
    """Serves one solve."""

    def __init__(
        self,
        instance: Any,
        eps: float,
        deadline: float,
        factor_of: Callable[[Instance], KKTSystem | None],
    ) -> None:
        self._instance = instance
        self._eps, self._factor_of = eps, factor_of
        p = instance.p
        units = own_units(instance)[0] if type(instance) is Instance else np.ones(p + instance.n)
        self._row_units, self._variable_units = units[:p], units[p:]
        self._deadline = deadline
        self._dual_promise = self._primal_promise = _FIRST_PROMISE

    def of_infeasibility(self, ray: Array, insist: bool = False) -> Array | None:
        """Multipliers y for which y'(Gx + g) exceeds its bound all over the box, or None.

        With `insist` the ray is projected however little it promises.
        """
        instance = self._instance
        sums = instance.measure_dual_ray(ray, _ROUNDING)
        if sums[0] == np.inf:
            ray = ray * self._is_bounded(ray, slice(instance.p))
            sums = instance.measure_dual_ray(ray, _ROUNDING)
        if self._separates(ray, *sums):
            return self._tidied(ray) if sums[3] else ray / np.abs(ray).max()
        total, terms, leftover, _ = sums
        # A narrow conflict is small beside its terms, however good the ray.
        promise = max(-total, 1e-2 * terms) / leftover if 0.0 < leftover < -total else 0.0
        if not (insist or promise > self._dual_promise):
            self._dual_promise = max(self._dual_promise / _PROMISE_DECAY, _FIRST_PROMISE)
            return None
        self._dual_promise = _PROMISE_GROWTH * promise
        row_size = self._row_size
        for candidate in _cleaned(ray, row_size):
            if not self._separates(candidate, *instance.measure_dual_ray(candidate, _ROUNDING)):
                candidate = self._project_dual(candidate, row_size)
            if self._separates(candidate, *instance.measure_dual_ray(candidate, _ROUNDING)):
                return candidate / np.abs(candidate).max()
        return None

    def _tidied(self, ray: Array) -> Array:
        """Noise on a variable with no bound would spoil the proof for a user who recomputes it."""
        for candidate in _cleaned(ray, self._row_size):
            sums = self._instance.measure_dual_ray(candidate, _ROUNDING)
            if not sums[3] and self._separates(candidate, *sums):
                return candidate / np.abs(candidate).max()
        return ray / np.abs(ray).max()

    def of_descent(self, ray: Array, insist: bool = False) -> Array | None:
        """A direction d with Qd = 0 and q'd < 0 that no bound ever stops, or None."""
        instance = self._instance
        if type(instance) is not Instance:
            return None
        ray = ray.copy()
        descent, resistance = instance.measure_primal_ray(ray)
        if not descent > 0.0:
            return None
        if not (insist or self._primal_promise * resistance < descent):
            self._primal_promise = max(self._primal_promise / _PROMISE_DECAY, _FIRST_PROMISE)
            return None
        self._primal_promise = _PROMISE_GROWTH * descent / resistance if resistance else 1e6
        least_descent = _KEPT_DESCENT * descent / self._length(ray)
        for candidate in _cleaned(ray, 1.0 / self._variable_units):
            if not self._descends(candidate, least_descent):
                candidate = self._project_primal(candidate)
                if not self._descends(candidate, least_descent):
                    continue
            return candidate / np.abs(candidate).max()
        return None

    def _length(self, direction: Array) -> float:
        return float(np.abs(direction / self._variable_units).max())

    def _descends(self, ray: Array, least_descent: float) -> bool:
        Q, G, q, size = self._instance.Q, self._instance.G, self._instance.q, np.abs(ray)
        least = max(1e-9 * inner_product(np.abs(q), size), least_descent * self._length(ray))
        return bool(
            inner_product(q, ray) < -least
            and (np.abs(Q.multiply(ray)) <= _ROUNDING * Q.magnitudes(size)).all()
            and (self._push(ray) <= _ROUNDING * G.magnitudes(size)).all()
        )

    @cached_property
    def _row_size(self) -> Array:
        if type(self._instance) is not Instance:
            return self._row_units
        sizes = self._instance.G.magnitudes(self._variable_units)
        return np.where(sizes > 0.0, sizes, self._row_units)

    @cached_property
    def _projection(self) -> Projection:
        """By the factor, if there is one or one is cheap."""
        kkt, instance = self._factor_of(self._instance), self._instance
        size = instance.Q.entries + instance.G.entries + instance.n + instance.p
        if kkt is not None and (kkt.is_ready or completed(kkt.costs_at_most(_CHEAP * size))):
            with suppress(TooLarge):
                completed(kkt.prepare())
                return FactoredProjection(instance, kkt)
        return iterative_projection(instance.Q, instance.G)

    def _separates(
        self, ray: Array, total: float, terms: float, leftover: float, excess: float
    ) -> bool:
        margin = -total - _ROUNDING * terms - 1e3 * leftover - _RADIUS * excess
        # A conflict far inside the tolerance is rounding in the bounds, not infeasibility.
        if not margin > 0.0:
            return False
        overlooked = 0.1 * min(self._eps, 1e-9)
        return margin > overlooked * inner_product(
            np.abs(ray), np.minimum(self._row_size, self._row_units)
        )

    def _is_bounded(self, direction: Array, part: slice) -> np.ndarray:
        """Whether each stacked row in `part` has a finite bound on the side it points to."""
        low, high = self._instance.low[part], self._instance.high[part]
        return np.where(direction > 0.0, high < np.inf, low > -np.inf)

    def _push(self, direction: Array) -> Array:
        """How fast each row moves towards a finite bound."""
        change = self._instance.G.multiply(direction)
        return np.abs(change) * self._is_bounded(change, slice(self._instance.p))

    def _project_dual(self, ray: Array, row_size: Array) -> Array:
        """Cancel G'y on the variables whose bounds cannot take it up."""
        instance = self._instance
        exposed = np.zeros(instance.n, dtype=bool)
        for _ in range(_PROJECTIONS):
            pull = -instance.G.multiply_transposed(ray)
            newly = ~self._is_bounded(pull, slice(instance.p, None)) & (pull != 0.0) & ~exposed
            exposed |= newly
            if not (exposed.any() and ray.any()) or perf_counter() > self._deadline:
                break
            ray = self._projection.of_multipliers(ray, exposed)
            ray = _without_noise(ray, row_size, _NOISE_LEVELS[-1])
            flipped = ~self._is_bounded(ray, slice(instance.p)) & (ray != 0.0)
            ray[flipped] = 0.0
            if not (newly.any() or flipped.any()):
                break
        return ray

    def _project_primal(self, ray: Array) -> Array:
        """Cancel Qd, and Gd on the rows that a bound would stop."""
        instance, p = self._instance, self._instance.p
        held = np.isfinite(instance.low[:p]) & np.isfinite(instance.high[:p])
        for _ in range(_PROJECTIONS):
            newly = (self._push(ray) > 0.0) & ~held
            held |= newly
            if not ray.any() or perf_counter() > self._deadline:
                break
            ray = self._projection.of_direction(ray, held)
            ray = _without_noise(ray, 1.0 / self._variable_units, _NOISE_LEVELS[-1])
            flipped = self._is_bounded(ray, slice(p, None)) & (ray != 0.0)
            ray[flipped] = 0.0
            if not (newly.any() or flipped.any()):
                break
        return ray


def _cleaned(ray: Array, scale: Array | float) -> Iterator[Array]:
    kept = 0
    for noise in _NOISE_LEVELS:
        candidate = _without_noise(ray, scale, noise)
        kept, before = int(np.count_nonzero(candidate)), kept
        if kept > before:
            yield candidate


def _without_noise(ray: Array, scale: Array | float, noise: float) -> Array:
    size = np.abs(ray) * scale
    return np.where(size > noise * size.max(), ray, 0.0)
