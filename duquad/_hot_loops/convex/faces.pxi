# The active set of a step's model. A face holds, for each row and then each variable, 1 at the
# upper bound, -1 at the lower one, and 0 between.

cdef enum:
    # Exchanges of all faulty entries at once that may fail to lower their number.
    BLOCK_PATIENCE = 3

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
            d[j] = self.ub[j] if side[j] > 0.0 else self.lb[j] if side[j] < 0.0 else 0.0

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
            if side == 0.0:
                side = 1.0 if value > high else -1.0 if value < low else 0.0
            elif side * force < 0.0 and low != high:
                side = 0.0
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
        cdef Py_ssize_t m = self.m, n = self.n, faults = -1, fewest = m + n + 1, patience = 0
        cdef DenseModel model = DenseModel(
            matrix_data(B, n, n), vector_data(shift, n), vector_data(gradient, n),
            matrix_data(J, m, n), vector_data(values, m), vector_data(weights, m),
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
        with nogil:
            for _ in range(tries):
                if not self.solve_face(&model, d, work, free):
                    faults = -1
                    break
                self.find_forces(&model, d, z, moved, y)
                faults = self.mend(d, z, moved, y, 0)
                if not faults:
                    break
                patience = BLOCK_PATIENCE if faults < fewest else patience - 1
                fewest = min(faults, fewest)
                self.mend(d, z, moved, y, faults if patience >= 0 else 1)
        return None if faults else (steps, multipliers)

    cdef bint solve_face(
        self, const DenseModel* model, double* d, double* K, int* free
    ) noexcept nogil:
        # Cholesky on B + J'WJ, over the free variables and the held rows.
        cdef Py_ssize_t n = self.n, size = 0, i, a, b
        cdef double* right = K + n * n
        cdef double* row = right + n
        cdef double miss, scaled, pivot
        self.find_corner(d)
        for i in range(n):
            if self.side[self.m + i] == 0.0:
                free[size], size = i, size + 1
        for a in range(size):
            for b in range(a + 1):
                K[a * size + b] = model.B[free[a] * n + free[b]]
            K[a * size + a] += model.shift[free[a]]
            right[a] = -model.gradient[free[a]] - dot(model.B + free[a] * n, d, n)
        for i in range(self.m):
            if self.side[i] == 0.0:
                continue
            miss = (self.high[i] if self.side[i] > 0.0 else self.low[i]) - model.values[i]
            miss -= dot(model.J + i * n, d, n)
            for a in range(size):
                row[a] = model.J[i * n + free[a]]
                scaled = model.weights[i] * row[a]
                right[a] += scaled * miss
                if scaled != 0.0:
                    for b in range(a + 1):
                        K[a * size + b] += scaled * row[b]
        for a in range(size):
            for b in range(a):
                K[a * size + b] -= dot(K + a * size, K + b * size, b)
                K[a * size + b] *= row[b]
            pivot = K[a * size + a] - dot(K + a * size, K + a * size, a)
            if not pivot > 0.0:
                return False
            row[a] = 1.0 / sqrt(pivot)
            right[a] = (right[a] - dot(K + a * size, right, a)) * row[a]
        for a in range(size - 1, -1, -1):
            d[free[a]] = right[a] * row[a]
            for b in range(a):
                right[b] -= K[a * size + b] * d[free[a]]
        return True

    cdef void find_forces(
        self, const DenseModel* model, const double* d, double* z, double* moved, double* y
    ) noexcept nogil:
        cdef Py_ssize_t n = self.n, i, j
        cdef double rate, miss
        for j in range(n):
            z[j] = -model.gradient[j] - model.shift[j] * d[j] - dot(model.B + j * n, d, n)
        for i in range(self.m):
            rate = dot(model.J + i * n, d, n)
            moved[i], y[i] = model.values[i] + rate, 0.0
            if self.side[i] != 0.0:
                miss = (self.high[i] if self.side[i] > 0.0 else self.low[i]) - model.values[i]
                y[i] = model.weights[i] * (rate - miss)
                for j in range(n):
                    z[j] -= y[i] * model.J[i * n + j]
