# LDL' of a quasi-definite matrix, block by block: each gathers the updates of those before it, and
# is then factored. Such a matrix has a factor in any order, and each pivot's sign is known.

cdef enum:
    # A product of fewer multiply-adds is over before the BLAS has begun.
    BLAS_WORK = 2048
    # A supernode's columns are brought up to date this many at a time.
    PANEL = 16

cdef int[DIAGONAL_WIDTH] EVERY_ROW = list(range(DIAGONAL_WIDTH))


cdef void subtract_outer(
    const double* source, int stride, int width, const double* pivots, int rows, int columns,
    double* out, int out_stride, double* scaled,
) noexcept nogil:
    # By columns, on and below the diagonal: out -= source[:rows] * pivots @ source[:columns].T
    cdef int c, k
    cdef double one = 1.0
    if columns >= 3 and <Py_ssize_t>rows * columns * width >= BLAS_WORK:
        for k in range(width):
            for c in range(columns):
                scaled[k * columns + c] = -pivots[k] * source[k * stride + c]
        dgemm(
            "N", "T", &rows, &columns, &width, &one, <double*>source, &stride, scaled, &columns,
            &one, out, &out_stride,
        )
        return
    for c in range(columns):
        for k in range(width):
            scaled[k] = -pivots[k] * source[k * stride + c]
        add_rows(source + c, stride, rows - c, EVERY_ROW, scaled, width, out + c * (out_stride + 1))


cdef inline void scatter_outer(
    const double* column, double pivot, const int* place, Py_ssize_t length, double** out,
    Py_ssize_t count,
) noexcept nogil:
    # out[c][place[c:]] -= pivot * column[c] * column[c:]. Three at a time share the loads, and
    # also write a little above the diagonal, where nothing is read.
    cdef Py_ssize_t c = 0, r, at
    cdef double u, v, w, entry
    cdef double* first
    cdef double* second
    cdef double* third
    while c + 3 <= count:
        u, v, w = pivot * column[c], pivot * column[c + 1], pivot * column[c + 2]
        first, second, third = out[c], out[c + 1], out[c + 2]
        for r in range(c, length):
            at, entry = place[r], column[r]
            first[at] -= u * entry
            second[at] -= v * entry
            third[at] -= w * entry
        c += 3
    while c < count:
        u, first = pivot * column[c], out[c]
        for r in range(c, length):
            first[place[r]] -= u * column[r]
        c += 1


cdef inline void forward_single(
    double* x, Py_ssize_t j, const int* rows, const double* column, Py_ssize_t length
) noexcept nogil:
    cdef Py_ssize_t r
    cdef double known = x[j]
    for r in range(1, length):
        x[rows[r]] -= known * column[r]


cdef inline double gathered_dot(
    const double* x, const int* rows, const double* column, Py_ssize_t length
) noexcept nogil:
    # The first row's unknown is the latest, so it comes last.
    cdef double total = 0.0
    while length > 1:
        length -= 1
        total += column[length] * x[rows[length]]
    return total


@cython.final
cdef class LDL:
    def __cinit__(
        self, data, cnp.ndarray indices, cnp.ndarray indptr, ordering, Py_ssize_t positive
    ):
        """The upper triangle, as from `assemble_kkt`. Its first `positive` pivots are positive."""
        self.shape = Symbolic(indices, indptr, ordering)
        cdef Py_ssize_t size = self.shape.size, longest = self.shape.longest
        cdef Py_ssize_t columns = min(longest, SUPERNODE_WIDTH), room = longest * columns
        self.data, self.stored, self.positive = data, indices.shape[0], positive
        self.entries = vector_data(data, self.stored)
        self.leading_entries = integers(indptr)[positive]
        cdef Arena arena = Arena(
            self.shape.entries + 4 * size + room + longest + DIAGONAL_WIDTH * columns, 8
        )
        self.arena, self.values = arena, arena.take_unset(self.shape.entries)
        self.pivots, self.reciprocals = arena.take_unset(size), arena.take_unset(size)
        self.work, self.product = arena.take_unset(size), arena.take_unset(room)
        self.scaled = arena.take_unset(DIAGONAL_WIDTH * columns)
        self.position, self.relative = <int*>arena.take(size), <int*>arena.take(longest)

    def factorize(self, diagonal, int threads=1):
        """Factor the matrix plus this diagonal. Returns how many pivots had the wrong sign."""
        cdef const double* added = vector_data(diagonal, self.shape.size)
        enter_blas(threads)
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
        cdef const int* place = self.shape.place
        cdef const Block* blocks = self.shape.blocks
        cdef const Block* block
        cdef double* values = self.values
        cdef Py_ssize_t k, s
        cdef unsigned mode = flush_subnormals()
        clear(values, self.shape.entries)
        for k in range(self.leading_entries):
            values[place[k]] = leading_weight * self.entries[k]
        for k in range(self.leading_entries, self.stored):
            values[place[k]] = self.entries[k]
        for k in range(self.shape.size):
            values[self.shape.pivot_place[k]] += diagonal[k]
        self.faults = 0
        self.factor_light()
        for s in range(self.shape.light, self.shape.count):
            if (<volatile bint*>&self.is_cancelled)[0]:
                break
            block = blocks + s
            if block[1].updates > block.updates:
                self.gather_updates(block)
            if block.head > 1:
                self.factor_supernode(block)
                continue
            for k in range(block.width):
                self.divide(block.first + k, values + block.values + k * block.length, block.length)
        restore_subnormals(mode)

    cdef void factor_light(self) noexcept nogil:
        cdef const int* start = self.shape.light_start
        cdef const int* target = self.shape.targets
        cdef double* values = self.values
        cdef Py_ssize_t j, c, r, end
        cdef double reciprocal, entry
        for j in range(self.shape.light):
            reciprocal, end = self.take_pivot(j, values[start[j]]), start[j + 1]
            for c in range(start[j] + 1, end):
                entry = values[c] * reciprocal
                for r in range(c, end):
                    values[target[0]] -= entry * values[r]
                    target += 1
                values[c] = entry

    cdef double take_pivot(self, Py_ssize_t j, double pivot) noexcept nogil:
        # Returns its reciprocal.
        cdef double sign = 1.0 if self.shape.order[j] < self.positive else -1.0
        if not sign * pivot > 0.0:
            # Cancellation has left noise, whose size is the best guess. With no guess, the
            # unknown is held at zero. Refinement shows whether either was good enough.
            pivot = sign * (fabs(pivot) if pivot != 0.0 else 1e100)
            self.faults += 1
        self.pivots[j], pivot = pivot, 1.0 / pivot
        self.reciprocals[j] = pivot
        return pivot

    cdef void divide(self, Py_ssize_t j, double* column, Py_ssize_t length) noexcept nogil:
        cdef double reciprocal = self.take_pivot(j, column[0])
        cdef Py_ssize_t r
        for r in range(1, length):
            column[r] *= reciprocal

    cdef void gather_updates(self, const Block* block) noexcept nogil:
        cdef const Block* source
        cdef const int* rows
        cdef const double* column
        cdef double* out[DIAGONAL_WIDTH]
        cdef int* relative = self.relative
        cdef Update update
        cdef Py_ssize_t u, r, c, length
        note_positions(block, self.shape.rows, self.position)
        for u in range(block.updates, block[1].updates):
            update = self.shape.updates[u]
            source = self.shape.blocks + update.source
            rows = self.shape.rows + source.rows + update.start
            length = source.length - update.start
            for r in range(length):
                relative[r] = self.position[rows[r]]
            if source.width > 1:
                self.gather_dense(block, source, update)
                continue
            column = self.values + source.values + update.start
            for c in range(update.count):
                out[c] = self.values + block.values + (rows[c] - block.first) * block.length
            scatter_outer(column, self.pivots[source.first], relative, length, out, update.count)

    cdef void gather_dense(
        self, const Block* block, const Block* source, Update update
    ) noexcept nogil:
        cdef const int* rows = self.shape.rows + source.rows + update.start
        cdef const int* relative = self.relative
        cdef int length = source.length - update.start, c, r
        cdef double* out = self.values + block.values + (rows[0] - block.first) * block.length
        cdef const double* column
        cdef bint in_place = relative[length - 1] - relative[0] == length - 1
        if not in_place:
            clear(self.product, length * update.count)
        subtract_outer(
            self.values + source.values + update.start, source.length, source.width,
            self.pivots + source.first, length, update.count,
            out + relative[0] if in_place else self.product, block.length if in_place else length,
            self.scaled,
        )
        for c in range(0 if in_place else update.count):
            out = self.values + block.values + (rows[c] - block.first) * block.length
            column = self.product + c * length
            for r in range(c, length):
                out[relative[r]] += column[r]

    cdef void factor_supernode(self, const Block* block) noexcept nogil:
        cdef double* values = self.values + block.values
        cdef const double* pivots = self.pivots + block.first
        cdef int length = block.length, c, left
        for c in range(block.width):
            left = c - c % PANEL
            if c > left:
                subtract_outer(
                    values + left * length + c, length, c - left, pivots + left, length - c, 1,
                    values + c * (length + 1), length, self.scaled,
                )
            elif c:
                subtract_outer(
                    values + c, length, c, pivots, length - c, min(PANEL, block.width - c),
                    values + c * (length + 1), length, self.scaled,
                )
            self.divide(block.first + c, values + c * (length + 1), length - c)

    cdef void substitute(self, const double* right, double* solution) noexcept nogil:
        cdef const int* order = self.shape.order
        cdef const int* start = self.shape.light_start
        cdef const int* rows = self.shape.rows
        cdef const double* values = self.values
        cdef const Block* block
        cdef double* x = self.work
        cdef Py_ssize_t j, s
        cdef unsigned mode = flush_subnormals()
        for j in range(self.shape.size):
            x[j] = right[order[j]]
        for j in range(self.shape.light):
            forward_single(x, j, rows + start[j], values + start[j], start[j + 1] - start[j])
        for s in range(self.shape.light, self.shape.count):
            block = self.shape.blocks + s
            if block.width > 1:
                self.forward_dense(block)
            else:
                j = block.first
                forward_single(x, j, rows + block.rows, values + block.values, block.length)
        for s in range(self.shape.count - 1, self.shape.light - 1, -1):
            block = self.shape.blocks + s
            if block.width > 1:
                self.backward_dense(block)
            else:
                j = block.first
                x[j] = x[j] * self.reciprocals[j] - gathered_dot(
                    x, rows + block.rows, values + block.values, block.length
                )
        for j in range(self.shape.light - 1, -1, -1):
            x[j] = x[j] * self.reciprocals[j] - gathered_dot(
                x, rows + start[j], values + start[j], start[j + 1] - start[j]
            )
        for j in range(self.shape.size):
            solution[order[j]] = x[j]
        restore_subnormals(mode)

    cdef void forward_dense(self, const Block* block) noexcept nogil:
        cdef const int* rows = self.shape.rows + block.rows + block.head
        cdef const double* values = self.values + block.values
        cdef double* own = self.work + block.first
        cdef Py_ssize_t c, r, below = block.length - block.head
        cdef double known
        for c in range(block.head - 1):
            known = own[c]
            for r in range(c + 1, block.head):
                own[r] -= known * values[c * block.length + r]
        clear(self.product, below)
        values += block.head
        add_rows(values, block.length, below, EVERY_ROW, own, block.width, self.product)
        for r in range(below):
            self.work[rows[r]] -= self.product[r]

    cdef void backward_dense(self, const Block* block) noexcept nogil:
        cdef const int* rows = self.shape.rows + block.rows + block.head
        cdef const double* values = self.values + block.values
        cdef double* own = self.work + block.first
        cdef Py_ssize_t c, r, below = block.length - block.head
        for r in range(below):
            self.product[r] = self.work[rows[r]]
        dense_product(
            values + block.head, block.length, block.width, below, self.product, self.scaled
        )
        for c in range(block.width):
            own[c] = own[c] * self.reciprocals[block.first + c] - self.scaled[c]
        for c in range(block.head - 2, -1, -1):
            own[c] -= dot(values + c * (block.length + 1) + 1, own + c + 1, block.head - c - 1)
