# Small operations on numbers and on vectors of them.

from libc.math cimport NAN, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset


cdef enum:
    CACHE_LINE = 64
    LINE_DOUBLES = 8


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double smaller(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline double clip(double value, double low, double high) noexcept nogil:
    # In this order a NaN value stays NaN.
    return smaller(high, larger(low, value))


cdef inline double shrink(double above, double below) noexcept nogil:
    # The projection of a signed multiplier: `above` is its step against the upper bound and
    # `below` (never smaller) that against the lower one.
    return larger(above, 0.0) + smaller(below, 0.0)


cdef inline double support(double multiplier, double low, double high) noexcept nogil:
    if multiplier == 0.0:
        return 0.0
    return multiplier * (high if multiplier > 0.0 else low)


cdef inline double next_momentum(double t) noexcept nogil:
    return 0.5 + sqrt(0.25 + t * t)


cdef inline double power_of_two(int exponent) noexcept nogil:
    # For an exponent within ±1022.
    cdef uint64_t pattern = <uint64_t>(exponent + 1023) << 52
    cdef double value = 0.0
    memcpy(&value, &pattern, sizeof(double))
    return value


cdef inline void copy(double* to, const double* source, Py_ssize_t size) noexcept nogil:
    memcpy(to, source, size * sizeof(double))


cdef inline void clear(double* vector, Py_ssize_t size) noexcept nogil:
    memset(vector, 0, size * sizeof(double))


cdef inline void extrapolate(
    double* previous, const double* current, double beta, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        previous[i] = current[i] + beta * (current[i] - previous[i])


cdef inline void swap(double** a, double** b) noexcept nogil:
    a[0], b[0] = b[0], a[0]


cdef inline Py_ssize_t padded(Py_ssize_t size) noexcept nogil:
    return (size + LINE_DOUBLES - 1) // LINE_DOUBLES * LINE_DOUBLES


cdef inline Py_ssize_t odd_stride(Py_ssize_t size) noexcept nogil:
    # An odd number of cache lines keeps the entries of a column in different cache sets.
    return padded(size) | LINE_DOUBLES


cdef inline void fill_with_nan(double* vector, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        vector[i] = NAN


cdef inline bint all_finite(const double* vector, Py_ssize_t size) noexcept nogil:
    # Only an exponent of all ones carries into the sign bit. Integer loops vectorise.
    cdef Py_ssize_t i
    cdef uint64_t bits = 0, carried = 0
    for i in range(size):
        memcpy(&bits, vector + i, sizeof(double))
        carried |= (bits & 0x7FF0000000000000ULL) + 0x0010000000000000ULL
    return not carried >> 63


cdef inline double dot(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef double s0 = 0.0, s1 = 0.0, s2 = 0.0, s3 = 0.0
    cdef Py_ssize_t j = 0
    while j + 4 <= size:
        s0 += a[j] * b[j]
        s1 += a[j + 1] * b[j + 1]
        s2 += a[j + 2] * b[j + 2]
        s3 += a[j + 3] * b[j + 3]
        j += 4
    while j < size:
        s0 += a[j] * b[j]
        j += 1
    return (s0 + s2) + (s1 + s3)


cdef inline double weighted_dot(
    const double* a, const double* b, const double* weight, Py_ssize_t size
) noexcept nogil:
    # Four sums, which do not wait for each other.
    cdef double s0 = 0.0, s1 = 0.0, s2 = 0.0, s3 = 0.0
    cdef Py_ssize_t i = 0
    while i + 4 <= size:
        s0 += a[i] * b[i] * weight[i]
        s1 += a[i + 1] * b[i + 1] * weight[i + 1]
        s2 += a[i + 2] * b[i + 2] * weight[i + 2]
        s3 += a[i + 3] * b[i + 3] * weight[i + 3]
        i += 4
    while i < size:
        s0 += a[i] * b[i] * weight[i]
        i += 1
    return (s0 + s2) + (s1 + s3)


cdef inline void add_multiple(
    double* out, double factor, const double* vector, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        out[i] += factor * vector[i]
