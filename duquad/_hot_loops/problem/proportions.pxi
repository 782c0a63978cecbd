# The units of rows and variables relative to each other. They are the nodes of a graph whose edges
# are the entries of G, and all numbers here are logarithms to the base two.
#
# Like Curtis and Reid's scaling, this brings the entries near to one. But it starts from the data
# and not from the units given, so each step moves exactly with those, converged or not. And it
# gives little weight to an entry that disagrees with the rest, as rounding noise does.

cdef enum:
    SWEEPS = 4
    # A quantile is taken of at most this many numbers.
    SAMPLE = 31
    # An entry this far from one counts half.
    OUTLIER_BITS = 6
    # Costs and bounds differ for other reasons than units, so in a sweep they count as at most
    # this far off. That is enough to keep a long chain of rows from drifting.
    PULL_BITS = 3


cdef struct Edge:
    int node
    float offset  # what to add to that node's unit to make the entry one


cdef struct Nodes:
    # By stacked row, and ABSENT where there is none.
    Py_ssize_t p, size
    float* unit
    float* demand  # how far its bounds keep it from zero
    float* cap  # otherwise, its nearest bound that is not zero
    float* price  # |q|
    float* curvature  # diag(Q)
    float* row_size  # its largest entry
    float* scratch
    int* order  # the nodes, block after block
    int* queue
    int* start
    Edge* edges
    char* is_driven


cdef struct Levels:
    # Typical values of some nodes' data, in their units.
    float demand
    float price
    float curvature


cdef float quantile(const float* values, Py_ssize_t count, double share) noexcept nogil:
    cdef float[SAMPLE] ordered
    cdef Py_ssize_t taken = min(count, SAMPLE), k, at
    cdef double place = 0.5
    cdef float value
    for k in range(taken):
        # Multiples of the golden ratio do not fall in step with a model's pattern.
        place += 0.6180339887498949
        place -= <int>place
        value = values[k] if count <= SAMPLE else values[<Py_ssize_t>(place * count)]
        at = k
        while at and ordered[at - 1] > value:
            ordered[at] = ordered[at - 1]
            at -= 1
        ordered[at] = value
    return ordered[<Py_ssize_t>(share * (taken - 0.5))] if count else ABSENT


cdef Py_ssize_t gather(
    Nodes* nodes, const int* members, Py_ssize_t count, const float* data, float power
) noexcept nogil:
    # scratch = data + power * unit, for the members that have it. Returns their number.
    cdef Py_ssize_t k, found = 0
    for k in range(count):
        nodes.scratch[found] = data[members[k]] + power * nodes.unit[members[k]]
        found += data[members[k]] != ABSENT
    return found


cdef inline float level(
    Nodes* nodes, const int* members, Py_ssize_t count, const float* data, float power, double share
) noexcept nogil:
    return quantile(nodes.scratch, gather(nodes, members, count, data, power), share)


cdef bint link(Nodes* nodes, Matrix G) noexcept nogil:
    cdef Py_ssize_t p = nodes.p, i, j, k
    cdef int* start = nodes.start
    cdef float entry
    nodes.edges = <Edge*>malloc((2 * G.row_start(p) + 1) * sizeof(Edge))
    if nodes.edges == NULL:
        return False
    memset(start, 0, (nodes.size + 2) * sizeof(int))
    for i in range(p):
        for k in range(G.row_start(i), G.row_start(i + 1)):
            start[i + 2] += G.value[k] != 0.0
            start[p + G.column_at(i, k) + 2] += G.value[k] != 0.0
    for i in range(nodes.size):
        start[i + 2] += start[i + 1]
    for i in range(p):
        for k in range(G.row_start(i), G.row_start(i + 1)):
            if G.value[k] != 0.0:
                j, entry = p + G.column_at(i, k), bits(G.value[k])
                nodes.edges[start[i + 1]] = Edge(<int>j, entry)
                nodes.edges[start[j + 1]] = Edge(<int>i, -entry)
                start[i + 1] += 1
                start[j + 1] += 1
    return True


cdef Py_ssize_t spread(Nodes* nodes, int* members, int first) noexcept nogil:
    # Lists the nodes that G connects to `first`, and marks them as waiting for a unit.
    cdef Py_ssize_t count = 1, at = 0, k
    members[0], nodes.unit[first] = first, WAITING
    while at < count:
        for k in range(nodes.start[members[at]], nodes.start[members[at] + 1]):
            if nodes.unit[nodes.edges[k].node] == ABSENT:
                members[count] = nodes.edges[k].node
                nodes.unit[members[count]] = WAITING
                count += 1
        at += 1
    return count


cdef void seed(Nodes* nodes, const int* members, Py_ssize_t count) noexcept nogil:
    # The commonest kind of data gives its nodes their units, and they the others.
    cdef Py_ssize_t demands = 0, prices = 0, curvatures = 0, end = 0, at = 0, k
    cdef const float* data = nodes.demand
    cdef float factor = 1.0, total, known
    cdef int node, other
    for k in range(count):
        demands += nodes.demand[members[k]] != ABSENT
        prices += nodes.price[members[k]] != ABSENT
        curvatures += nodes.curvature[members[k]] != ABSENT
    # Of the three, a curvature is least often small by chance.
    if 2 * curvatures >= max(prices, demands):
        data, factor = nodes.curvature, -0.5
    elif prices > demands:
        data, factor = nodes.price, -1.0
    for k in range(count):
        if data[members[k]] != ABSENT:
            nodes.unit[members[k]], nodes.queue[end] = factor * data[members[k]], members[k]
            end += 1
    if not end:
        nodes.unit[members[0]], nodes.queue[0], end = 0.0, members[0], 1
    while at < end:
        node, total, known = nodes.queue[at], 0.0, 0.0
        for k in range(nodes.start[node], nodes.start[node + 1]):
            other = nodes.edges[k].node
            if nodes.unit[other] == WAITING:
                nodes.unit[other], nodes.queue[end] = QUEUED, other
                end += 1
            elif nodes.unit[other] != QUEUED:
                total += nodes.unit[other] + nodes.edges[k].offset
                known += 1.0
        if nodes.unit[node] == QUEUED:
            nodes.unit[node] = total / known
        at += 1


cdef void sweep(Nodes* nodes, const int* members, Py_ssize_t count, float distrust) noexcept nogil:
    # Each node goes where its edges agree, and then halfway to where its own data is typical.
    cdef Levels typical = Levels(
        level(nodes, members, count, nodes.demand, -1.0, 0.5),
        level(nodes, members, count, nodes.price, 1.0, 0.5),
        level(nodes, members, count, nodes.curvature, 2.0, 0.5),
    )
    cdef Py_ssize_t at, k
    cdef float unit, off, weight, total, weights, wanted
    cdef int node
    for at in range(count):
        node, total, weights = members[at], 0.0, 0.0
        unit = nodes.unit[node]
        for k in range(nodes.start[node], nodes.start[node + 1]):
            off = nodes.unit[nodes.edges[k].node] + nodes.edges[k].offset - unit
            weight = <float>1.0 / (<float>1.0 + distrust * off * off)
            total += weight * off
            weights += weight
        wanted = unit = unit + total / weights
        if nodes.curvature[node] != ABSENT:
            wanted = 0.5 * (typical.curvature - nodes.curvature[node])
        elif nodes.demand[node] != ABSENT:
            wanted = nodes.demand[node] - typical.demand
        elif nodes.price[node] != ABSENT:
            wanted = typical.price - nodes.price[node]
        nodes.unit[node] = unit + 0.5 * clip(wanted - unit, -PULL_BITS, PULL_BITS)


cdef Py_ssize_t fit_part(Nodes* nodes, int* members, int first) noexcept nogil:
    # Fits the nodes that G connects to `first`, and returns their number.
    cdef Py_ssize_t count = spread(nodes, members, first), k
    seed(nodes, members, count)
    if count > 1:
        sweep(nodes, members, count, 0.0)
        for k in range(SWEEPS - 1):
            sweep(nodes, members, count, 1.0 / OUTLIER_BITS ** 2)
    # Parts that only Q connects are compared by their curvatures.
    cdef float curvature = level(nodes, members, count, nodes.curvature, 2.0, 0.5)
    if curvature != ABSENT:
        for k in range(count):
            nodes.unit[members[k]] -= 0.5 * curvature
    return count


cdef Py_ssize_t fit_block(Nodes* nodes, Matrix Q, int* members, int first) noexcept nogil:
    # The same for all that G or Q connects to it. An operator may connect any variables.
    cdef Py_ssize_t count = fit_part(nodes, members, first), at = 0, p = nodes.p, j, k
    cdef int other
    if Q.operator is not None:
        for other in range(nodes.size):
            if nodes.unit[other] == ABSENT:
                count += fit_part(nodes, members + count, other)
    while at < count < nodes.size:
        j = members[at] - p
        at += 1
        if j < 0:
            continue
        for k in range(Q.row_start(j), Q.row_start(j + 1)):
            other = <int>(p + Q.column_at(j, k))
            if nodes.unit[other] == ABSENT and Q.value[k] != 0.0:
                count += fit_part(nodes, members + count, other)
    return count
