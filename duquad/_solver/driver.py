"""The one loop that serves every method: budgets, judging, statuses and warm starts."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._hot_loops.base.runtime import Guard
from .._hot_loops.problem.inputs import checked_matrix
from .._hot_loops.problem.judge import CLEARLY_SOLVED, own_units
from .._kernels import Instance, Measures
from .._pickles import pickled
from .._problem import inputs as _inputs
from .._problem import options as _options
from .._problem.costs import LONG_SOLVE
from .._problem.options import checked, remembered
from .._problem.protocols import AnyInstance, Problem, ProblemWithScheme
from .._problem.qp import QP, VECTOR_NAMES
from .._problem.result import Progress, Result, Status
from .._problem.scheme import Scheme
from .._problem.types import AnyMatrix, Array, Point
from . import auxiliary
from .causes import likely_cause, refuse_negative_curvature
from .monitor import Monitor
from .plan import Plan
from .proofs import Proofs
from .run import BestPoint, Run

_SOLVED, _blank = Status.solved, object.__new__
# Where the next solve starts: at zero, at the instance's point, or in the first scheme's own state.
_COLD, _WARM, _RESUME = range(3)
# Beyond this, inverting a new Q takes so long that the set-up around it no longer matters.
_SWAPPED_VARIABLES = 400
# An error, in tolerances, that is no matter of rounding.
_FAR = 100.0


def _is_restated(scheme: Scheme) -> bool:
    return scheme.restatement is not None and scheme.restatement.is_copy


def _needs_far_bounds(scheme: Scheme) -> bool:
    """Whether the problem without them has another solution, or one that the last scheme missed."""
    restatement = scheme.restatement
    if restatement is None or not restatement.drops_bounds:
        return False
    return restatement.is_refuted or (scheme.stalled and scheme.is_barrier)


@pickled()
class Solver:
    """Subclasses name the method."""

    _method = "auto"
    _problem: Problem
    _instance: AnyInstance
    _resumed: Run
    # It solves an auxiliary problem for another solver.
    _is_aside = False

    def __init__(
        self,
        problem: Problem,
        eps: float = _options.EPS,
        eps_rel: float = _options.EPS,
        *,
        iterate: Literal["last", "average"] = "last",
        variant: Literal["tuned", "paper"] = "tuned",
        delta: float | None = None,
        max_outer: int = _options.MAX_OUTER,
        max_inner: int = _options.MAX_INNER,
        time_limit: float | None = None,
        factorize: bool | Literal["auto"] = "auto",
        history: bool = False,
        verbose: bool = False,
        callback: Callable[[Progress], Any] | None = None,
        threads: int = 1,
        f_star: float | None = None,
        rho: float | None = None,
        presolve: bool = True,
        **unknown: Any,
    ) -> None:
        """Set up once; then call `solve`, and `update` between solves.

        Args:
            problem: A `QP` or a `ConvexProblem`.
            eps, eps_rel: The absolute and the relative tolerance. Default 1e-06.
            iterate: "last", or "average" for the weighted average. Default "last".
            variant: "tuned", or "paper" for the published method to the letter. Default "tuned".
            delta: A fixed accuracy for the inner solves of IDGM and IDFGM on products.
                Default None, which adapts it.
            max_outer: The most outer iterations in a solve. Default 100000.
            max_inner: The most steps in one inner solve. Default 10000.
            time_limit: Seconds for a solve; the first includes the set-up. Default None.
            factorize: False for matrix-vector products alone, True to insist on a factorization.
                Default "auto".
            history: Keep a `Progress` for each outer iteration in the result. Default False.
            verbose: Print a table as the solve goes. Default False.
            callback: Called with a `Progress` after each outer iteration; a true value stops
                the solve. Default None.
            threads: Threads for large products and factors; -1 takes all processors.
                Default 1.
            f_star: The optimal value, which variant="paper" then stops by. Default None.
            rho: A fixed penalty for ALM and FALM. Default None, which adapts it.
            presolve: Remove fixed variables, needless rows and the like first. Default True.
            **unknown: Refused, with the nearest name.
        """
        if unknown:
            _options.refuse_unknown(unknown)
        # A protocol is slow to check.
        if not (isinstance(problem, QP) or isinstance(problem, ProblemWithScheme)):  # noqa: SIM101
            raise TypeError(
                f"problem must be a QP or a ConvexProblem, not {type(problem).__name__}"
            )
        values = (
            self._method, eps, eps_rel, iterate, variant, delta, max_outer, max_inner, time_limit,
            factorize, history, verbose, callback, threads, f_star, rho, presolve,
        )  # fmt: skip
        try:
            # The cache must not keep a callback alive, and cannot hold an unhashable value.
            self._options = (remembered if callback is None else checked)(*values)
        except TypeError:
            self._options = checked(*values)
        self._watched = True if history else callback is not None
        self._max_outer = self._options.max_outer
        self._guard = Guard()
        self._set_up(problem)

    def _set_up(self, problem: Problem) -> None:
        began = perf_counter()
        options = self._options
        instance = problem._instance(options.threads)
        plan = Plan(problem, instance, options, self._method)
        deadline = math.inf if options.time_limit is None else began + options.time_limit
        plan.next_scheme(0, True, deadline)
        self._problem, self._instance, self._plan, self._next = problem, instance, plan, _COLD
        # The next solve reports this time, and takes it out of its time limit.
        self._setup_time = perf_counter() - began

    @property
    def problem(self) -> Any:
        """The problem as it stands after all updates."""
        problem, instance = self._problem, self._instance
        if isinstance(problem, QP) and isinstance(instance, Instance) and instance.version:
            return problem._as_in(instance)
        return problem

    def update(
        self,
        *,
        q: ArrayLike | None = None,
        g: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        Q: AnyMatrix = None,
        G: AnyMatrix = None,
        constant: float | None = None,
    ) -> None:
        """Change data of a QP, and return None. The next solve starts from the last solution.

        A refused update changes nothing, and the QP that the solver was made from never changes.

        Args:
            q, g, lower, upper, lb, ub, constant: New values, as in `QP`. They keep the set-up.
                Default None, which leaves a value as it is.
            Q, G: New matrices. A G with another number of rows needs
                its bounds with it. Default None.
        """
        instance = self._instance
        # Plain vectors go in by one call that keeps the GIL, so they need not take the guard.
        if (
            type(instance) is Instance and Q is None and G is None and constant is None
            and not self._guard.busy and instance.update(q, g, lower, upper, lb, ub)
        ):  # fmt: skip
            return
        with self._guard:
            instance = self._instance
            if type(instance) is not Instance:
                raise TypeError("only a QP can be updated; make a new solver for a new problem")
            if constant is not None:
                constant = _inputs.as_finite_number(constant, "constant")
            if Q is None and G is None:
                instance.update(*self._converted(q, g, lower, upper, lb, ub))
            elif not self._swap_matrices(instance, Q, G, (q, g, lower, upper, lb, ub)):
                given = dict(zip(VECTOR_NAMES, (q, g, lower, upper, lb, ub), strict=True))
                self._replace(self.problem._changed(given | {"Q": Q, "G": G}))
            if constant is not None:
                assert type(self._instance) is Instance
                self._instance.constant = constant
                self._problem = self.problem._as_in(self._instance)

    def _converted(self, *vectors: Any) -> list[Array | None]:
        qp = self.problem
        held = {name: getattr(qp, name) for name in VECTOR_NAMES}
        return _inputs.checked_vectors(qp.n, qp.p, dict(zip(held, vectors, strict=True)), held)

    def _swap_matrices(self, instance: Instance, Q: Any, G: Any, vectors: tuple) -> bool:
        """Keep the workspaces and the working set. False, and no change, if that cannot be."""
        old_Q, old_G, exact = instance.Q, instance.G, self._plan.exact
        new_Q = old_Q if Q is None else checked_matrix(Q, True, old_Q)
        new_G = old_G if G is None else checked_matrix(G, False, old_G)
        if new_Q is old_Q and new_G is old_G:
            return instance.update(*vectors)
        if not (exact and new_Q and new_G and self._options.threads == 1):
            return False
        if instance.n > _SWAPPED_VARIABLES or not instance.replace(new_Q, new_G):
            return False
        done = False
        try:
            exact.reload()
            done = instance.update(*vectors) or instance.update(*self._converted(*vectors))
        except ValueError:
            return False
        finally:
            if not done:
                instance.replace(old_Q, old_G)
                exact.reload()
        self._plan.keep_only_exact()
        return True

    def _replace(self, problem: QP) -> None:
        old, was_warm = self._instance, self._next != _COLD
        self._set_up(problem)
        if was_warm and old.n == problem.n:
            x, y, z = old.point()
            self._instance.place(x, y if old.p == problem.p else None, z)
            self._next = _WARM

    def solve(self, x0: ArrayLike | None = None, y0: ArrayLike | None = None) -> Result:
        """Solve, from the last solution unless a guess is given, and return a `Result`.

        Args:
            x0: A guess of the variables. Default None.
            y0: A guess of the rows' multipliers. Default None.
        """
        with self._guard:
            run = self._start(x0, y0)
            try:
                while run.status is None:
                    scheme = run.scheme
                    run.outer += scheme.advance(1 if self._watched else self._max_outer - run.outer)
                    if scheme.has_point:
                        self._judge(run)
                    if run.status is None:
                        self._stop_or_hand_over(run)
            finally:
                run.scheme.pending = None
            return self._finish(run)

    def _start(self, x0: ArrayLike | None, y0: ArrayLike | None) -> Run:
        began = perf_counter()
        if x0 is not None or y0 is not None:
            self._take_guess(x0, y0)
        # Until it has ended well, a solve leaves nothing to start from.
        start, self._next = self._next, _COLD
        if start == _RESUME and self._resumed.scheme.restatement and not self._plan.follow_update():
            start = _COLD if self._resumed.scheme.restatement.has_other_size else _WARM
        run = self._resumed if start == _RESUME else Run()
        run.began, run.outer, run.status = began, 0, None
        run.setup_time, self._setup_time = self._setup_time, 0.0
        options = self._options
        if options.time_limit is not None:
            run.deadline = began + options.time_limit - run.setup_time
        if self._watched or options.verbose:
            run.monitor = Monitor(self._problem, options)
        if start == _RESUME:
            scheme = run.scheme
            scheme.inner, scheme.stalled = 0, False
            scheme.resume()
            if scheme.restatement is not None:
                self._check_presolve(run)
            return run
        if start == _COLD:
            run.is_cold = True
            self._instance.place(None, None, None)
        first = self._enter(run, start == _WARM)
        run.scheme = first or self._idle_scheme()
        if first is None:
            run.status = Status.time_limit
        elif first.restatement is not None:
            self._check_presolve(run)
        return run

    def _check_presolve(self, run: Run) -> None:
        if (conflict := run.scheme.restatement.conflict) is not None:
            self._refute(run, conflict)

    def _judge(self, run: Run) -> None:
        """Test the scheme's point. Keep it if it is the best so far, and look for a proof."""
        scheme = run.scheme
        error, run.measures = scheme.assess()
        stop = run.monitor is not None and self._observe(run, run.monitor)
        if error <= CLEARLY_SOLVED and not scheme.has_conflict:
            run.status = _SOLVED
            return
        if not error < math.inf:
            scheme.stalled = True
        else:
            if run.best is None or run.best.is_beaten(error, run.measures) or not scheme.keeps_best:
                run.best = BestPoint(error, run.measures, self._instance.point())
            # A proof outranks a point within the tolerance.
            self._look_for_proof(run)
            if run.status is None and error <= 1.0:
                run.status = _SOLVED
            if run.status is None and run.inner > LONG_SOLVE and type(self._instance) is Instance:
                refuse_negative_curvature(self._instance)
        if stop and run.status is None:
            run.status = Status.stopped

    def _observe(self, run: Run, monitor: Monitor) -> bool:
        measures = self._instance.measure(True) if _is_restated(run.scheme) else run.measures
        counts = run.outer, run.inner, perf_counter() - run.began
        return monitor.observe(run.scheme.name, self._instance.point, *counts, measures)

    def _stop_or_hand_over(self, run: Run) -> None:
        """End at a limit, or give the best point to the next scheme if this one has stalled."""
        if run.outer >= self._max_outer:
            run.status = Status.max_iterations
        elif perf_counter() >= run.deadline:
            run.status = Status.time_limit
        elif _needs_far_bounds(run.scheme):
            self._start_again(run, self._plan.keep_far_bounds())
        elif run.scheme.stalled and self._is_lost(run):
            self._question_the_problem(run)
            if run.status is None:
                self._stop_or_hand_over(run)
        elif run.scheme.stalled:
            self._hand_over(run, run.position + 1)

    def _hand_over(self, run: Run, position: int, is_warm: bool = True) -> None:
        guess = run.best.point if run.best and is_warm else None
        self._instance.place(*(guess or (None, None, None)))
        run.scheme.pending, run.position = None, position
        if (following := self._enter(run, guess is not None)) is not None:
            run.earlier_inner, run.scheme = run.inner, following
        elif perf_counter() >= run.deadline:
            run.status = Status.time_limit
        elif (again := self._plan.take_as_given()) is not None:
            # The own units are an estimate, and the user's may serve where they do not.
            self._start_again(run, again)
        else:
            run.status = Status.numerical_error

    def _start_again(self, run: Run, position: int) -> None:
        """On another restatement, where the errors so far cannot be compared with the new ones."""
        if run.best is not None and not run.best.measures.is_entrywise:
            run.best = run.best._replace(error=math.inf)
        run.proofs, run.is_cold = None, True
        self._hand_over(run, position, is_warm=False)

    def _is_lost(self, run: Run) -> bool:
        """Whether factorizations have stalled far from a solution, for the first time."""
        is_far = run.best is None or (run.best.error > _FAR and not run.best.measures.is_entrywise)
        is_first = not (run.is_questioned or self._is_aside)
        return is_far and is_first and run.scheme.is_barrier

    def _finish(self, run: Run) -> Result:
        status, scheme = run.status, run.scheme
        assert status is not None
        # Filled in here: calling the class would take a twentieth of a small warm solve.
        result = _blank(Result)
        if status is _SOLVED:
            measures, point = run.measures, self._instance.point()
            self._next = _RESUME if not run.position or self._plan.leads(run.position) else _WARM
        else:
            measures, point = self._fall_back(run, status)
            if status is Status.numerical_error and run.best and type(self._instance) is Instance:
                self._instance.place(*point)
                refuse_negative_curvature(self._instance)
                result._explain(likely_cause(self._instance, self._options))
        result.x, result.y, result.z = point
        result.status, result.objective, result.gap = status, measures.objective, measures.gap
        result.primal_residual, result.dual_residual = measures.violation, measures.stationarity
        result.outer_iterations = run.outer
        result.inner_iterations = run.earlier_inner + scheme.inner
        result.method, result.history, result.certificate = scheme.name, None, run.certificate
        result.setup_time, result.solve_time = run.setup_time, perf_counter() - run.began
        if run.monitor is not None:
            result.history = run.monitor.history
            run.monitor.close(result)
        # A solve that resumes takes this run over, for the same reason.
        run.best = run.proofs = None
        run.earlier_inner = 0
        run.is_cold, run.is_questioned, self._resumed = False, False, run
        return result

    def _enter(self, run: Run, warm: bool) -> Scheme | None:
        """Start the first scheme from the run's position on that suits it."""
        run.position, scheme = self._plan.next_scheme(run.position, run.is_cold, run.deadline)
        if scheme is not None:
            scheme.inner, scheme.stalled = 0, False
            if scheme.restatement is not None:
                scheme.restatement.take_point()
            scheme.start(warm)
        return scheme

    def _idle_scheme(self) -> Scheme:
        scheme = Scheme(self._instance, self._options)
        scheme.name = self._method
        return scheme

    def _take_guess(self, x0: ArrayLike | None, y0: ArrayLike | None) -> None:
        instance = self._instance
        x = None if x0 is None else _inputs.as_finite_vector(x0, instance.n, "x0", "variable")
        y = None if y0 is None else _inputs.as_finite_vector(y0, instance.p, "y0", "constraint")
        self._next = _COLD
        instance.place(x, y, None)
        # This finds the box's multipliers that go with the guess.
        instance.measure()
        self._next = _WARM

    def _forget(self) -> None:
        self._next = _COLD

    def _move_start(self, x: Array, y: Array, z: Array) -> None:
        """Replace the warm start, unless the last solve left nothing worth starting from."""
        with self._guard:
            if self._next != _COLD:
                self._instance.place(x, y, z)
                self._next = _WARM

    def _fall_back(self, run: Run, status: Status) -> tuple[Measures, Point]:
        """The point of an unsolved result. The next solve starts there if that is safe."""
        instance, best = self._instance, run.best
        if best is None:
            instance.place(None, None, None)
            return instance.measure(), instance.point()
        measures, point = best.measures, best.point
        if type(instance) is Instance and self._options.variant == "tuned":
            # It may have been measured in other units.
            instance.place(*point)
            measures = instance.measure(True)
        # A dual value far above the primal one shows multipliers that are running off.
        unit = own_units(instance)[2] if type(instance) is Instance else 1.0
        diverging = measures.dual_objective - measures.objective > unit + abs(measures.objective)
        if status in (Status.max_iterations, Status.time_limit, Status.stopped) and not diverging:
            instance.place(*point)
            self._next = _WARM
        return measures, point

    def _look_for_proof(self, run: Run) -> None:
        scheme = run.scheme
        if (ray := scheme.dual_ray()) is not None:
            self._refute(run, ray)
        if run.status is None and (ray := scheme.primal_ray()) is not None:
            ray = self._proofs(run, scheme.instance).of_descent(ray)
            if ray is not None and _is_restated(scheme):
                ray = scheme.restatement.given_primal_ray(ray)
                ray = self._proofs(run, self._instance).of_descent(ray, insist=True)
                scheme.restatement.is_refuted |= ray is None and scheme.restatement.drops_bounds
            self._conclude(run, ray)

    def _refute(self, run: Run, multipliers: Array) -> None:
        """A proof on the scheme's instance counts once it holds on the user's data too."""
        scheme = run.scheme
        ray = self._proofs(run, scheme.instance).of_infeasibility(multipliers)
        if ray is not None and _is_restated(scheme):
            ray = scheme.restatement.given_dual_ray(ray)
            ray = self._proofs(run, self._instance).of_infeasibility(ray, insist=True)
        if ray is not None:
            run.status, run.certificate = Status.infeasible, ray

    def _proofs(self, run: Run, instance: Any) -> Proofs:
        run.proofs = run.proofs or {}
        if id(instance) not in run.proofs:
            settings = self._options.eps, run.deadline, self._plan.factor_of
            run.proofs[id(instance)] = Proofs(instance, *settings)
        return run.proofs[id(instance)]

    def _conclude(self, run: Run, descent: Array | None) -> None:
        """Endless descent proves nothing unless some point is feasible."""
        if descent is not None:
            found = self._solve_aside(auxiliary.any_point(self.problem), run)
            run.status = Status.unbounded if found.success else found.status
            run.certificate = descent if found.success else found.certificate

    def _question_the_problem(self, run: Run) -> None:
        """A point that has run away hides its ray. Problems that cannot run away show it."""
        qp, run.is_questioned = self.problem, True
        found = self._solve_aside(auxiliary.nearest_point(qp), run)
        if found.status is Status.infeasible:
            run.status, run.certificate = found.status, found.certificate
        elif found.success and qp.q.any():
            ray = self._solve_aside(auxiliary.steepest_ray(qp, qp.units.x), run).x
            run.certificate = self._proofs(run, self._instance).of_descent(ray, insist=True)
            run.status = None if run.certificate is None else Status.unbounded

    def _solve_aside(self, qp: QP, run: Run) -> Result:
        options = self._options
        solver = Solver(
            qp,
            options.eps,
            options.eps_rel,
            time_limit=max(run.deadline - perf_counter(), 0.0),
            factorize=options.factorize,
            threads=options.threads,
            presolve=options.presolve,
        )
        solver._is_aside = True
        return solver.solve()

    def __getstate__(self) -> tuple[Any, dict[str, Any], Point | None]:
        with self._guard:
            options = asdict(replace(self._options, callback=None))
            options["callback"] = self._options.callback
            return self.problem, options, None if self._next == _COLD else self._instance.point()

    def __setstate__(self, state: tuple[Any, dict[str, Any], Point | None]) -> None:
        problem, options, point = state
        Solver.__init__(self, problem, **options)
        if point is not None:
            # Arrays that came through a network buffer may be unaligned.
            self._instance.place(*map(np.array, point))
            self._next = _WARM

    def __repr__(self) -> str:
        options = self._options
        return (
            f"{type(self).__name__}({self._problem!r}, eps={options.eps:g}, "
            f"eps_rel={options.eps_rel:g}, iterate={options.iterate!r}, "
            f"variant={options.variant!r})"
        )
