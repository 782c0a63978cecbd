"""Follows the active-set loop over a whole region.

The method is that of Arnström and Axehill, "A unifying complexity certification framework for
active-set methods for convex quadratic programming". docs/worst-case.md has the argument.

There are two ways through the tree of paths. Going count by count and merging is far quicker
where it works, but a merged part holds points that none of its parts did, and those may go on for
ever. Going depth first merges nothing and needs little memory. They take turns, so that neither
loses a proof that the other finds.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._hot_loops.certify.partition import Partition
from ..._problem.limits import require_memory
from ..._problem.types import Array
from .effort import Work
from .outcome import COUNT, ITERATIONS, KEY, LAST_KEY, PARENT, START, Found, Nodes, Outcome, joined

# With more nodes than this at one count, those that share a working set are merged.
_WIDEST = 2000
# Some hundredths of a second in the kernel, between two looks at the clock and at Ctrl-C.
_CHUNK_NODES = 256
# Depth first, so many chunks are taken at a time.
_CHUNKS = 8
# The tree's size is estimated by following so many nodes of each generation.
_SAMPLED_NODES = 128
# Merging goes first, for so many nodes or as many as the tree has.
_HEAD_START = 60_000
# In more dimensions than these it is slow and seldom ends, and a node of it counts as so many.
_FEW_DIMENSIONS, _PENALTY = 4, 128

# Merged parts that meet no new working set for so many counts go round in circles. If there is
# doubt anyway, they are left in doubt too.
_STALE_COUNTS = 10

# A way through the tree yields how many nodes it is about to expand.
Way = Generator[int, None, Outcome]


class Unfinished(RuntimeError):
    pass


def _expand(problem: dict[str, Any], nodes: Nodes, merge: bool) -> Found:
    starts, groups = nodes.table[:, START].copy(), nodes.table[:, KEY if merge else START].copy()
    return Found.of(problem, Partition(problem).expand(nodes.records, starts, groups))


def advance(way: Way, budget: float) -> Outcome | None:
    """None if it takes more than `budget` nodes. The way can then go on."""
    try:
        while budget >= 0:
            budget -= next(way)
    except StopIteration as end:
        return end.value
    return None


class Search:
    """`problem` is as `Partition` reads it. A search is given up as soon as `is_lost` says so,
    unless it has by then expanded more than `stake` nodes."""

    def __init__(
        self,
        problem: dict[str, Any],
        work: Work,
        is_lost: Callable[[Outcome], bool] | None = None,
        stake: float = np.inf,
    ) -> None:
        self._problem, self._work, self._gives_up, self._stake = problem, work, is_lost, stake
        self.was_given_up = False
        # Then only half of the paths are followed.
        self.is_symmetric: bool = problem["is_symmetric"]
        # The nodes expanded so far, which measure the work alike on every machine.
        self.nodes = 0

    def _is_lost(self, outcome: Outcome) -> bool:
        is_lost = self._gives_up is not None and self.nodes <= self._stake
        is_lost = is_lost and self._gives_up(outcome)  # type: ignore[misc]
        self.was_given_up |= is_lost
        return is_lost

    def run(self) -> Outcome:
        merging, plain = self._count_by_count(), self.depth_first()
        outcome, budget, can_merge = advance(merging, 0), 0.0, True
        while outcome is None:
            budget = max(2 * budget, self.plain_nodes, _HEAD_START)
            try:
                outcome = advance(merging, budget) if can_merge else None
            except Unfinished:
                can_merge = False
            outcome = outcome or advance(plain, 2 * budget)
        return outcome

    def _start(self) -> tuple[Nodes, Outcome]:
        kernel = Partition(self._problem)
        found = Found.of(self._problem, kernel.start(self._problem["flops"]))
        outcome = Outcome(kernel.dearest, np.zeros(self._problem["longest"] + 1))
        outcome.absorb(found)
        return found.children, outcome

    @cached_property
    def plain_nodes(self) -> float:
        """How many there are without merging, by Knuth's estimate."""
        nodes, rng, total, weight = self._start()[0], np.random.default_rng(0), 0.0, 1.0
        while len(nodes.table) and nodes.table[:, COUNT].max() <= self._problem["longest"]:
            total += weight * len(nodes.table)
            sample = nodes.pick(rng.permutation(len(nodes.table))[:_SAMPLED_NODES])
            weight *= len(nodes.table) / len(sample.table)
            nodes = _expand(self._problem, sample, False).children
        return total

    def depth_first(self, allowed: dict[int, Array] | None = None) -> Way:
        """Every path, or only those through the `allowed` keys of each count."""
        first, outcome = self._start()
        stack, batch = [first], _CHUNKS * _CHUNK_NODES
        # Keys have 52 bits, so these sums are exact. Two that coincide only allow more.
        names = np.concatenate([[], *(keys + count for count, keys in (allowed or {}).items())])
        while stack and not self._is_lost(outcome):
            nodes = stack.pop()
            if len(nodes.table) > batch:
                stack.append(nodes.pick(slice(batch, None)))
                nodes = nodes.pick(slice(batch))
            yield len(nodes.table)
            waiting = sum(len(each.table) for each in (nodes, *stack))
            children, _ = self._expanded(nodes, False, waiting, outcome)
            if allowed is not None:
                children = children.pick(np.isin(children.table[:, [COUNT, KEY]].sum(1), names))
            if len(children.table):
                stack.append(children)
        return outcome

    def _count_by_count(self) -> Way:
        first, outcome = self._start()
        weight = _PENALTY if self._problem["d"] > _FEW_DIMENSIONS else 1
        waiting, known, last_news = defaultdict(list, {1: [first]}), set[float](), 0
        while waiting and not self._is_lost(outcome):
            count = min(waiting)
            if outcome.merged and outcome.doubts and count > last_news + _STALE_COUNTS:
                outcome.doubt(joined([each for parts in waiting.values() for each in parts]))
                break
            width = sum(len(each.table) for each in waiting[count])
            merge = width > _WIDEST
            outcome.merged |= merge
            # With a doubt this way is sure to end, and a long one no longer waits for the other.
            if outcome.merged and not (outcome.doubts and self.nodes > _HEAD_START):
                yield width * weight
            nodes = joined(waiting.pop(count))
            nodes = nodes.pick(np.argsort(nodes.table[:, KEY], kind="stable"))
            if not known.issuperset(keys := nodes.table[:, KEY].tolist()):
                known.update(keys)
                last_news = count
            children, ends = self._expanded(nodes, merge, width, outcome)
            require_memory(4 * children.records.nbytes, "the partition of this region")
            last = np.c_[ends[:, [LAST_KEY, ITERATIONS]], np.full(len(ends), -1.0)]
            outcome.edges[count] = np.r_[children.table[:, [PARENT, COUNT, KEY]], last]
            for later in np.unique(children.table[:, COUNT]):
                waiting[int(later)].append(
                    children.pick(children.table[:, COUNT] == later).packed()
                )
        return outcome

    def _expanded(
        self, nodes: Nodes, merge: bool, waiting: int, outcome: Outcome
    ) -> tuple[Nodes, Array]:
        """The children, and the ends, which `outcome` has absorbed."""
        count = int(nodes.table[:, COUNT].max())
        if count > self._problem["longest"]:
            raise Unfinished(
                f"a path goes on beyond {self._problem['longest']} iterations, as rounding cannot "
                "be told from a cycle on this problem, so nothing is certified. Certify a larger "
                "eps or a smaller region, or scale the problem better"
            )
        self.nodes += len(nodes.table)
        keys, cuts = nodes.table[:, KEY], np.arange(0, len(nodes.table), _CHUNK_NODES)
        if merge:
            cuts = np.unique(np.searchsorted(keys, keys[cuts]))
        chunks = [Nodes(nodes.records, table) for table in np.split(nodes.table, cuts[1:])]
        progress = f"iteration {count}: {waiting:,} parts open, {outcome.regions:,} finished"
        found = list(self._each_expanded(chunks, merge, progress))
        for each in found:
            outcome.absorb(each)
        return joined([each.children for each in found]), np.vstack([each.ends for each in found])

    def _each_expanded(self, chunks: list[Nodes], merge: bool, progress: str) -> Iterator[Found]:
        work = self._work
        if work.pool is None or len(chunks) == 1:
            for chunk in chunks:
                work.attend(progress)
                yield _expand(self._problem, chunk, merge)
            return
        futures = [work.pool.submit(_expand, self._problem, c.packed(), merge) for c in chunks]
        try:
            for future in futures:
                work.attend(progress)
                while not _is_done(future):
                    work.attend(progress)
                yield future.result()
        finally:
            for future in futures:
                future.cancel()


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
