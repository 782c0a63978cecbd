"""σ_f, L_f and ‖G‖², rounded to the safe side, from the eigenvalues or from products alone."""

import math
from collections.abc import Callable, Generator

import numpy as np

from .._kernels import Matrix
from .._problem.matrices import dense
from .._problem.scheme import Unsuitable
from .._problem.types import AnyMatrix, Array
from . import convexity
from .lanczos import Lanczos

ROUNDING = 2.0**-53
_DENSE_SIZE = 600
_MOST_LANCZOS_STEPS = 20_000
# The share of starting vectors for which a Lanczos bound may be wrong.
_RISK = 1e-9

Range = tuple[float, float]


def row_norms(matrix: AnyMatrix) -> Array:
    return np.sqrt((matrix * matrix) @ np.ones(matrix.shape[1]))


def eigenvalue_range(matrix: Array) -> Range:
    """An interval around the eigenvalues of a symmetric matrix, LAPACK's error included."""
    values = np.linalg.eigvalsh(matrix)
    error = 8 * len(values) * ROUNDING * np.abs(values).max()
    return float(values[0] - error), float(values[-1] + error)


def dense_squared_norm(G: AnyMatrix) -> float:
    gram = dense(G @ G.T if G.shape[0] < G.shape[1] else G.T @ G)
    return eigenvalue_range(gram)[1] + 2 * max(G.shape) * ROUNDING * float(gram.trace())


def lanczos_range(
    multiply: Callable[[Array], Array], size: int, enough: Callable[[Range, float], bool]
) -> Generator[None, None, Range]:
    """Ritz values, widened by the bound of Kuczyński and Woźniakowski for a random start.

    It ends when `enough(ritz_values, widening)` holds.
    """
    confidence = math.log(1.648 * math.sqrt(size) / _RISK)
    lanczos, look = Lanczos(multiply, size), math.ceil(confidence) + 10
    for steps in lanczos:
        if lanczos.is_exhausted or steps >= look:
            least, largest = lanczos.ritz_range()
            share = 0.0 if lanczos.is_exhausted else (confidence / (2 * steps - 1)) ** 2
            widening = share / (1 - 2 * share) * (largest - least) + 1e-13 * largest
            if steps == _MOST_LANCZOS_STEPS or enough((least, largest), widening):
                break
            look = min(look + look // 4, _MOST_LANCZOS_STEPS)
        yield
    return least - widening, largest + widening


def _symmetric_range(Q: Matrix, scale: Array) -> Generator[None, None, Range]:
    if Q.rows <= _DENSE_SIZE:
        return eigenvalue_range(scale[:, None] * dense(Q.array) * scale)

    def enough(ritz: Range, widening: float) -> bool:
        hopeless = ritz[0] < 1e-7 * ritz[1]
        return widening <= 0.01 * ritz[1] and (hopeless or widening <= 0.1 * ritz[0])

    return (yield from lanczos_range(lambda v: scale * Q.multiply(scale * v), Q.rows, enough))


def hessian_range(Q: Matrix) -> Generator[None, None, Range]:
    """σ_f and L_f. Raises unless Q is definite."""
    yield from convexity.require_strictly_convex(Q)
    diagonal = Q.array.diagonal()
    if Q.is_diagonal():
        return float(diagonal.min()), float(diagonal.max())
    least, largest = yield from _symmetric_range(Q, np.ones(Q.rows))
    if least <= 0.0:
        # Weights of very different sizes hide the least eigenvalue, but not the scaled matrix's.
        least, scaled_largest = yield from _symmetric_range(Q, diagonal**-0.5)
        if least < -0.02 * scaled_largest:
            raise convexity.indefinite()
        if least <= 0.0 and Q.rows <= _DENSE_SIZE:
            raise convexity.Semidefinite
        if least <= 0.0:
            raise Unsuitable(
                "Q is semidefinite, or too ill-conditioned for products to bound its least "
                "eigenvalue above zero. Use duquad.solve(qp), ALM or FALM, which need no such bound"
            )
        least *= float(diagonal.min())
    return least, largest


def squared_norm(G: Matrix) -> Generator[None, None, float]:
    if not G.entries:
        return 0.0
    if min(G.rows, G.columns) <= _DENSE_SIZE:
        return dense_squared_norm(G.array)
    _, largest = yield from lanczos_range(
        lambda v: G.multiply_transposed(G.multiply(v)),
        G.columns,
        lambda ritz, widening: widening <= 0.01 * ritz[1],
    )
    return largest
