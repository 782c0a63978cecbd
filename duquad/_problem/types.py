"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
# A dense array or a SciPy sparse matrix.
AnyMatrix: TypeAlias = Any
# The data, indices and indptr of a compressed matrix.
Csr: TypeAlias = tuple[Array, np.ndarray, np.ndarray]
# x, y and z.
Point: TypeAlias = tuple[Array, Array, Array]
