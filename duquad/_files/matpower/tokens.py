"""The words of a MATLAB file, one at a time."""

import re
from collections.abc import Generator, Iterator
from typing import NamedTuple

from ..._hot_loops.files.text import MAX_LINE, LineError, quoted
from ..text import lines

NAME, NUMBER, NUMBERS, TEXT, SYMBOL, END = "name", "number", "numbers", "text", "symbol", "end"

_NUMBER = r"(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?+"
_TOKEN = re.compile(
    rf"(?P<space>\s*+)(?:(?P<number>{_NUMBER})|(?P<name>[A-Za-z]\w*+)"
    r"|(?P<symbol>\.\.\.|\.[*/^']|[=~<>]=|\S))",
    re.ASCII,
)
_TEXT = re.compile(r"""'(?:[^']|'')*+'|"(?:[^"]|"")*+\"""")
# Nearly every line of a case is a row of plain numbers, which is taken in one piece.
_ROW = re.compile(rf"\s*+((?:[+-]?{_NUMBER}(?:[ \t]++|(?=[;%\n])))++);?\s*+(?:%|$)", re.ASCII)


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    follows_space: bool

    def __str__(self) -> str:
        ends = {"": "the end of the file", "\n": "the end of the line"}
        return ends.get(self.text) or quoted(self.text)


def scan(data: bytes) -> Iterator[Token]:
    """Without comments. A line ends with the symbol "\\n", unless it is continued."""
    number, comment_depth, is_continued = 0, 0, False
    brackets: list[str] = []
    for number, line in enumerate(_lines(lines.decoded(data)), 1):
        if len(line) > MAX_LINE:
            raise LineError(number, f"the line is longer than the limit of {MAX_LINE:,} characters")
        # A table that was copied from a web page has no-break spaces.
        line = line.replace("\xa0", " ")
        if (mark := line.strip()) in ("%{", "#{") or comment_depth:
            comment_depth += (mark in ("%{", "#{")) - (mark in ("%}", "#}"))
            continue
        if brackets[-1:] == ["["] and not is_continued and (row := _ROW.match(line)):
            yield Token(NUMBERS, row[1], number, True)
        else:
            is_continued = yield from _words(line, number, brackets)
        if not is_continued:
            yield Token(SYMBOL, "\n", number, False)
    while True:
        yield Token(END, "", max(number, 1), False)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _words(line: str, number: int, brackets: list[str]) -> Generator[Token, None, bool]:
    """Returns whether the line is continued."""
    at, follows_value = 0, False
    while match := _TOKEN.match(line, at):
        kind, follows_space = match.lastgroup or "", bool(match["space"]) or not at
        word, at = match[kind], match.end()
        if word in ("%", "#", "...", "\x1a"):
            return word == "..."
        # A quote that touches a value is a transposition.
        if word == '"' or (word == "'" and (follows_space or not follows_value)):
            string = _TEXT.match(line, at - 1)
            if string is None:
                raise LineError(number, "the text has no closing quote")
            kind, word, at = TEXT, string[0], string.end()
        elif word in "([{":
            brackets.append(word)
        elif word in ")]}" and brackets:
            brackets.pop()
        follows_value = kind != SYMBOL or word in (")", "]", "}", "'", ".'")
        yield Token(kind, word, number, follows_space)
    return False
