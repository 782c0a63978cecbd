import numpy as np

from ..._kernels import Matrix
from ..._problem.types import Array, Csr

INACTIVE: float

class Ordering:
    flops: float
    entries: float
    time: float
    remaining: int
    projected_time: float
    def __init__(self, indices: np.ndarray, indptr: np.ndarray) -> None: ...
    def run(self, time_budget: float, work: int) -> None: ...

class Symbolic:
    size: int
    entries: int
    count: int
    parts: int
    top: int
    mirrored: int

class LDL:
    shape: Symbolic
    is_cancelled: bool
    def __init__(
        self,
        data: Array,
        indices: np.ndarray,
        indptr: np.ndarray,
        ordering: Ordering,
        positive: int,
        threads: int = 1,
    ) -> None: ...
    def factorize(self, diagonal: Array, threads: int = 1) -> int: ...
    def solve(self, right: Array) -> Array: ...

def assemble_kkt(Q: Matrix, G: Matrix) -> Csr: ...
def is_dominant(Q: Matrix) -> bool: ...

class KKT:
    ldl: LDL
    def __init__(self, Q: Matrix, G: Matrix, triangle: Csr, ordering: Ordering) -> None: ...
    def allow_for_rounding(self, shift: Array) -> None: ...
    def factorize(self, shift: Array, softness: Array, cost_weight: float) -> int: ...
