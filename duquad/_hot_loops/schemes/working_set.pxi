# The rows that a dual active-set method holds on their bounds, and the factor that solves for them.

cdef class WorkingSet:
    cdef int reserve(
        self, Py_ssize_t rows, Py_ssize_t most, Py_ssize_t spare, Py_ssize_t vectors
    ) except -1:
        # For `most` members. The arena is left with `spare` doubles, in so many vectors.
        cdef Py_ssize_t room = most + 1, stride = odd_stride(room)
        cdef Arena arena = Arena((stride + 6) * room + 6 * rows + spare, 12 + vectors)
        self.arena = arena
        self.factor = Cholesky(
            0, stride, arena.take_unset(stride * room), arena.take(room), arena.take(room),
            arena.take(room), arena.take(room),
        )
        self.members, self.target = <int*>arena.take(room), arena.take(room)
        self.candidates = <Candidate*>arena.take_unset(2 * rows)
        self.side, self.free = arena.take(rows), arena.take(rows)
        self.multipliers, self.values = arena.take(rows), arena.take(rows)
        return 0

    @cython.final
    cdef void remove_member(self, Py_ssize_t k) noexcept nogil:
        self.side[self.members[k]] = self.multipliers[self.members[k]] = 0.0
        remove_factor_row(&self.factor, k)
        memmove(self.members + k, self.members + k + 1, (self.factor.size - k) * sizeof(int))
