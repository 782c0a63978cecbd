"""The picture of a certified region with some trajectories of the closed loop."""

from numbers import Integral
from typing import Any

import numpy as np

from .._certify.active_set.loop import CertifiedLoop
from .._certify.regions.pieces import most_within, unit_rows
from .._extras import import_extra
from .._problem.types import Array
from .closed_loop import ClosedLoop
from .coverage import Coverage
from .invariance import Invariance, loop_on_region

_TRAJECTORIES, _STEPS, _OUTLINE_POINTS = 16, 400, 360
# The signals and the disturbance jump to another extreme after so many steps, on average.
_DWELL = 30


def draw(coverage: Coverage, loop: CertifiedLoop, facts: Invariance, axes: Any, ax: Any) -> Any:
    domain, rng, model = loop.domain, np.random.default_rng(0), coverage.controller._model
    if facts.starts is None and coverage.controller._filter is not None:
        raise ValueError("the filter is part of the loop only with closed_loop=True")
    if facts.starts is None:
        closed = loop_on_region(coverage, facts.pushes, loop.precision)
        points = domain.vertices()
        points = points if facts.leaving is None else np.r_[[facts.leaving], points]
        states = closed.states_at(points)[:, : closed.dynamics().size]
    else:
        closed = ClosedLoop(coverage, facts.pushes, loop.precision)
        closed.begin(*facts.starts)
        states = closed.starts[:, : closed.dynamics().size]
    dynamics, pair = closed.dynamics(), list(axes) if np.ndim(axes) == 1 else []
    if (
        len(pair) != 2
        or len({k for k in pair if isinstance(k, Integral) and 0 <= int(k) < dynamics.size}) != 2
    ):
        raise ValueError(f"axes must be two of {list(enumerate(closed.names))}, not {axes!r}")
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")

    covered = dynamics.for_all_signals(dynamics.pulled_back(domain.rows()))
    reach = np.abs(states).max(axis=0) + np.abs(dynamics.reads[:, : dynamics.size].T) @ (
        np.abs(domain.low) + np.abs(domain.high)
    )
    if facts.rows is not None:
        reach = np.where(dynamics.reads[:, : dynamics.size].any(axis=0), reach, 1e3 * reach.max())
        ax.fill(
            *_outline(facts.rows, reach, pair).T, color="C0", alpha=0.2, label="invariant region"
        )
        ax.plot(*states[:, pair].T, "ks", markersize=4, label="starts")
    if dynamics.reads[:, pair].any(axis=0).all():
        ax.fill(*_outline(covered, reach, pair).T, fill=False, linestyle="--", label="certified")

    states = states[np.r_[0, rng.permutation(len(states) - 1) + 1][:_TRAJECTORIES]]
    signs = rng.choice([-1.0, 1.0], (len(states), dynamics.signals + dynamics.pushes.shape[1]))
    run = loop.run()
    paths = [states]
    for _ in range(_STEPS):
        signals, pushes = np.hsplit(signs, [dynamics.signals])
        parameters = dynamics.parameters(paths[-1], signals)
        inputs = np.full((len(states), model.m), np.nan)
        is_covered = domain.cover().holds(parameters)
        inputs[is_covered] = loop.inputs(run, model.m, parameters[is_covered])
        paths.append(dynamics.following(paths[-1], signals, inputs) + pushes @ dynamics.pushes.T)
        signs = np.where(rng.random(signs.shape) < 1 / _DWELL, -signs, signs)
    ax.plot(*np.array(paths)[..., pair].transpose(2, 0, 1), color="C0", linewidth=0.8)
    if facts.leaving is not None:
        ax.plot(*np.array(paths)[:2, 0, pair].T, "r.-", label="leaves")
    ax.set(xlabel=closed.names[pair[0]], ylabel=closed.names[pair[1]])
    ax.legend(fontsize="small")
    return ax


def _outline(rows: Array, reach: Array, pair: list[int]) -> Array:
    """Of a polytope's shadow. No entry is larger than `reach` there."""
    reach = np.where(reach > 0.0, reach, 1.0)
    angles = np.linspace(0.0, 2 * np.pi, _OUTLINE_POINTS)
    slopes = np.zeros((angles.size, reach.size + 1))
    slopes[:, pair] = np.c_[np.cos(angles), np.sin(angles)]
    return (most_within(unit_rows(rows * np.append(reach, 1.0)), slopes)[1] * reach)[:, pair]
