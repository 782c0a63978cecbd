# The two dense loops that every other dense kernel is built from, in three vector widths.

cdef extern from *:
    """
    DUQUAD_TARGETS(duquad_dense_product, (const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t,
                                          const double *, double *))
    DUQUAD_TARGETS(duquad_add_rows, (const double *, Py_ssize_t, Py_ssize_t, const int *,
                                     const double *, Py_ssize_t, double *))
    """

# Read from offset 8 - width + k, this keeps the last k lanes of a vector.
cdef double[16] TAIL_MASK = [0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1]


cdef inline void dense_product_loop(
    const double* matrix, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns,
    const double* x, double* out, lanes* _width,
) noexcept nogil:
    # out = matrix @ x, eight rows at a time; needs rows >= 4 and columns >= the width.
    # A ragged end is covered by a last block that overlaps the one before.
    cdef Py_ssize_t width = sizeof(lanes) // sizeof(double)
    cdef Py_ssize_t whole = columns - columns % width, last = columns - width
    cdef Py_ssize_t i = 0, j
    cdef lanes s0, s1, s2, s3, s4, s5, s6, s7, part
    cdef lanes tail = (
        (<lanes*>(x + last))[0] * (<lanes*>(&TAIL_MASK[8 - width + columns - whole]))[0]
    )
    cdef const double* a
    cdef const double* b
    while i + 4 < rows and rows >= 8:
        i = min(i, rows - 8)
        a = matrix + i * stride
        b = a + 4 * stride
        zero_lanes(&s0)
        s1 = s0
        s2 = s0
        s3 = s0
        s4 = s0
        s5 = s0
        s6 = s0
        s7 = s0
        j = 0
        while j < columns:
            if j < whole:
                part = (<lanes*>(x + j))[0]
            else:
                part = tail
                j = last
            s0 += (<lanes*>(a + j))[0] * part
            s1 += (<lanes*>(a + stride + j))[0] * part
            s2 += (<lanes*>(a + 2 * stride + j))[0] * part
            s3 += (<lanes*>(a + 3 * stride + j))[0] * part
            s4 += (<lanes*>(b + j))[0] * part
            s5 += (<lanes*>(b + stride + j))[0] * part
            s6 += (<lanes*>(b + 2 * stride + j))[0] * part
            s7 += (<lanes*>(b + 3 * stride + j))[0] * part
            j += width
        sum_lanes(s0, s1, s2, s3, out + i)
        sum_lanes(s4, s5, s6, s7, out + i + 4)
        i += 8
    while i < rows:
        i = min(i, rows - 4)
        a = matrix + i * stride
        s0 = (<lanes*>(a + last))[0] * tail
        s1 = (<lanes*>(a + stride + last))[0] * tail
        s2 = (<lanes*>(a + 2 * stride + last))[0] * tail
        s3 = (<lanes*>(a + 3 * stride + last))[0] * tail
        j = 0
        while j < whole:
            part = (<lanes*>(x + j))[0]
            s0 += (<lanes*>(a + j))[0] * part
            s1 += (<lanes*>(a + stride + j))[0] * part
            s2 += (<lanes*>(a + 2 * stride + j))[0] * part
            s3 += (<lanes*>(a + 3 * stride + j))[0] * part
            j += width
        sum_lanes(s0, s1, s2, s3, out + i)
        i += 4


cdef inline void add_rows_loop(
    const double* matrix, Py_ssize_t stride, Py_ssize_t columns,
    const int* index, const double* weight, Py_ssize_t count, double* out, lanes* _width,
) noexcept nogil:
    # out += weight @ matrix[index], four rows at a time; needs columns >= the width.
    # The last vector overlaps the one before, so it is summed apart and stored at the end.
    cdef Py_ssize_t width = sizeof(lanes) // sizeof(double)
    cdef Py_ssize_t last = columns - width, k = 0, j
    cdef lanes tail = (<lanes*>(out + last))[0]
    cdef const double* a
    cdef const double* b
    cdef const double* c
    cdef const double* d
    cdef double wa, wb, wc, wd
    while k + 4 <= count:
        a, b = matrix + index[k] * stride, matrix + index[k + 1] * stride
        c, d = matrix + index[k + 2] * stride, matrix + index[k + 3] * stride
        wa, wb, wc, wd = weight[k], weight[k + 1], weight[k + 2], weight[k + 3]
        j = 0
        while j < last:
            (<lanes*>(out + j))[0] = (
                (<lanes*>(out + j))[0] + wa * (<lanes*>(a + j))[0] + wb * (<lanes*>(b + j))[0]
                + wc * (<lanes*>(c + j))[0] + wd * (<lanes*>(d + j))[0]
            )
            j += width
        tail = (
            tail + wa * (<lanes*>(a + last))[0] + wb * (<lanes*>(b + last))[0]
            + wc * (<lanes*>(c + last))[0] + wd * (<lanes*>(d + last))[0]
        )
        k += 4
    while k < count:
        a, wa = matrix + index[k] * stride, weight[k]
        j = 0
        while j < last:
            (<lanes*>(out + j))[0] = (<lanes*>(out + j))[0] + wa * (<lanes*>(a + j))[0]
            j += width
        tail = tail + wa * (<lanes*>(a + last))[0]
        k += 1
    (<lanes*>(out + last))[0] = tail


cdef void dense_product_avx2 "duquad_dense_product_avx2"(
    const double* matrix, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns,
    const double* x, double* out,
) noexcept nogil:
    dense_product_loop[medium](matrix, stride, rows, columns, x, out, NULL)


cdef void dense_product_avx512 "duquad_dense_product_avx512"(
    const double* matrix, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns,
    const double* x, double* out,
) noexcept nogil:
    dense_product_loop[wide](matrix, stride, rows, columns, x, out, NULL)


cdef void add_rows_avx2 "duquad_add_rows_avx2"(
    const double* matrix, Py_ssize_t stride, Py_ssize_t columns,
    const int* index, const double* weight, Py_ssize_t count, double* out,
) noexcept nogil:
    add_rows_loop[medium](matrix, stride, columns, index, weight, count, out, NULL)


cdef void add_rows_avx512 "duquad_add_rows_avx512"(
    const double* matrix, Py_ssize_t stride, Py_ssize_t columns,
    const int* index, const double* weight, Py_ssize_t count, double* out,
) noexcept nogil:
    add_rows_loop[wide](matrix, stride, columns, index, weight, count, out, NULL)


cdef enum:
    # Shorter rows gain nothing from AVX-512, which lowers the clock of some processors.
    WIDE_COLUMNS = 48


def inner_product(a, b):
    """a @ b on one thread. NumPy would wake its BLAS's pool for long vectors."""
    cdef Py_ssize_t size = len(a)
    return dot(vector_data(a, size), vector_data(b, size), size)


cdef void dense_product(
    const double* matrix, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns,
    const double* x, double* out,
) noexcept nogil:
    # out = matrix @ x
    cdef Py_ssize_t i
    if rows < 4 or columns < 4:
        for i in range(rows):
            out[i] = dot(matrix + i * stride, x, columns)
    elif instructions == AVX512 and columns >= WIDE_COLUMNS:
        dense_product_avx512(matrix, stride, rows, columns, x, out)
    elif instructions >= AVX2:
        dense_product_avx2(matrix, stride, rows, columns, x, out)
    else:
        dense_product_loop[narrow](matrix, stride, rows, columns, x, out, NULL)


cdef void add_rows(
    const double* matrix, Py_ssize_t stride, Py_ssize_t columns,
    const int* index, const double* weight, Py_ssize_t count, double* out,
) noexcept nogil:
    # out += weight @ matrix[index]
    cdef Py_ssize_t j, k
    if columns < 4:
        for k in range(count):
            for j in range(columns):
                out[j] += weight[k] * matrix[index[k] * stride + j]
    elif instructions == AVX512 and columns >= WIDE_COLUMNS:
        add_rows_avx512(matrix, stride, columns, index, weight, count, out)
    elif instructions >= AVX2:
        add_rows_avx2(matrix, stride, columns, index, weight, count, out)
    else:
        add_rows_loop[narrow](matrix, stride, columns, index, weight, count, out, NULL)


cdef enum:
    GATHERED_ROWS = 64


cdef void add_transposed_product(
    const double* matrix, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns,
    const double* y, double factor, double* out,
) noexcept nogil:
    # out += factor * y @ matrix, reading only the rows whose y is not zero
    cdef int[GATHERED_ROWS] index
    cdef double[GATHERED_ROWS] weight
    cdef Py_ssize_t i, count = 0
    for i in range(rows):
        index[count] = <int>i
        weight[count] = factor * y[i]
        count += y[i] != 0.0
        if count == GATHERED_ROWS:
            add_rows(matrix, stride, columns, index, weight, count, out)
            count = 0
    if count:
        add_rows(matrix, stride, columns, index, weight, count, out)
