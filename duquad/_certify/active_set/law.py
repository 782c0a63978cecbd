"""The answer of a certified loop, piece by piece: on each final working set it is affine."""

from typing import NamedTuple

import numpy as np

from ..._hot_loops.certify.partition import Partition
from ..._problem.types import Array
from ..regions.pieces import Pieces
from .effort import Work
from .loop import CertifiedLoop
from .outcome import Outcome

# An answer gets this many times the rounding that the analysis allows for in a comparison.
_ANSWER_ROOM = 2.0


class Law(NamedTuple):
    """Each point of the loop's `placing` at which the C has an answer lies in a piece on which that
    answer, before it is clipped to its bounds, is within `errors` of the affine `values`."""

    pieces: Pieces
    values: Array
    errors: Array
    # How far clipping can move it.
    clipped: Array


def law_of(loop: CertifiedLoop, outcome: Outcome, count: int, work: Work) -> Law:
    """For the first `count` variables."""
    problem, form = loop.kernel_problem(), loop.form
    kernel, d, sets = Partition(problem), problem["d"], dict(outcome.sets)
    if problem["is_symmetric"]:
        for sides, error in outcome.sets.items():
            mirror = bytes(-np.frombuffer(sides, np.int8))
            sets[mirror] = max(error, sets.get(mirror, 0.0))
    records: list[Array] = []
    for sides, error in sets.items():
        work.attend(f"{len(records):,} of {len(sets):,} pieces of the answer")
        records.append(kernel.piece(np.frombuffer(sides, np.int8).astype(float), error, count))
    head, records = 2 * d + count * (d + 2), [record for record in records if record.size]
    heads = np.array([record[:head] for record in records]).reshape(-1, head)
    boxes, moves, errors = np.split(heads, [2 * d, head - count], axis=1)
    rows = [record[head:].reshape(-1, d + 1) for record in records]
    pieces, moves = Pieces.of(boxes.reshape(-1, 2, d), rows), moves.reshape(-1, count, d + 1)

    own = slice(len(form.M) - form.n, len(form.M) - form.n + count)
    low, high = (problem[side].reshape(-1, d + 1)[own] for side in ("low", "high"))
    values = moves + loop.placed(form.offsets[own])
    # An open bound is never passed.
    beyond = np.nan_to_num(np.concatenate([moves - high, low - moves], axis=1), neginf=-1e300)
    passed = pieces.most(beyond, enough=0.0)[0].reshape(-1, 2, count).max(axis=1, initial=0.0)
    sizes = pieces.most(np.concatenate([values, -values], axis=1))[0].reshape(-1, 2, count)
    last = problem["blur"][own] + problem["rounding"] * sizes.max(axis=1, initial=0.0)
    return Law(pieces, values, _ANSWER_ROOM * errors + last, passed)


def largest_difference(law: Law, exact: Law, work: Work) -> float:
    """Between the C's answer by the one law and the other's values, wherever both hold."""
    boxes, largest = exact.pieces.boxes, float(law.errors.max(initial=0.0))
    for i, (low, high) in enumerate(law.pieces.boxes):
        work.attend(f"the error on {i:,} of {len(law.values):,} pieces")
        near = np.flatnonzero(((boxes[:, 0] <= high) & (low <= boxes[:, 1])).all(axis=1))
        differences = law.values[i] - exact.values[near]
        both = np.concatenate([differences, -differences], axis=1)
        both[..., -1] += np.tile(law.errors[i], 2)
        bounds, _ = exact.pieces.pick(near).most(both, law.pieces.rows_of(i), largest)
        largest = bounds.max(initial=largest)
    return float(largest)
