"""Whether Q is definite, semidefinite or indefinite, judged with its diagonal scaled to one."""

import math
from collections.abc import Generator

import numpy as np

from .._hot_loops.linalg.sparse import is_dominant
from .._hot_loops.problem.judge import own_units
from .._kernels import Instance, Matrix
from .._problem.matrices import LEAST_DIAGONAL, NEGATIVE_ROUNDING
from .._problem.scheme import Unsuitable
from .._problem.types import Array
from .lanczos import Lanczos

# An eigenvalue or a pivot this small cannot be told from zero.
SINGULAR = 1e-13


class Semidefinite(Unsuitable):
    def __init__(self) -> None:
        super().__init__(
            "Q is only positive semidefinite (singular to working precision), but IDGM and IDFGM "
            "need a strictly convex problem. Use duquad.solve(qp), ALM or FALM, which do not"
        )


def indefinite() -> ValueError:
    return ValueError(
        "Q is indefinite: it has a negative eigenvalue, so the problem is not convex. If rounding "
        "made it so, store Q with more digits, or set its negative eigenvalues to zero"
    )


def variable_units(instance: Instance) -> Array:
    return own_units(instance)[0][instance.p :]


def floored_diagonal(Q: Matrix, units: Array | float = 1.0) -> Array:
    """The diagonal, with entries that are rounding beside the largest raised to a harmless size.

    `units` are the variables' own, unless Q is given in those.
    """
    diagonal, squares = Q.diagonal(), np.square(units)
    return np.maximum(diagonal, (LEAST_DIAGONAL * (diagonal * squares).max() or 1.0) / squares)


def extreme_eigenvalues(
    Q: Matrix, diagonal: Array, max_steps: int
) -> Generator[None, None, tuple[float, float]]:
    """The least and largest eigenvalue of Q scaled by `diagonal`, by Lanczos's method.

    The estimates lie inside the spectrum, so a least one at or below zero is a proof.
    """
    scale, next_look = diagonal**-0.5, min(20, max_steps)
    lanczos = Lanczos(lambda v: scale * Q.multiply(scale * v), Q.rows)
    for steps in lanczos:
        if lanczos.is_exhausted or steps >= next_look:
            least, largest = lanczos.ritz_range()
            if lanczos.is_exhausted or least < -NEGATIVE_ROUNDING * largest:
                break
            # After this many steps a zero eigenvalue would have shown, from almost any start.
            needed = 0.5 * math.sqrt(largest / max(least, 1e-300)) * math.log(100 * Q.rows)
            if steps >= min(needed, max_steps):
                break
            next_look = math.ceil(min(needed, 2 * steps, max_steps))
        yield
    return least, largest


def require_convex(
    Q: Matrix, max_steps: int = 60, units: Array | float = 1.0
) -> Generator[None, None, None]:
    """Refuse a Q in which products alone find a negative eigenvalue."""
    if not (is_dominant(Q) if Q.operator is None else Q.operator.is_semidefinite):
        least, largest = yield from extreme_eigenvalues(Q, floored_diagonal(Q, units), max_steps)
        if least < -NEGATIVE_ROUNDING * largest:
            raise indefinite()


def require_strictly_convex(Q: Matrix) -> Generator[None, None, tuple[float, float]]:
    """The extreme eigenvalues of the scaled Q, unless products alone show it to be singular."""
    diagonal = Q.diagonal()
    if diagonal.min() > 0.0:
        if Q.is_diagonal():
            return 1.0, 1.0
        least, largest = yield from extreme_eigenvalues(Q, diagonal, min(20 + 4 * Q.rows, 600))
        if least > SINGULAR * largest:
            return least, largest
    yield from require_convex(Q, 200)
    raise Semidefinite
