# Dense factors: an inverse, and a Cholesky factor that follows a working set.

from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt
from libc.stdlib cimport qsort
from scipy.linalg.cython_blas cimport dgemm

from duquad._hot_loops.base.blas cimport crossed_product, matrix_product
from duquad._hot_loops.base.runtime cimport instructions
from duquad._hot_loops.base.scalars cimport LINE_DOUBLES, clear, clip, copy, padded, smaller
from duquad._hot_loops.base.simd cimport AVX2, medium, narrow, vector_lanes
from duquad._kernels cimport add_rows, dense_product

include "cholesky.pxi"
include "candidates.pxi"
include "sweep.pxi"
include "inverse_factor.pxi"
