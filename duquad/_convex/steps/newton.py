"""Newton's step at a point that looks solved. A small gradient can hide a long, flat valley."""

import math
from collections.abc import Callable

import numpy as np

from ..._hot_loops.convex.steps import FREE
from ..._problem.types import Array
from .model import Step

# The model may be this much too stiff along a valley. A gain it puts lower still is rounding.
_STIFFEST = 1e18
# A move that meets less than `_FAINT` of the energy it was sized for is made again, up to
# 1 / `_FAINT` times as long, so that rounding does not swamp it.
_FAINT, _MOVES = 1e-4, 4

# The change of the Lagrangian's gradient along a direction, per length of a move of about this
# length. None if U has no room for the move.
Bend = Callable[[Array, float], Array | None]


def newton_step(step: Step, bend: Bend, wanted: float, most: int) -> tuple[Array, float] | None:
    """A move on the face of `step` that gains more than `wanted`, and its gain, if one is found.

    It takes `most` conjugate gradients at most, with the step's model as the preconditioner.
    """
    model, rows = step.model, step.model.values.size
    is_free, is_active = step.face[rows:] == FREE, step.face[:rows] != FREE
    freedom = int(is_free.sum() - is_active.sum())
    if freedom <= 0 or not _STIFFEST * float(step.d @ model.B.multiply(step.d)) > wanted:
        return None
    solve, no_push = model.solver(step.face, 0.0), np.zeros(rows)
    # What mends the rows' values is no part of the move.
    force = is_free * model.B.multiply(step.respond(model.B.multiply(step.d)) if rows else step.d)
    d, gain = np.zeros(force.size), 0.0
    earlier: list[tuple[Array, Array, Array]] = []
    # One more than the face has dimensions makes up for rounding.
    for _ in range(min(most, freedom + 1)):
        model.systems.check_time()
        direction, y = solve(force, no_push)
        direction, y = is_free * direction, is_active * y
        if not _STIFFEST * float(force @ direction) > wanted:
            break
        for other, its_y, its_change in earlier:
            share = direction @ its_change
            direction, y = direction - share * other, y - share * its_y
        slope, of_rows = float(force @ direction), float(y @ (y / model.weights))
        # With no more energy than this, the direction alone gains enough.
        enough = slope * slope / (4 * wanted)
        expected = float(direction @ model.B.multiply(direction)) + of_rows
        for _ in range(_MOVES):
            change = bend(direction, math.sqrt(wanted / expected)) if expected > 0.0 else None
            if change is None:
                return None
            energy = float(direction @ change) + of_rows
            if energy > _FAINT * expected or expected <= enough:
                break
            expected = max(energy, _FAINT**2 * expected, enough)
        else:
            break
        energy = max(energy, enough)
        d += slope / energy * direction
        gain += 0.5 * slope * slope / energy
        if gain > wanted:
            return d, gain
        change = is_free * (change + y @ model.J)
        force = force - slope / energy * change
        earlier.append((direction, y, change / energy))
    return None
