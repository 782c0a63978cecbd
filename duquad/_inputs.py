"""Turns what people pass into plain arrays, or into an error that names the entry at fault."""

import math
import os
from typing import Any

import numpy as np
from scipy import sparse

from . import _kernels
from ._types import AnyMatrix, Array

MAX_DIMENSION = 500_000_000
MAX_ENTRIES = 1_000_000_000
# Measured on the sparse family: the checked data and the workspace of a solve.
_BYTES_PER_DIMENSION = 250
_BYTES_PER_SPARSE_ENTRY = 36
# Single precision rounds at 6e-8, and a product of such numbers at a few times that.
ASYMMETRY = 1e-6
_NOISE = 1e-12
# A dense matrix this large and this empty is multiplied as a sparse one.
COMPRESSED_SIZE = 10_000
_COMPRESSED_DENSITY = 0.05


def as_floats(value: Any, name: str) -> Array:
    """A C-ordered float64 array of any shape. It may share memory with `value`."""
    if sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    _refuse_other_kinds(array.dtype, name)
    try:
        return np.require(array, np.float64, "CA")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def _refuse_other_kinds(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"{name} is complex; it must be real")
    if dtype.kind not in "biufO":
        raise ValueError(f"{name} must hold real numbers, not {dtype}")


def as_vector(value: Any, size: int, name: str, per: str) -> Array:
    """A vector of `size` entries, one `per` something, from a scalar, a row or a column."""
    array = as_floats(value, name)
    if array.ndim == 0:
        return np.full(size, array)
    if array.size != size or (size and max(array.shape) != size):
        raise ValueError(
            f"{name} has shape {array.shape}, but must have {size} entries, one per {per}"
        )
    return array.reshape(size)


def as_finite_vector(value: Any, size: int, name: str, per: str) -> Array:
    vector = as_vector(value, size, name, per)
    require_finite(vector, name)
    return vector


def as_finite_number(value: Any, name: str) -> float:
    array = as_floats(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}")
    require_finite(array.reshape(()), name)
    return float(array.item())


def require_finite(array: Array, name: str) -> None:
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), array.shape)
        raise _not_finite(name, index, array[index])


def _entry(name: str, index: tuple) -> str:
    return f"{name}[{', '.join(str(i) for i in index)}]" if index else name


def _not_finite(name: str, index: tuple, value: Any) -> ValueError:
    return ValueError(
        f"{_entry(name, index)} is {'NaN' if np.isnan(value) else value}; it must be finite"
    )


def require_ordered(low: Array, high: Array, low_name: str, high_name: str) -> None:
    """Bounds may be infinite on their own side, but not NaN or crossed."""
    for bound, name, side in ((low, low_name, 1.0), (high, high_name, -1.0)):
        faulty = ~(side * bound < _kernels.INFINITE_BOUND)
        if faulty.any():
            index = np.unravel_index(faulty.argmax(), bound.shape)
            cause = (
                f"NaN; use {-side * np.inf} for no bound"
                if np.isnan(bound[index])
                else f"{bound[index]:g}, which nothing can satisfy"
            )
            raise ValueError(f"{_entry(name, index)} is {cause}")
    crossed = low > high
    if crossed.any():
        index = np.unravel_index(crossed.argmax(), crossed.shape)
        raise ValueError(
            f"{_entry(low_name, index)} = {low[index]} is greater than "
            f"{_entry(high_name, index)} = {high[index]}"
        )


def checked_vectors(
    n: int, p: int, given: dict[str, Any], held: dict[str, Array]
) -> list[Array | None]:
    """Convert and check the `given` vectors of a QP. `held` has the values of the others."""
    new = {}
    for name, value in given.items():
        if value is not None:
            size, per = (n, "variable") if name in ("q", "lb", "ub") else (p, "row of G")
            convert = as_finite_vector if name in ("q", "g") else as_vector
            new[name] = convert(value, size, name, per)
    merged = held | new
    require_ordered(merged["lower"], merged["upper"], "lower", "upper")
    require_ordered(merged["lb"], merged["ub"], "lb", "ub")
    return [new.get(name) for name in given]


def refuse_oversize(value: Any, name: str) -> None:
    """Decided from the shape alone, before anything is copied."""
    shape = getattr(value, "shape", ())
    is_sparse = sparse.issparse(value)
    entries = value.nnz if is_sparse else math.prod(shape)
    if max(shape, default=0) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise ValueError(
            f"{name} is too large, with shape {shape} and {entries:,} stored entries: the limits "
            f"are {MAX_DIMENSION:,} rows or columns and {MAX_ENTRIES:,} entries"
        )
    needed = _BYTES_PER_DIMENSION * max(shape, default=0)
    needed += entries * (_BYTES_PER_SPARSE_ENTRY if is_sparse else 8)
    if needed > 1 << 30 and needed > _physical_memory():
        raise ValueError(
            f"{name} is too large for this computer: a solve needs about {needed / 2**30:.0f} GiB"
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return np.inf


def owned_matrix(value: Any, name: str) -> AnyMatrix:
    """A finite, read-only copy, dense or canonical CSR."""
    refuse_oversize(value, name)
    if sparse.issparse(value):
        return _owned_csr(value, name)
    array = as_floats(value, name)
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}, but must be a matrix")
    array = np.atleast_2d(array)
    copied = _kernels.copy_dense(array)
    if copied is None:
        require_finite(array, name)
    return copied


def _owned_csr(value: AnyMatrix, name: str) -> AnyMatrix:
    _refuse_other_kinds(value.dtype, name)
    if value.ndim > 2:
        raise ValueError(f"{name} has shape {value.shape}, but must be a matrix")
    if value.ndim == 1:
        value = value.reshape(1, -1)
    try:
        # Duplicates are summed in double precision, where they cannot overflow.
        copy = value.copy() if value.dtype == np.float64 else _widened(value)
        if copy.format in ("csr", "csc", "bsr"):
            copy.check_format(full_check=True)
            if (np.diff(copy.indptr) < 0).any():
                raise ValueError("indptr must not decrease")
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    matrix = copy.tocsr()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    finite = np.isfinite(matrix.data)
    if not finite.all():
        at = finite.argmin()
        row = np.searchsorted(matrix.indptr, at, side="right") - 1
        raise _not_finite(name, (row, matrix.indices[at]), matrix.data[at])
    return frozen_csr(matrix.data, matrix.indices, matrix.indptr, matrix.shape)


def _widened(value: AnyMatrix) -> AnyMatrix:
    if value.format in ("dok", "lil"):
        return value.tocsr().astype(np.float64)
    copy = value.copy()
    copy.data = copy.data.astype(np.float64)
    return copy


def frozen_csr(data: Array, indices: Any, indptr: Any, shape: tuple[int, int]) -> AnyMatrix:
    parts = [np.require(data, np.float64, "CA")]
    parts += [np.require(part, np.int32, "CA") for part in (indices, indptr)]
    matrix = sparse.csr_array(tuple(parts), shape=shape)
    matrix.has_canonical_format = True
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix


def owned_hessian(value: Any) -> AnyMatrix:
    """`owned_matrix` for Q, made exactly symmetric."""
    Q = owned_matrix(value, "Q")
    rows, columns = Q.shape
    if rows != columns or not rows:
        hint = "; for a diagonal Q pass scipy.sparse.diags(...)" if rows == 1 < columns else ""
        raise ValueError(f"Q has shape {Q.shape}, but must be square and not empty{hint}")
    if type(Q) is np.ndarray:
        if _kernels.symmetrize_dense(Q, ASYMMETRY):
            return Q
        Q = np.atleast_2d(as_floats(value, "Q"))
    largest = np.abs(Q.data if sparse.issparse(Q) else Q).max(initial=0.0)
    diagonal = Q.diagonal()
    if diagonal.min() < -_NOISE * largest:
        at = diagonal.argmin()
        raise ValueError(
            f"Q is indefinite: Q[{at}, {at}] = {diagonal[at]:g} is negative, "
            "so the problem is not convex"
        )
    if sparse.issparse(Q):
        mirrored = Q.T.tocsr()
        parts = ("indptr", "indices", "data")
        if all(np.array_equal(getattr(Q, part), getattr(mirrored, part)) for part in parts):
            return Q
    _refuse_asymmetry(Q, np.sqrt(np.abs(diagonal)), largest)
    return owned_matrix(0.5 * Q + 0.5 * Q.T, "Q")


def _refuse_asymmetry(Q: AnyMatrix, root: Array, largest: float) -> None:
    difference = sparse.coo_array(Q - Q.T)
    allowed = ASYMMETRY * root[difference.row] * root[difference.col] + _NOISE * largest
    excess = np.abs(difference.data) - allowed
    if excess.max(initial=0.0) > 0.0:
        i, j = sorted((difference.row[excess.argmax()], difference.col[excess.argmax()]))
        one_triangle = not (sparse.triu(Q, 1).nnz and sparse.tril(Q, -1).nnz)
        raise ValueError(
            f"Q is not symmetric: Q[{i}, {j}] = {Q[i, j]} but Q[{j}, {i}] = {Q[j, i]}"
            + ("; it holds one triangle only, so pass the full matrix" if one_triangle else "")
        )


def kernel_matrix(array: AnyMatrix) -> _kernels.Matrix:
    """The form that the kernels multiply with."""
    if type(array) is np.ndarray and array.size >= COMPRESSED_SIZE:
        few = int(_COMPRESSED_DENSITY * array.size)
        nonzeros = _kernels.count_nonzeros(array, few)
        if nonzeros <= few:
            array = frozen_csr(*_kernels.compress_dense(array, nonzeros), array.shape)
    return _kernels.Matrix(array)
