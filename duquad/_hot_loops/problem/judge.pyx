# The test for `solved`, as docs/interface.md gives it. The norms come first, in the units given.
# Where they pass, each row and variable is judged against its own terms and its own unit, which
# one large number elsewhere cannot loosen. An error is a residual over its tolerance.

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from duquad._hot_loops.base.arrays cimport doubles, new_array
from duquad._hot_loops.base.calls cimport raise_from_product
from duquad._hot_loops.base.scalars cimport clear, clip, larger, power_of_two, smaller
from duquad._kernels cimport UNKNOWN_UNITS, Instance, Matrix, Measures

cnp.import_array()

include "units.pxi"
include "proportions.pxi"

# An error this small shows that rounding is far below the tolerance too.
cdef double CLEAR = 1e-3
CLEARLY_SOLVED = CLEAR
# What a sum and the solves behind it may be off by, as a part of its terms.
cdef double ROUNDING = 1e-13
# The terms of an operator take several products, so those of one point may refuse this many more.
cdef int PROBED_USES = 8


cdef struct Tolerances:
    double absolute
    double relative
    double by_entry  # the relative one of single entries
    # The norms' absolute ones. The last two shrink where the objective's data is small.
    double violation
    double dual
    double gap
    # A fixed variable is a constant, so its term allows for rounding and no more.
    double fixed_weight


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


def passes_in_own_units(Instance instance not None, double eps, double eps_rel):
    """Whether the point would be solved, but for its residuals' norms in the units given."""
    cdef Measures found = instance.measure(True)
    cdef Tolerances allowed = tolerances_at(instance, eps, eps_rel)
    cdef cnp.ndarray terms = new_array(instance.n, cnp.NPY_DOUBLE)
    require_units(instance)
    allowed.violation = allowed.dual = INFINITY
    if instance.probed != NULL:
        probe_terms(instance)
        raise_from_product()
    judge_entries(instance, &allowed, doubles(terms), found)
    return found.worst_error <= 1.0


cdef void judge_point(Instance instance, double eps, double eps_rel, Measures found) noexcept nogil:
    # Needs the products of the point in the instance, and its norms in `found`.
    cdef Tolerances allowed = tolerances_at(instance, eps, eps_rel)
    judge_norms(found, &allowed, found.violation, found.stationarity, found.gap)
    found.is_entrywise = found.worst_error <= 1.0 and not instance.is_restated
    if not found.is_entrywise or found.worst_error <= CLEAR and is_clear(instance, &allowed, found):
        return
    cdef double* terms = <double*>malloc(instance.n * sizeof(double))
    if terms == NULL or not find_units(instance):
        found.worst_error = NAN
    elif instance.probed == NULL or 0 < instance.probed_uses < PROBED_USES:
        judge_entries(instance, &allowed, terms, found)
        instance.probed_uses += instance.probed != NULL
    if instance.probed != NULL and found.worst_error <= 1.0:
        probe_terms(instance)
        judge_entries(instance, &allowed, terms, found)
    free(terms)


cdef Tolerances tolerances_at(Instance instance, double eps, double eps_rel) noexcept nogil:
    cdef Tolerances allowed = Tolerances(eps, eps_rel, eps_rel or eps, eps, eps, eps, 1.0)
    cdef Py_ssize_t j
    cdef double data = 0.0, terms = 0.0, x, linear
    allowed.fixed_weight = smaller(ROUNDING / allowed.by_entry, 1.0)
    for j in range(instance.n):
        x, linear = fabs(instance._x[j]), fabs(instance.data.q[j])
        data = larger(larger(instance.curvature[j], linear), data)
        if data >= 1.0:
            break
        terms = larger(x * (instance.curvature[j] * x + linear), terms)
    if 0.0 < data < 1.0:
        allowed.dual, allowed.gap = eps * data, eps * smaller(larger(data, terms), 1.0)
    return allowed


cdef inline void judge_norms(
    Measures found, const Tolerances* allowed, double violation, double stationarity, double gap
) noexcept nogil:
    found.primal_error = violation / (allowed.violation + allowed.relative * found.primal_scale)
    found.dual_error = stationarity / (allowed.dual + allowed.relative * found.dual_scale)
    found.gap_error = gap / (allowed.gap + allowed.relative * found.gap_scale)
    # In this order a gap of NaN, which any fault in the point causes, comes through.
    found.worst_error = larger(larger(found.primal_error, found.dual_error), found.gap_error)


cdef void probe_terms(Instance instance) noexcept nogil:
    # Lower bounds make the test stricter, so `solved` promises what it does with entries.
    cdef Py_ssize_t n = instance.n, j
    cdef double* probed = instance.probed
    clear(probed, 2 * n + instance.p)
    if instance.Q.operator is not None:
        instance.Q.add_magnitudes(instance._x, probed)
        for j in range(n):
            probed[j] = larger(probed[j], fabs(instance._Qx[j]))
    if instance.G.operator is not None:
        instance.G.add_magnitudes(instance._y, probed + n)
        for j in range(n):
            probed[n + j] = larger(probed[n + j], fabs(instance._Gty[j]))
        instance.G.operator.add_magnitudes(False, instance._x, probed + 2 * n, 1)
    instance.probed_uses = 1


cdef inline double row_terms(Instance instance, Py_ssize_t i, double fixed_weight) noexcept nogil:
    # abs(A[i]) @ abs(x) for a stacked row; with an operator, a lower bound
    cdef Py_ssize_t j, k
    cdef double terms = 0.0, term
    if i >= instance.p:
        return fabs(instance._values[i])
    if instance.G.operator is not None:
        terms = instance.probed[2 * instance.n + i] if instance.probed_uses else 0.0
        return larger(fabs(instance._values[i]), terms)
    for k in range(instance.G.row_start(i), instance.G.row_start(i + 1)):
        j = instance.G.column_at(i, k)
        term = fabs(instance.G.value[k] * instance._x[j])
        terms += fixed_weight * term if instance.data.lb[j] == instance.data.ub[j] else term
    return terms


cdef inline double excess(Instance instance, Py_ssize_t i) noexcept nogil:
    cdef double value = instance._values[i]
    return larger(value - instance._high[i], instance._low[i] - value)


cdef inline double held_slack(Instance instance, Py_ssize_t i) noexcept nogil:
    # How far a stacked row is inside the bound that its multiplier belongs to.
    if instance._multipliers[i] == 0.0:
        return 0.0
    if instance._multipliers[i] > 0.0:
        return instance._high[i] - instance._values[i]
    return instance._values[i] - instance._low[i]


cdef bint is_clear(Instance instance, const Tolerances* allowed, Measures found) noexcept nogil:
    # Whether all entries pass by their terms alone, with room to spare. Then no unit is needed.
    cdef Py_ssize_t i, j
    cdef double share = CLEAR * allowed.by_entry, off, terms, q
    cdef double rounding = smaller(ROUNDING, share)
    if found.gap > share * found.gap_scale:
        return False
    for i in range(instance.p + instance.n):
        off = larger(held_slack(instance, i), excess(instance, i))
        if off > rounding * fabs(instance._values[i]) and (
            off > share * row_terms(instance, i, allowed.fixed_weight)
        ):
            return False
    for j in range(instance.n):
        q = instance.data.q[j]
        terms = fabs(instance._Qx[j]) + fabs(q) + fabs(instance._Gty[j])
        off = fabs(instance._Qx[j] + q + instance._Gty[j] + instance._z[j])
        if off > share * terms and off > share * (terms + curved_terms(instance, j)):
            return False
    return True


cdef double curved_terms(Instance instance, Py_ssize_t j) noexcept nogil:
    # What abs(Q[j]) @ abs(x) has more than abs(Q[j] @ x).
    cdef Py_ssize_t k
    cdef double terms = 0.0
    for k in range(instance.Q.row_start(j), instance.Q.row_start(j + 1)):
        terms += fabs(instance.Q.value[k] * instance._x[instance.Q.column_at(j, k)])
    return larger(terms - fabs(instance._Qx[j]), 0.0)


cdef void add_terms(
    Matrix matrix, const double* weight, const double* probed, double* terms
) noexcept nogil:
    # terms += abs(weight) @ abs(A)
    cdef Py_ssize_t j
    if matrix.operator is None:
        matrix.add_magnitudes(weight, terms)
        return
    for j in range(matrix.columns):
        terms[j] += probed[j]


cdef inline double least_terms(Instance instance, Py_ssize_t i, const double* terms) noexcept nogil:
    # The multiplier of a stacked row that would match all the terms of one of its variables.
    cdef Py_ssize_t j, k
    cdef double most = 0.0
    if i >= instance.p:
        return terms[i - instance.p]
    for k in range(instance.G.row_start(i), instance.G.row_start(i + 1)):
        j = instance.G.column_at(i, k)
        most = larger(fabs(instance.G.value[k]) / (terms[j] + 1e-300), most)
    return 1.0 / most if most else 0.0


cdef void judge_entries(
    Instance instance, const Tolerances* allowed, double* terms, Measures found
) noexcept nogil:
    # It also adds to the norms what other rounding could: the user will recompute them.
    cdef Py_ssize_t n = instance.n, p = instance.p, i, j
    cdef double eps = allowed.absolute, row_error = 0.0, variable_error = 0.0, stray_error = 0.0
    cdef double row_noise = 0.0, variable_noise = 0.0, gap_noise = 0.0
    cdef double held, outside, slack, unit, own, tolerance, residual, stray
    clear(terms, n)
    add_terms(instance.Q, instance._x, instance.probed, terms)
    for j in range(n):
        terms[j] += fabs(instance.data.q[j]) + fabs(instance._z[j])
        gap_noise += fabs(instance._x[j]) * terms[j]
    add_terms(instance.G, instance._y, instance.probed + n if instance.probed else NULL, terms)
    for j in range(n):
        residual = instance._Qx[j] + instance.data.q[j] + instance._Gty[j] + instance._z[j]
        tolerance = eps * instance.multiplier_unit(p + j) + allowed.by_entry * terms[j]
        variable_error = larger(fabs(residual) / (tolerance + 1e-300), variable_error)
        variable_noise = larger(terms[j], variable_noise)
    for i in range(p + n):
        held, outside = fabs(instance._multipliers[i]), excess(instance, i)
        unit = instance.value_unit(i)
        if held == 0.0 and outside < -CLEAR * unit:
            continue
        own = row_terms(instance, i, allowed.fixed_weight)
        tolerance = eps * unit + allowed.by_entry * own + 1e-300
        row_error = larger(outside / tolerance, row_error)
        slack = held_slack(instance, i) / tolerance
        if slack > stray_error:
            stray = held * smaller(larger(eps, allowed.by_entry) * slack, 1.0)
            tolerance = eps * instance.multiplier_unit(i) + 1e-300
            if stray > CLEAR * tolerance:
                tolerance += allowed.by_entry * least_terms(instance, i, terms)
            stray_error = larger(smaller(slack, stray / tolerance), stray_error)
        if i < p:
            gap_noise += held * (fabs(instance.data.g[i]) + fabs(instance._values[i]))
            own = larger(own, fabs(instance._values[i])) + fabs(instance.data.g[i])
            if outside > -DBL_EPSILON * own:
                row_noise = larger(own, row_noise)
    judge_norms(
        found, allowed, found.violation + DBL_EPSILON * row_noise,
        found.stationarity + DBL_EPSILON * variable_noise, found.gap + DBL_EPSILON * gap_noise,
    )
    tolerance = eps * instance.objective_unit + allowed.by_entry * found.gap_scale
    found.gap_error = larger(larger(found.gap / tolerance, stray_error), found.gap_error)
    found.primal_error = larger(row_error, found.primal_error)
    found.dual_error = larger(variable_error, found.dual_error)
    found.worst_error = larger(larger(found.primal_error, found.dual_error), found.gap_error)
