"""Which of a controller's limits conflict in an infeasible step, in the user's words."""

from dataclasses import dataclass
from functools import cached_property

from .._problem.qp import QP
from .._problem.result import Result
from ._formulation import Formulation
from ._layout import named_limits

# A message must not take long. Past this the list is only less pruned.
_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class Conflict:
    """The step as the general solver saw it. It takes many solves' time to look into."""

    formulation: Formulation
    form: str
    problem: QP
    result: Result

    @cached_property
    def names(self) -> list[str]:
        """One for each limit, with all its stages."""
        from .._diagnosis import diagnose

        limits = named_limits(self.formulation, self.form)
        stages: dict[str, list[int]] = {}
        for entry in diagnose(self.problem, self.result, relax=False, time_limit=_SECONDS).conflict:
            limit = limits[entry.position + self.problem.p * (entry.kind == "variable")]
            if limit is not None:
                sides = (False, True) if entry.side == "equal" else (entry.side == "upper",)
                name = " and ".join(dict.fromkeys(map(limit.name, sides)))
                # A state's limits are counted from x_1.
                stages.setdefault(name, []).append(limit.stage + (limit.kind in ("x", "y")))
        return [f"{name} at {_listed(sorted(found))}" for name, found in stages.items()]


def _listed(stages: list[int]) -> str:
    if len(stages) == 1:
        return f"stage {stages[0]}"
    firsts = [k for k in stages if k - 1 not in stages]
    lasts = [k for k in stages if k + 1 not in stages]
    runs = zip(firsts, lasts, strict=True)
    return "stages " + ", ".join(f"{a} to {b}" if a < b else str(a) for a, b in runs)
