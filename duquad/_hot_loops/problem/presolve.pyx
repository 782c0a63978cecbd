# A QP in its own units, without what presolve can remove, and the way back.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from duquad._hot_loops.base.arrays cimport (
    copied, doubles, integers, new_array, owned_integers, vector_data,
)
from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.scalars cimport clear, clip, larger, smaller, support
from duquad._hot_loops.base.vectors cimport Vectors, split_vectors
from duquad._kernels cimport Instance, Matrix

cnp.import_array()

include "reductions.pxi"
include "postsolve.pxi"
include "survey.pxi"


@cython.final
cdef class Reduction:
    """Maps between a given instance and an inner one, which is made of `matrices` and `vectors`."""

    cdef Instance given
    cdef Model model
    cdef Arena arena
    cdef list memory
    cdef readonly Py_ssize_t n, p
    cdef bint is_reduced
    cdef double far
    # The last point that was given broke a bound that is left out.
    cdef readonly bint is_past_far_bound
    # By the given stacked row.
    cdef const double* value_unit
    cdef const double* multiplier_unit
    cdef int* place  # among the inner rows or variables, or END
    cdef double* values
    cdef double* multipliers

    def __cinit__(
        self, Instance given not None, value_units, multiplier_units, bint reduces, double far
    ):
        """The units must be powers of two. Only a stored G can be reduced.

        An inequality that zero is inside of by more than `far` times its `span` is left out.
        """
        cdef Py_ssize_t p = given.p, size = p + given.n, i
        cdef Model* model = &self.model
        self.given, self.memory = given, [value_units, multiplier_units]
        self.value_unit = vector_data(value_units, size)
        self.multiplier_unit = vector_data(multiplier_units, size)
        cdef Arena arena = Arena(7 * size, 7)
        self.arena, self.values, self.multipliers = arena, arena.take(size), arena.take(size)
        model.low, model.high, model.shifts = arena.take(size), arena.take(size), arena.take(size)
        model.price, model.curvature = arena.take(size), arena.take(size)
        self.place = owned_integers(self.memory, 3 * size)
        model.count, model.is_coupled = self.place + size, self.place + 2 * size
        model.p, model.size, model.conflict = p, size, END
        for i in range(size):
            model.low[i] = given._low[i] / self.value_unit[i]
            model.high[i] = given._high[i] / self.value_unit[i]
            if given._low[i] == given._high[i]:
                continue
            if given._low[i] < -far * span(given, i):
                model.low[i] = -INFINITY
            if given._high[i] > far * span(given, i):
                model.high[i] = INFINITY
        self.far = far
        for i in range(p, size):
            model.price[i] = given.data.q[i - p] / self.multiplier_unit[i]
            model.curvature[i] = given.curvature[i - p] * self.value_unit[i]
            model.curvature[i] /= self.multiplier_unit[i]
        if reduces:
            self.reduce()
        for i in range(size):
            self.place[i] = END if model.count[i] == END else self.p if i < p else self.n
            self.p += i < p and model.count[i] != END
            self.n += i >= p and model.count[i] != END

    cdef void* reserve(self, Py_ssize_t count, size_t width) except NULL:
        # Unset, so that what is not used takes no memory.
        cdef cnp.ndarray array = new_array(count * width // sizeof(double) + 1, cnp.NPY_DOUBLE)
        self.memory.append(array)
        return doubles(array)

    cdef int reduce(self) except -1:
        cdef Model* model = &self.model
        cdef Py_ssize_t size = model.size, entries = self.given.G.entries, slots = 8 * model.p + 1
        cdef list scratch = []
        self.is_reduced, model.pool_room = True, 2 * entries + size
        model.entries = <Entry*>self.reserve(entries, sizeof(Entry))
        model.steps = <Step*>self.reserve(size + 2, sizeof(Step))
        model.pool = <Term*>self.reserve(model.pool_room, sizeof(Term))
        model.start = owned_integers(self.memory, model.p + 1 + size)
        model.top = model.start + model.p + 1
        model.queue = owned_integers(scratch, 2 * size + slots)
        model.is_queued = model.queue + size
        with nogil:
            self.load()
            reduce_queued(model)
            if model.conflict == END:
                merge_parallel_rows(model, model.is_queued + size, slots, self.values)
                reduce_queued(model)
        return 0

    cdef void load(self) noexcept nogil:
        cdef Model* model = &self.model
        cdef Py_ssize_t p = model.p, k
        cdef int i, j, count = 0
        cdef double value, scale
        for i in range(model.size):
            model.top[i] = END
            revisit(model, i)
        for i in range(p):
            scale = 1.0 / self.value_unit[i]
            for k in range(self.given.G.row_start(i), self.given.G.row_start(i + 1)):
                j = <int>(p + self.given.G.column_at(i, k))
                value = self.given.G.value[k] * scale * self.value_unit[j]
                if value != 0.0:
                    model.entries[count] = Entry(value, i, j, model.top[j])
                    model.top[j] = count
                    model.count[j] += 1
                    count += 1
            model.start[i + 1], model.count[i] = count, count - model.start[i]
        for j in range(self.given.n):
            model.is_coupled[p + j] = self.given.Q.operator is not None
            k = self.given.Q.row_start(j)
            while k < self.given.Q.row_start(j + 1) and not model.is_coupled[p + j]:
                if self.given.Q.column_at(j, k) != j and self.given.Q.value[k] != 0.0:
                    model.is_coupled[p + j] = True
                k += 1

    def vectors(self):
        """A QP's block. With no variable left, it has one that is held at zero."""
        cdef Py_ssize_t n = max(self.n, 1), i
        cdef cnp.ndarray block = new_array(3 * (n + self.p), cnp.NPY_DOUBLE)
        cdef Vectors out = split_vectors(doubles(block), n, self.p)
        cdef int at
        clear(out.q, 3 * (n + self.p))
        for i in range(self.model.size):
            at = self.place[i]
            if at != END and i < self.model.p:
                out.lower[at], out.upper[at] = self.model.low[i], self.model.high[i]
            elif at != END:
                out.q[at], out.lb[at] = self.model.price[i], self.model.low[i]
                out.ub[at] = self.model.high[i]
        return block

    def hessian(self):
        """The CSR arrays of the inner Q, if the given one is stored."""
        return self.scaled(self.given.Q, self.model.p, self.n, self.multiplier_unit)

    def rows(self):
        """The same for G."""
        if not self.is_reduced:
            return self.scaled(self.given.G, 0, self.p, self.value_unit)
        cdef Model* model = &self.model
        cdef cnp.ndarray starts = new_array(self.p + 2, cnp.NPY_INT)
        cdef int* start = integers(starts)
        cdef Py_ssize_t i
        cdef int e, at
        start[0] = start[1] = 0
        for i in range(model.p):
            if self.place[i] != END:
                start[self.place[i] + 2] = start[self.place[i] + 1] + model.count[i]
        cdef cnp.ndarray values = new_array(start[self.p + 1], cnp.NPY_DOUBLE)
        cdef cnp.ndarray columns = new_array(start[self.p + 1], cnp.NPY_INT)
        # By columns, which sorts the rows.
        for i in range(model.p, model.size):
            e = END if self.place[i] == END else model.top[i]
            while e != END:
                if model.entries[e].value != 0.0:
                    at = start[self.place[model.entries[e].row] + 1]
                    start[self.place[model.entries[e].row] + 1] += 1
                    doubles(values)[at] = model.entries[e].value
                    integers(columns)[at] = self.place[i]
                e = model.entries[e].below
        return values, columns, starts[:self.p + 1]

    cdef tuple scaled(self, Matrix A, Py_ssize_t first, Py_ssize_t rows, const double* row_unit):
        # A's rows are the stacked ones from `first` on.
        cdef Py_ssize_t p = self.model.p, i, j, k, count = 0, row = 0
        cdef cnp.ndarray values = new_array(A.entries + rows, cnp.NPY_DOUBLE)
        cdef cnp.ndarray columns = new_array(A.entries + rows, cnp.NPY_INT)
        cdef cnp.ndarray starts = new_array(rows + 1, cnp.NPY_INT)
        cdef double* value = doubles(values)
        cdef int* column = integers(columns)
        cdef int* start = integers(starts)
        cdef double scale
        start[0] = 0
        for i in range(first, first + A.rows):
            if self.place[i] == END:
                continue
            scale = 1.0 / row_unit[i]
            if i >= p and self.is_reduced and not self.model.is_coupled[i]:
                value[count], column[count] = self.model.curvature[i], self.place[i]
                count += value[count] != 0.0
            else:
                for k in range(A.row_start(i - first), A.row_start(i - first + 1)):
                    j = p + A.column_at(i - first, k)
                    value[count] = A.value[k] * scale * self.value_unit[j]
                    column[count] = self.place[j]
                    count += value[count] != 0.0
            row += 1
            start[row] = <int>count
        return values[:count], columns[:count], starts

    def conflict(self):
        """Multipliers of the inner rows that presolve found in conflict with the box, or None."""
        if self.model.conflict == END:
            return None
        cdef cnp.ndarray ray = new_array(self.p, cnp.NPY_DOUBLE)
        clear(doubles(ray), self.p)
        doubles(ray)[self.place[self.model.conflict]] = self.model.conflict_side
        return ray

    cdef void restore(
        self, const double* x, const double* multipliers, double weight
    ) noexcept nogil:
        # From an inner point to the given problem's, in `values` and `multipliers`.
        cdef Py_ssize_t p = self.model.p, i
        cdef int at
        for i in range(self.model.size):
            at = self.place[i]
            self.values[i] = self.multipliers[i] = 0.0
            if at != END and i < p:
                self.multipliers[i] = multipliers[at]
            elif at != END:
                self.values[i], self.multipliers[i] = x[at], multipliers[self.p + at]
        undo_steps(&self.model, self.values, self.multipliers, weight)
        for i in range(self.model.size):
            self.values[i] *= self.value_unit[i]
            self.multipliers[i] *= self.multiplier_unit[i]

    def give_point(self, Instance inner not None):
        """Make the inner point the given instance's."""
        cdef Py_ssize_t i
        cdef Instance given = self.given
        with nogil:
            self.restore(inner._x, inner._multipliers, 1.0)
            for i in range(self.model.size):
                given._values[i], given._multipliers[i] = self.values[i], self.multipliers[i]
            given.release_open_sides()
            self.is_past_far_bound = self.passes_far_bound(self.model.p, self.model.size)
            given.clip_to_box()

    def check_far_rows(self):
        """After the given instance has measured its point."""
        self.is_past_far_bound |= self.passes_far_bound(0, self.model.p)

    cdef bint passes_far_bound(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        cdef Py_ssize_t i
        cdef double value, far
        for i in range(first, last):
            if self.given._low[i] == self.given._high[i]:
                continue
            value, far = self.given._values[i], self.far * span(self.given, i)
            if value > self.given._high[i] > far or value < self.given._low[i] < -far:
                return True
        return False

    def given_ray(self, direction, multipliers):
        """From a direction and the stacked multipliers of the inner problem, those of the given."""
        cdef Py_ssize_t n = max(self.n, 1), p = self.model.p
        self.restore(vector_data(direction, n), vector_data(multipliers, self.p + n), 0.0)
        return copied(self.values + p, self.given.n), copied(self.multipliers, p)

    def take_point(self, Instance inner not None):
        """Make the given instance's point the inner one's."""
        cdef Py_ssize_t p = self.model.p, i
        cdef int at
        for i in range(self.model.size):
            self.multipliers[i] = self.given._multipliers[i] / self.multiplier_unit[i]
        redo_steps(&self.model, self.multipliers)
        for i in range(self.model.size):
            at = self.place[i]
            if at != END and i < p:
                inner._y[at] = self.multipliers[i]
            elif at != END:
                inner._x[at] = self.given._values[i] / self.value_unit[i]
                inner._z[at] = self.multipliers[i]
        inner.known_products = inner.probed_uses = 0
        inner.release_open_sides()
        inner.clip_to_box()
