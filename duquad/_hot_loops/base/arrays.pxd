# NumPy arrays as plain pointers. A typed memoryview costs about a microsecond to take, a tenth of
# a warm step, so the workspaces point into arrays that they own.

cimport numpy as cnp
from libc.string cimport memset

from duquad._hot_loops.base.scalars cimport copy


cdef inline double* doubles(cnp.ndarray array) noexcept:
    return <double*>cnp.PyArray_DATA(array)


cdef inline int* integers(cnp.ndarray array) noexcept:
    return <int*>cnp.PyArray_DATA(array)


cdef inline bint is_plain(array, int dimensions) noexcept:
    return (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_TYPE(<cnp.ndarray>array) == cnp.NPY_DOUBLE
        and cnp.PyArray_NDIM(<cnp.ndarray>array) == dimensions
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>array)
    )


cdef inline bint is_vector(array, Py_ssize_t size) noexcept:
    return is_plain(array, 1) and cnp.PyArray_DIM(<cnp.ndarray>array, 0) == size


cdef inline bint is_index_vector(array, Py_ssize_t size, int width) noexcept:
    # By its bytes, since two C types may have that width: on Windows np.int32 is a long.
    return (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_ISSIGNED(<cnp.ndarray>array)
        and cnp.PyArray_ITEMSIZE(<cnp.ndarray>array) == width
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>array)
        and cnp.PyArray_SIZE(<cnp.ndarray>array) == size
    )


cdef inline double* vector_data(array, Py_ssize_t size) except NULL:
    if not is_vector(array, size):
        raise ValueError(f"expected a contiguous float64 vector of {size} entries")
    return doubles(array)


cdef inline cnp.ndarray new_array(cnp.npy_intp size, int kind):
    return cnp.PyArray_EMPTY(1, &size, kind, 0)


cdef inline int* owned_integers(list owner, Py_ssize_t size) except NULL:
    # Zeroed, and alive as long as `owner`.
    cdef cnp.ndarray array = new_array(size + 1, cnp.NPY_INT)
    owner.append(array)
    return <int*>memset(integers(array), 0, (size + 1) * sizeof(int))


cdef inline cnp.ndarray copied(const double* source, Py_ssize_t size):
    cdef cnp.ndarray array = new_array(size, cnp.NPY_DOUBLE)
    copy(doubles(array), source, size)
    return array


cdef inline double* rows_data(array, Py_ssize_t rows, Py_ssize_t columns) except NULL:
    if not is_plain(array, 2) or array.shape != (rows, columns):
        raise ValueError(f"expected a C-ordered float64 array of shape {(rows, columns)}")
    return doubles(array)
