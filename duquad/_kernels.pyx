# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, binding=False
"""The hot loops: one included file per job. Python decides; these files compute."""

cimport cython
cimport numpy as cnp
from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free, malloc, qsort
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

cnp.import_array()

include "_pxi/buffers.pxi"
include "_pxi/simd.pxi"
include "_pxi/matrix.pxi"
include "_pxi/inputs.pxi"
include "_pxi/compressed.pxi"
include "_pxi/instance.pxi"
include "_pxi/cholesky.pxi"
include "_pxi/sweep.pxi"
include "_pxi/gram.pxi"
include "_pxi/finish.pxi"
include "_pxi/batch.pxi"
include "_pxi/products.pxi"
include "_pxi/inexact.pxi"
include "_pxi/augmented.pxi"
include "_pxi/fill.pxi"
include "_pxi/newton.pxi"
include "_pxi/barrier.pxi"
include "_pxi/paper.pxi"
include "_pxi/network.pxi"
