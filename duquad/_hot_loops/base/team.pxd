# Work in parts, a thread for each. What a part does depends only on its number and on how many
# there are, and their results are joined in order. So the bits never depend on the timing.

from libc.string cimport memset

from duquad._hot_loops.base.runtime cimport is_forked
from duquad._hot_loops.base.scalars cimport LINE_DOUBLES, add_multiple, clear, copy, padded


cdef enum:
    MOST_PARTS = 64
    # A part of fewer multiply-adds is over before its data has reached another core.
    PART_WORK = 16000
    # A step on one entry of some vectors counts as this many.
    ENTRY_WORK = 4
    SUMS = 6
    PEAKS = 4


cdef struct Share:
    int part
    int parts
    # What the part hands back, from zero. Sums are added, and the largest peak keeps its place.
    double[SUMS] sums
    double[PEAKS] peaks
    Py_ssize_t[PEAKS] places


cdef struct Span:
    Py_ssize_t first
    Py_ssize_t last  # the first that is not in it


# A task may declare its first argument as a pointer of any type, or as an extension type.
ctypedef void (*Task)(void* data, Share* share) noexcept nogil


cdef extern from * nogil:
    """
    /* OpenMP 2.0, which is all that MSVC has. Without OpenMP the parts run one after another. */
    #ifdef _WIN32
    __declspec(dllimport) int __stdcall SwitchToThread(void);
    #define duquad_yield SwitchToThread
    #else
    #include <sched.h>
    #define duquad_yield sched_yield
    #endif

    #ifdef _OPENMP
    #include <omp.h>
    #endif

    /* Threads that share a core spin for each other through whole time slices. After a pass that
       lost this many seconds to that, the parts run in turn for this many times as long. */
    #define DUQUAD_CROWDED 1e-3
    #define DUQUAD_REST 30.0

    static inline void duquad_spread(void (*call)(void *, int), void *job, int parts, int threads) {
        int part;
    #ifdef _OPENMP
        static volatile double rests_until = 0.0;
        double began = omp_get_wtime(), worked = 0.0, ended;
        if (threads > 1 && began >= rests_until) {
            #pragma omp parallel for num_threads(threads) schedule(static) reduction(+:worked)
            for (part = 0; part < parts; part++) {
                double start = omp_get_wtime();
                call(job, part);
                worked += omp_get_wtime() - start;
            }
            ended = omp_get_wtime();
            if (ended - began - worked > DUQUAD_CROWDED)
                rests_until = ended + DUQUAD_REST * (ended - began - worked);
            return;
        }
    #endif
        for (part = 0; part < parts; part++) call(job, part);
    }

    static inline int duquad_claim(int *next) {
        int claimed;
        #pragma omp critical(duquad_claim)
        claimed = (*next)++;
        return claimed;
    }

    static inline void duquad_announce(volatile int *flag) {
        #pragma omp flush
        *flag = 1;
    }

    static inline void duquad_wait(const volatile int *flag) {
        while (!*flag) duquad_yield();
        #pragma omp flush
    }
    """
    void spread "duquad_spread"(
        void (*call)(void*, int) noexcept nogil, void* job, int parts, int threads
    )
    # Returns the counter and raises it, for one thread at a time.
    int claim "duquad_claim"(int* counter)
    # Whoever has waited for a flag sees all that was written before it was announced.
    void announce "duquad_announce"(int* flag)
    void wait_for "duquad_wait"(const int* flag)


cdef struct Job:
    Task task
    void* data
    int parts
    Share* shares


cdef inline int parts_worth(int threads, Py_ssize_t work) noexcept nogil:
    return <int>max(min(work // PART_WORK, threads, MOST_PARTS), 1)


cdef inline void run_share(Task task, void* data, int part, int parts, Share* share) noexcept nogil:
    memset(share, 0, sizeof(Share))
    share.part, share.parts = part, parts
    task(data, share)


cdef inline void run_part(void* job, int part) noexcept nogil:
    # On its own stack, since neighbours in `shares` have a cache line in common.
    cdef Share share
    run_share((<Job*>job).task, (<Job*>job).data, part, (<Job*>job).parts, &share)
    (<Job*>job).shares[part] = share


cdef inline Share joined_parts(Task task, void* data, int parts) noexcept nogil:
    cdef Share[MOST_PARTS] shares
    cdef Job job = Job(task, data, parts, &shares[0])
    cdef int part, k
    spread(run_part, &job, parts, 1 if is_forked else parts)
    for part in range(1, parts):
        for k in range(SUMS):
            shares[0].sums[k] += shares[part].sums[k]
        for k in range(PEAKS):
            if shares[part].peaks[k] > shares[0].peaks[k]:
                shares[0].peaks[k] = shares[part].peaks[k]
                shares[0].places[k] = shares[part].places[k]
    return shares[0]


cdef inline Share in_parts(Task task, void* data, int parts) noexcept nogil:
    cdef Share whole
    if parts > 1:
        return joined_parts(task, data, parts)
    run_share(task, data, 0, 1, &whole)
    return whole


cdef inline Span even_span(Py_ssize_t size, const Share* share) noexcept nogil:
    # Whole cache lines of a vector of doubles, but for its end.
    cdef Py_ssize_t lines = padded(size) // LINE_DOUBLES
    if share.parts == 1:
        return Span(0, size)
    return Span(
        min(lines * share.part // share.parts * LINE_DOUBLES, size),
        min(lines * (share.part + 1) // share.parts * LINE_DOUBLES, size),
    )


cdef inline void copy_span(double* to, const double* source, Span span) noexcept nogil:
    copy(to + span.first, source + span.first, span.last - span.first)


cdef inline void clear_span(double* vector, Span span) noexcept nogil:
    clear(vector + span.first, span.last - span.first)


cdef inline void add_to_span(
    double* out, double factor, const double* vector, Span span
) noexcept nogil:
    add_multiple(out + span.first, factor, vector + span.first, span.last - span.first)


cdef inline Py_ssize_t weighed_cut(
    const int* start, Py_ssize_t count, Py_ssize_t each, int part, int parts
) noexcept nogil:
    cdef Py_ssize_t before = (start[count] + each * count) * part // parts
    cdef Py_ssize_t low = 0, high = count, middle
    while low < high:
        middle = (low + high) // 2
        if start[middle] + each * middle < before:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline Span weighed_span(
    const int* start, Py_ssize_t count, Py_ssize_t each, const Share* share
) noexcept nogil:
    # Rows of a compressed matrix, for even work: one for an entry, and `each` (over 0) for a row.
    if share.parts == 1:
        return Span(0, count)
    return Span(
        weighed_cut(start, count, each, share.part, share.parts),
        weighed_cut(start, count, each, share.part + 1, share.parts),
    )
