"""A batch whose instances each have a Q or a G of their own."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from .._hot_loops.batch.batch import StackActiveSet, kept_size
from .._problem import limits, matrices
from .._problem.qp import QP, VECTOR_NAMES
from .._problem.types import AnyMatrix, Array
from .._solver.methods import make_solver, solve
from .results import BatchResult
from .runner import Vectors, plain_oracle, run_kernel, store, unsolved_batch

# Variables and rows together. Beyond this, a solver for each instance costs little more.
_KERNEL_SIZE = 600
# Multiply-adds between two returns to Python, counting the set-up alone.
_SLICE_WORK = 1_000_000_000


def symmetric_part(Q: AnyMatrix) -> AnyMatrix:
    return None if Q is None else 0.5 * (Q + Q.T)


def is_stacked(matrix: AnyMatrix) -> bool:
    return getattr(matrix, "ndim", 0) == 3


@dataclass
class Stack:
    """Q and G are dense with a matrix for each instance, or one for all, and are not checked yet.

    Q counts by its symmetric part. `shared` has the vectors that `vectors` leaves out.
    """

    Q: AnyMatrix
    G: AnyMatrix
    shared: QP
    vectors: Vectors
    # The kernel's factors, with an instance a row, if `solve_stack` was asked to keep them.
    factors: Array | None = None

    def __len__(self) -> int:
        return len(self.vectors["q"])

    def problem(self, index: int) -> QP:
        Q, G = (M[index] if is_stacked(M) else M for M in (self.Q, self.G))
        own = {name: array[index] for name, array in self.vectors.items()}
        vectors = {name: getattr(self.shared, name) for name in VECTOR_NAMES} | own
        return QP(symmetric_part(Q), G=G, **vectors)

    def kernel_matrices(self, rows: slice) -> tuple[Array, Array]:
        Q, G = (M[rows] if is_stacked(M) else matrices.dense(M) for M in (self.Q, self.G))
        return np.ascontiguousarray(Q), np.ascontiguousarray(G)

    def for_slices(self, threads: int, work: Callable[[slice], None]) -> None:
        n, p, count = self.shared.n, self.shared.p, len(self)
        size = max(1, min(_SLICE_WORK // (n * (n + p) ** 2), -(-count // threads)))
        slices = [slice(first, min(first + size, count)) for first in range(0, count, size)]
        with ThreadPoolExecutor(threads) as pool:
            for _ in (pool.map if threads > 1 else map)(work, slices):
                pass


def solve_stack(
    stack: Stack, keeps_factors: bool, threads: int, options: dict[str, Any]
) -> BatchResult:
    """What the kernel leaves, such as a singular Q or an infeasible instance, goes to `solve`."""
    began = perf_counter()
    # The smallest problem checks the options, and shows whether they allow the exact oracle.
    exact = plain_oracle(make_solver(QP(np.ones((1, 1)), None), **options))
    n, p = stack.shared.n, stack.shared.p
    if stack.Q is None or n + p > _KERNEL_SIZE:
        exact = None
    batch = unsolved_batch(len(stack), n, p, exact)
    if exact is not None and keeps_factors:
        shape = len(stack), kept_size(n)
        limits.require_memory(8 * math.prod(shape), f"the batch of {len(stack):,} instances")
        stack.factors = np.empty(shape)

    def solve_slice(rows: slice) -> None:
        left = np.arange(rows.start, rows.stop)
        if exact is not None:
            tolerances = exact.eps, exact.eps_rel
            kept = None if stack.factors is None else stack.factors[rows]
            kernel = StackActiveSet(
                *stack.kernel_matrices(rows), stack.shared._vectors, exact.slack, tolerances, kept
            )
            left = left[~(run_kernel(kernel, exact, stack.vectors, batch, rows) <= 1.0)]
        for index in left:
            try:
                store(batch, index, solve(stack.problem(index), **options))
            except ValueError as error:
                raise ValueError(f"instance {index}: {error}") from None

    stack.for_slices(threads, solve_slice)
    batch.solve_time = perf_counter() - began
    return batch
