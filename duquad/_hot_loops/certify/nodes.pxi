# A node is a polytope of parameters on which the loop has just reached one working set's own
# solution, with the work done so far. Its record is a NodeHead, the members' rows and sides, and
# the polytope's box and further rows. A path is the loop's state between two nodes.

cdef struct NodeHead:
    # `ordered` is 0 once nodes were merged, whose members may stand in different orders.
    double iterations, flops, reach, ordered, members, rows


cdef struct Path:
    Members members
    Py_ssize_t iterations, flops, entering
    int heading, direction
    bint ordered
    # Affine in the parameters: each member's multiplier, and what is left of the violation.
    double* multipliers
    double* violation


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
        mixed = <uint64_t>(5 * members.rows[k] + members.sides[k] + 3) * 0x9E3779B97F4A7C15ULL
        mixed = (mixed ^ (mixed >> 29)) * 0xBF58476D1CE4E5B9ULL
        key += mixed ^ (mixed >> 32)
    return <double>(key >> 12)
