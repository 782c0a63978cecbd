# The penalty of the rows, and the residuals of a point.

def moderate_copy(value, Py_ssize_t size, double limit):
    """A copy of a plain vector of this size whose entries' sizes sum to less than `limit`."""
    if not is_vector(value, size):
        return None
    cdef const double* entry = doubles(value)
    cdef double total = 0.0
    cdef Py_ssize_t j
    for j in range(size):
        total += fabs(entry[j])
    return copied(entry, size) if total < limit else None


def max_norm(vector):
    cdef Py_ssize_t n = len(vector), j
    cdef const double* entry = vector_data(vector, n)
    cdef double size = 0.0
    for j in range(n):
        size = larger(fabs(entry[j]), size)
    return size


def row_compliance(J, give):
    """The diagonal of J diag(give) J'."""
    cdef Py_ssize_t m = len(J), n = len(give), i, j
    cdef const double* row = rows_data(J, m, n)
    cdef const double* share = vector_data(give, n)
    cdef cnp.ndarray totals = new_array(m, cnp.NPY_DOUBLE)
    cdef cnp.ndarray scratch = new_array(n, cnp.NPY_DOUBLE)
    cdef double* total = doubles(totals)
    cdef double* scaled = doubles(scratch)
    with nogil:
        for i in range(m):
            for j in range(n):
                scaled[j] = share[j] * row[j]
            total[i] = dot(scaled, row, n)
            row += n
    return totals


def priced_relief(violations, y, other_violations, other_y):
    """How much less than another a point violates the rows, at the larger of their multipliers."""
    cdef Py_ssize_t m = len(y), i
    cdef const double* own = vector_data(violations, m)
    cdef const double* other = vector_data(other_violations, m)
    cdef const double* price = vector_data(y, m)
    cdef const double* other_price = vector_data(other_y, m)
    cdef double total = 0.0
    for i in range(m):
        total += larger(fabs(price[i]), fabs(other_price[i])) * (other[i] - own[i])
    return total


def penalty_value(values, y, weights, low, high):
    """What the rows add to f in the augmented Lagrangian."""
    cdef Py_ssize_t m = len(y), i
    cdef const double* value = vector_data(values, m)
    cdef const double* centre = vector_data(y, m)
    cdef const double* weight = vector_data(weights, m)
    cdef const double* least = vector_data(low, m)
    cdef const double* most = vector_data(high, m)
    cdef double total = 0.0, excess
    with nogil:
        for i in range(m):
            # The distance to the point of the bounds that is nearest to the shifted value.
            excess = clip(-centre[i] / weight[i], value[i] - most[i], value[i] - least[i])
            total += excess * (centre[i] + 0.5 * weight[i] * excess)
    return total


def box_normal(x, total, lb, ub, double near):
    """z, which cancels `total` where that presses x on a bound within `near`, and |z|'distance."""
    cdef Py_ssize_t n = len(x), j
    cdef const double* point = vector_data(x, n)
    cdef const double* slope = vector_data(total, n)
    cdef const double* least = vector_data(lb, n)
    cdef const double* most = vector_data(ub, n)
    cdef cnp.ndarray normal = new_array(n, cnp.NPY_DOUBLE)
    cdef double* z = doubles(normal)
    cdef double gap = 0.0, distance
    with nogil:
        for j in range(n):
            distance = point[j] - least[j] if slope[j] > 0.0 else most[j] - point[j]
            z[j] = 0.0
            if distance <= near + DBL_EPSILON * fabs(point[j]):
                z[j], gap = -slope[j], gap + fabs(slope[j]) * distance
    return normal, gap


def row_residuals(values, y, low, high):
    """Each row's violation, the largest, y'distance and |y|'|distance| to the pressed bounds."""
    cdef Py_ssize_t m = len(y), i
    cdef const double* value = vector_data(values, m)
    cdef const double* force = vector_data(y, m)
    cdef const double* least = vector_data(low, m)
    cdef const double* most = vector_data(high, m)
    cdef cnp.ndarray violations = new_array(m, cnp.NPY_DOUBLE)
    cdef double* violation = doubles(violations)
    cdef double worst = 0.0, total = 0.0, size = 0.0, term
    with nogil:
        for i in range(m):
            violation[i] = larger(larger(value[i] - most[i], least[i] - value[i]), 0.0)
            worst = larger(worst, violation[i])
            if force[i] != 0.0:
                term = force[i] * (value[i] - (most[i] if force[i] > 0.0 else least[i]))
                total, size = total + term, size + fabs(term)
    return violations, worst, total, size


def variable_residuals(x, gradient, pull, z):
    """For r = gradient + pull + z: ‖r‖, r'x, ‖x‖, max(‖gradient‖, ‖pull + z‖)."""
    cdef Py_ssize_t n = len(x), j
    cdef const double* point = vector_data(x, n)
    cdef const double* own = vector_data(gradient, n)
    cdef const double* rows = vector_data(pull, n)
    cdef const double* normal = vector_data(z, n)
    cdef double worst = 0.0, slope = 0.0, size = 0.0, terms = 0.0, residual
    with nogil:
        for j in range(n):
            residual = own[j] + rows[j] + normal[j]
            worst, slope = larger(worst, fabs(residual)), slope + residual * point[j]
            size = larger(size, fabs(point[j]))
            terms = larger(terms, larger(fabs(own[j]), fabs(rows[j] + normal[j])))
    return worst, slope, size, terms
