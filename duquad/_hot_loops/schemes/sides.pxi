# The barrier's point. Each finite bound of a stacked row is a side,
#   sign * (value - bound) + slack = 0,  with a multiplier `dual`.
# The equalities come first among the sides; their slack is zero and their multiplier free.

# A bound this many of its own units away would drag the starting point out with it.
cdef double DISTANT_BOUND = 1e3
# In the starting point, an equality weighs this much more than a bound, and x this much less.
cdef double EQUALITY_WEIGHT = 1e4, ORIGIN_WEIGHT = 1e-6
# Its slacks and multipliers are raised by this part of the mean slack, and at least by the second.
cdef double INWARD_SHIFT = 0.5, LEAST_SHIFT = 1e-4
# A slack takes up a residual that is this small beside it, which for a far bound is rounding.
cdef double ABSORBED = 1e-3
# A residual may be as large as would change the gap by this part, and this part of its own side.
cdef double GAP_SHARE = 0.1, LEAST_RESIDUAL = 1e-13


cdef class Sides(FactoredWorkspace):
    # About the largest error that the norms of the test for `solved` will have.
    cdef readonly double error
    cdef double eps, eps_rel, cost
    cdef double complementarity  # slack @ dual
    cdef double residual_gap  # what the residuals add to the gap
    # Norms in the scaled variables: of x and the multipliers, and the residuals that they may have.
    cdef double primal_size, dual_size, primal_allowance, dual_allowance
    cdef Py_ssize_t count, equalities
    cdef Arena sides
    cdef int* row
    cdef double* sign
    cdef double* bound
    cdef double* scale  # its row's weight
    cdef double* inverse_scale
    cdef double* slack
    cdef double* dual
    cdef double* residual  # sign * (value - bound)
    cdef double* weight
    cdef double* force  # by stacked row

    @cython.final
    cdef int list_sides(self, Py_ssize_t vectors) except -1:
        # `sides` is left with room for that many further vectors.
        cdef const double* low = self.instance._low
        cdef const double* high = self.instance._high
        cdef Py_ssize_t size = self.p + self.n, i, count = 0, equalities = 0
        for i in range(size):
            equalities += low[i] == high[i]
            count += (high[i] < INFINITY) + (-INFINITY < low[i] < high[i])
        cdef Arena arena = Arena((9 + vectors) * count, 9 + vectors)
        self.sides, self.count, self.equalities = arena, 0, equalities
        self.row, self.weight = <int*>arena.take_unset(count), arena.take_unset(count)
        self.sign, self.bound = arena.take_unset(count), arena.take_unset(count)
        self.scale, self.inverse_scale = arena.take_unset(count), arena.take_unset(count)
        self.slack, self.dual = arena.take_unset(count), arena.take_unset(count)
        self.residual = arena.take_unset(count)
        for i in range(size):
            if low[i] == high[i]:
                self.add_side(i, 1.0, high[i])
        for i in range(size):
            if low[i] < high[i] < INFINITY:
                self.add_side(i, 1.0, high[i])
        for i in range(size):
            if -INFINITY < low[i] < high[i]:
                self.add_side(i, -1.0, low[i])
        return 0

    @cython.final
    cdef inline void add_side(self, Py_ssize_t i, double sign, double bound) noexcept:
        cdef Py_ssize_t k = self.count
        self.row[k], self.sign[k], self.bound[k], self.count = <int>i, sign, bound, k + 1
        self.scale[k], self.inverse_scale[k] = self.kkt.weight[i], self.kkt.inverse_weight[i]

    @cython.final
    cdef void fit_bounds(self) noexcept nogil:
        # Least squares on all the bounds but the distant ones, which get no weight.
        cdef Py_ssize_t n = self.n, p = self.p, i, k
        clear(self.stiffness, p + n)
        clear(self.force, p + n)
        for k in range(self.count):
            self.weight[k] = self.cost * self.scale[k]
            if k < self.equalities:
                self.weight[k] *= EQUALITY_WEIGHT
            elif (
                self.sign[k] * self.bound[k] > DISTANT_BOUND * self.instance.value_unit(self.row[k])
            ):
                self.weight[k] = 0.0
            self.stiffness[self.row[k]] += self.weight[k]
            self.force[self.row[k]] += self.weight[k] * self.bound[k]
        self.kkt.factor_penalties(ORIGIN_WEIGHT * self.cost, self.stiffness)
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

    @cython.final
    cdef void shift_inside(self) noexcept nogil:
        # By the mean slack and not, as Mehrotra does, by the worst, which one row would decide.
        cdef Py_ssize_t k, near = 0
        cdef double total = 0.0, root
        for k in range(self.equalities, self.count):
            if self.weight[k]:
                total, near = total + fabs(self.slack[k]) * sqrt(self.scale[k]), near + 1
        cdef double mean = total / max(near, 1) + LEAST_SHIFT, shift = INWARD_SHIFT * mean
        for k in range(self.equalities, self.count):
            root = sqrt(self.scale[k])
            self.slack[k] = fabs(self.slack[k]) + shift / root
            self.dual[k] = larger(self.dual[k], 0.0) + shift * self.cost * root
            if not self.weight[k]:
                self.dual[k] *= smaller((mean + shift) / (root * self.slack[k]), 1.0)

    @cython.final
    cdef void linearize(self) noexcept nogil:
        # The multipliers by row, the residuals, and the estimate of the error.
        cdef Py_ssize_t n = self.n, p = self.p, i, k
        cdef const double* q = self.instance.data.q
        cdef const double* x = self.values + p
        cdef double product = 0.0, violation = 0.0, primal_scale = 0.0, objective = 0.0
        cdef double stationarity = 0.0, dual_scale = 0.0, squares = 0.0, priced = 0.0, pull, value
        clear(self.multipliers, p + n)
        self.kkt.G.product(x, self.values)
        for k in range(self.count):
            self.multipliers[self.row[k]] += self.sign[k] * self.dual[k]
            value = self.values[self.row[k]]
            primal_scale = larger(fabs(value), primal_scale)
            self.residual[k] = value = self.sign[k] * (value - self.bound[k])
            violation = larger(fabs(value) if k < self.equalities else value, violation)
            if fabs(value + self.slack[k]) < ABSORBED * self.slack[k]:
                self.slack[k] = -value
            product += self.slack[k] * self.dual[k]
            value += self.slack[k]
            priced += value * self.dual[k]
            squares += value * value * self.scale[k]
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
        self.complementarity = product
        self.residual_gap = fabs(priced) + fabs(dot(x, self.gradient, n))
        self.error = larger(
            larger(
                violation / (self.eps + self.eps_rel * primal_scale),
                stationarity / (self.eps + self.eps_rel * dual_scale),
            ),
            larger(product, self.residual_gap)
            / (self.eps * self.instance.objective_unit + self.eps_rel * fabs(objective)),
        )
        self.allow_residuals(
            sqrt(squares), weighted_norm(self.gradient, self.kkt.inverse_weight + p, n)
        )

    @cython.final
    cdef void allow_residuals(self, double primal, double dual) noexcept nogil:
        # Each side has its own allowance: in one norm of both, the larger hides an error in the
        # other, and a step that is taken on that loses feasibility for good.
        cdef double gap = GAP_SHARE * larger(self.complementarity, GAP_SHARE * self.residual_gap)
        self.primal_size = weighted_norm(self.values + self.p, self.kkt.weight + self.p, self.n)
        self.dual_size = weighted_norm(self.dual, self.inverse_scale, self.count)
        primal = larger(primal, gap / (self.dual_size + 1e-300))
        dual = larger(dual, gap / (self.primal_size + 1e-300))
        self.primal_allowance = clip(primal, LEAST_RESIDUAL * self.primal_size + 1e-100, 1e100)
        self.dual_allowance = clip(dual, LEAST_RESIDUAL * self.dual_size + 1e-100, 1e100)


cdef inline double weighted_norm(
    const double* vector, const double* weight, Py_ssize_t size
) noexcept nogil:
    return sqrt(weighted_dot(vector, vector, weight, size))
