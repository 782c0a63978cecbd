"""What the schemes that factorize share. They treat the box as further rows, A = (G; I)."""

from collections.abc import Generator, Iterator

import numpy as np

from ._kernels import Instance
from ._options import Options
from ._saddle import INACTIVE, Saddle
from ._scheme import Scheme
from ._types import Array


class FactoredScheme(Scheme):
    """Subclasses write `iterations` as a generator that yields True after each outer one."""

    sets_z = True

    def __init__(self, instance: Instance, options: Options, saddle: Saddle) -> None:
        super().__init__(instance, options)
        self.saddle = saddle
        self.q, self.low, self.high = instance.q, instance.low, instance.high

    def prepare(self) -> Iterator[None]:
        yield from self.saddle.prepare()
        variables = self.saddle.variable_scale
        self.variable_weight = variables**-2
        self.row_weight = np.concatenate((self.saddle.row_scale**2, self.variable_weight))

    def iterations(self, warm: bool) -> Generator[bool | None, None, None]:
        raise NotImplementedError

    def start(self, warm: bool) -> None:
        self._iterations = self.iterations(warm)
        self._check_first = warm
        self.moves: tuple[Array, Array] | None = None

    def advance(self, limit: int) -> int:
        if self._check_first:
            self._check_first, self.has_point = False, True
            return 0
        with np.errstate(all="ignore"):
            ended = next(self._iterations, "stalled")
        self.stalled = ended == "stalled"
        self.has_point = ended is True
        return int(self.has_point)

    def values(self, x: Array) -> Array:
        return np.concatenate((self.instance.G.multiply(x), x))

    def pull(self, multipliers: Array) -> Array:
        p = self.instance.p
        return self.instance.G.multiply_transposed(multipliers[:p]) + multipliers[p:]

    def cost_size(self) -> float:
        """The size of the objective's coefficients in the scaled variables."""
        linear = np.abs(self.q * self.saddle.variable_scale).max()
        quadratic = (self.instance.Q.array.diagonal() / self.variable_weight).mean()
        return float(max(linear, quadratic)) or 1.0

    def factorize(self, proximal: Array, stiffness: Array) -> Generator[None, None, bool]:
        """Factor Q + diag(proximal) + A' diag(stiffness) A."""
        p = self.instance.p
        self.softness = np.minimum(1.0 / stiffness[:p], INACTIVE)
        self.inner += 1
        return (yield from self.saddle.factorize(proximal + stiffness[p:], self.softness))

    def publish(self, x: Array, multipliers: Array) -> None:
        p = self.instance.p
        self.instance.place(x, multipliers[:p], multipliers[p:])

    def dual_ray(self) -> Array | None:
        return None if self.moves is None else self.moves[1][: self.instance.p]

    def primal_ray(self) -> Array | None:
        return None if self.moves is None else self.moves[0]
