# A'A of a sparse A, by Gustavson's method.

cdef enum:
    # A row's entries are put in order by a scan if they fill this part of their span, or more.
    SCANNED_SPACING = 8


cdef int by_index(const void* a, const void* b) noexcept nogil:
    return (<const int*>a)[0] - (<const int*>b)[0]


def sparse_squares(Matrix A not None, double ridge):
    """The CSR arrays of A'A + ridge, canonical and exactly symmetric."""
    if not A.is_sparse or A.operator is not None:
        raise ValueError("expected a sparse matrix")
    cdef Py_ssize_t n = A.columns, entries = A.start[A.rows], room = n, count = 0, found, i, j, k, e
    cdef Arena arena = Arena(2 * entries + 7 * n + 2, 8)
    # A by columns.
    cdef int* ends = <int*>arena.take(n + 1)
    cdef int* rows = <int*>arena.take_unset(entries)
    cdef double* values = arena.take_unset(entries)
    # For each row of the result: the span of its entries, and the products that make them.
    cdef int* first = <int*>arena.take(n)
    cdef int* last = <int*>arena.take(n)
    cdef double* products = arena.take(n)
    cdef double* sums = arena.take(n)
    # One more than the last row that has met each column.
    cdef int* met = <int*>arena.take(n)
    cdef int* pattern = <int*>arena.take(n)
    with nogil:
        for j in range(n):
            first[j] = last[j] = j
        for i in range(A.rows):
            for k in range(A.start[i], A.start[i + 1]):
                j = A.column[k]
                ends[j + 1] += 1
                products[j] += A.start[i + 1] - A.start[i]
                first[j] = min(first[j], A.column[A.start[i]])
                last[j] = max(last[j], A.column[A.start[i + 1] - 1])
        for j in range(n):
            ends[j + 1] += ends[j]
            room += <Py_ssize_t>smaller(products[j], last[j] - first[j])
        for i in range(A.rows):
            for k in range(A.start[i], A.start[i + 1]):
                j = A.column[k]
                rows[ends[j]], values[ends[j]] = i, A.value[k]
                ends[j] += 1
    cdef cnp.ndarray data = new_array(room, cnp.NPY_DOUBLE)
    cdef cnp.ndarray indices = new_array(room, cnp.NPY_INT)
    cdef cnp.ndarray indptr = new_array(n + 1, cnp.NPY_INT)
    cdef double* value = doubles(data)
    cdef int* column = <int*>indices.data
    cdef int* start = <int*>indptr.data
    cdef bint is_scanned
    with nogil:
        for j in range(n):
            is_scanned = last[j] - first[j] <= smaller(products[j], n) * SCANNED_SPACING
            start[j], sums[j], met[j], pattern[0], found = count, ridge, j + 1, j, 1
            for e in range(ends[j - 1] if j else 0, ends[j]):
                for k in range(A.start[rows[e]], A.start[rows[e] + 1]):
                    i = A.column[k]
                    sums[i] += values[e] * A.value[k]
                    if not is_scanned and met[i] != j + 1:
                        met[i], pattern[found] = j + 1, i
                        found += 1
            if is_scanned:
                found = last[j] - first[j] + 1
            else:
                qsort(pattern, found, sizeof(int), by_index)
            for k in range(found):
                i = first[j] + k if is_scanned else pattern[k]
                if sums[i] != 0.0:
                    value[count], column[count], sums[i] = sums[i], i, 0.0
                    count += 1
        start[n] = count
    return data[:count], indices[:count], indptr
