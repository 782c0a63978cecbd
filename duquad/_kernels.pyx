"""The products, the point that they move, and the first-order methods that need no more."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemv

from duquad._hot_loops.base.arrays cimport (
    copied, doubles, integers, is_index_vector, is_plain, new_array, vector_data,
)
from duquad._hot_loops.base.calls cimport PyErr_Occurred, PyErr_SetObject, raise_from_product
from duquad._hot_loops.base.runtime cimport Arena, instructions
from duquad._hot_loops.base.scalars cimport (
    clear, clip, copy, dot, extrapolate, fill_with_nan, larger, next_momentum, shrink, smaller,
    support, swap,
)
from duquad._hot_loops.base.simd cimport (
    AVX2, AVX512, lane_count, lanes, lanes_max, lanes_min, medium, narrow, prefetch,
    step_multiplier, sum_lanes, unless_zero, vector_lanes, wide, zero_lanes,
)
from duquad._hot_loops.base.team cimport (
    ENTRY_WORK, Share, Span, Task, add_to_span, clear_span, copy_span, even_span, in_parts,
    parts_worth, weighed_span,
)
from duquad._hot_loops.base.vectors cimport Vectors, split_vectors, store_vectors

cnp.import_array()

include "_hot_loops/core/dense.pxi"
include "_hot_loops/core/operator.pxi"
include "_hot_loops/core/matrix.pxi"
include "_hot_loops/core/measures.pxi"
include "_hot_loops/core/instance.pxi"
include "_hot_loops/core/paper.pxi"
include "_hot_loops/core/workspace.pxi"
include "_hot_loops/core/inexact.pxi"
include "_hot_loops/core/augmented.pxi"
