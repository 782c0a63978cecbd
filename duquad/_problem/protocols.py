"""What the driver needs of a problem, and of the workspace in which one solver holds it."""

from typing import Any, Protocol, runtime_checkable

from .._kernels import Measures
from .options import Options
from .scheme import Scheme
from .types import Array, Point


class AnyInstance(Protocol):
    """A problem's data with a current point, which the schemes move."""

    @property
    def n(self) -> int: ...
    @property
    def p(self) -> int: ...

    def place(self, x: Array | None, y: Array | None, z: Array | None, /) -> None:
        """Set the point; None stands for zeros."""

    def point(self) -> Point:
        """Copies of x, y and z."""

    def measure(self, keep_z: bool = False, /) -> Measures:
        """Measure the point. Unless z is kept, it is derived from x and y."""


@runtime_checkable
class Problem(Protocol):
    def _instance(self, threads: int) -> AnyInstance:
        """A new workspace. The problem itself never changes."""


@runtime_checkable
class ProblemWithScheme(Problem, Protocol):
    """Any problem but a `QP`, whose schemes the plan chooses."""

    def _scheme(self, instance: Any, options: Options, method: str) -> Scheme:
        """The one scheme that solves `instance`, which came from `_instance`."""
