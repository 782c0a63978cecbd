"""The few limits that conflict, and the few variables that run off."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._problem.options import EPS
from .._problem.qp import QP
from .._problem.types import Array
from .cone import ROUNDING, Cone
from .effort import Effort, tie_breakers
from .report import Limit
from .stack import Stack

# Entries below these parts of the largest are tried as zeros, in turn.
_NOISE_LEVELS = (1e-5, 1e-8, 1e-11, 0.0)
# Rounds of thinning when an irreducible answer is not asked for. One is nearly always enough.
_ROUNDS = 4
# A ray with this many more entries than one on an edge is not worth thinning.
_HOPELESS = 200
# A conflict of no more limits than this is small enough to end the search.
_FEW = 6
# A sum that is this small beside its terms is zero.
_CANCELLED = 1e-11


def find_conflict(
    stack: Stack, certificate: Array, irreducible: bool, effort: Effort
) -> tuple[tuple[Limit, ...], bool]:
    """Limits with multipliers that prove them contradictory, and whether none can be spared."""
    given = _with_box(stack, certificate)
    # Each with whether it is on an edge.
    found = [(given, False)]
    for ray in _starts(stack, given, effort):
        fewest = min(
            (np.count_nonzero(each) for each, is_edge in found if is_edge), default=math.inf
        )
        if np.count_nonzero(ray) > fewest + _HOPELESS:
            break
        margins = np.sign(ray) * ROUNDING * stack.moved_by
        cone = Cone(stack.matrix.T, _bounds_pressed(stack, ray) + margins)
        candidates = map(cone.exact, _cleaned(ray, stack.row_sizes))
        exact = next((each for each in candidates if each is not None), None)
        if exact is not None:
            rounds = math.inf if irreducible and fewest == math.inf else _ROUNDS
            found.append(thin := cone.thinned(exact, rounds, effort.deadline))
            if thin[1] and np.count_nonzero(thin[0]) <= _FEW:
                break
    ray, is_edge = min(
        found, key=lambda f: (irreducible and not f[1], np.count_nonzero(f[0]), not f[1])
    )
    return tuple(stack.limit(at, ray[at] > 0.0) for at in np.flatnonzero(ray).tolist()), is_edge


def _starts(stack: Stack, given: Array, effort: Effort) -> Iterator[Array]:
    """Rays to thin, the cheap ones first."""
    yield _crossed_pair(stack)
    is_cheap = np.count_nonzero(given) <= _HOPELESS
    if is_cheap:
        yield given
    yield _deepest_conflict(stack, effort)
    if not is_cheap:
        yield given


def _crossed_pair(stack: Stack) -> Array:
    """Two limits on multiples of one row, the commonest slip. Zeros if there are none."""
    ray = np.zeros(stack.low.size)
    # Rows that are multiples of each other agree on a random vector, once they are scaled.
    keys = stack.matrix @ np.random.default_rng(0).standard_normal(stack.qp.n) / stack.row_sizes
    scale = np.where(keys < 0.0, -1.0, 1.0) / stack.row_sizes
    low, high = np.sort([stack.low * scale, stack.high * scale], axis=0)
    _, group = np.unique(np.abs(keys).astype(np.float32), return_inverse=True)
    # By group, the row with the highest floor and the row with the lowest ceiling.
    starts = np.r_[0, np.cumsum(np.bincount(group))[:-1]]
    floors, ceilings = (np.lexsort((bound, group))[starts] for bound in (-low, high))
    # Rows that are repeated up to rounding are not what stopped the solver.
    sizes = 1.0 + np.abs(low[floors]) + (stack.moved_by / stack.row_sizes)[floors]
    gaps = low[floors] - high[ceilings] - EPS * sizes
    if gaps.max() > 0.0:
        floor, ceiling = floors[gaps.argmax()], ceilings[gaps.argmax()]
        ray[floor], ray[ceiling] = -scale[floor], scale[ceiling]
    return ray


def _bounds_pressed(stack: Stack, ray: Array) -> Array:
    return np.where(ray > 0.0, stack.high, np.where(ray < 0.0, stack.low, 0.0))


def _with_box(stack: Stack, multipliers: Array) -> Array:
    """The rows' multipliers, then those of the variables' bounds that cancel them."""
    ray = np.r_[multipliers, _sums(-stack.matrix[: stack.qp.p].T, multipliers)]
    return np.where(np.isfinite(_bounds_pressed(stack, ray)), ray, 0.0)


def _sums(matrix: sparse.sparray, vector: Array) -> Array:
    sums = matrix @ vector
    return np.where(np.abs(sums) > _CANCELLED * (abs(matrix) @ np.abs(vector)), sums, 0.0)


def _deepest_conflict(stack: Stack, effort: Effort) -> Array:
    """The multipliers of sum one that prove the most. A sum of magnitudes favours few of them."""
    places, signs = stack.sides()
    scale = signs / stack.row_sizes[places]
    normals = sparse.diags_array(scale) @ stack.matrix[places]
    cost = scale * np.where(signs > 0.0, stack.high[places], stack.low[places])
    rows = sparse.vstack([normals.T, sparse.csr_array([tie_breakers(places.size)])])
    upper = np.r_[np.zeros(stack.qp.n), 1.0]
    weights = effort.solve(QP(None, cost, rows, lower=0.0, upper=upper, lb=0.0)).x
    return np.bincount(places, scale * weights, stack.low.size).astype(float)


def _cleaned(ray: Array, scale: Array | float) -> Iterator[Array]:
    size, before = np.abs(ray) * scale, 0
    for noise in _NOISE_LEVELS:
        kept = size > noise * size.max()
        if kept.sum() > before:
            before = kept.sum()
            yield np.where(kept, ray, 0.0)


def find_runaway(stack: Stack, direction: Array, effort: Effort) -> dict[str | int, float]:
    """Without the variables that only could move along. Each bounded row gets a slack."""
    qp = stack.qp
    rows = stack.matrix[np.flatnonzero(np.isfinite(qp.lower) | np.isfinite(qp.upper))]
    slacks = -sparse.eye_array(rows.shape[0])
    cone = Cone(
        sparse.block_array([[sparse.csr_array(qp.Q), None], [rows, slacks]]),
        np.r_[qp.q, np.zeros(rows.shape[0])],
    )
    exact = cone.exact(np.r_[direction, _sums(rows, direction)])
    if exact is not None:
        direction = cone.thinned(exact, math.inf, effort.deadline)[0][: qp.n]
    size = np.abs(direction)
    fastest_first = np.argsort(-size, kind="stable")[: np.count_nonzero(size)].tolist()
    keys = qp.variable_names or range(qp.n)
    return {keys[j]: float(direction[j] / size.max()) for j in fastest_first}
