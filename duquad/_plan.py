"""Which schemes to try on a problem, in order, and their set-up."""

import math
from collections.abc import Iterator
from time import perf_counter
from typing import Any

from ._augmented import AugmentedProducts
from ._averaging import Averaged
from ._barrier import Barrier
from ._convexity import Semidefinite
from ._exact import ExactDual
from ._inexact import InexactDual
from ._kernels import Instance
from ._newton import AugmentedNewton
from ._options import Options
from ._products import pass_work
from ._saddle import Saddle
from ._scheme import Scheme, Unsuitable

_STRICT = ("idgm", "idfgm")
# A factor is used from the start if it costs no more than these passes over the data, and this.
_CHEAP_FACTOR_PASSES = 60
_CHEAP_FACTOR_WORK = 500_000
_NEWTON_STEPS = 30
_LAST_NEWTON_STEPS = 500
# The exact oracle holds a dense square matrix with a row for each variable and each row of G.
_EXACT_SIZE = 7000
_EXACT_VARIABLES = 2500
# Up to this size that matrix is cheaper than any set-up that looks at sparsity.
_ALWAYS_EXACT_SIZE = 500
_DENSE = 0.1


class Plan:
    """A scheme that stalls, or finds the problem unsuitable, hands over to the next."""

    def __init__(self, problem: Any, instance: Any, options: Options, method: str) -> None:
        self._arguments = problem, instance, options, method
        self.schemes: list[Scheme] = []
        self._paused: Iterator[Scheme | None] | None = None

    def scheme(self, position: int, deadline: float) -> Scheme | None:
        """The scheme at `position`, set up. None if there is none, or if time ran out first."""
        if position < len(self.schemes):
            return self.schemes[position]
        # A set-up that was paused goes on; one that an exception ended starts again.
        setup, self._paused = self._paused or _prepared(*self._arguments, len(self.schemes)), None
        for scheme in setup:
            if scheme is not None:
                self.schemes.append(scheme)
            if scheme is not None or perf_counter() >= deadline:
                self._paused = setup
                return scheme
        return None


def _prepared(
    problem: Any, instance: Any, options: Options, method: str, skipped: int
) -> Iterator[Scheme | None]:
    """`_stages`, set up, without the unsuitable ones and without the first `skipped` others."""
    first = True
    for scheme in _stages(problem, instance, options, method):
        if scheme is None:
            yield None
            continue
        if options.iterate == "average" and options.variant == "tuned":
            scheme = Averaged(scheme, scheme.name.startswith(("idfgm", "falm")))
        try:
            yield from scheme.prepare()
        except Unsuitable as reason:
            if first and not (method == "auto" and isinstance(reason, Semidefinite) and _is_tuned_qp(instance, options)):
                raise ValueError(str(reason)) from None
            continue
        first, skipped = False, skipped - 1
        if skipped < 0:
            yield scheme


def _is_tuned_qp(instance: Any, options: Options) -> bool:
    return isinstance(instance, Instance) and options.variant == "tuned"


def _stages(problem: Any, instance: Any, options: Options, method: str) -> Iterator[Scheme | None]:
    """The schemes in order, each made when it is wanted. None is a pause in the choosing."""
    if not isinstance(instance, Instance):
        yield problem._scheme(instance, options, method)
        return
    dual = "idgm" if method == "idgm" else "idfgm"
    if options.variant == "paper":
        from ._paper import PaperDual

        yield PaperDual(instance, options, dual)
        return
    augmented = "falm" if method == "falm" else "alm"
    strict = method in _STRICT
    if options.factorize is False:
        if strict:
            yield InexactDual(instance, options, dual, None)
        else:
            yield AugmentedProducts(instance, options, augmented, None)
        return
    exact = method not in ("alm", "falm") and options.rho is None and suits_exact_oracle(instance)
    if exact:
        yield ExactDual(instance, options, dual)
    saddle = Saddle(instance)
    leads = method in ("alm", "falm")
    if strict and not exact:
        yield InexactDual(instance, options, dual, saddle)
    elif options.factorize == "auto" and not exact:
        budget = _CHEAP_FACTOR_PASSES * pass_work(instance) + _CHEAP_FACTOR_WORK
        if not (yield from saddle.costs_at_most(budget)):
            leads = False
            yield AugmentedProducts(instance, options, augmented, saddle)
    if options.rho is None:
        # Newton's method is quickest near a solution, and the barrier far from one.
        yield AugmentedNewton(instance, options, saddle, augmented, _NEWTON_STEPS, not leads)
        yield Barrier(instance, options, saddle, augmented)
    patience = _LAST_NEWTON_STEPS if options.rho is None else math.inf
    yield AugmentedNewton(instance, options, saddle, augmented, patience)
    yield AugmentedProducts(instance, options, augmented, None)


def suits_exact_oracle(instance: Instance) -> bool:
    n, p = instance.n, instance.p
    if n + p <= _ALWAYS_EXACT_SIZE:
        return True
    entries = instance.Q.entries + instance.G.entries
    return (
        n <= _EXACT_VARIABLES
        and n + p <= _EXACT_SIZE
        and p <= 1000 + 10 * n
        and entries >= _DENSE * n * (n + p)
    )
