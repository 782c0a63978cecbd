# A point's way through presolve's steps, in both directions. `values` and `multipliers` are
# stacked, and of the values only the variables' are used. For a ray, `weight` is 0, which takes the
# prices and the finite bounds away; otherwise it is 1.

cdef inline double pool_product(Model* model, Step* step, const double* vector) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0.0
    for k in range(step.first, step.last):
        total += model.pool[k].value * vector[model.pool[k].at]
    return total


cdef inline double weighed(double bound, double weight) noexcept nogil:
    return weight * bound if fabs(bound) < INFINITY else bound


cdef void undo_steps(
    Model* model, double* values, double* multipliers, double weight
) noexcept nogil:
    cdef Py_ssize_t s
    cdef Step* step
    cdef double held, gradient
    for s in range(model.step_count - 1, -1, -1):
        step = model.steps + s
        if step.kind == MERGED:
            held = multipliers[step.kept]
            if step.gave_high if held > 0.0 else step.gave_low:
                multipliers[step.gone], multipliers[step.kept] = held / step.ratio, 0.0
        elif step.kind == FORCED:
            undo_force(model, step, multipliers)
        elif step.kind == SLACK:
            undo_slack(model, step, values, multipliers, weight)
        else:
            values[step.gone] = weight * step.offset + step.ratio * values[step.kept]
            gradient = weight * (step.price + step.curvature * values[step.gone])
            gradient += pool_product(model, step, multipliers)
            if step.kind == FIXED:
                multipliers[step.gone] = -gradient
            else:
                multipliers[step.row] = -(gradient + multipliers[step.gone]) / step.pivot


cdef void undo_force(Model* model, Step* step, double* multipliers) noexcept nogil:
    # The least multiplier that leaves each variable's on the side of the bound where it is.
    cdef Py_ssize_t k
    cdef double side = step.ratio, size = 0.0
    cdef Term term
    for k in range(step.first, step.last):
        size = larger(side * multipliers[model.pool[k].at] / model.pool[k].value, size)
    multipliers[step.row] = side * size
    for k in range(step.first, step.last):
        term = model.pool[k]
        multipliers[term.at] = side * term.value * (side * multipliers[term.at] / term.value - size)


cdef void undo_slack(
    Model* model, Step* step, double* values, double* multipliers, double weight
) noexcept nogil:
    # Of the values that keep its row, the variable takes the nearest to zero.
    cdef double rest = pool_product(model, step, values)
    cdef double first = (weighed(step.low, weight) - rest) / step.pivot
    cdef double second = (weighed(step.high, weight) - rest) / step.pivot
    cdef double value = clip(0.0, smaller(first, second), larger(first, second))
    values[step.gone] = clip(value, weighed(step.lb, weight), weighed(step.ub, weight))
    multipliers[step.gone] = -step.pivot * multipliers[step.row]
    multipliers[step.row] -= weight * step.price / step.pivot


cdef void redo_steps(Model* model, double* multipliers) noexcept nogil:
    # What is gone leaves its multiplier to what took its place.
    cdef Py_ssize_t s, k
    cdef Step* step
    for s in range(model.step_count):
        step = model.steps + s
        if step.kind == MERGED:
            multipliers[step.kept] += step.ratio * multipliers[step.gone]
        elif step.kind == FORCED:
            for k in range(step.first, step.last):
                multipliers[model.pool[k].at] += model.pool[k].value * multipliers[step.row]
        elif step.kind == SLACK:
            multipliers[step.row] = -multipliers[step.gone] / step.pivot
