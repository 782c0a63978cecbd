"""What the driver asks of a method."""

from collections.abc import Iterable, Iterator
from typing import Any

from .._hot_loops.problem.judge import judge
from .._kernels import Instance, Measures
from .options import Options
from .types import Array

# The user recomputes the residuals with other rounding, and must still find them small enough.
_MARGIN = 0.95


def with_margin(eps: float, eps_rel: float) -> tuple[float, float]:
    return _MARGIN * eps + 1e-300, _MARGIN * eps_rel


class Unsuitable(ValueError):
    """Raised by `Scheme.prepare` to hand the problem to the next scheme of the plan."""


class Scheme:
    """One way to iterate. It leaves its current point in the instance's x, y and z."""

    name: str
    # Inner iterations since the driver last set this to zero.
    inner = 0
    # Set when further steps are useless: the driver goes on with the plan's next scheme.
    stalled = False
    # False while the instance holds nothing new, in the middle of an inner solve.
    has_point = True
    # The point comes from a working set and is no iterate, so it is not averaged.
    on_working_set = False
    # The scheme supplies z; otherwise z is derived from x and y.
    sets_z = False
    # At a limit the best point comes back; otherwise the last.
    keeps_best = True
    # Work that has paused. It refers to the scheme, so the driver drops it when the solve ends:
    # the cycle would keep the scheme's memory until the collector runs.
    pending: Iterator[Any] | None = None
    # `dual_ray` is more than a guess, and is checked even if the point is within the tolerance.
    has_conflict = False
    # Its stall is a sign of trouble with the problem itself.
    is_barrier = False
    # The `Restatement` whose inner instance it works on, if any.
    restatement: Any = None

    def __init__(self, instance: Any, options: Options) -> None:
        self.instance = instance
        self.options = options
        self.eps, self.eps_rel = with_margin(options.eps, options.eps_rel)

    def prepare(self) -> Iterable[None]:
        """The set-up that depends on the matrices. It yields wherever the driver may pause it."""
        return ()

    def start(self, warm: bool) -> None:
        """Start from the instance's point: a guess if `warm`, otherwise zeros."""
        raise NotImplementedError

    def resume(self) -> None:
        """Start from this scheme's own last solution. The vectors may have changed since."""
        self.start(True)

    def advance(self, limit: int) -> int:
        """Do one block of work, of at most `limit` outer iterations. Returns their number."""
        raise NotImplementedError

    def assess(self) -> tuple[float, Measures]:
        """The point's error in tolerances, at most 1 if it is solved, and its measures."""
        measures = self.instance.measure(self.sets_z)
        return measures.error(self.eps, self.eps_rel), measures

    def dual_ray(self) -> Array | None:
        """Row multipliers that may prove infeasibility. The driver checks them."""
        return None

    def primal_ray(self) -> Array | None:
        """A direction that may prove unboundedness. The driver checks it."""
        return None


class QPScheme(Scheme):
    """A tuned scheme on a QP, whose points are judged entry by entry too."""

    instance: Instance

    def assess(self) -> tuple[float, Measures]:
        if self.restatement is None:
            measures = judge(self.instance, self.sets_z, self.eps, self.eps_rel)
        else:
            measures = self.restatement.judge(self.sets_z, self.eps, self.eps_rel)
        return measures.worst_error, measures
