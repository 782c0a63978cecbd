"""A fit in a box, on products: conjugate gradients on a face, then a projected search.

It follows Moré and Toraldo, "On the solution of large quadratic programming problems with bound
constraints".
"""

from collections.abc import Callable

import numpy as np

from .._hot_loops.convex.steps import max_norm
from .._kernels import inner_product
from .._problem.types import Array
from .conjugate import ConjugateGradients
from .position import Position
from .steps import Steps

# On a face that is wrong, the steps end when one gains less than this part of the best.
_WANING = 0.1
# The part of its slope that a projected step must gain, and how it is shortened.
_SUFFICIENT, _SHORTER, _SHORTENINGS = 1e-2, 0.3, 30
# Faces in a row that gain no more than rounding.
_MOST_IDLE = 10


def solve_in_box(steps: Steps) -> bool:
    """Until the run is over, or rounding ends the steps. True if they only pause."""
    at, run, idle = steps.at, steps.at.run, 0
    run.enter("products", run.latest)
    while idle < _MOST_IDLE and run.status is None:
        if run.inner >= steps.patience:
            return True
        is_held = _is_held(at)
        gain = _search(at, steps.on_face(is_held, _face_watch(at, is_held)))
        idle = 0 if gain > at.rounding**2 else idle + 1
        at.multipliers = np.where(_is_held(at), -at.gradient, 0.0)
        measured, is_least = at.judge()
        slope = max_norm(at.unit * (at.gradient + at.multipliers))
        run.note(measured, is_least and (slope <= at.allowed_slope + at.rounding or idle > 0))
    return False


def _is_held(at: Position) -> np.ndarray:
    return at.x == np.where(at.gradient < 0.0, at.ub, at.lb)


def _face_watch(at: Position, is_held: np.ndarray) -> Callable[[ConjugateGradients], bool]:
    """Tells when the face is further off than the steps on it are."""
    down, up, best = at.lb - at.x, at.ub - at.x, 0.0
    # A gradient of this sign would pull a held variable inside.
    inward = np.where(is_held, at.unit * np.sign(-down - up), 0.0)

    def is_futile(cg: ConjugateGradients) -> bool:
        nonlocal best
        best = max(best, cg.last_fall)
        if cg.last_fall > _WANING * best:
            return False
        pull = np.maximum(inward * cg.gradient, 0.0)
        push = (cg.d - cg.d.clip(down, up)) / at.unit
        return inner_product(pull, pull) + inner_product(push, push) > cg.error

    return is_futile


def _search(at: Position, d: Array) -> float:
    """Along the projection of the step. Returns the gain."""
    ends = np.where(d > 0.0, at.ub, at.lb)
    times, length = (ends - at.x) / d, 1.0
    # A shorter step would only creep up on the nearest bound.
    first = float(times.min(initial=1.0, where=times > 0.0))
    for _ in range(_SHORTENINGS):
        x = np.where((times > 0.0) & (times <= length), ends, at.x + length * d)
        move = x.clip(at.lb, at.ub, out=x) - at.x
        slope = inner_product(at.gradient, move)
        if slope < 0.0:
            residual = at.residual_at(x)
            change = residual - at.residual
            bend = inner_product(change, change) + inner_product(at.fit.ridge * move, move)
            if slope + 0.5 * bend <= _SUFFICIENT * slope + at.rounding**2:
                at.place(x, residual)
                return -slope - 0.5 * bend
        length = max(_SHORTER * length, first) if length > first else _SHORTER * length
    return 0.0
