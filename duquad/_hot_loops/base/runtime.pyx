# What all kernels share at run time: memory, the instruction set, and the threads that may run.

cimport cython
cimport numpy as cnp

from duquad._hot_loops.base.arrays cimport doubles, new_array
from duquad._hot_loops.base.scalars cimport CACHE_LINE, LINE_DOUBLES, clear, padded
from duquad._hot_loops.base.simd cimport has_avx2, has_avx512

cnp.import_array()


@cython.final
cdef class Arena:
    """One allocation, handed out as vectors that start on a cache line."""

    def __cinit__(self, Py_ssize_t total, Py_ssize_t vectors):
        cdef Py_ssize_t size = total + (vectors + 1) * LINE_DOUBLES
        self.memory = new_array(size, cnp.NPY_DOUBLE)
        cdef size_t address = <size_t>doubles(self.memory)
        self.next = <double*>((address + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE)
        self.end = doubles(self.memory) + size

    cdef double* take(self, Py_ssize_t size) except NULL:
        # Zeroed, up to the end of its last cache line.
        cdef double* vector = self.take_unset(size)
        clear(vector, padded(size))
        return vector

    cdef double* take_unset(self, Py_ssize_t size) except NULL:
        cdef double* vector = self.next
        self.next += padded(size)
        if self.next > self.end:
            raise MemoryError("a workspace took more than it reserved")
        return vector

    cdef cnp.ndarray view(self, double* vector, cnp.npy_intp size):
        return self.shaped(vector, 1, &size)

    cdef cnp.ndarray shaped(self, double* start, int dimensions, cnp.npy_intp* shape):
        cdef cnp.ndarray array = cnp.PyArray_SimpleNewFromData(
            dimensions, shape, cnp.NPY_DOUBLE, start
        )
        cnp.set_array_base(array, self.memory)
        return array


@cython.final
cdef class Guard:
    """A `with` block that raises instead of waiting. The GIL makes its test and set atomic."""

    cdef readonly bint busy

    def __enter__(self):
        if self.busy:
            raise RuntimeError(
                "this solver is already in use, by another thread or by its own callback; "
                "give each thread a solver of its own"
            )
        self.busy = True

    def __exit__(self, _kind, _error, _traceback):
        self.busy = False


INSTRUCTION_SETS = ("portable", "avx2", "avx512")[:1 + has_avx2() + has_avx512()]
cdef int instructions = len(INSTRUCTION_SETS) - 1


def instruction_set():
    return INSTRUCTION_SETS[instructions]


def use_instruction_set(name):
    global instructions
    if name not in INSTRUCTION_SETS:
        raise ValueError(
            f"instruction set {name!r} is not one that this processor has: {INSTRUCTION_SETS}"
        )
    instructions = INSTRUCTION_SETS.index(name)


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


cdef void enter_blas(int threads) noexcept:
    # Goes before a `nogil` block that calls the BLAS, and `leave_blas` after. The GIL is the lock.
    global blas_users, usual_blas_threads
    if set_blas_threads != NULL:
        if not blas_users:
            usual_blas_threads = get_blas_threads()
        if threads < get_blas_threads():
            set_blas_threads(threads)
        blas_users += 1


cdef void leave_blas() noexcept:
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
