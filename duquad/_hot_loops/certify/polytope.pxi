# A polytope in a few dimensions, and linear programs on it whose answers are proven on its data.
# An affine function is d coefficients and a constant. A row is one that is at most zero.

cdef enum:
    MOST_PARAMETERS = 64
    PIVOTS_PER_DIMENSION = 50

# Rows have unit 1-norm and the box is within ±1, so these are a few roundings.
cdef double SIMPLEX_TOLERANCE = 2e-15
cdef double LEAST_PIVOT = 1e-14
# A pivot this small beside another is passed over, since it would spoil the inverse.
cdef double LEAST_SHARE = 1e-9
# A pivot below this may be rounding, and is taken only if the polytope cannot be shown to be empty.
cdef double DOUBTFUL_PIVOT = 1e-7


cdef struct Polytope:
    # A cut that finds no room is left out, which only makes the polytope larger.
    Py_ssize_t d, count, room
    # The first 2d rows are the box: the upper ends, then the lower.
    double* rows
    double[MOST_PARAMETERS] low, high


# Where the dual simplex method stands. It can go on from there after further cuts.
cdef struct Vertex:
    Py_ssize_t[MOST_PARAMETERS] basis
    double[MOST_PARAMETERS] weights, point
    # inverse[k] is the edge along which basic row k rises by one and the others stay.
    double[MOST_PARAMETERS * MOST_PARAMETERS] inverse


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
    if box_most(shape, f, 1.0) > 0.0 and shape.count < shape.room:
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


cdef void start_at_corner(
    const Polytope* shape, const double* f, double sign, Vertex* at
) noexcept nogil:
    # The corner of the box with the largest sign * f.
    cdef Py_ssize_t j, d = shape.d
    clear(at.inverse, d * d)
    for j in range(d):
        at.weights[j] = fabs(f[j])
        if sign * f[j] >= 0.0:
            at.basis[j], at.inverse[j * d + j], at.point[j] = j, 1.0, shape.high[j]
        else:
            at.basis[j], at.inverse[j * d + j], at.point[j] = d + j, -1.0, shape.low[j]


cdef inline void copy_vertex(Vertex* to, const Vertex* source, Py_ssize_t d) noexcept nogil:
    memcpy(to.basis, source.basis, d * sizeof(Py_ssize_t))
    copy(to.weights, source.weights, d)
    copy(to.point, source.point, d)
    copy(to.inverse, source.inverse, d * d)


cdef bint shows_empty(
    const Polytope* shape, const Vertex* at, const double* row, const double* shares
) noexcept nogil:
    # Whether the basic rows, with minus these `shares` of `row`, prove that it is positive.
    cdef Py_ssize_t k
    cdef double[MOST_PARAMETERS] weights
    for k in range(shape.d):
        weights[k] = -shares[k]
    for _ in range(3):
        if combined_bound(shape, row, -1.0, at.basis, weights) < 0.0:
            return True
        refine_weights(shape, row, -1.0, at.basis, at.inverse, weights)
    return False


cdef bint dual_simplex(
    const Polytope* shape, Vertex* at, double fall, dimension* _tag
) noexcept nogil:
    cdef Py_ssize_t i, j, k, entering, leaving
    cdef Py_ssize_t d = sizeof(dimension) if sizeof(dimension) > 1 else shape.d
    cdef double[MOST_PARAMETERS] shares, point, edge
    cdef double worst, value, ratio, least, pivot = 0.0
    cdef const double* row
    for j in range(d):
        point[j] = at.point[j]
    for _ in range(PIVOTS_PER_DIMENSION * d):
        worst, entering = SIMPLEX_TOLERANCE, -1
        for j in range(d):
            value = larger(point[j] - shape.high[j], shape.low[j] - point[j])
            if value > worst:
                worst = value
                entering = j if point[j] > shape.high[j] else d + j
        for i in range(2 * d, shape.count):
            value = affine_at(shape.rows + i * (d + 1), point, d)
            if value > worst:
                worst, entering = value, i
        if entering < 0 or fall < 0.0:
            break
        row, leaving, ratio, least = shape.rows + entering * (d + 1), -1, INFINITY, LEAST_PIVOT
        for k in range(d):
            value = 0.0
            for j in range(d):
                value += row[j] * at.inverse[k * d + j]
            shares[k] = value
            least = larger(least, LEAST_SHARE * value)
        for k in range(d):
            value = shares[k]
            if value > least and (
                at.weights[k] < ratio * value or (at.weights[k] == 0.0 and value > pivot)
            ):
                ratio, leaving, pivot = at.weights[k] / value, k, value
        if leaving < 0 or pivot < DOUBTFUL_PIVOT:
            if shows_empty(shape, at, row, shares):
                return False
            if leaving < 0:
                break
        value = 1.0 / pivot
        for j in range(d):
            edge[j] = value * at.inverse[leaving * d + j]
            point[j] -= worst * edge[j]
        for k in range(d):
            at.weights[k] = larger(at.weights[k] - ratio * shares[k], 0.0)
            for j in range(d):
                at.inverse[k * d + j] -= shares[k] * edge[j]
        for j in range(d):
            at.inverse[leaving * d + j] = edge[j]
        at.basis[leaving], at.weights[leaving] = entering, ratio
        fall -= ratio * worst
    for j in range(d):
        at.point[j] = point[j]
    return True


cdef bint move_inside(const Polytope* shape, Vertex* at, double fall) noexcept nogil:
    # To the best vertex, or until the objective has fallen by `fall`. False if the polytope is
    # proven empty. A failure leaves the point outside.
    if shape.d == 2:
        return dual_simplex(shape, at, fall, <TwoDimensions*>NULL)
    if shape.d == 3:
        return dual_simplex(shape, at, fall, <ThreeDimensions*>NULL)
    if shape.d == 4:
        return dual_simplex(shape, at, fall, <FourDimensions*>NULL)
    if shape.d == 5:
        return dual_simplex(shape, at, fall, <FiveDimensions*>NULL)
    if shape.d == 6:
        return dual_simplex(shape, at, fall, <SixDimensions*>NULL)
    return dual_simplex(shape, at, fall, <AnyDimension*>NULL)


cdef double polytope_most(
    const Polytope* shape, const double* f, double sign, double* point, double enough
) noexcept nogil:
    # At least the largest sign * f, or -inf if the polytope is proven empty. It stops at a bound
    # below `enough`, and leaves in `point` where. A failure only makes the bound larger.
    cdef Vertex at
    cdef double bound = box_most(shape, f, sign)
    start_at_corner(shape, f, sign, &at)
    cdef double fall = bound - enough + 1e-9 * fabs(bound)
    while move_inside(shape, &at, fall):
        copy(point, at.point, shape.d)
        bound = smaller(combined_bound(shape, f, sign, at.basis, at.weights), bound)
        if bound <= enough or fall == INFINITY or affine_at(f, point, shape.d) * sign > enough:
            refine_weights(shape, f, sign, at.basis, at.inverse, at.weights)
            return smaller(combined_bound(shape, f, sign, at.basis, at.weights), bound)
        # Rounding has spoilt the early stop.
        fall = INFINITY
    return -INFINITY


cdef bint tighten_box(Polytope* shape, double* extremes) noexcept nogil:
    # Shrink the box onto the polytope, and drop the rows that it then implies. `extremes` receives
    # the 2d points that touch it. False if the polytope is proven empty.
    cdef Py_ssize_t i, j, kept, d = shape.d
    cdef double[MOST_PARAMETERS + 1] axis
    clear(axis, d + 1)
    for j in range(d):
        axis[j] = 1.0
        shape.high[j] = polytope_most(shape, axis, 1.0, extremes + 2 * j * d, -INFINITY)
        if shape.high[j] < shape.low[j]:
            return False
        shape.rows[j * (d + 1) + d] = -shape.high[j]
        shape.low[j] = -polytope_most(shape, axis, -1.0, extremes + (2 * j + 1) * d, -INFINITY)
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
        if polytope_most(shape, row, 1.0, point, 0.0) > 0.0:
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


cdef inline void add_affine(
    double* sum, double weight, const double* f, Py_ssize_t d
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(d + 1):
        sum[j] += weight * f[j]


cdef inline void set_affine(
    double* to, double weight, const double* f, Py_ssize_t d
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(d + 1):
        to[j] = weight * f[j]
