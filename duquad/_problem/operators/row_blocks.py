"""A Dask array whose row blocks stay on a cluster's workers. Only vectors travel."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import Matrix, Operator
from .. import inputs as _inputs
from ..types import Array
from . import block_tasks
from .block_tasks import Halves, Job


class _Group(NamedTuple):
    """The blocks that one task works on. A task for each block would keep the scheduler busy."""

    worker: str
    blocks: list[Any]
    rows: np.ndarray


class RowBlocks(Operator):
    """A G, or the A of least squares. Dask recomputes the blocks of a worker that is lost."""

    is_remote = True
    given: Any

    def __init__(self, client: Any, blocks: list[Any], heights: list[int], columns: int) -> None:
        from distributed import wait

        super().__init__(sum(heights), columns)
        self._client, self._blocks = client, blocks
        self._starts = np.cumsum((0, *heights)).tolist()
        wait(blocks)
        self._groups = self._grouped()

    @classmethod
    def of(cls, given: Any, name: str, client: Any) -> "RowBlocks":
        """Has the workers compute the array's blocks, keep them and check them."""
        from distributed import futures_of

        if given.ndim != 2:
            raise ValueError(f"{name} has shape {given.shape}, but must be a matrix")
        if math.isnan(sum(given.shape)):
            raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes()")
        _inputs.refuse_other_kinds(given.dtype, name)
        array = client.persist(given.astype(np.float64).rechunk({1: -1}))
        futures = {future.key: future for future in futures_of(array)}
        blocks = [futures[keys[0]] for keys in array.__dask_keys__()]
        self = cls(client, blocks, array.chunks[0], given.shape[1])
        shapes = [(rows, self.columns) for rows in array.chunks[0]]
        for fault in client.gather(self._on_each(block_tasks.fault, shapes, self._starts[:-1])):
            if fault:
                raise ValueError(name + fault)
        if any(client.gather(self._on_each(block_tasks.is_slow))):
            self = cls(client, self._on_each(block_tasks.quickened), array.chunks[0], self.columns)
        self.given = given
        return self

    def some_rows(self, rows: np.ndarray) -> "RowBlocks":
        """Copies of these rows, which are in rising order, on the same workers."""
        parts = np.split(rows, np.searchsorted(rows, self._starts[1:-1]))
        parts = [part - first for part, first in zip(parts, self._starts[:-1], strict=True)]
        blocks = self._on_each(block_tasks.some_rows, parts)
        return RowBlocks(self._client, blocks, [part.size for part in parts], self.columns)

    def _on_each(self, function: Callable[..., Any], *arguments: list[Any]) -> list[Any]:
        """A task for each block, on the worker that holds it."""
        holders = {block.key: group.worker for group in self._groups for block in group.blocks}
        return [
            self._submit(holders[block.key], function, block, *own)
            for block, *own in zip(self._blocks, *arguments, strict=True)
        ]

    def _submit(self, worker: str, *call: Any) -> Any:
        with warnings.catch_warnings():
            # Dask takes long vectors for data that should have stayed on the workers.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                *call, workers=worker or None, allow_other_workers=bool(worker), pure=False
            )

    def read_back(self, _: Matrix) -> Any:
        return self.given

    def _grouped(self) -> list[_Group]:
        """By the workers that hold the blocks now, with a group for each of their threads."""
        holders, threads = self._client.who_has(self._blocks), self._client.nthreads()
        held: dict[str, list[int]] = defaultdict(list)
        for k, block in enumerate(self._blocks):
            # A block that is being recomputed has no worker, until the next look.
            held[min(holders.get(block.key) or [""], key=lambda at: len(held[at]))].append(k)
        starts = self._starts
        return [
            _Group(
                worker,
                [self._blocks[k] for k in part],
                np.concatenate([np.arange(starts[k], starts[k + 1]) for k in part]),
            )
            for worker, numbers in held.items()
            for part in np.array_split(numbers, threads.get(worker, 1))
            if part.size
        ]

    def begin(self, job: Job, shared: Any, by_row: Array | None) -> Callable[[], Halves]:
        """Send a job to the workers. Returns the function that waits for its result."""
        groups = self._groups
        tasks = [
            self._submit(
                group.worker, block_tasks.run, job, group.blocks, shared,
                None if by_row is None else by_row[..., group.rows],
            )
            for group in groups
        ]  # fmt: skip

        def result() -> Halves:
            rows, columns, moved = np.empty(self.rows), None, False
            for group, (worker, row, column) in zip(
                groups, self._client.gather(tasks), strict=True
            ):
                if row is not None:
                    rows[group.rows] = row
                columns = block_tasks.combined(job, columns, column)
                moved |= worker != group.worker
            if moved:
                self._groups = self._grouped()
            return rows if row is not None else None, None if columns is None else np.array(columns)

        return result

    def apply(self, x: Array) -> Array:
        return self.begin(block_tasks.product, x, None)()[0]

    def apply_transposed(self, y: Array) -> Array:
        return self.begin(block_tasks.transposed_product, None, y)()[1]

    def apply_normal(self, x: Array) -> Array:
        return self.begin(block_tasks.normal_product, x, None)()[1]

    def step(self, Q: Matrix, x: Array, hinge: Array) -> tuple[Array, Array, Array]:
        """All products of an inner step, in one round trip. See `AugmentedDescent`."""
        rows = self.begin(block_tasks.step, x, hinge)
        # While the workers are busy. If Q is on the cluster too, its tasks join these.
        return Q.multiply(x), *rows()

    def products(self, x: Array, multipliers: Array) -> Halves:
        return self.begin(block_tasks.products, x, multipliers)()

    def squares(self, row_weight: Array | None, column_weight: Array | None) -> Halves:
        by_row = np.ones(self.rows) if row_weight is None else row_weight
        by_column = np.ones(self.columns) if column_weight is None else column_weight
        return self.begin(block_tasks.squares, by_column, by_row)()

    def maxima(self, row_scale: Array, column_scale: Array) -> Halves:
        return self.begin(block_tasks.maxima, column_scale, row_scale)()

    @cached_property
    def column_squares(self) -> Array:
        return self.squares(None, None)[1]

    @property
    def least_column_squares(self) -> Array:
        return self.column_squares
