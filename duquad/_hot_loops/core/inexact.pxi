# The tuned IDGM and IDFGM on products alone: dual steps around an inner accelerated projected
# gradient, whose accuracy follows the length of those steps.

cdef extern from *:
    """
    DUQUAD_AVX2 static void duquad_inexact_phase_avx2(void *, void *);
    """

cdef double LIPSCHITZ_DECAY = 0.99, LIPSCHITZ_MARGIN = 1.1

cdef enum:
    # The passes over the vectors, between the products.
    OPEN_INNER
    INNER_STEP
    MEASURE_RESPONSE
    DUAL_STEP


@cython.final
cdef class InexactAscent(ProductWorkspace):
    cdef bint accelerated, inside
    cdef double inner_momentum, error_factor
    cdef double last_step, goal
    cdef Py_ssize_t inner_steps
    cdef double* metric
    cdef double* length  # its reciprocal: the inner step of each variable
    cdef double* pull  # G' ahead
    # The inner solution is nearly affine in y, so it is extrapolated as y is. `guess` holds the
    # solution before the last between inner solves, and that extrapolation during one.
    cdef double* guess
    cdef double* guess_Qx
    cdef double* last
    cdef double* last_Qx
    cdef double* ahead  # the previous y between inner solves

    def __init__(
        self, Instance instance not None, Matrix transposed, row_weight, metric,
        double condition, bint accelerated,
    ):
        """Q lies between the diagonal `metric` and that over `condition`."""
        cdef Py_ssize_t n = instance.n
        rows = cnp.PyArray_Arange(0, instance.p, 1, cnp.NPY_INT)
        self.attach(instance, instance.G, transposed, rows, row_weight, 7, 1)
        self.metric = self.take_copy(metric, n)
        self.length, self.pull = self.take_reciprocal(self.metric, n), self.arena.take(n)
        self.guess, self.guess_Qx = self.arena.take(n), self.arena.take(n)
        self.last, self.last_Qx = self.arena.take(n), self.arena.take(n)
        self.ahead = self.arena.take(instance.p)
        self.task, self.task_avx2 = <Task>inexact_phase_narrow, <Task>inexact_phase_avx2
        self.accelerated = accelerated
        self.inner_momentum = (sqrt(condition) - 1.0) / (sqrt(condition) + 1.0)
        self.error_factor = sqrt(condition - 1.0)

    def start(self):
        """Start from the instance's point."""
        self.load()
        copy(self.ahead, self.y, self.p)
        copy(self.guess, self.x.now, self.n)
        copy(self.guess_Qx, self.Qx.now, self.n)
        self.lipschitz, self.momentum, self.last_step, self.inside = 2.0, 1.0, 0.0, False

    def advance(
        self, Py_ssize_t outer_budget, Py_ssize_t inner_budget, Py_ssize_t max_inner,
        double accuracy, double delta,
    ):
        """Step until either budget is spent, and publish the point if a dual step was taken.

        An inner solve stops when its error is `accuracy` times the last dual step or, if `delta`
        is positive, when its gap is below that. A call that ends inside one is continued by the
        next. Returns the outer and inner steps taken and the last dual step's length.
        """
        cdef Py_ssize_t outer = 0, inner = 0
        cdef double error
        with nogil:
            while outer < outer_budget and inner < inner_budget:
                if not self.inside:
                    self.open_inner()
                error = self.inner_step()
                inner += 1
                self.inner_steps += 1
                if self.inner_steps == 1:
                    self.goal = accuracy * larger(self.last_step, 1e-2 * error)
                    self.goal = sqrt(2.0 * delta) if delta > 0.0 else self.goal
                if error > self.goal and self.inner_steps < max_inner:
                    continue
                self.dual_step()
                outer += 1
                if inner + 2 * self.inner_steps > inner_budget:
                    break
            if outer:
                self.store_point(self.y)
        raise_from_product()
        return outer, inner, self.last_step

    cdef void open_inner(self) noexcept nogil:
        cdef double following = next_momentum(self.momentum)
        self.beta = (self.momentum - 1.0) / following if self.accelerated else 0.0
        self.momentum, self.inner_steps, self.inside = following, 0, True
        swap(&self.last, &self.x.now)
        swap(&self.last_Qx, &self.Qx.now)
        self.run(OPEN_INNER)
        self.multiply_Gt(self.ahead, self.pull)

    cdef double inner_step(self) noexcept nogil:
        # Returns the root of twice a bound on the new point's gap.
        cdef double norm = self.run(INNER_STEP).sums[0]
        self.instance.Q.product(self.x.new, self.Qx.new)
        shift(&self.x)
        shift(&self.Qx)
        return self.error_factor * sqrt(norm)

    cdef void dual_step(self) noexcept nogil:
        # For the inner solve's correction d, |Gd|² / d'Qd over the active rows lies below the dual
        # Lipschitz constant, and comes near it as soon as the steps are too long.
        self.G.product(self.x.now, self.Gx.new)
        cdef Share found = self.run(MEASURE_RESPONSE)
        cdef double response = found.sums[0], energy = found.sums[1], size = found.sums[2]
        if energy > 1e-26 * size:
            self.lipschitz = larger(LIPSCHITZ_DECAY * self.lipschitz, 1.0)
            self.lipschitz = larger(LIPSCHITZ_MARGIN * response / energy, self.lipschitz)
        found = self.run(DUAL_STEP)
        cdef double norm = found.sums[0], progress = found.sums[1]
        if progress < 0.0:
            self.momentum = 1.0
        self.last_step, self.inside = sqrt(self.lipschitz * norm), False
        shift(&self.Gx)
        swap(&self.guess, &self.last)
        swap(&self.guess_Qx, &self.last_Qx)


cdef inline void guess_ahead(InexactAscent work, const Share* share) noexcept nogil:
    cdef Span own = even_span(work.n, share), rows = even_span(work.p, share)
    cdef Py_ssize_t first = own.first, size = own.last - own.first
    extrapolate(work.ahead + rows.first, work.y + rows.first, work.beta, rows.last - rows.first)
    extrapolate(work.guess + first, work.last + first, work.beta, size)
    extrapolate(work.guess_Qx + first, work.last_Qx + first, work.beta, size)
    copy_span(work.x.now, work.guess, own)
    copy_span(work.Qx.now, work.guess_Qx, own)


cdef inline void accelerated_step(
    InexactAscent work, Span own, double* sums, vector_lanes* _width
) noexcept nogil:
    # w = x + beta * (x - old);  x = clip(w - length * (Q @ w + q + pull))
    cdef Py_ssize_t j
    cdef double beta = work.inner_momentum if work.inner_steps else 0.0
    cdef vector_lanes* x = <vector_lanes*>work.x.now
    cdef vector_lanes* Qx = <vector_lanes*>work.Qx.now
    cdef vector_lanes* old = <vector_lanes*>work.x.old if beta else x
    cdef vector_lanes* old_Qx = <vector_lanes*>work.Qx.old if beta else Qx
    cdef vector_lanes* new = <vector_lanes*>work.x.new
    cdef vector_lanes* q = <vector_lanes*>work.q
    cdef vector_lanes* pull = <vector_lanes*>work.pull
    cdef vector_lanes* lb = <vector_lanes*>work.lb
    cdef vector_lanes* ub = <vector_lanes*>work.ub
    cdef vector_lanes* length = <vector_lanes*>work.length
    cdef vector_lanes* metric = <vector_lanes*>work.metric
    cdef vector_lanes w, point, norm
    zero_lanes(&norm)
    for j in range(own.first, own.last):
        w = x[j] + beta * (x[j] - old[j])
        point = w - length[j] * (Qx[j] + beta * (Qx[j] - old_Qx[j]) + q[j] + pull[j])
        point = lanes_max(lb[j], point)
        point = lanes_min(ub[j], point)
        norm += metric[j] * (point - w) * (point - w)
        new[j] = point
    sum_lanes(norm, norm, norm, norm, sums)


cdef inline void measure_response(
    InexactAscent work, Span own, Span rows, double* sums, vector_lanes* _width
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double beta = work.beta
    cdef vector_lanes* x = <vector_lanes*>work.x.now
    cdef vector_lanes* Qx = <vector_lanes*>work.Qx.now
    cdef vector_lanes* guess = <vector_lanes*>work.guess
    cdef vector_lanes* guess_Qx = <vector_lanes*>work.guess_Qx
    cdef vector_lanes* Gx = <vector_lanes*>work.Gx.new
    cdef vector_lanes* last = <vector_lanes*>work.Gx.now
    cdef vector_lanes* earlier = <vector_lanes*>work.Gx.old
    cdef vector_lanes* ahead = <vector_lanes*>work.ahead
    cdef vector_lanes* weight = <vector_lanes*>work.row_weight
    cdef vector_lanes response, energy, size, change
    zero_lanes(&response)
    zero_lanes(&energy)
    zero_lanes(&size)
    for j in range(own.first, own.last):
        energy += (x[j] - guess[j]) * (Qx[j] - guess_Qx[j])
        size += x[j] * Qx[j]
    for i in range(rows.first, rows.last):
        change = Gx[i] - last[i] - beta * (last[i] - earlier[i])
        change = unless_zero(ahead[i], change)
        response += weight[i] * change * change
    sum_lanes(response, energy, size, size, sums)


cdef inline void project_multipliers(
    InexactAscent work, Span rows, double* sums, vector_lanes* _width
) noexcept nogil:
    # y = project(ahead + row_weight * (Gx - bounds) / lipschitz)
    cdef Py_ssize_t i
    cdef vector_lanes* Gx = <vector_lanes*>work.Gx.new
    cdef vector_lanes* y = <vector_lanes*>work.y
    cdef vector_lanes* ahead = <vector_lanes*>work.ahead
    cdef vector_lanes* weight = <vector_lanes*>work.row_weight
    cdef vector_lanes* row_norm = <vector_lanes*>work.row_norm
    cdef vector_lanes* low = <vector_lanes*>work.low
    cdef vector_lanes* high = <vector_lanes*>work.high
    cdef vector_lanes step, new, change, norm, progress
    cdef double length = 1.0 / work.lipschitz
    zero_lanes(&norm)
    zero_lanes(&progress)
    for i in range(rows.first, rows.last):
        step = length * weight[i]
        step_multiplier(&new, ahead + i, &step, Gx + i, low + i, high + i)
        change = row_norm[i] * (new - ahead[i])
        norm += change * (new - ahead[i])
        progress += change * (new - y[i])
        ahead[i] = y[i]
        y[i] = new
    sum_lanes(norm, progress, norm, norm, sums)


cdef inline void inexact_phase(
    InexactAscent work, Share* share, vector_lanes* _width
) noexcept nogil:
    cdef Span own = lane_span(work.n, share, sizeof(vector_lanes))
    cdef Span rows = lane_span(work.p, share, sizeof(vector_lanes))
    if work.phase == INNER_STEP:
        accelerated_step(work, own, share.sums, _width)
    elif work.phase == MEASURE_RESPONSE:
        measure_response(work, own, rows, share.sums, _width)
    elif work.phase == DUAL_STEP:
        project_multipliers(work, rows, share.sums, _width)
    else:
        guess_ahead(work, share)


cdef void inexact_phase_narrow(InexactAscent work, Share* share) noexcept nogil:
    inexact_phase[narrow](work, share, NULL)


cdef void inexact_phase_avx2 "duquad_inexact_phase_avx2"(void* work, void* share) noexcept nogil:
    inexact_phase[medium](<InexactAscent>work, <Share*>share, NULL)
