"""Refuses data that is too large, from its shape and before anything is copied."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from scipy import sparse

MAX_DIMENSION = 500_000_000
MAX_ENTRIES = 1_000_000_000
# Roughly what the checked data and the workspace of a solve take.
_BYTES_PER_DIMENSION = 250
_BYTES_PER_SPARSE_ENTRY = 36
# Less than this is granted unseen, since finding the limits takes longer than a small solve.
_SMALL_BYTES = 1 << 26
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def refuse_oversize(value: Any, name: str, as_dense: bool = False) -> None:
    """`as_dense` says that a sparse `value` is about to be expanded."""
    shape = getattr(value, "shape", ())
    is_sparse = sparse.issparse(value) and not as_dense
    entries = value.nnz if is_sparse else math.prod(shape)
    if max(shape, default=0) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise ValueError(
            f"{name} is too large, with shape {shape} and {entries:,} stored entries: the limits "
            f"are {MAX_DIMENSION:,} rows or columns and {MAX_ENTRIES:,} entries"
        )
    needed = _BYTES_PER_DIMENSION * max(shape, default=0)
    needed += entries * (_BYTES_PER_SPARSE_ENTRY if is_sparse else 8)
    require_memory(needed, name)


def require_memory(needed: float, name: str) -> None:
    """Raise a ValueError unless this process may have `needed` bytes for `name`."""
    if needed > _SMALL_BYTES:
        limit, source = min(_memory_limits(), default=(math.inf, ""))
        if needed > limit:
            raise ValueError(
                f"{name} is too large for this computer: it needs about {needed / 2**30:.3g} GiB, "
                f"and {source} allows {limit / 2**30:.3g}"
            )


def _memory_limits() -> list[tuple[float, str]]:
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its size in bytes, and then the physical memory and the commit limit, each
        # in all and as still free. The commit limit is a job's own, where it has one.
        status = (ctypes.c_uint64 * 8)(64)
        if not ctypes.WinDLL("kernel32").GlobalMemoryStatusEx(status):
            return []
        return [(status[1], "its memory"), (status[3], "its commit limit")]
    import resource

    limits: list[tuple[float, str]] = [
        (os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "its memory")
    ]
    mapped = _number(Path("/proc/self/statm")) or 0
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, 0)):
        soft = resource.getrlimit(kind)[0]
        if soft != resource.RLIM_INFINITY:
            limits.append((max(soft - used * resource.getpagesize(), 0), "ulimit"))
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text("utf-8", "surrogateescape").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                file = "memory.limit_in_bytes" if controllers else "memory.max"
                # A group is held to the limits of those above it too.
                for folder in (Path(group), *Path(group).parents):
                    found = _number(Path(f"{_CONTROL_GROUPS}/{controllers}/{folder}/{file}"))
                    limits += [(found, "the container")] if found else []
    return limits


def _number(path: Path) -> int | None:
    try:
        return int(path.read_bytes().split()[0])
    except (OSError, ValueError, IndexError):
        return None
