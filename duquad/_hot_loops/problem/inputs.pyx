# The per-element part of checking input. These loops only say whether all is well;
# _problem/inputs.py finds the entry at fault and words the error.

cimport numpy as cnp
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy, memset

from duquad._hot_loops.base.arrays cimport doubles, integers, is_index_vector, is_plain, new_array
from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.scalars cimport LINE_DOUBLES, all_finite, clear, copy, larger
from duquad._hot_loops.base.vectors cimport NO_BOUND, Vectors, split_vectors, store_vectors
from duquad._kernels cimport Matrix

cnp.import_array()

include "compressed.pxi"
include "checked.pxi"

INFINITE_BOUND = NO_BOUND


def pack_vectors(Py_ssize_t n, Py_ssize_t p, q, g, lower, upper, lb, ub):
    """A QP's vectors as one read-only block, or None unless all are plain and valid."""
    cdef cnp.ndarray block = new_array(3 * (n + p), cnp.NPY_DOUBLE)
    cdef Vectors held = split_vectors(doubles(block), n, p)
    cdef Py_ssize_t i
    for i in range(n + p):
        held.q[i], held.lower[i], held.upper[i] = 0.0, -INFINITY, INFINITY
    if lower is None and upper is None:
        clear(held.upper, p)
    if not store_vectors(held, n, p, q, g, lower, upper, lb, ub):
        return None
    cnp.PyArray_CLEARFLAGS(block, cnp.NPY_ARRAY_WRITEABLE)
    return block


cdef cnp.ndarray finite_copy(cnp.ndarray array):
    # Read-only and aligned, or None if an entry is not finite.
    cdef Py_ssize_t size = cnp.PyArray_SIZE(array)
    cdef Arena arena = Arena(size, 1)
    cdef double* target = arena.take_unset(size)
    copy(target, doubles(array), size)
    if not all_finite(target, size):
        return None
    cdef cnp.ndarray result = arena.shaped(target, 2, cnp.PyArray_DIMS(array))
    cnp.PyArray_CLEARFLAGS(result, cnp.NPY_ARRAY_WRITEABLE)
    return result


def copy_dense(array):
    """A read-only copy, or None unless `array` is a plain and finite matrix."""
    return finite_copy(array) if is_plain(array, 2) else None


cdef enum:
    TILE = 32


cpdef bint symmetrize_dense(cnp.ndarray array, double tolerance):
    """Average a square `copy_dense` with its transpose, in place.

    Returns False, half done, if a pair differs by more than `tolerance` times its own size or
    that of its diagonal entries, or if a diagonal entry is negative.
    """
    cdef Py_ssize_t n = array.shape[0], top, left, i, j
    cdef double* a = doubles(array)
    cdef double below, above
    for i in range(n):
        if a[i * n + i] < 0.0:
            return False
    for top in range(0, n, TILE):
        for left in range(0, top + 1, TILE):
            for i in range(top, min(top + TILE, n)):
                for j in range(left, min(left + TILE, i)):
                    below, above = a[i * n + j], a[j * n + i]
                    if below == above:
                        continue
                    if (below - above) ** 2 > tolerance ** 2 * larger(
                        a[i * n + i] * a[j * n + j], below * below
                    ):
                        return False
                    a[i * n + j] = a[j * n + i] = 0.5 * below + 0.5 * above
    return True
