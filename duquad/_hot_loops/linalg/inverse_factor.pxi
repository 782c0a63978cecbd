# W = inv(cholesky(A)), so that inv(A) = W'W. It is found by halves, with matrix products alone:
# below a few hundred rows, LAPACK's triangular routines take three times as long.

cdef enum:
    SCALAR_FACTOR = 8


cdef bint invert_small_factor(double* a, Py_ssize_t stride, Py_ssize_t n) noexcept nogil:
    # Eliminate in the upper triangle, and do the same to the identity in the lower one.
    cdef Py_ssize_t i, j, k
    cdef double* pivot_row
    cdef double* row
    cdef double pivot, weight
    for k in range(n):
        clear(a + k * stride, k)
    for k in range(n):
        pivot_row = a + k * stride
        pivot, pivot_row[k] = pivot_row[k], 1.0
        if not pivot > 0.0:
            return False
        pivot = 1.0 / pivot
        for i in range(k + 1, n):
            row, weight = a + i * stride, pivot * pivot_row[i]
            for j in range(k + 1):
                row[j] -= weight * pivot_row[j]
            for j in range(i, n):
                row[j] -= weight * pivot_row[j]
        weight = sqrt(pivot)
        for j in range(n):
            pivot_row[j] = weight * pivot_row[j] if j <= k else 0.0
    return True


cdef bint invert_factor(double* a, Py_ssize_t stride, Py_ssize_t n, double* work) noexcept nogil:
    # a = W, from the upper triangle of a. False if it is not definite. `work` has n * n entries.
    if n <= SCALAR_FACTOR:
        return invert_small_factor(a, stride, n)
    cdef Py_ssize_t head = padded(n // 2), tail = n - head, i
    cdef double* below = a + head * stride
    if not invert_factor(a, stride, head, work):
        return False
    # The factor's block beside the first half, transposed.
    matrix_product(False, head, tail, head, 1.0, a, stride, a + head, stride, 0.0, work, tail)
    crossed_product(tail, tail, head, -1.0, work, tail, work, tail, 1.0, below + head, stride)
    crossed_product(tail, head, head, 1.0, work, tail, a, stride, 0.0, below, stride)
    if not invert_factor(below + head, stride, tail, work):
        return False
    for i in range(tail):
        copy(work + i * head, below + i * stride, head)
    matrix_product(
        False, tail, head, tail, -1.0, below + head, stride, work, head, 0.0, below, stride
    )
    for i in range(head):
        clear(a + i * stride + head, tail)
    return True
