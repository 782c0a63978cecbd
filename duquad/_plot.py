"""The convergence plot."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ._extras import import_extra
from ._problem.result import Result

_CURVES = (("primal_residual", "-"), ("gap", "--"), ("dual_residual", ":"))


def plot_convergence(
    results: Result | Iterable[Result] | Mapping[str, Result], ax: Any = None
) -> Any:
    """Draw the residuals of solves made with `history=True`, and return the Matplotlib axes.

    Args:
        results: One `Result` shows its three residuals. Several, in a list or a dict by label, get
            a colour each and show the primal residual and the gap. Zeros are not drawn.
        ax: The axes to draw on. Default None, which makes a figure.
    """
    labelled = _labelled(results)
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    several = len(labelled) > 1
    for label, result in labelled:
        history, colour = result.history or [], None
        outer = [progress.outer_iterations for progress in history]
        for name, style in _CURVES[: 2 if several else 3]:
            values = np.array([getattr(progress, name) for progress in history])
            words = name.replace("_", " ")
            (line,) = ax.plot(
                outer,
                np.where(values > 0.0, values, np.nan),
                style,
                color=colour,
                marker="." if len(history) < 30 else None,
                # A label is text, never a formula.
                label=f"{label}: {words}".replace("$", r"\$") if several else words,
            )
            colour = line.get_color() if several else None
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_ylim(1e-16, 1.0)
    lengths = [max(result.outer_iterations, 1) for _, result in labelled]
    ax.set(xlabel="outer iterations", ylabel="residual", yscale="log")
    if max(lengths) > 10 * min(lengths):
        ax.set_xscale("log")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def _labelled(results: Any) -> list[tuple[str, Result]]:
    if isinstance(results, Mapping):
        labelled = [(str(label), result) for label, result in results.items()]
    else:
        listed = list(results) if isinstance(results, Iterable) else [results]
        labelled = [(getattr(result, "method", ""), result) for result in listed]
    if not labelled:
        raise ValueError("there is no result to plot")
    for _, result in labelled:
        if not isinstance(result, Result):
            raise TypeError(f"plot_convergence draws a Result, not {type(result).__name__}")
        if result.history is None:
            raise ValueError("a result has no history; solve with history=True")
    if len(dict(labelled)) < len(labelled):
        return [(f"{i} {label}", result) for i, (label, result) in enumerate(labelled, 1)]
    return labelled
