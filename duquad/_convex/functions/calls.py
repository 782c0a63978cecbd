"""Calls the user's functions and checks what they return. No array is shared with them."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dasum
from scipy.sparse.linalg import LinearOperator

from ..._hot_loops.convex.steps import moderate_copy
from ..._linalg import spectrum
from ..._problem import inputs as _inputs
from ..._problem.scheme import Scheme
from ..._problem.types import AnyMatrix, Array
from ...sets import SimpleSet
from .definition import Definition

# With only products, more rows than this cost too many calls to find one by one.
MOST_PROBED_ROWS = 200

# Relative noise allowed in a user's gradient before it counts against convexity.
GRADIENT_NOISE = 1e-6
# Beyond this size, squares overflow.
_HUGE = 1e100

Product = Callable[[Array], Array]


class Counted(NamedTuple):
    """A g that says how many rows it has, and so need not be defined near zero."""

    function: Callable[[Array], Array]
    rows: int

    def __call__(self, x: Array) -> Array:
        return self.function(x)


class Estimated(NamedTuple):
    """A gradient or a Jacobian from differences. Each field is a function of x."""

    function: Callable[[Array], Any]
    # How far each entry may be off, and each of the values that were differenced.
    errors: Callable[[Array], Any]
    noise: Callable[[Array], Any]

    def __call__(self, x: Array) -> Any:
        return self.function(x)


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


class NotConvex(ValueError):
    """A step has shown it. `row` is the row of g, if one is at fault."""

    row: int | None = None


def too_flat(name: str, curvature: float, sigma_f: float, row: int | None = None) -> NotConvex:
    bound = f", below sigma_f = {sigma_f:g}: sigma_f is too large," if sigma_f else ":"
    error = NotConvex(
        f"{name} has curvature {curvature:.3g} along a step{bound} a function is not convex, or a "
        "derivative is wrong; see check_derivatives"
    )
    error.row = row
    return error


def norm(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def _checked(value: Any, size: int, name: str, per: str) -> Array:
    if (plain := moderate_copy(value, size, _HUGE)) is not None:
        return plain
    if value is None:
        raise TypeError(f"{name} returned None")
    if type(value) is list and len(value) == size and all(isinstance(v, float) for v in value):
        return _finite(np.array(value))
    if not (type(value) is np.ndarray and value.shape == (size,) and value.dtype == np.float64):
        if size != 1 and np.ndim(value) == 0 and not sparse.issparse(value):
            raise ValueError(f"{name} is one number, but must have {size} entries, one per {per}")
        value = _inputs.as_vector(value, size, name, per)
    return _finite(value.copy())


def _finite(values: Array) -> Array:
    if values.size and not dasum(values.ravel()) < _HUGE:
        raise NotFinite if np.isnan(values).any() else Overflow
    return values


def _matrix(value: Any, shape: tuple[int, int], name: str, per: str) -> AnyMatrix:
    if value is None:
        raise TypeError(f"{name} returned None")
    if type(value) is np.ndarray and value.ndim == 2 and value.dtype == np.float64:
        matrix = entries = value
    elif sparse.issparse(value) and value.ndim == 2 and value.dtype.kind != "c":
        ready = value.format == "csr" and value.dtype == np.float64
        matrix = value if ready else sparse.csr_array(value, dtype=float)
        entries = matrix.data
    else:
        matrix = entries = np.atleast_2d(_inputs.as_floats(value, name))
    if matrix.shape != shape:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must have {shape[0]} rows, one per "
            f"{per}, and {shape[1]} columns"
        )
    _finite(entries)
    return matrix


def _hessian(value: Any, n: int, name: str) -> AnyMatrix | Product:
    if isinstance(value, LinearOperator):
        return lambda v: _checked(value @ v.copy(), n, f"{name} @ v", "variable")
    matrix = _matrix(value, (n, n), name, "variable")
    return sparse.csr_array(matrix, copy=True) if sparse.issparse(matrix) else matrix.copy()


class Functions:
    def __init__(self, problem: Definition) -> None:
        self.problem = problem
        self.n, self.sigma_f = problem.n, problem.sigma_f or 0.0
        # The rows of g. Those of G come after them.
        self.p = problem.p - (0 if problem.G is None else problem.G.shape[0])
        self.has_hessian = problem._has_hessian
        self.has_differences = Estimated in (type(problem.gradient), type(problem.jacobian))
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
        if isinstance(value, float) and abs(value) < _HUGE:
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

    def objective_noise(self, x: Array) -> float:
        """Zero unless differences have measured it."""
        gradient = self.problem.gradient
        return float(gradient.noise(x)) if type(gradient) is Estimated else 0.0

    def slope_errors(self, x: Array, y: Array) -> Array:
        """What differences may have put into the Lagrangian's gradient."""
        gradient, jacobian = self.problem.gradient, self.problem.jacobian
        errors = gradient.errors(x) if type(gradient) is Estimated else np.zeros(self.n)
        if type(jacobian) is Estimated and y[: self.p].any():
            errors = errors + np.abs(y[: self.p]) @ jacobian.errors(x)
        return errors

    def pull(self, x: Array, y: Array) -> Array:
        """The Jacobian's transpose times y."""
        if not np.count_nonzero(y):
            return np.zeros(self.n)
        if self.problem.jacobian_product is None:
            return _finite(self._transposed(self.jacobian(x)) @ y)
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
            matrix = self.jacobian(x)
            return spectrum.row_norms(
                sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
            )
        if self.p > MOST_PROBED_ROWS:
            return None
        return np.array([norm(self.pull(x, unit)) for unit in np.eye(self.p)])

    def jacobian(self, x: Array) -> AnyMatrix:
        """Dense or CSR. It may be the user's own array."""
        assert self.problem.jacobian is not None
        value = self.problem.jacobian(x.copy())
        return _matrix(value, (self.p, self.n), "jacobian(x)", "constraint")

    def hessian(self, x: Array) -> AnyMatrix | Product:
        """Of f: a matrix, or the function that multiplies by it."""
        product = self.problem.hessian_product
        if product is not None:
            name = "hessian_product(x, v)"
            return lambda v: _checked(product(x.copy(), v.copy()), v.size, name, "variable")
        assert self.problem.hessian is not None
        return _hessian(self.problem.hessian(x.copy()), self.n, "hessian(x)")

    def g_hessian(self, x: Array, y: Array) -> AnyMatrix | Product:
        """Of `y @ g`, in the same way."""
        assert self.problem.g_hessian is not None
        return _hessian(self.problem.g_hessian(x.copy(), y.copy()), self.n, "g_hessian(x, y)")

    def dual_bound(self, x: Array, lagrangian: float, gradient: Array) -> tuple[float, Array]:
        """A lower bound on d(y), from the Lagrangian's value and gradient at x.

        Strong convexity gives a quadratic model below the Lagrangian. The second value is the
        point of U where that model is least.
        """
        lowest = self.project(x - gradient / self.sigma_f)
        move = lowest - x
        fall = float(move @ (gradient + 0.5 * self.sigma_f * move))
        return lagrangian + min(fall, 0.0), lowest
