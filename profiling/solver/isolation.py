"""Run a solver where it can neither hang nor crash the benchmark."""

import multiprocessing
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TypeVar

CUT_OFF = "cut off"

T = TypeVar("T")


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Inside `isolated` only: end the process if the block takes longer, even within C code."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _relay(produce: Callable[[], Iterable[T]], pipe: Connection) -> None:
    try:
        for item in produce():
            pipe.send((item, ""))
    except Exception as error:
        pipe.send((None, f"{type(error).__name__}: {error}"))


def isolated(produce: Callable[[], Iterable[T]]) -> tuple[list[T], str]:
    """What `produce` yields in a forked process, and why it ended early ("" if it did not)."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=_relay, args=(produce, writer))
    child.start()
    writer.close()
    items, failure = [], ""
    try:
        with reader, suppress(EOFError):
            while not failure:
                item, failure = reader.recv()
                if not failure:
                    items.append(item)
        child.join()
    finally:
        child.kill()
    if child.exitcode == -signal.SIGALRM:
        return items, CUT_OFF
    return items, f"crashed with exit code {child.exitcode}" if child.exitcode else failure
