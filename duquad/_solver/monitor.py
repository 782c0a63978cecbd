"""What the user sees of a solve while it runs: `history`, `callback` and the `verbose` table."""

from collections.abc import Callable
from dataclasses import replace

from .._kernels import Measures
from .._problem.options import Options
from .._problem.result import Progress, Result

_HEADER = (
    f"{'outer':>8} {'inner':>9} {'objective':>16} {'primal res':>11} {'dual res':>11} "
    f"{'gap':>11} {'time (s)':>9}"
)
_SECONDS_BETWEEN_ROWS = 1.0


class Monitor:
    def __init__(self, problem: object, options: Options) -> None:
        self._options = options
        self.history: list[Progress] | None = [] if options.history else None
        self._method = ""
        self._shown = self._latest = Progress(0, 0, 0.0, 0.0, 0.0, 0.0, 0.0)
        if options.verbose:
            print(f"duquad: {problem!r}, eps={options.eps:g}, eps_rel={options.eps_rel:g}")
            print(_HEADER, flush=True)

    def observe(
        self,
        method: str,
        point: Callable[[], tuple],
        outer: int,
        inner: int,
        time: float,
        measures: Measures,
    ) -> bool:
        """Note an iterate; `point` gives copies of it. True if the callback asks to stop."""
        if outer == self._latest.outer_iterations:
            return False
        self._latest = progress = Progress(
            outer,
            inner,
            time,
            measures.objective,
            measures.violation,
            measures.stationarity,
            measures.gap,
        )
        if self.history is not None:
            self.history.append(progress)
        if self._options.verbose and (
            method != self._method
            or outer >= 1.3 * self._shown.outer_iterations
            or time >= self._shown.time + _SECONDS_BETWEEN_ROWS
        ):
            self._show(method)
        if self._options.callback is None:
            return False
        x, y, _ = point()
        return bool(self._options.callback(replace(progress, x=x, y=y)))

    def close(self, result: Result) -> None:
        if self._options.verbose:
            if self._shown is not self._latest:
                self._show(self._method)
            print(f"{result.status}: {result.message}", flush=True)

    def _show(self, method: str) -> None:
        row = self._shown = self._latest
        note = "" if method == self._method else f"  {method}"
        self._method = method
        print(
            f"{row.outer_iterations:8d} {row.inner_iterations:9d} {row.objective:16.8e} "
            f"{row.primal_residual:11.2e} {row.dual_residual:11.2e} {row.gap:11.2e} "
            f"{row.time:9.4f}{note}",
            flush=True,
        )
