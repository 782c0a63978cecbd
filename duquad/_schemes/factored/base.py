"""What the schemes that factorize share. They treat the box as further rows, A = (G; I)."""

from collections.abc import Generator, Iterator
from typing import TypeAlias

from ..._hot_loops.schemes.factored import FactoredWorkspace
from ..._kernels import Instance
from ..._linalg.kkt import KKTSystem
from ..._problem.options import Options
from ..._problem.scheme import QPScheme
from ..._problem.types import Array

# Yields the outer iterations since its last point when it has published another, and None at a
# pause. Its end is a stall.
Iterations: TypeAlias = Generator[int | None, None, None]


class FactoredScheme(QPScheme):
    """An inner iteration is one factorization."""

    sets_z = True
    kernel: FactoredWorkspace
    # The kernel's last directions may be rays.
    has_rays = False

    def __init__(self, instance: Instance, options: Options, kkt: KKTSystem) -> None:
        super().__init__(instance, options)
        self.kkt = kkt

    def prepare(self) -> Iterator[None]:
        return self.kkt.prepare()

    def iterations(self, warm: bool) -> Iterations:
        raise NotImplementedError

    def start(self, warm: bool) -> None:
        self.pending = self.iterations(warm)
        self.has_rays = False

    def advance(self, limit: int) -> int:
        assert self.pending is not None
        self.limit = limit
        try:
            steps = next(self.pending)
        except StopIteration:
            steps, self.stalled = None, True
        self.has_point = steps is not None
        return steps or 0

    def dual_ray(self) -> Array | None:
        return self.kernel.dual_ray() if self.has_rays else None

    def primal_ray(self) -> Array | None:
        return self.kernel.primal_ray() if self.has_rays else None
