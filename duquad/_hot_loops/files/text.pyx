# cython: boundscheck=True, wraparound=True
# The statements of LP files and the entries of QPS files. Sections, and all else that a file says
# only a few times, are left to the subclasses in _files. The text is not trusted, so every index
# is checked, and names are Python's strings and dictionaries, which need the GIL.

cimport cython
from cpython.bytearray cimport PyByteArray_AS_STRING
from cpython.exc cimport PyErr_CheckSignals, PyErr_Clear
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport INFINITY, NAN, isinf, isnan
from libc.stdint cimport int64_t, uint32_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy


cdef extern from "Python.h":
    int PyByteArray_Resize(object array, Py_ssize_t size) except -1
    object PyFloat_FromString(object text)
    double PyOS_string_to_double(const char* text, char** end, void* overflow_error)
    Py_ssize_t PyUnicode_FindChar(
        object text, Py_UCS4 c, Py_ssize_t start, Py_ssize_t end, int direction
    ) except -2
    void* PyUnicode_DATA(object text)
    int PyUnicode_KIND(object text)
    Py_UCS4 PyUnicode_READ(int kind, void* data, Py_ssize_t index) nogil
    bint Py_UNICODE_ISSPACE(Py_UCS4 c) nogil


cdef enum:
    LONGEST = 65536
    LINES_BETWEEN_PAUSES = 4096
    # So many digits, and ten to this power, are exact as doubles.
    EXACT_DIGITS = 15
    LONGEST_USUAL_NUMBER = 32

MAX_LINE = LONGEST


class LineError(ValueError):
    def __init__(self, line, cause):
        ValueError.__init__(self, f"line {line}: {cause}")
        self.line = line


def quoted(str text):
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


cdef struct Span:
    # A part of a string, which someone else keeps alive.
    void* data
    int kind
    Py_ssize_t start, end


cdef inline Span whole(str text) except *:
    return Span(PyUnicode_DATA(text), PyUnicode_KIND(text), 0, len(text))


cdef inline Py_UCS4 character(const Span* span, Py_ssize_t at) noexcept nogil:
    # Outside the span there are spaces, so no loop over a word can leave it.
    return PyUnicode_READ(span.kind, span.data, at) if span.start <= at < span.end else " "


cdef inline bint is_digit(Py_UCS4 c) noexcept nogil:
    return "0" <= c <= "9"


cdef inline bint is_space(Py_UCS4 c) noexcept nogil:
    return c == " " or (c < " " or c > "~") and Py_UNICODE_ISSPACE(c)


cdef double usual_number(const Span* word) noexcept:
    # NaN unless it is written as C would.
    cdef char[LONGEST_USUAL_NUMBER + 1] letters
    cdef char* end
    cdef Py_ssize_t size = word.end - word.start, at, digits = 0
    cdef double value = 0.0, scale = 1.0
    cdef bint is_short = size <= EXACT_DIGITS, is_fraction = False
    if size > LONGEST_USUAL_NUMBER:
        return NAN
    for at in range(size):
        letters[at] = <char>min(<unsigned>character(word, word.start + at), 127)
        if is_digit(letters[at]):
            value, digits = 10.0 * value + (letters[at] - ord("0")), digits + 1
            scale *= 10.0 if is_fraction else 1.0
        elif letters[at] == b"." and not is_fraction:
            is_fraction = True
        elif at or letters[at] not in b"+-":
            is_short = False
    # One division of exact numbers rounds as the general conversion does, in a fifth of its time.
    if is_short and digits:
        return -value / scale if letters[0] == b"-" else value / scale
    letters[size] = 0
    value = PyOS_string_to_double(letters, &end, NULL)
    if end == letters:
        PyErr_Clear()
    return value if size and end == letters + size else NAN


cdef double number_or_nan(str text) except? -1:
    cdef Span word = whole(text)
    cdef double value = usual_number(&word)
    if not isnan(value) or "_" in text:
        return value
    try:
        return PyFloat_FromString(text.upper().replace("D", "E"))
    except ValueError:
        return NAN


cpdef bint is_number(str text) except -1:
    return not isnan(number_or_nan(text))


cpdef double number(str text) except? -1:
    """A real number or an infinity. Fortran's 1D3 is one; Python's 1_000 and nan are not."""
    cdef double value = number_or_nan(text)
    if isnan(value):
        hint = "; write a decimal point and no thousands separator" if "," in text else ""
        raise ValueError(f"{quoted(text)} is not a number{hint}")
    return value


cpdef double finite_number(str text) except? -1:
    cdef double value = number(text)
    if isinf(value):
        raise ValueError(f"the coefficient {quoted(text)} is not finite")
    return value


cdef struct Entry:
    int64_t row, column, line
    double value


cdef int record(
    bytearray entries, Py_ssize_t row, Py_ssize_t column, double value, Py_ssize_t line
) except -1:
    cdef Entry entry
    cdef Py_ssize_t size = len(entries)
    entry.row, entry.column, entry.line, entry.value = row, column, line, value
    PyByteArray_Resize(entries, size + sizeof(Entry))
    memcpy(PyByteArray_AS_STRING(entries) + size, &entry, sizeof(Entry))
    return 0


cdef class TextReader:
    """Goes through the lines of a text, and fills the containers of a `TextModel`."""

    cdef readonly object model
    cdef readonly Py_ssize_t line  # its number
    cdef Span span  # of that line, with its line feed
    cdef str source
    cdef dict columns, lb, ub
    cdef bytearray linear, quadratic

    cdef int attach(self, str source, model) except -1:
        self.source, self.span, self.model = source, whole(source), model
        self.span.end = 0
        self.columns, self.lb, self.ub = model.columns, model.lb, model.ub
        self.linear, self.quadratic = model.linear, model.quadratic
        return 0

    @cython.final
    cdef bint next_line(self) except -1:
        cdef Py_ssize_t start = self.span.end, size = len(self.source)
        if start == size:
            return False
        self.span.start = start
        self.span.end = PyUnicode_FindChar(self.source, "\n", start, size, 1) + 1 or size
        self.line += 1
        if self.line % LINES_BETWEEN_PAUSES == 0:
            # Other threads and Ctrl-C get their turn.
            with nogil:
                pass
            PyErr_CheckSignals()
        return True

    @cython.final
    cdef Py_ssize_t column(self, str name) except -1:
        # A name is declared by its first use.
        index = self.columns.get(name)
        if index is None:
            index = self.columns[name] = len(self.columns)
        return index


include "memo.pxi"
include "lp_tokens.pxi"
include "lp_statements.pxi"
include "qps_entries.pxi"
