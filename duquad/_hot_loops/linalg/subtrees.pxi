# Shares the elimination tree among threads. Each part gets whole subtrees, which need nothing of
# each other. The columns above them are the *top*, which counts as one more part, the last.

cdef enum:
    # The largest subtree is halved at most this often, in search of parts of equal time.
    SPLIT_TRIES = 7
    # Subtrees down to this fraction of the largest are placed one by one, the largest first.
    SMALL_SUBTREE = 16
    # From this length on, threads that take turns at the top's blocks keep each other busy.
    PIPELINED_LENGTH = 100

# A factor is shared if each part has this time, and the whole then takes this part of its time.
cdef double LEAST_PART_TIME = 1e5, WORTH_SHARING = 0.85
# A short column is slower at the top, where none is light.
cdef double SHORT_TOP_COST = 1.5
# A split that comes this near to a perfect one ends the search.
cdef double NEARLY_EVEN = 1.04


cdef struct Tree:
    int size
    int* parent  # a later column, or GONE
    int* below  # the entries of each column of the factor, below its diagonal
    int* post  # the columns in postorder, part by part
    int* part
    int parts  # without the top


cdef void share_tree(Tree* tree, int threads, int* work) noexcept nogil:
    # Sets the parts, and sorts `post` by them. With one part, there is no top.
    cdef double* time = <double*>work  # of each subtree
    cdef int* roots = work + 2 * tree.size
    cdef double total = 0.0, largest, best_largest = 0.0, best, estimate
    cdef int j, parts
    tree.parts = 1
    if threads == 1:
        return
    clear(time, tree.size)
    for j in range(tree.size):
        time[j] += column_time(tree.below[j])
        if tree.parent[j] == GONE:
            total += time[j]
        else:
            time[tree.parent[j]] += time[j]
    parts = <int>clip(total / LEAST_PART_TIME, 1.0, min(threads, MOST_PARTS))
    if parts == 1:
        return
    best, largest = WORTH_SHARING * total, NEARLY_EVEN * total / parts
    for _ in range(SPLIT_TRIES):
        estimate = place_subtrees(tree, parts, time, largest, roots)
        if estimate < best:
            best, best_largest = estimate, largest
        if best <= NEARLY_EVEN * total / parts:
            break
        largest /= 2.0
    if not best_largest:
        memset(tree.part, 0, tree.size * sizeof(int))
        return
    if largest != best_largest:
        place_subtrees(tree, parts, time, best_largest, roots)
    tree.parts = parts
    for j in range(tree.size - 1, -1, -1):
        if tree.part[j] == GONE:
            tree.part[j] = tree.part[tree.parent[j]]
    sort_by_part(tree, work)


cdef double place_subtrees(
    Tree* tree, int parts, const double* time, double largest, int* roots
) noexcept nogil:
    # Gives a part to the top and to the subtrees' roots. Returns the factor's time.
    cdef double[MOST_PARTS] load
    cdef double top = 0.0, mean = 0.0, bound = largest, speed
    cdef int j, k, part, count = 0
    for k in range(tree.size):
        j = tree.post[k]
        tree.part[j] = GONE
        if time[j] > largest:
            tree.part[j] = parts
            speed = parts if tree.below[j] >= PIPELINED_LENGTH else 1.0 / SHORT_TOP_COST
            # Its solves are one thread's.
            top += (column_time(tree.below[j]) + SOLVE_TIME * tree.below[j] * (speed - 1.0)) / speed
        elif tree.parent[j] == GONE or time[tree.parent[j]] > largest:
            roots[count] = j
            count += 1
            mean += time[j] / parts
    clear(load, parts)
    while bound * SMALL_SUBTREE > largest:
        bound /= 2.0
        for k in range(count):
            j = roots[k]
            if tree.part[j] == GONE and time[j] > bound:
                tree.part[j] = least_loaded(load, parts)
                load[tree.part[j]] += time[j]
    # The small ones fill the parts in order, so that neighbours stay together.
    part = 0
    for k in range(count):
        j = roots[k]
        if tree.part[j] == GONE:
            while part + 1 < parts and load[part] + 0.5 * time[j] > mean:
                part += 1
            tree.part[j] = part
            load[part] += time[j]
    for part in range(1, parts):
        load[0] = larger(load[part], load[0])
    return top + load[0]


cdef inline int least_loaded(const double* load, int parts) noexcept nogil:
    cdef int part, least = 0
    for part in range(1, parts):
        if load[part] < load[least]:
            least = part
    return least


cdef void sort_by_part(Tree* tree, int* work) noexcept nogil:
    cdef int[MOST_PARTS + 2] place
    cdef int k
    memset(place, 0, sizeof(place))
    for k in range(tree.size):
        work[k] = tree.post[k]
        place[tree.part[k] + 1] += 1
    for k in range(tree.parts):
        place[k + 1] += place[k]
    for k in range(tree.size):
        tree.post[place[tree.part[work[k]]]] = work[k]
        place[tree.part[work[k]]] += 1
