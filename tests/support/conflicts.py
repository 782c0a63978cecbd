"""Checks a diagnosis with SciPy's HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def stacked(qp):
    matrix = sparse.vstack([sparse.csr_array(qp.G), sparse.eye_array(qp.n)], format="csr")
    return matrix, np.r_[qp.lower - qp.g, qp.lb], np.r_[qp.upper - qp.g, qp.ub]


def place(qp, limit):
    return limit.position + (qp.p if limit.kind == "variable" else 0)


def can_be_met(qp, limits):
    matrix, low, high = stacked(qp)
    above = [place(qp, limit) for limit in limits if limit.side != "lower"]
    below = [place(qp, limit) for limit in limits if limit.side != "upper"]
    rows, sides = sparse.vstack([matrix[above], -matrix[below]]), np.r_[high[above], -low[below]]
    if not sides.size:
        return True
    status = linprog(np.zeros(qp.n), rows, sides, bounds=(None, None)).status
    assert status in (0, 2)
    return status == 0


def least_total(qp, weights=1.0):
    """The least weighted sum of violations."""
    matrix, low, high = stacked(qp)
    weights = np.broadcast_to(weights, low.shape)
    above, below = np.flatnonzero(high < np.inf), np.flatnonzero(low > -np.inf)
    prices = np.r_[weights[above], weights[below]]
    rows = sparse.vstack([matrix[above], -matrix[below]])
    return linprog(
        np.r_[np.zeros(qp.n), np.where(prices < np.inf, prices, 0)],
        sparse.hstack([rows, -sparse.eye_array(prices.size)]),
        np.r_[high[above], -low[below]],
        bounds=[(None, None)] * qp.n + [(0, None if price < np.inf else 0) for price in prices],
    ).fun


def assert_irreducible(qp, conflict):
    assert not can_be_met(qp, conflict)
    for spared in conflict:
        assert can_be_met(qp, [limit for limit in conflict if limit != spared]), spared
