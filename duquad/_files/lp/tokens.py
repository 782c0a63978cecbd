"""The words of an LP file, as a stream with some look-ahead."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..reading import quoted
from ..text import lines
from ..text.lines import MAX_LINE, LineError

NAME, NUMBER, SIGN, RELATION, END = "name", "number", "sign", "relation", "end"

_LETTER = r"[^\s\x00-\x1f\x7f+\-*^<>=:\[\]\\−≤≥]"
# Indices in square brackets are Gurobi's addition.
_NAME = rf"(?![0-9./,]){_LETTER}++(?:\[[^\s\[\]\\:*^]*+\]{_LETTER}*+)*+"
_TOKEN = re.compile(
    r"(?P<sign>[+-])"
    r"|(?P<number>(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?+(?:[.,][0-9][0-9.,]*+)?)"
    rf"|(?P<name>{_NAME})"
    r"|(?P<relation><=|>=|=<|=>|==|[<>=])"
    r"|(?P<other>\S)"
)


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    starts_line: bool
    is_indented: bool

    def __str__(self) -> str:
        return "the end of the file" if self.kind == END else quoted(self.text)


class Tokens:
    """`now` is the next one to be taken."""

    def __init__(self, data: bytes, on_comment: Callable[[str], None]) -> None:
        self._rest = _scan(data, on_comment)
        self._ahead: deque[Token] = deque()
        self.now = next(self._rest)

    def take(self) -> Token:
        taken, self.now = self.now, self._ahead.popleft() if self._ahead else next(self._rest)
        return taken

    def take_if(self, symbol: str) -> bool:
        return self.now.text == symbol and bool(self.take())

    def peek(self, distance: int = 1) -> Token:
        while len(self._ahead) < distance:
            self._ahead.append(next(self._rest))
        return self._ahead[distance - 1] if distance else self.now


def _scan(data: bytes, on_comment: Callable[[str], None]) -> Iterator[Token]:
    number = 0
    # Some programs write a whole objective on one line, so the limit is on words.
    for number, line in enumerate(lines.lines(data, whole=True), 1):
        code, _, comment = line.partition("\\")
        if comment:
            on_comment(comment)
        is_first, is_indented = True, code[:1].isspace()
        for match in _TOKEN.finditer(code):
            if match.end() - match.start() > MAX_LINE:
                raise LineError(
                    number, f"a word is longer than the limit of {MAX_LINE:,} characters"
                )
            yield Token(match.lastgroup or "", match[0], number, is_first, is_indented)
            is_first = False
    while True:
        yield Token(END, "", max(number, 1), True, False)
