"""What the schemes that factorize share. They treat the box as further rows, A = (G; I)."""

from collections.abc import Generator, Iterator
from typing import TypeAlias

import numpy as np

from ..._kernels import Instance
from ..._linalg.kkt import INACTIVE, KKTSystem
from ..._problem.options import Options
from ..._problem.scheme import QPScheme
from ..._problem.types import Array

# Yields True after each outer iteration, and anything false at a pause. Its end is a stall.
Iterations: TypeAlias = Generator[bool | None, None, None]


class FactoredScheme(QPScheme):
    """An inner iteration is one factorization."""

    sets_z = True

    def __init__(self, instance: Instance, options: Options, kkt: KKTSystem) -> None:
        super().__init__(instance, options)
        self.kkt = kkt
        self.q, self.low, self.high = instance.q, instance.low, instance.high

    def prepare(self) -> Iterator[None]:
        yield from self.kkt.prepare()
        self.variable_weight, self.row_weight = self.kkt.variable_weight, self.kkt.row_weight

    def iterations(self, warm: bool) -> Iterations:
        raise NotImplementedError

    def start(self, warm: bool) -> None:
        self.pending = self.iterations(warm)
        self._check_first = warm
        # The last outer iteration's directions of x and y.
        self.moves: tuple[Array, Array] | None = None

    def advance(self, limit: int) -> int:
        if self._check_first:
            self._check_first, self.has_point = False, True
            return 0
        assert self.pending is not None
        try:
            with np.errstate(all="ignore"):
                self.has_point = bool(next(self.pending))
        except StopIteration:
            self.has_point, self.stalled = False, True
        return int(self.has_point)

    def values(self, x: Array) -> Array:
        return np.concatenate((self.instance.G.multiply(x), x))

    def cost_size(self) -> float:
        """The size of the objective's coefficients in the scaled variables."""
        linear = np.sqrt((self.q * self.q / self.variable_weight).max())
        return float(max(linear, self.kkt.mean_curvature)) or 1.0

    def diagonals(self, proximal: Array, stiffness: Array) -> tuple[Array, Array]:
        """The shift and softness that stand for Q + diag(proximal) + A' diag(stiffness) A."""
        p = self.instance.p
        return proximal + stiffness[p:], np.minimum(1.0 / stiffness[:p], INACTIVE)

    def factorize(self, shift: Array, softness: Array) -> Generator[None, None, bool]:
        self.inner += 1
        return self.kkt.factorize(shift, softness)

    def dual_ray(self) -> Array | None:
        return None if self.moves is None else self.moves[1]

    def primal_ray(self) -> Array | None:
        return None if self.moves is None else self.moves[0]
