# The per-element part of checking input. These loops only say whether all is well;
# _inputs.py finds the entry at fault and words the error.

# A bound this large is no bound: files and other solvers write infinity as 1e20 or 1e30.
cdef double NO_BOUND = 9e19
INFINITE_BOUND = NO_BOUND


cdef inline bint all_finite(const double* vector, Py_ssize_t size) noexcept nogil:
    # Only an exponent of all ones carries into the sign bit. Integer loops vectorise.
    cdef Py_ssize_t i
    cdef uint64_t bits = 0, carried = 0
    for i in range(size):
        memcpy(&bits, vector + i, sizeof(double))
        carried |= (bits & 0x7FF0000000000000ULL) + 0x0010000000000000ULL
    return not carried >> 63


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


cdef bint store_vectors(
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


def pack_vectors(Py_ssize_t n, Py_ssize_t p, q, g, lower, upper, lb, ub):
    """A QP's vectors as one read-only block, or None unless all are plain and valid."""
    cdef cnp.ndarray block = new_array(3 * (n + p), cnp.NPY_DOUBLE)
    cdef Vectors held = split_vectors(doubles(block), n, p)
    cdef Py_ssize_t i
    for i in range(n + p):
        held.q[i], held.lower[i], held.upper[i] = 0.0, -INFINITY, INFINITY
    if lower is None and upper is None:
        clear(held.upper, p)
    if not store_vectors(held, n, p, q, g, lower, upper, lb, ub):
        return None
    cnp.PyArray_CLEARFLAGS(block, cnp.NPY_ARRAY_WRITEABLE)
    return block


cdef cnp.ndarray finite_copy(cnp.ndarray array):
    # Read-only and aligned, or None if an entry is not finite.
    cdef Py_ssize_t size = cnp.PyArray_SIZE(array)
    cdef Arena arena = Arena(size, 1)
    cdef double* target = arena.take_unset(size)
    copy(target, doubles(array), size)
    if not all_finite(target, size):
        return None
    cdef cnp.ndarray result = arena.shaped(target, 2, cnp.PyArray_DIMS(array))
    cnp.PyArray_CLEARFLAGS(result, cnp.NPY_ARRAY_WRITEABLE)
    return result


def copy_dense(array):
    """A read-only copy, or None unless `array` is a plain and finite matrix."""
    return finite_copy(array) if is_plain(array, 2) else None


cdef enum:
    TILE = 32


cpdef bint symmetrize_dense(cnp.ndarray array, double tolerance):
    """Average a square `copy_dense` with its transpose, in place.

    Returns False, half done, if a pair differs by more than `tolerance` times its own size or
    that of its diagonal entries, or if a diagonal entry is negative.
    """
    cdef Py_ssize_t n = array.shape[0], top, left, i, j
    cdef double* a = doubles(array)
    cdef double below, above
    for i in range(n):
        if a[i * n + i] < 0.0:
            return False
    for top in range(0, n, TILE):
        for left in range(0, top + 1, TILE):
            for i in range(top, min(top + TILE, n)):
                for j in range(left, min(left + TILE, i)):
                    below, above = a[i * n + j], a[j * n + i]
                    if below == above:
                        continue
                    if (below - above) ** 2 > tolerance ** 2 * larger(
                        a[i * n + i] * a[j * n + j], below * below
                    ):
                        return False
                    a[i * n + j] = a[j * n + i] = 0.5 * below + 0.5 * above
    return True
