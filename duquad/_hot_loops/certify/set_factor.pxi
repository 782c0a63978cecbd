# A QR factor of a working set's rows. It does not square their condition, as the C's factor does,
# so the analysis is the more exact of the two. A row that gives way has a coordinate of its own.

@cython.final
cdef class SetFactor:
    cdef Arena arena
    cdef Py_ssize_t n, width, room, count
    cdef const double* M
    cdef const double* give
    # Row k of `basis` is orthonormal to those before, and row k of `triangle` its member in them.
    cdef double* basis
    cdef double* triangle
    # The inverse of `triangle` for members of unit length.
    cdef double* inverse
    # The member behind each row, and whether it gives way.
    cdef int* rows
    cdef int* yielding
    # Of each member: its squared length, and the squared weights over the squared length of the
    # shortest sum of it and those before, all scaled to unit rows.
    cdef double* squares
    cdef double* growth
    cdef double* weights

    def __cinit__(self, M, give, Py_ssize_t n, Py_ssize_t room):
        """The caller keeps the flat `M` and `give` alive."""
        self.n, self.width, self.room = n, n + len(give), room
        self.M, self.give = vector_data(M, len(M)), vector_data(give, len(give))
        self.arena = Arena(room * (self.width + 2 * room + 5), 8)
        self.basis, self.triangle = self.arena.take(room * self.width), self.arena.take(room * room)
        self.inverse, self.squares = self.arena.take(room * room), self.arena.take(room)
        self.rows, self.yielding = <int*>self.arena.take(room), <int*>self.arena.take(room)
        self.growth, self.weights = self.arena.take(room), self.arena.take(room)

    cdef void fit(self, const Members* members) noexcept nogil:
        # Only the rows from the first that differs are factored again.
        cdef Py_ssize_t k
        cdef int row, yielding
        for k in range(members.count):
            row, yielding = members.rows[k], is_yielding(members.sides[k])
            if k >= self.count or self.rows[k] != row or self.yielding[k] != yielding:
                self.rows[k], self.yielding[k], self.count = row, yielding, k + 1
                self.orthogonalize(k, row, yielding)

    cdef void orthogonalize(self, Py_ssize_t k, Py_ssize_t row, bint yielding) noexcept nogil:
        cdef Py_ssize_t i, j, width = self.width
        cdef double* vector = self.basis + k * width
        cdef double* shares = self.triangle + k * self.room
        cdef double share, before, after
        clear(vector, width)
        clear(shares, k)
        copy(vector, self.M + row * self.n, self.n)
        if yielding:
            vector[self.n + row] = sqrt(self.give[row])
        self.squares[k] = after = dot(vector, vector, width)
        # A second pass is enough, and is needed only if the first cancelled much.
        for _ in range(2):
            for i in range(k):
                share = dot(vector, self.basis + i * width, width)
                shares[i] += share
                for j in range(width):
                    vector[j] -= share * self.basis[i * width + j]
            before, after = after, dot(vector, vector, width)
            if after > 0.25 * before:
                break
        shares[k] = sqrt(after)
        share = 1.0 / shares[k] if after > 0.0 else 0.0
        for j in range(width):
            vector[j] *= share
        self.dependency(k, 1.0, self.weights)
        vector = self.inverse + k * self.room
        for i in range(k + 1):
            vector[i] = share * sqrt(self.squares[i]) * self.weights[i]
        self.growth[k] = dot(vector, vector, k + 1) if after > 0.0 else INFINITY

    cdef double condition(self, Py_ssize_t count) noexcept nogil:
        # The trace of inv(MM') for the first `count` rows at unit length. No pivot need show it.
        cdef Py_ssize_t k
        cdef double trace = 0.0
        for k in range(count):
            trace += self.growth[k]
        return trace

    cdef double length_through_inverse(self, Py_ssize_t count) noexcept nogil:
        # Of `weights` @ inverse, for the first `count` members. It overwrites `weights`.
        cdef Py_ssize_t i, k
        cdef double weight
        for k in range(count):
            weight, self.weights[k] = self.weights[k], 0.0
            for i in range(k + 1):
                self.weights[i] += weight * self.inverse[k * self.room + i]
        return sqrt(dot(self.weights, self.weights, count))

    cdef double gain(self, Py_ssize_t row, Py_ssize_t length, Py_ssize_t count) noexcept nogil:
        # How far a row's value moves when the members' bounds move by a unit distance.
        cdef Py_ssize_t k
        for k in range(count):
            self.weights[k] = dot(self.basis + k * self.width, self.M + row * self.n, length)
        return self.length_through_inverse(count)

    cdef double sensitivity(self, Py_ssize_t place, Py_ssize_t count) noexcept nogil:
        # How far a member's multiplier, times its length, moves then.
        cdef Py_ssize_t k
        clear(self.weights, count)
        for k in range(place, count):
            self.weights[k] = self.inverse[k * self.room + place]
        return self.length_through_inverse(count)

    cdef double pivot(self, Py_ssize_t k) noexcept nogil:
        return self.triangle[k * self.room + k] ** 2

    cdef double relative_pivot(self, Py_ssize_t k) noexcept nogil:
        return self.pivot(k) / self.squares[k] if self.squares[k] > 0.0 else 0.0

    cdef void forward(self, double* b, Py_ssize_t count, Py_ssize_t columns) noexcept nogil:
        # b = solve(triangle, b)
        cdef Py_ssize_t i, j, k
        for k in range(count):
            for i in range(k):
                for j in range(columns):
                    b[k * columns + j] -= self.triangle[k * self.room + i] * b[i * columns + j]
            for j in range(columns):
                b[k * columns + j] /= self.triangle[k * self.room + k]

    cdef void backward(self, double* b, Py_ssize_t count, Py_ssize_t columns) noexcept nogil:
        # b = solve(triangle.T, b)
        cdef Py_ssize_t i, j, k
        for k in range(count - 1, -1, -1):
            for j in range(columns):
                b[k * columns + j] /= self.triangle[k * self.room + k]
            for i in range(k):
                for j in range(columns):
                    b[i * columns + j] -= self.triangle[k * self.room + i] * b[k * columns + j]

    cdef void dependency(self, Py_ssize_t last, double heading, double* weights) noexcept nogil:
        # The weights, ending in `heading`, with which the rows up to `last` nearly cancel.
        cdef Py_ssize_t k
        for k in range(last):
            weights[k] = -heading * self.triangle[last * self.room + k]
        self.backward(weights, last, 1)
        weights[last] = heading
