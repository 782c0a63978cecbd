"""Derivatives from values, for callers that have none. No point outside the box is used."""

from collections.abc import Callable

import numpy as np

from ..._linalg.spectrum import ROUNDING
from ..._problem.types import Array
from ...sets import Box

# It balances the rounding of a second-order difference against its truncation.
_STEP = ROUNDING ** (1 / 3)
# Near a bound the step shrinks with the distance, as a logarithm needs, but to no less than this.
_LEAST_SHARE = 1e-3
# A second difference above this part of a function's terms shows a variable in tiny units.
_TOO_CURVED = 1e3 * _STEP**2


def differences(function: Callable[[Array], Array], x: Array, box: Box) -> Array:
    """The Jacobian, by central differences, or one-sided ones of the same order at a bound."""
    below, above, size = x - box.lb, box.ub - x, np.maximum(np.abs(x), 1.0)
    steps = _STEP * np.clip(np.minimum(below, above), _LEAST_SHARE * size, size)
    value = function(x.copy())

    def moved(j: int, step: float) -> Array:
        point = x.copy()
        point[j] += step
        return function(box.project(point))

    def slope_and_bend(j: int, step: float) -> tuple[Array, Array]:
        if min(below[j], above[j]) >= step:
            ahead, behind = moved(j, step), moved(j, -step)
            return (ahead - behind) / (2 * step), ahead + behind - 2 * value
        step = min(step, above[j] / 2) if above[j] >= below[j] else -min(step, below[j] / 2)
        near, far = (moved(j, step), moved(j, 2 * step)) if step else (value, value)
        return (4 * (near - value) - (far - value)) / (2 * step or 1.0), far + value - 2 * near

    columns, bends = np.stack([slope_and_bend(j, step) for j, step in enumerate(steps)], axis=1)
    terms = np.abs(value) + np.abs(x) @ np.abs(columns) + np.abs(bends).max(0) + 1e-300
    shares = (np.abs(bends) / terms).max(1, initial=0.0)
    for j in np.flatnonzero((shares > _TOO_CURVED) & (_STEP * np.abs(x) < 0.1 * steps)).tolist():
        step = max(steps[j] * max(_STEP / shares[j] ** 0.5, _LEAST_SHARE), _STEP * abs(x[j]))
        columns[j] = slope_and_bend(j, step)[0]
    return columns.T
