# The barrier's steps: Mehrotra's predictor and corrector, and Gondzio's further correctors.

# A solve may miss by this part of the residuals' allowances. The predictor may miss by the second
# times that, and beyond the third the factor has broken down.
cdef double SOLVE_ERROR = 1e-2, PREDICTOR_ERROR = 1e2, BREAKDOWN = 1e3
# From one step to the next that error grows by less than this, so it need not always be found.
cdef double ERROR_GROWTH = 300.0
# A predictor that cannot go this far says little of the step's second order.
cdef double TRUSTED_LENGTH = 0.1
# A step of this length needs no further corrector. One keeps the products within this factor.
cdef double GOOD_LENGTH = 0.7, CENTRALITY = 10.0
# A step leaves the side that stops it this part of the mean product, and goes between these parts
# of the way.
cdef double BLOCKING_PRODUCT = 1e-2, LEAST_WAY = 0.9, MOST_WAY = 0.99999
# A price of this many own units stands for a rule that must hardly ever be broken.
cdef double HUGE_PRICE = 1e6
# In the ratio of their sizes, x and y count as at least this part of the scaled data.
cdef double LEAST_SIZE = 1e-3


cdef struct Direction:
    double* values  # by stacked row
    double* slack
    double* dual
    # How far each kind can go, and the side that stops it.
    double primal_reach, dual_reach
    Py_ssize_t primal_stop, dual_stop


@cython.final
cdef class BarrierSteps(Sides):
    cdef Regularization weights
    cdef Direction direction, spare
    cdef double solve_error
    cdef double* inverse_slack
    cdef double* inverse_dual
    cdef double* correction
    cdef double* usual_weight
    cdef readonly bint has_discounts
    # For the pass at hand: the direction that it finds, its lengths, and the product that it seeks.
    cdef Direction* found
    cdef double primal_length, dual_length, target

    def __init__(self, Instance instance not None, KKT kkt not None, double eps, double eps_rel):
        cdef Py_ssize_t size = instance.p + instance.n
        self.attach(instance, kkt, 3)
        self.eps, self.eps_rel = eps, eps_rel
        self.force, self.spare.values = self.arena.take_unset(size), self.arena.take_unset(size)
        self.direction.values = self.change
        self.usual_weight = self.arena.take_unset(instance.n)
        copy(self.usual_weight, kkt.weight + instance.p, instance.n)

    def start(self, bint discounts):
        """Least squares on the bounds, then shifted inside them. One factorization."""
        self.discount_prices(HUGE_PRICE if discounts else INFINITY)
        self.list_sides(7)
        cdef Py_ssize_t count = self.count
        self.inverse_slack = self.sides.take_unset(count)
        self.inverse_dual = self.sides.take_unset(count)
        self.correction = self.sides.take_unset(count)
        self.direction.slack, self.direction.dual = self.sides.take(count), self.sides.take(count)
        self.spare.slack = self.sides.take_unset(count)
        self.spare.dual = self.sides.take_unset(count)
        self.cost, self.solve_error = self.kkt.cost_size(self.instance.data.q), INFINITY
        self.weights = first_regularization(self.cost)
        enter_blas(1)
        with nogil:
            self.fit_bounds()
            self.shift_inside()
            self.linearize()
        leave_blas()

    cdef void discount_prices(self, double huge) noexcept:
        # Their multipliers, and their rounding, would hide all others in the norms. So such a
        # variable is measured in a smaller unit.
        cdef Py_ssize_t j, at
        cdef double excess
        self.has_discounts = False
        for j in range(self.n):
            at = self.p + j
            excess = fabs(self.instance.data.q[j]) / self.instance.multiplier_unit(at) / huge
            self.has_discounts |= excess > 1.0
            if excess > 1.0 or self.kkt.weight[at] != self.usual_weight[j]:
                self.kkt.weight[at] = self.usual_weight[j] * larger(excess * excess, 1.0)
                self.kkt.inverse_weight[at] = 1.0 / self.kkt.weight[at]

    @property
    def is_worn_out(self):
        """Whether no regularisation that would leave a step of use keeps the factor accurate."""
        return not self.weights.least_product < MOST_WEIGHT

    def step(self, int correctors):
        """One factorization and one step. False, and no step, if the factor has broken down."""
        cdef bint is_taken
        enter_blas(1)
        with nogil:
            is_taken = self.barrier_step(correctors)
            if not is_taken:
                follow_breakdown(&self.weights)
        leave_blas()
        return is_taken

    cdef bint barrier_step(self, int correctors) noexcept nogil:
        self.factor()
        if self.kkt.ldl.is_cancelled:
            return False
        if self.equalities < self.count:
            if not self.find_direction(&self.direction, PREDICTOR_ERROR):
                return False
            self.correct_prediction()
        if not self.find_direction(&self.direction, 1.0):
            return False
        for _ in range(correctors):
            if not self.correct_centrality():
                break
        self.move()
        return True

    cdef inline Share each_section(self, Task task) noexcept nogil:
        return in_parts(task, <void*>self, self.parts)

    cdef void weigh_sides(self, Share* share) noexcept nogil:
        cdef Section own = self.sections[share.part]
        cdef Py_ssize_t k
        cdef double softness = self.weights.softness, stiffest = 1.0 / softness
        cdef double* s = self.slack
        cdef double* z = self.dual
        for k in range(own.first, own.inequalities):
            self.weight[k] = self.scale[k] * stiffest
        for k in range(own.inequalities, own.last):
            self.weight[k] = self.scale[k] * z[k] / (softness * z[k] + self.scale[k] * s[k])
        for k in range(own.inequalities, own.last):
            self.inverse_slack[k] = 1.0 / s[k]
        for k in range(own.inequalities, own.last):
            self.inverse_dual[k] = 1.0 / z[k]
        clear_span(self.correction, Span(own.first, own.last))
        self.clear_section(self.stiffness, &own)
        for k in range(own.first, own.last):
            self.stiffness[self.row[k]] += self.weight[k]

    cdef void factor(self) noexcept nogil:
        self.each_section(<Task>BarrierSteps.weigh_sides)
        self.kkt.factor_penalties(self.weights.proximal, self.stiffness)
        self.solve_error = INFINITY if self.kkt.ldl.faults else ERROR_GROWTH * self.solve_error
        if guard(&self.weights):
            add_multiple(self.kkt.diagonal, -guard(&self.weights), self.kkt.weight + self.p, self.n)
            self.solve_error = INFINITY
        self.kkt.weigh_residuals(
            SOLVE_ERROR * self.dual_allowance, SOLVE_ERROR * self.primal_allowance
        )

    cdef void sum_products(self, Share* share) noexcept nogil:
        cdef Section own = self.sections[share.part]
        cdef Direction found = self.direction
        cdef double primal = self.primal_length, dual = self.dual_length, total = 0.0
        cdef Py_ssize_t k
        for k in range(own.inequalities, own.last):
            total += (self.slack[k] + primal * found.slack[k]) * (
                self.dual[k] + dual * found.dual[k]
            )
        share.sums[0] = total

    cdef double product_after(self, double primal, double dual) noexcept nogil:
        # The mean of slack * dual after a step of these lengths.
        self.primal_length, self.dual_length = primal, dual
        cdef double total = self.each_section(<Task>BarrierSteps.sum_products).sums[0]
        return total / max(self.count - self.equalities, 1)

    cdef void aim_at_target(self, Share* share) noexcept nogil:
        cdef Section own = self.sections[share.part]
        cdef Direction found = self.direction
        cdef double length = smaller(self.primal_length, self.dual_length)
        cdef double trust = smaller(length / TRUSTED_LENGTH, 1.0), target = self.target
        cdef Py_ssize_t k
        for k in range(own.inequalities, own.last):
            self.correction[k] = self.inverse_dual[k] * (
                target - trust * found.slack[k] * found.dual[k]
            )

    cdef void correct_prediction(self) noexcept nogil:
        cdef Direction found = self.direction
        cdef double primal = smaller(found.primal_reach, 1.0), dual = smaller(found.dual_reach, 1.0)
        cdef double mean = self.complementarity / (self.count - self.equalities)
        self.target = mean * smaller(self.product_after(primal, dual) / mean, 1.0) ** 3
        self.each_section(<Task>BarrierSteps.aim_at_target)

    cdef void draw_in_products(self, Share* share) noexcept nogil:
        cdef Section own = self.sections[share.part]
        cdef Direction found = self.direction
        cdef double primal = self.primal_length, dual = self.dual_length, product, pull
        cdef double low = self.target / CENTRALITY, high = self.target * CENTRALITY
        cdef Py_ssize_t k
        for k in range(own.inequalities, own.last):
            product = self.slack[k] + primal * found.slack[k]
            product *= self.dual[k] + dual * found.dual[k]
            pull = larger(clip(product, low, high) - product, -high)
            self.correction[k] += self.inverse_dual[k] * pull

    cdef bint correct_centrality(self) noexcept nogil:
        # Draws in the products that a longer step would leave far off. True if that helped.
        cdef Direction found = self.direction
        cdef double primal = smaller(found.primal_reach, 1.0), dual = smaller(found.dual_reach, 1.0)
        if smaller(primal, dual) > GOOD_LENGTH:
            return False
        self.primal_length = smaller(1.5 * primal + 0.2, 1.0)
        self.dual_length = smaller(1.5 * dual + 0.2, 1.0)
        self.each_section(<Task>BarrierSteps.draw_in_products)
        if not self.find_direction(&self.spare, 1.0):
            return False
        cdef double further_primal = smaller(self.spare.primal_reach, 1.0)
        cdef double further_dual = smaller(self.spare.dual_reach, 1.0)
        if further_primal + further_dual <= primal + dual:
            return False
        self.direction, self.spare = self.spare, found
        return True

    cdef void form_right_side(self, Share* share) noexcept nogil:
        cdef Section own = self.sections[share.part]
        cdef Py_ssize_t n = self.n, p = self.p, i, k
        self.clear_section(self.force, &own)
        for k in range(own.first, own.last):
            self.force[self.row[k]] += (
                self.sign[k] * self.weight[k] * (self.residual[k] + self.correction[k])
            )
        for i in range(own.variables.first, own.variables.last):
            self.right[i] = -self.gradient[i] - self.force[p + i]
        for i in range(own.rows.first, own.rows.last):
            self.right[n + i] = self.force[i] * self.kkt.diagonal[n + i]

    cdef bint find_direction(self, Direction* out, double allowed_error) noexcept nogil:
        # Towards slack * dual = correction * dual. False if the factor has broken down.
        self.each_section(<Task>BarrierSteps.form_right_side)
        self.kkt.ldl.substitute(self.right, self.solution)
        if self.solve_error > allowed_error:
            self.solve_error = self.kkt.refine(self.right, self.solution)
            if not self.solve_error < BREAKDOWN:
                return False
            self.solve_error = INFINITY if self.kkt.refinements else larger(self.solve_error, 1e-12)
        self.found = out
        cdef Share limits = self.each_section(<Task>BarrierSteps.read_solution)
        out.primal_reach, out.primal_stop = 1.0 / larger(limits.peaks[0], 1e-300), limits.places[0]
        out.dual_reach, out.dual_stop = 1.0 / larger(limits.peaks[1], 1e-300), limits.places[1]
        return True

    cdef void read_solution(self, Share* share) noexcept nogil:
        cdef Section own = self.sections[share.part]
        cdef Py_ssize_t n = self.n, i, k, primal_stop = 0, dual_stop = 0
        cdef double* values = self.found.values
        cdef double* slack_change = self.found.slack
        cdef double* dual_change = self.found.dual
        cdef double primal = 0.0, dual = 0.0, relative, change
        # The rows' change comes from dy, which has it without cancellation.
        for i in range(own.rows.first, own.rows.last):
            values[i] = (self.force[i] - self.solution[n + i]) * self.kkt.diagonal[n + i]
        copy_span(values + self.p, self.solution, own.variables)
        for k in range(own.first, own.inequalities):
            dual_change[k] = self.weight[k] * (values[self.row[k]] + self.residual[k])
        for k in range(own.inequalities, own.last):
            dual_change[k] = change = self.weight[k] * (
                self.sign[k] * values[self.row[k]] + self.residual[k] + self.correction[k]
            )
            relative = change * self.inverse_dual[k]
            slack_change[k] = change = self.correction[k] - self.slack[k] * (1.0 + relative)
            if -change * self.inverse_slack[k] > primal:
                primal, primal_stop = -change * self.inverse_slack[k], k
            if -relative > dual:
                dual, dual_stop = -relative, k
        share.peaks[0], share.places[0] = primal, primal_stop
        share.peaks[1], share.places[1] = dual, dual_stop

    cdef void move_section(self, Share* share) noexcept nogil:
        # Hands back the squared sizes of the whole direction.
        cdef Section own = self.sections[share.part]
        cdef Direction found = self.direction
        cdef Span sides = Span(own.first, own.last), variables = self.stacked(own.variables)
        add_to_span(self.slack, self.primal_length, found.slack, Span(own.inequalities, own.last))
        add_to_span(self.dual, self.dual_length, found.dual, sides)
        add_to_span(self.values, self.primal_length, found.values, variables)
        share.sums[0] = weighted_squares(found.values, self.kkt.weight, variables)
        share.sums[1] = weighted_squares(found.dual, self.inverse_scale, sides)

    cdef void move(self) noexcept nogil:
        cdef Direction found = self.direction
        cdef Py_ssize_t k
        cdef double primal = smaller(found.primal_reach, 1.0), dual = smaller(found.dual_reach, 1.0)
        cdef double least = BLOCKING_PRODUCT * self.product_after(primal, dual), ratio
        if self.equalities < self.count:
            k = found.primal_stop
            ratio = least / (self.slack[k] * (self.dual[k] + dual * found.dual[k]) + 1e-300)
            k = found.dual_stop
            least /= self.dual[k] * (self.slack[k] + primal * found.slack[k]) + 1e-300
            primal = smaller(way_to_go(ratio) * found.primal_reach, 1.0)
            dual = smaller(way_to_go(least) * found.dual_reach, 1.0)
        self.primal_length, self.dual_length = primal, dual
        cdef Share moved = self.each_section(<Task>BarrierSteps.move_section)
        self.change = found.values
        self.linearize()
        ratio = (self.dual_size + LEAST_SIZE * self.cost) / (self.primal_size + LEAST_SIZE)
        cdef double primal_move = sqrt(moved.sums[0]) + 1e-300
        cdef double dual_move = sqrt(moved.sums[1]) + 1e-300
        follow_step(
            &self.weights, ratio, self.dual_allowance / primal_move,
            self.primal_allowance / dual_move,
        )

    def dual_ray(self):
        cdef Py_ssize_t k
        clear(self.multiplier_change, self.p + self.n)
        for k in range(self.count):
            self.multiplier_change[self.row[k]] += self.sign[k] * self.direction.dual[k]
        return copied(self.multiplier_change, self.p)


cdef inline double way_to_go(double left) noexcept nogil:
    # Where rounding has spoilt what should be left, the cautious end.
    return smaller(1.0 - left, MOST_WAY) if 0.0 <= left < 1.0 - LEAST_WAY else LEAST_WAY
