# A fill-reducing order for a sparse factor, and what that factor will cost: minimum degree on the
# quotient graph, with the approximate degrees and the supervariables of Amestoy, Davis and Duff,
# "An approximate minimum degree ordering algorithm". It can pause, and stop at a budget.
#
# The method reads a node's list whenever a neighbour goes, which is quadratic in a long row or
# column. So long nodes are postponed to the end, and the others only count how many they meet.

cdef enum:
    GONE = -1
    # A node is long if it has this many neighbours, and this many times the median.
    LONG_DEGREE = 32
    LONG_RATIO = 5
    # From this degree on, a dense block pays that is wider than the degree, by at most the second.
    WIDE_DEGREE = 64
    MOST_WIDENING = 4

# From columns of this length on, dense kernels make a multiply-add cheaper, by at most this.
cdef double SPARSE_COLUMN = 12.0, DENSE_SPEEDUP = 16.0
# What an entry of the factor adds to the solves of one step.
cdef double SOLVE_TIME = 4.0


cdef inline double column_time(double count) noexcept nogil:
    # In multiply-adds of a sparse loop, with the column's part in the solves of one step.
    cdef double speed = clip(count / SPARSE_COLUMN, 1.0, DENSE_SPEEDUP)
    return 0.5 * count * count / speed + SOLVE_TIME * count + 30.0


@cython.final
cdef class Ordering:
    """`flops` (multiply-adds), `entries` and `time` of the factor, as far as it is ordered."""

    cdef readonly double flops, entries, time
    cdef readonly Py_ssize_t remaining
    cdef Py_ssize_t size, postponed, least, placed, pool_used, pool_room, stamp
    cdef list memory
    cdef int* order
    # A node's list holds its `cliques` (eliminated nodes), then its other neighbours.
    cdef int* neighbours
    cdef int* first
    cdef int* length
    cdef int* cliques
    cdef int* weight  # the nodes that it stands for; 0 once eliminated, merged or postponed
    cdef int* degree  # among the nodes that are not postponed; of a clique, its weight
    cdef int* long_degree  # at least the postponed nodes that it meets
    cdef int* merged  # a ring of the nodes that it stands for
    cdef int* outside  # the weight that a clique or a node meets outside the newest clique
    cdef Py_ssize_t* mark
    cdef int* head  # by both degrees together: a doubly linked list of nodes
    cdef int* following
    cdef int* previous
    cdef int* hashed
    cdef int* pool  # the cliques' members
    cdef int* members  # of a clique: where its `length` members start in the pool, or GONE

    def __cinit__(self, cnp.ndarray indices, cnp.ndarray indptr):
        """The int32 pattern of one triangle of a symmetric matrix."""
        cdef Py_ssize_t size = indptr.shape[0] - 1, room = size + 2
        cdef const int* column = integers(indices)
        cdef const int* start = integers(indptr)
        self.size, self.memory = size, []
        self.mark = <Py_ssize_t*>owned_integers(self.memory, 2 * room)
        cdef int* table = owned_integers(self.memory, 14 * room)
        self.order, self.first, self.length = table, table + room, table + 2 * room
        self.cliques, self.weight = table + 3 * room, table + 4 * room
        self.degree, self.long_degree = table + 5 * room, table + 6 * room
        self.merged, self.outside, self.head = table + 7 * room, table + 8 * room, table + 9 * room
        self.following, self.previous = table + 10 * room, table + 11 * room
        self.hashed, self.members = table + 12 * room, table + 13 * room
        with nogil:
            self.postpone_long_nodes(column, start)
        self.neighbours = owned_integers(self.memory, self.first[size])
        # The cliques that are alive never hold more than the graph did.
        self.pool_room = min(self.first[size] + self.first[size] // 2 + 2 * room, 2 ** 31 - 1)
        self.memory.append(new_array(self.pool_room, cnp.NPY_INT))
        self.pool = integers(self.memory[len(self.memory) - 1])
        with nogil:
            self.build_graph(column, start)

    cdef void postpone_long_nodes(self, const int* column, const int* start) noexcept nogil:
        cdef int* above = self.outside  # by degree: how many nodes have more
        cdef int i, k, degree, nodes, limit, median = 0, size = <int>self.size, count = 0
        for i in range(size):
            degree = start[i + 1] - start[i]
            for k in range(start[i], start[i + 1]):
                self.degree[column[k]] += 1
                degree -= 2 * (column[k] == i)
            self.degree[i] += degree
        for i in range(size):
            above[self.degree[i]] += 1
        for degree in range(size, -1, -1):
            nodes = above[degree]
            above[degree] = count
            if 2 * count <= size:
                median = degree
            count += nodes
        # A dense block of about as many nodes as their degree costs less than ordering them would.
        limit = min(max(LONG_DEGREE, LONG_RATIO * median), size)
        while above[limit] > limit * clip(<double>limit / WIDE_DEGREE, 1.0, MOST_WIDENING):
            limit += 1
        limit = min(limit, <int>larger(smaller(10.0 * sqrt(size), 0.5 * size), 16.0), size)
        self.postponed = above[limit]
        self.remaining = size - self.postponed
        for i in range(size):
            degree = self.degree[i]
            self.weight[i] = degree <= limit
            self.first[i + 1] = self.first[i] + degree * self.weight[i]
            if degree > limit:
                # The longest go last.
                self.order[size - 1 - above[degree]] = i
                self.count_column(min(above[degree], degree))
                above[degree] += 1

    cdef void build_graph(self, const int* column, const int* start) noexcept nogil:
        cdef int i, j, k
        if not self.remaining:
            return
        for i in range(self.size):
            for k in range(start[i], start[i + 1]):
                j = column[k]
                if j != i and self.weight[i] and self.weight[j]:
                    self.neighbours[self.first[i] + self.length[i]] = j
                    self.neighbours[self.first[j] + self.length[j]] = i
                    self.length[i] += 1
                    self.length[j] += 1
        for i in range(self.size + 1):
            self.head[i] = self.hashed[i] = self.members[i] = GONE
        for i in range(self.size):
            if self.weight[i]:
                self.long_degree[i], self.merged[i] = self.degree[i] - self.length[i], i
                self.enqueue(i, self.length[i])

    @property
    def projected_time(self):
        """`time`, and what the remaining nodes would cost if their degrees grew no further."""
        return self.projection()

    cdef inline double projection(self) noexcept nogil:
        return self.time + self.remaining * column_time(self.least) / 3

    def run(self, double time_budget, Py_ssize_t work):
        """Eliminate until done, past the budget, or after about `work` operations."""
        with nogil:
            while self.remaining and work > 0:
                while self.head[self.least] == GONE:
                    self.least += 1
                if self.projection() > time_budget:
                    break
                work -= self.eliminate(self.head[self.least])

    cdef inline void enqueue(self, int node, int degree) noexcept nogil:
        cdef int key = degree + self.long_degree[node]
        self.degree[node] = degree
        self.least = min(self.least, key)
        self.following[node], self.previous[node] = self.head[key], GONE
        if self.head[key] != GONE:
            self.previous[self.head[key]] = node
        self.head[key] = node

    cdef inline void dequeue(self, int node) noexcept nogil:
        if self.previous[node] == GONE:
            self.head[self.degree[node] + self.long_degree[node]] = self.following[node]
        else:
            self.following[self.previous[node]] = self.following[node]
        if self.following[node] != GONE:
            self.previous[self.following[node]] = self.previous[node]

    cdef inline void count_column(self, double count) noexcept nogil:
        self.entries += count
        self.flops += 0.5 * count * count
        self.time += column_time(count)

    cdef inline void retire(self, int node, Py_ssize_t below) noexcept nogil:
        cdef int k, member = node
        for k in range(self.weight[node] - 1, -1, -1):
            self.order[self.placed] = member
            member = self.merged[member]
            self.placed += 1
            self.count_column(below + k)
        self.remaining -= self.weight[node]
        self.weight[node] = 0

    cdef inline int gather(self, const int* nodes, int count, int* front, int size) noexcept nogil:
        cdef int k
        for k in range(count):
            if self.mark[nodes[k]] != self.stamp and self.weight[nodes[k]]:
                self.mark[nodes[k]], front[size] = self.stamp, nodes[k]
                size += 1
        return size

    cdef void compact_pool(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef int clique
        self.pool_used = 0
        for k in range(self.placed):
            clique = self.order[k]
            if self.members[clique] != GONE:
                memmove(
                    self.pool + self.pool_used, self.pool + self.members[clique],
                    self.length[clique] * sizeof(int),
                )
                self.members[clique] = <int>self.pool_used
                self.pool_used += self.length[clique]

    cdef Py_ssize_t eliminate(self, int pivot) noexcept nogil:
        # Returns the work done.
        if self.pool_used + self.remaining > self.pool_room:
            self.compact_pool()
        cdef int* own = self.neighbours + self.first[pivot]
        cdef int* front = self.pool + self.pool_used
        cdef int k, at, node, clique, size = 0, kept = 0, total = 0
        cdef int long_degree = self.long_degree[pivot], postponed = <int>self.postponed
        cdef Py_ssize_t spent = 20
        self.stamp += 1
        self.mark[pivot] = self.stamp
        self.dequeue(pivot)
        for k in range(self.cliques[pivot]):
            clique = own[k]
            at = self.members[clique]
            if at != GONE:
                size = self.gather(self.pool + at, self.length[clique], front, size)
                self.members[clique] = GONE
        at = self.cliques[pivot]
        size = self.gather(own + at, self.length[pivot] - at, front, size)
        for k in range(size):
            node = front[k]
            self.dequeue(node)
            total += self.weight[node]
            spent += 10 + 2 * self.length[node]
            for at in range(self.first[node], self.first[node] + self.cliques[node]):
                clique = self.neighbours[at]
                if self.mark[clique] != self.stamp:
                    self.mark[clique], self.outside[clique] = self.stamp, self.degree[clique]
                self.outside[clique] -= self.weight[node]
        self.retire(pivot, total + long_degree)
        for k in range(size):
            node = front[k]
            self.outside[node] = self.prune(node, pivot)
            if self.outside[node] or self.long_degree[node] and long_degree < postponed:
                front[kept] = node
                kept += 1
            else:
                # It meets nothing outside the new clique, so it can go at no further fill.
                total -= self.weight[node]
                self.retire(node, total + long_degree)
        if kept > 1:
            self.merge_twins(front, kept)
        size = 0
        for k in range(kept):
            node = front[k]
            if self.weight[node]:
                front[size] = node
                size += 1
                self.long_degree[node] = min(self.long_degree[node] + long_degree, postponed)
                at = total + min(self.outside[node], self.degree[node])
                self.enqueue(node, min(at, self.remaining) - self.weight[node])
        self.length[pivot], self.degree[pivot] = size, total
        if size:
            self.members[pivot] = <int>self.pool_used
            self.pool_used += size
        return spent

    cdef int prune(self, int node, int pivot) noexcept nogil:
        # Let the pivot's clique stand for all that it covers. Returns the degree outside it, and
        # leaves a hash of the list in `previous`.
        cdef int* own = self.neighbours + self.first[node]
        cdef int k, other, count = 0, cliques
        cdef Py_ssize_t degree = 0
        cdef unsigned checksum = 0
        for k in range(self.cliques[node]):
            other = own[k]
            if self.members[other] == GONE:
                continue
            if self.outside[other] == 0:
                self.members[other] = GONE
            else:
                degree += self.outside[other]
                own[count] = other
                checksum += other
                count += 1
        cliques = count
        for k in range(self.cliques[node], self.length[node]):
            other = own[k]
            if self.mark[other] != self.stamp and self.weight[other]:
                degree += self.weight[other]
                own[count] = other
                checksum += other
                count += 1
        # There is room: the list lost the pivot, or a clique that held it.
        own[count] = own[cliques]
        own[cliques] = pivot
        self.cliques[node], self.length[node] = cliques + 1, count + 1
        self.previous[node] = checksum % <unsigned>self.size
        return <int>min(degree, self.size)

    cdef void merge_twins(self, const int* nodes, int count) noexcept nogil:
        # Nodes with the same list become one.
        cdef int k, node, other
        for k in range(count):
            node = nodes[k]
            other = self.hashed[self.previous[node]]
            while other != GONE and not self.are_twins(node, other):
                other = self.following[other]
            if other == GONE:
                self.following[node] = self.hashed[self.previous[node]]
                self.hashed[self.previous[node]] = node
            else:
                self.weight[other] += self.weight[node]
                self.weight[node] = 0
                self.merged[other], self.merged[node] = self.merged[node], self.merged[other]
                self.long_degree[other] = max(self.long_degree[other], self.long_degree[node])
        for k in range(count):
            self.hashed[self.previous[nodes[k]]] = GONE

    cdef bint are_twins(self, int node, int other) noexcept nogil:
        cdef int k
        if self.length[node] != self.length[other] or self.outside[node] != self.outside[other]:
            return False
        self.stamp += 1
        for k in range(self.first[node], self.first[node] + self.length[node]):
            self.mark[self.neighbours[k]] = self.stamp
        for k in range(self.first[other], self.first[other] + self.length[other]):
            if self.mark[self.neighbours[k]] != self.stamp:
                return False
        return True
