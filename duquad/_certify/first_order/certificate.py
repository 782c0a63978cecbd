"""The certificate: counts, the constants behind them, and the run that keeps the promise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from ..._pickles import pickled
from ..._problem import options as _options
from ..._problem.result import Progress, Result
from ..._problem.types import Array
from ..._schemes import printed as _printed
from ..._solver.methods import make_solver
from . import rates as _rates
from .assumptions import Assumptions, Constant
from .rates import Bounds, Rates
from .run import CertifiedProblem

# Beyond what a microcontroller does in a second.
_HUGE_FLOPS = 10**7
_IN_ASCII = str.maketrans({"‖": "||", "σ": "sigma", "²": "^2", "⁻": "^-", "¹": "1"})


@pickled()
class Printed(NamedTuple):
    """The paper's closed forms as printed, at a certificate's constants. Not a guarantee."""

    delta: float
    outer_iterations: int
    inner_iterations: int
    projections: int


@pickled(2)
@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """`outer_iterations` steps of IDFOM, with `inner_iterations` each, give an `eps`-optimal point.

    Attributes:
        problem, eps, method, iterate: As given to `certify`, which makes the certificate.
        outer_iterations, inner_iterations: The outer steps, and the inner steps in each.
        delta: The inner accuracy that those steps reach.
        projections: All the inner steps.
        flops: At least the whole run's arithmetic, in exported C too; None for a `ConvexProblem`.
        constants: sigma_f, L_f, L_d, R_p and R_d, each with its `value` and its `source`.
    """

    problem: Any
    eps: float
    method: str
    iterate: str
    delta: float
    outer_iterations: int
    inner_iterations: int
    projections: int
    flops: int | None
    constants: dict[str, Constant]
    _assumptions: Assumptions
    _rates: Rates

    @classmethod
    def _planned(
        cls, problem: Any, assumptions: Assumptions, eps: float, method: str, iterate: str
    ) -> Self:
        rates = Rates(
            method == "idfgm", iterate == "average", assumptions.L_d.value, assumptions.R_d.value
        )
        if not _resolved(rates, assumptions, eps):
            least = _least_eps(rates, assumptions)
            remedy = f"an eps of {1.1 * least:.2g} or more"
            if least == math.inf:
                remedy = f"a dual_radius below {assumptions.R_d.value:.2g}, or better scaled data"
            raise ValueError(
                f"eps = {eps:g} needs an inner accuracy, or an accuracy of the data, below what "
                f"doubles can resolve on this problem. Supply {remedy}"
                + ("" if rates.averaged else ', or iterate="average", which needs far less')
            )
        outer = rates.outer_iterations(eps)
        delta = rates.largest_delta(outer, eps)
        spread = rates.dual_spread(outer, delta)
        R_p = assumptions.primal_radius(spread, delta)
        lipschitz = assumptions.inner_lipschitz(spread)
        inner = _rates.inner_iterations(delta, lipschitz, assumptions.sigma_f.value, R_p.value)
        projections = inner * (outer if rates.averaged else outer + 1)
        costs = assumptions.costs
        flops = costs.flops(outer, inner, rates.accelerated, rates.averaged) if costs else None
        constants = {
            "sigma_f": assumptions.sigma_f,
            "L_f": assumptions.L_f,
            "L_d": assumptions.L_d,
            "R_p": R_p,
            "R_d": assumptions.R_d,
        }
        counts = delta, outer, inner, projections, flops
        return cls(problem, eps, method, iterate, *counts, constants, assumptions, rates)

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        constants = {
            name: Constant(value, source.translate(_IN_ASCII))
            for name, (value, source) in state["constants"].items()
        }
        return state | {"constants": constants}

    @property
    def slater_point(self) -> Array | None:
        """The strictly feasible point behind R_d, if one was needed."""
        points = self._assumptions.slater_points
        return points[0].copy() if points else None

    @property
    def printed(self) -> Printed | None:
        """None where the paper has no formula: for R_d = 0, and Theorem 2 on an unbounded U."""
        sigma_f, L_f, L_d, R_p, R_d = (constant.value for constant in self.constants.values())
        kind = self._rates.accelerated, self._rates.averaged
        gradient_bound = self._assumptions.first_gradient + L_f * self._assumptions.diameter
        if R_d < 1e-30 or (gradient_bound == math.inf and not self._rates.averaged):
            return None
        alpha = _printed.alpha(kind[0], gradient_bound, math.sqrt(L_d * sigma_f), R_d)
        delta = _printed.delta(*kind, self.eps, L_d, R_d, alpha)
        outer = _printed.outer_iterations(*kind, self.eps, L_d, R_d, alpha)
        inner = _printed.inner_iterations(delta, L_f, sigma_f, R_p)
        return Printed(delta, outer, inner, outer * inner)

    def bounds(self, outer_iterations: int) -> Bounds:
        """Return what is guaranteed: `violation`, `below` and `above` f*, `dual_gap` and `error`.

        Args:
            outer_iterations: The outer steps done, each with inner accuracy `delta`.
        """
        return self._rates.bounds(_options.count(outer_iterations, "outer_iterations"), self.delta)

    def best_eps(
        self,
        outer_iterations: int | None = None,
        *,
        projections: int | None = None,
        flops: int | None = None,
    ) -> float:
        """Return the least eps whose certificate fits every budget given; infinite if none does.

        Args:
            outer_iterations, projections, flops: The budgets. Default None, which is no limit.
        """
        given = {"outer_iterations": outer_iterations, "projections": projections, "flops": flops}
        budgets = {k: _options.count(v, k) for k, v in given.items() if v is not None}
        if not budgets:
            raise TypeError("give a budget: outer_iterations, projections or flops")
        if flops is not None and self.flops is None:
            raise ValueError("the flops of a ConvexProblem's functions are unknown")

        def fits(eps: float) -> bool:
            if not _resolved(self._rates, self._assumptions, eps):
                return False
            other = self._planned(self.problem, self._assumptions, eps, self.method, self.iterate)
            return all(getattr(other, name) <= budget for name, budget in budgets.items())

        return _least_value(fits)

    def solve(
        self,
        *,
        history: bool = False,
        verbose: bool = False,
        callback: Callable[[Progress], Any] | None = None,
        time_limit: float | None = None,
        threads: int = 1,
    ) -> Result:
        """Run the certified counts, from zero and with no stopping test. Returns a `Result`.

        Args:
            history, verbose: As in `IDFGM`. Default False.
            callback, time_limit: As in `IDFGM`. Default None.
            threads: As in `IDFGM`. Default 1.
        """
        return self._solve(
            self.problem,
            history=history,
            verbose=verbose,
            callback=callback,
            time_limit=time_limit,
            threads=threads,
        )

    def _solve(self, problem: Any, **options: Any) -> Result:
        """`solve` for any problem that the certificate covers. The caller vouches for that."""
        spread = self._rates.dual_spread(self.outer_iterations, self.delta)
        return make_solver(
            CertifiedProblem(problem, self._assumptions, spread),
            self.method,
            eps=self.eps,
            eps_rel=0.0,
            variant="paper",
            iterate=self.iterate,
            max_outer=self.outer_iterations,
            max_inner=self.inner_iterations,
            **options,
        ).solve()

    def __repr__(self) -> str:
        return (
            f"Certificate(eps={self.eps:g}, method={self.method!r}, iterate={self.iterate!r}, "
            f"delta={self.delta:.2e}, outer_iterations={self.outer_iterations}, "
            f"inner_iterations={self.inner_iterations}, projections={self.projections}, "
            f"flops={self.flops})"
        )

    def __str__(self) -> str:
        printed = self.printed
        lines = [
            f"{self.method.upper()}, {self.iterate} iterate, eps = {self.eps:g}",
            f"{'':<18}{'certified':>14}"
            + (f"{'as printed (no guarantee)':>28}" if printed else ""),
        ]
        for name in (*Printed._fields, "flops"):
            if getattr(self, name) is not None:
                beside = _figure(getattr(printed, name)) if hasattr(printed, name) else ""
                lines.append(f"{name:<18}{_figure(getattr(self, name)):>14}{beside:>28}".rstrip())
        for name, (value, source) in self.constants.items():
            lines.append(f"{name:<18}{value:>14.4g}   {source}")
        if (self.flops or 0) > _HUGE_FLOPS:
            lines.append('On a small problem, method="active-set" certifies far fewer flops.')
        return "\n".join(lines)


def _figure(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) and value < 10**10 else f"{value:.2e}"


def _least_value(suffices: Callable[[float], bool]) -> float:
    """The least positive value that suffices, to six digits; infinite if none does."""
    low, high = 1e-100, 1e100
    if not suffices(high):
        return math.inf
    while high > (1 + 1e-6) * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _resolved(rates: Rates, assumptions: Assumptions, eps: float) -> bool:
    """False if ε or its δ would drown in rounding."""
    error = rates.error(rates.outer_iterations(eps), assumptions.least_delta())
    return eps >= assumptions.least_eps() and error <= _rates.EXACT_SHARE * eps


def _least_eps(rates: Rates, assumptions: Assumptions) -> float:
    return _least_value(lambda eps: _resolved(rates, assumptions, eps))
