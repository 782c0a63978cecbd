# One step's problem and its current trajectory, as _mpc/stages/formulation.py lays them out.
# States are measured from the present one, so that the origin does not matter.

# A smaller limit stands for zero, and says nothing of its row's units.
cdef double LEAST_UNIT = 1e-9


cdef inline double finite_size(double limit) noexcept nogil:
    return fabs(limit) if fabs(limit) < INFINITY else 0.0


@cython.final
cdef class Stages:
    cdef Riccati riccati
    cdef Py_ssize_t width  # of a stage's signals, which end with the offsets and a one
    cdef Py_ssize_t drifting, offsets  # how many of the last signals move the state; the rows
    cdef Py_ssize_t rows, size  # in a stage, and in all
    # After `live_end` come only held stages with the inputs' own rows. The loops over rows stop at
    # `end`, which is there unless one of those rows is violated by holding the input.
    cdef Py_ssize_t live_end, end
    cdef Stack drift, pull, last_pull, D, bias
    cdef Arena arena
    cdef cnp.ndarray given_low, given_high
    cdef double* parameters  # the state and one stage's signals
    cdef double* origin  # a window at the state, with zero inputs
    cdef double* linear  # these six are laid out as trajectories
    cdef double* start  # the previous input, the pinned inputs, and what is added to each state
    cdef double* centre  # of the proximal term
    cdef double* trajectory
    cdef double* gradient
    cdef double* change
    cdef double* reduced
    cdef double* shift  # a stage's rows at the origin
    cdef double* low
    cdef double* high
    cdef double* prices  # by row of a stage; infinite if hard
    cdef double* units  # by row of a stage: the size of its limits, where that is below one
    cdef bint is_proximal, has_pinned
    cdef Bundle bundle

    def __cinit__(
        self, Riccati riccati not None, Py_ssize_t rows, Py_ssize_t width, Py_ssize_t drifting,
        Py_ssize_t offsets,
    ):
        cdef Py_ssize_t length = riccati.length, size = riccati.horizon * rows
        if not (rows >= riccati.m and 0 <= offsets < width and 0 < drifting <= width):
            raise ValueError("expected a row for each input, and signals that end with a one")
        self.riccati, self.rows, self.size = riccati, rows, size
        self.live_end = self.end = size
        self.width, self.drifting, self.offsets = width, drifting, offsets
        cdef Arena arena = Arena(
            7 * length + 2 * size + 3 * (rows + riccati.pair) + width
            + BUNDLE * (length + riccati.m + rows), 17
        )
        self.arena, self.parameters = arena, arena.take(riccati.n + width)
        self.origin = arena.take(2 * riccati.pair)
        self.linear, self.start = arena.take(length), arena.take(length)
        self.centre, self.trajectory = arena.take(length), arena.take(length)
        self.gradient, self.change = arena.take(length), arena.take(length)
        self.reduced = arena.take(length)
        self.shift, self.prices, self.units = arena.take(rows), arena.take(rows), arena.take(rows)
        self.low, self.high = arena.take(size), arena.take(size)
        self.bundle.riccati, self.bundle.trajectory = <void*>riccati, arena.take(BUNDLE * length)
        self.bundle.slopes = arena.take(BUNDLE * riccati.m)
        self.bundle.values = arena.take(BUNDLE * rows)

    def set_drift(self, drift):
        self.drift = Stack(drift, self.riccati.horizon, self.riccati.n, self.drifting)

    def set_pull(self, pull, last_pull):
        cdef Riccati riccati = self.riccati
        self.pull = Stack(pull, riccati.horizon, riccati.pair, riccati.n + self.width)
        self.last_pull = Stack(last_pull, 1, riccati.pair, riccati.n + self.width)

    def set_rows(self, D, bias, prices):
        self.D = Stack(D, self.riccati.horizon, self.rows, 2 * self.riccati.pair)
        self.bundle.D = <void*>self.D
        self.bias = Stack(bias, 1, self.rows, self.offsets)
        copy(self.prices, vector_data(prices, self.rows), self.rows)

    def set_limits(self, low, high):
        """Returns True if other inputs are pinned than before, which calls for a new factor."""
        cdef Riccati riccati = self.riccati
        cdef Py_ssize_t N = riccati.horizon, m = riccati.m, k, i, at
        cdef const double* least = block_data(low, N, self.rows)
        cdef const double* most = block_data(high, N, self.rows)
        cdef bint changed = False, pinned
        self.given_low, self.given_high, self.has_pinned = low, high, False
        for k in range(N):
            for i in range(m):
                at = k * self.rows + i
                pinned = least[at] == most[at]
                changed |= pinned != riccati.pinned[k * m + i]
                riccati.pinned[k * m + i] = pinned
                self.has_pinned |= pinned
                self.start[(k + 1) * riccati.pair + i] = least[at] if pinned else 0.0
        self.end = self.live_end
        for at in range(self.live_end, self.size):
            if not least[at] <= 0.0 <= most[at]:
                self.end = self.size
        clear(self.units, self.rows)
        for k in range(N):
            for i in range(self.rows):
                at = k * self.rows + i
                self.units[i] = larger(finite_size(least[at]), self.units[i])
                self.units[i] = larger(finite_size(most[at]), self.units[i])
        # A limit of zero has no size, and takes the least of the others'.
        cdef double finest = 1.0
        for i in range(self.rows):
            if self.units[i]:
                self.units[i] = clip(self.units[i], LEAST_UNIT, 1.0)
                finest = smaller(self.units[i], finest)
        for i in range(self.rows):
            self.units[i] = self.units[i] or finest
        return changed

    cdef int require_data(self) except -1:
        if self.drift is None or self.pull is None or self.D is None or self.given_low is None:
            raise ValueError("set the drift, the pull, the rows and the limits first")
        if self.riccati.F is None or self.riccati.Q is None:
            raise ValueError("set the dynamics and the weights first")
        return 0

    cdef void load(
        self, const double* state, const double* previous, const double* signals
    ) noexcept nogil:
        cdef Py_ssize_t N = self.riccati.horizon, n = self.riccati.n, m = self.riccati.m
        cdef Py_ssize_t pair = n + m, width = self.width, k, i
        cdef const double* now
        cdef double* pull
        cdef double* drift
        cdef bint repeated
        copy(self.parameters, state, n)
        self.shift_limits(state, signals)
        copy(self.start, previous, m)
        for k in range(N):
            now, pull = signals + k * width, self.linear + (k + 1) * pair
            drift = self.start + (k + 1) * pair + m
            repeated = k and are_equal(now, now - width, width)
            if not repeated:
                copy(self.parameters + n, now, width)
            if repeated and k + 1 < N and not self.pull.step:
                copy(pull, pull - pair, pair)
            else:
                clear(pull, pair)
                if k + 1 < N:
                    self.pull.add_product(k, self.parameters, pull)
                else:
                    self.last_pull.add_product(0, self.parameters, pull)
            now += width - self.drifting
            if k and not (self.riccati.F.step or self.drift.step) and (
                repeated or are_equal(now, now - width, self.drifting)
            ):
                copy(drift, drift - pair, n)
            else:
                for i in range(n):
                    drift[i] = -state[i]
                self.riccati.F.add_product(k, self.origin + m, drift)
                self.drift.add_product(k, now, drift)

    cdef void shift_limits(self, const double* state, const double* signals) noexcept nogil:
        # The last stage's signals, which a terminal set needs. A filter's offsets are all alike.
        cdef const double* offsets = signals + self.riccati.horizon * self.width - 1 - self.offsets
        cdef const double* low = <const double*>cnp.PyArray_DATA(self.given_low)
        cdef const double* high = <const double*>cnp.PyArray_DATA(self.given_high)
        cdef Py_ssize_t rows = self.rows, k, i
        copy(self.origin + self.riccati.m, state, self.riccati.n)
        copy(self.origin + self.riccati.pair + self.riccati.m, state, self.riccati.n)
        for k in range(self.end // rows):
            if k == 0 or self.D.step:
                clear(self.shift, rows)
                self.D.add_product(k, self.origin, self.shift)
                self.bias.add_product(0, offsets, self.shift)
            for i in range(rows):
                self.low[k * rows + i] = low[k * rows + i] - self.shift[i]
                self.high[k * rows + i] = high[k * rows + i] - self.shift[i]

    cdef void find_free_trajectory(self) noexcept nogil:
        # The best without limits: a Newton step from that of the plant under the feedback alone.
        copy(self.trajectory, self.start, self.riccati.length)
        self.riccati.forward(self.start, self.trajectory)
        self.find_gradient()
        self.riccati.backward(self.gradient, self.riccati.horizon - 1, self.reduced)
        self.take_newton_step()

    cdef void find_gradient(self) noexcept nogil:
        cdef Py_ssize_t pair = self.riccati.pair, k, i, at
        copy(self.gradient, self.linear, self.riccati.length)
        self.riccati.add_curvature(self.trajectory, self.gradient)
        if self.is_proximal:
            for k in range(1, self.riccati.horizon + 1):
                for i in range(self.riccati.m):
                    at = k * pair + i
                    self.gradient[at] += self.riccati.ridge[i] * (
                        self.trajectory[at] - self.centre[at]
                    )

    cdef inline void add_row(self, Py_ssize_t row, double weight, double* gradient) noexcept nogil:
        cdef Py_ssize_t k = row // self.rows, span = 2 * self.riccati.pair, i
        cdef const double* source = self.D.at(k) + (row - k * self.rows) * span
        gradient += k * self.riccati.pair
        for i in range(span):
            gradient[i] += weight * source[i]

    cdef void find_rows(self, const double* trajectory, double* values) noexcept nogil:
        cdef Py_ssize_t k
        clear(values, self.size)
        for k in range(self.riccati.horizon):
            self.D.add_product(k, trajectory + k * self.riccati.pair, values + k * self.rows)

    cdef void take_newton_step(self) noexcept nogil:
        # After the sweep back through the gradient.
        cdef Py_ssize_t i
        clear(self.change, self.riccati.length)
        self.riccati.forward(self.gradient, self.change)
        for i in range(self.riccati.length):
            self.trajectory[i] += self.change[i]

    cdef double cost(self, const double* trajectory, double* work) noexcept nogil:
        cdef Py_ssize_t length = self.riccati.length
        clear(work, length)
        self.riccati.add_curvature(trajectory, work)
        return 0.5 * dot(work, trajectory, length) + dot(self.linear, trajectory, length)

    def objective(self, bint condensed):
        """The trajectory's cost, less that where the variables of the form are zero."""
        self.require_data()
        cdef Py_ssize_t length = self.riccati.length, pair = self.riccati.pair, m = self.riccati.m
        cdef cnp.ndarray memory = new_array(2 * length, cnp.NPY_DOUBLE)
        cdef double* idle = doubles(memory)
        cdef Py_ssize_t k, i
        copy(idle, self.start, length)
        for k in range(self.riccati.horizon):
            clear(idle + (k + 1) * pair, m)
            if condensed:
                self.riccati.F.add_product(k, idle + k * pair + m, idle + (k + 1) * pair + m)
            else:
                for i in range(m, pair):
                    idle[(k + 1) * pair + i] = -self.origin[i]
        return self.cost(self.trajectory, idle + length) - self.cost(idle, idle + length)

    def costates(self):
        """Of x_1..x_N, one after the other, as last judged."""
        cdef Py_ssize_t n = self.riccati.n, pair = self.riccati.pair, k
        cdef cnp.ndarray found = new_array(self.riccati.horizon * n, cnp.NPY_DOUBLE)
        for k in range(self.riccati.horizon):
            copy(doubles(found) + k * n, self.gradient + (k + 2) * pair - n, n)
        return found

    def states(self):
        """x_0..x_N, one a row."""
        cdef Py_ssize_t n = self.riccati.n, pair = self.riccati.pair, k, i
        cdef cnp.npy_intp[2] shape = [self.riccati.horizon + 1, n]
        cdef cnp.ndarray found = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
        cdef double* out = doubles(found)
        for k in range(shape[0]):
            for i in range(n):
                out[k * n + i] = self.parameters[i] + self.trajectory[(k + 1) * pair - n + i]
        return found
