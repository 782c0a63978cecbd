# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, binding=False
"""The hot loops: one included file per job. Python decides; these files compute."""

cimport cython
cimport numpy as cnp
from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, exp, fabs, log, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free, malloc, qsort
from libc.string cimport memcmp, memcpy, memmove, memset
from scipy.linalg.cython_blas cimport dgemm, dgemv
from scipy.linalg.cython_lapack cimport dpotrf

cnp.import_array()

include "_hot_loops/base/buffers.pxi"
include "_hot_loops/base/simd.pxi"
include "_hot_loops/base/threads.pxi"
include "_hot_loops/problem/operator.pxi"
include "_hot_loops/problem/matrix.pxi"
include "_hot_loops/problem/low_rank.pxi"
include "_hot_loops/problem/inputs.pxi"
include "_hot_loops/problem/compressed.pxi"
include "_hot_loops/problem/checked.pxi"
include "_hot_loops/problem/measures.pxi"
include "_hot_loops/problem/instance.pxi"
include "_hot_loops/problem/judge.pxi"
include "_hot_loops/linalg/cholesky.pxi"
include "_hot_loops/linalg/sweep.pxi"
include "_hot_loops/schemes/exact/gram.pxi"
include "_hot_loops/schemes/exact/active_set.pxi"
include "_hot_loops/batch/rows.pxi"
include "_hot_loops/batch/batch.pxi"
include "_hot_loops/batch/inverse_factor.pxi"
include "_hot_loops/batch/stack.pxi"
include "_hot_loops/batch/adjoint.pxi"
include "_hot_loops/schemes/products/products.pxi"
include "_hot_loops/schemes/products/inexact.pxi"
include "_hot_loops/schemes/products/augmented.pxi"
include "_hot_loops/linalg/ordering.pxi"
include "_hot_loops/linalg/symbolic.pxi"
include "_hot_loops/linalg/ldl.pxi"
include "_hot_loops/linalg/kkt.pxi"
include "_hot_loops/schemes/factored/newton.pxi"
include "_hot_loops/schemes/factored/barrier.pxi"
include "_hot_loops/schemes/paper.pxi"
include "_hot_loops/certify/partition.pxi"
include "_hot_loops/mpc/condensing.pxi"
include "_hot_loops/applications/network.pxi"
include "_hot_loops/convex/steps.pxi"
