# The way into the C that export_c writes, which embedded/hosted.h compiles into the extension.

cimport numpy as cnp

cnp.import_array()


cdef extern from *:
    """
    void duquad_run_float(int, void *(*)(void *, const char *), void *);
    void duquad_run_double(int, void *(*)(void *, const char *), void *);
    """
    void duquad_run_float(int front, void* (*find)(void*, const char*) noexcept, void* arrays)
    void duquad_run_double(int front, void* (*find)(void*, const char*) noexcept, void* arrays)

# What a front does not use reads as zero.
cdef double ABSENT = 0.0


cdef void* find_array(void* arrays, const char* name) noexcept:
    array = (<dict>arrays).get(name.decode("ascii"))
    return <void*>&ABSENT if array is None else cnp.PyArray_DATA(<cnp.ndarray>array)


def run_embedded(bint single, int front, dict arrays not None):
    """The arrays are contiguous, under their C names."""
    if single:
        duquad_run_float(front, find_array, <void*>arrays)
    else:
        duquad_run_double(front, find_array, <void*>arrays)
