# Instances that each have a dense Q or G of their own. One workspace serves them in turn.

cdef enum:
    STACK_REFINEMENTS = 2
    # A symmetric product is formed this many rows at a time, up to the diagonal.
    TRIANGLE_PANEL = 24

# Past this, Q's scaled condition leaves the exact oracle too few digits to tell it from singular.
cdef double STACK_CONDITION = 1e12


@cython.final
cdef class MatrixStack:
    """A matrix for each instance, or one for all."""

    cdef cnp.ndarray array
    cdef const double* first
    cdef Py_ssize_t rows, columns, step

    def __cinit__(self, array):
        if not (is_plain(array, 2) or is_plain(array, 3)):
            raise ValueError("expected a C-ordered float64 matrix, or a stack of them")
        self.array, self.first = array, doubles(array)
        cdef int last = self.array.ndim - 1
        self.rows, self.columns = self.array.shape[last - 1], self.array.shape[last]
        self.step = self.rows * self.columns if last == 2 else 0

    cdef int require(self, Py_ssize_t count, Py_ssize_t rows, Py_ssize_t columns) except -1:
        if (self.rows, self.columns) != (rows, columns) or self.step and len(self.array) != count:
            raise ValueError(f"expected one or {count} matrices of shape {(rows, columns)}")
        return 0

    cdef inline const double* at(self, Py_ssize_t index) noexcept nogil:
        return self.first + index * self.step


cpdef Py_ssize_t kept_size(Py_ssize_t n) noexcept nogil:
    """The numbers kept of an instance for its adjoint system.

    They are the working set's size, or -1; Q's inverse factor; and for each member its row of the
    set's factor, its number, and its pivot's reciprocal.
    """
    return 1 + n * (n + 2)


cdef inline Py_ssize_t panel_end(Py_ssize_t first, Py_ssize_t size) noexcept nogil:
    # The last panel takes along what is too little for another.
    return first + TRIANGLE_PANEL if first + TRIANGLE_PANEL + LINE_DOUBLES <= size else size


cdef Matrix blank_matrix(Py_ssize_t rows, Py_ssize_t columns):
    cdef Arena arena = Arena(rows * columns, 1)
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return Matrix(arena.shaped(arena.take(rows * columns), 2, shape))


@cython.final
cdef class StackActiveSet:
    cdef MatrixStack Q, G
    # Its matrices are this workspace's own, and change with the instance.
    cdef Instance instance
    cdef Gram gram
    cdef ActiveSet active_set
    cdef Arena arena
    cdef Measures measures
    cdef double eps, eps_rel
    cdef Py_ssize_t stride
    cdef double* inverse_factor  # of Q
    cdef double* inverse  # of Q, aligned as its copy in T is not
    cdef cnp.ndarray kept

    def __cinit__(self, Q, G, vectors, double slack, tolerances, kept):
        """Q counts by its symmetric part. `vectors` is a QP's block of those that are shared.

        `kept` is None, or gets a row of `kept_size` numbers for each instance.
        """
        self.Q, self.G = MatrixStack(Q), MatrixStack(G)
        cdef Py_ssize_t n = self.Q.rows
        self.instance = Instance(blank_matrix(n, n), blank_matrix(self.G.rows, n), vectors, 0.0)
        self.gram = Gram(self.instance)
        self.gram.take_matrices()
        self.gram.complete = True
        self.active_set = ActiveSet(self.gram, self.instance, slack)
        self.stride, self.kept = odd_stride(n), kept
        self.arena = Arena((2 * self.stride + 1) * n, 2)
        self.inverse_factor = self.arena.take(self.stride * n)
        self.inverse = self.arena.take((self.stride + 1) * n)
        self.measures = Measures()
        self.eps, self.eps_rel = tolerances

    def run(self, vectors, outputs, Py_ssize_t budget):
        """As in `BatchActiveSet`. The error is infinite where the active-set method did not end."""
        cdef BatchRows rows = BatchRows(self.instance, vectors, outputs)
        cdef Py_ssize_t width = kept_size(self.instance.n), i, steps
        cdef double* kept = NULL if self.kept is None else rows_data(self.kept, rows.count, width)
        cdef bint is_definite = False, is_optimal
        self.Q.require(rows.count, self.instance.n, self.instance.n)
        self.G.require(rows.count, self.instance.p, self.instance.n)
        enter_blas(1)
        with nogil:
            for i in range(rows.count):
                if self.Q.step or not i:
                    is_definite = self.invert_cost(self.Q.at(i))
                rows.load(i)
                steps = 0
                is_optimal = (
                    is_definite and self.fill_rows(self.G.at(i))
                    and self.solve(budget, &steps)
                )
                rows.store_point(i, steps)
                rows.store_verdict(i, self.measures)
                if not is_optimal:
                    rows.verdicts[i].error = INFINITY
                if kept != NULL:
                    kept[i * width] = -1.0
                    if rows.verdicts[i].error <= 1.0:
                        self.keep_factors(kept + i * width)
        leave_blas()

    cdef bint invert_cost(self, const double* source) noexcept nogil:
        # An entry that is not finite spoils a pivot.
        cdef Py_ssize_t n = self.instance.n, stride = self.stride, first = 0, last, i, j
        cdef double* Q = self.instance.Q.value
        cdef double* W = self.inverse_factor
        cdef double* inverse = self.inverse
        copy(Q, source, n * n)
        for i in range(n):
            for j in range(i, n):
                W[i * stride + j] = 0.5 * (Q[i * n + j] + Q[j * n + i])
                Q[i * n + j] = Q[j * n + i] = W[i * stride + j]
        self.instance.Q.write_diagonal(self.instance.curvature)
        if not invert_factor(W, stride, n, inverse):
            return False
        while first < n:
            last = panel_end(first, n)
            crossed_product(
                last - first, last, n - first, 1.0, W + first * (stride + 1), stride,
                W + first * stride, stride, 0.0, inverse + first * stride, stride,
            )
            for j in range(first):
                for i in range(first, last):
                    inverse[j * stride + i] = inverse[i * stride + j]
            first = last
        for j in range(n):
            copy(self.gram.inverse + j * self.gram.stride, inverse + j * stride, n)
            if not Q[j * (n + 1)] * inverse[j * (stride + 1)] < STACK_CONDITION:
                return False
        return True

    cdef bint fill_rows(self, const double* G) noexcept nogil:
        # False if an entry of G is not finite.
        cdef Py_ssize_t n = self.instance.n, p = self.instance.p, stride = self.gram.stride
        cdef Py_ssize_t first = 0, last, i, j
        cdef double* T = self.gram.T
        cdef double* below = T + p * stride
        # Reading G in order also brings it from memory sooner than the product would.
        if not all_finite(G, p * n):
            return False
        self.instance.G.value = <double*>G
        matrix_product(False, p, n, n, 1.0, G, n, self.inverse, self.stride, 0.0, T + p, stride)
        while first < p:
            last = panel_end(first, p)
            for j in range(n):
                for i in range(first, last):
                    below[j * stride + i] = T[i * stride + p + j]
            matrix_product(
                False, p - first, last - first, n, 1.0, G + first * n, n, below + first, stride,
                0.0, T + first * (stride + 1), stride,
            )
            for j in range(first, last):
                for i in range(last, p):
                    T[j * stride + i] = T[i * stride + j]
            first = last
        self.gram.note_diagonal(0, p + n)
        return True

    cdef bint solve(self, Py_ssize_t budget, Py_ssize_t* steps) noexcept nogil:
        cdef int refinements = 0
        self.active_set.find_free_values()
        self.active_set.seed_equalities()
        cdef Outcome outcome = self.active_set.repair_set(budget, self.gram.size, steps)
        while outcome == OPTIMAL:
            self.instance.take_products()
            self.instance.residual_norms(False, self.measures)
            judge_point(self.instance, self.eps, self.eps_rel, self.measures)
            if self.measures.worst_error <= CLEAR or refinements == STACK_REFINEMENTS:
                return True
            refinements += 1
            outcome = self.active_set.correct_point(self.instance, False)
            if outcome == UNFINISHED:
                outcome = self.active_set.repair_set(budget, self.gram.size, steps)
        return False

    cdef void keep_factors(self, double* kept) noexcept nogil:
        cdef Py_ssize_t i
        cdef Cholesky* factor = &self.active_set.factor
        cdef int row
        # A limit with no multiplier does not hold the solution.
        for i in range(factor.size - 1, -1, -1):
            row = self.active_set.members[i]
            if self.instance._multipliers[row] == 0.0 and not self.active_set.is_equality(row):
                self.active_set.remove_member(i)
        kept[0] = factor.size
        kept += 1
        for i in range(self.instance.n):
            copy(kept, self.inverse_factor + i * self.stride, i + 1)
            kept += i + 1
        for i in range(factor.size):
            copy(kept, factor.lower + i * factor.stride, i)
            kept[i], kept[i + 1] = self.active_set.members[i], factor.reciprocal[i]
            kept += i + 2
