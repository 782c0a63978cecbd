"""What the driver asks of a method, and the test that makes a point `solved`."""

from collections.abc import Iterable
from typing import Any

from .._kernels import Instance
from .options import Options
from .types import Array, Measures

# The user recomputes the residuals with other rounding, and must still find them small enough.
_MARGIN = 0.95
# Residuals below this part of their tolerance show that rounding is far below it too.
CLEARLY_SOLVED = 1e-3
# Multiply-adds in a block between two returns to Python: some tens of milliseconds. Blocks are
# sized by work, not by the clock, so that the same input gives the same bits.
BLOCK_WORK = 20_000_000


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
    # The point comes from a finish and is no iterate, so it is not averaged.
    finished = False
    # The scheme supplies z; otherwise z is derived from x and y.
    sets_z = False
    # At a limit the best point comes back; otherwise the last.
    keeps_best = True
    # The driver passes over it in a solve that began with no guess.
    needs_guess = False

    def __init__(self, instance: Any, options: Options) -> None:
        self.instance = instance
        self.options = options
        self.eps = _MARGIN * options.eps + 1e-300
        self.eps_rel = _MARGIN * options.eps_rel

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
        _, _, violation, stationarity, gap, primal_scale, dual_scale, gap_scale = measures
        eps, eps_rel = self.eps, self.eps_rel
        violation /= eps + eps_rel * primal_scale
        stationarity /= eps + eps_rel * dual_scale
        gap /= eps + eps_rel * gap_scale
        # The largest of the three, or the gap if it is NaN, as any fault in the point makes it.
        residual = violation if violation > stationarity else stationarity
        error = residual if residual > gap else gap
        if CLEARLY_SOLVED < error <= 1.0 and type(self.instance) is Instance:
            error = self._error_with_rounding(measures)
        return error, measures

    def _error_with_rounding(self, measures: Measures) -> float:
        parts = zip(measures[2:5], self.instance.rounding(), measures[5:], strict=True)
        return max(
            (size + noise) / (self.eps + self.eps_rel * scale) for size, noise, scale in parts
        )

    def dual_ray(self) -> Array | None:
        """Row multipliers that may prove infeasibility. The driver checks them."""
        return None

    def primal_ray(self) -> Array | None:
        """A direction that may prove unboundedness. The driver checks it."""
        return None
