"""Which schemes to try on a problem, in order, and their set-up."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from time import perf_counter
from typing import Any, TypeAlias

from .._kernels import Instance
from .._linalg.convexity import Semidefinite, variable_units
from .._linalg.kkt import KKTSystem, TooLarge, require_convex
from .._linalg.low_rank import LowRankSystem
from .._problem import costs
from .._problem.options import Options
from .._problem.protocols import Problem, ProblemWithScheme
from .._problem.qp import QP
from .._problem.scheme import Scheme, Unsuitable
from .._schemes.averaging import Averaged
from .._schemes.exact import ExactDual
from .._schemes.factored.barrier import Barrier
from .._schemes.factored.newton import AugmentedNewton, FirstNewton
from .._schemes.low_rank import LowRankNewton
from .._schemes.products.augmented import AugmentedProducts, RescaledProducts
from .._schemes.products.inexact import InexactDual
from .restatement import Restatement

# Updates that may change what presolve removes, and so cost a new set-up, before it is left out.
_PRESOLVES = 3

Stage: TypeAlias = Callable[["Plan"], Scheme | None]


class Plan:
    """A scheme that stalls, or finds the problem unsuitable, hands over to the next."""

    # The scheme on the exact oracle, once it is set up.
    exact: ExactDual | None = None
    _restatement: Restatement | None = None
    _presolves_left = _PRESOLVES
    _restates = True
    _far = costs.FAR_BOUND
    # The version of the data on which the usual restatement stalled. Other data gets it again.
    _doubted: int | None = None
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
            self._stages = _ON_OPERATORS if options.factorize else _PRODUCTS_ALONE
        else:
            self._stages = _ALL if options.factorize else _PRODUCTS_ALONE

    def next_scheme(self, first: int, is_cold: bool, deadline: float) -> tuple[int, Scheme | None]:
        """The first scheme that suits from this position on, set up, and its position.

        None if there is none, or if time ran out first.
        """
        is_current = False
        for position in range(first, len(self._stages)):
            stage = self._stages[position]
            if is_cold and stage in _FOR_GUESSES:
                continue
            if not (is_current or stage in _EXACT):
                self.follow_update()
                is_current = True
            if position not in self.schemes and not self._set_up(position, deadline):
                break
            if (scheme := self.schemes[position]) is not None:
                return position, scheme
        return len(self._stages), None

    def leads(self, position: int) -> bool:
        """Whether a solve from a guess would start there."""
        return not position or all(self.schemes.get(k, True) is None for k in range(position))

    def follow_update(self) -> bool:
        """Whether the schemes on the restated problem still serve."""
        if self._doubted is not None and self._doubted != self.instance.version:
            self._doubted, self._restates, self._far = None, True, costs.FAR_BOUND
            self.keep_only_exact()
            return False
        if self._restatement is None or self._restatement.follow_update():
            return True
        self._presolves_left -= self._restatement.is_presolved
        self.keep_only_exact()
        return False

    def keep_far_bounds(self) -> int:
        """Restate the problem with more of its bounds. Returns the position from which to go on."""
        if not self.restatement.is_refuted:
            self._doubted = self.instance.version
        # The units have proved too small, so the nearest far bounds stand for the problem's size.
        is_first = self._far == costs.FAR_BOUND
        self._far = costs.FAR_BOUND * self.restatement.nearest_dropped if is_first else math.inf
        self.keep_only_exact()
        return sum(stage in _EXACT for stage in self._stages)

    def take_as_given(self) -> int | None:
        """Like `keep_far_bounds`, with no restating at all. None if that would change nothing."""
        if self._restatement is None or not self._restatement.is_copy:
            return None
        self._restates, self._doubted = False, self.instance.version
        return self.keep_far_bounds()

    def keep_only_exact(self) -> None:
        """Forget what was set up for other matrices."""
        if self._restatement is not None:
            self._restatement = self._kkt = self._paused = None
            self.schemes = {k: s for k, s in self.schemes.items() if self._stages[k] in _EXACT}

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
            else:
                scheme.restatement = self._restatement
            if self.options.iterate == "average" and self.options.variant == "tuned":
                scheme = Averaged(scheme, scheme.name.startswith(("idfgm", "falm")))
        self.schemes[position] = scheme
        return True

    def _is_final(self, reason: Unsuitable) -> bool:
        if isinstance(reason, Semidefinite):
            is_final = self.is_dual or len(self._stages) == 1
            if is_final and self.options.factorize and len(self._stages) > 1:
                # An indefinite Q has a message of its own.
                with suppress(TooLarge):
                    require_convex(self.instance.Q, variable_units(self.instance))
            return is_final
        return isinstance(reason, TooLarge) and self.options.factorize is True

    @property
    def restatement(self) -> Restatement:
        if self._restatement is None:
            presolves = self.options.presolve and self._presolves_left > 0
            self._restatement = Restatement(
                self.instance, self.options, self._restates, presolves, self._far
            )
        return self._restatement

    @property
    def inner(self) -> Instance:
        """What all schemes but the exact oracle work on, whose method knows no units."""
        return self.restatement.inner

    @property
    def kkt(self) -> KKTSystem:
        if self._kkt is None:
            inner = self.inner
            is_definite = self.exact is not None and not self.exact.gram.is_shifted
            self._kkt = KKTSystem(inner.Q, inner.G, is_definite, variable_units(inner))
        return self._kkt

    @property
    def fallback(self) -> KKTSystem | LowRankSystem | None:
        """What products alone give way to, when it promises to be quicker."""
        if self._stages is _ON_OPERATORS:
            return LowRankSystem.of(self.inner) if self.options.rho is None else None
        return self.kkt if self.options.factorize else None

    def factor_of(self, instance: Instance) -> KKTSystem | None:
        """For the proofs on the given or the inner instance, where a factor is allowed."""
        if not self.options.factorize or instance.has_operator:
            return None
        is_inner = self._restatement is not None and instance is self.inner
        return self.kkt if is_inner else KKTSystem(instance.Q, instance.G, is_convex=True)

    @property
    def is_dual(self) -> bool:
        """Whether a method was asked for that needs a definite Q."""
        return self.method in ("idgm", "idfgm")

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


def _exact_scheme(plan: Plan, takes_singular: bool) -> Scheme | None:
    method, is_augmented = plan.method, plan.method in ("alm", "falm")
    if plan.options.rho is not None or (is_augmented and plan.options.factorize is True):
        return None
    singular_method = plan.augmented_method if takes_singular and not plan.is_dual else None
    return ExactDual(plan.instance, plan.options, method.replace("auto", "idfgm"), singular_method)


def _exact(plan: Plan) -> Scheme | None:
    if not costs.exact_suits(plan.instance, plan.is_dual):
        return None
    return _exact_scheme(plan, costs.exact_suits_singular(plan.instance))


def _warm_exact(plan: Plan) -> Scheme | None:
    suits = plan.exact is None and costs.exact_suits_guess(plan.instance)
    return _exact_scheme(plan, True) if suits else None


def _dual_products(plan: Plan) -> Scheme | None:
    if plan.exact is not None or not plan.is_dual:
        return None
    # Presolve may remove the variables that have no curvature, but not for all data.
    if plan.instance.Q.operator is None and plan.instance.Q.diagonal().min() <= 0.0:
        raise Semidefinite
    return InexactDual(plan.inner, plan.options, plan.method, plan.fallback)


def _augmented_products(plan: Plan) -> Scheme | None:
    instance, factorize = plan.inner, plan.options.factorize
    is_small = (
        factorize and instance.n + instance.p <= costs.SMALL_SIZE and not instance.has_operator
    )
    if is_small or factorize is True or any(plan.schemes.values()):
        return None
    scheme = AugmentedProducts(instance, plan.options, plan.augmented_method, plan.fallback)
    if _rescales(plan):
        scheme.patience = costs.STEPS_BEFORE_RESCALING
    return scheme


def _rescales(plan: Plan) -> bool:
    options = plan.options
    is_tuned = not (options.factorize or plan.is_dual) and options.rho is None
    return is_tuned and costs.may_rescale(plan.inner)


def _rescaled_products(plan: Plan) -> Scheme | None:
    if not _rescales(plan):
        return None
    return RescaledProducts(plan.inner, plan.options, plan.augmented_method, None)


def _low_rank(plan: Plan) -> Scheme | None:
    if not isinstance(system := plan.fallback, LowRankSystem):
        return None
    return LowRankNewton(plan.inner, plan.options, system, plan.augmented_method)


def _first_newton(plan: Plan) -> Scheme | None:
    """Newton's method is quickest near a solution, and the barrier far from one."""
    if plan.options.rho is not None or plan.exact is not None:
        return None
    return FirstNewton(plan.inner, plan.options, plan.kkt, plan.augmented_method)


def _barrier(plan: Plan) -> Scheme | None:
    if plan.options.rho is not None:
        return None
    return Barrier(plan.inner, plan.options, plan.kkt, plan.augmented_method)


def _later_newton(plan: Plan) -> Scheme:
    return _newton(plan, costs.LATER_NEWTON_STEPS if plan.options.rho is None else math.inf)


def _fresh_newton(plan: Plan) -> Scheme:
    """With no interior, the barrier's multipliers grow until rounding swamps the residuals."""
    scheme = _newton(plan, costs.LATER_NEWTON_STEPS)
    scheme.forgets_multipliers = True
    return scheme


def _newton(plan: Plan, steps: float) -> AugmentedNewton:
    return AugmentedNewton(plan.inner, plan.options, plan.kkt, plan.augmented_method, steps)


def _last_products(plan: Plan) -> Scheme | None:
    """Where factorizations have failed, products do not succeed."""
    if plan.kkt.is_ready:
        return None
    scheme = AugmentedProducts(plan.inner, plan.options, plan.augmented_method, None)
    if isinstance(plan.fallback, LowRankSystem):
        scheme.patience = costs.LAST_PRODUCT_STEPS
    return scheme


_EXACT = (_exact, _warm_exact)
_PRODUCTS = (_dual_products, _augmented_products)
_PRODUCTS_ALONE = (*_PRODUCTS, _rescaled_products)
_FACTORS = (_first_newton, _barrier, _later_newton, _fresh_newton)
_ALL = (*_EXACT, *_PRODUCTS, *_FACTORS, _last_products)
_ON_OPERATORS = (*_PRODUCTS, _low_rank, _last_products)
# A solve that began with no guess passes over these.
_FOR_GUESSES = (_warm_exact, _first_newton)
