"""The sections of a file in CPLEX LP format."""

import math
import re

from ..._problem.qp import QP
from ..reading import CONTINUOUS_ONLY, Reading
from ..text import lines
from ..text.lines import LineError, finite_number, number
from .model import LPModel
from .tokens import END, NAME, NUMBER, RELATION, SIGN, Token, Tokens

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
_INFINITIES = ("inf", "infinity")
RESERVED = {*_FIRST_WORDS, *_INFINITIES, "free", "nan"}
_AT_MOST, _EQUAL, _AT_LEAST = 1, 0, -1


def recognises(data: bytes) -> bool:
    return bool(re.match(r"(?i)\\|(min|max)(imi[sz]e|imum)?(\s|:|$)", lines.first_line(data)))


def load(data: bytes, reading: Reading) -> QP:
    model = LPModel(reading)
    _Parser(Tokens(data, model.notes.take), model).parse()
    return model.qp()


class _Parser:
    """A statement's method raises ValueError with the cause, before it takes the word at fault."""

    def __init__(self, tokens: Tokens, model: LPModel) -> None:
        self._tokens, self._model = tokens, model
        self._seen: set[str] = set()
        self._section, self._heading = "", ""

    def parse(self) -> None:
        tokens = self._tokens
        try:
            while self._section != "end":
                if (keyword := self._keyword()) is not None:
                    self._open(*keyword)
                else:
                    self._statement()
            self._after_end()
        except LineError:
            raise
        except ValueError as error:
            rest = [tokens.peek(distance).text.lower() for distance in range(3)]
            cut = self._seen and "end" not in (self._section, *rest) and not rest[-1]
            cause = "the file ends without End, so it is truncated" if cut else error
            raise LineError(tokens.now.line, cause) from None

    def _keyword(self) -> tuple[str, int] | None:
        """The section that starts here, and its heading's words. A name may look like one."""
        tokens, now = self._tokens, self._tokens.now
        if not (now.starts_line and now.text.lower() in _FIRST_WORDS):
            return None
        words = [tokens.peek(distance).text.lower() for distance in range(3)]
        for count in (3, 2, 1):
            section = _SECTIONS.get(tuple(words[:count]))
            if section is None or tokens.peek(count - 1).line != now.line:
                continue
            if count > 1 or not self._seen or not self._is_name(section, tokens.peek()):
                return section, count
        return None

    def _is_name(self, section: str, following: Token) -> bool:
        now = self._tokens.now
        if following.text == ":":
            return True
        if self._section in ("integer", "binary") and now.text in self._model.columns:
            # Writers indent the names of a list, or else capitalise their headings.
            is_like_heading = now.text.islower() == self._heading.islower() and not now.is_indented
            return section in self._seen or not is_like_heading
        if following.starts_line:
            return False
        if section == "rows":
            return section in self._seen or following.kind == RELATION
        return following.kind in (SIGN, RELATION) or following.text.lower() == "free"

    def _open(self, section: str, words: int) -> None:
        is_objective = section in ("minimize", "maximize")
        if is_objective == bool(self._seen):
            raise ValueError(
                "a second objective; a file holds one problem"
                if is_objective
                else f"expected Minimize or Maximize, not {self._tokens.now}"
            )
        self._section, self._heading = section, self._tokens.now.text
        self._seen.add(section)
        for _ in range(words):
            self._tokens.take()
        if is_objective:
            self._model.maximize = section == "maximize"
            self._objective()

    def _after_end(self) -> None:
        """A trailer is passed over, but not one that may belong to the problem."""
        if not self._model.columns:
            raise ValueError("the problem has no variables")
        while self._tokens.now.kind != END:
            if self._tokens.now.kind == RELATION:
                raise ValueError("a constraint or a bound after End")
            self._tokens.take()

    def _statement(self) -> None:
        now = self._tokens.now
        if not self._seen:
            if now.text == "\0":
                raise ValueError("this is binary data, not an LP file")
            raise ValueError(f"expected Minimize or Maximize, not {now}; a comment starts with \\")
        if self._section == "rows":
            self._constraint()
        elif self._section == "bounds":
            self._bound()
        elif self._section in ("integer", "binary"):
            self._model.reading.allow_integers(f"{now} is declared {self._section}")
            column = self._variable()
            if self._section == "binary":
                self._model.binaries[column] = now.line
        elif self._section in ("minimize", "maximize"):
            raise ValueError(f"expected + or -, or Subject To on a new line, not {now}")
        else:
            hint = f"; {CONTINUOUS_ONLY}" if self._section.startswith("semi") else ""
            raise ValueError(f"{self._section} are not supported{hint}")

    def _objective(self) -> None:
        if self._tokens.now.text == ":":
            raise ValueError("'min:' and 'max:' belong to lp_solve's format; CPLEX's is read")
        if self._tokens.now.text.lower() == "multi" and self._tokens.peek().text == "-":
            raise ValueError("several objectives are not supported")
        self._label()
        self._model.constant = self._expression(0)[0]

    def _label(self) -> str | None:
        tokens = self._tokens
        if tokens.now.kind in (NAME, NUMBER) and tokens.peek().text == ":":
            name = tokens.take().text
            tokens.take()
            return name
        return None

    def _constraint(self) -> None:
        tokens, model = self._tokens, self._model
        line, row = tokens.now.line, len(model.rows) + 1
        name = self._label()
        limits = [self._left_limit()] if self._starts_range() else []
        constant, terms = self._expression(row)
        if not (terms or name or limits):
            raise ValueError(f"expected a constraint, not {tokens.now}")
        limits.append((self._relation(), self._value()))
        if not tokens.now.starts_line and tokens.peek().text != ":":
            if tokens.now.text + tokens.peek().text == "->":
                raise ValueError("indicator constraints are not supported")
            raise ValueError(f"a constraint ends with its number, but {tokens.now} follows")
        lower, upper = _interval(limits, line)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        model.rows.append((name, lower - constant, upper - constant, line))

    def _starts_range(self) -> bool:
        """Whether a number and a relation come next, and then more than another number."""
        after = self._after_value(0)
        if after is None or self._tokens.peek(after).kind != RELATION:
            return False
        end = self._after_value(after + 1)
        if end is None or not self._tokens.peek(end).starts_line:
            return True
        is_heading = self._tokens.peek(end).text.lower() in _FIRST_WORDS
        return not is_heading and self._tokens.peek(end + 1).text != ":"

    def _after_value(self, distance: int) -> int | None:
        distance += self._tokens.peek(distance).kind == SIGN
        word = self._tokens.peek(distance)
        return distance + 1 if word.kind == NUMBER or word.text.lower() in _INFINITIES else None

    def _left_limit(self) -> tuple[int, float]:
        value = self._value()
        return -self._relation(), value

    def _bound(self) -> None:
        tokens, line = self._tokens, self._tokens.now.line
        limits = [] if self._after_value(0) is None else [self._left_limit()]
        column = self._variable()
        if not limits and tokens.now.text.lower() == "free":
            tokens.take()
            limits = [(_AT_LEAST, -math.inf), (_AT_MOST, math.inf)]
        elif not limits or tokens.now.kind == RELATION:
            limits.append((self._relation(), self._value()))
        # `x <= 2 y` must not pass for two bounds.
        if not tokens.now.starts_line:
            raise ValueError(f"a bound has one variable and its own line, but {tokens.now} follows")
        for given, value in zip(
            (self._model.lb, self._model.ub), _interval(limits, line), strict=True
        ):
            if value is not None:
                given[column] = value, line

    def _expression(self, row: int) -> tuple[float, int]:
        """Enters the terms in `row`, 0 for the objective. Returns the constant and their count."""
        tokens, model = self._tokens, self._model
        constant, terms = 0.0, 0
        while tokens.now.kind == SIGN or (not terms and self._starts_term()):
            terms += 1
            factor, has_number = self._coefficient()
            now = tokens.now
            if now.text == "[":
                if row:
                    raise ValueError("quadratic constraints are not supported")
                self._quadratic(factor)
            elif has_number and (now.kind != NAME or self._keyword() is not None):
                constant += factor
            else:
                model.linear.add(row, self._variable(), factor, now.line)
                if tokens.now.text in ("^", "*"):
                    raise ValueError(
                        "quadratic constraints are not supported"
                        if row
                        else "products and squares belong in brackets, as in [ 2 x ^ 2 ] / 2"
                    )
        return constant, terms

    def _starts_term(self) -> bool:
        now = self._tokens.now
        return now.text == "[" or now.kind == NUMBER or (now.kind == NAME and not self._keyword())

    def _sign(self) -> float:
        sign = 1.0
        while self._tokens.now.kind == SIGN:
            sign = -sign if self._tokens.take().text == "-" else sign
        return sign

    def _coefficient(self) -> tuple[float, bool]:
        tokens, sign = self._tokens, self._sign()
        if tokens.now.kind != NUMBER:
            return sign, False
        value = finite_number(tokens.now.text)
        tokens.take()
        if tokens.now.text == "*" and tokens.peek().kind == NAME:
            tokens.take()
        return sign * value, True

    def _quadratic(self, factor: float) -> None:
        tokens, terms = self._tokens, 0
        tokens.take()
        while not tokens.take_if("]"):
            if terms and tokens.now.kind != SIGN:
                raise ValueError(f"expected +, - or ], not {tokens.now}")
            value, line = factor * self._coefficient()[0], tokens.now.line
            first = second = self._variable()
            if tokens.take_if("^"):
                self._two("only squares are supported")
            elif tokens.take_if("*"):
                second = self._variable()
            else:
                raise ValueError(
                    f"a term in brackets needs ^ 2 or * and a variable, not {tokens.now}"
                )
            self._model.quadratic.add(first, second, value, line)
            terms += 1
        # Some programs halve the bracket even where this is left out, and some do not.
        cause = "the objective's bracket must be followed by / 2"
        if not tokens.take_if("/"):
            raise ValueError(cause)
        self._two(cause)

    def _two(self, cause: str) -> None:
        if self._tokens.now.kind != NUMBER or number(self._tokens.now.text) != 2.0:
            raise ValueError(cause)
        self._tokens.take()

    def _variable(self) -> int:
        now = self._tokens.now
        if now.kind != NAME or now.text.lower() in (*_INFINITIES, "nan"):
            raise ValueError(f"expected a variable, not {now}")
        return self._model.column(self._tokens.take().text)

    def _relation(self) -> int:
        now = self._tokens.now
        if now.kind != RELATION:
            raise ValueError(f"expected <=, >= or =, not {now}")
        self._tokens.take()
        return _AT_MOST if "<" in now.text else _AT_LEAST if ">" in now.text else _EQUAL

    def _value(self) -> float:
        sign, now = self._sign(), self._tokens.now
        if self._after_value(0) is None:
            raise ValueError(f"expected a number, not {now}")
        value = number(now.text)
        self._tokens.take()
        return sign * value


def _interval(limits: list[tuple[int, float]], line: int) -> tuple[float | None, float | None]:
    """The lower and the upper bound that one or two relations give."""
    if len(limits) == 2 and limits[0][0] * limits[1][0] != -1:
        raise LineError(line, "the two relations of a range must both be <= or both be >=")
    values = dict(limits)
    equal = values.get(_EQUAL)
    return values.get(_AT_LEAST, equal), values.get(_AT_MOST, equal)
