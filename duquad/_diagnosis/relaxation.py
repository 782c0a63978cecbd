"""The least change of bounds that makes a QP feasible."""

from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._problem.qp import QP
from .._problem.types import Array
from .effort import ACCURACY, Effort, tie_breakers
from .stack import Stack

# A change below this part of the largest is tried as none.
_NOISE = 1e-7
# A row that is missed by this part of its terms is kept.
_ROUNDING = 1e-13
# A sum within this factor of the least is as good.
_AS_GOOD = 1.0 + 1e-6
# Once an answer is at hand, a tidier one is worth this many seconds, or this many times the first.
_TIDYING_SECONDS, _TIDYING_SOLVES = 2.0, 4.0


class Shifts(NamedTuple):
    """What to add to the bounds of each limit: to the upper if positive, else to the lower."""

    least: Array
    # With what is below the accuracy too, so that one point keeps all the bounds.
    safe: Array


def least_shifts(stack: Stack, weights: Array, effort: Effort) -> Shifts | None:
    places, signs = stack.sides()
    movable = np.isfinite(weights[places])
    places, signs = places[movable], signs[movable]
    began = perf_counter()
    shifts = _elastic(stack, places, signs, weights[places], effort)
    if shifts is None:
        return None
    patience = max(_TIDYING_SECONDS, _TIDYING_SOLVES * (perf_counter() - began))
    effort = replace(effort, seconds_each=patience)
    prices = np.where(np.isfinite(weights), weights, 0.0)
    least, fewer = prices @ np.abs(shifts.least), None
    # Again on the bounds that moved: to settle ties, and to leave the losers exactly in place.
    for settles_ties in (True, True, False):
        moves = signs * shifts.least[places] / stack.row_sizes[places]
        moved = moves > _NOISE * moves.max(initial=0.0)
        if shifts is fewer and moved.all():
            break
        places, signs = places[moved], signs[moved]
        factors = tie_breakers(places.size) if settles_ties else 1.0
        fewer = _elastic(stack, places, signs, prices[places] * factors, effort)
        if fewer is not None and prices @ np.abs(fewer.least) <= _AS_GOOD * least:
            shifts = fewer
    return shifts._replace(safe=np.where(np.isfinite(weights), shifts.safe, 0.0))


def _elastic(
    stack: Stack, places: np.ndarray, signs: Array, weights: Array, effort: Effort
) -> Shifts | None:
    """Minimise the weighted sum of how far the given bounds give way."""
    if not places.size:
        return None
    n, p = stack.qp.n, stack.qp.p
    # A variable's bounds become a row only if one of them may move.
    is_row = np.arange(p + n) < p
    is_row[places] = True
    rows = np.flatnonzero(is_row)
    give = sparse.csr_array((-signs, (places, np.arange(places.size))), (p + n, places.size))
    result = effort.solve(
        QP(
            None,
            np.r_[np.zeros(n), weights / weights.max()],
            sparse.hstack([stack.matrix, give], format="csr")[rows],
            lower=stack.low[rows],
            upper=stack.high[rows],
            lb=np.r_[np.where(is_row, -np.inf, stack.low)[p:], np.zeros(places.size)],
            ub=np.r_[np.where(is_row, np.inf, stack.high)[p:], np.full(places.size, np.inf)],
        )
    )
    if not result.success:
        return None
    # Measured at the point, so that it meets the moved bounds exactly.
    values = stack.matrix @ result.x[:n]
    beyond = values - np.clip(values, stack.low, stack.high)
    excess, shifts = beyond[places], np.zeros(p + n)
    counts = signs * excess > ACCURACY * np.minimum(np.abs(excess).max(), stack.row_sizes[places])
    shifts[places[counts]] = excess[counts]
    terms = abs(stack.matrix) @ np.abs(result.x[:n])
    safe = np.where(np.abs(beyond) > _ROUNDING * terms, beyond, shifts)
    # Limits that are held may be missed by the accuracy, and the others make up for that.
    safe += np.sign(shifts) * (stack.low < stack.high) * ACCURACY * (terms + np.abs(shifts))
    return Shifts(shifts, safe)


def relaxed(qp: QP, shifts: Array) -> QP:
    low, high = np.r_[qp.lower, qp.lb], np.r_[qp.upper, qp.ub]
    equal = low == high
    lower, lb = np.split(low + np.where(equal | (shifts < 0.0), shifts, 0.0), [qp.p])
    upper, ub = np.split(high + np.where(equal | (shifts > 0.0), shifts, 0.0), [qp.p])
    arguments = qp._arguments()
    arguments.update(lower=lower, upper=upper, lb=lb, ub=ub)
    return QP(**arguments)
