"""The terminal set: the user's polytope, or the largest in which a feedback keeps all limits.

That is the maximal output admissible set of Gilbert and Tan, "Linear systems with state and control
constraints: the theory and application of maximal output admissible sets". As in Limon, Alvarado,
Alamo and Camacho, "MPC for tracking piecewise constant references for constrained linear systems",
it is found for all steady states at once, so it moves with the reference.
"""

from typing import NamedTuple

import numpy as np

from ..._certify.regions.pieces import MOST_DIMENSIONS, most_within, unit_rows, without_implied
from ..._linalg.scaling import ones_for_zeros
from ..._pickles import pickled
from ..._problem.types import Array
from ..plant.model import Polytope

# A steady state must keep this part of each limit's range away from it, or the set has no end of
# rows.
_CLEARANCE = 1e-3
# The set is exact out to this many times the distance at which a limit is first met. A row that is
# violated by less than this part of its range counts as implied.
_FAR, _IMPLIED = 1e5, 1e-9
_MOST_ROWS = 4000
_RANK, _ROUNDING = 1e-10, 1e-13


@pickled()
class TerminalSet(NamedTuple):
    """low <= rows @ (u_(N-1), x_N) + bias @ the last stage's signals <= high, where the signals
    lack their one. A `bias` without columns stands for zero."""

    rows: Array
    bias: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, polytope: Polytope) -> "TerminalSet":
        rows = np.c_[polytope.inputs, polytope.states]
        return cls(rows, np.empty((len(rows), 0)), polytope.low, polytope.high)


def invariant_set(closed: Array, pushed: Array, kept: TerminalSet) -> TerminalSet:
    """Where `kept` holds for ever, as the pair (u, x) goes to closed @ pair + pushed @ signals."""
    rows, bias, low, high = kept
    settling = np.linalg.inv(np.eye(len(closed)) - closed)
    steady = settling @ pushed
    # Rounding must not let a reference move what it cannot, such as a steady speed.
    terms = np.abs(settling) @ (np.abs(closed) @ np.abs(steady) + np.abs(pushed))
    steady[np.abs(steady) < _ROUNDING * terms] = 0.0
    level = rows @ steady
    level[:, :-1] += bias
    spans, clearances = _scales(low, high)
    low, high = low - level[:, -1], high - level[:, -1]
    # The steady values, in a few coordinates of their own.
    moving = level[:, :-1] / spans[:, None]
    moving[np.abs(moving) < _RANK * (np.abs(rows) @ np.abs(steady[:, :-1])) / spans[:, None]] = 0.0
    is_moving = moving.any(axis=1)
    if ((low > _IMPLIED * spans) | (high < -_IMPLIED * spans))[~is_moving].any():
        raise ValueError("there is no invariant terminal set: no steady state keeps the limits")
    axes, sizes, _ = np.linalg.svd(moving / ones_for_zeros(np.abs(moving).max(axis=0)), False)
    axes = axes[:, sizes > _RANK * sizes[0]]
    if len(closed) + axes.shape[1] > MOST_DIMENSIONS:
        raise ValueError(
            f"an invariant terminal set is found in up to {MOST_DIMENSIONS} dimensions, and this "
            f"one has {len(closed) + axes.shape[1]}; give terminal_set a polytope"
        )
    clear = clearances * is_moving
    settled = np.c_[np.zeros_like(rows), axes], (low + clear[0]) / spans, (high - clear[1]) / spans
    found = _rows_in_time(closed, rows / spans[:, None], axes, low / spans, high / spans, settled)

    steps, sources, is_upper = found
    pairs, places = np.unique(np.c_[steps, sources], axis=0, return_inverse=True)
    limits = np.full((2, len(pairs)), np.inf) * [[-1.0], [1.0]]
    margins = np.where(steps < 0, clear[is_upper, sources], 0.0)
    limits[is_upper, places] = np.where(is_upper, high[sources] - margins, low[sources] + margins)
    later = np.array(
        [rows[i] @ np.linalg.matrix_power(closed, k) if k >= 0 else 0 * rows[i] for k, i in pairs]
    ).reshape(-1, len(closed))
    shift = later @ steady
    bias = (moving * spans[:, None])[pairs[:, 1]] - shift[:, :-1]
    return TerminalSet(later, bias, *(limits + shift[:, -1]))


def _scales(low: Array, high: Array) -> tuple[Array, Array]:
    """A size for each row, and the clearances of its two sides. The range gives them, unless one
    side is so loose that it says nothing of the other."""
    ends = np.abs([low, high])
    spans = np.where(high - low < np.inf, high - low, ends.min(axis=0))
    spans = ones_for_zeros(np.where(spans < np.inf, spans, 0.0))
    # A limit at zero has no size of its own.
    clearances = _CLEARANCE * np.minimum(spans, 2 * np.maximum(ends, 1.0))
    return np.minimum(spans, np.maximum(ends.min(axis=0) / _CLEARANCE, _FAR)), clearances


def _rows_in_time(
    closed: Array, rows: Array, axes: Array, low: Array, high: Array, settled: tuple[Array, ...]
) -> np.ndarray:
    """The step, the row and the side of each limit that is needed. The step -1 is for `settled`."""
    powers = [np.linalg.matrix_power(closed, k) for k in range(len(closed) + 1)]
    reach = np.abs(rows @ np.array(powers)).max(axis=(0, 1))
    radii = np.append(_FAR / ones_for_zeros(reach), np.full(axes.shape[1], _FAR))

    def sides(matrix: Array, least: Array, most: Array) -> Array:
        return np.r_[np.c_[-matrix * radii, least], np.c_[matrix * radii, -most]]

    first, count = sides(*settled), len(rows)
    open_sides = np.flatnonzero(np.isfinite(first[:, -1]))
    moving = open_sides[first[open_sides, :-1].any(axis=1)]
    polytope, names, step = unit_rows(first[moving]), [(-1, side) for side in moving], 0
    # A side that is implied at one step is implied at all later ones.
    while open_sides.size:
        tried = sides(np.c_[rows, axes], low, high)[open_sides]
        is_needed = most_within(polytope, tried, _IMPLIED)[0] > _IMPLIED
        polytope, open_sides = np.r_[polytope, unit_rows(tried[is_needed])], open_sides[is_needed]
        names += [(step, side) for side in open_sides]
        rows, step = rows @ closed, step + 1
        if len(names) > _MOST_ROWS:
            raise ValueError(
                f"the invariant terminal set has more than {_MOST_ROWS:,} rows, as the terminal "
                "feedback is slow to settle; give its slowest mode more weight in Q"
            )
    steps, numbers = np.array(names, int).reshape(-1, 2)[without_implied(polytope)].T
    return np.array([steps, numbers % count, numbers // count])
