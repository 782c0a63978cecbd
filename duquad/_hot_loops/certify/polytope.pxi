# A polytope in a few dimensions, and linear programs on it whose answers are proven on its data.
# An affine function is d coefficients and a constant. A row is one that is at most zero.

cdef enum:
    MOST_PARAMETERS = 16
    # A cut that finds no room is left out, which only makes the polytope larger.
    MOST_CUTS = 2048
    MOST_PIVOTS = 200

# Rows have unit 1-norm and the box is within ±1, so these are a few roundings.
cdef double SIMPLEX_TOLERANCE = 2e-15
cdef double LEAST_PIVOT = 1e-14


cdef struct Polytope:
    Py_ssize_t d, count
    # The first 2d rows are the box: the upper ends, then the lower.
    double* rows
    double[MOST_PARAMETERS] low, high


# Types whose size tells the simplex method its dimension at compile time, which halves its work.
cdef struct AnyDimension:
    char[1] size
cdef struct TwoDimensions:
    char[2] size
cdef struct ThreeDimensions:
    char[3] size
cdef struct FourDimensions:
    char[4] size
cdef struct FiveDimensions:
    char[5] size
cdef struct SixDimensions:
    char[6] size

ctypedef fused dimension:
    AnyDimension
    TwoDimensions
    ThreeDimensions
    FourDimensions
    FiveDimensions
    SixDimensions


cdef inline double affine_at(const double* f, const double* point, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t j
    cdef double value = f[d]
    for j in range(d):
        value += f[j] * point[j]
    return value


cdef inline double affine_size(const double* f, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t j
    cdef double size = 0.0
    for j in range(d + 1):
        size += fabs(f[j])
    return size


cdef inline double box_most(const Polytope* shape, const double* f, double sign) noexcept nogil:
    # The largest sign * f on the box.
    cdef Py_ssize_t j
    cdef double value = sign * f[shape.d]
    for j in range(shape.d):
        value += larger(sign * f[j] * shape.low[j], sign * f[j] * shape.high[j])
    return value


cdef void write_box(Polytope* shape) noexcept nogil:
    cdef Py_ssize_t j, d = shape.d
    clear(shape.rows, 2 * d * (d + 1))
    for j in range(d):
        shape.rows[j * (d + 1) + j], shape.rows[j * (d + 1) + d] = 1.0, -shape.high[j]
        shape.rows[(d + j) * (d + 1) + j], shape.rows[(d + j) * (d + 1) + d] = -1.0, shape.low[j]


cdef bint cut_polytope(Polytope* shape, const double* f) noexcept nogil:
    # Add f <= 0. False if no point of the box satisfies it.
    cdef Py_ssize_t j, d = shape.d
    cdef double* row = shape.rows + shape.count * (d + 1)
    cdef double scale = 0.0
    if box_most(shape, f, -1.0) < 0.0:
        return False
    if box_most(shape, f, 1.0) > 0.0 and shape.count < MOST_CUTS:
        for j in range(d):
            scale += fabs(f[j])
        scale = 1.0 / scale
        for j in range(d + 1):
            row[j] = scale * f[j]
        shape.count += 1
    return True


cdef double combined_bound(
    const Polytope* shape, const double* f, double sign, const Py_ssize_t* basis,
    const double* weights,
) noexcept nogil:
    # At least sign * f on the polytope, for any weights: the largest sign * f - weights @ rows
    # on the box, with its rounding.
    cdef Py_ssize_t j, k, d = shape.d
    cdef double[MOST_PARAMETERS + 1] rest
    cdef double terms = affine_size(f, d)
    cdef const double* row
    for j in range(d + 1):
        rest[j] = sign * f[j]
    for k in range(d):
        if weights[k] > 0.0:
            row = shape.rows + basis[k] * (d + 1)
            terms += weights[k] * (1.0 + fabs(row[d]))
            for j in range(d + 1):
                rest[j] -= weights[k] * row[j]
    return box_most(shape, rest, 1.0) + (d + 2) * DBL_EPSILON * terms


cdef void refine_weights(
    const Polytope* shape, const double* f, double sign, const Py_ssize_t* basis,
    const double* inverse, double* weights,
) noexcept nogil:
    # weights += (sign * f - weights @ rows) @ inverse
    cdef Py_ssize_t j, k, d = shape.d
    cdef double[MOST_PARAMETERS] rest
    for j in range(d):
        rest[j] = sign * f[j]
        for k in range(d):
            rest[j] -= weights[k] * shape.rows[basis[k] * (d + 1) + j]
    for k in range(d):
        for j in range(d):
            weights[k] += rest[j] * inverse[k * d + j]


cdef double dual_simplex(
    const Polytope* shape, const double* f, double sign, double* vertex, dimension* _tag
) noexcept nogil:
    cdef Py_ssize_t i, j, k, entering, leaving
    cdef Py_ssize_t d = sizeof(dimension) if sizeof(dimension) > 1 else shape.d
    cdef Py_ssize_t[MOST_PARAMETERS] basis
    cdef double[MOST_PARAMETERS] weights, shares, point
    # inverse[k] is the edge along which basic row k rises by one and the others stay.
    cdef double[MOST_PARAMETERS * MOST_PARAMETERS] inverse
    cdef double worst, value, ratio, pivot = 0.0
    cdef const double* row
    cdef double* edge
    clear(inverse, d * d)
    for j in range(d):
        weights[j] = fabs(f[j])
        if sign * f[j] >= 0.0:
            basis[j], inverse[j * d + j], point[j] = j, 1.0, shape.high[j]
        else:
            basis[j], inverse[j * d + j], point[j] = d + j, -1.0, shape.low[j]
    for _ in range(MOST_PIVOTS):
        worst, entering = SIMPLEX_TOLERANCE, -1
        for j in range(d):
            value = larger(point[j] - shape.high[j], shape.low[j] - point[j])
            if value > worst:
                worst, entering = value, j if point[j] > shape.high[j] else d + j
        for i in range(2 * d, shape.count):
            value = affine_at(shape.rows + i * (d + 1), point, d)
            if value > worst:
                worst, entering = value, i
        if entering < 0:
            break
        row, leaving, ratio = shape.rows + entering * (d + 1), -1, INFINITY
        for k in range(d):
            value = 0.0
            for j in range(d):
                value += row[j] * inverse[k * d + j]
            shares[k] = value
            if value > LEAST_PIVOT and (
                weights[k] < ratio * value or (weights[k] == 0.0 and value > pivot)
            ):
                ratio, leaving, pivot = weights[k] / value, k, value
        if leaving < 0:
            for k in range(d):
                shares[k] = -shares[k]
            for _ in range(3):
                if combined_bound(shape, row, -1.0, basis, shares) < 0.0:
                    return -INFINITY
                refine_weights(shape, row, -1.0, basis, inverse, shares)
            break
        edge, value = &inverse[leaving * d], 1.0 / pivot
        for j in range(d):
            edge[j] *= value
            point[j] -= worst * edge[j]
        for k in range(d):
            if k != leaving:
                weights[k] = larger(weights[k] - ratio * shares[k], 0.0)
                for j in range(d):
                    inverse[k * d + j] -= shares[k] * edge[j]
        basis[leaving], weights[leaving] = entering, ratio
    for j in range(d):
        vertex[j] = point[j]
    return smaller(combined_bound(shape, f, sign, basis, weights), box_most(shape, f, sign))


cdef double polytope_most(
    const Polytope* shape, const double* f, double sign, double* vertex
) noexcept nogil:
    # At least the largest sign * f, or -inf if the polytope is proven empty. Otherwise `vertex`
    # receives where the search ended. A failure only makes the bound larger.
    if shape.d == 2:
        return dual_simplex(shape, f, sign, vertex, <TwoDimensions*>NULL)
    if shape.d == 3:
        return dual_simplex(shape, f, sign, vertex, <ThreeDimensions*>NULL)
    if shape.d == 4:
        return dual_simplex(shape, f, sign, vertex, <FourDimensions*>NULL)
    if shape.d == 5:
        return dual_simplex(shape, f, sign, vertex, <FiveDimensions*>NULL)
    if shape.d == 6:
        return dual_simplex(shape, f, sign, vertex, <SixDimensions*>NULL)
    return dual_simplex(shape, f, sign, vertex, <AnyDimension*>NULL)


cdef bint tighten_box(Polytope* shape, double* extremes) noexcept nogil:
    # Shrink the box onto the polytope, and drop the rows that it then implies. `extremes` receives
    # the 2d points that touch it. False if the polytope is proven empty.
    cdef Py_ssize_t i, j, kept, d = shape.d
    cdef double[MOST_PARAMETERS + 1] axis
    clear(axis, d + 1)
    for j in range(d):
        axis[j] = 1.0
        shape.high[j] = polytope_most(shape, axis, 1.0, extremes + 2 * j * d)
        if shape.high[j] < shape.low[j]:
            return False
        shape.rows[j * (d + 1) + d] = -shape.high[j]
        shape.low[j] = -polytope_most(shape, axis, -1.0, extremes + (2 * j + 1) * d)
        if shape.high[j] < shape.low[j]:
            return False
        shape.rows[(d + j) * (d + 1) + d], axis[j] = shape.low[j], 0.0
    kept = 2 * d
    for i in range(2 * d, shape.count):
        if box_most(shape, shape.rows + i * (d + 1), 1.0) > 0.0:
            memmove(shape.rows + kept * (d + 1), shape.rows + i * (d + 1), (d + 1) * sizeof(double))
            kept += 1
    shape.count = kept
    return True


cdef void drop_implied_rows(Polytope* shape) noexcept nogil:
    cdef Py_ssize_t i, d = shape.d
    cdef double[MOST_PARAMETERS + 1] row
    cdef double[MOST_PARAMETERS] point
    for i in range(shape.count - 1, 2 * d - 1, -1):
        shape.count -= 1
        copy(row, shape.rows + i * (d + 1), d + 1)
        if i < shape.count:
            copy(shape.rows + i * (d + 1), shape.rows + shape.count * (d + 1), d + 1)
        if polytope_most(shape, row, 1.0, point) > 0.0:
            copy(shape.rows + shape.count * (d + 1), row, d + 1)
            shape.count += 1


cdef void move_inwards(const Polytope* shape, double* point) noexcept nogil:
    # To the middle of its chord along each axis in turn.
    cdef Py_ssize_t i, j, d = shape.d
    cdef double ahead, behind, room
    cdef const double* row
    for j in range(d):
        ahead, behind = INFINITY, -INFINITY
        for i in range(shape.count):
            row = shape.rows + i * (d + 1)
            room = larger(-affine_at(row, point, d), 0.0)
            if row[j] > 0.0:
                ahead = smaller(ahead, room / row[j])
            elif row[j] < 0.0:
                behind = larger(behind, room / row[j])
        point[j] = clip(point[j] + 0.5 * (ahead + behind), shape.low[j], shape.high[j])


cdef inline bint cut_by_rival(
    Polytope* shape, const double* functions, const double* above, const double* below,
    Py_ssize_t winner, Py_ssize_t rival, double* cut,
) noexcept nogil:
    # Keep the points at which `winner` may be at least `rival`.
    cdef Py_ssize_t j, d = shape.d
    if rival == winner or below[rival] == INFINITY:
        return True
    for j in range(d + 1):
        cut[j] = functions[rival * (d + 1) + j] - functions[winner * (d + 1) + j]
    cut[d] -= above[winner] + below[rival]
    return cut_polytope(shape, cut)


cdef bint may_be_largest(
    Polytope* shape, const double* functions, const double* above, const double* below,
    Py_ssize_t winner, Py_ssize_t rival, const int* rivals, Py_ssize_t count,
) noexcept nogil:
    # Rivals are brought in one at a time, each the largest at the point found so far.
    cdef Py_ssize_t k, d = shape.d
    cdef double[MOST_PARAMETERS + 1] cut
    cdef double[MOST_PARAMETERS] point
    cdef double value, best
    copy(cut, functions + winner * (d + 1), d + 1)
    for _ in range(count):
        if not cut_by_rival(shape, functions, above, below, winner, rival, cut):
            return False
        if polytope_most(shape, cut, -1.0, point) == -INFINITY:
            return False
        best, rival = affine_at(functions + winner * (d + 1), point, d) + above[winner], -1
        for k in range(count):
            value = affine_at(functions + rivals[k] * (d + 1), point, d) - below[rivals[k]]
            if value > best:
                best, rival = value, rivals[k]
        if rival < 0:
            break
    return True


cdef Py_ssize_t possible_winners(
    Polytope* shape, const double* functions, const double* above, const double* below,
    Py_ssize_t count, const double* centre, int* winners,
) noexcept nogil:
    # The functions that are not proven to be below another all over the polytope, when each may be
    # up to `above` larger and `below` smaller than it is. Returns how many it left in `winners`.
    cdef Py_ssize_t i, k, favourite = 0, found = 0, rows = shape.count, d = shape.d
    cdef double[MOST_PARAMETERS + 1] cut
    cdef double value, best = -INFINITY
    for i in range(count):
        value = affine_at(functions + i * (d + 1), centre, d) - below[i]
        if value > best:
            best, favourite = value, i
    for i in range(count):
        if cut_by_rival(shape, functions, above, below, i, favourite, cut):
            winners[found] = i
            found += 1
        shape.count = rows
    for k in range(found - 1, -1, -1):
        if found > 1 and not may_be_largest(
            shape, functions, above, below, winners[k], favourite, winners, found
        ):
            found -= 1
            winners[k] = winners[found]
        shape.count = rows
    return found
