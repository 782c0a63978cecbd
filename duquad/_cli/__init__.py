"""The `duquad` command. See docs/command-line.md."""

import argparse
import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._problem.names import printable
from . import commands
from .demo import demo

_MISTAKE, _INTERRUPTED, _CLOSED_PIPE = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="duquad", description="Solve, certify and export convex QPs.")
    parser.add_argument("--version", action="version", version=f"duquad {__version__}")
    choices = parser.add_subparsers(required=True, metavar="{solve,certify,export,demo}")

    def command(run: Any, summary: str, epilog: str | None = None) -> Any:
        name = run.__name__.removesuffix("_file")
        sub = choices.add_parser(name, help=summary, description=summary, epilog=epilog)
        sub.set_defaults(run=run)
        if run is not demo:
            sub.add_argument("file", type=Path, help="QPS/MPS, LP, .mat, .npz or a MATPOWER case")
            sub.add_argument(
                "--relax-integers", action="store_true", help="take them as continuous"
            )
        return sub.add_argument

    codes = ", ".join(f"{code} {status}" for status, code in commands.EXIT_CODES.items())
    add = command(
        commands.solve_file, "solve a QP or a power flow", f"exit status: {codes}; 2 for a mistake"
    )
    methods = ("auto", "idgm", "idfgm", "alm", "falm")
    add("--method", type=str.lower, choices=methods, default="auto")
    add("--eps", "--tolerance", type=float, help="absolute tolerance (1e-6; for a grid 1e-8)")
    add("--eps-rel", type=float, help="relative tolerance (that of --eps)")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--max-outer", type=int, metavar="COUNT", help="limit on the outer iterations")
    add("--factorize", choices=commands.FACTORIZE, default="auto", help="no: products alone")
    add("--threads", type=int, default=1, metavar="COUNT")
    add("--json", action="store_true", help="print the outcome as one JSON object")
    add("--output", "-o", type=Path, metavar="FILE", help="store x, y and z, as JSON or .npz")
    add(
        "--irreducible", action="store_true", help="leave no limit in a conflict that can be spared"
    )
    add("--no-diagnosis", action="store_true", help="do not say why there is no solution")
    plot = Path("convergence.png")
    add("--plot", type=Path, nargs="?", const=plot, metavar="FILE", help=f"draw it ({plot})")

    add = command(commands.certify_file, "say how much work is enough, without solving")
    add("--eps", "--tolerance", type=float, default=commands.CERTIFIED_EPS, help="accuracy (1e-2)")
    _add_certificate_options(add)
    add("--json", action="store_true", help="print the certificate as one JSON object")

    add = command(commands.export_file, "write a solver for the QP in C99")
    add("--output", "-o", type=Path, default=Path("duquad_c"), metavar="FOLDER", help="(duquad_c)")
    add("--name", default="duquad", help="of the two files, and the prefix of the C names")
    add("--precision", choices=("double", "float"), default="double")
    add("--eps", "--tolerance", type=float, help="the tolerance, or the certified accuracy")
    add("--certified", action="store_true", help="run certified counts, with no stopping test")
    _add_certificate_options(add)

    command(demo, "solve the paper's random QP and balance its robot")
    return parser


def _add_certificate_options(add: Any) -> None:
    add("--method", type=str.lower, choices=("idfgm", "idgm"), help="of the certificate (idfgm)")
    add("--iterate", choices=("average", "last"), help="of the certificate (average)")
    add("--dual-radius", type=float, metavar="R", help="your bound on the multipliers' 2-norm")


def _say(kind: str, message: object) -> None:
    print(f"duquad: {kind}: {printable(str(message))}", file=sys.stderr)


def _is_closed_pipe(error: OSError) -> bool:
    if sys.platform == "win32" and error.errno == errno.EINVAL:
        return error.filename is None
    return isinstance(error, BrokenPipeError)


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file's names may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            options = _parser().parse_args(arguments)
            code = options.run(options)
            sys.stdout.flush()
            return int(code)
    except OSError as error:
        if _is_closed_pipe(error):
            # Python would flush again at exit, and print a second error.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _CLOSED_PIPE
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, ImportError) as error:
        _say("error", error)
    except MemoryError:
        _say("error", "the problem does not fit in this computer's memory")
    except KeyboardInterrupt:
        print("duquad: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return _MISTAKE
