# What other kernels may use of sparse.pyx.

cimport cython
cimport numpy as cnp

from duquad._hot_loops.base.runtime cimport Arena
from duquad._kernels cimport Matrix


cdef struct Block:
    int first  # column
    int width
    int head  # the rows that are its own: the width of a supernode, otherwise one
    int length  # all its rows
    int rows  # where they are listed
    int values
    int updates  # where those that it receives begin


cdef struct Update:
    # `count` rows of the block `source`, from its row `start` on, are columns of the receiver.
    int source
    int start
    int count


cdef struct Pattern:
    # The upper triangle, by columns. If the last nodes of the order meet most of each other, their
    # part of the factor is full. An entry from each to the first, the `anchor`, says as much, and
    # the columns that lie wholly inside that tail need no analysis.
    Py_ssize_t size
    const int* start
    const int* index
    int* tail_rank  # from 1 on; 0 outside the tail
    int* is_inside
    int anchor


cdef struct Triangle:
    # The entries left of the diagonal, by rows: their columns, and their places in the matrix.
    int* start
    int* column
    int* entry


@cython.final
cdef class Symbolic:
    cdef readonly Py_ssize_t size, entries, count
    cdef Py_ssize_t longest, light
    cdef list memory
    cdef int* order  # the matrix's index of each column
    cdef Block* blocks  # and one more, which ends the last
    cdef int* rows
    cdef Update* updates
    cdef int* place  # of each entry of the matrix among the factor's values
    cdef int* light_start  # of each light column, among both the rows and the values
    cdef int* targets  # the places that their updates go to, in order
    cdef int* pivot_place  # by the matrix's index

    cdef void place_the_rest(self, const Pattern* pattern) noexcept nogil
    cdef void form_blocks(
        self, const int* order, int* parent, const int* below, int* work
    ) noexcept nogil
    cdef void walk_rows(
        self, Triangle lower, const int* parent, int* work, bint write, Py_ssize_t* totals
    ) noexcept nogil
    cdef void list_targets(self, int* work) noexcept nogil


@cython.final
cdef class LDL:
    cdef readonly Symbolic shape
    cdef Py_ssize_t positive, leading_entries, stored, faults
    # Set from another thread, it ends a factorization, and leaves the factor useless.
    cdef public bint is_cancelled
    cdef cnp.ndarray data
    cdef const double* entries
    cdef Arena arena
    cdef double* values
    cdef double* pivots
    cdef double* reciprocals
    cdef double* work
    cdef double* product
    cdef double* scaled
    cdef int* position  # of each row in the block at hand
    cdef int* relative

    cdef void factor(self, const double* diagonal, double leading_weight) noexcept nogil
    cdef void factor_light(self) noexcept nogil
    cdef double take_pivot(self, Py_ssize_t j, double pivot) noexcept nogil
    cdef void divide(self, Py_ssize_t j, double* column, Py_ssize_t length) noexcept nogil
    cdef void gather_updates(self, const Block* block) noexcept nogil
    cdef void gather_dense(
        self, const Block* block, const Block* source, Update update
    ) noexcept nogil
    cdef void factor_supernode(self, const Block* block) noexcept nogil
    cdef void substitute(self, const double* right, double* solution) noexcept nogil
    cdef void forward_dense(self, const Block* block) noexcept nogil
    cdef void backward_dense(self, const Block* block) noexcept nogil


@cython.final
cdef class KKT:
    cdef Matrix Q, G
    cdef readonly LDL ldl
    cdef Py_ssize_t n, p
    cdef Arena arena
    cdef double cost_weight  # multiplies Q
    # For a Q that rounding has made indefinite: what mends that, and the part last needed.
    cdef object rounding
    cdef const double* rounding_shift
    cdef double shifted_share
    cdef double mean_curvature  # of the scaled Q
    cdef double* weight  # of the stacked rows (G; I): the squares of the factors that scale them
    cdef double* inverse_weight
    cdef double* diagonal  # (shift, -softness)
    cdef double* norm  # weighs a residual
    cdef int refinements  # in the last solve
    cdef double* residual
    cdef double* steps  # of the refinement, each with its image
    cdef double* pull

    cdef void equilibrate(
        self, const double* value, const int* index, const int* start
    ) noexcept nogil
    cdef double cost_size(self, const double* q) noexcept nogil
    cdef void factor(self, double cost_weight) noexcept nogil
    cdef void factor_penalties(
        self, double proximal, const double* stiffness
    ) noexcept nogil
    cdef void weigh_residuals(self, double top, double bottom) noexcept nogil
    cdef double weighed_product(self, const double* a, const double* b) noexcept nogil
    cdef void multiply(self, const double* v, double* out) noexcept nogil
    cdef double refine(self, const double* right, double* solution) noexcept nogil
