"""Which method solves a controller's steps, and in which form their QP is shown."""

import copy
from typing import Any

import numpy as np

from .._pickles import pickled
from .._problem import options as _options
from .._problem.qp import QP
from .._problem.result import Result, Status
from .._problem.types import Array
from .._solver.methods import make_solver
from .forms import written
from .forms.general import General
from .simulation import MPCError
from .stages.formulation import Aim, Formulation
from .stages.stagewise import Stagewise

_SOLVED = Status.solved
_UNFINISHED = (Status.max_iterations, Status.time_limit, Status.stopped)


@pickled()
class Solving:
    """It keeps the last step, and makes its plan, result and QP when they are asked for."""

    def __init__(
        self,
        formulation: Formulation,
        form: str,
        method: str,
        accept_unfinished: bool,
        options: dict[str, Any],
    ) -> None:
        _options.choice(form, "form", ("auto", "condensed", "sparse"))
        _options.choice(accept_unfinished, "accept_unfinished", (True, False))
        checked = make_solver(QP(np.eye(1), None), method, **options)._options
        self._form, self._method, self._options = form, method, options
        self._accepted = _UNFINISHED if accept_unfinished else ()
        self._needs_definite = method.lower() in ("idgm", "idfgm") or checked.variant == "paper"
        # These ask for one of the general solver's schemes, or for a look at its iterations.
        is_general = (
            method.lower() != "auto"
            or (checked.variant, checked.iterate) != ("tuned", "last")
            or not checked.factorize
            or checked.rho is not None
            or checked.callback is not None
            or checked.history
            or checked.verbose
        )
        self._stagewise = None if is_general else Stagewise(formulation, checked)
        self._general: General | None = None
        self._solved_by: Any = None
        self._result: Result | None = None
        # The last step's formulation, state, previous input and signals.
        self.last: tuple[Formulation, Array, Array, Array] | None = None
        # The formulation's own aim may lag behind this, where that makes no difference.
        self.aim = formulation.aim
        self._use(formulation)

    def change(self, changes: dict[str, Any]) -> None:
        old = self.formulation
        self._use(old.changed(old.plant.changed(changes), self.aim, changes.keys()))

    def set_aim(self, aim: Aim) -> None:
        old = self.formulation
        is_served = old.takes_reference and aim == (True, old.aim.has_input_reference)
        if aim != old.aim and not is_served:
            self._use(old.changed(old.plant, aim, frozenset()))
        self.aim = aim

    def _use(self, formulation: Formulation) -> None:
        """For the steps from now on. If this raises, nothing has changed."""
        if self._stagewise is None:
            self._general = self._general_for(formulation)
        self.formulation = formulation

    def _general_for(self, formulation: Formulation) -> General:
        form = self.form_of(formulation) if self._stagewise is None else "sparse"
        general = General(formulation, form, self._method, self._options)
        if self._general is not None:
            general.follow(self._general)
        return general

    def form_of(self, formulation: Formulation) -> str:
        """It is chosen when first needed, and then stays."""
        if self._form == "auto":
            Q = formulation.weights.Q
            is_condensed = self._needs_definite and np.linalg.matrix_rank(Q).min() < Q.shape[1]
            is_condensed = is_condensed or not (
                written.is_large(formulation)
                or written.condensed_condition(formulation) > written.CONDENSED_CONDITION
            )
            self._form = "condensed" if is_condensed else "sparse"
        return self._form

    def solve(self, state: Array, previous: Array, signals: Array) -> Array | None:
        """The first input, if there is one to apply."""
        formulation, stagewise = self.formulation, self._stagewise
        self.last = formulation, state, previous, signals
        if stagewise is not None:
            first = stagewise.solve(formulation, state, previous, signals)
            if first is not None:
                self._solved_by = stagewise
                return first if stagewise.status is _SOLVED or self._accepted else None
        general = self._general
        if general is None or not (
            general.formulation is formulation or general.takes(formulation)
        ):
            self._general = general = self._general_for(formulation)
        first = general.solve(state, previous, signals)
        self._solved_by = general
        if stagewise is not None and general.status is _SOLVED:
            stagewise.follow(general.multipliers())
        return first if general.status is _SOLVED or general.status in self._accepted else None

    def drop_step(self) -> None:
        self._solved_by = self._result = None

    def forget(self) -> None:
        """Drop the step and the warm start."""
        self.drop_step()
        for method in (self._stagewise, self._general):
            if method is not None:
                method.forget()

    @property
    def status(self) -> Status | None:
        return self._solved_by and self._solved_by.status

    def plan(self) -> tuple[Array, Array] | None:
        method = self._solved_by
        if method is None or not (method.status is _SOLVED or method.status in self._accepted):
            return None
        return method.plan()

    def result(self) -> Result | None:
        if self._result is None and self._solved_by is not None and self.last is not None:
            self._result = self._solved_by.result(self.form_of(self.last[0]))
        return self._result

    def error(self) -> MPCError:
        """For a step that gave no input."""
        result = self.result()
        assert result is not None
        error = MPCError(result)
        if result.status is Status.infeasible:
            error._conflict = self._solved_by.conflict()
        elif result.status is Status.numerical_error:
            condition = written.condensed_condition(self.formulation)
            error._is_unstable = condition > written.CONDENSED_CONDITION
        return error

    def __getstate__(self) -> dict[str, Any]:
        """The workspaces are made again, so a copy's next step starts cold."""
        result, plan = self.result(), self.plan()
        kept = None if result is None else _Kept(result.status, plan)
        return vars(self) | {"_stagewise": None, "_general": None, "_solved_by": kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings = state["_form"], state["_method"], bool(state["_accepted"]), state["_options"]
        Solving.__init__(self, state["formulation"], *settings)
        self.aim, self.last, self._result, self._solved_by = (state[k] for k in _KEPT)


_KEPT = "aim", "last", "_result", "_solved_by"


@pickled()
class _Kept:
    """Stands for the method behind a copied step."""

    def __init__(self, status: Status, plan: tuple[Array, Array] | None) -> None:
        self.status, self._plan = status, plan

    def plan(self) -> Any:
        return copy.deepcopy(self._plan)
