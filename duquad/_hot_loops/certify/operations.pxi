# The additions, multiplications and divisions of embedded/working_set.h and parametric.h, function
# by function, in the certified build. Where a count depends on rounding, it is an upper bound.

cdef struct Layout:
    Py_ssize_t n, size, soft
    # Of each row without its trailing zeros.
    const int* lengths
    # Whether the threshold grows with the multipliers, as it does in float.
    bint is_spreading


cdef enum:
    # A row's side, as in the C: positive at its upper bound, and negative at its lower.
    OUTSIDE = 0
    HELD = 1
    GIVING_WAY = 2


cdef struct Members:
    Py_ssize_t count, reach
    int* rows
    int* sides


cdef inline bint is_yielding(int side) noexcept nogil:
    return side == GIVING_WAY or side == -GIVING_WAY


cdef inline int same_bound(int side, int manner) noexcept nogil:
    return manner if side > 0 else -manner


cdef inline Py_ssize_t forward_cost(Py_ssize_t count) noexcept nogil:
    return (count - 1) * (count + 2) if count else 0


cdef inline Py_ssize_t division_cost(Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    return forward_cost(count - first) + count - first + count * (count - 1)


cdef Py_ssize_t rows_cost(const Layout* layout, const Members* members) noexcept nogil:
    # One `add_row` for each member.
    cdef Py_ssize_t k, cost = 0
    for k in range(members.count):
        cost += 2 * layout.lengths[members.rows[k]]
    return cost


cdef Py_ssize_t admit_cost(
    const Layout* layout, const Members* members, bint careful
) noexcept nogil:
    # The entering row is already the last member. `careful` adds `distance_from_set`.
    cdef Py_ssize_t k, last = members.count - 1, length = layout.lengths[members.rows[last]]
    cdef Py_ssize_t cost = 2 * length + 4 + forward_cost(last) + 3 * last
    for k in range(last):
        cost += 2 * min(length, layout.lengths[members.rows[k]]) + 1
    if careful:
        cost += last * (last - 1) + division_cost(0, last) + 2 * last + 4 * members.reach + 4
        cost += 3 * rows_cost(layout, members) - 2 * length
        for k in range(members.count):
            cost += 8 * is_yielding(members.sides[k])
    return cost


cdef inline Py_ssize_t take_cost(Py_ssize_t later_members) noexcept nogil:
    return 2 * later_members * (later_members + 2)


cdef enum:
    # For each member that `first_blocking` weighs.
    CANDIDATE_COST = 4


cdef inline Py_ssize_t filter_cost(Py_ssize_t count) noexcept nogil:
    return count + 1


cdef inline Py_ssize_t blocking_cost(Py_ssize_t count) noexcept nogil:
    return filter_cost(count) + CANDIDATE_COST * count


cdef inline Py_ssize_t follow_cost(const Layout* layout, const Members* members) noexcept nogil:
    return 1 + 3 * members.count + rows_cost(layout, members)


cdef Py_ssize_t scan_cost(
    const Layout* layout, const Members* members, Py_ssize_t violated
) noexcept nogil:
    # `spread_threshold`, and `furthest_row`, which passes over the members.
    cdef Py_ssize_t i, cost = 2 * violated
    if layout.is_spreading:
        cost += 2 * members.count + 2
    if not members.reach:
        return cost
    for i in range(layout.size):
        cost += 2 * min(layout.lengths[i], members.reach) + 1
    return cost - rows_cost(layout, members) - members.count


cdef Py_ssize_t answer_cost(const Layout* layout, const Members* members) noexcept nogil:
    # `meets_bounds` and `publish_answer`, but for the length of the origin's offsets.
    cdef Py_ssize_t k, cost = rows_cost(layout, members) + layout.n + 2 * members.reach + 5
    if layout.is_spreading:
        cost += members.count
    for k in range(members.count):
        cost += 2 + 5 * (members.rows[k] < layout.soft) + 5 * is_yielding(members.sides[k])
    return cost


cdef inline Py_ssize_t dead_end_cost(Py_ssize_t count) noexcept nogil:
    return 6 * count + 2


cdef Py_ssize_t dearest_iteration(const Layout* layout) noexcept nogil:
    # On any path, with the fullest set of the longest rows, and with the solve's end.
    cdef Py_ssize_t n = layout.n, count = min(n + layout.soft + 1, layout.size)
    cdef Py_ssize_t rows = 2 * n * count, division = division_cost(0, count)
    cdef Py_ssize_t admit = 4 * rows + 2 * division + 14 * count + 6 * n + 8
    cdef Py_ssize_t scan = layout.size * (2 * n + 3), answer = rows + 12 * count + 3 * n + 5
    if layout.is_spreading:
        scan += 3 * count + 2
    return division + blocking_cost(count) + 2 * layout.soft + 1 + 3 * count + rows + max(
        2 * (take_cost(count) + admit), scan + max(admit, answer)
    )
