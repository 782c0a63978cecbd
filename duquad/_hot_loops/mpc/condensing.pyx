# A controller's QP, condensed and solved stage by stage.

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs
from libc.string cimport memmove

from duquad._hot_loops.base.arrays cimport (
    copied, doubles, is_plain, is_vector, new_array, vector_data,
)
from duquad._hot_loops.base.blas cimport crossed_product, matrix_product
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, instructions, leave_blas
from duquad._hot_loops.base.scalars cimport (
    all_finite, clear, clip, copy, dot, larger, odd_stride, smaller,
)
from duquad._hot_loops.base.simd cimport AVX2, AVX512, lanes, medium, narrow, wide, zero_lanes
from duquad._hot_loops.base.vectors cimport NO_BOUND, all_ordered
from duquad._hot_loops.linalg.dense cimport (
    Candidate, back_substitute, forward_substitute, sort_candidates,
)
from duquad._hot_loops.schemes.exact cimport CROWDED, OPTIMAL, RAY, UNFINISHED, Outcome, WorkingSet
from duquad._kernels cimport add_rows, add_transposed_product, dense_product

cnp.import_array()

include "tables.pxi"
include "stack.pxi"
include "riccati.pxi"
include "doubling.pxi"
include "responses.pxi"
include "stages.pxi"
include "stage_set.pxi"
include "stage_table.pxi"
include "stage_step.pxi"
