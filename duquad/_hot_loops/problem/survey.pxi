# A quick look at whether restating a problem would pay.

cdef enum:
    # Rows of which the bounds of their variables are added up.
    SURVEYED_ROWS = 64
    # Removing this many variables that are in one row saves a factor as much as removing a row.
    SLACKS_PER_ROW = 4


def unevenness(values, multipliers):
    """In bits, how far these units are from one: the values' on average and at most, and their
    products with the multipliers' at most. All are powers of two.
    """
    cdef Py_ssize_t size = len(values), i, total = 0
    cdef const double* value = vector_data(values, size)
    cdef const double* multiplier = vector_data(multipliers, size)
    cdef int most = 0, worth = 0
    for i in range(size):
        total += bits_from_one(value[i])
        most = max(bits_from_one(value[i]), most)
        worth = max(bits_from_one(value[i] * multiplier[i]), worth)
    return total / <double>size, most, worth


cdef inline int bits_from_one(double power) noexcept nogil:
    cdef uint64_t pattern = 0
    memcpy(&pattern, &power, sizeof(double))
    return abs(<int>(pattern >> 52) - 1023)


cdef inline double span(Instance instance, Py_ssize_t i) noexcept nogil:
    # What a stacked row's terms could add up to, at one unit each.
    cdef Py_ssize_t terms = 1
    if i < instance.p and instance.G.operator is None:
        terms = max(instance.G.row_start(i + 1) - instance.G.row_start(i), 1)
    return terms * instance.value_unit(i)


def nearest_far_bound(Instance instance not None, double far):
    """In spans, the nearest bound that `Reduction` would leave out, or infinity."""
    cdef Py_ssize_t i
    cdef double nearest = INFINITY, size, low, high
    for i in range(instance.p + instance.n):
        low, high, size = instance._low[i], instance._high[i], span(instance, i)
        if low < high and far * size < high < INFINITY:
            nearest = smaller(high / size, nearest)
        if low < high and far * size < -low < INFINITY:
            nearest = smaller(-low / size, nearest)
    return nearest


def reducible_share(Instance instance not None):
    """About the part of the rows and variables that presolve would remove at once."""
    cdef Matrix G = instance.G
    cdef Py_ssize_t n = instance.n, p = instance.p, found = 0, slots = 2 * p + 1, i, j, k, slot
    cdef Py_ssize_t spacing = p // SURVEYED_ROWS + 1, count, first, last
    cdef list memory = []
    cdef int* signatures = owned_integers(memory, slots + 2 * n)
    cdef int* entries = signatures + slots  # of each column, but two for one in an inequality
    cdef const double* low = instance._low
    cdef const double* high = instance._high
    cdef bint removes_variables = instance.Q.operator is None, has_linear = False
    cdef uint64_t key
    cdef double ratio
    cdef Py_ssize_t slacks = 0
    with nogil:
        for j in range(n):
            has_linear |= instance.curvature[j] == 0.0
            found += removes_variables and low[p + j] == high[p + j]
        for i in range(p):
            first, last = G.row_start(i), G.row_start(i + 1) - 1
            count = last + 1 - first
            if not G.is_sparse:
                while first < last and G.value[first] == 0.0:
                    first += 1
                while first < last and G.value[last] == 0.0:
                    last -= 1
                count = last + 1 - first
            if has_linear:
                for k in range(first, last + 1):
                    j = G.column_at(i, k)
                    if G.value[k] != 0.0:
                        entries[j] += 1 + (low[i] < high[i] and instance.data.q[j] != 0.0)
            if count < 2 or count == 2 and low[i] == high[i] and removes_variables:
                found += 1
                continue
            key = scrambled(scrambled(G.column_at(i, first)) + G.column_at(i, last)) + count
            ratio = G.value[first] / G.value[last]
            key = scrambled(key + 2 * leading_digits(ratio) + (ratio < 0.0))
            slot = (key >> 32) * slots >> 32
            found += signatures[slot] == <int>key
            signatures[slot] = <int>key
        for k in range((p + spacing - 1) // spacing):
            found += spacing * is_settled(instance, k * spacing)
        if has_linear and removes_variables:
            for j in range(n):
                slacks += entries[j] < 2 and instance.curvature[j] == 0.0
    return (found + slacks / <double>SLACKS_PER_ROW) / (n + p)


cdef bint is_settled(Instance instance, Py_ssize_t i) noexcept nogil:
    # Whether the bounds of its variables keep a row, or force it.
    cdef Py_ssize_t k, j
    cdef double least = 0.0, most = 0.0, low = instance._low[i], high = instance._high[i]
    for k in range(instance.G.row_start(i), instance.G.row_start(i + 1)):
        j = instance.p + instance.G.column_at(i, k)
        least -= support(-instance.G.value[k], instance._low[j], instance._high[j])
        most += support(instance.G.value[k], instance._low[j], instance._high[j])
    return least >= high or most <= low or least >= low and most <= high
