"""The linear system of a step on the model, solved in the way that suits its shape.

    (B + diag(shift)) d + J'y = top
    J d - y / weights = bottom

B is a `Curvature`. Its low-rank part enters by Woodbury's identity.
"""

import math
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._hot_loops.linalg.sparse import INACTIVE, LDL, Ordering, assemble_kkt
from ..._hot_loops.problem.inputs import zero_matrix
from ..._kernels import Matrix
from ..._linalg.cholesky import shifted_cholesky
from ..._problem import matrices
from ..._problem.costs import BLOCK_WORK
from ..._problem.types import AnyMatrix, Array, Csr
from ..functions.calls import NotFinite
from .curvature import DENSE_VARIABLES, Curvature, LowRank, row_products

# Takes top and bottom, and gives d and y.
Solve = Callable[[Array, Array], tuple[Array, Array]]

# Multiply-adds in a sparse loop, some tenths of a second, that a factorization may take.
_AFFORDABLE_WORK = 3e8
# Multiply-adds that LAPACK does in the time of one in a sparse loop.
_DENSE_SPEEDUP = 12
# Below this work a dense factorization is quicker than assembling a sparse one.
_NEGLIGIBLE_WORK = 1e6
# The stiffness that holds a variable in place.
HELD = 1e150


class Indefinite(NotFinite):
    """No small shift makes the matrix positive definite."""


class OutOfTime(Exception):
    """The time limit came within a step."""


class _Factor(NamedTuple):
    solve: Solve
    # The products of each row of its W with the d of every other as top.
    gram: Callable[[LowRank], Array]


class Systems:
    """Chooses among three factorizations. Only the last that it made may be used."""

    deadline = math.inf

    def __init__(self, threads: int) -> None:
        self._sparse = _SparseSystem(threads)

    def check_time(self) -> None:
        if perf_counter() >= self.deadline:
            raise OutOfTime

    def is_affordable(self, matrix: AnyMatrix, J: AnyMatrix) -> bool:
        """With all rows of J active, and `matrix` as B's."""
        return self._cheapest(matrix, J, J.shape[0], _AFFORDABLE_WORK)[0] <= _AFFORDABLE_WORK

    def _cheapest(
        self, matrix: AnyMatrix, J: AnyMatrix, m: int, budget: float = math.inf
    ) -> tuple[float, Callable[..., _Factor]]:
        n, is_dense = J.shape[1], type(J) is np.ndarray
        if n <= DENSE_VARIABLES:
            return 0.0, _by_variables
        way: Callable[..., _Factor] = _by_rows if matrix is None and m < n else _by_variables
        kept, eliminated = (m, n) if way is _by_rows else (n, m)
        forming = eliminated / 2 if is_dense else 0.0
        work = kept * kept * (kept / 6 + forming) / _DENSE_SPEEDUP
        if work <= _NEGLIGIBLE_WORK or type(matrix) is np.ndarray or (matrix is None and is_dense):
            return work, way
        sparse_work = self._sparse.work(matrix, J, min(work, budget))
        return (sparse_work, self._sparse.factorize) if sparse_work < work else (work, way)

    def factorize(self, B: Curvature, shift: Array, J: AnyMatrix, weights: Array) -> Solve:
        """A row whose weight is zero takes no part."""
        self.check_time()
        way = self._cheapest(B.matrix, J, int(np.count_nonzero(weights)))[1]
        solve, gram = way(B.diagonal + shift, B.matrix, J, weights)
        W = B.low_rank
        if W is None:
            return solve
        factor, pivots, failed = lapack.dgetrf(gram(W) - W.middle)
        if failed:
            raise Indefinite

        def corrected(top: Array, bottom: Array) -> tuple[Array, Array]:
            shares = lapack.dgetrs(factor, pivots, W.rows @ (W.root * solve(top, bottom)[0]))[0]
            return solve(top - W.root * (shares @ W.rows), bottom)

        return corrected


def _cholesky(matrix: Array) -> Array:
    factor = shifted_cholesky(matrix)
    if factor is None:
        raise Indefinite
    return factor


def _held(J: AnyMatrix, weights: Array) -> tuple[np.ndarray, AnyMatrix]:
    rows = weights.nonzero()[0]
    held = J if rows.size == weights.size else J[rows]
    return rows, held


def _by_variables(diagonal: Array, matrix: AnyMatrix, J: AnyMatrix, weights: Array) -> _Factor:
    """Dense Cholesky, with y eliminated."""
    rows, held = _held(J, weights)
    root = np.sqrt(weights[rows])
    scaled = root[:, None] * held if type(J) is np.ndarray else sparse.diags_array(root) @ held
    normal = row_products(scaled.T)
    if matrix is not None:
        normal += matrices.dense(matrix)
    normal.flat[:: diagonal.size + 1] += diagonal
    factor = _cholesky(normal)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        d = lapack.dpotrs(factor, top + (weights * bottom) @ J, 1)[0]
        return d, weights * (J @ d - bottom)

    def gram(W: LowRank) -> Array:
        half = lapack.dtrtrs(factor, (W.rows * W.root).T, 1)[0]
        return row_products(half.T)

    return _Factor(solve, gram)


def _by_rows(diagonal: Array, matrix: None, J: AnyMatrix, weights: Array) -> _Factor:
    """Dense Cholesky, with d eliminated."""
    (rows, held), give = _held(J, weights), 1.0 / diagonal
    if rows.size:
        # Left in, the held variables would fill the factor with slow subnormal numbers.
        yielding = _times_columns(held, np.where(diagonal < HELD, give, 0.0))
        transposed = held.T
        normal = row_products(yielding, held)
        normal.flat[:: rows.size + 1] += 1.0 / weights[rows]
        factor = _cholesky(normal)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        y = np.zeros(weights.size)
        if rows.size:
            y[rows] = pressure = lapack.dpotrs(factor, yielding @ top - bottom[rows], 1)[0]
            top = top - transposed @ pressure
        return top * give, y

    def gram(W: LowRank) -> Array:
        if not rows.size:
            return W.gram(diagonal)
        half = lapack.dtrtrs(factor, row_products(_times_columns(yielding, W.root), W.rows), 1)[0]
        return W.gram(diagonal) - row_products(half.T)

    return _Factor(solve, gram)


def _times_columns(J: AnyMatrix, factors: Array) -> AnyMatrix:
    if type(J) is np.ndarray:
        return J * factors
    return sparse.csr_array((J.data * factors[J.indices], J.indices, J.indptr), shape=J.shape)


def _held_by_kernels(matrix: AnyMatrix) -> Matrix:
    return Matrix(matrices.owned_matrix(matrix, "a derivative"))


class _SparseSystem:
    """LDL' of the whole system. Its ordering stays for as long as the pattern does."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._source: tuple[AnyMatrix, AnyMatrix] = None, None
        self._upper: Csr | None = None

    def work(self, matrix: AnyMatrix, J: AnyMatrix, budget: float) -> float:
        """Of one factorization with these matrices, or some number above the budget."""
        if self._source[0] is not matrix or self._source[1] is not J:
            self._source = matrix, J
            self._assemble(matrix, J)
        ordering = self._ordering
        while ordering.remaining and ordering.projected_time <= budget:
            ordering.run(budget, BLOCK_WORK)
        return math.inf if ordering.remaining else ordering.projected_time

    def _assemble(self, matrix: AnyMatrix, J: AnyMatrix) -> None:
        n = J.shape[1]
        # The kernel relies on a symmetric pattern, which a user's Hessian need not have.
        top = zero_matrix(n, n) if matrix is None else _held_by_kernels(0.5 * (matrix + matrix.T))
        upper, old = assemble_kkt(top, _held_by_kernels(J)), self._upper
        if old is not None and all(map(np.array_equal, upper[1:], old[1:])):
            old[0][:] = upper[0]
            return
        self._upper, self._ordering = upper, Ordering(*upper[1:])
        self._ldl: LDL | None = None

    def factorize(
        self, diagonal: Array, matrix: AnyMatrix, J: AnyMatrix, weights: Array
    ) -> _Factor:
        n = diagonal.size
        if self._ldl is None:
            assert self._upper is not None
            self._ldl = LDL(*self._upper, self._ordering, n)
        ldl = self._ldl
        ldl.factorize(
            np.concatenate((diagonal, -np.minimum(1.0 / weights, INACTIVE))), self._threads
        )

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            both = ldl.solve(np.concatenate((top, bottom)))
            return both[:n], np.where(weights, both[n:], 0.0)

        def gram(W: LowRank) -> Array:
            tops = np.zeros((len(W.rows), n + weights.size))
            tops[:, :n] = W.rows * W.root
            return row_products(np.array([ldl.solve(top) for top in tops]), tops)

        return _Factor(solve, gram)
