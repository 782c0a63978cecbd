# The discrete algebraic Riccati equation by the structure-preserving doubling algorithm. A plant
# that is updated at every step needs it at every step, in less time than NumPy's calls take.

from scipy.linalg.cython_lapack cimport dgesv

cdef enum:
    # Each doubling squares the closed loop's powers. After this many it is not stable in practice.
    DOUBLINGS = 30

# What the last doubling would add is the square of this.
cdef double DECAYED_POWER = 1e-8


cdef inline bint divide_right(
    double* rows, int count, double* square, int size, int* pivots
) noexcept nogil:
    # rows = rows @ inv(square), which is overwritten. False if it is singular.
    cdef int failed
    dgesv(&size, &count, square, &size, pivots, rows, &size, &failed)
    return not failed


cdef inline void add_square_product(
    bint transpose_b, int n, const double* a, const double* b, double keep, double* out
) noexcept nogil:
    matrix_product(transpose_b, n, n, n, 1.0, a, n, b, n, keep, out, n)


cdef bint double_horizon(
    int n, double* power, double* reach, double* P, double* work, int* pivots
) noexcept nogil:
    # With W = I + reach @ P, until the power has decayed:
    # P += power.T @ P @ inv(W) @ power,  reach += power @ inv(W) @ reach @ power.T,
    # power = power @ inv(W) @ power
    cdef Py_ssize_t size = <Py_ssize_t>n * n, i, _
    cdef double* divided = work + size
    for _ in range(DOUBLINGS):
        add_square_product(False, n, reach, P, 0.0, work)
        for i in range(n):
            work[i * (n + 1)] += 1.0
        copy(divided, power, size)
        copy(divided + size, P, size)
        if not divide_right(divided, 2 * n, work, n, pivots):
            return False
        add_square_product(False, n, divided + size, power, 0.0, work)
        crossed_product(n, n, n, 1.0, power, n, work, n, 1.0, P, n)
        add_square_product(False, n, divided, reach, 0.0, work)
        add_square_product(True, n, work, power, 1.0, reach)
        add_square_product(False, n, divided, power, 0.0, work)
        copy(power, work, size)
        if dot(power, power, size) < DECAYED_POWER * DECAYED_POWER:
            return True
    return False


cdef double riccati_residual(
    int n, int m, const double* A, const double* B, const double* Q, const double* R,
    const double* P, double* work, int* pivots,
) noexcept nogil:
    # Its largest entry, as a part of P's.
    cdef Py_ssize_t size = <Py_ssize_t>n * n, tall = <Py_ssize_t>n * m, i
    cdef double* residual = work + size
    cdef double* coupling = residual + size
    cdef double* gain = coupling + tall
    cdef double* curvature = gain + tall
    cdef double worst = 0.0, largest = 1e-300
    crossed_product(n, n, n, 1.0, A, n, P, n, 0.0, work, n)
    copy(residual, Q, size)
    add_square_product(False, n, work, A, 1.0, residual)
    matrix_product(False, n, m, n, 1.0, work, n, B, m, 0.0, coupling, m)
    matrix_product(False, n, m, n, 1.0, P, n, B, m, 0.0, gain, m)
    copy(curvature, R, <Py_ssize_t>m * m)
    crossed_product(m, m, n, 1.0, B, m, gain, m, 1.0, curvature, m)
    copy(gain, coupling, tall)
    if not divide_right(gain, n, curvature, m, pivots):
        return INFINITY
    matrix_product(True, n, n, m, -1.0, gain, m, coupling, m, 1.0, residual, n)
    for i in range(size):
        worst, largest = larger(fabs(residual[i] - P[i]), worst), larger(fabs(P[i]), largest)
    return worst / largest if all_finite(residual, size) else INFINITY


def riccati_by_doubling(A, B, Q, R, double tolerance):
    """The stabilising solution. None if R is singular, or the residual is above `tolerance`."""
    arrays = [
        cnp.PyArray_FROMANY(each, cnp.NPY_DOUBLE, 2, 2, cnp.NPY_ARRAY_IN_ARRAY)
        for each in (A, B, Q, R)
    ]
    cdef int n = arrays[1].shape[0], m = arrays[1].shape[1]
    cdef const double* a = block_data(arrays[0], n, n)
    cdef const double* b = block_data(arrays[1], n, m)
    cdef const double* q = block_data(arrays[2], n, n)
    cdef const double* r = block_data(arrays[3], m, m)
    cdef Py_ssize_t size = <Py_ssize_t>n * n, tall = <Py_ssize_t>n * m, i, j
    cdef cnp.ndarray solution = copied(q, size)
    cdef Arena arena = Arena(5 * size + 2 * tall + (m + 1) * <Py_ssize_t>m + n, 4)
    cdef double* P = doubles(solution)
    cdef double* power = arena.take(size)
    cdef double* reach = arena.take(size)
    cdef double* work = arena.take(3 * size + 2 * tall + m * <Py_ssize_t>m)
    cdef int* pivots = <int*>arena.take(n + m)
    cdef bint found
    enter_blas(1)
    with nogil:
        copy(power, a, size)
        copy(work, b, tall)
        copy(work + tall, r, m * <Py_ssize_t>m)
        found = divide_right(work, n, work + tall, m, pivots)
        matrix_product(True, n, n, m, 1.0, work, m, b, m, 0.0, reach, n)
        found = found and double_horizon(n, power, reach, P, work, pivots)
        for i in range(n):
            for j in range(i):
                P[i * n + j] = P[j * n + i] = 0.5 * (P[i * n + j] + P[j * n + i])
        found = found and riccati_residual(n, m, a, b, q, r, P, work, pivots) <= tolerance
    leave_blas()
    return solution.reshape(n, n) if found else None
