# What the schemes that use products alone share. They work on the user's matrices: scaling is
# a weight for each row and a step length for each variable, so nothing is copied or mapped back.

def weighted_maxima(Matrix matrix not None, row_scale, column_scale):
    """The largest entry of each row and of each column of abs(row_scale * A * column_scale)."""
    cdef const double* left = vector_data(row_scale, matrix.rows)
    cdef const double* right = vector_data(column_scale, matrix.columns)
    cdef cnp.ndarray by_row = new_array(matrix.rows, cnp.NPY_DOUBLE)
    cdef cnp.ndarray by_column = new_array(matrix.columns, cnp.NPY_DOUBLE)
    cdef double* row_out = doubles(by_row)
    cdef double* column_out = doubles(by_column)
    cdef Py_ssize_t i, j, k
    cdef double entry, top
    with nogil:
        clear(column_out, matrix.columns)
        for i in range(matrix.rows):
            top = 0.0
            for k in range(matrix.row_start(i), matrix.row_start(i + 1)):
                j = matrix.column_at(i, k)
                entry = fabs(matrix.value[k]) * left[i] * right[j]
                top = larger(entry, top)
                column_out[j] = larger(entry, column_out[j])
            row_out[i] = top
    return by_row, by_column


def weighted_squares(Matrix matrix not None, row_weight, column_weight):
    """A**2 @ column_weight and row_weight @ A**2."""
    cdef const double* left = vector_data(row_weight, matrix.rows)
    cdef const double* right = vector_data(column_weight, matrix.columns)
    cdef cnp.ndarray by_row = new_array(matrix.rows, cnp.NPY_DOUBLE)
    cdef cnp.ndarray by_column = new_array(matrix.columns, cnp.NPY_DOUBLE)
    cdef double* row_out = doubles(by_row)
    cdef double* column_out = doubles(by_column)
    cdef Py_ssize_t i, j, k
    cdef double square, total
    with nogil:
        clear(column_out, matrix.columns)
        for i in range(matrix.rows):
            total = 0.0
            for k in range(matrix.row_start(i), matrix.row_start(i + 1)):
                j = matrix.column_at(i, k)
                square = matrix.value[k] * matrix.value[k]
                total += square * right[j]
                column_out[j] += square * left[i]
            row_out[i] = total
    return by_row, by_column


cdef struct Trail:
    # A vector at the previous, the current and the next iterate.
    double* old
    double* now
    double* new


cdef Trail take_trail(Arena arena, Py_ssize_t size) except *:
    return Trail(arena.take(size), arena.take(size), arena.take(size))


cdef inline void shift(Trail* trail) noexcept nogil:
    trail.old, trail.now, trail.new = trail.now, trail.new, trail.old


cdef inline Span lane_span(Py_ssize_t size, const Share* share, size_t lane_bytes) noexcept nogil:
    cdef Span own = even_span(size, share)
    return Span(lane_count(own.first, lane_bytes), lane_count(own.last, lane_bytes))


cdef class ProductWorkspace:
    """Holds x, Qx and Gx. It works on some rows of the QP; one of weight zero takes no part."""

    cdef Instance instance
    cdef readonly Matrix G
    cdef readonly cnp.ndarray rows
    cdef Matrix transposed
    cdef Arena arena
    cdef Py_ssize_t n, p
    cdef const int* row
    cdef double* row_weight
    cdef double* row_norm  # its reciprocal, or zero
    cdef double* q
    cdef double* lb
    cdef double* ub
    cdef double* low
    cdef double* high
    cdef double* y
    cdef Trail x, Qx, Gx
    cdef double lipschitz, momentum, beta
    # A subclass's passes over its vectors: they do the `phase` at hand, on one of `parts`.
    cdef Task task, task_avx2
    cdef int phase, parts

    cdef int attach(
        self, Instance instance, Matrix G, Matrix transposed, cnp.ndarray rows, row_weight,
        Py_ssize_t variable_vectors, Py_ssize_t row_vectors,
    ) except -1:
        # G holds the instance's `rows` (int32), and `transposed` is G' as a matrix of its own, or
        # None. The arena is left with room for the given numbers of further vectors.
        cdef Py_ssize_t n = instance.n, p = G.rows
        if not is_index_vector(rows, p, sizeof(int)):
            raise ValueError("expected an int32 index for each row of G")
        self.instance, self.G, self.transposed, self.rows = instance, G, transposed, rows
        self.n, self.p, self.parts = n, p, parts_worth(instance.Q.threads, ENTRY_WORK * (n + p))
        self.row = integers(rows)
        variable_vectors += 9
        row_vectors += 8
        self.arena = Arena(variable_vectors * n + row_vectors * p, variable_vectors + row_vectors)
        self.row_weight, self.row_norm = self.arena.take(p), self.arena.take(p)
        self.reweigh(row_weight)
        self.q, self.lb, self.ub = self.arena.take(n), self.arena.take(n), self.arena.take(n)
        self.low, self.high, self.y = self.arena.take(p), self.arena.take(p), self.arena.take(p)
        self.x, self.Qx = take_trail(self.arena, n), take_trail(self.arena, n)
        self.Gx = take_trail(self.arena, p)
        return 0

    def reweigh(self, row_weight):
        cdef Py_ssize_t i
        copy(self.row_weight, vector_data(row_weight, self.p), self.p)
        for i in range(self.p):
            self.row_norm[i] = 1.0 / self.row_weight[i] if self.row_weight[i] != 0.0 else 0.0

    cdef double* take_copy(self, array, Py_ssize_t size) except NULL:
        cdef double* vector = self.arena.take(size)
        copy(vector, vector_data(array, size), size)
        return vector

    cdef double* take_reciprocal(self, const double* source, Py_ssize_t size) except NULL:
        cdef double* vector = self.arena.take(size)
        cdef Py_ssize_t i
        for i in range(size):
            vector[i] = 1.0 / source[i] if source[i] != 0.0 else 0.0
        return vector

    cdef int load(self) except -1:
        # The instance's vectors and point, in vectors that start on a cache line.
        cdef Py_ssize_t i, j
        copy(self.lb, self.instance.data.lb, self.n)
        copy(self.ub, self.instance.data.ub, self.n)
        with nogil:
            copy(self.q, self.instance.data.q, self.n)
            for i in range(self.p):
                self.low[i] = self.instance._low[self.row[i]]
                self.high[i] = self.instance._high[self.row[i]]
                self.y[i] = self.instance._y[self.row[i]] if self.row_weight[i] != 0.0 else 0.0
            for j in range(self.n):
                self.x.now[j] = self.x.old[j] = clip(self.instance._x[j], self.lb[j], self.ub[j])
            self.instance.Q.product(self.x.now, self.Qx.now)
            self.G.product(self.x.now, self.Gx.now)
            copy(self.Qx.old, self.Qx.now, self.n)
            copy(self.Gx.old, self.Gx.now, self.p)
        return raise_from_product()

    @cython.final
    cdef inline void store_point(self, const double* y) noexcept nogil:
        cdef Py_ssize_t i
        copy(self.instance._x, self.x.now, self.n)
        clear(self.instance._y, self.instance.p)
        for i in range(self.p):
            self.instance._y[self.row[i]] = y[i]

    @cython.final
    cdef inline Share run(self, int phase) noexcept nogil:
        # One pass over the vectors.
        self.phase = phase
        return in_parts(
            self.task_avx2 if instructions >= AVX2 else self.task, <void*>self, self.parts
        )

    @cython.final
    cdef inline void multiply_Gt(self, const double* y, double* out) noexcept nogil:
        if self.transposed is None:
            self.G.transposed_product(y, out)
        else:
            self.transposed.product(y, out)
