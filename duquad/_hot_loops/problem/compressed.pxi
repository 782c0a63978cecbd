# Building CSR arrays, as tuples (data, indices, indptr). SciPy's routines do all of this, but
# their fixed cost exceeds the whole solve of a small sparse problem.

def compress_dense(cnp.ndarray array, Py_ssize_t room):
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


cdef inline bint is_index_vector(array, Py_ssize_t size) noexcept:
    return (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_TYPE(<cnp.ndarray>array) == cnp.NPY_INT
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>array)
        and cnp.PyArray_SIZE(<cnp.ndarray>array) == size
    )


def is_canonical(data, indices, indptr, Py_ssize_t rows, Py_ssize_t columns):
    """Whether the arrays are plain, in range, sorted, and free of duplicates, zeros and NaN."""
    if not is_plain(data, 1):
        return False
    cdef Py_ssize_t entries = len(data), i, k
    if not (is_index_vector(indices, entries) and is_index_vector(indptr, rows + 1)):
        return False
    cdef const double* value = doubles(data)
    cdef const int* column = integers(indices)
    cdef const int* start = integers(indptr)
    cdef bint valid = start[0] == 0 and start[rows] == entries
    cdef int before
    with nogil:
        for i in range(rows):
            valid &= start[i] <= start[i + 1]
        for i in range(rows if valid else 0):
            before = -1
            for k in range(start[i], start[i + 1]):
                valid &= (column[k] > before) & (value[k] != 0.0)
                before = column[k]
            valid &= before < columns
        valid = valid and all_finite(value, entries)
    return valid


def transpose_csr(cnp.ndarray data, cnp.ndarray indices, cnp.ndarray indptr, Py_ssize_t columns):
    """The CSR arrays of the transpose of a canonical matrix."""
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
            cursor[column[k] + 2] += 1
        for i in range(columns):
            cursor[i + 2] += cursor[i + 1]
        for i in range(rows):
            for k in range(start[i], start[i + 1]):
                at = cursor[column[k] + 1]
                cursor[column[k] + 1] += 1
                new_value[at], new_column[at] = value[k], i
    return values, places, starts[:columns + 1]
