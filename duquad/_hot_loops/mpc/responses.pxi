# Rows of T = G Q⁻¹ G' of the condensed QP. One sweep back and one forward give several, each in a
# lane of the vectors, so that no product ends in a sum across lanes.

cdef extern from *:
    """
    DUQUAD_AVX2 static void duquad_respond_avx2(void *);
    """

cdef enum:
    BUNDLE = 8


cdef struct Bundle:
    # Borrowed from a `Stages`.
    void* riccati
    void* D
    double* trajectory  # BUNDLE numbers for each entry of a trajectory, as in the next two
    double* slopes
    double* values  # of a stage's rows
    Py_ssize_t count
    int[BUNDLE] rows
    double* found[BUNDLE]


cdef inline void add_bundle(
    vector_lanes* out, double weight, vector_lanes* source
) noexcept nogil:
    cdef Py_ssize_t parts = BUNDLE * sizeof(double) // sizeof(vector_lanes), part
    for part in range(parts):
        out[part] = out[part] + weight * source[part]


cdef inline void add_combination(
    vector_lanes* out, const double* weights, Py_ssize_t step, Py_ssize_t count,
    vector_lanes* source,
) noexcept nogil:
    # out -= sum(weights[j * step] * source[j]), with the sums in registers
    cdef Py_ssize_t parts = BUNDLE * sizeof(double) // sizeof(vector_lanes), part = 0, j
    cdef vector_lanes first, second
    while part < parts:
        first = out[part]
        second = out[part + 1]
        for j in range(count):
            first = first - weights[j * step] * source[j * parts + part]
            second = second - weights[j * step] * source[j * parts + part + 1]
        out[part] = first
        out[part + 1] = second
        part += 2


cdef inline void add_bundled_product(
    Stack stack, Py_ssize_t stage, bint transposed, vector_lanes* x, vector_lanes* out
) noexcept nogil:
    cdef Py_ssize_t parts = BUNDLE * sizeof(double) // sizeof(vector_lanes), e
    cdef const double* matrix = stack.at(stage)
    cdef const Entry* entries = stack.entries
    cdef Entry entry
    for e in range(stack.count):
        entry = entries[e]
        if transposed:
            add_bundle(out + entry.column * parts, matrix[entry.at], x + entry.row * parts)
        else:
            add_bundle(out + entry.row * parts, matrix[entry.at], x + entry.column * parts)


cdef inline void respond_loop(
    Bundle* bundle, Riccati riccati, Stack D, vector_lanes* trajectory
) noexcept nogil:
    # `Riccati.backward` and `forward` in place, from gradients that are minus the rows.
    cdef Py_ssize_t parts = BUNDLE * sizeof(double) // sizeof(vector_lanes)
    cdef Py_ssize_t m = riccati.m, pair = riccati.pair, wide = pair + m, first = riccati.first
    cdef Py_ssize_t rows = D.rows, last = 0, k, i, lane
    cdef vector_lanes* slopes = <vector_lanes*>bundle.slopes
    cdef vector_lanes* window
    cdef vector_lanes* inputs
    cdef const double* source
    cdef double* out
    for lane in range(bundle.count):
        last = max(last, bundle.rows[lane] // rows)
    clear(bundle.trajectory, riccati.length * BUNDLE)
    for lane in range(bundle.count):
        k = bundle.rows[lane] // rows
        source = D.at(k) + (bundle.rows[lane] - k * rows) * 2 * pair
        for i in range(2 * pair):
            bundle.trajectory[(k * pair + i) * BUNDLE + lane] = -source[i]
    for k in range(last, -1, -1):
        window = trajectory + k * pair * parts
        inputs, source = window + pair * parts, riccati.gains + k * m * wide
        add_bundled_product(riccati.F, k, True, window + wide * parts, window + m * parts)
        copy(bundle.slopes, <double*>inputs, m * BUNDLE)
        clear(<double*>inputs, pair * BUNDLE)
        for i in range(first, m if riccati.held[k] else wide):
            add_combination(window + i * parts, source + i, wide, m, slopes)
    clear(bundle.trajectory, pair * BUNDLE)
    for k in range(riccati.horizon):
        window = trajectory + k * pair * parts
        inputs, source = window + pair * parts, riccati.gains + k * m * wide + first
        for i in range(m):
            if riccati.held[k]:
                add_bundle(inputs + i * parts, 1.0, window + i * parts)
            elif not riccati.pinned[k * m + i]:
                add_combination(
                    inputs + i * parts, source + i * wide, 1, pair - first, window + first * parts
                )
        add_bundled_product(riccati.F, k, False, window + m * parts, window + wide * parts)
        clear(bundle.values, rows * BUNDLE)
        add_bundled_product(D, k, False, window, <vector_lanes*>bundle.values)
        for lane in range(bundle.count):
            out, source = bundle.found[lane] + k * rows, bundle.values + lane
            for i in range(rows):
                out[i] = source[i * BUNDLE]


cdef void respond_avx2 "duquad_respond_avx2"(void* data) noexcept nogil:
    cdef Bundle* bundle = <Bundle*>data
    respond_loop[medium](
        bundle, <Riccati>bundle.riccati, <Stack>bundle.D, <medium*>bundle.trajectory
    )


cdef void respond_bundle(Bundle* bundle) noexcept nogil:
    if instructions >= AVX2:
        respond_avx2(bundle)
    else:
        respond_loop[narrow](
            bundle, <Riccati>bundle.riccati, <Stack>bundle.D, <narrow*>bundle.trajectory
        )
