from ..._problem.types import Array, Point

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
