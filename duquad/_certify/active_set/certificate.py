"""A certificate for the active-set loop that `export_c` writes, and the runs that it covers."""

from decimal import ROUND_CEILING, Context
from functools import cached_property
from threading import Lock
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._pickles import pickled
from ..._problem.qp import QP
from ..._problem.result import Result, Status
from ..._problem.types import Array
from ..._schemes.embedded.program import STATUSES, Run, Runs
from . import slice as _slice
from .worst_case import WorstCase

# A run's arrays are filled, solved on and read in turn.
_RUNNING = Lock()
# A released certificate knows its longest paths, but not their flops. So many of them are timed.
_TIMED_OF_RELEASE = 64


def words(case: dict[str, Array]) -> str:
    return ", ".join(f"{name} = {np.array2string(v, precision=6)}" for name, v in case.items())


def rounded_up(bound: float) -> str:
    """To two digits, and still a bound."""
    return f"{float(Context(2, ROUND_CEILING).create_decimal(repr(float(bound)))):.2g}"


@pickled(2)
class ActiveSetCertificate:
    """From a cold start, the active-set loop takes at most `outer_iterations` and `flops` anywhere
    in a region. It ends with the solution, or with a proof that there is none.

    Attributes:
        eps, method, precision: As given to `certify`, which makes the certificate.
        outer_iterations, flops: The bounds. The flops are those of the exported C.
        input_error: In float, how far the input can be from the optimal one; for a QP, any
            variable but the slack of a soft row. With `closed_loop` it includes the rounding of a
            filter and of a delay's prediction. None in double.
        worst_state: The point of the region with the most iterations that was found.
        attained: Whether the loop takes all `outer_iterations` there.
        feasible: Whether every point of the region has a solution.
        infeasible_state: A point that has none, or None.
        doubtful_state: Usually None. Otherwise the active rows are nearly dependent at this point,
            or their multipliers huge. In such parts the loop may end without a solution or a
            proof. `flops` allows for that.
        worst_case, infeasible_case, doubtful_case: The same points, as keywords for `solve`.
        regions: Into how many parts the analysis cut the region.
        merged: Whether it merged parts on the way, which makes `flops` looser.
    """

    method = "active-set"

    def __init__(self, found: WorstCase) -> None:
        self._loop, self._centres, self._dearest = found.loop, found.centres, found.dearest
        self.eps, self.precision = found.loop.eps, found.loop.precision
        self.outer_iterations, self.flops = found.iterations, found.flops
        self.regions, self.merged = found.regions, found.outcome.merged
        self.input_error = found.error
        self.attained, self.feasible = found.attained == found.iterations, found.infeasible is None
        self.worst_case, self.worst_state = self._case(found.worst)
        self.infeasible_case, self.infeasible_state = self._case(found.infeasible)
        self.doubtful_case, self.doubtful_state = self._case(found.doubtful)

    def _case(self, parameters: Array | None) -> tuple[Any, Any]:
        if parameters is None:
            return None, None
        named = self._loop.domain.named(parameters)
        return {name: v for name, v in named.items() if v.size}, next(iter(named.values()))

    @cached_property
    def _run(self) -> Run:
        return self._loop.run(self.outer_iterations)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_run"}

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        state.pop("_run", None)
        dearest = state["_centres"][:_TIMED_OF_RELEASE]
        return state | {"precision": "double", "input_error": None, "_dearest": dearest}

    def problem_at(self, parameters: ArrayLike | None = None) -> QP:
        """Return the QP at a point. Raises ValueError if the certificate does not cover it.

        Args:
            parameters: The point. Default None, for a certificate of one QP.
        """
        return self._loop.form.family.at(self._loop.domain.checked({"parameters": parameters}))

    def solve(self, parameters: ArrayLike | None = None) -> Result:
        """Run the certified loop, which is the exported C compiled in. Returns a `Result`.

        Args:
            parameters: A point of the region. Default None, for a certificate of one QP.
        """
        return self._solve(self._loop.domain.checked({"parameters": parameters}))

    def _solve_each(self, parameters: Array, shown: int = 0) -> Runs:
        with _RUNNING:
            return self._loop.solve_each(self._run, parameters, shown)

    def _solve(self, parameters: Array) -> Result:
        began, run, form = perf_counter(), self._run, self._loop.form
        with _RUNNING:
            (code,), _, _ = self._loop.solve_each(run, parameters[None])
            status, iterations = Status(STATUSES[code]), run.iterations
            names = "x", "y", "z", "move", "objective"
            x, y, z, move, objective = (run[name].astype(float) for name in names)
            ray = form.conflict(run) if status is Status.infeasible else None
        seconds, value = perf_counter() - began, float(objective[0])
        residuals = np.nan, np.nan, np.nan
        if status is Status.solved:
            residuals = form.residuals(parameters, move, x, y, z)
        else:
            x[:] = y[:] = z[:] = value = np.nan
        name = "active-set/certified"
        return Result(
            x, y, z, value, status, *residuals, iterations, 0, 0.0, seconds, name, None, ray
        )

    def plot(
        self, axes: tuple[int, int] = (0, 1), at: ArrayLike | None = None, ax: Any = None
    ) -> Any:
        """Draw the iterations over a slice of the region, and return the Matplotlib axes.

        Args:
            axes: The two entries that vary. A controller's are those of the state, then of the
                previous input and the reference if they have ranges. Default (0, 1).
            at: The point that gives the other entries. Default None, which is the worst case.
            ax: The axes to draw on. Default None, which makes a figure.
        """
        worst = np.concatenate([np.empty(0), *self.worst_case.values()])
        return _slice.draw(self._solve_each, self._loop.domain, worst, axes, at, ax)

    def __repr__(self) -> str:
        return (
            f"Certificate(eps={self.eps:g}, method={self.method!r}, outer_iterations="
            f"{self.outer_iterations}, flops={self.flops}, feasible={self.feasible})"
        )

    def __str__(self) -> str:
        found = "attained" if self.attained else "not attained; the most were found"
        where = f"{found} at {words(self.worst_case)}" if self.worst_case else ""
        feasible = "throughout" if self.feasible else f"no, as at {words(self.infeasible_case)}"
        lines = [
            f"Active set from a cold start, in {self.precision}, eps = {self.eps:g}",
            f"{'outer_iterations':<18}{self.outer_iterations:>10,}   {where}".rstrip(),
            f"{'flops':<18}{self.flops:>10,}",
            f"{'regions':<18}{self.regions:>10,}" + ("   some merged" if self.merged else ""),
            f"{'feasible':<18}{feasible.removesuffix(', as at '):>10}",
        ]
        if self.input_error is not None:
            lines.append(f"{'input_error':<18}{rounded_up(self.input_error):>10}")
        if self.doubtful_case is not None:
            where = f", as at {words(self.doubtful_case)}" if self.doubtful_case else ""
            cause = "rows are nearly dependent or multipliers huge"
            lines.append(f"Rounding may cost the answer where {cause}{where}")
        return "\n".join(lines)
