"""Supplies, in a Windows Python's folder, the functions that NumPy and Clarabel miss in Wine 8."""

import re
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

FOLDER = Path(sys.argv[1])
MINGW = "x86_64-w64-mingw32"
MATH = "api-ms-win-crt-math-l1-1-0.dll"
COMPLEX = re.compile(r"(c(?:abs|arg|real|imag|exp|log|pow|sqrt|a?(?:sin|cos|tan)h?))([fl]?)")


def build_library(name: str, exports: Iterable[str]) -> None:
    listing = FOLDER / "exports.def"
    listing.write_text("\n".join(["EXPORTS", *exports]), encoding="ascii")
    subprocess.check_call([f"{MINGW}-gcc", "-shared", "-static", listing, "-o", FOLDER / name])


def math_export(name: str) -> str:
    """Functions of complex numbers come from MinGW, and the rest from Wine."""
    if not (parts := COMPLEX.fullmatch(name)):
        return f"{name} = ucrtbase.{name}"
    # To Microsoft a long double is a double.
    return f"{name} = {parts[1]}" if parts[2] == "l" else name


build_library("bcryptprimitives.dll", ["ProcessPrng = advapi32.SystemFunction036"])

[numpy_core] = FOLDER.rglob("_multiarray_umath*.pyd")
headers = subprocess.check_output([f"{MINGW}-objdump", "-p", numpy_core], encoding="ascii")
imports = headers.partition(MATH)[2].partition("\n\n")[0]
stand_in = "complex-math".ljust(len(MATH) - len(".dll"), "-") + ".dll"
build_library(stand_in, map(math_export, re.findall(r"^\s+\w+\s+\d+\s+(\w+)$", imports, re.M)))
numpy_core.write_bytes(numpy_core.read_bytes().replace(MATH.encode(), stand_in.encode()))
