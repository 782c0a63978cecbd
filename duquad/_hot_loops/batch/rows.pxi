# A batch's vectors and results, which have a row for each instance.

cdef enum:
    # q, g, lower, upper, lb and ub.
    VECTOR_KINDS = 6


cdef struct Verdict:
    double objective
    double violation
    double stationarity
    double gap
    double error


@cython.final
cdef class BatchRows:
    cdef Instance instance
    cdef Py_ssize_t count
    cdef const double* source[VECTOR_KINDS]
    cdef Py_ssize_t[VECTOR_KINDS] stride
    cdef double* x
    cdef double* y
    cdef double* z
    cdef Verdict* verdicts
    cdef double* steps

    def __cinit__(self, Instance instance not None, vectors, outputs):
        """`vectors` has q, g, lower, upper, lb and ub: checked, or None to keep the instance's.

        `outputs` has x, y, z, the verdicts and the steps. The caller keeps all of them alive.
        """
        x, y, z, verdicts, steps = outputs
        cdef Py_ssize_t n = instance.n, p = instance.p, count = len(x), k, size
        self.instance, self.count = instance, count
        for k, size in enumerate((n, p, p, p, n, n)):
            self.source[k], self.stride[k] = NULL, size
            if vectors[k] is not None:
                self.source[k] = rows_data(vectors[k], count, size)
        self.x, self.y = rows_data(x, count, n), rows_data(y, count, p)
        self.z, self.steps = rows_data(z, count, n), vector_data(steps, count)
        self.verdicts = <Verdict*>rows_data(verdicts, count, sizeof(Verdict) // sizeof(double))

    cdef void load(self, Py_ssize_t index) noexcept nogil:
        cdef Vectors data = self.instance.data
        cdef double* target[VECTOR_KINDS]
        cdef const double* row
        cdef int k
        target[:] = [data.q, data.g, data.lower, data.upper, data.lb, data.ub]
        for k in range(VECTOR_KINDS):
            if self.source[k] != NULL:
                row = self.source[k] + index * self.stride[k]
                if k < 2:
                    copy(target[k], row, self.stride[k])
                else:
                    store_bounds(target[k], row, self.stride[k], 1.0 if k % 2 else -1.0)
        self.instance.stack_bounds()
        self.instance.forget_units()

    cdef inline void store_point(self, Py_ssize_t index, Py_ssize_t steps) noexcept nogil:
        copy(self.x + index * self.instance.n, self.instance._x, self.instance.n)
        copy(self.y + index * self.instance.p, self.instance._y, self.instance.p)
        self.steps[index] = steps

    cdef inline void store_verdict(self, Py_ssize_t index, Measures found) noexcept nogil:
        # Measuring has set z.
        copy(self.z + index * self.instance.n, self.instance._z, self.instance.n)
        self.verdicts[index] = Verdict(
            found.objective, found.violation, found.stationarity, found.gap, found.worst_error
        )
