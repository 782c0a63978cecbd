# The inverse of a small definite matrix. Symmetric Gauss-Jordan steps keep to the lower triangle,
# have the squares of Cholesky's pivots, and unlike substitutions do not wait for each other.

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
