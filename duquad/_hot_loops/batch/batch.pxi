# Many instances on one exact oracle. The products before and after the active-set method are
# matrix-matrix products across a block of instances.

cdef enum:
    BATCH_BLOCK = 64
    # q, g, lower, upper, lb and ub.
    VECTOR_KINDS = 6


cdef struct Verdict:
    double objective
    double violation
    double stationarity
    double gap
    double error


@cython.final
cdef class BatchActiveSet:
    cdef Gram gram
    cdef Instance instance
    cdef ActiveSet active_set
    cdef Arena arena
    cdef Measures measures
    cdef double eps, eps_rel
    cdef const double* source[VECTOR_KINDS]
    cdef Py_ssize_t[VECTOR_KINDS] stride
    cdef double* dense_Q
    # A row for each instance of a block.
    cdef double* costs
    cdef double* free
    cdef double* Qx
    cdef double* Gx
    cdef double* Gty

    def __cinit__(self, Gram gram not None, Instance instance not None, double slack, tolerances):
        """The instance is overwritten. A complete `gram` is only read, so threads can share it."""
        if not gram.complete or gram.is_shifted:
            raise ValueError("a batch needs the whole of T, for a definite Q")
        cdef Py_ssize_t n = gram.n, p = gram.p
        self.gram, self.instance, self.active_set = gram, instance, ActiveSet(gram, instance, slack)
        cdef Arena arena = Arena(n * n + BATCH_BLOCK * (4 * n + 2 * p), 6)
        self.arena, self.dense_Q = arena, arena.take_unset(n * n)
        self.costs, self.free = arena.take(BATCH_BLOCK * n), arena.take(BATCH_BLOCK * (n + p))
        self.Qx, self.Gty = arena.take(BATCH_BLOCK * n), arena.take(BATCH_BLOCK * n)
        self.Gx = arena.take(BATCH_BLOCK * p)
        self.measures = Measures()
        self.eps, self.eps_rel = tolerances
        instance.Q.write_rows(0, n, self.dense_Q, n)

    def run(self, vectors, outputs, Py_ssize_t budget, Py_ssize_t crowd):
        """Solve each instance from a cold start; the `outputs` are filled by rows.

        `vectors` has q, g, lower, upper, lb and ub: None, or checked with a row an instance.
        """
        x, y, z, verdicts, steps = outputs
        cdef Py_ssize_t n = self.gram.n, p = self.gram.p, count = len(x), first = 0, k, size
        for k, size in enumerate((n, p, p, p, n, n)):
            self.source[k], self.stride[k] = NULL, size
            if vectors[k] is not None:
                self.source[k] = rows_data(vectors[k], count, size)
        cdef double* xs = rows_data(x, count, n)
        cdef double* ys = rows_data(y, count, p)
        cdef double* zs = rows_data(z, count, n)
        cdef Verdict* found = <Verdict*>rows_data(
            verdicts, count, sizeof(Verdict) // sizeof(double)
        )
        cdef double* taken = vector_data(steps, count)
        enter_blas(1)
        with nogil:
            while first < count:
                size = min(BATCH_BLOCK, count - first)
                self.solve_block(first, size, xs + first * n, ys + first * p, taken, budget, crowd)
                self.measure_block(first, size, xs + first * n, ys + first * p, zs, found)
                first += size
        leave_blas()

    cdef void load(self, Py_ssize_t index) noexcept nogil:
        cdef Vectors data = self.instance.data
        cdef double* target[VECTOR_KINDS]
        cdef const double* row
        cdef int k
        target[:] = [data.q, data.g, data.lower, data.upper, data.lb, data.ub]
        for k in range(VECTOR_KINDS):
            if self.source[k] != NULL:
                row = self.source[k] + index * self.stride[k]
                if k < 2:
                    copy(target[k], row, self.stride[k])
                else:
                    store_bounds(target[k], row, self.stride[k], 1.0 if k % 2 else -1.0)
        self.instance.stack_bounds()

    cdef void solve_block(
        self, Py_ssize_t first, Py_ssize_t count, double* x, double* y, double* taken,
        Py_ssize_t budget, Py_ssize_t crowd,
    ) noexcept nogil:
        cdef Py_ssize_t n = self.gram.n, p = self.gram.p, size = n + p, i, steps
        cdef const double* costs = self.costs
        if self.source[0] != NULL:
            costs = self.source[0] + first * n
        else:
            for i in range(count):
                copy(self.costs + i * n, self.instance.data.q, n)
        # free = -costs @ inv(Q) @ A.T
        matrix_product(
            False, count, size, n, -1.0, costs, n, self.gram.T + p * self.gram.stride,
            self.gram.stride, 0.0, self.free, size,
        )
        for i in range(count):
            self.load(first + i)
            self.active_set.empty_set()
            copy(self.active_set.free, self.free + i * size, size)
            steps = 0
            self.active_set.repair_set(budget, crowd, &steps)
            self.instance.clip_to_box()
            taken[first + i] = steps
            copy(x + i * n, self.instance._x, n)
            copy(y + i * p, self.instance._y, p)

    cdef void measure_block(
        self, Py_ssize_t first, Py_ssize_t count, const double* x, const double* y,
        double* z, Verdict* found,
    ) noexcept nogil:
        cdef Py_ssize_t n = self.gram.n, p = self.gram.p, i
        cdef const double* G = self.gram.dense_G
        matrix_product(False, count, n, n, 1.0, x, n, self.dense_Q, n, 0.0, self.Qx, n)
        if p:
            matrix_product(True, count, p, n, 1.0, x, n, G, n, 0.0, self.Gx, p)
            matrix_product(False, count, n, p, 1.0, y, p, G, n, 0.0, self.Gty, n)
        for i in range(count):
            self.load(first + i)
            copy(self.instance._x, x + i * n, n)
            copy(self.instance._y, y + i * p, p)
            copy(self.instance._values, self.Gx + i * p, p)
            copy(self.instance._Qx, self.Qx + i * n, n)
            copy(self.instance._Gty, self.Gty + i * n, n)
            self.instance.residual_norms(False, self.measures)
            judge_point(self.instance, self.eps, self.eps_rel, self.measures)
            found[first + i] = Verdict(
                self.measures.objective, self.measures.violation, self.measures.stationarity,
                self.measures.gap, self.measures.worst_error,
            )
            copy(z + (first + i) * n, self.instance._z, n)


cdef double* rows_data(array, Py_ssize_t rows, Py_ssize_t columns) except NULL:
    if not is_plain(array, 2) or array.shape != (rows, columns):
        raise ValueError(f"expected a C-ordered float64 array of shape {(rows, columns)}")
    return doubles(array)
