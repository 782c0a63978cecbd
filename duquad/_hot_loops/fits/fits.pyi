from ..._kernels import Matrix
from ..._problem.types import Array, Csr, Point

class DenseFit:
    point: Point
    objective: float
    gap: float
    violation: float
    stationarity: float
    b_size: float
    terms: float
    restless: int
    overlooked: int
    spare: int
    steps: int
    is_feasible: bool
    has_conflict: bool
    is_lost: bool
    def __init__(
        self,
        A: Array,
        b: Array,
        ridge: float,
        G: Array | None,
        low: Array,
        high: Array,
        x: Array,
        y: Array,
        z: Array,
        threads: int,
    ) -> None: ...
    def measure(self) -> None: ...
    def begin_round(self, keeps_columns: bool) -> None: ...
    def advance(self, work: float) -> bool: ...
    def end_round(self) -> None: ...
    def conflict(self) -> Array: ...

class Sides:
    count: int
    inequalities: int
    gap: float
    def __init__(self, low: Array, high: Array, compliance: Array, rows: int) -> None: ...
    def start(self, values: Array, least_slacks: Array, energy: float) -> None: ...
    def weigh(self, values: Array, softness: float) -> Array: ...
    def multipliers(self, is_ahead: bool) -> Array: ...
    def follow(self, rates: Array) -> float: ...
    def aim(self, length: float) -> None: ...
    def advance(self, length: float) -> None: ...

def sparse_squares(A: Matrix, ridge: float) -> Csr: ...
