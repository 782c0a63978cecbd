"""Follows the active-set loop over a whole region, one iteration count at a time.

The method is that of Arnström and Axehill, "A unifying complexity certification framework for
active-set methods for convex quadratic programming". docs/worst-case.md has the argument.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ..._hot_loops.certify.partition import Partition
from ..._problem.limits import require_memory
from ..._problem.types import Array

# With more nodes than this at one count, those that share a working set are merged.
_WIDEST = 2000
# About a tenth of a second in the kernel, between two looks at the clock and at Ctrl-C.
_CHUNK_NODES = 256
# Points are kept for this many of the longest paths, and as many of those that met a dead end.
_KEPT_ENDS = 50_000
_REPORT_SECONDS = 1.0
# The columns of the kernel's table of nodes, and of its paths' ends.
_START, _LENGTH, _ITERATIONS, _KEY, _PARENT = range(5)
ITERATIONS, FLOPS, KIND, _LAST_KEY, POINT = range(5)
AT_SOLUTION, _AT_DEAD_END, _IN_DOUBT = range(3)


class Unfinished(RuntimeError):
    pass


class Nodes(NamedTuple):
    records: Array
    table: Array

    def pick(self, chosen: Any) -> "Nodes":
        table = self.table[chosen].copy()
        starts, lengths = table[:, _START].astype(int), table[:, _LENGTH].astype(int)
        table[:, _START] = moved = np.cumsum(lengths) - lengths
        return Nodes(
            self.records[np.repeat(starts - moved, lengths) + np.arange(lengths.sum())], table
        )


def _joined(parts: list[Nodes]) -> Nodes:
    table = np.concatenate([part.table for part in parts])
    table[:, _START] = np.cumsum(table[:, _LENGTH]) - table[:, _LENGTH]
    return Nodes(np.concatenate([part.records for part in parts]), table)


def _shaped(problem: dict[str, Any], found: tuple[Array, Array, Array]) -> tuple[Nodes, Array]:
    records, table, ends = found
    return Nodes(records, table.reshape(-1, 5)), ends.reshape(-1, POINT + problem["d"])


def _expand(problem: dict[str, Any], nodes: Nodes, merge: bool) -> tuple[Nodes, Array]:
    starts, groups = nodes.table[:, _START].copy(), nodes.table[:, _KEY if merge else _START].copy()
    return _shaped(problem, Partition(problem).expand(nodes.records, starts, groups))


@dataclass
class Outcome:
    """Of the paths that ended. Their rows are ITERATIONS, FLOPS, a KIND and then a POINT."""

    ends: Array
    # The most flops that any iteration can take.
    dearest: int
    # For each count, the dearest of the paths that are in doubt there. A row as in `ends`.
    doubts: dict[int, Array] = field(default_factory=dict)
    regions: int = 0
    flops: int = 0
    merged: bool = False
    # For each count, rows of a node's key and a child's count and key. A key of -1 ends a path.
    edges: dict[int, Array] = field(default_factory=dict)

    @property
    def iterations(self) -> int:
        return int(self.ends[:, ITERATIONS].max(initial=0))

    def flops_within(self, iterations: int) -> int:
        """From a doubt on, the C may do anything until it meets its limit of `iterations`."""
        lost = (
            int(end[FLOPS]) + (iterations + 1 - count) * self.dearest
            for count, end in self.doubts.items()
        )
        return max([self.flops, *lost])

    def absorb(self, ends: Array) -> None:
        doubts = ends[ends[:, KIND] == _IN_DOUBT]
        for count in np.unique(doubts[:, ITERATIONS]).astype(int).tolist():
            rivals = [*doubts[doubts[:, ITERATIONS] == count], self.doubts.get(count, 0 * ends[0])]
            self.doubts[count] = max(rivals, key=lambda end: end[FLOPS])
        ends = ends[ends[:, KIND] != _IN_DOUBT]
        self.regions += len(ends)
        self.flops = max(self.flops, int(ends[:, FLOPS].max(initial=0)))
        every = np.r_[self.ends, ends]
        every = every[np.lexsort((-every[:, FLOPS], -every[:, ITERATIONS]))]
        is_dead = every[:, KIND] != AT_SOLUTION
        self.ends = every[np.where(is_dead, is_dead.cumsum(), (~is_dead).cumsum()) <= _KEPT_ENDS]


class Search:
    """`problem` is as `Partition` reads it."""

    def __init__(
        self, problem: dict[str, Any], pool: Executor | None, deadline: float, verbose: bool
    ) -> None:
        self._problem, self._pool, self._deadline, self._verbose = problem, pool, deadline, verbose
        self._began = self._reported = perf_counter()

    def run(
        self, allowed: dict[int, Array] | None = None, budget: float = np.inf
    ) -> Outcome | None:
        """Follow every path; or, merging nothing, only those through the `allowed` keys of each
        count. None if that takes more than `budget` nodes."""
        problem = self._problem
        kernel = Partition(problem)
        nodes, ends = _shaped(problem, kernel.start(problem["cuts"], problem["flops"]))
        outcome, waiting = Outcome(ends[:0], kernel.dearest), defaultdict(list, {1: [nodes]})
        outcome.absorb(ends)
        while waiting:
            count = min(waiting)
            nodes = _joined(waiting.pop(count))
            if count > problem["longest"]:
                raise Unfinished(
                    f"a path goes on beyond {problem['longest']} iterations, as rounding cannot be "
                    "told from a cycle on this problem, so nothing is certified. Certify a larger "
                    "eps or a smaller region, or scale the problem better"
                )
            order = np.argsort(nodes.table[:, _KEY], kind="stable")
            if allowed is not None:
                order = order[np.isin(nodes.table[order, _KEY], allowed.get(count, []))]
            budget -= order.size
            if budget < 0:
                return None
            merge = allowed is None and order.size > _WIDEST
            outcome.merged |= merge
            found = list(self._expanded(nodes, order, merge, count, outcome))
            if not found:
                continue
            children, ends = (
                _joined([part for part, _ in found]),
                np.concatenate([e for _, e in found]),
            )
            require_memory(4 * children.records.nbytes, "the partition of this region")
            outcome.absorb(ends)
            last = np.c_[ends[:, [_LAST_KEY, ITERATIONS]], np.full(len(ends), -1.0)]
            outcome.edges[count] = np.r_[children.table[:, [_PARENT, _ITERATIONS, _KEY]], last]
            for later in np.unique(children.table[:, _ITERATIONS]):
                waiting[int(later)].append(children.pick(children.table[:, _ITERATIONS] == later))
        return outcome

    def _expanded(
        self, nodes: Nodes, order: np.ndarray, merge: bool, count: int, outcome: Outcome
    ) -> Iterator[tuple[Nodes, Array]]:
        keys, cuts = nodes.table[order, _KEY], np.arange(0, order.size, _CHUNK_NODES)
        cuts = np.unique(np.searchsorted(keys, keys[cuts])) if merge else cuts
        chunks = (nodes.pick(part) for part in np.split(order, cuts[1:]) if part.size)
        pool = self._pool if cuts.size > 1 else None
        futures = [pool.submit(_expand, self._problem, c, merge) for c in chunks] if pool else []
        try:
            for k in range(cuts.size):
                self._attend(count, order.size, outcome)
                if pool is None:
                    yield _expand(self._problem, next(chunks), merge)
                    continue
                while not _is_done(futures[k]):
                    self._attend(count, order.size, outcome)
                yield futures[k].result()
        finally:
            for future in futures:
                future.cancel()

    def _attend(self, count: int, width: int, outcome: Outcome) -> None:
        now = perf_counter()
        words = f"iteration {count}: {width:,} parts open, {outcome.regions:,} finished"
        if now > self._deadline:
            raise TimeoutError(
                f"the time limit came first ({words}), so nothing is certified. Raise time_limit, "
                "or certify a smaller region or a shorter horizon"
            )
        if self._verbose and (count == 1 or now > self._reported + _REPORT_SECONDS):
            self._reported = now
            print(f"{now - self._began:7.1f} s  {words}", file=sys.stdout, flush=True)


def _is_done(future: Any) -> bool:
    try:
        future.exception(timeout=0.1)
    except TimeoutError:
        return False
    return True


def keys_reaching(edges: dict[int, Array], iterations: int) -> dict[int, Array]:
    """For each count, the keys of the nodes from which a path goes on to that many iterations."""
    allowed: dict[int, Array] = {}
    for count in sorted(edges, reverse=True):
        parent, later, key = edges[count].T
        reaches = (key < 0) & (later >= iterations)
        for value in np.unique(later[key >= 0]):
            reaches |= (later == value) & np.isin(key, allowed.get(int(value), []))
        allowed[count] = np.unique(parent[reaches])
    return allowed
