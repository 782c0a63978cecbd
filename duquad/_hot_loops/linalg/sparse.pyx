# The sparse LDL' factor, from its ordering to the KKT system that it solves.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memmove, memset
from scipy.linalg.cython_blas cimport dgemm

from duquad._hot_loops.base.arrays cimport doubles, integers, new_array, owned_integers, vector_data
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, leave_blas
from duquad._hot_loops.base.scalars cimport (
    add_multiple, clear, clip, copy, dot, larger, padded, smaller, weighted_dot,
)
from duquad._hot_loops.base.simd cimport flush_subnormals, restore_subnormals
from duquad._kernels cimport Matrix, add_rows, dense_product

cnp.import_array()

include "ordering.pxi"
include "symbolic.pxi"
include "ldl.pxi"
include "kkt.pxi"
