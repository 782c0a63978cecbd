"""All rows of a problem as one block, and what the functions give at one point."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._hot_loops.convex.steps import row_compliance
from ..._problem import matrices
from ..._problem.types import AnyMatrix, Array
from .calls import MOST_PROBED_ROWS, Estimated, Functions

# A sparse matrix with fewer cells than this, or fuller than this, is quicker as a dense one.
_DENSE_CELLS, _DENSE_SHARE = 40_000, 0.2
# Finding this many rows by products at each step costs fewer calls than learning them.
_CHEAP_ROWS = 10
# Otherwise the rows' sizes come from this many moves of this relative length.
_PROBES, _PROBE_LENGTH = 6, 1e-5


def suited(matrix: AnyMatrix) -> AnyMatrix:
    """Dense, unless sparse arithmetic is quicker."""
    if type(matrix) is np.ndarray:
        return np.ascontiguousarray(matrix)
    cells = matrix.shape[0] * matrix.shape[1]
    is_dense = cells <= _DENSE_CELLS or matrix.nnz >= _DENSE_SHARE * cells
    return matrix.toarray(order="C") if is_dense else sparse.csr_array(matrix)


def stacked(top: AnyMatrix, bottom: AnyMatrix) -> AnyMatrix:
    if type(top) is np.ndarray and type(bottom) is np.ndarray:
        return np.concatenate((top, bottom))
    return suited(sparse.vstack([sparse.csr_array(top), sparse.csr_array(bottom)], format="csr"))


def largest_entries(matrix: AnyMatrix, axis: int) -> Array:
    """Of a matrix without negative entries."""
    if type(matrix) is np.ndarray:
        return matrix.max(axis, initial=0.0)
    return matrices.dense(matrix.max(axis)).ravel()


class Rows:
    """low <= (g(x), Gx) <= high."""

    def __init__(self, functions: Functions) -> None:
        problem, p = functions.problem, functions.p
        self.functions = functions
        self.low, self.high = np.full(p, -np.inf), np.zeros(p)
        self.G = np.empty((0, functions.n))
        if problem.G is not None:
            self.G = suited(problem.G)
            self.low = np.concatenate((self.low, problem.lower))
            self.high = np.concatenate((self.high, problem.upper))
        # A sparse transpose is slow to make.
        self.transposed = self.G.T
        # The signs that multipliers may have.
        self.least = np.where(self.low > -np.inf, -np.inf, 0.0)
        self.most = np.where(self.high < np.inf, np.inf, 0.0)
        # The Jacobian is at hand at every point.
        self.is_explicit = problem.jacobian_product is None or p <= (
            MOST_PROBED_ROWS if functions.has_hessian else _CHEAP_ROWS
        )

    def signed(self, y: Array) -> Array:
        return np.minimum(np.maximum(y, self.least), self.most)

    def noise(self, x: Array) -> Array:
        """In the values. Zero unless differences have measured it."""
        noise, jacobian = np.zeros(self.low.size), self.functions.problem.jacobian
        if type(jacobian) is Estimated:
            noise[: self.functions.p] = jacobian.noise(x)
        return noise

    def bounds_under(self, y: Array) -> Array:
        """The bound on which each multiplier presses, or zero."""
        return np.where(y > 0.0, self.high, np.where(y < 0.0, self.low, 0.0))


class Sample:
    """Each of the user's functions is called at most once here, and only when it is needed."""

    objective: float
    gradient: Array
    values: Array
    jacobian: AnyMatrix
    transposed: AnyMatrix
    # In the objective and in the rows' values, where differences have measured it.
    noise: tuple[float, Array]

    def __init__(self, rows: Rows, x: Array) -> None:
        self.rows, self.x = rows, x
        self._pulled: tuple[Array, Array] | None = None

    def __getattr__(self, name: str) -> Any:
        # Unlike `cached_property` it takes no lock, which would make threads wait for each other.
        value = self.__dict__[name] = getattr(Sample, "_" + name)(self)
        return value

    def _objective(self) -> float:
        return self.rows.functions.objective(self.x)

    def _gradient(self) -> Array:
        return self.rows.functions.gradient(self.x)

    def _values(self) -> Array:
        functions, G = self.rows.functions, self.rows.G
        if not functions.p:
            return G.dot(self.x)
        values = functions.constraints(self.x)
        return np.concatenate((values, G.dot(self.x))) if G.shape[0] else values

    def _jacobian(self) -> AnyMatrix:
        """If the rows are not explicit, it takes a call for each, or has zeros for too many."""
        functions, G = self.rows.functions, self.rows.G
        if not functions.p:
            return G
        if functions.problem.jacobian is not None:
            # The user may write the next Jacobian into the same array.
            curved = suited(functions.jacobian(self.x).copy())
        elif functions.p <= MOST_PROBED_ROWS:
            curved = np.array([functions.pull(self.x, unit) for unit in np.eye(functions.p)])
        else:
            curved = sparse.csr_array((functions.p, functions.n))
        return stacked(curved, G) if G.shape[0] else curved

    def _noise(self) -> tuple[float, Array]:
        return self.rows.functions.objective_noise(self.x), self.rows.noise(self.x)

    def _transposed(self) -> AnyMatrix:
        return self.jacobian.T

    def pull(self, y: Array) -> Array:
        """The Jacobian's transpose times y."""
        if self._pulled is None or self._pulled[0] is not y:
            rows, p = self.rows, self.rows.functions.p
            if rows.is_explicit:
                self._pulled = y, (self.transposed if p else rows.transposed).dot(y)
            else:
                self._pulled = y, rows.functions.pull(self.x, y[:p]) + rows.transposed.dot(y[p:])
        return self._pulled[1]

    def compliance(self, give: Array) -> Array:
        """The diagonal of J diag(give) J': exact, or else from the values at a few points."""
        if self.rows.is_explicit:
            J = self.jacobian
            return row_compliance(J, give) if type(J) is np.ndarray else J.power(2) @ give
        moves = np.sqrt(give) * np.random.default_rng(0).choice((-1.0, 1.0), (_PROBES, give.size))
        length = _PROBE_LENGTH * (np.abs(self.x).max() or 1.0) / np.abs(moves).max()
        near = (self.rows.functions.project(self.x + length * move) for move in moves)
        rates = [(Sample(self.rows, x).values - self.values) / length for x in near]
        return np.mean(np.square(rates), axis=0)
