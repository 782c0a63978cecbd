# The dual methods on the exact oracle.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs
from libc.string cimport memmove
from scipy.linalg.cython_lapack cimport dpotrf

from duquad._hot_loops.base.arrays cimport copied, doubles, new_array
from duquad._hot_loops.base.blas cimport matrix_product
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, leave_blas
from duquad._hot_loops.base.scalars cimport (
    LINE_DOUBLES, clear, copy, dot, extrapolate, larger, next_momentum, odd_stride, padded, shrink,
    smaller, swap,
)
from duquad._hot_loops.linalg.dense cimport (
    SWEEP_BLOCK, Candidate, Cholesky, back_substitute, forward_substitute, mirror_lower,
    remove_factor_row, sort_candidates, sweep, sweep_in_blocks,
)
from duquad._hot_loops.problem.judge cimport require_units
from duquad._kernels cimport Instance, add_rows, add_transposed_product, dense_product

cnp.import_array()

include "gram.pxi"
include "working_set.pxi"
include "active_set.pxi"
