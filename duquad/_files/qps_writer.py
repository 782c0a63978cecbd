"""A QP as free-format QPS, with every number in full."""

import math
from collections.abc import Iterator
from itertools import islice

from scipy import sparse

from .._problem.qp import QP
from .._problem.types import AnyMatrix
from . import qps_rows
from .qps_rows import NOTE

_LINES_PER_CHUNK = 10_000


def dump(qp: QP) -> Iterator[bytes]:
    lines = _lines(qp)
    while chunk := list(islice(lines, _LINES_PER_CHUNK)):
        yield "\n".join([*chunk, ""]).encode("ascii")


def _entry(first: str, second: str, value: float, kind: str = "") -> str:
    return f" {kind:2} {first:8}  {second:8}  {value!r}"


def _columns(matrix: AnyMatrix) -> Iterator[list[tuple[int, float]]]:
    matrix = sparse.csc_array(matrix)
    for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        rows, values = matrix.indices[start:end].tolist(), matrix.data[start:end].tolist()
        yield list(zip(rows, values, strict=True))


def _lines(qp: QP) -> Iterator[str]:
    exact = list(zip(qp.lower.tolist(), qp.upper.tolist(), qp.g.tolist(), strict=True))
    rows = [qps_rows.entries(lower - g, upper - g) for lower, upper, g in exact]

    yield "NAME          QP"
    for name, matrix in (("Q", qp.Q), ("G", qp.G)):
        if not sparse.issparse(matrix):
            yield f"{NOTE} dense {name}"
    for i, (row, (lower, upper, g)) in enumerate(zip(rows, exact, strict=True), 1):
        if g or (row[2] is not None and qps_rows.sides(*row) != (lower, upper)):
            yield f"{NOTE} row R{i} {lower!r} {upper!r} {g!r}"

    yield "ROWS"
    yield " N  OBJ"
    yield from (f" {kind}  R{i}" for i, (kind, _, _) in enumerate(rows, 1))

    yield "COLUMNS"
    for j, (cost, column) in enumerate(zip(qp.q.tolist(), _columns(qp.G), strict=True), 1):
        if cost or not column:
            yield _entry(f"X{j}", "OBJ", cost)
        yield from (_entry(f"X{j}", f"R{i + 1}", value) for i, value in column)

    yield "RHS"
    if qp.constant:
        yield _entry("RHS", "OBJ", -qp.constant)
    yield from (_entry("RHS", f"R{i}", rhs) for i, (_, rhs, _) in enumerate(rows, 1) if rhs)

    ranges = [_entry("RNG", f"R{i}", span) for i, (_, _, span) in enumerate(rows, 1) if span]
    if ranges:
        yield "RANGES"
        yield from ranges

    yield "BOUNDS"
    for j, (lb, ub) in enumerate(zip(qp.lb.tolist(), qp.ub.tolist(), strict=True), 1):
        yield from _bounds(f"X{j}", lb, ub)

    triangle = sparse.tril(sparse.coo_array(qp.Q))
    if triangle.nnz:
        yield "QUADOBJ"
        for j, column in enumerate(_columns(triangle), 1):
            yield from (_entry(f"X{j}", f"X{i + 1}", value) for i, value in column)
    yield "ENDATA"


def _bounds(name: str, lb: float, ub: float) -> Iterator[str]:
    if lb == ub:
        yield _entry("BND", name, lb, "FX")
        return
    if lb == -math.inf:
        yield f" {'FR' if ub == math.inf else 'MI'} BND       {name}"
    elif lb:
        yield _entry("BND", name, lb, "LO")
    if ub < math.inf:
        yield _entry("BND", name, ub, "UP")
