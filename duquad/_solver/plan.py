"""Which schemes to try on a problem, in order, and their set-up."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from time import perf_counter
from typing import Any

from .._linalg.convexity import Semidefinite
from .._linalg.kkt import KKTSystem, TooLarge
from .._problem.options import Options
from .._problem.protocols import Problem, ProblemWithScheme
from .._problem.qp import QP
from .._problem.scheme import Scheme, Unsuitable
from .._schemes.averaging import Averaged
from .._schemes.exact import ExactDual
from .._schemes.factored.barrier import Barrier
from .._schemes.factored.newton import AugmentedNewton, FirstNewton
from .._schemes.products.augmented import AugmentedProducts
from .._schemes.products.inexact import InexactDual

# The exact oracle holds a dense square matrix with a row for each variable and each row of G.
_EXACT_SIZE = 7000
_EXACT_VARIABLES = 2500
# Up to this size that matrix is cheaper than any set-up that looks at sparsity.
_ALWAYS_EXACT_SIZE = 500
_DENSE = 0.1
_LATER_NEWTON_STEPS = 300


class Plan:
    """A scheme that stalls, or finds the problem unsuitable, hands over to the next."""

    def __init__(self, problem: Problem, instance: Any, options: Options, method: str) -> None:
        self.problem, self.instance, self.options, self.method = problem, instance, options, method
        self.schemes: list[Scheme] = []
        self._next_stage = 0
        self._paused: tuple[Scheme, Iterable[None]] | None = None
        self._stages: tuple[Callable[[Plan], Scheme | None], ...]
        if not isinstance(problem, QP):
            self._stages = (_own_scheme,)
        elif options.variant == "paper":
            self._stages = (_paper,)
        else:
            self._stages = _ALL if options.factorize else _PRODUCTS

    def scheme(self, position: int, deadline: float) -> Scheme | None:
        """The scheme at `position`, set up. None if there is none, or if time ran out first."""
        schemes = self.schemes
        while position >= len(schemes):
            if self._next_stage == len(self._stages):
                return None
            # A set-up that was paused goes on; one that an exception ended starts again.
            setup, self._paused = self._paused or self._begin_stage(), None
            if setup is not None:
                try:
                    for _ in setup[1]:
                        if perf_counter() >= deadline:
                            self._paused = setup
                            return None
                    schemes.append(setup[0])
                except Unsuitable as reason:
                    if not schemes and self._is_final(reason):
                        raise ValueError(str(reason)) from None
            self._next_stage += 1
        return schemes[position]

    def _begin_stage(self) -> tuple[Scheme, Iterable[None]] | None:
        scheme = self._stages[self._next_stage](self)
        if scheme is None:
            return None
        if self.options.iterate == "average" and self.options.variant == "tuned":
            scheme = Averaged(scheme, scheme.name.startswith(("idfgm", "falm")))
        return scheme, scheme.prepare()

    def _is_final(self, reason: Unsuitable) -> bool:
        if isinstance(reason, Semidefinite):
            return self.method != "auto" or len(self._stages) == 1
        return isinstance(reason, TooLarge) and self.options.factorize is True

    @cached_property
    def kkt(self) -> KKTSystem:
        return KKTSystem(self.instance)

    @property
    def fallback(self) -> KKTSystem | None:
        """What products alone give way to, when it promises to be quicker."""
        return self.kkt if self.options.factorize else None

    @property
    def dual_method(self) -> str:
        return "idgm" if self.method == "idgm" else "idfgm"

    @property
    def augmented_method(self) -> str:
        return "falm" if self.method == "falm" else "alm"


def _own_scheme(plan: Plan) -> Scheme:
    assert isinstance(plan.problem, ProblemWithScheme)
    return plan.problem._scheme(plan.instance, plan.options, plan.method)


def _paper(plan: Plan) -> Scheme:
    from .._schemes.paper import PaperDual

    return PaperDual(plan.instance, plan.options, plan.dual_method)


def _exact(plan: Plan) -> Scheme | None:
    instance = plan.instance
    if plan.method in ("alm", "falm") or plan.options.rho is not None:
        return None
    n, p = instance.n, instance.p
    if n + p <= _ALWAYS_EXACT_SIZE or (
        n <= _EXACT_VARIABLES
        and n + p <= _EXACT_SIZE
        and p <= 1000 + 10 * n
        and instance.Q.entries + instance.G.entries >= _DENSE * n * (n + p)
    ):
        return ExactDual(instance, plan.options, plan.dual_method)
    return None


def _dual_products(plan: Plan) -> Scheme | None:
    if plan.schemes or plan.method not in ("idgm", "idfgm"):
        return None
    return InexactDual(plan.instance, plan.options, plan.method, plan.fallback)


def _augmented_products(plan: Plan) -> Scheme | None:
    if plan.schemes or plan.options.factorize is True:
        return None
    return AugmentedProducts(plan.instance, plan.options, plan.augmented_method, plan.fallback)


def _first_newton(plan: Plan) -> Scheme | None:
    """Newton's method is quickest near a solution, and the barrier far from one."""
    if plan.options.rho is not None:
        return None
    scheme = FirstNewton(plan.instance, plan.options, plan.kkt, plan.augmented_method)
    scheme.needs_guess = plan.method not in ("alm", "falm") or bool(plan.schemes)
    return scheme


def _barrier(plan: Plan) -> Scheme | None:
    if plan.options.rho is not None:
        return None
    return Barrier(plan.instance, plan.options, plan.kkt, plan.augmented_method)


def _later_newton(plan: Plan) -> Scheme:
    return _newton(plan, _LATER_NEWTON_STEPS if plan.options.rho is None else math.inf)


def _fresh_newton(plan: Plan) -> Scheme:
    """With no interior, the barrier's multipliers grow until rounding swamps the residuals."""
    scheme = _newton(plan, _LATER_NEWTON_STEPS)
    scheme.forgets_multipliers = True
    return scheme


def _newton(plan: Plan, steps: float) -> AugmentedNewton:
    return AugmentedNewton(plan.instance, plan.options, plan.kkt, plan.augmented_method, steps)


def _last_products(plan: Plan) -> Scheme:
    return AugmentedProducts(plan.instance, plan.options, plan.augmented_method, None)


_PRODUCTS = (_dual_products, _augmented_products)
_FACTORS = (_first_newton, _barrier, _later_newton, _fresh_newton)
_ALL = (_exact, *_PRODUCTS, *_FACTORS, _last_products)
