# One solver's copy of a QP's vectors, its current point, and the measures of that point on the
# user's data. Rows and box are stacked wherever they are treated alike: values = (Gx, x),
# multipliers = (y, z), and low <= values <= high with g moved into the bounds.

@cython.final
cdef class Instance:
    def __cinit__(
        self, Matrix Q not None, Matrix G not None, vectors, double constant, proportions=None
    ):
        cdef Py_ssize_t n = Q.rows, p = G.rows
        self.Q, self.G, self.n, self.p, self.constant = Q, G, n, p, constant
        cdef bint has_operator = Q.operator is not None or G.operator is not None
        self.has_operator = has_operator
        self.arena = Arena(
            8 * (n + p) + (n + p) // sizeof(double) + 1 + 3 * n + has_operator * (2 * n + p),
            10 + has_operator,
        )
        if has_operator:
            self.probed = self.arena.take(2 * n + p)
        self.data = split_vectors(self.arena.take(3 * (n + p)), n, p)
        self._low, self._high = self.arena.take(n + p), self.arena.take(n + p)
        self._values, self._multipliers = self.arena.take(n + p), self.arena.take(n + p)
        self._Qx, self._Gty = self.arena.take(n), self.arena.take(n)
        self.curvature = self.arena.take(n)
        Q.write_diagonal(self.curvature)
        self.units, self.units_version = <Unit*>self.arena.take(n + p), UNKNOWN_UNITS
        self.is_demand = <char*>self.arena.take_unset((n + p) // sizeof(double) + 1)
        self.typical_curvature, self.objective_unit = self.curvature, 1.0
        if has_operator:
            self.estimates = Q.diagonal(), proportions
            self.typical_curvature = vector_data(self.estimates[0], n)
            if proportions is not None:
                self.proportions = vector_data(proportions, n + p)
        self._x, self._y, self._z = self._values + p, self._multipliers, self._multipliers + p
        copy(self.data.q, vector_data(vectors, 3 * (n + p)), 3 * (n + p))
        self.stack_bounds()

    @staticmethod
    def restated(Matrix Q, Matrix G, vectors):
        cdef Instance instance = Instance(Q, G, vectors, 0.0)
        instance.is_restated = True
        return instance

    cpdef void forget_units(self) noexcept nogil:
        self.units_version = UNKNOWN_UNITS

    def load(self, vectors):
        """Take a whole block of vectors, unchecked."""
        cdef Py_ssize_t size = 3 * (self.n + self.p)
        copy(self.data.q, vector_data(vectors, size), size)
        self.stack_bounds()
        self.release_open_sides()
        self.version += 1

    cdef void stack_bounds(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef Vectors data = self.data
        cdef double* low = self._low
        cdef double* high = self._high
        for i in range(self.p):
            low[i] = data.lower[i] - data.g[i]
        for i in range(self.p):
            high[i] = data.upper[i] - data.g[i]
        copy(low + self.p, data.lb, self.n)
        copy(high + self.p, data.ub, self.n)

    def update(self, q, g, lower, upper, lb, ub):
        """Take the vectors that are not None. False, and no change, unless plain and valid."""
        if not store_vectors(self.data, self.n, self.p, q, g, lower, upper, lb, ub):
            return False
        self.stack_bounds()
        self.release_open_sides()
        self.version += 1
        return True

    def replace(self, Matrix Q not None, Matrix G not None):
        """Take other stored matrices. False, and no change, unless their shapes are the same."""
        if not (Q.rows == Q.columns == G.columns == self.n and G.rows == self.p):
            return False
        self.Q, self.G = Q, G
        Q.write_diagonal(self.curvature)
        self.version, self.units_version = self.version + 1, UNKNOWN_UNITS
        return True

    # Views, not copies. Gx, Qx and Gty are those of the last `measure`.
    @property
    def vectors(self):
        return self.arena.view(self.data.q, 3 * (self.n + self.p))

    @property
    def q(self):
        return self.arena.view(self.data.q, self.n)

    @property
    def low(self):
        return self.arena.view(self._low, self.p + self.n)

    @property
    def high(self):
        return self.arena.view(self._high, self.p + self.n)

    @property
    def values(self):
        return self.arena.view(self._values, self.p + self.n)

    @property
    def multipliers(self):
        return self.arena.view(self._multipliers, self.p + self.n)

    @property
    def x(self):
        return self.arena.view(self._x, self.n)

    @property
    def y(self):
        return self.arena.view(self._y, self.p)

    @property
    def z(self):
        return self.arena.view(self._z, self.n)

    def point(self):
        """Copies of x, y and z."""
        return copied(self._x, self.n), copied(self._y, self.p), copied(self._z, self.n)

    def place(self, x, y, z):
        """Set the point; None stands for zeros. A multiplier on an open side becomes zero."""
        self.known_products = self.probed_uses = 0
        clear(self._x, self.n)
        clear(self._multipliers, self.p + self.n)
        if x is not None:
            copy(self._x, vector_data(x, self.n), self.n)
        if y is not None:
            copy(self._y, vector_data(y, self.p), self.p)
        if z is not None:
            copy(self._z, vector_data(z, self.n), self.n)
        self.release_open_sides()
        self.clip_to_box()

    cdef void release_open_sides(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* multiplier = self._multipliers
        for i in range(self.p + self.n):
            if support(multiplier[i], self._low[i], self._high[i]) == INFINITY:
                multiplier[i] = 0.0

    def measure(self, bint keep_z=False):
        """Clip x to the box and return the point's `Measures`.

        Unless it is kept, z becomes the best multiplier for the bounds that x touches.
        """
        cdef Measures found = Measures.__new__(Measures)
        with nogil:
            self.take_products()
            self.residual_norms(keep_z, found)
        if self.probed != NULL:
            raise_from_product()
        return found

    cdef void residual_norms(self, bint keep_z, Measures found) noexcept nogil:
        # Needs the products of the current point in values, Qx and Gty.
        cdef Task task = <Task>sum_with_given_z if keep_z else <Task>sum_with_best_z
        cdef int parts = parts_worth(self.Q.threads, ENTRY_WORK * (self.n + self.p))
        cdef Share total = in_parts(task, <void*>self, parts)
        cdef double quadratic = total.sums[0], linear = total.sums[1], supports = total.sums[2]
        cdef double primal = 0.5 * quadratic + linear, dual = -0.5 * quadratic - supports
        cdef double c = self.constant
        # The smaller of the two scales, so that the promise holds with the constant or without.
        found.gap_scale = smaller(
            larger(fabs(primal), fabs(dual)), larger(fabs(primal + c), fabs(dual + c))
        )
        found.objective, found.dual_objective, found.gap = primal + c, dual + c, fabs(primal - dual)
        found.violation, found.primal_scale = total.peaks[0], total.peaks[1]
        found.stationarity, found.dual_scale = total.peaks[2], total.peaks[3]

    def measure_dual_ray(self, ray, double rounding):
        """How near the row multipliers `ray` come to proving the rows and the box inconsistent.

        The box takes up what it can of ray @ G; call the rest r. Returns the support of ray and
        box together (negative in a proof), the sum of the sizes of its terms,
        abs(r) @ maximum(units, abs(x)), and the part of abs(r) @ units that is beyond
        `rounding` * abs(ray) @ abs(G). The units must have been found.
        """
        cdef const double* y = vector_data(ray, self.p)
        cdef cnp.ndarray work = new_array(2 * self.n, cnp.NPY_DOUBLE)
        cdef double* Gty = doubles(work)
        cdef double* size = Gty + self.n
        cdef double total = 0.0, terms = 0.0, leftover = 0.0, excess = 0.0, term, unit
        cdef Py_ssize_t i, j
        with nogil:
            self.G.transposed_product(y, Gty)
            clear(size, self.n)
            for i in range(self.p):
                term = support(y[i], self._low[i], self._high[i])
                total += term
                terms += fabs(term) + fabs(y[i] * self.data.g[i])
            for j in range(self.n):
                term = support(-Gty[j], self.data.lb[j], self.data.ub[j])
                total += term if term < INFINITY else 0.0
            # Probing is costly, and pointless for a ray that is no proof.
            if self.G.operator is None or total < 0.0:
                self.G.add_magnitudes(y, size)
            for j in range(self.n):
                term = support(-Gty[j], self.data.lb[j], self.data.ub[j])
                if term < INFINITY:
                    terms += fabs(term) + size[j] * fabs(self._x[j])
                else:
                    unit = self.value_unit(self.p + j)
                    leftover += fabs(Gty[j]) * larger(unit, fabs(self._x[j]))
                    excess += larger(fabs(Gty[j]) - rounding * size[j], 0.0) * unit
        raise_from_product()
        return total, terms, leftover, excess

    def measure_primal_ray(self, ray):
        """How near `ray` comes to proving endless descent. Entries that a bound stops become zero.

        Returns -q @ ray, and the force with which Q and the rows resist that at the current point.
        """
        cdef double* d = vector_data(ray, self.n)
        cdef cnp.ndarray work = new_array(self.n + self.p, cnp.NPY_DOUBLE)
        cdef double* bend = doubles(work)
        cdef double* change = bend + self.n
        cdef double descent, resistance = 0.0, pull
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.n):
                if support(d[i], self.data.lb[i], self.data.ub[i]) < INFINITY:
                    d[i] = 0.0
            descent = -dot(self.data.q, d, self.n)
            if descent > 0.0:
                self.Q.product(d, bend)
                self.G.product(d, change)
                resistance = fabs(dot(bend, self._x, self.n))
                for i in range(self.n):
                    resistance += fabs(bend[i]) * self.value_unit(self.p + i)
                for i in range(self.p):
                    if support(change[i], self._low[i], self._high[i]) < INFINITY:
                        pull = larger(fabs(self._y[i]), self.multiplier_unit(i))
                        resistance += fabs(change[i]) * pull
        raise_from_product()
        return descent, resistance


cdef inline void sum_residuals(Instance instance, bint keep_z, Share* share) noexcept nogil:
    cdef Span rows = even_span(instance.p, share), own = even_span(instance.n, share)
    cdef Py_ssize_t i, j
    cdef double violation = 0.0, stationarity = 0.0, primal_scale = 0.0, dual_scale = 0.0
    cdef double quadratic = 0.0, linear = 0.0, supports = 0.0, value, pull, z
    cdef const double* low = instance._low
    cdef const double* high = instance._high
    cdef Vectors data = instance.data
    for i in range(rows.first, rows.last):
        value = instance._values[i]
        violation = larger(larger(value - high[i], low[i] - value), violation)
        primal_scale = larger(fabs(value), primal_scale)
        supports += support(instance._y[i], low[i], high[i])
    for j in range(own.first, own.last):
        value = instance._x[j]
        pull = -(instance._Qx[j] + data.q[j] + instance._Gty[j])
        if keep_z:
            z = instance._z[j]
            supports += support(z, data.lb[j], data.ub[j])
        else:
            z = larger(pull, 0.0) if value == data.ub[j] else 0.0
            z += smaller(pull, 0.0) if value == data.lb[j] else 0.0
            instance._z[j] = z
            supports += z * value
        stationarity = larger(fabs(pull - z), stationarity)
        primal_scale = larger(fabs(value), primal_scale)
        dual_scale = larger(
            larger(larger(fabs(instance._Qx[j]), fabs(data.q[j])), fabs(instance._Gty[j] + z)),
            dual_scale,
        )
        quadratic += value * instance._Qx[j]
        linear += value * data.q[j]
    share.sums[0], share.sums[1], share.sums[2] = quadratic, linear, supports
    share.peaks[0], share.peaks[1] = violation, primal_scale
    share.peaks[2], share.peaks[3] = stationarity, dual_scale


cdef void sum_with_given_z(Instance instance, Share* share) noexcept nogil:
    sum_residuals(instance, True, share)


cdef void sum_with_best_z(Instance instance, Share* share) noexcept nogil:
    sum_residuals(instance, False, share)
