"""Newton's system for Q = diag(d) + FF', in the few multipliers of F'x and of the rows.

With B = (F, G'), its matrix is a diagonal plus B' diag(weight) B, where only the variables inside
their bounds have a weight. So its size does not depend on the number of variables.
"""

from collections.abc import Generator, Iterator

import numpy as np
from scipy.linalg import blas, lapack

from .._hot_loops.base.runtime import BlasThreads
from .._hot_loops.problem.low_rank import LowRankOperator
from .._kernels import Instance, Matrix
from .._problem.matrices import dense
from .._problem.types import AnyMatrix, Array
from .cholesky import shifted_cholesky

# Rows are gathered in blocks of this many entries, which stay in the cache.
_BLOCK_ENTRIES = 100_000
# The system may have this many entries, or else a quarter of those of the data.
_SMALL_ENTRIES = 4_000_000
# In sparse multiply-adds: one of the BLAS's, a gathered entry, and the Python of a step.
_BLAS_COST, _GATHER_COST, _STEP_COST = 0.1, 2.0, 200_000
# The triangle of a tall factor is computed once, for about this many steps.
_STEPS_PER_SOLVE = 20
# Added to the diagonal, as a part of it, for rows that depend on each other.
_JITTER = 1e-14


def running_triangle(A: AnyMatrix, threads: int, b: Array | None = None) -> Iterator[Array]:
    """R of A = QR, with b as one more column, after each block of rows. It is square."""
    n = A.shape[1] if b is None else A.shape[1] + 1
    R, rows = np.zeros((n, n), order="F"), max(_BLOCK_ENTRIES // n, 256)
    for first in range(0, A.shape[0], rows):
        block = dense(A[first : first + rows])
        if b is not None:
            block = np.column_stack((block, b[first : first + rows]))
        with BlasThreads(threads):
            R = lapack.dtpqrt(0, min(n, 32), R, block, overwrite_a=True)[0]
        yield R


class LowRankSystem:
    """Nothing is computed before `prepare`. Then `factor` is F, or as good and narrower."""

    factor: Matrix

    def __init__(self, instance: Instance) -> None:
        self._operator, self._G = instance.Q.operator, instance.G
        self._threads = instance.Q.threads
        self.rank = self._operator.stored.columns
        self.size = self.rank + instance.p

    @classmethod
    def of(cls, instance: Instance) -> "LowRankSystem | None":
        """None unless F and G are stored, and the system is small beside them."""
        if not isinstance(instance.Q.operator, LowRankOperator) or instance.G.operator is not None:
            return None
        system = cls(instance)
        most = max(_SMALL_ENTRIES, (instance.Q.operator.stored.entries + instance.G.entries) // 4)
        return system if 0 < system.size**2 <= most else None

    def costs_at_most(self, time: float) -> Generator[None, None, bool]:
        """Whether a step takes no longer than `time` sparse multiply-adds."""
        yield
        n, size, stored = self._G.columns, self.size, self._operator.stored
        cost = _STEP_COST + _GATHER_COST * n * size + _BLAS_COST * size**2 * (n / 2 + size / 6)
        if self._operator.is_transposed:
            cost += stored.rows * n * (_GATHER_COST + 2 * _BLAS_COST * n) / _STEPS_PER_SOLVE
        return cost <= time

    def prepare(self) -> Iterator[None]:
        stored, G = self._operator.stored, self._G
        if self._operator.is_transposed:
            for R in running_triangle(stored.array, self._threads):  # noqa: B007
                yield
            stored = Matrix(np.ascontiguousarray(R.T))
        self.factor = stored.with_threads(self._threads)
        self._parts = stored.array, G.array.T.tocsr() if G.is_sparse else G.array.T
        self._sum = np.zeros((self.size, self.size), order="F")
        self._weight = np.zeros(G.columns)

    def solve(self, diagonal: Array, right: Array) -> Array:
        """(diag(diagonal) + B' diag(weight) B)⁻¹ right. NaN if rounding prevents that."""
        for afresh in (False, True):
            if afresh:
                self.reweigh(self._weight, afresh=True)
            matrix = self._sum.copy(order="C")
            np.fill_diagonal(matrix, (1.0 + _JITTER) * matrix.diagonal() + diagonal)
            with BlasThreads(self._threads):
                if (factor := shifted_cholesky(matrix)) is not None:
                    return lapack.dpotrs(factor, right, 1)[0]
        return np.full(self.size, np.nan)

    def reweigh(self, weight: Array, afresh: bool = False) -> None:
        # An interruption leaves a sum that belongs to no weights.
        old, self._weight = self._weight, np.full(weight.size, np.nan)
        change = weight - old
        # Taking away most of the sum would leave its rounding behind.
        is_minor = np.abs(change).sum() < weight.sum()
        if afresh or not is_minor or 2 * np.count_nonzero(change) > np.count_nonzero(weight):
            self._sum[:], change = 0.0, weight
        for sign in (1.0, -1.0):
            chosen, rows = np.flatnonzero(sign * change > 0.0), _BLOCK_ENTRIES // self.size + 64
            for first in range(0, chosen.size, rows):
                some = chosen[first : first + rows]
                block = np.hstack([dense(part[some]) for part in self._parts])
                block *= np.sqrt(sign * change[some])[:, None]
                with BlasThreads(self._threads):
                    self._sum = blas.dsyrk(sign, block.T, 1.0, self._sum, overwrite_c=True)
        self._weight = weight
