# The tuned IDGM and IDFGM on products alone: dual steps around an inner accelerated projected
# gradient, whose accuracy follows the length of those steps.

cdef extern from *:
    """
    DUQUAD_AVX2 static double duquad_inner_step_avx2(void *);
    DUQUAD_AVX2 static void duquad_inexact_dual_step_avx2(void *);
    """

cdef double LIPSCHITZ_DECAY = 0.99, LIPSCHITZ_MARGIN = 1.1


@cython.final
cdef class InexactAscent(ProductWorkspace):
    cdef bint accelerated, inside
    cdef double inner_momentum, error_factor
    cdef double lipschitz, momentum, beta, last_step, goal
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
        cdef bint vectorised = instructions >= AVX2
        with nogil:
            while outer < outer_budget and inner < inner_budget:
                if not self.inside:
                    self.open_inner()
                if vectorised:
                    error = inner_step_avx2(<void*>self)
                else:
                    error = inner_step[narrow](self, NULL)
                inner += 1
                self.inner_steps += 1
                if self.inner_steps == 1:
                    self.goal = accuracy * larger(self.last_step, 1e-2 * error)
                    self.goal = sqrt(2.0 * delta) if delta > 0.0 else self.goal
                if error > self.goal and self.inner_steps < max_inner:
                    continue
                if vectorised:
                    inexact_dual_step_avx2(<void*>self)
                else:
                    inexact_dual_step[narrow](self, NULL)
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
        extrapolate(self.ahead, self.y, self.beta, self.p)
        extrapolate(self.guess, self.x.now, self.beta, self.n)
        extrapolate(self.guess_Qx, self.Qx.now, self.beta, self.n)
        self.multiply_Gt(self.ahead, self.pull)
        swap(&self.last, &self.x.now)
        swap(&self.last_Qx, &self.Qx.now)
        copy(self.x.now, self.guess, self.n)
        copy(self.Qx.now, self.guess_Qx, self.n)


cdef inline double inner_step(InexactAscent work, vector_lanes* _width) noexcept nogil:
    # w = x + beta * (x - old);  x = clip(w - length * (Q @ w + q + pull))
    # Returns the root of twice a bound on the new point's gap.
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
    cdef double[4] sums
    zero_lanes(&norm)
    for j in range(lane_count(work.n, sizeof(vector_lanes))):
        w = x[j] + beta * (x[j] - old[j])
        point = w - length[j] * (Qx[j] + beta * (Qx[j] - old_Qx[j]) + q[j] + pull[j])
        point = lanes_max(lb[j], point)
        point = lanes_min(ub[j], point)
        norm += metric[j] * (point - w) * (point - w)
        new[j] = point
    sum_lanes(norm, norm, norm, norm, sums)
    work.multiply_Q(work.x.new, work.Qx.new)
    shift(&work.x)
    shift(&work.Qx)
    return work.error_factor * sqrt(sums[0])


cdef inline void track_lipschitz(InexactAscent work, vector_lanes* _width) noexcept nogil:
    # For the inner solve's correction d, |Gd|² / d'Qd over the active rows lies below the dual
    # Lipschitz constant, and comes near it as soon as the steps are too long.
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
    cdef double[4] sums
    zero_lanes(&response)
    zero_lanes(&energy)
    zero_lanes(&size)
    for j in range(lane_count(work.n, sizeof(vector_lanes))):
        energy += (x[j] - guess[j]) * (Qx[j] - guess_Qx[j])
        size += x[j] * Qx[j]
    for i in range(lane_count(work.p, sizeof(vector_lanes))):
        change = Gx[i] - last[i] - beta * (last[i] - earlier[i])
        change = unless_zero(ahead[i], change)
        response += weight[i] * change * change
    sum_lanes(response, energy, size, size, sums)
    if sums[1] > 1e-26 * sums[2]:
        work.lipschitz = larger(LIPSCHITZ_DECAY * work.lipschitz, 1.0)
        work.lipschitz = larger(LIPSCHITZ_MARGIN * sums[0] / sums[1], work.lipschitz)


cdef inline void inexact_dual_step(InexactAscent work, vector_lanes* _width) noexcept nogil:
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
    cdef double[4] sums
    work.multiply_G(work.x.now, work.Gx.new)
    track_lipschitz(work, _width)
    cdef double length = 1.0 / work.lipschitz
    zero_lanes(&norm)
    zero_lanes(&progress)
    for i in range(lane_count(work.p, sizeof(vector_lanes))):
        step = length * weight[i]
        step_multiplier(&new, ahead + i, &step, Gx + i, low + i, high + i)
        change = row_norm[i] * (new - ahead[i])
        norm += change * (new - ahead[i])
        progress += change * (new - y[i])
        ahead[i] = y[i]
        y[i] = new
    sum_lanes(norm, progress, norm, norm, sums)
    if sums[1] < 0.0:
        work.momentum = 1.0
    work.last_step, work.inside = sqrt(work.lipschitz * sums[0]), False
    shift(&work.Gx)
    swap(&work.guess, &work.last)
    swap(&work.guess_Qx, &work.last_Qx)


cdef double inner_step_avx2 "duquad_inner_step_avx2"(void* work) noexcept nogil:
    return inner_step[medium](<InexactAscent>work, NULL)


cdef void inexact_dual_step_avx2 "duquad_inexact_dual_step_avx2"(void* work) noexcept nogil:
    inexact_dual_step[medium](<InexactAscent>work, NULL)
