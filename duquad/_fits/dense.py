"""A fit whose columns fit into a dense factor, solved to rounding by an active-set method."""

import math

import numpy as np
from scipy.linalg import blas, lapack, lstsq

from .._hot_loops.base.runtime import BlasThreads
from .._hot_loops.fits.fits import DenseFit
from .._kernels import Matrix
from .._linalg.low_rank import running_triangle
from .._linalg.scaling import ones_for_zeros
from .._problem import matrices
from .._problem.costs import BLOCK_WORK
from .._problem.result import Status
from .._problem.types import Array
from .problem import RESIDUAL_ROUNDING, Fit
from .run import Run

# The most entries of a matrix that is made dense, and of a triangle.
_MOST_ENTRIES, _MOST_FACTOR_ENTRIES = 50_000_000, 16_000_000
# Columns that come this close to dependence count as dependent, as they do in the kernel.
_DEPENDENT = 1e-13
# Terms that are this many times what b and the limits call for have cancelled all their digits.
_BLOWN_UP = 1e14
# Above this reciprocal condition, a Cholesky factor and one correction lose no digit.
_WELL_CONDITIONED = 1e-7
# A proof of infeasibility is exact for entries that differ from the user's by this part.
_PROOF_ROUNDING = 1e-12
# A round that takes this many steps for each variable and row is cycling.
_MOST_STEPS = 50
_MOST_IDLE_ROUNDS = 10


def fits_in_memory(fit: Fit) -> bool:
    height = fit.n if fit.ridge else min(fit.m, fit.n)
    if fit.p and (fit.p * fit.n > _MOST_ENTRIES or _is_remote(fit.G.operator)):
        return False
    if fit.dense is not None:
        return height * height <= _MOST_FACTOR_ENTRIES
    if fit.stored is None and (fit.m * fit.n > _MOST_ENTRIES or _is_remote(fit.A._A)):
        return False
    return height * fit.n <= _MOST_FACTOR_ENTRIES


def _is_remote(operator: object) -> bool:
    return getattr(operator, "is_remote", False)


def solve_dense(fit: Fit, run: Run, x: Array, y: Array) -> None:
    """From this point. The run is left without a status if rounding prevents one."""
    A, b = (fit.dense, fit.b) if fit.dense is not None else _densified(fit, run)
    if not len(b):
        # LAPACK takes no empty matrix.
        A, b = np.zeros((1, fit.n)), np.zeros(1)
    G = _entries(fit.G) if fit.p else None
    kernel = DenseFit(
        A, b, fit.ridge, G, fit.low, fit.high, x, y, np.empty(fit.n), run.options.threads
    )
    fit.refuse_extremes(kernel.b_size, kernel.terms)
    run.enter("active-set", kernel)
    idle_rounds, is_centred = 0, False
    if run.status is None and kernel.spare > len(b) and not (fit.ridge or fit.p):
        # Where the bounds allow it, the shortest exact fit is the answer.
        is_centred = _shorten(fit, run, A, b, G, x, y) == 1.0
        kernel.measure()
    while run.status is None and idle_rounds < _MOST_IDLE_ROUNDS:
        before, steps = kernel.objective, kernel.steps
        kernel.begin_round(idle_rounds > 0)
        while not (is_over := kernel.advance(BLOCK_WORK)):
            if run.is_late() or kernel.steps - steps > _MOST_STEPS * (fit.n + fit.p):
                break
        kernel.end_round()
        run.inner += kernel.steps - steps
        if kernel.is_lost or not kernel.objective < math.inf:
            return
        if kernel.has_conflict:
            run.note(kernel, False)
            _prove_infeasible(fit, run, kernel.conflict())
            return
        length, rounding = math.sqrt(2.0 * kernel.objective), RESIDUAL_ROUNDING * kernel.terms
        is_idle = abs(before - kernel.objective) <= (length + rounding) * rounding
        # Slopes that a round could not use, though it had their columns, are rounding.
        is_least = not kernel.restless or length <= rounding or (is_idle and not kernel.overlooked)
        is_solved = is_over and is_least
        if not kernel.is_feasible:
            is_solved = is_solved and is_idle and _rows_hold(fit, run, x, kernel.objective)
        if is_solved and kernel.spare and not is_centred:
            is_centred, is_solved = True, not _shorten(fit, run, A, None, G, x, y)
            if not is_solved:
                kernel.measure()
        if is_solved and _is_blown_up(fit, kernel, length):
            is_solved = is_centred = False
            x[:] = 0.0
            kernel.measure()
        idle_rounds += is_idle or kernel.objective > before
        run.note(kernel, is_solved)


def _is_blown_up(fit: Fit, kernel: DenseFit, length: float) -> bool:
    """Then any residual would pass for rounding."""
    excess = kernel.terms / _BLOWN_UP - kernel.b_size - length
    return excess > 0.0 and excess > fit.forced_size


def _rows_hold(fit: Fit, run: Run, x: Array, objective: float) -> bool:
    values = fit.G.multiply(x)
    excess = np.maximum(values - fit.high[: fit.p], fit.low[: fit.p] - values)
    return fit.rows_hold(x, excess, objective, run.options)


def _entries(G: Matrix) -> Array:
    if G.operator is None:
        return matrices.dense(G.array)
    return np.column_stack([G.multiply(np.eye(1, G.columns, j)[0]) for j in range(G.columns)])


def _densified(fit: Fit, run: Run) -> tuple[Array, Array]:
    """A dense A and b with the same residuals' lengths. Out of time, some of it is left out."""
    m, n, A = fit.m, fit.n, fit.stored
    if A is None:
        columns = np.zeros((m, n))
        for j in range(n):
            if run.is_late():
                break
            columns[:, j] = fit.A.times_factor(np.eye(1, n, j)[0])
            run.inner += 1
        return columns, fit.b
    if m * n <= _MOST_FACTOR_ENTRIES:
        return A.toarray(), fit.b
    for R in running_triangle(A, run.options.threads, fit.b):  # noqa: B007
        if run.is_late():
            break
    return np.ascontiguousarray(R[:, :n]), R[:, n].copy()


def _shorten(
    fit: Fit, run: Run, A: Array, b: Array | None, G: Array | None, x: Array, y: Array
) -> float:
    """Move towards the point with the shortest terms that gives b, or else the same Ax.

    Returns the part of the way that the limits allow.
    """
    p, low, high = fit.p, fit.low, fit.high
    inside = np.flatnonzero((low[p:] < x) & (x < high[p:]))
    kept = A[:, inside]
    sizes = np.sqrt(np.einsum("ij,ij->j", kept, kept))
    if b is None and not x[inside].any():
        return 0.0
    values = x
    if G is not None:
        values, held = np.concatenate((np.einsum("ij,j", G, x), x)), (y != 0.0) | (low == high)[:p]
        sizes = np.where(sizes > 0.0, sizes, np.sqrt(fit.curvature[inside]))
        rows = G[held][:, inside]
        lengths = ones_for_zeros(np.abs(rows / sizes).max(axis=1, keepdims=True))
        kept = np.vstack((kept, rows / lengths))
    kept /= ones_for_zeros(sizes)
    terms, step = sizes * x[inside], np.zeros(fit.n)
    image = np.einsum("ij,j", kept, terms)
    if b is not None:
        image += b - np.einsum("ij,j", A, x)
    with BlasThreads(run.options.threads):
        shortest = _shortest_solution(kept, image)
    step[inside] = np.divide(shortest - terms, sizes, out=-x[inside], where=sizes > 0.0)
    rates = step if G is None else np.concatenate((np.einsum("ij,j", G, step) * ~held, step))
    room = np.maximum(np.where(rates > 0.0, high - values, values - low), 0.0)
    crossing = np.abs(rates) > room
    length = (room[crossing] / np.abs(rates[crossing])).min(initial=1.0)
    if b is not None and length < 1.0:
        return 0.0
    x += length * step
    return float(length)


def _shortest_solution(M: Array, right: Array) -> Array:
    if len(M) < M.shape[1]:
        gram = blas.dsyrk(1.0, M.T, trans=1)
        factor, failed = lapack.dpotrf(gram)
        if not failed and lapack.dpocon(factor, gram.diagonal().max())[0] > _WELL_CONDITIONED:
            first = np.einsum("i,ij", lapack.dpotrs(factor, right)[0], M)
            left = right - np.einsum("ij,j", M, first)
            return first + np.einsum("i,ij", lapack.dpotrs(factor, left)[0], M)
    return lstsq(M, right, _DEPENDENT, check_finite=False, lapack_driver="gelsy")[0]


def _prove_infeasible(fit: Fit, run: Run, ray: Array) -> None:
    """If y'Gx exceeds what the rows' bounds allow, everywhere in the box."""
    G = _entries(fit.G)
    pull, terms = np.einsum("i,ij", ray, G), np.einsum("i,ij", np.abs(ray), np.abs(G))
    forces = np.concatenate((ray, np.where(np.abs(pull) > _PROOF_ROUNDING * terms, -pull, 0.0)))
    supports = forces * np.where(forces > 0.0, fit.high, np.where(forces < 0.0, fit.low, 0.0))
    if supports.sum() < -_PROOF_ROUNDING * np.abs(supports).sum():
        run.status, run.certificate = Status.infeasible, ray / np.abs(ray).max()
