"""States that a closed loop reaches. They propose a region, and prove nothing."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._problem.types import Array
from ..active_set.effort import Work
from .dynamics import Dynamics

# From rows of parameters to rows of inputs, which are NaN where there is none.
Controller = Callable[[Array], Array]

# So many trajectories run side by side, or one from each start if those are more.
_TRAJECTORIES = 128
# They run until doubling their steps widens their range by less than this part.
_FIRST_STEPS, _MOST_STEPS, _SETTLED = 64, 16384, 0.02
# Others are then pushed as far as can be in one direction each: so many steps, with so many solves.
_AIMED_STEPS, _AIMED_SOLVES = 1024, 200_000
# A loop whose states grow by this factor after the first steps is taken to have run away.
_RUNAWAY = 1e4
# A cloud keeps the outermost point in so many directions for each dimension.
_DIRECTIONS = 150
# A dimension counts as at least this part as wide as the widest.
_FLATTEST = 1e-3
# Wolfe's method has so many steps for each dimension, to prove this part of the distance.
_WOLFE_STEPS, _NEAR_ENOUGH = 10, 0.9


class Failure(NamedTuple):
    """A trajectory: the index of its start, and its signals and pushes step by step."""

    start: int
    signals: Array
    pushes: Array
    # Otherwise its last step has no input.
    runs_away: bool


class Cloud:
    """The outermost of the points that it was given."""

    def __init__(self, points: Array) -> None:
        self.points = points
        self._rng = np.random.default_rng(0)

    def shape(self) -> Array:
        """The symmetric matrix that makes the cloud round."""
        widths = np.ptp(self.points, axis=0)
        widths = np.where(widths > 0.0, widths, 1.0)
        centred = (self.points - self.points.mean(axis=0)) / widths
        spread, axes = np.linalg.eigh(centred.T @ centred / len(centred))
        sizes = np.sqrt(np.maximum(spread, _FLATTEST**2 * (spread[-1] or 1.0)))
        return (axes / sizes) @ axes.T / widths

    def directions(self) -> Array:
        size = self.points.shape[1]
        spread = self._rng.standard_normal((_DIRECTIONS * size, size)) @ self.shape()
        return np.r_[np.eye(size), -np.eye(size), spread]

    def add(self, points: Array) -> None:
        self.points = np.r_[self.points, points]

    def thin(self) -> None:
        parts = np.array_split(self.directions(), 8)
        outermost = [(part @ self.points.T).argmax(axis=1) for part in parts]
        self.points = self.points[np.unique(np.concatenate(outermost))]

    def most(self, rows: Array) -> Array:
        """Of each row."""
        return (rows[..., :-1] @ self.points.T).max(axis=-1) + rows[..., -1]


def nearest_pair(
    points: Array, lowest: Callable[[Array], Array], other: Array
) -> tuple[Array, Array]:
    """Roughly the nearest points of a hull and of another convex set, by Wolfe's method.

    `other` is in that set, and `lowest` gives its point that is lowest in a direction. These may
    have further entries, which are carried along.
    """
    size = points.shape[1]
    ours, theirs, weights = points[:1], other[None], np.ones(1)
    for _ in range(_WOLFE_STEPS * size):
        gap = weights @ (theirs[:, :size] - ours)
        near, far = points[(points @ gap).argmax()], lowest(gap)
        if gap @ (far[:size] - near) >= _NEAR_ENOUGH * (gap @ gap) or len(weights) > size:
            break
        ours, theirs = np.concatenate((ours, near[None])), np.concatenate((theirs, far[None]))
        weights = np.concatenate((weights, [0.0]))
        while True:
            best = _nearest_weights(theirs[:, :size] - ours)
            if (best >= 0.0).all():
                weights = best
                break
            ratios = np.where(best < 0.0, weights / np.maximum(weights - best, 1e-300), np.inf)
            kept = np.arange(len(best)) != ratios.argmin()
            weights = (weights + ratios.min() * (best - weights))[kept]
            ours, theirs = ours[kept], theirs[kept]
    return weights @ ours, weights @ theirs


def _nearest_weights(points: Array) -> Array:
    """Those of the point of their affine hull that is nearest to zero."""
    if len(points) == 1:
        return np.ones(1)
    # NumPy's lstsq takes several times as long on so few numbers.
    shares = lapack.dgelss((points[1:] - points[0]).T, -points[0])[1][: len(points) - 1]
    return np.concatenate(([1.0 - shares.sum()], shares))


def simulated(
    dynamics: Dynamics, controller: Controller, gain: Array, starts: Array, work: Work
) -> Cloud | Failure:
    """`starts` has rows of a state and its first signals, which are NaN where they may be any.
    `gain` is the controller's on the parameters, where no limit binds."""
    size, choices = dynamics.size, dynamics.signals + dynamics.pushes.shape[1]
    count = max(_TRAJECTORIES if choices else 0, len(starts))
    cloud, due, widths = Cloud(starts[:, :size]), _FIRST_STEPS, np.zeros(size)
    runs = _Trajectories(dynamics, controller, starts, np.arange(count) % len(starts), cloud, work)
    for signs in _random_signs(count, choices):
        if failure := runs.step(signs):
            return failure
        if len(runs.history) == due:
            before, widths = widths, np.ptp(cloud.points, axis=0)
            is_grown = widths > (1 + _SETTLED) * before + 1e-9 * np.abs(cloud.points).max()
            if not is_grown.any():
                break
            if due == _MOST_STEPS:
                away = np.abs(runs.states - starts[0, :size])[:, is_grown] / widths[is_grown]
                return runs.failure(int(away.max(axis=1).argmax()), True)
            due *= 2
    if not choices:
        return cloud
    closed = dynamics.moves[:, :-1] + dynamics.inputs @ gain @ dynamics.reads[:, :-1]
    steps = min(due, _AIMED_STEPS)
    directions = cloud.directions()[: max(_AIMED_SOLVES // steps, 2 * size)]
    aimed = []
    for _ in range(steps):
        effects = directions @ np.c_[closed, dynamics.pushes]
        aimed.append(np.where(effects[:, size:] > 0.0, 1, -1).astype(np.int8))
        directions = effects[:, :size] / (
            np.abs(effects[:, :size]).max(axis=1, keepdims=True) + 1e-300
        )
    best = (directions @ starts[:, :size].T).argmax(axis=1)
    runs = _Trajectories(dynamics, controller, starts, best, cloud, work)
    return next(filter(None, map(runs.step, reversed(aimed))), cloud)


def _random_signs(count: int, choices: int) -> Iterator[np.ndarray]:
    """In some trajectories they never change, and in the others every few steps or every few
    hundred, one by one or all at once."""
    rng = np.random.default_rng(0)
    signs = rng.choice(np.array([-1, 1], np.int8), (count, choices))
    rates = np.where(rng.random((count, 1)) < 0.25, 0.0, 10 ** rng.uniform(-2.5, -0.3, (count, 1)))
    together = rng.random((count, 1)) < 0.5
    while True:
        yield signs
        draws = rng.random(signs.shape)
        signs = np.where(np.where(together, draws[:, :1], draws) < rates, -signs, signs)


class _Trajectories:
    """From the `chosen` starts, side by side. They join the cloud after each _FIRST_STEPS."""

    def __init__(
        self,
        dynamics: Dynamics,
        controller: Controller,
        starts: Array,
        chosen: np.ndarray,
        cloud: Cloud,
        work: Work,
    ) -> None:
        self._dynamics, self._controller, self._cloud, self._work = (
            dynamics,
            controller,
            cloud,
            work,
        )
        self.states, self._first = np.hsplit(starts[chosen], [dynamics.size])
        self._chosen, self._scale = chosen, np.abs(cloud.points).max()
        self.history: list[np.ndarray] = []
        self._visited: list[Array] = []

    def step(self, signs: np.ndarray) -> Failure | None:
        """With these signals and pushes."""
        dynamics, count = self._dynamics, self._dynamics.signals
        if not self.history:
            signs = np.c_[
                np.where(np.isnan(self._first), signs[:, :count], self._first), signs[:, count:]
            ]
        self.history.append(signs)
        inputs = self._controller(dynamics.parameters(self.states, signs[:, :count]))
        if np.isnan(inputs).any():
            return self.failure(int(np.isnan(inputs).any(axis=1).argmax()), False)
        self.states = dynamics.following(self.states, signs[:, :count], inputs)
        self.states += signs[:, count:] @ dynamics.pushes.T
        self._visited.append(self.states)
        sizes, steps = np.abs(self.states).max(axis=1), len(self.history)
        if steps <= dynamics.size:
            self._scale = max(self._scale, sizes.max())
        elif sizes.max() > self._scale * _RUNAWAY * (1.0 if steps > 4 * _FIRST_STEPS else _RUNAWAY):
            return self.failure(int(sizes.argmax()), True)
        if steps % _FIRST_STEPS == 0:
            self._work.attend(f"{steps:,} steps simulated")
            self._cloud.add(np.concatenate(self._visited))
            self._cloud.thin()
            self._visited = []
        return None

    def failure(self, k: int, runs_away: bool) -> Failure:
        signs = np.array([each[k] for each in self.history], float)
        signals, pushes = np.hsplit(signs, [self._dynamics.signals])
        return Failure(int(self._chosen[k]), signals, pushes, runs_away)
