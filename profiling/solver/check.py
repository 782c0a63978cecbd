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


def broken_promises(
    qp: Any, result: Any, eps: float, eps_rel: float, units: Any = None
) -> list[str]:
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
    cost = min(_norm(qp.Q.diagonal(), qp.q), 1.0) or 1.0
    gap_eps = eps * min(max(cost, _norm(qp.Q.diagonal() * x * x + q_size * np.abs(x))), 1.0)
    violation, residual = np.abs(rows - np.clip(rows, qp.lower, qp.upper)), Qx + qp.q + pull

    units, by_entry, value = units or qp.units, eps_rel or eps, max(abs(primal), abs(dual))
    row_allowed = eps * units.rows + by_entry * (G_size @ np.abs(x))
    terms = Q_size @ np.abs(x) + q_size + G_size.T @ np.abs(y) + np.abs(z)
    box_allowed = eps * units.x + by_entry * np.abs(x)
    y_allowed = eps * units.y + by_entry * _least_terms(G_size, terms)
    z_allowed = eps * units.z + by_entry * terms
    share = max(eps, by_entry)
    stray_y = _stray(y, y_allowed, rows, qp.lower, qp.upper, row_allowed, share)
    stray_z = _stray(z, z_allowed, x, qp.lb, qp.ub, box_allowed, share)
    for name, values, allowed in (
        ("violation", violation, eps + eps_rel * _norm(Gx, x)),
        ("stationarity residual", residual, eps * cost + eps_rel * _norm(Qx, qp.q, pull)),
        ("duality gap", primal - dual, gap_eps + eps_rel * value),
        ("violation of one row", violation, row_allowed),
        ("residual of one variable", residual, z_allowed),
        ("multiplier of a distant bound", np.r_[stray_y, stray_z], 1.0),
        ("gap in its own unit", primal - dual, eps * units.objective + by_entry * value),
    ):
        values, allowed = np.broadcast_arrays(np.abs(np.atleast_1d(values)), allowed)
        if not (values <= allowed).all():
            at = np.argmax(values - allowed)
            broken.append(f"the {name} is {values[at]:.3e}, above {allowed[at]:.3e}")
    return broken


def _least_terms(G_size: Any, terms: np.ndarray) -> np.ndarray:
    entries, least = sparse.coo_array(G_size), np.full(G_size.shape[0], np.inf)
    np.minimum.at(least, entries.row, terms[entries.col] / np.maximum(entries.data, 1e-150))
    return np.where(least < np.inf, least, 0.0)


def _stray(
    multipliers: np.ndarray,
    allowed: np.ndarray,
    values: np.ndarray,
    low: Any,
    high: Any,
    allowed_slack: np.ndarray,
    share: float,
) -> np.ndarray:
    slack = np.where(multipliers > 0, high - values, np.where(multipliers < 0, values - low, 0.0))
    size, distance = np.abs(multipliers) / (allowed + 1e-300), slack / (allowed_slack + 1e-300)
    return np.minimum(np.minimum(size, distance), share * size * distance)
