# Condensing about the Riccati feedback. In u_k = v_k - K_k (u_(k-1), x_k) the Hessian is block
# diagonal, so a sweep back and a sweep forward apply its inverse, however unstable the plant.
#
# A trajectory is (u_(-1), x_0, u_0, x_1, ..., u_(N-1), x_N). Stage k starts at k * (m + n) and
# sees the window (u_(k-1), x_k, u_k, x_(k+1)).

# A pivot this small a part of its diagonal shows a direction in which the cost is flat.
cdef double FLAT_PIVOT = 1e-11


@cython.final
cdef class Riccati:
    """The factor of a controller's Hessian, stage by stage."""

    cdef Py_ssize_t horizon, n, m, pair, length
    cdef Py_ssize_t first  # where the feedback starts in a window: m if u_(k-1) does not matter
    cdef Py_ssize_t freedom  # the inputs that are neither held nor pinned
    cdef Stack F, Q, R, S, terminal
    cdef Arena arena
    cdef double* held  # by stage: not zero where u_k = u_(k-1)
    cdef double* pinned  # by input and stage: not zero where its limits are equal
    cdef double* ridge  # by input: the weight of a proximal term
    cdef double* gains  # by stage: m rows of (K, the inverse of the stage's Hessian block)
    cdef double* value  # the Hessian of the cost to go
    cdef double* half
    cdef double* whole
    cdef double* work

    def __cinit__(self, Py_ssize_t n, Py_ssize_t m, held):
        cdef Py_ssize_t N = len(held), pair = n + m
        if min(n, m, N) < 1:
            raise ValueError("expected a state, an input and a stage")
        self.horizon, self.n, self.m, self.pair, self.length = N, n, m, pair, (N + 1) * pair
        cdef Arena arena = Arena(N * (1 + m * (1 + pair + m)) + 2 * m + 3 * (pair + m) ** 2, 8)
        self.arena, self.held, self.pinned = arena, arena.take(N), arena.take(N * m)
        self.ridge, self.work = arena.take(m), arena.take(m)
        self.gains = arena.take(N * m * (pair + m))
        self.value, self.half = arena.take(pair * pair), arena.take(pair * pair)
        self.whole = arena.take((pair + m) ** 2)
        copy(self.held, vector_data(held, N), N)

    def set_dynamics(self, F):
        """F is (A, B)."""
        self.F = Stack(F, self.horizon, self.n, self.pair)

    def set_weights(self, Q, R, S, terminal):
        cdef Py_ssize_t N = self.horizon, n = self.n, m = self.m
        self.Q, self.terminal = Stack(Q, N, n, n), Stack(terminal, 1, n, n)
        self.R, self.S = Stack(R, N, m, m), Stack(S, N, m, m)

    def factor(self, ridge):
        """Factor with a proximal weight for each input, or None. False if that is singular."""
        cdef Py_ssize_t k
        cdef bint definite = True
        if self.F is None or self.Q is None:
            raise ValueError("set the dynamics and the weights first")
        clear(self.ridge, self.m)
        if ridge is not None:
            copy(self.ridge, vector_data(ridge, self.m), self.m)
        enter_blas(1)
        with nogil:
            self.freedom = 0
            self.first = 0 if self.S.count else self.m
            for k in range(self.horizon):
                if self.held[k]:
                    self.first = 0
            clear(self.value, self.pair * self.pair)
            for k in range(self.horizon - 1, -1, -1):
                self.expand_stage(k)
                if self.held[k]:
                    self.hold_input(k)
                elif not self.eliminate_input(k):
                    definite = False
                    break
        leave_blas()
        return definite

    def feedback(self):
        """For each stage, K beside the inverse of the Hessian's block."""
        cdef Py_ssize_t size = self.horizon * self.m * (self.pair + self.m)
        return copied(self.gains, size).reshape(self.horizon, self.m, -1)

    cdef void expand_stage(self, Py_ssize_t k) noexcept nogil:
        # whole = the Hessian of stage k and those after it, in (u_(k-1), x_k, u_k)
        cdef Py_ssize_t n = self.n, m = self.m, pair = self.pair, wide = pair + m, i, j
        cdef double* value = self.value
        cdef double* half = self.half
        cdef double* corner = self.whole + m * (wide + 1)
        self.R.add_to(k, 1.0, value, pair)
        for i in range(m):
            value[i * (pair + 1)] += self.ridge[i]
        if k + 1 < self.horizon:
            self.Q.add_to(k, 1.0, value + m * (pair + 1), pair)
        else:
            self.terminal.add_to(0, 1.0, value + m * (pair + 1), pair)
        # With E = [[0, I], [A, B]]:  half = value @ E,  corner = E.T @ half
        matrix_product(
            False, pair, pair, n, 1.0, value + m, pair, self.F.at(k), pair, 0.0, half, pair
        )
        for i in range(pair):
            for j in range(m):
                half[i * pair + n + j] += value[i * pair + j]
        clear(self.whole, wide * wide)
        for i in range(m):
            copy(corner + (n + i) * wide, half + i * pair, pair)
        crossed_product(
            pair, pair, n, 1.0, self.F.at(k), pair, half + m * pair, pair, 1.0, corner, wide
        )
        self.S.add_to(k, 1.0, self.whole, wide)
        self.S.add_to(k, -1.0, self.whole + pair, wide)
        self.S.add_to(k, -1.0, self.whole + pair * wide, wide)
        self.S.add_to(k, 1.0, self.whole + pair * (wide + 1), wide)
        for i in range(pair):
            copy(value + i * pair, self.whole + i * wide, pair)

    cdef void hold_input(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t m = self.m, pair = self.pair, wide = pair + m, i, j
        cdef const double* row
        for i in range(m):
            row = self.whole + (pair + i) * wide
            self.gains[(k * m + i) * wide + i] = -1.0
            for j in range(pair):
                self.value[i * pair + j] += row[j]
                self.value[j * pair + i] += row[j]
            for j in range(m):
                self.value[i * pair + j] += row[pair + j]

    cdef bint eliminate_input(self, Py_ssize_t k) noexcept nogil:
        # Gauss-Jordan steps turn the input's rows of `whole` into its gains.
        cdef Py_ssize_t m = self.m, pair = self.pair, wide = pair + m, first = self.first, i, j, p
        cdef const double* source = self.whole + pair * wide
        cdef const double* pinned = self.pinned + k * m
        cdef double* gains = self.gains + k * m * wide
        cdef double* value = self.value
        cdef double* lead
        cdef double weight
        copy(gains, source, m * wide)
        for p in range(m):
            if pinned[p]:
                clear(gains + p * wide, wide)
                for i in range(m):
                    gains[i * wide + pair + p] = 0.0
        for p in range(m):
            if pinned[p]:
                continue
            lead = gains + p * wide
            if not larger(FLAT_PIVOT * source[p * wide + pair + p], 0.0) < lead[pair + p]:
                return False
            weight = 1.0 / lead[pair + p]
            lead[pair + p] = 1.0
            self.freedom += 1
            for j in range(first, wide):
                lead[j] *= weight
            copy(self.half, lead, wide)
            for i in range(m):
                self.work[i] = 0.0
                if i != p:
                    self.work[i], gains[i * wide + pair + p] = gains[i * wide + pair + p], 0.0
            matrix_product(
                False, m, wide - first, 1, -1.0, self.work, 1, self.half + first, wide, 1.0,
                gains + first, wide,
            )
        crossed_product(
            pair - first, pair - first, m, -1.0, source + first, wide, gains + first, wide, 1.0,
            value + first * (pair + 1), pair,
        )
        for i in range(first, pair):
            for j in range(first, i):
                value[i * pair + j] = value[j * pair + i] = 0.5 * (
                    value[i * pair + j] + value[j * pair + i]
                )
        return True

    cdef void backward(self, double* gradient, Py_ssize_t last, double* reduced) noexcept nogil:
        # From a gradient that ends with stage `last`, in place: the costates where the states
        # were, and the Newton step in v where the inputs were. `reduced` gets the gradient in v.
        cdef Py_ssize_t m = self.m, pair = self.pair, wide = pair + m, first = self.first, k, i
        cdef double* window
        cdef double* slope
        for k in range(last, -1, -1):
            window, slope = gradient + k * pair, reduced + k * m
            self.F.add_transposed(k, window + wide, window + m)
            for i in range(m):
                slope[i] = window[pair + i]
                window[pair + i] = 0.0
            if self.held[k]:
                for i in range(m):
                    window[i] += slope[i]
                    slope[i] = 0.0
            else:
                add_transposed_product(
                    self.gains + k * m * wide + first, wide, m, wide - first, slope, -1.0,
                    window + first,
                )

    cdef void forward(self, const double* moves, double* trajectory) noexcept nogil:
        # Close the loop with v where `moves` has its inputs. On entry the trajectory holds its
        # start, and each later state holds what is added to it.
        cdef Py_ssize_t m = self.m, pair = self.pair, wide = pair + m, first = self.first, k, i
        cdef double* window
        for k in range(self.horizon):
            window = trajectory + k * pair
            if self.held[k]:
                for i in range(m):
                    window[pair + i] = window[i]
            else:
                dense_product(
                    self.gains + k * m * wide + first, wide, m, pair - first, window + first,
                    self.work,
                )
                for i in range(m):
                    window[pair + i] = moves[(k + 1) * pair + i] - self.work[i]
            self.F.add_product(k, window + m, window + wide)

    cdef void add_curvature(self, const double* trajectory, double* gradient) noexcept nogil:
        # gradient += Hessian @ trajectory, without the proximal term
        cdef Py_ssize_t m = self.m, pair = self.pair, k, i, at = 0
        cdef double* change = self.work
        for k in range(self.horizon):
            at = (k + 1) * pair
            self.R.add_product(k, trajectory + at, gradient + at)
            if k + 1 < self.horizon:
                self.Q.add_product(k, trajectory + at + m, gradient + at + m)
            if self.S.count and not self.held[k]:
                for i in range(m):
                    change[i] = trajectory[at + i] - trajectory[at - pair + i]
                self.S.add_product(k, change, gradient + at)
                for i in range(m):
                    change[i] = -change[i]
                self.S.add_product(k, change, gradient + at - pair)
        self.terminal.add_product(0, trajectory + at + m, gradient + at + m)
