# What other kernels may use of exact.pyx.

cimport cython
cimport numpy as cnp
from libc.math cimport sqrt

from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.scalars cimport dot
from duquad._hot_loops.linalg.dense cimport Candidate, Cholesky
from duquad._kernels cimport Instance, Matrix


@cython.final
cdef class Gram:
    cdef readonly bint complete, is_shifted
    cdef Instance instance
    cdef Matrix Q, G
    cdef bint is_diagonal
    cdef Py_ssize_t n, p, size, stride
    cdef Arena arena
    cdef cnp.ndarray expanded
    cdef double* T
    cdef double* inverse  # Q⁻¹, the last block of T
    cdef double* swept  # aligned room for it if it is small, otherwise for the work on it
    cdef double* inverse_rows  # whichever of the two holds it
    cdef Py_ssize_t inverse_stride
    cdef double* known  # not zero for a row that has been computed
    cdef double* diagonal
    cdef double* reciprocal  # of the diagonal: zero for an empty row, one for an unknown one
    cdef double* shift
    cdef double* curvature  # diag(Q) + shift
    cdef double* work
    cdef double* dense_G

    cdef void take_matrices(self) noexcept
    cdef void load_cost(self, double* out, Py_ssize_t stride) noexcept nogil
    cdef bint invert_small(self) noexcept
    cdef bint invert_large(self) noexcept
    cdef void place_inverse_row(self, Py_ssize_t j) noexcept nogil
    cdef void sum_box_rows(self, Py_ssize_t i, Py_ssize_t left, Py_ssize_t right) noexcept nogil
    cdef void note_diagonal(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil
    cdef const double* row(self, Py_ssize_t i) noexcept nogil
    cdef void compute_row(self, Py_ssize_t i) noexcept nogil
    cdef void respond(self, const double* force, double* stacked) noexcept nogil
    cdef void subtract_response(self, const double* force, double* values) noexcept nogil
    cdef void subtract_product(self, const double* multipliers, double* values) noexcept nogil


cpdef enum Outcome:
    UNFINISHED = 0
    OPTIMAL = 1  # no row is violated and no sign is wrong
    RAY = 2  # the dual value rises without end along `ray`
    CROWDED = 3  # so many rows are violated that gradient steps will sort them out sooner
    DESCENT = 4  # the objective seems to fall without end along `ray`


cdef class WorkingSet:
    cdef Arena arena
    cdef Cholesky factor  # of T on the members
    cdef int* members  # the rows in the set, in the factor's order
    cdef double* target  # by member
    cdef Candidate* candidates
    # By row.
    cdef const double* low
    cdef const double* high
    cdef double* side  # 1 at the upper bound, -1 at the lower, 0 outside the set
    cdef double* free  # the values with no multipliers
    cdef double* multipliers
    cdef double* values

    cdef int reserve(
        self, Py_ssize_t rows, Py_ssize_t most, Py_ssize_t spare, Py_ssize_t vectors
    ) except -1

    @cython.final
    cdef void remove_member(self, Py_ssize_t k) noexcept nogil

    @cython.final
    cdef inline double bound(self, Py_ssize_t row, double side) noexcept nogil:
        return self.high[row] if side > 0.0 else self.low[row]

    @cython.final
    cdef inline double* staged_row(self) noexcept nogil:
        # The row that the factor would gain.
        return self.factor.lower + self.factor.size * self.factor.stride

    @cython.final
    cdef inline double staged_excess(self, int row, double side) noexcept nogil:
        # The staged row's value minus its bound, were the set solved for.
        return self.free[row] - self.bound(row, side) - dot(
            self.staged_row(), self.factor.half_solved, self.factor.size
        )

    @cython.final
    cdef inline void add_member(
        self, int row, double side, double pivot, double excess
    ) noexcept nogil:
        # The staged row, with its squared pivot.
        cdef Py_ssize_t k = self.factor.size
        cdef double diagonal = sqrt(pivot)
        self.factor.lower[k * (self.factor.stride + 1)] = diagonal
        self.factor.reciprocal[k] = 1.0 / diagonal
        self.factor.half_solved[k] = excess * self.factor.reciprocal[k]
        self.members[k], self.side[row] = row, side
        self.factor.size += 1


@cython.final
cdef class ActiveSet(WorkingSet):
    cdef Gram gram
    cdef Instance instance
    cdef public double slack
    # The factor belongs to matrices that have been replaced.
    cdef public bint is_stale
    # Multiply-adds in the repairs so far.
    cdef public double work
    cdef double* direction  # by row

    cdef void find_free_values(self) noexcept nogil
    cdef void renew_right_side(self) noexcept nogil
    cdef void empty_set(self) noexcept nogil
    cdef void seed_equalities(self) noexcept nogil
    cdef void seed_set(self, const double* multipliers) noexcept nogil
    cdef void take_candidates(self, Py_ssize_t count, const double* multipliers) noexcept nogil
    cdef void factor_candidates(self, int count) noexcept nogil
    cdef double stage(self, int row) noexcept nogil
    cdef bint move_to_target(self) noexcept nogil
    cdef void find_values(self) noexcept nogil
    cdef void add_responses(self, const double* by_member, double* out) noexcept nogil
    cdef Py_ssize_t list_violated(self) noexcept nogil
    cdef bint admit_violated(self, Py_ssize_t count) noexcept nogil
    cdef bint exchange(self, int entering, double side) noexcept nogil
    cdef Outcome repair_set(
        self, Py_ssize_t budget, Py_ssize_t crowd, Py_ssize_t* steps
    ) noexcept nogil
    cdef void publish_set(self) noexcept nogil
    cdef Outcome correct_point(self, Instance instance, bint extend) noexcept nogil
    cdef Outcome extend_step(self, Instance instance) noexcept nogil

    cdef inline bint is_equality(self, Py_ssize_t row) noexcept nogil:
        return self.low[row] == self.high[row]

    cdef inline double overlooked(self, Py_ssize_t row) noexcept nogil:
        return self.slack * self.instance.value_unit(row)
