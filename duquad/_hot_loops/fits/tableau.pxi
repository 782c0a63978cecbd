# A primal active-set method on a `Triangle`, under bounds and rows.
#
# The unknowns are the variables and then the rows' values. As many as there are variables are
# independent, and have a column each. The others follow from them by the rows of a tableau, as in
# the simplex method. A row is ignored until it is violated, which keeps the tableau short.

cdef enum Role:
    IGNORED
    DEPENDENT
    FREE
    # At a bound, or wherever its column was found to depend on the free ones.
    HELD

cdef enum Outcome:
    UNFINISHED
    OPTIMAL
    CONFLICT
    LOST

cdef enum:
    NONE = -1

# What is left of a sum, as a part of its terms, is rounding below this.
cdef double CANCELLED = 1e-13
# The same after many eliminations.
cdef double ACCUMULATED = 1e-11
# The same for a slope.
cdef double LEVEL = 1e-14
# After an elimination, a column with a pivot this small has to prove its independence again.
cdef double WEAK_PIVOT = 1e-8
# A violated row is mended by the free unknowns, unless they have this much less effect on it
# than a held one.
cdef double FEEBLE = 1e-3


@cython.final
cdef class Tableau:
    cdef Arena arena
    cdef Triangle t
    cdef Py_ssize_t n, p, dependents
    cdef const double* G
    cdef const double* own_size
    cdef double* T
    # For each unknown. `reach` is the largest that it has been, and `place` its column or row.
    cdef double* value
    cdef double* low
    cdef double* high
    cdef double* reach
    cdef int* role
    cdef int* place
    # The unknown of each column, and of each row of T.
    cdef int* of_column
    cdef int* of_row
    cdef double* d
    cdef double* slope
    cdef double* rate
    # Rows that are enforced before the first step, and the next of them to look at.
    cdef const double* is_expected
    cdef Py_ssize_t next_expected
    # The dependent unknown that is being brought to `goal`.
    cdef Py_ssize_t violated
    cdef double goal
    cdef bint is_face_solved
    # A number that is not finite has left a step without its blocker or its pivot.
    cdef bint is_lost
    cdef Py_ssize_t steps, idle_steps

    cdef int allocate(self, Py_ssize_t rows, Py_ssize_t n, Py_ssize_t p) except -1:
        cdef Py_ssize_t stride = odd_stride(n + 1), longest = max(rows, n) + 1
        cdef Arena arena = Arena((rows + 1) * stride + p * (n + 8) + 10 * n + 2 * longest + 8, 17)
        self.arena, self.n, self.p, self.violated = arena, n, p, NONE
        self.t = Triangle(
            rows, n, stride, arena.take((rows + 1) * stride), arena.take(n), 0, 0,
            <int*>arena.take(n), arena.take(longest), arena.take(longest),
        )
        self.T, self.rate, self.of_row = arena.take_unset(p * n), arena.take(p), <int*>arena.take(p)
        self.value, self.reach = arena.take(n + p), arena.take(n + p)
        self.low, self.high = arena.take(n + p), arena.take(n + p)
        self.role, self.place = <int*>arena.take(n + p + 1 >> 1), <int*>arena.take(n + p + 1 >> 1)
        self.of_column, self.d, self.slope = <int*>arena.take(n), arena.take(n), arena.take(n)
        return 0

    cdef Outcome run(self, double work) noexcept nogil:
        cdef double step_work = (self.t.rows + self.p + 1.0) * self.n
        while work > 0.0 and not self.is_lost:
            work -= step_work
            if self.violated != NONE:
                if not self.mend_row():
                    return CONFLICT
            elif self.next_expected < self.p:
                if self.is_expected[self.next_expected]:
                    self.enforce(self.next_expected)
                self.next_expected += 1
            elif not self.is_face_solved:
                self.solve_face()
            elif not self.release_steepest() and not self.enforce_most_violated():
                return OPTIMAL
        return LOST if self.is_lost else UNFINISHED

    cdef void solve_face(self) noexcept nogil:
        cdef Triangle* t = &self.t
        cdef Py_ssize_t i, blocker
        cdef double length = 1.0
        for i in range(t.free):
            t.scratch[i] = -entry(t, i, self.n)[0]
        clear(self.d, self.n)
        solve_upper(t, t.scratch, self.d)
        self.find_rates()
        blocker = self.move(&length)
        for i in range(t.free):
            entry(t, i, self.n)[0] *= 1.0 - length
        self.is_face_solved = True
        if blocker != NONE:
            self.hold(blocker)

    cdef bint release_steepest(self) noexcept nogil:
        cdef Triangle* t = &self.t
        cdef Py_ssize_t i, j, height = t.rows - t.free
        for i in range(height):
            t.scratch[i] = entry(t, t.free + i, self.n)[0]
        cdef double least = LEVEL * length_of(t.scratch, height, 1)
        clear(self.slope, self.n)
        add_transposed_product(
            entry(t, t.free, 0), t.stride, height, self.n, t.scratch, -1.0, self.slope
        )
        while (j := self.steepest_held(least)) != NONE:
            if separation(t, j, self.d) > CANCELLED:
                self.release(j)
                return True
            self.slope[j] = 0.0
        return False

    cdef Py_ssize_t steepest_held(self, double least) noexcept nogil:
        # The column that may move with `slope`, and has the most of it for its size.
        cdef Py_ssize_t j, k, best = NONE
        cdef double score, most = 0.0
        for j in range(self.n):
            k, score = self.of_column[j], fabs(self.slope[j]) / self.t.size[j]
            if self.role[k] == HELD and score > least and self.room(k, self.slope[j]) > 0.0:
                if self.idle_steps > self.n:
                    # At a degenerate vertex, an irregular choice breaks a cycle.
                    score *= 0.01 + fmod(0.618 * (j + 1) * self.steps, 1.0)
                if score > most:
                    best, most = j, score
        return best

    cdef inline double room(self, Py_ssize_t k, double rate) noexcept nogil:
        return self.high[k] - self.value[k] if rate > 0.0 else self.value[k] - self.low[k]

    cdef void release(self, Py_ssize_t j) noexcept nogil:
        append_column(&self.t, j)
        self.role[self.of_column[j]], self.is_face_solved = FREE, False

    cdef void find_rates(self) noexcept nogil:
        # Of the dependent unknowns along d.
        cdef Py_ssize_t i, j
        cdef double total, terms, term
        for i in range(self.dependents):
            total = terms = 0.0
            for j in range(self.n):
                term = self.T[i * self.n + j] * self.d[j]
                total += term
                terms += fabs(term)
            self.rate[i] = total if fabs(total) > LEVEL * terms else 0.0

    cdef Py_ssize_t move(self, double* length) noexcept nogil:
        # Along d, for at most `length`, which it shortens. Returns the unknown that met a bound.
        cdef Py_ssize_t i, k, blocker = NONE
        cdef double rate, limit, urgency, most_urgent = 0.0, bound = 0.0
        for i in range(self.n + self.dependents):
            k = self.of_column[i] if i < self.n else self.of_row[i - self.n]
            rate = self.d[i] if i < self.n else self.rate[i - self.n]
            if rate == 0.0 or k == self.violated:
                continue
            limit = larger(self.room(k, rate), 0.0) / fabs(rate)
            if limit <= length[0]:
                urgency = fabs(rate) * (self.t.size[i] if i < self.n else self.firmness(i - self.n))
                if limit < length[0] or urgency > most_urgent:
                    blocker, length[0], most_urgent = k, limit, urgency
                    bound = self.high[k] if rate > 0.0 else self.low[k]
        for i in range(self.n + self.dependents):
            k = self.of_column[i] if i < self.n else self.of_row[i - self.n]
            self.value[k] += length[0] * (self.d[i] if i < self.n else self.rate[i - self.n])
            self.reach[k] = larger(self.reach[k], fabs(self.value[k]))
        if blocker != NONE:
            self.value[blocker] = bound
        self.steps += 1
        self.idle_steps = 0 if length[0] > 0.0 else self.idle_steps + 1
        return blocker

    cdef Py_ssize_t pivot_of(self, Py_ssize_t i) noexcept nogil:
        # The free column with the most effect on this row of T, for its size.
        cdef Py_ssize_t j, best = NONE
        cdef double score, most = 0.0
        for j in self.t.order[:self.t.free]:
            score = fabs(self.T[i * self.n + j]) / self.t.size[j]
            if score > most:
                best, most = j, score
        return best

    cdef double firmness(self, Py_ssize_t i) noexcept nogil:
        # The size that a dependent unknown's column would have.
        cdef Py_ssize_t j = self.pivot_of(i)
        return INFINITY if j == NONE else self.t.size[j] / fabs(self.T[i * self.n + j])

    cdef void hold(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t pivot
        if k != NONE and self.role[k] == FREE:
            remove_column(&self.t, self.place[k])
        elif k != NONE and (pivot := self.pivot_of(self.place[k])) != NONE:
            self.exchange(self.place[k], pivot)
        else:
            self.is_lost = True
            return
        self.role[k], self.is_face_solved = HELD, False

    cdef void exchange(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        # The unknowns of row i and of column j change places.
        cdef Py_ssize_t n = self.n, k
        cdef double* shares = self.T + i * n
        cdef double pivot = shares[j], weight
        for k in range(n):
            shares[k] /= -pivot
        shares[j] = 1.0 / pivot
        for k in range(self.dependents):
            weight = self.T[k * n + j]
            if k != i and weight != 0.0:
                self.T[k * n + j] = 0.0
                add_without_rounding(self.T + k * n, weight, shares, n)
        eliminate_column(&self.t, j, shares)
        self.of_row[i], self.of_column[j] = self.of_column[j], self.of_row[i]
        self.place[self.of_row[i]], self.place[self.of_column[j]] = i, j
        self.role[self.of_row[i]] = DEPENDENT
        self.measure_columns()

    cdef void measure_columns(self) noexcept nogil:
        # A column is a sum of the variables' own. Its size is that of the largest term.
        cdef Py_ssize_t n = self.n, j, k
        cdef double* size = self.t.size
        cdef const double* shares
        for j in range(n):
            size[j] = self.own_size[self.of_column[j]] if self.of_column[j] < n else 0.0
        for k in range(n):
            if self.role[k] == DEPENDENT:
                shares = self.T + self.place[k] * n
                for j in range(n):
                    size[j] = larger(size[j], self.own_size[k] * fabs(shares[j]))

    cdef double violation(self, Py_ssize_t row, double* terms) noexcept nogil:
        # Updates an ignored row's value, and returns how far it is outside by more than rounding.
        cdef Py_ssize_t k = self.n + row, j
        cdef const double* entries = self.G + row * self.n
        self.value[k], terms[0] = dot(entries, self.value, self.n), 0.0
        cdef double excess = larger(self.value[k] - self.high[k], self.low[k] - self.value[k])
        if excess > 0.0:
            for j in range(self.n):
                terms[0] += fabs(entries[j]) * self.reach[j]
        return excess - CANCELLED * terms[0]

    cdef bint enforce_most_violated(self) noexcept nogil:
        cdef Py_ssize_t row, worst = NONE
        cdef double terms, excess, most = 0.0
        for row in range(self.p):
            if self.role[self.n + row] == IGNORED:
                excess = self.violation(row, &terms)
                if excess > 0.0 and excess / (terms + excess) > most:
                    worst, most = row, excess / (terms + excess)
        if worst != NONE:
            self.enforce(worst)
        return worst != NONE

    cdef void enforce(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t n = self.n, k = n + row, j
        cdef const double* entries = self.G + row * n
        cdef double* shares = self.T + self.dependents * n
        cdef double terms
        for j in range(n):
            shares[j] = entries[self.of_column[j]] if self.of_column[j] < n else 0.0
        for j in range(n):
            if self.role[j] == DEPENDENT and entries[j] != 0.0:
                add_without_rounding(shares, entries[j], self.T + self.place[j] * n, n)
        self.role[k], self.place[k], self.of_row[self.dependents] = DEPENDENT, self.dependents, k
        self.dependents += 1
        if self.violation(row, &terms) > 0.0:
            self.violated, self.goal = k, clip(self.value[k], self.low[k], self.high[k])

    cdef bint mend_row(self) noexcept nogil:
        # A step of the violated unknown towards its goal. False if nothing can move it.
        cdef Triangle* t = &self.t
        cdef Py_ssize_t k = self.violated, row = self.place[k], i, held, blocker
        cdef double distance = self.goal - self.value[k], length
        self.drop_rounding(k)
        for i in range(self.n):
            self.slope[i] = copysign(1.0, distance) * self.T[row * self.n + i]
        held = self.steepest_held(1.0 / (FEEBLE * self.firmness(row)))
        clear(self.d, self.n)
        if held != NONE:
            self.release(held)
            self.d[held] = 1.0 / self.slope[held]
        elif self.pivot_of(row) != NONE:
            # The way that changes the fit least.
            solve_lower(t, self.slope, t.scratch)
            length = length_of(t.scratch, t.free, 1)
            for i in range(t.free):
                t.scratch[i] = t.scratch[i] / length / length
            solve_upper(t, t.scratch, self.d)
        else:
            return self.is_within_rounding()
        self.find_rates()
        self.rate[row], length = copysign(1.0, distance), fabs(distance)
        blocker = self.move(&length)
        dense_product(t.M, t.stride, t.free, self.n, self.d, t.scratch)
        for i in range(t.free):
            entry(t, i, self.n)[0] += length * t.scratch[i]
        if length == fabs(distance):
            blocker, self.value[k], self.violated = k, self.goal, NONE
        self.hold(blocker)
        if held != NONE:
            self.hold_weak_columns()
        return True

    cdef void drop_rounding(self, Py_ssize_t k) noexcept nogil:
        # Against the row of G itself. A step on such an entry would hide a conflict far away.
        cdef Py_ssize_t n = self.n, i, j
        cdef const double* entries = self.G + (k - n) * n
        cdef double* shares = self.T + self.place[k] * n
        cdef double* terms = self.slope
        clear(terms, n)
        for i in range(n):
            if self.role[i] == DEPENDENT and entries[i] != 0.0:
                for j in range(n):
                    terms[j] += fabs(entries[i] * self.T[self.place[i] * n + j])
        for j in range(n):
            if fabs(shares[j]) <= ACCUMULATED * terms[j]:
                shares[j] = 0.0

    cdef bint is_within_rounding(self) noexcept nogil:
        # A violation that nothing can mend is let stand if rounding in the bounds explains it.
        cdef Py_ssize_t k = self.violated, j
        cdef double terms = self.reach[k]
        for j in range(self.n):
            terms += fabs(self.slope[j]) * self.reach[self.of_column[j]]
        if fabs(self.goal - self.value[k]) > 10 * CANCELLED * terms:
            return False
        self.violated = NONE
        return True

    cdef void hold_weak_columns(self) noexcept nogil:
        cdef Py_ssize_t i = 0, j
        while i < self.t.free:
            j = self.t.order[i]
            if fabs(entry(&self.t, i, j)[0]) > WEAK_PIVOT * self.t.size[j]:
                i += 1
            else:
                self.hold(self.of_column[j])

    cdef void reduce_gradient(self, const double* gradient) noexcept nogil:
        # slope = the variables' gradient, in the independent unknowns
        cdef Py_ssize_t n = self.n, j
        for j in range(n):
            self.slope[j] = gradient[self.of_column[j]] if self.of_column[j] < n else 0.0
        for j in range(n):
            if self.role[j] == DEPENDENT:
                add_transposed_product(
                    self.T + self.place[j] * n, n, 1, n, gradient + j, 1.0, self.slope
                )

    cdef double correct(self, const double* gradient, double* step) noexcept nogil:
        # Newton's step on the face, from the true gradient and the true values of the held rows.
        # Returns how far it moves the residual.
        cdef Triangle* t = &self.t
        cdef Py_ssize_t n = self.n, j, k
        self.reduce_gradient(gradient)
        solve_lower(t, self.slope, t.scratch)
        cdef double length = length_of(t.scratch, t.free, 1)
        for j in range(n):
            k = self.of_column[j]
            self.d[j] = 0.0
            if k >= n and self.role[k] == HELD:
                self.d[j] = dot(self.G + (k - n) * n, self.value, n) - self.value[k]
        solve_upper(t, t.scratch, self.d)
        self.find_rates()
        for j in range(n):
            k = self.place[j]
            step[j] = -(self.rate[k] if self.role[j] == DEPENDENT else self.d[k])
        return length


cdef void add_without_rounding(
    double* row, double weight, const double* other, Py_ssize_t size
) noexcept nogil:
    # What cancels becomes exactly zero, so that it is never taken for a pivot.
    cdef Py_ssize_t j
    cdef double total
    for j in range(size):
        total = row[j] + weight * other[j]
        row[j] = total if fabs(total) > CANCELLED * fabs(row[j]) else 0.0
