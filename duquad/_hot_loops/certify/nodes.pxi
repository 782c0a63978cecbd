# A node is a polytope of parameters on which the loop has just reached one working set's own
# solution, with the work done so far. Its record is a NodeHead, the path's `peak`, the members'
# rows and sides, and the polytope's box and further rows. A path is the loop's state between two
# nodes.

cdef struct NodeHead:
    # `ordered` is 0 once nodes were merged, whose members may stand in different orders.
    double iterations, flops, reach, ordered, landmark, landmark_due, residue, members, rows


cdef struct Path:
    Members members
    Py_ssize_t iterations, flops, entering
    int heading, direction
    bint ordered
    # By soft row: whether it has crossed its kink since the last node.
    char* crossed
    # The key of an earlier set. To meet it again is to go round in a circle. As in Brent's
    # method, a new one is taken each time that the iterations have doubled.
    double landmark, landmark_due
    # How much larger than now the multipliers have been. Their rounding stays in the move.
    double residue
    # The greatest speed of a member that the C may overlook in this step.
    double overlooked
    # Affine in the parameters: each member's multiplier, what is left of the violation, and the
    # largest size that the multipliers have had.
    double* multipliers
    double* violation
    double* peak


cdef struct Pile:
    double* values
    Py_ssize_t size, room


cdef double* grow_pile(Pile* pile, Py_ssize_t more) except NULL nogil:
    cdef double* values
    if pile.size + more > pile.room:
        values = <double*>allocated(2 * (pile.size + more) * sizeof(double))
        if pile.size:
            copy(values, pile.values, pile.size)
        free(pile.values)
        pile.values, pile.room = values, 2 * (pile.size + more)
    pile.size += more
    return pile.values + pile.size - more


cdef object emptied(Pile* pile):
    values = copied(pile.values, pile.size)
    pile.size = 0
    return values


cdef void* allocated(size_t size) except NULL nogil:
    cdef void* memory = malloc(size + 1)
    if memory == NULL:
        with gil:
            raise MemoryError("the partition does not fit into memory")
    return memory


cdef double key_of(const Members* members) noexcept nogil:
    # A hash of the set that ignores its order, in the 52 bits that a double holds.
    cdef uint64_t key = 0, mixed
    cdef Py_ssize_t k
    for k in range(members.count):
        mixed = (<uint64_t>members.rows[k] << 8) + <unsigned char>members.sides[k]
        mixed *= 0x9E3779B97F4A7C15ULL
        mixed = (mixed ^ (mixed >> 29)) * 0xBF58476D1CE4E5B9ULL
        key += mixed ^ (mixed >> 32)
    return <double>(key >> 12)


cdef inline Py_ssize_t head_size(Py_ssize_t d) noexcept nogil:
    # The doubles in a record before its members.
    return sizeof(NodeHead) // sizeof(double) + d + 1
