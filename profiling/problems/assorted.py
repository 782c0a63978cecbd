"""Further kinds of model, from statistics, imaging, logistics, energy and mechanics."""

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from .assembly import Model, differences, scattered
from .everyday import Family


def nonnegative(rng: Generator, n: int) -> Model:
    """Least squares on overlapping peaks, by the normal equations."""
    model, at = Model(is_dense=True), np.linspace(0, n, 3 * n)
    A = np.exp(-0.5 * np.subtract.outer(at, np.arange(n)) ** 2)
    b = rng.normal(A @ (rng.random(n) * (rng.random(n) < 0.3)), 0.05)
    model.variables(n, weight=A.T @ A, cost=-b @ A, lb=0)
    return model


def trend(rng: Generator, n: int) -> Model:
    """A piecewise linear fit, by the 1-norm of second differences."""
    model, bend = Model(), differences(n - 1) @ differences(n)
    samples = rng.normal(np.abs(np.arange(n) % 200 - 100) / 20, 1)
    x, size = model.variables(n, weight=1, cost=-samples), model.variables(n - 2, cost=50)
    return model.rows({x: bend, size: -1}, upper=0).rows({x: bend, size: 1}, lower=0)


def _grid_differences(side: int) -> sp.csr_array:
    D, identity = differences(side), sp.eye_array(side)
    return sp.csr_array(sp.vstack([sp.kron(D, identity), sp.kron(identity, D)]))


def denoising(rng: Generator, side: int) -> Model:
    """An image of squares, by total variation."""
    model, D, stripes = Model(), _grid_differences(side), np.arange(side) * 4 // side % 2
    image = rng.normal(np.bitwise_xor.outer(stripes, stripes), 0.3).ravel()
    x, size = model.variables(image.size, 1, -image), model.variables(D.shape[0], cost=0.4)
    return model.rows({x: D, size: -1}, upper=0).rows({x: D, size: 1}, lower=0)


def obstacle(rng: Generator, side: int) -> Model:
    """A loaded membrane above a floor."""
    model, at = Model(), np.linspace(0, 1, side)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    floor = 0.1 * np.outer(np.sin(7 * at), np.sin(5 * at + rng.random())).ravel() - 0.1
    model.variables(side**2, weight=sp.kronsum(line, line), cost=5 / side**2, lb=floor)
    return model


def transport(rng: Generator, sources: int) -> Model:
    """An LP."""
    model, sinks = Model(), 2 * sources
    distance = np.linalg.norm(rng.random((sources, 1, 2)) - rng.random((sinks, 2)), axis=2)
    x = model.variables(distance.size, cost=distance.ravel(), lb=0)
    supply, demand = rng.uniform(200, 300, sources), rng.uniform(50, 150, sinks)
    model.rows({x: sp.kron(sp.eye_array(sources), np.ones((1, sinks)))}, upper=supply)
    return model.equalities({x: sp.kron(np.ones((1, sources)), sp.eye_array(sinks))}, demand)


def dispatch(rng: Generator, units: int, hours: int = 24) -> Model:
    """Generators with quadratic costs and ramp limits follow a day's load."""
    model, capacity = Model(), rng.uniform(50, 500, units)
    curve, price, most = (
        np.tile(v, hours) for v in (10 / capacity, rng.uniform(10, 40, units), capacity)
    )
    power = model.variables(most.size, curve, price, 0.1 * most, most)
    load = capacity.sum() * (0.6 + 0.2 * np.sin(2 * np.pi / hours * np.arange(hours)))
    model.equalities({power: sp.kron(sp.eye_array(hours), np.ones((1, units)))}, load)
    ramp = 0.1 * most[units:]
    return model.rows({power: sp.kron(differences(hours), sp.eye_array(units))}, -ramp, ramp)


def shortfall(rng: Generator, assets: int) -> Model:
    """The portfolio of least conditional value at risk, an LP over dense scenarios."""
    model, count = Model(), 10 * assets
    returns = rng.normal(rng.uniform(0, 0.1, assets), 0.2, (count, assets))
    returns += rng.normal(0, 0.1, (count, 1))
    x, level = model.variables(assets, lb=0), model.variables(1, cost=1)
    excess = model.variables(count, cost=20 / count, lb=0)
    model.rows({x: returns, level: np.ones((count, 1)), excess: 1}, lower=0)
    return model.equalities({x: np.ones((1, assets))}, 1)


def flow(rng: Generator, nodes: int) -> Model:
    """Congested flows on a ring with as many random chords again."""
    model, edges = Model(), 2 * nodes
    tails = np.tile(np.arange(nodes), 2)
    heads = (tails + np.r_[np.ones(nodes, int), rng.integers(2, nodes, size=nodes)]) % nodes
    ends = np.r_[tails, heads], np.tile(np.arange(edges), 2)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], edges), ends))
    x = model.variables(edges, rng.uniform(0.1, 1, edges), rng.random(edges), 0, 10)
    return model.equalities({x: incidence}, incidence @ rng.uniform(0, 10, edges))


def pursuit(rng: Generator, m: int) -> Model:
    """The least 1-norm that meets sparse measurements, an LP."""
    model, n = Model(), 4 * m
    A = scattered(rng, m, n, min(0.5, 20 / m))
    plus, minus = (model.variables(n, cost=1, lb=0) for _ in range(2))
    signal = rng.standard_normal(n) * (rng.random(n) < 0.04)
    return model.equalities({plus: A, minus: -A}, A @ signal)


SIZES: dict[Family, tuple[int, int]] = {
    nonnegative: (40, 600),
    trend: (200, 10_000),
    denoising: (16, 100),
    obstacle: (15, 120),
    transport: (6, 80),
    dispatch: (5, 200),
    shortfall: (10, 100),
    flow: (50, 2000),
    pursuit: (20, 400),
}
