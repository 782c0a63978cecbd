# The shape of a sparse LDL' factor. Its columns are grouped in blocks that share a list of rows and
# are stored dense, by columns. A block is one of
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
    WAITING = -2
    # The table grows with the square of a light column's length.
    LIGHT_LENGTH = 20
    # Within windows, light columns are sorted by their height in the tree, up to this, and then by
    # length. So neighbours do not wait for each other, and the loops' lengths are predictable.
    SORTED_HEIGHT = 12
    LIGHT_WINDOW = 2048
    LIGHT_KEYS = SORTED_HEIGHT * (LIGHT_LENGTH + 1) + 1

# The part of a supernode that may be zeros, for the sake of width.
cdef double SUPERNODE_ZEROS = 0.15
# A dense product is about ten times as quick, so it wins from about this density on.
cdef double DIAGONAL_DENSITY = 0.33
# With this part of its entries present, fill all but completes a tail.
cdef double FULL_TAIL = 0.4


@cython.final
cdef class Symbolic:
    def __cinit__(self, cnp.ndarray indices, cnp.ndarray indptr, Ordering ordering not None):
        """The pattern that `ordering` has finished with. Each column ends with its diagonal."""
        if ordering.remaining:
            raise ValueError("the ordering is not finished")
        cdef Py_ssize_t size = ordering.size, stored = indices.shape[0]
        cdef list scratch = []
        cdef int* marks = owned_integers(scratch, 2 * size)
        cdef Pattern pattern = Pattern(
            size, integers(indptr), integers(indices), marks, marks + size, GONE
        )
        cdef Py_ssize_t analysed = stored - find_tail(&pattern, ordering.order, ordering.postponed)
        cdef int* work = owned_integers(scratch, 11 * size + 2 * analysed + 2)
        cdef int* parent = work + 8 * size
        cdef int* below = work + 9 * size
        cdef Triangle lower = Triangle(work + 10 * size, NULL, NULL)
        cdef Py_ssize_t[3] totals
        lower.column = lower.start + size + 2
        lower.entry = lower.column + analysed
        self.size, self.memory = size, []
        self.order = owned_integers(self.memory, 2 * size + stored)
        self.pivot_place, self.place = self.order + size, self.order + 2 * size
        self.blocks = <Block*>owned_integers(self.memory, (size + 1) * sizeof(Block) // sizeof(int))
        with nogil:
            permute_pattern(&pattern, ordering.order, work, lower)
            count_columns(size, lower, parent, below, work)
            self.form_blocks(ordering.order, parent, below, work)
            permute_pattern(&pattern, self.order, work, lower)
            self.walk_rows(lower, parent, work, False, totals)
        if self.entries >= 2 ** 31 - 1:
            raise MemoryError("the factor has too many entries")
        self.rows = owned_integers(self.memory, totals[0])
        self.updates = <Update*>owned_integers(self.memory, 3 * totals[1])
        self.light_start = owned_integers(self.memory, self.light + 1)
        self.targets = owned_integers(self.memory, totals[2])
        with nogil:
            self.walk_rows(lower, parent, work, True, totals)
            self.list_targets(work)
            self.place_the_rest(&pattern)

    cdef void place_the_rest(self, const Pattern* pattern) noexcept nogil:
        cdef int i, j, k, apart
        for i in range(self.size):
            self.place[pattern.start[i + 1] - 1] = self.pivot_place[i]
            for k in range(pattern.start[i], pattern.start[i + 1] if pattern.is_inside[i] else 0):
                j = pattern.index[k]
                apart = pattern.tail_rank[j] - pattern.tail_rank[i]
                self.place[k] = (
                    self.pivot_place[i] + apart if apart > 0 else self.pivot_place[j] - apart
                )

    cdef void form_blocks(
        self, const int* order, int* parent, const int* below, int* work
    ) noexcept nogil:
        # Sets `order` and the blocks' columns. `parent` becomes the tree of the blocks.
        cdef int size = <int>self.size, k, j, s, first, width, count = 0, at = 0, child
        cdef int* post = work
        cdef int* begins = work + size  # of each chain, in `post`
        cdef int* chain = work + 2 * size  # of each column
        cdef int* wanted = work + 3 * size  # by chain: the columns that could be a diagonal block
        cdef int* waiting = work + 4 * size  # by chain: a linked list of them
        cdef int* link = work + 5 * size
        cdef int* height = work + 6 * size  # by chain: of a light column; else GONE or WAITING
        cdef int* light = work + 7 * size
        cdef double filled = 0.0, room
        postorder(size, parent, below, post, work + size)
        for k in range(size):
            j, width = post[k], k - begins[count - 1] + 1 if k else 1
            filled += below[j] + 1
            room = width * (below[j] + 0.5 * (width + 1))
            if not (
                k and parent[post[k - 1]] == j and width <= SUPERNODE_WIDTH
                and below[post[k - width + 1]] >= DENSE_LENGTH
                and room - filled <= SUPERNODE_ZEROS * room
            ):
                begins[count], wanted[count], waiting[count], height[count] = k, 0, GONE, 0
                filled = below[j] + 1
                count += 1
            chain[j] = count - 1
        for s in range(count):
            j, link[s] = post[begins[s]], GONE
            if below[j] >= DENSE_LENGTH and begins[s + 1] == begins[s] + 1:
                link[s] = first = chain[parent[j]]
                width = (begins[first + 1] if first + 1 < count else size) - begins[first]
                if below[j] >= DIAGONAL_DENSITY * (width + below[post[begins[first] + width - 1]]):
                    wanted[first] += 1
                else:
                    link[s] = GONE
        # Those columns wait, and go straight before their parent.
        for s in range(count):
            k = begins[s + 1] - 1 if s + 1 < count else size - 1
            j, first = post[k], link[s]
            if first != GONE and wanted[first] >= DIAGONAL_COLUMNS and waiting[s] == GONE:
                link[s], waiting[first], height[s] = waiting[first], s, WAITING
            elif k > begins[s] or below[j] > LIGHT_LENGTH:
                height[s] = GONE
            if parent[j] != GONE and height[chain[parent[j]]] != GONE:
                first = chain[parent[j]]
                height[first] = GONE if height[s] < 0 else max(height[s] + 1, height[first])
            if height[s] >= 0:
                light[self.light] = j
                self.light += 1
        for k in range((self.light + LIGHT_WINDOW - 1) // LIGHT_WINDOW):
            first = k * LIGHT_WINDOW
            width = min(LIGHT_WINDOW, self.light - first)
            sort_light(light + first, width, chain, height, below, wanted + first)
        for at in range(self.light):
            j = wanted[at]
            self.blocks[at] = Block(at, 1, 1, 1, parent[j], 0, 0)
            self.order[at], chain[j] = order[j], at
        self.count = at = self.light
        for s in range(count):
            if height[s] != GONE:
                continue
            child, k = waiting[s], 0
            while child != GONE:
                if k % DIAGONAL_WIDTH == 0:
                    self.blocks[self.count] = Block(at, 0, 1, 1, parent[post[begins[child]]], 0, 0)
                    self.count += 1
                self.blocks[self.count - 1].width += 1
                j = post[begins[child]]
                self.order[at], chain[j] = order[j], self.count - 1
                child, k, at = link[child], k + 1, at + 1
            width = (begins[s + 1] if s + 1 < count else size) - begins[s]
            j = parent[post[begins[s] + width - 1]]
            self.blocks[self.count] = Block(at, width, width, width, j, 0, 0)
            for k in range(begins[s], begins[s] + width):
                self.order[at], chain[post[k]] = order[post[k]], self.count
                at += 1
            self.count += 1
        # So far `rows` has held a column of the parent block.
        for s in range(self.count):
            parent[s] = GONE if self.blocks[s].rows == GONE else chain[self.blocks[s].rows]

    cdef void walk_rows(
        self, Triangle lower, const int* parent, int* work, bint write, Py_ssize_t* totals
    ) noexcept nogil:
        # A row belongs to the blocks on the paths from its entries up to its own block. The first
        # walk counts the rows, updates and targets into `totals`, and the second lists them.
        cdef int size = <int>self.size, row, k, s, t, updates = 0, column, at
        cdef int* owner = work
        cdef int* last_row = work + size
        cdef int* last_update = work + 2 * size
        cdef Block* block
        for s in range(self.count):
            block = &self.blocks[s]
            block.length, last_row[s] = block.head, GONE
            for k in range(block.width):
                owner[block.first + k] = s
            for k in range(block.head if write else 0):
                self.rows[block.rows + k] = block.first + k
        for t in range(self.count):
            self.blocks[t].updates, column = updates, self.blocks[t].first
            for row in range(column, column + self.blocks[t].width):
                for k in range(lower.start[row], lower.start[row + 1]):
                    s = owner[lower.column[k]]
                    while s != t and last_row[s] != row:
                        block = &self.blocks[s]
                        if last_row[s] < column:
                            last_update[s], updates = updates, updates + 1
                            if write:
                                self.updates[last_update[s]] = Update(s, block.length, 0)
                        if write:
                            self.rows[block.rows + block.length] = row
                            self.updates[last_update[s]].count += 1
                        block.length += 1
                        last_row[s], s = row, parent[s]
                    if write:
                        block = &self.blocks[owner[lower.column[k]]]
                        at = row - column if block.first == column else block.length - 1
                        # Its row in the block. The column's start is added at the end.
                        self.place[lower.entry[k]] = at
        self.blocks[self.count].updates = updates
        totals[0], totals[1], totals[2], self.entries = 0, updates, 0, 0
        for s in range(self.count):
            block = &self.blocks[s]
            block.rows, block.values = <int>totals[0], <int>self.entries
            totals[0] += block.length
            totals[2] += block.length * (block.length - 1) // 2 if s < self.light else 0
            self.entries += <Py_ssize_t>block.length * block.width
            self.longest = max(block.length, self.longest)
            for k in range(block.width if write else 0):
                last_row[block.first + k] = at = block.values + k * block.length
                self.pivot_place[self.order[block.first + k]] = at + min(k, block.head - 1)
        for k in range(lower.start[size] if write else 0):
            self.place[lower.entry[k]] += last_row[lower.column[k]]

    cdef void list_targets(self, int* work) noexcept nogil:
        # The light columns' updates leave the list, for the table.
        cdef Py_ssize_t* cursor = <Py_ssize_t*>work
        cdef int* position = work + 2 * self.size
        cdef Py_ssize_t s, u, r, c, total = 0, first = 0, kept = 0, length
        cdef int column
        cdef const int* rows
        cdef Block* block
        cdef Update update
        for s in range(self.light):
            block = &self.blocks[s]
            cursor[s], self.light_start[s + 1] = total, block.rows + block.length
            total += block.length * (block.length - 1) // 2
        for s in range(self.count):
            block = &self.blocks[s]
            first, block.updates = block.updates, <int>kept
            note_positions(block, self.rows, position)
            for u in range(first, block[1].updates):
                update = self.updates[u]
                if update.source >= self.light:
                    self.updates[kept] = update
                    kept += 1
                    continue
                rows = self.rows + self.light_start[update.source]
                length, total = self.blocks[update.source].length, cursor[update.source]
                for c in range(update.start, update.start + update.count):
                    column = block.values + (rows[c] - block.first) * block.length
                    for r in range(c, length):
                        self.targets[total] = column + position[rows[r]]
                        total += 1
                cursor[update.source] = total
        self.blocks[self.count].updates = <int>kept


cdef inline void note_positions(const Block* block, const int* rows, int* position) noexcept nogil:
    cdef int r
    for r in range(block.length):
        position[rows[block.rows + r]] = r
    for r in range(block.head, block.width):
        position[block.first + r] = 0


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


cdef Py_ssize_t find_tail(Pattern* pattern, const int* order, Py_ssize_t count) noexcept nogil:
    # Among the last `count` nodes. Returns how many entries that spares the analysis.
    cdef Py_ssize_t t, k, end, inside = 0
    cdef const int* tail = order + pattern.size - count
    for t in range(count):
        pattern.tail_rank[tail[t]] = <int>t + 1
    for t in range(count):
        k, end = pattern.start[tail[t]], pattern.start[tail[t] + 1] - 1
        while k < end and pattern.tail_rank[pattern.index[k]]:
            k += 1
        if k == end:
            pattern.is_inside[tail[t]] = True
            inside += end - pattern.start[tail[t]]
    if count and inside >= FULL_TAIL * count * count / 2:
        pattern.anchor = tail[0]
        return inside
    for t in range(count):
        pattern.tail_rank[tail[t]] = pattern.is_inside[tail[t]] = 0
    return 0


cdef void permute_pattern(
    const Pattern* pattern, const int* order, int* rank, Triangle lower
) noexcept nogil:
    cdef int size = <int>pattern.size, i, k, a, b, at
    cdef const int* start = pattern.start
    cdef const int* index = pattern.index
    cdef int* cursor = lower.start + 1
    memset(lower.start, 0, (size + 2) * sizeof(int))
    for i in range(size):
        rank[order[i]] = i
    for i in range(size):
        cursor[rank[i] + 1] += pattern.tail_rank[i] > 1
        for k in range(start[i], 0 if pattern.is_inside[i] else start[i + 1] - 1):
            cursor[max(rank[i], rank[index[k]]) + 1] += 1
    for i in range(size):
        cursor[i + 1] += cursor[i]
    for i in range(size):
        if pattern.tail_rank[i] > 1:
            # It borrows the diagonal entry's place, which is set last.
            at, cursor[rank[i]] = cursor[rank[i]], cursor[rank[i]] + 1
            lower.column[at], lower.entry[at] = rank[pattern.anchor], start[i + 1] - 1
        for k in range(start[i], 0 if pattern.is_inside[i] else start[i + 1] - 1):
            a, b = max(rank[i], rank[index[k]]), min(rank[i], rank[index[k]])
            at, cursor[a] = cursor[a], cursor[a] + 1
            lower.column[at], lower.entry[at] = b, k


cdef void count_columns(
    Py_ssize_t size, Triangle lower, int* parent, int* below, int* mark
) noexcept nogil:
    # The elimination tree, and the entries of each column of the factor below its diagonal.
    cdef int row, k, j
    for row in range(size):
        parent[row], below[row], mark[row] = GONE, 0, row
        for k in range(lower.start[row], lower.start[row + 1]):
            j = lower.column[k]
            while mark[j] != row:
                if parent[j] == GONE:
                    parent[j] = row
                mark[j], below[j], j = row, below[j] + 1, parent[j]


cdef void postorder(
    int size, const int* parent, const int* below, int* post, int* work
) noexcept nogil:
    # Each column comes after its subtree, and straight after its longest child.
    cdef int* span = work
    cdef int* end = work + size  # where the part of its subtree that is still to be placed ends
    cdef int* longest = work + 2 * size
    cdef int j, up, at, roots = size
    for j in range(size):
        span[j], longest[j] = 1, GONE
    for j in range(size):
        up = parent[j]
        if up != GONE:
            span[up] += span[j]
            if longest[up] == GONE or below[j] >= below[longest[up]]:
                longest[up] = j
    for j in range(size - 1, -1, -1):
        up = parent[j]
        if up == GONE:
            at, roots = roots - 1, roots - span[j]
        elif longest[up] == j:
            # A column that is placed keeps its position in `span`.
            at = span[up] - 1
        else:
            at, end[up] = end[up] - 1, end[up] - span[j]
        post[at], span[j] = j, at
        end[j] = at - (span[longest[j]] if longest[j] != GONE else 0)
