"""Judge an answer in plain NumPy, with no help from the solver that gave it."""

from typing import Any

import numpy as np


def _norm(*vectors: np.ndarray) -> float:
    return float(np.abs(np.concatenate(vectors)).max(initial=0.0))


def _support(multipliers: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The largest multipliers'v over lower <= v <= upper: infinite if an open side is pushed."""
    up, down = multipliers > 0, multipliers < 0
    return float(multipliers[up] @ upper[up] + multipliers[down] @ lower[down])


def broken_promises(qp: Any, result: Any, eps: float, eps_rel: float) -> list[str]:
    """One sentence for each part of the status `solved` that `result` fails on `qp`."""
    x, y, z = result.x, result.y, result.z
    if not all(np.isfinite(vector).all() for vector in (x, y, z)):
        return ["x, y or z is not finite"]
    broken = []
    if (x < qp.lb).any() or (x > qp.ub).any():
        broken.append("x is outside the box")
    support = _support(y, qp.lower, qp.upper) + _support(z, qp.lb, qp.ub)
    if not np.isfinite(support):
        return [*broken, "a multiplier has the sign of a bound that is open"]

    Qx, Gx, pull = qp.Q @ x, qp.G @ x, qp.G.T @ y + z
    rows = Gx + qp.g
    primal = x @ Qx / 2 + qp.q @ x + qp.constant
    dual = -x @ Qx / 2 + y @ qp.g - support + qp.constant
    for name, value, scale in (
        ("violation", _norm(rows - np.clip(rows, qp.lower, qp.upper)), _norm(Gx, x)),
        ("stationarity residual", _norm(Qx + qp.q + pull), _norm(Qx, qp.q, pull)),
        ("duality gap", abs(primal - dual), max(abs(primal), abs(dual))),
    ):
        allowed = eps + eps_rel * scale
        if not value <= allowed:
            broken.append(f"the {name} is {value:.3e}, above {allowed:.3e}")
    return broken
