"""The adjoint system. With A the held rows of (G; I),   Q u + A' w = dx,   A u = 0.

It is the QP  min u'Qu/2 - dx'u  subject to  Au = 0,  so the solver takes it, by any scheme.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from .._batch.results import BatchResult
from .._batch.solve import solve_rows
from .._batch.stack import Stack
from .._hot_loops.batch.batch import StackAdjoint
from .._problem import matrices
from .._problem.qp import QP, VECTOR_NAMES
from .._problem.types import Array
from .._solver import auxiliary
from .._solver.methods import solve
from .active import FELT, faint_moves, felt, may_be_on_a_verge, passed_over, settle, tighter
from .fields import Adjoint
from .solutions import Solutions, products

# Options of a batch that one solve does not have.
_BATCH_OPTIONS = ("executor", "chunk_size")


def pull_back(
    solutions: Solutions, dx: Array, options: dict[str, Any]
) -> tuple[Adjoint, np.ndarray]:
    """`dx` is finite, with an instance a row. Also gives the limits that leave it in doubt."""
    held, is_doubtful = settle(solutions, _of_one_solve(options))
    dx = dx * solutions.solved[:, None]
    u, w = _solve(solutions.qp, held, dx, options)
    if (again := passed_over(solutions, held, u, w).any(axis=1)).any():
        with suppress(RuntimeError):
            u[again], w[again] = _solve(solutions.qp, held[again], dx[again], tighter(options))
    w *= held
    if is_doubtful.any():
        is_felt = felt(solutions, dx, u, w)
        moves = faint_moves(solutions, held, u) * (is_doubtful & ~is_felt)
        is_doubtful &= is_felt
        if moves.any():
            is_doubtful |= _levers(solutions, held, moves, np.sum(dx * u, axis=1), options)
    return Adjoint(solutions.x, solutions.multipliers * held, u, w, solutions.solved), is_doubtful


def _levers(
    solutions: Solutions, held: np.ndarray, moves: Array, energy: Array, options: dict[str, Any]
) -> np.ndarray:
    """The limits that u hardly moves, yet that would change it if they were held.

    They nearly depend on the held ones. Holding a row a takes (a'u)^2 / v'Qv from the energy u'Qu,
    where v answers the force a. Here a is the sum of the limits, weighted by their moves.
    """
    qp, units = solutions.qp, solutions.units
    force = products(qp._kernel_G, moves[:, : qp.p] / units.rows, is_transposed=True)
    v = _solve(qp, held, force + moves[:, qp.p :] / units.x, options)[0]
    compliance = np.sum(v * products(qp._kernel_Q, v), axis=1)
    is_changed = np.sum(moves**2, axis=1) ** 2 > FELT**2 * energy * compliance
    return is_changed[:, None] & (moves != 0.0)


def warn_of_doubts(is_doubtful: np.ndarray, p: int, is_batch: bool, stacklevel: int) -> None:
    if not is_doubtful.any():
        return
    instance, limit = np.argwhere(is_doubtful)[0]
    first = f"row {limit}" if limit < p else f"the bound on variable {limit - p}"
    first += f" of instance {instance}" if is_batch else ""
    if others := np.count_nonzero(is_doubtful) - 1:
        first += f", like {others} more,"
    warnings.warn(
        f"the gradient may hold on one side only: {first} is reached with no multiplier, "
        "as far as the solver can tell, so x may have a kink here",
        RuntimeWarning,
        stacklevel=stacklevel + 1,
    )


def _of_one_solve(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _BATCH_OPTIONS}


def pull_back_stack(
    stack: Stack, batch: BatchResult, dx: Array, threads: int, options: dict[str, Any]
) -> tuple[Adjoint, np.ndarray]:
    """The kernel takes the instances whose factors it has kept, if their limits are clear."""
    solved = batch.success
    x, dx = (np.where(solved[:, None], array, 0.0) for array in (batch.x, dx))
    multipliers = np.where(solved[:, None], np.hstack([batch.y, batch.z]), 0.0)
    u, w = np.zeros(x.shape), np.zeros(multipliers.shape)
    is_doubtful = np.zeros(multipliers.shape, bool)

    def pull_back_slice(rows: slice) -> None:
        left = solved[rows].copy()
        if stack.factors is not None:
            Q, G = stack.kernel_matrices(rows)
            vectors = {name: getattr(stack.shared, name) for name in VECTOR_NAMES}
            vectors |= {name: array[rows] for name, array in stack.vectors.items()}
            is_done = StackAdjoint(Q, G).run(stack.factors[rows], dx[rows], u[rows], w[rows])
            # A bound that is passed within the tolerance gets a multiplier, but is in no factor.
            is_done[np.logical_and(batch.z[rows], u[rows]).any(axis=1)] = 0.0
            left &= (is_done == 0.0) | may_be_on_a_verge(G, x[rows], multipliers[rows], vectors)
        for index in rows.start + np.flatnonzero(left):
            solutions = Solutions(stack.problem(index), batch[index])
            one, is_doubtful[[index]] = pull_back(solutions, dx[[index]], options)
            x[index], multipliers[index] = one.x[0], one.multipliers[0]
            u[index], w[index] = one.u[0], one.w[0]

    stack.for_slices(threads, pull_back_slice)
    return Adjoint(x, multipliers, u, w, solved), is_doubtful


def _solve(qp: QP, held: np.ndarray, dx: Array, options: dict[str, Any]) -> tuple[Array, Array]:
    n, p = qp.n, qp.p
    # Its vectors are q and g, then the lower and the upper bounds.
    system = qp._with_vectors(np.zeros(3 * (n + p)))
    system._constant = 0.0
    size = np.abs(dx).max(axis=1, keepdims=True)
    size = np.where(size > 0.0, size, 1.0)
    q, reach = np.divide(dx, -size, order="C"), np.where(held, 0.0, np.inf)
    vectors = {"q": q, "upper": reach[:, :p].copy(), "ub": reach[:, p:].copy()}
    vectors |= {"lower": -vectors["upper"], "lb": -vectors["ub"]}
    batch = solve_rows(system, vectors, **options)
    u, w = batch.x, np.hstack([batch.y, batch.z])
    for index in np.flatnonzero(~batch.success):
        own = system._with_vectors(np.r_[q[index], np.zeros(p), -reach[index], reach[index]])
        u[index], w[index] = _solve_without_flat_part(own, options)
    # An LP's solution does not move with q, and nothing gives the error in its u a unit.
    return size * u * (~held[:, p:] & qp._kernel_Q.diagonal().any()), size * w


def _solve_without_flat_part(system: QP, options: dict[str, Any]) -> tuple[Array, Array]:
    """Where x is not unique, the system is unbounded along the directions in which x may slide."""
    options = _of_one_solve(options)
    projection = _flat_part(system)
    result = solve(projection, **options)
    if result.success:
        # From the multipliers, the rest of dx has no flat part however inexact they are.
        rest = (projection.G.T @ result.y + result.z) * np.abs(system.q).max()
        result = solve(system._with_vectors(np.r_[-rest, system._vectors[system.n :]]), **options)
    if not result.success:
        raise RuntimeError(
            f"the linear system for the gradient ended as {result.status}. {result.message}"
        )
    return result.x, np.r_[result.y, result.z]


def _flat_part(system: QP) -> QP:
    """The projection of the right side on the directions that neither Q nor a held row resists."""
    Q, G, n, p = system._kernel_Q, system._kernel_G, system.n, system.p
    if Q.operator is None and G.operator is None:
        return auxiliary.steepest_ray(system, np.ones(n))
    from scipy.sparse.linalg import LinearOperator

    def product(d: Array) -> Array:
        return np.r_[G.multiply(d.flatten()), Q.multiply(d.flatten())]

    def transposed_product(y: Array) -> Array:
        return G.multiply_transposed(y[:p].flatten()) + Q.multiply(y[p:].flatten())

    rows = LinearOperator((p + n, n), product, transposed_product, dtype=float)
    lower, upper = (np.r_[side, np.zeros(n)] for side in (system.lower, system.upper))
    q, identity = system.q / np.abs(system.q).max(), matrices.identity(n).array
    return QP(identity, q, rows, lower=lower, upper=upper, lb=system.lb, ub=system.ub)
