"""Accelerated projected gradient methods for the Lagrangian. Both stay inside U."""

import math

import numpy as np

from ..._linalg.spectrum import ROUNDING
from ..._problem.types import Array
from ..functions.calls import GRADIENT_NOISE, Functions, NotFinite, Overflow, norm, too_flat

# Steps between two returns to the driver.
BLOCK_STEPS = 25


class Inner:
    """One inner solve after another, each from where the last ended. It can pause and go on."""

    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self.total_steps = 0
        self.running = False

    def place(self, u: Array) -> None:
        if np.isnan(u[0]):
            raise NotFinite
        self.u, self.running = u, False

    def minimize(self, y: Array, delta: float, max_steps: int) -> bool:
        """False if it needs another call."""
        if not self.running:
            self.y, self.steps, self.running = y, 0, True
            self.begin()
        for _ in range(BLOCK_STEPS):
            accurate = self.step(delta)
            self.steps += 1
            self.total_steps += 1
            if accurate or self.steps >= max_steps:
                self.running = False
                return True
        return False

    def begin(self) -> None:
        raise NotImplementedError

    def step(self, delta: float) -> bool:
        """True if u is now accurate enough."""
        raise NotImplementedError


class FixedInner(Inner):
    """A plain step, then the method of Auslender and Teboulle, whose rate certificates use."""

    def __init__(self, functions: Functions, lipschitz: float) -> None:
        super().__init__(functions)
        self._lipschitz = lipschitz

    def begin(self) -> None:
        self._leader = self.u

    def step(self, delta: float) -> bool:
        functions, u, leader = self.functions, self.u, self._leader
        if not self.steps:
            gradient = functions.lagrangian_gradient(u, self.y)
            self.u = self._leader = functions.project(u - gradient / self._lipschitz)
            return False
        rate = math.sqrt(functions.sigma_f / self._lipschitz)
        between = u + rate / (1 + rate) * (leader - u)
        descent = functions.lagrangian_gradient(between, self.y) / functions.sigma_f
        self._leader = functions.project(leader + rate * (between - leader - descent))
        self.u = u + rate * (self._leader - u)
        return False


class AdaptiveInner(Inner):
    """Nesterov's method with backtracking and restart, stopped at a proven accuracy.

    It ends within δ of the least value, or nearer to the minimiser than `share` of the way it
    came. With `trusts_constants` the step is never longer than the problem's constants allow.
    """

    def __init__(self, functions: Functions, share: float, trusts_constants: bool) -> None:
        super().__init__(functions)
        self._share = share
        problem = functions.problem
        self._L_f = problem.L_f if trusts_constants and problem.L_f else functions.sigma_f
        self._L_g = problem.L_g if trusts_constants else None
        self.lipschitz = 0.0
        # Rounding ended the last solve.
        self.exhausted = False

    def begin(self) -> None:
        self._origin = self._before = self.u
        self._momentum = 1.0
        self._gradient = self.functions.lagrangian_gradient(self.u, self.y)
        self._least = self._L_f + (0.0 if self._L_g is None else float(self.y @ self._L_g))
        self.lipschitz = self._first_lipschitz = max(self.lipschitz or self._probe(), self._least)

    def _probe(self) -> float:
        """The curvature over a short step, so that the first real one is not wild."""
        u, gradient = self.u, self._gradient
        near = self.functions.project(
            u - 1e-4 * (norm(u) or 1.0) / (norm(gradient) or 1.0) * gradient
        )
        change = self.functions.lagrangian_gradient(near, self.y) - gradient
        return norm(change) / (norm(near - u) or 1.0)

    def step(self, delta: float) -> bool:
        functions, u, sigma = self.functions, self.u, self.functions.sigma_f
        # Nesterov's sequence, held at the value that suits a strongly convex function.
        t = self._momentum
        momentum = 0.5 + min(math.sqrt(0.25 + t * t), 0.5 * math.sqrt(self.lipschitz / sigma))
        base, gradient = u, self._gradient
        if t > 1.0:
            base = functions.project(u + (t - 1) / momentum * (u - self._before))
            gradient = functions.lagrangian_gradient(base, self.y)
        self._before = u
        self.u, self._gradient = self._backtrack(base, gradient)
        move = self.u - base
        self._momentum = 1.0 if move @ (self.u - u) < 0.0 else momentum
        # This is a subgradient, at the new point, of the Lagrangian confined to U.
        residual = norm(self._gradient - gradient - self.lipschitz * move)
        self.exhausted = norm(move) <= 4 * ROUNDING * norm(base)
        # Noise in the gradients looks like curvature; the next solve must not inherit it.
        shorter = min(self._first_lipschitz, self.lipschitz) if self.exhausted else self.lipschitz
        self.lipschitz = max(0.9 * shorter, self._least)
        return (
            self.exhausted
            or residual * residual <= 2 * sigma * delta
            or residual <= self._share * sigma * norm(self.u - self._origin)
        )

    def _backtrack(self, base: Array, gradient: Array) -> tuple[Array, Array]:
        while self.lipschitz < 1e200:
            try:
                point = self.functions.project(base - gradient / self.lipschitz)
                new_gradient = self.functions.lagrangian_gradient(point, self.y)
            except Overflow:
                self.lipschitz *= 10
                continue
            move = point - base
            length = norm(move)
            if length <= 4 * ROUNDING * norm(base):
                return point, new_gradient
            curvature = float((new_gradient - gradient) @ move) / length / length
            noise = GRADIENT_NOISE * (norm(gradient) + self.lipschitz * (1 + norm(base))) / length
            if curvature < 0.99 * self.functions.sigma_f - noise:
                raise too_flat("the Lagrangian", curvature, self.functions.sigma_f)
            if curvature <= 1.000001 * self.lipschitz:
                return point, new_gradient
            self.lipschitz = grown(self.lipschitz, curvature)
        raise NotFinite


def grown(lipschitz: float, curvature: float) -> float:
    """The next trial. A step far too long may have met a curvature that a shorter one avoids."""
    return min(max(2 * lipschitz, curvature), 10 * lipschitz)
