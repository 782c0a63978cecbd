# One matrix type over dense storage, CSR storage and operators. It never changes once built, so
# solvers in different threads share it.

cdef enum:
    # Sparse rows are sorted by length within windows and stored in interleaved slices of four.
    # The four sums do not wait for each other, and the loop's length is predictable.
    SLICE = 4
    WINDOW = 1024
    SORTED_LENGTHS = 64
    # Longer matrices are far beyond the second-level cache, and are prefetched.
    CACHED_ENTRIES = 200000
    # Past this, a product waits for x to come from memory, and a second copy is a burden.
    SLICED_ENTRIES = 2000000
    # A sparse row costs as much as this many entries, beside its own.
    ROW_WORK = 2


cdef inline void multiply_slices(
    const Slices* slices, Py_ssize_t first, Py_ssize_t last, const double* x, double* out,
    bint prefetched,
) noexcept nogil:
    cdef Py_ssize_t s, k = slices.start[first], end, run
    cdef const int* column = slices.column
    cdef const double* value = slices.value
    cdef const int* row = slices.row
    cdef double s0, s1, s2, s3
    for s in range(first, last):
        end = slices.start[s + 1]
        s0 = s1 = s2 = s3 = 0.0
        while k < end:
            if prefetched:
                prefetch(value + k + 256)
                prefetch(column + k + 512)
            s0 += value[k] * x[column[k]]
            s1 += value[k + 1] * x[column[k + 1]]
            s2 += value[k + 2] * x[column[k + 2]]
            s3 += value[k + 3] * x[column[k + 3]]
            k += SLICE
        run = slices.run[s]
        if run >= 0:
            # These adjacent stores also lead the compiler to pair the sums above.
            out[run], out[run + 1], out[run + 2], out[run + 3] = s0, s1, s2, s3
        else:
            out[row[SLICE * s]] = s0
            out[row[SLICE * s + 1]] = s1
            out[row[SLICE * s + 2]] = s2
            out[row[SLICE * s + 3]] = s3


cdef void csr_product(
    const Slices* slices, Py_ssize_t first, Py_ssize_t last, const double* x, double* out,
) noexcept nogil:
    # out = A @ x, for the rows of the slices first..last. Two calls keep the test out of the loop.
    if slices.start[slices.count] > CACHED_ENTRIES:
        multiply_slices(slices, first, last, x, out, True)
    else:
        multiply_slices(slices, first, last, x, out, False)


cdef void huge_csr_product(
    const int* start, const int* column, const double* value, Py_ssize_t first, Py_ssize_t last,
    const double* x, double* out,
) noexcept nogil:
    # out[first:last] = A[first:last] @ x
    cdef Py_ssize_t i, k, end = start[last] - 1
    cdef double total
    for i in range(first, last):
        total = 0.0
        for k in range(start[i], start[i + 1]):
            prefetch(x + column[min(k + LOOK_AHEAD, end)])
            total += value[k] * x[column[k]]
        out[i] = total


cdef void csr_transposed_product(
    const int* start, const int* column, const double* value, Py_ssize_t rows,
    const double* y, double* out,
) noexcept nogil:
    # out += y @ A
    cdef Py_ssize_t i, k
    cdef double weight
    for i in range(rows):
        weight = y[i]
        if weight != 0.0:
            for k in range(start[i], start[i + 1]):
                out[column[k]] += weight * value[k]


cdef void sort_window(const int* start, int first, int last, int* order) noexcept nogil:
    # order = the rows first..last, longest first; the very long ones keep their order
    cdef int[SORTED_LENGTHS + 1] place
    cdef int i, length, before = 0
    memset(place, 0, sizeof(place))
    for i in range(first, last):
        place[min(start[i + 1] - start[i], SORTED_LENGTHS)] += 1
    for length in range(SORTED_LENGTHS, -1, -1):
        place[length], before = before, before + place[length]
    for i in range(first, last):
        length = min(start[i + 1] - start[i], SORTED_LENGTHS)
        order[place[length]] = i
        place[length] += 1


cdef struct Operands:
    void* matrix
    const double* vector
    double* out
    double* others  # what the parts after the first add to a sparse transposed product


cdef void product_part(const Operands* operands, Share* share) noexcept nogil:
    (<Matrix>operands.matrix).multiply_rows(
        rows_of(<Matrix>operands.matrix, share), operands.vector, operands.out
    )


cdef inline Span rows_of(Matrix matrix, const Share* share) noexcept nogil:
    if matrix.slices.count:
        return weighed_span(matrix.slices.start, matrix.slices.count, SLICE * ROW_WORK, share)
    if matrix.is_sparse:
        return weighed_span(matrix.start, matrix.rows, ROW_WORK, share)
    return even_span(matrix.rows, share)


cdef void dense_transposed_part(const Operands* operands, Share* share) noexcept nogil:
    cdef Py_ssize_t columns = (<Matrix>operands.matrix).columns
    cdef Span own = even_span(columns, share)
    clear_span(operands.out, own)
    add_transposed_product(
        (<Matrix>operands.matrix).value + own.first, columns, (<Matrix>operands.matrix).rows,
        own.last - own.first, operands.vector, 1.0, operands.out + own.first,
    )


cdef void sparse_transposed_part(const Operands* operands, Share* share) noexcept nogil:
    cdef Py_ssize_t columns = (<Matrix>operands.matrix).columns
    cdef const int* start = (<Matrix>operands.matrix).start
    cdef Span own = weighed_span(start, (<Matrix>operands.matrix).rows, ROW_WORK, share)
    cdef double* out = operands.others + (share.part - 1) * columns if share.part else operands.out
    clear(out, columns)
    csr_transposed_product(
        start + own.first, (<Matrix>operands.matrix).column, (<Matrix>operands.matrix).value,
        own.last - own.first, operands.vector + own.first, out,
    )


cdef void add_other_parts(const Operands* operands, Share* share) noexcept nogil:
    cdef Py_ssize_t columns = (<Matrix>operands.matrix).columns
    cdef Span own = even_span(columns, share)
    cdef int other
    for other in range(share.parts - 1):
        add_to_span(operands.out, 1.0, operands.others + other * columns, own)


@cython.final
cdef class Matrix:
    """Wraps a C-ordered float64 array, or a float64 CSR matrix with int32 indices."""

    def __init__(self, array, int threads=1):
        if is_plain(array, 2):
            self.hold_dense(array)
        elif array.format == "csr" and array.indices.dtype == array.indptr.dtype == "int32":
            self.hold_csr((array.data, array.indices, array.indptr), array.shape[1])
        else:
            raise ValueError("expected a C-ordered float64 array or a CSR matrix with int32")
        self.wrapped, self.threads = array, threads

    cdef void hold_dense(self, cnp.ndarray array) noexcept:
        self.wrapped, self.threads, self.was_dense, self.value = array, 1, True, doubles(array)
        self.rows, self.columns = array.shape[0], array.shape[1]
        self.entries = self.rows * self.columns

    cdef int hold_csr(self, tuple parts, Py_ssize_t columns) except -1:
        self.buffers, self.threads, self.is_sparse = parts, 1, True
        self.rows, self.columns = len(parts[2]) - 1, columns
        self.start, self.column = integers(parts[2]), integers(parts[1])
        self.entries = self.start[self.rows]
        self.value = vector_data(parts[0], self.entries)
        return self.cut_slices() if self.entries <= SLICED_ENTRIES else 0

    @staticmethod
    def of_operator(Operator operator not None, Py_ssize_t work):
        cdef Matrix matrix = Matrix.__new__(Matrix)
        cdef cnp.npy_intp size = operator.rows + 1
        starts = cnp.PyArray_ZEROS(1, &size, cnp.NPY_INT, 0)
        matrix.operator, matrix.buffers, matrix.start = operator, (starts,), integers(starts)
        matrix.rows, matrix.columns, matrix.entries = operator.rows, operator.columns, work
        matrix.threads, matrix.is_sparse = 1, True
        return matrix

    @property
    def array(self):
        # SciPy takes longer to wrap a small matrix than a solve does, so that waits.
        if self.wrapped is None:
            if self.operator is not None:
                raise ValueError("this needs the entries of a matrix that is given as an operator")
            from scipy.sparse import csr_array
            for part in self.buffers[:3]:
                part.flags.writeable = False
            array = csr_array(self.buffers[:3], shape=(self.rows, self.columns))
            array.has_canonical_format = True
            self.wrapped = array
        return self.wrapped

    def diagonal(self):
        """Of an operator, an estimate that serves for scaling."""
        if self.operator is not None:
            return self.operator.diagonal.copy()
        cdef cnp.ndarray out = new_array(self.rows, cnp.NPY_DOUBLE)
        self.write_diagonal(doubles(out))
        return out

    cpdef bint is_diagonal(self):
        cdef Py_ssize_t i, k
        for i in range(self.rows):
            for k in range(self.row_start(i), self.row_start(i + 1)):
                if self.value[k] != 0.0 and self.column_at(i, k) != i:
                    return False
        return self.operator is None

    def with_threads(self, int threads):
        """The same memory, multiplied on that many threads."""
        cdef Matrix other = Matrix.__new__(Matrix)
        other.wrapped, other.buffers, other.slices = self.wrapped, self.buffers, self.slices
        other.rows, other.columns, other.entries = self.rows, self.columns, self.entries
        other.is_sparse, other.was_dense, other.threads = self.is_sparse, self.was_dense, threads
        other.value, other.start, other.column = self.value, self.start, self.column
        other.operator = self.operator
        return other

    cdef int cut_slices(self) except -1:
        cdef Py_ssize_t count = (self.rows + SLICE - 1) // SLICE, s, i, k, at, longest, total = 0
        cdef cnp.ndarray order = new_array(SLICE * count, cnp.NPY_INT)
        cdef cnp.ndarray starts = new_array(count + 1, cnp.NPY_INT)
        cdef cnp.ndarray runs = new_array(count, cnp.NPY_INT)
        cdef int* row = integers(order)
        cdef int* run = integers(runs)
        cdef int* start = integers(starts)
        for i in range(0, self.rows, WINDOW):
            sort_window(self.start, i, min(i + WINDOW, self.rows), row + i)
        for i in range(self.rows, SLICE * count):
            row[i] = row[SLICE * (count - 1)]
        start[0] = 0
        for s in range(count):
            longest, run[s] = 0, row[SLICE * s]
            for i in range(SLICE * s, SLICE * (s + 1)):
                if row[i] != row[SLICE * s] + i % SLICE:
                    run[s] = -1
                longest = max(longest, self.start[row[i] + 1] - self.start[row[i]])
            total += SLICE * longest
            start[s + 1] = total
        # Short rows are padded with zeros in column 0.
        cdef cnp.ndarray columns = cnp.PyArray_ZEROS(1, <cnp.npy_intp*>&total, cnp.NPY_INT, 0)
        cdef cnp.ndarray values = cnp.PyArray_ZEROS(1, <cnp.npy_intp*>&total, cnp.NPY_DOUBLE, 0)
        self.buffers += (order, runs, starts, columns, values)
        self.slices = Slices(count, row, run, start, integers(columns), doubles(values))
        with nogil:
            for i in range(SLICE * count):
                at = start[i // SLICE] + i % SLICE
                for k in range(self.start[row[i]], self.start[row[i] + 1]):
                    self.slices.column[at] = self.column[k]
                    self.slices.value[at] = self.value[k]
                    at += SLICE
        return 0

    cdef void product(self, const double* x, double* out) noexcept nogil:
        # out = A @ x
        if self.operator is not None:
            self.operator.product(False, x, out, self.threads)
        elif self.threads == 1:
            self.multiply_rows(Span(0, self.slices.count or self.rows), x, out)
        else:
            self.product_in_parts(x, out, self.parts(self.threads))

    cdef void product_in_parts(self, const double* x, double* out, int parts) noexcept nogil:
        cdef Operands operands = Operands(<void*>self, x, out, NULL)
        in_parts(<Task>product_part, &operands, parts)

    cdef void multiply_rows(self, Span rows, const double* x, double* out) noexcept nogil:
        # If the matrix has slices, those are counted.
        if self.slices.count:
            csr_product(&self.slices, rows.first, rows.last, x, out)
        elif self.is_sparse:
            huge_csr_product(self.start, self.column, self.value, rows.first, rows.last, x, out)
        else:
            dense_product(
                self.value + rows.first * self.columns, self.columns, rows.last - rows.first,
                self.columns, x, out + rows.first,
            )

    cdef void transposed_product(self, const double* y, double* out) noexcept nogil:
        # out = y @ A
        cdef Operands operands = Operands(<void*>self, y, out, NULL)
        cdef int parts = self.parts(self.threads)
        if self.operator is not None:
            clear(out, self.columns)
            self.operator.product(True, y, out, self.threads)
        elif not self.is_sparse:
            in_parts(<Task>dense_transposed_part, &operands, parts)
        else:
            # Each part but the first needs a vector of its own, which its entries must repay.
            if parts > 1:
                parts = <int>min(parts, self.entries // self.columns)
            if parts > 1:
                operands.others = <double*>malloc((parts - 1) * self.columns * sizeof(double))
            if operands.others == NULL:
                in_parts(<Task>sparse_transposed_part, &operands, 1)
                return
            in_parts(<Task>sparse_transposed_part, &operands, parts)
            in_parts(<Task>add_other_parts, &operands, parts)
            free(operands.others)

    cdef void add_magnitudes(self, const double* y, double* out) noexcept nogil:
        # out += abs(y) @ abs(A); for an operator, a lower bound
        cdef Py_ssize_t i, k
        if self.operator is not None:
            self.operator.add_magnitudes(True, y, out, self.threads)
            return
        for i in range(self.rows):
            if y[i] != 0.0:
                for k in range(self.row_start(i), self.row_start(i + 1)):
                    out[self.column_at(i, k)] += fabs(y[i] * self.value[k])

    cdef void write_diagonal(self, double* out) noexcept nogil:
        # For an operator, a lower bound.
        cdef Py_ssize_t i, k
        if self.operator is not None:
            copy(out, self.operator.least_diagonal, self.rows)
            return
        for i in range(self.rows):
            if self.is_sparse:
                out[i] = 0.0
                for k in range(self.start[i], self.start[i + 1]):
                    out[i] += self.value[k] if self.column[k] == i else 0.0
            else:
                out[i] = self.value[i * (self.columns + 1)]

    cdef void write_rows(
        self, Py_ssize_t first, Py_ssize_t last, double* out, Py_ssize_t stride
    ) noexcept nogil:
        # out[:, :columns] = A[first:last]
        cdef Py_ssize_t i, k
        for i in range(first, last):
            if self.is_sparse:
                clear(out, self.columns)
                for k in range(self.start[i], self.start[i + 1]):
                    out[self.column[k]] = self.value[k]
            else:
                copy(out, self.value + i * self.columns, self.columns)
            out += stride

    def magnitudes(self, x):
        """Return abs(A) @ abs(x); for an operator, a lower bound."""
        cdef const double* source = vector_data(x, self.columns)
        cdef cnp.ndarray out = cnp.PyArray_ZEROS(1, <cnp.npy_intp*>&self.rows, cnp.NPY_DOUBLE, 0)
        cdef double* target = doubles(out)
        cdef Py_ssize_t i, k
        with nogil:
            for i in range(self.rows):
                for k in range(self.row_start(i), self.row_start(i + 1)):
                    target[i] += fabs(self.value[k] * source[self.column_at(i, k)])
            if self.operator is not None:
                self.operator.add_magnitudes(False, source, target, self.threads)
        raise_from_product()
        return out

    def multiply(self, x, out=None, Py_ssize_t repeats=1):
        """Return A @ x. `repeats` lets a benchmark leave the cost of the call out."""
        if out is None:
            out = new_array(self.rows, cnp.NPY_DOUBLE)
        cdef const double* source = vector_data(x, self.columns)
        cdef double* target = vector_data(out, self.rows)
        with nogil:
            for _ in range(repeats):
                self.product(source, target)
        raise_from_product()
        return out

    def multiply_transposed(self, y, out=None, Py_ssize_t repeats=1):
        """Return y @ A."""
        if out is None:
            out = new_array(self.columns, cnp.NPY_DOUBLE)
        cdef const double* source = vector_data(y, self.rows)
        cdef double* target = vector_data(out, self.columns)
        with nogil:
            for _ in range(repeats):
                self.transposed_product(source, target)
        raise_from_product()
        return out


def blas_multiply(array, x, out, Py_ssize_t repeats=1):
    """`Matrix.multiply` by the BLAS's dgemv: the yardstick for the dense product."""
    if not is_plain(array, 2):
        raise ValueError("expected a C-ordered float64 array")
    cdef int rows = array.shape[0], columns = array.shape[1], step = 1
    cdef double one = 1.0, zero = 0.0
    cdef double* matrix = doubles(array)
    cdef double* source = vector_data(x, columns)
    cdef double* target = vector_data(out, rows)
    with nogil:
        for _ in range(repeats):
            dgemv("T", &columns, &rows, &one, matrix, &columns, source, &step, &zero, target, &step)
    return out
