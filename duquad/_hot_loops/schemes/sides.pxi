# The barrier's point. Each finite bound of a stacked row is a side,
#   sign * (value - bound) + slack = 0,  with a multiplier `dual`.
# An equality is one side, whose slack is zero and whose multiplier is free.

# In the starting point, an equality weighs this much more than a bound, and x this much less.
cdef double EQUALITY_WEIGHT = 1e4, ORIGIN_WEIGHT = 1e-6
# Its slacks and multipliers are raised by this part of the mean slack, and at least by the second.
cdef double INWARD_SHIFT = 0.5, LEAST_SHIFT = 1e-4
# A slack takes up a residual that is this small beside it, which for a far bound is rounding.
cdef double ABSORBED = 1e-3
# A residual may be as large as would change the gap by this part, and this part of its own side.
cdef double GAP_SHARE = 0.1, LEAST_RESIDUAL = 1e-13


cdef enum:
    EQUALITY
    UPPER
    LOWER


cdef struct Section:
    # One thread's rows and variables, and their sides, of which the equalities come first.
    Span rows
    Span variables
    Py_ssize_t first, inequalities, last


cdef class Sides(FactoredWorkspace):
    # About the largest error that the norms of the test for `solved` will have.
    cdef readonly double error
    cdef double eps, eps_rel, cost
    cdef double complementarity  # slack @ dual
    cdef double residual_gap  # what the residuals add to the gap
    # Norms in the scaled variables: of x and the multipliers, and the residuals that they may have.
    cdef double primal_size, dual_size, primal_allowance, dual_allowance
    cdef Py_ssize_t count, equalities
    cdef Section* sections
    cdef int parts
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
        cdef int part, parts = self.kkt.parts
        cdef Py_ssize_t records = parts * sizeof(Section) // sizeof(double) + 1
        cdef Arena arena = Arena((9 + vectors) * count + records, 10 + vectors)
        self.sides, self.count, self.equalities, self.parts = arena, count, equalities, parts
        self.sections = <Section*>arena.take_unset(records)
        self.row, self.weight = <int*>arena.take_unset(count), arena.take_unset(count)
        self.sign, self.bound = arena.take_unset(count), arena.take_unset(count)
        self.scale, self.inverse_scale = arena.take_unset(count), arena.take_unset(count)
        self.slack, self.dual = arena.take_unset(count), arena.take_unset(count)
        self.residual = arena.take_unset(count)
        cdef Share share
        cdef Section* own
        share.parts, count = parts, 0
        for part in range(parts):
            own, share.part = self.sections + part, part
            own.rows, own.variables = even_span(self.p, &share), even_span(self.n, &share)
            own.first = count
            count = own.inequalities = self.add_sides(own, EQUALITY, count)
            count = self.add_sides(own, UPPER, count)
            count = own.last = self.add_sides(own, LOWER, count)
        return 0

    @cython.final
    cdef Py_ssize_t add_sides(self, const Section* own, int kind, Py_ssize_t k) noexcept:
        # From the side k on. Returns the next.
        cdef const double* low = self.instance._low
        cdef const double* high = self.instance._high
        cdef const double* bound = low if kind == LOWER else high
        cdef Span span = own.rows
        cdef Py_ssize_t i
        for _ in range(2):
            for i in range(span.first, span.last):
                if fabs(bound[i]) < INFINITY and (low[i] == high[i]) == (kind == EQUALITY):
                    self.row[k], self.bound[k] = <int>i, bound[i]
                    self.sign[k] = -1.0 if kind == LOWER else 1.0
                    self.scale[k] = self.kkt.weight[i]
                    self.inverse_scale[k] = self.kkt.inverse_weight[i]
                    k += 1
            span = self.stacked(own.variables)
        return k

    @cython.final
    cdef inline Span stacked(self, Span variables) noexcept nogil:
        return Span(self.p + variables.first, self.p + variables.last)

    @cython.final
    cdef inline void clear_section(self, double* by_row, const Section* own) noexcept nogil:
        clear_span(by_row, own.rows)
        clear_span(by_row, self.stacked(own.variables))

    @cython.final
    cdef inline bint is_equality(self, Py_ssize_t k) noexcept nogil:
        return self.instance._low[self.row[k]] == self.instance._high[self.row[k]]

    @cython.final
    cdef void fit_bounds(self) noexcept nogil:
        # Least squares on all the bounds.
        cdef Py_ssize_t n = self.n, p = self.p, i, k
        clear(self.stiffness, p + n)
        clear(self.force, p + n)
        for k in range(self.count):
            self.weight[k] = self.cost * self.scale[k]
            if self.is_equality(k):
                self.weight[k] *= EQUALITY_WEIGHT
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
            if self.is_equality(k):
                self.slack[k] = 0.0

    @cython.final
    cdef void shift_inside(self) noexcept nogil:
        # By the mean slack and not, as Mehrotra does, by the worst, which one row would decide.
        cdef Py_ssize_t k
        cdef double total = 0.0, root
        for k in range(self.count):
            total += fabs(self.slack[k]) * sqrt(self.scale[k])
        cdef double mean = total / max(self.count - self.equalities, 1) + LEAST_SHIFT
        cdef double shift = INWARD_SHIFT * mean
        for k in range(self.count):
            if self.is_equality(k):
                continue
            root = sqrt(self.scale[k])
            self.slack[k] = fabs(self.slack[k]) + shift / root
            self.dual[k] = larger(self.dual[k], 0.0) + shift * self.cost * root

    @cython.final
    cdef void linearize(self) noexcept nogil:
        # The multipliers by row, the residuals, and the estimate of the error.
        cdef const double* x = self.values + self.p
        self.kkt.G.product(x, self.values)
        cdef Share sides = in_parts(<Task>Sides.measure_sides, <void*>self, self.parts)
        self.kkt.Q.product(x, self.gradient)
        self.kkt.G.transposed_product(self.multipliers, self.force)
        cdef Share variables = in_parts(<Task>Sides.measure_variables, <void*>self, self.parts)
        cdef double violation = sides.peaks[0], stationarity = variables.peaks[0]
        cdef double primal_scale = larger(sides.peaks[1], variables.peaks[1])
        cdef double dual_scale = variables.peaks[2], objective = variables.sums[0]
        self.complementarity = sides.sums[0]
        self.residual_gap = fabs(sides.sums[1]) + fabs(variables.sums[1])
        self.dual_size, self.primal_size = sqrt(sides.sums[3]), sqrt(variables.sums[3])
        self.error = larger(
            larger(
                violation / (self.eps + self.eps_rel * primal_scale),
                stationarity / (self.eps + self.eps_rel * dual_scale),
            ),
            larger(self.complementarity, self.residual_gap)
            / (self.eps * self.instance.objective_unit + self.eps_rel * fabs(objective)),
        )
        self.allow_residuals(sqrt(sides.sums[2]), sqrt(variables.sums[2]))

    @cython.final
    cdef void measure_sides(self, Share* share) noexcept nogil:
        cdef Section own = self.sections[share.part]
        cdef Py_ssize_t k
        cdef double product = 0.0, priced = 0.0, squares = 0.0, violation = 0.0, largest = 0.0
        cdef double value
        self.clear_section(self.multipliers, &own)
        for k in range(own.first, own.last):
            self.multipliers[self.row[k]] += self.sign[k] * self.dual[k]
            value = self.values[self.row[k]]
            largest = larger(fabs(value), largest)
            self.residual[k] = value = self.sign[k] * (value - self.bound[k])
            violation = larger(fabs(value) if k < own.inequalities else value, violation)
            if fabs(value + self.slack[k]) < ABSORBED * self.slack[k]:
                self.slack[k] = -value
            product += self.slack[k] * self.dual[k]
            value += self.slack[k]
            priced += value * self.dual[k]
            squares += value * value * self.scale[k]
        share.sums[0], share.sums[1], share.sums[2] = product, priced, squares
        share.sums[3] = weighted_squares(self.dual, self.inverse_scale, Span(own.first, own.last))
        share.peaks[0], share.peaks[1] = violation, largest

    @cython.final
    cdef void measure_variables(self, Share* share) noexcept nogil:
        cdef Span own = self.sections[share.part].variables
        cdef Py_ssize_t p = self.p, i
        cdef const double* q = self.instance.data.q
        cdef const double* x = self.values + p
        cdef double objective = 0.0, stationarity = 0.0, largest = 0.0, dual_scale = 0.0
        cdef double pull, value
        for i in range(own.first, own.last):
            pull = self.force[i] + self.multipliers[p + i]
            objective += x[i] * (0.5 * self.gradient[i] + q[i])
            value = larger(fabs(self.gradient[i]), fabs(q[i]))
            dual_scale = larger(larger(fabs(pull), value), dual_scale)
            largest = larger(fabs(x[i]), largest)
            self.gradient[i] += q[i] + pull
            stationarity = larger(fabs(self.gradient[i]), stationarity)
        share.sums[0] = objective
        share.sums[1] = dot(x + own.first, self.gradient + own.first, own.last - own.first)
        share.sums[2] = weighted_squares(self.gradient, self.kkt.inverse_weight + p, own)
        share.sums[3] = weighted_squares(x, self.kkt.weight + p, own)
        share.peaks[0], share.peaks[1], share.peaks[2] = stationarity, largest, dual_scale

    @cython.final
    cdef void allow_residuals(self, double primal, double dual) noexcept nogil:
        # Each side has its own allowance: in one norm of both, the larger hides an error in the
        # other, and a step that is taken on that loses feasibility for good.
        cdef double gap = GAP_SHARE * larger(self.complementarity, GAP_SHARE * self.residual_gap)
        primal = larger(primal, gap / (self.dual_size + 1e-300))
        dual = larger(dual, gap / (self.primal_size + 1e-300))
        self.primal_allowance = clip(primal, LEAST_RESIDUAL * self.primal_size + 1e-100, 1e100)
        self.dual_allowance = clip(dual, LEAST_RESIDUAL * self.dual_size + 1e-100, 1e100)


cdef inline double weighted_squares(
    const double* vector, const double* weight, Span span
) noexcept nogil:
    vector += span.first
    return weighted_dot(vector, vector, weight + span.first, span.last - span.first)
