"""Redraw the paper's Fig. 2 and Fig. 4, and the error under its certified bound.

python -m profiling.figures [sensitivity] [iterations] [bound] [--out FOLDER]
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from duquad import QP, certify, solve
from duquad._extras import import_extra

from . import overestimate
from .overestimate import PAIRS, optimum
from .problems import families

EPS = 0.01
SIZES = (10, 20, 50, 100, 200, 500)
DELTAS = (10.0, 1e-1, 1e-3, 1e-8)
# Judging each of more iterates than this takes longer than computing them.
MOST_WATCHED = 5000


def random_qp(n: int, seed: int = 0) -> QP:
    """The dense family with Q = M'M/n + 2I, on which IDGM's average too ends soon."""
    case = families.dense(n, seed)
    return replace(case, Q=case.Q + 1.9 * np.eye(n)).qp()


def label(method: str, iterate: str) -> str:
    return f"{method.upper()}, {iterate}"


def sensitivity(figure: Any) -> None:
    """Fig. 2, and below it the same with an inner solver that uses up all of δ."""
    qp, steps = random_qp(50), 20_000
    f_star = optimum(qp)
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, method in enumerate(("idgm", "idfgm")):
        for delta in DELTAS:
            options = {"eps": 1e-12, "delta": delta, "max_outer": steps, "history": True}
            result = solve(qp, method, variant="paper", iterate="average", **options)
            ours = np.array([progress.objective for progress in result.history or []])
            lazy = lazy_averages(qp, method == "idfgm", delta, steps)
            for row, objectives in enumerate((ours, lazy)):
                errors = np.abs(objectives - f_star)
                axes[row, column].loglog(
                    np.arange(1, errors.size + 1), errors, label=f"δ = {delta:g}"
                )
            print(
                f"{method} δ={delta:g}: final error {abs(ours[-1] - f_star):.1e} with "
                f"{result.inner_iterations / result.outer_iterations:.1f} inner steps each, "
                f"{abs(lazy[-1] - f_star):.1e} with the lazy inner solver"
            )
        axes[0, column].set_title(f"{method.upper()}, average iterate")
        axes[1, column].set(title=f"{method.upper()}, lazy inner solver", xlabel="outer iterations")
    for ax in axes.flat:
        ax.axhline(EPS, color="black", linestyle=":", linewidth=1)
    axes[0, 0].set(ylabel="|f - f*|", ylim=(1e-7, 30))
    axes[1, 0].set_ylabel("|f - f*|")
    axes[0, 0].legend()


def lazy_averages(qp: QP, accelerated: bool, delta: float, steps: int) -> np.ndarray:
    """f at the averages of IDFOM whose inner solver takes no step while its point is within δ."""
    sigma, lipschitz = np.linalg.eigvalsh(qp.Q)[[0, -1]]
    step = sigma / (2 * np.linalg.norm(qp.G, 2) ** 2)
    u, average, y, summed = np.zeros(qp.n), np.zeros(qp.n), np.zeros(qp.p), np.zeros(qp.p)
    objectives = np.empty(steps)
    for k in range(steps):
        linear = qp.q + y @ qp.G
        while True:
            gradient = qp.Q @ u + linear
            move = (u - gradient / sigma).clip(-1, 1) - u
            if -move @ (gradient + sigma / 2 * move) <= delta:
                break
            u = (u - gradient / lipschitz).clip(-1, 1)
        values, theta = qp.G @ u - qp.upper, 2 / (k + 3) * accelerated
        summed += (k + 1) / 2 * values
        y = (1 - theta) * np.maximum(y + step * values, 0) + theta * np.maximum(step * summed, 0)
        average += (2 / (k + 2) if accelerated else 1 / (k + 1)) * (u - average)
        objectives[k] = average @ (qp.Q @ average / 2 + qp.q)
    return objectives


def outer_iterations(qp: QP) -> list[int]:
    """For each pair, the iterations until Definition 1 holds against the known optimum."""
    options = {"variant": "paper", "eps": EPS, "f_star": optimum(qp)}
    counts = []
    for method, iterate in PAIRS:
        result = solve(qp, method, iterate=iterate, max_outer=MOST_WATCHED, history=True, **options)
        if not result.success:
            result = solve(qp, method, iterate=iterate, max_outer=10**7, **options)
        counts.append(result.outer_iterations)
    print(f"n={qp.n}: {dict(zip((label(*pair) for pair in PAIRS), counts, strict=True))}")
    return counts


def iterations(figure: Any) -> None:
    """Fig. 4."""
    left, right = figure.subplots(1, 2, sharey=True)
    labels = [label(*pair) for pair in PAIRS]
    left.plot(range(1, 11), [outer_iterations(random_qp(50, seed)) for seed in range(10)], "o-")
    right.plot(SIZES, [outer_iterations(random_qp(n)) for n in SIZES], "o-", label=labels)
    left.set(xlabel="test case (n = 50)", ylabel=f"outer iterations to ε = {EPS}", yscale="log")
    right.set(xlabel="n (p = 1.5 n)", xscale="log")
    right.set_xticks(SIZES, map(str, SIZES))
    figure.legend(loc="outside upper center", ncols=4)


def bound(figure: Any) -> None:
    qp = random_qp(50)
    f_star = optimum(qp)
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    for ax, pair in zip(axes.flat, PAIRS, strict=True):
        certificate = certify(qp, EPS, *pair)
        errors = overestimate.errors(certificate, f_star, MOST_WATCHED)
        steps = range(1, errors.size + 1)
        ax.loglog(steps, [certificate.bounds(k).error for k in steps], label="certified bound")
        ax.loglog(steps, errors, label="observed error")
        ax.axhline(EPS, color="black", linestyle=":", linewidth=1)
        ax.set(title=label(*pair), ylim=(1e-6, 1e5))
    figure.supxlabel("outer iterations", fontsize="medium")
    figure.supylabel("larger of |f - f*| and violation", fontsize="medium")
    axes[0, 0].legend()


FIGURES = {"sensitivity": (sensitivity, 5.5), "iterations": (iterations, 3.5), "bound": (bound, 5)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(FIGURES))
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "figures")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(FIGURES):
        parser.error(f"no figure is called {name!r}; choose from {', '.join(FIGURES)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or FIGURES:
        draw, height = FIGURES[name]
        figure = import_extra("matplotlib.figure", "plot").Figure((8, height), layout="constrained")
        draw(figure)
        for ax in figure.axes:
            ax.grid(alpha=0.3)
        figure.savefig(arguments.out / f"{name}.png", dpi=80)


if __name__ == "__main__":
    main()
