"""A QP as free-format QPS, with every number in full."""

import math
import re
from collections.abc import Iterator

from scipy import sparse

from ..._problem.qp import QP
from ..text import lines, notes
from . import rows as qps_rows
from .reader import RESERVED

# Visible ASCII that starts no comment.
_NAME = re.compile(r"(?![*$])[!-~]{1,255}")


def dump(qp: QP) -> Iterator[bytes]:
    return lines.encoded(_lines(qp))


def _fits(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name.strip("'\"").upper() not in RESERVED


def _entry(first: str, second: str, value: float, kind: str = "") -> str:
    return f" {kind:2} {first:8}  {second:8}  {value!r}"


def _lines(qp: QP) -> Iterator[str]:
    spelling = notes.Spelling(qp, _fits)
    variables, names = spelling.variables, spelling.rows
    taken = {*variables, *names}
    cost, sides, spans, box = (notes.unused(name, taken) for name in ("OBJ", "RHS", "RNG", "BND"))
    exact = list(zip(qp.lower.tolist(), qp.upper.tolist(), qp.g.tolist(), strict=True))
    rows = {
        name: qps_rows.entries(lower - g, upper - g)
        for name, (lower, upper, g) in zip(names, exact, strict=True)
    }

    yield "NAME          QP"
    yield from (f"*{comment}" for comment in spelling.comments())
    for (name, row), (lower, upper, g) in zip(rows.items(), exact, strict=True):
        if g or (row[2] is not None and qps_rows.sides(*row) != (lower, upper)):
            yield f"*{notes.exact_row(name, lower, upper, g)}"

    yield "ROWS"
    yield f" N  {cost}"
    yield from (f" {kind}  {name}" for name, (kind, _, _) in rows.items())

    yield "COLUMNS"
    for name, linear, column in zip(variables, qp.q.tolist(), lines.rows(qp.G.T), strict=True):
        if linear or not column:
            yield _entry(name, cost, linear)
        yield from (_entry(name, names[i], value) for i, value in column)

    yield "RHS"
    if qp.constant:
        yield _entry(sides, cost, -qp.constant)
    yield from (_entry(sides, name, rhs) for name, (_, rhs, _) in rows.items() if rhs)

    ranges = [_entry(spans, name, span) for name, (_, _, span) in rows.items() if span]
    if ranges:
        yield "RANGES"
        yield from ranges

    yield "BOUNDS"
    for name, lb, ub in zip(variables, qp.lb.tolist(), qp.ub.tolist(), strict=True):
        yield from _bounds(box, name, lb, ub)

    triangle = sparse.triu(sparse.coo_array(qp.Q))
    if triangle.nnz:
        yield "QUADOBJ"
        for name, column in zip(variables, lines.rows(triangle), strict=True):
            yield from (_entry(name, variables[j], value) for j, value in column)
    yield "ENDATA"


def _bounds(box: str, name: str, lb: float, ub: float) -> Iterator[str]:
    if lb == ub:
        yield _entry(box, name, lb, "FX")
        return
    if lb == -math.inf:
        yield f" {'FR' if ub == math.inf else 'MI'} {box:8}  {name}"
    elif lb:
        yield _entry(box, name, lb, "LO")
    if ub < math.inf:
        yield _entry(box, name, ub, "UP")
