# Whose threads may run: OpenMP's in the products, and the BLAS's own.

# A forked child inherits OpenMP's pool without its threads, and would wait for them for ever.
cdef bint is_forked = False

ctypedef int (*ThreadGetter)() noexcept nogil
ctypedef void (*ThreadSetter)(int) noexcept nogil

cdef ThreadGetter get_blas_threads = NULL
cdef ThreadSetter set_blas_threads = NULL
# The kernels that are inside the BLAS now, and its own setting before the first of them.
cdef int blas_users = 0, usual_blas_threads = 1


def note_fork():
    global is_forked, blas_users
    is_forked = True
    # The threads that were inside the BLAS are gone.
    if blas_users:
        blas_users = 1
        leave_blas()


def control_blas(size_t getter, size_t setter):
    """Take the addresses of the functions that read and set the BLAS's number of threads."""
    global get_blas_threads, set_blas_threads
    get_blas_threads, set_blas_threads = <ThreadGetter>getter, <ThreadSetter>setter


cdef inline void enter_blas(int threads) noexcept:
    # Goes before a `nogil` block that calls the BLAS, and `leave_blas` after. The GIL is the lock.
    global blas_users, usual_blas_threads
    if set_blas_threads != NULL:
        if not blas_users:
            usual_blas_threads = get_blas_threads()
        if threads < get_blas_threads():
            set_blas_threads(threads)
        blas_users += 1


cdef inline void leave_blas() noexcept:
    global blas_users
    if blas_users:
        blas_users -= 1
        if not blas_users and get_blas_threads() != usual_blas_threads:
            set_blas_threads(usual_blas_threads)


@cython.final
cdef class BlasThreads:
    """A `with` block in which SciPy's BLAS uses at most this many threads."""

    cdef int threads

    def __cinit__(self, int threads):
        self.threads = threads

    def __enter__(self):
        enter_blas(self.threads)

    def __exit__(self, _kind, _error, _traceback):
        leave_blas()
