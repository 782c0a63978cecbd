"""Findings as Markdown tables and as plots."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .findings import Findings, Time
from .linear_peers import PDLP
from .peers import OURS, SOLVERS

_TARGET_COLUMNS = ("work", OURS, "against", "theirs", "ratio", "target", "verdict")
_MARKERS = "osD^vP<X"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def _times(groups: Iterable[Findings]) -> dict[str, dict[str, Time]]:
    return {work: times for found in groups for work, times in found.times.items() if times}


def markdown(groups: Sequence[Findings]) -> str:
    rows = [row for found in groups for row in found.rows]
    parts = [_table(_TARGET_COLUMNS, rows)]
    if times := _times(groups):
        solvers = [s for s in SOLVERS if any(s in by_solver for by_solver in times.values())]
        cells = [[work, *(times[work].get(s, "") for s in solvers)] for work in times]
        parts.append(_table(["work", *solvers], cells))
    if notes := [note for found in groups for note in found.notes]:
        parts.append("\n".join(f"- {note}" for note in notes))
    return "\n\n".join(parts) + "\n"


def _style(label: str) -> dict[str, Any]:
    index = (*SOLVERS, PDLP.solver).index(label.split()[0])
    return {"color": "black" if index == 0 else f"C{index - 1}", "label": label}


def _axes(height: float) -> Any:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(9, height), layout="constrained").subplots()
    axes.set_xscale("log")
    axes.grid(alpha=0.25)
    return axes


def _plot_times(times: dict[str, dict[str, Time]], path: Path) -> None:
    axes = _axes(1.8 + 0.42 * len(times))
    best_peer = {
        work: min((t.seconds for s, t in by_solver.items() if s != OURS), default=np.inf)
        for work, by_solver in times.items()
    }
    for index, (solver, marker) in enumerate(zip(SOLVERS, _MARKERS, strict=True)):
        style = _style(solver)
        points = [
            (time.seconds / best_peer[work], row, "none" if time.failure else style["color"])
            for row, work in enumerate(times)
            if (time := times[work].get(solver)) and np.isfinite(time.seconds + best_peer[work])
        ]
        if points:
            ratios, rows, faces = zip(*points, strict=True)
            heights = np.array(rows) + 0.07 * (index - 3.5)  # apart, so that ties stay visible
            color = style.pop("color")
            axes.scatter(ratios, heights, marker=marker, facecolors=faces, edgecolors=color)
            axes.scatter([], [], marker=marker, color=color, **style)
    axes.axvline(1, color="gray", linewidth=1, zorder=0)
    axes.set_yticks(range(len(times)), list(times))
    axes.set_ylim(len(times) - 0.5, -0.5)
    axes.set_xlabel("time to error 1e-6 over that of the fastest peer (hollow: cut off there)")
    axes.figure.legend(loc="outside upper center", ncols=len(SOLVERS), frameon=False)
    axes.figure.savefig(path, dpi=130)


def _plot_profile(profile: dict[str, list[float]], path: Path) -> None:
    """The performance profile of Dolan and Moré."""
    axes = _axes(4.5)
    seconds = np.array(list(profile.values()))
    best = seconds.min(axis=0)
    ratios = seconds / np.where(np.isfinite(best), best, 1.0)
    right = 2 * ratios[np.isfinite(ratios)].max(initial=1.0)
    for label, own in zip(profile, ratios, strict=True):
        steps = np.r_[1.0, np.sort(own[np.isfinite(own)]), right]
        counts = [(own <= step).sum() for step in steps]
        axes.step(steps, counts, "--" if " " in label else "-", where="post", **_style(label))
    axes.set(xlim=(1, right), ylim=(0, 1.02 * best.size), title="Maros-Meszaros")
    axes.set(xlabel="time over that of the fastest solver", ylabel="problems at error 1e-6")
    axes.legend(loc="lower right")
    axes.figure.savefig(path, dpi=130)


def _plot_speedups(speedups: dict[str, float], path: Path) -> None:
    from matplotlib.figure import Figure

    works = sorted(speedups, key=lambda work: -speedups[work])
    ratios = 1 / np.array([speedups[work] for work in works])
    axes = Figure(figsize=(9, 3), layout="constrained").subplots()
    bars = axes.bar(works, ratios, color=np.where(ratios > 1, "C3", "C0"))
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    axes.bar_label(bars, [f"{ratio:.2f}" for ratio in ratios], fontsize=8, padding=2, bbox=backing)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set_ylim(0, 1.15 * max(ratios.max(), 1))
    axes.set_xticks(range(len(works)), works, rotation=40, ha="right", rotation_mode="anchor")
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title("duquad's time over that of the fastest peer on each model; lower is better")
    axes.figure.savefig(path, dpi=110)


def plot(groups: Sequence[Findings], folder: Path) -> None:
    times = _times(groups)
    if any(solver != OURS for by_solver in times.values() for solver in by_solver):
        _plot_times(times, folder / "race.png")
    for found in groups:
        for name, speedups in found.speedups.items():
            _plot_speedups(speedups, folder / f"{name}.png")
        if found.profile:
            _plot_profile(found.profile, folder / "profile.png")
