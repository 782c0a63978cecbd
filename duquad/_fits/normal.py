"""The sparse systems of a fit: as a QP, and as a factor that preconditions Newton's steps."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from .._hot_loops.fits.fits import sparse_squares
from .._hot_loops.linalg.sparse import INACTIVE, LDL, Ordering, assemble_kkt
from .._hot_loops.problem.inputs import held_matrix
from .._kernels import Matrix
from .._problem import matrices
from .._problem.costs import BLOCK_WORK
from .._problem.types import AnyMatrix, Array, Csr
from .problem import Fit
from .run import Run

# The most multiply-adds in forming A'A, and in a factor.
_MOST_FORMING, _MOST_FACTORING = 1e8, 2e10
# So many take milliseconds.
_SMALL_FORMING = 2e7
# A row is long if its square alone has this many times the entries of A.
_LONG_ROW = 10
# A band whose factor costs no more than this many products is factored at once.
_CHEAP_BAND = 100
# Added to the factor's diagonal, as a part of it. It hides the rounding in A'A.
SHIFT = 1e-13


class Normal:
    """Short rows of A enter by their squares. A long one stays a row of the augmented system."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._A = fit, fit.stored if fit.dense is None else sparse.csr_array(fit.dense)
        self._lengths = np.diff(self._A.indptr).astype(float)
        self._is_long = self._lengths**2 > _LONG_ROW * (self._A.nnz + fit.n)
        self._work = float((self._lengths[~self._is_long] ** 2).sum())
        self.cheap_work = _CHEAP_BAND * self._A.nnz + _SMALL_FORMING
        self._ldl: LDL | None = None

    @classmethod
    def of(cls, fit: Fit) -> "Normal | None":
        """None unless A and G are stored, and the squares are affordable."""
        if fit.stored is None or fit.G.operator is not None:
            return None
        if fit.dense is not None and fit.m * fit.n**2 > _MOST_FORMING:
            return None
        system = cls(fit)
        return system if system._work <= _MOST_FORMING else None

    def is_promising(self) -> bool:
        """For a band, or for full columns beside sparse ones, which may hide a flat direction."""
        A = self._A
        if (
            self._work <= _SMALL_FORMING
            and np.bincount(A.indices, minlength=1).max() > self._fit.m / 2
        ):
            return True
        starts, ends = A.indptr[:-1], A.indptr[1:]
        is_short = (starts < ends) & ~self._is_long
        width = (A.indices[ends[is_short] - 1] - A.indices[starts[is_short]]).max(initial=0)
        return self._fit.n * float(width) ** 2 <= self.cheap_work

    def least_curvature(self) -> Array:
        """A diagonal below A'A, from the rows that have one entry."""
        at = self._A.indptr[:-1][self._lengths == 1.0]
        return np.bincount(self._A.indices[at], self._A.data[at] ** 2, self._fit.n).astype(float)

    @cached_property
    def squares(self) -> Matrix:
        """Of the short rows, with the ridge."""
        fit, short = self._fit, self._A[~self._is_long] if self._is_long.any() else self._A
        is_held = fit.dense is None and short is fit.A.stored.array
        rows = fit.A.stored if is_held else Matrix(matrices.owned_matrix(short, "A"))
        return held_matrix(sparse_squares(rows, fit.ridge), fit.n, 1)

    @cached_property
    def long_rows(self) -> AnyMatrix:
        return self._A[self._is_long] if self._is_long.any() else None

    def bend(self, d: Array) -> Array:
        """(A'A + ridge) d, from the squares."""
        image, long = self.squares.multiply(d), self.long_rows
        return image if long is None else image + (long @ d) @ long

    @cached_property
    def _ordered(self) -> tuple[Csr, Ordering]:
        rows = self._fit.G
        if self.long_rows is not None:
            both = sparse.vstack((sparse.csr_array(rows.array), self.long_rows), format="csr")
            rows = Matrix(matrices.owned_matrix(both, "G"))
        upper = assemble_kkt(self.squares, rows)
        return upper, Ordering(*upper[1:])

    def is_affordable(self, run: Run, budget: float) -> bool:
        """Whether a factor takes no more than this many multiply-adds."""
        ordering, budget = self._ordered[1], min(budget, _MOST_FACTORING)
        while ordering.remaining and ordering.projected_time <= budget and not run.is_late():
            ordering.run(budget, BLOCK_WORK)
        return not ordering.remaining and ordering.projected_time <= budget

    def factorize(self, weights: Array, threads: int) -> Callable[[Array], Array]:
        """The inverse of A'A + ridge + C' diag(weights) C, nearly, with C = (G; I)."""
        fit, (upper, ordering) = self._fit, self._ordered
        n, p = fit.n, fit.p
        ldl = self._ldl = self._ldl or LDL(*upper, ordering, n)
        diagonal = np.full(ldl.shape.size, -1.0)
        diagonal[:n] = SHIFT * fit.curvature + weights[p:]
        if p:
            diagonal[n : n + p] = -np.minimum(1.0 / weights[:p], INACTIVE * fit.compliance[:p])
        ldl.factorize(diagonal, threads)
        return ldl.solve if diagonal.size == n else lambda force: self.solve(force, np.zeros(0))[:n]

    def solve(self, top: Array, bottom: Array) -> Array:
        """With the last factor: the variables, then the forces of the rows."""
        assert self._ldl is not None
        right = np.zeros(self._ldl.shape.size)
        right[: top.size], right[top.size : top.size + bottom.size] = top, bottom
        return self._ldl.solve(right)
