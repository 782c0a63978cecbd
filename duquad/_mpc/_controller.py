"""The controller: from a state to the QP's vectors, and from the solution to an input."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy import count_nonzero, ndarray
from numpy.typing import ArrayLike

from .. import _kernels
from .._problem import inputs as _inputs
from .._problem import options as _options
from .._problem.qp import QP
from .._problem.result import Result, Status
from .._problem.types import AnyMatrix, Array
from .._solver.methods import make_solver
from . import _model
from ._certificate import MPCCertificate, certify_controller
from ._formulation import Formulation, formulate
from ._simulation import MPCError, Trajectory

_FLOAT = np.dtype(np.float64)
_SOLVED = Status.solved
_UNFINISHED = (Status.max_iterations, Status.time_limit, Status.stopped)


class Plan(NamedTuple):
    """The inputs u_0..u_{N-1} and the states x_0..x_N that they lead to, one a row."""

    inputs: Array
    states: Array


class MPC:
    """Model predictive control of x⁺ = Ax + Bu. Each step minimises, over `horizon` stages,

        Σ |x_k - r|²_Q + |u_k - u_r|²_R + |u_k - u_{k-1}|²_rate_penalty

    Args:
        A, B: The plant.
        Q, R: Weights. A weight is a matrix, a diagonal or a number.
        horizon: The number of stages.
        u_min, u_max, x_min, x_max, du_min, du_max: Limits at every stage on u, on x and on
            u_k - u_{k-1}. Default None.
        terminal: The weight of the last state; None for Q. Default "riccati".
        rate_penalty: The weight of the input's change. Default 0.
        soft: The price of passing a state limit by s, as soft * (s + s²). Default None: hard.
        reference: r: one state, or a row for each stage. Default None, which is zero.
        dt: The period, for plots. Default None.
        form: "condensed" or "sparse". Default "auto".
        method: As in `solve`. Default "auto".
        accept_unfinished: Return the best input so far when a limit ends a solve. Default False.
        **options: Those of `IDFGM`.
    """

    def __init__(
        self,
        A: AnyMatrix,
        B: AnyMatrix,
        Q: AnyMatrix,
        R: AnyMatrix,
        horizon: int,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        terminal: AnyMatrix = "riccati",
        rate_penalty: AnyMatrix = 0,
        soft: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        dt: float | None = None,
        form: Literal["auto", "condensed", "sparse"] = "auto",
        method: str = "auto",
        accept_unfinished: bool = False,
        **options: Any,
    ) -> None:
        A, B = _model.plant(A, B)
        n, m = B.shape
        Q, R = _model.weight(Q, n, "Q", "state"), _model.weight(R, m, "R", "input")
        self._model = _model.Model(
            A,
            B,
            Q,
            R,
            _model.terminal_weight(terminal, A, B, Q, R),
            _model.weight(rate_penalty, m, "rate_penalty", "input"),
            _options.count(horizon, "horizon"),
            _model.limits(u_min, u_max, m, "u", "input"),
            _model.limits(x_min, x_max, n, "x", "state"),
            _model.limits(du_min, du_max, m, "du", "input"),
            _model.soft_prices(soft, n),
        )
        _options.choice(form, "form", ("auto", "condensed", "sparse"))
        _options.choice(accept_unfinished, "accept_unfinished", (True, False))
        self._dt = None if dt is None else _options.positive(dt, "dt")
        self._accepted = _UNFINISHED if accept_unfinished else ()
        dual = str(method).lower() in ("idgm", "idfgm") or options.get("variant") == "paper"
        self._formulation = formulate(self._model, form, needs_definite=dual)
        self._solver = make_solver(self._formulation.qp, method, **options)
        # From a state to the input that holds the plant there, or comes nearest to it.
        self._holding = np.linalg.pinv(B) @ (np.eye(n) - A)
        self._parameters = np.r_[np.zeros(n + m), 1.0]
        self._bind()
        self.track(0.0 if reference is None else reference)
        self.reset()

    @classmethod
    def from_system(
        cls,
        system: Any,
        Q: AnyMatrix,
        R: AnyMatrix,
        horizon: int,
        *,
        dt: float | None = None,
        **keywords: Any,
    ) -> "MPC":
        """Return an `MPC` for a state-space model of SciPy or python-control.

        Args:
            system: The model.
            Q, R, horizon, **keywords: As in `MPC`.
            dt: The period for which a continuous model's input is held. Default None.
        """
        A, B, dt = _model.discrete_plant(system, dt)
        return cls(A, B, Q, R, horizon, dt=dt, **keywords)

    def _bind(self) -> None:
        """The buffers and views that keep `step` short."""
        (n, m), qp = self._model.B.shape, self._formulation.qp
        self._state, self._previous = self._parameters[:n], self._parameters[n:-1]
        self._vectors = np.empty(qp.n + qp.p)
        self._q, self._g = self._vectors[: qp.n], self._vectors[qp.n :]
        self._shape, self._first_input = (n,), np.arange(m)
        self._remembers = self._model.uses_previous_input

    @property
    def form(self) -> str:
        return self._formulation.form

    @property
    def horizon(self) -> int:
        return self._model.horizon

    @property
    def dt(self) -> float | None:
        return self._dt

    @property
    def problem(self) -> QP:
        """The QP of the last step."""
        return self._solver.problem

    @property
    def plan(self) -> Plan | None:
        """The last step's plan; None if it gave no input."""
        result, model = self.result, self._model
        if result is None or not (result.success or result.status in self._accepted):
            return None
        N, (n, m) = model.horizon, model.B.shape
        inputs, states = result.x[: N * m].reshape(N, m).copy(), np.tile(self._state, (N + 1, 1))
        if self.form == "sparse":
            states[1:] = result.x[-N * n :].reshape(N, n)
        else:
            for k in range(N):
                states[k + 1] = model.A @ states[k] + model.B @ inputs[k]
        return Plan(inputs, states)

    def track(self, reference: ArrayLike, input_reference: ArrayLike | None = None) -> None:
        """Aim at a reference from now on. Returns None.

        Args:
            reference: A state, or one for each of x_1..x_N.
            input_reference: An input, or one for each stage. Default None: the inputs that hold
                the plant there, by least squares.
        """
        N, (n, m) = self.horizon, self._model.B.shape
        states = _model.series(reference, N, n, "reference", "state", "stage")
        inputs = None
        if input_reference is not None:
            inputs = _model.series(input_reference, N, m, "input_reference", "input", "stage")
        self._multiply = _kernels.Matrix(self._map(self._formulation, states, inputs)).multiply
        self._references = states, inputs

    def _map(self, formulation: Formulation, states: Array, inputs: Array | None) -> Array:
        """From the parameters to (q, g), with these references."""
        matrix = formulation.parameter_map.copy()
        matrix[: formulation.qp.n, -1] += self._pull(formulation, states, inputs)
        return matrix

    def _pull(self, formulation: Formulation, states: Array, inputs: Array | None) -> Array:
        inputs = states @ self._holding.T if inputs is None else inputs
        return formulation.reference_map @ np.concatenate([inputs.ravel(), states.ravel()])

    def reset(self, previous_input: ArrayLike | None = None) -> None:
        """Forget the last step. Returns None.

        Args:
            previous_input: Default None, which is the allowed input nearest to zero.
        """
        if previous_input is None:
            previous_input = np.clip(0.0, *self._model.inputs)
        self._previous[:] = self._checked_input(previous_input)
        self._solver._forget()
        self.result: Result | None = None

    def _checked_input(self, value: ArrayLike) -> Array:
        return _inputs.as_finite_vector(value, self._previous.size, "previous_input", "input")

    def _checked_state(self, value: Any, name: str = "state") -> Array:
        if np.isscalar(value) and self._state.size > 1:
            raise ValueError(f"{name} is one number, but must have {self._state.size} entries")
        return _inputs.as_finite_vector(value, self._state.size, name, "state")

    def step(
        self,
        state: ArrayLike,
        reference: ArrayLike | None = None,
        previous_input: ArrayLike | None = None,
    ) -> Array:
        """Return the input to apply, or raise `MPCError` if there is none.

        Args:
            state: The plant's state now.
            reference: As in `track`; it stays until it is replaced. Default None.
            previous_input: What the plant got, if not the last input returned. Default None.
        """
        last, self.result = self.result, None
        if not (type(state) is ndarray and state.dtype is _FLOAT and state.shape == self._shape):
            state = self._checked_state(state)
        if reference is not None or previous_input is not None:
            state = self._checked_state(state)
            previous = self._previous if previous_input is None else previous_input
            previous = self._checked_input(previous)
            if reference is not None:
                self.track(reference)
            self._previous[:] = previous
        self._state[...] = state
        self._multiply(self._parameters, self._vectors)
        solver = self._solver
        try:
            solver.update(q=self._q, g=self._g)
        except ValueError:
            self._checked_state(state)
            raise ValueError("the state or the reference is so large that it overflows") from None
        # The exact oracle starts from the multipliers alone, and zeros are their own shift.
        if last is not None and (
            count_nonzero(last.z) or count_nonzero(last.y) or not last.method.endswith("exact")
        ):
            self._shift(last)
        self.result = result = solver.solve()
        if result.status is not _SOLVED and result.status not in self._accepted:
            raise MPCError(result)
        first = result.x[self._first_input]
        if self._remembers:
            self._previous[...] = first
        return first

    def _shift(self, last: Result) -> None:
        variables, rows = self._formulation.variable_shift, self._formulation.row_shift
        self._solver._move_start(last.x[variables], last.y[rows], last.z[variables])

    def simulate(
        self,
        state: ArrayLike,
        steps: int,
        *,
        disturbance: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        plant: Callable[[Array, Array], ArrayLike] | None = None,
        previous_input: ArrayLike | None = None,
    ) -> Trajectory:
        """Reset the controller, close the loop, and return `states`, `inputs` and `results`.

        Args:
            state: The first state.
            steps: How many steps to take.
            disturbance: Added to each next state: one vector, or a row per step. Default None.
            reference: One state, or a row per step. Default None, which keeps the present one.
            plant: Gives the next state from a state and an input. Default None: the model.
            previous_input: As in `reset`. Default None.
        """
        model, steps = self._model, _options.count(steps, "steps")
        n, m = model.B.shape
        states, inputs = np.empty((steps + 1, n)), np.empty((steps, m))
        states[0] = self._checked_state(state)
        disturbance = 0.0 if disturbance is None else disturbance
        pushes = _model.series(disturbance, steps, n, "disturbance", "state", "step")
        targets: Any = [None] * steps
        if reference is not None:
            targets = _model.series(reference, steps, n, "reference", "state", "step")
        if plant is not None and not callable(plant):
            raise TypeError(f"plant must be a function of the state and the input, not {plant!r}")
        self.reset(previous_input)
        results: list[Result] = []
        references = self._references
        try:
            for k in range(steps):
                inputs[k] = self.step(states[k], targets[k])
                assert self.result is not None
                results.append(self.result)
                if plant is None:
                    following = model.A @ states[k] + model.B @ inputs[k]
                else:
                    moved = plant(states[k].copy(), inputs[k].copy())
                    following = self._checked_state(moved, "plant(state, input)")
                states[k + 1] = following + pushes[k]
        except MPCError as error:
            so_far = Trajectory(states[: k + 1], inputs[:k], results, self._dt, model)
            raise MPCError(error.result, so_far) from None
        finally:
            self.track(*references)
        return Trajectory(states, inputs, results, self._dt, model)

    def certify(
        self,
        eps: float,
        states: Any,
        *,
        previous_inputs: Any = None,
        method: Literal["idfgm", "idgm"] = "idfgm",
        iterate: Literal["average", "last"] = "average",
        dual_radius: float | None = None,
    ) -> MPCCertificate:
        """Return one certificate for every state of a region, with the present reference.

        Args:
            eps: The accuracy, as in `duquad.certify`.
            states: A box `(low, high)`, or the vertices of a polytope, one a row.
            previous_inputs: The box in which the previous input lies, where it matters.
                Default None, which is that of the input limits.
            method: As in `duquad.certify`. Default "idfgm".
            iterate: As in `duquad.certify`. Default "average".
            dual_radius: As in `duquad.certify`. Default None.
        """
        return certify_controller(self, eps, states, previous_inputs, method, iterate, dual_radius)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_multiply"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _parameters=state["_parameters"].copy())
        self._bind()
        self.track(*self._references)

    def __repr__(self) -> str:
        n, m = self._model.B.shape
        return f"MPC(states={n}, inputs={m}, horizon={self.horizon}, form={self.form!r})"
