# Algorithm IDFOM to the letter. In the paper's notation: u is primal, x and y are dual.
# A two-sided row has one signed multiplier, and [.]_+ becomes `shrink`.

cdef double DOUBLE_ROUNDING = 2.0 ** -53


cdef void inner_projected_step(
    Py_ssize_t n, const double* u, const double* Qu, double* before, const double* Q_before,
    const double* linear, const double* lb, const double* ub, double momentum, double step,
) noexcept nogil:
    # w = u + momentum * (u - before); before = clip(w - step * (Q @ w + linear), lb, ub)
    cdef Py_ssize_t j
    cdef double gradient
    for j in range(n):
        gradient = Qu[j] + momentum * (Qu[j] - Q_before[j]) + linear[j]
        before[j] = clip(u[j] + momentum * (u[j] - before[j]) - step * gradient, lb[j], ub[j])


cdef double inner_gap_bound(
    Py_ssize_t n, const double* u, const double* Qu, const double* linear,
    const double* lb, const double* ub, double sigma,
) noexcept nogil:
    # The most that the model r @ d + sigma * d @ d / 2, which lies below the Lagrangian, can
    # fall within the box; r = Qu + linear.
    cdef Py_ssize_t j
    cdef double gradient, move, fall = 0.0, reach = 1.0 / sigma
    for j in range(n):
        gradient = Qu[j] + linear[j]
        move = clip(-reach * gradient, lb[j] - u[j], ub[j] - u[j])
        fall -= move * (gradient + 0.5 * sigma * move)
    return fall


cdef void dual_step_and_projection(
    Py_ssize_t p, const double* origin, const double* values, const double* low,
    const double* high, double step, double* out,
) noexcept nogil:
    # out = [origin + step * (values - bound)]_+
    cdef Py_ssize_t i
    for i in range(p):
        out[i] = shrink(
            origin[i] + step * (values[i] - high[i]), origin[i] + step * (values[i] - low[i])
        )


@cython.final
cdef class InnerGradient:
    """Nesterov's method for the Lagrangian's minimum over the box. It can pause and go on.

    The first step is a plain one, which bounds the error by a distance whatever the gradient.
    """

    cdef Instance instance
    cdef Arena arena
    cdef double lipschitz, sigma, momentum, noise
    cdef double* u
    cdef double* Qu
    cdef double* before
    cdef double* Q_before
    cdef double* linear
    cdef bint running
    cdef Py_ssize_t steps, total_steps
    cdef double gap, linear_norm

    def __cinit__(self, Instance instance not None, double lipschitz, double sigma):
        cdef Py_ssize_t n = instance.n
        cdef double root = sqrt(lipschitz / sigma)
        self.instance, self.lipschitz, self.sigma = instance, lipschitz, sigma
        self.momentum = (root - 1.0) / (root + 1.0)
        self.noise = (8.0 * DOUBLE_ROUNDING) ** 2 * root / sigma
        self.arena = Arena(5 * n, 5)
        self.u, self.Qu = self.arena.take(n), self.arena.take(n)
        self.before, self.Q_before = self.arena.take(n), self.arena.take(n)
        self.linear = self.arena.take(n)

    cdef void place(self, const double* u, const double* Qu) noexcept nogil:
        cdef Py_ssize_t n = self.instance.n
        copy(self.u, u, n)
        copy(self.Qu, Qu, n)
        copy(self.before, u, n)
        copy(self.Q_before, Qu, n)
        self.running = False

    cdef void begin(self, const double* y) noexcept nogil:
        cdef Py_ssize_t j, n = self.instance.n
        cdef const double* q = self.instance.data.q
        self.instance.G.transposed_product(y, self.linear)
        for j in range(n):
            self.linear[j] += q[j]
        self.linear_norm = sqrt(dot(self.linear, self.linear, n))
        self.steps, self.running = 0, True

    cdef bint minimize_lagrangian(
        self, const double* y, double delta, Py_ssize_t max_steps, Py_ssize_t budget
    ) noexcept nogil:
        # False if the budget ran out first. With delta = 0 it takes exactly `max_steps`.
        cdef Py_ssize_t n = self.instance.n
        cdef Vectors data = self.instance.data
        cdef double size
        if not self.running:
            self.begin(y)
        for _ in range(budget):
            inner_projected_step(
                n, self.u, self.Qu, self.before, self.Q_before, self.linear, data.lb, data.ub,
                self.momentum if self.steps > 1 else 0.0, 1.0 / self.lipschitz,
            )
            swap(&self.u, &self.before)
            swap(&self.Qu, &self.Q_before)
            self.instance.Q.product(self.u, self.Qu)
            self.steps += 1
            self.total_steps += 1
            if delta == 0.0 and self.steps < max_steps:
                continue
            self.gap = inner_gap_bound(
                n, self.u, self.Qu, self.linear, data.lb, data.ub, self.sigma
            )
            # Rounding in a gradient of this size leaves a gap that no step removes.
            size = self.lipschitz * sqrt(dot(self.u, self.u, n)) + self.linear_norm
            if self.steps >= max_steps or not self.gap > larger(delta, self.noise * size * size):
                self.running = False
                return True
        return False


@cython.final
cdef class PaperAscent:
    """The three steps of IDFOM, and the last iterate. Python supplies θ, the weights and δ."""

    cdef Instance instance
    cdef Arena arena
    cdef InnerGradient inner, last
    cdef double step
    cdef Py_ssize_t budget
    cdef double* x
    cdef double* y
    cdef double* values
    # y^0 plus the weighted steps against each bound. These stay the size of a multiplier, where
    # a sum of the rows' values would grow with k² and cancel.
    cdef double* above
    cdef double* below
    cdef double* inverse_norms
    # The best proven lower bound on the optimal value since the start.
    cdef readonly double optimum_bound

    def __cinit__(
        self, Instance instance not None, double lipschitz, double sigma, double dual_lipschitz,
        inverse_row_norms, Py_ssize_t budget,
    ):
        """A call pauses after about `budget` inner iterations."""
        cdef Py_ssize_t p = instance.p
        self.instance, self.step, self.budget = instance, 0.5 / dual_lipschitz, budget
        self.inner = InnerGradient(instance, lipschitz, sigma)
        self.last = InnerGradient(instance, lipschitz, sigma)
        self.arena = Arena(6 * p, 6)
        self.x, self.y, self.values = self.arena.take(p), self.arena.take(p), self.arena.take(p)
        self.above, self.below = self.arena.take(p), self.arena.take(p)
        self.inverse_norms = self.arena.take(p)
        copy(self.inverse_norms, vector_data(inverse_row_norms, p), p)

    @property
    def inner_iterations(self):
        return self.inner.total_steps + self.last.total_steps

    @property
    def multipliers(self):
        """A view of x^k."""
        return self.arena.view(self.x, self.instance.p)

    @property
    def iterate(self):
        """A view of u^k, good until the next call."""
        return self.inner.arena.view(self.inner.u, self.instance.n)

    @property
    def last_iterate(self):
        """A view of what `recover` found, good until the next call."""
        return self.last.arena.view(self.last.u, self.instance.n)

    def start(self):
        """Take y^0, and the first inner solve's start, from the instance's point."""
        cdef Instance instance = self.instance
        with nogil:
            instance.Q.product(instance._x, instance._Qx)
            self.inner.place(instance._x, instance._Qx)
            copy(self.x, instance._y, instance.p)
            copy(self.y, instance._y, instance.p)
            copy(self.above, instance._y, instance.p)
            copy(self.below, instance._y, instance.p)
        self.last.running = False
        self.inner.total_steps = self.last.total_steps = 0
        self.optimum_bound = -INFINITY

    def advance(self, thetas, weights, double delta, Py_ssize_t max_inner, iterates):
        """One outer iteration for each θ, or fewer if the budget ends. Returns their number.

        Unless it is None, the flat array `iterates` receives their u^k one after another.
        """
        cdef Py_ssize_t n = self.instance.n, count = len(thetas), done = 0
        cdef Py_ssize_t pause = self.inner.total_steps + self.budget
        cdef const double* theta = vector_data(thetas, count)
        cdef const double* weight = vector_data(weights, count)
        cdef double* kept = NULL if iterates is None else vector_data(iterates, count * n)
        with nogil:
            while done < count and self.inner.total_steps < pause:
                if not self.inner.minimize_lagrangian(self.y, delta, max_inner, self.budget):
                    break
                if kept != NULL:
                    copy(kept + done * n, self.inner.u, n)
                self.instance.G.product(self.inner.u, self.values)
                self.bound_optimum(self.inner, self.y)
                self.update_multipliers(theta[done], weight[done])
                done += 1
        return done

    def recover(self, double delta, Py_ssize_t max_inner):
        """Solve the inner problem at x^k, aside from the run. False if it needs another call."""
        cdef bint done
        with nogil:
            if not self.last.running:
                self.last.place(self.inner.u, self.inner.Qu)
            done = self.last.minimize_lagrangian(self.x, delta, max_inner, self.budget)
            if done and delta > 0.0:
                self.instance.G.product(self.last.u, self.values)
                self.bound_optimum(self.last, self.x)
        return done

    cdef void update_multipliers(self, double theta, double weight) noexcept nogil:
        # Steps 2 and 3, from values = G @ u.
        cdef Py_ssize_t i, p = self.instance.p
        cdef const double* low = self.instance._low
        cdef const double* high = self.instance._high
        dual_step_and_projection(p, self.y, self.values, low, high, self.step, self.x)
        if theta == 0.0:
            copy(self.y, self.x, p)
            return
        for i in range(p):
            self.above[i] += weight * self.step * (self.values[i] - high[i])
            self.below[i] += weight * self.step * (self.values[i] - low[i])
            self.y[i] = (1.0 - theta) * self.x[i] + theta * shrink(self.above[i], self.below[i])

    cdef void bound_optimum(self, InnerGradient inner, const double* y) noexcept nogil:
        # f* >= d(y) + sigma |u* - u(y)|² / 2, and u* is as far off as the farthest violated row.
        cdef Py_ssize_t i, n = self.instance.n
        cdef const double* low = self.instance._low
        cdef const double* high = self.instance._high
        cdef double value, distance = 0.0
        cdef double bound = 0.5 * dot(inner.u, inner.Qu, n) + dot(inner.u, inner.linear, n)
        for i in range(self.instance.p):
            value = self.values[i]
            bound -= support(y[i], low[i], high[i])
            distance = larger(
                larger(value - high[i], low[i] - value) * self.inverse_norms[i], distance
            )
        distance = larger(distance - sqrt(2.0 * fabs(inner.gap) / inner.sigma), 0.0)
        bound += 0.5 * inner.sigma * distance * distance - inner.gap + self.instance.constant
        self.optimum_bound = larger(bound, self.optimum_bound)
