"""From Gx <= h and Ax = b, as other packages state a QP, to the two-sided rows of `QP`."""

from typing import Any

import numpy as np
from scipy import sparse

from .._hot_loops.problem.inputs import canonical_csr
from . import inputs as _inputs
from . import matrices
from .types import AnyMatrix, Array


def joined(G: AnyMatrix, h: Any, A: AnyMatrix, b: Any, n: int) -> tuple[AnyMatrix, Array, Array]:
    """The rows, G first, with their lower and upper bounds. Errors name the caller's arguments."""
    (G, h), (A, b) = _checked(G, h, "G", "h", n), _checked(A, b, "A", "b", n)
    return stacked(G, A), np.concatenate([np.full(h.size, -np.inf), b]), np.concatenate([h, b])


def contradictory(low: Array, high: Array) -> bool:
    """Whether a pair of bounds leaves no number. `QP` refuses that; others call it infeasible."""
    return bool(((low > high) | (low == np.inf) | (high == -np.inf)).any())


def stacked(top: AnyMatrix, bottom: AnyMatrix) -> AnyMatrix:
    """Sparse if either part is."""
    if not (sparse.issparse(top) or sparse.issparse(bottom)):
        return np.vstack([top, bottom])
    upper, lower = (
        canonical_csr(part) if getattr(part, "format", "") in ("csr", "csc") else None
        for part in (top, bottom)
    )
    if upper is None or lower is None or top.shape[1] != bottom.shape[1]:
        return sparse.vstack([sparse.csr_array(top), sparse.csr_array(bottom)], format="csr")
    # SciPy's stacking takes as long as a small solve.
    lower = (*lower[:2], lower[2][1:] + upper[2][-1])
    parts = map(np.concatenate, zip(upper, lower, strict=True))
    return sparse.csr_array(tuple(parts), shape=(top.shape[0] + bottom.shape[0], top.shape[1]))


def _checked(
    matrix: AnyMatrix, side: Any, name: str, side_name: str, n: int
) -> tuple[AnyMatrix, Array]:
    if (matrix is None) != (side is None):
        given, missing = (side_name, name) if matrix is None else (name, side_name)
        raise ValueError(f"{given} is given without {missing}")
    if matrix is None:
        return np.empty((0, n)), np.empty(0)
    matrix = matrices.owned_matrix(matrix, name)
    if matrix.shape[1] != n:
        if 0 not in matrix.shape:
            raise ValueError(
                f"{name} has shape {matrix.shape}, but must have {n} columns, one per variable"
            )
        matrix = np.empty((0, n))
    side = _inputs.as_vector(side, matrix.shape[0], side_name, f"row of {name}")
    _inputs.require_finite(np.where(np.isinf(side), 0.0, side), side_name)
    return matrix, side
