"""`iterate="average"` for the tuned schemes."""

from collections.abc import Iterator
from typing import Any

from .._kernels import Measures
from .._problem.scheme import Scheme
from .._problem.types import Array


class Averaged(Scheme):
    """Reports the weighted average of another scheme's iterates, as in the paper's (11).

    An average over all iterates never forgets the first ones, so it converges sublinearly even
    where they converge linearly. This one starts again whenever it spans a third of the run.
    """

    def __init__(self, scheme: Scheme, accelerated: bool) -> None:
        super().__init__(scheme.instance, scheme.options)
        self._scheme = scheme
        self._accelerated = accelerated
        self.name, self.restatement = scheme.name, scheme.restatement
        self.is_barrier = scheme.is_barrier
        self._forget()

    @property
    def pending(self) -> Iterator[Any] | None:
        return self._scheme.pending

    @pending.setter
    def pending(self, work: Iterator[Any] | None) -> None:
        self._scheme.pending = work

    def _forget(self) -> None:
        self._steps = self._span = 0
        self._scheme.inner = 0
        self.stalled = self._scheme.stalled = False

    def start(self, warm: bool) -> None:
        self._forget()
        self._scheme.start(warm)

    def resume(self) -> None:
        self._forget()
        self._scheme.resume()

    def advance(self, limit: int) -> int:
        scheme = self._scheme
        steps = scheme.advance(limit if scheme.on_working_set else 1)
        self.inner, self.stalled, self.has_point = scheme.inner, scheme.stalled, scheme.has_point
        self.has_conflict = scheme.has_conflict
        if steps and not scheme.on_working_set:
            self._absorb()
        return steps

    def _absorb(self) -> None:
        self._steps += 1
        self._span = self._span + 1 if 3 * self._span < self._steps else 1
        if self._span == 1:
            self._average = self.instance.point()
            return
        share = 2 / (self._span + 1) if self._accelerated else 1 / self._span
        for average, iterate in zip(self._average, self.instance.point(), strict=True):
            # In this form a variable that stays on a bound stays exactly on it.
            average += share * (iterate - average)
        self.instance.place(*self._average)

    def assess(self) -> tuple[float, Measures]:
        return self._scheme.assess()

    def dual_ray(self) -> Array | None:
        return self._scheme.dual_ray()

    def primal_ray(self) -> Array | None:
        return self._scheme.primal_ray()
