"""Runs a workload under glibc's gprof runtime, aimed at one extension.

As a program it takes the workload, the seconds and the module. A program linked with -pg samples only its own executable. Calling `monstartup` on the address
range of the extension instead needs no special interpreter and no libpython.
"""

import ctypes
import importlib
import json
import os
import struct
import sys
from pathlib import Path
from time import process_time

from .workloads import WORKLOADS

# The layout of gmon.out, from <sys/gmon_out.h>. Each record is a tag byte and then two addresses.
_FILE_HEADER_BYTES = 20
_ADDRESSES = struct.Struct("PP")
_HISTOGRAM, _HISTOGRAM_HEADER = 0, struct.Struct("PPii16s")
_ARC = struct.Struct("PPi")


def _address_range(library: str) -> tuple[int, int]:
    """From the library's load address to the end of its code."""
    fields = [line.split(maxsplit=5) for line in Path("/proc/self/maps").read_text().splitlines()]
    own = [(row[0].split("-"), row[1]) for row in fields if row[-1] == os.path.realpath(library)]
    start = min(int(span[0], 16) for span, _ in own)
    return start, max(int(span[1], 16) for span, permissions in own if "x" in permissions)


def _rebase(path: Path) -> None:
    """Count addresses from the start of the range, as the library's symbol table does."""
    data, at = bytearray(path.read_bytes()), _FILE_HEADER_BYTES
    origin, _ = _ADDRESSES.unpack_from(data, at + 1)
    modulus = 256 ** struct.calcsize("P")
    while at < len(data):
        tag, at = data[at], at + 1
        addresses = _ADDRESSES.unpack_from(data, at)
        _ADDRESSES.pack_into(data, at, *((address - origin) % modulus for address in addresses))
        if tag == _HISTOGRAM:
            at += _HISTOGRAM_HEADER.size + 2 * _HISTOGRAM_HEADER.unpack_from(data, at)[2]
        else:
            at += _ARC.size
    path.write_bytes(data)


def main(name: str, seconds: float, module: str) -> None:
    library = importlib.import_module(module).__file__ or ""
    repeat = WORKLOADS[name].prepare()
    repeat(0.0)  # late imports
    libc = ctypes.CDLL(None)
    os.environ.pop("GMON_OUT_PREFIX", None)
    libc.monstartup(*map(ctypes.c_ulong, _address_range(library)))
    began = process_time()
    solves = repeat(seconds)
    ended = process_time()
    libc._mcleanup()
    _rebase(Path("gmon.out"))
    facts = {"solves": solves, "seconds": ended - began, "start_up": began}
    print(json.dumps(facts | {"library": library}))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), sys.argv[3])
