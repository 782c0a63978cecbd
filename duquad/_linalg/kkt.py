"""The KKT system of a Newton step, and what factorizing it would cost.

    (Q + shift) dx + G' dy = top
    G dx - softness * dy = bottom

`shift` and `softness` are positive diagonals, so the matrix is quasi-definite.
"""

from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .. import _kernels
from .._kernels import Instance, Matrix
from .._problem import matrices
from .._problem.scheme import BLOCK_WORK, Unsuitable
from .._problem.types import Array
from . import convexity, scaling
from .background import Background

MAX_DENSE_VARIABLES = 10_000
MAX_FACTOR_WORK = 1e11
MAX_FACTOR_ENTRIES = 2e8
# Multiply-adds that LAPACK does in the time of one in a sparse loop.
_DENSE_SPEEDUP = 12
_REFINEMENTS = 8
# With more entries even the estimate is costly, so a corner of the problem is tried first.
_LARGE_ENTRIES = 1_000_000
# Its estimate is too large to keep, so it runs this far past the budget to answer later ones too.
_CORNER_FORESIGHT = 30.0
_LONG_WORK = 5 * BLOCK_WORK
# The softness of a row that takes no part.
INACTIVE = 1e100


class TooLarge(Unsuitable):
    pass


class KKTSystem:
    """Shared by the schemes of a plan. Nothing is computed until one of them asks."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        n, p, Q, G = instance.n, instance.p, instance.Q, instance.G
        self._dense = n <= MAX_DENSE_VARIABLES and (
            Q.entries + G.entries >= 0.2 * n * n and (Q.entries >= 0.2 * n * n or 4 * p >= n)
        )
        self._dense = self._dense and (not G.is_sparse or G.entries >= 0.1 * n * p)
        self._estimate: _kernels.FillEstimate | None = None
        self._corner_work, self._corner_is_done = 0.0, False
        self._background = Background()
        self._ready = False
        # The factorizations of the barrier's last run.
        self.barrier_steps = np.inf

    def costs_at_most(self, work: float) -> Generator[None, None, bool]:
        """Whether one factorization fits the limits and takes at most `work` multiply-adds."""
        work = min(work, MAX_FACTOR_WORK)
        n, p = self._instance.n, self._instance.p
        if self._dense:
            self.work = n * n * (n / 6 + p / 2) / _DENSE_SPEEDUP
            return self.work <= work
        Q, G = self._instance.Q, self._instance.G
        is_large = Q.entries + G.entries > _LARGE_ENTRIES
        if is_large and self._corner_work <= work and not self._corner_is_done:
            yield from self._try_corner(_CORNER_FORESIGHT * work)
        if self._corner_work > work:
            return False
        if self._estimate is None:
            assemble = partial(_kernels.assemble_kkt, Q, G)
            self._parts = yield from self._background.run(assemble, is_large)
            yield
            begin = partial(_kernels.FillEstimate, *self._parts[1:])
            self._estimate = yield from self._background.run(begin, is_large)
        fits = yield from _fits(self._estimate, work)
        self.work = self._estimate.projected_flops
        return fits

    def _try_corner(self, work: float) -> Generator[None, None, None]:
        begin = partial(_corner_fill, self._instance.Q, self._instance.G)
        corner = yield from self._background.run(begin, True)
        yield from _fits(corner, work)
        self._corner_work, self._corner_is_done = corner.projected_flops, not corner.remaining

    def prepare(self) -> Generator[None, None, None]:
        if self._ready:
            return
        if not (yield from self.costs_at_most(MAX_FACTOR_WORK)):
            raise TooLarge(
                "the problem is too large to factorize: the limits are "
                f"{MAX_FACTOR_WORK:.0e} multiply-adds and {MAX_FACTOR_ENTRIES:.0e} entries "
                'for a factor. Use factorize="auto" or False'
            )
        instance = self._instance
        self._is_long = self.work > _LONG_WORK or instance.n + instance.p > 100_000
        yield from self._background.run(partial(require_convex, instance.Q), self._is_long)
        rows, variables = yield from scaling.equilibrate(instance, np.ones(instance.p), 6)
        # The squared factors that scale the stacked rows (G; I).
        self.row_weight = np.concatenate((rows, 1.0 / variables)) ** 2
        self.variable_weight = self.row_weight[instance.p :]
        self.mean_curvature = (instance.Q.array.diagonal() / self.variable_weight).mean()
        self._factor = _DenseFactor(instance) if self._dense else _SparseFactor(*self._parts)
        self._ready = True

    def factorize(self, shift: Array, softness: Array) -> Generator[None, None, bool]:
        """False if rounding broke the factorization down."""
        call = partial(self._factor.factorize, shift, softness)
        factored = yield from self._background.run(call, self._is_long)
        self._residual = partial(
            _kernels.kkt_residual, self._instance, self.row_weight, shift, softness
        )
        return factored

    def solve(self, right: Array, accuracy: float) -> tuple[Array, float]:
        """(dx, dy) and its relative residual, refined until that is `accuracy` or stops falling."""
        solution = self._factor.solve(right)
        residual, error = self._residual(right, solution)
        for _ in range(_REFINEMENTS):
            if not accuracy < error < np.inf:
                break
            refined, before = solution + self._factor.solve(residual), error
            residual, error = self._residual(right, refined)
            if not error < before:
                return solution, before
            solution = refined
            if error > 0.3 * before:
                break
        return solution, error


def _corner_fill(Q: Matrix, G: Matrix) -> _kernels.FillEstimate:
    """For a third of the variables and rows. No factor of the whole is cheaper than theirs."""
    n, p = Q.rows // 3, G.rows // 3
    corners = (
        Matrix(matrices.owned_matrix(block, "a corner"))
        for block in (Q.array[:n, :n], G.array[:p, :n])
    )
    return _kernels.FillEstimate(*_kernels.assemble_kkt(*corners)[1:])


def _fits(estimate: _kernels.FillEstimate, work: float) -> Generator[None, None, bool]:
    while estimate.remaining and estimate.projected_flops <= work:
        yield
        estimate.run(work, BLOCK_WORK // 10)
    return estimate.projected_flops <= work and estimate.entries <= MAX_FACTOR_ENTRIES


class _SparseFactor:
    """LDL' by QDLDL. Only the diagonal changes, so the ordering is found once."""

    def __init__(self, data: Array, indices: Any, indptr: Any) -> None:
        self._matrix = sparse.csc_matrix((data.copy(), indices, indptr), (indptr.size - 1,) * 2)
        self._places = indptr[1:].astype(np.intp) - 1
        self._diagonal = data[self._places]
        self._solver: Any = None

    def factorize(self, shift: Array, softness: Array) -> bool:
        import qdldl

        self._matrix.data[self._places] = self._diagonal + np.concatenate((shift, -softness))
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):
            return False
        return True

    def solve(self, right: Array) -> Array:
        return self._solver.solve(right)

    def is_definite(self) -> bool:
        return bool((self._solver.factors()[1] > 0.0).all())


class _DenseFactor:
    """Cholesky, by LAPACK, of the matrix that is left when dy is eliminated."""

    def __init__(self, instance: Instance) -> None:
        self._Q, self._G = matrices.dense(instance.Q.array), matrices.dense(instance.G.array)
        self._rows = instance.G

    def factorize(self, shift: Array, softness: Array) -> bool:
        matrix = np.array(self._Q.T, order="F")
        matrix.flat[:: shift.size + 1] += shift
        active = np.flatnonzero(softness < INACTIVE)
        _kernels.add_outer_products(matrix, self._G[active] / np.sqrt(softness[active, None]))
        self._cholesky, self._softness = matrix, softness
        return _kernels.factor_in_place(matrix)

    def solve(self, right: Array) -> Array:
        top, bottom = np.split(right, [len(self._Q)])
        reduced = top + self._rows.multiply_transposed(bottom / self._softness)
        dx = lapack.dpotrs(self._cholesky, reduced)[0]
        return np.concatenate((dx, (self._rows.multiply(dx) - bottom) / self._softness))


def require_convex(Q: Matrix) -> None:
    """Refuse a Q that cannot be factored after a shift at the level of rounding."""
    if convexity.is_diagonal(Q):
        return
    diagonal = convexity.floored_diagonal(Q)
    scale = diagonal**-0.5
    norm = (scale * (abs(Q.array) @ scale)).max()
    shift = convexity.NEGATIVE_ROUNDING * norm * diagonal
    if Q.is_sparse:
        factor = _SparseFactor(*_kernels.assemble_kkt(Q, Matrix(np.empty((0, Q.rows)))))
        convex = factor.factorize(shift, np.empty(0)) and factor.is_definite()
    else:
        convex = _kernels.factor_in_place((Q.array + np.diag(shift)).T)
    if not convex:
        raise convexity.indefinite()
