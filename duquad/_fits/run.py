"""One solve of a fit: its options, its limits, what the user sees of it, and its result."""

import math
from copy import deepcopy
from dataclasses import fields
from functools import lru_cache, partial
from inspect import signature
from time import perf_counter
from typing import Any, NamedTuple, Protocol

from .._problem.options import Options, choice, refuse_unknown
from .._problem.qp import QP
from .._problem.result import Progress, Result, Status
from .._problem.types import Array, Point
from .._solver.driver import Solver
from .._solver.methods import solve
from .._solver.monitor import Monitor

_PARAMETERS = signature(Solver).parameters
_DEFAULTS = {field.name: _PARAMETERS[field.name].default for field in fields(Options)}
_METHODS = ("auto", "idgm", "idfgm", "alm", "falm")


class Measured(Protocol):
    """A point and its measures."""

    @property
    def point(self) -> Point: ...
    @property
    def objective(self) -> float: ...
    @property
    def violation(self) -> float: ...
    @property
    def stationarity(self) -> float: ...
    @property
    def gap(self) -> float: ...


class Iterate(NamedTuple):
    point: Point
    objective: float
    violation: float
    stationarity: float
    gap: float


def _checked(method: Any = "auto", **given: Any) -> tuple[str, Options]:
    refuse_unknown(name for name in given if name not in _DEFAULTS)
    method = method.lower() if isinstance(method, str) else method
    choice(method, "method", _METHODS)
    options = Options(**_DEFAULTS | given)
    options.check(method)
    if options.variant == "paper":
        raise ValueError('variant="paper" needs the entries of A\'A; give it a QP')
    return method, options


# Checking takes as long as a small fit.
_remembered = lru_cache(maxsize=64, typed=True)(_checked)


class Run:
    """It is over once it has a status."""

    status: Status | None = None
    certificate: Array | None = None
    outer = inner = 0
    # The latest point, and the method that gave it.
    latest: Measured
    name = "fit"
    _monitor: Any = None

    def __init__(self, given: dict[str, Any]) -> None:
        self._began = self._started = perf_counter()
        self._given = given
        try:
            # The cache must not keep a callback alive, and cannot hold an unhashable value.
            self.method, self.options = (_checked if "callback" in given else _remembered)(**given)
        except TypeError:
            self.method, self.options = _checked(**given)
        limit = self.options.time_limit
        self._deadline = math.inf if limit is None else self._began + limit

    def start(self, fit: object) -> None:
        options = self.options
        if options.history or options.verbose or options.callback is not None:
            self._monitor = Monitor(fit, options)
        self._started = perf_counter()

    def enter(self, scheme: str, start: Measured) -> None:
        self.name, self.latest = self._name_of(scheme), start
        if self.is_late():
            self.status = Status.time_limit

    def _name_of(self, scheme: str) -> str:
        return f"{'fit' if self.method == 'auto' else self.method}/{scheme}"

    def wants_point(self) -> bool:
        """Whether the outer iteration that ends now must be noted with its point."""
        is_last = self.outer + 1 >= self.options.max_outer or self.is_late()
        return is_last or self._monitor is not None

    def is_late(self) -> bool:
        return perf_counter() >= self._deadline

    def note(self, latest: Measured, is_solved: bool) -> None:
        """An outer iteration has ended at this point."""
        self.outer += 1
        self.conclude(latest, is_solved, self._monitor is not None and self._show(latest))

    def conclude(self, latest: Measured, is_solved: bool, is_stopped: bool = False) -> None:
        self.latest = latest
        if is_solved:
            self.status = Status.solved
        elif is_stopped:
            self.status = Status.stopped
        elif self.outer >= self.options.max_outer:
            self.status = Status.max_iterations
        elif self.is_late():
            self.status = Status.time_limit

    def _show(self, latest: Measured) -> bool:
        """True if the callback asks to stop."""
        counts = self.outer, self.inner, perf_counter() - self._started
        return self._monitor.observe(self.name, partial(deepcopy, latest.point), *counts, latest)

    def solve_aside(
        self, qp: QP, origin: Array, y0: Array | None, most: float, surplus: float
    ) -> Result:
        """Solve a QP in the run's limits and `most` steps.

        Its first variables are x - origin, and its objective is the fit's plus `surplus`.
        """
        outer, inner, n, p = self.outer, self.inner, origin.size, self.latest.point[1].size
        self.name = self._name_of("qp")

        def relay(progress: Progress) -> bool:
            assert progress.x is not None and progress.y is not None
            self.outer = outer + progress.outer_iterations
            self.inner = inner + progress.inner_iterations
            point = origin + progress.x[:n], progress.y[:p], origin
            residuals = progress.primal_residual, progress.dual_residual, progress.gap
            return self._show(Iterate(point, progress.objective - surplus, *residuals))

        own: dict[str, Any] = {
            "history": False,
            "verbose": False,
            "callback": None if self._monitor is None else relay,
            "max_outer": int(min(self.options.max_outer - outer, most)),
            "time_limit": max(self._deadline - perf_counter(), 0.0),
        }
        if self.options.factorize is True and qp._kernel_Q.operator is not None:
            own["factorize"] = "auto"
        result = solve(qp, y0=y0, **self._given | own)
        self.outer, self.inner = outer + result.outer_iterations, inner + result.inner_iterations
        self.name = result.method
        return result

    def result(self) -> Result:
        latest = self.latest
        result = Result(
            *latest.point, latest.objective, self.status or Status.numerical_error,
            latest.violation, latest.stationarity, latest.gap, self.outer, self.inner,
            self._started - self._began, perf_counter() - self._started, self.name,
            None, self.certificate,
        )  # fmt: skip
        if self._monitor is not None:
            result.history = self._monitor.history
            self._monitor.close(result)
        return result
