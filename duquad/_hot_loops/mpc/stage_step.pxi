# A controller's step: from its data to a working set, and from that to a judged trajectory.

cdef enum:
    # Up to this many rows of T are found before the first step.
    PREPARED_ROWS = 512

# The part of the tolerance that the table's rounding may take before the multipliers add theirs.
cdef double TABLE_PART = 0.1


@cython.final
cdef class StageStep:
    cdef readonly double violation, stationarity, gap
    cdef Stages stages
    cdef StageSet set
    cdef StageTable table
    cdef bint is_free  # the trajectory is the best without limits
    cdef bint is_tabulated  # the rows' values are the table's, and there is no trajectory yet
    cdef Outcome outcome
    # The step's state, previous input and signals, which must not change.
    cdef tuple given
    cdef const double* state
    cdef const double* previous
    cdef const double* signals

    def __cinit__(self, Stages stages not None, is_live, double eps, double eps_rel):
        self.stages, self.set = stages, StageSet(stages, eps, eps_rel)
        self.table = StageTable(stages, is_live)

    @property
    def steps(self):
        return self.set.steps

    @property
    def work(self):
        return self.set.work

    def forget_rows(self):
        """After a new factor or new rows. The multipliers stay, as the next start's guess."""
        self.set.forget_rows()
        self.table.forget()

    def forget_table(self):
        """After a new drift or pull."""
        self.table.forget()

    def prepare(self, Py_ssize_t work):
        """Spend about `work` multiply-adds on the table and on T, for the first steps' sake."""
        cdef StageTable table = self.table
        cdef Stages stages = self.stages
        stages.require_data()
        cdef Py_ssize_t columns = stages.riccati.pair + stages.width, i
        cdef Py_ssize_t sweeps = work // self.set.sweep_work
        with nogil:
            table.begin()
            if table.accuracy < INFINITY and columns <= min(table.capacity, sweeps):
                for i in range(columns):
                    table.add_column(i)
                if table.count <= min(PREPARED_ROWS, self.set.room, BUNDLE * sweeps):
                    for i in range(table.count):
                        self.set.candidates[i].row = table.live[i]
                    for i in range(table.count):
                        self.set.find_responses(i, table.count)

    def place(self, multipliers):
        """Replace the last step's multipliers; None stands for a cold start."""
        if multipliers is None:
            self.set.empty_set()
            clear(self.set.multipliers, self.set.size)
            clear(self.stages.centre, self.stages.riccati.length)
        else:
            copy(self.set.multipliers, vector_data(multipliers, self.set.size), self.set.size)

    def start(self, state, previous, signals, Py_ssize_t budget, Py_ssize_t work):
        """Begin a step from the last one's multipliers, shifted by a stage, and `advance`."""
        cdef Stages stages = self.stages
        cdef Riccati riccati = stages.riccati
        stages.require_data()
        cdef const double* now = vector_data(state, riccati.n)
        cdef const double* before = vector_data(previous, riccati.m)
        cdef const double* ahead = block_data(signals, riccati.horizon, stages.width)
        cdef bint is_known
        self.given = state, previous, signals
        self.state, self.previous, self.signals = now, before, ahead
        with nogil:
            is_known = self.table.find_free(now, before, ahead, self.set.free)
            self.is_tabulated = is_known and self.table.rounding() <= TABLE_PART * self.set.eps
            if self.is_tabulated:
                stages.shift_limits(now, ahead)
            else:
                if stages.is_proximal:
                    memmove(
                        stages.centre, stages.centre + riccati.pair,
                        (riccati.length - riccati.pair) * sizeof(double),
                    )
                self.sweep_freely()
                stages.find_rows(stages.trajectory, self.set.free)
                if is_known:
                    self.table.move_anchor(self.set.free)
            self.set.shift_set()
            self.set.steps = self.set.work = 0
            self.set.has_moved = self.set.factor.size > 0
            self.outcome = self.set.repair_set(budget, work)
        return <int>self.outcome

    def advance(self, Py_ssize_t budget, Py_ssize_t work):
        """Go on until the step has taken `budget` steps or done about `work` multiply-adds.

        Returns the `Outcome`. CROWDED says that the working set has no more room.
        """
        self.stages.require_data()
        with nogil:
            self.outcome = self.set.repair_set(budget, work)
        return <int>self.outcome

    def refine(self):
        """After `judge`: move by the residuals that it found, and be ready to `advance`."""
        self.stages.require_data()
        with nogil:
            self.stages.take_newton_step()
            self.stages.find_rows(self.stages.trajectory, self.set.free)
            self.set.add_responses(1.0, self.set.free)
            self.set.renew_right_side()
            self.set.has_moved, self.is_free = True, False

    def judge(self):
        """Return the error in tolerances: by the table if that shows it to be within them, and
        otherwise on the stages, from the multipliers' trajectory."""
        cdef Stages stages = self.stages
        cdef double error
        stages.require_data()
        if self.is_tabulated and self.outcome == OPTIMAL:
            error = self.row_error() + self.table_error()
            if error <= 1.0:
                return error
        with nogil:
            if self.is_tabulated:
                self.sweep_freely()
                self.set.has_moved = True
            if self.set.has_moved:
                self.sweep_back(not self.is_free)
                stages.take_newton_step()
                stages.find_rows(stages.trajectory, self.set.values)
                self.set.has_moved = self.is_free = False
            if stages.is_proximal:
                copy(stages.centre, stages.trajectory, stages.riccati.length)
            self.sweep_back(True)
            error = larger(self.row_error(), self.input_error(stages))
        return error

    def complete(self):
        """Find the trajectory and the costates of a step that the table has solved."""
        if self.is_tabulated:
            with nogil:
                self.sweep_freely()
                if self.set.factor.size:
                    self.sweep_back(False)
                    self.stages.take_newton_step()
                self.sweep_back(True)
                self.input_error(self.stages)

    def first_input(self):
        cdef cnp.ndarray found = new_array(self.stages.riccati.m, cnp.NPY_DOUBLE)
        cdef Py_ssize_t i
        for i in range(found.shape[0]):
            doubles(found)[i] = self.input_at(0, i)
        return found

    def inputs(self):
        """u_0..u_(N-1), one a row."""
        cdef Riccati riccati = self.stages.riccati
        cdef Py_ssize_t m = riccati.m, k, i
        cdef cnp.npy_intp[2] shape = [riccati.horizon, m]
        cdef cnp.ndarray found = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
        cdef double* out = doubles(found)
        for k in range(shape[0]):
            for i in range(m):
                if k and riccati.held[k]:
                    out[k * m + i] = out[(k - 1) * m + i]
                else:
                    out[k * m + i] = self.input_at(k, i)
        return found

    def all_multipliers(self):
        """Of every stage's rows, one after the other, with those of the pinned inputs."""
        cdef Stages stages = self.stages
        cdef Py_ssize_t m = stages.riccati.m, k, i
        cdef cnp.ndarray found = copied(self.set.multipliers, self.set.size)
        for k in range(stages.riccati.horizon):
            for i in range(m):
                if stages.riccati.pinned[k * m + i]:
                    doubles(found)[k * stages.rows + i] = -stages.reduced[k * m + i]
        return found

    cdef inline double input_at(self, Py_ssize_t k, Py_ssize_t i) noexcept nogil:
        # Within its limits, and exactly on one that pushes.
        cdef Py_ssize_t row = k * self.stages.rows + i
        if self.set.multipliers[row] != 0.0:
            return self.set.bound(row, self.set.multipliers[row])
        return clip(self.set.values[row], self.stages.low[row], self.stages.high[row])

    cdef void sweep_freely(self) noexcept nogil:
        self.stages.load(self.state, self.previous, self.signals)
        self.stages.find_free_trajectory()
        self.is_free, self.is_tabulated = True, False

    cdef double table_error(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef int row
        for k in range(self.set.factor.size):
            row = self.set.members[k]
            self.table.add_response(
                row, self.set.multipliers[row], self.set.T + self.set.slot[row] * self.set.stride
            )
        return self.table.rounding() / self.set.eps

    cdef void sweep_back(self, bint with_cost) noexcept nogil:
        # Through the gradient of the Lagrangian, or of the rows' part alone.
        cdef Py_ssize_t k, row, last = self.set.size - 1 if with_cost else 0
        if with_cost:
            self.stages.find_gradient()
        else:
            clear(self.stages.gradient, self.stages.riccati.length)
        for k in range(self.set.factor.size):
            row = self.set.members[k]
            last = max(last, row)
            self.stages.add_row(row, self.set.multipliers[row], self.stages.gradient)
        self.stages.riccati.backward(
            self.stages.gradient, last // self.stages.rows, self.stages.reduced
        )

    cdef double row_error(self) noexcept nogil:
        # Each row must keep its limits, and lie where its multiplier says.
        cdef const double* low = self.stages.low
        cdef const double* high = self.stages.high
        cdef double error = 0.0, violation = 0.0, gap = 0.0, value, excess, multiplier, side
        cdef Py_ssize_t i
        for i in range(self.stages.end):
            value, multiplier = self.set.values[i], self.set.multipliers[i]
            excess = larger(value - high[i], low[i] - value)
            if multiplier != 0.0:
                side = 1.0 if multiplier > 0.0 else -1.0
                excess = side * (value - self.set.bound(i, side))
                excess -= larger(fabs(multiplier) / self.set.prices[i] - 0.5, 0.0)
                gap -= excess * fabs(multiplier)
            elif excess <= 0.0:
                continue
            violation = larger(excess, violation)
            error = larger(fabs(excess) / self.set.tolerance(self.set.unit(i), value), error)
        self.violation, self.gap = violation, fabs(gap)
        return error

    cdef double input_error(self, Stages stages) noexcept nogil:
        # One more Newton step must move no input by more than its tolerance. NaN comes through.
        cdef Py_ssize_t m = stages.riccati.m, pair = stages.riccati.pair, k, i, at
        cdef double error = 0.0, stationarity = 0.0, move, total = 0.0, tolerance
        for k in range(stages.riccati.horizon):
            for i in range(m):
                at = (k + 1) * pair + i
                move = fabs(stages.gradient[at])
                tolerance = self.set.tolerance(stages.units[i], stages.trajectory[at])
                total += move + tolerance
                if move > error * tolerance:
                    error = move / tolerance
                if not stages.riccati.pinned[k * m + i]:
                    stationarity = larger(fabs(stages.reduced[k * m + i]), stationarity)
        self.stationarity = stationarity
        return error if total < INFINITY else NAN
