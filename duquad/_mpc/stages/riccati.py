"""The discrete algebraic Riccati equation, for the terminal weight and the filter."""

import numpy as np
from scipy import linalg

from ..._hot_loops.mpc.condensing import riccati_by_doubling
from ..._problem.types import Array

_RESIDUAL = 1e-10


def stabilising_solution(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """P = Q + A'PA - A'PB (R + B'PB)⁻¹ B'PA with a stable closed loop; None if there is none."""
    P = riccati_by_doubling(A, B, Q, R, _RESIDUAL)
    if P is not None:
        return P
    # SciPy's Schur form is slower, and takes a singular R.
    try:
        P = linalg.solve_discrete_are(A, B, Q, R)
    except (linalg.LinAlgError, ValueError):
        return None
    return (P + P.T) / 2 if np.linalg.eigvalsh(P)[0] >= -_RESIDUAL * np.abs(P).max() else None
