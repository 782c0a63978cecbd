# The per-element loops of the barrier. Each finite bound of a stacked row is a side,
#   sign * (value - bound) + slack = 0,  with a multiplier `dual`.
# The equalities come first among the sides; their slack is zero and their multiplier free.

@cython.final
cdef class BarrierSides:
    cdef readonly Py_ssize_t count, equalities
    cdef Instance instance
    cdef Arena arena
    cdef tuple borrowed
    cdef const int* row
    cdef const double* sign
    cdef const double* bound
    cdef const double* row_weight  # of the stacked rows: the squares of their scale factors
    cdef double* slack
    cdef double* dual
    cdef double* x
    cdef double* stationarity
    cdef double* residual  # sign * (value - bound)
    cdef double* weight
    cdef double* correction
    cdef double* slack_change
    cdef double* dual_change
    # By stacked row.
    cdef double* multipliers
    cdef double* compliance  # one over the sum of its sides' weights
    cdef double* force
    cdef double* change

    def __cinit__(
        self, Instance instance not None, cnp.ndarray row, sign, bound, Py_ssize_t equalities,
        row_weight,
    ):
        cdef Py_ssize_t count = row.shape[0], n = instance.n, size = instance.p + n
        self.instance, self.count, self.equalities = instance, count, equalities
        self.borrowed = (row, sign, bound, row_weight)
        self.row, self.sign = integers(row), vector_data(sign, count)
        self.bound, self.row_weight = vector_data(bound, count), vector_data(row_weight, size)
        cdef Arena arena = Arena(7 * count + 2 * n + 4 * size, 13)
        self.arena, self.slack, self.dual = arena, arena.take(count), arena.take(count)
        self.x, self.stationarity = arena.take(n), arena.take(n)
        self.residual, self.weight = arena.take(count), arena.take(count)
        self.correction = arena.take(count)
        self.slack_change, self.dual_change = arena.take(count), arena.take(count)
        self.multipliers, self.compliance = arena.take(size), arena.take(size)
        self.force, self.change = arena.take(size), arena.take(size)

    def place(self, x, slack, dual):
        copy(self.x, vector_data(x, self.instance.n), self.instance.n)
        copy(self.slack, vector_data(slack, self.count), self.count)
        copy(self.dual, vector_data(dual, self.count), self.count)
        self.add_up(self.dual, self.multipliers)

    cdef void add_up(self, const double* by_side, double* by_row) noexcept nogil:
        cdef Py_ssize_t k
        clear(by_row, self.instance.p + self.instance.n)
        for k in range(self.count):
            by_row[self.row[k]] += self.sign[k] * by_side[k]

    def linearize(self):
        """Find the residuals at the point. Returns slack @ dual."""
        cdef Instance instance = self.instance
        cdef Py_ssize_t j, k, p = instance.p
        cdef double product = 0.0
        with nogil:
            instance.Q.product(self.x, self.stationarity)
            instance.G.transposed_product(self.multipliers, self.force)
            for j in range(instance.n):
                self.stationarity[j] += instance.data.q[j] + self.force[j] + self.multipliers[p + j]
            instance.G.product(self.x, self.change)
            copy(self.change + p, self.x, instance.n)
            for k in range(self.count):
                self.residual[k] = self.sign[k] * (self.change[self.row[k]] - self.bound[k])
                product += self.slack[k] * self.dual[k]
        return product

    def diagonals(self, double proximal, double softness, double inactive):
        """The shift and softness of the Newton system, given their scaled regularisations."""
        cdef Py_ssize_t n = self.instance.n, p = self.instance.p, i, k
        cdef cnp.ndarray shift = new_array(n, cnp.NPY_DOUBLE)
        cdef double* out = doubles(shift)
        cdef double* stiffness = self.compliance
        cdef double scale
        with nogil:
            clear(stiffness, p + n)
            for k in range(self.count):
                scale = self.row_weight[self.row[k]]
                if k < self.equalities:
                    self.weight[k] = scale / softness
                else:
                    scale *= self.dual[k]
                    self.weight[k] = scale / (
                        softness * self.dual[k] + self.row_weight[self.row[k]] * self.slack[k]
                    )
                stiffness[self.row[k]] += self.weight[k]
            for i in range(n):
                out[i] = proximal * self.row_weight[p + i] + stiffness[p + i]
            for i in range(p):
                self.compliance[i] = smaller(1.0 / stiffness[i], inactive)
        return shift, copied(self.compliance, p)

    def right_side(self, double target, bint corrected):
        """For a step towards slack * dual = target; `corrected` by the last direction's product."""
        cdef Py_ssize_t n = self.instance.n, p = self.instance.p, i, k
        cdef cnp.ndarray right = new_array(n + p, cnp.NPY_DOUBLE)
        cdef double* out = doubles(right)
        with nogil:
            clear(self.correction, self.count)
            for k in range(self.equalities, self.count if corrected else 0):
                self.correction[k] = (
                    target - self.slack_change[k] * self.dual_change[k]
                ) / self.dual[k]
            clear(self.force, p + n)
            for k in range(self.count):
                self.force[self.row[k]] += (
                    self.sign[k] * self.weight[k] * (self.residual[k] + self.correction[k])
                )
            for i in range(n):
                out[i] = -self.stationarity[i] - self.force[p + i]
            for i in range(p):
                out[n + i] = -self.force[i] * self.compliance[i]
        return right

    def expand(self, solution):
        """Take the system's solution as the direction.

        Returns how far the slacks and the multipliers can go along it, and slack @ dual there
        (for steps of at most one).
        """
        cdef Py_ssize_t n = self.instance.n, p = self.instance.p, i, k
        cdef const double* v = vector_data(solution, n + p)
        cdef double primal = 1e-300, dual = 1e-300, product = 0.0, relative, s, z
        with nogil:
            # The rows' change comes from dy, which has it without cancellation.
            for i in range(p):
                self.change[i] = (v[n + i] - self.force[i]) * self.compliance[i]
            copy(self.change + p, v, n)
            for k in range(self.count):
                self.dual_change[k] = self.weight[k] * (
                    self.sign[k] * self.change[self.row[k]] + self.residual[k] + self.correction[k]
                )
            for k in range(self.equalities, self.count):
                relative = self.dual_change[k] / self.dual[k]
                self.slack_change[k] = self.correction[k] - self.slack[k] * (1.0 + relative)
                primal = larger(-self.slack_change[k] / self.slack[k], primal)
                dual = larger(-relative, dual)
            primal, dual = 1.0 / primal, 1.0 / dual
            s, z = smaller(primal, 1.0), smaller(dual, 1.0)
            for k in range(self.equalities, self.count):
                product += (self.slack[k] + s * self.slack_change[k]) * (
                    self.dual[k] + z * self.dual_change[k]
                )
        return primal, dual, product

    def step(self, double primal, double dual):
        """Move and publish. Returns the directions of x and y, and their scaled norms."""
        cdef Instance instance = self.instance
        cdef Py_ssize_t n = instance.n, p = instance.p, i, k
        cdef const double* dx = self.change + p
        cdef double primal_move = 0.0, dual_move = 0.0
        with nogil:
            for k in range(self.count):
                self.slack[k] += primal * self.slack_change[k]
                self.dual[k] += dual * self.dual_change[k]
            for i in range(n):
                self.x[i] += primal * dx[i]
                primal_move += dx[i] * dx[i] * self.row_weight[p + i]
            self.add_up(self.dual, self.multipliers)
            self.add_up(self.dual_change, self.force)
            for i in range(p + n):
                dual_move += self.force[i] * self.force[i] / self.row_weight[i]
            copy(instance._x, self.x, n)
            copy(instance._multipliers, self.multipliers, p + n)
        return copied(dx, n), copied(self.force, p), sqrt(primal_move), dual * sqrt(dual_move)
