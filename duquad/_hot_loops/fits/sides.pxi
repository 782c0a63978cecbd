# The per-element work of the interior-point method. Each finite side of a limit has a slack and a
# force, and an equality a force alone. The vectors that come and go have an entry for each limit.

cdef struct Side:
    Py_ssize_t limit
    # The side holds if sign * value <= bound.
    double sign, bound, compliance
    double slack, force, weight, excess
    # The step, and the slack that it aims at.
    double slack_step, force_step, aim


@cython.final
cdef class Sides:
    cdef Arena arena
    cdef Side* sides
    # The inequalities come first.
    cdef readonly Py_ssize_t count, inequalities
    cdef Py_ssize_t limits
    # The sum of the slacks times their forces.
    cdef readonly double gap

    def __cinit__(self, low, high, compliance, Py_ssize_t rows):
        """A limit gives by a part of its compliance. A side of the box need not."""
        cdef Py_ssize_t limits = len(low), i
        cdef const double* least = vector_data(low, limits)
        cdef const double* most = vector_data(high, limits)
        cdef const double* soft = vector_data(compliance, limits)
        cdef Py_ssize_t room = 2 * limits * sizeof(Side) // sizeof(double)
        self.arena, self.limits = Arena(room, 1), limits
        self.sides = <Side*>self.arena.take_unset(room)
        for i in range(limits):
            if -INFINITY < least[i] < most[i]:
                self.add(i, -1.0, -least[i], soft[i] if i < rows else 0.0)
            if least[i] < most[i] < INFINITY:
                self.add(i, 1.0, most[i], soft[i] if i < rows else 0.0)
        self.inequalities = self.count
        for i in range(limits):
            if least[i] == most[i]:
                self.add(i, 1.0, most[i], soft[i])

    cdef inline void add(self, Py_ssize_t i, double sign, double bound, double give) noexcept:
        self.sides[self.count] = Side(i, sign, bound, give, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        self.count += 1

    cdef cnp.ndarray zeros(self):
        cdef cnp.ndarray array = new_array(self.limits, cnp.NPY_DOUBLE)
        clear(doubles(array), self.limits)
        return array

    def start(self, values, least_slacks, double energy):
        """With `energy` as each slack times its force."""
        cdef const double* value = vector_data(values, self.limits)
        cdef const double* least = vector_data(least_slacks, self.limits)
        cdef Py_ssize_t k
        cdef Side* s
        for k in range(self.inequalities):
            s = self.sides + k
            s.slack = larger(s.bound - s.sign * value[s.limit], least[s.limit])
            s.force = energy / s.slack
        self.gap = energy * self.inequalities

    def weigh(self, values, double softness):
        """Begin a step at these values. Returns the limits' stiffness."""
        cdef const double* value = vector_data(values, self.limits)
        cdef cnp.ndarray weights = self.zeros()
        cdef double* weight = doubles(weights)
        cdef Py_ssize_t k
        cdef Side* s
        with nogil:
            for k in range(self.count):
                s = self.sides + k
                s.excess, s.aim = s.sign * value[s.limit] - s.bound, 0.0
                if k < self.inequalities:
                    s.weight = s.force / (s.slack + softness * s.compliance * s.force)
                else:
                    s.weight = 1.0 / (softness * s.compliance)
                weight[s.limit] += s.weight
        return weights

    def multipliers(self, bint is_ahead):
        """As they are, or as they would be after a step that leaves x alone."""
        cdef cnp.ndarray multipliers = self.zeros()
        cdef double* total = doubles(multipliers)
        cdef double share = 1.0 if is_ahead else 0.0
        cdef Py_ssize_t k
        cdef Side* s
        with nogil:
            for k in range(self.count):
                s = self.sides + k
                total[s.limit] += s.sign * (s.force + share * s.weight * (s.excess + s.aim))
        return multipliers

    def follow(self, rates):
        """The step that goes with these changes of the values. Returns how far it may be taken."""
        cdef const double* rate = vector_data(rates, self.limits)
        cdef double shrink = 1e-300, share
        cdef Py_ssize_t k
        cdef Side* s
        with nogil:
            for k in range(self.count):
                s = self.sides + k
                s.force_step = s.weight * (s.excess + s.aim + s.sign * rate[s.limit])
                if k < self.inequalities:
                    share = s.force_step / s.force
                    s.slack_step = s.aim - s.slack * (1.0 + share)
                    shrink = larger(shrink, -smaller(share, s.slack_step / s.slack))
        return 1.0 / shrink

    def aim(self, double length):
        """Mehrotra's corrector, after a predictor of this length."""
        cdef double left = 0.0, target
        cdef Py_ssize_t k
        cdef Side* s
        with nogil:
            for k in range(self.inequalities):
                s = self.sides + k
                left += (s.slack + length * s.slack_step) * (s.force + length * s.force_step)
            target = (left / self.gap) ** 3 * self.gap / self.inequalities
            for k in range(self.inequalities):
                s = self.sides + k
                s.aim = (target - length * s.slack_step * s.force_step) / s.force

    def advance(self, double length):
        cdef double gap = 0.0
        cdef Py_ssize_t k
        cdef Side* s
        with nogil:
            for k in range(self.count):
                s = self.sides + k
                s.slack += length * s.slack_step
                s.force += length * s.force_step
                gap += s.slack * s.force
        self.gap = gap
