"""The discrete algebraic Riccati equation, for the terminal weight and the filter."""

import numpy as np
from scipy import linalg
from scipy.linalg.lapack import dgesv, dposv

from .._problem.types import Array

# Each doubling squares the closed loop's powers. After this many it is not stable in practice.
_DOUBLINGS = 30
# What the last doubling would add is the square of this.
_DECAYED = 1e-8
_RESIDUAL = 1e-10


def stabilising_solution(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """P = Q + A'PA - A'PB (R + B'PB)⁻¹ B'PA with a stable closed loop; None if there is none."""
    with np.errstate(all="ignore"):
        P = _by_doubling(A, B, Q, R)
    if P is None:
        try:
            P = linalg.solve_discrete_are(A, B, Q, R)
        except (linalg.LinAlgError, ValueError):
            return None
        if not np.linalg.eigvalsh(P)[0] >= -_RESIDUAL * np.abs(P).max():
            return None
    return (P + P.T) / 2


def _by_doubling(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """The structure-preserving doubling algorithm, which on a small plant takes a fraction of
    the time of SciPy's Schur form. None unless R is definite and the solution checks out."""
    *_, steering, failed = dposv(R, B.T)
    if failed:
        return None
    n, identity = len(A), np.eye(len(A))
    power, reach, P = A, B @ steering, Q
    for _ in range(_DOUBLINGS):
        both = dgesv(identity + reach @ P, np.concatenate([power, reach], axis=1))[2]
        P = P + power.T @ P @ both[:, :n]
        both = power @ both
        power, reach = both[:, :n], reach + both[:, n:] @ power.T
        if np.vdot(power, power) < _DECAYED**2:
            coupling = B.T @ P @ A
            residual = Q + A.T @ P @ A - coupling.T @ dgesv(R + B.T @ P @ B, coupling)[2] - P
            return P if np.abs(residual).max() <= _RESIDUAL * np.abs(P).max() else None
    return None
