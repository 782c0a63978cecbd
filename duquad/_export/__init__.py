"""Self-contained C99 for a QP or a controller. See docs/embedded.md."""

import os
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .._certify import Certificate
from .._certify.active_set.certificate import ActiveSetCertificate, rounded_up
from .._files.storage import replacing
from .._mpc import MPC
from .._problem import options as _options
from .._problem.qp import QP
from .._schemes.embedded.working_set import THRESHOLDS, Limits
from . import controllers, designs
from .designs import Design
from .source import BANNER, texts
from .timing import timing_of
from .trial import Trial, trial

__all__ = ["export_c"]

# Errors in the trial, as parts of the answer's size, for a warning and to refuse a controller.
_DOUBTFUL, _WRONG = 2e-3, 2e-2
# The trial goes far beyond the limits, where an honest NUMERICAL_ERROR now and then is no fault.
_MOST_FAILED = 0.25
# Refinement settles when a soft row's give is this many times the rounding beside it.
_CLEAR = 30
# A header of one of these names, beside the source, could hide the C library's.
_LIBRARY_HEADERS = (
    "alloca assert complex ctype endian errno features fenv float inttypes limits locale math "
    "newlib setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings time wchar"
)


class Exported(tuple[Path, Path]):
    """The paths of the header and the source.

    Attributes:
        error: The largest difference from Python in the trial; None if nothing was compared.
        trial: What the trial saw, in words. The header begins with them too.
        timing: The path of the timing program, or None.
    """

    error: float | None
    trial: str
    timing: Path | None


class _Usual(str):
    """A default that can be told from the same word when it is given."""


def export_c(
    source: Any,
    folder: str | os.PathLike[str],
    *,
    name: str = "duquad",
    precision: Literal["double", "float"] = _Usual("double"),  # type: ignore[assignment]
    eps: float | None = None,
    eps_rel: float | None = None,
    max_iterations: int | None = None,
    preview: bool = False,
    timing: bool = False,
) -> Exported:
    """Write a solver in C99 that uses no heap, and return the paths of the header and the source.

    The code is first run in its precision against Python, which needs no compiler. The pair that
    is returned has what that showed as `error` and `trial`. A large error is warned of, and a
    controller whose inputs are wrong is refused with a ValueError.

    Args:
        source: A `QP` or an `MPC`, for a solver that stops at a tolerance; or a certificate of
            either, for one that keeps to its counts.
        folder: Where the two files go.
        name: The files' name, and the prefix of every public C name. Default "duquad".
        precision: "double" or "float". Default "double", or that of a certificate.
        eps, eps_rel: The tolerances. Default None, which is 1e-6 in double and 1e-4 in float.
        max_iterations: Default None, which is 100 + 10(n + p), or more for a singular Q.
        preview: Give a controller a reference for each stage, to set at run time. Default False.
        timing: For a certificate, write `name_timing.c` too, which counts the cycles of its
            dearest paths. Default False.
    """
    _check_name(name)
    _options.choice(precision, "precision", tuple(THRESHOLDS))
    _options.choice(preview, "preview", (True, False))
    _options.choice(timing, "timing", (True, False))
    if isinstance(precision, _Usual):
        precision = (
            getattr(source, "precision", "double")
            if isinstance(source, ActiveSetCertificate)
            else "double"
        )
    if timing and not isinstance(source, Certificate | ActiveSetCertificate):
        raise ValueError("timing is for a certificate, which knows the dearest paths")
    if preview and not isinstance(source, MPC):
        raise ValueError("preview is for an MPC; a certificate covers constant references only")
    design = _design(source, precision, (eps, eps_rel, max_iterations), bool(preview))
    paths = [Path(folder, f"{name}{ending}") for ending in (".h", ".c", "_timing.c")]
    paths = paths if timing else paths[:2]
    for path in paths:
        _refuse_foreign(path)
    seen = trial(design, source)
    summary = [*_promises(source, design), str(seen)]
    written = texts(design, name, summary, timing_of(source) if timing else None)
    _judge(seen, design, getattr(source, "eps", eps) or 0.0)
    Path(folder).mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for path, text in zip(paths, written, strict=True):
            stack.enter_context(replacing(path)).write(text.encode("ascii"))
    exported = Exported(paths[:2])
    exported.timing = paths[2] if timing else None
    exported.error, exported.trial = seen.error if seen.compared else None, str(seen)
    return exported


def _design(source: Any, precision: str, limits: tuple[Any, Any, Any], preview: bool) -> Design:
    if isinstance(source, MPC):
        return controllers.of_controller(source, precision, _limits(precision, *limits), preview)
    if isinstance(source, QP):
        source._require_entries("export_c")
        return designs.of_problem(source, precision, _limits(precision, *limits))
    if isinstance(source, ActiveSetCertificate):
        design = designs.of_active_set(source, precision)
    elif isinstance(source, Certificate) and isinstance(source.problem, QP):
        design = designs.of_counts(source, precision)
    else:
        kind = type(source.problem if isinstance(source, Certificate) else source).__name__
        raise TypeError(f"export_c takes a QP, an MPC or a certificate of either, not {kind}")
    if any(limit is not None for limit in limits):
        raise ValueError("a certificate fixes eps and the counts; leave the limits out")
    if coverage := getattr(source, "_coverage", None):
        controllers.add_certified_controller(design, coverage)
    return design


def _promises(source: Any, design: Design) -> list[str]:
    """What a certificate says of this very code."""
    if design.domain is None:
        return []
    if not design.is_proven:
        found = [
            f"At most {source.outer_iterations:,} iterations. Nothing else is certified in float."
        ]
    else:
        found = [
            f"Certified: at most {source.outer_iterations:,} iterations and {source.flops:,} flops."
        ]
        if getattr(source, "input_error", None) is not None:
            found[0] += (
                f" The answer is within {rounded_up(source.input_error)} of the optimal one."
            )
            if design.sizes.get("delay") and source.reach is None:
                found[0] += " That is at the predicted state as the C rounds it."
    if hasattr(source, "invariant"):
        found.append(f"Invariant{'' if design.is_proven else ' in double'}? {source._verdict()}.")
    return found


def _limits(precision: str, eps: Any, eps_rel: Any, max_iterations: Any) -> Limits:
    usual = THRESHOLDS[precision].eps
    return Limits(
        usual if eps is None else _options.positive(eps, "eps"),
        usual if eps_rel is None else _options.number(eps_rel, "eps_rel", 0.0),
        None if max_iterations is None else _options.count(max_iterations, "max_iterations"),
    )


def _judge(seen: Trial, design: Design, eps: float) -> None:
    """An error within the `eps` that the user asked for is no fault."""
    precision = design.program.precision
    share = seen.share if seen.error > max(eps, THRESHOLDS[precision].eps) else 0.0
    remedy = 'Use precision="double"' if precision == "float" else "Loosen eps"
    words = (
        f"a {precision} is not accurate enough here. {seen} {remedy}, or scale the problem better"
    )
    if precision == "float" and (excess := _excess_of_prices(design)) > 1.0:
        words += (
            f". The soft prices are up to {excess:.2g} times too high for a float beside the "
            "rest of the cost; they count for each unit of the limited value"
        )
    if seen.quantity == "input" and share > _WRONG:
        raise ValueError(words)
    if seen.lost:
        warnings.warn(
            f"{words}. With fallback=True a controller has an input even then",
            RuntimeWarning,
            stacklevel=3,
        )
    elif seen.failed > _MOST_FAILED * (seen.failed + seen.compared) or share > _DOUBTFUL:
        warnings.warn(words, RuntimeWarning, stacklevel=3)


def _excess_of_prices(design: Design) -> float:
    """A soft row's give is added to its squared length, and must not drown in that."""
    tables = design.program.tables
    give = tables.get("GIVE", np.empty(0))
    if not give.size:
        return 0.0
    return float((_CLEAR * tables["ROUNDING"] * tables["NORM"][: give.size] ** 2 / give).max())


def _check_name(name: Any) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name)):
        raise ValueError(
            f"name must be a C identifier of at most 40 characters that starts with a letter, "
            f"not {name!r}"
        )
    if name.lower() in _LIBRARY_HEADERS.split():
        raise ValueError(f"name is {name!r}, but the C library has a {name}.h; choose another")


def _refuse_foreign(path: Path) -> None:
    if path.is_file():
        with open(path, "rb") as stream:
            if stream.read(len(BANNER)) != BANNER.encode():
                raise FileExistsError(
                    f"{path} was not written by export_c; move it, or choose another name or folder"
                )
