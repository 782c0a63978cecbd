"""Bytes from the disk within a limit, and to the disk all or nothing."""

import errno
import gzip
import io
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .reading import Reading

_GZIP_SIGNATURE = b"\x1f\x8b"
_CHUNK = 1 << 20


def contents(file: Path, reading: Reading) -> bytes:
    """The file's bytes, gunzipped if they are gzip."""
    # Windows would say "Permission denied".
    if os.name == "nt" and file.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), str(file))
    with open(file, "rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        reading.require_room(size, "the file")
        # In one piece, if its size is known: that of a pipe is not.
        data = b"".join(_chunks(stream, reading, "the file", size or _CHUNK))
    if not data.startswith(_GZIP_SIGNATURE):
        return data
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
            # Measured first and not kept, so that an oversized stream takes no memory.
            size = sum(map(len, _chunks(unpacked, reading, "the unpacked file")))
            unpacked.seek(0)
            return unpacked.read(size)
    except EOFError:
        raise ValueError("the gzip stream is truncated") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"the gzip stream is damaged: {error}") from None


def _chunks(
    stream: io.BufferedIOBase, reading: Reading, what: str, step: int = _CHUNK
) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(step):
        size += len(chunk)
        reading.require_room(size, what)
        yield chunk


@contextmanager
def replacing(file: Path) -> Iterator[BinaryIO]:
    """A stream whose bytes take the place of `file` only once all of them are on the disk."""
    target = Path(os.path.realpath(file))
    draft = target.with_name(f".duquad-{secrets.token_hex(8)}.tmp")
    try:
        exists = target.exists()
        if exists and not target.is_file():
            raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "Not a regular file")
        # A rename would go through even where the file is protected.
        if exists and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        with open(draft, "xb") as stream:
            if exists:
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(file)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
