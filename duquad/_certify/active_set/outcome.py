"""What the kernel gives back, and what is kept of the paths that have ended."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._problem.types import Array

# The columns of the kernel's table of nodes, and of its paths' ends.
START, LENGTH, COUNT, KEY, PARENT = range(5)
ITERATIONS, FLOPS, KIND, LAST_KEY, POINT = range(5)
AT_SOLUTION, AT_DEAD_END, ILL_CONDITIONED, TOO_FINE = range(4)
# Points are kept for this many of the longest paths, and as many of those that met a dead end.
_KEPT_ENDS = 50_000
# And for this many with the most flops.
_KEPT_DEAREST = 200


class Nodes(NamedTuple):
    records: Array
    table: Array

    def pick(self, chosen: Any) -> "Nodes":
        return Nodes(self.records, self.table[chosen])

    def packed(self) -> "Nodes":
        """With no records but their own, in order."""
        table = self.table.copy()
        spans = table[:, [START, LENGTH]].astype(int).tolist()
        table[:, START] = np.cumsum(table[:, LENGTH]) - table[:, LENGTH]
        records = [self.records[start : start + length] for start, length in spans]
        return Nodes(np.concatenate([np.empty(0), *records]), table)


def joined(parts: list[Nodes]) -> Nodes:
    table = np.concatenate([part.table for part in parts])
    firsts = np.cumsum([0, *(part.records.size for part in parts[:-1])])
    table[:, START] += np.repeat(firsts, [len(part.table) for part in parts])
    return Nodes(np.concatenate([part.records for part in parts]), table)


class Found(NamedTuple):
    children: Nodes
    ends: Array
    # For each solution, the error of its members and then each row's side.
    sets: Array

    @classmethod
    def of(cls, problem: dict[str, Any], flat: tuple[Array, Array, Array, Array]) -> "Found":
        records, table, ends, sets = flat
        return cls(
            Nodes(records, table.reshape(-1, PARENT + 1)),
            ends.reshape(-1, POINT + problem["d"]),
            sets.reshape(-1, 1 + len(problem["norms"])),
        )


@dataclass
class Outcome:
    """Of the paths that ended. A row of ends has ITERATIONS, FLOPS, a KIND and then a POINT."""

    # The most flops that any iteration can take.
    dearest_iteration: int
    # For each count, the most flops of a path that ends there.
    flops: Array
    # For each count, the dearest of the paths that are in doubt there.
    doubts: dict[int, Array] = field(default_factory=dict)
    # The first doubt of each kind.
    first_doubts: dict[int, Array] = field(default_factory=dict)
    # The sides with which the loop can end, and how far a member may then be from its bound.
    sets: dict[bytes, float] = field(default_factory=dict)
    regions: int = 0
    merged: bool = False
    # For each count, rows of a node's key and a child's count and key. A key of -1 ends a path.
    edges: dict[int, Array] = field(default_factory=dict)
    _ends: list[Array] = field(default_factory=list)

    @property
    def ends(self) -> Array:
        """The longest first."""
        if len(self._ends) > 1:
            every = np.concatenate(self._ends)
            every = every[np.lexsort((-every[:, FLOPS], -every[:, ITERATIONS]))]
            is_dead = every[:, KIND] != AT_SOLUTION
            kept = np.where(is_dead, is_dead.cumsum(), (~is_dead).cumsum()) <= _KEPT_ENDS
            kept[np.argsort(-every[:, FLOPS])[:_KEPT_DEAREST]] = True
            self._ends = [every[kept]]
        return self._ends[0]

    @property
    def iterations(self) -> int:
        return int(self.ends[:, ITERATIONS].max(initial=1))

    def flops_within(self, iterations: int) -> int:
        """From a doubt on, the C may do anything until it meets its limit of `iterations`."""
        lost = (
            int(end[FLOPS]) + max(iterations + 1 - count, 0) * self.dearest_iteration
            for count, end in self.doubts.items()
        )
        return max([int(self.flops[: iterations + 1].max()), *lost])

    def doubt(self, nodes: Nodes) -> None:
        """End these paths in doubt. They borrow the point of the first doubt."""
        ends = np.tile(self.doubts[min(self.doubts)], (len(nodes.table), 1))
        # A node's record begins as an end does.
        for column in ITERATIONS, FLOPS:
            ends[:, column] = nodes.records[nodes.table[:, START].astype(int) + column]
        self._keep_doubts(ends)

    def _keep_doubts(self, ends: Array) -> None:
        for end in ends:
            count = int(end[ITERATIONS])
            self.first_doubts.setdefault(int(end[KIND]), end)
            if count not in self.doubts or end[FLOPS] > self.doubts[count][FLOPS]:
                self.doubts[count] = end

    def absorb(self, found: Found) -> None:
        is_doubt = found.ends[:, KIND] >= ILL_CONDITIONED
        self._keep_doubts(found.ends[is_doubt])
        ends = found.ends[~is_doubt]
        np.maximum.at(self.flops, ends[:, ITERATIONS].astype(int), ends[:, FLOPS])
        self._ends.append(ends)
        self.regions += len(ends)
        if sum(map(len, self._ends)) > 4 * _KEPT_ENDS:
            self._ends = [self.ends]
        sides = map(bytes, found.sets[:, 1:].astype(np.int8))
        for key, error in zip(sides, found.sets[:, 0].tolist(), strict=True):
            self.sets[key] = max(error, self.sets.get(key, 0.0))
