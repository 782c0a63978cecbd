"""The values that a MATLAB file assigns, found by parsing it.

It knows assignments, literals, indices, arithmetic and `if`. Any other statement may change a value
in a way that cannot be told from the text, so it is refused with its line.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._hot_loops.files.text import LineError, number, quoted
from ..._problem.types import Array
from ..reading import Reading
from . import values
from .tokens import END, NAME, NUMBER, NUMBERS, TEXT, Token, scan
from .values import matrix

# A matrix, a string, a struct as a dict, or a cell as a list with a word if it is not empty.
Value = Any
# By the name of a function without arguments, its results by their usual names.
Enumerations = Mapping[str, Mapping[str, int]]

_SEPARATORS = (";", ",", "\n")
# What opens a block, with Octave's own ends, and what ends a branch of an `if`.
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try", "spmd")
_ENDS = ("end", "endif", "endfor", "endparfor", "endwhile", "endswitch", "end_try_catch")
_BRANCH_ENDS = ("elseif", "else", "end", "endif")
_ADVICE = "let MATLAB or Octave run the file, and save the result as a .mat file"


def results(data: bytes, enumerations: Enumerations, reading: Reading) -> dict[str, Value]:
    """What the file's function returns, by name; for a script, all its variables."""
    return _Parser(data, enumerations, reading).parse()


class _Parser:
    def __init__(self, data: bytes, enumerations: Enumerations, reading: Reading) -> None:
        self._rest = scan(data)
        self._now, self._next = next(self._rest), next(self._rest)
        self._enumerations, self._reading = enumerations, reading
        self._scope: dict[str, Value] = {}
        # What `end` means in each index that is open.
        self._ends: list[int] = []
        self._in_row = False

    def parse(self) -> dict[str, Value]:
        try:
            self._skip_separators()
            outputs = self._heading() if self._take_if("function") else None
            self._statements(("", "end", "endfunction"))
            if self._take().text != "return" and self._skip_separators():
                raise self._unexpected("nothing after the function's end")
        except LineError:
            raise
        except ValueError as error:
            raise LineError(self._now.line, error) from None
        except RecursionError:
            raise LineError(self._now.line, "the brackets are nested too deeply") from None
        return {name: value for name, value in self._scope.items() if name in (outputs or [name])}

    def _take(self) -> Token:
        taken, self._now, self._next = self._now, self._next, next(self._rest)
        return taken

    def _take_if(self, word: str) -> bool:
        return self._now.text == word and bool(self._take())

    def _expect(self, word: str) -> None:
        if not self._take_if(word):
            raise self._unexpected(word)

    def _name(self) -> str:
        if self._now.kind != NAME:
            raise self._unexpected("a name")
        return self._take().text

    def _unexpected(self, wanted: str) -> ValueError:
        if self._now.kind == END:
            return ValueError("the file ends within a statement, so it is truncated")
        return ValueError(f"expected {wanted}, not {self._now}")

    def _skip_separators(self) -> str:
        while self._now.text in _SEPARATORS:
            self._take()
        return self._now.text

    def _heading(self) -> list[str]:
        outputs = self._names() if self._now.text == "[" else [self._name()]
        self._expect("=")
        while self._now.text not in (*_SEPARATORS, ""):
            self._take()
        return outputs

    def _names(self) -> list[str]:
        self._expect("[")
        names = []
        while not self._take_if("]"):
            names.append("~" if self._take_if("~") else self._name())
            self._take_if(",")
        return names

    def _statements(self, ends: tuple[str, ...]) -> None:
        """Up to one of `ends`, or to a `return`."""
        while self._skip_separators() not in (*ends, "return"):
            self._statement()
            if self._now.text not in (*_SEPARATORS, "", "return"):
                raise self._unexpected("the end of the statement")

    def _branches(self) -> None:
        """Of an `if`. Only the one that MATLAB would run is followed."""
        has_run = False
        while self._now.text not in _ENDS:
            is_else = self._take().text == "else"
            if has_run or not (is_else or self._condition()):
                self._pass_branch()
                continue
            has_run = True
            self._statements(_BRANCH_ENDS)
            if self._now.text == "return":
                return
        self._take()

    def _condition(self) -> bool:
        is_bracketed = self._take_if("(")
        is_negated = self._take_if("~")
        value = matrix(self._operand() if is_negated else self._expression())
        if is_negated:
            value = values.compared("==", values.logical(value), np.zeros((1, 1)))
        if self._now.text in values.COMPARISONS:
            value = values.compared(self._take().text, value, matrix(self._expression()))
        if is_bracketed:
            self._expect(")")
        if self._now.text not in _SEPARATORS:
            raise ValueError(f"a condition must be a value or one comparison; {_ADVICE}")
        return bool(value.size and values.logical(value).all())

    def _pass_branch(self) -> None:
        blocks, brackets, is_field = 0, 0, False
        while True:
            if self._now.kind == END:
                raise self._unexpected("end")
            # In an index, `end` is a number.
            word = "" if brackets or is_field else self._now.text
            if not blocks and word in _BRANCH_ENDS:
                return
            blocks += (word in _BLOCKS) - (word in _ENDS)
            taken = self._take().text
            brackets += (taken in ("(", "[", "{")) - (taken in (")", "]", "}"))
            is_field = taken == "."

    def _statement(self) -> None:
        if self._now.text == "if":
            self._branches()
        elif self._now.text == "[":
            names = self._names()
            self._expect("=")
            if self._now.text not in self._enumerations:
                raise _not_followed(self._now.text)
            self._define(names, self._enumerations[self._take().text])
            if self._take_if("("):
                self._expect(")")
        elif self._take_if("define_constants"):
            for constants in self._enumerations.values():
                self._define(list(constants), constants)
        elif self._now.kind != NAME:
            raise self._unexpected("an assignment")
        elif self._next.text in ("=", ".") or self._now.text in self._scope:
            self._assign(self._scope)
        else:
            raise _not_followed(self._now.text)

    def _define(self, names: list[str], constants: Mapping[str, int]) -> None:
        if len(names) > len(constants):
            raise ValueError(f"{len(names)} results are asked for, of {len(constants)}")
        self._scope |= zip(
            names, (np.full((1, 1), float(k)) for k in constants.values()), strict=False
        )

    def _assign(self, owner: dict[str, Value]) -> None:
        name = self._name()
        if self._take_if("."):
            if not isinstance(owner.get(name, {}), dict):
                raise ValueError(f"{name} is not a struct")
            # A copy, since another name may hold the same struct.
            fields = dict(owner.get(name, {}))
            self._assign(fields)
            owner[name] = fields
        elif self._now.text == "(":
            if name not in owner:
                raise ValueError(f"{name} is indexed before it has a value")
            places = self._indices(matrix(owner[name]))
            self._expect("=")
            value = matrix(self._expression())
            if not value.size:
                raise ValueError(f"removing rows or columns is not followed; {_ADVICE}")
            owner[name] = values.assigned(owner[name], places, value, self._reading)
        else:
            self._expect("=")
            owner[name] = self._expression()

    def _indices(self, table: Array) -> list[np.ndarray]:
        self._expect("(")
        was_in_row, self._in_row, places = self._in_row, False, []
        for size, closing in zip(table.shape, ",)", strict=True):
            self._ends.append(size)
            is_colon = self._now.text == ":" and self._next.text == closing and self._take()
            index = None if is_colon else matrix(self._expression())
            self._ends.pop()
            if self._now.text == ")" != closing:
                raise ValueError(f"only a row and a column index are followed; {_ADVICE}")
            self._expect(closing)
            places.append(values.positions(index, size))
        self._in_row = was_in_row
        return places

    def _expression(self) -> Value:
        ends = [self._sum()]
        while self._take_if(":"):
            ends.append(self._sum())
        if len(ends) == 1:
            return ends[0]
        return values.progression([matrix(end) for end in ends], self._reading)

    def _sum(self) -> Value:
        value = self._product()
        while self._now.text in ("+", "-"):
            # In a row, `1 -2` is two entries, and `1 - 2` or `1-2` one.
            if self._in_row and self._now.follows_space and not self._next.follows_space:
                break
            value = self._combined(self._take().text, value, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed(self._power)
        while self._now.text in ("*", "/", ".*", "./"):
            value = self._combined(self._take().text, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Value]) -> Value:
        if self._now.text not in ("+", "-"):
            return operand()
        return self._combined(self._take().text, np.zeros((1, 1)), self._signed(operand))

    def _power(self) -> Value:
        value = self._operand()
        while self._now.text in ("^", ".^", "'", ".'"):
            symbol = self._take().text
            if symbol.endswith("'"):
                value = matrix(value).T
            else:
                value = self._combined(symbol, value, self._signed(self._operand))
        return value

    def _combined(self, symbol: str, left: Value, right: Value) -> Array:
        return values.combined(symbol, matrix(left), matrix(right), self._reading)

    def _operand(self) -> Value:
        now = self._now
        if now.kind == NUMBER:
            return np.full((1, 1), number(self._take().text))
        if now.kind == TEXT:
            return self._take().text[1:-1]
        if now.kind == NAME:
            return self._named()
        if now.text == "(":
            return self._bracketed()
        if now.text == "[":
            return self._rows()
        if now.text == "{":
            return self._cell()
        raise self._unexpected("a value")

    def _bracketed(self) -> Value:
        self._expect("(")
        was_in_row, self._in_row = self._in_row, False
        value = self._expression()
        self._in_row = was_in_row
        self._expect(")")
        return value

    def _named(self) -> Value:
        name = self._now.text
        if name not in self._scope:
            if name == "end" and self._ends:
                self._take()
                return np.full((1, 1), float(self._ends[-1]))
            if name in values.CONSTANTS:
                return np.full((1, 1), values.CONSTANTS[self._take().text])
            if name not in values.FUNCTIONS:
                raise _not_followed(name)
            self._take()
            argument = matrix(self._bracketed())
            self._reading.claim(argument.nbytes, "the arithmetic")
            return values.real(values.FUNCTIONS[name](argument), argument)
        value = self._scope[self._take().text]
        while self._take_if("."):
            if not (isinstance(value, dict) and self._now.text in value):
                raise ValueError(f"there is no field {self._now}")
            value = value[self._take().text]
        if self._now.text == "(" and not (self._in_row and self._now.follows_space):
            rows, columns = self._indices(matrix(value))
            self._reading.claim(8 * rows.size * columns.size, "the part")
            return value[np.ix_(rows, columns)]
        return value

    def _rows(self) -> Array:
        self._expect("[")
        was_in_row, self._in_row = self._in_row, True
        rows: list[Array] = []
        while self._skip_separators() != "]":
            line, row = self._now.line, self._row()
            if row.size and rows and row.shape[1] != rows[0].shape[1]:
                raise LineError(
                    line, f"the row has {row.shape[1]} entries, and those above {rows[0].shape[1]}"
                )
            rows += [row] if row.size else []
        self._in_row = was_in_row
        self._take()
        return values.stacked(rows, 0, self._reading)

    def _row(self) -> Array:
        if self._now.kind == NUMBERS:
            return np.array([list(map(number, self._take().text.split()))])
        entries = [matrix(self._expression())]
        while self._take_if(",") or self._now.follows_space or self._now.text in ("]", ";", "\n"):
            if self._now.text in ("]", ";", "\n"):
                return values.stacked(entries, 1, self._reading)
            entries.append(matrix(self._expression()))
        raise self._unexpected("a space, a comma, a semicolon or ]")

    def _cell(self) -> list[str]:
        """Cells hold labels, which nothing here needs. A call among them could do anything."""
        self._expect("{")
        was_in_row, self._in_row, content = self._in_row, True, []
        while self._skip_separators() != "}":
            self._expression()
            content = ["cell"]
        self._in_row = was_in_row
        self._take()
        return content


def _not_followed(name: str) -> ValueError:
    return ValueError(
        f"{quoted(name)} is code that is not followed, and it may change the tables; {_ADVICE}"
    )
