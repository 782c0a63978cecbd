"""Tells an operator from a stored matrix, without importing SciPy's operators or Dask."""

import sys
from typing import Any

from ..._kernels import Matrix, Operator
from ..costs import BLOCK_WORK
from .called import CalledRows
from .row_blocks import RowBlocks


def _client_for(value: Any) -> Any:
    """The client of a Dask array's cluster, or None. With none, the array is read into memory."""
    arrays, distributed = sys.modules.get("dask.array"), sys.modules.get("distributed")
    if arrays is None or distributed is None or not isinstance(value, arrays.Array):
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") or _client_for(value) is not None


def rows_operator(value: Any, name: str) -> CalledRows | RowBlocks:
    client = _client_for(value)
    return CalledRows(value, name) if client is None else RowBlocks.of(value, name, client)


def held_rows(value: Any) -> Matrix:
    return held(rows_operator(value, "G"))


def held(operator: Operator) -> Matrix:
    """What its product costs is unknown, so the driver looks at the clock after each step."""
    return Matrix.of_operator(operator, BLOCK_WORK)
