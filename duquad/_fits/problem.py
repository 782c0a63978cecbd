"""A fit's data, checked, and the tolerances in its own units."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._hot_loops.problem.inputs import compress_dense, pack_vectors, zero_matrix
from .._kernels import Matrix, inner_product
from .._linalg import scaling
from .._linalg.spectrum import ROUNDING
from .._problem import inputs as _inputs
from .._problem import matrices
from .._problem import options as _options
from .._problem.operators import kinds
from .._problem.operators.low_rank import LowRank
from .._problem.options import Options
from .._problem.qp import QP
from .._problem.types import AnyMatrix, Array

# A computed residual is off by this part of the length of its terms.
RESIDUAL_ROUNDING = 4 * ROUNDING
# A row holds if it misses by no more than this part of its terms.
_ROW_ROUNDING = 1e-13
# A row whose terms vanish may miss by this part of what any row may.
_LEAST_ROW_SHARE = 1e-3
# The squares of a smaller b's rounding errors underflow.
_LEAST_B = 1e-120
# Under rows, a dense A with this many columns and at most this part of its entries is sparse.
_COMPRESSED_COLUMNS, _COMPRESSED_DENSITY = 64, 0.1
# A is wide with this many times as many columns as rows, and at least so many.
_WIDE, _MANY_COLUMNS = 2, 500
_FLOAT = np.dtype(float)


class Fit:
    """min |Ax - b|^2/2 + ridge |x|^2/2  subject to  low <= (Gx, x) <= high."""

    # None where A is sparse or an operator. Its entries are checked when they are first read.
    dense: Array | None = None
    p = 0

    def __init__(
        self, A: AnyMatrix, b: Any, ridge: float, rows: dict[str, Any], lb: Any, ub: Any
    ) -> None:
        self.ridge, self._given = _options.number(ridge, "ridge", 0.0), A
        if _is_plain(A, 2) or not (sparse.issparse(A) or kinds.is_operator(A)):
            self.dense = A if _is_plain(A, 2) else _inputs.as_floats(A, "A")
            if self.dense.ndim != 2:
                raise ValueError(f"A has shape {self.dense.shape}, but must be a matrix")
            self.m, self.n = self.dense.shape
            if not self.n:
                raise ValueError("A is empty, but there must be a variable")
            self._given = self.dense
            if rows and self.n >= _COMPRESSED_COLUMNS:
                self._compress(self.dense)
        else:
            self.m, self.n = self.A.rank, self.A.rows
        is_ready = _is_plain(b, 1) and b.size == self.m
        self.b = b if is_ready else _inputs.as_finite_vector(b, self.m, "b", "row of A")
        self._take_limits(rows, lb, ub)

    def _compress(self, A: Array) -> None:
        """Mostly zeros, as in isotonic regression, make a sparse matrix."""
        parts = compress_dense(A, int(_COMPRESSED_DENSITY * A.size))
        if parts is not None:
            self.dense, self._given = None, matrices.frozen_csr(*parts, A.shape)

    def _take_limits(self, rows: dict[str, Any], lb: Any, ub: Any) -> None:
        n = self.n
        if not rows:
            block = pack_vectors(n, 0, None, None, None, None, _spread(lb, n), _spread(ub, n))
            if block is not None:
                self.low, self.high = block[n : 2 * n], block[2 * n :]
                return
        # Whole vectors pass the checks in one call.
        p = rows["G"].shape[0] if getattr(rows.get("G"), "ndim", 0) == 2 else None
        if p is not None:
            rows = {name: _spread(value, p) for name, value in rows.items()}
        qp = QP(None, np.zeros(n), **rows, lb=_spread(lb, n), ub=_spread(ub, n))
        self.G, self.p = qp._kernel_G, qp.p
        self.low = np.concatenate((qp.lower - qp.g, qp.lb))
        self.high = np.concatenate((qp.upper - qp.g, qp.ub))

    def refuse_extremes(self, b_size: float, terms: float) -> None:
        """From the lengths of b and of the terms of Ax - b."""
        if not terms < math.inf:
            _inputs.require_finite(self.b, "b")
            if self.dense is not None:
                _inputs.require_finite(self.dense, "A")
            raise ValueError("A or b is so large that a sum of squares overflows; scale them")
        if b_size < _LEAST_B and self.b.any():
            raise ValueError("b is so small that its squares underflow; scale it")

    @property
    def is_low_rank(self) -> bool:
        """With a ridge, all columns of a wide A are in use. Its rows make the smaller system."""
        is_wide = self.n > max(_WIDE * self.m, _MANY_COLUMNS)
        return is_wide and self.dense is not None and self.ridge > 0.0

    @cached_property
    def G(self) -> Matrix:
        return zero_matrix(0, self.n)

    @cached_property
    def Q(self) -> LowRank:
        return LowRank._of_rows(self._given, self.ridge)

    @property
    def A(self) -> Any:
        """The operator behind Q, which also multiplies by A and by its transpose."""
        return self.Q._matrix.operator

    @cached_property
    def stored(self) -> AnyMatrix:
        """A as a dense or CSR matrix. None if it is an operator."""
        if self.dense is not None or not sparse.issparse(self._given):
            return self.dense
        return self.A.stored.array if self.A.is_transposed else self.A.factor.T.tocsr()

    @cached_property
    def b_size(self) -> float:
        return math.sqrt(inner_product(self.b, self.b))

    @cached_property
    def curvature(self) -> Array:
        """Each column's squared length. A column of zeros takes its unit from the rows."""
        squares = self.A.diagonal
        if self.p and not squares.all():
            give = np.divide(1.0, squares, out=np.zeros(self.n), where=squares > 0.0)
            stiffness = 1.0 / scaling.ones_for_zeros(scaling.row_squares(self.G, give))
            squares = np.where(squares > 0.0, squares, scaling.column_squares(self.G, stiffness))
        return scaling.ones_for_zeros(squares)

    @cached_property
    def compliance(self) -> Array:
        """The square of how far each row and variable moves for a unit change of the residual."""
        give = 1.0 / self.curvature
        return np.concatenate((scaling.ones_for_zeros(scaling.row_squares(self.G, give)), give))

    @cached_property
    def forced_size(self) -> float:
        """About how long the terms of Ax must be, where the limits exclude zero."""
        return float(np.sum(np.abs(np.clip(0.0, self.low, self.high)) / np.sqrt(self.compliance)))

    def rounding(self, x: Array) -> float:
        """The length of the error in a computed residual."""
        terms = self.b_size**2 + inner_product(self.A.diagonal * x, x)
        return RESIDUAL_ROUNDING * math.sqrt(terms)

    def allowed_gap(self, objective: float, rounding: float, options: Options) -> float:
        floor = rounding + options.eps**2 * self.b_size
        return options.eps_rel * objective + floor * math.sqrt(2.0 * objective)

    def rows_hold(self, x: Array, excess: Array, objective: float, options: Options) -> bool:
        """Each row against its own terms, and against what mending it would do to the residual."""
        if not (excess > 0.0).any():
            return True
        terms = self.G.magnitudes(np.abs(x))
        length = math.sqrt(2.0 * objective) + options.eps * self.b_size
        most = options.eps * length * np.sqrt(self.compliance[: self.p] / max(self.m, 1))
        allowed = np.clip(options.eps_rel * terms, _LEAST_ROW_SHARE * most, most)
        return bool((excess <= allowed + _ROW_ROUNDING * terms).all())

    def __repr__(self) -> str:
        return f"least_squares(readings={self.m}, variables={self.n}, rows={self.p})"


def _is_plain(array: Any, dimensions: int) -> bool:
    is_double = type(array) is np.ndarray and array.dtype is _FLOAT
    return is_double and array.ndim == dimensions and array.flags.carray


def _spread(bound: Any, n: int) -> Any:
    if type(bound) not in (int, float):
        return bound
    vector = np.empty(n)
    vector.fill(bound)
    return vector
