# Building CSR arrays, as tuples (data, indices, indptr). SciPy's routines do all of this, but
# their fixed cost exceeds the whole solve of a small sparse problem.

cpdef tuple compress_dense(cnp.ndarray array, Py_ssize_t room):
    """The CSR arrays of a plain matrix, or None if it has more than `room` nonzeros."""
    cdef Py_ssize_t rows = array.shape[0], columns = array.shape[1], i, j, at = 0
    cdef cnp.ndarray values = new_array(room + columns, cnp.NPY_DOUBLE)
    cdef cnp.ndarray indices = new_array(room + columns, cnp.NPY_INT)
    cdef cnp.ndarray starts = new_array(rows + 1, cnp.NPY_INT)
    cdef const double* row = doubles(array)
    cdef double* value = doubles(values)
    cdef int* column = integers(indices)
    cdef int* start = integers(starts)
    with nogil:
        for i in range(rows):
            start[i], j = at, 0
            while j < columns:
                if j + LINE_DOUBLES <= columns and is_zero_line(row + j):
                    j += LINE_DOUBLES
                    continue
                value[at], column[at] = row[j], j
                at += row[j] != 0.0
                j += 1
            if at > room:
                break
            row += columns
        start[rows] = at
    return None if at > room else (values[:at].copy(), indices[:at].copy(), starts)


cdef inline bint is_zero_line(const double* entries) noexcept nogil:
    cdef uint64_t[LINE_DOUBLES] bits
    cdef uint64_t any_bits = 0
    cdef int k
    memcpy(bits, entries, sizeof(bits))
    for k in range(LINE_DOUBLES):
        any_bits |= bits[k]
    return any_bits << 1 == 0


cdef cnp.ndarray narrowed(array, Py_ssize_t size):
    # int32 indices, or None. An int64 that does not fit becomes -1, which no check accepts.
    if is_index_vector(array, size, 4):
        return array
    if not is_index_vector(array, size, 8):
        return None
    cdef cnp.ndarray result = new_array(size, cnp.NPY_INT)
    cdef const cnp.int64_t* source = <cnp.int64_t*>cnp.PyArray_DATA(array)
    cdef int* target = integers(result)
    cdef Py_ssize_t k
    for k in range(size):
        target[k] = <int>source[k] if 0 <= source[k] < 2147483647 else -1
    return result


cdef enum Form:
    INVALID
    UNSORTED  # or with duplicates or zeros
    CANONICAL


cdef Form csr_form(tuple parts, Py_ssize_t columns) noexcept:
    cdef Py_ssize_t entries = len(parts[0]), rows = len(parts[2]) - 1, i, k
    cdef const double* value = doubles(parts[0])
    cdef const int* column = integers(parts[1])
    cdef const int* start = integers(parts[2])
    cdef bint valid = start[0] == 0 and start[rows] == entries
    cdef int lowest = 0, highest = 0, descents = 0
    cdef bint canonical = True
    with nogil:
        for i in range(rows):
            valid &= start[i] <= start[i + 1]
        for k in range(entries):
            lowest, highest = min(column[k], lowest), max(column[k], highest)
        valid = valid and lowest == 0 and (highest < columns or not entries)
        # The columns may fail to rise only where a row begins.
        for k in range(1, entries):
            descents += column[k] <= column[k - 1]
        for i in range(rows):
            if valid and 0 < start[i] < start[i + 1]:
                descents -= column[start[i]] <= column[start[i] - 1]
        for k in range(entries):
            canonical &= value[k] != 0.0
        valid, canonical = valid and all_finite(value, entries), canonical and not descents
    return INVALID if not valid else CANONICAL if canonical else UNSORTED


cdef tuple plain_parts(matrix, Py_ssize_t lines):
    # The arrays of SciPy's matrix of so many compressed rows or columns, or None unless float64.
    data = matrix.data
    if not is_plain(data, 1):
        return None
    indices, starts = narrowed(matrix.indices, len(data)), narrowed(matrix.indptr, lines + 1)
    return None if indices is None or starts is None else (data, indices, starts)


cdef cnp.ndarray expanded(matrix, bint by_rows, Py_ssize_t rows, Py_ssize_t columns):
    # A read-only dense copy, or None unless the matrix is float64, valid and finite.
    cdef Py_ssize_t lines = rows if by_rows else columns, length = columns if by_rows else rows
    cdef tuple parts = plain_parts(matrix, lines)
    if parts is None or csr_form(parts, length) == INVALID:
        return None
    cdef cnp.ndarray array = dense_copy(parts, by_rows, rows, columns)
    return array if all_finite(doubles(array), rows * columns) else None


cdef cnp.ndarray dense_copy(tuple parts, bint by_rows, Py_ssize_t rows, Py_ssize_t columns):
    cdef Py_ssize_t across = columns if by_rows else 1, along = 1 if by_rows else columns, i, k
    cdef Py_ssize_t lines = len(parts[2]) - 1
    cdef const double* value = doubles(parts[0])
    cdef const int* index = integers(parts[1])
    cdef const int* start = integers(parts[2])
    cdef Arena arena = Arena(rows * columns, 1)
    cdef double* out = arena.take(rows * columns)
    cdef cnp.npy_intp[2] shape = [rows, columns]
    with nogil:
        for i in range(lines):
            for k in range(start[i], start[i + 1]):
                out[i * across + index[k] * along] += value[k]
    cdef cnp.ndarray array = arena.shaped(out, 2, shape)
    cnp.PyArray_CLEARFLAGS(array, cnp.NPY_ARRAY_WRITEABLE)
    return array


def canonical_csr(matrix):
    """Copies of the CSR arrays of SciPy's CSR or CSC matrix: sorted, and with no zeros.

    None unless the matrix is float64, valid, finite and free of duplicates.
    """
    return canonical_parts(matrix, matrix.format == "csr", matrix.shape[0], matrix.shape[1])


cdef tuple canonical_parts(matrix, bint by_rows, Py_ssize_t rows, Py_ssize_t columns):
    if not by_rows:
        rows, columns = columns, rows
    cdef tuple parts = plain_parts(matrix, rows)
    if parts is None:
        return None
    data = parts[0]
    cdef Form form = csr_form(parts, columns)
    if form == INVALID:
        return None
    if by_rows and form == CANONICAL:
        return data.copy(), parts[1].copy(), parts[2].copy()
    parts = transpose_csr(data, parts[1], parts[2], columns)
    if form == UNSORTED and csr_form(parts, rows) != CANONICAL:
        return None
    return transpose_csr(parts[0], parts[1], parts[2], rows) if by_rows else parts


cdef bint same_parts(tuple first, tuple second) noexcept:
    cdef cnp.ndarray a, b
    cdef int k
    for k in range(3):
        a, b = first[k], second[k]
        if a.shape[0] != b.shape[0] or memcmp(a.data, b.data, cnp.PyArray_NBYTES(a)):
            return False
    return True


cpdef tuple transpose_csr(
    cnp.ndarray data, cnp.ndarray indices, cnp.ndarray indptr, Py_ssize_t columns
):
    """The CSR arrays of the transpose of a valid matrix: sorted, and with no zeros."""
    cdef Py_ssize_t rows = indptr.shape[0] - 1, entries = data.shape[0], i, k, at
    cdef cnp.ndarray values = new_array(entries, cnp.NPY_DOUBLE)
    cdef cnp.ndarray places = new_array(entries, cnp.NPY_INT)
    cdef cnp.ndarray starts = new_array(columns + 2, cnp.NPY_INT)
    cdef const double* value = doubles(data)
    cdef const int* column = integers(indices)
    cdef const int* start = integers(indptr)
    cdef double* new_value = doubles(values)
    cdef int* new_column = integers(places)
    cdef int* cursor = integers(starts)
    with nogil:
        memset(cursor, 0, (columns + 2) * sizeof(int))
        for k in range(entries):
            cursor[column[k] + 2] += value[k] != 0.0
        for i in range(columns):
            cursor[i + 2] += cursor[i + 1]
        for i in range(rows):
            for k in range(start[i], start[i + 1]):
                if value[k] != 0.0:
                    at = cursor[column[k] + 1]
                    cursor[column[k] + 1] += 1
                    new_value[at], new_column[at] = value[k], i
    if cursor[columns] < entries:
        values, places = values[:cursor[columns]], places[:cursor[columns]]
    return values, places, starts[:columns + 1]
