# One polytope that holds several: their common box, cut along the most telling of their normals.

cdef enum:
    # Normals tried and cuts kept, for each dimension. Each cut costs an LP a part.
    NORMALS_TRIED = 24
    NORMALS_KEPT = 6
    # So many of the parts' extreme points rank the normals.
    RANKING_POINTS = 100

# A cut must take this share of the cover's width along its normal.
cdef double USEFUL_DEPTH = 0.02


cdef struct Normal:
    double depth, most, width
    const double* row


cdef int deeper_first(const void* a, const void* b) noexcept nogil:
    cdef const Normal* first = <const Normal*>a
    cdef const Normal* second = <const Normal*>b
    if first.depth != second.depth:
        return -1 if first.depth > second.depth else 1
    return (first.row > second.row) - (first.row < second.row)


cdef void enclose_boxes(Polytope* cover, const Polytope* parts, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, j
    for j in range(cover.d):
        cover.low[j], cover.high[j] = INFINITY, -INFINITY
        for i in range(count):
            cover.low[j] = smaller(cover.low[j], parts[i].low[j])
            cover.high[j] = larger(cover.high[j], parts[i].high[j])
    cover.count = 2 * cover.d
    write_box(cover)


cdef void cut_around(
    Polytope* cover, const Polytope* parts, Py_ssize_t count, const double* extremes,
    Normal* normals,
) noexcept nogil:
    # The parts' 2d extreme points each rank the normals; LPs then place the cuts that are kept.
    # `normals` has room for all the parts' rows.
    cdef Py_ssize_t i, k, at, found = 0, kept = 0, d = cover.d
    cdef double[MOST_PARAMETERS + 1] cut
    cdef double[MOST_PARAMETERS] point
    # An odd stride visits every kind of extreme.
    cdef Py_ssize_t stride = (2 * d * count // RANKING_POINTS) | 1
    cdef double least, most, value, useful
    cdef const double* row
    for i in range(count):
        for k in range(2 * d, parts[i].count):
            row, least, most = parts[i].rows + k * (d + 1), INFINITY, 0.0
            for at in range(2 * d * count // stride):
                value = affine_at(row, extremes + at * stride * d, d)
                least, most = smaller(least, value), larger(most, value)
            value = larger(most - least, SIMPLEX_TOLERANCE)
            # Those that nearly hold for the other parts too are faces of the union.
            normals[found] = Normal(-most / value, most, value, row)
            found += 1
    qsort(normals, found, sizeof(Normal), deeper_first)
    for k in range(min(found, NORMALS_TRIED * d)):
        row, most = normals[k].row, normals[k].most
        useful = most + USEFUL_DEPTH * normals[k].width
        if polytope_most(cover, row, 1.0, point, useful) <= useful:
            continue
        for i in range(count):
            if box_most(&parts[i], row, 1.0) > most:
                most = larger(most, polytope_most(&parts[i], row, 1.0, point, most))
        copy(cut, row, d + 1)
        cut[d] -= most + DBL_EPSILON * (fabs(most) + fabs(cut[d]))
        cut_polytope(cover, cut)
        kept += 1
        if kept == NORMALS_KEPT * d:
            break
