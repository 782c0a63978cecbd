"""Where each step's curvature comes from: the user's Hessians, and what is learned beside them."""

import numpy as np

from ..._problem.types import AnyMatrix, Array
from ..functions.calls import Functions, Product
from ..functions.sample import Sample, suited
from .curvature import Curvature, QuasiNewton
from .model import Step
from .systems import Systems

# Conjugate gradients end when the error left is this part of the step, in the model's norm.
_NEWTON_ACCURACY = 0.03
_MOST_PRODUCTS = 200
# Curvature this far below zero, relative to the sizes of its terms, is not rounding.
_NEGATIVE = 1e-6


def not_convex() -> ValueError:
    return ValueError(
        "a Hessian is not positive semidefinite: a function is not convex, or the Hessian is "
        "wrong; see check_derivatives"
    )


class Learned:
    """All of it is learned."""

    def __init__(self) -> None:
        self._memory: QuasiNewton | None = None

    def forget(self) -> None:
        self._memory = None

    def curvature(self, sample: Sample, y: Array, floor: Array, guess: float) -> Curvature:
        """With a diagonal of at least `floor`. `guess` stands in until something is known."""
        if self._memory is None:
            self._memory = QuasiNewton(floor.size, guess)
        self._floor = floor
        return self._memory.curvature(floor)

    def correct(self, B: Curvature, step: Step) -> Curvature | None:
        """A better model, if more is known of the curvature than B holds."""
        return None

    def product(self, v: Array) -> Array | None:
        """The Lagrangian's Hessian times v, if the user's products give all of it."""
        return None

    def learn(self, step: Array, of_f: Array, of_rows: Array, predicted: Array) -> None:
        """The changes of the two parts of the gradient, and what the model made of their sum."""
        if self._memory is not None:
            self._memory.learn(step, of_f + of_rows, predicted)


class Given(Learned):
    """f's is given, and perhaps g's. A matrix goes into the model, and a product corrects it."""

    def __init__(
        self, functions: Functions, systems: Systems, models_rows: bool, may_factor: bool
    ) -> None:
        super().__init__()
        self._functions, self._systems, self._models_rows = functions, systems, models_rows
        self._has_g = functions.problem.g_hessian is not None and models_rows
        # Learns the rows' part, where that is not given.
        self._rest: QuasiNewton | None = None
        self._products: list[Product] = []
        # None until the first matrix shows what a factor costs.
        self._can_factor: bool | None = None if may_factor else False

    def forget(self) -> None:
        super().forget()
        self._rest = None

    def curvature(self, sample: Sample, y: Array, floor: Array, guess: float) -> Curvature:
        functions = self._functions
        parts = self._parts = [functions.hessian(sample.x)]
        if self._has_g and np.count_nonzero(y[: functions.p]):
            parts.append(functions.g_hessian(sample.x, y[: functions.p]))
        self._products = [part for part in parts if callable(part)]
        given = [suited(part) for part in parts if not callable(part)]
        matrix = suited(sum(given[1:], given[0])) if given else None
        least = floor
        if matrix is not None:
            diagonal = matrix.diagonal()
            if diagonal.min() < -_NEGATIVE * diagonal.max():
                raise not_convex()
            if _is_diagonal(matrix, diagonal):
                matrix, floor = None, np.maximum(floor, diagonal)
        self._learned = None if self._rest is None else self._rest.curvature(least)
        known = (
            Curvature(floor, matrix) if self._learned is None else self._learned.plus(floor, matrix)
        )
        if not self._products and (matrix is None or self._factors(matrix, sample)):
            return known
        self._products.append(known.multiply)
        return super().curvature(sample, y, least, guess)

    @property
    def is_exact(self) -> bool:
        """The model is the user's matrices and no more."""
        return not self._products and self._learned is None

    def _factors(self, matrix: AnyMatrix, sample: Sample) -> bool:
        if self._can_factor is None:
            J = sample.jacobian if self._models_rows else np.empty((0, sample.x.size))
            self._can_factor = self._systems.is_affordable(matrix, J)
        return self._can_factor

    def correct(self, B: Curvature, step: Step) -> Curvature | None:
        """Finds Newton's step on the same active set, and teaches it to the learned model.

        It runs conjugate gradients, preconditioned by the learned model's own system K.
        """
        memory = self._memory
        if not self._products or memory is None:
            return None
        d = step.d
        bend = self._multiply(d)
        residual = B.multiply(d) - bend
        direction = step.respond(residual)
        # K times the direction.
        pushed, error = residual, float(residual @ direction)
        for _ in range(min(_MOST_PRODUCTS, 2 * d.size)):
            if not error > _NEWTON_ACCURACY**2 * float(d @ bend):
                break
            self._systems.check_time()
            image = self._multiply(direction)
            whole = pushed + image - B.multiply(direction)
            product, resistance = float(direction @ image), float(direction @ whole)
            if not (product > 0.0 and resistance > 0.0):
                break
            memory.diagonal.learn(direction, image, product)
            length = error / resistance
            d, bend = d + length * direction, bend + length * image
            residual = residual - length * whole
            response, before = step.respond(residual), error
            error = float(residual @ response)
            direction = response + error / before * direction
            pushed = residual + error / before * pushed
        memory.learn(d, bend, B.multiply(d))
        return memory.curvature(self._floor)

    def product(self, v: Array) -> Array | None:
        if not self._products or self._learned is not None:
            return None
        # Not the model's products, whose floor would fill a flat valley.
        images = (part(v) if callable(part) else part @ v for part in self._parts)
        return sum(images, np.zeros(v.size))

    def _multiply(self, v: Array) -> Array:
        product = sum((multiply(v) for multiply in self._products), np.zeros(v.size))
        if v @ product < -_NEGATIVE * (np.abs(v) @ np.abs(product)):
            raise not_convex()
        return product

    def learn(self, step: Array, of_f: Array, of_rows: Array, predicted: Array) -> None:
        super().learn(step, of_f, of_rows, predicted)
        product = 0.0 if self._has_g else float(step @ of_rows)
        if not product > 0.0:
            self._rest = None
            return
        if self._rest is None or self._learned is None:
            self._rest = QuasiNewton(step.size, product / float(step @ step))
            self._learned = Curvature(self._rest.diagonal.entries)
        self._rest.learn(step, of_rows, self._learned.multiply(step))


def _is_diagonal(matrix: AnyMatrix, diagonal: Array) -> bool:
    entries = matrix if type(matrix) is np.ndarray else matrix.data
    return np.count_nonzero(entries) == np.count_nonzero(diagonal)
