# The steps of the schemes that factorize the KKT system.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt

from duquad._hot_loops.base.arrays cimport copied, vector_data
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, leave_blas
from duquad._hot_loops.base.scalars cimport clear, copy, dot, larger, shrink, smaller
from duquad._hot_loops.linalg.sparse cimport KKT
from duquad._kernels cimport Instance

cnp.import_array()

include "newton.pxi"
include "barrier.pxi"
