"""All the parameters that a certificate covers: a region for each named group of them."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._pickles import pickled
from ..._problem import inputs as _inputs
from ..._problem.types import Array
from .region import NOTHING, Region

_MOST_VERTICES = 4096


@pickled()
@dataclass(frozen=True, eq=False)
class Domain:
    """Only the first region may be a polytope. The parameters are the groups, end to end."""

    regions: dict[str, Region]

    @classmethod
    def of_nothing(cls) -> "Domain":
        return cls({"parameters": NOTHING})

    @property
    def low(self) -> Array:
        return np.concatenate([region.low for region in self.regions.values()])

    @property
    def high(self) -> Array:
        return np.concatenate([region.high for region in self.regions.values()])

    @property
    def first(self) -> Region:
        return next(iter(self.regions.values()))

    def vertices(self) -> Array:
        count = math.prod(region.vertex_count for region in self.regions.values())
        if count > _MOST_VERTICES:
            raise ValueError(
                f"the region has {count:,} vertices, and each takes a solve or several; the limit "
                f"is {_MOST_VERTICES:,}. Give the vertices of a simpler polytope round it"
            )
        groups = itertools.product(*(region.vertices() for region in self.regions.values()))
        return np.array([np.concatenate(vertex) for vertex in groups])

    def named(self, parameters: Array) -> dict[str, Array]:
        ends = np.cumsum([region.low.size for region in self.regions.values()])
        return dict(zip(self.regions, np.split(parameters.copy(), ends[:-1]), strict=True))

    def checked(self, given: dict[str, Any]) -> Array:
        """The parameters, from a value for each group. Raises unless the domain holds them."""
        values: list[Any] = []
        for name, region in self.regions.items():
            value, size, words = given.get(name), region.low.size, name.replace("_", " ")
            if value is None and size:
                raise TypeError(f"give {name}, since the certificate covers a range of it")
            values.append(_inputs.as_finite_vector(value, size, name, "entry") if size else [])
            if size and not region.contains(np.asarray(values[-1])):
                raise ValueError(f"the {words} {values[-1]} is outside the certified region")
        return np.concatenate(values)
