# The dual active-set method of active_set.pxi on a controller's stages. A row of T is found when
# it is wanted, and kept while the matrices stay. A soft limit needs no slack variable: its
# multiplier acts as a hard one's up to half the price, and beyond that the row *passes* its limit
# by multiplier / price - 1/2, which adds 1 / price to its diagonal.

cdef enum:
    # The most doubles for rows of T, and the most rows in a working set. Past either, a sparse
    # factor is the quicker way.
    STAGE_CACHE = 1 << 24
    STAGE_MEMBERS = 2000

# A pivot this small a part of its diagonal marks a row that depends on the working set.
cdef double STAGE_DEPENDENT = 1e-12
cdef double STAGE_ROUNDING = 4e-15


@cython.final
cdef class StageSet(WorkingSet):
    cdef Py_ssize_t steps
    cdef Py_ssize_t work  # the multiply-adds of the step so far, roughly
    cdef Stages stages
    cdef double eps, eps_rel, slack
    cdef Py_ssize_t size, stride, room, slots, next_slot, passers, sweep_work
    cdef bint has_moved  # the multipliers are not those of the trajectory
    cdef double* T
    cdef int* slot  # by row: where T has it, or -1
    cdef int* owner  # by slot
    cdef int* member_slots
    cdef double* passing  # by row
    cdef double* weight  # by row: the reciprocal of T's diagonal when it was last seen
    cdef double* prices  # by row
    cdef double* guess

    def __cinit__(self, Stages stages not None, double eps, double eps_rel):
        cdef Py_ssize_t size = stages.size, i
        self.stages, self.size, self.stride = stages, size, odd_stride(size)
        self.eps, self.eps_rel, self.slack = eps + 1e-300, eps_rel, smaller(1e-3 * eps, 1e-10)
        self.slots = min(size, STAGE_CACHE // size + 1) + BUNDLE
        self.room = min(self.slots - BUNDLE, STAGE_MEMBERS)
        self.low, self.high = stages.low, stages.high
        self.reserve(size, self.room, self.room + 1 + (self.stride + 1) * self.slots + 5 * size, 8)
        cdef Arena arena = self.arena
        self.member_slots = <int*>arena.take(self.room + 1)
        self.slot, self.owner = <int*>arena.take(size), <int*>arena.take(self.slots)
        self.passing, self.guess = arena.take(size), arena.take(size)
        self.weight, self.prices = arena.take(size), arena.take(size)
        self.T = arena.take_unset(self.stride * self.slots)
        for i in range(size):
            self.weight[i] = 1.0
        self.forget_rows()

    cdef void forget_rows(self):
        cdef Py_ssize_t i
        cdef Riccati riccati = self.stages.riccati
        self.empty_set()
        self.next_slot, self.stages.is_proximal = 0, False
        for i in range(self.size):
            self.slot[i] = -1
        for i in range(self.slots):
            self.owner[i] = -1
        for i in range(riccati.horizon):
            copy(self.prices + i * self.stages.rows, self.stages.prices, self.stages.rows)
        for i in range(riccati.m):
            self.stages.is_proximal |= riccati.ridge[i] > 0.0
        self.sweep_work = BUNDLE * riccati.length * riccati.pair

    cdef inline double unit(self, int row) noexcept nogil:
        return self.stages.units[row % <int>self.stages.rows]

    cdef inline double tolerance(self, double unit, double value) noexcept nogil:
        return self.eps * unit + self.eps_rel * fabs(value)

    cdef inline double noise(self, int row) noexcept nogil:
        # A row may be this far outside its limits without joining the working set.
        return self.slack * self.unit(row) + STAGE_ROUNDING * fabs(self.free[row])

    cdef inline bint is_equality(self, Py_ssize_t row) noexcept nogil:
        return self.low[row] == self.high[row] and self.prices[row] == INFINITY

    cdef void find_responses(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        # The row of T of candidate `first`, and while at it those of the next that lack theirs.
        # Each takes the next slot that no member has.
        cdef Bundle* bundle = &self.stages.bundle
        cdef Py_ssize_t at = self.next_slot, c
        cdef int row = self.candidates[first].row
        cdef double diagonal
        if self.slot[row] >= 0:
            return
        bundle.count = 0
        for c in range(first, end):
            row = self.candidates[c].row
            if self.slot[row] >= 0:
                continue
            while self.owner[at] >= 0 and self.side[self.owner[at]] != 0.0:
                at = (at + 1) % self.slots
            if self.owner[at] >= 0:
                self.slot[self.owner[at]] = -1
            self.owner[at], self.slot[row] = row, <int>at
            bundle.rows[bundle.count], bundle.found[bundle.count] = row, self.T + at * self.stride
            at = (at + 1) % self.slots
            bundle.count += 1
            if bundle.count == BUNDLE:
                break
        self.next_slot = at
        respond_bundle(bundle)
        for c in range(bundle.count):
            diagonal = bundle.found[c][bundle.rows[c]]
            self.weight[bundle.rows[c]] = 1.0 / larger(diagonal, 1e-100)
        self.work += self.sweep_work

    cdef void empty_set(self) noexcept nogil:
        self.factor.size = self.passers = 0
        clear(self.side, self.size)
        clear(self.passing, self.size)

    cdef void shift_set(self) noexcept nogil:
        # Each row takes the multiplier of the next stage, or keeps its own if that has no limit.
        # Only the difference between the two sets goes through the factor.
        cdef Py_ssize_t rows = self.stages.rows, i, k, later, count = 0, leaving = 0
        cdef Py_ssize_t end = self.stages.end
        cdef const double* low = self.low
        cdef const double* high = self.high
        cdef double* guess = self.guess
        cdef double* m = self.multipliers
        cdef double side
        cdef int row
        for i in range(end):
            later = i + rows
            if later >= end or low[later] == -INFINITY and high[later] == INFINITY:
                later = i
            guess[i] = m[later]
            if guess[i] != 0.0:
                if fabs(self.bound(i, guess[i])) == INFINITY:
                    guess[i] = 0.0
                else:
                    self.candidates[count].row = <int>i
                    count += 1
        for k in range(self.factor.size):
            leaving += not self.stays(self.members[k])
        # A removal costs about what three rows do in a new factor.
        if 3 * leaving > self.factor.size:
            self.empty_set()
        for k in range(self.factor.size - 1, -1, -1):
            if not self.stays(self.members[k]):
                self.remove(k)
        clear(m, self.size)
        for k in range(count):
            row = self.candidates[k].row
            side = 1.0 if guess[row] > 0.0 else -1.0
            if self.side[row] != 0.0:
                self.side[row] = side
            elif self.factor.size < self.room:
                self.find_responses(k, count)
                self.seed_row(row, side)
            m[row] = guess[row] if self.side[row] != 0.0 else 0.0
        self.renew_right_side()

    cdef void seed_row(self, int row, double side) noexcept nogil:
        if 2.0 * fabs(self.guess[row]) > self.prices[row]:
            self.append_passing(row, side)
            return
        self.stage(row)
        cdef double pivot = self.staged_pivot(row)
        if pivot > 0.0:
            self.append(row, side, pivot, 0.0)

    cdef inline bint stays(self, int row) noexcept nogil:
        cdef double size = 2.0 * fabs(self.guess[row])
        return size > 0.0 and (size > self.prices[row]) == (self.passing[row] != 0.0)

    cdef void renew_right_side(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef int row
        for k in range(self.factor.size):
            row = self.members[k]
            self.factor.half_solved[k] = (
                self.free[row] - self.bound(row, self.side[row])
                + 0.5 * self.side[row] * self.passing[row]
            )
        forward_substitute(&self.factor, self.factor.half_solved)

    cdef void stage(self, int row) noexcept nogil:
        # Write the row that the factor would gain. By symmetry the members' rows of T suffice.
        cdef double* staged = self.staged_row()
        cdef const double* source
        cdef Py_ssize_t k
        if self.slot[row] >= 0:
            source = self.T + self.slot[row] * self.stride
            for k in range(self.factor.size):
                staged[k] = source[self.members[k]]
        else:
            for k in range(self.factor.size):
                staged[k] = self.T[self.member_slots[k] * self.stride + row]
        forward_substitute(&self.factor, staged)
        self.work += self.factor.size * self.factor.size

    cdef inline double staged_pivot(self, int row) noexcept nogil:
        # Its square, or 0 if the row depends on the working set. T must have the row.
        cdef double diagonal = self.T[self.slot[row] * self.stride + row]
        cdef double pivot = diagonal - dot(self.staged_row(), self.staged_row(), self.factor.size)
        if self.factor.size - self.passers >= self.stages.riccati.freedom:
            return 0.0
        return pivot if pivot > larger(STAGE_DEPENDENT * diagonal, 0.0) else 0.0

    cdef inline void append(self, int row, double side, double pivot, double excess) noexcept nogil:
        self.member_slots[self.factor.size] = self.slot[row]
        self.add_member(row, side, pivot, excess)

    cdef void append_passing(self, int row, double side) noexcept nogil:
        self.stage(row)
        cdef double pivot = self.staged_pivot(row) + 1.0 / self.prices[row]
        self.append(row, side, pivot, self.staged_excess(row, side) + 0.5 * side)
        self.passing[row] = 1.0
        self.passers += 1

    cdef void remove(self, Py_ssize_t k) noexcept nogil:
        cdef int row = self.members[k]
        self.passers -= self.passing[row] != 0.0
        self.passing[row] = 0.0
        self.remove_member(k)
        cdef size_t later = (self.factor.size - k) * sizeof(int)
        memmove(self.member_slots + k, self.member_slots + k + 1, later)
        self.work += self.factor.size * self.factor.size

    cdef inline double distance(self, int row, double change) noexcept nogil:
        # How many times `change` a member's multiplier can take before it leaves its piece.
        cdef double outward = change * self.side[row], half = 0.5 * self.prices[row]
        cdef double size = self.multipliers[row] * self.side[row]
        if outward > 0.0 and not self.passing[row]:
            return larger(half - size, 0.0) / outward
        if outward < 0.0 and not self.is_equality(row):
            return larger(size - half if self.passing[row] else size, 0.0) / -outward
        return INFINITY

    cdef Py_ssize_t move(self, const double* change, double* length) noexcept nogil:
        # Move the multipliers by up to `length` times `change`. Returns who stops them, or -1.
        cdef Py_ssize_t k, blocking = -1
        cdef double ratio
        for k in range(self.factor.size):
            ratio = self.distance(self.members[k], change[k])
            if ratio < length[0]:
                length[0], blocking = ratio, k
        if length[0] < INFINITY:
            for k in range(self.factor.size):
                self.multipliers[self.members[k]] += length[0] * change[k]
        return blocking

    cdef void cross(self, Py_ssize_t k, double change) noexcept nogil:
        # A member has reached the end of its piece: it leaves, or starts or stops passing.
        cdef int row = self.members[k]
        cdef double side = self.side[row], was_passing = self.passing[row]
        self.remove(k)
        if was_passing or change * side > 0.0:
            self.multipliers[row] = 0.5 * side * self.prices[row]
            if was_passing:
                self.enter(row, side)
            else:
                self.append_passing(row, side)

    cdef bint enter(self, int row, double side) noexcept nogil:
        # While the row depends on the working set, the dual value is linear along a direction.
        # Follow that until the set changes. False if it never does.
        cdef double* change = self.target
        cdef double pivot, excess, heading, length, noise
        cdef Py_ssize_t k, blocking
        cdef int member
        while True:
            self.stage(row)
            pivot, excess = self.staged_pivot(row), self.staged_excess(row, side)
            if pivot > 0.0:
                self.append(row, side, pivot, excess)
                return True
            heading, noise = 1.0 if excess > 0.0 else -1.0, 1e-22 / self.weight[row]
            copy(change, self.staged_row(), self.factor.size)
            back_substitute(&self.factor, change)
            for k in range(self.factor.size):
                member = self.members[k]
                if self.passing[member] or not change[k] ** 2 > noise * self.weight[member]:
                    change[k] = 0.0
                change[k] *= -heading
            length = side * self.multipliers[row]
            if heading == side:
                length = 0.5 * self.prices[row] - length
            blocking = self.move(change, &length)
            if not length < INFINITY:
                self.multipliers[row] = 0.0
                return False
            self.multipliers[row] += length * heading
            if blocking >= 0:
                self.cross(blocking, change[blocking])
                continue
            if heading == side:
                self.append_passing(row, side)
            else:
                self.multipliers[row] = 0.0
            return True

    cdef bint move_to_target(self) noexcept nogil:
        # Move towards the working set's solution. True if it was reached.
        cdef double* change = self.target
        cdef double length = 1.0
        cdef Py_ssize_t k
        copy(change, self.factor.half_solved, self.factor.size)
        back_substitute(&self.factor, change)
        for k in range(self.factor.size):
            change[k] -= self.multipliers[self.members[k]]
        k = self.move(change, &length)
        if k >= 0:
            self.cross(k, change[k])
        return k < 0

    cdef void add_responses(self, double factor, double* values) noexcept nogil:
        # values += factor * T @ multipliers
        cdef Py_ssize_t end = self.stages.end, k
        for k in range(self.factor.size):
            self.target[k] = factor * self.multipliers[self.members[k]]
        add_rows(self.T, self.stride, end, self.member_slots, self.target, self.factor.size, values)
        self.work += (self.factor.size + 1) * end

    cdef Py_ssize_t list_violated(self) noexcept nogil:
        cdef Py_ssize_t i, count = 0
        cdef const double* low = self.low
        cdef const double* high = self.high
        cdef const double* values = self.values
        cdef double excess
        copy(self.values, self.free, self.stages.end)
        self.add_responses(-1.0, self.values)
        for i in range(self.stages.end):
            excess = larger(values[i] - high[i], low[i] - values[i])
            if excess > 0.0 and self.side[i] == 0.0 and excess > self.noise(i):
                self.candidates[count] = Candidate(excess * excess * self.weight[i], <int>i)
                count += 1
        return count

    cdef Outcome admit_violated(self, Py_ssize_t count, Py_ssize_t work) noexcept nogil:
        # Rows join, worst first, if they are still violated by then.
        cdef Py_ssize_t c, admitted = 0, refused = 0
        cdef double side, pivot, excess
        cdef bint is_violated
        cdef int row
        sort_candidates(self.candidates, count)
        for c in range(count):
            if self.factor.size == self.room:
                return UNFINISHED if admitted else CROWDED
            row = self.candidates[c].row
            side = 1.0 if self.values[row] > self.high[row] else -1.0
            self.stage(row)
            excess = self.staged_excess(row, side)
            pivot, is_violated = 0.0, side * excess > self.noise(row)
            if is_violated:
                self.find_responses(c, count)
                pivot = self.staged_pivot(row)
            if pivot > 0.0:
                self.append(row, side, pivot, excess)
                admitted += 1
            elif admitted:
                refused += 1
            # A dependent row far within its tolerance is violated by rounding alone.
            elif is_violated and side * excess > 0.1 * self.tolerance(
                self.unit(row), self.values[row]
            ):
                self.has_moved = True
                return UNFINISHED if self.enter(row, side) else RAY
            if refused > admitted + 2 or admitted and self.work > work:
                break
        self.has_moved |= admitted > 0
        return UNFINISHED if admitted else OPTIMAL

    cdef Outcome repair_set(self, Py_ssize_t budget, Py_ssize_t work) noexcept nogil:
        # A step is one move of the multipliers.
        cdef Outcome outcome = UNFINISHED
        while outcome == UNFINISHED and self.steps < budget:
            self.steps += 1
            if self.move_to_target():
                outcome = self.admit_violated(self.list_violated(), work)
            if self.work > work:
                break
        return outcome
