"""A bound on ‖y*‖₂ that is almost exact, where the rows that may be active are independent."""

import math

import numpy as np

from ..._linalg import spectrum
from ..._linalg.spectrum import ROUNDING
from ..._problem import matrices
from ..._problem.qp import QP
from ..._problem.types import Array

_MOST_ROWS = 2500


def enclosed_radius(qp: QP, x: Array, y: Array, excess: float, sigma_f: float, L_f: float) -> float:
    """From a trial solution with (x - u*)'Q(x - u*)/2 <= excess; infinite for dependent rows.

    Rows and bounds that are further from x than u* can be have no multiplier. Stationarity in
    the variables between their bounds then holds the other multipliers near y. The QP has g = 0.
    """
    rounding = 2 * (qp.n + qp.p + 4) * ROUNDING
    energy = math.sqrt(2 * max(excess, 0.0))
    distance = 1.001 * energy / math.sqrt(sigma_f) + rounding * np.linalg.norm(x)
    rows = qp.G @ x
    slack = np.minimum(qp.upper - rows, rows - qp.lower)
    active = np.flatnonzero(slack <= distance * spectrum.row_norms(qp.G))
    free = np.flatnonzero(np.minimum(qp.ub - x, x - qp.lb) > distance)
    if not active.size:
        return 0.0
    if active.size > min(free.size, _MOST_ROWS):
        return math.inf
    G, y = qp.G[active], y[active]
    block = G[:, free]
    gram = matrices.dense(block @ block.T)
    least = spectrum.eigenvalue_range(gram)[0] - rounding * gram.trace()
    if not least > 0.0:
        return math.inf
    noise = rounding * (abs(qp.Q) @ np.abs(x) + np.abs(qp.q) + abs(G).T @ np.abs(y))
    residual = np.linalg.norm((np.abs(qp.Q @ x + qp.q + G.T @ y) + noise)[free])
    error = (residual + math.sqrt(L_f) * energy) / math.sqrt(least)
    return float(np.linalg.norm(y) + error) * (1 + rounding)
