# The elimination tree of a pattern in a given order.

# With this part of its entries present, fill all but completes a tail.
cdef double FULL_TAIL = 0.4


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


cdef inline void add_entry(Triangle lower, int* cursor, int column, int entry) noexcept nogil:
    cdef int at = cursor[0]
    cursor[0] = at + 1
    lower.column[at], lower.entry[at] = column, entry


cdef void permute_pattern(
    const Pattern* pattern, const int* order, int* rank, Triangle lower
) noexcept nogil:
    cdef int size = <int>pattern.size, i, k, other
    cdef const int* start = pattern.start
    cdef const int* index = pattern.index
    cdef int* cursor = lower.start + 1
    memset(lower.start, 0, (size + 2) * sizeof(int))
    for i in range(size):
        rank[order[i]] = i
    for i in range(size):
        cursor[rank[i] + 1] += pattern.tail_rank[i] > 1
        if pattern.is_inside[i]:
            continue
        for k in range(start[i], start[i + 1] - 1):
            cursor[max(rank[i], rank[index[k]]) + 1] += 1
    for i in range(size):
        cursor[i + 1] += cursor[i]
    for i in range(size):
        if pattern.tail_rank[i] > 1:
            # It borrows the diagonal entry's place, which is set last.
            add_entry(lower, cursor + rank[i], rank[pattern.anchor], start[i + 1] - 1)
        if pattern.is_inside[i]:
            continue
        for k in range(start[i], start[i + 1] - 1):
            other = rank[index[k]]
            add_entry(lower, cursor + max(rank[i], other), min(rank[i], other), k)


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
                mark[j] = row
                below[j] += 1
                j = parent[j]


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
            at = roots - 1
            roots -= span[j]
        elif longest[up] == j:
            # A column that is placed keeps its position in `span`.
            at = span[up] - 1
        else:
            at = end[up] - 1
            end[up] -= span[j]
        post[at], span[j] = j, at
        end[j] = at - (span[longest[j]] if longest[j] != GONE else 0)
