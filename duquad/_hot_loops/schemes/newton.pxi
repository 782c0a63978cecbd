# Semismooth Newton steps on the proximal augmented Lagrangian, with the box among the rows.

cpdef enum NewtonOutcome:
    GOING = 0
    REACHED = 1  # the inner problem is solved well enough
    BROKEN = 2  # rounding broke the factor down

cdef double NEWTON_SOLVE_ACCURACY = 1e-10


cdef class FactoredWorkspace:
    """It has its own point, since a step in a thread may be cancelled halfway."""

    cdef Instance instance
    cdef KKT kkt
    cdef Arena arena
    cdef Py_ssize_t n, p
    cdef double* right
    cdef double* solution
    cdef double* gradient
    # By stacked row.
    cdef double* values
    cdef double* multipliers
    cdef double* change  # of the values, in the last step
    cdef double* multiplier_change
    cdef double* stiffness

    cdef int attach(self, Instance instance, KKT kkt, Py_ssize_t vectors) except -1:
        # The arena is left with room for that many further stacked vectors.
        cdef Py_ssize_t size = instance.n + instance.p
        cdef Arena arena = Arena((8 + vectors) * size, 8 + vectors)
        self.instance, self.kkt, self.n, self.p = instance, kkt, instance.n, instance.p
        self.arena, self.right, self.solution = arena, arena.take(size), arena.take(size)
        self.gradient, self.values = arena.take(self.n), arena.take(size)
        self.multipliers, self.stiffness = arena.take(size), arena.take(size)
        self.change, self.multiplier_change = arena.take(size), arena.take(size)
        return 0

    def cost_size(self):
        return self.kkt.cost_size(self.instance.data.q)

    def publish(self):
        copy(self.instance._x, self.values + self.p, self.n)
        copy(self.instance._multipliers, self.multipliers, self.p + self.n)

    def primal_ray(self):
        return copied(self.change + self.p, self.n)

    def dual_ray(self):
        return copied(self.multiplier_change, self.p)


@cython.final
cdef class NewtonDescent(FactoredWorkspace):
    cdef double proximal
    cdef double* centre
    cdef double* smooth_gradient
    cdef double* ahead  # the multipliers that the inner problem is taken at
    cdef double* last
    cdef double* penalty
    # The multipliers' steps against each bound. They are updated, not recomputed, because a large
    # penalty magnifies the rounding in the values.
    cdef double* above
    cdef double* below

    def __init__(self, Instance instance not None, KKT kkt not None):
        cdef Py_ssize_t size = instance.n + instance.p
        self.attach(instance, kkt, 7)
        self.centre, self.smooth_gradient = self.arena.take(self.n), self.arena.take(self.n)
        self.ahead, self.last = self.arena.take(size), self.arena.take(size)
        self.penalty, self.above = self.arena.take(size), self.arena.take(size)
        self.below = self.arena.take(size)

    def start(self, bint keep_multipliers):
        """Start from the instance's point."""
        copy(self.values + self.p, self.instance._x, self.n)
        copy(self.multipliers, self.instance._multipliers, self.p + self.n)
        if not keep_multipliers:
            clear(self.multipliers, self.p + self.n)

    def begin(self, double penalty, double row_penalty, double proximal, double momentum):
        """Pose an inner problem. A `row_penalty` that is not zero holds unscaled for the rows."""
        cdef Py_ssize_t n = self.n, p = self.p, i
        cdef double* x = self.values + p
        cdef double stiff
        with nogil:
            self.proximal = proximal
            copy(self.centre, x, n)
            self.kkt.G.product(x, self.values)
            self.kkt.Q.product(x, self.smooth_gradient)
            for i in range(n):
                self.smooth_gradient[i] += self.instance.data.q[i]
            for i in range(p + n):
                stiff = row_penalty if row_penalty and i < p else penalty * self.kkt.weight[i]
                self.penalty[i], self.ahead[i] = stiff, self.multipliers[i]
                if momentum:
                    self.ahead[i] += momentum * (self.multipliers[i] - self.last[i])
                self.last[i] = self.multipliers[i]
                self.above[i] = self.ahead[i] + stiff * (self.values[i] - self.instance._high[i])
                self.below[i] = self.ahead[i] + stiff * (self.values[i] - self.instance._low[i])
            self.find_gradient()

    cdef void find_gradient(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.p + self.n):
            self.multipliers[i] = shrink(self.above[i], self.below[i])
        self.kkt.G.transposed_product(self.multipliers, self.gradient)
        for i in range(self.n):
            self.gradient[i] += self.smooth_gradient[i] + self.multipliers[self.p + i]

    def step(self, double accuracy):
        """One factorization. `accuracy` is the residual allowed, as a part of the outer step."""
        cdef NewtonOutcome outcome
        enter_blas(1)
        with nogil:
            outcome = self.newton_step(accuracy)
        leave_blas()
        return <int>outcome

    cdef NewtonOutcome newton_step(self, double accuracy) noexcept nogil:
        cdef Py_ssize_t n = self.n, p = self.p, i, switched
        cdef const double* weight = self.kkt.weight + p
        cdef double* x = self.values + p
        cdef double* dx = self.solution
        cdef double* bend = self.right
        cdef double allowed, slope, length, outer_step = 0.0, residual = 0.0
        for i in range(p + n):
            self.stiffness[i] = self.penalty[i] * (
                self.multipliers[i] != 0.0 or self.above[i] == self.below[i]
            )
            self.right[i] = -self.gradient[i] if i < n else 0.0
        self.kkt.factor_penalties(self.proximal, self.stiffness)
        if self.kkt.ldl.is_cancelled:
            return BROKEN
        self.kkt.ldl.substitute(self.right, dx)
        self.kkt.weigh_residuals(1.0, 1.0)
        allowed = NEWTON_SOLVE_ACCURACY * sqrt(self.kkt.weighed_product(self.right, self.right))
        self.kkt.weigh_residuals(allowed + 1e-100, allowed + 1e-100)
        if not self.kkt.refine(self.right, dx) * NEWTON_SOLVE_ACCURACY < 1.0:
            return BROKEN
        slope = dot(self.gradient, dx, n)
        if not slope < 0.0:
            return REACHED
        self.kkt.G.product(dx, self.change)
        copy(self.change + p, dx, n)
        for i in range(p):
            # On the active rows the solve has the change without cancellation.
            if self.stiffness[i] != 0.0:
                self.change[i] = -dx[n + i] * self.kkt.diagonal[n + i]
        self.kkt.Q.product(dx, bend)
        for i in range(n):
            bend[i] += self.proximal * weight[i] * dx[i]
        length = line_search(
            p + n, self.above, self.below, self.change, self.penalty, slope, dot(dx, bend, n),
            &switched,
        )
        for i in range(n):
            x[i] += length * dx[i]
            self.smooth_gradient[i] += length * bend[i]
        for i in range(p + n):
            self.above[i] += length * self.penalty[i] * self.change[i]
            self.below[i] += length * self.penalty[i] * self.change[i]
        self.find_gradient()
        for i in range(p + n):
            outer_step += (self.multipliers[i] - self.ahead[i]) ** 2 / self.penalty[i]
        for i in range(n):
            outer_step += self.proximal * weight[i] * (x[i] - self.centre[i]) ** 2
            residual += self.gradient[i] ** 2 / (self.proximal * weight[i])
        return GOING if switched and residual > accuracy * accuracy * outer_step else REACHED

    def end(self):
        """End the inner solve. Returns the scaled violation, and whether momentum hurt."""
        cdef Py_ssize_t i
        cdef double excess, violation = 0.0, progress = 0.0
        with nogil:
            for i in range(self.p + self.n):
                self.multiplier_change[i] = self.multipliers[i] - self.ahead[i]
                excess = self.multiplier_change[i] / self.penalty[i]
                progress += excess * (self.multipliers[i] - self.last[i])
                violation = larger(excess * excess * self.kkt.weight[i], violation)
            for i in range(self.n):
                self.change[self.p + i] = self.values[self.p + i] - self.centre[i]
        return sqrt(violation), progress < 0.0


cdef double line_search(
    Py_ssize_t size, const double* above, const double* below, const double* change,
    const double* penalty, double slope, double curvature, Py_ssize_t* switched,
) noexcept nogil:
    # The t > 0 that minimises a piecewise quadratic, and how many of its pieces changed. Its
    # derivative is `slope` at 0, and grows by curvature * t and by
    # change @ shrink(above + t * penalty * change, below + t * penalty * change).
    cdef Py_ssize_t i, count = 0
    cdef double t = 1.0, left = 0.0, right = INFINITY, derivative, second, move, now, before
    for _ in range(60):
        derivative, second, count = slope + curvature * t, curvature, 0
        for i in range(size):
            move = t * penalty[i] * change[i]
            before, now = shrink(above[i], below[i]), shrink(above[i] + move, below[i] + move)
            derivative += change[i] * (move if now * before > 0.0 else now - before)
            second += penalty[i] * change[i] * change[i] * (now != 0.0)
            count += (now * before <= 0.0) & (now != before) & (above[i] != below[i])
        if not fabs(derivative) > -1e-6 * slope:
            break
        if derivative > 0.0:
            right = t
        else:
            left = t
        t -= derivative / second
        if not left < t < right:
            t = 0.5 * (left + right) if left else 0.1 * right
    switched[0] = count
    return t


def exact_line_search(above, below, change, penalty, double slope, double curvature):
    """`line_search` on arrays."""
    cdef Py_ssize_t size = len(above), switched
    cdef double length = line_search(
        size, vector_data(above, size), vector_data(below, size), vector_data(change, size),
        vector_data(penalty, size), slope, curvature, &switched,
    )
    return length, switched
