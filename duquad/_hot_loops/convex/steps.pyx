# The per-element work in a step of the tuned solver of a ConvexProblem. The user's functions are
# called between these, so each is a function of plain arrays.

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.stdlib cimport free

from duquad._hot_loops.base.arrays cimport (
    copied, doubles, is_plain, is_vector, new_array, vector_data,
)
from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.scalars cimport clip, dot, larger, smaller

cnp.import_array()

include "learning.pxi"
include "faces.pxi"
include "residuals.pxi"
