"""From the C symbol of a Cython function back to the name in its source."""

import re

from .scratch import ROOT

_MODULES = sorted({path.stem for path in (ROOT / "duquad").rglob("*.p[xy][dx]")})
_KERNEL_FRAME = re.compile(r"(?P<symbol>\S+) \((?:\S*/)?(?P<file>\w+\.(?:pyx|pxd|pxi))\)")
_MANGLED = re.compile(r"(?:__pyx_fuse_\d+)*__pyx_(?:f|pf|pw)_(6duquad_.*)")


def _without_module(name: str) -> str:
    """Each part of a module's name is its length, itself and "_". Most modules have four."""
    for _ in range(2 if name.startswith("6duquad_8_kernels_") else 4):
        if length := re.match(r"\d+", name):
            name = name[length.end() + int(length[0]) + 1 :]
    return name


def readable(symbol: str) -> str:
    """`Class.method` or `function`. What Cython adds of its own shares one name."""
    symbol = symbol.partition(".")[0]
    if symbol.startswith("duquad_"):
        return symbol.removeprefix("duquad_")
    if not (mangled := _MANGLED.fullmatch(symbol)):
        return "(Cython's glue)" if "pyx" in symbol.lower() else symbol
    rest, scopes = _without_module(mangled[1]), []
    # A scope is its length, its name and "_". A def function has a serial number in front.
    while number := re.match(r"\d+", rest):
        length, rest = int(number[0]), rest[number.end() :]
        if not (rest[length : length + 1] == "_" and (scopes or rest[0].isupper())):
            break
        if scopes and not rest[length + 1 :].lstrip("0123456789").startswith("__get__"):
            break
        scopes.append(rest[:length])
        rest = rest[length + 1 :]
    return ".".join([*scopes, rest]).removesuffix(".__get__")


def is_kernel(frame: str) -> bool:
    return _KERNEL_FRAME.fullmatch(frame) is not None


def readable_frame(frame: str) -> str:
    """The same for a frame of py-spy's, "symbol (file)", whose symbol is partly cut already."""
    if not (parts := _KERNEL_FRAME.fullmatch(frame)):
        return frame
    name = parts["symbol"]
    if whole := re.search(r"6duquad_.*", name):
        name = _without_module(whole[0]).lstrip("0123456789")
    else:
        # py-spy leaves the last part of the module's name in front of a `cdef` function.
        name = re.sub(rf"^({'|'.join(_MODULES)}|duquad)_", "", name)
    name = re.sub(r"^([A-Z][A-Za-z]*)_", r"\1.", name)
    return f"{name} ({parts['file']})"
