# The partition of a parametric QP's region by what the loop of embedded/working_set.h does there.
# Expanding a node follows the loop to the next ones.

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc, qsort
from libc.string cimport memcpy, memmove, memset

from duquad._hot_loops.base.arrays cimport copied, integers, vector_data
from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.scalars cimport clear, clip, copy, dot, larger, smaller

cnp.import_array()

include "polytope.pxi"
include "cover.pxi"
include "operations.pxi"
include "set_factor.pxi"
include "nodes.pxi"

cdef enum:
    # How a path ends.
    AT_SOLUTION = 0
    AT_DEAD_END = 1
    # No end, but an iteration from which rounding may lead the C onto any other path.
    IN_DOUBT = 2
    # Beyond this many rows for each dimension, those that the others imply are sought out.
    CROWDED_ROWS = 8

# A threshold of the C may fall either way within this factor.
cdef double DOUBT = 4.0
# Multipliers that are too small to block may drift past zero by this share of the others.
cdef double SIGN_DRIFT = 1e-8


@cython.final
cdef class Partition:
    """The workspace of one call. The parameters are scaled so that their box is ±1."""

    cdef dict problem
    cdef Arena arena
    cdef SetFactor factor
    cdef Layout layout
    cdef Polytope shape
    cdef Py_ssize_t d, room, longest
    cdef const double* M
    cdef const double* norms
    cdef const double* give
    cdef const double* kink
    # Affine in the parameters, a row each. An open bound has an infinite constant.
    cdef const double* low
    cdef const double* high
    # How far the C's own value of a row's bounds may be from these.
    cdef const double* blur
    cdef const int* equal
    cdef double threshold, dependent, cancelled, noise, rounding, proof, trusted
    cdef readonly Py_ssize_t dearest
    # Of the node that is being expanded.
    cdef double margin, key
    cdef double* move
    cdef double* sides_by_row
    cdef double[MOST_PARAMETERS] centre
    cdef Pile records, index, ends

    def __cinit__(self, dict problem not None):
        cdef Py_ssize_t size = len(problem["norms"]), n = problem["n"], soft = len(problem["give"])
        cdef Py_ssize_t d = problem["d"]
        if not 0 < d <= MOST_PARAMETERS:
            raise ValueError(f"expected 1 to {MOST_PARAMETERS} parameters")
        self.problem, self.d, self.room = problem, d, n + soft + 2
        self.layout = Layout(n, size, soft, integers(problem["lengths"]))
        self.M = vector_data(problem["M"], size * n)
        self.norms = vector_data(problem["norms"], size)
        self.give = vector_data(problem["give"], soft)
        self.kink = vector_data(problem["kink"], soft)
        self.low = vector_data(problem["low"], size * (d + 1))
        self.high = vector_data(problem["high"], size * (d + 1))
        self.blur = vector_data(problem["blur"], size)
        self.equal, self.longest = integers(problem["equal"]), problem["longest"]
        self.threshold, self.dependent = problem["threshold"], problem["dependent"]
        self.cancelled, self.noise = problem["cancelled"], problem["noise"]
        self.rounding, self.proof = problem["rounding"], problem["proof"]
        self.trusted, self.dearest = problem["trusted"], dearest_iteration(&self.layout)
        self.factor = SetFactor(problem["M"], problem["give"], n, self.room)
        self.arena = Arena((MOST_CUTS + n) * (d + 1) + size, 3)
        self.shape.d, self.shape.rows = d, self.arena.take_unset(MOST_CUTS * (d + 1))
        self.move, self.sides_by_row = self.arena.take(n * (d + 1)), self.arena.take(size)

    def __dealloc__(self):
        free(self.records.values)
        free(self.index.values)
        free(self.ends.values)

    def start(self, cuts, Py_ssize_t flops):
        """The first node, for the box less the flat `cuts` and after `flops`. As `expand`."""
        cdef Py_ssize_t i, j, d = self.d
        cdef const double* cut = vector_data(cuts, len(cuts))
        cdef Path path
        cdef Members* members = &path.members
        for j in range(d):
            self.shape.low[j], self.shape.high[j] = -1.0, 1.0
        self.shape.count = 2 * d
        for i in range(len(cuts) // (d + 1)):
            cut_polytope(&self.shape, cut + i * (d + 1))
        self.open_path(&path, NULL)
        for i in range(self.layout.size):
            if self.equal[i]:
                flops += self.admit(&path, i, 1)
                members.count -= self.is_dependent(members, 1.0)
        flops += 2 * rows_cost(&self.layout, members) + 2 * members.count
        flops += division_cost(0, members.count) + blocking_cost(members.count, members.count)
        path.iterations, path.flops = 1, flops + follow_cost(&self.layout, members)
        try:
            if self.is_in_doubt(&path):
                self.end_path(&path, IN_DOUBT, 0)
            self.emit(&path)
        finally:
            free(path.multipliers)
        return self.harvest()

    def expand(self, records, starts, groups):
        """Expand the nodes at `starts`, after merging each run of equal `groups` into one.

        Returns three flat arrays: the children's records; for each child its start, length,
        iterations, key and its parent's key; and for each path that ended its iterations, flops,
        kind of end, last key and a point inside.
        """
        cdef Py_ssize_t first = 0, last, count = len(starts)
        cdef double* record = vector_data(records, len(records))
        cdef const double* start = vector_data(starts, count)
        cdef const double* group = vector_data(groups, count)
        with nogil:
            while first < count:
                last = first + 1
                while last < count and group[last] == group[first] and self.have_one_set(
                    record + <Py_ssize_t>start[first], record + <Py_ssize_t>start[last]
                ):
                    last += 1
                self.expand_group(record, start + first, last - first)
                first = last
        return self.harvest()

    cdef tuple harvest(self):
        found = (
            copied(self.records.values, self.records.size),
            copied(self.index.values, self.index.size),
            copied(self.ends.values, self.ends.size),
        )
        self.records.size = self.index.size = self.ends.size = 0
        return found

    cdef int open_path(self, Path* path, const Path* parent) except -1 nogil:
        # A copy of `parent`, or an empty path. Freeing `multipliers` frees all of it.
        cdef Py_ssize_t width = self.d + 1, room = self.room
        if parent == NULL:
            memset(path, 0, sizeof(Path))
            path.ordered = True
        else:
            path[0] = parent[0]
        path.multipliers = <double*>allocated(
            (room + 1) * width * sizeof(double) + 2 * room * sizeof(int)
        )
        path.violation = path.multipliers + room * width
        path.members.rows = <int*>(path.violation + width)
        path.members.sides = path.members.rows + room
        if parent != NULL:
            copy(path.multipliers, parent.multipliers, parent.members.count * width)
            copy(path.violation, parent.violation, width)
            memcpy(path.members.rows, parent.members.rows, 2 * room * sizeof(int))
        return 0

    cdef int emit(self, const Path* path) except -1 nogil:
        cdef Py_ssize_t k, d = self.d, count = path.members.count, rows = self.shape.count - 2 * d
        cdef Py_ssize_t head = sizeof(NodeHead) // sizeof(double), start = self.records.size
        cdef Py_ssize_t length = head + 2 * count + 2 * d + rows * (d + 1)
        cdef double* record = grow_pile(&self.records, length)
        cdef double* entry = grow_pile(&self.index, 5)
        (<NodeHead*>record)[0] = NodeHead(
            path.iterations, path.flops, path.members.reach, path.ordered, count, rows
        )
        record += head
        for k in range(count):
            record[2 * k], record[2 * k + 1] = path.members.rows[k], path.members.sides[k]
        record += 2 * count
        copy(record, self.shape.low, d)
        copy(record + d, self.shape.high, d)
        copy(record + 2 * d, self.shape.rows + 2 * d * (d + 1), rows * (d + 1))
        entry[0], entry[1], entry[2] = start, length, path.iterations
        entry[3], entry[4] = key_of(&path.members), self.key
        return 0

    cdef int end_path(self, const Path* path, int kind, Py_ssize_t flops) except -1 nogil:
        cdef Py_ssize_t j, k, d = self.d
        cdef double[2 * MOST_PARAMETERS * MOST_PARAMETERS] extremes
        cdef double[MOST_PARAMETERS + 1] axis
        cdef double* end
        clear(axis, d + 1)
        for k in range(2 * d):
            axis[k // 2] = 1.0
            if polytope_most(&self.shape, axis, 1 - 2 * (k % 2), &extremes[k * d]) == -INFINITY:
                return 0
            axis[k // 2] = 0.0
        end = grow_pile(&self.ends, 4 + d)
        end[0], end[1], end[2], end[3] = path.iterations, path.flops + flops, kind, self.key
        clear(end + 4, d)
        for k in range(2 * d):
            for j in range(d):
                end[4 + j] += extremes[k * d + j] / (2 * d)
        move_inwards(&self.shape, end + 4)
        return 0

    cdef bint have_one_set(self, const double* first, const double* second) noexcept nogil:
        cdef Py_ssize_t k, count = <Py_ssize_t>(<NodeHead*>first).members
        cdef Py_ssize_t head = sizeof(NodeHead) // sizeof(double)
        if (<NodeHead*>second).members != count:
            return False
        clear(self.sides_by_row, self.layout.size)
        for k in range(count):
            self.sides_by_row[<Py_ssize_t>first[head + 2 * k]] = first[head + 2 * k + 1]
        for k in range(count):
            if self.sides_by_row[<Py_ssize_t>second[head + 2 * k]] != second[head + 2 * k + 1]:
                return False
        return True

    cdef bint load(
        self, const double* record, Path* path, Polytope* shape, double* extremes
    ) noexcept nogil:
        # Read a node's polytope, and let `path` bound its work. False if it is proven empty.
        cdef const NodeHead* head = <const NodeHead*>record
        cdef Py_ssize_t k, d = self.d, count = <Py_ssize_t>head.members
        cdef const double* members = record + sizeof(NodeHead) // sizeof(double)
        cdef Py_ssize_t rows = <Py_ssize_t>head.rows
        shape.d, shape.count = d, 2 * d + rows
        copy(shape.low, members + 2 * count, d)
        copy(shape.high, members + 2 * count + d, d)
        write_box(shape)
        copy(shape.rows + 2 * d * (d + 1), members + 2 * (count + d), rows * (d + 1))
        if not tighten_box(shape, extremes):
            return False
        if shape.count > CROWDED_ROWS * d:
            drop_implied_rows(shape)
        path.ordered = head.ordered != 0.0 and path.iterations == 0
        path.iterations = max(path.iterations, <Py_ssize_t>head.iterations)
        path.flops = max(path.flops, <Py_ssize_t>head.flops)
        path.members.reach = max(path.members.reach, <Py_ssize_t>head.reach)
        path.members.count = count
        for k in range(count):
            path.members.rows[k] = <int>members[2 * k]
            path.members.sides[k] = <int>members[2 * k + 1]
        return True

    cdef int expand_group(
        self, const double* records, const double* starts, Py_ssize_t count
    ) except -1 nogil:
        cdef Py_ssize_t i, j, found = 0, rows = 0, d = self.d
        cdef Path path
        cdef Polytope* parts = NULL
        cdef double* extremes
        cdef double* room
        for i in range(count):
            rows += 2 * d + <Py_ssize_t>(<NodeHead*>(records + <Py_ssize_t>starts[i])).rows
        self.open_path(&path, NULL)
        try:
            parts = <Polytope*>allocated(
                count * sizeof(Polytope) + (2 * d * d * count + rows * (d + 1)) * sizeof(double)
                + rows * sizeof(Normal)
            )
            extremes = <double*>(parts + count)
            room = extremes + 2 * d * d * count
            for i in range(count):
                parts[found].rows = room
                if self.load(
                    records + <Py_ssize_t>starts[i], &path, &parts[found],
                    extremes + 2 * d * d * found,
                ):
                    room += parts[found].count * (d + 1)
                    found += 1
            if not found:
                return 0
            clear(self.centre, d)
            for i in range(2 * d * found):
                for j in range(d):
                    self.centre[j] += extremes[i * d + j] / (2 * d * found)
            enclose_boxes(&self.shape, parts, found)
            self.solve_set(&path)
            if found == 1:
                self.shape.count = parts.count
                copy(self.shape.rows, parts.rows, parts.count * (d + 1))
            else:
                self.keep_signs(&path)
                cut_around(&self.shape, parts, found, extremes, <Normal*>room)
            self.key = key_of(&path.members)
            self.split_by_violation(&path)
        finally:
            free(parts)
            free(path.multipliers)
        return 0

    cdef void solve_set(self, Path* path) noexcept nogil:
        # The set's own multipliers and move, and how far rounding may shift what is compared.
        cdef Py_ssize_t i, j, k, row, d = self.d, count = path.members.count
        cdef double* multipliers = path.multipliers
        cdef const double* bound
        cdef double terms = 0.0, blur = 0.0
        cdef int side
        self.factor.fit(&path.members)
        for k in range(count):
            row, side = path.members.rows[k], path.members.sides[k]
            bound = (self.high if side > 0 else self.low) + row * (d + 1)
            blur = larger(blur, self.blur[row] / sqrt(self.factor.pivot(k)))
            for j in range(d + 1):
                multipliers[k * (d + 1) + j] = -bound[j]
            if is_yielding(side):
                multipliers[k * (d + 1) + d] += 0.5 * side * self.give[row] * self.kink[row]
        self.factor.forward(multipliers, count, d + 1)
        clear(self.move, self.layout.n * (d + 1))
        for k in range(count):
            terms = larger(terms, affine_size(multipliers + k * (d + 1), d))
            for i in range(path.members.reach):
                for j in range(d + 1):
                    self.move[i * (d + 1) + j] -= (
                        self.factor.basis[k * self.factor.width + i] * multipliers[k * (d + 1) + j]
                    )
        self.factor.backward(multipliers, count, d + 1)
        for k in range(count):
            terms = larger(terms, self.norms[path.members.rows[k]] * fabs(
                affine_at(multipliers + k * (d + 1), self.centre, d)
            ))
        self.margin = self.rounding * terms + blur

    cdef void keep_signs(self, const Path* path) noexcept nogil:
        # Whatever led to a set, its multipliers are within their ranges there.
        cdef Py_ssize_t k, row, d = self.d
        cdef double[MOST_PARAMETERS + 1] cut
        cdef double drift = 0.0
        cdef int speed
        for k in range(path.members.count):
            row = path.members.rows[k]
            drift += self.norms[row] * affine_size(path.multipliers + k * (d + 1), d)
        for k in range(path.members.count):
            row = path.members.rows[k]
            for speed in range(-1, 2, 2):
                if self.room_to_move(path, k, speed, cut) != path.members.sides[k]:
                    cut[d] -= (SIGN_DRIFT * drift + self.threshold + self.margin) / self.norms[row]
                    cut_polytope(&self.shape, cut)

    cdef int room_to_move(
        self, const Path* path, Py_ssize_t k, double speed, double* minus_room
    ) noexcept nogil:
        # How far member k's multiplier can move outwards, or inwards for a negative `speed`.
        # Returns the side that it then takes: its own if nothing stops it.
        cdef Py_ssize_t j, d = self.d, row = path.members.rows[k]
        cdef int side = path.members.sides[k]
        cdef double sign = 1.0 if (side > 0) == (speed > 0.0) else -1.0
        if self.equal[row] or (speed > 0.0 and (row >= self.layout.soft or is_yielding(side))):
            return side
        for j in range(d + 1):
            minus_room[j] = sign * path.multipliers[k * (d + 1) + j]
        if speed > 0.0:
            minus_room[d] -= self.kink[row]
            return 2 * side
        if is_yielding(side):
            minus_room[d] += self.kink[row]
            return side // 2
        return 0

    cdef int split_by_violation(self, Path* path) except -1 nogil:
        # Function 0 is the threshold, and the others are the distances to the bounds of rows.
        cdef Py_ssize_t i, j, k, side, found = 1, d = self.d, most = 2 * self.layout.size + 1
        cdef Py_ssize_t n = self.layout.n, rows = self.shape.count, violated = 0
        cdef double[MOST_PARAMETERS + 1] value
        cdef const double* bound
        cdef double* function
        cdef double* functions = <double*>allocated(most * (d + 4) * sizeof(double))
        cdef double* margins = functions + most * (d + 1)
        cdef int* labels = <int*>(margins + most)
        cdef int* winners = labels + most
        cdef Path child
        child.multipliers = NULL
        clear(functions, d)
        functions[d], margins[0] = self.threshold, 0.0
        clear(self.sides_by_row, self.layout.size)
        for k in range(path.members.count):
            self.sides_by_row[path.members.rows[k]] = 1.0
        for i in range(self.layout.size):
            if self.sides_by_row[i]:
                continue
            clear(value, d + 1)
            for k in range(min(self.layout.lengths[i], path.members.reach)):
                for j in range(d + 1):
                    value[j] += self.M[i * n + k] * self.move[k * (d + 1) + j]
            for side in range(-1, 2, 2):
                bound = (self.high if side > 0 else self.low) + i * (d + 1)
                if fabs(bound[d]) == INFINITY:
                    continue
                function = functions + found * (d + 1)
                for j in range(d + 1):
                    function[j] = side * (value[j] - bound[j]) / self.norms[i]
                margins[found] = self.margin + (
                    self.rounding * affine_size(bound, d) + self.blur[i]
                ) / self.norms[i]
                labels[found] = side * (i + 1)
                found += box_most(&self.shape, function, 1.0) + margins[found] > 0.0
            violated += found > 1 and abs(labels[found - 1]) == i + 1
        path.flops += scan_cost(&self.layout, &path.members, violated)
        found = possible_winners(
            &self.shape, functions, margins, margins, found, self.centre, winners
        )
        try:
            for k in range(found):
                self.shape.count, i = rows, winners[k]
                if not self.cut_to_winner(functions, margins, margins, winners, found, i):
                    continue
                if i == 0:
                    self.end_path(path, AT_SOLUTION, answer_cost(&self.layout, &path.members))
                    continue
                self.open_path(&child, path)
                child.entering, child.direction = abs(labels[i]) - 1, 1 if labels[i] > 0 else -1
                for j in range(d + 1):
                    child.violation[j] = functions[i * (d + 1) + j] * self.norms[child.entering]
                clear(child.multipliers + child.members.count * (d + 1), d + 1)
                child.flops += self.admit(&child, child.entering, child.direction)
                self.go_on(&child, child.direction)
                free(child.multipliers)
                child.multipliers = NULL
        finally:
            free(child.multipliers)
            free(functions)
        return 0

    cdef bint cut_to_winner(
        self, const double* functions, const double* above, const double* below,
        const int* winners, Py_ssize_t count, Py_ssize_t winner,
    ) noexcept nogil:
        cdef double[MOST_PARAMETERS + 1] cut
        cdef Py_ssize_t k
        for k in range(count):
            if not cut_by_rival(&self.shape, functions, above, below, winner, winners[k], cut):
                return False
        return True

    cdef Py_ssize_t admit(self, Path* path, Py_ssize_t row, int side) noexcept nogil:
        # Append a member, whose multiplier is in place. Returns the C's operations for that.
        cdef Members* members = &path.members
        members.rows[members.count], members.sides[members.count] = row, side
        members.count += 1
        members.reach = max(members.reach, self.layout.lengths[row])
        self.factor.fit(members)
        return admit_cost(
            &self.layout, members,
            self.factor.relative_pivot(members.count - 1) <= DOUBT * self.cancelled,
        )

    cdef bint is_dependent(self, const Members* members, double factor) noexcept nogil:
        cdef Py_ssize_t k, held = 0, last = members.count - 1
        for k in range(members.count):
            held += not is_yielding(members.sides[k])
        self.factor.fit(members)
        return not is_yielding(members.sides[last]) and (
            held > self.layout.n or self.factor.relative_pivot(last) <= factor * self.dependent
        )

    cdef int go_on(self, Path* path, int heading) except -1 nogil:
        # After `admit`. The C finds a small pivot to many digits, so there is little doubt here.
        if not self.is_dependent(&path.members, 0.99):
            path.heading = 0
            self.split_by_ratio(path[0])
        if self.is_dependent(&path.members, 1.01):
            path.heading = heading
            self.split_by_ratio(path[0])
        return 0

    cdef Py_ssize_t find_direction(self, const Path* path, double* change) noexcept nogil:
        # The multipliers' change for a unit step. Returns the C's operations for it.
        cdef Py_ssize_t k, count = path.members.count, first = count
        self.factor.fit(&path.members)
        if path.heading:
            self.factor.dependency(count - 1, path.heading, change)
            return 0
        for k in range(count):
            change[k] = 0.0
            if path.members.rows[k] == path.entering:
                change[k], first = path.direction, k
        self.factor.forward(change, count, 1)
        self.factor.backward(change, count, 1)
        return division_cost(first, count)

    cdef bint is_in_doubt(self, const Path* path) noexcept nogil:
        # The set is too ill conditioned for the margins, or its last row only nearly dependent.
        cdef Py_ssize_t count = path.members.count
        self.factor.fit(&path.members)
        if path.heading and self.factor.growth[count - 1] < (DOUBT * count / self.proof) ** 2:
            return True
        return not self.factor.condition(count - (path.heading != 0)) <= self.trusted

    cdef int split_by_ratio(self, Path path) except -1 nogil:
        # One iteration. Function 0 is minus the full step, and the others are minus the steps at
        # which a member blocks. A member whose change is near the C's noise level may be ignored.
        cdef Py_ssize_t i, j, k, found = 1, d = self.d, count = path.members.count, tried = 0
        cdef Py_ssize_t rows = self.shape.count, skipped = path.heading != 0
        cdef double speed, noise = 0.0
        cdef double full = self.margin * self.norms[path.entering] + self.blur[path.entering]
        cdef bint blocked = False
        cdef double* function
        cdef double* functions
        cdef double* above
        cdef double* below
        cdef double* change
        cdef int* places
        cdef int* sides
        cdef int* winners
        path.iterations += 1
        if path.iterations > self.longest:
            return self.emit(&path)
        if self.is_in_doubt(&path):
            self.end_path(&path, IN_DOUBT, 0)
        functions = <double*>allocated((count + 1) * (d + 6) * sizeof(double))
        above = functions + (count + 1) * (d + 1)
        below, change = above + count + 1, above + 2 * (count + 1)
        places = <int*>(change + count + 1)
        sides, winners = places + count + 1, places + 2 * (count + 1)
        path.flops += self.find_direction(&path, change)
        for k in range(count):
            noise = larger(noise, self.noise * fabs(change[k]) * self.norms[path.members.rows[k]])
        for j in range(d + 1):
            functions[j] = -path.violation[j]
        above[0] = below[0] = full + self.rounding * affine_size(functions, d)
        for k in range(count):
            i, function = path.members.rows[k], functions + found * (d + 1)
            speed = change[k] if path.members.sides[k] > 0 else -change[k]
            if not DOUBT * fabs(speed) * self.norms[i] > noise:
                tried += 1
                continue
            places[found], sides[found] = k, self.room_to_move(&path, k, speed, function)
            if sides[found] == path.members.sides[k]:
                continue
            for j in range(d + 1):
                function[j] /= fabs(speed)
            above[found] = below[found] = (
                self.margin / (fabs(speed) * self.norms[i]) + (0.0 if path.heading else full)
                + self.rounding * fabs(affine_at(function, self.centre, d))
                + 4 * DBL_EPSILON * affine_size(function, d)
            )
            if fabs(speed) * self.norms[i] > DOUBT * noise:
                blocked = True
            else:
                below[found] = INFINITY
            found += 1
        path.flops += blocking_cost(count, found - 1) + tried
        try:
            if path.heading and not blocked:
                self.end_path(&path, AT_DEAD_END, dead_end_cost(count))
            path.flops += follow_cost(&self.layout, &path.members)
            # On a line there is no full step.
            function, above, below = functions + skipped * (d + 1), above + skipped, below + skipped
            found = possible_winners(
                &self.shape, function, above, below, found - skipped, self.centre, winners
            )
            for k in range(found):
                self.shape.count, i = rows, winners[k] + skipped
                if not self.cut_to_winner(function, above, below, winners, found, winners[k]):
                    continue
                if i == 0:
                    self.emit(&path)
                else:
                    self.block(&path, change, functions + i * (d + 1), places[i], sides[i])
        finally:
            self.shape.count = rows
            free(functions)
        return 0

    cdef int block(
        self, const Path* parent, const double* change, const double* minus_step, Py_ssize_t place,
        int side,
    ) except -1 nogil:
        # `follow_change` and `change_side`.
        cdef Py_ssize_t j, k, d = self.d, count = parent.members.count
        cdef Py_ssize_t row = parent.members.rows[place], last = parent.members.rows[count - 1]
        cdef int last_side = parent.members.sides[count - 1], heading = 0
        cdef bint waits = parent.heading != 0 and place != count - 1
        cdef double[MOST_PARAMETERS + 1] changed, waiting
        cdef Path path
        self.open_path(&path, parent)
        for k in range(count):
            for j in range(d + 1):
                path.multipliers[k * (d + 1) + j] -= change[k] * minus_step[j]
        for j in range(0 if parent.heading else d + 1):
            path.violation[j] += minus_step[j]
        copy(changed, path.multipliers + place * (d + 1), d + 1)
        copy(waiting, path.multipliers + (count - 1) * (d + 1), d + 1)
        path.members.count = count = count - 1 - waits
        for k in range(place, count):
            path.members.rows[k] = path.members.rows[k + 1]
            path.members.sides[k] = path.members.sides[k + 1]
            copy(path.multipliers + k * (d + 1), path.multipliers + (k + 1) * (d + 1), d + 1)
        path.flops += take_cost(count - place if path.ordered or row == path.entering else count)
        try:
            if side:
                copy(path.multipliers + count * (d + 1), changed, d + 1)
                path.flops += self.admit(&path, row, side)
                heading = -1 if side > 0 else 1
            else:
                path.flops += 2 * self.layout.lengths[row]
            if waits and side and self.is_dependent(&path.members, 1.01):
                # Two rows depend on the set at once, which has no affine description.
                path.iterations = self.longest + 1
                return self.emit(&path)
            if waits:
                copy(path.multipliers + path.members.count * (d + 1), waiting, d + 1)
                path.flops += self.admit(&path, last, last_side)
                heading = parent.heading
            if heading:
                self.go_on(&path, heading)
            else:
                path.heading = 0
                self.split_by_ratio(path)
        finally:
            free(path.multipliers)
        return 0
