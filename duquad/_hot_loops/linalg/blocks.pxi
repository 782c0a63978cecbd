# Groups a factor's columns in blocks, which share a list of rows and are stored dense, by columns.
# A block is one of
#   a single column;
#   a supernode: a chain of columns, with a dense triangle at its head;
#   a diagonal block: columns that do not meet each other, with their pivots in its first row.
# Short single columns at the foot of the tree come first. These *light* columns push their updates
# through a table of places, since finding those again would cost more than the arithmetic.

cdef enum:
    # A wider supernode is cut, so that most of its work is products between blocks.
    SUPERNODE_WIDTH = 64
    DIAGONAL_WIDTH = 128
    # Shorter columns, or fewer, gain nothing from the dense kernels.
    DENSE_LENGTH = 8
    DIAGONAL_COLUMNS = 8
    # The table grows with the square of a light column's length.
    LIGHT_LENGTH = 20
    # Within windows, light columns are sorted by their height in the tree, up to this, and then by
    # length. So neighbours do not wait for each other, and the loops' lengths are predictable.
    SORTED_HEIGHT = 12
    LIGHT_WINDOW = 2048
    LIGHT_KEYS = SORTED_HEIGHT * (LIGHT_LENGTH + 1) + 1
    # In place of a light column's height: a block of its own, or a column of a diagonal block.
    HEAVY = -1
    WAITING = -2

# The part of a supernode that may be zeros, for the sake of width.
cdef double SUPERNODE_ZEROS = 0.15
# A dense product is about ten times as quick, so it wins from about this density on.
cdef double DIAGONAL_DENSITY = 0.33


cdef struct Chains:
    int count
    int lights
    int* chain  # of each column
    int* light  # the light columns
    # By chain.
    int* wanted  # how many of its children could form a diagonal block
    int* waiting  # the first of those that do
    int* link  # the next of them; before that, the chain that it could wait for
    int* height
    int* begins  # in the postorder; and one more, which ends the last


cdef struct Layout:
    # The blocks as they are placed. Until the end, a block's `rows` is a column of its parent.
    Block* blocks
    int count
    int columns
    int* block_of  # by column of the tree
    int* order  # the matrix's index of each column of the factor
    const int* index  # and of each column of the tree


cdef int form_blocks(Tree* tree, Layout* out, Part* parts, int* work) noexcept nogil:
    # Returns the number of light columns. The tree's `parent` becomes that of the blocks.
    cdef Py_ssize_t size = tree.size
    cdef Chains chains = Chains(
        0, 0, work, work + size, work + 2 * size, work + 3 * size, work + 4 * size, work + 5 * size,
        work + 6 * size,
    )
    cdef int s, up
    find_chains(tree, &chains)
    count_dense_children(tree, &chains)
    classify_chains(tree, &chains)
    out.block_of = chains.chain
    place_light(tree, &chains, out, parts)
    place_heavy(tree, &chains, out, parts)
    for s in range(out.count):
        up = out.blocks[s].rows
        tree.parent[s] = GONE if up == GONE else out.block_of[up]
    return chains.lights


cdef inline void find_chains(const Tree* tree, Chains* chains) noexcept nogil:
    cdef const int* post = tree.post
    cdef int k, j, s = GONE, width = 0
    cdef double filled = 0.0, room
    for k in range(tree.size):
        j = post[k]
        width += 1
        filled += tree.below[j] + 1
        room = width * (tree.below[j] + 0.5 * (width + 1))
        if not (
            k and tree.parent[post[k - 1]] == j and tree.part[post[k - 1]] == tree.part[j]
            and width <= SUPERNODE_WIDTH and tree.below[post[k - width + 1]] >= DENSE_LENGTH
            and room - filled <= SUPERNODE_ZEROS * room
        ):
            s += 1
            chains.begins[s], chains.wanted[s], chains.waiting[s], chains.height[s] = k, 0, GONE, 0
            width, filled = 1, tree.below[j] + 1
        chains.chain[j] = s
    chains.count = s + 1
    chains.begins[chains.count] = tree.size


cdef inline int chain_width(const Chains* chains, int s) noexcept nogil:
    return chains.begins[s + 1] - chains.begins[s]


cdef inline int last_column(const Tree* tree, const Chains* chains, int s) noexcept nogil:
    return tree.post[chains.begins[s + 1] - 1]


cdef inline void count_dense_children(const Tree* tree, Chains* chains) noexcept nogil:
    cdef int s, j, up, length
    for s in range(chains.count):
        j = last_column(tree, chains, s)
        chains.link[s] = GONE
        if tree.below[j] >= DENSE_LENGTH and chain_width(chains, s) == 1:
            up = chains.chain[tree.parent[j]]
            length = chain_width(chains, up) + tree.below[last_column(tree, chains, up)]
            if tree.below[j] >= DIAGONAL_DENSITY * length:
                chains.link[s] = up
                chains.wanted[up] += 1


cdef inline void classify_chains(const Tree* tree, Chains* chains) noexcept nogil:
    cdef int* height = chains.height
    cdef int s, j, up
    for s in range(chains.count):
        j, up = last_column(tree, chains, s), chains.link[s]
        if up != GONE and chains.wanted[up] >= DIAGONAL_COLUMNS and chains.waiting[s] == GONE:
            height[s] = WAITING
            chains.link[s] = chains.waiting[up]
            chains.waiting[up] = s
        elif (
            chain_width(chains, s) > 1 or tree.below[j] > LIGHT_LENGTH or tree.part[j] == tree.parts
        ):
            height[s] = HEAVY
        if tree.parent[j] != GONE:
            up = chains.chain[tree.parent[j]]
            if height[up] != HEAVY:
                height[up] = HEAVY if height[s] < 0 else max(height[s] + 1, height[up])
        if height[s] >= 0:
            chains.light[chains.lights] = j
            chains.lights += 1


cdef inline void open_block(Layout* out, int head, int parent) noexcept nogil:
    out.blocks[out.count] = Block(out.columns, 0, head, head, parent, 0, 0)
    out.count += 1


cdef inline void add_column(Layout* out, int j) noexcept nogil:
    out.order[out.columns], out.block_of[j] = out.index[j], out.count - 1
    out.blocks[out.count - 1].width += 1
    out.columns += 1


cdef inline void place_light(
    const Tree* tree, const Chains* chains, Layout* out, Part* parts
) noexcept nogil:
    cdef int[LIGHT_WINDOW] window
    cdef int part, k, width, end = 0
    for part in range(tree.parts + 1):
        while end < chains.lights and tree.part[chains.light[end]] == part:
            end += 1
        parts[part].light = Span(out.count, end)
        while out.count < end:
            width = min(LIGHT_WINDOW, end - out.count)
            sort_light(
                chains.light + out.count, width, chains.chain, chains.height, tree.below, window
            )
            for k in range(width):
                open_block(out, 1, tree.parent[window[k]])
                add_column(out, window[k])


cdef inline void place_heavy(
    const Tree* tree, const Chains* chains, Layout* out, Part* parts
) noexcept nogil:
    cdef int part, k, up, s = 0, top = chains.count
    while top and tree.part[last_column(tree, chains, top - 1)] == tree.parts:
        top -= 1
    for part in range(tree.parts + 1):
        parts[part].heavy.first = out.count
        while s < chains.count and tree.part[last_column(tree, chains, s)] == part:
            if chains.height[s] == HEAVY:
                place_waiting(tree, chains, out, s, part)
                open_block(out, chain_width(chains, s), tree.parent[last_column(tree, chains, s)])
                for k in range(chains.begins[s], chains.begins[s + 1]):
                    add_column(out, tree.post[k])
            s += 1
        if part < tree.parts:
            for up in range(top, chains.count):
                place_waiting(tree, chains, out, up, part)
        parts[part].heavy.last = out.count


cdef inline void place_waiting(
    const Tree* tree, const Chains* chains, Layout* out, int s, int part
) noexcept nogil:
    # Those of one part among the columns that wait for this chain.
    cdef int j, child = chains.waiting[s], placed = 0
    while child != GONE:
        j = last_column(tree, chains, child)
        if tree.part[j] == part:
            if placed % DIAGONAL_WIDTH == 0:
                open_block(out, 1, tree.parent[j])
            add_column(out, j)
            placed += 1
        child = chains.link[child]


cdef void sort_light(
    const int* columns, int count, const int* chain, const int* height, const int* below, int* out
) noexcept nogil:
    cdef int[LIGHT_KEYS + 1] place
    cdef int[LIGHT_WINDOW] key
    cdef int k
    memset(place, 0, sizeof(place))
    for k in range(count):
        key[k] = min(height[chain[columns[k]]], SORTED_HEIGHT) * (LIGHT_LENGTH + 1)
        key[k] = min(key[k] + below[columns[k]], LIGHT_KEYS - 1)
        place[key[k] + 1] += 1
    for k in range(LIGHT_KEYS):
        place[k + 1] += place[k]
    for k in range(count):
        out[place[key[k]]] = columns[k]
        place[key[k]] += 1
