# A Cholesky factor L (lower, by rows) that gains and loses rows, with the half-solved
# right-hand side c = L⁻¹ b kept beside it, so that a solve costs one substitution.

cdef enum:
    # The substitutions take this many rows at a time through the vector kernels.
    BAND = 8

cdef int[BAND] BAND_ROWS = [0, 1, 2, 3, 4, 5, 6, 7]


cdef void forward_substitute(const Cholesky* factor, double* b) noexcept nogil:
    # b = solve(L, b)
    cdef Py_ssize_t first = 0, rows, i, j
    cdef double[BAND] known
    cdef const double* row
    cdef double rest
    while first < factor.size:
        rows = min(BAND, factor.size - first)
        row = factor.lower + first * factor.stride
        if first:
            dense_product(row, factor.stride, rows, first, b, known)
        for i in range(first, first + rows):
            rest = b[i] - known[i - first] if first else b[i]
            for j in range(first, i):
                rest -= row[j] * b[j]
            b[i] = rest * factor.reciprocal[i]
            row += factor.stride
        first += BAND


cdef void back_substitute(const Cholesky* factor, double* b) noexcept nogil:
    # b = solve(L.T, b)
    cdef Py_ssize_t last = factor.size, first, i, j
    cdef double[BAND] weight
    cdef double rest
    while last > 0:
        first = (last - 1) // BAND * BAND
        for i in range(last - 1, first - 1, -1):
            rest = b[i]
            for j in range(last - 1, i, -1):
                rest -= factor.lower[j * factor.stride + i] * b[j]
            b[i] = rest * factor.reciprocal[i]
            weight[i - first] = -b[i]
        if first:
            add_rows(
                factor.lower + first * factor.stride, factor.stride, first,
                BAND_ROWS, weight, last - first, b,
            )
        last = first


cdef void remove_factor_row(Cholesky* factor, Py_ssize_t gone) noexcept nogil:
    # The rows below move up, and Givens rotations of neighbouring columns restore the triangle.
    cdef Py_ssize_t i, j
    cdef double* cosine = factor.cosine
    cdef double* sine = factor.sine
    cdef double* c = factor.half_solved
    cdef double* row
    cdef const double* below
    cdef double carried, diagonal
    factor.size -= 1
    for i in range(gone, factor.size):
        row = factor.lower + i * factor.stride
        below = row + factor.stride
        copy(row, below, gone)
        carried = below[gone]
        for j in range(gone, i):
            row[j] = cosine[j] * carried + sine[j] * below[j + 1]
            carried = cosine[j] * below[j + 1] - sine[j] * carried
        row[i] = diagonal = sqrt(carried * carried + below[i + 1] * below[i + 1])
        factor.reciprocal[i] = 1.0 / diagonal
        cosine[i], sine[i] = carried * factor.reciprocal[i], below[i + 1] * factor.reciprocal[i]
        c[i], c[i + 1] = (
            cosine[i] * c[i] + sine[i] * c[i + 1], cosine[i] * c[i + 1] - sine[i] * c[i]
        )
