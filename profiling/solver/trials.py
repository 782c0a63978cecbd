"""The timed work: a cold solve, a warm loop or a batch, with the error of what came back."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ..problems.case import Case
from ..problems.families import Vectors
from .peers import Entrant


class Sample(NamedTuple):
    seconds: np.ndarray  # one entry, or one for each step of a loop
    error: float


Run = Callable[[], Sample]
Trial = Callable[[Entrant, float], Run]  # does the untimed preparation for one tolerance


def objective(case: Case, x: np.ndarray) -> Any:
    return np.sum(x * ((case.Q @ x.T).T / 2 + case.q), axis=-1) + case.constant


def error(case: Case, point: Any) -> float:
    """max(|f − f*|/(1 + |f*|), violation/(1 + max(|Gx|, |x|))); the worst, if `case` is stacked."""
    x = np.asarray(point, dtype=np.float64)
    if x.shape != case.q.shape or not np.isfinite(x).all():
        return np.inf
    assert case.optimum is not None
    Gx = x[..., :0] if case.G is None else (case.G @ x.T).T
    sides = ((1, Gx, case.upper), (-1, Gx, case.lower), (1, x, case.ub), (-1, x, case.lb))
    excess = [sign * (value - bound) for sign, value, bound in sides if bound is not None]
    violation = np.concatenate([x[..., :0], *excess], axis=-1).max(axis=-1, initial=0.0)
    size = np.abs(np.concatenate([Gx, x], axis=-1)).max(axis=-1)
    suboptimality = np.abs(objective(case, x) - case.optimum) / (1 + np.abs(case.optimum))
    return float(np.maximum(suboptimality, violation / (1 + size)).max())


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = perf_counter()
    outcome = work()
    return perf_counter() - start, outcome


def cold(case: Case) -> Trial:
    def prepare(entrant: Entrant, tolerance: float) -> Run:
        solve = entrant.prepare(case, tolerance).solve

        def run() -> Sample:
            seconds, x = timed(solve)
            return Sample(np.array([seconds]), error(case, x))

        return run

    return prepare


def _stack(cases: list[Case]) -> Any:
    names = (*Vectors._fields, "optimum")
    stacked: dict[str, Any] = {name: np.array([getattr(c, name) for c in cases]) for name in names}
    return replace(cases[0], **stacked)


def _rows(stacked: Any) -> list[Vectors]:
    return list(map(Vectors, stacked.q, stacked.lower, stacked.upper))


def warm(cases: list[Case]) -> Trial:
    """The first problem is set up and solved untimed; each later one is a timed step."""
    stacked = _stack(cases[1:])

    def prepare(entrant: Entrant, tolerance: float) -> Run:
        adapter = entrant.prepare(cases[0], tolerance)
        steps = [adapter.translate(vectors) for vectors in _rows(stacked)]

        def run() -> Sample:
            adapter.start()
            step, points, seconds = adapter.step, np.empty_like(stacked.q), np.empty(len(steps))
            for k, arguments in enumerate(steps):
                start = perf_counter()
                x = step(*arguments)
                seconds[k] = perf_counter() - start
                points[k] = x
            return Sample(seconds, error(stacked, points))

        return run

    return prepare


def batch(cases: list[Case]) -> Trial:
    stacked = _stack(cases)
    vectors = Vectors(stacked.q, stacked.lower, stacked.upper)

    def prepare(entrant: Entrant, tolerance: float) -> Run:
        adapter = entrant.prepare(cases[0], tolerance)
        translated = [adapter.translate(row) for row in _rows(stacked)]

        def run() -> Sample:
            seconds, points = timed(lambda: adapter.batch(vectors, translated))
            return Sample(np.array([seconds]), error(stacked, points))

        return run

    return prepare
