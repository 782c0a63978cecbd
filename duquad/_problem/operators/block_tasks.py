"""What a Dask worker does with its row blocks.

A job takes a block, what all blocks share, and the block's part of the vectors that go by row. It
returns a vector by row and one by column; either may be None.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._hot_loops.problem import low_rank
from ..._kernels import Matrix, weighted_maxima, weighted_squares
from .. import matrices
from ..types import AnyMatrix, Array

Halves = tuple[Any, Any]
Job = Callable[[AnyMatrix, Any, Any], Halves]


def run(job: Job, blocks: list[AnyMatrix], shared: Any, by_row: Any) -> tuple[str, Any, Any]:
    """This worker's address, the blocks' rows one after another, and their columns combined."""
    from distributed import get_worker

    rows, columns, first = [], None, 0
    for block in blocks:
        last = first + block.shape[0]
        row, column = job(block, shared, None if by_row is None else by_row[..., first:last])
        rows.append(row)
        columns, first = combined(job, columns, column), last
    return get_worker().address, None if rows[0] is None else np.concatenate(rows), columns


def combined(job: Job, columns: Array | None, more: Array | None) -> Array | None:
    if columns is None or more is None:
        return more
    return np.maximum(columns, more) if job is maxima else columns + more


def fault(block: AnyMatrix, shape: tuple[int, int], first: int) -> str | None:
    """The end of a sentence on what is wrong with the block that begins at row `first`."""
    if not (sparse.issparse(block) or type(block) is np.ndarray):
        return f" has blocks of type {type(block).__name__}, but needs NumPy's or SciPy's"
    if block.shape != shape:
        return f" has a block of shape {block.shape}, where its chunks say {shape}"
    if np.isfinite(block.sum()):
        return None
    entries = sparse.coo_array(block)
    at = np.isfinite(entries.data).argmin()
    if np.isfinite(entries.data[at]):
        return " has entries so large that their sum overflows"
    return (
        f"[{first + entries.row[at]}, {entries.col[at]}] is {entries.data[at]}; it must be finite"
    )


def is_slow(block: AnyMatrix) -> bool:
    """A block that has crossed the network may be unaligned, which slows each product."""
    return block.format != "csr" if sparse.issparse(block) else not _is_plain(block)


def quickened(block: AnyMatrix) -> AnyMatrix:
    return sparse.csr_array(block) if sparse.issparse(block) else _plain(block)


def product(block: AnyMatrix, x: Array, _: None) -> Halves:
    if _is_plain(block):
        return Matrix(block).multiply(_plain(x)), None
    return block @ x, None


def transposed_product(block: AnyMatrix, _: None, y: Array) -> Halves:
    if _is_plain(block):
        return None, Matrix(block).multiply_transposed(_plain(y))
    return None, y @ block


def normal_product(block: AnyMatrix, x: Array, _: None) -> Halves:
    if _is_plain(block):
        return None, low_rank.normal_product(Matrix(block), _plain(x))
    return None, (block @ x) @ block


def step(block: AnyMatrix, x: Array, hinge: Array) -> Halves:
    """Gx, and G' times the multipliers that the next step derives from it."""
    slope, low, high = hinge
    values = product(block, x, None)[0]
    return values, transposed_product(block, None, slope * (values - values.clip(low, high)))[1]


def products(block: AnyMatrix, x: Array, multipliers: Array) -> Halves:
    """Gx, and G' times each row of `multipliers`."""
    pulls = [transposed_product(block, None, y)[1] for y in multipliers]
    return product(block, x, None)[0], np.array(pulls)


def some_rows(block: AnyMatrix, rows: np.ndarray) -> AnyMatrix:
    return block[rows]


def squares(block: AnyMatrix, column_weight: Array, row_weight: Array) -> Halves:
    return weighted_squares(_held(block), _plain(row_weight), _plain(column_weight))


def maxima(block: AnyMatrix, column_scale: Array, row_scale: Array) -> Halves:
    return weighted_maxima(_held(block), _plain(row_scale), _plain(column_scale))


def _is_plain(block: AnyMatrix) -> bool:
    is_double = type(block) is np.ndarray and block.dtype == np.float64
    return is_double and block.flags.c_contiguous and block.flags.aligned


def _plain(array: Array) -> Array:
    return np.require(array, np.float64, ("C", "A"))


def _held(block: AnyMatrix) -> Matrix:
    return Matrix(block if _is_plain(block) else matrices.owned_matrix(block, "a block"))
