# Copies and checks of a controller's small arrays. They run at every step or update, where
# NumPy's calls would take longer than the solve. Python words the errors.

cdef double* block_data(array, Py_ssize_t rows, Py_ssize_t columns) except NULL:
    if not (
        is_plain(array, 2) and cnp.PyArray_DIM(<cnp.ndarray>array, 0) == rows
        and cnp.PyArray_DIM(<cnp.ndarray>array, 1) == columns
    ):
        raise ValueError(f"expected a contiguous float64 array of shape {(rows, columns)}")
    return doubles(array)


cdef inline bint is_small_floats(value, Py_ssize_t most) noexcept:
    return (
        cnp.PyArray_CheckExact(value) and cnp.PyArray_TYPE(<cnp.ndarray>value) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISNOTSWAPPED(<cnp.ndarray>value)
        and cnp.PyArray_SIZE(<cnp.ndarray>value) <= most
    )


def finite_array(value, Py_ssize_t most):
    """A C-ordered copy, or None unless `value` is an array of at most `most` finite doubles."""
    if not is_small_floats(value, most):
        return None
    cdef cnp.ndarray array = cnp.PyArray_NewCopy(value, cnp.NPY_CORDER)
    return array if all_finite(doubles(array), cnp.PyArray_SIZE(array)) else None


def with_columns(cnp.ndarray table, Py_ssize_t first, Py_ssize_t count, value):
    """`table` with `value` in `count` columns from `first` on: itself if that changes nothing.

    None unless `value` is a plain and finite row, or as many rows as the table has.
    """
    cdef Py_ssize_t rows = table.shape[0], width = table.shape[1], step = 0, k = 0
    cdef const double* old = block_data(table, rows, width) + first
    if not 0 <= first <= first + count <= width:
        raise ValueError("columns out of range")
    if not is_vector(value, count):
        if not (
            is_plain(value, 2) and cnp.PyArray_DIM(<cnp.ndarray>value, 0) == rows
            and cnp.PyArray_DIM(<cnp.ndarray>value, 1) == count
        ):
            return None
        step = count
    cdef const double* source = doubles(value)
    while k < rows and are_equal(old + k * width, source + k * step, count):
        k += 1
    if k == rows:
        return table
    if not all_finite(source, count + (rows - 1) * step):
        return None
    cdef cnp.ndarray changed = cnp.PyArray_EMPTY(2, cnp.PyArray_DIMS(table), cnp.NPY_DOUBLE, 0)
    copy(doubles(changed), doubles(table), rows * width)
    for k in range(rows):
        copy(doubles(changed) + k * width + first, source + k * step, count)
    return changed


cdef inline bint are_equal(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        if a[i] != b[i]:
            return False
    return True


def limit_array(value, double side, Py_ssize_t most):
    """A copy with infinity for what is as good as no limit on that side; None as `finite_array`."""
    if not is_small_floats(value, most):
        return None
    cdef cnp.ndarray array = cnp.PyArray_NewCopy(value, cnp.NPY_CORDER)
    cdef double* limits = doubles(array)
    cdef Py_ssize_t i
    for i in range(cnp.PyArray_SIZE(array)):
        if side * limits[i] >= NO_BOUND:
            limits[i] = side * INFINITY
    return array


cdef const double* stage_rows(
    array, Py_ssize_t horizon, Py_ssize_t width, Py_ssize_t* step
) except NULL:
    # Of a stack of vectors. `step` leads from a stage's to the next.
    cdef bint is_single = is_plain(array, 2) and cnp.PyArray_DIM(<cnp.ndarray>array, 0) == 1
    step[0] = 0 if is_single else width
    return block_data(array, 1 if is_single else horizon, width)


def are_ordered(cnp.ndarray low not None, cnp.ndarray high not None):
    """Whether two stacks of limits can be met."""
    cdef Py_ssize_t stages = max(len(low), len(high)), width = low.size // len(low), a, b, k
    cdef const double* least = stage_rows(low, stages, width, &a)
    cdef const double* most = stage_rows(high, stages, width, &b)
    for k in range(stages):
        if not all_ordered(least + k * a, most + k * b, width):
            return False
    return True


def gather_limits(pairs, Py_ssize_t horizon):
    """Set pairs of stacks side by side. Of all but the first, keep the columns that have a limit.

    Returns the lower and upper limits, with a row for each stage, and the list of kept columns.
    """
    cdef Py_ssize_t total = 0, first = 0, count = 0, width, a, b, i, k
    cdef const double* least
    cdef const double* most
    cdef list kept = []
    cdef bint is_kept
    for low, _ in pairs:
        total += len(low[0])
    cdef cnp.ndarray work = new_array(2 * total * horizon, cnp.NPY_DOUBLE)
    cdef double* column = doubles(work)
    for low, high in pairs:
        width = len(low[0])
        least, most = stage_rows(low, horizon, width, &a), stage_rows(high, horizon, width, &b)
        for i in range(width):
            is_kept = first == 0
            for k in range(horizon):
                is_kept |= least[k * a + i] != -INFINITY or most[k * b + i] != INFINITY
            if is_kept:
                kept.append(first + i)
                for k in range(horizon):
                    column[2 * k], column[2 * k + 1] = least[k * a + i], most[k * b + i]
                column += 2 * horizon
                count += 1
        first += width
    cdef cnp.npy_intp[2] shape = [horizon, count]
    cdef cnp.ndarray lower = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
    cdef cnp.ndarray upper = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
    for i in range(count):
        column = doubles(work) + 2 * horizon * i
        for k in range(horizon):
            doubles(lower)[k * count + i] = column[2 * k]
            doubles(upper)[k * count + i] = column[2 * k + 1]
    return lower, upper, kept


cdef inline cnp.ndarray plain_stack(array):
    return cnp.PyArray_FROMANY(array, cnp.NPY_DOUBLE, 3, 3, cnp.NPY_ARRAY_IN_ARRAY)


def side_by_side(first, second):
    """Join two stacks of matrices with the same rows. One of them may have a single matrix."""
    cdef cnp.ndarray left = plain_stack(first), right = plain_stack(second)
    cdef Py_ssize_t stages = max(left.shape[0], right.shape[0]), rows = left.shape[1], k, i
    cdef Py_ssize_t a = left.shape[2], b = right.shape[2]
    if min(left.shape[0], right.shape[0]) not in (1, stages) or right.shape[1] != rows:
        raise ValueError("expected stacks of the same length, with the same rows")
    cdef cnp.npy_intp[3] shape = [stages, rows, a + b]
    cdef cnp.ndarray joined = cnp.PyArray_EMPTY(3, shape, cnp.NPY_DOUBLE, 0)
    cdef double* out = doubles(joined)
    for k in range(stages):
        for i in range(rows):
            copy(out, doubles(left) + (k % left.shape[0] * rows + i) * a, a)
            copy(out + a, doubles(right) + (k % right.shape[0] * rows + i) * b, b)
            out += a + b
    return joined
