# The quick route from the user's matrix to a `Matrix`. Anything unusual, or wrong, is left to
# _problem/matrices.py, whose fixed cost exceeds the whole solve of a small problem.

cdef enum:
    # Up to this many entries, rows and columns, no size limit can be near.
    QUICK_SIZE = 200000
    # A dense matrix this large, and as empty as `SPARSE_DENSITY`, is held as a sparse one.
    SPARSE_SIZE = 10000
    # A sparse one with an entry in this many places takes no more memory dense, and far less time.
    FILLED_SPACING = 3
    LEAST_FILLED_SIZE = 256
    MOST_FILLED_SIZE = 8000000

# Single precision rounds at 6e-8, and a product of such numbers at a few times that.
cdef double ROUNDED_ASYMMETRY = 1e-6
cdef double SPARSE_DENSITY = 0.05
ASYMMETRY, COMPRESSED_SIZE, COMPRESSED_DENSITY = ROUNDED_ASYMMETRY, SPARSE_SIZE, SPARSE_DENSITY


def checked_matrix(value, bint is_hessian, Matrix held=None):
    """A checked copy, or None. If `held` has the same entries it comes back itself."""
    cdef Matrix matrix = Matrix.__new__(Matrix)
    cdef cnp.ndarray array
    cdef tuple parts = None
    cdef Py_ssize_t rows, columns, entries, size = 0
    cdef bint was_dense = cnp.PyArray_CheckExact(value)
    if was_dense:
        array = value
        size = cnp.PyArray_SIZE(array)
        if array.ndim != 2 or cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or size > 10 * QUICK_SIZE:
            return None
        rows, columns = array.shape[0], array.shape[1]
        if not is_plain(array, 2):
            # Q is averaged with its transpose anyway.
            array = cnp.PyArray_GETCONTIGUOUS(array.T if is_hessian and rows == columns else array)
        if not is_plain(array, 2) or max(rows, columns) > QUICK_SIZE:
            return None
        if size >= SPARSE_SIZE:
            parts = compress_dense(array, <Py_ssize_t>(SPARSE_DENSITY * size))
        if parts is not None and not all_finite(doubles(parts[0]), len(parts[0])):
            return None
    elif (form := getattr(value, "format", None)) in ("csr", "csc"):
        shape = value.shape
        if len(shape) != 2:
            return None
        rows, columns = shape
        if max(rows, columns) > QUICK_SIZE:
            return None
        size, entries = rows * columns, len(value.data)
        if LEAST_FILLED_SIZE <= size <= min(FILLED_SPACING * entries, MOST_FILLED_SIZE):
            array = expanded(value, form == "csr" or is_hessian and rows == columns, rows, columns)
            if array is None:
                return None
        elif entries > 5 * QUICK_SIZE:
            return None
        else:
            # The columns of a symmetric matrix are its rows.
            parts = canonical_parts(
                value, form == "csr" or is_hessian and rows == columns, rows, columns
            )
            if parts is None:
                return None
    else:
        return None
    if is_hessian and not 0 < rows == columns:
        return None
    if held is not None and (
        held.rows != rows or held.columns != columns or held.is_sparse == (parts is None)
        or held.was_dense != was_dense
    ):
        held = None
    if parts is None:
        if held is not None and not memcmp(held.value, doubles(array), size * sizeof(double)):
            return held
        if was_dense:
            array = finite_copy(array)
        if array is None or is_hessian and not symmetrize_dense(array, ROUNDED_ASYMMETRY):
            return None
        matrix.hold_dense(array)
        matrix.was_dense = was_dense
        return matrix
    if held is not None and same_parts(held.buffers, parts):
        return held
    matrix.hold_csr(parts, columns)
    matrix.was_dense = was_dense
    return matrix if not is_hessian or is_plain_hessian(matrix) else None


def held_matrix(tuple parts, Py_ssize_t columns, int threads):
    """Takes over the CSR arrays of a canonical matrix, and expands one that is filled."""
    cdef Matrix matrix = Matrix.__new__(Matrix)
    cdef Py_ssize_t rows = len(parts[2]) - 1
    if rows * columns <= FILLED_SPACING * len(parts[0]):
        matrix.hold_dense(dense_copy(parts, True, rows, columns))
    else:
        matrix.hold_csr(parts, columns)
    matrix.threads = threads
    return matrix


cdef bint is_plain_hessian(Matrix Q) except -1:
    # Whether a sparse Q is exactly symmetric, with no negative diagonal entry.
    cdef Py_ssize_t i, k, diagonal = 0
    for i in range(Q.rows):
        for k in range(Q.start[i], Q.start[i + 1]):
            if Q.column[k] == i:
                if Q.value[k] < 0.0:
                    return False
                diagonal += 1
    return diagonal == Q.entries or same_parts(
        Q.buffers, transpose_csr(Q.buffers[0], Q.buffers[1], Q.buffers[2], Q.columns)
    )


def zero_matrix(Py_ssize_t rows, Py_ssize_t columns):
    """Sparse, unless it has no rows."""
    cdef Matrix matrix = Matrix.__new__(Matrix)
    cdef cnp.npy_intp[2] shape = [rows, columns]
    if not rows:
        matrix.hold_dense(cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0))
        return matrix
    shape[0] += 1
    starts = cnp.PyArray_ZEROS(1, shape, cnp.NPY_INT, 0)
    matrix.hold_csr((new_array(0, cnp.NPY_DOUBLE), new_array(0, cnp.NPY_INT), starts), columns)
    return matrix
