# A problem's own units: a power of two for each row, each variable, and the objective of each block
# that nothing connects to the rest. docs/units.md describes them.
#
# A unit that is too large lets a wrong point pass, and one that is too small only costs steps. So
# the data that decides is the smaller, and a large price or a loose bound changes nothing.

cdef extern from *:
    # No data, and two marks of a node that has no unit yet.
    const float ABSENT "1e30f", WAITING "2e30f", QUEUED "3e30f"
    # Too little to count in a sum of bits, and enough to show that something was added.
    const float TRACE "1e-20f"

cdef enum:
    # Caps this far above the least are taken to stand for infinity.
    LOOSE_BITS = 13
    # What is this far below another number is its rounding.
    NOISE_BITS = 40
    # Without the units given, it must be this far below two sizes that agree within the second.
    SURE_NOISE_BITS = 44
    AGREEING_BITS = 24
    # A price this far below the objective's unit raises its variable's unit, by at most the second.
    CHEAP_BITS = 8
    RAISE_BITS = 14
    # In plain data, how far below its rows' largest a column's entries may be, and all on average.
    PLAIN_COLUMN_BITS = 10
    PLAIN_MEAN_BITS = 5
    # How far other data may be from its median; on the side where chance can put it, the second.
    PLAIN_BITS = 8
    CHANCE_BITS = 20
    # Data far below the demands decides the size, unless those are this many times as many.
    OUTVOTED = 8
    # The units are found again when one number has changed by this, or all by the second.
    CHANGE_BITS = 10
    MEAN_CHANGE_BITS = 3
    NO_EXPONENT = -10000


cdef inline float bits(double value) noexcept nogil:
    # log2(abs(value)), to within 0.09, from its exponent and its leading digits.
    cdef uint64_t pattern = 0
    memcpy(&pattern, &value, sizeof(double))
    return <float>(<int>(pattern >> 32 & 0x7FFFFFFF) - (1023 << 20)) * <float>(1.0 / (1 << 20))


cdef inline short exponent(float logarithm) noexcept nogil:
    if logarithm == ABSENT:
        return NO_EXPONENT
    return <short>(<int>(clip(logarithm, -500.0, 500.0) + 1000.5) - 1000)


cdef inline double reach(Instance instance, Py_ssize_t i) noexcept nogil:
    # The size of the nearest bound that is not zero, or infinity.
    cdef double noise = 0.0, low = fabs(instance._low[i]), high = fabs(instance._high[i])
    if i < instance.p:
        noise = fabs(instance.data.g[i]) * power_of_two(-NOISE_BITS)
    return smaller(low if low > noise else INFINITY, high if high > noise else INFINITY)


cdef inline bint keeps_from_zero(Instance instance, Py_ssize_t i, double nearest) noexcept nogil:
    return instance._low[i] == nearest or instance._high[i] == -nearest


cdef inline float bits_if_any(double value) noexcept nogil:
    return bits(value) if 0.0 < value < INFINITY else ABSENT


cdef void read_data(Nodes* nodes, Instance instance) noexcept nogil:
    cdef Py_ssize_t p = instance.p, i
    cdef double nearest
    cdef float size
    cdef bint is_demand
    for i in range(nodes.size):
        nearest = reach(instance, i)
        size = bits_if_any(nearest)
        is_demand = keeps_from_zero(instance, i, nearest)
        nodes.demand[i] = size if is_demand else ABSENT
        nodes.cap[i] = ABSENT if is_demand else size
        nodes.price[i] = nodes.curvature[i] = nodes.unit[i] = ABSENT
        if i >= p:
            nodes.price[i] = bits_if_any(fabs(instance.data.q[i - p]))
            nodes.curvature[i] = bits_if_any(instance.typical_curvature[i - p])
        nodes.row_size[i] = 0.0
        if i < p and instance.proportions != NULL:
            nodes.row_size[i] = bits(instance.proportions[i])
        elif i < p:
            nodes.row_size[i] = bits(largest_term(instance.G, i, NULL))
        if nodes.row_size[i] == bits(0.0):
            nodes.demand[i] = nodes.cap[i] = ABSENT
        instance.units[i].reach, instance.is_demand[i] = exponent(size), is_demand
        instance.units[i].price = exponent(nodes.price[i])


cdef void forget_noise(Nodes* nodes) noexcept nogil:
    # Where data is computed, many a bound of zero comes out as 1e-16. It is that small beside one
    # and another size, or beside three demands: one huge number must not make noise of the rest.
    # Nor is a number of ordinary size noise, as it may be in another unit than those.
    cdef float first = -ABSENT, second = -ABSENT, third = -ABSENT, largest = -ABSENT, size
    cdef Py_ssize_t i
    for i in range(nodes.size):
        size = nodes.demand[i] - nodes.row_size[i]
        if min(nodes.demand[i], nodes.cap[i]) != ABSENT:
            largest = max(min(nodes.demand[i], nodes.cap[i]) - nodes.row_size[i], largest)
        if nodes.price[i] != ABSENT and nodes.curvature[i] != ABSENT:
            largest = max(nodes.price[i] - nodes.curvature[i], largest)
        if nodes.demand[i] != ABSENT and size > third:
            third, second, first = min(size, second), clip(size, second, first), max(size, first)
    size = min(max(third, min(largest, <float>0.0)) - NOISE_BITS, <float>-CHANCE_BITS)
    for i in range(nodes.size):
        if min(nodes.demand[i], nodes.cap[i]) - nodes.row_size[i] < size:
            nodes.demand[i] = nodes.cap[i] = ABSENT


cdef bint has_changed(Instance instance) noexcept nogil:
    # Whether the vectors are of another size than when the units were found.
    cdef Py_ssize_t p = instance.p, i, total = 0, count = 0, demands = 0, kept = 0, new = 0
    cdef int change, now
    cdef bint is_demand
    for i in range(p + instance.n):
        now = exponent(bits_if_any(reach(instance, i)))
        change = abs(now - instance.units[i].reach)
        is_demand = keeps_from_zero(instance, i, reach(instance, i))
        demands += instance.is_demand[i]
        kept += is_demand * instance.is_demand[i]
        new += is_demand
        count += now != NO_EXPONENT
        if i >= p:
            now = exponent(bits_if_any(fabs(instance.data.q[i - p])))
            change += abs(now - instance.units[i].price)
            count += now != NO_EXPONENT
        if change > CHANGE_BITS:
            return True
        total += change
    # Demands decide the size, so it also matters if most of them have come or gone.
    return total > MEAN_CHANGE_BITS * count or 2 * kept < max(demands, new)


cdef bint is_even(Nodes* nodes, const float* data, float below, float above) noexcept nogil:
    cdef Py_ssize_t i, count = 0
    cdef float least = ABSENT, most = -ABSENT
    for i in range(nodes.size):
        nodes.scratch[count] = data[i]
        count += data[i] != ABSENT
    for i in range(count):
        least, most = min(nodes.scratch[i], least), max(nodes.scratch[i], most)
    if most - least <= min(below, above):
        return True
    cdef float middle = quantile(nodes.scratch, count, 0.5)
    return middle - least <= below and most - middle <= above


cdef bint fit_plainly(Nodes* nodes, Matrix G) noexcept nogil:
    # One sweep from the given units. False unless those are plainly good enough for that.
    cdef Py_ssize_t p = nodes.p, n = nodes.size - p, i, j, k
    cdef float* column = nodes.unit + p
    cdef float* entries = nodes.scratch
    cdef float largest, total = 0.0, count = 0.0, tiny = 0.0
    if not (
        is_even(nodes, nodes.curvature, 2 * PLAIN_BITS, 2 * PLAIN_BITS)
        and is_even(nodes, nodes.price, ABSENT, PLAIN_BITS)
        and is_even(nodes, nodes.demand, CHANCE_BITS, PLAIN_BITS)
        and is_even(nodes, nodes.cap, CHANCE_BITS, ABSENT)
    ):
        return False
    # Among rows of one size, tiny entries are the rounding of zeros if they are the most. A few may
    # as well convert a unit, and are left to the full fit.
    cdef float noise = NOISE_BITS if is_even_by_rows(nodes) else ABSENT, below
    memset(column, 0, n * sizeof(float))
    memset(entries, 0, n * sizeof(float))
    for i in range(p):
        nodes.unit[i] = largest = nodes.row_size[i]
        for k in range(G.row_start(i), G.row_start(i + 1)):
            if G.value[k] != 0.0:
                j, below = G.column_at(i, k), largest - bits(G.value[k])
                column[j] += below if below < noise else TRACE
                entries[j] += below < noise
                tiny += below >= noise
    for j in range(n):
        if column[j] and not entries[j]:
            return False
        total, count = total + column[j], count + entries[j]
        column[j] /= max(entries[j], <float>1.0)
        if column[j] > PLAIN_COLUMN_BITS + PLAIN_MEAN_BITS * (entries[j] == 1.0):
            return False
    return total <= PLAIN_MEAN_BITS * count and not 0.0 < tiny < count


cdef bint is_even_by_rows(Nodes* nodes) noexcept nogil:
    cdef Py_ssize_t i
    cdef float least = ABSENT, most = -ABSENT
    for i in range(nodes.p):
        if nodes.row_size[i] != bits(0.0):
            least, most = min(nodes.row_size[i], least), max(nodes.row_size[i], most)
    return most - least <= 2 * PLAIN_BITS


cdef inline double largest_term(Matrix G, Py_ssize_t i, const double* unit) noexcept nogil:
    cdef Py_ssize_t k
    cdef double largest = 0.0
    for k in range(G.row_start(i), G.row_start(i + 1)):
        largest = larger(fabs(G.value[k]) * (unit[G.column_at(i, k)] if unit else 1.0), largest)
    return largest


cdef float least_caps(Nodes* nodes, const int* members, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t found = gather(nodes, members, count, nodes.cap, -1.0), kept = 0, k
    cdef float least = ABSENT
    for k in range(found):
        least = min(nodes.scratch[k], least)
    for k in range(found):
        nodes.scratch[kept] = nodes.scratch[k]
        kept += nodes.scratch[k] <= least + LOOSE_BITS
    return quantile(nodes.scratch, kept, 0.25)


cdef inline float unhindered(Nodes* nodes, int node) noexcept nogil:
    # How far a variable would go if no row held it, in its unit; or ABSENT.
    if nodes.price[node] == ABSENT or nodes.curvature[node] == ABSENT:
        return ABSENT
    return nodes.price[node] - nodes.curvature[node] - nodes.unit[node]


cdef inline bint agree_above(float first, float second, float floor) noexcept nogil:
    return floor < min(first, second) and max(first, second) < min(first, second) + AGREEING_BITS


cdef bint forget_own_noise(
    Nodes* nodes, Instance instance, const int* members, Py_ssize_t count
) noexcept nogil:
    # In whatever units it is given, a block's demands are noise if two other sizes say so. One
    # alone may be a loose bound, a tiny ridge or one huge number. True if any demand was dropped.
    cdef Py_ssize_t k, found = 0, unblocked = 0
    cdef int node
    cdef float size, least = ABSENT, largest = -ABSENT, most = -ABSENT
    for k in range(count):
        node = members[k]
        if nodes.demand[node] != ABSENT:
            size = nodes.demand[node] - nodes.unit[node]
            least, largest = min(size, least), max(size, largest)
        size = min(unhindered(nodes, node), nodes.cap[node] - nodes.unit[node])
        most = most if size == ABSENT else max(size, most)
    if not max(most, largest) > least + SURE_NOISE_BITS:
        return False
    cdef float floor = level(nodes, members, count, nodes.demand, -1.0, 0.25) + SURE_NOISE_BITS
    cdef float caps = least_caps(nodes, members, count)
    for k in range(count):
        node = members[k]
        nodes.scratch[found] = unhindered(nodes, node)
        if nodes.scratch[found] != ABSENT:
            found += 1
            if instance.data.q[node - nodes.p] > 0.0:
                unblocked += instance._low[node] < 0.0
            else:
                unblocked += instance._high[node] > 0.0
    cdef float free = quantile(nodes.scratch, found, 0.25)
    if agree_above(largest, min(caps, free), floor):
        size = min(largest, min(caps, free))
    elif 2 * unblocked > found and caps != ABSENT and agree_above(caps, free, floor):
        size = min(caps, free)
    else:
        return False
    for k in range(count):
        if nodes.demand[members[k]] - nodes.unit[members[k]] < size - AGREEING_BITS:
            nodes.demand[members[k]] = ABSENT
    return True


cdef void mark_driven(Nodes* nodes, Matrix G) noexcept nogil:
    # The variables that a row's demand moves. One with no cost would meet it for the others.
    cdef Py_ssize_t p = nodes.p, i, j, k
    cdef bint is_dear
    memset(nodes.is_driven, 0, nodes.size)
    for i in range(p):
        is_dear = nodes.demand[i] != ABSENT
        k = G.row_start(i)
        while is_dear and k < G.row_start(i + 1):
            j = p + G.column_at(i, k)
            is_dear = G.value[k] == 0.0 or min(nodes.price[j], nodes.curvature[j]) != ABSENT
            k += 1
        if is_dear:
            for k in range(G.row_start(i), G.row_start(i + 1)):
                nodes.is_driven[p + G.column_at(i, k)] |= G.value[k] != 0.0


cdef float despite_demands(
    Nodes* nodes, const int* members, Py_ssize_t count, float demand
) noexcept nogil:
    # A few large demands need not make the rest large. Its caps, or its own optima, may tell.
    cdef Py_ssize_t k, found = 0, demands = 0, small = 0
    cdef int node
    cdef float own
    for k in range(count):
        node = members[k]
        own = ABSENT if nodes.is_driven[node] else unhindered(nodes, node)
        nodes.scratch[found] = own
        found += demand - NOISE_BITS < own < ABSENT
        demands += nodes.demand[node] != ABSENT
        small += min(own, nodes.cap[node] - nodes.unit[node]) < demand - PLAIN_BITS
    if small * OUTVOTED < demands:
        return demand
    own = quantile(nodes.scratch, found, 0.25)
    own = min(least_caps(nodes, members, count), own)
    return own if own < demand - PLAIN_BITS else demand


cdef float extent(Nodes* nodes, const int* members, Py_ssize_t count) noexcept nogil:
    # What to add to a block's units, for them to be of the size of its solution; or ABSENT.
    cdef Py_ssize_t k, found = 0
    cdef float demand = level(nodes, members, count, nodes.demand, -1.0, 0.25), price, curvature
    if demand != ABSENT:
        return despite_demands(nodes, members, count, demand)
    for k in range(count):
        nodes.scratch[found] = unhindered(nodes, members[k])
        found += nodes.scratch[found] != ABSENT
    cdef float free = quantile(nodes.scratch, found, 0.25)
    if free == ABSENT:
        price = level(nodes, members, count, nodes.price, 1.0, 0.25)
        curvature = level(nodes, members, count, nodes.curvature, 2.0, 0.5)
        free = ABSENT if price == ABSENT or curvature == ABSENT else price - curvature
    return min(least_caps(nodes, members, count), free)


cdef inline float cost(Nodes* nodes, int node) noexcept nogil:
    # What one unit of a variable costs, or ABSENT.
    cdef float price = nodes.price[node], curvature = nodes.curvature[node]
    cdef float unit = nodes.unit[node]
    if curvature == ABSENT:
        return price + unit
    return curvature + 2 * unit if price == ABSENT else max(price + unit, curvature + 2 * unit)


cdef float settle(Nodes* nodes, const int* members, Py_ssize_t count, float shift) noexcept nogil:
    # Shifts a block's units, and returns that of its objective, or ABSENT.
    cdef Py_ssize_t k, found = 0
    cdef int node
    for k in range(count):
        node = members[k]
        nodes.unit[node] += shift
        if node >= nodes.p:
            nodes.unit[node] = min(nodes.unit[node], nodes.cap[node])
            nodes.scratch[found] = cost(nodes, node)
            found += nodes.scratch[found] != ABSENT
    return quantile(nodes.scratch, found, 0.125)


cdef void settle_blocks(
    Nodes* nodes, Instance instance, const int* ends, Py_ssize_t blocks
) noexcept nogil:
    # A block with no bounds or no costs has no scale of its own, and takes that of the others.
    cdef Py_ssize_t b, k, first, count
    cdef float shift, worth, least = ABSENT, most = -ABSENT
    cdef const int* members
    cdef bint borrows
    for borrows in range(2):
        for b in range(blocks):
            first = ends[b - 1] if b else 0
            members, count = nodes.order + first, ends[b] - first
            if borrows and instance.units[members[0]].worth != NO_EXPONENT:
                continue
            shift, worth = extent(nodes, members, count), ABSENT
            if shift != ABSENT and not borrows:
                worth = settle(nodes, members, count, shift)
            elif shift == ABSENT and borrows:
                settle(nodes, members, count, shift_to_cost(nodes, members, count, least))
            if borrows:
                worth = least
            elif worth != ABSENT:
                least, most = min(worth, least), max(worth, most)
            for k in range(count):
                instance.units[members[k]].worth = exponent(worth)
        if least == ABSENT:
            least = most = 0.0
    instance.objective_unit = power_of_two(exponent(most))


cdef float shift_to_cost(
    Nodes* nodes, const int* members, Py_ssize_t count, float worth
) noexcept nogil:
    cdef float curvature = level(nodes, members, count, nodes.curvature, 2.0, 0.5)
    cdef float price = level(nodes, members, count, nodes.price, 1.0, 0.5)
    if curvature != ABSENT:
        return 0.5 * (worth - curvature)
    return -nodes.unit[members[0]] if price == ABSENT else worth - price


cdef void store_units(Nodes* nodes, Instance instance) noexcept nogil:
    # A row's unit is its largest term.
    cdef Py_ssize_t p = nodes.p, i
    cdef double* variables = <double*>nodes.queue
    cdef float size, cheapness
    for i in range(instance.n):
        variables[i] = power_of_two(exponent(nodes.unit[p + i]))
    for i in range(p):
        size = bits_if_any(largest_term(instance.G, i, variables))
        if size == ABSENT:
            # An empty row has no unit but the one given.
            size = 0.0 if instance.G.operator is None else nodes.unit[i]
        instance.units[i].size = exponent(size)
    for i in range(p, nodes.size):
        size = nodes.unit[i]
        if nodes.price[i] != ABSENT and nodes.curvature[i] == ABSENT:
            cheapness = instance.units[i].worth - CHEAP_BITS - nodes.price[i] - size
            size = min(size + clip(cheapness, 0.0, RAISE_BITS), nodes.cap[i])
        instance.units[i].size = exponent(size)


cdef Py_ssize_t fit_proportions(Nodes* nodes, Instance instance, int* ends) noexcept nogil:
    # Returns the number of blocks, which is zero if there is no memory for it.
    cdef Py_ssize_t size = nodes.size, blocks = 0, placed = 0, i
    if instance.proportions != NULL or fit_plainly(nodes, instance.G):
        for i in range(size):
            nodes.order[i] = <int>i
            if instance.proportions != NULL:
                nodes.unit[i] = bits(instance.proportions[i])
        ends[0], blocks = <int>size, 1
    elif nodes.edges != NULL or link(nodes, instance.G):
        for i in range(size):
            nodes.unit[i] = ABSENT
        for i in range(size):
            if nodes.unit[i] == ABSENT:
                placed += fit_block(nodes, instance.Q, nodes.order + placed, <int>i)
                ends[blocks] = <int>placed
                blocks += 1
    return blocks


cdef bint fit_units(Instance instance) noexcept nogil:
    # False if there is no memory for it.
    cdef Py_ssize_t size = instance.p + instance.n, i
    cdef Py_ssize_t room = size + size % 2 + 2
    cdef float* memory = <float*>malloc(12 * room * sizeof(float))
    if memory == NULL:
        return False
    cdef int* places = <int*>(memory + 7 * room)
    cdef int* ends = places + room
    cdef Nodes nodes = Nodes(
        instance.p, size, memory, memory + room, memory + 2 * room, memory + 3 * room,
        memory + 4 * room, memory + 5 * room, memory + 6 * room,
        places, places + 2 * room, places + 3 * room, NULL, <char*>(places + 4 * room),
    )
    read_data(&nodes, instance)
    forget_noise(&nodes)
    cdef Py_ssize_t blocks = fit_proportions(&nodes, instance, ends), first = 0
    cdef bint was_noisy = False
    for i in range(blocks):
        was_noisy |= forget_own_noise(&nodes, instance, nodes.order + first, ends[i] - first)
        first = ends[i]
    if was_noisy:
        blocks = fit_proportions(&nodes, instance, ends)
    if blocks:
        # What a long row is bounded by is shared among its terms.
        for i in range(instance.p):
            nodes.unit[i] += bits(max(instance.G.row_start(i + 1) - instance.G.row_start(i), 1))
        mark_driven(&nodes, instance.G)
        settle_blocks(&nodes, instance, ends, blocks)
        store_units(&nodes, instance)
    free(nodes.edges)
    free(memory)
    return blocks > 0


cdef bint find_units(Instance instance) noexcept nogil:
    # Brings the instance's units up to its data. False if there is no memory for it.
    if instance.is_restated or instance.units_version == instance.version:
        return True
    if instance.units_version == UNKNOWN_UNITS or has_changed(instance):
        instance.fits += 1
        if not fit_units(instance):
            instance.units_version = UNKNOWN_UNITS
            return False
    instance.units_version = instance.version
    return True


def own_units(Instance instance not None):
    """The units of the stacked rows (Gx, x), those of their multipliers, and the objective's."""
    cdef Py_ssize_t size = instance.p + instance.n, i
    cdef cnp.ndarray values = new_array(size, cnp.NPY_DOUBLE)
    cdef cnp.ndarray multipliers = new_array(size, cnp.NPY_DOUBLE)
    require_units(instance)
    for i in range(size):
        doubles(values)[i] = instance.value_unit(i)
        doubles(multipliers)[i] = instance.multiplier_unit(i)
    return values, multipliers, instance.objective_unit


def count_fits(Instance instance not None):
    """Bring the units up to the data, and return how often they have been found."""
    require_units(instance)
    return instance.fits


cdef int require_units(Instance instance) except -1:
    cdef bint is_found
    with nogil:
        is_found = find_units(instance)
    if not is_found:
        raise MemoryError
    return 0
