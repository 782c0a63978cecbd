"""Chunks on an executor, with the QP sent to each worker and set up there once.

An executor does not say who its workers are. So an empty task looks for a worker that lacks the QP,
and for each one found a chunk goes out with it. The other chunks go without. A worker that turns up
later hands its chunk back, which is then sent again with the QP.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from itertools import count
from queue import SimpleQueue
from typing import Any
from uuid import uuid4

from . import worker
from .results import BatchResult
from .runner import Vectors
from .worker import Job

# Takes a chunk's number and its results, as they come.
Deliver = Callable[[int, BatchResult], None]

# Matrices with fewer entries cost less to send than a chunk does to hand back.
_LIGHT_ENTRIES = 32_768


def solve_remotely(executor: Executor, job: Job, parts: list[Vectors], deliver: Deliver) -> None:
    dispatch = _Dispatch(executor, job, parts, deliver)
    try:
        dispatch.run()
    finally:
        dispatch.close()
    if dispatch.failures:
        warnings.warn(
            f"the executor lost {len(dispatch.failures)} of {len(parts)} chunks "
            f"({dispatch.failures[0]!r}); they were solved in this process",
            RuntimeWarning,
            stacklevel=3,
        )


class _Dispatch:
    def __init__(
        self, executor: Executor, job: Job, parts: list[Vectors], deliver: Deliver
    ) -> None:
        self._executor, self._job, self._parts, self._deliver = executor, job, parts, deliver
        self._token = uuid4().hex
        # Tasks are numbered as they are sent. By number, the chunk and the future of each open one.
        self._numbers = count()
        self._open: dict[int, tuple[int, Any]] = {}
        self._finished: SimpleQueue[int] = SimpleQueue()
        # By worker, the last task that took the QP along for it.
        self._offers: dict[str, int] = {}
        self.failures: list[Exception] = []

    def run(self) -> None:
        qp = self._job[0]
        entries = qp._kernel_Q.entries + qp._kernel_G.entries
        is_light, chunks = entries < _LIGHT_ENTRIES, iter(range(len(self._parts)))
        for chunk in chunks:
            self._send(chunk, with_job=True)
            if not (is_light or chunk == len(self._parts) - 1 or self._finds_new_worker()):
                break
        for chunk in chunks:
            self._send(chunk, with_job=False)
        while self._open:
            self._receive(self._finished.get())

    def _finds_new_worker(self) -> bool:
        """While the workers that have the QP are busy, the empty task falls to one that has not."""
        try:
            scout = self._executor.submit(worker.lacks, self._token, next(self._numbers))
            return bool(scout.result())
        except Exception:
            # The chunks will meet the same fault, and report it.
            return False

    def _send(self, chunk: int, with_job: bool) -> int:
        number = next(self._numbers)
        task = self._token, self._job if with_job else None, self._parts[chunk], number
        try:
            future = self._executor.submit(worker.solve_chunk, *task)
        except Exception as error:
            self._solve_here(chunk, error)
            return number
        self._open[number] = chunk, future
        if hasattr(future, "add_done_callback"):
            # Not through self, so that a future does not hold the results in a circle.
            finished = self._finished
            future.add_done_callback(lambda _: finished.put(number))
        else:
            self._finished.put(number)
        return number

    def _receive(self, number: int) -> None:
        chunk, future = self._open[number]
        try:
            answer = future.result()
        except Exception as error:
            answer = error
        del self._open[number]
        if isinstance(answer, BatchResult):
            self._deliver(chunk, answer)
        elif isinstance(answer, Exception):
            self._solve_here(chunk, answer)
        elif number > self._offers.get(answer, -1):
            # The worker is new, or the QP that was meant for it went to another.
            self._offers[answer] = self._send(chunk, with_job=True)
        else:
            self._send(chunk, with_job=False)

    def _solve_here(self, chunk: int, failure: Exception) -> None:
        """A fault of the problem or its options is raised here as it was there."""
        self.failures.append(failure)
        answer = worker.solve_chunk(self._token, self._job, self._parts[chunk], -1)
        assert isinstance(answer, BatchResult)
        self._deliver(chunk, answer)

    def close(self) -> None:
        for _, future in self._open.values():
            future.cancel()
        worker.release(self._token)
