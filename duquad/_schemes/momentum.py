"""Nesterov's momentum sequence."""

import math


class Momentum:
    def __init__(self) -> None:
        self._t = 1.0

    def restart(self) -> None:
        self._t = 1.0

    def advance(self) -> float:
        """The weight of the last step in the next extrapolation: zero after a restart."""
        t, self._t = self._t, 0.5 + math.sqrt(0.25 + self._t**2)
        return (t - 1.0) / self._t
