# The words of an LP file, as a stream with some look-ahead.

cdef enum Kind:
    END
    NAME
    NUMBER
    SIGN
    RELATION
    OTHER


cdef enum:
    # More than a statement looks ahead, which is six words.
    RING = 8


cdef struct Token:
    Span span  # empty at the end of the file
    Kind kind
    Py_UCS4 symbol  # of a sign or another single character
    Py_ssize_t line
    bint starts_line, is_indented


cdef inline bint is_letter(Py_UCS4 c) noexcept nogil:
    if "a" <= c <= "z" or is_digit(c):
        return True
    if c > "~":
        # A typeset minus or relation must not pass for part of a name.
        return not is_space(c) and c not in "\x7f\u2212\u2264\u2265"
    return c > " " and c not in "+-*^<>=:[]"


cdef Py_ssize_t digits_end(const Span* code, Py_ssize_t at) noexcept nogil:
    while is_digit(character(code, at)):
        at += 1
    return at


cdef Py_ssize_t number_end(const Span* code, Py_ssize_t at) noexcept nogil:
    cdef Py_ssize_t exponent
    at = digits_end(code, at)
    if character(code, at) == ".":
        at = digits_end(code, at + 1)
    if character(code, at) in "eE":
        exponent = at + 1 + (character(code, at + 1) in "+-")
        if is_digit(character(code, exponent)):
            at = digits_end(code, exponent)
    # 1,5 and 1.5.1 stay whole, to be refused as numbers.
    if character(code, at) in ".," and is_digit(character(code, at + 1)):
        while character(code, at) in "0123456789.,":
            at += 1
    return at


cdef Py_ssize_t name_end(const Span* code, Py_ssize_t at) noexcept nogil:
    cdef Py_ssize_t closing
    while True:
        while is_letter(character(code, at)):
            at += 1
        # Indices in square brackets are Gurobi's addition.
        if character(code, at) != "[":
            return at
        closing = at + 1
        while not (is_space(character(code, closing)) or character(code, closing) in "[]:*^"):
            closing += 1
        if character(code, closing) != "]":
            return at
        at = closing + 1


cdef Py_ssize_t label_end(const Span* code, Py_ssize_t start) noexcept nogil:
    # Gurobi writes a row's name as it is, so all up to a colon is one word, as in `max-load:`.
    # `start` where there is no label, as in `x<=4next:`.
    cdef Py_ssize_t at = start
    cdef Py_UCS4 c = character(code, at), ahead
    while c > " " and c != ":" and not is_space(c):
        at += 1
        ahead = character(code, at)
        if c in "<>=" and (is_digit(ahead) or ahead in "+-."):
            return start
        c = ahead
    return at if c == ":" else start


cdef Kind pass_word(const Span* code, Py_ssize_t* at) noexcept nogil:
    cdef Py_UCS4 first = character(code, at[0]), second = character(code, at[0] + 1)
    if is_digit(first) or first == "." and is_digit(second):
        at[0] = number_end(code, at[0])
        return NUMBER
    if is_letter(first) and first not in "./,":
        at[0] = name_end(code, at[0])
        return NAME
    at[0] += 1
    if first in "<>=":
        at[0] += second == "=" or first == "=" and second in "<>"
        return RELATION
    return SIGN if first in "+-" else OTHER


cdef class LPTokens(TextReader):
    """`now` is the next one to be taken."""

    cdef Token* now
    cdef Token[RING] ring
    cdef size_t taken, scanned
    cdef Span code  # the line up to its comment
    cdef Py_ssize_t at, last_colon
    cdef Kind last_kind
    cdef object take_comment

    def word(self, size_t distance):
        """Its text and line, whether it starts that, and whether that is indented."""
        cdef Token* token = self.ahead(distance)
        return self.text_of(token), token.line, token.starts_line, token.is_indented

    def take(self):
        self.skip()

    @cython.final
    cdef str text_of(self, const Token* token):
        return self.source[token.span.start:token.span.end]

    @cython.final
    cdef inline Token* ahead(self, size_t distance) except NULL:
        while self.scanned <= self.taken + distance:
            self.scan(&self.ring[self.scanned % RING])
            self.scanned += 1
        return &self.ring[(self.taken + distance) % RING]

    @cython.final
    cdef inline int skip(self) except -1:
        self.now = self.ahead(1)
        self.taken += 1
        return 0

    @cython.final
    cdef bint skip_if(self, Py_UCS4 symbol) except -1:
        if self.now.symbol != symbol:
            return False
        self.skip()
        return True

    @cython.final
    cdef int scan(self, Token* token) except -1:
        cdef Span code = self.code
        cdef Py_ssize_t start = self.at, end
        token.starts_line = False
        while is_space(character(&code, start)):
            start += 1
            if start >= code.end:
                token.starts_line = True
                if not self.next_code():
                    code.start = code.end
                    token[0] = Token(code, END, 0, max(self.line, 1), True, False)
                    return 0
                code = self.code
                start = code.start
        # A right-hand side is no label, nor is the middle of a word.
        cdef bint may_be_label = start < self.last_colon and self.last_kind not in (SIGN, RELATION)
        may_be_label = may_be_label and is_space(character(&code, start - 1))
        end = label_end(&code, start) if may_be_label else start
        self.last_kind = token.kind = NAME if end > start else pass_word(&code, &end)
        # Some programs write a whole objective on one line, so the limit is on words.
        if end - start > LONGEST:
            cause = f"a word is longer than the limit of {MAX_LINE:,} characters"
            raise LineError(self.line, cause)
        self.at = end
        token.span = Span(code.data, code.kind, start, end)
        token.symbol = character(&code, start) if token.kind in (SIGN, OTHER) else 0
        token.line, token.is_indented = self.line, is_space(character(&code, code.start))
        return 0

    @cython.final
    cdef bint next_code(self) except -1:
        cdef Py_ssize_t at
        if not self.next_line():
            self.at = self.code.end
            return False
        self.code = self.span
        for at in range(self.span.start, self.span.end):
            if character(&self.span, at) == ":":
                self.last_colon = at
            elif character(&self.span, at) == "\\":
                self.code.end = at
                self.take_comment(self.source[at + 1:self.span.end])
                break
        return True
