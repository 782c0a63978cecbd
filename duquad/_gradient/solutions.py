"""Which limits hold a solution. The rows and the box are stacked, as A = (G; I)."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._batch.results import BatchResult
from .._kernels import Matrix
from .._problem.qp import QP
from .._problem.result import Result
from .._problem.types import Array

_SCALING_ROUNDS = 4
# Of a sum's terms. Far above rounding, and far below what another problem's solution would show.
_MISMATCH = 1e-7


class Solutions:
    """Results with an instance a row. Those that are unsolved are zero."""

    def __init__(self, qp: QP, result: Result | BatchResult) -> None:
        self.qp, self.solved = qp, np.atleast_1d(result.success)
        self.x = np.where(self.solved[:, None], result.x, 0.0)
        multipliers = np.concatenate([result.y, result.z], axis=-1)
        self.multipliers = np.where(self.solved[:, None], multipliers, 0.0)
        self._limits = result._limits if isinstance(result, BatchResult) else {}
        self._methods = set(np.atleast_1d(result.method))
        self.Qx = _products(qp._kernel_Q, self.x)
        # A'(y, z), which the limits exert together.
        y, z = np.split(self.multipliers, [qp.p], axis=1)
        self.force = _products(qp._kernel_G, y, is_transposed=True) + z

    def _limit(self, name: str) -> Array:
        return self._limits[name] if name in self._limits else getattr(self.qp, name)

    def _stacked(self, rows: np.ndarray, box: np.ndarray) -> np.ndarray:
        both = np.empty(self.multipliers.shape, rows.dtype)
        both[:, : self.qp.p], both[:, self.qp.p :] = rows, box
        return both

    @cached_property
    def values(self) -> Array:
        return self._stacked(_products(self.qp._kernel_G, self.x) + self._limit("g"), self.x)

    @cached_property
    def slack(self) -> Array:
        """The distance from the bound that each multiplier belongs to."""
        low = self._stacked(self._limit("lower"), self._limit("lb"))
        high = self._stacked(self._limit("upper"), self._limit("ub"))
        slack = np.where(self.multipliers > 0.0, high - self.values, self.values - low)
        return np.where(self.multipliers == 0.0, 0.0, slack)

    def held(self) -> np.ndarray:
        """Equalities, and limits whose multiplier outweighs their slack."""
        held = self.multipliers != 0.0
        # A working set leaves exact zeros. Other schemes may leave a trace of either.
        if not all(method.endswith("/exact") for method in self._methods):
            rows, columns = _scales(self.qp)
            stiffness = self._stiffnesses(columns)[:, None] * np.r_[rows, 1.0 / columns] ** 2
            held &= np.abs(self.multipliers) > stiffness * self.slack
        limit = self._limit
        held |= self._stacked(limit("lower") == limit("upper"), limit("lb") == limit("ub"))
        return held & self.solved[:, None]

    def stiffness(self) -> float:
        """A typical ratio of force to displacement, which an LP has too."""
        return float(self._stiffnesses(np.ones(self.qp.n)).max(initial=0.0)) or 1.0

    def _stiffnesses(self, units: Array) -> Array:
        # Below one in the user's units, the solver's tolerance is absolute.
        length = np.maximum(np.abs(self.x / units).max(axis=1), (1.0 / units).min())
        force = (np.maximum(np.abs(self.Qx), np.abs(self.force)) * units).max(axis=1)
        return np.maximum(force / length, (self.qp._kernel_Q.diagonal() * units**2).max())


def _products(matrix: Matrix, rows: Array, is_transposed: bool = False) -> Array:
    """Of the matrix, or its transpose, with each row."""
    if matrix.operator is None:
        return rows @ (matrix.array if is_transposed else matrix.array.T)
    multiply = matrix.multiply_transposed if is_transposed else matrix.multiply
    size = matrix.columns if is_transposed else matrix.rows
    return np.array([multiply(row.copy()) for row in rows]).reshape(len(rows), size)


def _scales(qp: QP) -> tuple[Array, Array]:
    """Ruiz's factors of the rows and the variables, for G and Q's diagonal in the 2-norm."""
    rows, columns, diagonal = np.ones(qp.p), np.ones(qp.n), qp._kernel_Q.diagonal()
    if diagonal.max() > 0.0:
        diagonal = diagonal / np.median(diagonal[diagonal > 0.0])
    # An operator's rows and columns are taken to be of size one.
    G = qp._kernel_G
    squares = G.array * G.array if G.operator is None else sparse.csr_array((qp.p, qp.n))
    for _ in range(_SCALING_ROUNDS):
        by_row = rows**2 * (squares @ columns**2)
        by_column = columns**2 * (squares.T @ rows**2) + (diagonal * columns**2) ** 2
        rows /= np.where(by_row > 0.0, by_row, 1.0) ** 0.25
        columns /= np.where(by_column > 0.0, by_column, 1.0) ** 0.25
    return rows, columns


def require_own_solutions(solutions: Solutions, result: Result | BatchResult) -> None:
    """Refuse the results of other matrices or bounds, which would give a wrong gradient in silence.

    With r the dual residual, the objective is x'r - x'Qx/2 - x'A'(y, z), and the gap is
    x'r + |(y, z)|'slack. Neither needs q, which a batch does not keep.
    """
    x, weights, constant = solutions.x, np.abs(solutions.multipliers), solutions.qp.constant
    objective = constant - (x * (0.5 * solutions.Qx + solutions.force)).sum(axis=1)
    gap = np.abs((weights * solutions.slack).sum(axis=1))
    diagonal = solutions.qp._kernel_Q.diagonal()
    terms = (diagonal * x * x + np.abs(x * solutions.force)).sum(axis=1) + abs(constant)
    terms += (weights * np.abs(solutions.values)).sum(axis=1)
    with np.errstate(invalid="ignore"):
        allowed = 2.0 * (result.gap + result.dual_residual * np.abs(x).sum(axis=1))
        error = np.maximum(np.abs(objective - result.objective), gap)
    if (solutions.solved & ~(error <= allowed + _MISMATCH * (1.0 + terms))).any():
        raise ValueError(
            "result is not the solution of this qp. After solver.update, pass solver.problem; "
            "for an instance of a batch, pass the whole BatchResult and index the gradient"
        )
