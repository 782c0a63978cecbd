"""A whole step of `MPC` beside its rivals', on the plants of `profiling.problems.plants`.

All replay one closed loop, in turns and each time from a new controller, so the first step is
cold. Each step has its least time. A rival counts only if its inputs agree with ours.
"""

import gc
import re
import timeit
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from ..problems import plants
from . import rivals

LOOPS: dict[str, Callable[[], Any]] = {
    **{f"quadcopter, N = {N}": partial(plants.quadcopter, N) for N in (10, 50, 200)},
    **{f"AFTI-16, N = {N}": partial(plants.afti16, N) for N in (10, 30, 60)},
    "Crazyflie tracking, N = 9": plants.crazyflie,
    "balancing robot, N = 10": plants.robot,
    "cartpole, N = 9": plants.cartpole,
    "column, N = 60, 10 moves": plants.column,
    "column, N = 30, 5 moves": partial(plants.column, 30, 5),
    **{f"cart at its speed limit, N = {N}": partial(plants.cart, N) for N in (50, 200)},
    "30 masses, N = 20": partial(plants.masses, 30, 3, 20),
    "process of 50 states, N = 100, 5 moves": partial(plants.process, 50, 100, 5),
    "bicycle, N = 5": plants.bicycle,
    "bicycle, N = 20": partial(plants.bicycle, 20),
    "quadruped, N = 10": plants.quadruped,
}
_REPLAYS = 9
# Nobody replays again after this many seconds on one loop.
_SECONDS = 1.0
# A part of the largest input. An interior-point method at 1e-6 comes no nearer.
_AGREEMENT = 1e-2
# A rival drops out once it has taken this many times as long as another's whole loop, and as that
# one's worst step.
_OUTRUN = 3


def _ours(loop: Any, _: dict[str, np.ndarray]) -> rivals.Step:
    mpc = loop.controller()

    def updated(seen: np.ndarray, told: dict[str, np.ndarray]) -> np.ndarray:
        mpc.update(A=told["A"], B=told["B"], c=told["c"], u_max=told.get("u_max"))
        return mpc.step(seen, told["reference"])

    def fixed(seen: np.ndarray, told: dict[str, np.ndarray]) -> np.ndarray:
        return mpc.step(seen, told["reference"], forecast=told.get("forecast"))

    return updated if isinstance(loop, plants.Varying) else fixed


def contestants(loop: Any) -> dict[str, Callable[..., rivals.Step]]:
    if isinstance(loop, plants.Loop):
        return {
            "duquad": _ours,
            "DAQP": partial(rivals.daqp_condensed, prestabilised=False),
            "DAQP, prestabilised": partial(rivals.daqp_condensed, prestabilised=True),
            "PIQP": partial(rivals.piqp_sparse, multistage=False),
            "PIQP, multistage": partial(rivals.piqp_sparse, multistage=True),
        }
    found = {"duquad": _ours, "DAQP": partial(rivals.daqp_recondensed, drop_fixed=False)}
    if "constraints" in loop.keywords:
        found["DAQP, standing feet only"] = partial(rivals.daqp_recondensed, drop_fixed=True)
    return found


def times(loop: Any) -> dict[str, tuple[np.ndarray, float]]:
    """For each contestant, its time at each step and its inputs' distance from ours."""
    steps = list(loop.run(loop.controller()))
    largest, makers = np.abs([u for *_, u in steps]).max(), contestants(loop)
    least = {name: np.full(len(steps), np.inf) for name in makers}
    spent, errors = dict.fromkeys(makers, 0.0), {}
    finished: list[np.ndarray] = []
    for replay in range(_REPLAYS):
        for name, make in makers.items():
            if spent[name] > _SECONDS:
                continue
            started, is_first = perf_counter(), replay == 0
            try:
                step, errors[name] = make(loop, steps[0][1]), 0.0
                gc.disable()
                for k, (seen, told, expected) in enumerate(steps):
                    began = perf_counter()
                    first = step(seen, told)
                    least[name][k] = min(perf_counter() - began, least[name][k])
                    errors[name] = max(np.abs(first - expected).max() / largest, errors[name])
                    if is_first and _is_outrun(least[name][: k + 1], finished):
                        errors[name] = np.inf
                    if not errors[name] <= _AGREEMENT:
                        break
            except RuntimeError:
                # DAQP refuses a Hessian that rounding has made indefinite.
                errors[name] = np.inf
            finally:
                gc.enable()
            spent[name] += perf_counter() - started if errors[name] <= _AGREEMENT else np.inf
            if is_first and name != "duquad" and errors[name] <= _AGREEMENT:
                finished.append(least[name])
    return {name: (least[name], errors[name]) for name in makers}


def _is_outrun(so_far: np.ndarray, finished: list[np.ndarray]) -> bool:
    return any(
        so_far.sum() > _OUTRUN * other.sum() and so_far.max() > _OUTRUN * other.max()
        for other in finished
    )


def race(pattern: str = "") -> None:
    print(
        "| Plant | Mean | Worst | Best rival | Its mean | Ratio of means | Of worst steps | Error |"
    )
    print("| --- | ---: | ---: | --- | ---: | ---: | ---: | ---: |")
    for name in (name for name in LOOPS if re.search(pattern, name)):
        found = times(LOOPS[name]())
        ours = 1e6 * found.pop("duquad")[0]
        right = {rival: 1e6 * t for rival, (t, error) in found.items() if error <= _AGREEMENT}
        best = min(right, key=lambda rival: right[rival].mean())
        worst = min(each.max() for each in right.values())
        print(
            f"| {name} | {ours.mean():,.1f} us | {ours.max():,.0f} us | {best} | "
            f"{right[best].mean():,.1f} us | {ours.mean() / right[best].mean():.2f} | "
            f"{ours.max() / worst:.2f} | {min(error for _, error in found.values()):.0e} |",
            flush=True,
        )
    cart = plants.cart(20)
    built = min(timeit.repeat(cart.controller, number=1, repeat=100))
    print(f"\nBuilding the cart's controller, N = 20: {1e3 * built:.2f} ms")
