# A matrix that is known by its products. A `Matrix` holds one in place of entries.

cdef enum:
    # A probe of abs(A) @ abs(x) may cancel. That all of them do is rare among millions of rows.
    MAGNITUDE_PROBES = 4


cdef class Operator:
    """A subclass in Python defines `apply` and `apply_transposed`, which return plain vectors."""

    def __init__(self, Py_ssize_t rows, Py_ssize_t columns):
        self.rows, self.columns = rows, columns

    def set_least_diagonal(self, least_diagonal):
        """Must come before an `Instance` is made."""
        self.least_diagonal, self.bounds = vector_data(least_diagonal, self.rows), least_diagonal

    cdef void product(
        self, bint transposed, const double* x, double* out, int _threads
    ) noexcept nogil:
        # out = x @ A if `transposed`, else A @ x
        cdef Py_ssize_t size = self.rows if transposed else self.columns, i = 0
        cdef Py_ssize_t out_size = self.columns if transposed else self.rows
        cdef bint failed = True
        while i < size and x[i] == 0.0:
            i += 1
        if i == size:
            clear(out, out_size)
            return
        with gil:
            if PyErr_Occurred() == NULL:
                failed = self.call(transposed, x, size, out, out_size)
        if failed:
            fill_with_nan(out, out_size)

    cdef bint call(
        self, bint transposed, const double* x, Py_ssize_t size, double* out, Py_ssize_t out_size
    ) noexcept:
        # Whether it failed.
        try:
            image = (self.apply_transposed if transposed else self.apply)(copied(x, size))
            copy(out, vector_data(image, out_size), out_size)
            return False
        except BaseException as error:
            raised = error
        PyErr_SetObject(type(raised), raised)
        return True

    @cython.final
    cdef void add_magnitudes(
        self, bint transposed, const double* x, double* out, int threads
    ) noexcept nogil:
        # out += a lower bound on abs(A) @ abs(x): the most that abs(A @ v) reaches over some v
        # with abs(v) <= abs(x). The first v is abs(x), which is exact if A has one sign.
        cdef Py_ssize_t size = self.rows if transposed else self.columns, i, k
        cdef Py_ssize_t out_size = self.columns if transposed else self.rows
        cdef double* probe = <double*>calloc(size + 2 * out_size + 1, sizeof(double))
        if probe == NULL:
            return
        cdef double* image = probe + size
        cdef double* most = image + out_size
        cdef uint64_t state = 0
        cdef double share
        for k in range(MAGNITUDE_PROBES):
            for i in range(size):
                # Knuth's generator. The share lies in ±[0.5, 1].
                state = state * 6364136223846793005ULL + 1442695040888963407ULL
                share = <double>(state >> 40) / (1 << 24) - 0.5
                share += -0.5 if share < 0.0 else 0.5
                probe[i] = share * x[i] if k else fabs(x[i])
            self.product(transposed, probe, image, threads)
            for i in range(out_size):
                most[i] = larger(fabs(image[i]), most[i])
        for i in range(out_size):
            out[i] += most[i]
        free(probe)
