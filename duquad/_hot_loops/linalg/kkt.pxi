# The KKT system of a Newton step,
#   (Q + shift) dx + G' dy = top
#   G dx - softness * dy = bottom,
# with its scaling, its factor and iterative refinement.

cdef enum:
    RUIZ_ROUNDS = 6
    REFINEMENTS = 6

# The part of a rounded Q's shift that is tried first, and the factor between tries.
cdef double LEAST_SHARE = 1e-3, SHIFT_GROWTH = 2.0
# A refinement that leaves this part of the error is the last.
cdef double SLOW_REFINEMENT = 0.7
# The softness of a row that takes no part, or the shift of a variable that is held.
cdef double NO_PART = 1e100
INACTIVE = NO_PART


def assemble_kkt(Matrix Q not None, Matrix G not None):
    """The upper triangle of ((Q, G'), (G, 0)) as CSC arrays (data, indices, indptr).

    Every column ends with its diagonal entry, stored even when it is zero.
    """
    cdef Py_ssize_t n = Q.rows, size = n + G.rows, i, j, k, at = 0
    cdef Py_ssize_t room = Q.entries // 2 + G.entries + size
    if room >= 2 ** 30:
        raise ValueError("the problem has too many entries to factorize")
    cdef cnp.ndarray values = new_array(room, cnp.NPY_DOUBLE)
    cdef cnp.ndarray indices = new_array(room, cnp.NPY_INT)
    cdef cnp.ndarray starts = new_array(size + 1, cnp.NPY_INT)
    cdef double* value = doubles(values)
    cdef int* row = integers(indices)
    cdef int* start = integers(starts)
    cdef double diagonal
    with nogil:
        for i in range(size):
            start[i], diagonal = at, 0.0
            if i < n:
                for k in range(Q.row_start(i), Q.row_start(i + 1)):
                    j = Q.column_at(i, k)
                    if j >= i:
                        diagonal = Q.value[k] if j == i else 0.0
                        break
                    if Q.value[k] != 0.0:
                        value[at], row[at] = Q.value[k], j
                        at += 1
            else:
                for k in range(G.row_start(i - n), G.row_start(i - n + 1)):
                    value[at], row[at] = G.value[k], G.column_at(i - n, k)
                    at += G.value[k] != 0.0
            value[at], row[at] = diagonal, i
            at += 1
        start[size] = at
    return values[:at], indices[:at], starts


@cython.final
cdef class KKT:
    def __cinit__(self, Matrix Q not None, Matrix G not None, tuple triangle, ordering):
        cdef Py_ssize_t n = Q.rows, size = n + G.rows
        self.Q, self.G, self.n, self.p = Q, G, n, G.rows
        self.parts = parts_worth(Q.threads, ENTRY_WORK * size)
        self.ldl = LDL(*triangle, ordering, n, Q.threads)
        cdef Arena arena = Arena(5 * size + n + 2 * REFINEMENTS * padded(size), 7)
        self.arena, self.weight, self.diagonal = arena, arena.take(size), arena.take(size)
        self.inverse_weight = arena.take(size)
        self.norm, self.residual = arena.take(size), arena.take(size)
        self.pull, self.steps = arena.take(n), arena.take_unset(2 * REFINEMENTS * padded(size))
        cdef const int* index = integers(triangle[1])
        cdef const int* start = integers(triangle[2])
        with nogil:
            self.equilibrate(self.ldl.entries, index, start)

    cdef void equilibrate(
        self, const double* value, const int* index, const int* start
    ) noexcept nogil:
        # Ruiz's method, until every row's largest entry is within a factor of two of one.
        cdef Py_ssize_t n = self.n, size = n + self.p, i, k
        cdef double* scale = self.norm
        cdef double* largest = self.residual
        cdef double entry, own, spread
        for i in range(size):
            scale[i] = 1.0
        for _ in range(RUIZ_ROUNDS):
            for i in range(size):
                own = largest[i] = 0.0
                for k in range(start[i], start[i + 1]):
                    entry = fabs(value[k]) * scale[index[k]] * scale[i]
                    own, largest[index[k]] = larger(entry, own), larger(entry, largest[index[k]])
                largest[i] = own
            spread = 0.0
            for i in range(size):
                if largest[i] > 0.0:
                    scale[i] /= sqrt(largest[i])
                    spread = larger(fabs(largest[i] - 1.25), spread)
            if spread <= 0.75:
                break
        for i in range(n):
            self.weight[self.p + i] = 1.0 / (scale[i] * scale[i])
            self.mean_curvature += value[start[i + 1] - 1] * scale[i] * scale[i] / n
        for i in range(self.p):
            self.weight[i] = scale[n + i] * scale[n + i]
        for i in range(size):
            self.inverse_weight[i] = 1.0 / self.weight[i]

    cdef double cost_size(self, const double* q) noexcept nogil:
        # The size of the objective's coefficients in the scaled variables.
        cdef double size = weighted_dot(q, q, self.inverse_weight + self.p, self.n) / self.n
        size = larger(sqrt(size), self.mean_curvature)
        return size if size > 0.0 else 1.0

    cdef void factor(self, double cost_weight) noexcept nogil:
        self.cost_weight = cost_weight
        self.ldl.factor(self.diagonal, cost_weight)

    cdef void factor_penalties(
        self, double proximal, const double* stiffness
    ) noexcept nogil:
        # For Q + proximal * (the variables' weights) + A' diag(stiffness) A, with A = (G; I).
        self.each_part(<Task>set_penalties, NULL, proximal, stiffness, NULL)
        self.factor(1.0)
        if self.rounding_shift == NULL:
            return
        # The least part of the shift that leaves the step's problem convex, much as in IPOPT.
        cdef double added = 0.0, share = larger(self.shifted_share / SHIFT_GROWTH, LEAST_SHARE)
        while self.ldl.faults and added < 1.0 and not self.ldl.is_cancelled:
            add_multiple(self.diagonal, share - added, self.rounding_shift, self.n)
            self.factor(1.0)
            self.shifted_share = added = share
            share *= SHIFT_GROWTH

    def allow_for_rounding(self, shift):
        """Q is indefinite, and definite with this added to its diagonal."""
        self.rounding_shift, self.rounding = vector_data(shift, self.n), shift

    def factorize(self, shift, softness, double cost_weight):
        """Factor with Q multiplied by `cost_weight`. Returns how many pivots had the wrong sign."""
        cdef Py_ssize_t i
        cdef const double* soft = vector_data(softness, self.p)
        copy(self.diagonal, vector_data(shift, self.n), self.n)
        enter_blas(1)
        with nogil:
            for i in range(self.p):
                self.diagonal[self.n + i] = -soft[i]
            self.factor(cost_weight)
        leave_blas()
        return self.ldl.faults

    cdef void weigh_residuals(self, double top, double bottom) noexcept nogil:
        # From now on an error of one is this much in each block: in the scaled variables, with
        # large diagonal entries scaled down to `balance`.
        cdef double[2] errors = [top, bottom]
        self.each_part(<Task>set_norm, NULL, 0.0, errors, NULL)

    cdef double each_part(
        self, Task task, double* out, double factor, const double* a, const double* b
    ) noexcept nogil:
        cdef Operands operands = Operands(<void*>self, out, factor, a, b)
        return in_parts(task, &operands, self.parts).sums[0]

    cdef double weighed_product(self, const double* a, const double* b) noexcept nogil:
        return self.each_part(<Task>sum_weighed, NULL, 0.0, a, b)

    cdef void add(self, double* out, double factor, const double* vector) noexcept nogil:
        self.each_part(<Task>add_part, out, factor, vector, NULL)

    cdef void multiply(self, const double* v, double* out) noexcept nogil:
        self.Q.product(v, out)
        self.G.product(v, out + self.n)
        self.G.transposed_product(v + self.n, self.pull)
        self.each_part(<Task>finish_product, out, self.cost_weight, v, self.pull)

    cdef double refine(self, const double* right, double* solution) noexcept nogil:
        # Until the error, which it returns, is one or stops falling. These are the steps of the
        # generalised conjugate residual method: unlike plain refinement, it mends a factor that
        # is wrong in a few directions.
        cdef Py_ssize_t stride = padded(self.n + self.p), k, earlier
        cdef double* residual = self.residual
        cdef double* step
        cdef double* image
        cdef double[REFINEMENTS] lengths
        cdef double share, before
        self.multiply(solution, residual)
        self.each_part(<Task>subtract_from, residual, 0.0, right, NULL)
        cdef double error = sqrt(self.weighed_product(residual, residual))
        self.refinements = 0
        for k in range(REFINEMENTS):
            if not 1.0 < error < INFINITY:
                break
            step = self.steps + 2 * k * stride
            image = step + stride
            self.ldl.substitute(residual, step)
            self.multiply(step, image)
            self.refinements += 1
            for earlier in range(k):
                share = self.weighed_product(image, self.steps + (2 * earlier + 1) * stride)
                share /= -lengths[earlier]
                self.add(step, share, self.steps + 2 * earlier * stride)
                self.add(image, share, self.steps + (2 * earlier + 1) * stride)
            lengths[k] = self.weighed_product(image, image)
            if not 0.0 < lengths[k] < INFINITY:
                break
            share = self.weighed_product(image, residual) / lengths[k]
            self.add(solution, share, step)
            self.add(residual, -share, image)
            before, error = error, sqrt(self.weighed_product(residual, residual))
            if k and error > SLOW_REFINEMENT * before:
                break
        return smaller(error, INFINITY)


def is_dominant(Matrix Q not None):
    """Whether each diagonal entry is at least the rest of its row, which proves Q semidefinite."""
    cdef Py_ssize_t i, k
    cdef double rest = 0.0
    with nogil:
        for i in range(Q.rows):
            rest = 0.0
            for k in range(Q.row_start(i), Q.row_start(i + 1)):
                rest += -1.000000001 * Q.value[k] if Q.column_at(i, k) == i else fabs(Q.value[k])
            if rest > 0.0:
                break
    return not rest > 0.0
