"""The controller: what it is told between steps, and the step from a measurement to an input."""

import copy
import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._hot_loops.base.runtime import Guard
from .._pickles import pickled
from .._problem import options as _options
from .._problem.qp import QP
from .._problem.result import Result, Status
from .._problem.types import AnyMatrix, Array
from . import keywords as _keywords
from . import simulation
from .certificate import Effort, Request, certify_controller
from .fallback import Fallback, filled, has_gaps
from .forms.parametric import Parametric, dense_form
from .forms.sparse import in_form
from .forms.written import Overflow, parameters_of
from .observer import Estimate, Observer
from .plant import checks, systems
from .plant.model import Model
from .simulation import Trajectory
from .solving import Solving
from .stages import signals as _signals
from .stages.filter import Filter
from .stages.formulation import Aim, Formulation


@pickled()
class Plan(NamedTuple):
    """The inputs u_0..u_{N-1} and the states x_0..x_N that they lead to, one a row."""

    inputs: Array
    states: Array


@pickled(2)
class MPC:
    """Model predictive control of x+ = Ax + Bu + Ed + c with the outputs y = Cx + Du. Each
    step minimises, over `horizon` stages,

        sum of |y_{k+1} - r|^2_Q + |u_k - u_r|^2_R + |u_k - u_{k-1}|^2_rate_penalty + price'u_k

    A matrix, weight, limit or price is one value, or a stack with a value for each stage.

    Args:
        A, B: The plant.
        Q, R: Weights. A weight is a matrix, a diagonal or a number.
        horizon: The number of stages.
        c: The plant's constant term. Default None.
        E: How measured disturbances d move the state; `step` takes their forecast. Default None.
        C: The outputs, on which Q, `terminal` and the reference then are. Default None: y = x.
        D: The feedthrough. An output that has one counts at stage k as y_k, and not as y_{k+1}.
            Default None.
        delay: The steps until an input acts: one number, or one per input. The stages begin when
            the first of them does. Default 0.
        u_min, u_max, du_min, du_max: Limits on u_k and on u_k - u_{k-1}. Default None.
        x_min, x_max, y_min, y_max: Limits on x_{k+1} and on y_{k+1}. Default None.
        terminal_min, terminal_max: Further limits on the last state. Default None.
        terminal_set: "invariant" for the largest set in which the terminal feedback keeps all
            limits; or (H, high) or (H, low, high), for low <= H x_N <= high. Default None.
        constraints: (Cx, Cu, low, high) for low <= Cx x_k + Cu u_k <= high. Default None.
        terminal: The weight in the place of the last Q; None for Q. Default "riccati".
        rate_penalty: The weight of the input's change. Default 0.
        price: A linear cost of the input. Default None.
        soft: The price of passing a state limit by s, as soft * (s + s^2). Default None: hard.
        soft_outputs: The same for limits on the outputs. Default None, which is `soft`.
        soft_constraints: The same for `constraints`. Default None: hard.
        moves: How many inputs are free before the last of them is held, or the lengths of blocks
            of equal inputs. Default None: all are free.
        reference, input_reference: r and u_r, as in `track`. Default None, which is zero.
        offset_free: Steer from measured outputs, through a Kalman filter with an integrating
            disturbance for each. Default False.
        noise: The filter's covariances for (states, disturbances, measurements), each given like
            a weight. Default None, which is (1e-6, 1, 1).
        dt: The period, for plots. Default None.
        form: Whether `problem` and `result` are "condensed" or "sparse". Default "auto".
        method: As in `solve`. Default "auto", which solves stage by stage.
        accept_unfinished: Return the best input so far when a limit ends a solve. Default False.
        fallback: Give an input within its limits even if a step fails or its sample is missing;
            `fell_back` says so. Default False.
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
        c: ArrayLike | None = None,
        E: AnyMatrix = None,
        C: AnyMatrix = None,
        D: AnyMatrix = None,
        delay: ArrayLike = 0,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        terminal_min: ArrayLike | None = None,
        terminal_max: ArrayLike | None = None,
        terminal_set: Any = None,
        constraints: tuple[Any, Any, Any, Any] | None = None,
        terminal: AnyMatrix = "riccati",
        rate_penalty: AnyMatrix = 0,
        price: ArrayLike | None = None,
        soft: ArrayLike | None = None,
        soft_outputs: ArrayLike | None = None,
        soft_constraints: ArrayLike | None = None,
        moves: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        input_reference: ArrayLike | None = None,
        offset_free: bool = False,
        noise: tuple[Any, Any, Any] | None = None,
        dt: float | None = None,
        form: Literal["auto", "condensed", "sparse"] = "auto",
        method: str = "auto",
        accept_unfinished: bool = False,
        fallback: bool = False,
        **options: Any,
    ) -> None:
        _keywords.refuse_unknown(options, _KEYWORDS + _keywords.SOLVER_OPTIONS)
        given = dict(
            A=A, B=B, c=c, E=E, C=C, Q=Q, R=R, terminal=terminal, rate_penalty=rate_penalty,
            price=price, u_min=u_min, u_max=u_max, du_min=du_min, du_max=du_max, x_min=x_min,
            x_max=x_max, y_min=y_min, y_max=y_max, terminal_min=terminal_min,
            terminal_max=terminal_max, constraints=constraints, soft=soft,
            soft_outputs=soft_outputs, soft_constraints=soft_constraints, D=D,
            terminal_set=terminal_set,
        )  # fmt: skip
        model = Model(horizon, moves, delay, given)
        _options.choice(offset_free, "offset_free", (True, False))
        _options.choice(fallback, "fallback", (True, False))
        if noise is not None and not offset_free:
            raise ValueError("noise is for the filter; give offset_free=True too")
        self._dt = None if dt is None else _options.positive(dt, "dt")
        aim = Aim(reference is not None, _signals.is_given(input_reference))
        formulation = Formulation(model, aim, bool(offset_free), noise)
        self._signals = _signals.blank(formulation)
        self._solving = Solving(formulation, form, method, accept_unfinished, options)
        # The forecasts for the steps before the first stage.
        self._early = np.zeros((model.least_delay, model.disturbances))
        self._fallback = Fallback() if fallback else None
        self._fell_back: str | None = None
        self._guard = Guard()
        self.track(reference, input_reference)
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
        outputs: bool = False,
        **keywords: Any,
    ) -> "MPC":
        """Return an `MPC` for a state-space model of SciPy or python-control.

        Args:
            system: The model.
            Q, R, horizon, **keywords: As in `MPC`. c and E are those of the discrete plant.
            dt: The period for which a continuous model's input is held. Default None.
            outputs: Take the system's C and D as the controller's. Default False.
        """
        _keywords.refuse_unknown(keywords, (*_KEYWORDS, "outputs", *_keywords.SOLVER_OPTIONS))
        _options.choice(outputs, "outputs", (True, False))
        A, B, dt = systems.discrete_plant(system, dt)
        if outputs:
            if "C" in keywords or "D" in keywords:
                raise TypeError("outputs=True takes the system's C and D; leave out one of the two")
            keywords |= systems.output_matrices(system)
        return cls(A, B, Q, R, horizon, dt=dt, **keywords)

    @property
    def _model(self) -> Model:
        return self._solving.formulation.plant

    @property
    def _filter(self) -> Filter | None:
        return self._solving.formulation.filter

    @property
    def form(self) -> str:
        return self._solving.form_of(self._solving.formulation)

    @property
    def horizon(self) -> int:
        return self._model.horizon

    @property
    def dt(self) -> float | None:
        return self._dt

    @property
    def problem(self) -> QP:
        """The QP of the last step."""
        solving = self._solving
        idle = (
            solving.formulation,
            np.zeros(solving.formulation.model.n),
            self._previous,
            self._signals,
        )
        formulation, *data = solving.last or idle
        return in_form(formulation, self.form).at(parameters_of(*data))

    @property
    def result(self) -> Result | None:
        """The last step's solution of `problem`."""
        return self._solving.result()

    @property
    def plan(self) -> Plan | None:
        """The last step's plan; None if it found none."""
        plan = self._solving.plan()
        return plan and Plan(plan[0], plan[1][:, : self._model.n])

    @property
    def fell_back(self) -> str | None:
        """None if the last step was solved from its measurement. Otherwise, with `fallback`, where
        its input came from: "prediction", "plan", "feedback" or "held"."""
        return self._fell_back

    @property
    def estimate(self) -> Estimate | None:
        """The filter's, at the last step. None without `offset_free`, or before a step."""
        return self._observer.estimate

    def update(self, **changes: Any) -> None:
        """Change the plant, weights, prices or limits for the next steps, and return None.

        The warm start stays, and a refused update changes nothing.

        Args:
            **changes: New values, as in `MPC`, for any of A, B, c, E, C, D, Q, R, terminal,
                rate_penalty, price, the limits, terminal_set, constraints and the soft prices.
                None leaves a value as it is; an infinite limit, or `()` for a set, removes one.
        """
        given = {}
        for name, value in changes.items():
            if name not in _keywords.CHANGEABLE_NAMES:
                _keywords.refuse_change(name, _KEYWORDS)
            if value is not None:
                given[name] = value
        with self._guard:
            self._solving.change(given)

    def track(
        self, reference: ArrayLike | None, input_reference: ArrayLike | str | None = None
    ) -> None:
        """Aim at a reference from now on. Returns None.

        Args:
            reference: An output, or one for each of y_1..y_N; without C these are states. None
                keeps the present one.
            input_reference: An input, or one for each stage; or "auto", for the inputs that hold
                the plant at the reference. Default None, which keeps the present choice.
        """
        with self._guard:
            formulation, signals = self._solving.formulation, self._signals
            has_reference, has_input_reference = self._solving.aim
            if reference is not None:
                has_reference = True
                signals = _signals.told(formulation, signals, "reference", reference)
            if input_reference is not None:
                has_input_reference = _signals.is_given(input_reference)
                inputs = input_reference if has_input_reference else 0.0
                signals = _signals.told(formulation, signals, "input_reference", inputs)
            self._solving.set_aim(Aim(has_reference, has_input_reference))
            self._signals = signals

    def reset(
        self, previous_input: ArrayLike | None = None, *, state: ArrayLike | None = None
    ) -> None:
        """Forget the last step. Returns None.

        Args:
            previous_input: It fills any delay too. Default None, which is the allowed input
                nearest to zero.
            state: Where the filter of `offset_free` starts. Default None: it takes the plant to
                be at rest at the first measurement.
        """
        if previous_input is None:
            previous_input = np.clip(0.0, self._model.u_min[0], self._model.u_max[0])
        previous = self._checked_input(previous_input)
        if state is not None and self._filter is None:
            raise ValueError("state is where the filter starts, but offset_free is not set")
        with self._guard:
            self._observer = Observer(None if state is None else self._checked_state(state))
            self._previous, self._fell_back = previous, None
            self._fallback = self._fallback and Fallback()
            self._solving.forget()

    def _checked_input(self, value: ArrayLike) -> Array:
        return checks.point(value, self._model.m, "previous_input", "input")

    def _checked_state(self, value: Any, name: str = "state") -> Array:
        return checks.measurement(value, self._model.n, name, "state")

    def step(
        self,
        state: ArrayLike,
        reference: ArrayLike | None = None,
        previous_input: ArrayLike | None = None,
        *,
        forecast: ArrayLike | None = None,
    ) -> Array:
        """Return the input to apply. If there is none, and no `fallback`, raise `MPCError`.

        Args:
            state: The plant's state now; with `offset_free`, its measured outputs. A NaN is a
                missing sample, through which the filter predicts.
            reference: As in `track`; it stays until it is replaced. Default None.
            previous_input: What the plant got, if not the last input returned. Default None.
            forecast: The measured disturbances d: their value, or from now on a row for each step
                of the least delay and each stage. It stays until it is replaced. Default None.
        """
        with self._guard:
            solving = self._solving
            solving.drop_step()
            formulation, signals, previous = solving.formulation, self._signals, self._previous
            model, early = formulation.plant, self._early
            start: Any
            missing = None
            try:
                if formulation.filter is None:
                    start = checks.measurement(state, model.n, "state", "state")
                else:
                    start = checks.measurement(state, model.outputs, "the measurement", "output")
            except (TypeError, ValueError) as error:
                size = model.n if formulation.filter is None else model.outputs
                if not (
                    (formulation.is_observed or self._fallback) and checks.is_missing(state, size)
                ):
                    raise
                start, missing = None, error
            is_lost = False
            if self._fallback is not None:
                told = reference, previous_input, forecast
                if is_lost := any(map(has_gaps, told)):
                    reference, previous_input, forecast = self._filled(*told)
            if previous_input is not None:
                previous = checks.point(previous_input, model.m, "previous_input", "input")
            if forecast is not None and model.least_delay:
                early, signals = _signals.told_forecast(formulation, signals, forecast)
            elif forecast is not None:
                signals = _signals.told(formulation, signals, "forecast", forecast)
            if reference is not None:
                signals = _signals.told(formulation, signals, "reference", reference)
                if not solving.aim.has_reference:
                    solving.set_aim(Aim(True, solving.aim.has_input_reference))
            if formulation.is_observed:
                start, signals = self._observer.observe(
                    formulation, start, previous, signals, early
                )
            self._signals, self._early, self._previous = signals, early, previous
            if self._fallback is not None:
                start = None if is_lost else start
                first = self._solved_or_fallen_back(self._fallback, start, missing is not None)
            elif missing is not None:
                raise missing
            elif (first := solving.solve(start, previous, signals)) is None:
                raise solving.error()
            self._previous = first
            return first.copy()

    def _filled(self, reference: Any, previous_input: Any, forecast: Any) -> tuple[Any, Any, Any]:
        """The arguments of a step, with the last known values in their gaps."""
        model, aimed = self._model, self._signals[:, self._solving.formulation.signals.reference]
        if has_gaps(reference):
            reference = filled(reference, aimed, "reference", model.tracked)
        if has_gaps(previous_input):
            (previous_input,) = filled(
                previous_input, self._previous[None], "previous_input", "input"
            )
        if has_gaps(forecast) and model.disturbances:
            forecast = filled(forecast, self._forecasts(), "forecast", "disturbance")
        return reference, previous_input, forecast

    def _solved_or_fallen_back(self, fallback: Fallback, start: Any, is_predicted: bool) -> Any:
        solving, first = self._solving, None
        if start is not None:
            # A state may be so large that it overflows.
            with suppress(Overflow):
                first = solving.solve(start, self._previous, self._signals)
        plan = solving.plan()
        if first is not None and plan is not None:
            fallback.plan = plan[0][1:]
            self._fell_back = "prediction" if is_predicted else None
            return first
        is_infeasible = solving.status is Status.infeasible
        first, self._fell_back = fallback.input(
            solving.formulation, start, self._previous, self._signals, is_infeasible
        )
        return first

    def simulate(
        self,
        state: ArrayLike,
        steps: int,
        *,
        disturbance: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
        preview: bool = False,
        plant: Callable[[Array, Array], ArrayLike] | None = None,
        previous_input: ArrayLike | None = None,
    ) -> Trajectory:
        """Reset the controller, close the loop, and return `states`, `inputs` and `results`.

        Args:
            state: The first state.
            steps: How many steps to take.
            disturbance: Added to each next state: one vector, or a row per step. Default None.
            reference: One value, or for each step a row at which the next state should be.
                Default None, which keeps the present one.
            forecast: The measured disturbances: one value, or a row per step. Default None,
                which keeps the present ones.
            preview: Let each step see the rows of reference and forecast that lie ahead. There
                may be more rows than steps, and the last one stays. Default False.
            plant: Gives the next state from a state and the input that acts, after any delay.
                Default None: the model of the first stage.
            previous_input: As in `reset`. Default None.
        """
        signals, early, aim = self._signals, self._early, self._solving.aim
        scenario = simulation.Scenario(disturbance, reference, forecast, preview, plant)
        try:
            return simulation.close_loop(self, state, steps, scenario, previous_input)
        finally:
            self._solving.set_aim(aim)
            self._signals, self._early = signals, early

    def certify(
        self,
        eps: float,
        states: Any,
        *,
        previous_inputs: Any = None,
        references: Any = None,
        forecasts: Any = None,
        closed_loop: bool = False,
        disturbance: Any = None,
        precision: Literal["double", "float"] = "double",
        method: Literal["idfgm", "idgm", "active-set"] = "idfgm",
        iterate: Literal["average", "last"] = "average",
        dual_radius: float | None = None,
        time_limit: float | None = None,
        threads: int = 1,
        executor: Any = None,
        verbose: bool = False,
    ) -> Any:
        """Return one certificate for every state of a region.

        Its `invariant` says whether the plant stays in that region, and `leaving_state` where not.

        Args:
            eps: The accuracy, as in `duquad.certify`. In float, the largest error of the input
                that you accept.
            states: A box `(low, high)`, or the vertices of a polytope, one a row.
            previous_inputs: The box in which the previous input lies, where it matters.
                Default None, which is that of the input limits; with `closed_loop` it is only for
                the start, and the allowed input nearest to zero.
            references, forecasts: For "active-set", boxes for the reference and the measured
                disturbances. They are the same at all stages, and may change at every step.
                Default None, which keeps the present ones.
            closed_loop: For "active-set": take `states` as the start, find a region that holds all
                trajectories for ever, and certify that. Raises `MPCError` with a trajectory that
                fails, or RuntimeError if it cannot decide. Default False.
            disturbance: For "active-set", a box for what is added to each next state.
                Default None.
            precision: For "active-set", that of the C: "double" or "float". Default "double".
            method: "idfgm" or "idgm", or "active-set" for the worst case of the loop that
                `export_c` writes. Default "idfgm".
            iterate: As in `duquad.certify`. Default "average".
            dual_radius, time_limit, executor: As in `duquad.certify`. Default None.
            threads: As in `duquad.certify`. Default 1.
            verbose: As in `duquad.certify`. Default False.
        """
        asked = Request(
            eps, states, previous_inputs, references, forecasts, disturbance, closed_loop,
            precision, method, iterate, dual_radius,
        )  # fmt: skip
        return certify_controller(self, asked, Effort(time_limit, threads, executor, verbose))

    def _forecasts(self) -> Array:
        """From now on, a row for each step of the least delay and each stage."""
        return np.r_[self._early, self._signals[:, self._solving.formulation.signals.forecast]]

    def _parametric(self, feedback: bool = True) -> Parametric:
        return dense_form(self._solving.formulation, self._signals, feedback)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self).copy()
        del state["_guard"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _guard=Guard(), _solving=copy.copy(state["_solving"]))
        self._signals, self._previous = self._signals.copy(), self._previous.copy()
        self._observer, self._fallback = copy.copy(self._observer), copy.copy(self._fallback)

    @staticmethod
    def _upgraded(state: dict[str, Any], _version: int) -> dict[str, Any]:
        if "_solving" not in state:
            return _made_again(state).__getstate__()
        early = np.zeros((0, state["_solving"].formulation.plant.disturbances))
        return state | {"_early": early, "_fallback": None, "_fell_back": None}

    def __repr__(self) -> str:
        n, m = self._model.n, self._model.m
        return f"MPC(states={n}, inputs={m}, horizon={self.horizon}, form={self.form!r})"


def _made_again(state: dict[str, Any]) -> MPC:
    """The controller that commit cb2118d pickled, with its references and its last input."""
    model, solver = state["_model"], state["_solver"]
    names = "A B Q R horizon terminal rate_penalty soft u_min u_max x_min x_max du_min du_max"
    controller = MPC(
        **{name: getattr(model, name) for name in names.split()},
        dt=state["_dt"],
        form=state["_formulation"].form,
        method=solver._method,
        accept_unfinished=bool(state["_accepted"]),
        **asdict(solver._options),
    )
    controller.track(*state["_references"])
    controller.reset(state["_parameters"][model.n : -1])
    return controller


_KEYWORDS = tuple(inspect.signature(MPC).parameters)[:-1]
_keywords.add_attributes(MPC, _KEYWORDS)
