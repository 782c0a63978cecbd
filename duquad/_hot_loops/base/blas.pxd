# The BLAS's matrix product, for matrices that are stored by rows.

from scipy.linalg.cython_blas cimport dgemm


cdef inline void matrix_product(
    bint transpose_b, int rows, int columns, int inner, double alpha,
    const double* a, int a_stride, const double* b, int b_stride,
    double beta, double* out, int out_stride,
) noexcept nogil:
    # out = alpha * a @ b + beta * out (or with b.T), all stored by rows
    cdef char b_form = b"T" if transpose_b else b"N"
    if rows and columns:
        dgemm(
            &b_form, "N", &columns, &rows, &inner, &alpha, <double*>b, &b_stride,
            <double*>a, &a_stride, &beta, out, &out_stride,
        )


cdef inline void crossed_product(
    int rows, int columns, int inner, double alpha,
    const double* a, int a_stride, const double* b, int b_stride,
    double beta, double* out, int out_stride,
) noexcept nogil:
    # out = alpha * a.T @ b + beta * out, all stored by rows
    if rows and columns:
        dgemm(
            "N", "T", &columns, &rows, &inner, &alpha, <double*>b, &b_stride,
            <double*>a, &a_stride, &beta, out, &out_stride,
        )
