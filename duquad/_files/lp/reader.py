"""The sections of a file in CPLEX LP format."""

import re
from typing import NamedTuple

from ..._hot_loops.files.text import LineError, LPStatements, quoted
from ..._problem.qp import QP
from ..reading import CONTINUOUS_ONLY, Reading
from ..text import lines
from .model import LPModel

_SPELLINGS = {
    "minimize": "min minimize minimise minimum",
    "maximize": "max maximize maximise maximum",
    "rows": "st st. s.t. s.t subject_to such_that",
    "bounds": "bound bounds",
    "integer": "gen general generals int integer integers",
    "binary": "bin binary binaries",
    "semi-continuous variables": "semi semis semi_-_continuous",
    "special ordered sets": "sos",
    "lazy constraints": "lazy_constraints",
    "user cuts": "user_cuts",
    "general constraints": "general_constraints",
    "piecewise linear objectives": "pwlobj",
    "end": "end",
}
_SECTIONS = {
    tuple(spelling.split("_")): section
    for section, spellings in _SPELLINGS.items()
    for spelling in spellings.split()
}
_FIRST_WORDS = {words[0] for words in _SECTIONS}
RESERVED = {*_FIRST_WORDS, "inf", "infinity", "free", "nan"}
_RELATIONS = {"<", ">", "=", "<=", ">=", "=<", "=>", "=="}


def recognises(data: bytes) -> bool:
    return bool(re.match(r"(?i)\\|(min|max)(imi[sz]e|imum)?(\s|:|$)", lines.first_line(data)))


def load(data: bytes, reading: Reading) -> QP:
    return _Parser(data, LPModel(reading)).parse().qp()


class _Token(NamedTuple):
    text: str
    line: int
    starts_line: bool
    is_indented: bool

    def __str__(self) -> str:
        return quoted(self.text) if self.text else "the end of the file"


class _Parser(LPStatements):
    """A method raises ValueError with the cause, before it takes the word at fault."""

    model: LPModel

    def __init__(self, data: bytes, model: LPModel) -> None:
        super().__init__(lines.decoded(data), model, _FIRST_WORDS)
        self._seen: set[str] = set()
        self._section, self._heading = "", ""

    def parse(self) -> LPModel:
        try:
            while self._section != "end":
                if (heading := self.heading()) is not None:
                    self._open(*heading)
                else:
                    self._statements()
            self._after_end()
        except LineError:
            raise
        except ValueError as error:
            rest = self._next_words()
            cut = self._seen and "end" not in (self._section, *rest) and not rest[-1]
            cause = "the file ends without End, so it is truncated" if cut else error
            raise LineError(self.peek().line, cause) from None
        return self.model

    def peek(self, distance: int = 0) -> _Token:
        return _Token._make(self.word(distance))

    def _next_words(self) -> tuple[str, ...]:
        return tuple([self.word(distance)[0].lower() for distance in range(3)])

    def heading(self) -> tuple[str, int] | None:
        """The section that starts here, and its heading's words. A name may look like one."""
        now = self.peek()
        if not (now.starts_line and now.text.lower() in _FIRST_WORDS):
            return None
        words = self._next_words()
        for count in (3, 2, 1):
            section = _SECTIONS.get(words[:count])
            if section is None or self.peek(count - 1).line != now.line:
                continue
            if count > 1 or not self._seen or not self._is_name(section, self.peek(1)):
                return section, count
        return None

    def _is_name(self, section: str, following: _Token) -> bool:
        now = self.peek()
        if following.text == ":":
            return True
        if self._section in ("integer", "binary") and now.text in self.model.columns:
            # Writers indent the names of a list, or else capitalise their headings.
            is_like_heading = now.text.islower() == self._heading.islower() and not now.is_indented
            return section in self._seen or not is_like_heading
        if following.starts_line:
            return False
        if section == "rows":
            return section in self._seen or following.text in _RELATIONS
        return following.text in _RELATIONS or following.text.lower() in ("+", "-", "free")

    def _open(self, section: str, words: int) -> None:
        is_objective = section in ("minimize", "maximize")
        if is_objective == bool(self._seen):
            raise ValueError(
                "a second objective; a file holds one problem"
                if is_objective
                else f"expected Minimize or Maximize, not {self.peek()}"
            )
        self._section, self._heading = section, self.peek().text
        self._seen.add(section)
        for _ in range(words):
            self.take()
        if is_objective:
            self.model.maximize = section == "maximize"
            self._objective()

    def _objective(self) -> None:
        if self.peek().text == ":":
            raise ValueError("'min:' and 'max:' belong to lp_solve's format; CPLEX's is read")
        if self.peek().text.lower() == "multi" and self.peek(1).text == "-":
            raise ValueError("several objectives are not supported")
        self.read_objective()

    def _after_end(self) -> None:
        """A trailer is passed over, but not one that may belong to the problem."""
        if not self.model.columns:
            raise ValueError("the problem has no variables")
        while word := self.peek().text:
            if word in _RELATIONS:
                raise ValueError("a constraint or a bound after End")
            self.take()

    def _statements(self) -> None:
        now = self.peek()
        if not self._seen:
            if now.text == "\0":
                raise ValueError("this is binary data, not an LP file")
            raise ValueError(f"expected Minimize or Maximize, not {now}; a comment starts with \\")
        if self._section in ("rows", "bounds"):
            self.read_statements(self._section == "bounds")
        elif self._section in ("integer", "binary"):
            self.model.reading.allow_integers(f"{now} is declared {self._section}")
            self.read_variables(self.model.binaries if self._section == "binary" else {})
        elif self._section in ("minimize", "maximize"):
            raise ValueError(f"expected + or -, or Subject To on a new line, not {now}")
        else:
            hint = f"; {CONTINUOUS_ONLY}" if self._section.startswith("semi") else ""
            raise ValueError(f"{self._section} are not supported{hint}")
