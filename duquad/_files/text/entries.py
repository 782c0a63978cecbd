"""From a matrix's entries in the order of the file to the matrix.

SciPy's own way there, and its slicing, would take longer than all else for a small file.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._problem.types import AnyMatrix, Array


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: Array
    lines: np.ndarray


def unpacked(records: bytearray) -> Entries:
    """The kernels' records: a row, a column, a line and a value, of eight bytes each."""
    rows, columns, lines, values = np.frombuffer(records, np.int64).reshape(-1, 4).T
    return Entries(rows, columns, values.view(np.float64), lines)


def ordered(major: np.ndarray, minor: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The order by place, and the positions in it where a place repeats. `minor` < `size`."""
    keys = major * size + minor
    order = keys.argsort(kind="stable")
    keys = keys[order]
    return order, (keys[1:] == keys[:-1]).nonzero()[0] + 1


def starts(major: np.ndarray, count: int) -> np.ndarray:
    """The index pointer of a compressed matrix, from its sorted rows or columns."""
    return major.searchsorted(np.arange(count + 1))


def symmetric(rows: np.ndarray, columns: np.ndarray, values: Array, n: int) -> AnyMatrix:
    """From one triangle, with no place twice."""
    off = rows != columns
    rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    order = (rows * n + columns).argsort(kind="stable")
    values = np.concatenate([values, values[off]])
    return sparse.csr_array((values[order], columns[order], starts(rows[order], n)), shape=(n, n))
