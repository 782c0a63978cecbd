# A small matrix for each stage, or one for all.

cdef enum:
    # A listed entry costs as much as this many dense ones, and a dense product's call as much as
    # this many listed entries.
    LISTED_COST = 6
    CALL_COST = 24


cdef struct Entry:
    int row
    int column
    int at


@cython.final
cdef class Stack:
    """Wraps an array of shape (1 or horizon, rows, columns), which must not change."""

    cdef cnp.ndarray array, memory
    cdef const double* values
    cdef Py_ssize_t rows, columns
    cdef Py_ssize_t step  # from a stage's matrix to the next
    cdef Py_ssize_t count  # of the entries that are not zero at some stage
    cdef Entry* entries
    cdef bint is_listed
    cdef double* work

    def __cinit__(self, array, Py_ssize_t horizon, Py_ssize_t rows, Py_ssize_t columns):
        self.array = plain_stack(array)
        cdef Py_ssize_t size = rows * columns, stages = self.array.shape[0], i, j, k
        if not (
            stages in (1, horizon) and self.array.shape[1] == rows
            and self.array.shape[2] == columns
        ):
            raise ValueError(f"expected 1 or {horizon} matrices of {rows} by {columns}")
        self.values, self.rows, self.columns = doubles(self.array), rows, columns
        self.step = size if stages > 1 else 0
        self.memory = new_array(3 * size + rows, cnp.NPY_DOUBLE)
        cdef double* used = doubles(self.memory)
        self.work, self.entries = used + size, <Entry*>(used + size + rows)
        clear(used, size)
        for k in range(stages):
            for i in range(size):
                used[i] += fabs(self.values[k * size + i])
        # Diagonal by diagonal, so that no sum waits for the one before.
        for k in range(columns):
            j = k
            for i in range(rows):
                if used[i * columns + j] != 0.0:
                    self.entries[self.count] = Entry(<int>i, <int>j, <int>(i * columns + j))
                    self.count += 1
                j = j + 1 if j + 1 < columns else 0
        self.is_listed = self.count <= CALL_COST + size // LISTED_COST

    cdef inline const double* at(self, Py_ssize_t stage) noexcept nogil:
        return self.values + stage * self.step

    cdef inline void add_product(
        self, Py_ssize_t stage, const double* x, double* out
    ) noexcept nogil:
        # out += matrix @ x
        cdef const double* matrix = self.at(stage)
        cdef const Entry* entries = self.entries
        cdef Py_ssize_t e
        if self.is_listed:
            for e in range(self.count):
                out[entries[e].row] += matrix[entries[e].at] * x[entries[e].column]
        else:
            dense_product(matrix, self.columns, self.rows, self.columns, x, self.work)
            for e in range(self.rows):
                out[e] += self.work[e]

    cdef inline void add_transposed(
        self, Py_ssize_t stage, const double* y, double* out
    ) noexcept nogil:
        # out += y @ matrix
        cdef const double* matrix = self.at(stage)
        cdef const Entry* entries = self.entries
        cdef Py_ssize_t e
        if self.is_listed:
            for e in range(self.count):
                out[entries[e].column] += matrix[entries[e].at] * y[entries[e].row]
        else:
            add_transposed_product(matrix, self.columns, self.rows, self.columns, y, 1.0, out)

    cdef void add_to(
        self, Py_ssize_t stage, double factor, double* out, Py_ssize_t stride
    ) noexcept nogil:
        # out[:rows, :columns] += factor * matrix
        cdef const double* matrix = self.at(stage)
        cdef Entry entry
        cdef Py_ssize_t e
        for e in range(self.count):
            entry = self.entries[e]
            out[entry.row * stride + entry.column] += factor * matrix[entry.at]
