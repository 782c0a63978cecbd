# The inverse of a definite matrix. Symmetric Gauss-Jordan steps keep to the lower triangle, have
# the squares of Cholesky's pivots, and unlike substitutions do not wait for each other. In blocks
# they take a third of the time of LAPACK's dpotrf and dpotri.

cdef extern from *:
    """
    DUQUAD_AVX2 static double duquad_sweep_avx2(double *, Py_ssize_t, Py_ssize_t, const double *,
                                                double *);
    """


cdef inline double sweep_loop(
    double* a, Py_ssize_t stride, Py_ssize_t n, const double* diagonal, double* column,
    vector_lanes* _width,
) noexcept nogil:
    # a = inv(a), with rows and the scratch `column` padded as in an `Arena`. Returns the least
    # pivot relative to its diagonal entry, or 0 if `a` is not definite.
    cdef Py_ssize_t pair = 2 * sizeof(vector_lanes) // sizeof(double), i, j, k
    cdef double least = 1.0, reciprocal, weight
    cdef vector_lanes* source = <vector_lanes*>column
    cdef vector_lanes* row
    for k in range(n):
        for i in range(k):
            column[i] = a[k * stride + i]
        for i in range(k, n):
            column[i] = a[i * stride + k]
        if not column[k] > 0.0:
            return 0.0
        least, reciprocal = smaller(column[k] / diagonal[k], least), 1.0 / column[k]
        for i in range(n):
            row, weight = <vector_lanes*>(a + i * stride), reciprocal * column[i]
            for j in range(i // pair + 1):
                row[2 * j] = row[2 * j] - weight * source[2 * j]
                row[2 * j + 1] = row[2 * j + 1] - weight * source[2 * j + 1]
            a[i * stride + k] = weight
        for i in range(k):
            a[k * stride + i] = reciprocal * column[i]
        a[k * stride + k] = -reciprocal
    for i in range(n):
        for j in range(i + 1):
            a[j * stride + i] = a[i * stride + j] = -a[i * stride + j]
    return least


cdef double sweep_avx2 "duquad_sweep_avx2"(
    double* a, Py_ssize_t stride, Py_ssize_t n, const double* diagonal, double* column
) noexcept nogil:
    return sweep_loop[medium](a, stride, n, diagonal, column, NULL)


cdef double sweep(
    double* a, Py_ssize_t stride, Py_ssize_t n, const double* diagonal, double* column
) noexcept nogil:
    if instructions >= AVX2:
        return sweep_avx2(a, stride, n, diagonal, column)
    return sweep_loop[narrow](a, stride, n, diagonal, column, NULL)


cdef bint sweep_in_blocks(
    double* a, int stride, int n, const double* diagonal, double* work
) noexcept nogil:
    # a = inv(a), or False if `a` is not definite. `work` has 2 * SWEEP_BLOCK + 1 rows of n.
    # With a unit diagonal, step k is a -= outer(c, c) / a[k, k] for c = a[k] - e_k, and then
    # a[k, k] -= 2. The result is -inv(a).
    cdef double* scale = work
    cdef double* columns = work + n
    cdef double* divided = columns + SWEEP_BLOCK * n
    cdef double one = 1.0, minus_one = -1.0
    cdef int block = <int>clip(n // 10, 16, SWEEP_BLOCK), first = 0, width, top, rows, length, i, j
    for i in range(n):
        scale[i] = 1.0 / sqrt(diagonal[i])
    scale_lower(a, stride, n, scale, 1.0)
    while first < n:
        width, top = min(block, n - first), 0
        for j in range(width):
            copy(columns + j * n, a + (first + j) * stride, first + j + 1)
        for i in range(first + 1, n):
            for j in range(min(width, i - first)):
                columns[j * n + i] = a[i * stride + first + j]
        if not sweep_columns(columns, divided, n, first, width):
            return False
        while top < n:
            rows = min(2 * block, n - top)
            length = top + rows
            dgemm(
                "N", "T", &length, &rows, &width, &minus_one, columns, &n, divided + top, &n,
                &one, a + top * stride, &stride,
            )
            top = length
        for j in range(first, first + width):
            a[j * (stride + 1)] -= 2.0
        first += width
    scale_lower(a, stride, n, scale, -1.0)
    mirror_lower(a, stride, 0, n, 0)
    return True


cdef bint sweep_columns(
    double* columns, double* divided, Py_ssize_t n, Py_ssize_t first, Py_ssize_t width
) noexcept nogil:
    # Bring each column of a block up to date with the steps before it, and make it a step's c.
    cdef double[SWEEP_BLOCK] weight
    cdef int[SWEEP_BLOCK] earlier
    cdef Py_ssize_t i, j
    cdef double* column
    cdef double reciprocal
    for j in range(width):
        column, earlier[j] = columns + j * n, <int>j
        for i in range(j):
            weight[i] = -divided[i * n + first + j]
        add_rows(columns, n, n, earlier, weight, j, column)
        if not column[first + j] > DBL_EPSILON:
            return False
        reciprocal = 1.0 / column[first + j]
        column[first + j] -= 1.0
        for i in range(n):
            divided[j * n + i] = reciprocal * column[i]
    return True


cdef void scale_lower(
    double* a, Py_ssize_t stride, Py_ssize_t n, const double* scale, double sign
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double own
    for i in range(n):
        own = sign * scale[i]
        for j in range(i + 1):
            a[i * stride + j] *= own * scale[j]


cdef void mirror_lower(
    double* a, Py_ssize_t stride, Py_ssize_t first, Py_ssize_t last, Py_ssize_t left_end
) noexcept nogil:
    # a[j, i] = a[i, j] for first <= i < last and left_end <= j < i
    cdef Py_ssize_t left = left_end, i, j
    while left < last:
        for i in range(max(first, left), last):
            for j in range(left, min(left + LINE_DOUBLES, i)):
                a[j * stride + i] = a[i * stride + j]
        left += LINE_DOUBLES
