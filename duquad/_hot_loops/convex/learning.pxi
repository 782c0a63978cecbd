# Learning curvature from pairs of a step and the change of the gradient over it.


def secant_pair(x, gradient, next_x, next_gradient, reach):
    """The step s, the change y, s'y, |s| and |gradient|. It raises `reach` to each |s_j|."""
    cdef Py_ssize_t n = len(x), j
    cdef const double* start = vector_data(x, n)
    cdef const double* slope = vector_data(gradient, n)
    cdef double* longest = vector_data(reach, n)
    cdef cnp.ndarray step = copied(vector_data(next_x, n), n)
    cdef cnp.ndarray change = copied(vector_data(next_gradient, n), n)
    cdef double* s = doubles(step)
    cdef double* y = doubles(change)
    with nogil:
        for j in range(n):
            s[j] -= start[j]
            y[j] -= slope[j]
            longest[j] = larger(longest[j], fabs(s[j]))
    return step, change, dot(s, y, n), sqrt(dot(s, s, n)), sqrt(dot(slope, slope, n))


def curvature_floor(gradient, pull, x, reach, double share):
    """`share` of each variable's terms over its length, and one curvature that suits them all."""
    cdef Py_ssize_t n = len(x), j
    cdef const double* first = vector_data(gradient, n)
    cdef const double* second = vector_data(pull, n)
    cdef const double* point = vector_data(x, n)
    cdef const double* moved = vector_data(reach, n)
    cdef cnp.ndarray floors = new_array(n, cnp.NPY_DOUBLE)
    cdef double* floor = doubles(floors)
    cdef double longest = 0.0, steepest = 0.0, least_energy = INFINITY, length, terms
    with nogil:
        for j in range(n):
            longest = larger(longest, fabs(point[j]) + moved[j])
        longest = longest if longest else 1.0
        for j in range(n):
            length = fabs(point[j]) + moved[j]
            floor[j] = length if length else longest
            terms = larger(fabs(first[j]), fabs(second[j]))
            steepest = larger(steepest, terms)
            if terms:
                least_energy = smaller(least_energy, terms * floor[j])
        least_energy = least_energy if steepest else 1.0
        for j in range(n):
            terms = larger(fabs(first[j]), fabs(second[j]))
            # A variable without terms, such as a slack, is taken to cost as the cheapest other.
            floor[j] = share * (terms if terms else least_energy / floor[j]) / floor[j]
    steepest = steepest if steepest else 1.0
    return floors, steepest / larger(longest, 1.0)


def learn_diagonal(
    diagonal, squares, step, change, double weight, double forgetting, double flattening
):
    """Set `diagonal` to sqrt(Σ change² / Σ step²). `squares` holds the two fading sums."""
    cdef Py_ssize_t n = len(step), j, known = 0
    cdef double* entry = vector_data(diagonal, n)
    cdef double* steps = rows_data(squares, 2, n)
    cdef double* changes = steps + n
    cdef const double* s = vector_data(step, n)
    cdef const double* y = vector_data(change, n)
    cdef double growth = 0.0, ratio
    cdef bint has_unmoved = False
    with nogil:
        for j in range(n):
            has_unmoved |= s[j] == 0.0 and steps[j] == 0.0
        for j in range(n):
            if s[j] != 0.0:
                steps[j] = forgetting * steps[j] + weight * s[j] * s[j]
                changes[j] = forgetting * changes[j] + weight * y[j] * y[j]
                ratio = sqrt(changes[j] / steps[j])
                if not 0.0 < ratio < INFINITY:
                    # It has moved to no effect, so it enters linearly.
                    ratio = flattening * entry[j]
                elif has_unmoved:
                    growth += log(ratio / entry[j])
                    known += 1
                entry[j] = ratio
        # A variable that has never moved changes as the others do on average.
        if known:
            growth = exp(growth / known)
            for j in range(n):
                if steps[j] == 0.0:
                    entry[j] *= growth


def keep_pair(ring, Py_ssize_t arrived, step, change, double product):
    """Put the next pair into the ring, scaled to a product of one."""
    cdef Py_ssize_t n = len(step), places = len(ring), j
    cdef double* place = rows_data(ring, places, 2 * n) + arrived % places * 2 * n
    cdef const double* s = vector_data(step, n)
    cdef const double* y = vector_data(change, n)
    cdef double factor = 1.0 / sqrt(product)
    with nogil:
        for j in range(n):
            place[j], place[n + j] = factor * s[j], factor * y[j]


def learn_secants(secants, step, change, predicted, double flattening):
    """Set `secants` to change / step. Returns whether the old ones had beaten `predicted`.

    If a secant is negative the function is not separable: None, and nothing changes.
    """
    cdef Py_ssize_t n = len(step), j
    cdef double* secant = vector_data(secants, n)
    cdef const double* s = vector_data(step, n)
    cdef const double* y = vector_data(change, n)
    cdef const double* other = vector_data(predicted, n)
    cdef double lead = 0.0, own_miss, other_miss
    for j in range(n):
        if s[j] * y[j] < 0.0:
            return None
    with nogil:
        for j in range(n):
            own_miss, other_miss = y[j] - secant[j] * s[j], y[j] - other[j]
            lead += (other_miss * other_miss - own_miss * own_miss) / secant[j]
            if s[j] != 0.0:
                secant[j] = y[j] / s[j] if y[j] != 0.0 else flattening * secant[j]
    return lead > 0.0


def pooled_diagonal(diagonal, floor, double noise):
    """Raise `diagonal` to `floor`. Return it with `noise` taken from its logarithms' variance."""
    cdef Py_ssize_t n = len(diagonal), j
    cdef double* entry = vector_data(diagonal, n)
    cdef const double* least = vector_data(floor, n)
    cdef cnp.ndarray pooled = new_array(n, cnp.NPY_DOUBLE)
    cdef double* logs = doubles(pooled)
    cdef double mean = 0.0, variance = 0.0, kept
    with nogil:
        for j in range(n):
            entry[j] = larger(entry[j], least[j])
            logs[j] = log(entry[j])
            mean += logs[j] / n
        for j in range(n):
            variance += (logs[j] - mean) * (logs[j] - mean) / n
        kept = 1.0 - noise / variance if variance > noise else 0.0
        for j in range(n):
            logs[j] = larger(exp(mean + kept * (logs[j] - mean)), least[j])
    return pooled


def dense_bfgs(diagonal, ring, Py_ssize_t arrived):
    """The BFGS matrix from a diagonal and a ring of rows (s, y) with s'y = 1."""
    cdef Py_ssize_t n = len(diagonal), places = len(ring), i, j, k
    cdef const double* first = vector_data(diagonal, n)
    cdef const double* pairs = rows_data(ring, places, 2 * n)
    cdef const double* s
    cdef const double* y
    cdef cnp.npy_intp[2] shape = [n, n]
    cdef cnp.ndarray matrix = cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)
    cdef cnp.ndarray scratch = new_array(n, cnp.NPY_DOUBLE)
    cdef double* B = doubles(matrix)
    cdef double* bend = doubles(scratch)
    cdef double* row
    cdef double energy, gain, loss
    with nogil:
        for i in range(n):
            B[i * n + i] = first[i]
        for k in range(max(arrived - places, 0), arrived):
            s = pairs + k % places * 2 * n
            y = s + n
            for i in range(n):
                bend[i] = dot(B + i * n, s, n)
            energy = dot(bend, s, n)
            if not energy > 0.0:
                continue
            # B += yy' - Bs s'B / s'Bs
            for i in range(n):
                row, gain, loss = B + i * n, y[i], bend[i] / energy
                for j in range(n):
                    row[j] += gain * y[j] - loss * bend[j]
    return matrix
