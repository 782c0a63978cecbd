# The partition of a parametric QP's region by what the loop of embedded/working_set.h does there.
# Expanding a node follows the loop to the next ones.

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc, qsort
from libc.string cimport memcpy, memmove, memset

from duquad._hot_loops.base.arrays cimport (
    copied, doubles, integers, new_array, rows_data, vector_data,
)
from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.scalars cimport clear, clip, copy, dot, larger, smaller

cnp.import_array()

include "polytope.pxi"
include "pieces.pxi"
include "cover.pxi"
include "operations.pxi"
include "set_factor.pxi"
include "nodes.pxi"
include "contest.pxi"
include "rounding.pxi"

cdef enum:
    # How a path ends.
    AT_SOLUTION = 0
    AT_DEAD_END = 1
    # From these on, rounding may lead the C onto any other path: the set is ill conditioned, or
    # the threshold does not clear the rounding.
    ILL_CONDITIONED = 2
    TOO_FINE = 3

cdef enum:
    # In more dimensions than these, a part's box says too little to be worth its LPs at every node.
    FEW_DIMENSIONS = 4
    # Beyond this many rows for each dimension, those that the others imply are sought out.
    CROWDED_ROWS = 8
    MOST_CUTS = 2048
    # A node with more steps than this to its children is lost in ties.
    MOST_STEPS = 20000
    # The place of the choice that ends a contest: no row joins, or no member blocks.
    NOBODY = -1

# A threshold of the C may fall either way within this factor.
cdef double DOUBT = 4.0
# The model of rounding has room for multipliers that have been this many times larger.
cdef double FORGIVEN_PEAK = 2.0
# The C's last check gets this many times the error of the model.
cdef double CHECK_ROOM = 2.0


@cython.final
cdef class Partition:
    """The workspace of one call. The parameters are scaled so that their box is ±1."""

    cdef SetModel model
    cdef SetFactor factor
    cdef Arena arena
    cdef Layout* layout
    cdef Polytope shape
    cdef Py_ssize_t d, longest
    cdef const double* norms
    cdef double dependent, cancelled, line_noise, rebound, proof, trusted, tolerance
    cdef bint is_symmetric
    cdef readonly Py_ssize_t dearest
    # Of the node that is being expanded.
    cdef double key
    cdef Py_ssize_t steps
    cdef double[MOST_PARAMETERS] centre
    cdef Vertex vertex
    cdef Pile records, index, ends, sets

    def __cinit__(self, dict problem not None):
        self.model = SetModel(problem)
        self.factor, self.layout = self.model.factor, &self.model.layout
        self.d, self.norms, self.longest = self.model.d, self.model.norms, problem["longest"]
        self.dependent, self.cancelled = problem["dependent"], problem["cancelled"]
        self.line_noise, self.proof = problem["line_noise"], problem["proof"]
        self.rebound = problem["rebound"]
        self.trusted, self.tolerance = problem["trusted"], problem["tolerance"]
        self.is_symmetric, self.dearest = problem["is_symmetric"], dearest_iteration(self.layout)
        self.arena = Arena(MOST_CUTS * (self.d + 1), 1)
        self.shape.d, self.shape.room = self.d, MOST_CUTS
        self.shape.rows = self.arena.take_unset(MOST_CUTS * (self.d + 1))

    def __dealloc__(self):
        free(self.records.values)
        free(self.index.values)
        free(self.ends.values)
        free(self.sets.values)

    def start(self, Py_ssize_t flops):
        """The first node, after `flops`. As `expand`."""
        cdef Py_ssize_t i
        cdef Path path
        cdef Members* members = &path.members
        self.take_region()
        self.open_path(&path, NULL)
        for i in range(self.layout.size):
            if self.model.equal[i]:
                flops += self.admit(&path, i, HELD)
                members.count -= self.is_dependent(members, 1.0)
        flops += 2 * rows_cost(self.layout, members) + 2 * members.count
        flops += division_cost(0, members.count) + blocking_cost(members.count)
        path.iterations, path.flops = 1, flops + follow_cost(self.layout, members)
        try:
            if self.is_ill_conditioned(&path):
                self.end_path(&path, ILL_CONDITIONED, 0)
            self.emit(&path)
        finally:
            free(path.multipliers)
        return self.harvest()

    def expand(self, records, starts, groups):
        """Expand the nodes at `starts`, after merging each run of equal `groups` into one.

        Returns four flat arrays: the children's records; for each child its start, length,
        iterations, key and its parent's key; for each path that ended its iterations, flops, kind
        of end, last key and a point inside; and for each solution the most that a member may miss
        its bound by, and every row's side.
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

    def piece(self, sides, double error, Py_ssize_t inputs):
        """Where the loop may end with these `sides`, if no member is off by more than `error`.

        Returns a flat array, which is empty if that is nowhere. It has the box; the affine move of
        each of the first `inputs` variables; how far the C may be from each; and the further rows.
        """
        cdef Py_ssize_t i, row, d = self.d, size = self.layout.size
        cdef const double* side = vector_data(sides, size)
        cdef double[2 * MOST_PARAMETERS * MOST_PARAMETERS] extremes
        cdef double* record
        cdef double* errors
        cdef Path path
        cdef Contest contest
        self.take_region()
        open_contest(&contest, 2 * size + 1, d)
        try:
            self.open_path(&path, NULL)
            for i in range(size):
                if side[i] != OUTSIDE:
                    self.admit(&path, i, <int>side[i])
            self.model.solve_set(&path)
            clear(self.model.error, d)
            self.model.error[d] = error
            self.model.keep_signs(&path, &self.shape)
            self.enter_rows(&path, &contest)
            for i in range(contest.count):
                contest.winners[i] = <int>i
            if cut_to_winner(&self.shape, &contest, 0) and tighten_box(&self.shape, extremes):
                drop_implied_rows(&self.shape)
                record = grow_pile(&self.records, 2 * d + inputs * (d + 2))
                copy(record, self.shape.low, d)
                copy(record + d, self.shape.high, d)
                errors = record + 2 * d + inputs * (d + 1)
                for i in range(inputs):
                    row = size - self.layout.n + i
                    self.model.find_value(&path, row, record + 2 * d + i * (d + 1))
                    errors[i] = 0.0
                    if side[row] == OUTSIDE:
                        errors[i] = error * self.model.growth(&path, row) * self.norms[row]
                self.write_rows()
        finally:
            free(contest.most)
            free(path.multipliers)
        return emptied(&self.records)

    cdef tuple harvest(self):
        return (
            emptied(&self.records), emptied(&self.index), emptied(&self.ends), emptied(&self.sets)
        )

    cdef int take_region(self) except -1:
        cuts = self.model.problem["cuts"]
        cdef Py_ssize_t i, d = self.d
        cdef const double* cut = vector_data(cuts, len(cuts))
        for i in range(d):
            self.shape.low[i], self.shape.high[i] = -1.0, 1.0
        self.shape.count = 2 * d
        write_box(&self.shape)
        for i in range(len(cuts) // (d + 1)):
            cut_polytope(&self.shape, cut + i * (d + 1))
        return 0

    cdef int open_path(self, Path* path, const Path* parent) except -1 nogil:
        # A copy of `parent`, or an empty path. Freeing `multipliers` frees all of it.
        cdef Py_ssize_t width = self.d + 1, room = self.model.room
        cdef size_t rest = 2 * width * sizeof(double) + 2 * room * sizeof(int) + self.layout.soft
        if parent == NULL:
            memset(path, 0, sizeof(Path))
            path.ordered, path.landmark = True, -1.0
        else:
            path[0] = parent[0]
            path.multipliers = NULL
        path.multipliers = <double*>allocated(
            room * width * sizeof(double) + rest
        )
        path.violation = path.multipliers + room * width
        path.peak = path.violation + width
        path.members.rows = <int*>(path.peak + width)
        path.members.sides = path.members.rows + room
        path.crossed = <char*>(path.members.sides + room)
        if parent == NULL:
            memset(path.multipliers, 0, room * width * sizeof(double) + rest)
        else:
            copy(path.multipliers, parent.multipliers, parent.members.count * width)
            memcpy(path.violation, parent.violation, rest)
        return 0

    cdef int write_rows(self) except -1 nogil:
        cdef Py_ssize_t d = self.d, size = (self.shape.count - 2 * d) * (d + 1)
        copy(grow_pile(&self.records, size), self.shape.rows + 2 * d * (d + 1), size)
        return 0

    cdef int emit(self, const Path* path) except -1 nogil:
        cdef Py_ssize_t k, d = self.d, count = path.members.count, start = self.records.size
        cdef double key = key_of(&path.members)
        if key == path.landmark and path.iterations <= self.longest:
            return self.end_path(path, TOO_FINE, 0)
        cdef double* record = grow_pile(&self.records, head_size(d) + 2 * (count + d))
        (<NodeHead*>record)[0] = NodeHead(
            path.iterations, path.flops, path.members.reach, path.ordered, path.landmark,
            path.landmark_due, path.residue, count, self.shape.count - 2 * d,
        )
        record += head_size(d)
        copy(record - (d + 1), path.peak, d + 1)
        for k in range(count):
            record[2 * k], record[2 * k + 1] = path.members.rows[k], path.members.sides[k]
        copy(record + 2 * count, self.shape.low, d)
        copy(record + 2 * count + d, self.shape.high, d)
        self.write_rows()
        record = grow_pile(&self.index, 5)
        record[0], record[1], record[2] = start, self.records.size - start, path.iterations
        record[3], record[4] = key, self.key
        return 0

    cdef int end_path(self, const Path* path, int kind, Py_ssize_t flops) except -1 nogil:
        # Returns 0 if the part proves to be empty.
        cdef Py_ssize_t i, j, d = self.d
        cdef Py_ssize_t axes = d if d <= FEW_DIMENSIONS else 1
        cdef double[MOST_PARAMETERS + 1] axis
        cdef double[MOST_PARAMETERS] extreme, middle
        cdef double* end
        cdef int sign
        clear(axis, d + 1)
        clear(middle, d)
        for i in range(axes):
            axis[i] = 1.0
            for sign in range(-1, 2, 2):
                if polytope_most(&self.shape, axis, sign, extreme, -INFINITY) == -INFINITY:
                    return 0
                for j in range(d):
                    middle[j] += extreme[j] / (2 * axes)
            axis[i] = 0.0
        move_inwards(&self.shape, middle)
        end = grow_pile(&self.ends, 4 + d)
        end[0], end[1], end[2], end[3] = path.iterations, path.flops + flops, kind, self.key
        copy(end + 4, middle, d)
        return 1

    cdef int end_at_solution(self, const Path* path) except -1 nogil:
        # The C checks the members once more, against its tolerance or else its threshold.
        cdef Py_ssize_t k, d = self.d, rows = self.shape.count
        cdef double[MOST_PARAMETERS + 1] spare
        cdef double[MOST_PARAMETERS] point
        cdef double longest = 0.0
        cdef double* found
        if not self.end_path(path, AT_SOLUTION, answer_cost(self.layout, &path.members)):
            return 0
        found = grow_pile(&self.sets, 1 + self.layout.size)
        found[0] = polytope_most(&self.shape, self.model.error, 1.0, point, -INFINITY)
        copy(found + 1, self.model.sides, self.layout.size)
        for k in range(path.members.count):
            longest = larger(longest, self.norms[path.members.rows[k]])
        if longest:
            clear(spare, d + 1)
            add_affine(spare, -CHECK_ROOM, self.model.error, d)
            spare[d] += CHECK_ROOM * self.model.unseen
            if self.layout.is_spreading:
                add_affine(spare, 1.0, self.model.joining, d)
            else:
                spare[d] += self.tolerance / longest
            if cut_polytope(&self.shape, spare):
                self.end_path(path, TOO_FINE, 0)
        self.shape.count = rows
        return 0

    cdef bint have_one_set(self, const double* first, const double* second) noexcept nogil:
        cdef Py_ssize_t k, count = <Py_ssize_t>(<NodeHead*>first).members
        cdef double* sides = self.model.sides
        if (<NodeHead*>second).members != count:
            return False
        first, second = first + head_size(self.d), second + head_size(self.d)
        clear(sides, self.layout.size)
        for k in range(count):
            sides[<Py_ssize_t>first[2 * k]] = first[2 * k + 1]
        for k in range(count):
            if sides[<Py_ssize_t>second[2 * k]] != second[2 * k + 1]:
                return False
        return True

    cdef bint load_part(
        self, const double* record, Polytope* shape, double* extremes, bint is_merged
    ) noexcept nogil:
        # Read a node's polytope, and find 2d points of it. False if it is proven empty.
        cdef const NodeHead* head = <const NodeHead*>record
        cdef Py_ssize_t d = self.d, rows = <Py_ssize_t>head.rows
        cdef const double* box = record + head_size(d) + 2 * <Py_ssize_t>head.members
        shape.d = d
        shape.count = shape.room = 2 * d + rows
        copy(shape.low, box, d)
        copy(shape.high, box + d, d)
        write_box(shape)
        copy(shape.rows + 2 * d * (d + 1), box + 2 * d, rows * (d + 1))
        if d > FEW_DIMENSIONS and not is_merged and rows <= 2 * CROWDED_ROWS * d:
            clear(extremes, 2 * d * d)
            return True
        if not tighten_box(shape, extremes):
            return False
        if shape.count > CROWDED_ROWS * d:
            drop_implied_rows(shape)
        return True

    cdef void load_work(self, const double* record, Path* path) noexcept nogil:
        # Let `path` bound a node's work, beside that of those which it has taken in before.
        cdef const NodeHead* head = <const NodeHead*>record
        cdef Py_ssize_t k, d = self.d
        cdef const double* members = record + head_size(d)
        if path.iterations:
            path.ordered, path.landmark_due = False, 0.0
            clear(path.peak, d + 1)
        else:
            path.ordered, path.landmark = head.ordered != 0.0, head.landmark
            path.landmark_due = head.landmark_due
            copy(path.peak, members - (d + 1), d + 1)
        path.iterations = max(path.iterations, <Py_ssize_t>head.iterations)
        path.flops = max(path.flops, <Py_ssize_t>head.flops)
        path.residue = larger(path.residue, head.residue)
        path.members.reach = max(path.members.reach, <Py_ssize_t>head.reach)
        path.members.count = <Py_ssize_t>head.members
        for k in range(path.members.count):
            path.members.rows[k] = <int>members[2 * k]
            path.members.sides[k] = <int>members[2 * k + 1]

    cdef int expand_group(
        self, const double* records, const double* starts, Py_ssize_t count
    ) except -1 nogil:
        cdef Py_ssize_t i, j, found = 0, rows = 0, d = self.d
        cdef Path path
        cdef Polytope* parts = NULL
        cdef const double* record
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
                record, parts[found].rows = records + <Py_ssize_t>starts[i], room
                if self.load_part(record, &parts[found], extremes + 2 * d * d * found, count > 1):
                    self.load_work(record, &path)
                    room += parts[found].count * (d + 1)
                    found += 1
            if not found:
                return 0
            clear(self.centre, d)
            for i in range(2 * d * found):
                for j in range(d):
                    self.centre[j] += extremes[i * d + j] / (2 * d * found)
            enclose_boxes(&self.shape, parts, found)
            self.model.solve_set(&path)
            self.model.find_error(&path, &self.shape)
            if found == 1:
                self.shape.count = parts.count
                copy(self.shape.rows, parts.rows, parts.count * (d + 1))
            else:
                self.model.keep_signs(&path, &self.shape)
                cut_around(&self.shape, parts, found, extremes, <Normal*>room)
            self.expand_node(&path)
        finally:
            free(parts)
            free(path.multipliers)
        return 0

    cdef int expand_node(self, Path* path) except -1 nogil:
        cdef double[MOST_PARAMETERS + 1] slope
        cdef Py_ssize_t j
        # Along no axis and no diagonal, so that few vertices tie.
        for j in range(self.d):
            slope[j] = sqrt(2.0 + j)
        start_at_corner(&self.shape, slope, 1.0, &self.vertex)
        if not move_inside(&self.shape, &self.vertex, INFINITY):
            return 0
        if self.d > FEW_DIMENSIONS:
            copy(self.centre, self.vertex.point, self.d)
        self.key, self.steps = key_of(&path.members), 0
        if path.iterations >= path.landmark_due:
            path.landmark, path.landmark_due = self.key, 2.0 * path.iterations
        return self.split_by_violation(path)

    cdef Py_ssize_t enter_rows(self, const Path* path, Contest* contest) noexcept nogil:
        # The threshold, and then the rows that may be violated. Returns how many those are.
        cdef double[MOST_PARAMETERS + 1] margin
        cdef Py_ssize_t count = path.members.count
        cdef double spread = self.model.spread * count * self.factor.condition(count)
        set_affine(margin, spread, self.model.error, self.d)
        enter(contest, Choice(NOBODY, OUTSIDE), self.model.joining, margin, True)
        return self.model.enter_violations(path, &self.shape, contest)

    cdef int split_by_violation(self, Path* path) except -1 nogil:
        cdef Py_ssize_t k, winner, d = self.d, rows = self.shape.count
        cdef Contest contest
        cdef Choice choice
        cdef Path child
        child.multipliers = NULL
        open_contest(&contest, 2 * self.layout.size + 1, d)
        path.flops += scan_cost(self.layout, &path.members, self.enter_rows(path, &contest))
        find_winners(&self.shape, &contest, self.centre, &self.vertex)
        try:
            for k in range(contest.count):
                self.shape.count, winner = rows, contest.winners[k]
                choice = contest.choices[winner]
                # The paths that start at a lower bound mirror those that start at an upper one.
                if self.is_symmetric and path.iterations == 1 and choice.side < 0:
                    continue
                if not cut_to_winner(&self.shape, &contest, winner):
                    continue
                if choice.place == NOBODY:
                    self.model.find_error(path, &self.shape)
                    self.end_at_solution(path)
                    continue
                self.open_path(&child, path)
                child.entering, child.direction = choice.place, choice.side
                set_affine(
                    child.violation, self.norms[choice.place], contest.exact + winner * (d + 1), d
                )
                clear(child.multipliers + child.members.count * (d + 1), d + 1)
                child.flops += self.admit(&child, choice.place, choice.side)
                self.go_on(&child, choice.side)
                free(child.multipliers)
                child.multipliers = NULL
        finally:
            free(child.multipliers)
            free(contest.most)
        return 0

    cdef Py_ssize_t admit(self, Path* path, Py_ssize_t row, int side) noexcept nogil:
        # Append a member, whose multiplier is in place. Returns the C's operations for that.
        cdef Members* members = &path.members
        members.rows[members.count], members.sides[members.count] = <int>row, side
        members.count += 1
        members.reach = max(members.reach, self.layout.lengths[row])
        self.factor.fit(members)
        return admit_cost(
            self.layout, members,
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

    cdef bint is_ill_conditioned(self, const Path* path) noexcept nogil:
        # Too much so for the margins; or the last row is only nearly dependent.
        cdef Py_ssize_t count = path.members.count
        self.factor.fit(&path.members)
        if path.heading:
            if self.factor.growth[count - 1] < (DOUBT * count / self.proof) ** 2:
                return True
            count -= 1
        return not self.factor.condition(count) <= self.trusted

    cdef bint enter_steps(self, Path* path, const double* change, Contest* contest) noexcept nogil:
        # Minus the full step, which a line lacks, and minus the steps at which a member blocks.
        # Returns whether one of them is sure to end the step.
        cdef Py_ssize_t k, row, d = self.d, count = path.members.count
        cdef Py_ssize_t independent = count - 1 if path.heading else count
        cdef double[MOST_PARAMETERS + 1] step, margin
        cdef double speed, fastest = 0.0, total = 0.0, sensitivity, wobble, noise, least
        cdef bint is_sure, is_ended = not path.heading
        cdef int outwards, side, now
        self.model.find_error(path, &self.shape)
        path.overlooked = 0.0
        path.flops += filter_cost(count)
        for k in range(count):
            speed = fabs(change[k]) * self.norms[path.members.rows[k]]
            fastest, total = larger(fastest, speed), total + speed * speed
        noise = self.line_noise if path.heading else self.model.noise
        if not path.heading:
            # The entering row's error reaches the multipliers as any other member's does.
            set_affine(step, -1.0, path.violation, d)
            clear(margin, d)
            margin[d] = OWN_ROUNDING * affine_size(step, d)
            enter(contest, Choice(NOBODY, OUTSIDE), step, margin, True)
        for k in range(count):
            row, now = path.members.rows[k], path.members.sides[k]
            if path.heading and self.layout.is_spreading and is_yielding(now):
                continue
            sensitivity = self.factor.sensitivity(k, independent) if k < independent else 1.0
            # How far the C's speed may be off. That along a line has been refined.
            wobble = self.model.rounding * sqrt(total * sensitivity)
            if not path.heading:
                wobble *= sqrt(sensitivity)
            for outwards in range(2):
                speed = self.norms[row] * (change[k] if (now > 0) == outwards else -change[k])
                side = self.model.room_to_move(path, k, outwards, step)
                if side == now or speed + wobble < 0.0:
                    continue
                # The C passes over a member that is slower than this.
                least = fastest * noise
                if side != OUTSIDE and path.crossed[row]:
                    least = fastest * self.rebound
                    path.flops += 2
                is_sure = speed - wobble > 2.0 * least and speed > 2.0 * wobble
                if least and not is_sure:
                    path.overlooked = larger(
                        path.overlooked, speed - wobble - 2.0 * fastest * self.model.noise
                    )
                if not speed + wobble > 0.5 * least:
                    path.flops += 1
                    continue
                if is_sure:
                    set_affine(step, self.norms[row] / speed, step, d)
                    set_affine(margin, -wobble / (speed - wobble), step, d)
                    add_affine(margin, sensitivity / (speed - wobble), self.model.error, d)
                else:
                    set_affine(step, self.norms[row] / (speed + wobble), step, d)
                    set_affine(margin, sensitivity / (speed + wobble), self.model.error, d)
                margin[d] += 4 * DBL_EPSILON * affine_size(step, d)
                enter(contest, Choice(<int>k, side), step, margin, is_sure)
                path.flops += CANDIDATE_COST
                is_ended |= is_sure
        return is_ended

    cdef int split_by_ratio(self, Path path) except -1 nogil:
        # One iteration.
        cdef Py_ssize_t k, winner, d = self.d, count = path.members.count, rows = self.shape.count
        cdef double* change = NULL
        cdef Contest contest
        path.iterations += 1
        if path.iterations > self.longest:
            return self.emit(&path)
        self.steps += 1
        if self.steps > MOST_STEPS:
            return self.end_path(&path, TOO_FINE, 0)
        if self.is_ill_conditioned(&path):
            self.end_path(&path, ILL_CONDITIONED, 0)
        open_contest(&contest, 2 * count + 1, d)
        try:
            change = <double*>allocated(count * sizeof(double))
            path.flops += self.find_direction(&path, change)
            if not self.enter_steps(&path, change, &contest):
                if contest.count:
                    self.end_path(&path, ILL_CONDITIONED, 0)
                return self.end_path(&path, AT_DEAD_END, dead_end_cost(count))
            path.flops += follow_cost(self.layout, &path.members)
            find_winners(&self.shape, &contest, self.centre, &self.vertex)
            for k in range(contest.count):
                self.shape.count, winner = rows, contest.winners[k]
                if cut_to_winner(&self.shape, &contest, winner):
                    self.take_step(&path, change, &contest, winner)
        finally:
            self.shape.count = rows
            free(change)
            free(contest.most)
        return 0

    cdef int take_step(
        self, const Path* parent, const double* change, const Contest* contest, Py_ssize_t winner
    ) except -1 nogil:
        # `follow_change`, and what comes after it.
        cdef Py_ssize_t k, d = self.d
        cdef double[MOST_PARAMETERS] point
        cdef const double* minus_step = contest.exact + winner * (d + 1)
        cdef Choice blocking = contest.choices[winner]
        cdef double drift
        cdef Path path
        self.open_path(&path, parent)
        for k in range(path.members.count):
            add_affine(path.multipliers + k * (d + 1), -change[k], minus_step, d)
        if not path.heading:
            add_affine(path.violation, 1.0, minus_step, d)
        if path.overlooked:
            # A multiplier may leave its range by this much.
            drift = path.overlooked * polytope_most(&self.shape, minus_step, -1.0, point, 0.0)
            path.residue = larger(path.residue, drift / self.model.rounding)
        self.note_peak(&path)
        try:
            if blocking.place == NOBODY:
                self.emit(&path)
            else:
                self.change_side(&path, blocking.place, blocking.side)
        finally:
            free(path.multipliers)
        return 0

    cdef void note_peak(self, Path* path) noexcept nogil:
        cdef Py_ssize_t d = self.d
        cdef double[MOST_PARAMETERS + 1] size, fall
        cdef double[MOST_PARAMETERS] point
        self.model.find_size(path, &self.shape, size)
        set_affine(fall, -FORGIVEN_PEAK, size, d)
        add_affine(fall, 1.0, path.peak, d)
        if box_most(&self.shape, fall, 1.0) > path.residue:
            path.residue = larger(
                path.residue, polytope_most(&self.shape, fall, 1.0, point, path.residue)
            )
        if affine_at(size, self.centre, d) > affine_at(path.peak, self.centre, d):
            copy(path.peak, size, d + 1)

    cdef int change_side(self, Path* path, Py_ssize_t place, int side) except -1 nogil:
        cdef Py_ssize_t k, d = self.d, count = path.members.count
        cdef Py_ssize_t row = path.members.rows[place], last = path.members.rows[count - 1]
        cdef int last_side = path.members.sides[count - 1], heading = 0
        # A dependent member is taken out too, and comes back as the last.
        cdef bint waits = path.heading != 0 and place != count - 1
        cdef double[MOST_PARAMETERS + 1] changed, waiting
        copy(changed, path.multipliers + place * (d + 1), d + 1)
        copy(waiting, path.multipliers + (count - 1) * (d + 1), d + 1)
        count -= 2 if waits else 1
        path.members.count = count
        for k in range(place, count):
            path.members.rows[k] = path.members.rows[k + 1]
            path.members.sides[k] = path.members.sides[k + 1]
            copy(path.multipliers + k * (d + 1), path.multipliers + (k + 1) * (d + 1), d + 1)
        path.flops += take_cost(count - place if path.ordered or row == path.entering else count)
        if side == OUTSIDE:
            path.flops += 2 * self.layout.lengths[row]
        else:
            path.crossed[row] = True
            copy(path.multipliers + count * (d + 1), changed, d + 1)
            path.flops += self.admit(path, row, side)
            heading = -same_bound(side, 1)
            if waits and self.is_dependent(&path.members, 1.01):
                # Two rows depend on the set at once, which has no affine description.
                return self.end_path(path, ILL_CONDITIONED, 0)
        if waits:
            copy(path.multipliers + path.members.count * (d + 1), waiting, d + 1)
            path.flops += self.admit(path, last, last_side)
            heading = path.heading
        if heading:
            return self.go_on(path, heading)
        path.heading = 0
        return self.split_by_ratio(path[0])
