# The barrier's proximal weight and inverse penalty, in the scaled variables. Each leaves a residual
# in proportion to the move of its side, and their product is what keeps the factor accurate.

# Each is at most the first, and at least the second, times the ratio of the sizes of x and y.
cdef double USUAL_WEIGHT = 1e-7, LEAST_WEIGHT = 1e-15
# A weight is harmless if it would leave this part of the residual that its side may have.
cdef double HARMLESS = 1e-2
# It rises by at most this in a step; and to keep the factor accurate, to at most the second.
cdef double MOST_RISE = 10.0, MOST_WEIGHT = 1e-3
# When a factor breaks down the product must be this much larger. That then fades by the second.
cdef double CAUTION = 1e3, FADING = 3.0
# Refinement can take back this much of a proximal weight that only the factor needs.
cdef double MOST_GUARD = 1e6


cdef struct Regularization:
    double proximal
    double softness
    double harmless_proximal
    double harmless_softness
    double least_product


cdef inline Regularization first_regularization(double cost) noexcept nogil:
    cdef double proximal = USUAL_WEIGHT * cost, softness = USUAL_WEIGHT / cost
    return Regularization(proximal, softness, proximal, softness, 0.0)


cdef inline void follow_step(
    Regularization* weights, double ratio, double dual_leeway, double primal_leeway
) noexcept nogil:
    # `ratio` is the size of y over that of x. A leeway is a residual over the move that adds to it.
    weights.harmless_proximal = smaller(HARMLESS * dual_leeway, MOST_WEIGHT * ratio)
    weights.harmless_softness = smaller(HARMLESS * primal_leeway, MOST_WEIGHT / ratio)
    weights.proximal = clip(
        smaller(weights.harmless_proximal, MOST_RISE * weights.proximal),
        LEAST_WEIGHT * ratio, USUAL_WEIGHT * ratio,
    )
    weights.softness = clip(
        smaller(weights.harmless_softness, MOST_RISE * weights.softness),
        LEAST_WEIGHT / ratio, USUAL_WEIGHT / ratio,
    )
    weights.least_product /= FADING
    keep_accurate(weights)


cdef inline void follow_breakdown(Regularization* weights) noexcept nogil:
    weights.least_product = CAUTION * weights.proximal * weights.softness
    keep_accurate(weights)


cdef void keep_accurate(Regularization* weights) noexcept nogil:
    # Each rises as far as that is harmless, and only then do both rise further.
    cdef double need = weights.least_product / (weights.proximal * weights.softness)
    cdef double primal_room = larger(weights.harmless_proximal / weights.proximal, 1.0)
    cdef double dual_room = larger(weights.harmless_softness / weights.softness, 1.0)
    cdef double primal_rise
    if not need > 1.0:
        return
    if need >= primal_room * dual_room:
        primal_rise = sqrt(need * primal_room / dual_room)
    else:
        primal_rise = pow(primal_room, log(need) / log(primal_room * dual_room))
    weights.proximal *= primal_rise
    weights.softness *= need / primal_rise


cdef inline double guard(const Regularization* weights) noexcept nogil:
    # The part of the proximal weight that is in the factor, but not in the step's equations.
    cdef double wanted = larger(weights.harmless_proximal, weights.proximal / MOST_GUARD)
    return larger(weights.proximal - wanted, 0.0)
