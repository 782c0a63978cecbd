"""Solves a chunk of a batch in this process."""

from functools import partial
from threading import Event, local
from typing import Any

import numpy as np

from .._hot_loops.batch.batch import BatchActiveSet, StackActiveSet
from .._hot_loops.problem.judge import CLEARLY_SOLVED
from .._problem.costs import most_repairs
from .._problem.qp import QP, VECTOR_NAMES
from .._problem.result import Result, Status
from .._problem.types import Array
from .._schemes.exact import ExactDual
from .._solver.driver import Solver
from .._solver.methods import make_solver
from .results import STACKED, BatchResult

# By name, with a row for each instance.
Vectors = dict[str, Array]

# Multiply-adds between two returns to Python, counting one pass over the matrices an instance.
_SLICE_WORK = 5_000_000


def rows_of(vectors: Vectors, first: int, count: int) -> Vectors:
    return {name: array[first : first + count] for name, array in vectors.items()}


def plain_oracle(solver: Solver) -> ExactDual | None:
    """The solver's exact oracle, if the problem and the options let the batched kernels run."""
    exact = solver._plan.exact
    return (
        exact if exact and not exact.gram.is_shifted and exact.options.iterate == "last" else None
    )


def unsolved_batch(count: int, n: int, p: int, exact: ExactDual | None) -> BatchResult:
    """To be filled in. Its statuses and methods are those that a kernel leaves unchanged."""
    return BatchResult(
        np.empty((count, n)), np.empty((count, p)), np.empty((count, n)), np.empty(count),
        _filled(count, Status.solved), np.empty(count), np.empty(count), np.empty(count),
        np.zeros(count, int), np.zeros(count, int),
        _filled(count, exact and exact.name), _filled(count, None),
    )  # fmt: skip


def run_kernel(
    kernel: BatchActiveSet | StackActiveSet,
    exact: ExactDual,
    vectors: Vectors,
    batch: BatchResult,
    rows: slice,
) -> Array:
    """Fill in these rows of the batch, from those of the vectors. Returns their errors."""
    count, n = batch.x[rows].shape
    verdicts, steps = np.zeros((count, 5)), np.zeros(count)
    inputs = [vectors[name][rows] if name in vectors else None for name in VECTOR_NAMES]
    # An instance that needs more steps than this is cycling, and goes to a solver.
    budget = min(exact.options.max_outer, most_repairs(n + batch.y.shape[1]))
    kernel.run(inputs, [batch.x[rows], batch.y[rows], batch.z[rows], verdicts, steps], budget)
    batch.objective[rows], violation, stationarity, batch.gap[rows], error = verdicts.T
    batch.primal_residual[rows], batch.dual_residual[rows] = violation, stationarity
    batch.outer_iterations[rows] = steps
    return error


def store(batch: BatchResult, index: int, result: Result) -> None:
    for name in STACKED:
        getattr(batch, name)[index] = getattr(result, name)


class Runner:
    """One set-up, shared by the threads. What the batched kernel leaves goes to a solver."""

    def __init__(self, qp: QP, method: str, options: dict[str, Any]) -> None:
        self._qp = qp
        self._new_solver = partial(make_solver, qp, method, **options)
        self._own = local()
        self.cancelled = Event()
        self._exact = plain_oracle(self._solver())
        if self._exact is not None:
            self._exact.complete_oracle()

    def _solver(self) -> Solver:
        if not hasattr(self._own, "solver"):
            self._own.solver = self._new_solver()
        return self._own.solver

    def solve(self, vectors: Vectors) -> BatchResult:
        count = len(next(iter(vectors.values())))
        batch = unsolved_batch(count, self._qp.n, self._qp.p, self._exact)
        left = (
            np.arange(count)
            if self._exact is None
            else self._solve_together(self._exact, vectors, batch)
        )
        for index in left.tolist():
            if self.cancelled.is_set():
                break
            solver = self._solver()
            row: dict[str, Any] = {name: array[index] for name, array in vectors.items()}
            solver.update(**row)
            # Each instance is judged in its own units, not in those of the one before.
            solver._instance.forget_units()  # type: ignore[attr-defined]
            store(batch, index, solver.solve())
        return batch

    def _solve_together(self, exact: ExactDual, vectors: Vectors, batch: BatchResult) -> np.ndarray:
        """Fill in the batch. Returns the instances that are not solved yet."""
        count, n, p = len(batch), self._qp.n, self._qp.p
        kernel = BatchActiveSet(
            exact.gram, self._qp._instance(1), exact.slack, (exact.eps, exact.eps_rel)
        )
        errors = np.zeros(count)
        size = max(1, _SLICE_WORK // (n * (n + p)))
        for first in range(0, count, size):
            if self.cancelled.is_set():
                break
            rows = slice(first, first + size)
            errors[rows] = run_kernel(kernel, exact, vectors, batch, rows)
        return np.flatnonzero(~(errors <= CLEARLY_SOLVED))


def _filled(count: int, value: object) -> np.ndarray:
    # np.full would turn a Status into a plain string.
    array = np.empty(count, dtype=object)
    array.fill(value)
    return array
