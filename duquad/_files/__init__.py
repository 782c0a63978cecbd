"""Problems to and from files. The formats are described in docs/files.md."""

import gzip
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._problem import options as _options
from .._problem.qp import QP
from .arrays import mat, npz
from .lp import reader as lp_reader
from .lp import writer as lp_writer
from .matpower import case as matpower
from .qps import reader as qps_reader
from .qps import writer as qps_writer
from .reading import MAX_BYTES, Reading
from .storage import contents, replacing

__all__ = ["read", "write"]

_WRITERS = {".qps": qps_writer.dump, ".mps": qps_writer.dump, ".lp": lp_writer.dump}
_WRITERS |= {".mat": mat.dump, ".npz": npz.dump}


def read(
    path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES, relax_integers: bool = False
) -> QP:
    """Return the `QP` in a QPS/MPS, LP, .mat or .npz file, which may be gzipped.

    A malformed file raises a ValueError that names the cause and, in a text file, the line.
    Nothing is ever unpickled.

    Args:
        path: The file.
        max_bytes: A file that unpacks to more is refused. Default 500000000.
        relax_integers: Take integer variables as continuous ones, where they would otherwise be
            refused. Default False.
    """
    _options.choice(relax_integers, "relax_integers", (False, True))
    reading = Reading(_options.count(max_bytes, "max_bytes"), relax_integers)
    with _opened(path, reading) as (data, suffix):
        if matpower.recognises(data, suffix, reading):
            raise ValueError(
                "this is MATLAB code or a MATPOWER case; duquad.power.dc_opf reads cases"
            )
        return _reader(data, suffix)(data, reading)


def read_case(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    """Return the MATPOWER case in a .m or .mat file, as the dictionary that `dc_opf` takes.

    The file is parsed, never run. Code that cannot be followed raises a ValueError with its line.

    Args:
        path: The file, which may be gzipped.
        max_bytes: A file that unpacks to more is refused. Default 500000000.
    """
    reading = Reading(_options.count(max_bytes, "max_bytes"))
    with _opened(path, reading) as (data, suffix):
        return matpower.load(data, suffix, reading)


def read_either(path: Path, reading: Reading) -> QP | dict[str, Any]:
    """A QP or a MATPOWER case. The file is opened once, since it may be a pipe."""
    with _opened(path, reading) as (data, suffix):
        if matpower.recognises(data, suffix, reading):
            return matpower.load(data, suffix, reading)
        return _reader(data, suffix)(data, reading)


@contextmanager
def _opened(path: str | os.PathLike[str], reading: Reading) -> Iterator[tuple[bytes, str]]:
    """The content and the format's suffix. Errors and remarks get the file's name."""
    file = Path(path)
    try:
        data = contents(file, reading)
        if not data:
            raise ValueError("the file is empty")
        # A NaN or an overflow ends in an error that names it, so NumPy need not warn first.
        with np.errstate(all="ignore"):
            yield data, _format_suffix(file)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    for remark in reading.remarks:
        # Past contextlib and the function that reads.
        warnings.warn(f"{file}: {remark}", stacklevel=4)


def write(qp: QP, path: str | os.PathLike[str]) -> None:
    """Write a file from which `read` gives back the same data and names exactly. Returns None.

    If the write fails, an existing file stays as it was.

    Args:
        qp: The problem.
        path: Its suffix names the format: .qps, .mps, .lp, .mat or .npz, then maybe .gz.
    """
    if not isinstance(qp, QP):
        raise TypeError(f"write(qp, path) takes a QP first, not {type(qp).__name__}")
    qp._require_entries("write")
    file = Path(path)
    dump = _WRITERS.get(_format_suffix(file))
    if dump is None:
        raise ValueError(
            f"{file}: the name must end in one of {', '.join(_WRITERS)}, with or without .gz"
        )
    with replacing(file) as stream:
        if file.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=stream, mtime=0) as packed:
                packed.writelines(dump(qp))
        else:
            stream.writelines(dump(qp))


def _reader(data: bytes, suffix: str) -> Callable[[bytes, Reading], QP]:
    """By content. Failing that by name, so that a damaged file gets its own format's error."""
    for module in (npz, mat):
        if data.startswith(module.SIGNATURE):
            return module.load
    for text_module in (lp_reader, qps_reader):
        if text_module.recognises(data):
            return text_module.load
    return {".npz": npz.load, ".mat": mat.load, ".lp": lp_reader.load}.get(suffix, qps_reader.load)


def _format_suffix(file: Path) -> str:
    return os.path.splitext(file.name.lower().removesuffix(".gz"))[1]
