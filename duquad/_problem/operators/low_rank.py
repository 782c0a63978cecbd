"""Q = diag(d) + FF', which is never formed."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._hot_loops.problem.low_rank import LowRankOperator
from ..._kernels import Matrix, Operator, weighted_squares
from ..._pickles import pickled
from .. import inputs as _inputs
from .. import matrices
from ..types import AnyMatrix, Array
from . import kinds

# The quick check of a matrix may copy it twice, so it takes no more entries than this.
_QUICK_ENTRIES = 1_000_000


@pickled()
class LowRank(LinearOperator):
    """The matrix diag(diagonal) + factor @ factor.T as the Q of a `QP`, without forming it.

    Args:
        factor: A row for each variable: dense, sparse or a `LinearOperator`. It is copied, unless
            it is an operator. For the A'A of least squares, pass A.T.
        diagonal: A scalar or a vector, not negative. Default 0.0.
    """

    def __init__(self, factor: AnyMatrix, diagonal: ArrayLike = 0.0) -> None:
        self._set_up(factor, diagonal, "factor", False)

    @classmethod
    def _of_rows(cls, A: AnyMatrix, diagonal: ArrayLike) -> "LowRank":
        """With the factor A', and messages that speak of A."""
        self = object.__new__(cls)
        self._set_up(A, diagonal, "A", True)
        return self

    def _set_up(self, value: AnyMatrix, diagonal: ArrayLike, name: str, by_rows: bool) -> None:
        operator: _Stored | _Normal
        if kinds.is_operator(value):
            rows = kinds.rows_operator(value if by_rows else value.T, name + ".T" * (not by_rows))
            operator = _Normal(rows, _shift(diagonal, rows.columns, name))
            self._matrix = kinds.held(operator)
        else:
            stored, is_flipped = _upright(value, name)
            is_transposed = by_rows != is_flipped
            n = stored.columns if is_transposed else stored.rows
            operator = _Stored(stored, is_transposed, _shift(diagonal, n, name))
            self._matrix = Matrix.of_operator(operator, 2 * stored.entries + n)
        if not np.isfinite(operator.diagonal).all():
            raise ValueError(f"{name} is so large that its squares overflow; scale it")
        operator.set_least_diagonal(operator.least_diagonal)
        super().__init__(np.float64, (operator.rows, operator.rows))

    def _matvec(self, x: Any) -> Array:
        return self._matrix.multiply(_inputs.as_floats(x, "x").reshape(-1))

    def _adjoint(self) -> "LowRank":
        return self

    _transpose = _adjoint

    def __reduce__(self) -> tuple[Any, ...]:
        operator = self._matrix.operator
        return LowRank, (operator.factor, operator.shift)


class _Factored:
    """What both kinds of factor give a QP."""

    is_semidefinite, has_given_diagonal = True, False
    rows: int

    def read_back(self, matrix: Matrix) -> LowRank:
        # Made anew: a reference to the first would be a cycle, which keeps the factor's memory.
        Q = object.__new__(LowRank)
        Q._matrix = matrix
        LinearOperator.__init__(Q, np.float64, (self.rows, self.rows))
        return Q


class _Stored(_Factored, LowRankOperator):
    def __init__(self, stored: Matrix, is_transposed: bool, shift: Array) -> None:
        LowRankOperator.__init__(self, stored, is_transposed, shift)
        squares = weighted_squares(stored, np.ones(stored.rows), np.ones(stored.columns))
        self.diagonal = self.least_diagonal = shift + squares[is_transposed]

    @property
    def factor(self) -> AnyMatrix:
        return self.stored.array.T if self.is_transposed else self.stored.array

    @property
    def rank(self) -> int:
        return self.stored.rows if self.is_transposed else self.stored.columns

    def factor_times(self, b: Array) -> Array:
        return (self.stored.multiply_transposed if self.is_transposed else self.stored.multiply)(b)

    def times_factor(self, x: Array) -> Array:
        return (self.stored.multiply if self.is_transposed else self.stored.multiply_transposed)(x)


class _Normal(_Factored, Operator):
    """diag(shift) + A'A, for an A that is an operator itself."""

    def __init__(self, A: Any, shift: Array) -> None:
        Operator.__init__(self, A.columns, A.columns)
        self._A, self.shift, self.rank = A, shift, A.rows
        self.diagonal = shift + A.column_squares
        self.least_diagonal = shift + A.least_column_squares

    @property
    def factor(self) -> AnyMatrix:
        return self._A.given.T

    def apply(self, x: Array) -> Array:
        image = self.shift * x
        image += self._A.apply_normal(x)
        return image

    apply_transposed = apply

    def factor_times(self, b: Array) -> Array:
        return self._A.apply_transposed(b.copy()).copy()

    def times_factor(self, x: Array) -> Array:
        return self._A.apply(x.copy()).copy()


def _shift(diagonal: ArrayLike, n: int, name: str) -> Array:
    if not n:
        raise ValueError(f"{name} is empty, but there must be a variable")
    shift = _inputs.as_finite_vector(diagonal, n, "diagonal", "variable").copy()
    _inputs.require_nonnegative(shift, "diagonal")
    return shift


def _upright(value: AnyMatrix, name: str) -> tuple[Matrix, bool]:
    """One copy, with the longer side as its rows, and whether that is the transpose."""
    if not (sparse.issparse(value) or isinstance(value, np.ndarray)):
        value = _inputs.as_floats(value, name)
    if value.ndim != 2:
        raise ValueError(f"{name} has shape {value.shape}, but must be a matrix")
    is_flipped = value.shape[0] < value.shape[1]
    try:
        upright = value.T if is_flipped else value
        copy = matrices.lean_copy if value.size > _QUICK_ENTRIES else matrices.owned_matrix
        return Matrix(copy(upright, name)), is_flipped
    except ValueError:
        if is_flipped:
            # Raises with the index as the user knows it.
            matrices.owned_matrix(value, name)
        raise
