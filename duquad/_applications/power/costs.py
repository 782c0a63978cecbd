"""Generators' costs as blocks of output, each with a quadratic cost and two bounds.

A piecewise-linear cost has a block for each segment. Its slopes rise, so the blocks fill in order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._problem.types import Array
from .case import Grid

_PIECEWISE, _POLYNOMIAL = 1, 2
_FIRST_PARAMETER = 4
# Published breakpoints are rounded, so equal slopes can seem to fall by this part.
_SLOPE_ROUNDING = 1e-5


class Block(NamedTuple):
    low: float
    high: float
    quadratic: float
    linear: float
    constant: float


def cost_blocks(grid: Grid) -> tuple[np.ndarray, Array]:
    """Each block's generator, and a row for each field of `Block`, in MW and money per hour."""
    gen, gencost = grid.gen, grid.gencost
    low, high, model, count = gen["PMIN"], gen["PMAX"], gencost["MODEL"], gencost["NCOST"]
    gen.require(high > -np.inf, "PMAX", "above -inf")
    gen.require((low <= high) & (low < np.inf), "PMIN", "at most PMAX, and below inf")
    gencost.require(
        np.isin(model, (_PIECEWISE, _POLYNOMIAL)), "MODEL", "1 (piecewise linear) or 2 (polynomial)"
    )
    piecewise = model == _PIECEWISE
    width, room = count * (1 + piecewise), gencost.array.shape[1] - _FIRST_PARAMETER
    gencost.require((count % 1 == 0) & (count >= 0), "NCOST", "a whole number")
    gencost.require(~piecewise | (count >= 2), "NCOST", "at least 2 for a piecewise-linear cost")
    gencost.require(width <= room, "NCOST", f"small enough for the {room} columns that follow")
    owners, blocks = [], []
    for at, row in enumerate(gencost.rows):
        name = f"gencost[{row}]"
        parameters = gencost.array[row, _FIRST_PARAMETER : _FIRST_PARAMETER + int(width[at])]
        if not np.isfinite(parameters).all():
            raise ValueError(f"{name} has a parameter that is NaN or infinite")
        split = _segments if piecewise[at] else _polynomial
        for block in split(parameters, low[at], high[at], name):
            owners.append(at)
            blocks.append(block)
    return np.array(owners, dtype=np.intp), np.reshape(blocks, (-1, len(Block._fields))).T


def _polynomial(coefficients: Array, low: float, high: float, name: str) -> Iterator[Block]:
    if coefficients[:-3].any():
        raise ValueError(f"{name} has a degree above 2; give it as a piecewise-linear cost")
    quadratic, linear, constant = [0.0, 0.0, 0.0, *coefficients][-3:]
    if quadratic < 0.0:
        raise ValueError(f"{name} is not convex: its quadratic coefficient is {quadratic:g}")
    yield Block(low, high, quadratic, linear, constant)


def _segments(points: Array, low: float, high: float, name: str) -> Iterator[Block]:
    """The outer segments extend to the generator's limits."""
    power, cost = points[::2], points[1::2]
    if (np.diff(power) <= 0.0).any():
        raise ValueError(f"{name} has breakpoints that do not increase: {power.tolist()}")
    slopes = np.diff(cost) / np.diff(power)
    if (np.diff(slopes) < -_SLOPE_ROUNDING * np.abs(slopes[1:])).any():
        raise ValueError(f"{name} is not convex: its slopes are {slopes.tolist()}")
    kinks = power[1:-1]
    first = np.count_nonzero(kinks <= low)
    ends = np.append(kinks[(low < kinks) & (kinks < high)], high)
    yield Block(low, ends[0], 0.0, slopes[first], cost[first] - slopes[first] * power[first])
    for length, slope in zip(np.diff(ends), slopes[first + 1 :], strict=False):
        yield Block(0.0, length, 0.0, slope, 0.0)
