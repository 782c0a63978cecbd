"""What working_set.h needs, whichever front it serves."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._linalg.scaling import ones_for_zeros
from ..._problem.types import Array
from .program import MAX_COUNT, Tables


class Thresholds(NamedTuple):
    eps: float
    # The part of the tolerance by which a row may be violated without joining the set.
    slack: float
    # A row whose pivot is this small a part of its diagonal depends on the set.
    dependent: float
    # A pivot below this part has lost too many digits to cancellation, and is found again.
    cancelled: float
    # Parts of a direction that are rounding.
    noise: float
    # How exact a proof of infeasibility must be, and one of unboundedness.
    proof: float
    ray: float
    # Below this eigenvalue of the scaled Q, it is shifted by `proximal` times its diagonal.
    singular: float
    proximal: float


THRESHOLDS = {
    "double": Thresholds(1e-6, 1e-3, 1e-12, 1e-6, 1e-10, 1e-9, 1e-12, 1e-10, 1e-5),
    "float": Thresholds(1e-4, 0.1, 1e-5, 3e-3, 1e-5, 1e-4, 1e-5, 1e-5, 1e-2),
}
_TIE_BREAK = 1e-2


class Limits(NamedTuple):
    """When a solve stops. With None, `max_iterations` suits the problem's size."""

    eps: float
    eps_rel: float
    max_iterations: int | None


def least_eigenvalue(Q: Array) -> float:
    """Of Q scaled to a unit diagonal."""
    scale = ones_for_zeros(np.abs(Q.diagonal())) ** -0.5
    return float(np.linalg.eigvalsh(scale[:, None] * Q * scale)[0])


def inverse_root(Q: Array) -> Array:
    """The lower triangular T with TT' = inv(Q). So no row of GT is longer than that row of G."""
    reversed_factor = linalg.cholesky(Q[::-1, ::-1], lower=True)
    inverse = linalg.solve_triangular(reversed_factor, np.eye(len(Q)), lower=True)
    return np.ascontiguousarray(inverse[::-1, ::-1].T)


def row_lengths(matrix: Array) -> np.ndarray:
    """Without the trailing zeros."""
    return ((matrix != 0.0) * np.arange(1, matrix.shape[1] + 1)).max(axis=1, initial=0)


def ragged(matrix: Array) -> tuple[Array, np.ndarray]:
    """The rows without their trailing zeros, end to end, and where each starts."""
    lengths = row_lengths(matrix)
    return matrix[np.arange(matrix.shape[1]) < lengths[:, None]], np.r_[0, np.cumsum(lengths)]


def row_norms(M: Array) -> Array:
    """Later rows count as a little longer, so that their order decides a tie, and not rounding."""
    return ones_for_zeros(np.linalg.norm(M, axis=1)) * np.linspace(1.0, 1.0 + _TIE_BREAK, len(M))


def usual_iterations(size: int, proximal: bool = False) -> int:
    return (10_000 if proximal else 100) + 10 * size


def loop_tables(M: Array, precision: str, limits: Limits, proximal: bool = False) -> Tables:
    """For hard rows and no certificate; a front replaces what differs."""
    levels, (values, starts) = THRESHOLDS[precision], ragged(M)
    return {
        "N": M.shape[1],
        "SIZE": len(M),
        "SOFT": 0,
        "EQUALITIES": False,
        "OWN_UNITS": False,
        "PREDICTABLE": False,
        "SPREADING": False,
        "FORGIVING": False,
        "THRESHOLD": 0.0,
        "SPREAD": 0.0,
        "REBOUNDS": False,
        "REBOUND": 0.0,
        # Rounding in a float's steps adds up unless each starts from the measured residuals.
        "SELF_CORRECTING": precision == "float",
        "REFINEMENTS": 3,
        "LIMIT": min(limits.max_iterations or usual_iterations(len(M), proximal), MAX_COUNT),
        "EPS": limits.eps,
        "RELATIVE": limits.eps_rel,
        "ROUNDING": 4 * float(np.finfo(np.float32 if precision == "float" else float).eps),
        "SLACK": levels.slack,
        "DEPENDENT": levels.dependent,
        "CANCELLED": levels.cancelled,
        "NOISE": levels.noise,
        "PROOF": levels.proof,
        "M": values,
        "START": starts,
        "NORM": row_norms(M),
        "UNIT": np.empty(0),
        "GIVE": np.empty(0),
        "KINK": np.empty(0),
        "EQUAL": np.empty(0, int),
    }


def loop_workspace(size: int, n: int, soft: int) -> dict[str, int]:
    # Independent members, those that give way, and one that depends on them.
    room = min(n + soft + 1, size)
    by_member = ("multipliers", "residuals", "change", "pivots", "scratch", "correction")
    return (
        dict.fromkeys(("low", "high", "offsets"), size)
        | dict.fromkeys(by_member, room)
        | {"move": n, "factor": room * (room - 1) // 2}
    )
