# The objective, the constraints and the bounds of an LP file.

cdef enum:
    AT_LEAST = -1
    EQUAL = 0
    AT_MOST = 1


cdef struct Interval:
    double lower, upper  # NaN for a side that is not given
    int relations, balance  # their count, and the sum of their senses


cdef Interval UNLIMITED = Interval(NAN, NAN, 0, 0)


cdef void limit(Interval* interval, int relation, double value) noexcept:
    if relation != AT_MOST:
        interval.lower = value
    if relation != AT_LEAST:
        interval.upper = value
    interval.relations += 1
    # Two equalities must not cancel as two opposite relations do.
    interval.balance += 2 if relation == EQUAL else relation


cdef int require_range(Interval* interval, Py_ssize_t line) except -1:
    if interval.relations == 2 and interval.balance:
        raise LineError(line, "the two relations of a range must both be <= or both be >=")
    return 0


cdef bint spells(const Token* token, const char* word) noexcept:
    # In either case. `word` is in small letters.
    cdef Py_ssize_t at = token.span.start
    while word[0] and <int>character(&token.span, at) | 0x20 == word[0]:
        at, word = at + 1, word + 1
    return not word[0] and at == token.span.end


cdef bint is_infinity(const Token* token) noexcept:
    return token.kind == NAME and (spells(token, "inf") or spells(token, "infinity"))


cdef class LPStatements(LPTokens):
    """A statement raises ValueError with the cause, before it takes the word at fault.

    The subclass has `peek()`, which shows that word, and `heading()`, which tells a heading from a
    name of the same spelling.
    """

    cdef set first_words  # of the headings
    cdef Memo memo
    cdef list labels
    cdef bytearray sides
    cdef double constant  # of the last expression

    def __init__(self, str source not None, model, set first_words not None):
        self.attach(source, model)
        self.first_words, self.take_comment = first_words, model.notes.take
        self.labels, self.sides, self.memo = model.labels, model.sides, Memo(len(source))
        self.now = self.ahead(0)

    cdef bint may_be_heading(self, const Token* token) except -1:
        if not token.starts_line or token.kind != NAME:
            return False
        # Most names end in an index.
        cdef Py_UCS4 last = character(&token.span, token.span.end - 1)
        if is_digit(last) or last in ")]_":
            return False
        return self.text_of(token).lower() in self.first_words

    cdef bint is_at_name(self) except -1:
        return self.now.kind == NAME and not (self.may_be_heading(self.now) and self.heading())

    cdef double number(self) except? -1:
        cdef Span* word = &self.now.span
        cdef double value = NAN
        # A short one is converted sooner than it is found.
        cdef double* known = &value
        if word.end - word.start > EXACT_DIGITS:
            known = self.memo.meaning(word)
        if isnan(known[0]):
            known[0] = usual_number(word)
        return number(self.text_of(self.now)) if isnan(known[0]) else known[0]

    cdef object expected(self, str what):
        return ValueError(f"expected {what}, not {self.peek()}")

    def read_objective(self):
        self.label()
        self.expression(0)
        self.model.constant = self.constant

    def read_statements(self, bint are_bounds):
        """One, and then all up to what may be a heading."""
        while True:
            if are_bounds:
                self.bound()
            else:
                self.constraint()
            if self.may_be_heading(self.now):
                return

    def read_variables(self, dict found not None):
        """The same for a list of them. `found` gets the line of each."""
        while True:
            line = self.now.line
            found[self.variable()] = line
            if self.may_be_heading(self.now):
                return

    cdef str label(self):
        cdef Token* name = self.now
        if name.kind not in (NAME, NUMBER) or self.ahead(1).symbol != ":":
            return None
        self.skip()
        self.skip()
        return self.text_of(name)

    cdef int constraint(self) except -1:
        cdef Py_ssize_t line = self.now.line, row = len(self.labels) + 1
        cdef Interval sides = UNLIMITED
        name = self.label()
        if self.starts_range():
            self.left_limit(&sides)
        if not (self.expression(row) or name or sides.relations):
            raise self.expected("a constraint")
        self.right_limit(&sides)
        if not self.now.starts_line and self.ahead(1).symbol != ":":
            if self.now.symbol == "-" and self.text_of(self.ahead(1)) == ">":
                raise ValueError("indicator constraints are not supported")
            raise ValueError(f"a constraint ends with its number, but {self.peek()} follows")
        require_range(&sides, line)
        cdef double lower = -INFINITY if isnan(sides.lower) else sides.lower
        cdef double upper = INFINITY if isnan(sides.upper) else sides.upper
        record(self.sides, row, 0, lower - self.constant, line)
        record(self.sides, row, 1, upper - self.constant, line)
        return self.labels.append(name)

    cdef bint starts_range(self) except -1:
        # Whether a number and a relation come next, and then more than another number.
        cdef int after = self.after_value(0), end
        if not after or self.ahead(after).kind != RELATION:
            return False
        end = self.after_value(after + 1)
        if not end or not self.ahead(end).starts_line:
            return True
        return not self.may_be_heading(self.ahead(end)) and self.ahead(end + 1).symbol != ":"

    cdef int after_value(self, int distance) except -1:
        # 0 if there is none at this distance.
        distance += self.ahead(distance).kind == SIGN
        cdef Token* word = self.ahead(distance)
        return distance + 1 if word.kind == NUMBER or is_infinity(word) else 0

    cdef int left_limit(self, Interval* interval) except -1:
        cdef double value = self.value()
        limit(interval, -self.relation(), value)
        return 0

    cdef int right_limit(self, Interval* interval) except -1:
        cdef int relation = self.relation()
        limit(interval, relation, self.value())
        return 0

    cdef int bound(self) except -1:
        cdef Py_ssize_t line = self.now.line
        cdef Interval box = UNLIMITED
        if self.after_value(0):
            self.left_limit(&box)
        column = self.variable()
        if not box.relations and spells(self.now, "free"):
            self.skip()
            box.lower, box.upper = -INFINITY, INFINITY
        elif not box.relations or self.now.kind == RELATION:
            self.right_limit(&box)
        # `x <= 2 y` must not pass for two bounds.
        if not self.now.starts_line:
            cause = "a bound has one variable and its own line"
            raise ValueError(f"{cause}, but {self.peek()} follows")
        require_range(&box, line)
        if not isnan(box.lower):
            self.lb[column] = box.lower, line
        if not isnan(box.upper):
            self.ub[column] = box.upper, line
        return 0

    cdef bint expression(self, Py_ssize_t row) except -1:
        # Enters the terms in `row`, 0 for the objective. Returns whether there are any.
        cdef bint has_terms = False, has_number
        cdef double factor
        cdef Py_ssize_t line
        self.constant = 0.0
        while self.now.kind == SIGN or not has_terms and self.starts_term():
            has_terms = True
            factor = self.sign()
            has_number = self.now.kind == NUMBER
            factor *= self.coefficient()
            line = self.now.line
            if self.now.symbol == "[" and not row:
                self.bracket(factor)
            elif self.now.symbol == "[":
                raise ValueError("quadratic constraints are not supported")
            elif has_number and not self.is_at_name():
                self.constant += factor
            else:
                record(self.linear, row, self.variable(), factor, line)
                if self.now.symbol in "^*":
                    raise ValueError(
                        "quadratic constraints are not supported"
                        if row
                        else "products and squares belong in brackets, as in [ 2 x ^ 2 ] / 2"
                    )
        return has_terms

    cdef bint starts_term(self) except -1:
        return self.now.symbol == "[" or self.now.kind == NUMBER or self.is_at_name()

    cdef double sign(self) except 0:
        cdef double sign = 1.0
        while self.now.kind == SIGN:
            sign = -sign if self.now.symbol == "-" else sign
            self.skip()
        return sign

    cdef double coefficient(self) except -1:
        if self.now.kind != NUMBER:
            return 1.0
        cdef double value = self.number()
        if isinf(value):
            finite_number(self.text_of(self.now))
        self.skip()
        if self.now.symbol == "*" and self.ahead(1).kind == NAME:
            self.skip()
        return value

    cdef int bracket(self, double factor) except -1:
        cdef bint has_terms = False
        cdef double value
        cdef Py_ssize_t first, second, line
        self.skip()
        while not self.skip_if("]"):
            if has_terms and self.now.kind != SIGN:
                raise self.expected("+, - or ]")
            has_terms = True
            value = factor * self.sign()
            value *= self.coefficient()
            line = self.now.line
            first = second = self.variable()
            if self.skip_if("^"):
                self.skip_two("only squares are supported")
            elif self.skip_if("*"):
                second = self.variable()
            else:
                raise ValueError(
                    f"a term in brackets needs ^ 2 or * and a variable, not {self.peek()}"
                )
            record(self.quadratic, first, second, value, line)
        # Some programs halve the bracket even where this is left out, and some do not.
        cause = "the objective's bracket must be followed by / 2"
        if not self.skip_if("/"):
            raise ValueError(cause)
        return self.skip_two(cause)

    cdef int skip_two(self, str cause) except -1:
        if self.now.kind != NUMBER or self.number() != 2.0:
            raise ValueError(cause)
        return self.skip()

    cdef Py_ssize_t variable(self) except -1:
        cdef Token* name = self.now
        if name.kind != NAME or is_infinity(name) or spells(name, "nan"):
            raise self.expected("a variable")
        self.skip()
        # No variable is spelt like a number, so one memo serves both.
        cdef double* column = self.memo.meaning(&name.span)
        if isnan(column[0]):
            column[0] = self.column(self.text_of(name))
        return <Py_ssize_t>column[0]

    cdef int relation(self) except -2:
        cdef Token* word = self.now
        if word.kind != RELATION:
            raise self.expected("<=, >= or =")
        self.skip()
        cdef Py_UCS4 first = character(&word.span, word.span.start)
        cdef Py_UCS4 sense = character(&word.span, word.span.end - 1) if first == "=" else first
        return AT_MOST if sense == "<" else AT_LEAST if sense == ">" else EQUAL

    cdef double value(self) except? -1:
        cdef double value = self.sign()
        if not self.after_value(0):
            raise self.expected("a number")
        value *= self.number()
        self.skip()
        return value
