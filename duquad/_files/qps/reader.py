"""The sections of a QPS or MPS file, in free or fixed format."""

from collections.abc import Callable

from ..._hot_loops.files.text import MAX_LINE, LineError, QPSEntries, is_number, quoted
from ..._problem.qp import QP
from ..reading import CONTINUOUS_ONLY, Reading
from ..text import lines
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
_MARKERS = ("INTORG", "INTEND", "SOSORG")
RESERVED = {*_SECTIONS, *_MARKERS, "MARKER"}


def recognises(data: bytes) -> bool:
    return lines.first_line(data, "*").upper().split()[:1] in (["NAME"], ["ROWS"], ["OBJSENSE"])


def load(data: bytes, reading: Reading) -> QP:
    return _parse(lines.decoded(data), reading).qp()


def _parse(text: str, reading: Reading) -> QPSModel:
    """Nothing in a file says which format it has. Names with spaces derail the free one."""
    errors = []
    for fixed in (False, True):
        try:
            return _Parser(text, QPSModel(reading), fixed).parse()
        except LineError as error:
            errors.append(error.with_traceback(None))
    # The format that got further is the one that the file was meant to have.
    raise max(errors, key=lambda error: error.line)


class _Parser(QPSEntries):
    """A method raises ValueError with the cause."""

    model: QPSModel

    def __init__(self, text: str, model: QPSModel, is_fixed: bool) -> None:
        super().__init__(text, model, is_fixed)
        self._heading = ""
        self._seen: set[str] = set()
        # For a line outside the sections of fields.
        self._take: Callable[[_Parser, list[str]], None] = _Parser._stray
        self._second_sets: set[str] = set()
        self._marker_line = 0
        self._pulp_maximum_line = 0

    def parse(self) -> QPSModel:
        try:
            self.read_lines()
        except LineError:
            raise
        except ValueError as error:
            line = self.text
            cut = not line.endswith("\n") and len(line) <= MAX_LINE and "ROWS" in self._seen
            cut = cut and line.strip().upper() != "ENDATA"
            cause = f"the file ends within this line, so it is truncated ({error})"
            raise LineError(self.line, cause if cut else error) from None
        if not self._seen:
            raise LineError(max(self.line, 1), "the file has no sections, so it is not QPS or MPS")
        if self._heading != "ENDATA":
            raise LineError(self.line, "the file ends without ENDATA, so it is truncated")
        if self._pulp_maximum_line and "OBJSENSE" not in self._seen:
            self.model.remarks.append(
                f"line {self._pulp_maximum_line}: PuLP's *SENSE:Maximize is only a comment, so the "
                "objective is minimised; for the maximum, write it with with_objsense=True"
            )
        return self.model

    def entry_words(self, words: list[str]) -> list[str] | None:
        """Those of this line, if it is an entry. Any other is dealt with here."""
        line = self.text
        # Indented, a star may also begin a name.
        if words[0][0] == "*" and (line[0] == "*" or not self._is_entry(words)):
            self.model.notes.take(line[1:])
            if "".join(words).upper().startswith("*SENSE:MAX"):
                self._pulp_maximum_line = self.line
            return None
        if "$" in line and not (self.is_fixed and line[0].isspace()):
            words = self._without_comment(words)
        if len(words) == 1 or not line[0].isspace() or not self._seen:
            keyword = words[0].upper()
            if keyword in _SECTIONS and (len(words) == 1 or self._has_argument(keyword, words)):
                self._open(keyword, words[1:])
                return None
            if len(words) == 1 and not line[0].isspace() and self.section:
                raise ValueError(f"{quoted(words[0])} is not a section of QPS or MPS")
        if self.section == "COLUMNS" and (kind := words[-1].strip("'\"").upper()) in _MARKERS:
            if kind == "SOSORG":
                raise ValueError(f"MARKER declares a special ordered set; {CONTINUOUS_ONLY}")
            self.is_marked, self._marker_line = kind == "INTORG", self.line
            return None
        if not self.section:
            self._take(self, words)
            return None
        return words

    def _is_entry(self, words: list[str]) -> bool:
        model = self.model
        is_known = len(words) in (3, 5) and (words[1] in model.rows or words[1] in model.columns)
        return is_known and is_number(words[2])

    def _has_argument(self, keyword: str, words: list[str]) -> bool:
        return keyword in _WITH_ARGUMENT and not self._is_entry(words)

    def _without_comment(self, words: list[str]) -> list[str]:
        for at, word in enumerate(words[2:], 2):
            if word[0] == "$" and word not in self.model.rows and word not in self.model.columns:
                return words[:at]
        return words

    def _open(self, section: str, arguments: list[str]) -> None:
        model = self.model
        if section in _UNSUPPORTED:
            raise ValueError(f"{section}: {_UNSUPPORTED[section]} are not supported")
        if section == "QSECTION" and arguments and self.row(" ".join(arguments)) != model.objective:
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
            if model.objective_name is not None and model.objective is None:
                raise ValueError(f"OBJNAME names {quoted(model.objective_name)}, which is no N row")
        if section in _QUADRATIC:
            model.both_triangles = section == "QMATRIX"
        self._seen.add(role)
        self._heading, self.set_name = section, ""
        self.section = section if section in _HAVE_FIELDS else ""
        self._take = {
            "OBJSENSE": _Parser._sense,
            "OBJNAME": _Parser._name_objective,
            "ENDATA": _Parser._after_end,
        }.get(section, _Parser._stray)
        if arguments and section in ("OBJSENSE", "OBJNAME"):
            self._take(self, arguments)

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
        self.model.maximize, self._take = _SENSES[sense.upper()], _Parser._stray

    def _name_objective(self, fields: list[str]) -> None:
        model = self.model
        model.objective_name, self._take = " ".join(fields), _Parser._stray
        row = model.rows.get(model.objective_name)
        model.objective = row if row is not None and model.kinds[row] == "N" else None

    def mark_integer(self, name: str) -> None:
        try:
            self.model.reading.allow_integers(f"MARKER makes {quoted(name)} an integer variable")
        except ValueError as error:
            raise LineError(self._marker_line, error) from None
        self.model.marked[self.model.columns[name]] = self.line

    def pass_over_set(self, name: str) -> None:
        if self.section not in self._second_sets:
            self._second_sets.add(self.section)
            self.model.remarks.append(
                f"line {self.line}: {quoted(name)} starts a second set in {self.section}; "
                f"only the first, {quoted(self.set_name)}, is read"
            )

    def plain_bound(self, given: str) -> str:
        """The type that stands in for one that is not of a continuous variable."""
        kind = given.upper()
        if kind in _SEMI_BOUNDS:
            raise ValueError(f"{kind} makes a variable {_SEMI_BOUNDS[kind]}; {CONTINUOUS_ONLY}")
        if kind not in _INTEGER_BOUNDS:
            raise ValueError(
                f"the bound type must be LO, UP, FX, FR, MI or PL, not {quoted(given)}"
            )
        self.model.reading.allow_integers(f"{kind} makes a variable {_INTEGER_BOUNDS[kind][0]}")
        return _INTEGER_BOUNDS[kind][1]
