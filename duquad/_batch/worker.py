"""A process's side of a batch on an executor: it keeps the set-up from one chunk to the next."""

import os
from threading import Lock, Timer
from typing import Any
from uuid import uuid4

import numpy as np
from scipy import sparse

from .._problem import inputs as _inputs
from .._problem.qp import QP
from .._problem.types import AnyMatrix, Array
from .results import BatchResult
from .runner import Runner, Vectors

# The arguments of a `Runner`.
Job = tuple[QP, str, dict[str, Any]]

# Nobody tells a worker that a batch has ended. It keeps the latest until it has long been idle.
_KEPT_BATCHES, _KEPT_SECONDS = 2, 30.0
# A packed entry takes three times the room.
_PACKED_DENSITY = 0.2


class _SetUps:
    def __init__(self) -> None:
        self.name = uuid4().hex
        # By token, with the one last used at the end.
        self.runners: dict[str, Runner] = {}
        self.timer: Timer | None = None
        self.lock = Lock()

    def runner(self, token: str, job: Job | None) -> Runner | None:
        # The lock is held during a set-up, so that other threads wait for it and share it.
        with self.lock:
            self.stop_timer()
            runner = self.runners.pop(token, None) or (job and Runner(*job))
            if runner:
                self.runners[token] = runner
                for old in list(self.runners)[:-_KEPT_BATCHES]:
                    del self.runners[old]
            return runner or None

    def stop_timer(self) -> None:
        if self.timer is not None:
            self.timer.cancel()

    def start_timer(self) -> None:
        with self.lock:
            self.stop_timer()
            if self.runners:
                self.timer = Timer(_KEPT_SECONDS, self._clear)
                self.timer.daemon = True
                self.timer.start()

    def _clear(self) -> None:
        with self.lock:
            self.runners.clear()


_set_ups = _SetUps()
if hasattr(os, "register_at_fork"):
    # A child needs a name of its own, and may have inherited the lock while it was held.
    os.register_at_fork(after_in_child=lambda: globals().update(_set_ups=_SetUps()))


def solve_chunk(token: str, job: Job | None, vectors: Vectors, number: int) -> BatchResult | str:
    """The chunk's results, or this process's name if it needs the job.

    `number` makes each call differ, or Dask would answer a repeated one from its memory.
    """
    try:
        runner = _set_ups.runner(token, job)
        if runner is None:
            return _set_ups.name
        # Arrays that came through a network buffer may be unaligned.
        batch = runner.solve({name: _inputs.as_floats(v, name) for name, v in vectors.items()})
        batch.y, batch.z = _packed(batch.y), _packed(batch.z)
        return batch
    finally:
        _set_ups.start_timer()


def _packed(multipliers: Array) -> AnyMatrix:
    """Most bounds do not bind, and sending their zeros can take as long as the solves."""
    rows, columns = np.nonzero(multipliers != 0.0)
    if rows.size > _PACKED_DENSITY * multipliers.size:
        return multipliers
    return sparse.coo_array((multipliers[rows, columns], (rows, columns)), multipliers.shape)


def lacks(token: str, number: int) -> bool:
    """Whether this process needs the job. `number` is as in `solve_chunk`."""
    with _set_ups.lock:
        return token not in _set_ups.runners


def release(token: str) -> None:
    """In the caller's process, whose threads may have been the workers."""
    with _set_ups.lock:
        if runner := _set_ups.runners.pop(token, None):
            runner.cancelled.set()
    _set_ups.start_timer()
