"""The closed forms of Theorems 2-4 as the paper prints them. They are not guarantees."""

import math


def _order(accelerated: bool) -> int:
    return 2 if accelerated else 1


def alpha(accelerated: bool, gradient_bound: float, c_g: float, R_d: float) -> float:
    """The factor of Theorem 2; `gradient_bound` is the largest norm of ∇f."""
    ratio = gradient_bound / (c_g * R_d)
    return max(1.0, ratio if accelerated else ratio * ratio)


def delta(
    accelerated: bool, averaged: bool, eps: float, L_d: float, R_d: float, alpha: float
) -> float:
    """(13), (21) or (29)."""
    if averaged:
        return eps**1.5 / (8 * math.sqrt(L_d) * R_d) if accelerated else eps / 3
    p, size = _order(accelerated), L_d * R_d * R_d
    return size / (2 * alpha ** (p - 1)) * (eps / (6 * size)) ** (4 - 2 / p)


def outer_iterations(
    accelerated: bool, averaged: bool, eps: float, L_d: float, R_d: float, alpha: float
) -> int:
    ratio = L_d * R_d * R_d / eps
    if averaged:
        return math.ceil(math.sqrt(32 * ratio) if accelerated else 8 * ratio)
    return math.ceil(alpha * (6 * ratio) ** (2 / _order(accelerated)))


def inner_iterations(delta: float, L_f: float, sigma_f: float, R_p: float) -> int:
    """(8)."""
    return math.ceil(math.sqrt(L_f / sigma_f) * math.log(max(L_f * R_p * R_p / (2 * delta), 1.0)))
