from typing import Any

import numpy as np

from ._problem.types import AnyMatrix, Array, Point

class Operator:
    rows: int
    columns: int
    def __init__(self, rows: int, columns: int) -> None: ...
    def set_least_diagonal(self, least_diagonal: Array) -> None: ...

class Matrix:
    # None, or one of those in _problem/operators.
    operator: Any
    array: AnyMatrix
    rows: int
    columns: int
    entries: int
    is_sparse: bool
    was_dense: bool
    threads: int
    def __init__(self, array: AnyMatrix, threads: int = 1) -> None: ...
    @staticmethod
    def of_operator(operator: Operator, work: int) -> Matrix: ...
    def diagonal(self) -> Array: ...
    def is_diagonal(self) -> bool: ...
    def with_threads(self, threads: int) -> Matrix: ...
    def magnitudes(self, x: Array) -> Array: ...
    def multiply(self, x: Array, out: Array | None = None, repeats: int = 1) -> Array: ...
    def multiply_transposed(
        self, y: Array, out: Array | None = None, repeats: int = 1
    ) -> Array: ...

def blas_multiply(array: Array, x: Array, out: Array, repeats: int = 1) -> Array: ...
def inner_product(a: Array, b: Array) -> float: ...

class Measures:
    objective: float
    dual_objective: float
    violation: float
    stationarity: float
    gap: float
    primal_scale: float
    dual_scale: float
    gap_scale: float
    primal_error: float
    dual_error: float
    gap_error: float
    worst_error: float
    is_entrywise: bool
    def __init__(self, **fields: float) -> None: ...
    def combine(self, other: Measures) -> None: ...
    def error(self, eps: float, eps_rel: float) -> float: ...

class Instance:
    Q: Matrix
    G: Matrix
    n: int
    p: int
    constant: float
    has_operator: bool
    version: int
    units_version: int
    fits: int
    is_restated: bool
    vectors: Array
    q: Array
    low: Array
    high: Array
    values: Array
    multipliers: Array
    x: Array
    y: Array
    z: Array
    def __init__(
        self,
        Q: Matrix,
        G: Matrix,
        vectors: Array,
        constant: float,
        proportions: Array | None = None,
    ) -> None: ...
    @staticmethod
    def restated(Q: Matrix, G: Matrix, vectors: Array) -> Instance: ...
    def forget_units(self) -> None: ...
    def load(self, vectors: Array) -> None: ...
    def update(self, *vectors: Any) -> bool: ...
    def replace(self, Q: Matrix, G: Matrix) -> bool: ...
    def measure_primal_ray(self, ray: Array) -> tuple[float, float]: ...
    def point(self) -> Point: ...
    def place(self, x: Array | None, y: Array | None, z: Array | None) -> None: ...
    def measure(self, keep_z: bool = False) -> Measures: ...
    def measure_dual_ray(
        self, ray: Array, rounding: float
    ) -> tuple[float, float, float, float]: ...

def weighted_maxima(
    matrix: Matrix, row_scale: Array, column_scale: Array
) -> tuple[Array, Array]: ...
def weighted_squares(
    matrix: Matrix, row_weight: Array, column_weight: Array
) -> tuple[Array, Array]: ...

class InexactAscent:
    def __init__(
        self,
        instance: Instance,
        transposed: Matrix | None,
        row_weight: Array,
        metric: Array,
        condition: float,
        accelerated: bool,
    ) -> None: ...
    def start(self) -> None: ...
    def advance(
        self, outer_budget: int, inner_budget: int, max_inner: int, accuracy: float, delta: float
    ) -> tuple[int, int, float]: ...

class AugmentedDescent:
    G: Matrix
    rows: np.ndarray
    def __init__(
        self,
        instance: Instance,
        G: Matrix,
        transposed: Matrix | None,
        rows: np.ndarray,
        row_weight: Array,
        variable_weight: Array,
        remote_step: Any = None,
    ) -> None: ...
    def start(self) -> None: ...
    def reweigh(self, row_weight: Array) -> None: ...
    def set_weights(
        self, rho: float, mu: float, curvature: Array, row_curvature: Array
    ) -> None: ...
    def minimize(self, budget: int, accuracy: float) -> tuple[int, bool, float, float]: ...
    def step_multipliers(self, beta: float) -> float: ...
    def estimate_ahead(self) -> Array: ...
    def take_outer_products(self, Gx: Array, Gty: Array, pull: Array) -> None: ...

class InnerGradient:
    def __init__(self, instance: Instance, lipschitz: float, sigma: float) -> None: ...

class PaperAscent:
    def __init__(
        self,
        instance: Instance,
        lipschitz: float,
        sigma: float,
        dual_lipschitz: float,
        inverse_row_norms: Array,
        budget: int,
    ) -> None: ...
    @property
    def inner_iterations(self) -> int: ...
    @property
    def optimum_bound(self) -> float: ...
    @property
    def multipliers(self) -> Array: ...
    @property
    def iterate(self) -> Array: ...
    @property
    def last_iterate(self) -> Array: ...
    def start(self) -> None: ...
    def advance(
        self, thetas: Array, weights: Array, delta: float, max_inner: int, iterates: Array | None
    ) -> int: ...
    def recover(self, delta: float, max_inner: int) -> bool: ...
