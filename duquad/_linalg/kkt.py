"""The KKT system of a Newton step: what factorizing it would cost, and its set-up.

    (Q + shift) dx + G' dy = top
    G dx - softness * dy = bottom

`shift` and `softness` are positive diagonals, so the matrix is quasi-definite.
"""

import math
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._hot_loops.linalg.sparse import INACTIVE, KKT, LDL, Ordering, assemble_kkt, is_dominant
from .._hot_loops.problem.inputs import zero_matrix
from .._kernels import Matrix
from .._problem import costs, limits, matrices
from .._problem.costs import BLOCK_WORK
from .._problem.scheme import Unsuitable
from .._problem.types import Array
from . import convexity
from .background import completed, in_background

MAX_FACTOR_WORK = 1e12
MAX_FACTOR_ENTRIES = 2e8
# A corner's ordering is not kept, so it runs this far past the budget to answer later ones too.
_CORNER_FORESIGHT = 30.0
# A negative eigenvalue this small, with a unit diagonal, is the arithmetic's and does no harm.
_PIVOT_ROUNDING = 1e-10
_LONG_WORK = 5 * BLOCK_WORK
# A factor's values and rows, and the matrix's own entries with their places.
_BYTES_PER_ENTRY = 12

_Value = TypeVar("_Value")


class TooLarge(Unsuitable):
    pass


class KKTSystem:
    """Shared by the schemes of a plan. Nothing is computed until one of them asks."""

    kernel: KKT
    _ldl: LDL | None = None

    def __init__(
        self, Q: Matrix, G: Matrix, is_convex: bool = False, units: Array | float = 1.0
    ) -> None:
        """`units` are the variables' own, for the test of convexity."""
        self._Q, self._G, self._is_convex, self._units = Q, G, is_convex, units
        self._ordering: Ordering | None = None
        self._corner_time, self._corner_is_done = 0.0, False
        self.is_ready = self._fits = False
        self.is_long = Q.entries + G.entries > costs.LARGE_ENTRIES
        # The factorizations of the barrier's last run.
        self.barrier_steps = math.inf

    def run(self, call: Callable[..., _Value], *arguments: Any) -> Generator[None, None, _Value]:
        """Call a kernel that uses the factor: in a thread if it takes long."""
        if not self.is_long:
            return call(*arguments)
        cancel = None
        if (ldl := self._ldl) is not None:
            cancel = partial(setattr, ldl, "is_cancelled", True)
        try:
            return (yield from in_background(partial(call, *arguments), cancel))
        finally:
            if ldl is not None:
                ldl.is_cancelled = False

    def costs_at_most(self, time: float) -> Generator[None, None, bool]:
        """Whether a factor fits the limits, and takes no longer than `time` multiply-adds."""
        Q, G = self._Q, self._G
        time = min(time, MAX_FACTOR_WORK)
        if self._ordering is None:
            is_large = Q.entries + G.entries > costs.LARGE_ENTRIES and Q.is_sparse and G.is_sparse
            if is_large and self._corner_time <= time and not self._corner_is_done:
                corner = yield from self.run(_corner_ordering, Q, G)
                yield from _advance(corner, _CORNER_FORESIGHT * time)
                self._corner_time = corner.projected_time
                self._corner_is_done = not corner.remaining
            if self._corner_time > time:
                return False
            self._triangle = yield from self.run(assemble_kkt, Q, G)
            self._ordering = yield from self.run(Ordering, *self._triangle[1:])
        ordering = self._ordering
        yield from _advance(ordering, time)
        self.time = ordering.projected_time
        fits = ordering.flops <= MAX_FACTOR_WORK and ordering.entries <= MAX_FACTOR_ENTRIES
        self._fits = fits and not ordering.remaining and self.time <= MAX_FACTOR_WORK
        return fits and self.time <= time

    def prepare(self) -> Generator[None, None, None]:
        """Raises if the factor is too large, or Q is indefinite."""
        if self.is_ready:
            return
        if not (self._fits or (yield from self.costs_at_most(math.inf))):
            raise TooLarge(
                "the problem is too large to factorize: the limits are "
                f"{MAX_FACTOR_WORK:.0e} multiply-adds and {MAX_FACTOR_ENTRIES:.0e} entries "
                'for a factor. Use factorize="auto" or False'
            )
        assert self._ordering is not None
        try:
            limits.require_memory(_BYTES_PER_ENTRY * self._ordering.entries, "the factor")
        except ValueError as error:
            raise TooLarge(str(error)) from None
        self.is_long |= self.time > _LONG_WORK
        Q, G = self._Q, self._G
        self.kernel = yield from self.run(KKT, Q, G, self._triangle, self._ordering)
        # From here on only a step's time counts. Short steps keep their OpenMP threads awake.
        self._ldl, self.is_long = self.kernel.ldl, self.time > _LONG_WORK
        self.correctors = costs.correctors(self.time, self._ordering.entries)
        if not (self._is_convex or is_dominant(Q)):
            yield from self._require_convex()
        self.is_ready = True

    def _require_convex(self) -> Generator[None, None, None]:
        """With no row taking part, the pivots are those of Q after a shift at rounding's level."""
        diagonal = convexity.floored_diagonal(self._Q, self._units)
        factorize = self.kernel.factorize
        softness = np.full(self._G.rows, INACTIVE)
        if (yield from self.run(factorize, _PIVOT_ROUNDING * diagonal, softness, 1.0)):
            # The data's rounding is relative to the largest eigenvalue, which the rows' sums bound.
            scale = diagonal**-0.5
            shift = (
                convexity.NEGATIVE_ROUNDING * (scale * self._Q.magnitudes(scale)).max() * diagonal
            )
            if (yield from self.run(factorize, shift, softness, 1.0)):
                raise convexity.indefinite()
            self.kernel.allow_for_rounding(shift)


def _corner_ordering(Q: Matrix, G: Matrix) -> Ordering:
    """For a third of the variables and rows. No factor of the whole is cheaper than theirs."""
    n, p = Q.rows // 3, G.rows // 3
    corners = (
        Matrix(matrices.owned_matrix(block, "a corner"))
        for block in (Q.array[:n, :n], G.array[:p, :n])
    )
    return Ordering(*assemble_kkt(*corners)[1:])


def _advance(ordering: Ordering, time: float) -> Generator[None, None, None]:
    while ordering.remaining and ordering.projected_time <= time:
        yield
        ordering.run(time, BLOCK_WORK // 10)


def require_convex(Q: Matrix, units: Array | float = 1.0) -> None:
    """Refuse a Q that cannot be factored after a shift at the level of rounding."""
    if not is_dominant(Q):
        completed(KKTSystem(Q, zero_matrix(0, Q.rows), units=units).prepare())
