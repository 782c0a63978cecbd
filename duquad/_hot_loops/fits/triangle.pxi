# The fit |M d + c| in the columns of M, with a triangle in those that are free to move.
# Rotations and reflections of the rows keep it, so the condition is never squared.

cdef struct Triangle:
    Py_ssize_t rows, columns, stride
    # By rows, with c as one more column. A row of zeros follows, for a column that depends on
    # the free ones.
    double* M
    # The length of each column, against which its rounding is measured.
    double* size
    # The first columns are free, in their own order, and zero in all later rows.
    Py_ssize_t untouched
    # The free columns, in the order in which they make the triangle.
    Py_ssize_t free
    int* order
    double* scratch
    double* pull


cdef inline double* entry(const Triangle* t, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return t.M + i * t.stride + j


cdef double length_of(const double* vector, int size, int stride) noexcept nogil:
    return dnrm2(&size, <double*>vector, &stride) if size > 0 else 0.0


cdef void solve_upper(const Triangle* t, const double* right, double* d) noexcept nogil:
    # d has an entry for each column, and its free ones make the first rows of M d equal `right`.
    # On entry they are zero.
    cdef int first = 0, width, one = 1, i, j
    while first < t.columns and d[first] == 0.0:
        first += 1
    for i in range(t.free - 1, -1, -1):
        j, width = t.order[i], t.columns - first
        d[j] = right[i] - ddot(&width, entry(t, i, first), &one, d + first, &one)
        d[j] /= entry(t, i, j)[0]
        first = min(first, j)


cdef void solve_lower(Triangle* t, const double* force, double* out) noexcept nogil:
    # The transposed system: `force` has an entry for each column, and `out` for each free one.
    cdef Py_ssize_t i, j
    copy(t.pull, force, t.columns)
    for i in range(t.free):
        j = t.order[i]
        out[i] = t.pull[j] / entry(t, i, j)[0]
        add_transposed_product(entry(t, i, 0), t.stride, 1, t.columns, out + i, -1.0, t.pull)


cdef double scaled_length(Triangle* t, const double* d) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(t.columns):
        t.pull[j] = t.size[j] * d[j]
    return length_of(t.pull, t.columns, 1)


cdef double least_singular_value(Triangle* t, double* d) noexcept nogil:
    # Of the free columns at unit length, from above, by a step of inverse iteration.
    cdef Py_ssize_t j
    for j in range(t.columns):
        d[j] = t.size[j] * (fmod(0.618 * j * j + 0.3, 1.0) - 0.5)
    solve_lower(t, d, t.scratch)
    clear(d, t.columns)
    solve_upper(t, t.scratch, d)
    return length_of(t.scratch, t.free, 1) / scaled_length(t, d)


cdef double separation(Triangle* t, Py_ssize_t j, double* d) noexcept nogil:
    # How far the column is from depending on the free ones, relative to the terms that cancel.
    cdef double rest = length_of(entry(t, t.free, j), t.rows - t.free, t.stride)
    if rest == 0.0:
        return 0.0
    clear(t.scratch, t.free)
    clear(d, t.columns)
    d[j] = 1.0
    solve_upper(t, t.scratch, d)
    return rest / scaled_length(t, d)


cdef void append_column(Triangle* t, Py_ssize_t j) noexcept nogil:
    # A reflection of the rows below the triangle.
    cdef int height = t.rows - t.free, width = t.columns + 1, stride = t.stride, one = 1, i
    cdef double* column = entry(t, t.free, j)
    cdef double* v = t.scratch
    cdef double weight, diagonal
    while height > 1 and column[(height - 1) * t.stride] == 0.0:
        height -= 1
    if height > 1:
        for i in range(height):
            v[i] = column[i * t.stride]
        dlarfg(&height, v, v + 1, &one, &weight)
        diagonal, v[0] = v[0], 1.0
        dlarf("R", &width, &height, v, &one, &weight, entry(t, t.free, 0), &stride, t.pull)
        for i in range(height):
            column[i * t.stride] = 0.0
        column[0] = diagonal
    t.order[t.free] = j
    t.free += 1


cdef void rotate_up(Triangle* t, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    # Rotates the rows i and i + 1, so that the lower one has a zero in column j.
    cdef double* above = entry(t, i, 0)
    cdef double* below = above + t.stride
    cdef int width = t.columns + 1 - t.untouched, one = 1
    cdef double cosine, sine, length
    if below[j] != 0.0:
        dlartg(above + j, below + j, &cosine, &sine, &length)
        drot(&width, above + t.untouched, &one, below + t.untouched, &one, &cosine, &sine)
        below[j] = 0.0


cdef Py_ssize_t position_of(const Triangle* t, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t i = 0
    while t.order[i] != j:
        i += 1
    return i


cdef void remove_column(Triangle* t, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t i
    t.free, t.untouched = t.free - 1, min(t.untouched, j)
    for i in range(position_of(t, j), t.free):
        t.order[i] = t.order[i + 1]
        rotate_up(t, i, t.order[i])


cdef void eliminate_column(Triangle* t, Py_ssize_t j, const double* shares) noexcept nogil:
    # Adds these multiples of the free column j to the others. It becomes its own multiple, and
    # is no longer free. First it is rotated into the top row, so that only that row changes.
    cdef Py_ssize_t position = position_of(t, j), i
    t.untouched = 0
    for i in range(position - 1, -1, -1):
        rotate_up(t, i, j)
        t.order[i + 1] = t.order[i]
    t.order[0] = j
    cdef double top = t.M[j]
    t.M[j] = 0.0
    for i in range(t.columns):
        t.M[i] += top * shares[i]
    remove_column(t, j)
