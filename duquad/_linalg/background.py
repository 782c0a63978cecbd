"""Keeps Ctrl-C and the time limit prompt during a library call that cannot be interrupted."""

import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future
from typing import TypeVar

_Value = TypeVar("_Value")
_POLL_SECONDS = 0.02


class Background:
    """Runs long calls, which must release the GIL, in a thread, one after another."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None

    def run(self, call: Callable[[], _Value], is_long: bool) -> Generator[None, None, _Value]:
        """Yields while it waits. A call that was abandoned runs to its end first."""
        yield from self._wait()
        if not is_long:
            return call()
        future: Future[_Value] = Future()

        def work() -> None:
            try:
                future.set_result(call())
            except Exception as error:
                future.set_exception(error)

        thread = threading.Thread(target=work, name="duquad factorization", daemon=True)
        thread.start()
        self._thread = thread
        yield from self._wait()
        return future.result()

    def _wait(self) -> Generator[None, None, None]:
        while self._thread is not None:
            self._thread.join(_POLL_SECONDS)
            if self._thread.is_alive():
                yield
            else:
                self._thread = None


def completed(work: Generator[None, None, _Value]) -> _Value:
    """Run work that yields to its end, with no pause."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value
