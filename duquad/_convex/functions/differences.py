"""Derivatives from values, for callers that have none. No point outside the box is used.

A step is sized by the function's noise, which is measured: so neither the units, nor single
precision, nor terms that cancel can hide a slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._linalg.spectrum import ROUNDING
from ..._problem.types import Array
from ...sets import Box

# The first step, as a part of x, or of one where that is zero.
_FIRST_STEP = ROUNDING ** (1 / 3)
# The limits of a step: the first as a part of x, the second of x or one.
_SHORTEST, _LONGEST = 1e-14, 1e9
# A second difference of so many times the noise balances that against the truncation. A step is
# kept while it is within the window of that.
_BEND, _WINDOW = 2e4, 6.0
# A step is also long enough if the function rises by this many times its noise, or changes by
# the second part of its terms and the third times its noise.
_CLEAR_RISE, _LARGE_CHANGE, _VISIBLE = 1e9, 1e-3, 30.0
# With a bend below this part of the rise, the truncation does not matter. Only a central
# difference shows that, since a convex function's slope is between those of the two chords.
_STRAIGHT = 1e-4
# Over half the way, a kink gives half the change, and a smooth rise from a level at most a quarter.
_KINKED = 0.4
# A step that is off by less than this is put right only at the next point.
_TOLERABLE = 10.0
_MOST_FACTOR, _MOST_ROUNDS = 1e3, 20
# The noise is what a parabola leaves of the values at these parts of a span. They are uneven, so
# that the stairs of rounding cannot pass for a line.
_NODES = np.array([0.0, 0.171, 0.413, 0.587, 0.839, 1.0])
_RESIDUALS = np.linalg.qr(np.vander(_NODES, 3), "complete")[0][:, 3:].T
# Bends that all have one sign, up to this part of the largest, are the function's shape.
_ONE_SIGNED = 0.02
# The span, as a part of the steps. Noise stays when it shrinks by that again, and a kink does not.
_SPAN, _FADING = 1 / 30, 0.2
# Noise of this many roundings is suspected of being a kink.
_SUSPECT = 100.0
# Less is measured again only after this many points.
_TRUSTED_POINTS = 3
# No precision has stairs higher than this part of the value.
_COARSEST = 1e-3
# An error stays below this many standard deviations.
_DEVIATIONS = 4.0


class Slopes(NamedTuple):
    """At one point. The matrices have a row for each of the function's entries."""

    jacobian: Array
    errors: Array
    # Of each entry's value.
    noise: Array


class Differences:
    """Central differences, or one-sided ones of the same order at a bound."""

    def __init__(self, function: Callable[[Array], Array], box: Box) -> None:
        self._function, self._box = function, box
        # The last point's steps are the first guess at the next.
        self._steps: Array | None = None
        # The noise that was last measured, in roundings, and for how many more points it holds.
        self._roundings, self._trust = np.ones(1), 0
        self._last: tuple[Array, Slopes] | None = None

    def at(self, x: Array) -> Slopes:
        if self._last is None or not np.array_equal(x, self._last[0]):
            with np.errstate(all="ignore"):
                self._last = x.copy(), self._settled(x)
        return self._last[1]

    def _settled(self, x: Array) -> Slopes:
        value, size = self._function(x.copy()), np.abs(x)
        below, above = x - self._box.lb, self._box.ub - x
        longest = np.minimum(_LONGEST * np.maximum(size, 1.0), np.maximum(below, above) / 2)
        shortest = np.minimum(np.maximum(_SHORTEST * size, ROUNDING**2), longest)
        steps = _FIRST_STEP * np.where(size, size, 1.0) if self._steps is None else self._steps
        wanted, pending = steps.clip(shortest, longest), np.arange(x.size)
        # For each variable and entry: the slope, the second difference, and the least change.
        slopes, bends, changes = found = np.zeros((3, x.size, value.size))
        stair, noise, ceiling = np.full(value.size, np.inf), np.zeros(value.size), longest
        for turn in range(_MOST_ROUNDS if np.isfinite(value).all() else 1):
            steps = wanted
            for j in pending.tolist():
                found[:, j] = self._along(x, value, j, steps[j], below[j], above[j])
            is_defined = np.isfinite(bends).all(axis=1)
            terms = np.abs(value) + size[is_defined] @ np.abs(slopes[is_defined])
            move = np.where(above >= below, steps, -steps) * is_defined
            stair = np.fmin(stair, changes.min(axis=0))
            before, least = noise, 0.25 * ROUNDING * terms
            if self._trust and not turn and slopes.any(axis=1).all():
                self._trust, noise = self._trust - 1, self._roundings * least
            else:
                noise = self._noise(x, value, move, least, stair)
                self._roundings = np.fmax(noise / least, 1.0)
                self._trust = _TRUSTED_POINTS * bool((self._roundings < _SUSPECT).all())
            rises = np.abs(slopes) * steps[:, None]
            is_central = np.minimum(below, above) >= steps
            factors = _step_factors(rises, np.abs(bends), noise, terms, is_central)
            factors[~is_defined] = 1 / _MOST_FACTOR
            # A step that was too long is not tried again, unless the noise was mistaken then.
            ceiling = longest if (noise > _SUSPECT * before).any() else ceiling
            ceiling = np.where(factors < 1.0, np.maximum(factors * steps, shortest), ceiling)
            wanted = (factors * steps).clip(shortest, ceiling)
            is_off = (wanted > _TOLERABLE * steps) | (_TOLERABLE * wanted < steps)
            # To one side, a long step may have passed all of the bend.
            is_off |= ~is_central & (wanted < steps)
            is_off |= (wanted > steps) & (np.abs(bends) + rises <= _VISIBLE * noise).all(axis=1)
            self._steps, wanted = wanted, np.where(is_off, wanted, steps)
            if not (pending := np.flatnonzero(is_off)).size:
                break
        noise = _DEVIATIONS * noise
        # A one-sided difference has five times the noise of a central one.
        weights = np.where(is_central, 0.7, 3.5)
        errors = np.divide(weights, steps, out=np.zeros(x.size), where=steps > 0.0)
        return Slopes(slopes.T, np.outer(noise, errors), noise)

    def _along(
        self, x: Array, value: Array, j: int, step: float, below: float, above: float
    ) -> tuple[Array, Array, Array]:
        is_central = min(below, above) >= step
        step = step if above >= below else -step
        # This is the step that x can take without rounding.
        step = (x[j] + step) - x[j]
        if not step:
            return np.zeros(value.size), np.zeros(value.size), np.full(value.size, np.inf)

        def change(move: float) -> Array:
            near = x.copy()
            near[j] += move
            return self._function(self._box.project(near)) - value

        first, second = change(step), change(-step if is_central else 2 * step)
        slope = (first - second if is_central else 4 * first - second) / (2 * step)
        bend = first + second if is_central else second - 2 * first
        # Level on one side, a convex function has no slope, unless it has a kink right here.
        is_level = first == 0.0
        if is_central:
            is_level |= second == 0.0
            for whole, half in ((first, 0.5 * step), (second, -0.5 * step)):
                if whole[is_level].any():
                    is_level &= (whole == 0.0) | (change(half) / whole < _KINKED)
        return np.where(is_level, 0.0, slope), bend, _least([first, second])

    def _noise(self, x: Array, value: Array, steps: Array, least: Array, stair: Array) -> Array:
        """The standard deviation of each entry's value, which is at least `least`."""
        move = steps * (0.75 + 0.25 * np.sin(np.arange(x.size) ** 2))
        noise = np.full(value.size, np.inf)
        is_open = np.ones(value.size, bool)
        while is_open.any():
            move = _SPAN * move
            near = (self._function(self._box.project(x + node * move)) for node in _NODES[1:])
            rises = np.array([value, *near]) - value
            scatter = np.nan_to_num(np.sqrt(np.mean((_RESIDUALS @ rises) ** 2, axis=0)), posinf=0.0)
            # Equal values show stairs, and the least change anywhere is at least one of them.
            is_tied = (np.diff(rises, axis=0) == 0.0).any(axis=0)
            if is_tied.any():
                stair = np.minimum(stair, _least(np.diff(rises, axis=0)))
                is_stair = is_tied & (stair <= _COARSEST * np.abs(value))
                scatter = np.where(is_stair, np.maximum(scatter, 0.3 * stair), scatter)
            # Near a pole the scatter does not fade either. But noise bends both ways.
            is_shape = ~is_tied & (scatter > _SUSPECT * least) & _bends_one_way(rises)
            has_faded = (scatter < _FADING * noise) & (~is_tied | (noise == np.inf))
            noise = np.where(is_open & has_faded, scatter, noise)
            noise[is_open & is_shape] = np.inf
            is_open &= has_faded | (noise > _COARSEST * np.abs(value))
            is_open &= ~is_tied & (noise > _SUSPECT * least)
        return np.maximum(noise, least)


def _bends_one_way(rises: Array) -> np.ndarray:
    bends = np.diff(np.diff(rises, axis=0) / np.diff(_NODES)[:, None], axis=0)
    up, down = bends.max(axis=0), -bends.min(axis=0)
    return np.minimum(up, down) < _ONE_SIGNED * np.maximum(up, down)


def _least(changes: ArrayLike) -> Array:
    """The size of each column's least change that is not zero."""
    sizes = np.abs(changes)
    return sizes.min(axis=0, initial=np.inf, where=sizes > 0.0)


def _step_factors(
    rises: Array, bends: Array, noise: Array, terms: Array, is_central: np.ndarray
) -> Array:
    """For each variable: shorter if any entry bends too much, and longer if none shows clearly."""
    enough = np.maximum(_LARGE_CHANGE * terms, _VISIBLE * _WINDOW * noise)
    bend, rise = np.minimum(_BEND * noise, enough), np.minimum(_CLEAR_RISE * noise, enough)
    is_long = (bends > _WINDOW * _BEND * noise) & (bends > _STRAIGHT * is_central[:, None] * rises)
    is_short = (_WINDOW * bends < bend) & (_WINDOW * rises < rise) | (bends + rises == 0.0)
    shorter = np.sqrt(_BEND * noise / bends).min(axis=1, initial=1.0, where=is_long)
    # What is hidden in the noise may be as large as the noise.
    growth = np.minimum(np.sqrt(bend / (bends + noise)), rise / (rises + noise))
    longer = np.where(is_short, growth, 1.0).min(axis=1, initial=np.inf, where=noise > 0.0)
    factors = np.where(shorter < 1.0, shorter, np.where(longer < np.inf, longer, 1.0))
    return factors.clip(1 / _MOST_FACTOR, _MOST_FACTOR)
