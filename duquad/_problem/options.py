"""A solver's options, checked."""

import difflib
import math
import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, Literal

from .result import Progress

EPS = 1e-6
MAX_OUTER = 100_000
MAX_INNER = 10_000


@dataclass(slots=True)
class Options:
    """Never changed once it is checked."""

    eps: float
    eps_rel: float
    iterate: Literal["last", "average"]
    variant: Literal["tuned", "paper"]
    delta: float | None
    max_outer: int
    max_inner: int
    time_limit: float | None
    factorize: bool | Literal["auto"]
    history: bool
    verbose: bool
    callback: Callable[[Progress], Any] | None
    threads: int
    f_star: float | None
    rho: float | None
    presolve: bool = True

    def check(self, method: str) -> None:
        self.eps, self.eps_rel = number(self.eps, "eps", 0.0), number(self.eps_rel, "eps_rel", 0.0)
        # The kernels count in machine integers, and no solve gets that far.
        self.max_outer = min(count(self.max_outer, "max_outer"), sys.maxsize)
        self.max_inner = min(count(self.max_inner, "max_inner"), sys.maxsize)
        self.threads = thread_count(self.threads)
        choice(self.iterate, "iterate", ("last", "average"))
        choice(self.variant, "variant", ("tuned", "paper"))
        choice(self.factorize, "factorize", ("auto", True, False))
        choice(self.presolve, "presolve", (True, False))
        if self.factorize != "auto":
            self.factorize = bool(self.factorize)
        if not self.eps and (not self.eps_rel or self.variant == "paper"):
            raise ValueError("eps is 0, and no other tolerance applies; it must be positive")
        if self.time_limit is not None:
            unlimited = isinstance(self.time_limit, float) and self.time_limit == math.inf
            self.time_limit = None if unlimited else number(self.time_limit, "time_limit", 0.0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
        if self.delta is not None:
            self.delta = positive(self.delta, "delta")
        if self.rho is not None:
            self.rho = positive(self.rho, "rho")
            if method in ("idgm", "idfgm") or self.variant == "paper":
                raise ValueError("rho is the penalty of ALM and FALM; the other methods have none")
        if self.f_star is not None:
            self.f_star = number(self.f_star, "f_star")
            if self.variant != "paper":
                raise ValueError('f_star is used only by variant="paper"')
        if self.variant == "paper":
            if method in ("alm", "falm"):
                raise ValueError('variant="paper" exists only for IDGM and IDFGM')
            if self.factorize is True:
                raise ValueError('variant="paper" never factorizes; leave factorize out')


def checked(method: str, *values: Any) -> Options:
    options = Options(*values)
    options.check(method)
    return options


# Checking takes a tenth of a small solve, so solvers with the same options share one object.
remembered = lru_cache(maxsize=64, typed=True)(checked)


def number(value: Any, name: str, least: float = -math.inf) -> float:
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a number, not {value!r}")
    try:
        result = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a double") from None
    if not (result >= least and math.isfinite(result)):
        bound = f" and at least {least:g}" if least > -math.inf else ""
        raise ValueError(f"{name} must be finite{bound}, not {value!r}")
    return result


def positive(value: Any, name: str) -> float:
    if number(value, name) <= 0.0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return float(value)


def count(value: Any, name: str) -> int:
    if type(value) is not int:
        whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not whole:
            raise TypeError(f"{name} must be a whole number, not {value!r}")
        value = int(value)
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return value


def thread_count(value: Any) -> int:
    """More threads than processors gain nothing, and OpenMP ends the process if it lacks one."""
    if isinstance(value, Integral) and value == -1:
        return _processors()
    threads = count(value, "threads")
    return threads if threads == 1 else min(threads, _processors())


def _processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def choice(value: Any, name: str, allowed: tuple) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def refuse_unknown(names: Iterable[str]) -> None:
    known = [field.name for field in fields(Options)]
    for name in names:
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(known)}"
        raise TypeError(f"unknown option {name!r}; {hint}")
