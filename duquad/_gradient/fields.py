"""The gradient in each part of the data, from the adjoint system's solution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._pickles import pickled
from .._problem.qp import QP
from .._problem.types import AnyMatrix, Array

# Numbers gathered at once for the entries of a sparse gradient.
_GATHERED = 1 << 20


@pickled()
@dataclass
class Adjoint:
    """With an instance a row, which is zero if it is unsolved.

    `multipliers` and `w` belong to the stacked rows (G; I), and are zero on those not held.
    """

    x: Array
    multipliers: Array
    u: Array
    w: Array
    solved: np.ndarray

    def vector(self, name: str) -> Array:
        p = self.w.shape[1] - self.x.shape[1]
        if name in ("q", "g"):
            return 0.0 - (self.u if name == "q" else self.w[:, :p])
        part = slice(p) if name in ("lower", "upper") else slice(p, None)
        # A multiplier's sign tells its bound. An equality with none gives half to each.
        side = np.sign(self.multipliers[:, part]) * (1.0 if name in ("upper", "ub") else -1.0)
        return 0.5 * (1.0 + side) * self.w[:, part] + 0.0

    def _factors(self, name: str) -> tuple[Array, Array]:
        """Instance i's gradient in a matrix is left[i].T @ right[i], with two rows in each."""
        p = self.w.shape[1] - self.x.shape[1]
        if name == "Q":
            left = -0.5 * np.stack([self.x, self.u], axis=1)
        else:
            left = -np.stack([self.multipliers[:, :p], self.w[:, :p]], axis=1)
        return left, np.stack([self.u, self.x], axis=1)

    def matrices(self, name: str) -> Array:
        """A matrix for each instance."""
        left, right = self._factors(name)
        return left.transpose(0, 2, 1) @ right

    def matrix(self, name: str) -> Array:
        """Their sum."""
        if name == "Q":
            half = self.u.T @ self.x
            return -0.5 * (half + half.T)
        p = self.w.shape[1] - self.x.shape[1]
        return -(self.multipliers[:, :p].T @ self.u + self.w[:, :p].T @ self.x)

    def entries(self, name: str, rows: np.ndarray, columns: np.ndarray) -> Array:
        """Some entries of that sum."""
        terms = 2 * len(self.x)
        left, right = (f.reshape(terms, f.shape[2]).T.copy() for f in self._factors(name))
        values, step = np.empty(len(rows)), max(1, _GATHERED // (terms or 1))
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            values[part] = np.einsum("ik,ik->i", left[rows[part]], right[columns[part]])
        return values


@pickled()
class Gradient:
    """A loss's gradient in the fields Q, q, G, g, lower, upper, lb and ub of a QP or a batch."""

    def __init__(self, qp: QP, adjoint: Adjoint, is_batch: bool, is_masked: bool) -> None:
        self._qp, self._adjoint, self._is_batch, self._is_masked = qp, adjoint, is_batch, is_masked

    def _vector(self, name: str) -> Array:
        rows = self._adjoint.vector(name)
        if not self._is_batch:
            return rows[0]
        if not self._is_masked:
            return rows
        # NaN under the mask, for code that drops it.
        rows[~self._adjoint.solved] = np.nan
        return np.ma.masked_array(rows, np.isnan(rows), fill_value=np.nan)

    def _matrix(self, name: str) -> AnyMatrix:
        if getattr(self._qp, f"_kernel_{name}").operator is not None:
            raise ValueError(f"{name} is an operator, and has no entries to take a gradient in")
        data = getattr(self._qp, name)
        if not sparse.issparse(data):
            return self._adjoint.matrix(name)
        rows = np.repeat(np.arange(data.shape[0]), np.diff(data.indptr))
        values = self._adjoint.entries(name, rows, data.indices)
        return sparse.csr_array((values, data.indices.copy(), data.indptr.copy()), data.shape)

    @cached_property
    def Q(self) -> AnyMatrix:
        return self._matrix("Q")

    @cached_property
    def G(self) -> AnyMatrix:
        return self._matrix("G")

    @cached_property
    def q(self) -> Array:
        return self._vector("q")

    @cached_property
    def g(self) -> Array:
        return self._vector("g")

    @cached_property
    def lower(self) -> Array:
        return self._vector("lower")

    @cached_property
    def upper(self) -> Array:
        return self._vector("upper")

    @cached_property
    def lb(self) -> Array:
        return self._vector("lb")

    @cached_property
    def ub(self) -> Array:
        return self._vector("ub")

    def __getitem__(self, index: int) -> "Gradient":
        if not self._is_batch:
            raise TypeError("only the gradient of a batch has instances")
        if not self._adjoint.solved[index]:
            raise ValueError(f"instance {index} is unsolved, and has no gradient")
        one = Adjoint(*(array[[index]] for array in vars(self._adjoint).values()))
        return Gradient(self._qp, one, False, False)

    def __repr__(self) -> str:
        solved = self._adjoint.solved
        batch = f", instances={solved.size}, masked={np.count_nonzero(~solved)}"
        return f"Gradient(variables={self._qp.n}, rows={self._qp.p}{batch * self._is_batch})"
