"""The sections of a QPS or MPS file, in free or fixed format."""

import math
from collections.abc import Callable
from contextlib import suppress

from ..._problem.qp import QP
from ..reading import CONTINUOUS_ONLY, Reading, quoted
from ..text import lines
from ..text.lines import MAX_LINE, LineError, finite_number, number
from .model import QPSModel

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_WITH_ARGUMENT = {"NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
_HAVE_FIELDS = {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC}
_SECTIONS = {*_HAVE_FIELDS, *_UNSUPPORTED, *_WITH_ARGUMENT, "ENDATA"}
_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
_SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
# Each with the plain type that its relaxation has.
_INTEGER_BOUNDS = {"BV": ("binary", "BV"), "LI": ("integer", "LO"), "UI": ("integer", "UP")}
_SEMI_BOUNDS = {"SC": "semi-continuous", "SI": "semi-integer"}
# The lower and the upper bound that a type sets, where it takes no number.
_PLAIN_BOUNDS = {"FR": (-math.inf, math.inf), "MI": (-math.inf, None), "PL": (None, math.inf)}
_PLAIN_BOUNDS |= {"BV": (0.0, 1.0)}
_MARKERS = ("INTORG", "INTEND", "SOSORG")
RESERVED = {*_SECTIONS, *_MARKERS, "MARKER"}
# Fixed format starts its fields in columns 2, 5, 15, 25, 40 and 50. A number may run over.
_FIELDS = [slice(*ends) for ends in ((1, 3), (4, 12), (14, 22), (24, 38), (39, 47), (49, None))]
_GAPS = [slice(*ends) for ends in ((0, 1), (3, 4), (12, 14), (22, 24), (38, 39), (47, 49))]


def recognises(data: bytes) -> bool:
    return lines.first_line(data, "*").upper().split()[:1] in (["NAME"], ["ROWS"], ["OBJSENSE"])


def load(data: bytes, reading: Reading) -> QP:
    return _parse(data, reading).qp()


def _parse(data: bytes, reading: Reading) -> QPSModel:
    """Nothing in a file says which format it has. Names with spaces derail the free one."""
    errors = []
    for fixed in (False, True):
        try:
            return _Parser(QPSModel(reading), fixed).parse(data)
        except LineError as error:
            errors.append(error.with_traceback(None))
    # The format that got further is the one that the file was meant to have.
    raise max(errors, key=lambda error: error.line)


class _Parser:
    """A section's method takes the fields of one line, and raises ValueError with the cause."""

    def __init__(self, model: QPSModel, fixed: bool) -> None:
        self._fixed = fixed
        self._model = model
        self._line = 0
        self._section = ""
        self._seen: set[str] = set()
        self._take: Callable[[list[str]], None] = self._stray
        self._objective_name: str | None = None
        self._column_name = ""
        self._set_name = ""
        self._second_sets: set[str] = set()
        self._marker_line = 0
        self._pulp_maximum_line = 0

    def parse(self, data: bytes) -> QPSModel:
        line = ""
        try:
            for line in lines.lines(data):
                self._line += 1
                self._read(line)
        except LineError:
            raise
        except ValueError as error:
            cut = not line.endswith("\n") and len(line) <= MAX_LINE and "ROWS" in self._seen
            cut = cut and line.strip().upper() != "ENDATA"
            cause = f"the file ends within this line, so it is truncated ({error})"
            raise LineError(self._line, cause if cut else error) from None
        if not self._seen:
            raise LineError(max(self._line, 1), "the file has no sections, so it is not QPS or MPS")
        if self._section != "ENDATA":
            raise LineError(self._line, "the file ends without ENDATA, so it is truncated")
        if self._pulp_maximum_line and "OBJSENSE" not in self._seen:
            self._model.remarks.append(
                f"line {self._pulp_maximum_line}: PuLP's *SENSE:Maximize is only a comment, so the "
                "objective is minimised; for the maximum, write it with with_objsense=True"
            )
        return self._model

    def _read(self, line: str) -> None:
        if len(line) > MAX_LINE:
            raise ValueError(f"the line is longer than the limit of {MAX_LINE:,} characters")
        words = line.split()
        if not words:
            return
        # Indented, a star may also begin a name.
        if words[0][0] == "*" and (line[0] == "*" or not self._is_entry(words)):
            self._model.notes.take(line[1:])
            if "".join(words).upper().startswith("*SENSE:MAX"):
                self._pulp_maximum_line = self._line
            return
        if "$" in line and not (self._fixed and line[0].isspace()):
            words = self._without_comment(words)
        if len(words) == 1 or not line[0].isspace() or not self._seen:
            keyword = words[0].upper()
            if keyword in _SECTIONS and (len(words) == 1 or self._has_argument(keyword, words)):
                self._open(keyword, words[1:])
                return
            if len(words) == 1 and not line[0].isspace() and self._section in _HAVE_FIELDS:
                raise ValueError(f"{quoted(words[0])} is not a section of QPS or MPS")
        if self._section == "COLUMNS" and (kind := words[-1].strip("'\"").upper()) in _MARKERS:
            if kind == "SOSORG":
                raise ValueError(f"MARKER declares a special ordered set; {CONTINUOUS_ONLY}")
            self._marker_line = self._line if kind == "INTORG" else 0
            return
        if self._fixed and self._section in _HAVE_FIELDS:
            words = self._fixed_fields(line)
        self._take(words)

    def _is_entry(self, words: list[str]) -> bool:
        model = self._model
        is_known = len(words) in (3, 5) and (words[1] in model.rows or words[1] in model.columns)
        return is_known and _is_number(words[2])

    def _has_argument(self, keyword: str, words: list[str]) -> bool:
        return keyword in _WITH_ARGUMENT and not self._is_entry(words)

    def _without_comment(self, words: list[str]) -> list[str]:
        for at, word in enumerate(words[2:], 2):
            if word[0] == "$" and word not in self._model.rows and word not in self._model.columns:
                return words[:at]
        return words

    def _fixed_fields(self, line: str) -> list[str]:
        fields = _split_fixed(line)
        if self._section in ("ROWS", "BOUNDS") and fields:
            return fields
        if not fields or fields[0]:
            raise ValueError("in fixed format, a name must start in column 5 here")
        return fields[1:]

    def _open(self, section: str, arguments: list[str]) -> None:
        model = self._model
        if section in _UNSUPPORTED:
            raise ValueError(f"{section}: {_UNSUPPORTED[section]} are not supported")
        if (
            section == "QSECTION"
            and arguments
            and self._row(" ".join(arguments)) != model.objective
        ):
            raise ValueError("QSECTION of a row: quadratic constraints are not supported")
        # Some writers put the quadratic part after ENDATA, under a second NAME.
        role = "quadratic" if section in _QUADRATIC else section
        if role in self._seen and role not in ("NAME", "ENDATA"):
            raise ValueError(f"a second {role} section; a file holds one problem")
        if section == "COLUMNS" and "ROWS" not in self._seen:
            raise ValueError("COLUMNS must come after ROWS")
        if section == "ENDATA":
            if not model.columns:
                raise ValueError("the problem has no columns")
            if self._objective_name is not None and model.objective is None:
                raise ValueError(f"OBJNAME names {quoted(self._objective_name)}, which is no N row")
        if section in _QUADRATIC:
            model.both_triangles = section == "QMATRIX"
        self._seen.add(role)
        self._section, self._set_name = section, ""
        self._take = {
            "NAME": self._stray,
            "OBJSENSE": self._sense,
            "OBJNAME": self._name_objective,
            "ROWS": self._new_row,
            "COLUMNS": self._coefficients,
            "RHS": self._right_sides,
            "RANGES": self._right_sides,
            "BOUNDS": self._bound,
            "quadratic": self._quadratic,
            "ENDATA": self._after_end,
        }[role]
        if arguments and section in ("OBJSENSE", "OBJNAME"):
            self._take(arguments)

    def _stray(self, fields: list[str]) -> None:
        line = " ".join(fields)
        if "\0" in line:
            raise ValueError("this is binary data, not a QPS, MPS, LP, .mat, .npz or gzip file")
        raise ValueError(
            f"expected a section such as NAME or ROWS, not {quoted(line)}; a comment starts with *"
        )

    def _after_end(self, fields: list[str]) -> None:
        if self._is_entry(fields):
            raise ValueError("an entry after ENDATA")

    def _sense(self, fields: list[str]) -> None:
        sense = " ".join(fields)
        if sense.upper() not in _SENSES:
            raise ValueError(f"OBJSENSE must be MIN or MAX, not {quoted(sense)}")
        self._model.maximize, self._take = _SENSES[sense.upper()], self._stray

    def _name_objective(self, fields: list[str]) -> None:
        model = self._model
        self._objective_name, self._take = " ".join(fields), self._stray
        row = model.rows.get(self._objective_name)
        model.objective = row if row is not None and model.kinds[row] == "N" else None

    def _new_row(self, fields: list[str]) -> None:
        model = self._model
        _expect(fields, (2,), "a row's type and name")
        kind, name = fields[0].upper(), fields[1]
        if kind not in ("N", "E", "L", "G"):
            raise ValueError(f"the row type must be N, E, L or G, not {quoted(fields[0])}")
        if name in model.rows:
            raise ValueError(f"row {quoted(name)} is declared twice")
        if kind == "N" and model.objective is None and self._objective_name in (None, name):
            model.objective = len(model.kinds)
        model.rows[name] = len(model.kinds)
        model.kinds.append(kind)

    def _row(self, name: str) -> int:
        row = self._model.rows.get(name)
        if row is None:
            raise ValueError(f"row {quoted(name)} is not declared in ROWS")
        return row

    def _coefficients(self, fields: list[str]) -> None:
        model = self._model
        _expect(fields, (3, 5), "a column, then one or two pairs of a row and a number")
        # In fixed format a blank name continues the column above.
        self._column_name = name = fields[0] or self._column_name
        column = self._column(name)
        if self._marker_line:
            try:
                model.reading.allow_integers(f"MARKER makes {quoted(name)} an integer variable")
            except ValueError as error:
                raise LineError(self._marker_line, error) from None
            model.marked.setdefault(column, self._line)
        for at in range(1, len(fields), 2):
            row, value = self._row(fields[at]), finite_number(fields[at + 1])
            model.linear.add(row, column, value, self._line)

    def _is_first_set(self, name: str) -> bool:
        self._set_name = self._set_name or name
        if name in ("", self._set_name):
            return True
        if self._section not in self._second_sets:
            self._second_sets.add(self._section)
            self._model.remarks.append(
                f"line {self._line}: {quoted(name)} starts a second set in {self._section}; "
                f"only the first, {quoted(self._set_name)}, is read"
            )
        return False

    def _right_sides(self, fields: list[str]) -> None:
        model = self._model
        given = model.rhs if self._section == "RHS" else model.ranges
        # The set's name may be left out.
        if not self._fixed and len(fields) % 2 == 0 and fields[0] in model.rows:
            fields = ["", *fields]
        elif len(fields) == 2 and fields[1] not in model.rows:
            self._row(fields[0])
        _expect(fields, (3, 5), "a set's name, then one or two pairs of a row and a number")
        if not self._is_first_set(fields[0]):
            given = {}
        for name, value in zip(fields[1::2], fields[2::2], strict=True):
            row = self._row(name)
            if row in given:
                raise ValueError(
                    f"row {quoted(name)} already has its {self._section} entry, "
                    f"on line {given[row][1]}"
                )
            given[row] = (finite_number if row == model.objective else number)(value), self._line

    def _bound(self, fields: list[str]) -> None:
        model, kind = self._model, fields[0].upper()
        if kind in _SEMI_BOUNDS:
            raise ValueError(f"{kind} makes a variable {_SEMI_BOUNDS[kind]}; {CONTINUOUS_ONLY}")
        if kind in _INTEGER_BOUNDS:
            model.reading.allow_integers(f"{kind} makes a variable {_INTEGER_BOUNDS[kind][0]}")
            kind = _INTEGER_BOUNDS[kind][1]
        has_value = kind in ("LO", "UP", "FX")
        if not has_value and kind not in _PLAIN_BOUNDS:
            raise ValueError(
                f"the bound type must be LO, UP, FX, FR, MI or PL, not {quoted(fields[0])}"
            )
        if not self._fixed and self._lacks_set_name(fields, has_value):
            fields = [kind, "", *fields[1:]]
        if has_value:
            _expect(fields, (4,), "a bound's type, a set's name, a column and a number")
        else:
            _expect(fields, (3, 4), "a bound's type, a set's name and a column")
        value = number(fields[3]) if len(fields) == 4 else 0.0
        if not self._is_first_set(fields[1]):
            return
        if fields[2] not in model.columns:
            model.late[len(model.columns)] = self._line
        column = self._column(fields[2])
        sides = None if kind == "UP" else value, None if kind == "LO" else value
        for given, new, open_side in zip(
            (model.lb, model.ub), _PLAIN_BOUNDS.get(kind, sides), (-math.inf, math.inf), strict=True
        ):
            if new is not None:
                old, line = given.get(column, (open_side, 0))
                # Some readers keep the first and some the last.
                if old not in (open_side, new):
                    raise ValueError(
                        f"this contradicts the bound of {quoted(fields[2])} on line {line}"
                    )
                given[column] = new, self._line

    def _lacks_set_name(self, fields: list[str], has_value: bool) -> bool:
        """It may be left out, and some writers put a number where none is needed."""
        columns = self._model.columns
        if len(fields) != 3:
            return len(fields) == 2 and fields[1] != self._set_name
        if not _is_number(fields[2]) or (not has_value and fields[2] in columns):
            return False
        return fields[1] in columns or (has_value and not self._set_name)

    def _column(self, name: str) -> int:
        """Writers leave a column with no linear entry out of COLUMNS."""
        if not name:
            raise ValueError("the column's name is missing")
        return self._model.column(name)

    def _quadratic(self, fields: list[str]) -> None:
        _expect(fields, (3, 5), "a column, then one or two pairs of a column and a number")
        first = self._column(fields[0])
        for at in range(1, len(fields), 2):
            second, value = self._column(fields[at]), finite_number(fields[at + 1])
            self._model.quadratic.add(first, second, value, self._line)


def _is_number(word: str) -> bool:
    with suppress(ValueError):
        return not math.isnan(number(word))
    return False


def _split_fixed(line: str) -> list[str]:
    """The six fields, without those that are blank at the end."""
    line = line.expandtabs()
    for comment_start in (14, 39):
        if line.startswith(" $", comment_start - 1):
            line = line[:comment_start]
    if any(line[gap].strip() for gap in _GAPS):
        raise ValueError(
            "names with spaces make this a fixed-format file, whose fields start in columns "
            "2, 5, 15, 25, 40 and 50, and this line does not keep to them"
        )
    fields = [line[field].strip() for field in _FIELDS]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _expect(fields: list[str], counts: tuple[int, ...], what: str) -> None:
    if len(fields) not in counts:
        raise ValueError(f"expected {what}, not {quoted(' '.join(fields))}")
