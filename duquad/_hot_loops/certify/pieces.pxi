# Linear programs on many polytopes at once, for the proofs that Python puts together.

def most_on_pieces(common, boxes, rows, starts, functions, double enough):
    """Proven upper bounds of affine functions on pieces of a polytope, and the points found.

    The polytope is where the `common` rows are at most zero. Piece i is its part within
    `boxes[i]`, which is (low, high) and within ±1, and within the `rows` from `starts[i, 0]` up to
    `starts[i, 1]`. All rows have unit 1-norm. `functions[i]` are the piece's own. A bound is -inf
    on an empty piece, and need not be tight once it is below `enough`.
    """
    cdef Py_ssize_t pieces = functions.shape[0], each = functions.shape[1]
    cdef Py_ssize_t d = functions.shape[2] - 1, shared = len(common), total = len(rows)
    cdef Py_ssize_t i, k, at, own, longest = 0
    if not 0 < d <= MOST_PARAMETERS:
        raise ValueError(f"expected 1 to {MOST_PARAMETERS} dimensions")
    flat = [cnp.PyArray_Ravel(array, cnp.NPY_CORDER) for array in (boxes, rows, starts, functions)]
    cdef const double* box = vector_data(flat[0], 2 * d * pieces)
    cdef const double* row = vector_data(flat[1], total * (d + 1))
    cdef const double* start = vector_data(flat[2], 2 * pieces)
    cdef const double* f = vector_data(flat[3], pieces * each * (d + 1))
    for i in range(pieces):
        if not 0 <= start[2 * i] <= start[2 * i + 1] <= total:
            raise ValueError("rows out of range")
        longest = max(longest, <Py_ssize_t>(start[2 * i + 1] - start[2 * i]))
    cdef cnp.ndarray bounds = new_array(pieces * each, cnp.NPY_DOUBLE)
    cdef cnp.ndarray points = new_array(pieces * each * d, cnp.NPY_DOUBLE)
    cdef cnp.ndarray memory = new_array((2 * d + shared + longest) * (d + 1), cnp.NPY_DOUBLE)
    cdef double* bound = doubles(bounds)
    cdef double* point = doubles(points)
    cdef Polytope shape
    shape.d, shape.rows = d, doubles(memory)
    copy(shape.rows + 2 * d * (d + 1), rows_data(common, shared, d + 1), shared * (d + 1))
    clear(point, pieces * each * d)
    with nogil:
        for i in range(pieces):
            own = <Py_ssize_t>(start[2 * i + 1] - start[2 * i])
            shape.count = shape.room = 2 * d + shared + own
            copy(shape.low, box + 2 * i * d, d)
            copy(shape.high, box + (2 * i + 1) * d, d)
            write_box(&shape)
            copy(
                shape.rows + (2 * d + shared) * (d + 1), row + <Py_ssize_t>start[2 * i] * (d + 1),
                own * (d + 1),
            )
            for k in range(each):
                at = i * each + k
                bound[at] = box_most(&shape, f + at * (d + 1), 1.0)
                if k and bound[at - 1] == -INFINITY:
                    bound[at] = -INFINITY
                elif bound[at] > enough:
                    bound[at] = polytope_most(&shape, f + at * (d + 1), 1.0, point + at * d, enough)
    return bounds.reshape(pieces, each), points.reshape(pieces, each, d)
