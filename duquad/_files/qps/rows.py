"""How QPS states the two sides of a row."""

import math

_INFINITY = 1e30


def sides(kind: str, rhs: float, span: float | None) -> tuple[float, float]:
    """The bounds of a row of kind E, L or G, with its RHS and RANGES entries."""
    if span is None:
        return -math.inf if kind == "L" else rhs, math.inf if kind == "G" else rhs
    if kind == "L" or (kind == "E" and span < 0):
        return rhs - abs(span), rhs
    return rhs, rhs + abs(span)


def entries(lower: float, upper: float) -> tuple[str, float, float | None]:
    """The inverse of `sides`, up to the rounding of upper - lower."""
    if lower == upper:
        return "E", lower, None
    if lower == -math.inf:
        # Not N for a free row, since readers drop those.
        return "L", _INFINITY if upper == math.inf else upper, None
    if upper == math.inf:
        return "G", lower, None
    # The side nearer to zero is given, so that the rounding falls on the larger.
    return ("G", lower, upper - lower) if abs(lower) <= abs(upper) else ("L", upper, upper - lower)
