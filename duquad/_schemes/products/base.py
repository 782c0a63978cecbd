"""What the schemes that use products alone share: block sizes, rays, giving way."""

import math
from collections.abc import Generator, Iterator
from functools import partial
from typing import Protocol

import numpy as np

from ..._hot_loops.problem.inputs import transpose_csr
from ..._kernels import Instance, Matrix, Measures
from ..._linalg.background import in_background
from ..._problem import costs, matrices
from ..._problem.costs import BLOCK_WORK
from ..._problem.options import Options
from ..._problem.scheme import QPScheme
from ..._problem.types import Array

# Rays are looked for whenever the work done has grown by this factor.
_RAY_SPACING = 1.5
# It gives up after so many points that are no better, and whose residuals are mere rounding.
_MOST_WASTED, _ROUNDING = 200, 1e-12


class Fallback(Protocol):
    """A system that other schemes factorize."""

    def costs_at_most(self, time: float) -> Generator[None, None, bool]:
        """Whether one factorization takes no longer than `time` sparse multiply-adds."""


class ProductScheme(QPScheme):
    """Given a `fallback`, it gives up when factorizing that promises to be quicker."""

    # Inner steps after which it gives up in any case.
    patience = math.inf

    def __init__(self, instance: Instance, options: Options, fallback: Fallback | None) -> None:
        super().__init__(instance, options)
        self.fallback = fallback
        self.block = max(1, BLOCK_WORK // costs.pass_work(instance))

    def start(self, warm: bool) -> None:
        self._dual_ray: Array | None = None
        self._primal_ray: Array | None = None
        # A guess that is already optimal needs no step.
        self._check_first = warm
        self._anchor: tuple[Array, Array] | None = None
        self._next_anchor, self._next_review = 10.0, costs.FIRST_REVIEW
        self._errors: list[tuple[int, float]] = []
        self._is_entrywise, self.pending, self._wasted = False, None, 0
        self.begin(warm)

    def begin(self, warm: bool) -> None:
        """Start the kernel from the instance's point."""
        raise NotImplementedError

    def iterate(self, limit: int) -> int:
        """Like `advance`; the point is published only if an outer iteration ended."""
        raise NotImplementedError

    def advance(self, limit: int) -> int:
        if self._check_first:
            self._check_first, self.has_point = False, True
            return 0
        self._dual_ray = self._primal_ray = None
        self.has_point = False
        if self.pending is not None:
            if next(self.pending, True):
                self.pending = None
            return 0
        if self.fallback is not None and self.inner >= self._next_review:
            self._next_review = costs.REVIEW_SPACING * self.inner
            self.pending = self._review(self.fallback)
            return 0
        steps = self.iterate(limit)
        self.stalled = self.inner > self.patience
        if steps:
            self.has_point = True
            if self.inner >= self._next_anchor:
                self._note_rays()
        return steps

    def assess(self) -> tuple[float, Measures]:
        error, measures = super().assess()
        if measures.is_entrywise and not self._is_entrywise:
            self._is_entrywise, self._errors = True, []
        if measures.is_entrywise == self._is_entrywise and (
            not self._errors or error < self._errors[-1][1]
        ):
            self._errors.append((self.inner, error))
            self._wasted = 0
        elif measures.error(1e-300, _ROUNDING) <= 1.0:
            self._wasted += 1
            self.stalled |= self._wasted > _MOST_WASTED
        return error, measures

    def _review(self, fallback: Fallback) -> Iterator[None]:
        work = self._steps_to_go() * costs.pass_work(self.instance)
        self.stalled = yield from fallback.costs_at_most(work / costs.FACTORIZATIONS_PER_SOLVE)

    def _steps_to_go(self) -> float:
        """Extrapolated from the fall of the error over the second half of the run so far."""
        earlier = [error for inner, error in self._errors if 2 * inner <= self.inner]
        most = 10.0 * self.inner
        if not earlier or not 1.0 < self._errors[-1][1] < earlier[-1]:
            return most
        latest = self._errors[-1][1]
        return min(0.5 * self.inner * math.log(latest) / math.log(earlier[-1] / latest), most)

    def _note_rays(self) -> None:
        x, y = self.instance.x.copy(), self.instance.y.copy()
        if self._anchor is not None:
            old_x, old_y = self._anchor
            self._primal_ray = np.subtract(x, old_x, out=old_x)
            self._dual_ray = np.subtract(y, old_y, out=old_y)
        self._anchor, self._next_anchor = (x, y), _RAY_SPACING * self.inner

    def dual_ray(self) -> Array | None:
        return self._dual_ray

    def primal_ray(self) -> Array | None:
        return self._primal_ray


def some_rows(G: Matrix, rows: np.ndarray) -> Matrix:
    if G.operator is not None:
        return Matrix.of_operator(G.operator.some_rows(rows), G.entries)
    array = G.array[rows]
    if G.is_sparse:
        array = matrices.frozen(array)
    return Matrix(array, G.threads)


def transposed(G: Matrix) -> Matrix:
    """A sparse G' in rows of its own, where G'y gathers as Gx does."""
    parts = transpose_csr(*matrices.parts_of(G.array), G.columns)
    return Matrix(matrices.frozen_csr(*parts, (G.columns, G.rows)), G.threads)


def mirrored(G: Matrix) -> Generator[None, None, Matrix | None]:
    """`transposed`, with pauses. A dense G needs none, and an operator has none."""
    if not G.is_sparse or G.operator is not None:
        return None
    if G.entries < costs.LARGE_ENTRIES:
        return transposed(G)
    return (yield from in_background(partial(transposed, G)))
