# What a sparse factor would cost, found without computing it: minimum-degree elimination on the
# quotient graph, with the approximate degrees of Amestoy, Davis and Duff. The factorization
# library orders by the same rule, but only on its way to a factor. This stops at a budget.

cdef enum:
    GONE = -1


@cython.final
cdef class FillEstimate:
    """`flops` (multiply-adds) and `entries` of the factor, for the nodes eliminated so far."""

    cdef readonly double flops, entries
    cdef readonly Py_ssize_t remaining
    cdef Py_ssize_t size, dense, least
    cdef int stamp
    cdef cnp.ndarray lists, tables
    # A node's list holds its `cliques` (eliminated nodes), then its other neighbours.
    cdef int* neighbours
    cdef int* first
    cdef int* length
    cdef int* cliques
    cdef int* degree  # GONE once eliminated, or if dense
    cdef int* mark
    cdef int* outside  # of a clique: its members outside the newest clique
    cdef int* head  # by degree: a doubly linked list of nodes
    cdef int* following
    cdef int* previous
    cdef int* front
    cdef int** members  # of a clique, `length` of them; NULL once absorbed into another

    def __cinit__(self, cnp.ndarray indices, cnp.ndarray indptr):
        """The int32 pattern of one triangle of a symmetric matrix."""
        cdef Py_ssize_t size = indptr.shape[0] - 1
        cdef cnp.npy_intp room = 10 * (size + 1)
        self.tables = cnp.PyArray_ZEROS(1, &room, cnp.NPY_INT, 0)
        self.lists = new_array(2 * indices.shape[0], cnp.NPY_INT)
        self.members = <int**>calloc(size, sizeof(int*))
        if self.members == NULL:
            raise MemoryError
        self.size, self.neighbours, self.first = size, integers(self.lists), integers(self.tables)
        room = size + 1
        self.length, self.cliques = self.first + room, self.first + 2 * room
        self.degree, self.mark = self.first + 3 * room, self.first + 4 * room
        self.outside, self.head = self.first + 5 * room, self.first + 6 * room
        self.following, self.previous = self.first + 7 * room, self.first + 8 * room
        self.front = self.first + 9 * room
        cdef const int* column = integers(indices)
        cdef const int* start = integers(indptr)
        with nogil:
            self.build_graph(column, start)

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.size):
            free(self.members[i])
        free(self.members)

    cdef void build_graph(self, const int* column, const int* start) noexcept nogil:
        cdef int i, j, k, limit = <int>larger(16.0, 10.0 * sqrt(self.size))
        for i in range(self.size):
            for k in range(start[i], start[i + 1]):
                self.degree[i] += column[k] != i
                self.degree[column[k]] += column[k] != i
        for i in range(self.size):
            self.first[i + 1], self.head[i] = self.first[i] + self.degree[i], GONE
            # Dense nodes go last, and are taken to meet every other node.
            if self.degree[i] > limit:
                self.degree[i] = GONE
                self.dense += 1
        for i in range(self.size):
            for k in range(start[i], start[i + 1]):
                j = column[k]
                if j != i and self.degree[i] != GONE and self.degree[j] != GONE:
                    self.neighbours[self.first[i] + self.length[i]] = j
                    self.neighbours[self.first[j] + self.length[j]] = i
                    self.length[i] += 1
                    self.length[j] += 1
        for i in range(self.size):
            if self.degree[i] != GONE:
                self.enqueue(i, self.length[i])
        self.remaining = self.size - self.dense
        self.flops, self.entries = (<double>self.dense) ** 3 / 6, (<double>self.dense) ** 2 / 2

    @property
    def projected_flops(self):
        """`flops`, and what the remaining nodes would cost if their degrees grew no further."""
        return self.projection()

    cdef inline double projection(self) noexcept nogil:
        return self.flops + self.remaining * (<double>self.least + self.dense) ** 2 / 6

    def run(self, double flops_budget, Py_ssize_t work):
        """Eliminate until done, past the budget, or after about `work` operations."""
        cdef Py_ssize_t spent = 0
        with nogil:
            while self.remaining and spent < work and spent >= 0:
                while self.head[self.least] == GONE:
                    self.least += 1
                if self.projection() > flops_budget:
                    break
                spent = self.eliminate(self.head[self.least], spent)
        if spent < 0:
            raise MemoryError

    cdef inline void enqueue(self, int node, int degree) noexcept nogil:
        self.degree[node], self.least = degree, min(self.least, degree)
        self.following[node], self.previous[node] = self.head[degree], GONE
        if self.head[degree] != GONE:
            self.previous[self.head[degree]] = node
        self.head[degree] = node

    cdef inline void dequeue(self, int node) noexcept nogil:
        if self.previous[node] == GONE:
            self.head[self.degree[node]] = self.following[node]
        else:
            self.following[self.previous[node]] = self.following[node]
        if self.following[node] != GONE:
            self.previous[self.following[node]] = self.previous[node]

    cdef inline void retire(self, int node, Py_ssize_t below) noexcept nogil:
        cdef double count = below + self.dense
        self.degree[node] = GONE
        self.remaining -= 1
        self.entries += count
        self.flops += 0.5 * count * count

    cdef inline void absorb(self, int clique) noexcept nogil:
        free(self.members[clique])
        self.members[clique] = NULL

    cdef inline int gather(self, const int* nodes, int count, int size) noexcept nogil:
        cdef int k
        for k in range(count):
            if self.mark[nodes[k]] != self.stamp and self.degree[nodes[k]] != GONE:
                self.mark[nodes[k]], self.front[size] = self.stamp, nodes[k]
                size += 1
        return size

    cdef Py_ssize_t eliminate(self, int pivot, Py_ssize_t spent) noexcept nogil:
        # Returns `spent` plus the work done, or -1 if memory ran out.
        cdef int* own = self.neighbours + self.first[pivot]
        cdef int k, at, node, clique, size = 0, kept = 0, below
        self.stamp += 1
        self.mark[pivot] = self.stamp
        self.dequeue(pivot)
        for k in range(self.cliques[pivot]):
            if self.members[own[k]] != NULL:
                size = self.gather(self.members[own[k]], self.length[own[k]], size)
                self.absorb(own[k])
        size = self.gather(
            own + self.cliques[pivot], self.length[pivot] - self.cliques[pivot], size
        )
        self.retire(pivot, size)
        for k in range(size):
            node = self.front[k]
            self.dequeue(node)
            spent += 10 + 2 * self.length[node]
            for at in range(self.first[node], self.first[node] + self.cliques[node]):
                clique = self.neighbours[at]
                if self.mark[clique] != self.stamp:
                    self.mark[clique], self.outside[clique] = self.stamp, self.length[clique]
                self.outside[clique] -= 1
        below = size
        for k in range(size):
            node = self.front[k]
            self.outside[node] = self.prune(node, pivot)
            if self.outside[node]:
                self.front[kept] = node
                kept += 1
            else:
                # It meets nothing outside the new clique, so it can go at no further fill.
                below -= 1
                self.retire(node, below)
        for k in range(kept):
            node = self.front[k]
            self.enqueue(
                node, min(kept - 1 + min(self.outside[node], self.degree[node]), self.remaining - 1)
            )
        self.length[pivot] = kept
        if kept:
            self.members[pivot] = <int*>malloc(kept * sizeof(int))
            if self.members[pivot] == NULL:
                return -1
            memcpy(self.members[pivot], self.front, kept * sizeof(int))
        return spent + 10

    cdef int prune(self, int node, int pivot) noexcept nogil:
        # Let the pivot's clique stand for all that it covers. Returns the degree outside it.
        cdef int* own = self.neighbours + self.first[node]
        cdef int k, other, count = 0, cliques
        cdef Py_ssize_t degree = 0
        for k in range(self.cliques[node]):
            other = own[k]
            if self.members[other] != NULL and self.outside[other] == 0:
                self.absorb(other)
            if self.members[other] != NULL:
                degree += self.outside[other]
                own[count] = other
                count += 1
        cliques = count
        for k in range(self.cliques[node], self.length[node]):
            other = own[k]
            if self.mark[other] != self.stamp and self.degree[other] != GONE:
                own[count] = other
                count += 1
        # There is room: the list lost the pivot, or a clique that held it.
        own[count] = own[cliques]
        own[cliques] = pivot
        self.cliques[node], self.length[node] = cliques + 1, count + 1
        return <int>min(degree + count - cliques, self.size)
