# What other kernels may use of runtime.pyx.

cimport cython
cimport numpy as cnp


@cython.final
cdef class Arena:
    cdef cnp.ndarray memory
    cdef double* next
    cdef double* end

    cdef double* take(self, Py_ssize_t size) except NULL
    cdef double* take_unset(self, Py_ssize_t size) except NULL
    cdef cnp.ndarray view(self, double* vector, cnp.npy_intp size)
    cdef cnp.ndarray shaped(self, double* start, int dimensions, cnp.npy_intp* shape)


cdef int instructions
cdef bint is_forked
cdef void enter_blas(int threads) noexcept
cdef void leave_blas() noexcept
