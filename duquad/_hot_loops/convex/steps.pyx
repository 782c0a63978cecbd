# The per-element work in a step of the tuned solver of a ConvexProblem. The user's functions are
# called between these, so each is a function of plain arrays.

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, log, sqrt
from scipy.linalg.cython_lapack cimport dposv

from duquad._hot_loops.base.arrays cimport (
    copied, doubles, is_vector, new_array, rows_data, vector_data,
)
from duquad._hot_loops.base.runtime cimport Arena, enter_blas, leave_blas
from duquad._hot_loops.base.scalars cimport clip, dot, larger, smaller

cnp.import_array()

include "learning.pxi"
include "faces.pxi"
include "residuals.pxi"
