from ..._kernels import Instance
from ..._problem.types import Array
from ..schemes.exact import Gram

class BatchActiveSet:
    def __init__(
        self, gram: Gram, instance: Instance, slack: float, tolerances: tuple[float, float]
    ) -> None: ...
    def run(self, vectors: list[Array | None], outputs: list[Array], budget: int) -> None: ...

def kept_size(n: int) -> int: ...

class StackActiveSet:
    def __init__(
        self,
        Q: Array,
        G: Array,
        vectors: Array,
        slack: float,
        tolerances: tuple[float, float],
        kept: Array | None,
    ) -> None: ...
    def run(self, vectors: list[Array | None], outputs: list[Array], budget: int) -> None: ...

class StackAdjoint:
    def __init__(self, Q: Array, G: Array) -> None: ...
    def run(self, kept: Array, dx: Array, u: Array, w: Array) -> Array: ...
