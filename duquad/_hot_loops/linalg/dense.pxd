# What other kernels may use of dense.pyx.


cdef enum:
    # The most steps that wait for one matrix product. Their own work grows with their number.
    SWEEP_BLOCK = 48


cdef struct Cholesky:
    Py_ssize_t size
    Py_ssize_t stride
    double* lower
    double* reciprocal  # of the diagonal
    double* half_solved
    double* cosine
    double* sine


cdef struct Candidate:
    double score
    int row


cdef void forward_substitute(const Cholesky* factor, double* b) noexcept nogil
cdef void back_substitute(const Cholesky* factor, double* b) noexcept nogil
cdef void remove_factor_row(Cholesky* factor, Py_ssize_t gone) noexcept nogil
cdef void sort_candidates(Candidate* candidates, Py_ssize_t count) noexcept nogil
cdef double sweep(
    double* a, Py_ssize_t stride, Py_ssize_t n, const double* diagonal, double* column
) noexcept nogil
cdef bint sweep_in_blocks(
    double* a, int stride, int n, const double* diagonal, double* work
) noexcept nogil
cdef void mirror_lower(
    double* a, Py_ssize_t stride, Py_ssize_t first, Py_ssize_t last, Py_ssize_t left_end
) noexcept nogil
cdef bint invert_factor(double* a, Py_ssize_t stride, Py_ssize_t n, double* work) noexcept nogil
