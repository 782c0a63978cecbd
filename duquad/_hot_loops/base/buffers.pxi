# Memory and scalar helpers. Typed memoryviews cost about a microsecond each to take, a tenth of
# a warm step, so the workspaces hold plain pointers into NumPy arrays that they own.

cdef enum:
    CACHE_LINE = 64
    LINE_DOUBLES = 8


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double smaller(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline double clip(double value, double low, double high) noexcept nogil:
    # In this order a NaN value stays NaN.
    return smaller(high, larger(low, value))


cdef inline double shrink(double above, double below) noexcept nogil:
    # The projection of a signed multiplier: `above` is its step against the upper bound and
    # `below` (never smaller) that against the lower one.
    return larger(above, 0.0) + smaller(below, 0.0)


cdef inline double support(double multiplier, double low, double high) noexcept nogil:
    if multiplier == 0.0:
        return 0.0
    return multiplier * (high if multiplier > 0.0 else low)


cdef inline double next_momentum(double t) noexcept nogil:
    return 0.5 + sqrt(0.25 + t * t)


cdef inline void copy(double* to, const double* source, Py_ssize_t size) noexcept nogil:
    memcpy(to, source, size * sizeof(double))


cdef inline void clear(double* vector, Py_ssize_t size) noexcept nogil:
    memset(vector, 0, size * sizeof(double))


cdef inline void extrapolate(
    double* previous, const double* current, double beta, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        previous[i] = current[i] + beta * (current[i] - previous[i])


cdef inline void swap(double** a, double** b) noexcept nogil:
    a[0], b[0] = b[0], a[0]


cdef inline Py_ssize_t padded(Py_ssize_t size) noexcept nogil:
    return (size + LINE_DOUBLES - 1) // LINE_DOUBLES * LINE_DOUBLES


cdef inline Py_ssize_t odd_stride(Py_ssize_t size) noexcept nogil:
    # An odd number of cache lines keeps the entries of a column in different cache sets.
    return padded(size) | LINE_DOUBLES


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


cdef double* vector_data(array, Py_ssize_t size) except NULL:
    if not is_vector(array, size):
        raise ValueError(f"expected a contiguous float64 vector of {size} entries")
    return doubles(array)


cdef inline cnp.ndarray new_array(cnp.npy_intp size, int kind):
    return cnp.PyArray_EMPTY(1, &size, kind, 0)


cdef int* owned_integers(list owner, Py_ssize_t size) except NULL:
    # Zeroed, and alive as long as `owner`.
    cdef cnp.ndarray array = new_array(size + 1, cnp.NPY_INT)
    owner.append(array)
    return <int*>memset(integers(array), 0, (size + 1) * sizeof(int))


cdef inline cnp.ndarray copied(const double* source, Py_ssize_t size):
    cdef cnp.ndarray array = new_array(size, cnp.NPY_DOUBLE)
    copy(doubles(array), source, size)
    return array


@cython.final
cdef class Arena:
    """One allocation, handed out as vectors that start on a cache line."""

    cdef cnp.ndarray memory
    cdef double* next
    cdef double* end

    def __cinit__(self, Py_ssize_t total, Py_ssize_t vectors):
        cdef Py_ssize_t size = total + (vectors + 1) * LINE_DOUBLES
        self.memory = new_array(size, cnp.NPY_DOUBLE)
        cdef size_t address = <size_t>doubles(self.memory)
        self.next = <double*>((address + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE)
        self.end = doubles(self.memory) + size

    cdef double* take(self, Py_ssize_t size) except NULL:
        # Zeroed, up to the end of its last cache line.
        cdef double* vector = self.take_unset(size)
        clear(vector, padded(size))
        return vector

    cdef double* take_unset(self, Py_ssize_t size) except NULL:
        cdef double* vector = self.next
        self.next += padded(size)
        if self.next > self.end:
            raise MemoryError("a workspace took more than it reserved")
        return vector

    cdef cnp.ndarray view(self, double* vector, cnp.npy_intp size):
        return self.shaped(vector, 1, &size)

    cdef cnp.ndarray shaped(self, double* start, int dimensions, cnp.npy_intp* shape):
        cdef cnp.ndarray array = cnp.PyArray_SimpleNewFromData(
            dimensions, shape, cnp.NPY_DOUBLE, start
        )
        cnp.set_array_base(array, self.memory)
        return array


@cython.final
cdef class Guard:
    """A `with` block that raises instead of waiting. The GIL makes its test and set atomic."""

    cdef readonly bint busy

    def __enter__(self):
        if self.busy:
            raise RuntimeError(
                "this solver is already in use, by another thread or by its own callback; "
                "give each thread a solver of its own"
            )
        self.busy = True

    def __exit__(self, _kind, _error, _traceback):
        self.busy = False
