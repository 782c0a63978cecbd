# The lines of a QPS file's sections of fields.

# Fixed format starts its fields in columns 2, 5, 15, 25, 40 and 50. A number may run over.
cdef Py_ssize_t[6] FIELD_STARTS = [1, 4, 14, 24, 39, 49]
cdef Py_ssize_t[6] FIELD_ENDS = [3, 12, 22, 38, 47, PY_SSIZE_T_MAX]


cdef list split_fixed(str text):
    # The six fields, without those that are blank at the end.
    cdef Span line = whole(text)
    cdef Py_ssize_t field, at = 0, start, end
    cdef list fields = []
    for start in (FIELD_STARTS[2], FIELD_STARTS[4]):
        if character(&line, start) == "$" and character(&line, start - 1) == " ":
            line.end = start
    for field in range(6):
        start, end = at, min(FIELD_ENDS[field], line.end)
        while start < end and is_space(character(&line, start)):
            start += 1
        if start < min(end, FIELD_STARTS[field]):
            raise ValueError(
                "names with spaces make this a fixed-format file, whose fields start in columns "
                "2, 5, 15, 25, 40 and 50, and this line does not keep to them"
            )
        at = end
        while start < end and is_space(character(&line, end - 1)):
            end -= 1
        fields.append(text[start:end])
    while fields and not fields[-1]:
        fields.pop()
    return fields


cdef int expect(list fields, Py_ssize_t count, Py_ssize_t other_count, str what) except -1:
    if len(fields) != count and len(fields) != other_count:
        raise ValueError(f"expected {what}, not {quoted(' '.join(fields))}")
    return 0


cdef class QPSEntries(TextReader):
    """A section's method takes the fields of one line, and raises ValueError with the cause.

    The subclass has `entry_words(words)` for a line that may be something else than an entry,
    and hears of what is rare through `plain_bound`, `mark_integer` and `pass_over_set`.
    """

    cdef readonly str text  # of the line
    cdef readonly bint is_fixed
    cdef public str section  # empty unless it has fields
    cdef public str set_name
    cdef public bint is_marked
    cdef str column_name
    cdef dict rows
    cdef list kinds

    def __init__(self, str source not None, model, bint is_fixed):
        self.attach(source, model)
        self.rows, self.kinds, self.is_fixed = model.rows, model.kinds, is_fixed
        self.text = self.section = self.set_name = self.column_name = ""

    def read_lines(self):
        cdef list fields
        while self.next_line():
            self.text = self.source[self.span.start:self.span.end]
            if len(self.text) > LONGEST:
                raise ValueError(f"the line is longer than the limit of {MAX_LINE:,} characters")
            fields = self.text.split()
            if fields and not self.is_plain(fields):
                fields = self.entry_words(fields)
            if not fields:
                continue
            if self.is_fixed:
                fields = self.fixed_fields()
            if self.section == "COLUMNS":
                self.coefficients(fields)
            elif self.section == "BOUNDS":
                self.bound(fields)
            elif self.section == "ROWS":
                self.new_row(fields)
            elif self.section in ("RHS", "RANGES"):
                self.right_sides(fields)
            else:
                self.products(fields)

    cdef bint is_plain(self, list words) except -1:
        # No heading, comment or marker is like this.
        cdef str first = words[0], last = words[-1]
        if not self.section or len(words) < 2 or first[0] == "*":
            return False
        if not is_space(self.text[0]) or self.text.find("$") >= 0:
            return False
        return is_digit(last[-1]) or last[-1] == "." or self.section != "COLUMNS"

    cdef list fixed_fields(self):
        cdef list fields = split_fixed(self.text.expandtabs() if "\t" in self.text else self.text)
        if self.section in ("ROWS", "BOUNDS") and fields:
            return fields
        if not fields or fields.pop(0):
            raise ValueError("in fixed format, a name must start in column 5 here")
        return fields

    cdef int new_row(self, list fields) except -1:
        expect(fields, 2, 2, "a row's type and name")
        kind, name = fields[0].upper(), fields[1]
        if kind not in ("N", "E", "L", "G"):
            raise ValueError(f"the row type must be N, E, L or G, not {quoted(fields[0])}")
        if name in self.rows:
            raise ValueError(f"row {quoted(name)} is declared twice")
        model = self.model
        if kind == "N" and model.objective is None and model.objective_name in (None, name):
            model.objective = len(self.kinds)
        self.rows[name] = len(self.kinds)
        return self.kinds.append(kind)

    cpdef Py_ssize_t row(self, str name) except -1:
        index = self.rows.get(name)
        if index is None:
            raise ValueError(f"row {quoted(name)} is not declared in ROWS")
        return index

    cdef Py_ssize_t named_column(self, str name) except -1:
        # Writers leave a column with no linear entry out of COLUMNS.
        if not name:
            raise ValueError("the column's name is missing")
        return self.column(name)

    cdef int coefficients(self, list fields) except -1:
        cdef Py_ssize_t column, row, at
        expect(fields, 3, 5, "a column, then one or two pairs of a row and a number")
        # In fixed format a blank name continues the column above.
        self.column_name = fields[0] or self.column_name
        column = self.named_column(self.column_name)
        if self.is_marked and column not in self.model.marked:
            self.mark_integer(self.column_name)
        for at in range(1, len(fields), 2):
            row = self.row(fields[at])
            record(self.linear, row, column, finite_number(fields[at + 1]), self.line)
        return 0

    cdef int products(self, list fields) except -1:
        cdef Py_ssize_t first, second, at
        expect(fields, 3, 5, "a column, then one or two pairs of a column and a number")
        first = self.named_column(fields[0])
        for at in range(1, len(fields), 2):
            second = self.named_column(fields[at])
            record(self.quadratic, first, second, finite_number(fields[at + 1]), self.line)
        return 0

    cdef bint is_first_set(self, str name) except -1:
        self.set_name = self.set_name or name
        if name and name != self.set_name:
            self.pass_over_set(name)
            return False
        return True

    cdef int right_sides(self, list fields) except -1:
        cdef dict given = self.model.rhs if self.section == "RHS" else self.model.ranges
        cdef Py_ssize_t at
        # The set's name may be left out.
        if not self.is_fixed and len(fields) % 2 == 0 and fields[0] in self.rows:
            fields.insert(0, "")
        elif len(fields) == 2 and fields[1] not in self.rows:
            self.row(fields[0])
        expect(fields, 3, 5, "a set's name, then one or two pairs of a row and a number")
        if not self.is_first_set(fields[0]):
            given = {}
        for at in range(1, len(fields), 2):
            row, text = <object>self.row(fields[at]), fields[at + 1]
            if row in given:
                raise ValueError(
                    f"row {quoted(fields[at])} already has its {self.section} entry, "
                    f"on line {given[row][1]}"
                )
            value = finite_number(text) if row == self.model.objective else number(text)
            given[row] = value, self.line
        return 0

    cdef int bound(self, list fields) except -1:
        cdef str kind = fields[0].upper()
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL"):
            kind = self.plain_bound(fields[0])
        cdef bint has_value = kind in ("LO", "UP", "FX")
        if not self.is_fixed and self.lacks_set_name(fields, has_value):
            fields[0] = kind
            fields.insert(1, "")
        if has_value:
            expect(fields, 4, 4, "a bound's type, a set's name, a column and a number")
        else:
            expect(fields, 3, 4, "a bound's type, a set's name and a column")
        cdef double value = number(fields[3]) if len(fields) == 4 else 0.0
        if not self.is_first_set(fields[1]):
            return 0
        name = fields[2]
        if name not in self.columns:
            self.model.late[len(self.columns)] = self.line
        if kind == "BV":
            self.set_bound(self.lb, name, 0.0, -INFINITY)
            return self.set_bound(self.ub, name, 1.0, INFINITY)
        if kind not in ("UP", "PL"):
            self.set_bound(self.lb, name, value if has_value else -INFINITY, -INFINITY)
        if kind not in ("LO", "MI"):
            self.set_bound(self.ub, name, value if has_value else INFINITY, INFINITY)
        return 0

    cdef int set_bound(self, dict given, str name, double value, double open_side) except -1:
        column = <object>self.named_column(name)
        old = given.get(column)
        # Some readers keep the first and some the last.
        if old is not None and <double>old[0] not in (open_side, value):
            raise ValueError(f"this contradicts the bound of {quoted(name)} on line {old[1]}")
        given[column] = value, self.line
        return 0

    cdef bint lacks_set_name(self, list fields, bint has_value) except -1:
        # It may be left out, and some writers put a number where none is needed.
        if len(fields) != 3:
            return len(fields) == 2 and fields[1] != self.set_name
        if not has_value and fields[2] in self.columns or not is_number(fields[2]):
            return False
        return fields[1] in self.columns or has_value and not self.set_name
