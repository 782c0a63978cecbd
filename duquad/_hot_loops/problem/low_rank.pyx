# Q = diag(d) + FF' from a stored factor, and the line search of the scheme that exploits it.

cimport numpy as cnp
from libc.math cimport fabs, sqrt
from libc.stdlib cimport calloc, free, malloc

from duquad._hot_loops.base.arrays cimport doubles, new_array, vector_data
from duquad._hot_loops.base.scalars cimport add_multiple, clear, clip, copy, fill_with_nan, padded
from duquad._hot_loops.base.simd cimport prefetch
from duquad._hot_loops.base.team cimport Share, Span, Task, even_span, in_parts
from duquad._kernels cimport (
    LOOK_AHEAD, Matrix, Operator, add_transposed_product, csr_transposed_product, dense_product,
)

cnp.import_array()

cdef enum:
    # Dense rows are used twice, so they go in blocks that stay in the cache.
    NORMAL_ROWS = 64
    NORMAL_ENTRIES = 32768
    LINE_SEARCH_STEPS = 60


cdef inline void add_sparse_normal_product(
    Matrix A, Py_ssize_t first, Py_ssize_t last, double* pairs, bint prefetched
) noexcept nogil:
    # x and the sums alternate in `pairs`, so that an entry misses the cache once and not twice.
    cdef const int* start = A.start
    cdef const int* column = A.column
    cdef const double* value = A.value
    cdef Py_ssize_t i, k, end = start[last] - 1
    cdef double total
    for i in range(first, last):
        total = 0.0
        prefetch(value + start[i] + 256)
        prefetch(value + start[i] + 264)
        prefetch(column + start[i] + 512)
        for k in range(start[i], start[i + 1]):
            if prefetched:
                prefetch(pairs + 2 * column[min(k + LOOK_AHEAD, end)])
            total += value[k] * pairs[2 * column[k]]
        for k in range(start[i], start[i + 1]):
            pairs[2 * column[k] + 1] += total * value[k]


cdef void add_normal_product(
    Matrix A, Py_ssize_t first, Py_ssize_t last, const double* x, double* out
) noexcept nogil:
    # out += A[first:last].T @ (A[first:last] @ x), in one pass over the entries
    cdef double[NORMAL_ROWS] image
    cdef Py_ssize_t n = A.columns, j, count
    cdef Py_ssize_t block = min(NORMAL_ROWS, max(NORMAL_ENTRIES // (8 * n + 1), 1) * 8)
    if not A.is_sparse:
        while first < last:
            count = min(block, last - first)
            dense_product(A.value + first * n, n, count, n, x, image)
            add_transposed_product(A.value + first * n, n, count, n, image, 1.0, out)
            first += count
        return
    cdef double* pairs = <double*>malloc((2 * n + 1) * sizeof(double))
    if pairs == NULL:
        fill_with_nan(out, n)
        return
    for j in range(n):
        pairs[2 * j], pairs[2 * j + 1] = x[j], out[j]
    if n > NORMAL_ENTRIES:
        add_sparse_normal_product(A, first, last, pairs, True)
    else:
        add_sparse_normal_product(A, first, last, pairs, False)
    for j in range(n):
        out[j] = pairs[2 * j + 1]
    free(pairs)


def normal_product(Matrix A not None, x):
    """Return A.T @ (A @ x), for a stored A."""
    cdef const double* source = vector_data(x, A.columns)
    cdef cnp.ndarray out = new_array(A.columns, cnp.NPY_DOUBLE)
    cdef double* target = doubles(out)
    with nogil:
        clear(target, A.columns)
        add_normal_product(A, 0, A.rows, source, target)
    return out


cdef class LowRankOperator(Operator):
    """`stored` is F, or F' if `is_transposed`. The longer side should be its rows."""

    cdef readonly Matrix stored
    cdef readonly bint is_transposed
    cdef readonly cnp.ndarray shift
    cdef const double* d

    def __init__(self, Matrix stored not None, bint is_transposed, shift):
        cdef Py_ssize_t n = stored.columns if is_transposed else stored.rows
        Operator.__init__(self, n, n)
        self.d = vector_data(shift, n)
        self.stored, self.is_transposed, self.shift = stored, is_transposed, shift

    cdef void product(
        self, bint _transposed, const double* x, double* out, int threads
    ) noexcept nogil:
        cdef Py_ssize_t width = self.stored.columns, stride = padded(width), j
        cdef int part, parts = self.stored.parts(threads)
        if self.is_transposed and parts == 1:
            for j in range(self.rows):
                out[j] = self.d[j] * x[j]
            add_normal_product(self.stored, 0, self.stored.rows, x, out)
            return
        cdef double* sums = <double*>calloc(parts * stride + 1, sizeof(double))
        cdef FactorProduct job = FactorProduct(<void*>self, x, sums)
        if sums == NULL:
            fill_with_nan(out, self.rows)
            return
        in_parts(<Task>sum_rows, &job, parts)
        for part in range(1, parts):
            add_multiple(sums, 1.0, sums + part * stride, width)
        if self.is_transposed:
            copy(out, sums, width)
        else:
            self.stored.product_in_parts(sums, out, parts)
        for j in range(self.rows):
            out[j] += self.d[j] * x[j]
        free(sums)


cdef struct FactorProduct:
    void* operator
    const double* x
    double* sums  # a padded row for each part


cdef void sum_rows(const FactorProduct* job, Share* share) noexcept nogil:
    add_factor_rows(<LowRankOperator>job.operator, job.x, job.sums, share)


cdef inline void add_factor_rows(
    LowRankOperator Q, const double* x, double* sums, const Share* share
) noexcept nogil:
    # This part's share of FF'x if `is_transposed`, else of F'x.
    cdef Span own = even_span(Q.stored.rows, share)
    cdef Py_ssize_t first = own.first, count = own.last - own.first, width = Q.stored.columns
    cdef double* out = sums + share.part * padded(width)
    if Q.is_transposed:
        add_normal_product(Q.stored, first, own.last, x, out)
    elif Q.stored.is_sparse:
        csr_transposed_product(
            Q.stored.start + first, Q.stored.column, Q.stored.value, count, x + first, out
        )
    else:
        add_transposed_product(
            Q.stored.value + first * width, width, count, width, x + first, 1.0, out
        )


def clipped_line_search(point, direction, weight, low, high, double slope, double bend):
    """The t > 0 at which this falling, piecewise linear function is zero:

    slope - t * bend - (weight * direction) @ (clip(point + t * direction) - clip(point))

    Also returns the number of entries that enter or leave their bounds on the way.
    """
    cdef Py_ssize_t size = len(point), j, crossed = 0
    cdef const double* u = vector_data(point, size)
    cdef const double* d = vector_data(direction, size)
    cdef const double* h = vector_data(weight, size)
    cdef const double* lower = vector_data(low, size)
    cdef const double* upper = vector_data(high, size)
    cdef double t = 1.0, left = 0.0, right = slope / bend, value, fall, moved, before, after, pull
    with nogil:
        for _ in range(LINE_SEARCH_STEPS):
            value, fall, crossed = slope - t * bend, bend, 0
            for j in range(size):
                moved, pull = u[j] + t * d[j], h[j] * d[j]
                before, after = clip(u[j], lower[j], upper[j]), clip(moved, lower[j], upper[j])
                if before == u[j] and after == moved:
                    # Not the difference, which a step below the last digit would lose.
                    value -= pull * t * d[j]
                else:
                    value -= pull * (after - before)
                    crossed += before == u[j] or after == moved or after != before
                fall += pull * d[j] if after == moved else 0.0
            if not fabs(value) > 1e-3 * slope:
                break
            left, right = (t, right) if value > 0.0 else (left, t)
            t += value / fall
            if not left < t < right:
                t = sqrt(left * right) if left > 0.0 else 0.1 * right
    return t, crossed
