"""Derivatives from values, for callers that have none. No point outside the box is used."""

from collections.abc import Callable

import numpy as np

from .._linalg.spectrum import ROUNDING
from .._problem.types import Array
from ..sets import Box

# It balances the rounding of a second-order difference against its truncation.
_STEP = ROUNDING ** (1 / 3)
# Near a bound the step shrinks with the distance, as a logarithm needs, but to no less than this.
_LEAST_SHARE = 1e-3


def differences(function: Callable[[Array], Array], x: Array, box: Box) -> Array:
    """The Jacobian, by central differences, or one-sided ones of the same order at a bound."""
    below, above, size = x - box.lb, box.ub - x, np.maximum(np.abs(x), 1.0)
    steps = _STEP * np.clip(np.minimum(below, above), _LEAST_SHARE * size, size)
    value, columns = None, []

    def moved(j: int, step: float) -> Array:
        point = x.copy()
        point[j] += step
        return function(box.project(point))

    for j, step in enumerate(steps):
        if min(below[j], above[j]) >= step:
            columns.append((moved(j, step) - moved(j, -step)) / (2 * step))
            continue
        value = function(x.copy()) if value is None else value
        step = min(step, above[j] / 2) if above[j] >= below[j] else -min(step, below[j] / 2)
        change = 4 * moved(j, step) - 3 * value - moved(j, 2 * step) if step else 0.0 * value
        columns.append(change / (2 * step or 1.0))
    return np.array(columns).T
