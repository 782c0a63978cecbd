# The barrier's steps. Each finite bound of a stacked row is a side,
#   sign * (value - bound) + slack = 0,  with a multiplier `dual`.
# The equalities come first among the sides; their slack is zero and their multiplier free.

# A scaled bound beyond this would drag the starting point out with it.
cdef double FAR_BOUND = 1e9
cdef double TO_BOUNDARY = 0.995
# Relative residuals of a solve: what the predictor and the step need, and what shows that the
# factor has broken down. The next step corrects what is left.
cdef double PREDICTOR_ACCURACY = 1e-2, STEP_ACCURACY = 1e-4, BREAKDOWN = 0.1
# From one step to the next that residual grows by less than this, so it need not always be found.
cdef double RESIDUAL_GROWTH = 300.0


cdef struct Lengths:
    double primal
    double dual


@cython.final
cdef class BarrierSteps(FactoredWorkspace):
    # Of the point: slack @ dual; the scaled norms of the residuals; and about the errors that the
    # norms of the test for `solved` will have, with the largest of them.
    cdef readonly double complementarity, primal_residual, dual_residual
    cdef readonly double primal_error, dual_error, error
    # Of the last step: the scaled norms of its directions.
    cdef readonly double primal_move, dual_move
    cdef Py_ssize_t count, equalities
    cdef double eps, eps_rel, solve_error
    cdef int* row
    cdef double* sign
    cdef double* bound
    cdef double* scale  # its row's weight
    cdef double* slack
    cdef double* dual
    cdef double* inverse_slack
    cdef double* inverse_dual
    cdef double* residual  # sign * (value - bound)
    cdef double* weight
    cdef double* correction
    cdef double* slack_change
    cdef double* dual_change
    cdef double* force  # by stacked row
    cdef Arena sides

    def __init__(self, Instance instance not None, KKT kkt not None, double eps, double eps_rel):
        self.attach(instance, kkt, 1)
        self.force, self.eps, self.eps_rel = self.arena.take(self.p + self.n), eps, eps_rel

    cdef int list_sides(self) except -1:
        cdef const double* low = self.instance._low
        cdef const double* high = self.instance._high
        cdef Py_ssize_t size = self.p + self.n, i, count = 0, equalities = 0, k = 0
        for i in range(size):
            equalities += low[i] == high[i]
            count += (high[i] < INFINITY) + (-INFINITY < low[i] < high[i])
        cdef Arena arena = Arena(13 * count, 13)
        self.sides, self.count, self.equalities = arena, count, equalities
        self.row = <int*>arena.take_unset(count)
        self.sign, self.bound = arena.take_unset(count), arena.take_unset(count)
        self.scale, self.slack = arena.take_unset(count), arena.take_unset(count)
        self.inverse_slack, self.inverse_dual = arena.take_unset(count), arena.take_unset(count)
        self.residual, self.weight = arena.take_unset(count), arena.take_unset(count)
        self.correction, self.slack_change = arena.take_unset(count), arena.take_unset(count)
        self.dual, self.dual_change = arena.take_unset(count), arena.take_unset(count)
        for i in range(size):
            if low[i] == high[i]:
                self.put_side(k, i, 1.0, high[i])
                k += 1
        for i in range(size):
            if low[i] < high[i] < INFINITY:
                self.put_side(k, i, 1.0, high[i])
                k += 1
        for i in range(size):
            if -INFINITY < low[i] < high[i]:
                self.put_side(k, i, -1.0, low[i])
                k += 1
        return 0

    cdef inline void put_side(self, Py_ssize_t k, Py_ssize_t i, double sign, double bound) noexcept:
        self.row[k], self.sign[k], self.bound[k] = <int>i, sign, bound
        self.scale[k] = self.kkt.weight[i]

    def start(self, double cost):
        """Least squares on all the bounds, then shifted inside them. One factorization."""
        self.list_sides()
        enter_blas(self.kkt.Q.threads)
        with nogil:
            self.fit_bounds(cost)
            self.shift_inside(cost)
            self.linearize()
        leave_blas()

    cdef inline bint is_near(self, Py_ssize_t k) noexcept nogil:
        return self.bound[k] * self.bound[k] * self.scale[k] <= FAR_BOUND * FAR_BOUND

    cdef void fit_bounds(self, double cost) noexcept nogil:
        cdef Py_ssize_t n = self.n, p = self.p, i, k
        clear(self.stiffness, p + n)
        clear(self.force, p + n)
        for k in range(self.count):
            self.weight[k] = cost * self.scale[k] * (1e4 if k < self.equalities else 1.0)
            if k >= self.equalities and not self.is_near(k):
                self.weight[k] = 0.0
            self.stiffness[self.row[k]] += self.weight[k]
            self.force[self.row[k]] += self.weight[k] * self.bound[k]
        self.kkt.factor_penalties(1e-6 * cost, self.stiffness)
        for i in range(n):
            self.right[i] = self.force[p + i] - self.instance.data.q[i]
        for i in range(p):
            self.right[n + i] = -self.force[i] * self.kkt.diagonal[n + i]
        self.kkt.ldl.substitute(self.right, self.solution)
        copy(self.values + p, self.solution, n)
        self.kkt.G.product(self.solution, self.values)
        for k in range(self.count):
            self.slack[k] = self.sign[k] * (self.bound[k] - self.values[self.row[k]])
            self.dual[k] = -self.weight[k] * self.slack[k]
        clear(self.slack, self.equalities)
        clear(self.slack_change, self.equalities)
        self.solve_error = INFINITY

    cdef void shift_inside(self, double cost) noexcept nogil:
        # Mehrotra's shifts, in the scaled variables, make both positive and their products alike.
        cdef Py_ssize_t k, first = self.equalities, near = 0
        cdef double* s = self.slack
        cdef double* z = self.dual
        cdef double* root = self.weight
        cdef double least_s = 0.0, least_z = 0.0, product = 0.0, sum_s = 0.0, sum_z = 0.0
        for k in range(first, self.count):
            root[k] = sqrt(self.scale[k])
            s[k], z[k] = s[k] * root[k], z[k] / (cost * root[k])
            least_s, least_z = smaller(s[k], least_s), smaller(z[k], least_z)
        for k in range(first, self.count):
            s[k], z[k] = s[k] + (1e-4 - 1.5 * least_s), z[k] + (1e-4 - 1.5 * least_z)
            if self.is_near(k):
                product, near = product + s[k] * z[k], near + 1
                sum_s, sum_z = sum_s + s[k], sum_z + z[k]
        for k in range(first, self.count):
            if near:
                s[k] += 0.5 * product / sum_z
                z[k] = z[k] + 0.5 * product / sum_s if self.is_near(k) else product / near / s[k]
            else:
                z[k] = 1.0 / s[k]
            s[k], z[k] = s[k] / root[k], z[k] * cost * root[k]

    cdef void linearize(self) noexcept nogil:
        # The multipliers by row, the residuals, and the estimate of the error.
        cdef Py_ssize_t n = self.n, p = self.p, i, k
        cdef const double* q = self.instance.data.q
        cdef const double* x = self.values + p
        cdef double product = 0.0, violation = 0.0, primal_scale = 0.0, objective = 0.0
        cdef double stationarity = 0.0, dual_scale = 0.0, pull, value
        cdef double primal_squares = 0.0, dual_squares = 0.0
        clear(self.multipliers, p + n)
        self.kkt.G.product(x, self.values)
        for k in range(self.count):
            self.multipliers[self.row[k]] += self.sign[k] * self.dual[k]
            value = self.values[self.row[k]]
            self.residual[k] = self.sign[k] * (value - self.bound[k])
            product += self.slack[k] * self.dual[k]
            primal_scale, value = larger(fabs(value), primal_scale), self.residual[k]
            violation = larger(fabs(value) if k < self.equalities else value, violation)
            value += self.slack[k]
            primal_squares += value * value * self.scale[k]
        self.kkt.Q.product(x, self.gradient)
        self.kkt.G.transposed_product(self.multipliers, self.force)
        for i in range(n):
            pull = self.force[i] + self.multipliers[p + i]
            objective += x[i] * (0.5 * self.gradient[i] + q[i])
            value = larger(fabs(self.gradient[i]), fabs(q[i]))
            dual_scale = larger(larger(fabs(pull), value), dual_scale)
            primal_scale = larger(fabs(x[i]), primal_scale)
            self.gradient[i] += q[i] + pull
            stationarity = larger(fabs(self.gradient[i]), stationarity)
            dual_squares += self.gradient[i] * self.gradient[i] * self.kkt.inverse_weight[p + i]
        self.complementarity = product
        self.primal_residual, self.dual_residual = sqrt(primal_squares), sqrt(dual_squares)
        self.primal_error = violation / (self.eps + self.eps_rel * primal_scale)
        self.dual_error = stationarity / (self.eps + self.eps_rel * dual_scale)
        product /= self.eps + self.eps_rel * fabs(objective)
        self.error = larger(larger(self.primal_error, self.dual_error), product)

    def step(self, double proximal, double softness):
        """Factor with these scaled regularisations, and take one predictor-corrector step.

        False, and no step, if the factor has broken down.
        """
        cdef bint taken
        enter_blas(self.kkt.Q.threads)
        with nogil:
            taken = self.barrier_step(proximal, softness)
        leave_blas()
        return taken

    cdef bint barrier_step(self, double proximal, double softness) noexcept nogil:
        cdef Py_ssize_t k, first = self.equalities
        cdef double predicted = 0.0, target
        cdef Lengths most
        self.factor(proximal, softness)
        self.solve_error = INFINITY if self.kkt.ldl.faults else RESIDUAL_GROWTH * self.solve_error
        clear(self.correction, self.count)
        if first < self.count:
            if not self.find_direction(PREDICTOR_ACCURACY, &most):
                return False
            most = Lengths(smaller(most.primal, 1.0), smaller(most.dual, 1.0))
            for k in range(first, self.count):
                predicted += (self.slack[k] + most.primal * self.slack_change[k]) * (
                    self.dual[k] + most.dual * self.dual_change[k]
                )
            target = smaller(predicted / self.complementarity, 1.0) ** 3
            target *= self.complementarity / (self.count - first)
            for k in range(first, self.count):
                self.correction[k] = self.inverse_dual[k] * (
                    target - self.slack_change[k] * self.dual_change[k]
                )
        if not self.find_direction(STEP_ACCURACY, &most):
            return False
        self.move(smaller(TO_BOUNDARY * most.primal, 1.0), smaller(TO_BOUNDARY * most.dual, 1.0))
        self.linearize()
        return True

    cdef void factor(self, double proximal, double softness) noexcept nogil:
        cdef Py_ssize_t k
        cdef double stiffest = 1.0 / softness
        cdef double* s = self.slack
        cdef double* z = self.dual
        for k in range(self.equalities):
            self.weight[k] = self.scale[k] * stiffest
        for k in range(self.equalities, self.count):
            self.weight[k] = self.scale[k] * z[k] / (softness * z[k] + self.scale[k] * s[k])
        for k in range(self.equalities, self.count):
            self.inverse_slack[k] = 1.0 / s[k]
        for k in range(self.equalities, self.count):
            self.inverse_dual[k] = 1.0 / z[k]
        clear(self.stiffness, self.p + self.n)
        for k in range(self.count):
            self.stiffness[self.row[k]] += self.weight[k]
        self.kkt.factor_penalties(proximal, self.stiffness)

    cdef bint find_direction(self, double accuracy, Lengths* most) noexcept nogil:
        # Towards slack * dual = correction * dual, with how far each can go along it.
        cdef Py_ssize_t n = self.n, p = self.p, i, k
        cdef const double* diagonal = self.kkt.diagonal + n
        cdef double primal = 1e-300, dual = 1e-300, relative, change
        clear(self.force, p + n)
        for k in range(self.count):
            self.force[self.row[k]] += (
                self.sign[k] * self.weight[k] * (self.residual[k] + self.correction[k])
            )
        for i in range(n):
            self.right[i] = -self.gradient[i] - self.force[p + i]
        for i in range(p):
            self.right[n + i] = self.force[i] * diagonal[i]
        self.kkt.ldl.substitute(self.right, self.solution)
        if self.solve_error > accuracy:
            self.solve_error = self.kkt.refine(self.right, self.solution, accuracy)
            if not self.solve_error < BREAKDOWN:
                return False
            self.solve_error = INFINITY if self.kkt.was_refined else larger(self.solve_error, 1e-15)
        # The rows' change comes from dy, which has it without cancellation.
        for i in range(p):
            self.change[i] = (self.force[i] - self.solution[n + i]) * diagonal[i]
        copy(self.change + p, self.solution, n)
        for k in range(self.equalities):
            self.dual_change[k] = self.weight[k] * (self.change[self.row[k]] + self.residual[k])
        for k in range(self.equalities, self.count):
            self.dual_change[k] = change = self.weight[k] * (
                self.sign[k] * self.change[self.row[k]] + self.residual[k] + self.correction[k]
            )
            relative = change * self.inverse_dual[k]
            self.slack_change[k] = change = self.correction[k] - self.slack[k] * (1.0 + relative)
            primal, dual = larger(-change * self.inverse_slack[k], primal), larger(-relative, dual)
        most[0] = Lengths(1.0 / primal, 1.0 / dual)
        return True

    cdef void move(self, double primal, double dual) noexcept nogil:
        cdef Py_ssize_t n = self.n, p = self.p, i, k
        clear(self.multiplier_change, p + n)
        for k in range(self.count):
            self.slack[k] += primal * self.slack_change[k]
            self.dual[k] += dual * self.dual_change[k]
            self.multiplier_change[self.row[k]] += self.sign[k] * self.dual_change[k]
        for i in range(p, p + n):
            self.values[i] += primal * self.change[i]
        self.primal_move = weighted_norm(self.change + p, self.kkt.weight + p, n)
        self.dual_move = dual * weighted_norm(
            self.multiplier_change, self.kkt.inverse_weight, p + n
        )


cdef inline double weighted_norm(
    const double* v, const double* weight, Py_ssize_t size
) noexcept nogil:
    # Four sums, which do not wait for each other.
    cdef double s0 = 0.0, s1 = 0.0, s2 = 0.0, s3 = 0.0
    cdef Py_ssize_t i = 0
    while i + 4 <= size:
        s0 += v[i] * v[i] * weight[i]
        s1 += v[i + 1] * v[i + 1] * weight[i + 1]
        s2 += v[i + 2] * v[i + 2] * weight[i + 2]
        s3 += v[i + 3] * v[i + 3] * weight[i + 3]
        i += 4
    while i < size:
        s0 += v[i] * v[i] * weight[i]
        i += 1
    return sqrt((s0 + s2) + (s1 + s3))
