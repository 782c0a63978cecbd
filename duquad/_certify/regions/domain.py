"""All the parameters that a certificate covers: a region for each named group of them."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._pickles import pickled
from ..._problem import inputs as _inputs
from ..._problem.types import Array
from .region import BOUNDARY, NOTHING, Region

_MOST_VERTICES = 4096
# No margin for the solver's tolerance is more than this part of its entry's range.
_WIDEST_MARGIN = 1e-3


class Cover(NamedTuple):
    """The test of the C: a box, cut by the `facets` (a, b), a @ (point - corner) + b <= 0, on as
    many of the first entries as `corner` has."""

    least: Array
    most: Array
    corner: Array
    facets: Array

    def holds(self, points: Array) -> Any:
        """For each row."""
        leading = points[..., : self.corner.size] - self.corner
        heights = leading @ self.facets[:, :-1].T + self.facets[:, -1]
        return ((self.least <= points) & (points <= self.most)).all(-1) & (heights <= 0.0).all(-1)


@pickled(2)
@dataclass(frozen=True, eq=False)
class Domain:
    """Only the first region may be a polytope. The parameters are the groups, end to end."""

    regions: dict[str, Region]
    # How far beyond its range each entry is still covered. None for the rounding of doubles.
    margin: Array | None = None
    # Facets (a, b) on all the groups, as in `Cover` from `low`; and points within them.
    cuts: Array | None = None
    points: Array | None = None

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        return state | {"margin": None, "cuts": None, "points": None}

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

    def widened(self, precision: str, tolerance: Array | float = 0.0) -> "Domain":
        """With a margin for that precision's rounding, and for an error of each entry."""
        low, high = self.low, self.high
        unit = float(np.finfo(np.float32 if precision == "float" else float).eps)
        margin = 2 * unit * np.maximum(-low, high) + (BOUNDARY + low.size * unit) * (high - low)
        margin += np.minimum(tolerance, _WIDEST_MARGIN * (high - low))
        return replace(self, margin=margin if self.margin is None else np.fmax(margin, self.margin))

    @cached_property
    def _facets(self) -> Array:
        return self.first.facets() if self.cuts is None else self.cuts

    def cover(self, margins: float = 1.0) -> Cover:
        """The region, widened by so many margins."""
        margin = self.widened("double").margin if self.margin is None else self.margin
        assert margin is not None
        facets, size = self._facets.copy(), self._facets.shape[1] - 1
        facets[:, -1] -= margins * np.abs(facets[:, :-1]) @ margin[:size]
        least, most = self.low - margins * margin, self.high + margins * margin
        return Cover(least, most, self.low[:size], facets)

    def rows(self) -> Array:
        """Those of `cover`, with its box, as (a, b) with a @ point + b <= 0."""
        (least, most, corner, facets), axes = self.cover(), np.eye(self.low.size)
        normals = facets[:, :-1] @ axes[: corner.size]
        cuts = np.c_[normals, facets[:, -1] - facets[:, :-1] @ corner]
        return np.r_[np.c_[axes, -most], np.c_[-axes, least], cuts]

    def samples(self, rng: np.random.Generator, count: int) -> Array:
        """Points inside: mixtures of two vertices, of three, and so on."""
        vertices, size = self.vertices(), self.low.size + 1
        weights = rng.exponential(size=(count, size + 1))
        weights[np.arange(size + 1) > rng.integers(1, size + 1, (count, 1))] = 0.0
        picked = vertices[rng.integers(len(vertices), size=weights.shape)]
        mixed = np.einsum("ij,ijk->ik", weights / weights.sum(axis=1, keepdims=True), picked)
        return np.clip(mixed, self.low, self.high)

    def vertices(self) -> Array:
        """Or, with `cuts`, the `points`."""
        if self.points is not None:
            return self.points
        count = math.prod(region.vertex_count for region in self.regions.values())
        if count > _MOST_VERTICES:
            raise ValueError(
                f"the region has {count:,} vertices, and each takes a solve or several; the limit "
                f"is {_MOST_VERTICES:,}. Give the vertices of a simpler polytope round it"
            )
        groups = itertools.product(*(region.vertices() for region in self.regions.values()))
        return np.array([np.concatenate(vertex) for vertex in groups])

    def named(self, parameters: np.ndarray) -> dict[str, Array]:
        ends = np.cumsum([region.low.size for region in self.regions.values()])
        return dict(zip(self.regions, np.split(parameters.copy(), ends[:-1]), strict=True))

    def checked(self, given: dict[str, Any]) -> Array:
        """The parameters, from a value for each group. Raises unless the domain holds them."""
        values: dict[str, Any] = {}
        for name, region in self.regions.items():
            value, size = given.get(name), region.low.size
            if value is None and size:
                raise TypeError(f"give {name}, since the certificate covers a range of it")
            values[name] = _inputs.as_finite_vector(value, size, name, "entry") if size else []
        parameters = np.concatenate(list(values.values()))
        for name, is_outside in self._outside(parameters).items():
            if is_outside:
                words = name.replace("_", " ")
                raise ValueError(f"the {words} {values[name]} is outside the certified region")
        return parameters

    def _outside(self, parameters: Array) -> dict[str, bool]:
        """For each group. The facets count for the first."""
        if self.margin is None:
            # Such a polytope may have too many facets to list.
            named = self.named(parameters).items()
            return {name: not self.regions[name].contains(value) for name, value in named}
        cover = self.cover()
        beyond = self.named((parameters < cover.least) | (parameters > cover.most))
        found = {name: bool(entries.any()) for name, entries in beyond.items()}
        return found if any(found.values()) else {next(iter(found)): not cover.holds(parameters)}
