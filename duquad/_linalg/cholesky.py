"""A dense Cholesky factor that survives rounding."""

import numpy as np
from scipy.linalg import lapack

from .._problem.types import Array

# Added in turn to the diagonal, as a part of it, when rounding breaks the factorization.
_SHIFTS = (1e-13, 1e-10, 1e-7, 1e-4)


def shifted_cholesky(matrix: Array) -> Array | None:
    """The lower factor, from the upper triangle. None if no small shift makes it definite."""
    factor, failed = lapack.dpotrf(matrix.T, 1, 0)
    for share in _SHIFTS:
        if not failed:
            break
        factor, failed = lapack.dpotrf(matrix.T + np.diag(share * matrix.diagonal()), 1, 0)
    return None if failed else factor
