"""Late import of optional packages."""

import importlib
import sys
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    """Import `module`, or say which extra of duquad brings it."""
    if (imported := sys.modules.get(module)) is not None:
        return imported
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f"this needs {package}, from duquad's {extra!r} extra: pip install {package}"
        ) from error
