# The steps of the schemes that factorize the KKT system.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, log, pow, sqrt

from duquad._hot_loops.base.arrays cimport copied, vector_data
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, leave_blas
from duquad._hot_loops.base.scalars cimport (
    add_multiple, clear, clip, copy, dot, larger, shrink, smaller, weighted_dot,
)
from duquad._hot_loops.base.team cimport (
    Share, Span, Task, add_to_span, clear_span, copy_span, even_span, in_parts,
)
from duquad._hot_loops.linalg.sparse cimport KKT
from duquad._kernels cimport Instance

cnp.import_array()

include "newton.pxi"
include "sides.pxi"
include "regularization.pxi"
include "barrier.pxi"
