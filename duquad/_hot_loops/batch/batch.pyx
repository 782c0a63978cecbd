# Many instances on one exact oracle. The products before and after the active-set method are
# matrix-matrix products across a block of instances.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY

from duquad._hot_loops.base.arrays cimport doubles, is_plain, new_array, rows_data, vector_data
from duquad._hot_loops.base.blas cimport crossed_product, matrix_product
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, leave_blas
from duquad._hot_loops.base.scalars cimport LINE_DOUBLES, all_finite, clear, copy, dot, odd_stride
from duquad._hot_loops.base.vectors cimport Vectors, store_bounds
from duquad._hot_loops.linalg.dense cimport (
    Cholesky, back_substitute, forward_substitute, invert_factor,
)
from duquad._hot_loops.problem.judge cimport CLEAR, judge_point
from duquad._hot_loops.schemes.exact cimport OPTIMAL, UNFINISHED, ActiveSet, Gram, Outcome
from duquad._kernels cimport Instance, Matrix, Measures, add_transposed_product, dense_product

cnp.import_array()

include "rows.pxi"
include "stack.pxi"
include "adjoint.pxi"

cdef enum:
    BATCH_BLOCK = 64


@cython.final
cdef class BatchActiveSet:
    cdef Gram gram
    cdef Instance instance
    cdef ActiveSet active_set
    cdef Arena arena
    cdef Measures measures
    cdef double eps, eps_rel
    cdef double* dense_Q
    # A row for each instance of a block.
    cdef double* costs
    cdef double* free
    cdef double* Qx
    cdef double* Gx
    cdef double* Gty

    def __cinit__(self, Gram gram not None, Instance instance not None, double slack, tolerances):
        """The instance is overwritten. A complete `gram` is only read, so threads can share it."""
        if not gram.complete or gram.is_shifted:
            raise ValueError("a batch needs the whole of T, for a definite Q")
        cdef Py_ssize_t n = gram.n, p = gram.p
        self.gram, self.instance, self.active_set = gram, instance, ActiveSet(gram, instance, slack)
        cdef Arena arena = Arena(n * n + BATCH_BLOCK * (4 * n + 2 * p), 6)
        self.arena, self.dense_Q = arena, arena.take_unset(n * n)
        self.costs, self.free = arena.take(BATCH_BLOCK * n), arena.take(BATCH_BLOCK * (n + p))
        self.Qx, self.Gty = arena.take(BATCH_BLOCK * n), arena.take(BATCH_BLOCK * n)
        self.Gx = arena.take(BATCH_BLOCK * p)
        self.measures = Measures()
        self.eps, self.eps_rel = tolerances
        instance.Q.write_rows(0, n, self.dense_Q, n)

    def run(self, vectors, outputs, Py_ssize_t budget):
        """Solve each instance from a cold start. `vectors` and `outputs` are as in `BatchRows`."""
        cdef BatchRows rows = BatchRows(self.instance, vectors, outputs)
        cdef Py_ssize_t first = 0, size
        enter_blas(1)
        with nogil:
            while first < rows.count:
                size = min(BATCH_BLOCK, rows.count - first)
                self.solve_block(rows, first, size, budget)
                self.measure_block(rows, first, size)
                first += size
        leave_blas()

    cdef void solve_block(
        self, BatchRows rows, Py_ssize_t first, Py_ssize_t count, Py_ssize_t budget
    ) noexcept nogil:
        cdef Py_ssize_t n = self.gram.n, p = self.gram.p, size = n + p, i, steps
        cdef const double* costs = self.costs
        if rows.source[0] != NULL:
            costs = rows.source[0] + first * n
        else:
            for i in range(count):
                copy(self.costs + i * n, self.instance.data.q, n)
        # free = -costs @ inv(Q) @ A.T
        matrix_product(
            False, count, size, n, -1.0, costs, n, self.gram.T + p * self.gram.stride,
            self.gram.stride, 0.0, self.free, size,
        )
        for i in range(count):
            rows.load(first + i)
            copy(self.active_set.free, self.free + i * size, size)
            self.active_set.seed_equalities()
            steps = 0
            self.active_set.repair_set(budget, self.gram.size, &steps)
            self.instance.clip_to_box()
            rows.store_point(first + i, steps)

    cdef void measure_block(
        self, BatchRows rows, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t n = self.gram.n, p = self.gram.p, i
        cdef const double* G = self.gram.dense_G
        cdef const double* x = rows.x + first * n
        cdef const double* y = rows.y + first * p
        matrix_product(False, count, n, n, 1.0, x, n, self.dense_Q, n, 0.0, self.Qx, n)
        if p:
            matrix_product(True, count, p, n, 1.0, x, n, G, n, 0.0, self.Gx, p)
            matrix_product(False, count, n, p, 1.0, y, p, G, n, 0.0, self.Gty, n)
        for i in range(count):
            rows.load(first + i)
            copy(self.instance._x, x + i * n, n)
            copy(self.instance._y, y + i * p, p)
            copy(self.instance._values, self.Gx + i * p, p)
            copy(self.instance._Qx, self.Qx + i * n, n)
            copy(self.instance._Gty, self.Gty + i * n, n)
            self.instance.residual_norms(False, self.measures)
            judge_point(self.instance, self.eps, self.eps_rel, self.measures)
            rows.store_verdict(first + i, self.measures)
