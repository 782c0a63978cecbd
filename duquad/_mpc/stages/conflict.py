"""Which of a controller's limits conflict in an infeasible step, in the user's words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._pickles import pickled
from ..._problem.qp import QP
from ..._problem.result import Result
from ..._problem.types import Array
from .formulation import Formulation
from .layout import layout, named_limits

# A message must not take long. Past this the list is only less pruned.
_SECONDS = 2.0
# The keyword that lets each kind of limit give way.
_SOFTENERS = {"x": "soft=", "y": "soft=", "constraints": "soft_constraints="}


@pickled()
@dataclass(frozen=True, eq=False)
class Conflict:
    """The step as the general solver saw it. It takes many solves' time to look into."""

    formulation: Formulation
    form: str
    problem: QP
    result: Result

    @cached_property
    def text(self) -> str:
        """Each limit with all its stages, and what to do."""
        from ..._diagnosis import diagnose

        limits = named_limits(self.formulation, self.form)
        stages: dict[str, list[int]] = {}
        kinds = set()
        for entry in diagnose(self.problem, self.result, relax=False, time_limit=_SECONDS).conflict:
            first = self.problem.p if entry.kind == "variable" else 0
            limit = limits[first + entry.position]
            if limit is not None:
                sides = (False, True) if entry.side == "equal" else (entry.side == "upper",)
                name = " and ".join(dict.fromkeys(map(limit.name, sides)))
                # A state's limits are counted from x_1.
                is_later = limit.kind in ("x", "terminal_set") or (
                    limit.kind == "y" and limit.index not in self.formulation.plant.fed_through
                )
                stages.setdefault(name, []).append(limit.stage + is_later)
                kinds.add(limit.kind)
        names = [f"{name} at {_listed(sorted(set(found)))}" for name, found in stages.items()]
        model = self.formulation.model
        held = ", with inputs held as moves says" if model.moves.size < model.horizon else ""
        softeners = " or ".join(sorted({_SOFTENERS[kind] for kind in kinds & _SOFTENERS.keys()}))
        remedy = f", or let it give way with {softeners}" if softeners else ""
        if "terminal_set" in kinds:
            remedy += (
                ". The terminal set needs a horizon that is long enough to reach it, and a "
                "reference strictly within the limits"
            )
        kept = "; ".join(names) or "all the limits"
        return f"from this state no inputs keep {kept}{held}. Widen a limit{remedy}"


def is_runaway(formulation: Formulation, result: Result, previous: Array) -> bool:
    """Whether a proof of infeasibility shows only that the states must become huge.

    The solver's proofs hold for points up to some size, and an unstable plant can outgrow it.
    """
    assert result.certificate is not None
    model, places = formulation.model, layout(formulation)
    weights = result.certificate[: places.rows.size]
    if (
        weights[: model.horizon * places.widths[0]].any()
        or weights[weights.size - places.ending :].any()
    ):
        return False
    # No hard limit on the states takes part, so the inputs' own limits would have to conflict.
    least, most, moves = previous, previous, set(model.moves.tolist())
    for k, (low, high) in enumerate(zip(*formulation.limits, strict=True)):
        down, up = model.du_min[k % len(model.du_min)], model.du_max[k % len(model.du_max)]
        if k in moves:
            least = np.maximum(least + down, low[: model.m])
            most = np.minimum(most + up, high[: model.m])
        if (least > most).any() or (k not in moves and ((down > 0.0) | (up < 0.0)).any()):
            return False
    return True


def _listed(stages: list[int]) -> str:
    if len(stages) == 1:
        return f"stage {stages[0]}"
    firsts = [k for k in stages if k - 1 not in stages]
    lasts = [k for k in stages if k + 1 not in stages]
    runs = zip(firsts, lasts, strict=True)
    return "stages " + ", ".join(f"{a} to {b}" if a < b else str(a) for a, b in runs)
