from ..._kernels import Matrix, Operator
from ..._problem.types import Array

class LowRankOperator(Operator):
    stored: Matrix
    is_transposed: bool
    shift: Array
    def __init__(self, stored: Matrix, is_transposed: bool, shift: Array) -> None: ...

def normal_product(A: Matrix, x: Array) -> Array: ...
def clipped_line_search(
    point: Array,
    direction: Array,
    weight: Array,
    low: Array,
    high: Array,
    slope: float,
    bend: float,
) -> tuple[float, int]: ...
