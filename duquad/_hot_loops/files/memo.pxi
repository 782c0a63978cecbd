# What the words of one text stand for, once that has been worked out. Names and numbers recur, and
# a string for each, to look up or to convert, would be half of the reading time. A word that finds
# no room is merely worked out again, so no choice of words can make the search slow.

cdef enum:
    CHARACTERS_A_SLOT = 64
    MOST_SLOTS = 1 << 22
    PROBES = 4


cdef struct Slot:
    uint32_t hash, size  # 0 characters in a slot that is free
    Py_ssize_t start  # in the text
    double meaning  # NaN until it is known


@cython.final
cdef class Memo:
    cdef Slot* slots
    cdef size_t count

    def __cinit__(self, size_t characters):
        self.count = 1
        while self.count < min(characters // CHARACTERS_A_SLOT, <size_t>MOST_SLOTS):
            self.count *= 2
        self.slots = <Slot*>calloc(self.count + PROBES, sizeof(Slot))
        if self.slots == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.slots)

    cdef double* meaning(self, const Span* word) noexcept nogil:
        # Fowler, Noll and Vo's hash. A kind of string is also the bytes of a character.
        cdef const unsigned char* text = <const unsigned char*>word.data
        cdef const unsigned char* letters = text + word.start * word.kind
        cdef size_t size = word.end - word.start, at
        cdef uint32_t hash = 2166136261U
        for at in range(size * word.kind):
            hash = (hash ^ letters[at]) * 16777619U
        cdef Slot* slot = self.slots + ((hash ^ hash >> 16) & (self.count - 1))
        for _ in range(PROBES):
            if not slot.size:
                break
            if slot.hash == hash and slot.size == size:
                if not memcmp(text + slot.start * word.kind, letters, size * word.kind):
                    return &slot.meaning
            slot += 1
        slot[0] = Slot(hash, size, word.start, NAN)
        return &slot.meaning
