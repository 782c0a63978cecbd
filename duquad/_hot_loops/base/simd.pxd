# Vectors of doubles in three widths, for loops that are written once.

from duquad._hot_loops.base.scalars cimport padded


cdef extern from "simd.h" nogil:
    # Vectors of doubles. Cython is told three different scalar types so that it specialises a
    # fused function for each; it passes their arithmetic through to C as written.
    ctypedef float narrow "duquad_narrow"
    ctypedef double medium "duquad_medium"
    ctypedef long double wide "duquad_wide"
    void zero_lanes "duquad_zero"(...)
    void sum_lanes "duquad_sums"(...)
    narrow lanes_max "duquad_max"(...)
    narrow lanes_min "duquad_min"(...)
    narrow unless_zero "duquad_unless_zero"(...)
    void prefetch "duquad_prefetch"(const void* address)
    unsigned flush_subnormals "duquad_flush_subnormals"()
    void restore_subnormals "duquad_restore_subnormals"(unsigned mode)
    bint has_avx2 "duquad_has_avx2"()
    bint has_avx512 "duquad_has_avx512"()

ctypedef fused lanes:
    narrow
    medium
    wide

# Loops over vectors are bound by memory before AVX-512 would pay. They run over whole cache
# lines, so their vectors come from an `Arena`, whose padding stays zero.
ctypedef fused vector_lanes:
    narrow
    medium


cdef enum:
    PORTABLE = 0
    AVX2 = 1
    AVX512 = 2


cdef inline Py_ssize_t lane_count(Py_ssize_t size, size_t lane_bytes) noexcept nogil:
    return padded(size) * sizeof(double) // lane_bytes


cdef inline void step_multiplier(
    vector_lanes* out, vector_lanes* y, vector_lanes* step, vector_lanes* value,
    vector_lanes* low, vector_lanes* high,
) noexcept nogil:
    # out = shrink(y + step * (value - high), y + step * (value - low))
    cdef vector_lanes zero, above, below
    zero_lanes(&zero)
    above = lanes_max(y[0] + step[0] * (value[0] - high[0]), zero)
    below = lanes_min(y[0] + step[0] * (value[0] - low[0]), zero)
    out[0] = above + below
