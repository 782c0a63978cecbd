"""Judge an answer in plain NumPy, with no help from the solver that gave it."""

from typing import Any

import numpy as np
from scipy import sparse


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
    Q_size, G_size, q_size = abs(qp.Q), abs(qp.G), np.abs(qp.q)
    cost = _shrunk(_norm(qp.Q.diagonal(), qp.q))
    gap_eps = eps * min(max(cost, _norm(qp.Q.diagonal() * x * x + q_size * np.abs(x))), 1.0)
    violation, residual = np.abs(rows - np.clip(rows, qp.lower, qp.upper)), Qx + qp.q + pull

    row_allowed = eps * _shrunk(_largest(G_size, 1)) + eps_rel * (G_size @ np.abs(x))
    column = np.max([_largest(Q_size, 0), q_size, cost * _largest(G_size, 0)], axis=0)
    stray_y = _stray(y, rows, qp.lower, qp.upper, row_allowed, gap_eps)
    stray_z = _stray(z, x, qp.lb, qp.ub, eps + eps_rel * np.abs(x), gap_eps)
    kept_residual = residual - qp.G.T @ stray_y - stray_z

    def variable_allowed(y: np.ndarray, z: np.ndarray) -> np.ndarray:
        terms = Q_size @ np.abs(x) + q_size + G_size.T @ np.abs(y) + np.abs(z)
        return eps * np.minimum(_shrunk(column), cost) + eps_rel * terms

    kept_allowed = variable_allowed(y - stray_y, z - stray_z)
    for name, values, allowed in (
        ("violation", violation, eps + eps_rel * _norm(Gx, x)),
        ("stationarity residual", residual, eps * cost + eps_rel * _norm(Qx, qp.q, pull)),
        ("duality gap", primal - dual, gap_eps + eps_rel * max(abs(primal), abs(dual))),
        ("violation of one row", violation, row_allowed),
        ("residual of one variable", residual, variable_allowed(y, z)),
        ("residual without the stray multipliers", kept_residual, kept_allowed),
    ):
        values, allowed = np.broadcast_arrays(np.abs(np.atleast_1d(values)), allowed)
        if not (values <= allowed).all():
            at = np.argmax(values - allowed)
            broken.append(f"the {name} is {values[at]:.3e}, above {allowed[at]:.3e}")
    return broken


def _shrunk(size: Any) -> Any:
    return np.where((size > 0) & (size < 1), size, 1.0)


def _largest(matrix: Any, axis: int) -> np.ndarray:
    entries, found = sparse.coo_array(matrix), np.zeros(matrix.shape[1 - axis])
    np.maximum.at(found, entries.row if axis else entries.col, entries.data)
    return found


def _stray(
    multipliers: np.ndarray, values: np.ndarray, low: Any, high: Any, allowed: Any, gap: float
) -> np.ndarray:
    slack = np.where(multipliers > 0, high - values, np.where(multipliers < 0, values - low, 0.0))
    return multipliers * ((slack > allowed) & (slack * np.abs(multipliers) > gap))
