"""The state-space models of SciPy and python-control."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from ..._problem import options as _options
from ..._problem.types import Array
from . import checks
from .model import plant


def discrete_plant(system: Any, dt: float | None) -> tuple[Array, Array, float | None]:
    """A, B and the period of a system, held at `dt` if it is continuous."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise TypeError(
            f"system must be a state-space model of SciPy or python-control, not "
            f"{type(system).__name__}; convert a transfer function with to_ss() or control.ss()"
        )
    (A,), (B,) = plant(system.A, system.B, 1)
    dt = None if dt is None else _options.positive(dt, "dt")
    # In SciPy None means continuous. In python-control, which has `isdtime`, it means either.
    if system.dt is None and hasattr(system, "isdtime"):
        raise ValueError(
            "the system's timebase is unspecified (dt=None); make it with dt=0 for continuous "
            "time, or with its period or dt=True for discrete time"
        )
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


def output_matrices(system: Any) -> dict[str, Array]:
    """C, and D unless it is zero."""
    found = {"C": checks.finite(system.C, "C")}
    return found | {"D": checks.finite(system.D, "D")} if np.any(system.D) else found
