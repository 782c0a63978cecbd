# LDL' of a quasi-definite matrix. It has a factor in any order, and each pivot's sign is known.

@cython.final
cdef class LDL:
    def __cinit__(
        self, data, cnp.ndarray indices, cnp.ndarray indptr, ordering, Py_ssize_t positive,
        int threads=1,
    ):
        """The upper triangle, as from `assemble_kkt`. Its first `positive` pivots are positive."""
        cdef Symbolic shape = Symbolic(indices, indptr, ordering, threads)
        cdef Py_ssize_t size = shape.size, longest = shape.longest, tops = shape.count - shape.top
        cdef Py_ssize_t columns = min(longest, SUPERNODE_WIDTH), values = shape.sink_of(shape.parts)
        cdef Py_ssize_t each = 2 * size + (longest + DIAGONAL_WIDTH) * columns + longest
        cdef Py_ssize_t records = shape.parts * sizeof(Scratch) // sizeof(double) + 1
        cdef Arena arena = Arena(
            values + 2 * size + tops + records + shape.parts * each, 5 + 5 * shape.parts
        )
        self.shape, self.arena, self.matrix, self.positive = shape, arena, (data, indptr), positive
        self.entries, self.start = vector_data(data, indices.shape[0]), integers(indptr)
        self.values, self.is_done = arena.take_unset(values), <int*>arena.take_unset(tops)
        self.pivots, self.reciprocals = arena.take_unset(size), arena.take_unset(size)
        self.scratch = <Scratch*>arena.take_unset(records)
        for part in range(shape.parts):
            self.scratch[part] = Scratch(
                x=arena.take_unset(size), product=arena.take_unset(longest * columns),
                scaled=arena.take_unset(DIAGONAL_WIDTH * columns),
                position=<int*>arena.take_unset(size), relative=<int*>arena.take_unset(longest),
                faults=0,
            )

    def factorize(self, diagonal, int threads=1):
        """Factor the matrix plus this diagonal. Returns how many pivots had the wrong sign.

        `threads` are the BLAS's, unless the factor is shared among threads of its own.
        """
        cdef const double* added = vector_data(diagonal, self.shape.size)
        enter_blas(threads if self.shape.parts == 1 else 1)
        with nogil:
            self.factor(added, 1.0)
        leave_blas()
        return self.faults

    def solve(self, right):
        cdef cnp.ndarray solution = new_array(self.shape.size, cnp.NPY_DOUBLE)
        cdef const double* source = vector_data(right, self.shape.size)
        cdef double* target = doubles(solution)
        with nogil:
            self.substitute(source, target)
        return solution

    cdef void factor(self, const double* diagonal, double leading_weight) noexcept nogil:
        # The entries of the positive part are multiplied by `leading_weight`.
        cdef int parts = self.shape.parts
        self.diagonal, self.leading_weight = diagonal, leading_weight
        in_parts(<Task>clear_values, <void*>self, parts)
        in_parts(<Task>assemble, <void*>self, parts)
        self.faults = <Py_ssize_t>in_parts(<Task>factor_subtrees, <void*>self, parts).sums[0]
        if self.shape.top < self.shape.count:
            self.next_block = <int>self.shape.top
            memset(self.is_done, 0, (self.shape.count - self.shape.top) * sizeof(int))
            self.faults += <Py_ssize_t>in_parts(<Task>factor_top, <void*>self, parts).sums[0]

    cdef void substitute(self, const double* right, double* solution) noexcept nogil:
        self.right, self.solution = right, solution
        in_parts(<Task>forward_subtrees, <void*>self, self.shape.parts)
        if self.shape.top < self.shape.count:
            solve_top(self)
        in_parts(<Task>backward_subtrees, <void*>self, self.shape.parts)
