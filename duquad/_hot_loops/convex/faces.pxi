# The active set of a step's model. A face holds, for each row and then each variable, its side.

cdef enum:
    # A side has the sign of its multiplier.
    LOWER = -1
    BETWEEN = 0
    UPPER = 1
    # Exchanges of all faulty entries at once that may fail to lower their number.
    BLOCK_PATIENCE = 3

AT_LOWER, FREE, AT_UPPER = float(LOWER), float(BETWEEN), float(UPPER)

cdef struct DenseModel:
    const double* B
    const double* shift
    const double* gradient
    const double* J
    const double* values
    const double* weights


@cython.final
cdef class FaceSearch:
    """The bounds of a model, the guess of its face, and the rule for the next guess."""

    cdef Py_ssize_t m, n
    cdef tuple held
    cdef const double* low
    cdef const double* high
    cdef const double* lb
    cdef const double* ub
    cdef double* side
    cdef readonly cnp.ndarray face

    def __cinit__(self, face, low, high, lb, ub):
        self.m, self.n, self.held = len(low), len(lb), (low, high, lb, ub)
        self.low, self.high = vector_data(low, self.m), vector_data(high, self.m)
        self.lb, self.ub = vector_data(lb, self.n), vector_data(ub, self.n)
        self.face = copied(vector_data(face, self.m + self.n), self.m + self.n)
        self.side = doubles(self.face)

    def corner(self):
        """The held variables' bounds, with zeros for the free ones."""
        cdef cnp.ndarray corner = new_array(self.n, cnp.NPY_DOUBLE)
        self.find_corner(doubles(corner))
        return corner

    cdef void find_corner(self, double* d) noexcept nogil:
        cdef Py_ssize_t j
        cdef const double* side = self.side + self.m
        for j in range(self.n):
            d[j] = self.ub[j] if side[j] == UPPER else self.lb[j] if side[j] == LOWER else 0.0

    def exchange(self, d, z, values, y):
        """Free what pulls away from its bound, hold what crosses one, and return their number."""
        return self.mend(
            vector_data(d, self.n), vector_data(z, self.n), vector_data(values, self.m),
            vector_data(y, self.m), self.m + self.n,
        )

    cdef Py_ssize_t mend(
        self, const double* d, const double* z, const double* values, const double* y,
        Py_ssize_t most,
    ) noexcept nogil:
        # Counts all faults, and changes the first `most`.
        cdef Py_ssize_t i, j, faults = 0
        cdef double value, force, low, high, side
        for i in range(self.m + self.n):
            j = i - self.m
            if j < 0:
                value, force, low, high = values[i], y[i], self.low[i], self.high[i]
            else:
                value, force, low, high = d[j], z[j], self.lb[j], self.ub[j]
            side = self.side[i]
            if side == BETWEEN:
                side = UPPER if value > high else LOWER if value < low else BETWEEN
            elif side * force < 0.0 and low != high:
                side = BETWEEN
            if side != self.side[i]:
                faults += 1
                if faults <= most:
                    self.side[i] = side
        return faults

    def solve_dense(self, B, shift, gradient, J, values, weights, Py_ssize_t tries):
        """d and y of the model with the matrix B + diag(shift), or None if `tries` are too few.

        Block principal pivoting, after Júdice and Pires: single exchanges, which cannot cycle,
        stand in while those of whole blocks make no progress.
        """
        cdef Py_ssize_t m = self.m, n = self.n, faults, fewest = m + n + 1, patience = 0
        cdef bint is_found = False
        cdef DenseModel model = DenseModel(
            rows_data(B, n, n), vector_data(shift, n), vector_data(gradient, n),
            rows_data(J, m, n), vector_data(values, m), vector_data(weights, m),
        )
        cdef cnp.ndarray steps = new_array(n, cnp.NPY_DOUBLE)
        cdef cnp.ndarray multipliers = new_array(m, cnp.NPY_DOUBLE)
        cdef Arena arena = Arena(n * n + 4 * n + m, 4)
        cdef double* d = doubles(steps)
        cdef double* y = doubles(multipliers)
        cdef double* z = arena.take_unset(n)
        cdef double* moved = arena.take_unset(m)
        cdef double* work = arena.take_unset(n * n + 2 * n)
        cdef int* free = <int*>arena.take_unset(n)
        # A matrix of this size is factored before a second thread has woken.
        enter_blas(1)
        with nogil:
            for _ in range(tries):
                if not self.solve_face(&model, d, work, free):
                    break
                self.find_forces(&model, d, z, moved, y)
                faults = self.mend(d, z, moved, y, 0)
                is_found = faults == 0
                if is_found:
                    break
                patience = BLOCK_PATIENCE if faults < fewest else patience - 1
                fewest = min(faults, fewest)
                self.mend(d, z, moved, y, faults if patience >= 0 else 1)
        leave_blas()
        return (steps, multipliers) if is_found else None

    cdef bint solve_face(
        self, const DenseModel* model, double* d, double* K, int* free
    ) noexcept nogil:
        # Cholesky on B + J'WJ, over the free variables and the held rows.
        cdef Py_ssize_t n = self.n, i, a, b
        cdef int size = 0, one = 1, failed = 0
        cdef double* right = K + n * n
        cdef double* row = right + n
        cdef double miss, scaled
        self.find_corner(d)
        for i in range(n):
            if self.side[self.m + i] == BETWEEN:
                free[size] = i
                size += 1
        for a in range(size):
            for b in range(a + 1):
                K[a * size + b] = model.B[free[a] * n + free[b]]
            K[a * size + a] += model.shift[free[a]]
            right[a] = -model.gradient[free[a]] - dot(model.B + free[a] * n, d, n)
        for i in range(self.m):
            if self.side[i] == BETWEEN:
                continue
            miss = self.held_at(i) - model.values[i] - dot(model.J + i * n, d, n)
            for a in range(size):
                row[a] = model.J[i * n + free[a]]
                scaled = model.weights[i] * row[a]
                right[a] += scaled * miss
                if scaled != 0.0:
                    for b in range(a + 1):
                        K[a * size + b] += scaled * row[b]
        if size:
            dposv("U", &size, &one, K, &size, right, &size, &failed)
        for a in range(size):
            d[free[a]] = right[a]
        return not failed

    cdef inline double held_at(self, Py_ssize_t row) noexcept nogil:
        return self.high[row] if self.side[row] == UPPER else self.low[row]

    cdef void find_forces(
        self, const DenseModel* model, const double* d, double* z, double* moved, double* y
    ) noexcept nogil:
        cdef Py_ssize_t n = self.n, i, j
        cdef double rate
        for j in range(n):
            z[j] = -model.gradient[j] - model.shift[j] * d[j] - dot(model.B + j * n, d, n)
        for i in range(self.m):
            rate = dot(model.J + i * n, d, n)
            moved[i], y[i] = model.values[i] + rate, 0.0
            if self.side[i] != BETWEEN:
                y[i] = model.weights[i] * (rate - (self.held_at(i) - model.values[i]))
                for j in range(n):
                    z[j] -= y[i] * model.J[i * n + j]
