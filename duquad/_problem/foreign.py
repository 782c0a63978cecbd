"""What the adapters share: other packages' names for options and arguments."""

import re
from collections.abc import Mapping
from typing import Any

_ALIASES = {"eps_abs": "eps", "max_iter": "max_outer"}


def own_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` with the names that OSQP and others have made common replaced by duquad's."""
    for alias, name in _ALIASES.items():
        if alias in options and name in options:
            raise TypeError(f"{alias} is another name for {name}; give only one of them")
    return {_ALIASES.get(name, name): value for name, value in options.items()}


def reworded(error: Exception, names: Mapping[str, str]) -> str:
    """The message of `error` with the caller's names for the arguments."""
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), str(error))
