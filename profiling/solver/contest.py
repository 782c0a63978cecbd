"""Find each entrant's tolerance, then time the entrants in turns."""

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from .isolation import CUT_OFF, deadline, isolated
from .peers import OURS, Entrant
from .trials import Run, Trial

WANTED_ERROR = 1e-6
REFERENCE_TOLERANCE = 1e-10
LADDER = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
INACCURATE = "inaccurate"

_LOOSER = (1e-2, 1e-1)
_LONGEST_RUN = 60.0
_SHORTEST_CAP = 1.5
_CAP_OVER_BEST = 1.5
_FEWEST_TURNS, _MOST_TURNS = 2, 200

K = TypeVar("K")


@dataclass
class Outcome:
    """With `failure` empty, the least time of each step; when cut off, the cap; else infinity."""

    seconds: np.ndarray
    failure: str = ""
    tolerance: float | None = None
    error: float | None = None
    runs: int = 1

    @property
    def total(self) -> float:
        return float(self.seconds.sum())


def in_turns(runs: Mapping[K, Callable[[], Any]], budget: float) -> dict[K, list[Any]]:
    """Call each in turn, so that a slow spell of the machine falls on all, for about `budget` s."""
    results: dict[K, list[Any]] = {key: [] for key in runs}
    end = perf_counter() + budget
    gc.disable()
    try:
        for turn in range(_MOST_TURNS):
            if turn >= _FEWEST_TURNS and perf_counter() > end:
                break
            for key, run in runs.items():
                start = perf_counter()
                results[key].append(run())
                if perf_counter() - start < 0.01:  # once more, now that its code is in the cache
                    results[key].append(run())
    finally:
        gc.enable()
    return results


def _climb(trial: Trial, entrant: Entrant, cap: float) -> Iterator[Outcome]:
    """Accurate outcomes only, each at a looser tolerance than the one before."""

    def attempt(tolerance: float) -> Outcome | None:
        run = trial(entrant, tolerance)
        with deadline(cap):
            seconds, error = run()
        return Outcome(seconds, "", tolerance, error) if error <= WANTED_ERROR else None

    if first := next(filter(None, map(attempt, LADDER)), None):
        yield first
        if first.tolerance == LADDER[0]:
            yield from filter(None, map(attempt, _LOOSER))


def _qualify(trial: Trial, entrant: Entrant, cap: float) -> Outcome:
    accurate, failure = isolated(partial(_climb, trial, entrant, cap))
    if accurate:
        return accurate[-1]
    return Outcome(np.array([cap if failure == CUT_OFF else np.inf]), failure or INACCURATE)


def contest(
    trial: Trial, entrants: Sequence[Entrant], budget: float, shortest_cap: float = _SHORTEST_CAP
) -> dict[Entrant, Outcome]:
    """Each entrant's time at the loosest tolerance of the ladder that gives the wanted error."""
    outcomes: dict[Entrant, Outcome] = {}
    peer_cap = _LONGEST_RUN
    for entrant in entrants:
        is_peer = entrant.solver != OURS
        outcomes[entrant] = found = _qualify(trial, entrant, peer_cap if is_peer else _LONGEST_RUN)
        if is_peer and not found.failure:
            peer_cap = min(peer_cap, max(shortest_cap, _CAP_OVER_BEST * found.total))

    runs: dict[Entrant, Run] = {
        entrant: trial(entrant, found.tolerance)
        for entrant, found in outcomes.items()
        if found.tolerance and not found.failure
        if entrant.solver == OURS or found.total <= peer_cap
    }
    for entrant, samples in in_turns(runs, budget).items():
        found = outcomes[entrant]
        found.seconds = np.min([found.seconds, *(sample.seconds for sample in samples)], axis=0)
        found.error = float(np.max([sample.error for sample in samples]))
        found.runs += len(samples)
        if not found.error <= WANTED_ERROR:
            found.seconds, found.failure = np.array([np.inf]), INACCURATE
    return outcomes
