# Rows of T = G Q⁻¹ G' of the condensed QP. One sweep back and one forward give several, each in a
# lane of the vectors, so that no product ends in a sum across lanes.

cdef extern from *:
    """
    DUQUAD_TARGETS(duquad_respond, (void *))
    """

cdef enum:
    BUNDLE = 8
    # A listed entry takes this many times as long as a dense one.
    DENSE_BUNDLE_GAIN = 3
    # Smaller stages gain too little from AVX-512, which lowers the clock of some processors.
    WIDE_STAGE = 16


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


cdef inline void add_bundle(lanes* out, double weight, lanes* source) noexcept nogil:
    cdef Py_ssize_t parts = BUNDLE * sizeof(double) // sizeof(lanes), part
    for part in range(parts):
        out[part] = out[part] + weight * source[part]


cdef inline void add_dense_bundles(
    const double* matrix, Py_ssize_t row_step, Py_ssize_t column_step, Py_ssize_t rows,
    Py_ssize_t columns, double factor, lanes* x, lanes* out,
) noexcept nogil:
    # out += factor * matrix @ x, with four sums at a time in registers
    cdef Py_ssize_t parts = BUNDLE * sizeof(double) // sizeof(lanes), part, i, j
    cdef const double* a
    cdef lanes s0, s1, s2, s3, source
    cdef lanes* to
    for part in range(parts):
        i = 0
        while i + 4 <= rows:
            zero_lanes(&s0)
            s1 = s0
            s2 = s0
            s3 = s0
            for j in range(columns):
                a = matrix + i * row_step + j * column_step
                source = x[j * parts + part]
                s0 += a[0] * source
                s1 += a[row_step] * source
                s2 += a[2 * row_step] * source
                s3 += a[3 * row_step] * source
            to = out + i * parts + part
            to[0] = to[0] + factor * s0
            to[parts] = to[parts] + factor * s1
            to[2 * parts] = to[2 * parts] + factor * s2
            to[3 * parts] = to[3 * parts] + factor * s3
            i += 4
    for i in range(rows - rows % 4, rows):
        for j in range(columns):
            add_bundle(
                out + i * parts, factor * matrix[i * row_step + j * column_step], x + j * parts
            )


cdef inline void add_bundled_product(
    Stack stack, Py_ssize_t stage, bint transposed, lanes* x, lanes* out
) noexcept nogil:
    cdef Py_ssize_t parts = BUNDLE * sizeof(double) // sizeof(lanes), e
    cdef const double* matrix = stack.at(stage)
    cdef const Entry* entries = stack.entries
    cdef Entry entry
    if stack.count * DENSE_BUNDLE_GAIN > stack.rows * stack.columns:
        if transposed:
            add_dense_bundles(matrix, 1, stack.columns, stack.columns, stack.rows, 1.0, x, out)
        else:
            add_dense_bundles(matrix, stack.columns, 1, stack.rows, stack.columns, 1.0, x, out)
        return
    for e in range(stack.count):
        entry = entries[e]
        if transposed:
            add_bundle(out + entry.column * parts, matrix[entry.at], x + entry.row * parts)
        else:
            add_bundle(out + entry.row * parts, matrix[entry.at], x + entry.column * parts)


cdef inline void respond_loop(
    Bundle* bundle, Riccati riccati, Stack D, lanes* trajectory
) noexcept nogil:
    # `Riccati.backward` and `forward` in place, from gradients that are minus the rows.
    cdef Py_ssize_t parts = BUNDLE * sizeof(double) // sizeof(lanes)
    cdef Py_ssize_t m = riccati.m, pair = riccati.pair, span = pair + m, first = riccati.first
    cdef Py_ssize_t rows = D.rows, last = 0, used, k, i, lane
    cdef lanes* slopes = <lanes*>bundle.slopes
    cdef lanes* window
    cdef lanes* inputs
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
        inputs, source = window + pair * parts, riccati.gains + k * m * span
        add_bundled_product(riccati.F, k, True, window + span * parts, window + m * parts)
        copy(bundle.slopes, <double*>inputs, m * BUNDLE)
        clear(<double*>inputs, pair * BUNDLE)
        used = m if riccati.held[k] else span - first
        add_dense_bundles(source + first, 1, span, used, m, -1.0, slopes, window + first * parts)
    clear(bundle.trajectory, pair * BUNDLE)
    for k in range(riccati.horizon):
        window = trajectory + k * pair * parts
        inputs, source = window + pair * parts, riccati.gains + k * m * span + first
        used = m if riccati.held[k] else pair - first
        add_dense_bundles(source, span, 1, m, used, -1.0, window + first * parts, inputs)
        add_bundled_product(riccati.F, k, False, window + m * parts, window + span * parts)
        clear(bundle.values, rows * BUNDLE)
        add_bundled_product(D, k, False, window, <lanes*>bundle.values)
        for lane in range(bundle.count):
            out, source = bundle.found[lane] + k * rows, bundle.values + lane
            for i in range(rows):
                out[i] = source[i * BUNDLE]


cdef void respond_avx2 "duquad_respond_avx2"(void* data) noexcept nogil:
    cdef Bundle* bundle = <Bundle*>data
    respond_loop[medium](
        bundle, <Riccati>bundle.riccati, <Stack>bundle.D, <medium*>bundle.trajectory
    )


cdef void respond_avx512 "duquad_respond_avx512"(void* data) noexcept nogil:
    cdef Bundle* bundle = <Bundle*>data
    respond_loop[wide](bundle, <Riccati>bundle.riccati, <Stack>bundle.D, <wide*>bundle.trajectory)


cdef void respond_bundle(Bundle* bundle) noexcept nogil:
    if instructions == AVX512 and (<Riccati>bundle.riccati).pair >= WIDE_STAGE:
        respond_avx512(bundle)
    elif instructions >= AVX2:
        respond_avx2(bundle)
    else:
        respond_loop[narrow](
            bundle, <Riccati>bundle.riccati, <Stack>bundle.D, <narrow*>bundle.trajectory
        )
