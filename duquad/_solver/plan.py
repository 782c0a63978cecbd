"""Which schemes to try on a problem, in order, and their set-up."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from time import perf_counter
from typing import Any, TypeAlias

from .._kernels import Instance
from .._linalg.convexity import Semidefinite
from .._linalg.kkt import KKTSystem, TooLarge, require_convex
from .._linalg.low_rank import LowRankSystem
from .._problem.options import Options
from .._problem.protocols import Problem, ProblemWithScheme
from .._problem.qp import QP
from .._problem.scheme import Scheme, Unsuitable
from .._schemes.averaging import Averaged
from .._schemes.exact import ExactDual
from .._schemes.factored.barrier import Barrier
from .._schemes.factored.newton import AugmentedNewton, FirstNewton
from .._schemes.low_rank import LowRankNewton
from .._schemes.products.augmented import AugmentedProducts
from .._schemes.products.inexact import InexactDual

# The exact oracle holds a dense square matrix with a row for each variable and each row of G.
_EXACT_SIZE = 7000
_EXACT_VARIABLES = 2500
# Up to this size any factor is cheap, and that matrix pays if the solver is used again.
_SMALL_SIZE = 500
_DENSE = 0.1
# With a singular Q a cold start takes a step for each active row. Beyond this many variables the
# barrier is quicker, and the exact oracle is kept for guesses, up to the second size.
_COLD_SINGULAR_VARIABLES, _WARM_SINGULAR_SIZE = 64, 1500
# The same for a full Q, whose curvature keeps most rows inactive and whose factor is dear.
_COLD_FULL_VARIABLES = 120
# The same for sparse data, where the barrier's factor is cheap.
_COLD_SPARSE_VARIABLES = 100
_LATER_NEWTON_STEPS = 300
# Where factorizations have failed, products seldom succeed.
_LAST_PRODUCT_STEPS = 20_000

Stage: TypeAlias = Callable[["Plan"], Scheme | None]


class Plan:
    """A scheme that stalls, or finds the problem unsuitable, hands over to the next."""

    # The scheme on the exact oracle, once it is set up.
    exact: ExactDual | None = None
    _kkt: KKTSystem | None = None
    _paused: tuple[int, Scheme, Iterable[None]] | None = None

    def __init__(self, problem: Problem, instance: Any, options: Options, method: str) -> None:
        self.problem, self.instance, self.options, self.method = problem, instance, options, method
        # By position, for the stages that have been reached. None where a stage does not suit.
        self.schemes: dict[int, Scheme | None] = {}
        self._stages: tuple[Stage, ...]
        if not isinstance(problem, QP):
            self._stages = (_own_scheme,)
        elif options.variant == "paper":
            problem._require_entries('variant="paper"')
            self._stages = (_paper,)
        elif instance.has_operator:
            if options.factorize is True:
                problem._require_entries("factorize=True")
            self._stages = _ON_OPERATORS if options.factorize else _PRODUCTS
        else:
            self._stages = _ALL if options.factorize else _PRODUCTS

    def next_scheme(self, first: int, is_cold: bool, deadline: float) -> tuple[int, Scheme | None]:
        """The first scheme that suits from this position on, set up, and its position.

        None if there is none, or if time ran out first.
        """
        if not first and (scheme := self.schemes.get(0)) is not None:
            return 0, scheme
        for position in range(first, len(self._stages)):
            if is_cold and self._stages[position] in _FOR_GUESSES:
                continue
            if position not in self.schemes and not self._set_up(position, deadline):
                break
            if (scheme := self.schemes[position]) is not None:
                return position, scheme
        return len(self._stages), None

    def leads(self, position: int) -> bool:
        """Whether a solve from a guess would start there."""
        return not position or all(self.schemes.get(k, True) is None for k in range(position))

    def keep_only_exact(self) -> None:
        """Forget what was set up for other matrices."""
        if self._kkt is not None or len(self.schemes) > 2:
            self._kkt = self._paused = None
            self.schemes = {k: s for k, s in self.schemes.items() if k < len(_EXACT)}

    def _set_up(self, position: int, deadline: float) -> bool:
        """False if time ran out. A paused set-up goes on; one that an exception ended restarts."""
        paused, self._paused = self._paused, None
        scheme: Scheme | None
        try:
            if paused is not None and paused[0] == position:
                _, scheme, work = paused
            else:
                scheme = self._stages[position](self)
                work = () if scheme is None else scheme.prepare()
            for _ in work:
                if perf_counter() >= deadline:
                    assert scheme is not None
                    self._paused = position, scheme, work
                    return False
        except Unsuitable as reason:
            if not any(self.schemes.values()) and self._is_final(reason):
                raise ValueError(str(reason)) from None
            scheme = None
        if scheme is not None:
            if type(scheme) is ExactDual:
                self.exact = scheme
            if self.options.iterate == "average" and self.options.variant == "tuned":
                scheme = Averaged(scheme, scheme.name.startswith(("idfgm", "falm")))
        self.schemes[position] = scheme
        return True

    def _is_final(self, reason: Unsuitable) -> bool:
        if isinstance(reason, Semidefinite):
            is_final = self.method in ("idgm", "idfgm") or len(self._stages) == 1
            if is_final and self.options.factorize and len(self._stages) > 1:
                # An indefinite Q has a message of its own.
                with suppress(TooLarge):
                    require_convex(self.instance.Q)
            return is_final
        return isinstance(reason, TooLarge) and self.options.factorize is True

    @property
    def kkt(self) -> KKTSystem:
        if self._kkt is None:
            self._kkt = KKTSystem(self.instance.Q, self.instance.G, self.exact is not None)
        return self._kkt

    @property
    def fallback(self) -> KKTSystem | LowRankSystem | None:
        """What products alone give way to, when it promises to be quicker."""
        if self._stages is _ON_OPERATORS:
            return LowRankSystem.of(self.instance) if self.options.rho is None else None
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


def _is_dense(instance: Instance) -> bool:
    n, p = instance.n, instance.p
    fits = n <= _EXACT_VARIABLES and n + p <= _EXACT_SIZE and p <= 1000 + 10 * n
    return fits and instance.Q.entries + instance.G.entries >= _DENSE * n * (n + p)


def _exact_scheme(plan: Plan, takes_singular: bool) -> Scheme | None:
    method, options = plan.method, plan.options
    if options.rho is not None:
        return None
    if method == "auto":
        return ExactDual(plan.instance, options, "idfgm", "alm" if takes_singular else None)
    if method in ("idgm", "idfgm"):
        return ExactDual(plan.instance, options, method, None)
    if options.factorize is True:
        return None
    return ExactDual(plan.instance, options, method, method if takes_singular else None)


def _exact(plan: Plan) -> Scheme | None:
    instance = plan.instance
    n = instance.n
    is_small = n + instance.p <= _SMALL_SIZE
    if (is_small and (n <= _COLD_SPARSE_VARIABLES or plan.method[0] == "i")) or _is_dense(instance):
        takes_singular = n <= _COLD_SINGULAR_VARIABLES or (
            n <= _COLD_FULL_VARIABLES and not (instance.Q.is_sparse or instance.Q.is_diagonal())
        )
        return _exact_scheme(plan, takes_singular)
    return None


def _warm_exact(plan: Plan) -> Scheme | None:
    """A working set is the best warm start, also where it is slow to find."""
    size = plan.instance.n + plan.instance.p
    fits = size <= _SMALL_SIZE or (size <= _WARM_SINGULAR_SIZE and _is_dense(plan.instance))
    return _exact_scheme(plan, True) if fits and plan.exact is None else None


def _dual_products(plan: Plan) -> Scheme | None:
    if plan.exact is not None or plan.method not in ("idgm", "idfgm"):
        return None
    return InexactDual(plan.instance, plan.options, plan.method, plan.fallback)


def _augmented_products(plan: Plan) -> Scheme | None:
    instance, factorize = plan.instance, plan.options.factorize
    is_small = factorize and instance.n + instance.p <= _SMALL_SIZE and not instance.has_operator
    if is_small or factorize is True or any(plan.schemes.values()):
        return None
    return AugmentedProducts(plan.instance, plan.options, plan.augmented_method, plan.fallback)


def _low_rank(plan: Plan) -> Scheme | None:
    if not isinstance(system := plan.fallback, LowRankSystem):
        return None
    return LowRankNewton(plan.instance, plan.options, system, plan.augmented_method)


def _first_newton(plan: Plan) -> Scheme | None:
    """Newton's method is quickest near a solution, and the barrier far from one."""
    if plan.options.rho is not None or plan.exact is not None:
        return None
    return FirstNewton(plan.instance, plan.options, plan.kkt, plan.augmented_method)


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
    scheme = AugmentedProducts(plan.instance, plan.options, plan.augmented_method, None)
    if plan.kkt.is_ready or isinstance(plan.fallback, LowRankSystem):
        scheme.patience = _LAST_PRODUCT_STEPS
    return scheme


_EXACT = (_exact, _warm_exact)
_PRODUCTS = (_dual_products, _augmented_products)
_FACTORS = (_first_newton, _barrier, _later_newton, _fresh_newton)
_ALL = (*_EXACT, *_PRODUCTS, *_FACTORS, _last_products)
_ON_OPERATORS = (*_PRODUCTS, _low_rank, _last_products)
# A solve that began with no guess passes over these.
_FOR_GUESSES = (_warm_exact, _first_newton)
