# The rows' values without limits are linear in a step's parameters. While the plant and the
# weights stay, a table of that map takes the place of the sweeps, whose work grows with the square
# of the states at every stage, however few the moves.
#
# The parameters are the previous input, the state, and each signal's change from the stage before,
# so a signal that is constant over the horizon needs one column.

cdef enum:
    TABLE_DOUBLES = 1 << 22
    # What a step's sweeps spend on a stage besides arithmetic, in multiply-adds of the table.
    STAGE_OVERHEAD = 1000
    # After a change, this many steps pass before columns are worth finding again.
    TABLE_PATIENCE = 2

# The table is trusted to this many times the error that a probe of the sweeps shows.
cdef double PROBE_MARGIN = 100.0


cdef inline double scrambled(Py_ssize_t i) noexcept nogil:
    # Weights of both signs that follow no pattern of the stages, and are never zero.
    return i * i % 37 - 18.5


@cython.final
cdef class StageTable:
    cdef Stages stages
    cdef Arena arena
    cdef Py_ssize_t count, stride  # of the live rows: all but the inputs' own at held stages
    cdef Py_ssize_t total, capacity, used  # parameters; columns that would still pay; those found
    cdef Py_ssize_t age  # steps since the last change
    cdef double accuracy  # relative; 0 before the probe, infinite if the table cannot serve
    cdef double size  # of the terms of the last values. Sizes are largest entries, in `units`
    cdef double base_size
    cdef int* live
    cdef int* slot  # by parameter: its column, or -1
    cdef int* index  # these two list the columns that a step needs
    cdef double* weight
    cdef double* columns
    cdef double* sizes  # by column
    cdef double* reach  # by row: the size of its row of T; 0 if not yet known
    cdef double* units  # the stages', at the time of the probe
    cdef double* parameters
    cdef double* anchor  # the parameters from which the others are measured
    cdef double* base  # the live rows there
    cdef double* sums
    cdef double* unit_step  # the previous input, state and signals of one parameter
    cdef double* values  # two sets of all rows

    def __cinit__(self, Stages stages not None, is_live):
        cdef Riccati riccati = stages.riccati
        cdef const double* flags = vector_data(is_live, stages.size)
        cdef Py_ssize_t size = stages.size, total = riccati.pair + riccati.horizon * stages.width, i
        for i in range(size):
            self.count += flags[i] != 0.0
        self.stages, self.total, self.stride = stages, total, odd_stride(self.count)
        cdef Py_ssize_t sweeps = riccati.horizon * (STAGE_OVERHEAD + 2 * riccati.pair ** 2)
        self.capacity = min(total, min(sweeps, TABLE_DOUBLES) // self.stride)
        cdef Arena arena = Arena(
            (self.capacity + 3) * (self.stride + 3) + 4 * total + 3 * size + stages.rows, 14
        )
        self.arena, self.live = arena, <int*>arena.take(self.count)
        self.slot, self.index = <int*>arena.take(total), <int*>arena.take(self.capacity)
        self.weight, self.sizes = arena.take(self.capacity), arena.take(self.capacity)
        self.reach, self.units = arena.take(size), arena.take(stages.rows)
        self.parameters, self.anchor = arena.take(total), arena.take(total)
        self.base, self.sums = arena.take(self.count), arena.take(self.count)
        self.unit_step, self.values = arena.take(total), arena.take(2 * size)
        self.columns = arena.take_unset(self.capacity * self.stride)
        self.count = 0
        for i in range(size):
            if flags[i]:
                self.live[self.count] = <int>i
                self.count += 1
                stages.live_end = (i // stages.rows + 1) * stages.rows

    cdef inline void forget(self) noexcept nogil:
        self.accuracy, self.age = 0.0, 0

    cdef double size_of(self, const double* values) noexcept nogil:
        cdef double size = 0.0, total = 0.0
        cdef int rows = <int>self.stages.rows
        cdef Py_ssize_t i
        for i in range(self.count):
            total += fabs(values[self.live[i]])
            size = larger(fabs(values[self.live[i]]) / self.units[self.live[i] % rows], size)
        return size if total < INFINITY else INFINITY

    cdef void begin(self) noexcept nogil:
        # Empty the table, and see what refinement adds to the response to a mix of all rows.
        cdef Py_ssize_t N = self.stages.riccati.horizon, size = self.stages.size, i
        cdef double* first = self.values
        cdef double* refined = self.values + size
        self.accuracy = INFINITY
        # A proximal term and pinned inputs are not among the parameters.
        if self.stages.is_proximal or self.stages.has_pinned:
            return
        self.used, self.base_size = 0, 0.0
        for i in range(self.total):
            self.slot[i], self.anchor[i] = -1, 0.0
        clear(self.base, self.count)
        clear(self.reach, size)
        copy(self.units, self.stages.units, self.stages.rows)
        clear(self.stages.linear, self.stages.riccati.length)
        clear(self.stages.trajectory, self.stages.riccati.length)
        for i in range(self.count):
            self.stages.add_row(
                self.live[i], scrambled(i) / self.units[self.live[i] % self.stages.rows],
                self.stages.linear,
            )
        for i in range(2):
            self.stages.find_gradient()
            self.stages.riccati.backward(self.stages.gradient, N - 1, self.stages.reduced)
            self.stages.take_newton_step()
            self.stages.find_rows(self.stages.trajectory, self.values + i * size)
        for i in range(size):
            first[i] -= refined[i]
        cdef double error = self.size_of(first) / self.size_of(refined)
        if error < 1.0:
            self.accuracy = PROBE_MARGIN * larger(error, DBL_EPSILON)

    cdef void add_column(self, Py_ssize_t parameter) noexcept nogil:
        cdef Py_ssize_t pair = self.stages.riccati.pair, i = parameter
        cdef double* column = self.columns + self.used * self.stride
        clear(self.unit_step, self.total)
        self.unit_step[i] = 1.0
        # A signal's change lasts through the later stages.
        while i >= pair and i + self.stages.width < self.total:
            i += self.stages.width
            self.unit_step[i] = 1.0
        self.stages.load(
            self.unit_step + self.stages.riccati.m, self.unit_step, self.unit_step + pair
        )
        self.stages.find_free_trajectory()
        self.stages.find_rows(self.stages.trajectory, self.values)
        for i in range(self.count):
            column[i] = self.values[self.live[i]]
        self.sizes[self.used], self.slot[parameter] = self.size_of(self.values), <int>self.used
        self.used += 1

    cdef bint find_free(
        self, const double* state, const double* previous, const double* signals, double* free
    ) noexcept nogil:
        # False if the sweeps must do it. A table that lacks columns gains one at each such step.
        cdef Py_ssize_t pair = self.stages.riccati.pair, width = self.stages.width
        cdef Py_ssize_t needed = 0, missing = 0, wanted = 0, i
        cdef double change
        self.age, self.size = self.age + 1, self.base_size
        if self.accuracy == 0.0 and self.age > TABLE_PATIENCE:
            self.begin()
        if not 0.0 < self.accuracy < INFINITY:
            return False
        copy(self.parameters, previous, self.stages.riccati.m)
        copy(self.parameters + self.stages.riccati.m, state, self.stages.riccati.n)
        copy(self.parameters + pair, signals, width)
        for i in range(width, self.total - pair):
            self.parameters[pair + i] = signals[i] - signals[i - width]
        for i in range(self.total):
            change = self.parameters[i] - self.anchor[i]
            if change == 0.0:
                continue
            if self.slot[i] < 0:
                missing, wanted = missing + 1, i
            else:
                self.index[needed], self.weight[needed] = self.slot[i], change
                self.size += fabs(change) * self.sizes[self.slot[i]]
                needed += 1
        if missing:
            if self.used + missing <= self.capacity:
                self.add_column(wanted)
            return False
        copy(self.sums, self.base, self.count)
        add_rows(self.columns, self.stride, self.count, self.index, self.weight, needed, self.sums)
        clear(free, self.stages.end)
        for i in range(self.count):
            free[self.live[i]] = self.sums[i]
        return True

    cdef void move_anchor(self, const double* free) noexcept nogil:
        # To the last parameters, at which the sweeps found `free`.
        cdef Py_ssize_t i
        copy(self.anchor, self.parameters, self.total)
        for i in range(self.count):
            self.base[i] = free[self.live[i]]
        self.base_size = self.size_of(free)

    cdef inline void add_response(self, int row, double weight, const double* T) noexcept nogil:
        # Count a multiplier's term into `size`.
        if self.reach[row] == 0.0:
            self.reach[row] = self.size_of(T)
        self.size += fabs(weight) * self.reach[row]

    cdef double rounding(self) noexcept nogil:
        # How far the last values may be off, in the stages' present units.
        cdef double shrunk = 0.0
        cdef Py_ssize_t i
        for i in range(self.stages.rows):
            shrunk = larger(self.units[i] / self.stages.units[i], shrunk)
        return self.accuracy * self.size * shrunk
