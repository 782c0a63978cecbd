"""Problems to and from QPS/MPS, .mat and .npz files. The formats are described in docs/files.md."""

import gzip
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._problem import options as _options
from .._problem.qp import QP
from . import mat, npz, qps_reader, qps_writer
from .reading import MAX_BYTES, Reading
from .storage import contents, replacing

__all__ = ["read", "write"]

_WRITERS = {".qps": qps_writer.dump, ".mps": qps_writer.dump, ".mat": mat.dump, ".npz": npz.dump}


def read(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> QP:
    """Return the `QP` in a QPS/MPS, .mat or .npz file, which may be gzipped.

    A malformed file raises a ValueError that names the cause and, in a text file, the line.
    Nothing is ever unpickled.

    Args:
        path: The file.
        max_bytes: A file that unpacks to more is refused. Default 500000000.
    """
    file = Path(path)
    reading = Reading(_options.count(max_bytes, "max_bytes"))
    try:
        data = contents(file, reading)
        if not data:
            raise ValueError("the file is empty")
        # A NaN or an overflow ends in an error that names it, so NumPy need not warn first.
        with np.errstate(all="ignore"):
            qp = _reader(data, _format_suffix(file))(data, reading)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    for remark in reading.remarks:
        warnings.warn(f"{file}: {remark}", stacklevel=2)
    return qp


def write(qp: QP, path: str | os.PathLike[str]) -> None:
    """Write a file from which `read` gives back the same data exactly. Returns None.

    If the write fails, an existing file stays as it was.

    Args:
        qp: The problem.
        path: Its suffix names the format: .qps, .mps, .mat or .npz, then maybe .gz.
    """
    if not isinstance(qp, QP):
        raise TypeError(f"write(qp, path) takes a QP first, not {type(qp).__name__}")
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
    return {".npz": npz.load, ".mat": mat.load}.get(suffix, qps_reader.load)


def _format_suffix(file: Path) -> str:
    return os.path.splitext(file.name.lower().removesuffix(".gz"))[1]
