# The dual active-set method on the exact oracle: solve for the rows that the multipliers' signs
# suggest, then repair that working set. No repair lowers the dual value. The factor of T on the
# working set depends on Q and G alone, so it serves again after an update.

# A row whose pivot is this small a part of its diagonal depends on the rows before it.
cdef double DEPENDENT = 1e-12
cdef double ROUNDING = 4e-15
# Another row's rounding may be this many times that of the rows in the set.
cdef double NOISE_MARGIN = 30.0
# A guess's multipliers below this part of the largest are a barrier's traces of inactive rows.
cdef double FAINT_MULTIPLIER = 1e-6
# A proximal step that could be this many times as long follows a ray.
cdef double ENDLESS = 1e6

cdef enum:
    # From this size on LAPACK factors a new working set faster than appending its rows does.
    LAPACK_SET = 64
    SELECTED = 12


cdef inline void bring_best_forward(Candidate* candidates, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, best = 0
    cdef double score = candidates[0].score
    for i in range(1, count):
        if candidates[i].score > score:
            best, score = i, candidates[i].score
    candidates[0], candidates[best] = candidates[best], candidates[0]


@cython.final
cdef class ActiveSet(WorkingSet):
    def __cinit__(self, Gram gram not None, Instance instance not None, double slack):
        """A row counts as violated when it is more than `slack` outside its bounds.

        That is in its own unit, once the instance has found those.
        """
        self.gram, self.instance, self.slack = gram, instance, slack
        self.low, self.high = instance._low, instance._high
        self.reserve(gram.size, gram.n, gram.size, 1)
        self.direction = self.arena.take(gram.size)

    def resume(self, Py_ssize_t budget, bint cold, Py_ssize_t crowd):
        """`repair` after the instance's vectors changed: from the last set, or from none if cold.

        It gives up if more than `crowd` rows are violated at once.
        """
        cdef Py_ssize_t steps = 0
        cdef Outcome outcome
        with nogil:
            self.find_free_values()
            if cold:
                self.seed_equalities()
            elif self.is_stale:
                copy(self.direction, self.multipliers, self.gram.size)
                self.seed_set(self.direction)
            else:
                self.renew_right_side()
            outcome = self.repair_set(budget, crowd, &steps)
        return <int>outcome, steps

    def repair(self, Py_ssize_t budget):
        """Take up to `budget` steps and publish the point. Returns the outcome and the steps."""
        cdef Py_ssize_t steps = 0
        cdef Outcome outcome
        with nogil:
            outcome = self.repair_set(budget, self.gram.size, &steps)
        return <int>outcome, steps

    def seed(self):
        """Start again from the signs of the instance's multipliers."""
        with nogil:
            self.find_free_values()
            self.seed_set(self.instance._multipliers)

    def ray(self):
        """The rows' part of a `RAY`."""
        return copied(self.direction, self.instance.p)

    def descent(self):
        return copied(self.direction + self.instance.p, self.instance.n)

    cdef void find_free_values(self) noexcept nogil:
        # The proximal term is centred at the instance's point.
        cdef const double* cost = self.instance.data.q
        cdef Py_ssize_t j
        if self.gram.is_shifted:
            for j in range(self.gram.n):
                self.values[j] = cost[j] - self.gram.shift[j] * self.instance._x[j]
            cost = self.values
        clear(self.free, self.gram.size)
        self.gram.subtract_response(cost, self.free)

    cdef void renew_right_side(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef int row
        for k in range(self.factor.size - 1, -1, -1):
            row = self.members[k]
            # An equality's multiplier may have changed sign, and the row may since have opened.
            if self.multipliers[row] * self.side[row] < 0.0:
                self.side[row] = -self.side[row]
            if fabs(self.bound(row, self.side[row])) == INFINITY:
                self.remove_member(k)
        for k in range(self.factor.size):
            row = self.members[k]
            self.factor.half_solved[k] = self.free[row] - self.bound(row, self.side[row])
        forward_substitute(&self.factor, self.factor.half_solved)

    cdef void empty_set(self) noexcept nogil:
        self.factor.size, self.is_stale = 0, False
        clear(self.side, self.gram.size)
        clear(self.multipliers, self.gram.size)

    cdef void seed_equalities(self) noexcept nogil:
        # Their multipliers have no sign to keep, so any will do.
        cdef Py_ssize_t i, count = 0
        self.empty_set()
        for i in range(self.gram.size):
            if self.is_equality(i) and self.gram.row(i)[i] > 0.0:
                self.candidates[count] = Candidate(0.0, <int>i)
                count += 1
        self.take_candidates(count, self.multipliers)

    cdef void seed_set(self, const double* multipliers) noexcept nogil:
        # The firmest rows come first: those that leave are then cheap to remove.
        cdef Py_ssize_t i, count = 0
        self.empty_set()
        for i in range(self.gram.size):
            if multipliers[i] != 0.0 and self.gram.row(i)[i] > 0.0:
                self.candidates[count] = Candidate(
                    multipliers[i] ** 2 * self.gram.diagonal[i], <int>i
                )
                count += 1
        sort_candidates(self.candidates, count)
        while count and (
            self.candidates[count - 1].score < FAINT_MULTIPLIER ** 2 * self.candidates[0].score
        ):
            count -= 1
        self.take_candidates(count, multipliers)

    cdef void take_candidates(self, Py_ssize_t count, const double* multipliers) noexcept nogil:
        # Each joins the empty working set, unless it depends on those before it.
        cdef Py_ssize_t k
        cdef double pivot
        cdef int row
        if count >= LAPACK_SET:
            with gil:
                enter_blas(self.gram.Q.threads)
            self.factor_candidates(min(count, self.gram.n))
            with gil:
                leave_blas()
        for k in range(self.factor.size, count):
            row = self.candidates[k].row
            pivot = self.stage(row) if self.factor.size < self.gram.n else 0.0
            if pivot > 0.0:
                self.add_member(row, 1.0, pivot, 0.0)
        for k in range(self.factor.size):
            row = self.members[k]
            self.multipliers[row] = multipliers[row]
            self.side[row] = 1.0 if multipliers[row] > 0.0 else -1.0
        self.renew_right_side()

    cdef void factor_candidates(self, int count) noexcept nogil:
        # The working set becomes the candidates up to the first that depends on those before it.
        cdef int stride = self.factor.stride, failed = 0, k, j
        cdef const double* source
        cdef double* row
        for k in range(count):
            self.members[k] = self.candidates[k].row
            source = self.gram.T + self.members[k] * self.gram.stride
            row = self.factor.lower + k * self.factor.stride
            for j in range(k + 1):
                row[j] = source[self.members[j]]
        dpotrf("U", &count, self.factor.lower, &stride, &failed)
        if failed:
            count = failed - 1
        for k in range(count):
            row = self.factor.lower + k * self.factor.stride
            if not row[k] ** 2 > DEPENDENT * self.gram.diagonal[self.members[k]]:
                break
            self.factor.reciprocal[k] = 1.0 / row[k]
            self.factor.size += 1

    cdef double stage(self, int row) noexcept nogil:
        # Write the row that the factor would gain. Returns its squared pivot, or 0 if dependent.
        cdef Py_ssize_t k, size = self.factor.size
        cdef double* staged = self.staged_row()
        cdef const double* source = self.gram.row(row)
        for k in range(size):
            staged[k] = source[self.members[k]]
        forward_substitute(&self.factor, staged)
        self.work += 0.5 * size * size
        cdef double pivot = source[row] - dot(staged, staged, size)
        return pivot if size < self.gram.n and pivot > DEPENDENT * source[row] else 0.0

    cdef bint move_to_target(self) noexcept nogil:
        # Move towards the working set's solution until a multiplier reaches zero, and drop its row.
        # True if the solution was reached.
        cdef Py_ssize_t k, blocking = -1
        cdef double* target = self.target
        cdef double* m = self.multipliers
        cdef double length = 1.0, ratio
        cdef int row
        copy(target, self.factor.half_solved, self.factor.size)
        back_substitute(&self.factor, target)
        for k in range(self.factor.size):
            row = self.members[k]
            if target[k] * self.side[row] < 0.0 and not self.is_equality(row):
                ratio = larger(m[row] / (m[row] - target[k]), 0.0)
                if ratio <= length:
                    length, blocking = ratio, k
        if blocking < 0:
            for k in range(self.factor.size):
                m[self.members[k]] = target[k]
            return True
        for k in range(self.factor.size):
            row = self.members[k]
            m[row] += length * (target[k] - m[row])
        self.remove_member(blocking)
        return False

    cdef void find_values(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.factor.size):
            self.target[k] = -self.multipliers[self.members[k]]
        copy(self.values, self.free, self.gram.size)
        self.work += <double>self.factor.size * self.gram.size
        self.add_responses(self.target, self.values)

    cdef void add_responses(self, const double* by_member, double* out) noexcept nogil:
        add_rows(
            self.gram.T, self.gram.stride, self.gram.size,
            self.members, by_member, self.factor.size, out,
        )

    cdef Py_ssize_t list_violated(self) noexcept nogil:
        cdef Py_ssize_t i, k, count = 0
        cdef const double* low = self.low
        cdef const double* high = self.high
        cdef const double* values = self.values
        cdef double excess, score, noise = 0.0
        if self.gram.is_shifted:
            # The values are then small differences of huge ones, and at a degenerate vertex their
            # rounding would make rows take turns. How far the members are off shows its size.
            for k in range(self.factor.size):
                i = self.members[k]
                excess = NOISE_MARGIN * (values[i] - self.bound(i, self.side[i]))
                noise = larger(excess * excess * self.gram.reciprocal[i], noise)
        for i in range(self.gram.size):
            excess = larger(values[i] - high[i], low[i] - values[i])
            if excess > 0.0 and self.side[i] == 0.0:
                score = excess * excess * self.gram.reciprocal[i]
                if excess > self.overlooked(i) + ROUNDING * fabs(self.free[i]) and score >= noise:
                    self.candidates[count] = Candidate(score, <int>i)
                    count += 1
        return count

    cdef bint admit_violated(self, Py_ssize_t count) noexcept nogil:
        # The worst row always joins; the others if they are still violated by then.
        # False if there is a ray instead.
        cdef Py_ssize_t c, refused = 0
        cdef double side, pivot, excess
        cdef int row
        for c in range(count):
            # Admission usually ends early, so the order is found as it is wanted.
            if c < SELECTED:
                bring_best_forward(self.candidates + c, count - c)
            elif c == SELECTED:
                sort_candidates(self.candidates + c, count - c)
            row = self.candidates[c].row
            side = 1.0 if self.values[row] > self.high[row] else -1.0
            pivot = self.stage(row)
            if c == 0 and pivot == 0.0:
                return self.exchange(row, side)
            excess = self.staged_excess(row, side)
            if c == 0 or pivot > 0.0 and side * excess > self.overlooked(row):
                self.add_member(row, side, pivot, excess)
            else:
                refused += 1
                if refused > 2 + c - refused:
                    break
        return True

    cdef bint exchange(self, int entering, double side) noexcept nogil:
        # The staged row depends on the working set, so the dual value is linear along a direction.
        # Follow it until a row leaves. False if none ever does.
        cdef Py_ssize_t k, blocking
        cdef double* change = self.target
        cdef double* m = self.multipliers
        cdef double length, ratio, pivot = 0.0, noise = 1e-22 * self.gram.diagonal[entering]
        cdef int row
        while pivot == 0.0:
            copy(change, self.staged_row(), self.factor.size)
            back_substitute(&self.factor, change)
            length, blocking = INFINITY, -1
            for k in range(self.factor.size):
                row = self.members[k]
                change[k] *= -side if change[k] ** 2 * self.gram.diagonal[row] > noise else 0.0
                if change[k] * self.side[row] < 0.0 and not self.is_equality(row):
                    ratio = larger(-m[row] / change[k], 0.0)
                    if ratio < length:
                        length, blocking = ratio, k
            if blocking < 0:
                clear(self.direction, self.gram.size)
                for k in range(self.factor.size):
                    self.direction[self.members[k]] = change[k]
                self.direction[entering], m[entering] = side, 0.0
                return False
            for k in range(self.factor.size):
                m[self.members[k]] += length * change[k]
            m[entering] += length * side
            self.remove_member(blocking)
            pivot = self.stage(entering)
        self.add_member(entering, side, pivot, self.staged_excess(entering, side))
        return True

    cdef Outcome repair_set(
        self, Py_ssize_t budget, Py_ssize_t crowd, Py_ssize_t* steps
    ) noexcept nogil:
        # A step is one move of the multipliers.
        cdef Outcome outcome = UNFINISHED
        cdef Py_ssize_t violated
        while outcome == UNFINISHED and steps[0] < budget:
            steps[0] += 1
            self.work += 2.0 * self.factor.size * self.factor.size
            if self.move_to_target():
                self.find_values()
                violated = self.list_violated()
                if violated == 0:
                    outcome = OPTIMAL
                elif violated > crowd:
                    outcome = CROWDED
                elif not self.admit_violated(violated):
                    outcome = RAY
        if outcome != OPTIMAL:
            self.find_values()
        self.publish_set()
        return outcome

    cdef void publish_set(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef int row
        for k in range(self.factor.size):
            row = self.members[k]
            # Rounding can carry a multiplier just past zero.
            if self.multipliers[row] * self.side[row] < 0.0 and not self.is_equality(row):
                self.multipliers[row] = 0.0
        publish(self.instance, self.multipliers, self.values)

    def correct(self, bint extend):
        """From the published point's residuals on the user's data, refine it or step proximally.

        `OPTIMAL` if the working set serves, and the new point is published; `UNFINISHED` if it
        needs `repair`. With `extend`, a step that only the proximal term cut short is made longer.
        """
        cdef Outcome outcome
        with nogil:
            outcome = self.correct_point(self.instance, extend)
        return <int>outcome

    cdef Outcome correct_point(self, Instance instance, bint extend) noexcept nogil:
        cdef Py_ssize_t j, k, p = instance.p, size = self.gram.size
        cdef double* change = self.target
        cdef double* m = self.multipliers
        cdef bint serves = True
        cdef double pushed
        cdef int row
        instance.take_products()
        for j in range(instance.n):
            self.direction[j] = instance._Qx[j] + instance.data.q[j] + instance._Gty[j] + m[p + j]
        copy(self.values, instance._values, size)
        self.gram.subtract_response(self.direction, self.values)
        # The free values that give these with the present multipliers.
        for k in range(self.factor.size):
            change[k] = m[self.members[k]]
        copy(self.free, self.values, size)
        self.add_responses(change, self.free)
        # As a change, the working set's solution is free of the rounding in those.
        for k in range(self.factor.size):
            row = self.members[k]
            change[k] = self.bound(row, self.side[row]) - self.values[row]
        forward_substitute(&self.factor, change)
        back_substitute(&self.factor, change)
        self.add_responses(change, self.values)
        for k in range(self.factor.size):
            row = self.members[k]
            pushed = (m[row] - change[k]) * self.side[row] * self.gram.diagonal[row]
            serves &= self.is_equality(row) or not pushed < -self.overlooked(row)
        if serves and not self.list_violated():
            for k in range(self.factor.size):
                m[self.members[k]] -= change[k]
            for j in range(size):
                self.direction[j] = self.values[j] - instance._values[j]
            self.publish_set()
            if not (extend and self.gram.is_shifted):
                return OPTIMAL
            return self.extend_step(instance)
        self.renew_right_side()
        return UNFINISHED

    cdef Outcome extend_step(self, Instance instance) noexcept nogil:
        # Move the proximal centre along the last step, to the least objective or the first bound.
        cdef Py_ssize_t n = instance.n, i
        cdef const double* dx = self.direction + instance.p
        cdef double* force = self.target
        cdef double proximal = 0.0, length, change
        instance.Q.product(dx, force)
        for i in range(n):
            proximal += self.gram.shift[i] * dx[i] * dx[i]
        length = proximal / larger(dot(force, dx, n), 1e-300)
        if not length > 1.0:
            return OPTIMAL
        for i in range(self.gram.size):
            change = self.direction[i]
            if change != 0.0 and self.side[i] == 0.0 and not self.is_equality(i):
                if change * change * self.gram.reciprocal[i] > DEPENDENT * proximal:
                    length = smaller((self.bound(i, change) - self.values[i]) / change, length)
        if length > ENDLESS:
            return DESCENT
        for i in range(n):
            force[i] = -(1.0 + larger(length, 0.0)) * self.gram.shift[i] * dx[i]
        self.gram.subtract_response(force, self.free)
        self.renew_right_side()
        return UNFINISHED
