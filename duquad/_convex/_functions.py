"""Calls the user's functions and checks what they return. No array is shared with them."""

import math
import operator
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dasum

from .._linalg import spectrum
from .._problem import inputs as _inputs
from .._problem.scheme import Scheme
from .._problem.types import AnyMatrix, Array
from ..sets import SimpleSet

# With only products, the norms of more rows than this cost too many calls.
_MOST_PROBED_ROWS = 200


class Definition(Protocol):
    """The fields of a `ConvexProblem`, which sits above its schemes."""

    @property
    def n(self) -> int: ...
    @property
    def p(self) -> int: ...
    @property
    def f(self) -> Callable[[Array], Any]: ...
    @property
    def gradient(self) -> Callable[[Array], Any]: ...
    @property
    def g(self) -> Callable[[Array], Any] | None: ...
    @property
    def jacobian(self) -> Callable[[Array], Any] | None: ...
    @property
    def jacobian_product(self) -> Callable[[Array, Array], Any] | None: ...
    @property
    def U(self) -> SimpleSet | Callable[[Array], Any] | None: ...
    @property
    def sigma_f(self) -> float: ...
    @property
    def L_f(self) -> float | None: ...
    @property
    def L_g(self) -> Any: ...
    @property
    def c_g(self) -> float | None: ...


class NotFinite(Exception):
    """A value is NaN or infinite."""


class Overflow(NotFinite):
    """A value is infinite: a shorter step may cure it."""


class StallsOnNaN(Scheme):
    """Put before a scheme in the bases, it turns `NotFinite` into `numerical_error`."""

    def advance(self, limit: int) -> int:
        try:
            return super().advance(limit)
        except NotFinite:
            self.stalled, self.has_point = True, False
            return 0


def norm(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def _checked(value: Any, size: int, name: str, per: str) -> Array:
    if value is None:
        raise TypeError(f"{name} returned None")
    if not (type(value) is np.ndarray and value.shape == (size,) and value.dtype == np.float64):
        if size != 1 and np.ndim(value) == 0 and not sparse.issparse(value):
            raise ValueError(f"{name} is one number, but must have {size} entries, one per {per}")
        value = _inputs.as_vector(value, size, name, per)
    return _finite(value.copy())


def _finite(values: Array) -> Array:
    # Beyond this size, squares overflow.
    if values.size and not dasum(values.ravel()) < 1e100:
        raise NotFinite if np.isnan(values).any() else Overflow
    return values


class Functions:
    def __init__(self, problem: Definition) -> None:
        self.problem = problem
        self.n, self.p, self.sigma_f = problem.n, problem.p, problem.sigma_f
        U = problem.U
        assert U is not None
        self.set = U if isinstance(U, SimpleSet) else SimpleSet()
        self._project = U.project if isinstance(U, SimpleSet) else U
        self._view: AnyMatrix = None
        self._viewed: tuple = ()

    def project(self, x: Array) -> Array:
        return _checked(self._project(x.copy()), self.n, "the projection on U", "variable")

    def objective(self, x: Array) -> float:
        value = self.problem.f(x.copy())
        if isinstance(value, float) and abs(value) < 1e100:
            return float(value)
        if value is not None and np.size(value) != 1:
            raise ValueError(f"f(x) has shape {np.shape(value)}, but must be one number")
        return float(_checked(value, 1, "f(x)", "objective")[0])

    def gradient(self, x: Array) -> Array:
        return _checked(self.problem.gradient(x.copy()), self.n, "gradient(x)", "variable")

    def constraints(self, x: Array) -> Array:
        if self.problem.g is None:
            return np.zeros(0)
        return _checked(self.problem.g(x.copy()), self.p, "g(x)", "constraint")

    def pull(self, x: Array, y: Array) -> Array:
        """The Jacobian's transpose times y."""
        if not np.count_nonzero(y):
            return np.zeros(self.n)
        if self.problem.jacobian_product is None:
            return _finite(self._transposed(self._jacobian(x)) @ y)
        product = self.problem.jacobian_product(x.copy(), y.copy())
        return _checked(product, self.n, "jacobian_product(x, y)", "variable")

    def _transposed(self, matrix: AnyMatrix) -> AnyMatrix:
        """A sparse transpose is a view, but slow to make; linear constraints reuse one."""
        if type(matrix) is np.ndarray:
            return matrix.T
        parts = matrix.data, matrix.indices, matrix.indptr
        if self._view is None or not all(map(operator.is_, parts, self._viewed)):
            self._view, self._viewed = matrix.T, parts
        return self._view

    def lagrangian_gradient(self, x: Array, y: Array) -> Array:
        return self.gradient(x) + self.pull(x, y)

    def row_norms(self, x: Array) -> Array | None:
        if self.problem.jacobian is not None:
            matrix = self._jacobian(x)
            return spectrum.row_norms(
                sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
            )
        if self.p > _MOST_PROBED_ROWS:
            return None
        return np.array([norm(self.pull(x, unit)) for unit in np.eye(self.p)])

    def _jacobian(self, x: Array) -> AnyMatrix:
        assert self.problem.jacobian is not None
        value = self.problem.jacobian(x.copy())
        if value is None:
            raise TypeError("jacobian(x) returned None")
        if type(value) is np.ndarray and value.ndim == 2 and value.dtype == np.float64:
            matrix = entries = value
        elif sparse.issparse(value) and value.ndim == 2 and value.dtype.kind != "c":
            ready = value.format == "csr" and value.dtype == np.float64
            matrix = value if ready else sparse.csr_array(value, dtype=float)
            entries = matrix.data
        else:
            matrix = entries = np.atleast_2d(_inputs.as_floats(value, "jacobian(x)"))
        if matrix.shape != (self.p, self.n):
            raise ValueError(
                f"jacobian(x) has shape {matrix.shape}, but must have {self.p} rows, one per "
                f"constraint, and {self.n} columns"
            )
        _finite(entries)
        return matrix

    def dual_bound(self, x: Array, lagrangian: float, gradient: Array) -> tuple[float, Array]:
        """A lower bound on d(y), from the Lagrangian's value and gradient at x.

        Strong convexity gives a quadratic model below the Lagrangian. The second value is the
        point of U where that model is least.
        """
        lowest = self.project(x - gradient / self.sigma_f)
        move = lowest - x
        fall = float(move @ (gradient + 0.5 * self.sigma_f * move))
        return lagrangian + min(fall, 0.0), lowest
