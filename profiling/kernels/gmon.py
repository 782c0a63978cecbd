"""Runs a workload under glibc's gprof runtime. As a program: WORKLOAD SECONDS.

A program linked with -pg samples only its own executable. Calling `monstartup` on the address
range of the extensions instead needs no special interpreter and no libpython. gprof reads one
library at a time, so the record is then cut into one for each module.
"""

import ctypes
import json
import os
import struct
import sys
from pathlib import Path
from time import process_time
from typing import NamedTuple

from .scratch import ROOT

# The layout of gmon.out, from <sys/gmon_out.h>: a header, the histogram, and then the arcs.
_FILE_HEADER_BYTES = 20
_HISTOGRAM = struct.Struct("=BQQii16s")  # tag, first and last address, bins, rate, unit
_ARC = struct.Struct("=BQQi")  # tag, caller, callee, calls
_BIN_BYTES = 2


class Span(NamedTuple):
    """Where a library lies in memory. Its symbol table counts from `origin`."""

    origin: int
    code: int
    end: int


def _load(library: Path) -> Span:
    ctypes.CDLL(str(library))
    maps = Path("/proc/self/maps").read_text(encoding="utf-8")
    rows = [line.split(maxsplit=5) for line in maps.splitlines()]
    own = [
        ([int(address, 16) for address in row[0].split("-")], row[1])
        for row in rows
        if row[-1] == os.path.realpath(library)
    ]
    [code] = [span for span, permissions in own if "x" in permissions]
    return Span(min(span[0] for span, _ in own), *code)


def excerpt(record: bytes, start: int, span: Span) -> bytes | None:
    """One library's part of the record that begins at `start`. None if it never ran."""
    tag, low, high, bins, *clock = _HISTOGRAM.unpack_from(record, _FILE_HEADER_BYTES)
    # The record counts from the interpreter's own address.
    span = Span(*((address - start + low) % 2**64 for address in span))
    samples_at = _FILE_HEADER_BYTES + _HISTOGRAM.size
    first, last = ((address - low) * bins // (high - low) for address in (span.origin, span.end))
    samples = record[samples_at + _BIN_BYTES * first : samples_at + _BIN_BYTES * last]
    arcs = []
    for kind, caller, callee, calls in _ARC.iter_unpack(record[samples_at + _BIN_BYTES * bins :]):
        if span.code <= callee < span.end:
            # gprof drops a call from nowhere, so those of other modules come from `_init`.
            caller = caller if span.code <= caller < span.end else span.code
            arcs.append(_ARC.pack(kind, caller - span.origin, callee - span.origin, calls))
    if not arcs and not any(samples):
        return None
    histogram = _HISTOGRAM.pack(tag, 0, span.end - span.origin, last - first, *clock)
    return b"".join([record[:_FILE_HEADER_BYTES], histogram, samples, *arcs])


def main(name: str, seconds: float) -> None:
    # Loaded before NumPy and its BLAS, the modules lie side by side in one short range.
    spans = {library: _load(library) for library in sorted((ROOT / "duquad").rglob("*.so"))}
    from .workloads import WORKLOADS

    repeat = WORKLOADS[name].prepare()
    repeat(0.0)  # late imports
    libc = ctypes.CDLL(None)
    os.environ.pop("GMON_OUT_PREFIX", None)
    low, high = min(spans.values()).origin, max(spans.values()).end
    libc.monstartup(ctypes.c_size_t(low), ctypes.c_size_t(high))
    began = process_time()
    solves = repeat(seconds)
    ended = process_time()
    libc._mcleanup()
    whole, records = Path("gmon.out").read_bytes(), {}
    for library, span in spans.items():
        if part := excerpt(whole, low, span):
            records[str(library)] = str(library.with_name(f"{library.name}.{name}.gmon"))
            Path(records[str(library)]).write_bytes(part)
    facts = {"solves": solves, "seconds": ended - began, "start_up": began}
    print(json.dumps(facts | {"records": records}))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
