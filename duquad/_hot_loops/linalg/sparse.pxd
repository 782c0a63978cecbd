# What other kernels may use of sparse.pyx.

cimport cython
cimport numpy as cnp

from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.team cimport Span, Task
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


cdef struct Part:
    # The blocks of one thread's subtrees.
    Span light
    Span heavy
    Py_ssize_t targets  # where those of its light columns begin


cdef struct Counts:
    Py_ssize_t rows
    Py_ssize_t targets


cdef struct Scratch:
    # One thread's.
    double* x  # the unknowns of a solve: those of its part, and its copy of the top's
    double* product
    double* scaled
    int* position  # of each row in the block at hand
    int* relative
    Py_ssize_t faults


@cython.final
cdef class Symbolic:
    cdef readonly Py_ssize_t size, entries, count
    cdef readonly int parts
    cdef Py_ssize_t longest, light
    cdef readonly Py_ssize_t top  # its first block
    cdef readonly Py_ssize_t mirrored  # the values of one part's mirrors
    cdef list memory
    cdef int* order  # the matrix's index of each column
    cdef Block* blocks  # and one more, which ends the last
    cdef Part* part
    cdef int* rows
    cdef Update* updates
    cdef int* place  # of each entry of the matrix among the factor's values
    cdef int* light_start  # of each light column, among both the rows and the values
    cdef int* targets  # the places that their updates go to, in order
    cdef int* pivot_place  # by the matrix's index
    cdef int* mirror  # of each block of the top: its place among a part's mirrors, or GONE
    # Only while the targets are listed: each light column's next one, and each part's `position`.
    cdef Py_ssize_t* cursor
    cdef int* positions

    cdef void walk_rows(
        self, Triangle lower, const int* parent, int* work, bint write
    ) noexcept nogil
    cdef Counts lay_out(self) noexcept nogil
    cdef void place_entries(
        self, const Pattern* pattern, Triangle lower, int* column_start
    ) noexcept nogil
    cdef void choose_mirrors(self) noexcept nogil
    cdef Py_ssize_t values_for(self, int part, Py_ssize_t s) noexcept nogil
    cdef Py_ssize_t mirrors_of(self, int part) noexcept nogil
    cdef Py_ssize_t sink_of(self, int part) noexcept nogil
    cdef void start_targets(self) noexcept nogil
    cdef void list_pushes(self, int part, Span receivers) noexcept nogil
    cdef void drop_pushed_updates(self) noexcept nogil


@cython.final
cdef class LDL:
    cdef readonly Symbolic shape
    cdef Py_ssize_t positive, faults
    # Set from another thread, it ends a factorization, and leaves the factor useless.
    cdef public bint is_cancelled
    cdef tuple matrix
    cdef const double* entries
    cdef const int* start
    cdef Arena arena
    cdef double* values
    cdef double* pivots
    cdef double* reciprocals
    cdef Scratch* scratch  # by part
    # The top's next block that no thread has taken, and which of its blocks are factored.
    cdef int next_block
    cdef int* is_done
    # The arguments of the call at hand.
    cdef const double* diagonal
    cdef double leading_weight
    cdef const double* right
    cdef double* solution

    cdef void factor(self, const double* diagonal, double leading_weight) noexcept nogil
    cdef void substitute(self, const double* right, double* solution) noexcept nogil


@cython.final
cdef class KKT:
    cdef Matrix Q, G
    cdef readonly LDL ldl
    cdef Py_ssize_t n, p
    cdef int parts  # of a pass over its vectors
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
    cdef double each_part(
        self, Task task, double* out, double factor, const double* a, const double* b
    ) noexcept nogil
    cdef void add(self, double* out, double factor, const double* vector) noexcept nogil
    cdef double weighed_product(self, const double* a, const double* b) noexcept nogil
    cdef void multiply(self, const double* v, double* out) noexcept nogil
    cdef double refine(self, const double* right, double* solution) noexcept nogil
