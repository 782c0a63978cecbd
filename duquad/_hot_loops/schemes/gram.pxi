# The exact oracle. With the box among the rows, A = (G; I), the minimiser of the Lagrangian for
# multipliers m has the stacked values  free - T m,  where T = A Q⁻¹ A' and free = -A Q⁻¹ q.
# A singular Q is shifted by a small diagonal, which makes each solve a proximal step.

cdef enum:
    # Up to this size the BLAS spends more on its calls than on arithmetic, and a row of T takes so
    # little time that it can wait until it is wanted.
    SWEPT_VARIABLES = 64

# The shift, as a part of the curvature. A smaller one takes fewer steps, but costs more digits.
cdef double PROXIMAL_SHIFT = 1e-6
# A sum of rows runs at a fifth of the speed of a matrix product.
cdef double SUMMED_DENSITY = 0.2


@cython.final
cdef class Gram:
    """T. After `invert` a row is computed when it is first wanted.

    `fill` over all the rows of G in order, after `fill_box`, computes the whole at once.
    """

    def __cinit__(self, Instance instance not None):
        cdef Py_ssize_t n = instance.n, size = n + instance.p
        cdef Py_ssize_t swept = n * (odd_stride(n) if n <= SWEPT_VARIABLES else 2 * SWEEP_BLOCK + 1)
        self.instance, self.n, self.p, self.size = instance, n, instance.p, size
        self.stride = odd_stride(size)
        cdef Arena arena = Arena((self.stride + 4) * size + 2 * n + swept, 8)
        self.arena, self.swept = arena, arena.take_unset(swept)
        self.curvature, self.shift = arena.take(n), arena.take(n)
        self.known, self.work = arena.take(size), arena.take(size)
        self.diagonal, self.reciprocal = arena.take(size), arena.take(size)
        self.T = arena.take_unset(self.stride * size)
        self.inverse = self.T + self.p * (self.stride + 1)

    cdef void take_matrices(self) noexcept:
        cdef Py_ssize_t i
        self.Q, self.G, self.complete = self.instance.Q, self.instance.G, False
        for i in range(self.size):
            self.known[i], self.reciprocal[i] = 0.0, 1.0
        for i in range(self.n):
            self.curvature[i] = self.instance.curvature[i] + self.shift[i]

    cdef void load_cost(self, double* out, Py_ssize_t stride) noexcept nogil:
        cdef Py_ssize_t j
        self.inverse_rows, self.inverse_stride = out, stride
        self.Q.write_rows(0, self.n, out, stride)
        for j in range(self.n):
            out[j * (stride + 1)] = self.curvature[j]

    def invert(self):
        """Take the instance's matrices, and invert Q.

        Returns max(diag(Q) * diag(Q⁻¹)), a lower bound on its scaled condition: infinite if Q is
        not definite.
        """
        cdef Py_ssize_t n = self.n, j
        cdef double condition = 1.0
        self.take_matrices()
        for j in range(n):
            if not self.curvature[j] > 0.0:
                return INFINITY
        self.is_diagonal = self.Q.is_diagonal()
        if self.is_diagonal:
            return 1.0
        if not (self.invert_small() if n <= SWEPT_VARIABLES else self.invert_large()):
            return INFINITY
        for j in range(n):
            condition = larger(
                condition, self.curvature[j] * self.inverse_rows[j * (self.inverse_stride + 1)]
            )
        return condition

    cdef bint invert_small(self) noexcept:
        cdef Py_ssize_t n = self.n, stride = odd_stride(n), j
        with nogil:
            self.load_cost(self.swept, stride)
            # The last sweep has left its sums in the padding.
            for j in range(n):
                clear(self.swept + j * stride + n, stride - n)
            clear(self.work, padded(n))
            return sweep(self.swept, stride, n, self.curvature, self.work) > 0.0

    cdef bint invert_large(self) noexcept:
        cdef bint is_definite
        enter_blas(self.Q.threads)
        with nogil:
            self.load_cost(self.inverse, self.stride)
            is_definite = sweep_in_blocks(
                self.inverse, self.stride, self.n, self.curvature, self.swept
            )
        leave_blas()
        return is_definite

    def shift_by_rounding(self, double part, double floor):
        """Shift Q by this part of its diagonal, raised in own units to `floor` of the largest."""
        cdef Instance instance = self.instance
        cdef Py_ssize_t j
        cdef double largest = 0.0, unit
        require_units(instance)
        for j in range(self.n):
            largest = larger(instance.curvature[j] * instance.value_unit(self.p + j) ** 2, largest)
        for j in range(self.n):
            unit = instance.value_unit(self.p + j)
            self.shift[j] = part * larger(instance.curvature[j], floor * largest / (unit * unit))
        self.is_shifted = True

    def shift_by_scale(self):
        """Shift Q by a part of its diagonal, and of the curvature that its own units suggest."""
        cdef Instance instance = self.instance
        cdef Py_ssize_t j
        cdef double slope
        require_units(instance)
        for j in range(self.n):
            slope = larger(fabs(instance.data.q[j]), instance.multiplier_unit(self.p + j))
            slope /= instance.value_unit(self.p + j)
            self.shift[j] = PROXIMAL_SHIFT * (instance.curvature[j] + slope)
        self.is_shifted = True

    def unshift(self):
        clear(self.shift, self.n)
        self.is_shifted = False

    @property
    def is_large(self):
        """Whether all rows at once are much quicker than one by one."""
        return self.n > SWEPT_VARIABLES and not self.is_diagonal

    def fill_box(self):
        """Put Q⁻¹ into its place in T."""
        cdef Py_ssize_t j
        with nogil:
            for j in range(self.n):
                self.place_inverse_row(j)
            self.note_diagonal(self.p, self.size)
        self.complete = self.p == 0

    cdef void place_inverse_row(self, Py_ssize_t j) noexcept nogil:
        cdef double* row = self.inverse + j * self.stride
        if self.is_diagonal:
            clear(row, self.n)
            row[j] = 1.0 / self.curvature[j]
        elif self.inverse_rows != self.inverse:
            copy(row, self.swept + j * self.inverse_stride, self.n)

    def fill(self, Py_ssize_t first, Py_ssize_t last):
        """The rows and columns of T that belong to G[first:last]."""
        if not 0 <= first <= last <= self.p:
            raise ValueError("rows out of range")
        cdef Py_ssize_t n = self.n, p = self.p, stride = self.stride, i, j, left = 0
        cdef double* panel = self.T + first * stride
        if self.G.is_sparse and self.expanded is None:
            self.expanded = new_array(p * n, cnp.NPY_DOUBLE)
        self.dense_G = doubles(self.expanded) if self.G.is_sparse else self.G.value
        cdef double* rows = self.dense_G + first * n
        cdef bint by_entries = self.G.is_sparse and self.G.entries < SUMMED_DENSITY * p * n
        enter_blas(self.Q.threads)
        with nogil:
            if self.G.is_sparse:
                self.G.write_rows(first, last, rows, n)
            if by_entries:
                for i in range(first, last):
                    self.sum_box_rows(i, p, p + n)
            else:
                matrix_product(
                    False, last - first, n, n, 1.0, rows, n, self.inverse, stride,
                    0.0, panel + p, stride,
                )
            while left < n:
                for i in range(first, last):
                    for j in range(p + left, p + min(left + LINE_DOUBLES, n)):
                        self.T[j * stride + i] = self.T[i * stride + j]
                left += LINE_DOUBLES
            if by_entries:
                for i in range(first, last):
                    self.sum_box_rows(i, 0, i + 1)
            else:
                matrix_product(
                    True, last - first, last, n, 1.0, panel + p, stride, self.dense_G, n,
                    0.0, panel, stride,
                )
            mirror_lower(self.T, stride, first, last, 0)
            self.note_diagonal(first, last)
        leave_blas()
        self.complete = last == p

    cdef void sum_box_rows(self, Py_ssize_t i, Py_ssize_t left, Py_ssize_t right) noexcept nogil:
        # T[i, left:right] = G[i] @ T[p:, left:right], for a sparse G
        cdef Py_ssize_t at = self.G.start[i]
        cdef double* out = self.T + i * self.stride + left
        clear(out, right - left)
        add_rows(
            self.T + self.p * self.stride + left, self.stride, right - left,
            self.G.column + at, self.G.value + at, self.G.start[i + 1] - at, out,
        )

    cdef void note_diagonal(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(first, last):
            self.diagonal[i] = self.T[i * (self.stride + 1)]
            self.reciprocal[i] = 1.0 / self.diagonal[i] if self.diagonal[i] > 1e-300 else 0.0

    cdef const double* row(self, Py_ssize_t i) noexcept nogil:
        if not (self.complete or self.known[i]):
            self.compute_row(i)
        return self.T + i * self.stride

    cdef void compute_row(self, Py_ssize_t i) noexcept nogil:
        cdef double* row = self.T + i * self.stride
        cdef Py_ssize_t k
        if i >= self.p:
            self.place_inverse_row(i - self.p)
            self.G.product(row + self.p, row)
        elif self.G.is_sparse and self.p > self.n:
            # The box has fewer rows, and each takes a product with G only once.
            for k in range(self.G.start[i], self.G.start[i + 1]):
                self.row(self.p + self.G.column[k])
            self.sum_box_rows(i, 0, self.size)
        else:
            self.G.write_rows(i, i + 1, self.work, 0)
            self.respond(self.work, row)
        self.note_diagonal(i, i + 1)
        self.known[i] = 1.0

    cdef void respond(self, const double* force, double* stacked) noexcept nogil:
        # stacked = A @ solve(Q, force)
        cdef Py_ssize_t j
        cdef double* x = stacked + self.p
        if self.is_diagonal:
            for j in range(self.n):
                x[j] = force[j] / self.curvature[j]
        elif self.G.is_sparse:
            clear(x, self.n)
            add_transposed_product(
                self.inverse_rows, self.inverse_stride, self.n, self.n, force, 1.0, x
            )
        else:
            dense_product(self.inverse_rows, self.inverse_stride, self.n, self.n, force, x)
        self.G.product(stacked + self.p, stacked)

    cdef void subtract_response(self, const double* force, double* values) noexcept nogil:
        # values -= A @ solve(Q, force)
        cdef Py_ssize_t i
        if self.complete:
            add_transposed_product(
                self.T + self.p * self.stride, self.stride, self.n, self.size, force, -1.0, values
            )
            return
        self.respond(force, self.work)
        for i in range(self.size):
            values[i] -= self.work[i]

    cdef void subtract_product(self, const double* multipliers, double* values) noexcept nogil:
        # values -= T @ multipliers; T must be complete
        add_transposed_product(self.T, self.stride, self.size, self.size, multipliers, -1.0, values)


cdef void publish(
    Instance instance, const double* multipliers, const double* values
) noexcept nogil:
    # Make a dual point the instance's point. A variable whose bound pushes sits exactly on it.
    cdef Py_ssize_t i
    for i in range(instance.p, instance.p + instance.n):
        if multipliers[i] == 0.0:
            instance._values[i] = values[i]
        else:
            instance._values[i] = instance._high[i] if multipliers[i] > 0.0 else instance._low[i]
    copy(instance._multipliers, multipliers, instance.p + instance.n)


@cython.final
cdef class ExactAscent:
    """Dual (fast) gradient steps on the exact oracle: scaled by diag(T), with backtracking."""

    cdef Gram gram
    cdef Instance instance
    cdef Arena arena
    cdef bint accelerated
    cdef double lipschitz, momentum
    cdef double* free
    cdef double* multipliers
    cdef double* values
    cdef double* old_multipliers
    cdef double* old_values
    cdef double* new_multipliers
    cdef double* new_values

    def __cinit__(self, Gram gram not None, Instance instance not None, bint accelerated):
        cdef Py_ssize_t size = gram.size
        if not gram.complete:
            raise ValueError("gradient steps need the whole of T")
        self.gram, self.instance, self.accelerated = gram, instance, accelerated
        self.arena = Arena(7 * size, 7)
        self.free = self.arena.take(size)
        self.multipliers, self.values = self.arena.take(size), self.arena.take(size)
        self.old_multipliers, self.old_values = self.arena.take(size), self.arena.take(size)
        self.new_multipliers, self.new_values = self.arena.take(size), self.arena.take(size)

    def start(self):
        """Start from the instance's multipliers."""
        cdef Py_ssize_t size = self.gram.size
        with nogil:
            clear(self.free, size)
            self.gram.subtract_response(self.instance.data.q, self.free)
            copy(self.multipliers, self.instance._multipliers, size)
            copy(self.values, self.free, size)
            self.gram.subtract_product(self.multipliers, self.values)
            copy(self.old_multipliers, self.multipliers, size)
            copy(self.old_values, self.values, size)
        self.lipschitz, self.momentum = 2.0, 1.0

    def advance(self, int steps):
        """Take the steps and publish the point.

        Returns the number of nonzero multipliers, and how many the last step switched on or off.
        """
        cdef Py_ssize_t i, active = 0, switched = 0
        with nogil:
            for _ in range(steps):
                self.exact_dual_step()
            for i in range(self.gram.size):
                active += self.multipliers[i] != 0.0
                switched += (self.multipliers[i] == 0.0) != (self.old_multipliers[i] == 0.0)
            publish(self.instance, self.multipliers, self.values)
        return active, switched

    cdef void exact_dual_step(self) noexcept nogil:
        cdef Py_ssize_t size = self.gram.size, i
        cdef double following = next_momentum(self.momentum)
        cdef double beta = (self.momentum - 1.0) / following if self.accelerated else 0.0
        cdef const double* low = self.instance._low
        cdef const double* high = self.instance._high
        cdef const double* m = self.multipliers
        cdef double* ahead = self.old_multipliers
        cdef double* ahead_values = self.old_values
        cdef double* new = self.new_multipliers
        cdef double length, step, move, curvature, norm, progress
        extrapolate(ahead, m, beta, size)
        extrapolate(ahead_values, self.values, beta, size)
        while True:
            length = 1.0 / self.lipschitz
            for i in range(size):
                step = length * self.gram.reciprocal[i]
                new[i] = shrink(
                    ahead[i] + step * (ahead_values[i] - high[i]),
                    ahead[i] + step * (ahead_values[i] - low[i]),
                )
            copy(self.new_values, self.free, size)
            self.gram.subtract_product(new, self.new_values)
            curvature = norm = progress = 0.0
            for i in range(size):
                move = new[i] - ahead[i]
                curvature += move * (ahead_values[i] - self.new_values[i])
                move *= self.gram.diagonal[i]
                norm += move * (new[i] - ahead[i])
                progress += move * (new[i] - m[i])
            # The scaled T has a unit diagonal, so its size bounds its norm.
            if not curvature > self.lipschitz * norm or self.lipschitz >= size:
                break
            self.lipschitz = smaller(larger(1.5 * self.lipschitz, curvature / norm), size)
        self.lipschitz = larger(0.93 * self.lipschitz, 1.0)
        self.momentum = following if progress >= 0.0 else 1.0
        swap(&self.old_multipliers, &self.multipliers)
        swap(&self.multipliers, &self.new_multipliers)
        swap(&self.old_values, &self.values)
        swap(&self.values, &self.new_values)
