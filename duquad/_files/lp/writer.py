"""A QP in CPLEX LP format, with every number in full."""

import math
import re
from collections.abc import Iterable, Iterator

from scipy import sparse

from ..._problem.qp import QP
from ..text import lines, notes
from .reader import RESERVED

_WIDTH = 100
# What CPLEX allows. Some readers take a leading e, inf or nan for part of a number.
_NAME = re.compile(
    r"""(?![eE][0-9eE]|[eE]$|(?i:inf|nan))[A-Za-z_!"#$%&(){}|~?@`'][\w!"#$%&(){}|~?@`',.;]{0,254}""",
    re.ASCII,
)


def dump(qp: QP) -> Iterator[bytes]:
    return lines.encoded(_lines(qp))


def _fits(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name.lower() not in RESERVED


def _term(value: float, variables: str = "") -> str:
    return f"{'-' if value < 0.0 else '+'} {abs(value)!r} {variables}".rstrip()


def _wrapped(words: Iterable[str]) -> Iterator[str]:
    line = ""
    for word in words:
        if line and len(line) + len(word) >= _WIDTH:
            yield line
            line = "  "
        line += f" {word}"
    yield line


def _lines(qp: QP) -> Iterator[str]:
    spelling = notes.Spelling(qp, _fits)
    variables, taken = spelling.variables, set(spelling.rows)
    yield from (f"\\{comment}" for comment in spelling.comments())

    yield "Minimize"
    yield from _wrapped(_objective(qp, notes.unused("obj", taken), variables))

    yield "Subject To"
    exact = zip(qp.lower.tolist(), qp.upper.tolist(), qp.g.tolist(), strict=True)
    for name, row, (lower, upper, g) in zip(spelling.rows, lines.rows(qp.G), exact, strict=True):
        terms = [_term(value, variables[j]) for j, value in row or [(0, 0.0)]]
        if g:
            yield f"\\{notes.exact_row(name, lower, upper, g)}"
        relations = _relations(lower - g, upper - g)
        labels = [name]
        # HiGHS and CPLEX read no row with two sides.
        if len(relations) == 2:
            labels.append(notes.unused(f"{name[:240]}_upper", taken))
            yield f"\\{notes.MARK}halves {name} {labels[1]}"
        for label, relation in zip(labels, relations, strict=True):
            yield from _wrapped([f"{label}:", *terms, relation])

    yield "Bounds"
    for name, lb, ub in zip(variables, qp.lb.tolist(), qp.ub.tolist(), strict=True):
        if lb == ub:
            yield f" {name} = {lb!r}"
        elif ub < math.inf:
            yield f" {lb!r} <= {name} <= {ub!r}"
        elif lb:
            yield f" {name} free" if lb == -math.inf else f" {name} >= {lb!r}"
    yield "End"


def _objective(qp: QP, label: str, variables: list[str]) -> Iterator[str]:
    yield f"{label}:"
    # Zeros too, since the first mention of the variables gives their order.
    yield from map(_term, qp.q.tolist(), variables)
    triangle = sparse.triu(sparse.coo_array(qp.Q))
    if triangle.nnz:
        yield "+ ["
        for i, row in enumerate(lines.rows(triangle)):
            for j, value in row:
                if i == j:
                    yield _term(value, f"{variables[i]} ^ 2")
                else:
                    yield _term(2.0 * value, f"{variables[i]} * {variables[j]}")
        yield "] / 2"
    if qp.constant:
        yield _term(qp.constant)


def _relations(lower: float, upper: float) -> list[str]:
    if lower == upper:
        return [f"= {lower!r}"]
    relations = [f">= {lower!r}"] * (lower > -math.inf) + [f"<= {upper!r}"] * (upper < math.inf)
    return relations or [">= -inf"]
