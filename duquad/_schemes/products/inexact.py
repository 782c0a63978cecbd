"""The tuned IDGM and IDFGM on products alone."""

import math
from collections.abc import Iterator

from ..._kernels import InexactAscent, Instance
from ..._linalg import convexity
from ..._linalg.scaling import ones_for_zeros, row_squares
from ..._problem import costs
from ..._problem.options import Options
from ..._problem.scheme import Unsuitable
from .base import Fallback, ProductScheme, mirrored

# The inner error allowed, as a part of the last dual step.
_ACCURACY = 0.4


class InexactDual(ProductScheme):
    def __init__(
        self, instance: Instance, options: Options, method: str, fallback: Fallback | None
    ) -> None:
        super().__init__(instance, options, fallback)
        self.name = method + "/products"
        self._accelerated = method == "idfgm"

    def prepare(self) -> Iterator[None]:
        instance = self.instance
        least, largest = yield from convexity.require_strictly_convex(instance.Q)
        options = self.options
        if options.factorize and options.delta is None and largest > costs.EASY_CONDITION * least:
            raise Unsuitable("the inner problem is ill-conditioned")
        transposed = yield from mirrored(instance.G)
        diagonal = instance.Q.diagonal()
        # diag(G Q⁻¹ G'), with Q's diagonal standing in for Q.
        response = row_squares(instance.G, 1.0 / diagonal)
        # Lanczos's estimate lies below the true norm.
        largest *= 1.0 if least == largest else 1.02
        self._kernel = InexactAscent(
            instance, transposed, 1.0 / ones_for_zeros(response),
            largest * diagonal, largest / least, self._accelerated,
        )  # fmt: skip

    def begin(self, warm: bool) -> None:
        self._kernel.start()
        self._accuracy = _ACCURACY
        self._outer = 0
        self._shortest, self._shortest_at = math.inf, 0

    def iterate(self, limit: int) -> int:
        options = self.options
        # A check costs about one outer step, and comes on average half a block too late.
        wanted = min(limit, 2 + int(math.sqrt(self._outer)))
        outer, inner, step = self._kernel.advance(
            wanted, 2 * self.block, options.max_inner, self._accuracy, options.delta or 0.0
        )
        self.inner += inner
        self._outer += outer
        if outer and step < 0.5 * self._shortest:
            self._shortest, self._shortest_at = step, self._outer
        elif self._outer > 30 + 1.5 * self._shortest_at:
            # Momentum piles up the inner errors; when the steps stop shrinking, allow less.
            self._accuracy = max(0.3 * self._accuracy, 1e-3)
            self._shortest_at = self._outer
        return outer
