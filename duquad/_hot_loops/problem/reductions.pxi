# Presolve's rules, after Andersen and Andersen, "Presolving in linear programming". They work on a
# copy of the problem in its own units. Rows and variables are stacked, as in an `Instance`.
#
# A variable that Q couples to another is never removed, so only Q's diagonal changes. No row gains
# an entry: one moves to another column, or is added to one that is there.

cdef enum:
    END = -1
    # The rules stop after this many passes over the data, since a long row may come up often.
    MOST_PASSES = 20

# Bounds that differ by this part of their terms are the same.
cdef double ROUNDING = 1e-13
# A substitution may make an entry, a bound or a price this many times larger, and no more.
cdef double GROWTH = 1e3


cdef enum Kind:
    FIXED  # a variable at its value
    MERGED  # a stacked row that is a multiple of another, and gives it its bounds
    FORCED  # a row that holds each of its variables on a bound
    SUBSTITUTED  # a variable that an equality gives in terms of one other
    SLACK  # a variable that is in one row only, and widens its bounds


cdef struct Term:
    int at
    double value


cdef struct Step:
    Kind kind
    int gone  # stacked, like `kept`
    int kept
    int row
    # Its terms in the pool: the column of `gone`, or for FORCED and SLACK the row.
    Py_ssize_t first, last
    double ratio, offset  # gone = ratio * kept + offset
    double pivot  # the entry of `gone` in `row`
    double price, curvature  # of `gone`
    double low, high  # the bounds of a SLACK's row
    double lb, ub  # and its own
    bint gave_low, gave_high


cdef struct Entry:
    double value  # zero once it is gone
    int row
    int column  # stacked
    int below  # the next of its column


cdef struct Model:
    Py_ssize_t p, size, work
    Entry* entries
    int* start  # by row
    # By stacked row.
    int* top  # the first entry of a column
    int* count  # of its entries, or END once it is gone
    int* is_coupled
    double* low
    double* high
    double* shifts  # the sizes of what has been moved into its bounds
    double* price
    double* curvature
    # A ring of the stacked rows to look at again.
    int* queue
    int* is_queued
    Py_ssize_t waiting, head
    Step* steps
    Py_ssize_t step_count
    Term* pool
    Py_ssize_t pool_used, pool_room
    # A row that its variables' bounds keep from its own, or END, and on which side.
    int conflict
    double conflict_side


cdef inline void revisit(Model* model, int node) noexcept nogil:
    cdef Py_ssize_t at = model.head + model.waiting
    if not model.is_queued[node]:
        model.queue[at - model.size if at >= model.size else at] = node
        model.is_queued[node] = True
        model.waiting += 1


cdef void revisit_neighbours(Model* model, int node) noexcept nogil:
    cdef int e = model.top[node]
    revisit(model, node)
    if node < model.p:
        for e in range(model.start[node], model.start[node + 1]):
            if model.entries[e].value != 0.0:
                revisit(model, model.entries[e].column)
        return
    while e != END:
        if model.entries[e].value != 0.0:
            revisit(model, model.entries[e].row)
        e, model.work = model.entries[e].below, model.work + 1


cdef inline void drop_entry(Model* model, Entry* entry) noexcept nogil:
    entry.value = 0.0
    model.count[entry.row] -= 1
    model.count[entry.column] -= 1
    revisit(model, entry.row)
    revisit(model, entry.column)


cdef void drop_row(Model* model, int i) noexcept nogil:
    cdef int e
    for e in range(model.start[i], model.start[i + 1]):
        if model.entries[e].value != 0.0:
            drop_entry(model, model.entries + e)
    model.count[i] = END


cdef Step* record(Model* model, Kind kind, int gone) noexcept nogil:
    cdef Step* step = model.steps + model.step_count
    memset(step, 0, sizeof(Step))
    step.kind, step.gone, step.first, step.last = kind, gone, model.pool_used, model.pool_used
    step.price, step.curvature = model.price[gone], model.curvature[gone]
    model.step_count += 1
    return step


cdef inline void add_term(Model* model, Step* step, int at, double value) noexcept nogil:
    model.pool[model.pool_used] = Term(at, value)
    step.last = model.pool_used = model.pool_used + 1


cdef void record_row(Model* model, Step* step, int i) noexcept nogil:
    cdef int e
    step.row = i
    for e in range(model.start[i], model.start[i + 1]):
        if model.entries[e].value != 0.0:
            add_term(model, step, model.entries[e].column, model.entries[e].value)


cdef inline void shift_row(Model* model, int i, double term) noexcept nogil:
    model.low[i] -= term
    model.high[i] -= term
    model.shifts[i] += fabs(term)


cdef inline double noise(Model* model, int node, double size) noexcept nogil:
    return ROUNDING * (1.0 + model.shifts[node] + fabs(size))


cdef bint merge(Model* model, int gone, int kept, double ratio, double offset) noexcept nogil:
    # False, and no change, if their bounds leave no value.
    cdef double low = (model.low[gone] - offset) / ratio, high = (model.high[gone] - offset) / ratio
    cdef double slack = noise(model, gone, offset) / fabs(ratio)
    if ratio < 0.0:
        low, high = high, low
    if low - model.high[kept] > slack + noise(model, kept, low):
        return False
    if model.low[kept] - high > slack + noise(model, kept, high):
        return False
    cdef Step* step = record(model, MERGED, gone)
    step.kept, step.ratio = kept, ratio
    step.gave_low, step.gave_high = low > model.low[kept], high < model.high[kept]
    high = clip(high, model.low[kept], model.high[kept])
    model.low[kept], model.high[kept] = clip(low, model.low[kept], high), high
    if step.gave_low or step.gave_high:
        revisit_neighbours(model, kept)
    return True


cdef void fix(Model* model, int j, double value) noexcept nogil:
    cdef Step* step = record(model, FIXED, j)
    cdef Entry* entry
    cdef int e = model.top[j]
    step.offset = value
    while e != END:
        entry = model.entries + e
        if entry.value != 0.0:
            add_term(model, step, entry.row, entry.value)
            shift_row(model, entry.row, entry.value * value)
            drop_entry(model, entry)
        e = entry.below
    model.count[j] = END


cdef void force(Model* model, int i, double side) noexcept nogil:
    # The row can just reach its bound on this side.
    cdef Step* step = record(model, FORCED, i)
    cdef Term term
    cdef Py_ssize_t k
    step.ratio = side
    record_row(model, step, i)
    drop_row(model, i)
    for k in range(step.first, step.last):
        term = model.pool[k]
        if side * term.value > 0.0:
            model.high[term.at] = model.low[term.at]
        else:
            model.low[term.at] = model.high[term.at]
        revisit_neighbours(model, term.at)


cdef void substitute(Model* model, int i, Entry kept, Entry gone) noexcept nogil:
    # Row i is an equality with these two entries.
    cdef double ratio = -kept.value / gone.value, offset = model.low[i] / gone.value
    cdef int j = kept.column, k = gone.column, e = model.top[k], other
    cdef Entry* entry
    cdef Entry* twin
    cdef Step* step = record(model, SUBSTITUTED, k)
    if not merge(model, k, j, ratio, offset):
        model.step_count -= 1
        return
    step.kept, step.row, step.ratio, step.offset, step.pivot = j, i, ratio, offset, gone.value
    drop_row(model, i)
    model.price[j] += ratio * (step.price + step.curvature * offset)
    model.curvature[j] += ratio * ratio * step.curvature
    while e != END:
        entry, twin = model.entries + e, NULL
        if entry.value == 0.0:
            e = entry.below
            continue
        add_term(model, step, entry.row, entry.value)
        shift_row(model, entry.row, entry.value * offset)
        revisit(model, entry.row)
        for other in range(model.start[entry.row], model.start[entry.row + 1]):
            if model.entries[other].column == j and model.entries[other].value != 0.0:
                twin = model.entries + other
        model.work += model.start[entry.row + 1] - model.start[entry.row]
        entry.value *= ratio
        if twin == NULL:
            other = entry.below
            entry.column, entry.below, model.top[j] = j, model.top[j], e
            model.count[j] += 1
            e = other
            continue
        twin.value += entry.value
        if fabs(twin.value) <= ROUNDING * fabs(entry.value):
            drop_entry(model, twin)
        drop_entry(model, entry)
        e = entry.below
    model.count[k] = END


cdef inline bint can_go(Model* model, Entry gone, Entry kept) noexcept nogil:
    return (
        not model.is_coupled[gone.column]
        and not (model.is_coupled[kept.column] and model.curvature[gone.column] != 0.0)
        and fabs(kept.value) <= GROWTH * fabs(gone.value) <= GROWTH * GROWTH * fabs(kept.value)
    )


cdef void reduce_row(Model* model, int i) noexcept nogil:
    cdef double least = 0.0, most = 0.0, least_size = 0.0, most_size = 0.0, down, up
    cdef double low = model.low[i], high = model.high[i]
    cdef Entry entry, first, last
    cdef int e
    first.value = last.value = 0.0
    for e in range(model.start[i], model.start[i + 1]):
        entry = model.entries[e]
        if entry.value != 0.0:
            down, up = entry.value * model.low[entry.column], entry.value * model.high[entry.column]
            least, least_size = least + smaller(down, up), least_size + fabs(smaller(down, up))
            most, most_size = most + larger(down, up), most_size + fabs(larger(down, up))
            first, last = last, entry
    model.work += model.start[i + 1] - model.start[i]
    down = noise(model, i, least_size) if least > -INFINITY else 0.0
    up = noise(model, i, most_size) if most < INFINITY else 0.0
    if least - down > high or most + up < low:
        model.conflict, model.conflict_side = i, 1.0 if least > high else -1.0
    elif least + down >= low and most - up <= high:
        drop_row(model, i)
    elif model.count[i] == 1:
        if merge(model, i, last.column, last.value, 0.0):
            drop_row(model, i)
    elif least + down >= high:
        force(model, i, 1.0)
    elif most - up <= low:
        force(model, i, -1.0)
    elif low < high:
        if least >= low > -INFINITY:
            model.low[i] = -INFINITY
            revisit_neighbours(model, i)
        if most <= high < INFINITY:
            model.high[i] = INFINITY
            revisit_neighbours(model, i)
    elif model.count[i] == 2:
        # The shorter column moves.
        if model.count[first.column] < model.count[last.column]:
            first, last = last, first
        if can_go(model, last, first):
            substitute(model, i, first, last)
        elif can_go(model, first, last):
            substitute(model, i, last, first)


cdef void absorb(Model* model, Entry* entry) noexcept nogil:
    # Its row takes in a linear variable that is in no other. With a price, that is an equality.
    cdef int i = entry.row, j = entry.column
    cdef double pivot = entry.value, share = model.price[j] / pivot
    cdef double down = pivot * model.low[j], up = pivot * model.high[j]
    cdef Step* step = record(model, SLACK, j)
    cdef Py_ssize_t k
    drop_entry(model, entry)
    record_row(model, step, i)
    step.pivot, step.low, step.high = pivot, model.low[i], model.high[i]
    step.lb, step.ub = model.low[j], model.high[j]
    model.low[i] -= larger(down, up)
    model.high[i] -= smaller(down, up)
    model.shifts[i] += smaller(fabs(down), fabs(up)) if -INFINITY < smaller(down, up) else 0.0
    model.count[j] = END
    for k in range(step.first, step.last):
        model.price[model.pool[k].at] -= share * model.pool[k].value
    revisit_neighbours(model, i)


cdef void reduce_variable(Model* model, int j) noexcept nogil:
    cdef double low = model.low[j], high = model.high[j], price = model.price[j]
    cdef bint may_fall = price >= 0.0, may_rise = price <= 0.0
    cdef Entry* entry
    cdef Entry* only = NULL
    cdef int e = model.top[j], i
    if model.is_coupled[j]:
        return
    if high - low <= ROUNDING * fabs(low) < INFINITY:
        fix(model, j, low)
        return
    if model.curvature[j] != 0.0:
        return
    while e != END and (may_fall or may_rise or model.count[j] == 1):
        entry = model.entries + e
        if entry.value != 0.0:
            only, i = entry, entry.row
            may_fall &= support(-entry.value, model.low[i], model.high[i]) == INFINITY
            may_rise &= support(entry.value, model.low[i], model.high[i]) == INFINITY
        e, model.work = entry.below, model.work + 1
    # With no price to push it there, a variable is not sent to a far bound.
    if may_fall and may_rise:
        fix(model, j, clip(0.0, low, high))
    elif may_fall and low > (-INFINITY if price else -GROWTH):
        fix(model, j, low)
    elif may_rise and high < (INFINITY if price else GROWTH):
        fix(model, j, high)
    elif model.count[j] == 1 and (
        price == 0.0
        or model.low[only.row] == model.high[only.row] and fabs(price) <= GROWTH * fabs(only.value)
    ):
        absorb(model, only)


cdef void reduce_queued(Model* model) noexcept nogil:
    cdef Py_ssize_t most = MOST_PASSES * (model.start[model.p] + model.size)
    cdef int node
    # No step records more than a row or a column.
    while (
        model.waiting and model.conflict == END and model.work < most
        and model.pool_used + model.size <= model.pool_room
    ):
        node = model.queue[model.head]
        model.head = model.head + 1 if model.head + 1 < model.size else 0
        model.waiting -= 1
        model.is_queued[node] = False
        if model.count[node] == END:
            continue
        if node < model.p:
            reduce_row(model, node)
        else:
            reduce_variable(model, node)


cdef inline uint64_t scrambled(uint64_t key) noexcept nogil:
    key *= 0x9E3779B97F4A7C15ULL
    return key ^ key >> 29


cdef inline uint64_t leading_digits(double value) noexcept nogil:
    # Numbers that differ by rounding nearly always share them, as do their negatives.
    cdef uint64_t pattern = 0
    memcpy(&pattern, &value, sizeof(double))
    return ((pattern << 1) + (1ULL << 23)) >> 24


cdef void merge_parallel_rows(
    Model* model, int* table, Py_ssize_t slots, double* row
) noexcept nogil:
    # Each row is compared with the last that had its signature. `row` is zero, by stacked row.
    cdef Py_ssize_t slot
    cdef int i, e, other
    cdef uint64_t pattern, mixed
    cdef double signed_sum, sizes, ratio
    cdef Entry entry
    for i in range(model.p):
        if model.count[i] < 2:
            continue
        pattern, signed_sum, sizes = 0, 0.0, 0.0
        for e in range(model.start[i], model.start[i + 1]):
            entry = model.entries[e]
            if entry.value != 0.0:
                mixed = scrambled(entry.column)
                pattern += mixed
                signed_sum += entry.value * <int>(mixed >> 48)
                sizes += fabs(entry.value)
        slot = scrambled(pattern + leading_digits(signed_sum / sizes)) % slots
        other = table[slot] - 1
        if other != END and model.count[other] == model.count[i]:
            ratio = ratio_of_rows(model, i, other, row)
            if ratio != 0.0 and merge(model, i, other, ratio, 0.0):
                drop_row(model, i)
                continue
        table[slot] = i + 1


cdef double ratio_of_rows(Model* model, int i, int other, double* row) noexcept nogil:
    # Of two rows with as many entries; zero unless the first is a multiple of the other.
    cdef double ratio = 0.0, value
    cdef bint is_multiple = True
    cdef int e
    for e in range(model.start[other], model.start[other + 1]):
        row[model.entries[e].column] += model.entries[e].value
    for e in range(model.start[i], model.start[i + 1]):
        value = model.entries[e].value
        if value != 0.0:
            ratio = ratio or value / row[model.entries[e].column]
            is_multiple &= fabs(value - ratio * row[model.entries[e].column]) <= 1e-15 * fabs(value)
    for e in range(model.start[other], model.start[other + 1]):
        row[model.entries[e].column] = 0.0
    return ratio if is_multiple else 0.0
