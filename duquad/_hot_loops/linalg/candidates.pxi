# The rows that may join a working set, in the order of their scores.

cdef int by_falling_score(const void* a, const void* b) noexcept nogil:
    cdef const Candidate* first = <const Candidate*>a
    cdef const Candidate* second = <const Candidate*>b
    if first.score == second.score:
        return first.row - second.row
    return -1 if first.score > second.score else 1


cdef void sort_candidates(Candidate* candidates, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef Candidate moving
    if count > 96:
        qsort(candidates, count, sizeof(Candidate), by_falling_score)
        return
    for i in range(1, count):
        moving, j = candidates[i], i
        while j and candidates[j - 1].score < moving.score:
            candidates[j] = candidates[j - 1]
            j -= 1
        candidates[j] = moving
