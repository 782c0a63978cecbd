# The sparse LDL' factor, from its ordering to the KKT system that it solves.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memmove, memset
from scipy.linalg.cython_blas cimport dgemm

from duquad._hot_loops.base.arrays cimport doubles, integers, new_array, owned_integers, vector_data
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, leave_blas
from duquad._hot_loops.base.scalars cimport (
    LINE_DOUBLES, add_multiple, clear, clip, copy, dot, larger, padded, smaller, weighted_dot,
)
from duquad._hot_loops.base.simd cimport flush_subnormals, restore_subnormals
from duquad._hot_loops.base.team cimport (
    ENTRY_WORK, MOST_PARTS, Share, Span, Task, add_to_span, announce, claim, clear_span, even_span,
    in_parts, parts_worth, wait_for, weighed_span,
)
from duquad._kernels cimport Matrix, add_rows, dense_product

cnp.import_array()

include "ordering.pxi"
include "tree.pxi"
include "subtrees.pxi"
include "blocks.pxi"
include "symbolic.pxi"
include "ldl.pxi"
include "elimination.pxi"
include "substitution.pxi"
include "kkt.pxi"
include "kkt_vectors.pxi"
