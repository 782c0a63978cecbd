"""The commands that work on a file. Each returns the exit status."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import duquad

from .._extras import import_extra
from .._files.storage import replacing
from .._problem.result import Progress, Result, Status

EXIT_CODES = {
    Status.solved: 0,
    Status.infeasible: 3,
    Status.unbounded: 4,
    Status.max_iterations: 5,
    Status.time_limit: 6,
    Status.numerical_error: 7,
}
FACTORIZE = {"auto": "auto", "yes": True, "no": False}
CERTIFIED_EPS = 1e-2
_SOLUTION_VERSION = 1
_REPORTED = (
    "status objective primal_residual dual_residual gap outer_iterations inner_iterations "
    "setup_time solve_time method message"
)
_CERTIFIED = "eps method iterate delta outer_iterations inner_iterations projections flops"
_SECONDS_BETWEEN_UPDATES = 0.2


def solve_file(options: Namespace) -> int:
    qp = duquad.read(options.file)
    _check_destinations(options)
    figure = None if options.plot is None else _new_figure(options.plot)
    limits = {} if options.max_outer is None else {"max_outer": options.max_outer}
    with _progress_line() as show:
        result = duquad.solve(
            qp,
            options.method,
            eps=options.eps,
            eps_rel=options.eps if options.eps_rel is None else options.eps_rel,
            time_limit=options.time_limit,
            factorize=FACTORIZE[options.factorize],
            threads=options.threads,
            history=figure is not None,
            callback=show,
            **limits,
        )
    report = {name: getattr(result, name) for name in _REPORTED.split()}
    report["status"] = str(result.status)
    if result.status in (Status.infeasible, Status.unbounded):
        report["objective"] = math.inf if result.status is Status.infeasible else -math.inf
    try:
        if options.output is not None:
            _store(result, report, options.output)
        if figure is not None:
            duquad.plot_convergence(result, figure.subplots())
            with replacing(options.plot) as stream:
                figure.savefig(stream, format=options.plot.suffix[1:].lower())
    finally:
        print(_json(report) if options.json else _table(report))
    return EXIT_CODES[result.status]


def _check_destinations(options: Namespace) -> None:
    """Before the solve, so that its work is not lost."""
    taken = {os.path.realpath(options.file): "the problem's own file"}
    for flag, path in (("--output", options.output), ("--plot", options.plot)):
        if path is not None:
            place = os.path.realpath(path)
            if place in taken:
                raise ValueError(f"{flag} {path} would overwrite {taken[place]}")
            if os.path.isdir(place) or not os.path.isdir(os.path.dirname(place)):
                raise ValueError(f"{flag} {path} must be a file in a folder that exists")
            taken[place] = f"the file of {flag}"


def _new_figure(path: Path) -> Any:
    figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot {path} must end in an image format, such as .png, .svg or .pdf")
    return figure


@contextmanager
def _progress_line() -> Iterator[Callable[[Progress], None] | None]:
    """A callback that keeps one line of a terminal up to date; None if there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    due = 0.0

    def show(now: Progress) -> None:
        nonlocal due
        if now.time >= due:
            due = now.time + _SECONDS_BETWEEN_UPDATES
            line = (
                f"{now.time:.1f} s  iteration {now.outer_iterations}  primal "
                f"{now.primal_residual:.1e}  dual {now.dual_residual:.1e}  gap {now.gap:.1e}"
            )
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _store(result: Result, report: dict[str, Any], path: Path) -> None:
    stored: dict[str, Any] = {"duquad_solution": _SOLUTION_VERSION} | report
    for name in ("x", "y", "z", "certificate"):
        if getattr(result, name) is not None:
            stored[name] = getattr(result, name)
    with replacing(path) as stream:
        if path.suffix.lower() == ".npz":
            np.savez(stream, **stored)
        else:
            stream.write(_json(stored).encode() + b"\n")


def _json(value: Any) -> str:
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity; they become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return [_plain(item) for item in value.tolist()]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _table(report: dict[str, Any]) -> str:
    def shown(name: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if name.endswith("time"):
            return f"{value:.3g} s"
        return f"{value:.10g}" if name == "objective" else f"{value:.1e}"

    return "\n".join(f"{name:<18}{shown(name, value)}" for name, value in report.items())


def _certificate(options: Namespace, eps: float) -> Any:
    chosen = {name: getattr(options, name) for name in ("method", "iterate", "dual_radius")}
    given = {name: value for name, value in chosen.items() if value is not None}
    return duquad.certify(duquad.read(options.file), eps, **given)


def certify_file(options: Namespace) -> int:
    certificate = _certificate(options, options.eps)
    report = {name: getattr(certificate, name) for name in _CERTIFIED.split()}
    constants = {name: constant._asdict() for name, constant in certificate.constants.items()}
    print(_json(report | {"constants": constants}) if options.json else certificate)
    return 0


def export_file(options: Namespace) -> int:
    settings = {"name": options.name, "precision": options.precision}
    if options.certified:
        source = _certificate(options, CERTIFIED_EPS if options.eps is None else options.eps)
    elif options.method is options.iterate is options.dual_radius is None:
        source = duquad.read(options.file)
        settings |= {"eps": options.eps, "eps_rel": options.eps}
    else:
        raise ValueError("--method, --iterate and --dual-radius apply only with --certified")
    print(*duquad.export_c(source, options.output, **settings), sep="\n")
    return 0
