"""What an analysis may use: time, threads and the terminal."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from time import perf_counter
from typing import NamedTuple

from ..._problem import options as _options

_REPORT_SECONDS = 1.0


class Effort(NamedTuple):
    """As given to `certify`."""

    time_limit: float | None = None
    threads: int = 1
    executor: Executor | None = None
    verbose: bool = False


class Work:
    """An analysis under way."""

    def __init__(self, limit: float, pool: Executor | None, verbose: bool) -> None:
        self.pool, self._verbose, self._began = pool, verbose, perf_counter()
        self._deadline, self._reported = self._began + limit, -math.inf

    def attend(self, progress: str) -> None:
        """Raises if the time is over."""
        now = perf_counter()
        if now > self._deadline:
            raise TimeoutError(
                f"the time limit came first ({progress}), so nothing is certified. Raise "
                "time_limit, or certify a smaller region or a shorter horizon"
            )
        if self._verbose and now > self._reported + _REPORT_SECONDS:
            self._reported = now
            print(f"{now - self._began:7.1f} s  {progress}", flush=True)


@contextmanager
def working(effort: Effort) -> Iterator[Work]:
    limit, pool, threads = math.inf, effort.executor, _options.thread_count(effort.threads)
    if effort.time_limit not in (None, math.inf):
        limit = _options.number(effort.time_limit, "time_limit", 0.0)
    _options.choice(effort.verbose, "verbose", (True, False))
    if pool is not None and not callable(getattr(pool, "submit", None)):
        raise TypeError(f"executor must have a submit method, and {pool!r} has none")
    if pool is None and threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            yield Work(limit, pool, effort.verbose)
    else:
        yield Work(limit, pool, effort.verbose)
