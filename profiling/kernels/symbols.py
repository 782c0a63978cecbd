"""From the C symbol of a Cython function back to the name in its source."""

import re

_MANGLED = re.compile(r"(?:__pyx_fuse_\d+)*__pyx_(?:f|pf|pw)_6duquad_8_kernels_(.*)")


def readable(symbol: str) -> str:
    """`Class.method` or `function`. What Cython adds of its own shares one name."""
    symbol = symbol.partition(".")[0]
    if symbol.startswith("duquad_"):
        return symbol.removeprefix("duquad_")
    if not (mangled := _MANGLED.fullmatch(symbol)):
        return "(Cython's glue)" if "pyx" in symbol.lower() else symbol
    rest, scopes = mangled[1], []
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


def readable_frame(frame: str) -> str:
    """The same for a frame of py-spy's, "symbol (file)", whose symbol is partly cut already."""
    if not re.search(r"\.(pxi|pyx)\b", frame):
        return frame
    frame = re.sub(r"^(\S*6duquad_8_kernels_\d*|_kernels_|duquad_)", "", frame)
    return re.sub(r"^([A-Z][A-Za-z]*)_", r"\1.", frame)
