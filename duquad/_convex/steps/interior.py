"""Mehrotra's interior-point method on a step's model, for when guessing the active set fails.

The unknowns are u = (d, w), where w is the point of the rows' bounds that the penalty pulls to.
"""

from typing import Any

import numpy as np

from ..._hot_loops.convex.steps import AT_LOWER, AT_UPPER, FREE
from ..._problem.types import Array
from .systems import HELD

_MOST_STEPS = 50
_TO_BOUNDARY = 0.995
# It ends when the gap is this part of the step's own size, both in the objective's units.
_ACCURACY = 1e-5


def interior_point(model: Any, gradient: Array, shift: float) -> tuple[Array, Array, Array]:
    """d, y, and the face that looks active."""
    B, J, weights, n = model.B, model.J, model.weights, gradient.size
    lb, ub = model.lb, model.ub
    low = np.concatenate((lb, model.low - model.values))
    high = np.concatenate((ub, model.high - model.values))
    is_held = low == high
    below, above = (np.flatnonzero(np.isfinite(side) & ~is_held) for side in (low, high))
    at = np.concatenate((below, above))
    signs = np.repeat((AT_LOWER, AT_UPPER), (below.size, above.size))
    limits = np.concatenate((-low[below], high[above]))

    def gathered(values: Array) -> Array:
        return np.bincount(at, values, low.size).astype(float)

    # How far a unit of force moves each unknown sets the start, so that units do not matter.
    give = 1.0 / (B.scale + shift)
    give = np.concatenate((give, (J * J) @ give + 1.0 / weights))
    u, y = np.clip(0.0, low, high), np.zeros(weights.size)
    energy = (gradient @ (give[:n] * gradient) + u @ (u / give)) / n + 1e-200
    slacks = np.maximum(limits - signs * u[at], np.sqrt(energy * give[at]))
    forces, infeasibility = energy / slacks, 1.0

    for _ in range(_MOST_STEPS):
        d, bend = u[:n], B.multiply(u[:n]) + shift * u[:n]
        stiffness = gathered(forces / slacks) + np.where(is_held, HELD, 1 / HELD)
        combined = 1.0 / (1.0 / weights + 1.0 / stiffness[n:])
        gap = float(slacks @ forces)
        if infeasibility < _ACCURACY**2 and gap <= _ACCURACY * float(d @ bend) + 1e-20 * energy:
            break
        solve = model.systems.factorize(B, shift + stiffness[:n], J, combined)
        dual = np.concatenate((gradient + bend + y @ J, -y)) + gathered(signs * forces)
        primal, coupling = signs * u[at] + slacks - limits, J @ d - u[n:] - y / weights
        wanted = -forces * slacks
        for is_corrector in (False, True):
            right = -dual - gathered(signs * (wanted + forces * primal) / slacks)
            step, dy = solve(right[:n], right[n:] / stiffness[n:] - coupling)
            # Of two equal expressions for w's step, this one is safe where w is nearly free.
            dw = np.where(is_held[n:], 0.0, J @ step - dy / weights + coupling)
            du = np.concatenate((step, dw))
            dslacks = -primal - signs * du[at]
            dforces = (wanted - forces * dslacks) / slacks
            length = 1.0 / np.maximum(-dslacks / slacks, -dforces / forces).max(
                initial=_TO_BOUNDARY
            )
            if not is_corrector and at.size:
                length = min(length, 1.0)
                left = (slacks + length * dslacks) @ (forces + length * dforces) / gap
                wanted = wanted + left**3 * gap / at.size - length * dslacks * dforces
        length *= _TO_BOUNDARY
        if not np.isfinite(du @ du + length):
            break
        u, y = u + length * du, y + length * dy
        slacks, forces = slacks + length * dslacks, forces + length * dforces
        infeasibility *= 1.0 - length

    presses = forces * give[at] > slacks
    sides = np.where(is_held, AT_UPPER, gathered(np.where(presses, signs, FREE)))
    y = np.where(is_held[n:] | (sides[n:] * y > 0.0), y, 0.0)
    return np.clip(u[:n], lb, ub), y, np.roll(sides, -n)
