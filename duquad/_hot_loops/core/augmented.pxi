# The accelerated projected gradient on the proximal augmented Lagrangian
#   f(x) + sum(penalty_i * dist(G_i x + y_i / penalty_i, bounds_i)²) / 2
#        + sum(proximal_j * (x_j - centre_j)²) / 2,
# with penalty = rho * row_weight and proximal = mu * variable_weight.

cdef extern from *:
    """
    DUQUAD_AVX2 static void duquad_augmented_phase_avx2(void *, void *);
    """

# The estimate of the Lipschitz constant falls by this at each step, until one backtracks.
cdef double STEP_DECAY = 0.96
# The diagonal that is estimated for an operator is not too small by more than this factor.
cdef double PROBING_ERROR = 100.0


cdef enum:
    # The passes over the vectors, between the products.
    ESTIMATE_MULTIPLIERS
    FIRST_TRY
    NEXT_TRY
    MEASURE_STEP


cdef struct StepSums:
    double curvature  # along the step, from the change of the gradient
    double norm  # squared, in the metric of the steps
    double progress
    double stationarity  # these three are squared, in the scaled variables
    double primal_move
    double dual_move


@cython.final
cdef class AugmentedDescent(ProductWorkspace):
    cdef double rho, mu
    cdef StepSums sums  # of the last step
    cdef double* variable_weight
    cdef double* variable_norm  # its reciprocal
    cdef double* metric  # the diagonal of the Hessian with every row active
    cdef double* length  # its reciprocal
    cdef double* centre
    cdef double* gradient
    cdef double* last_y  # the multipliers that the last outer step reached
    cdef double* estimate  # the multipliers that go with the extrapolated x
    # For a G on a cluster: see `take_remote_products`. `foreseen` is the next step's G'estimate.
    cdef object remote_step
    cdef double* foreseen
    cdef bint is_foreseen

    def __init__(
        self, Instance instance not None, Matrix G not None, Matrix transposed, rows,
        row_weight, variable_weight, remote_step=None,
    ):
        cdef Py_ssize_t n = instance.n, p = G.rows
        self.attach(instance, G, transposed, rows, row_weight, 6 + (remote_step is not None), 2)
        self.task = <Task>augmented_phase_narrow
        self.task_avx2 = <Task>augmented_phase_avx2
        if remote_step is not None:
            self.remote_step, self.foreseen = remote_step, self.arena.take(n)
        self.variable_weight = self.take_copy(variable_weight, n)
        self.variable_norm = self.take_reciprocal(self.variable_weight, n)
        self.metric, self.length = self.arena.take(n), self.arena.take(n)
        self.centre, self.gradient = self.arena.take(n), self.arena.take(n)
        self.last_y, self.estimate = self.arena.take(p), self.arena.take(p)

    def start(self):
        """Start from the instance's point."""
        self.load()
        copy(self.last_y, self.y, self.p)
        copy(self.centre, self.x.now, self.n)
        self.lipschitz, self.momentum, self.is_foreseen = 1.0, 1.0, False

    def set_weights(self, double rho, double mu, curvature, row_curvature):
        """`curvature` is diag(Q), and `row_curvature` is row_weight @ G**2."""
        cdef const double* own = vector_data(curvature, self.n)
        cdef const double* rows = vector_data(row_curvature, self.n)
        cdef Py_ssize_t j
        self.rho, self.mu, self.is_foreseen = rho, mu, False
        with nogil:
            for j in range(self.n):
                self.metric[j] = own[j] + rho * rows[j] + mu * self.variable_weight[j]
                self.length[j] = 1.0 / self.metric[j]

    def minimize(self, Py_ssize_t budget, double accuracy):
        """Step until the stationarity residual is `accuracy` times the outer step.

        Returns the steps taken, whether that was reached, and the scaled norms of the move of x
        from the centre and of the move of the multipliers.
        """
        cdef Py_ssize_t steps = 0
        cdef bint reached = False
        cdef double mu = self.mu, length
        with nogil:
            while steps < budget and not reached:
                augmented_step(self)
                steps += 1
                length = mu * (mu * self.sums.primal_move + self.sums.dual_move / self.rho)
                reached = not self.sums.stationarity > accuracy * accuracy * length
        raise_from_product()
        return steps, reached, sqrt(self.sums.primal_move), sqrt(self.sums.dual_move)

    def step_multipliers(self, double beta):
        """The outer step, with momentum `beta`; publishes the point. The inner momentum stays.

        Returns the step's product with the whole move, which is negative when momentum hurts.
        """
        cdef double progress
        with nogil:
            self.beta = beta
            progress = in_parts(<Task>outer_step, <void*>self, self.parts).sums[0]
            self.store_point(self.last_y)
            self.instance.known_products, self.is_foreseen = 1, False
            if self.p == self.instance.p:
                self.instance.known_products = 2
        return progress

    def estimate_ahead(self):
        """The multipliers that the next step will multiply by G', unless the weights change."""
        cdef cnp.ndarray estimate = new_array(self.p, cnp.NPY_DOUBLE)
        cdef double beta = (self.momentum - 1.0) / next_momentum(self.momentum), value, penalty
        cdef Py_ssize_t i
        for i in range(self.p):
            value = self.Gx.now[i] + beta * (self.Gx.now[i] - self.Gx.old[i])
            penalty = self.rho * self.row_weight[i]
            doubles(estimate)[i] = shrink(
                self.y[i] + penalty * (value - self.high[i]),
                self.y[i] + penalty * (value - self.low[i]),
            )
        return estimate

    def take_outer_products(self, Gx, Gty, pull):
        """For a G on a cluster: the products of the published point, and G' `estimate_ahead`."""
        copy(self.instance._values, vector_data(Gx, self.instance.p), self.instance.p)
        copy(self.instance._Gty, vector_data(Gty, self.n), self.n)
        if self.foreseen != NULL:
            copy(self.foreseen, vector_data(pull, self.n), self.n)
        self.instance.known_products, self.is_foreseen = 3, self.foreseen != NULL

    cdef void take_remote_products(self) noexcept nogil:
        # One round trip gives Qx and Gx of the new point, and the next step's G'estimate too.
        # That estimate is slope * (Gx - clip(Gx, low, high)), with vectors that are known now.
        cdef double following = next_momentum(self.momentum), beta = 0.0
        if self.sums.progress >= 0.0:
            beta = (following - 1.0) / next_momentum(following)
        with gil:
            self.is_foreseen = PyErr_Occurred() == NULL and self.call_remote_step(beta)
        if not self.is_foreseen:
            fill_with_nan(self.Qx.new, self.n)

    cdef bint call_remote_step(self, double beta) noexcept:
        cdef Py_ssize_t n = self.n, p = self.p, i
        cdef double* hinge
        cdef double offset
        try:
            hinges = new_array(3 * p, cnp.NPY_DOUBLE)
            hinge = doubles(hinges)
            for i in range(p):
                offset = beta * self.Gx.now[i] - self.y[i] * self.row_norm[i] / self.rho
                hinge[i] = (1.0 + beta) * self.rho * self.row_weight[i]
                hinge[p + i] = (self.low[i] + offset) / (1.0 + beta)
                hinge[2 * p + i] = (self.high[i] + offset) / (1.0 + beta)
            Qx, Gx, pull = self.remote_step(copied(self.x.new, n), hinges.reshape(3, p))
            copy(self.Qx.new, vector_data(Qx, n), n)
            copy(self.Gx.new, vector_data(Gx, p), p)
            copy(self.foreseen, vector_data(pull, n), n)
            return True
        except BaseException as error:
            raised = error
        PyErr_SetObject(type(raised), raised)
        return False


cdef void outer_step(AugmentedDescent work, Share* share) noexcept nogil:
    cdef Span rows = even_span(work.p, share), own = even_span(work.n, share)
    cdef Py_ssize_t i
    cdef double progress = 0.0, new, penalty
    for i in range(rows.first, rows.last):
        penalty = work.rho * work.row_weight[i]
        new = shrink(
            work.y[i] + penalty * (work.Gx.now[i] - work.high[i]),
            work.y[i] + penalty * (work.Gx.now[i] - work.low[i]),
        )
        progress += work.row_norm[i] * (new - work.y[i]) * (new - work.last_y[i])
        work.y[i] = new + work.beta * (new - work.last_y[i])
        work.last_y[i] = new
    copy_span(work.centre, work.x.now, own)
    copy_span(work.instance._Qx, work.Qx.now, own)
    if work.p == work.instance.p:
        copy_span(work.instance._values, work.Gx.now, rows)
    share.sums[0] = progress


cdef inline void estimate_multipliers(
    AugmentedDescent work, Span rows, vector_lanes* _width
) noexcept nogil:
    # The extrapolated point w, with Qw and Gw, takes the place of the previous iterate.
    cdef Py_ssize_t i
    cdef double rho = work.rho, beta = work.beta
    cdef vector_lanes* Gx = <vector_lanes*>work.Gx.now
    cdef vector_lanes* Gw = <vector_lanes*>work.Gx.old
    cdef vector_lanes* y = <vector_lanes*>work.y
    cdef vector_lanes* low = <vector_lanes*>work.low
    cdef vector_lanes* high = <vector_lanes*>work.high
    cdef vector_lanes* row_weight = <vector_lanes*>work.row_weight
    cdef vector_lanes* estimate = <vector_lanes*>work.estimate
    cdef vector_lanes penalty
    for i in range(rows.first, rows.last):
        Gw[i] = Gx[i] + beta * (Gx[i] - Gw[i])
        penalty = rho * row_weight[i]
        step_multiplier(estimate + i, y + i, &penalty, Gw + i, low + i, high + i)


cdef inline void augmented_gradient(
    AugmentedDescent work, Span own, vector_lanes* _width
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double mu = work.mu, beta = work.beta
    cdef vector_lanes* x = <vector_lanes*>work.x.now
    cdef vector_lanes* w = <vector_lanes*>work.x.old
    cdef vector_lanes* Qx = <vector_lanes*>work.Qx.now
    cdef vector_lanes* Qw = <vector_lanes*>work.Qx.old
    cdef vector_lanes* q = <vector_lanes*>work.q
    cdef vector_lanes* centre = <vector_lanes*>work.centre
    cdef vector_lanes* weight = <vector_lanes*>work.variable_weight
    cdef vector_lanes* gradient = <vector_lanes*>work.gradient
    for j in range(own.first, own.last):
        w[j] = x[j] + beta * (x[j] - w[j])
        Qw[j] = Qx[j] + beta * (Qx[j] - Qw[j])
        gradient[j] += Qw[j] + q[j] + mu * weight[j] * (w[j] - centre[j])


cdef inline void projected_step(
    AugmentedDescent work, Span own, double* sums, vector_lanes* _width
) noexcept nogil:
    # new = clip(w - length * gradient / lipschitz), with the sums that need no product
    cdef Py_ssize_t j
    cdef double factor = 1.0 / work.lipschitz
    cdef vector_lanes* x = <vector_lanes*>work.x.now
    cdef vector_lanes* w = <vector_lanes*>work.x.old
    cdef vector_lanes* new = <vector_lanes*>work.x.new
    cdef vector_lanes* lb = <vector_lanes*>work.lb
    cdef vector_lanes* ub = <vector_lanes*>work.ub
    cdef vector_lanes* gradient = <vector_lanes*>work.gradient
    cdef vector_lanes* length = <vector_lanes*>work.length
    cdef vector_lanes* metric = <vector_lanes*>work.metric
    cdef vector_lanes* centre = <vector_lanes*>work.centre
    cdef vector_lanes* weight = <vector_lanes*>work.variable_weight
    cdef vector_lanes* variable_norm = <vector_lanes*>work.variable_norm
    cdef vector_lanes point, step, force, norm, progress, stationarity, move, proximal
    zero_lanes(&norm)
    progress = norm
    stationarity = norm
    move = norm
    proximal = norm
    for j in range(own.first, own.last):
        point = lanes_max(lb[j], w[j] - factor * length[j] * gradient[j])
        point = lanes_min(ub[j], point)
        step = point - w[j]
        force = metric[j] * step
        norm += force * step
        progress += force * (point - x[j])
        stationarity += variable_norm[j] * force * force
        move += weight[j] * (point - centre[j]) * (point - centre[j])
        proximal += weight[j] * step * step
        new[j] = point
    sum_lanes(proximal, proximal, proximal, proximal, sums)
    sum_lanes(norm, progress, stationarity, move, sums + 1)


cdef inline void measure_step(
    AugmentedDescent work, Span own, Span rows, double* sums, vector_lanes* _width
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double rho = work.rho
    cdef vector_lanes* x = <vector_lanes*>work.x.new
    cdef vector_lanes* w = <vector_lanes*>work.x.old
    cdef vector_lanes* Qx = <vector_lanes*>work.Qx.new
    cdef vector_lanes* Qw = <vector_lanes*>work.Qx.old
    cdef vector_lanes* Gx = <vector_lanes*>work.Gx.new
    cdef vector_lanes* Gw = <vector_lanes*>work.Gx.old
    cdef vector_lanes* y = <vector_lanes*>work.y
    cdef vector_lanes* low = <vector_lanes*>work.low
    cdef vector_lanes* high = <vector_lanes*>work.high
    cdef vector_lanes* row_weight = <vector_lanes*>work.row_weight
    cdef vector_lanes* row_norm = <vector_lanes*>work.row_norm
    cdef vector_lanes* estimate = <vector_lanes*>work.estimate
    cdef vector_lanes curvature, move, penalty, new
    zero_lanes(&curvature)
    zero_lanes(&move)
    for j in range(own.first, own.last):
        curvature += (x[j] - w[j]) * (Qx[j] - Qw[j])
    for i in range(rows.first, rows.last):
        penalty = rho * row_weight[i]
        step_multiplier(&new, y + i, &penalty, Gx + i, low + i, high + i)
        curvature += (new - estimate[i]) * (Gx[i] - Gw[i])
        move += row_norm[i] * (new - y[i]) * (new - y[i])
    sum_lanes(curvature, move, move, move, sums)


cdef inline void augmented_phase(
    AugmentedDescent work, Share* share, vector_lanes* _width
) noexcept nogil:
    cdef Span own = lane_span(work.n, share, sizeof(vector_lanes))
    cdef Span rows = lane_span(work.p, share, sizeof(vector_lanes))
    if work.phase == ESTIMATE_MULTIPLIERS:
        estimate_multipliers(work, rows, _width)
    elif work.phase == MEASURE_STEP:
        measure_step(work, own, rows, share.sums, _width)
    else:
        if work.phase == FIRST_TRY:
            augmented_gradient(work, own, _width)
        projected_step(work, own, share.sums, _width)


cdef void augmented_phase_narrow(AugmentedDescent work, Share* share) noexcept nogil:
    augmented_phase[narrow](work, share, NULL)


cdef void augmented_phase_avx2 "duquad_augmented_phase_avx2"(
    void* work, void* share
) noexcept nogil:
    augmented_phase[medium](<AugmentedDescent>work, <Share*>share, NULL)


cdef void try_step(AugmentedDescent work, int phase) noexcept nogil:
    cdef StepSums* sums = &work.sums
    cdef Share found = work.run(phase)
    sums.curvature, sums.norm, sums.progress = work.mu * found.sums[0], found.sums[1], found.sums[2]
    sums.stationarity = found.sums[3] * work.lipschitz * work.lipschitz
    sums.primal_move = found.sums[4]
    if work.foreseen == NULL:
        work.instance.Q.product(work.x.new, work.Qx.new)
        work.G.product(work.x.new, work.Gx.new)
    else:
        work.take_remote_products()
    found = work.run(MEASURE_STEP)
    sums.curvature += found.sums[0]
    sums.dual_move = found.sums[1]


cdef void augmented_step(AugmentedDescent work) noexcept nogil:
    cdef double following = next_momentum(work.momentum)
    cdef StepSums* sums = &work.sums
    # In this metric the Hessian's diagonal is at most one, so n bounds its norm.
    cdef double most = work.n if work.instance.probed == NULL else PROBING_ERROR * work.n
    work.beta = (work.momentum - 1.0) / following
    work.run(ESTIMATE_MULTIPLIERS)
    if work.is_foreseen:
        copy(work.gradient, work.foreseen, work.n)
    else:
        work.multiply_Gt(work.estimate, work.gradient)
    try_step(work, FIRST_TRY)
    while sums.curvature > work.lipschitz * sums.norm and work.lipschitz < most:
        work.lipschitz = smaller(larger(1.5 * work.lipschitz, sums.curvature / sums.norm), most)
        try_step(work, NEXT_TRY)
    work.lipschitz = larger(STEP_DECAY * work.lipschitz, 1e-3)
    work.momentum = following if sums.progress >= 0.0 else 1.0
    shift(&work.x)
    shift(&work.Qx)
    shift(&work.Gx)
