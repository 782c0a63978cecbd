# The triangular solves. Each part goes up its subtrees with a copy of the top's unknowns, one
# thread adds those up and solves the top, and each part goes down again.

cdef inline void forward_single(
    double* x, Py_ssize_t j, const int* rows, const double* column, Py_ssize_t length
) noexcept nogil:
    cdef Py_ssize_t r
    cdef double known = x[j]
    for r in range(1, length):
        x[rows[r]] -= known * column[r]


cdef inline double gathered_dot(
    const double* x, const int* rows, const double* column, Py_ssize_t length
) noexcept nogil:
    # The first row's unknown is the latest, so it comes last.
    cdef double total = 0.0
    while length > 1:
        length -= 1
        total += column[length] * x[rows[length]]
    return total


cdef inline void forward_light(
    double* x, Span columns, const int* start, const int* rows, const double* values
) noexcept nogil:
    # In a chain each unknown waits for the one before, which therefore stays in a register.
    cdef Py_ssize_t j = columns.first, k, r, end
    cdef double known
    while j < columns.last:
        known, k, end = x[j], start[j] + 1, start[j + 1]
        while k < end and rows[k] == j + 1 < columns.last:
            for r in range(k + 1, end):
                x[rows[r]] -= known * values[r]
            j += 1
            x[j] = known = x[j] - known * values[k]
            k, end = end + 1, start[j + 1]
        for r in range(k, end):
            x[rows[r]] -= known * values[r]
        j += 1


cdef inline void backward_light(
    double* x, Span columns, const int* start, const int* rows, const double* values,
    const double* reciprocals,
) noexcept nogil:
    cdef Py_ssize_t j, k, r
    cdef double latest = 0.0, total
    for j in range(columns.last - 1, columns.first - 1, -1):
        total, k, r = x[j] * reciprocals[j], start[j] + 1, start[j + 1] - 1
        while r > k:
            total -= values[r] * x[rows[r]]
            r -= 1
        if r < k:
            latest = total
        elif rows[k] == j + 1 < columns.last:
            latest = total - values[k] * latest
        else:
            latest = total - values[k] * x[rows[k]]
        x[j] = latest


cdef inline Span columns_of(LDL ldl, Span blocks) noexcept nogil:
    return Span(ldl.shape.blocks[blocks.first].first, ldl.shape.blocks[blocks.last].first)


cdef inline void load_right(LDL ldl, double* x, Span columns) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(columns.first, columns.last):
        x[j] = ldl.right[ldl.shape.order[j]]


cdef inline void store_solution(LDL ldl, const double* x, Span columns) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(columns.first, columns.last):
        ldl.solution[ldl.shape.order[j]] = x[j]


cdef void forward_subtrees(LDL ldl, Share* share) noexcept nogil:
    cdef Part part = ldl.shape.part[share.part]
    cdef const Scratch* own = ldl.scratch + share.part
    cdef const int* start = ldl.shape.light_start
    cdef const int* rows = ldl.shape.rows
    cdef const double* values = ldl.values
    cdef double* x = own.x
    cdef Py_ssize_t top = ldl.shape.blocks[ldl.shape.top].first
    cdef unsigned mode = flush_subnormals()
    load_right(ldl, x, part.light)
    load_right(ldl, x, columns_of(ldl, part.heavy))
    clear(x + top, ldl.shape.size - top)
    forward_light(x, part.light, start, rows, values)
    forward_blocks(ldl, own, part.heavy)
    restore_subnormals(mode)


cdef void solve_top(LDL ldl) noexcept nogil:
    cdef Span blocks = Span(ldl.shape.top, ldl.shape.count), columns = columns_of(ldl, blocks)
    cdef double* x = ldl.scratch.x
    cdef Py_ssize_t j
    cdef int part
    cdef unsigned mode = flush_subnormals()
    for j in range(columns.first, columns.last):
        x[j] += ldl.right[ldl.shape.order[j]]
        for part in range(1, ldl.shape.parts):
            x[j] += ldl.scratch[part].x[j]
    forward_blocks(ldl, ldl.scratch, blocks)
    backward_blocks(ldl, ldl.scratch, blocks)
    store_solution(ldl, x, columns)
    restore_subnormals(mode)


cdef void backward_subtrees(LDL ldl, Share* share) noexcept nogil:
    cdef Part part = ldl.shape.part[share.part]
    cdef const Scratch* own = ldl.scratch + share.part
    cdef const int* start = ldl.shape.light_start
    cdef const int* rows = ldl.shape.rows
    cdef const double* values = ldl.values
    cdef double* x = own.x
    cdef Py_ssize_t top = ldl.shape.blocks[ldl.shape.top].first
    cdef unsigned mode = flush_subnormals()
    if share.part:
        copy(x + top, ldl.scratch.x + top, ldl.shape.size - top)
    backward_blocks(ldl, own, part.heavy)
    backward_light(x, part.light, start, rows, values, ldl.reciprocals)
    store_solution(ldl, x, part.light)
    store_solution(ldl, x, columns_of(ldl, part.heavy))
    restore_subnormals(mode)


cdef void forward_blocks(LDL ldl, const Scratch* own, Span blocks) noexcept nogil:
    cdef const Block* block
    cdef const int* rows
    cdef const double* values
    cdef double* x = own.x
    cdef double* unknown
    cdef Py_ssize_t s, c, r, below
    cdef double known
    for s in range(blocks.first, blocks.last):
        block = ldl.shape.blocks + s
        rows, values = ldl.shape.rows + block.rows, ldl.values + block.values
        if block.width == 1:
            forward_single(x, block.first, rows, values, block.length)
            continue
        unknown, below = x + block.first, block.length - block.head
        for c in range(block.head - 1):
            known = unknown[c]
            for r in range(c + 1, block.head):
                unknown[r] -= known * values[c * block.length + r]
        clear(own.product, below)
        add_rows(
            values + block.head, block.length, below, EVERY_ROW, unknown, block.width, own.product
        )
        for r in range(below):
            x[rows[block.head + r]] -= own.product[r]


cdef void backward_blocks(LDL ldl, const Scratch* own, Span blocks) noexcept nogil:
    cdef const Block* block
    cdef const int* rows
    cdef const double* values
    cdef const double* reciprocals
    cdef double* x = own.x
    cdef double* unknown
    cdef Py_ssize_t s, c, r, below
    for s in range(blocks.last - 1, blocks.first - 1, -1):
        block = ldl.shape.blocks + s
        rows, values = ldl.shape.rows + block.rows, ldl.values + block.values
        unknown, reciprocals = x + block.first, ldl.reciprocals + block.first
        if block.width == 1:
            unknown[0] = unknown[0] * reciprocals[0] - gathered_dot(x, rows, values, block.length)
            continue
        below = block.length - block.head
        for r in range(below):
            own.product[r] = x[rows[block.head + r]]
        dense_product(
            values + block.head, block.length, block.width, below, own.product, own.scaled
        )
        for c in range(block.width):
            unknown[c] = unknown[c] * reciprocals[c] - own.scaled[c]
        for c in range(block.head - 2, -1, -1):
            unknown[c] -= dot(
                values + c * (block.length + 1) + 1, unknown + c + 1, block.head - c - 1
            )
