# Which of some affine functions the C may find to be the largest, when it has each only roughly.

cdef struct Choice:
    # A row or a member's place, and the side that it takes if its function wins.
    int place, side


cdef struct Contest:
    Py_ssize_t d, count
    # Affine, one for each choice: what the C may make of its function, at most and at least, and
    # the function itself. One that the C may overlook has the least value -inf, and is taken as
    # zero: it is the step of a member that barely moves, and so can block only at once.
    double* most
    double* least
    double* exact
    Choice* choices
    int* winners


cdef int open_contest(Contest* contest, Py_ssize_t room, Py_ssize_t d) except -1 nogil:
    # Freeing `most` frees all of it.
    contest.d, contest.count = d, 0
    contest.most = <double*>allocated(
        room * (3 * (d + 1) * sizeof(double) + sizeof(Choice) + sizeof(int))
    )
    contest.least, contest.exact = contest.most + room * (d + 1), contest.most + 2 * room * (d + 1)
    contest.choices = <Choice*>(contest.exact + room * (d + 1))
    contest.winners = <int*>(contest.choices + room)
    return 0


cdef void enter(
    Contest* contest, Choice choice, const double* f, const double* margin, bint is_sure
) noexcept nogil:
    cdef Py_ssize_t j, d = contest.d, at = contest.count * (d + 1)
    for j in range(d + 1):
        contest.exact[at + j] = f[j]
        contest.most[at + j], contest.least[at + j] = f[j] + margin[j], f[j] - margin[j]
    if not is_sure:
        contest.least[at + d] = -INFINITY
        clear(contest.exact + at, d + 1)
    contest.choices[contest.count] = choice
    contest.count += 1


cdef inline bint cut_by_rival(
    Polytope* shape, const Contest* contest, Py_ssize_t winner, Py_ssize_t rival
) noexcept nogil:
    # Keep the points at which `winner` may be at least `rival`.
    cdef Py_ssize_t j, d = shape.d
    cdef double[MOST_PARAMETERS + 1] cut
    if rival == winner or contest.least[rival * (d + 1) + d] == -INFINITY:
        return True
    for j in range(d + 1):
        cut[j] = contest.least[rival * (d + 1) + j] - contest.most[winner * (d + 1) + j]
    return cut_polytope(shape, cut)


cdef Py_ssize_t leader_at(const Contest* contest, const double* point, double floor) noexcept nogil:
    # The winner whose least value is the largest there; -1 unless that is above `floor`.
    cdef Py_ssize_t k, leader = -1, d = contest.d
    cdef double value
    for k in range(contest.count):
        value = affine_at(contest.least + contest.winners[k] * (d + 1), point, d)
        if value > floor:
            floor, leader = value, contest.winners[k]
    return leader


cdef bint may_be_largest(
    Polytope* shape, const Contest* contest, Py_ssize_t winner, const Vertex* start
) noexcept nogil:
    # Rivals are brought in one at a time, each the largest at the point found so far.
    cdef Py_ssize_t rival, d = shape.d
    cdef Vertex at
    copy_vertex(&at, start, d)
    for _ in range(contest.count):
        rival = leader_at(
            contest, at.point, affine_at(contest.most + winner * (d + 1), at.point, d)
        )
        if rival < 0:
            break
        if not (cut_by_rival(shape, contest, winner, rival) and move_inside(shape, &at, INFINITY)):
            return False
    return True


cdef void find_winners(
    Polytope* shape, Contest* contest, const double* centre, const Vertex* start
) noexcept nogil:
    # Leave in `winners` and `count` those that are not proven to be below another all over the
    # polytope. `start` is a vertex of one that it was cut from.
    cdef Py_ssize_t i, k, favourite, found = 0, rows = shape.count
    cdef Vertex inside
    for i in range(contest.count):
        contest.winners[i] = <int>i
    favourite = leader_at(contest, centre, -INFINITY)
    for i in range(contest.count):
        if favourite < 0 or cut_by_rival(shape, contest, i, favourite):
            contest.winners[found] = <int>i
            found += 1
        shape.count = rows
    contest.count = found
    if found < 2:
        return
    copy_vertex(&inside, start, shape.d)
    if not move_inside(shape, &inside, INFINITY):
        contest.count = 0
    for k in range(contest.count - 1, -1, -1):
        if not may_be_largest(shape, contest, contest.winners[k], &inside):
            contest.count -= 1
            contest.winners[k] = contest.winners[contest.count]
        shape.count = rows


cdef bint cut_to_winner(Polytope* shape, const Contest* contest, Py_ssize_t winner) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(contest.count):
        if not cut_by_rival(shape, contest, winner, contest.winners[k]):
            return False
    return True
