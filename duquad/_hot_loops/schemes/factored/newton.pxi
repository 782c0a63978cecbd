# The per-element loops of the schemes that factorize.

def assemble_kkt(Matrix Q not None, Matrix G not None):
    """The upper triangle of ((Q, G'), (G, 0)) as CSC arrays (data, indices, indptr).

    Every column ends with its diagonal entry, stored even when it is zero.
    """
    cdef Py_ssize_t n = Q.rows, size = n + G.rows, i, j, k, at = 0
    cdef Py_ssize_t room = Q.entries // 2 + G.entries + size
    if room >= 2 ** 30:
        raise ValueError("the problem has too many entries to factorize")
    cdef cnp.ndarray values = new_array(room, cnp.NPY_DOUBLE)
    cdef cnp.ndarray indices = new_array(room, cnp.NPY_INT)
    cdef cnp.ndarray starts = new_array(size + 1, cnp.NPY_INT)
    cdef double* value = doubles(values)
    cdef int* row = integers(indices)
    cdef int* start = integers(starts)
    cdef double diagonal
    with nogil:
        for i in range(size):
            start[i], diagonal = at, 0.0
            if i < n:
                for k in range(Q.row_start(i), Q.row_start(i + 1)):
                    j = Q.column_at(i, k)
                    if j == i:
                        diagonal = Q.value[k]
                    elif j < i and Q.value[k] != 0.0:
                        value[at], row[at] = Q.value[k], j
                        at += 1
            else:
                for k in range(G.row_start(i - n), G.row_start(i - n + 1)):
                    if G.value[k] != 0.0:
                        value[at], row[at] = G.value[k], G.column_at(i - n, k)
                        at += 1
            value[at], row[at] = diagonal, i
            at += 1
        start[size] = at
    return values[:at], indices[:at], starts


def kkt_residual(Instance instance not None, row_weight, shift, softness, right, solution):
    """right - ((Q + shift, G'), (G, -softness)) @ solution, and its norm over that of `right`.

    The norms are in the scaled variables, with large diagonal entries scaled down to one.
    """
    cdef Py_ssize_t n = instance.n, p = instance.p, i
    cdef const double* weight = vector_data(row_weight, p + n)
    cdef const double* added = vector_data(shift, n)
    cdef const double* soft = vector_data(softness, p)
    cdef const double* b = vector_data(right, n + p)
    cdef const double* v = vector_data(solution, n + p)
    cdef cnp.ndarray residual = new_array(n + p, cnp.NPY_DOUBLE)
    cdef cnp.ndarray work = new_array(n, cnp.NPY_DOUBLE)
    cdef double* r = doubles(residual)
    cdef double* pull = doubles(work)
    cdef double norm = 0.0, size = 1e-300, scale
    with nogil:
        instance.Q.product(v, r)
        instance.G.product(v, r + n)
        instance.G.transposed_product(v + n, pull)
        for i in range(n):
            r[i] = b[i] - r[i] - added[i] * v[i] - pull[i]
            scale = 1.0 / (weight[p + i] + added[i])
            norm += scale * r[i] * r[i]
            size += scale * b[i] * b[i]
        r += n
        b += n
        for i in range(p):
            r[i] = b[i] - r[i] + soft[i] * v[n + i]
            scale = weight[i] / (1.0 + weight[i] * soft[i])
            norm += scale * r[i] * r[i]
            size += scale * b[i] * b[i]
    norm = sqrt(norm / size)
    return residual, smaller(norm, INFINITY)


def exact_line_search(above, below, change, penalty, double slope, double curvature):
    """The t > 0 that minimises a piecewise quadratic, and how many of its pieces changed.

    Its derivative is `slope` at 0, and grows by curvature * t and by
    change @ shrink(above + t * penalty * change, below + t * penalty * change).
    """
    cdef Py_ssize_t size = len(above), i, switched = 0
    cdef const double* upper = vector_data(above, size)
    cdef const double* lower = vector_data(below, size)
    cdef const double* d = vector_data(change, size)
    cdef const double* weight = vector_data(penalty, size)
    cdef double t = 1.0, left = 0.0, right = INFINITY, derivative, second, move, now, before
    with nogil:
        for _ in range(60):
            derivative, second, switched = slope + curvature * t, curvature, 0
            for i in range(size):
                move = t * weight[i] * d[i]
                before, now = shrink(upper[i], lower[i]), shrink(upper[i] + move, lower[i] + move)
                derivative += d[i] * (move if now * before > 0.0 else now - before)
                second += weight[i] * d[i] * d[i] * (now != 0.0)
                switched += (now * before <= 0.0) & (now != before) & (upper[i] != lower[i])
            if not fabs(derivative) > -1e-6 * slope:
                break
            if derivative > 0.0:
                right = t
            else:
                left = t
            t -= derivative / second
            if not left < t < right:
                t = 0.5 * (left + right) if left else 0.1 * right
    return t, switched


def factor_in_place(double[::1, :] matrix):
    """LAPACK's upper Cholesky factor, without the GIL. False if the matrix is not definite."""
    cdef int n = matrix.shape[0], failed = 0
    with nogil:
        dpotrf("U", &n, &matrix[0, 0], &n, &failed)
    return not failed


def add_outer_products(double[::1, :] matrix, double[:, ::1] rows):
    """The upper triangle of `matrix` += rows.T @ rows, without the GIL."""
    cdef int n = matrix.shape[0], count = rows.shape[0]
    cdef double one = 1.0
    if count:
        with nogil:
            dsyrk("U", "N", &n, &count, &one, &rows[0, 0], &n, &one, &matrix[0, 0], &n)
