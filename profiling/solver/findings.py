"""What a group of the race hands back: rows judged against targets, times and raw numbers."""

import json
from dataclasses import asdict, dataclass, field
from math import inf, isfinite
from pathlib import Path
from typing import Any, NamedTuple

from .isolation import CUT_OFF


class Time(NamedTuple):
    """With `failure` set, `seconds` is a lower bound (cut off) or infinite."""

    seconds: float
    failure: str = ""

    def __str__(self) -> str:
        if not isfinite(self.seconds):
            return self.failure.partition(":")[0]
        units = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
        size, unit = next((u for u in units if self.seconds >= 0.9995 * u[0]), units[-1])
        return f"{'> ' if self.failure else ''}{self.seconds / size:.3g} {unit}"


NOT_RUN = Time(inf, "not run")


class Row(NamedTuple):
    work: str
    ours: str
    against: str = ""
    theirs: str = ""
    ratio: str = ""
    target: str = ""
    verdict: str = ""


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def compare(work: str, ours: Time, against: str, theirs: Time, target: float | None) -> Row:
    """The row for "our time is at most `target` times theirs"."""
    row = Row(work, str(ours), against, str(theirs), target=f"≤ {target:g}×" if target else "")
    if ours.failure:
        return row if ours == NOT_RUN else row._replace(verdict=verdict(False))
    if not isfinite(theirs.seconds):
        return row
    ratio, is_bound = ours.seconds / theirs.seconds, theirs.failure == CUT_OFF
    figure = f"{ratio:.3g}" if ratio < 1000 else f"{ratio:.0f}"
    row = row._replace(ratio=f"{'< ' if is_bound else ''}{figure}×")
    if target is None:
        return row
    return row._replace(
        verdict="unknown" if is_bound and ratio > target else verdict(ratio <= target)
    )


@dataclass
class Findings:
    rows: list[Row] = field(default_factory=list)
    times: dict[str, dict[str, Time]] = field(default_factory=dict)  # by work, then by solver
    profile: dict[str, list[float]] = field(default_factory=dict)  # by solver, a time a problem
    speedups: dict[str, dict[str, float]] = field(default_factory=dict)  # by chart, then by work
    notes: list[str] = field(default_factory=list)
    raw: dict[str, Any] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        text = json.dumps(asdict(self), indent=1, default=lambda array: array.tolist())
        path.write_text(text, encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "Findings":
        found = cls(**json.loads(path.read_text(encoding="utf-8")))
        found.rows = [Row(*row) for row in found.rows]
        for times in found.times.values():
            times.update({solver: Time(*time) for solver, time in times.items()})
        return found
