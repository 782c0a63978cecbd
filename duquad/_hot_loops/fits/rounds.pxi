# A round chooses columns, reduces them to a triangle, solves the fit in them, and measures the
# new point on the data. Most columns of a fit with a sparse solution are never factored.

cdef enum:
    # Rows go in blocks of this many entries, which stay in the cache, or of this many rows.
    BLOCK_ENTRIES = 16384
    FACTORED_ROWS = 256
    REFLECTIONS = 16
    # The first round takes sqrt(FIRST_COLUMNS * n) columns, whose factor costs a few products.
    FIRST_COLUMNS = 40

cdef enum Stage:
    SQUARING
    REFLECTING
    DESCENDING

# A shorter column counts as zero, since its squares underflow.
cdef double LEAST_SIZE = 1e-150
# With columns of unit length and a least singular value above the first, Cholesky's factor and
# one correction are as accurate as Householder's factor. Above the second, all are independent.
cdef double WELL_CONDITIONED = 1e-5
cdef double INDEPENDENT = 1e-11
# Otherwise columns start out free only while they are this far apart. Their slopes choose the rest.
cdef double SEPARATE = 1e-4
# A slope above this part of the residual's terms owes nothing to rounding.
cdef double CLEAR_SLOPE = 1e-9


cdef enum Claim:
    UNWANTED
    RESTLESS
    TRIED
    IN_USE

cdef struct Choice:
    double score
    Claim claim
    int column


cdef int by_falling_claim(const void* a, const void* b) noexcept nogil:
    cdef const Choice* first = <const Choice*>a
    cdef const Choice* second = <const Choice*>b
    if first.claim != second.claim:
        return <int>second.claim - <int>first.claim
    if first.score == second.score:
        return first.column - second.column
    return -1 if first.score > second.score else 1


@cython.final
cdef class DenseFit:
    """min |Ax - b|^2/2 + ridge |x|^2/2, with low <= (Gx, x) <= high. It moves x and y in place."""

    cdef readonly tuple point
    cdef tuple held
    cdef Arena arena
    cdef Py_ssize_t m, n, p
    cdef int threads
    cdef const double* A
    cdef const double* b
    cdef const double* G
    cdef const double* low
    cdef const double* high
    cdef double root_ridge
    cdef double* x
    cdef double* y
    cdef double* z
    cdef double* size
    cdef double* residual
    cdef double* gradient
    cdef double* step
    cdef double* scratch
    # How hard each variable is pulled off its place by more than rounding, for its size.
    cdef double* unrest
    # Each variable's `Role` in the last round.
    cdef int* role
    cdef Choice* choices
    cdef double* is_expected

    # The round: its columns are the first `choices`, and the first `starters` may start free.
    cdef Tableau tableau
    cdef Py_ssize_t starters, newcomers, next_row, block_rows
    cdef Stage stage
    cdef bint is_ill_conditioned, is_thinned, keeps_columns
    cdef cnp.ndarray workspace

    cdef readonly double objective, gap, violation, stationarity
    # The lengths of b and of the vector of all terms of the residual. NaN if A or b is not finite.
    cdef readonly double b_size, terms
    # The variables with unrest, those of them that the last round left out, and the variables
    # that are between their bounds but were not needed.
    cdef readonly Py_ssize_t restless, overlooked, spare
    cdef readonly Py_ssize_t steps
    cdef readonly bint is_feasible, has_conflict, is_lost

    def __cinit__(self, A, b, double ridge, G, low, high, x, y, z, int threads):
        cdef Py_ssize_t m = len(b), n = len(x), p = len(y), i, j
        self.m, self.n, self.p, self.held = m, n, p, (A, b, G, low, high)
        self.point = x, y, z
        self.A, self.b = rows_data(A, m, n), vector_data(b, m)
        if p:
            self.G = rows_data(G, p, n)
        self.low, self.high = vector_data(low, p + n), vector_data(high, p + n)
        self.x, self.y, self.z = vector_data(x, n), vector_data(y, p), vector_data(z, n)
        self.root_ridge, self.threads, self.gap = sqrt(ridge), threads, INFINITY
        cdef Arena arena = Arena(m + 8 * n + p + FACTORED_ROWS, 9)
        self.arena, self.residual, self.size = arena, arena.take_unset(m), arena.take(n)
        self.gradient, self.step, self.unrest = arena.take(n), arena.take(n), arena.take(n)
        self.role, self.choices = <int*>arena.take(n), <Choice*>arena.take(2 * n)
        self.scratch, self.is_expected = arena.take(n + FACTORED_ROWS), arena.take(p)
        cdef double* size = self.size
        cdef const double* row = self.A
        with nogil:
            for i in range(m):
                for j in range(n):
                    size[j] += row[j] * row[j]
                row += n
            for j in range(n):
                size[j] = larger(LEAST_SIZE, sqrt(size[j] + ridge))
            while self.lend_sizes():
                pass
            self.b_size = sqrt(dot(self.b, self.b, m))
        self.measure()

    cdef bint lend_sizes(self) noexcept nogil:
        # A column of zeros takes its unit from a row that it shares with others. True if any did.
        cdef Py_ssize_t n = self.n, i, j
        cdef const double* row
        cdef double effect
        cdef bint has_lent = False
        for i in range(self.p):
            row, effect = self.G + i * n, 0.0
            for j in range(n):
                if self.size[j] > LEAST_SIZE:
                    effect = larger(effect, fabs(row[j]) / self.size[j])
            for j in range(n):
                if self.size[j] == LEAST_SIZE and fabs(row[j]) > 2 * LEAST_SIZE * effect > 0.0:
                    self.size[j], has_lent = fabs(row[j]) / effect, True
        return has_lent

    def measure(self):
        """After x or y has been set."""
        with nogil:
            self.find_residual()
            self.judge()

    cdef void find_residual(self) noexcept nogil:
        cdef Py_ssize_t i, j
        for j in range(self.n):
            self.x[j] = clip(self.x[j], self.low[self.p + j], self.high[self.p + j])
        for i in range(self.m):
            self.residual[i] = -self.b[i]
        self.add_to_residual(self.x)

    cdef void add_to_residual(self, const double* step) noexcept nogil:
        # And find the gradient, in the same pass over A.
        cdef Py_ssize_t n = self.n, first = 0, count, i, j
        cdef Py_ssize_t block = min(max(BLOCK_ENTRIES // n, 8), FACTORED_ROWS)
        cdef bint is_zero = True
        for j in range(n):
            self.gradient[j] = self.root_ridge * (self.root_ridge * self.x[j])
            is_zero &= step[j] == 0.0
        while first < self.m:
            count = min(block, self.m - first)
            if not is_zero:
                dense_product(self.A + first * n, n, count, n, step, self.scratch)
                for i in range(count):
                    self.residual[first + i] += self.scratch[i]
            add_transposed_product(
                self.A + first * n, n, count, n, self.residual + first, 1.0, self.gradient
            )
            first += count

    cdef void judge(self) noexcept nogil:
        cdef Py_ssize_t n = self.n, p = self.p, i, j
        cdef double squares = dot(self.residual, self.residual, self.m), terms = self.b_size ** 2
        cdef double* forces = self.scratch
        cdef double value, size, excess, length
        for j in range(n):
            squares += (self.root_ridge * self.x[j]) ** 2
            terms += (self.size[j] * self.x[j]) ** 2
            self.z[j], forces[j] = -self.gradient[j], 0.0
        self.objective, self.terms, length = 0.5 * squares, sqrt(terms), sqrt(squares)
        self.violation, self.is_feasible = 0.0, True
        for i in range(p):
            value = size = 0.0
            for j in range(n):
                value += self.G[i * n + j] * self.x[j]
                size += fabs(self.G[i * n + j] * self.x[j])
                self.z[j] -= self.y[i] * self.G[i * n + j]
                forces[j] += fabs(self.y[i] * self.G[i * n + j])
            excess = larger(value - self.high[i], self.low[i] - value)
            self.violation = larger(excess, self.violation)
            self.is_feasible &= excess <= 10 * CANCELLED * size
        self.stationarity, self.restless, self.overlooked, self.spare = 0.0, 0, 0, 0
        for j in range(n):
            self.unrest[j] = 0.0
            self.spare += self.is_inside(j) and self.role[j] in (IGNORED, HELD)
            if self.x[j] == (self.high[p + j] if self.z[j] > 0.0 else self.low[p + j]):
                continue
            excess, self.z[j] = fabs(self.z[j]), 0.0
            self.stationarity = larger(excess, self.stationarity)
            if excess > LEVEL * (self.size[j] * length + forces[j]):
                self.unrest[j] = excess / self.size[j]
                self.restless += 1
                self.overlooked += self.role[j] == IGNORED

    cdef inline bint is_inside(self, Py_ssize_t j) noexcept nogil:
        return self.low[self.p + j] < self.x[j] < self.high[self.p + j]

    def begin_round(self, bint keeps_columns):
        """With the columns that were in use, or all of the last round, and the most restless."""
        self.keeps_columns = keeps_columns
        self.is_thinned &= not keeps_columns
        cdef Py_ssize_t n = self.n, p = self.p, count = self.choose(keeps_columns), i, j
        cdef bint is_wide = self.m < count and not self.root_ridge
        cdef Tableau tableau = Tableau.__new__(Tableau)
        tableau.allocate(self.m if is_wide else count, count, p)
        for i in range(count):
            j = self.choices[i].column
            tableau.t.size[i], tableau.value[i] = self.size[j], self.x[j]
            tableau.low[i], tableau.high[i] = self.low[p + j], self.high[p + j]
            tableau.reach[i], tableau.role[i] = fabs(self.x[j]), HELD
            tableau.place[i] = tableau.of_column[i] = i
        for i in range(p):
            tableau.low[n + i], tableau.high[n + i] = self.low[i], self.high[i]
            self.is_expected[i] = self.y[i] != 0.0 or self.low[i] == self.high[i]
        tableau.G, tableau.own_size, tableau.is_expected = self.G, self.size, self.is_expected
        self.block_rows = self.m
        if not is_wide:
            self.block_rows = min(max(BLOCK_ENTRIES // (count + 1), FACTORED_ROWS), self.m)
        self.workspace = new_array(
            (count + 1) * (self.block_rows + tableau.t.rows + 2 * REFLECTIONS + 1), cnp.NPY_DOUBLE
        )
        self.tableau = tableau
        self.enter(REFLECTING if is_wide or self.is_ill_conditioned else SQUARING)

    cdef Py_ssize_t choose(self, bint keeps_columns) noexcept:
        cdef Py_ssize_t n = self.n, inside = 0, kept = 0, wanted = 0, more, j
        cdef Choice choice
        cdef double room
        for j in range(n):
            inside += self.is_inside(j)
        cdef bint takes_inside = inside <= self.m or self.root_ridge
        for j in range(n):
            choice = Choice(self.unrest[j], UNWANTED, j)
            if self.role[j] in (FREE, DEPENDENT) or (takes_inside and self.is_inside(j)):
                # Those near a bound come last, where a column is cheap to remove.
                room = smaller(self.x[j] - self.low[self.p + j], self.high[self.p + j] - self.x[j])
                choice = Choice(room * self.size[j], IN_USE, j)
            elif keeps_columns and self.role[j] == HELD:
                choice.claim = TRIED
            elif self.unrest[j] > 0.0 and not (self.is_thinned and self.is_outdone(j)):
                choice.claim = RESTLESS
            self.choices[j] = choice
            kept += choice.claim >= TRIED
            wanted += choice.claim >= RESTLESS
        if self.p:
            # A row needs all its columns, and in their own order.
            self.starters, self.newcomers = n, 0
            return n
        qsort(self.choices, n, sizeof(Choice), by_falling_claim)
        more = max(<Py_ssize_t>sqrt(FIRST_COLUMNS * n), kept)
        if not self.root_ridge:
            # No more columns than rows can be free.
            more = min(more, max(self.m - kept, self.m // 4, REFLECTIONS))
        self.starters = min(wanted, kept + more)
        self.newcomers = self.starters - kept
        return n if n <= kept + more and not self.is_thinned else self.starters

    cdef inline bint is_outdone(self, Py_ssize_t j) noexcept:
        cdef double left = self.unrest[j - 1] if j > 0 else 0.0
        cdef double right = self.unrest[j + 1] if j + 1 < self.n else 0.0
        return self.unrest[j] < larger(left, right)

    cdef void enter(self, Stage stage) noexcept nogil:
        cdef Py_ssize_t count = self.tableau.n, j
        cdef double* R = self.upper()
        self.stage, self.next_row = stage, 0
        if stage == REFLECTING and self.tableau.t.rows == count:
            clear(R, (count + 1) * (count + 1))
            for j in range(count):
                R[j * (count + 2)] = self.root_ridge
                R[count * (count + 1) + j] = self.root_ridge * self.tableau.value[j]

    cdef inline double* upper(self) noexcept nogil:
        # The workspace holds a block of rows, then Householder's triangle by columns.
        return <double*>self.workspace.data + (self.tableau.n + 1) * self.block_rows

    def advance(self, double work):
        """Go on with the round, for about so many multiply-adds. True if it is over."""
        cdef Tableau tableau = self.tableau
        cdef Py_ssize_t before = tableau.steps
        cdef Outcome outcome = UNFINISHED
        enter_blas(self.threads)
        with nogil:
            while self.stage != DESCENDING and work > 0.0:
                work -= <double>self.block_rows * tableau.n * tableau.n
                if self.stage == SQUARING:
                    self.square_block()
                    if self.stage == REFLECTING and self.may_thin():
                        break
                else:
                    self.reflect_block()
            if self.stage == DESCENDING:
                outcome = tableau.run(work)
        leave_blas()
        if self.stage == REFLECTING and self.may_thin():
            self.is_thinned, self.is_ill_conditioned = True, False
            self.begin_round(False)
        self.steps += tableau.steps - before
        self.has_conflict, self.is_lost = outcome == CONFLICT, outcome == LOST
        return outcome != UNFINISHED

    cdef inline bint may_thin(self) noexcept nogil:
        cdef bint is_large = self.is_ill_conditioned and self.newcomers > 2 * REFLECTIONS
        return is_large and not (self.is_thinned or self.keeps_columns)

    cdef int gather(self, Py_ssize_t row_stride, Py_ssize_t column_stride) noexcept nogil:
        # The next block of the chosen columns, and of the residual. Returns its height.
        cdef Py_ssize_t height = min(self.block_rows, self.m - self.next_row), i, j
        cdef Py_ssize_t count = self.tableau.n
        cdef double* out = <double*>self.workspace.data
        cdef const double* row = self.A + self.next_row * self.n
        for i in range(height):
            for j in range(count):
                out[j * column_stride] = row[self.choices[j].column]
            out[count * column_stride] = self.residual[self.next_row + i]
            row += self.n
            out += row_stride
        self.next_row += height
        return height

    cdef void square_block(self) noexcept nogil:
        cdef Triangle* t = &self.tableau.t
        cdef int count = t.columns, width = count + 1, stride = t.stride, failed = 0, j
        cdef int height = self.gather(width, 1)
        cdef double one = 1.0
        dsyrk(
            "L", "N", &count, &height, &one, <double*>self.workspace.data, &width, &one, t.M,
            &stride,
        )
        if self.next_row < self.m:
            return
        for j in range(count):
            entry(t, j, j)[0] += self.root_ridge ** 2
        dpotrf("L", &count, t.M, &stride, &failed)
        if failed or not self.has_rank(WELL_CONDITIONED):
            self.is_ill_conditioned = True
            self.enter(REFLECTING)
            return
        for j in range(count):
            self.scratch[j] = self.gradient[self.choices[j].column]
        solve_lower(t, self.scratch, t.scratch)
        for j in range(count):
            entry(t, j, count)[0] = t.scratch[j]
        self.start_descent(count)

    cdef void reflect_block(self) noexcept nogil:
        cdef Triangle* t = &self.tableau.t
        cdef int width = t.columns + 1, stride = self.block_rows, zero = 0, failed, i, j
        cdef int height = self.gather(1, stride), group = min(REFLECTIONS, width)
        cdef int room = 2 * REFLECTIONS * width
        cdef double* block = <double*>self.workspace.data
        cdef double* R = self.upper()
        cdef double* work = R + (t.rows + 1) * width
        if t.rows < t.columns:
            dgeqrf(&height, &width, block, &stride, t.scratch, work, &room, &failed)
            R = block
        else:
            dtpqrt(
                &height, &width, &zero, &group, R, &width, block, &stride, work, &group,
                work + group * width, &failed,
            )
            stride = width
        if self.next_row == self.m:
            for i in range(t.rows):
                for j in range(width):
                    entry(t, i, j)[0] = R[<Py_ssize_t>j * stride + i] if j >= i else 0.0
            self.start_descent(t.rows if self.has_rank(INDEPENDENT) else 0)

    cdef bint has_rank(self, double least) noexcept nogil:
        cdef Triangle* t = &self.tableau.t
        cdef Py_ssize_t j
        t.free = t.rows
        for j in range(t.rows):
            t.order[j] = j
        return least_singular_value(t, self.tableau.d) > least

    cdef void start_descent(self, Py_ssize_t independent) noexcept nogil:
        # So many of the first columns are known to be independent.
        cdef Triangle* t = &self.tableau.t
        cdef Py_ssize_t j
        t.free, self.stage = 0, DESCENDING
        for j in range(self.starters):
            if self.p and not self.is_inside(j):
                continue
            if t.free < t.rows and (j < independent or separation(t, j, self.tableau.d) > SEPARATE):
                t.order[t.free], self.tableau.role[j] = j, FREE
                if t.free == j:
                    t.free = t.untouched = j + 1
                else:
                    append_column(t, j)

    def end_round(self):
        """Take the round's point, and measure it on the data."""
        cdef Py_ssize_t i, j
        if self.stage != DESCENDING:
            return
        with nogil:
            for j in range(self.n):
                self.role[j] = IGNORED
            for i in range(self.tableau.n):
                j = self.choices[i].column
                self.x[j], self.role[j] = self.tableau.value[i], self.tableau.role[i]
            self.find_residual()
            if not self.needs_other_columns():
                self.correct()
                self.judge()

    cdef bint needs_other_columns(self) noexcept nogil:
        cdef Py_ssize_t j
        if self.tableau.n < self.n:
            self.judge()
            for j in range(self.n):
                if self.role[j] == IGNORED and self.unrest[j] > CLEAR_SLOPE * self.terms:
                    return True
        return False

    cdef void correct(self) noexcept nogil:
        # A step of iterative refinement, and the rows' multipliers.
        cdef Py_ssize_t n = self.n, p = self.p, i, j, k
        cdef double* own = <double*>self.workspace.data
        cdef double low, high
        for i in range(self.tableau.n):
            j = self.choices[i].column
            self.tableau.value[i], self.scratch[i] = self.x[j], self.gradient[j]
        self.gap = 0.5 * self.tableau.correct(self.scratch, own) ** 2
        clear(self.step, n)
        for i in range(self.tableau.n):
            j = self.choices[i].column
            low, high = self.low[p + j], self.high[p + j]
            self.step[j] = clip(own[i], low - self.x[j], high - self.x[j])
            self.x[j] = clip(self.x[j] + own[i], low, high)
        # From the old residual: new rounding would hide the slopes of nearly dependent columns.
        self.add_to_residual(self.step)
        if p:
            clear(self.y, p)
            self.tableau.reduce_gradient(self.gradient)
            for j in range(n):
                k = self.tableau.of_column[j]
                if k >= n and self.tableau.room(k, -self.tableau.slope[j]) <= 0.0:
                    self.y[k - n] = -self.tableau.slope[j]

    def conflict(self):
        """The rows' multipliers, which prove the conflict."""
        cdef Tableau tableau = self.tableau
        cdef Py_ssize_t n = self.n, k = tableau.violated, j
        cdef cnp.ndarray ray = new_array(self.p, cnp.NPY_DOUBLE)
        cdef double* y = doubles(ray)
        clear(y, self.p)
        y[k - n] = copysign(1.0, tableau.value[k] - tableau.goal)
        for j in range(n):
            if tableau.of_column[j] >= n:
                y[tableau.of_column[j] - n] = -y[k - n] * tableau.T[tableau.place[k] * n + j]
        return ray
