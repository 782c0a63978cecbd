"""What a diagnosis gives back, and how it reads."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from .._pickles import pickled
from .._problem.names import printable
from .._problem.qp import QP
from .._problem.result import MESSAGES, Status

# Of each list in the text. The attributes hold all.
_SHOWN = 20
_SIGNS = {"lower": ">=", "upper": "<=", "equal": "="}


@pickled()
class Limit(NamedTuple):
    """A bound on a row or a variable. Bounds that coincide are one limit, with side "equal"."""

    kind: Literal["row", "variable"]
    position: int
    name: str | None
    side: Literal["lower", "upper", "equal"]
    value: float

    def __str__(self) -> str:
        subject = f"{self.kind} {self.position if self.name is None else printable(self.name)}"
        return f"{subject} {_SIGNS[self.side]} {self.value:.10g}"


@pickled()
@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Why a problem has no solution. `print` gives it in words.

    A limit has `kind` ("row" or "variable"), `position`, `name` (or None), `side` ("lower",
    "upper" or "equal") and `value`.

    Attributes:
        status: The problem's `Status`. The rest is empty unless it is infeasible or unbounded.
        conflict: Limits that no point meets together. Default ().
        irreducible: Whether the conflict is known to end when any one of its limits is removed.
            Default False.
        relaxation: By limit, what to add to its value to make the problem feasible, at the least
            weighted sum of magnitudes. Default None, where there is none or none was found.
        relaxed: The `QP` with those changes. Default None.
        runaway: By name or position, the rates at which variables can move without end while the
            objective falls; the largest is 1 in magnitude. Default None.
    """

    status: Status
    conflict: tuple[Limit, ...] = ()
    irreducible: bool = False
    relaxation: dict[Limit, float] | None = None
    relaxed: QP | None = field(default=None, repr=False)
    runaway: dict[str | int, float] | None = None

    def __str__(self) -> str:
        return "\n".join(self._lines()) or MESSAGES[self.status]

    def _lines(self) -> Iterator[str]:
        if self.conflict:
            needed = "; without any one of them the rest can be met" if self.irreducible else ""
            yield f"No point meets these limits together{needed}:"
            # Equalities mostly define the model, and the limits to change are the others.
            ordered = sorted(self.conflict, key=lambda limit: limit.side == "equal")
            yield from listed([str(limit) for limit in ordered])
        if self.relaxation:
            yield "The least change that makes the problem feasible:"
            yield from listed(
                [
                    f"{limit}  ->  {limit.value + shift:.7g} ({shift:+.4g})"
                    for limit, shift in self.relaxation.items()
                ]
            )
        if self.runaway:
            yield "The objective improves without end as these variables move, at these rates:"
            yield from listed(
                [
                    f"variable {printable(str(key))}  {rate:+.4g}"
                    for key, rate in self.runaway.items()
                ]
            )


def listed(items: list[str]) -> Iterator[str]:
    yield from (f"  {item}" for item in items[:_SHOWN])
    if len(items) > _SHOWN:
        yield f"  and {len(items) - _SHOWN:,} more"
