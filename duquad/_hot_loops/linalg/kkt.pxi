# The KKT system of a Newton step,
#   (Q + shift) dx + G' dy = top
#   G dx - softness * dy = bottom,
# with its scaling, its factor and iterative refinement.

cdef enum:
    RUIZ_ROUNDS = 6
    REFINEMENTS = 8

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
        self.ldl = LDL(*triangle, ordering, n)
        cdef Arena arena = Arena(6 * size + n, 7)
        self.arena, self.weight, self.diagonal = arena, arena.take(size), arena.take(size)
        self.inverse_weight = arena.take(size)
        self.norm, self.residual = arena.take(size), arena.take(size)
        self.refined, self.pull = arena.take(size), arena.take(n)
        cdef const int* index = integers(triangle[1])
        cdef const int* start = integers(triangle[2])
        with nogil:
            self.equilibrate(self.ldl.entries, index, start)

    cdef void equilibrate(
        self, const double* value, const int* index, const int* start
    ) noexcept nogil:
        # Ruiz's method, until every row's largest entry is within a factor of two of one.
        cdef Py_ssize_t n = self.n, size = n + self.p, i, k
        cdef double* scale = self.refined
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
        cdef Py_ssize_t j
        cdef double size = 0.0
        for j in range(self.n):
            size = larger(q[j] * q[j] * self.inverse_weight[self.p + j], size)
        size = larger(sqrt(size), self.mean_curvature)
        return size if size > 0.0 else 1.0

    cdef void factor(self, double cost_weight) noexcept nogil:
        self.cost_weight, self.has_norm = cost_weight, False
        self.ldl.factor(self.diagonal, cost_weight)

    cdef void factor_penalties(
        self, double proximal, const double* stiffness
    ) noexcept nogil:
        # For Q + proximal * (the variables' weights) + A' diag(stiffness) A, with A = (G; I).
        cdef Py_ssize_t n = self.n, p = self.p, i
        for i in range(n):
            self.diagonal[i] = proximal * self.weight[p + i] + stiffness[p + i]
        for i in range(p):
            self.diagonal[n + i] = -smaller(1.0 / stiffness[i], NO_PART)
        self.factor(1.0)

    def factorize(self, shift, softness, double cost_weight):
        """Factor with Q multiplied by `cost_weight`. Returns how many pivots had the wrong sign."""
        cdef Py_ssize_t i
        cdef const double* soft = vector_data(softness, self.p)
        copy(self.diagonal, vector_data(shift, self.n), self.n)
        enter_blas(self.Q.threads)
        with nogil:
            for i in range(self.p):
                self.diagonal[self.n + i] = -soft[i]
            self.factor(cost_weight)
        leave_blas()
        return self.ldl.faults

    cdef double find_residual(self, const double* right, const double* v) noexcept nogil:
        # Returns its norm over that of `right`: in the scaled variables, with large diagonal
        # entries scaled down to one.
        cdef Py_ssize_t n = self.n, p = self.p, i
        cdef double* r = self.residual
        cdef double norm = 0.0, size = 1e-300
        if not self.has_norm:
            for i in range(n):
                self.norm[i] = 1.0 / (self.weight[p + i] + self.diagonal[i])
            for i in range(p):
                self.norm[n + i] = self.weight[i] / (1.0 - self.weight[i] * self.diagonal[n + i])
            self.has_norm = True
        self.Q.product(v, r)
        self.G.product(v, r + n)
        self.G.transposed_product(v + n, self.pull)
        for i in range(n):
            r[i] = self.cost_weight * r[i] + self.pull[i]
        for i in range(n + p):
            r[i] = right[i] - r[i] - self.diagonal[i] * v[i]
            norm += self.norm[i] * r[i] * r[i]
            size += self.norm[i] * right[i] * right[i]
        return smaller(sqrt(norm / size), INFINITY)

    cdef double refine(self, const double* right, double* solution, double accuracy) noexcept nogil:
        # Until the relative residual, which it returns, is `accuracy` or stops falling.
        cdef Py_ssize_t i, size = self.n + self.p
        cdef double before, error = self.find_residual(right, solution)
        self.was_refined = error > accuracy
        for _ in range(REFINEMENTS):
            if not accuracy < error < INFINITY:
                break
            self.ldl.substitute(self.residual, self.refined)
            for i in range(size):
                self.refined[i] += solution[i]
            before, error = error, self.find_residual(right, self.refined)
            if not error < before:
                return before
            copy(solution, self.refined, size)
            if error > 0.3 * before:
                break
        return error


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
