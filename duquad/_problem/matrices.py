"""Checked, read-only copies of the user's matrices: dense, or CSR in canonical form."""

from typing import Any

import numpy as np
from scipy import sparse

from .._hot_loops.problem.inputs import (
    ASYMMETRY,
    COMPRESSED_DENSITY,
    COMPRESSED_SIZE,
    canonical_csr,
    compress_dense,
    copy_dense,
    symmetrize_dense,
    transpose_csr,
)
from .._kernels import Matrix
from . import inputs as _inputs
from .limits import refuse_oversize
from .types import AnyMatrix, Array

# An eigenvalue this far below zero, relative to the largest, is what printing a semidefinite
# matrix to six digits, or storing it in single precision, can do.
NEGATIVE_ROUNDING = 2e-6
# In the problem's own units, a diagonal entry counts as at least this part of the largest.
LEAST_DIAGONAL = 1e-3
_NOISE = 1e-12


def owned_matrix(value: Any, name: str, compress: bool = False) -> AnyMatrix:
    """A finite copy. With `compress`, a dense matrix of mostly zeros becomes sparse."""
    refuse_oversize(value, name)
    if sparse.issparse(value):
        return _owned_csr(value, name)
    array = _inputs.as_floats(value, name)
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}, but must be a matrix")
    array = np.atleast_2d(array)
    if compress and array.size >= COMPRESSED_SIZE:
        parts = compress_dense(array, int(COMPRESSED_DENSITY * array.size))
        if parts is not None and np.isfinite(parts[0]).all():
            return frozen_csr(*parts, array.shape)
    copy = copy_dense(array)
    if copy is None:
        _inputs.require_finite(array, name)
    return copy


def lean_copy(value: AnyMatrix, name: str) -> AnyMatrix:
    """`owned_matrix` of a 2-D array, which may be most of the memory: it makes no second copy."""
    refuse_oversize(value, name)
    if sparse.issparse(value):
        return _owned_csr(value, name, in_place=value.format == "csr")
    if np.ma.is_masked(value) or value.dtype.kind not in "biuf":
        return owned_matrix(value, name)
    copy = np.array(value, np.float64, order="C")
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(copy.sum()):
            _inputs.require_finite(copy, name)
    copy.flags.writeable = False
    return copy


def _owned_csr(value: AnyMatrix, name: str, in_place: bool = False) -> AnyMatrix:
    _inputs.refuse_other_kinds(value.dtype, name)
    if value.ndim > 2:
        raise ValueError(f"{name} has shape {value.shape}, but must be a matrix")
    if value.ndim == 1:
        value = value.reshape(1, -1)
    # The kernel sorts the rows by transposing twice.
    is_quick = value.format in ("csr", "csc") and not in_place
    parts = canonical_csr(value) if is_quick else None
    if parts is not None:
        return frozen_csr(*parts, value.shape)
    try:
        copy = _double_copy(value)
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
        raise _inputs.not_finite(name, (row, matrix.indices[at]), matrix.data[at])
    return frozen(matrix)


def _double_copy(value: AnyMatrix) -> AnyMatrix:
    # Widened before duplicates are summed, which in small integers could overflow.
    copy = value.tocsr() if value.format in ("dok", "lil") else value.copy()
    copy.data = copy.data.astype(np.float64, copy=False)
    return copy


def parts_of(matrix: AnyMatrix) -> tuple[Array, Any, Any]:
    return matrix.data, matrix.indices, matrix.indptr


def frozen_csr(data: Array, indices: Any, indptr: Any, shape: tuple[int, ...]) -> AnyMatrix:
    """Takes over the arrays of a canonical matrix."""
    indices, indptr = (np.ascontiguousarray(part, np.int32) for part in (indices, indptr))
    matrix = sparse.csr_array((np.ascontiguousarray(data), indices, indptr), shape=shape)
    matrix.has_canonical_format = True
    for part in parts_of(matrix):
        part.flags.writeable = False
    return matrix


def frozen(matrix: AnyMatrix) -> AnyMatrix:
    return frozen_csr(*parts_of(matrix), matrix.shape)


def dense(matrix: AnyMatrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def owned_hessian(value: Any) -> AnyMatrix:
    """`owned_matrix` for Q, made exactly symmetric."""
    Q = owned_matrix(value, "Q", compress=True)
    rows, columns = Q.shape
    if rows != columns or not rows:
        hint = "; for a diagonal Q pass scipy.sparse.diags(...)" if rows == 1 < columns else ""
        raise ValueError(f"Q has shape {Q.shape}, but must be square and not empty{hint}")
    is_sparse = sparse.issparse(Q)
    if not is_sparse:
        if symmetrize_dense(Q, ASYMMETRY):
            return Q
        Q = np.atleast_2d(_inputs.as_floats(value, "Q"))
    largest = np.abs(Q.data if is_sparse else Q).max(initial=0.0)
    diagonal = Q.diagonal()
    if is_sparse and all(map(np.array_equal, parts_of(Q), transpose_csr(*parts_of(Q), columns))):
        return Q
    _refuse_asymmetry(Q, np.sqrt(np.abs(diagonal)), largest)
    return owned_matrix(0.5 * Q + 0.5 * Q.T, "Q")


def _refuse_asymmetry(Q: AnyMatrix, root: Array, largest: float) -> None:
    difference = sparse.coo_array(Q - Q.T)
    allowed = ASYMMETRY * root[difference.row] * root[difference.col] + _NOISE * largest
    excess = np.abs(difference.data) - allowed
    if excess.max(initial=0.0) > 0.0:
        i, j = sorted((difference.row[excess.argmax()], difference.col[excess.argmax()]))
        rows, columns = Q.nonzero()
        one_triangle = not ((rows < columns).any() and (rows > columns).any())
        raise ValueError(
            f"Q is not symmetric: Q[{i}, {j}] = {Q[i, j]} but Q[{j}, {i}] = {Q[j, i]}"
            + ("; it holds one triangle only, so pass the full matrix" if one_triangle else "")
        )


def identity(n: int) -> Matrix:
    if n * n < COMPRESSED_SIZE:
        return Matrix(np.eye(n))
    return Matrix(frozen_csr(np.ones(n), np.arange(n), np.arange(n + 1), (n, n)))
