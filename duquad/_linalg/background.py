"""Keeps Ctrl-C and the time limit prompt during a long call into the kernels."""

import atexit
import os
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future
from typing import TypeVar

_Value = TypeVar("_Value")
_POLL_SECONDS = 0.02
# The threads at work, each with what cuts its call short.
_running: dict[threading.Thread, Callable[[], None] | None] = {}


def in_background(
    call: Callable[[], _Value], cancel: Callable[[], None] | None = None
) -> Generator[None, None, _Value]:
    """Run a call that releases the GIL in a thread, and yield while it lasts.

    If the work is given up, or the program ends, the call is cancelled and waited for.
    """
    future: Future[_Value] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, name="duquad factorization", daemon=True)
    _running[thread] = cancel
    try:
        thread.start()
        while thread.is_alive():
            thread.join(_POLL_SECONDS)
            if thread.is_alive():
                yield
    finally:
        _stop(thread)
    return future.result()


def _stop(thread: threading.Thread) -> None:
    if thread.is_alive() and thread is not threading.current_thread():
        if (cancel := _running.get(thread)) is not None:
            cancel()
        thread.join()
    _running.pop(thread, None)


@atexit.register
def _stop_all() -> None:
    """A thread that is inside the BLAS while the process unloads it would crash."""
    for thread in list(_running):
        _stop(thread)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)


def completed(work: Generator[None, None, _Value]) -> _Value:
    """Run work that yields to its end, with no pause."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value
