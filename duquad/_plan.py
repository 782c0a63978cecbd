"""Which schemes to try on a problem, in order, and their set-up."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

from ._averaging import Averaged
from ._exact import ExactDual
from ._kernels import Instance
from ._options import Options
from ._scheme import Scheme, Unsuitable

Stage = Callable[[], Scheme]

# The exact oracle holds a dense square matrix with a row for each variable and each row of G.
_EXACT_SIZE = 7000
_EXACT_VARIABLES = 2500
# Up to this size that matrix is cheaper than any set-up that looks at sparsity.
_ALWAYS_EXACT_SIZE = 500
_DENSE = 0.1


class Plan:
    """A scheme that stalls, or finds the problem unsuitable, hands over to the next."""

    def __init__(self, problem: Any, instance: Any, options: Options, method: str) -> None:
        self._options = options
        self._strict = method in ("idgm", "idfgm")
        self._stages = _stages(problem, instance, options, method)
        self.schemes: list[Scheme] = []
        self._setup: tuple[Scheme, Iterator[None]] | None = None

    def scheme(self, position: int, deadline: float = math.inf) -> Scheme | None:
        """The scheme at `position`, set up. None if there is none, or if time ran out first."""
        while position >= len(self.schemes) and self._stages:
            # A set-up that was paused goes on; one that an exception ended starts again.
            setup, self._setup = self._setup, None
            try:
                if setup is None:
                    scheme = self._stages[0]()
                    if self._options.iterate == "average" and self._options.variant == "tuned":
                        scheme = Averaged(scheme, scheme.name.startswith(("idfgm", "falm")))
                    setup = scheme, scheme.prepare()
                for _ in setup[1]:
                    if perf_counter() >= deadline:
                        self._setup = setup
                        return None
            except Unsuitable as reason:
                if not self.schemes and (self._strict or len(self._stages) == 1):
                    raise ValueError(str(reason)) from None
            else:
                self.schemes.append(setup[0])
            del self._stages[0]
        return self.schemes[position] if position < len(self.schemes) else None


def _stages(problem: Any, instance: Any, options: Options, method: str) -> list[Stage]:
    dual = "idgm" if method == "idgm" else "idfgm"
    if not isinstance(instance, Instance):
        return [partial(problem._scheme, instance, options, method)]
    if options.variant == "paper":
        from ._paper import PaperDual

        return [partial(PaperDual, instance, options, dual)]
    return [partial(ExactDual, instance, options, dual)]


def suits_exact_oracle(instance: Instance) -> bool:
    n, p = instance.n, instance.p
    if n + p <= _ALWAYS_EXACT_SIZE:
        return True
    entries = instance.Q.entries + instance.G.entries
    return (
        n <= _EXACT_VARIABLES
        and n + p <= _EXACT_SIZE
        and p <= 1000 + 10 * n
        and entries >= _DENSE * n * (n + p)
    )
