"""The picture of a certified loop's iterations over two dimensions of its region."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._extras import import_extra
from ..._problem import inputs as _inputs
from ..._problem.types import Array
from ..._schemes.embedded.program import SOLVED, Runs
from ..regions.domain import Domain

_PIXELS = 150


def draw(
    solve_each: Callable[[Array], Runs],
    domain: Domain,
    worst: Array,
    axes: Any,
    at: ArrayLike | None,
    ax: Any,
) -> Any:
    low, high, first = domain.low, domain.high, domain.first
    varying = np.flatnonzero(low < high).tolist()
    pair = list(axes) if np.ndim(axes) == 1 else []
    if len(pair) != 2 or len({k for k in pair if isinstance(k, Integral) and k in varying}) != 2:
        raise ValueError(f"axes must be two of the entries that vary, {varying}, not {axes!r}")
    point = worst.copy()
    if at is not None:
        size = worst.size if np.size(at) == worst.size else first.low.size
        point[:size] = _inputs.as_finite_vector(at, size, "at", "entry")
    if (np.delete(np.clip(point, low, high) - point, pair)).any():
        raise ValueError(f"at is {at!r}, which is outside the certified region")
    edges = np.linspace(low[pair], high[pair], _PIXELS + 1)
    middles, points = (edges[1:] + edges[:-1]) / 2, np.tile(point, (_PIXELS, _PIXELS, 1))
    points[..., pair[0]], points[..., pair[1]] = np.meshgrid(*middles.T)
    inside = domain.cover().holds(points)
    counts, failed = np.full((2, _PIXELS, _PIXELS), np.nan)
    statuses, counts[inside], _ = solve_each(points[inside])
    failed[inside] = statuses != SOLVED

    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    most = int(np.nanmax(counts, initial=1))
    colours = pyplot.get_cmap("viridis", most)
    mesh = ax.pcolormesh(*edges.T, counts, cmap=colours, vmin=0.5, vmax=most + 0.5)
    ax.figure.colorbar(mesh, ax=ax, label="iterations", ticks=pyplot.MaxNLocator(integer=True))
    if np.nansum(failed):
        ax.contourf(*middles.T, failed, [0.5, 1.5], colors="none", hatches=["//"])
        ax.fill([], [], fill=False, hatch="//", label="infeasible")
    if (np.delete(point - worst, pair) == 0.0).all():
        ax.plot(*worst[pair], "r*", markersize=12, clip_on=False, label="worst case")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    names = [f"{name}[{k}]" for name, part in domain.named(worst).items() for k in range(part.size)]
    ax.set(xlabel=names[pair[0]], ylabel=names[pair[1]])
    return ax
