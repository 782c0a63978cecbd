# One thread's part of each pass that the KKT system makes over its vectors.

cdef struct Operands:
    void* kkt
    double* out
    double factor
    const double* a
    const double* b


cdef inline Span whole_span(const Operands* given, const Share* share) noexcept nogil:
    return even_span((<KKT>given.kkt).n + (<KKT>given.kkt).p, share)


cdef void set_penalties(const Operands* given, Share* share) noexcept nogil:
    cdef Py_ssize_t n = (<KKT>given.kkt).n, p = (<KKT>given.kkt).p, i
    cdef Span variables = even_span(n, share), rows = even_span(p, share)
    cdef const double* weight = (<KKT>given.kkt).weight
    cdef const double* stiffness = given.a
    cdef double* diagonal = (<KKT>given.kkt).diagonal
    cdef double proximal = given.factor
    for i in range(variables.first, variables.last):
        diagonal[i] = proximal * weight[p + i] + stiffness[p + i]
    for i in range(rows.first, rows.last):
        diagonal[n + i] = -smaller(1.0 / stiffness[i], NO_PART)


cdef void set_norm(const Operands* given, Share* share) noexcept nogil:
    cdef Py_ssize_t n = (<KKT>given.kkt).n, p = (<KKT>given.kkt).p, i
    cdef Span variables = even_span(n, share), rows = even_span(p, share)
    cdef const double* weight = (<KKT>given.kkt).weight
    cdef const double* diagonal = (<KKT>given.kkt).diagonal
    cdef double* norm = (<KKT>given.kkt).norm
    cdef double top = given.a[0], bottom = given.a[1], balance = top / bottom
    for i in range(variables.first, variables.last):
        norm[i] = 1.0 / (top * top * weight[p + i] + top * bottom * diagonal[i])
    for i in range(rows.first, rows.last):
        norm[n + i] = weight[i] / (bottom * bottom * (1.0 - balance * weight[i] * diagonal[n + i]))


cdef void sum_weighed(const Operands* given, Share* share) noexcept nogil:
    cdef Span own = whole_span(given, share)
    share.sums[0] = weighted_dot(
        given.a + own.first, given.b + own.first, (<KKT>given.kkt).norm + own.first,
        own.last - own.first,
    )


cdef void add_part(const Operands* given, Share* share) noexcept nogil:
    add_to_span(given.out, given.factor, given.a, whole_span(given, share))


cdef void subtract_from(const Operands* given, Share* share) noexcept nogil:
    cdef Span own = whole_span(given, share)
    cdef Py_ssize_t i
    for i in range(own.first, own.last):
        given.out[i] = given.a[i] - given.out[i]


cdef void finish_product(const Operands* given, Share* share) noexcept nogil:
    cdef Py_ssize_t n = (<KKT>given.kkt).n, i
    cdef Span variables = even_span(n, share), rows = even_span((<KKT>given.kkt).p, share)
    cdef const double* diagonal = (<KKT>given.kkt).diagonal
    cdef const double* v = given.a
    cdef const double* pull = given.b
    cdef double* out = given.out
    cdef double cost_weight = given.factor
    for i in range(variables.first, variables.last):
        out[i] = cost_weight * out[i] + pull[i] + diagonal[i] * v[i]
    for i in range(n + rows.first, n + rows.last):
        out[i] += diagonal[i] * v[i]
