# The factor's arithmetic, block by block: each gathers the updates of those before it, and is then
# factored. Threads first take their subtrees. Then they take turns at the top's blocks, where each
# waits only for the source that it needs next.

cdef enum:
    # A product of fewer multiply-adds is over before the BLAS has begun.
    BLAS_WORK = 2048
    # A supernode's columns are brought up to date this many at a time.
    PANEL = 16

cdef int[DIAGONAL_WIDTH] EVERY_ROW = list(range(DIAGONAL_WIDTH))


cdef void subtract_outer(
    const double* source, int stride, int width, const double* pivots, int rows, int columns,
    double* out, int out_stride, double* scaled,
) noexcept nogil:
    # By columns, on and below the diagonal: out -= source[:rows] * pivots @ source[:columns].T
    cdef int c, k
    cdef double one = 1.0
    if columns >= 3 and <Py_ssize_t>rows * columns * width >= BLAS_WORK:
        for k in range(width):
            for c in range(columns):
                scaled[k * columns + c] = -pivots[k] * source[k * stride + c]
        dgemm(
            "N", "T", &rows, &columns, &width, &one, <double*>source, &stride, scaled, &columns,
            &one, out, &out_stride,
        )
        return
    for c in range(columns):
        for k in range(width):
            scaled[k] = -pivots[k] * source[k * stride + c]
        add_rows(source + c, stride, rows - c, EVERY_ROW, scaled, width, out + c * (out_stride + 1))


cdef inline void scatter_outer(
    const double* column, double pivot, const int* place, Py_ssize_t length, double** out,
    Py_ssize_t count,
) noexcept nogil:
    # out[c][place[c:]] -= pivot * column[c] * column[c:]. Three at a time share the loads, and
    # also write a little above the diagonal, where nothing is read.
    cdef Py_ssize_t c = 0, r, at
    cdef double u, v, w, entry
    cdef double* first
    cdef double* second
    cdef double* third
    while c + 3 <= count:
        u, v, w = pivot * column[c], pivot * column[c + 1], pivot * column[c + 2]
        first, second, third = out[c], out[c + 1], out[c + 2]
        for r in range(c, length):
            at, entry = place[r], column[r]
            first[at] -= u * entry
            second[at] -= v * entry
            third[at] -= w * entry
        c += 3
    while c < count:
        u, first = pivot * column[c], out[c]
        for r in range(c, length):
            first[place[r]] -= u * column[r]
        c += 1


cdef void clear_values(LDL ldl, Share* share) noexcept nogil:
    # Each part clears its own, which then stay in its cache, and some of the top and the mirrors.
    cdef Part part = ldl.shape.part[share.part]
    cdef const Block* blocks = ldl.shape.blocks
    cdef Py_ssize_t top = blocks[ldl.shape.top].values
    clear_span(ldl.values, Span(blocks[part.light.first].values, blocks[part.light.last].values))
    clear_span(ldl.values, Span(blocks[part.heavy.first].values, blocks[part.heavy.last].values))
    clear_span(ldl.values + top, even_span(ldl.shape.sink_of(share.parts) - top, share))


cdef void assemble(LDL ldl, Share* share) noexcept nogil:
    cdef Span own = weighed_span(ldl.start, ldl.shape.size, 1, share)
    cdef Py_ssize_t k, first = ldl.start[own.first], last = ldl.start[own.last]
    cdef Py_ssize_t trailing = min(max(ldl.start[ldl.positive], first), last)
    cdef const int* place = ldl.shape.place
    cdef const double* entries = ldl.entries
    cdef double* values = ldl.values
    cdef double weight = ldl.leading_weight
    for k in range(first, trailing):
        values[place[k]] = weight * entries[k]
    for k in range(trailing, last):
        values[place[k]] = entries[k]
    for k in range(own.first, own.last):
        values[ldl.shape.pivot_place[k]] += ldl.diagonal[k]


cdef inline bint is_cancelled(LDL ldl) noexcept nogil:
    return (<volatile bint*>&ldl.is_cancelled)[0]


cdef void factor_subtrees(LDL ldl, Share* share) noexcept nogil:
    cdef Part part = ldl.shape.part[share.part]
    cdef Scratch own = ldl.scratch[share.part]
    cdef const Block* block
    cdef Py_ssize_t s, place
    cdef unsigned mode = flush_subnormals()
    factor_light(ldl, &own, part.light, ldl.shape.targets + part.targets)
    for s in range(part.heavy.first, part.heavy.last):
        if is_cancelled(ldl):
            break
        block = ldl.shape.blocks + s
        gather_updates(ldl, &own, block, ldl.values + block.values, part.heavy)
        factor_block(ldl, &own, block)
    for s in range(ldl.shape.top, ldl.shape.count):
        place = ldl.shape.values_for(share.part, s)
        if place != GONE and not is_cancelled(ldl):
            gather_updates(ldl, &own, ldl.shape.blocks + s, ldl.values + place, part.heavy)
    restore_subnormals(mode)
    share.sums[0] = own.faults


cdef void factor_top(LDL ldl, Share* share) noexcept nogil:
    # A block that is taken is finished, so nothing waits for ever.
    cdef Scratch own = ldl.scratch[share.part]
    cdef const Block* block
    cdef double* values
    cdef Span sources
    cdef Py_ssize_t s, size
    cdef int part
    cdef unsigned mode = flush_subnormals()
    while not is_cancelled(ldl):
        s = claim(&ldl.next_block)
        if s >= ldl.shape.count:
            break
        block, sources = ldl.shape.blocks + s, Span(0, s)
        values, size = ldl.values + block.values, block[1].values - block.values
        if ldl.shape.values_for(0, s) != GONE:
            sources.first = ldl.shape.top
            for part in range(1, share.parts):
                add_multiple(values, 1.0, ldl.values + ldl.shape.values_for(part, s), size)
        gather_updates(ldl, &own, block, values, sources)
        factor_block(ldl, &own, block)
        announce(ldl.is_done + s - ldl.shape.top)
    restore_subnormals(mode)
    share.sums[0] = own.faults


cdef void factor_light(LDL ldl, Scratch* own, Span columns, const int* target) noexcept nogil:
    cdef const int* start = ldl.shape.light_start
    cdef double* values = ldl.values
    cdef Py_ssize_t j, c, r, end
    cdef double reciprocal, entry
    for j in range(columns.first, columns.last):
        reciprocal, end = take_pivot(ldl, own, j, values[start[j]]), start[j + 1]
        for c in range(start[j] + 1, end):
            entry = values[c] * reciprocal
            for r in range(c, end):
                values[target[0]] -= entry * values[r]
                target += 1
            values[c] = entry


cdef inline double take_pivot(LDL ldl, Scratch* own, Py_ssize_t j, double pivot) noexcept nogil:
    # Returns its reciprocal.
    cdef double sign = 1.0 if ldl.shape.order[j] < ldl.positive else -1.0
    if not sign * pivot > 0.0:
        # Cancellation has left noise, whose size is the best guess. With no guess, the
        # unknown is held at zero. Refinement shows whether either was good enough.
        pivot = sign * (fabs(pivot) if pivot != 0.0 else 1e100)
        own.faults += 1
    cdef double reciprocal = 1.0 / pivot
    ldl.pivots[j], ldl.reciprocals[j] = pivot, reciprocal
    return reciprocal


cdef void divide(
    LDL ldl, Scratch* own, Py_ssize_t j, double* column, Py_ssize_t length
) noexcept nogil:
    cdef double reciprocal = take_pivot(ldl, own, j, column[0])
    cdef Py_ssize_t r
    for r in range(1, length):
        column[r] *= reciprocal


cdef void gather_updates(
    LDL ldl, Scratch* own, const Block* block, double* values, Span sources
) noexcept nogil:
    # Into `values`, which are the block's or its mirror's.
    cdef const Block* source
    cdef const int* rows
    cdef double* out[DIAGONAL_WIDTH]
    cdef const int* position = own.position
    cdef int* relative = own.relative
    cdef Update update
    cdef Py_ssize_t u, r, c, length
    if block.updates == block[1].updates:
        return
    note_positions(block, ldl.shape.rows, own.position)
    for u in range(block.updates, block[1].updates):
        update = ldl.shape.updates[u]
        if not sources.first <= update.source < sources.last:
            continue
        source = ldl.shape.blocks + update.source
        rows = ldl.shape.rows + source.rows + update.start
        length = source.length - update.start
        for r in range(length):
            relative[r] = position[rows[r]]
        for c in range(update.count):
            out[c] = values + (rows[c] - block.first) * block.length
        if update.source >= ldl.shape.top:
            wait_for(ldl.is_done + update.source - ldl.shape.top)
        if source.width > 1:
            gather_dense(ldl, own, source, update, out, block.length)
        else:
            scatter_outer(
                ldl.values + source.values + update.start, ldl.pivots[source.first], relative,
                length, out, update.count,
            )


cdef inline void gather_dense(
    LDL ldl, Scratch* own, const Block* source, Update update, double** out, int stride
) noexcept nogil:
    cdef const int* relative = own.relative
    cdef const double* values = ldl.values + source.values + update.start
    cdef const double* pivots = ldl.pivots + source.first
    cdef int length = source.length - update.start, c, r
    cdef const double* column
    cdef double* target
    if relative[length - 1] - relative[0] == length - 1:
        subtract_outer(
            values, source.length, source.width, pivots, length, update.count,
            out[0] + relative[0], stride, own.scaled,
        )
        return
    clear(own.product, length * update.count)
    subtract_outer(
        values, source.length, source.width, pivots, length, update.count, own.product, length,
        own.scaled,
    )
    for c in range(update.count):
        target, column = out[c], own.product + c * length
        for r in range(c, length):
            target[relative[r]] += column[r]


cdef void factor_block(LDL ldl, Scratch* own, const Block* block) noexcept nogil:
    cdef double* values = ldl.values + block.values
    cdef const double* pivots = ldl.pivots + block.first
    cdef int length = block.length, c, left
    if block.head == 1:
        for c in range(block.width):
            divide(ldl, own, block.first + c, values + c * length, length)
        return
    for c in range(block.width):
        left = c - c % PANEL
        if c > left:
            subtract_outer(
                values + left * length + c, length, c - left, pivots + left, length - c, 1,
                values + c * (length + 1), length, own.scaled,
            )
        elif c:
            subtract_outer(
                values + c, length, c, pivots, length - c, min(PANEL, block.width - c),
                values + c * (length + 1), length, own.scaled,
            )
        divide(ldl, own, block.first + c, values + c * (length + 1), length - c)
