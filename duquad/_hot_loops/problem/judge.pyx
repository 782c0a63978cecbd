# The test for `solved`, as docs/interface.md gives it. The norms come first. Where they pass, each
# row and each variable is judged against its own terms, which one large number elsewhere cannot
# loosen. An error is a residual over its tolerance.

from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, fabs
from libc.stdlib cimport free, malloc

from duquad._hot_loops.base.calls cimport raise_from_product
from duquad._hot_loops.base.scalars cimport clear, larger, smaller
from duquad._kernels cimport Instance, Matrix, Measures

# An error this small shows that rounding is far below the tolerance too.
cdef double CLEAR = 1e-3
CLEARLY_SOLVED = CLEAR
# The terms of an operator take several products, so those of one point may refuse this many more.
cdef int PROBED_USES = 8


def judge(Instance instance not None, bint keep_z, double eps, double eps_rel):
    """`Instance.measure`, with the errors of the test for `solved`."""
    cdef Measures found = Measures.__new__(Measures)
    with nogil:
        instance.take_products()
        instance.residual_norms(keep_z, found)
        judge_point(instance, eps, eps_rel, found)
    if instance.probed != NULL:
        raise_from_product()
    return found


cdef struct Tolerances:
    double absolute
    double relative
    # The size of the objective's data, if below one, and `absolute` shrunk for the gap.
    double cost
    double gap


cdef Tolerances tolerances_at(Instance instance, double eps, double eps_rel) noexcept nogil:
    cdef Py_ssize_t j
    cdef double data = 0.0, terms = 0.0, x, linear
    for j in range(instance.n):
        x, linear = fabs(instance._x[j]), fabs(instance.data.q[j])
        data = larger(larger(instance.curvature[j], linear), data)
        if data >= 1.0:
            return Tolerances(eps, eps_rel, 1.0, larger(eps, instance.least_gap))
        terms = larger(x * (instance.curvature[j] * x + linear), terms)
    data = data if data > 0.0 else 1.0
    terms = smaller(larger(data, terms), 1.0)
    return Tolerances(eps, eps_rel, data, larger(eps * terms, instance.least_gap))


cdef inline void judge_norms(
    Measures found, const Tolerances* allowed, double violation, double stationarity, double gap
) noexcept nogil:
    found.primal_error = violation / (allowed.absolute + allowed.relative * found.primal_scale)
    found.dual_error = stationarity / (
        allowed.absolute * allowed.cost + allowed.relative * found.dual_scale
    )
    found.gap_error = gap / (allowed.gap + allowed.relative * found.gap_scale)
    # In this order a gap of NaN, which any fault in the point causes, comes through.
    found.worst_error = larger(larger(found.primal_error, found.dual_error), found.gap_error)


cdef void judge_point(Instance instance, double eps, double eps_rel, Measures found) noexcept nogil:
    # Needs the products of the point in the instance, and its norms in `found`.
    cdef Tolerances allowed = tolerances_at(instance, eps, eps_rel)
    judge_norms(found, &allowed, found.violation, found.stationarity, found.gap)
    found.is_entrywise = found.worst_error <= 1.0
    if not found.is_entrywise or found.worst_error <= CLEAR and is_clear(instance, &allowed):
        return
    cdef double* work = <double*>malloc((4 * instance.n + instance.p) * sizeof(double))
    if work == NULL:
        found.worst_error = NAN
        return
    if instance.probed == NULL or 0 < instance.probed_uses < PROBED_USES:
        judge_entries(instance, &allowed, work, found)
        instance.probed_uses += instance.probed != NULL
    if instance.probed != NULL and found.worst_error <= 1.0:
        probe_terms(instance)
        judge_entries(instance, &allowed, work, found)
    free(work)


cdef void probe_terms(Instance instance) noexcept nogil:
    # Lower bounds make the test stricter, so `solved` promises what it does with entries.
    cdef Py_ssize_t n = instance.n, i
    cdef double* probed = instance.probed
    clear(probed, 2 * n + instance.p)
    if instance.Q.operator is not None:
        instance.Q.add_magnitudes(instance._x, probed)
        for i in range(n):
            probed[i] = larger(probed[i], fabs(instance._Qx[i]))
    if instance.G.operator is not None:
        instance.G.add_magnitudes(instance._y, probed + n)
        for i in range(n):
            probed[n + i] = larger(probed[n + i], fabs(instance._Gty[i]))
        instance.G.operator.add_magnitudes(False, instance._x, probed + 2 * n, 1)
    instance.probed_uses = 1


cdef inline double row_terms(Instance instance, Py_ssize_t i, double* size) noexcept nogil:
    # abs(G[i]) @ abs(x). `size` gets the row's largest entry, or 1 if that is more or none.
    cdef Py_ssize_t k
    cdef double terms = 0.0, largest = 0.0
    for k in range(instance.G.row_start(i), instance.G.row_start(i + 1)):
        terms += fabs(instance.G.value[k] * instance._x[instance.G.column_at(i, k)])
        largest = larger(fabs(instance.G.value[k]), largest)
    if instance.G.operator is not None:
        terms, largest = fabs(instance._values[i]), instance.G.operator.row_size[i]
    size[0] = largest if 0.0 < largest < 1.0 else 1.0
    return terms


cdef inline double held_slack(Instance instance, Py_ssize_t i) noexcept nogil:
    # How far a stacked row is inside the bound that its multiplier belongs to.
    if instance._multipliers[i] == 0.0:
        return 0.0
    if instance._multipliers[i] > 0.0:
        return instance._high[i] - instance._values[i]
    return instance._values[i] - instance._low[i]


cdef inline double stray_distance(
    Instance instance, Py_ssize_t i, double tolerance, double gap
) noexcept nogil:
    # Above one for a stray multiplier.
    cdef double slack = held_slack(instance, i)
    return smaller(slack / tolerance, slack * fabs(instance._multipliers[i]) / gap)


cdef bint is_clear(Instance instance, const Tolerances* allowed) noexcept nogil:
    # Whether all entries pass with room to spare, as far as that shows without the matrices.
    cdef Py_ssize_t i, j
    cdef double value, excess, terms, size, q
    for i in range(instance.p + instance.n):
        if held_slack(instance, i) * fabs(instance._multipliers[i]) > allowed.gap:
            return False
    for i in range(instance.p):
        value = instance._values[i]
        excess = larger(value - instance._high[i], instance._low[i] - value)
        if excess > CLEAR * allowed.relative * fabs(value):
            terms = row_terms(instance, i, &size)
            if excess > CLEAR * (allowed.absolute * size + allowed.relative * terms):
                return False
    for j in range(instance.n):
        q = instance.data.q[j]
        terms = fabs(instance._Qx[j]) + fabs(q) + fabs(instance._Gty[j])
        size = smaller(larger(instance.curvature[j], fabs(q)), allowed.cost)
        excess = fabs(instance._Qx[j] + q + instance._Gty[j] + instance._z[j])
        if excess > CLEAR * (allowed.absolute * size + allowed.relative * terms):
            return False
    return True


cdef void add_column_sizes(
    Matrix matrix, const double* weight, const double* probed, Py_ssize_t offset, double factor,
    double* terms, double* size,
) noexcept nogil:
    # terms += abs(weight) @ abs(A);  size = maximum(size, factor * abs(A).max(axis=0))
    cdef Py_ssize_t i, j, k
    cdef const double* row
    cdef double held
    if matrix.operator is not None:
        for j in range(matrix.columns):
            terms[j] += probed[offset + j]
            size[j] = larger(factor * matrix.operator.column_size[j], size[j])
        return
    for i in range(matrix.rows):
        held = fabs(weight[i])
        if matrix.is_sparse:
            for k in range(matrix.start[i], matrix.start[i + 1]):
                j = matrix.column[k]
                terms[j] += held * fabs(matrix.value[k])
                size[j] = larger(factor * fabs(matrix.value[k]), size[j])
        else:
            row = matrix.value + i * matrix.columns
            for j in range(matrix.columns):
                terms[j] += held * fabs(row[j])
                size[j] = larger(factor * fabs(row[j]), size[j])


cdef void judge_entries(
    Instance instance, const Tolerances* allowed, double* work, Measures found
) noexcept nogil:
    # It also adds to the norms what other rounding could: the user will recompute them.
    cdef Py_ssize_t n = instance.n, p = instance.p, i, j
    cdef double* terms = work
    cdef double* sizes = work + n
    cdef double* stray_pull = work + 2 * n
    cdef double* stray_terms = work + 3 * n
    cdef double* stray = work + 4 * n  # the multipliers of rows that are not on their bounds
    cdef double row_noise = 0.0, variable_noise = 0.0, gap_noise = 0.0
    cdef double row_error = 0.0, variable_error = 0.0, stray_error = 0.0, farthest = 0.0
    cdef double x, y, z, q, value, excess, distance, own, size, tolerance, residual
    clear(work, 2 * n)
    add_column_sizes(instance.Q, instance._x, instance.probed, 0, 1.0, terms, sizes)
    for j in range(n):
        own = terms[j] + fabs(instance.data.q[j]) + fabs(instance._z[j])
        gap_noise += fabs(instance._x[j]) * own
    add_column_sizes(instance.G, instance._y, instance.probed, n, allowed.cost, terms, sizes)
    for i in range(p):
        y, value, stray[i] = instance._y[i], instance._values[i], 0.0
        excess = larger(value - instance._high[i], instance._low[i] - value)
        if y == 0.0 and excess < -allowed.absolute:
            continue
        own = row_terms(instance, i, &size)
        if instance.probed != NULL:
            own = larger(instance.probed[2 * n + i], own)
        tolerance = allowed.absolute * size + allowed.relative * own
        row_error = larger(excess / tolerance, row_error)
        distance = stray_distance(instance, i, tolerance, allowed.gap)
        stray[i], farthest = y if distance > 1.0 else 0.0, larger(distance, farthest)
        gap_noise += fabs(y) * (fabs(instance.data.g[i]) + fabs(value))
        own += fabs(instance.data.g[i])
        if excess > -DBL_EPSILON * own:
            row_noise = larger(own, row_noise)
    instance.G.transposed_product(stray, stray_pull)
    clear(stray_terms, n)
    if farthest > 1.0 and instance.G.operator is None:
        instance.G.add_magnitudes(stray, stray_terms)
    elif farthest > 1.0:
        # All of the probed terms go, but for what the other multipliers are seen to pull.
        for j in range(n):
            stray_terms[j] = instance.probed[n + j] - fabs(instance._Gty[j] - stray_pull[j])
    for j in range(n):
        x, z, q = instance._x[j], instance._z[j], instance.data.q[j]
        variable_noise = larger(terms[j], variable_noise)
        tolerance = allowed.absolute + allowed.relative * fabs(x)
        distance = stray_distance(instance, p + j, tolerance, allowed.gap)
        if distance > 1.0:
            stray_pull[j] += z
            stray_terms[j] += fabs(z)
        farthest = larger(distance, farthest)
        size = larger(sizes[j], fabs(q))
        size = size if 0.0 < size < allowed.cost else allowed.cost
        own = terms[j] + fabs(q) + fabs(z)
        tolerance = allowed.absolute * size + allowed.relative * own
        residual = instance._Qx[j] + q + instance._Gty[j] + z
        variable_error = larger(fabs(residual) / tolerance, variable_error)
        # Huge stray multipliers that cancel must not loosen their own test.
        tolerance = allowed.absolute * size + allowed.relative * larger(own - stray_terms[j], 0.0)
        stray_error = larger(fabs(residual - stray_pull[j]) / tolerance, stray_error)
    # Stray multipliers stop mattering once they vanish or their rows arrive, whichever is nearer.
    row_error = larger(smaller(stray_error, farthest), row_error)
    judge_norms(
        found, allowed, found.violation + DBL_EPSILON * row_noise,
        found.stationarity + DBL_EPSILON * variable_noise, found.gap + DBL_EPSILON * gap_noise,
    )
    found.primal_error = larger(row_error, found.primal_error)
    found.dual_error = larger(variable_error, found.dual_error)
    found.worst_error = larger(larger(found.primal_error, found.dual_error), found.gap_error)
