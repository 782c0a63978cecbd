"""What the readers share: the options, the size limit, and remarks for the user."""

from dataclasses import dataclass, field

from .._problem.types import AnyMatrix

MAX_BYTES = 500_000_000
# Of what this package adds to the public formats.
LAYOUT_VERSION = 1
CONTINUOUS_ONLY = "duquad solves problems in continuous variables only"


@dataclass
class Reading:
    """The state of one call of `read`."""

    max_bytes: int
    relax_integers: bool = False
    maximizes: bool = False
    claimed: int = 0
    remarks: list[str] = field(default_factory=list)

    def require_room(self, size: int, what: str) -> None:
        if self.claimed + size > self.max_bytes:
            raise ValueError(
                f"too large: {what} goes past the limit of {self.max_bytes:,} bytes; "
                "read(path, max_bytes=...) raises it"
            )

    def claim(self, size: int, what: str) -> None:
        """Call before allocating `size` bytes on the file's word."""
        self.require_room(size, what)
        self.claimed += size

    def allow_integers(self, cause: str) -> None:
        if not self.relax_integers:
            raise ValueError(
                f"{cause}; {CONTINUOUS_ONLY}. For the continuous relaxation, "
                "read with relax_integers=True or --relax-integers"
            )

    def densified(self, matrix: AnyMatrix) -> AnyMatrix:
        """A sparse matrix that was dense when written. It stays sparse if there is no room."""
        size = 8 * matrix.shape[0] * matrix.shape[1]
        if self.claimed + size > self.max_bytes:
            return matrix
        self.claimed += size
        return matrix.toarray()
