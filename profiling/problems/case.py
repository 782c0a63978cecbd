"""A benchmark problem, as plain arrays that every solver can take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

if TYPE_CHECKING:
    from duquad import QP

Matrix = Any  # a C-contiguous float64 array or a canonical csr_array


@dataclass(frozen=True, eq=False)
class Case:
    """min x'Qx/2 + q'x + constant  s.t.  lower <= Gx <= upper, lb <= x <= ub.

    An absent part is None, an open bound is infinite, and `optimum` includes the constant.
    """

    name: str
    Q: Matrix
    q: np.ndarray
    G: Matrix | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    lb: np.ndarray | None = None
    ub: np.ndarray | None = None
    constant: float = 0.0
    optimum: float | None = None

    def qp(self) -> QP:
        from duquad import QP

        return QP(
            self.Q,
            self.q,
            self.G,
            lower=self.lower,
            upper=self.upper,
            lb=self.lb,
            ub=self.ub,
            constant=self.constant,
        )

    def as_sparse(self) -> Case:
        return self._with_matrices(canonical)

    def as_dense(self) -> Case:
        return self._with_matrices(lambda M: M.toarray() if sp.issparse(M) else M)

    def _with_matrices(self, convert: Callable[[Matrix], Matrix]) -> Case:
        return replace(self, Q=convert(self.Q), G=None if self.G is None else convert(self.G))


def canonical(matrix: Any) -> Matrix:
    matrix = sp.csr_array(matrix, dtype=np.float64)
    matrix.sum_duplicates()
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
