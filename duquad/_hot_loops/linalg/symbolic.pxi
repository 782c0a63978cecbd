# The shape of a sparse LDL' factor: its blocks, their rows, and the updates that each receives.
#
# A block of the top that receives much from the subtrees has a *mirror* for each part but the
# first. The parts then update it at the same time, and the mirrors are added up afterwards.

cdef enum:
    # Finding an update's places costs about as much as adding this many entries.
    UPDATE_WORK = 16
    # Places are ints. This leaves room for the padding.
    MOST_VALUES = 0x7FFFF000


@cython.final
cdef class Symbolic:
    def __cinit__(
        self, cnp.ndarray indices, cnp.ndarray indptr, Ordering ordering not None, int threads
    ):
        """The pattern that `ordering` has finished with. Each column ends with its diagonal."""
        if ordering.remaining:
            raise ValueError("the ordering is not finished")
        cdef Py_ssize_t size = ordering.size, stored = indices.shape[0]
        cdef list scratch = []
        cdef int* marks = owned_integers(scratch, 3 * size)
        cdef Pattern pattern = Pattern(
            size, integers(indptr), integers(indices), marks, marks + size, GONE
        )
        cdef Py_ssize_t analysed = stored - find_tail(&pattern, ordering.order, ordering.postponed)
        cdef int* work = unset_integers(scratch, 11 * size + 2 * analysed + 3)
        cdef int* kept = work + 7 * size + 1
        cdef Tree tree = Tree(<int>size, kept, kept + size, kept + 2 * size, marks + 2 * size, 1)
        cdef Triangle lower = Triangle(kept + 3 * size, kept + 4 * size + 2, NULL)
        lower.entry = lower.column + analysed
        self.size, self.memory = size, []
        self.order = unset_integers(self.memory, 2 * size + stored)
        self.pivot_place, self.place = self.order + size, self.order + 2 * size
        self.blocks = <Block*>unset_integers(self.memory, (size + 1) * sizeof(Block) // sizeof(int))
        self.part = <Part*>owned_integers(self.memory, (threads + 1) * sizeof(Part) // sizeof(int))
        cdef Layout layout = Layout(self.blocks, 0, 0, NULL, self.order, ordering.order)
        cdef Counts counts
        with nogil:
            permute_pattern(&pattern, ordering.order, work, lower)
            count_columns(size, lower, tree.parent, tree.below, work)
            postorder(tree.size, tree.parent, tree.below, tree.post, work)
            share_tree(&tree, threads, work)
            self.light = form_blocks(&tree, &layout, self.part, work)
            self.count, self.parts = layout.count, tree.parts
            self.top = self.part[tree.parts].heavy.first
            permute_pattern(&pattern, self.order, work, lower)
            self.walk_rows(lower, tree.parent, work, False)
            counts = self.lay_out()
        if self.entries >= MOST_VALUES:
            raise MemoryError("the factor has too many entries")
        self.rows = unset_integers(self.memory, counts.rows)
        self.updates = <Update*>unset_integers(self.memory, 3 * self.blocks[self.count].updates)
        self.light_start = owned_integers(self.memory, self.light + 1)
        self.targets = unset_integers(self.memory, counts.targets)
        self.mirror = unset_integers(self.memory, self.count - self.top)
        self.cursor = <Py_ssize_t*>work
        self.positions = unset_integers(scratch, self.parts * size)
        with nogil:
            self.walk_rows(lower, tree.parent, work, True)
            self.place_entries(&pattern, lower, work)
            self.choose_mirrors()
            self.start_targets()
            in_parts(<Task>list_targets, <void*>self, self.parts)
            self.drop_pushed_updates()

    cdef void walk_rows(
        self, Triangle lower, const int* parent, int* work, bint write
    ) noexcept nogil:
        # A row belongs to the blocks on the paths from its entries up to its own block. The first
        # walk counts the rows and the updates, and the second lists them.
        cdef int row, k, s, t, updates = 0, column
        cdef int* owner = work
        cdef int* last_row = work + self.size
        cdef int* last_update = work + 2 * self.size
        cdef Block* block
        for s in range(self.count):
            block = &self.blocks[s]
            block.length, last_row[s] = block.head, GONE
            for k in range(block.width):
                owner[block.first + k] = s
            if write:
                for k in range(block.head):
                    self.rows[block.rows + k] = block.first + k
        for t in range(self.count):
            self.blocks[t].updates, column = updates, self.blocks[t].first
            for row in range(column, column + self.blocks[t].width):
                for k in range(lower.start[row], lower.start[row + 1]):
                    s = owner[lower.column[k]]
                    while s != t and last_row[s] != row:
                        block = &self.blocks[s]
                        if last_row[s] < column:
                            last_update[s] = updates
                            if write:
                                self.updates[updates] = Update(s, block.length, 0)
                            updates += 1
                        if write:
                            self.rows[block.rows + block.length] = row
                            self.updates[last_update[s]].count += 1
                        block.length += 1
                        last_row[s] = row
                        s = parent[s]
                    if write:
                        block = &self.blocks[owner[lower.column[k]]]
                        # Its row in the block. `place_entries` adds the column's start.
                        self.place[lower.entry[k]] = (
                            row - column if block.first == column else block.length - 1
                        )
        self.blocks[self.count].updates = updates

    cdef Counts lay_out(self) noexcept nogil:
        cdef Counts counts = Counts(0, 0)
        cdef Block* block
        cdef Py_ssize_t s
        for s in range(self.count):
            block = &self.blocks[s]
            block.rows, block.values = <int>counts.rows, <int>self.entries
            counts.rows += block.length
            if s < self.light:
                counts.targets += block.length * (block.length - 1) // 2
            self.entries += <Py_ssize_t>block.length * block.width
            self.longest = max(block.length, self.longest)
        block = &self.blocks[self.count]
        block.first, block.values = <int>self.size, <int>self.entries
        return counts

    cdef void place_entries(
        self, const Pattern* pattern, Triangle lower, int* column_start
    ) noexcept nogil:
        cdef int i, j, k, at, apart
        cdef Block* block
        for j in range(self.count):
            block = &self.blocks[j]
            for k in range(block.width):
                column_start[block.first + k] = at = block.values + k * block.length
                self.pivot_place[self.order[block.first + k]] = at + min(k, block.head - 1)
        for k in range(lower.start[self.size]):
            self.place[lower.entry[k]] += column_start[lower.column[k]]
        for i in range(self.size):
            self.place[pattern.start[i + 1] - 1] = self.pivot_place[i]
            if not pattern.is_inside[i]:
                continue
            for k in range(pattern.start[i], pattern.start[i + 1]):
                j = pattern.index[k]
                apart = pattern.tail_rank[j] - pattern.tail_rank[i]
                self.place[k] = (
                    self.pivot_place[i] + apart if apart > 0 else self.pivot_place[j] - apart
                )

    cdef void choose_mirrors(self) noexcept nogil:
        # All of them together are no larger than the factor.
        cdef Py_ssize_t room = min(self.entries, MOST_VALUES - self.entries)
        cdef Py_ssize_t others = self.parts - 1, s, u, entries, received
        cdef Block* block
        cdef Update update
        for s in range(self.top, self.count):
            block = &self.blocks[s]
            entries, received = block[1].values - block.values, 0
            for u in range(block.updates, block[1].updates):
                update = self.updates[u]
                if update.source < self.top:
                    received += UPDATE_WORK
                    received += update.count * (self.blocks[update.source].length - update.start)
            self.mirror[s - self.top] = GONE
            if received >= others * entries and others * (self.mirrored + padded(entries)) <= room:
                self.mirror[s - self.top] = <int>self.mirrored
                self.mirrored += padded(entries)

    cdef Py_ssize_t values_for(self, int part, Py_ssize_t s) noexcept nogil:
        # Where a part puts its updates of a block; GONE if it leaves them to the block.
        if s >= self.top and self.mirror[s - self.top] == GONE:
            return GONE
        if s < self.top or part == 0:
            return self.blocks[s].values
        return self.mirrors_of(part) + self.mirror[s - self.top]

    cdef Py_ssize_t mirrors_of(self, int part) noexcept nogil:
        return padded(self.entries) + (part - 1) * self.mirrored

    cdef Py_ssize_t sink_of(self, int part) noexcept nogil:
        # A value that is never read, after the mirrors.
        return self.mirrors_of(self.parts) + part * LINE_DOUBLES

    cdef void start_targets(self) noexcept nogil:
        cdef Py_ssize_t s, total = 0
        cdef Block* block
        cdef int part
        for part in range(self.parts):
            self.part[part].targets = total
            for s in range(self.part[part].light.first, self.part[part].light.last):
                block = &self.blocks[s]
                self.cursor[s], self.light_start[s + 1] = total, block.rows + block.length
                total += block.length * (block.length - 1) // 2

    cdef void list_pushes(self, int part, Span receivers) noexcept nogil:
        cdef int* position = self.positions + part * self.size
        cdef Span own = self.part[part].light
        cdef Py_ssize_t s, u, r, c, total, length, values, column
        cdef const int* rows
        cdef Block* block
        cdef Update update
        for s in range(receivers.first, receivers.last):
            block, values = &self.blocks[s], self.values_for(part, s)
            note_positions(block, self.rows, position)
            for u in range(block.updates, block[1].updates):
                update = self.updates[u]
                if not own.first <= update.source < own.last:
                    continue
                rows = self.rows + self.light_start[update.source]
                length, total = self.blocks[update.source].length, self.cursor[update.source]
                for c in range(update.start, update.start + update.count):
                    column = values + (rows[c] - block.first) * block.length
                    for r in range(c, length):
                        self.targets[total] = <int>(
                            self.sink_of(part) if values == GONE else column + position[rows[r]]
                        )
                        total += 1
                self.cursor[update.source] = total

    cdef void drop_pushed_updates(self) noexcept nogil:
        cdef Py_ssize_t s, u, first, kept = 0
        cdef bint takes_light
        cdef Block* block
        for s in range(self.count):
            block = &self.blocks[s]
            first, takes_light = block.updates, self.values_for(0, s) == GONE
            block.updates = <int>kept
            for u in range(first, block[1].updates):
                if takes_light or self.updates[u].source >= self.light:
                    self.updates[kept] = self.updates[u]
                    kept += 1
            # At the top, the source that is finished last must be needed last.
            if s >= self.top:
                qsort(self.updates + block.updates, kept - block.updates, sizeof(Update), by_source)
        self.blocks[self.count].updates = <int>kept


cdef void list_targets(Symbolic shape, Share* share) noexcept nogil:
    shape.list_pushes(share.part, shape.part[share.part].light)
    shape.list_pushes(share.part, shape.part[share.part].heavy)
    shape.list_pushes(share.part, Span(shape.top, shape.count))


cdef int by_source(const void* a, const void* b) noexcept nogil:
    return (<const Update*>a).source - (<const Update*>b).source


cdef inline int* unset_integers(list owner, Py_ssize_t size) except NULL:
    cdef cnp.ndarray array = new_array(size + 1, cnp.NPY_INT)
    owner.append(array)
    return integers(array)


cdef inline void note_positions(const Block* block, const int* rows, int* position) noexcept nogil:
    cdef int r
    for r in range(block.length):
        position[rows[block.rows + r]] = r
    for r in range(block.head, block.width):
        position[block.first + r] = 0
