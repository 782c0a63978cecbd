"""The commands that work on a file. Each returns the exit status."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

import duquad

from .._extras import import_extra
from .._files.storage import replacing
from .._problem.result import Progress, Result, Status
from .sources import Source, read_source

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
    "primal_residual dual_residual gap outer_iterations inner_iterations "
    "setup_time solve_time method message"
)
_CERTIFIED = "eps method iterate delta outer_iterations inner_iterations projections flops"
_NO_OPTIMUM = {Status.infeasible: math.inf, Status.unbounded: -math.inf}
_SECONDS_BETWEEN_UPDATES = 0.2
# Spaces clear the line, since the classic console of Windows prints escape sequences as text.
_PROGRESS_WIDTH = 79


def solve_file(options: Namespace) -> int:
    source = read_source(options)
    eps = source.eps if options.eps is None else options.eps
    _check_destinations(options)
    figure = None if options.plot is None else _new_figure(options.plot)
    limits = {} if options.max_outer is None else {"max_outer": options.max_outer}
    with _progress_line() as show:
        result = duquad.solve(
            source.qp,
            options.method,
            eps=eps,
            eps_rel=eps if options.eps_rel is None else options.eps_rel,
            time_limit=options.time_limit,
            factorize=FACTORIZE[options.factorize],
            threads=options.threads,
            history=figure is not None,
            callback=show,
            **limits,
        )
    report, explanation = _report(result, source.maximizes), ""
    try:
        if result.status in _NO_OPTIMUM and not options.no_diagnosis:
            explanation, report["diagnosis"] = source.diagnosis(
                result, **_settings(options, result)
            )
        if options.output is not None:
            _store(result, report, source, options.output)
        if figure is not None:
            duquad.plot_convergence(result, figure.subplots())
            with replacing(options.plot) as stream:
                figure.savefig(stream, format=options.plot.suffix[1:].lower())
    finally:
        print(_json(report) if options.json else f"{_table(report)}\n\n{explanation}".rstrip())
    return EXIT_CODES[result.status]


def _report(result: Result, maximizes: bool) -> dict[str, Any]:
    objective = _NO_OPTIMUM.get(result.status, result.objective)
    report: dict[str, Any] = {"status": str(result.status), "objective": objective}
    if maximizes:
        report["maximum"] = 0.0 - objective
    return report | {name: getattr(result, name) for name in _REPORTED.split()}


def _settings(options: Namespace, result: Result) -> dict[str, Any]:
    """Of the diagnosis, which gets the time that the solve has left."""
    limit, spent = options.time_limit, result.setup_time + result.solve_time
    return {
        "irreducible": options.irreducible,
        "time_limit": None if limit is None else max(limit - spent, 0.0),
        "factorize": FACTORIZE[options.factorize],
        "threads": options.threads,
    }


def _check_destinations(options: Namespace) -> None:
    """Before the solve, so that its work is not lost."""
    taken = {_identity(options.file): "the problem's own file"}
    for flag, path in (("--output", options.output), ("--plot", options.plot)):
        if path is not None:
            place, identity = os.path.realpath(path), _identity(path)
            if identity in taken:
                raise ValueError(f"{flag} {path} would overwrite {taken[identity]}")
            if os.path.isdir(place) or not os.path.isdir(os.path.dirname(place)):
                raise ValueError(f"{flag} {path} must be a file in a folder that exists")
            taken[identity] = f"the file of {flag}"


def _identity(path: Path) -> object:
    """Equal for two spellings of one file, as on a Mac's disk, which ignores case."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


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
            print(f"\r{line:{_PROGRESS_WIDTH}}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print(f"\r{'':{_PROGRESS_WIDTH}}\r", end="", file=sys.stderr, flush=True)


def _store(result: Result, report: dict[str, Any], source: Source, path: Path) -> None:
    is_json = path.suffix.lower() != ".npz"
    parts = {name: getattr(result, name) for name in ("x", "y", "z", "certificate")}
    parts |= source.stored(result, is_json)
    stored: dict[str, Any] = {"duquad_solution": _SOLUTION_VERSION} | report
    stored |= {name: part for name, part in parts.items() if part is not None}
    with replacing(path) as stream:
        if is_json:
            stream.write(_json(stored).encode() + b"\n")
        else:
            # As text, since NumPy would pickle a dictionary.
            if "diagnosis" in stored:
                stored["diagnosis"] = _json(stored["diagnosis"])
            np.savez(stream, **stored)


def _json(value: Any) -> str:
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity; they become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | list):
        return [_plain(item) for item in (value if isinstance(value, list) else value.tolist())]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _table(report: dict[str, Any]) -> str:
    def shown(name: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if name.endswith("time"):
            return f"{value:.3g} s"
        return f"{value:.10g}" if name in ("objective", "maximum") else f"{value:.1e}"

    rows = {name: value for name, value in report.items() if name != "diagnosis"}
    return "\n".join(f"{name:<18}{shown(name, value)}" for name, value in rows.items())


def _certificate(options: Namespace, eps: float) -> Any:
    chosen = {name: getattr(options, name) for name in ("method", "iterate", "dual_radius")}
    given = {name: value for name, value in chosen.items() if value is not None}
    return duquad.certify(read_source(options).qp, eps, **given)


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
        source = read_source(options).qp
        settings |= {"eps": options.eps, "eps_rel": options.eps}
    else:
        raise ValueError("--method, --iterate and --dual-radius apply only with --certified")
    print(*duquad.export_c(source, options.output, **settings), sep="\n")
    return 0
