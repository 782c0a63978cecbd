"""The adjoint system. With A the held rows of (G; I),   Q u + A' w = dx,   A u = 0.

It is the QP  min u'Qu/2 - dx'u  subject to  Au = 0,  so the solver takes it, by any scheme.
"""

from typing import Any

import numpy as np

from .._batch.results import BatchResult
from .._batch.solve import solve_rows
from .._batch.stack import Stack
from .._hot_loops.batch.batch import StackAdjoint
from .._kernels import Matrix
from .._problem import matrices
from .._problem.qp import QP
from .._problem.types import Array
from .._solver import auxiliary
from .._solver.methods import solve
from .active import Solutions
from .fields import Adjoint

# Options of a batch that one solve does not have.
_BATCH_OPTIONS = ("executor", "chunk_size")


def pull_back(solutions: Solutions, dx: Array, options: dict[str, Any]) -> Adjoint:
    """`dx` is finite, with an instance a row."""
    held = solutions.held()
    u, w = _solve(
        solutions.qp, solutions.stiffness(), held, dx * solutions.solved[:, None], options
    )
    return Adjoint(solutions.x, solutions.multipliers * held, u, w * held, solutions.solved)


def pull_back_stack(
    stack: Stack, batch: BatchResult, dx: Array, threads: int, options: dict[str, Any]
) -> Adjoint:
    """The kernel takes the instances whose factors it has kept."""
    solved = batch.success
    x, dx = (np.where(solved[:, None], array, 0.0) for array in (batch.x, dx))
    multipliers = np.where(solved[:, None], np.hstack([batch.y, batch.z]), 0.0)
    u, w = np.zeros(x.shape), np.zeros(multipliers.shape)

    def pull_back_slice(rows: slice) -> None:
        left = solved[rows].copy()
        if stack.factors is not None:
            kernel = StackAdjoint(*stack.kernel_matrices(rows))
            left &= kernel.run(stack.factors[rows], dx[rows], u[rows], w[rows]) == 0.0
        for index in rows.start + np.flatnonzero(left):
            one = pull_back(Solutions(stack.problem(index), batch[index]), dx[[index]], options)
            multipliers[index], u[index], w[index] = one.multipliers[0], one.u[0], one.w[0]

    stack.for_slices(threads, pull_back_slice)
    return Adjoint(x, multipliers, u, w, solved)


def _solve(
    qp: QP, stiffness: float, held: np.ndarray, dx: Array, options: dict[str, Any]
) -> tuple[Array, Array]:
    n, p = qp.n, qp.p
    # Its vectors are q and g, then the lower and the upper bounds.
    system, cost = qp._with_vectors(np.zeros(3 * (n + p))), 1.0
    system._constant = 0.0
    # The tolerances suit a system whose sides and solution are about one.
    if not qp._kernel_Q.entries:
        cost = stiffness
    elif qp._kernel_Q.operator is None:
        scaled = matrices.owned_matrix(qp._kernel_Q.array / stiffness, "Q")
        system, cost = system._with_cost(Matrix(scaled)), stiffness
    size = np.abs(dx).max(axis=1, keepdims=True)
    size = np.where(size > 0.0, size, 1.0) / stiffness
    q, reach = np.divide(dx, -size * cost, order="C"), np.where(held, 0.0, np.inf)
    vectors = {"q": q, "upper": reach[:, :p].copy(), "ub": reach[:, p:].copy()}
    vectors |= {"lower": -vectors["upper"], "lb": -vectors["ub"]}
    batch = solve_rows(system, vectors, **options)
    u, w = batch.x, np.hstack([batch.y, batch.z])
    for index in np.flatnonzero(~batch.success):
        own = system._with_vectors(np.r_[q[index], np.zeros(p), -reach[index], reach[index]])
        u[index], w[index] = _solve_without_flat_part(own, options)
    return size * u * ~held[:, p:], size * cost * w


def _solve_without_flat_part(system: QP, options: dict[str, Any]) -> tuple[Array, Array]:
    """Where x is not unique, the system is unbounded along the directions in which x may slide."""
    options = {name: value for name, value in options.items() if name not in _BATCH_OPTIONS}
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
