"""The convex problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes".

Number 268 is from Schittkowski's sequel. Each has the book's starting point. Those whose feasible
set is convex only through functions that are not, such as 18 and 100, are left out.
"""

from typing import Any

import numpy as np
from numpy import array, exp, inf

from .convex import Smooth


def _quadratic(x0: list, Q: Any, q: Any, constant: float, optimum: float, **rest: Any) -> Smooth:
    """x'Qx/2 + q'x + constant."""
    Q, q = array(Q, dtype=float), array(q, dtype=float)

    def model(cp: Any, x: Any) -> tuple:
        rows = rest["g"](x) if "g" in rest else []
        return cp.quad_form(x, cp.psd_wrap(Q)) / 2 + q @ x + constant, rows

    rest.setdefault("model", model)
    return Smooth(
        x0, lambda x: x @ (Q @ x / 2 + q) + constant, lambda x: Q @ x + q, optimum=optimum, **rest
    )


def _powers(x0: list, A: Any, b: Any, powers: Any, optimum: float, **rest: Any) -> Smooth:
    """The sum of even powers of Ax - b."""
    A, b, powers = (
        array(A, dtype=float),
        np.broadcast_to(b, len(A)),
        np.broadcast_to(powers, len(A)),
    )

    def model(cp: Any, x: Any) -> tuple:
        terms = ((a @ x - side) ** int(k) for a, side, k in zip(A, b, powers, strict=True))
        return sum(terms), rest["g"](x) if "g" in rest else []

    return Smooth(
        x0,
        lambda x: ((A @ x - b) ** powers).sum(),
        lambda x: (powers * (A @ x - b) ** (powers - 1)) @ A,
        model=model,
        optimum=optimum,
        **rest,
    )


def _equal(G: Any, side: Any) -> dict[str, Any]:
    return {"G": array(G, dtype=float), "lower": array(side), "upper": array(side)}


def _above(G: Any, side: Any) -> dict[str, Any]:
    return {"G": array(G, dtype=float), "lower": array(side)}


def _exponential_chain(q: list, optimum: float) -> Smooth:
    return _quadratic(
        [0, 1.05, 2.9], np.zeros((3, 3)), q, 0, optimum,
        g=lambda x: exp(x[:2]) - x[1:],
        jacobian=lambda x: array([[exp(x[0]), -1, 0], [0, exp(x[1]), -1]]),
        lb=0, ub=array([100, 100, 10]),
        model=lambda cp, x: (array(q) @ x, [cp.exp(x[:2]) - x[1:]]),
    )  # fmt: skip


def _hs64() -> Smooth:
    a, b, c = array([5, 20, 10.0]), array([5e4, 7.2e4, 1.44e5]), array([4, 32, 120.0])
    return Smooth(
        [1, 1, 1], lambda x: a @ x + b @ (1 / x), lambda x: a - b / x**2,
        lambda x: [c @ (1 / x) - 1], lambda x: [-c / x**2], lb=1e-5, optimum=6299.842428,
        model=lambda cp, x: (a @ x + b @ cp.inv_pos(x), [c @ cp.inv_pos(x) - 1]),
    )  # fmt: skip


def _hs72() -> Smooth:
    A, b = array([[4, 2.25, 1, 0.25], [0.16, 0.36, 0.64, 0.64]]), array([0.0401, 0.010085])
    return _quadratic(
        [1, 1, 1, 1], np.zeros((4, 4)), np.ones(4), 1, 727.6793578,
        g=lambda x: A @ (1 / x) - b, jacobian=lambda x: -A / x**2,
        lb=1e-3, ub=array([4e5, 3e5, 2e5, 1e5]),
        model=lambda cp, x: (1 + cp.sum(x), [A @ cp.inv_pos(x) - b]),
    )  # fmt: skip


def _hs73() -> Smooth:
    q, a = array([24.55, 26.75, 39, 40.5]), array([12, 11.9, 41.8, 52.1])
    w = array([0.28, 0.19, 20.5, 0.62])
    return _quadratic(
        [1, 1, 1, 1], np.zeros((4, 4)), q, 0, 29.894378,
        g=lambda x: [21 - a @ x + 1.645 * (w @ x**2) ** 0.5],
        jacobian=lambda x: [1.645 * w * x / (w @ x**2) ** 0.5 - a],
        G=array([[2.3, 5.6, 11.1, 1.3], [1, 1, 1, 1]]), lower=array([5, 1]), upper=array([inf, 1]),
        lb=0, model=lambda cp, x: (q @ x, [21 - a @ x + 1.645 * cp.norm(cp.multiply(w**0.5, x))]),
    )  # fmt: skip


def _hs86() -> Smooth:
    e, d = array([-15, -27, -36, -18, -12.0]), array([4, 8, 10, 6, 2.0])
    C = array([[30, -20, -10, 32, -10], [-20, 39, -6, -31, 32], [-10, -6, 10, -6, -10],
               [32, -31, -6, 39, -20], [-10, 32, -10, -20, 30.0]])  # fmt: skip
    A = [[-16, 2, 0, 1, 0], [0, -2, 0, 4, 2], [-3.5, 0, 2, 0, 0], [0, -2, 0, -4, -1],
         [0, -9, -2, 1, -2.8], [2, 0, -4, 0, 0], [-1, -1, -1, -1, -1], [-1, -2, -3, -2, -1],
         [1, 2, 3, 4, 5], [1, 1, 1, 1, 1]]  # fmt: skip
    return Smooth(
        [0, 0, 0, 0, 1], lambda x: x @ (e + C @ x + d * x**2),
        lambda x: e + 2 * C @ x + 3 * d * x**2,
        lb=0, **_above(A, [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1]), optimum=-32.34867897,
        model=lambda cp, x: (e @ x + cp.quad_form(x, C) + d @ x**3, []),
    )  # fmt: skip


def _hs112() -> Smooth:
    c = -array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    A = [[1, 2, 2, 0, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
         [0, 0, 1, 0, 0, 0, 1, 1, 2, 1]]  # fmt: skip
    return Smooth(
        [0.1] * 10, lambda x: x @ (c + np.log(x / x.sum())), lambda x: c + np.log(x / x.sum()),
        lb=1e-6, **_equal(A, [2, 1, 1]), optimum=-47.76109086,
        model=lambda cp, x: (c @ x + cp.sum(cp.rel_entr(x, cp.sum(x))), []),
    )  # fmt: skip


def _hs113() -> Smooth:
    Q = np.diag([2, 2, 2, 8, 2, 4, 10, 14, 4, 2.0])
    Q[0, 1] = Q[1, 0] = 1
    A = [[-4, -5, 0, 0, 0, 0, 3, -9, 0, 0], [-10, 8, 0, 0, 0, 0, 17, -2, 0, 0],
         [8, -2, 0, 0, 0, 0, 0, 0, -5, 2]]  # fmt: skip
    return _quadratic(
        [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], Q, [-14, -16, -20, -40, -6, -4, 0, -154, -40, -14], 1352,
        24.3062091, **_above(A, [-105, 0, -12]),
        g=lambda x: [
            3 * (x[0] - 2) ** 2 + 4 * (x[1] - 3) ** 2 + 2 * x[2] ** 2 - 7 * x[3] - 120,
            5 * x[0] ** 2 + 8 * x[1] + (x[2] - 6) ** 2 - 2 * x[3] - 40,
            0.5 * (x[0] - 8) ** 2 + 2 * (x[1] - 4) ** 2 + 3 * x[4] ** 2 - x[5] - 30,
            (x[0] - x[1]) ** 2 + (x[1] - 4) ** 2 - 8 + 14 * x[4] - 6 * x[5],
            -3 * x[0] + 6 * x[1] + 12 * (x[8] - 8) ** 2 - 7 * x[9],
        ],
        jacobian=lambda x: array([
            [6 * (x[0] - 2), 8 * (x[1] - 3), 4 * x[2], -7, 0, 0, 0, 0, 0, 0],
            [10 * x[0], 8, 2 * (x[2] - 6), -2, 0, 0, 0, 0, 0, 0],
            [x[0] - 8, 4 * (x[1] - 4), 0, 0, 6 * x[4], -1, 0, 0, 0, 0],
            [2 * (x[0] - x[1]), 4 * x[1] - 2 * x[0] - 8, 0, 0, 14, -6, 0, 0, 0, 0],
            [-3, 6, 0, 0, 0, 0, 0, 0, 24 * (x[8] - 8), -7],
        ]),
    )  # fmt: skip


def _hs118() -> Smooth:
    G = np.vstack([np.eye(12, 15, 3) - np.eye(12, 15), np.kron(np.eye(5), np.ones(3))])
    return _quadratic(
        [20, 55, 15] + [20, 60, 20] * 4, np.diag([2e-4, 2e-4, 3e-4] * 5), [2.3, 1.7, 2.2] * 5, 0,
        664.82045, G=G, lower=array([-7] * 12 + [60, 50, 70, 85, 100]),
        upper=array([6, 7, 6] * 4 + [inf] * 5),
        lb=array([8, 43, 3] + [0] * 12), ub=array([21, 57, 16] + [90, 120, 60] * 4),
    )  # fmt: skip


def _hs268() -> Smooth:
    D = [[10197, -12454, -1013, 1948, 329], [-12454, 20909, -1733, -4914, -186],
         [-1013, -1733, 1755, 1089, -174], [1948, -4914, 1089, 1515, -22],
         [329, -186, -174, -22, 27]]  # fmt: skip
    A = [[-1, -1, -1, -1, -1], [10, 10, -3, 5, 4], [-8, 1, -2, -5, 3], [8, -1, 2, 5, -3],
         [-4, -2, 3, -5, 1]]  # fmt: skip
    q = -2 * array([-9170, 17099, -2271, -4336, -43])
    return _quadratic([1] * 5, 2 * array(D), q, 14463, 0.0, **_above(A, [-5, 20, -40, 11, -30]))


_CHAIN = [[1, -1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]]
_LINKS = [[1, 3, 0, 0, 0], [0, 0, 1, 1, -2], [0, 1, 0, 0, -1]]
_HS43 = (
    array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]),
    array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]),
)

# fmt: off
HOCK_SCHITTKOWSKI = {
    3: _quadratic([10, 1], [[2e-5, -2e-5], [-2e-5, 2e-5]], [0, 1], 0, 0.0, lb=array([-inf, 0])),
    4: Smooth(
        [1.125, 0.125], lambda x: (x[0] + 1) ** 3 / 3 + x[1], lambda x: array([(x[0] + 1) ** 2, 1]),
        lb=array([1, 0]), optimum=8 / 3),
    10: _quadratic(
        [-10, 10], np.zeros((2, 2)), [1, -1], 0, -1.0,
        g=lambda x: [2 * x[0] ** 2 + (x[0] - x[1]) ** 2 - 1],
        jacobian=lambda x: array([[6 * x[0] - 2 * x[1], 2 * x[1] - 2 * x[0]]])),
    11: _quadratic(
        [4.9, 0.1], 2 * np.eye(2), [-10, 0], 0, -8.498464223,
        g=lambda x: [x[0] ** 2 - x[1]], jacobian=lambda x: array([[2 * x[0], -1]])),
    12: _quadratic(
        [0, 0], [[1, -1], [-1, 2]], [-7, -7], 0, -30.0,
        g=lambda x: [4 * x[0] ** 2 + x[1] ** 2 - 25],
        jacobian=lambda x: array([[8 * x[0], 2 * x[1]]])),
    14: _powers(
        [2, 2], np.eye(2), [2, 1], 2, 9 - 2.875 * 7**0.5, **_equal([[1, -2]], [-1]),
        g=lambda x: [x[0] ** 2 / 4 + x[1] ** 2 - 1],
        jacobian=lambda x: array([[x[0] / 2, 2 * x[1]]])),
    21: _quadratic(
        [-1, -1], np.diag([0.02, 2]), [0, 0], -100, -99.96, **_above([[10, -1]], [10]),
        lb=array([2, -50]), ub=50),
    22: _powers(
        [2, 2], np.eye(2), [2, 1], 2, 1.0, **_above([[-1, -1]], [-2]),
        g=lambda x: [x[0] ** 2 - x[1]], jacobian=lambda x: array([[2 * x[0], -1]])),
    28: _powers([-4, 1, 1], [[1, 1, 0], [0, 1, 1]], 0, 2, 0.0, **_equal([[1, 2, 3]], [1])),
    32: _powers(
        [0.1, 0.7, 0.2], [[1, 3, 1], [2, -2, 0]], 0, 2, 1.0, **_equal([[1, 1, 1]], [1]), lb=0,
        g=lambda x: [x[0] ** 3 + 3 - 6 * x[1] - 4 * x[2]],
        jacobian=lambda x: array([[3 * x[0] ** 2, -6, -4]])),
    34: _exponential_chain([-1, 0, 0], -np.log(np.log(10))),
    35: _quadratic(
        [0.5] * 3, [[4, 2, 2], [2, 4, 0], [2, 0, 2]], [-8, -6, -4], 9, 1 / 9,
        **_above([[-1, -1, -2]], [-3]), lb=0),
    43: _quadratic(
        [0] * 4, np.diag([2, 2, 4, 2]), [-5, -5, -21, 7], 0, -44.0,
        g=lambda x: _HS43[0] @ x**2 + _HS43[1] @ x - array([8, 10, 5]),
        jacobian=lambda x: 2 * _HS43[0] * x + _HS43[1]),
    48: _powers(
        [3, 5, -3, 2, -2], [[1, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, 1, -1]], [1, 0, 0], 2, 0.0,
        **_equal([[1, 1, 1, 1, 1], [0, 0, 1, -2, -2]], [5, -3])),
    49: _powers(
        [10, 7, 2, -3, 0.8], [[1, -1, 0, 0, 0], *np.eye(5)[2:]], [0, 1, 1, 1], [2, 2, 4, 6], 0.0,
        **_equal([[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]], [7, 6])),
    50: _powers(
        [35, -31, 11, 5, -5], np.eye(4, 5) - np.eye(4, 5, 1), 0, [2, 2, 4, 2], 0.0,
        **_equal([[1, 2, 3, 0, 0], [0, 1, 2, 3, 0], [0, 0, 1, 2, 3]], [6, 6, 6])),
    51: _powers([2.5, 0.5, 2, -1, 0.5], _CHAIN, [0, 2, 1, 1], 2, 0.0, **_equal(_LINKS, [4, 0, 0])),
    52: _powers(
        [2] * 5, [[4, -1, 0, 0, 0], *_CHAIN[1:]], [0, 2, 1, 1], 2, 1859 / 349,
        **_equal(_LINKS, [0, 0, 0])),
    53: _powers(
        [2] * 5, _CHAIN, [0, 2, 1, 1], 2, 176 / 43, **_equal(_LINKS, [0, 0, 0]), lb=-10, ub=10),
    64: _hs64(),
    65: _powers(
        [-5, 5, 0], [[1, -1, 0], [1 / 3, 1 / 3, 0], [0, 0, 1]], [0, 10 / 3, 5], 2, 0.9535288567,
        g=lambda x: [x[0] ** 2 + x[1] ** 2 + x[2] ** 2 - 48], jacobian=lambda x: 2 * x[None],
        lb=-array([4.5, 4.5, 5]), ub=array([4.5, 4.5, 5])),
    66: _exponential_chain([-0.8, 0, 0.2], 0.5181632741),
    72: _hs72(),
    73: _hs73(),
    76: _quadratic(
        [0.5] * 4, [[2, 0, -1, 0], [0, 1, 0, 0], [-1, 0, 2, 1], [0, 0, 1, 1]], [-1, -3, 1, -1], 0,
        -103 / 22, **_above([[-1, -2, -1, -1], [-3, -1, -2, 1], [0, 1, 4, 0]], [-5, -4, 1.5]),
        lb=0),
    86: _hs86(),
    112: _hs112(),
    113: _hs113(),
    118: _hs118(),
    268: _hs268(),
}
# fmt: on
