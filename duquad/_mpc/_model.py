"""The plant, the weights and the limits of a controller, checked."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .. import _kernels
from .._problem import inputs as _inputs
from .._problem import matrices
from .._problem import options as _options
from .._problem.types import Array


class Limits(NamedTuple):
    low: Array
    high: Array

    @property
    def limited(self) -> np.ndarray:
        """The entries that have a limit on either side."""
        return np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))


@dataclass(frozen=True, eq=False)
class Model:
    A: Array
    B: Array
    Q: Array
    R: Array
    terminal: Array
    rate_penalty: Array
    horizon: int
    inputs: Limits
    states: Limits
    rates: Limits
    # The price of passing each state's limit; infinite where the limit is hard.
    soft: Array

    @property
    def uses_previous_input(self) -> bool:
        return bool(self.rate_penalty.any() or self.rates.limited.size)


def _finite(value: Any, name: str) -> Array:
    array = np.array(_inputs.as_floats(value, name))
    _inputs.require_finite(array, name)
    return array


def plant(A: Any, B: Any) -> tuple[Array, Array]:
    if hasattr(A, "dt"):
        raise TypeError("A is a system, not a matrix; use MPC.from_system(system, Q, R, horizon)")
    A, B = np.atleast_2d(_finite(A, "A")), _finite(B, "B")
    n = len(A)
    if A.shape != (n, n) or not n:
        raise ValueError(f"A has shape {A.shape}, but must be square and not empty")
    columns = B.reshape(n, -1) if B.ndim < 2 and (B.size == n or n == 1) else B
    if columns.ndim != 2 or len(columns) != n or not columns.size:
        raise ValueError(
            f"B has shape {B.shape}, but must have {n} rows, one per state, and a column per input"
        )
    return A, columns


def discrete_plant(system: Any, dt: float | None) -> tuple[Array, Array, float | None]:
    """A, B and the period of a SciPy or python-control system, held at `dt` if continuous."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise TypeError(
            f"system must be a state-space model of SciPy or python-control, not "
            f"{type(system).__name__}; convert a transfer function with to_ss() or control.ss()"
        )
    A, B = plant(system.A, system.B)
    dt = None if dt is None else _options.positive(dt, "dt")
    if system.dt is True:
        return A, B, dt
    if system.dt:
        if dt is not None and not math.isclose(dt, system.dt):
            raise ValueError(f"dt = {dt:g}, but the system is discrete with period {system.dt:g}")
        return A, B, float(system.dt)
    if dt is None:
        raise ValueError("the system is continuous, so give dt, the sampling period")
    n, m = B.shape
    held = linalg.expm(dt * np.block([[A, B], [np.zeros((m, n + m))]]))
    return held[:n, :n], held[:n, n:], dt


def weight(value: Any, size: int, name: str, per: str) -> Array:
    """A positive semidefinite matrix from itself, its diagonal or a multiple of the identity."""
    matrix = _finite(value, name)
    if matrix.ndim < 2:
        matrix = np.diag(_inputs.as_vector(matrix, size, name, per))
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must be {size} by {size}, one row per {per}"
        )
    largest, asymmetry = np.abs(matrix).max(), np.abs(matrix - matrix.T)
    if asymmetry.max() > matrices.ASYMMETRY * largest:
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise ValueError(
            f"{name} is not symmetric: {name}[{i}, {j}] = {matrix[i, j]} "
            f"but {name}[{j}, {i}] = {matrix[j, i]}"
        )
    matrix = (matrix + matrix.T) / 2
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -1e-12 * largest:
        raise ValueError(f"{name} must be positive semidefinite, but has the eigenvalue {least:g}")
    return matrix


def terminal_weight(terminal: Any, A: Array, B: Array, Q: Array, R: Array) -> Array:
    if terminal is None:
        return Q
    if not isinstance(terminal, str):
        return weight(terminal, len(A), "terminal", "state")
    if terminal != "riccati":
        raise ValueError(f'terminal must be "riccati", a matrix or None, not {terminal!r}')
    try:
        return weight(linalg.solve_discrete_are(A, B, Q, R), len(A), "terminal", "state")
    except (linalg.LinAlgError, ValueError):
        raise ValueError(
            "the Riccati equation has no stabilising solution: (A, B) is not stabilisable, or Q "
            "gives no weight to a mode on the unit circle. Give terminal a matrix, or None"
        ) from None


def limits(low: Any, high: Any, size: int, name: str, per: str) -> Limits:
    low = _inputs.as_vector(-np.inf if low is None else low, size, f"{name}_min", per)
    high = _inputs.as_vector(np.inf if high is None else high, size, f"{name}_max", per)
    _inputs.require_ordered(low, high, f"{name}_min", f"{name}_max")
    far = _kernels.INFINITE_BOUND
    return Limits(np.where(low > -far, low, -np.inf), np.where(high < far, high, np.inf))


def soft_prices(soft: Any, size: int) -> Array:
    if isinstance(soft, bool):
        raise TypeError(f"soft is the price of passing a state limit, such as 1e4, not {soft}")
    prices = _inputs.as_vector(np.inf if soft is None else soft, size, "soft", "state").copy()
    if not (prices > 0.0).all():
        at = (prices > 0.0).argmin()
        raise ValueError(f"soft[{at}] is {prices[at]:g}; it must be positive, or inf for hard")
    return prices


def series(value: Any, length: int, size: int, name: str, per: str, rows: str) -> Array:
    """`length` rows of `size` entries, from that many rows or from one that holds throughout."""
    array = _finite(value, name)
    if array.shape == (length, size) or (size == 1 and array.shape == (length,)):
        return array.reshape(length, size)
    if array.ndim and array.size != size:
        raise ValueError(
            f"{name} has shape {array.shape}, but must have {size} entries, one per {per}, "
            f"or shape {(length, size)}, a row per {rows}"
        )
    return np.tile(_inputs.as_vector(array, size, name, per), (length, 1))
