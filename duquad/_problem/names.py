"""The names of a QP's variables and rows: any text, each used once."""

from collections import Counter
from collections.abc import Iterable, Set
from typing import Any

Names = tuple[str, ...]


def checked(given: Any, size: int, argument: str, per: str) -> Names | None:
    """`size` distinct strings, one `per` something. With nothing to name there are no names."""
    if given is None:
        return None
    # A string would be split into letters, and a set has no order.
    if isinstance(given, str | bytes | Set) or not isinstance(given, Iterable):
        raise TypeError(f"{argument} must be a sequence of strings, not {type(given).__name__}")
    names = tuple(given)
    if len(names) != size:
        raise ValueError(f"{argument} has {len(names)} names, but must have {size}, one per {per}")
    for at, name in enumerate(names):
        if not isinstance(name, str):
            raise TypeError(f"{argument}[{at}] must be a string, not {type(name).__name__}")
        if not name:
            raise ValueError(f"{argument}[{at}] is empty")
    if len(set(names)) < size:
        raise ValueError(f"{argument} has {Counter(names).most_common(1)[0][0]!r} more than once")
    return tuple(map(str, names)) or None


def printable(text: str) -> str:
    """Text that cannot move a terminal's cursor or start a line of its own."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
