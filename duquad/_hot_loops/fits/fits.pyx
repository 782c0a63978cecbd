# Least squares under bounds and rows: the dense active-set method, a barrier's sides, and A'A.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, copysign, fabs, fmod, sqrt
from libc.stdlib cimport qsort
from scipy.linalg.cython_blas cimport ddot, dnrm2, drot, dsyrk
from scipy.linalg.cython_lapack cimport dgeqrf, dlarf, dlarfg, dlartg, dpotrf, dtpqrt

from duquad._hot_loops.base.arrays cimport doubles, new_array, rows_data, vector_data
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, leave_blas
from duquad._hot_loops.base.scalars cimport clear, clip, copy, dot, larger, odd_stride, smaller
from duquad._kernels cimport Matrix, add_transposed_product, dense_product

cnp.import_array()

include "triangle.pxi"
include "tableau.pxi"
include "rounds.pxi"
include "sides.pxi"
include "squares.pxi"
