# The adjoint system of each instance of a stack. With A the working set's rows of (G; I),
#   Q u + A' w = dx,   A u = 0.
# It is solved with the factors that `StackActiveSet` kept, and refined once.

# The most that refinement may have to correct, as a part of the right side.
cdef double ADJOINT_RESIDUAL = 1e-5


@cython.final
cdef class StackAdjoint:
    cdef MatrixStack Q, G
    cdef Py_ssize_t n, p, stride
    cdef Arena arena
    cdef int* members
    cdef double* inverse_factor  # of Q
    cdef Cholesky factor  # of A inv(Q) A'
    cdef double* residual
    cdef double* half
    cdef double* work
    cdef double* change

    def __cinit__(self, Q, G):
        self.Q, self.G = MatrixStack(Q), MatrixStack(G)
        cdef Py_ssize_t n = self.Q.rows, stride = odd_stride(n)
        cdef Arena arena = Arena((2 * stride + 6) * n, 8)
        self.n, self.p, self.stride, self.arena = n, self.G.rows, stride, arena
        self.members, self.inverse_factor = <int*>arena.take(n), arena.take(stride * n)
        self.factor = Cholesky(0, stride, arena.take(stride * n), arena.take(n), NULL, NULL, NULL)
        self.residual, self.half = arena.take(n), arena.take(n)
        self.work, self.change = arena.take(n), arena.take(n)

    def run(self, kept, dx, u, w):
        """Add to u and w, which start as zeros. Each argument has an instance a row.

        Returns 1 for each instance that was solved, and 0 if it has no factors or poor ones.
        """
        cdef Py_ssize_t n = self.n, size = n + self.p, count = len(dx), width = kept_size(n), i
        self.Q.require(count, n, n)
        self.G.require(count, self.p, n)
        cdef const double* factors = rows_data(kept, count, width)
        cdef const double* rights = rows_data(dx, count, n)
        cdef double* us = rows_data(u, count, n)
        cdef double* ws = rows_data(w, count, size)
        cdef cnp.ndarray outcomes = new_array(count, cnp.NPY_DOUBLE)
        cdef double* is_solved = doubles(outcomes)
        with nogil:
            for i in range(count):
                is_solved[i] = self.unpack(factors + i * width) and self.solve(
                    self.Q.at(i), self.G.at(i), rights + i * n, us + i * n, ws + i * size
                )
        return outcomes

    cdef bint unpack(self, const double* kept) noexcept nogil:
        cdef Py_ssize_t i
        if not 0.0 <= kept[0] <= self.n:
            return False
        self.factor.size = <Py_ssize_t>kept[0]
        kept += 1
        for i in range(self.n):
            copy(self.inverse_factor + i * self.stride, kept, i + 1)
            kept += i + 1
        for i in range(self.factor.size):
            self.members[i], self.factor.reciprocal[i] = <int>kept[i], kept[i + 1]
            copy(self.factor.lower + i * self.stride, kept, i)
            kept += i + 2
        return True

    cdef bint solve(
        self, const double* Q, const double* G, const double* dx, double* u, double* w
    ) noexcept nogil:
        cdef Py_ssize_t n = self.n, j, k
        copy(self.residual, dx, n)
        cdef double right_side = self.correct(G, u, w)
        dense_product(Q, n, n, n, u, self.work)
        for j in range(n):
            self.residual[j] = dx[j] - 0.5 * self.work[j] - w[self.p + j]
        add_transposed_product(Q, n, n, n, u, -0.5, self.residual)
        add_transposed_product(G, n, self.p, n, w, -1.0, self.residual)
        cdef double leftover = self.correct(G, u, w)
        for k in range(self.factor.size):
            if self.members[k] >= self.p:
                u[self.members[k] - self.p] = 0.0
        return leftover <= ADJOINT_RESIDUAL ** 2 * right_side

    cdef double respond(self, double* u) noexcept nogil:
        # u += solve(Q, residual). Returns residual @ solve(Q, residual).
        dense_product(self.inverse_factor, self.stride, self.n, self.n, self.residual, self.half)
        add_transposed_product(self.inverse_factor, self.stride, self.n, self.n, self.half, 1.0, u)
        return dot(self.half, self.half, self.n)

    cdef double correct(self, const double* G, double* u, double* w) noexcept nogil:
        # Solve for the residual and for A u. Returns their squared size in the factors' metric.
        cdef Py_ssize_t n = self.n, p = self.p, j, k, row
        cdef double* change = self.change
        cdef double size = self.respond(u)
        for k in range(self.factor.size):
            row = self.members[k]
            change[k] = dot(G + row * n, u, n) if row < p else u[row - p]
        forward_substitute(&self.factor, change)
        size += dot(change, change, self.factor.size)
        back_substitute(&self.factor, change)
        clear(self.residual, n)
        for k in range(self.factor.size):
            row = self.members[k]
            w[row] += change[k]
            if row < p:
                for j in range(n):
                    self.residual[j] -= change[k] * G[row * n + j]
            else:
                self.residual[row - p] -= change[k]
        self.respond(u)
        return size
