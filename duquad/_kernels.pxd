# What other kernels may use of _kernels.pyx.

cimport cython
cimport numpy as cnp

from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.scalars cimport clip, power_of_two
from duquad._hot_loops.base.team cimport Span, parts_worth
from duquad._hot_loops.base.vectors cimport Vectors


cdef enum:
    # Dense entries that are multiplied in the time of a sparse one.
    DENSE_ENTRIES = 4
    # Entries by which a prefetch runs ahead.
    LOOK_AHEAD = 48


cdef class Operator:
    cdef readonly Py_ssize_t rows, columns
    # A lower bound on the diagonal.
    cdef double* least_diagonal
    cdef object bounds

    cdef void product(
        self, bint transposed, const double* x, double* out, int _threads
    ) noexcept nogil
    cdef bint call(
        self, bint transposed, const double* x, Py_ssize_t size, double* out, Py_ssize_t out_size
    ) noexcept

    @cython.final
    cdef void add_magnitudes(
        self, bint transposed, const double* x, double* out, int threads
    ) noexcept nogil


cdef struct Slices:
    Py_ssize_t count
    int* row  # SLICE a slice; short of rows, the last slice repeats its first
    int* run  # one a slice: its first row if the others follow it, or -1
    int* start  # one a slice, and the end
    int* column
    double* value


@cython.final
cdef class Matrix:
    cdef object wrapped
    cdef readonly Py_ssize_t rows, columns, entries
    cdef readonly bint is_sparse
    # The user gave it dense, however it is held.
    cdef public bint was_dense
    cdef readonly int threads
    cdef double* value
    cdef int* start
    cdef int* column
    cdef Slices slices
    cdef tuple buffers
    # If it is not None, the storage is an empty CSR matrix, and `entries` is a product's cost.
    cdef readonly Operator operator

    cdef void hold_dense(self, cnp.ndarray array) noexcept
    cdef int hold_csr(self, tuple parts, Py_ssize_t columns) except -1
    cpdef bint is_diagonal(self)
    cdef int cut_slices(self) except -1
    cdef void product(self, const double* x, double* out) noexcept nogil
    cdef void product_in_parts(self, const double* x, double* out, int parts) noexcept nogil
    cdef void multiply_rows(self, Span rows, const double* x, double* out) noexcept nogil
    cdef void transposed_product(self, const double* y, double* out) noexcept nogil
    cdef void add_magnitudes(self, const double* y, double* out) noexcept nogil
    cdef void write_diagonal(self, double* out) noexcept nogil
    cdef void write_rows(
        self, Py_ssize_t first, Py_ssize_t last, double* out, Py_ssize_t stride
    ) noexcept nogil

    cdef inline int parts(self, int threads) noexcept nogil:
        # How many threads a product is worth.
        if self.is_sparse:
            return parts_worth(threads, self.entries + self.rows)
        return parts_worth(threads, self.entries // DENSE_ENTRIES)

    # For the loops outside the iterations: value[k] is the entry (i, column_at(i, k)).
    cdef inline Py_ssize_t row_start(self, Py_ssize_t i) noexcept nogil:
        return self.start[i] if self.is_sparse else i * self.columns

    cdef inline Py_ssize_t column_at(self, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
        return self.column[k] if self.is_sparse else k - i * self.columns


@cython.final
cdef class Measures:
    cdef public double objective, dual_objective, violation, stationarity, gap
    cdef public double primal_scale, dual_scale, gap_scale
    # Set by `judge`: the residuals in tolerances, and the largest of them.
    cdef readonly double primal_error, dual_error, gap_error, worst_error
    # The norms passed, so the errors are those of each row and variable too.
    cdef readonly bint is_entrywise


cdef enum:
    UNKNOWN_UNITS = -1


cdef struct Unit:
    # Exponents of two for a stacked row: its own unit, and that of its block's objective.
    short size
    short worth
    # Its bound and its price when those were found.
    short reach
    short price


@cython.final
cdef class Instance:
    cdef readonly Matrix Q, G
    cdef readonly Py_ssize_t n, p
    cdef readonly bint has_operator
    cdef public double constant
    # Counts the updates, so that a scheme can tell when to redo what depends on the vectors.
    cdef readonly Py_ssize_t version
    cdef Arena arena
    cdef Vectors data
    cdef double* _low
    cdef double* _high
    cdef double* _values
    cdef double* _multipliers
    cdef double* _x
    cdef double* _y
    cdef double* _z
    cdef double* _Qx
    cdef double* _Gty
    cdef double* curvature  # diag(Q)
    # How many of Qx, Gx and G'y a scheme has left with its point. The next measure clears it.
    cdef int known_products
    # With an operator: lower bounds on |Q||x|, |G'||y| and |G||x| at a recent point, for the
    # judge, and the number of times that it has used them.
    cdef double* probed
    cdef int probed_uses
    # Its own units, which problem/units.pxi finds when they are wanted: for which version of the
    # data, and how often it has had to.
    cdef Unit* units
    cdef char* is_demand  # whether its bound kept it from zero, when those were found
    cdef double objective_unit
    cdef readonly Py_ssize_t units_version, fits
    # It stands for another instance, in that one's units. So its own are one.
    cdef readonly bint is_restated
    # What products tell of operators: diag(Q), and the units of the stacked rows up to a factor.
    cdef const double* typical_curvature
    cdef const double* proportions
    cdef tuple estimates

    cdef void stack_bounds(self) noexcept nogil
    cpdef void forget_units(self) noexcept nogil
    cdef void release_open_sides(self) noexcept nogil
    cdef void residual_norms(self, bint keep_z, Measures found) noexcept nogil

    cdef inline double value_unit(self, Py_ssize_t i) noexcept nogil:
        return power_of_two(self.units[i].size)

    cdef inline double multiplier_unit(self, Py_ssize_t i) noexcept nogil:
        return power_of_two(self.units[i].worth - self.units[i].size)

    cdef inline void clip_to_box(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            self._x[j] = clip(self._x[j], self.data.lb[j], self.data.ub[j])

    cdef inline void take_products(self) noexcept nogil:
        self.clip_to_box()
        if self.known_products < 1:
            self.Q.product(self._x, self._Qx)
        if self.known_products < 2:
            self.G.product(self._x, self._values)
        if self.known_products < 3:
            self.G.transposed_product(self._y, self._Gty)
        self.known_products = 0


cdef void dense_product(
    const double* matrix, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns,
    const double* x, double* out,
) noexcept nogil
cdef void add_rows(
    const double* matrix, Py_ssize_t stride, Py_ssize_t columns,
    const int* index, const double* weight, Py_ssize_t count, double* out,
) noexcept nogil
cdef void add_transposed_product(
    const double* matrix, Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns,
    const double* y, double factor, double* out,
) noexcept nogil
cdef void csr_transposed_product(
    const int* start, const int* column, const double* value, Py_ssize_t rows,
    const double* y, double* out,
) noexcept nogil
