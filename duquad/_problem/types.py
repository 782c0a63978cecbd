"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
# A dense array or a SciPy sparse matrix.
AnyMatrix: TypeAlias = Any
# x, y and z.
Point: TypeAlias = tuple[Array, Array, Array]
