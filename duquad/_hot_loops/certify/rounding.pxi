# What the C computes at a working set, as affine functions of the parameters, and how far its
# rounding may take it from them. docs/worst-case.md states this model.

# Multipliers that are too slow to block may drift past zero by this many times the C's noise level.
cdef double SIGN_DRIFT = 100.0
# The rounding of the analysis itself, as a part of a function's coefficients.
cdef double OWN_ROUNDING = 64 * DBL_EPSILON


@cython.final
cdef class SetModel:
    """`problem` is as `CertifiedLoop.kernel_problem` makes it."""

    cdef dict problem
    cdef Arena arena
    cdef SetFactor factor
    cdef Layout layout
    cdef Py_ssize_t d, room
    cdef const double* M
    cdef const double* norms
    cdef const double* give
    cdef const double* kink
    # Affine in the parameters, a row each. An open bound has an infinite constant.
    cdef const double* low
    cdef const double* high
    # How far the C's own value of a row's bounds may be from these.
    cdef const double* blur
    cdef const int* equal
    cdef double threshold, spread, rounding, noise
    # Affine, after `solve_set`: the move, and the distance at which a row joins.
    cdef double* move
    cdef double[MOST_PARAMETERS + 1] joining
    # Affine, after `find_error`: the distance by which a member may miss its bound. The part
    # `unseen` of it is in the C's own bounds, and not in its residuals.
    cdef double[MOST_PARAMETERS + 1] error
    cdef double unseen
    # By row, after `mark_members`.
    cdef double* sides

    def __cinit__(self, dict problem not None):
        cdef Py_ssize_t size = len(problem["norms"]), n = problem["n"], soft = len(problem["give"])
        cdef Py_ssize_t d = problem["d"]
        if not 0 < d <= MOST_PARAMETERS:
            raise ValueError(f"expected 1 to {MOST_PARAMETERS} parameters")
        self.problem, self.d, self.room = problem, d, n + soft + 2
        self.threshold, self.spread = problem["threshold"], problem["spread"]
        self.rounding, self.noise = problem["rounding"], problem["noise"]
        self.layout = Layout(n, size, soft, integers(problem["lengths"]), self.spread > 0.0)
        self.M = vector_data(problem["M"], size * n)
        self.norms = vector_data(problem["norms"], size)
        self.give = vector_data(problem["give"], soft)
        self.kink = vector_data(problem["kink"], soft)
        self.low = vector_data(problem["low"], size * (d + 1))
        self.high = vector_data(problem["high"], size * (d + 1))
        self.blur, self.equal = vector_data(problem["blur"], size), integers(problem["equal"])
        self.factor = SetFactor(problem["M"], problem["give"], n, self.room)
        self.arena = Arena(n * (d + 1) + size, 2)
        self.move, self.sides = self.arena.take(n * (d + 1)), self.arena.take(size)

    cdef inline const double* bound(self, Py_ssize_t row, int side) noexcept nogil:
        return (self.high if side > 0 else self.low) + row * (self.d + 1)

    cdef double bound_error(self, Py_ssize_t row, int side) noexcept nogil:
        # As a distance. Loading a bound rounds it twice.
        cdef double size = affine_size(self.bound(row, side), self.d)
        return (self.blur[row] + (0.25 * self.rounding + OWN_ROUNDING) * size) / self.norms[row]

    cdef void mark_members(self, const Members* members) noexcept nogil:
        cdef Py_ssize_t k
        clear(self.sides, self.layout.size)
        for k in range(members.count):
            self.sides[members.rows[k]] = members.sides[k]

    cdef void solve_set(self, Path* path) noexcept nogil:
        # The set's own multipliers and move.
        cdef Py_ssize_t i, k, row, d = self.d, count = path.members.count
        cdef double* multipliers = path.multipliers
        cdef int side
        self.factor.fit(&path.members)
        self.mark_members(&path.members)
        for k in range(count):
            row, side = path.members.rows[k], path.members.sides[k]
            set_affine(multipliers + k * (d + 1), -1.0, self.bound(row, side), d)
            if is_yielding(side):
                multipliers[k * (d + 1) + d] += (
                    same_bound(side, 1) * self.give[row] * self.kink[row]
                )
        self.factor.forward(multipliers, count, d + 1)
        clear(self.move, self.layout.n * (d + 1))
        for k in range(count):
            for i in range(path.members.reach):
                add_affine(
                    self.move + i * (d + 1), -self.factor.basis[k * self.factor.width + i],
                    multipliers + k * (d + 1), d,
                )
        self.factor.backward(multipliers, count, d + 1)
        self.sum_multipliers(path, self.spread, self.joining)
        self.joining[d] += self.threshold

    cdef void sum_multipliers(self, const Path* path, double factor, double* total) noexcept nogil:
        # Of their sizes, each times its row's length. An equality's has no sign, and is left out.
        cdef Py_ssize_t k, row, d = self.d
        cdef double weight
        clear(total, d + 1)
        for k in range(path.members.count):
            row = path.members.rows[k]
            if not self.equal[row]:
                weight = same_bound(path.members.sides[k], 1) * self.norms[row]
                add_affine(total, factor * weight, path.multipliers + k * (d + 1), d)

    cdef void find_size(self, const Path* path, const Polytope* shape, double* size) noexcept nogil:
        # The multipliers' size as rounding sees it: their errors are independent.
        cdef Py_ssize_t k, row, d = self.d
        cdef double factor = 1.0 / sqrt(max(path.members.count, 1)), most
        self.sum_multipliers(path, factor, size)
        for k in range(path.members.count):
            row = path.members.rows[k]
            if self.equal[row]:
                most = larger(
                    box_most(shape, path.multipliers + k * (d + 1), 1.0),
                    box_most(shape, path.multipliers + k * (d + 1), -1.0),
                )
                size[d] += factor * self.norms[row] * most

    cdef void find_error(self, const Path* path, const Polytope* shape) noexcept nogil:
        cdef Py_ssize_t k, d = self.d
        cdef double[MOST_PARAMETERS + 1] size
        self.unseen = 0.0
        for k in range(path.members.count):
            self.unseen = larger(
                self.unseen, self.bound_error(path.members.rows[k], path.members.sides[k])
            )
        self.find_size(path, shape, size)
        set_affine(self.error, self.rounding, size, d)
        self.unseen += DBL_EPSILON * affine_size(size, d)
        self.error[d] += self.rounding * path.residue + self.unseen

    cdef void find_value(self, const Path* path, Py_ssize_t row, double* value) noexcept nogil:
        cdef Py_ssize_t k, d = self.d
        clear(value, d + 1)
        for k in range(min(self.layout.lengths[row], path.members.reach)):
            add_affine(value, self.M[row * self.layout.n + k], self.move + k * (d + 1), d)

    cdef double growth(self, const Path* path, Py_ssize_t row) noexcept nogil:
        # The error of a row outside the set, in units of `error`.
        cdef double gain = self.factor.gain(row, self.layout.lengths[row], path.members.count)
        return 1.0 + gain / self.norms[row]

    cdef Py_ssize_t enter_violations(
        self, const Path* path, const Polytope* shape, Contest* contest
    ) noexcept nogil:
        # The distances beyond their bounds of the rows that may be violated. Returns how many rows.
        cdef Py_ssize_t i, before, violated = 0, d = self.d
        cdef double[MOST_PARAMETERS + 1] value, distance, margin
        cdef double most_growth = 1.0 + sqrt(self.factor.condition(path.members.count))
        cdef double worst = most_growth * larger(box_most(shape, self.error, 1.0), 0.0), own
        cdef int upper, side
        for i in range(self.layout.size):
            if self.sides[i] != OUTSIDE:
                continue
            before = contest.count
            self.find_value(path, i, value)
            for upper in range(2):
                side = HELD if upper else -HELD
                if fabs(self.bound(i, side)[d]) == INFINITY:
                    continue
                set_affine(distance, side / self.norms[i], value, d)
                own = self.bound_error(i, side) + OWN_ROUNDING * affine_size(distance, d)
                add_affine(distance, -side / self.norms[i], self.bound(i, side), d)
                if box_most(shape, distance, 1.0) + worst + own > 0.0:
                    set_affine(margin, self.growth(path, i), self.error, d)
                    margin[d] += own
                    enter(contest, Choice(<int>i, side), distance, margin, True)
            violated += contest.count > before
        return violated

    cdef int room_to_move(
        self, const Path* path, Py_ssize_t k, bint outwards, double* minus_room
    ) noexcept nogil:
        # How far member k's multiplier can move. Returns the side that it then takes: its own if
        # nothing stops it.
        cdef Py_ssize_t d = self.d, row = path.members.rows[k]
        cdef int side = path.members.sides[k]
        cdef double sign = 1.0 if (side > 0) == outwards else -1.0
        if self.equal[row] or (outwards and (row >= self.layout.soft or is_yielding(side))):
            return side
        set_affine(minus_room, sign, path.multipliers + k * (d + 1), d)
        if outwards:
            minus_room[d] -= self.kink[row]
            return same_bound(side, GIVING_WAY)
        if is_yielding(side):
            minus_room[d] += self.kink[row]
            return same_bound(side, HELD)
        return OUTSIDE

    cdef void keep_signs(self, const Path* path, Polytope* shape) noexcept nogil:
        # Whatever led to a set, its multipliers are within their ranges there, but for rounding.
        cdef Py_ssize_t k, d = self.d, count = path.members.count
        cdef double[MOST_PARAMETERS + 1] cut
        cdef double drift = 0.0, norm
        cdef int outwards
        for k in range(count):
            norm = self.norms[path.members.rows[k]]
            drift += norm * affine_size(path.multipliers + k * (d + 1), d)
        drift *= SIGN_DRIFT * self.noise + OWN_ROUNDING
        for k in range(count):
            norm = self.norms[path.members.rows[k]]
            for outwards in range(2):
                if self.room_to_move(path, k, outwards, cut) != path.members.sides[k]:
                    add_affine(cut, -2.0 * self.factor.sensitivity(k, count) / norm, self.error, d)
                    cut[d] -= drift / norm
                    cut_polytope(shape, cut)
