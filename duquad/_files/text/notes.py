"""Comments in which a text file keeps what its format cannot state. Other programs skip them."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from scipy import sparse

from ..._hot_loops.files.text import MAX_LINE, finite_number, number, quoted
from ..._problem.names import Names
from ..._problem.qp import QP
from ..reading import LAYOUT_VERSION

# After the format's comment sign.
MARK = f" duquad/{LAYOUT_VERSION} "
_STAND_INS = {"variable": "X", "row": "R"}


def stand_ins(kind: str, count: int) -> list[str]:
    return [f"{_STAND_INS[kind]}{number}" for number in range(1, count + 1)]


def unused(name: str, taken: set[str]) -> str:
    """`name`, lengthened until it is new. It is then taken too."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


@dataclass
class Notes:
    """What the comments of a file have said. Rows and variables go by their names in the file."""

    dense: set[str] = field(default_factory=set)
    exact_rows: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    # The row with the upper side of a row that the format can only give in two.
    upper_halves: dict[str, str] = field(default_factory=dict)
    unnamed: set[str] = field(default_factory=set)
    true_names: dict[tuple[str, str], str] = field(default_factory=dict)

    def take(self, comment: str) -> None:
        """`comment` is what follows the comment sign. One that makes no sense is passed over."""
        if not comment.startswith(MARK):
            return
        try:
            match comment.split()[1:]:
                case ["dense", matrix]:
                    self.dense.add(matrix)
                case ["row", name, lower, upper, g]:
                    self.exact_rows[name] = number(lower), number(upper), finite_number(g)
                case ["halves", name, other]:
                    self.upper_halves[name] = other
                case ["unnamed", kind]:
                    self.unnamed.add(kind)
                case ["name", kind, name, text, *_] if text[0] == '"':
                    self.true_names[kind, name] = json.loads(comment.split(None, 4)[4])
        except ValueError:
            return

    def names(self, kind: str, written: list[str]) -> list[str] | None:
        if kind in self.unnamed and written == stand_ins(kind, len(written)):
            return None
        if not self.true_names:
            return written
        names = [self.true_names.get((kind, name)) or name for name in written]
        # After an edit, a comment may claim a name that the file itself uses.
        return names if len(set(names)) == len(names) else written


class Spelling:
    """A QP's names as a format can hold them, with the comments that restore the rest."""

    def __init__(self, qp: QP, fits: Callable[[str], object]) -> None:
        self._qp, self._fits = qp, fits
        self.variables = self._spelled("variable", qp.variable_names, qp.n)
        self.rows = self._spelled("row", qp.row_names, qp.p)

    def _spelled(self, kind: str, names: Names | None, count: int) -> list[str]:
        if names is None:
            return stand_ins(kind, count)
        taken = set(names)
        return [
            name if self._fits(name) else unused(stand_in, taken)
            for name, stand_in in zip(names, stand_ins(kind, count), strict=True)
        ]

    def comments(self) -> Iterator[str]:
        qp = self._qp
        for name, matrix in (("Q", qp.Q), ("G", qp.G)):
            if not sparse.issparse(matrix):
                yield f"{MARK}dense {name}"
        for kind, names, written in (
            ("variable", qp.variable_names, self.variables),
            ("row", qp.row_names, self.rows),
        ):
            if names is None:
                yield f"{MARK}unnamed {kind}"
            for name, spelled in zip(names or (), written, strict=False):
                if name != spelled:
                    comment = f"{MARK}name {kind} {spelled} {json.dumps(name)}"
                    if len(comment) >= MAX_LINE - 1:
                        raise ValueError(f"the name {quoted(name)} is too long for a line of text")
                    yield comment


def exact_row(name: str, lower: float, upper: float, g: float) -> str:
    return f"{MARK}row {name} {lower!r} {upper!r} {g!r}"
