# A QP's vectors in one block, and the test that they are valid.

from libc.math cimport INFINITY

from duquad._hot_loops.base.arrays cimport doubles, is_vector
from duquad._hot_loops.base.scalars cimport all_finite, copy


cdef extern from *:
    # A bound this large is no bound: files and other solvers write infinity as 1e20 or 1e30.
    const double NO_BOUND "9e19"


cdef inline bint all_ordered(const double* low, const double* high, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    cdef bint ordered = True
    for i in range(size):
        ordered &= (low[i] <= high[i]) & (low[i] < NO_BOUND) & (high[i] > -NO_BOUND)
    return ordered


cdef inline void store_bounds(
    double* to, const double* source, Py_ssize_t size, double side
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double limit = NO_BOUND, infinite = side * INFINITY
    if to != source:
        for i in range(size):
            to[i] = source[i] if side * source[i] < limit else infinite


cdef struct Vectors:
    # One block in this order, so that (lower, lb) and (upper, ub) are vectors too.
    double* q
    double* g
    double* lower
    double* lb
    double* upper
    double* ub


cdef inline Vectors split_vectors(double* block, Py_ssize_t n, Py_ssize_t p) noexcept nogil:
    cdef double* lower = block + n + p
    cdef double* upper = lower + n + p
    return Vectors(block, block + n, lower, lower + p, upper, upper + p)


cdef inline bint point_at(double** vector, array, Py_ssize_t size) noexcept:
    if array is None:
        return True
    if not is_vector(array, size):
        return False
    vector[0] = doubles(array)
    return True


cdef inline bint store_vectors(
    Vectors held, Py_ssize_t n, Py_ssize_t p, q, g, lower, upper, lb, ub
) noexcept:
    # All or nothing: False, with nothing changed, unless every array given is plain and valid.
    cdef Vectors new = held
    if not (
        point_at(&new.q, q, n) and point_at(&new.g, g, p)
        and point_at(&new.lower, lower, p) and point_at(&new.upper, upper, p)
        and point_at(&new.lb, lb, n) and point_at(&new.ub, ub, n)
        and (q is None or all_finite(new.q, n)) and (g is None or all_finite(new.g, p))
        and (lower is None and upper is None or all_ordered(new.lower, new.upper, p))
        and (lb is None and ub is None or all_ordered(new.lb, new.ub, n))
    ):
        return False
    if q is not None:
        copy(held.q, new.q, n)
    if g is not None:
        copy(held.g, new.g, p)
    store_bounds(held.lower, new.lower, p, -1.0)
    store_bounds(held.upper, new.upper, p, 1.0)
    store_bounds(held.lb, new.lb, n, -1.0)
    store_bounds(held.ub, new.ub, n, 1.0)
    return True
