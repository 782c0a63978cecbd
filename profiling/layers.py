"""Forward and backward through duquad's QPLayer, against qpth's and ProxSuite's layers.

OPENBLAS_NUM_THREADS=1 python -m profiling.layers [--sizes N ...] [--instances COUNT]

It needs the torch and peers extras, and `pip install --no-deps qpth`, since qpth pins an old NumPy.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from duquad._extras import import_extra
from duquad.torch import QPLayer

torch = import_extra("torch", "torch")

# Takes Q, q, G and h, and gives the x of  min x'Qx/2 + q'x  subject to  Gx <= h.
Layer = Callable[[Any, Any, Any, Any], Any]

# A peer runs at the loosest of these at which its x is as near to the solution as `_ACCURACY`.
_TOLERANCES, _ACCURACY = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12), 1e-6
_ROUNDS, _OWN_RUNS = 3, 5


def problems(n: int, count: int, is_shared: bool) -> list[Any]:
    """About half of the n rows bind."""
    rng, stack = np.random.default_rng(n), () if is_shared else (count,)
    M, G = rng.standard_normal((2, *stack, n, n))
    Q = M @ M.swapaxes(-1, -2) / n + 0.1 * np.eye(n)
    data = Q, rng.standard_normal((count, n)), G, rng.random((count, n))
    return [torch.tensor(array, requires_grad=True) for array in data]


def ours(**options: float) -> Layer:
    layer = QPLayer(**options)
    return lambda Q, q, G, h: layer(Q, q, G, upper=h)


def qpth(eps: float) -> Layer:
    from qpth.qp import QPFunction

    layer, none = QPFunction(eps, verbose=-1, check_Q_spd=False), torch.empty(0).double()
    return lambda Q, q, G, h: layer(Q, q, G, h, none, none)


def proxsuite(eps: float) -> Layer:
    from proxsuite.torch.qplayer import QPFunction

    layer, none = QPFunction(eps), torch.empty(0).double()
    return lambda Q, q, G, h: layer(Q, q, none, none, G, torch.full_like(h, -1e20), h)[0]


def both_passes(layer: Layer, data: list[Any]) -> tuple[float, Any, tuple[Any, ...]]:
    """The seconds, x, and the gradients of |x - 1|²/2 in all the data."""
    began = time.perf_counter()
    x = layer(*data)
    gradients = torch.autograd.grad(x, data, x.detach() - 1.0)
    return time.perf_counter() - began, x.detach(), gradients


def error(found: Any, expected: Any) -> float:
    """The median over the instances, so that a peer is not charged for its worst."""
    return float(((found - expected).abs().amax(1) / (1.0 + expected.abs().amax(1))).median())


def rows(sizes: list[int], count: int) -> Iterator[str]:
    for n in sizes:
        for is_shared in (True, False):
            data = problems(n, count, is_shared)
            _, x, gradients = both_passes(ours(eps=1e-10, eps_rel=1e-10), data)
            layers, times, differences = [ours()], [np.inf], []
            assert error(layers[0](*data).detach(), x) <= _ACCURACY
            for peer in (qpth, proxsuite):
                for eps in _TOLERANCES:
                    seconds, found, theirs = both_passes(peer(eps), data)
                    if error(found, x) <= _ACCURACY:
                        break
                layers.append(peer(eps))
                times.append(seconds)
                differences.append(error(theirs[1], gradients[1]))
            for _ in range(_ROUNDS):
                for k in (*[0] * _OWN_RUNS, 1, 2):
                    times[k] = min(times[k], both_passes(layers[k], data)[0])
            cells = " | ".join(f"{1e3 * seconds:.1f} ms" for seconds in times)
            yield (
                f"| {n} | {'shared' if is_shared else 'per instance'} | {cells} | "
                f"{times[0] / min(times[1:]):.3f} | {min(differences):.0e} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.layers", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 50, 100], metavar="N")
    parser.add_argument("--instances", type=int, default=128, metavar="COUNT")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| n = p | Q and G | duquad | qpth | ProxSuite | Ratio | dq from the nearer peer's |")
    print("| ---: | --- | ---: | ---: | ---: | ---: | ---: |")
    for row in rows(options.sizes, options.instances):
        print(row, flush=True)


if __name__ == "__main__":
    main()
