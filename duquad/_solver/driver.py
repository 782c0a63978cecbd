"""The one loop that serves every method: budgets, judging, statuses and warm starts."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import Guard
from .._problem import inputs as _inputs
from .._problem import options as _options
from .._problem.options import checked, remembered
from .._problem.qp import QP, VECTOR_NAMES
from .._problem.result import Progress, Result, Status
from .._problem.scheme import Scheme
from .._problem.types import AnyMatrix, Array, Measures, Point
from .monitor import Monitor
from .plan import Plan
from .proofs import Proofs

_SOLVED = Status.solved
# Where the next solve starts: at zero, at the instance's point, or in the first scheme's own state.
_COLD, _WARM, _RESUME = range(3)


class Solver:
    """Subclasses name the method. The options are described in docs/interface.md."""

    _method = "auto"

    def __init__(
        self,
        problem: Any,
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
        **unknown: Any,
    ) -> None:
        if unknown:
            _options.refuse_unknown(unknown)
        if not hasattr(problem, "_instance"):
            raise TypeError(
                f"problem must be a QP or a ConvexProblem, not {type(problem).__name__}"
            )
        values = (
            self._method, eps, eps_rel, iterate, variant, delta, max_outer, max_inner, time_limit,
            factorize, history, verbose, callback, threads, f_star, rho,
        )  # fmt: skip
        try:
            # The cache must not keep a callback alive, and cannot hold an unhashable value.
            self._options = (remembered if callback is None else checked)(*values)
        except TypeError:
            self._options = checked(*values)
        self._watched = True if history else callback is not None
        self._guard = Guard()
        self._set_up(problem)

    def _set_up(self, problem: Any) -> None:
        began = perf_counter()
        options = self._options
        instance = problem._instance(options.threads)
        plan = Plan(problem, instance, options, self._method)
        plan.scheme(0, math.inf if options.time_limit is None else began + options.time_limit)
        self._problem, self._instance, self._plan, self._next = problem, instance, plan, _COLD
        # The next solve reports this time, and takes it out of its time limit.
        self._setup_time = perf_counter() - began

    @property
    def problem(self) -> Any:
        """The problem as it stands after all updates."""
        if isinstance(self._problem, QP) and self._instance.version:
            return self._problem._with_vectors(self._instance.vectors)
        return self._problem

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
        """Change data of a QP. The next solve starts from the last solution.

        Vectors keep the set-up; Q or G redo it. A refused update changes nothing, and the QP
        that the solver was made from never changes.
        """
        with self._guard:
            if not isinstance(self._problem, QP):
                raise TypeError("only a QP can be updated; make a new solver for a new problem")
            instance = self._instance
            vectors_only = Q is None and G is None
            if constant is not None:
                constant = _inputs.as_finite_number(constant, "constant")
            if not (vectors_only and instance.update(q, g, lower, upper, lb, ub)):
                given = dict(zip(VECTOR_NAMES, (q, g, lower, upper, lb, ub), strict=True))
                held = self.problem._arguments()
                if vectors_only:
                    instance.update(*_inputs.checked_vectors(instance.n, instance.p, given, held))
                else:
                    given |= {"Q": Q, "G": G}
                    self._replace(QP(**held | {k: v for k, v in given.items() if v is not None}))
            if constant is not None:
                self._problem = self._problem._with_vectors(self._instance.vectors)
                self._problem._constant = self._instance.constant = constant

    def _replace(self, problem: QP) -> None:
        old, was_warm = self._instance, self._next != _COLD
        self._set_up(problem)
        if was_warm and (old.n, old.p) == (problem.n, problem.p):
            self._instance.place(*old.point())
            self._next = _WARM

    def solve(self, x0: ArrayLike | None = None, y0: ArrayLike | None = None) -> Result:
        """Solve from the guess if one is given, otherwise from the last solution."""
        with self._guard:
            began = perf_counter()
            options, instance = self._options, self._instance
            if x0 is not None or y0 is not None:
                self._take_guess(x0, y0)
            # Until it has ended well, a solve leaves nothing to start from.
            start, self._next = self._next, _COLD
            setup_time, self._setup_time = self._setup_time, 0.0
            deadline = math.inf
            if options.time_limit is not None:
                deadline = began + options.time_limit - setup_time
            watched = self._watched
            monitor = Monitor(self._problem, options) if watched or options.verbose else None

            status = certificate = best = proofs = None
            position = outer = inner = 0
            if start == _RESUME:
                scheme = self._plan.schemes[0]
                scheme.inner, scheme.stalled = 0, False
                scheme.resume()
            else:
                if start == _COLD:
                    instance.place(None, None, None)
                position, first = self._enter(0, start, start == _WARM, deadline)
                scheme = first or self._idle_scheme()
                status = None if first else Status.time_limit

            while status is None:
                outer += scheme.advance(1 if watched else options.max_outer - outer)
                if scheme.has_point:
                    error, measures = scheme.assess()
                    stop = monitor is not None and monitor.observe(
                        scheme, outer, inner + scheme.inner, perf_counter() - began, measures
                    )
                    if error <= 1.0:
                        status = _SOLVED
                        break
                    if not error < math.inf:
                        scheme.stalled = True
                    else:
                        if best is None or error < best[0] or not scheme.keeps_best:
                            best = error, measures, instance.point()
                        proofs = proofs or Proofs(instance, options.eps, deadline)
                        status, certificate = self._look_for_proof(scheme, proofs, deadline)
                    if stop and status is None:
                        status = Status.stopped
                if status is not None:
                    break
                if outer >= options.max_outer:
                    status = Status.max_iterations
                elif perf_counter() >= deadline:
                    status = Status.time_limit
                elif scheme.stalled:
                    instance.place(*(best[2] if best else (None, None, None)))
                    position, following = self._enter(position + 1, start, bool(best), deadline)
                    if following is None:
                        late = perf_counter() >= deadline
                        status = Status.time_limit if late else Status.numerical_error
                    else:
                        inner += scheme.inner
                        scheme = following

            if status is _SOLVED:
                x, y, z = instance.point()
                self._next = _WARM if position else _RESUME
            else:
                measures, (x, y, z) = self._fall_back(best, status)
            result = Result(
                x, y, z, measures[0], status, measures[2], measures[3], measures[4],
                outer, inner + scheme.inner, setup_time, perf_counter() - began, scheme.name,
                None, certificate,
            )  # fmt: skip
            if monitor is not None:
                result.history = monitor.history
                monitor.close(result)
            return result

    def _enter(
        self, position: int, start: int, warm: bool, deadline: float
    ) -> tuple[int, Scheme | None]:
        """Start the first scheme from `position` on that suits this solve."""
        while (scheme := self._plan.scheme(position, deadline)) is not None:
            if start != _COLD or not scheme.needs_guess:
                scheme.inner, scheme.stalled = 0, False
                scheme.start(warm)
                break
            position += 1
        return position, scheme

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

    def _fall_back(
        self, best: tuple[float, Measures, Point] | None, status: Status
    ) -> tuple[Measures, Point]:
        """The point of an unsolved result. The next solve starts there if that is safe."""
        instance = self._instance
        if best is None:
            instance.place(None, None, None)
            return instance.measure(), instance.point()
        _, measures, point = best
        objective, dual_objective = measures[:2]
        # A dual value far above the primal one shows multipliers that are running off.
        diverging = dual_objective - objective > 1.0 + abs(objective)
        if status in (Status.max_iterations, Status.time_limit, Status.stopped) and not diverging:
            instance.place(*point)
            self._next = _WARM
        return measures, point

    def _look_for_proof(
        self, scheme: Scheme, proofs: Proofs, deadline: float
    ) -> tuple[Status | None, Array | None]:
        ray = scheme.dual_ray()
        proof = None if ray is None else proofs.of_infeasibility(ray)
        if proof is not None:
            return Status.infeasible, proof
        ray = scheme.primal_ray()
        proof = None if ray is None else proofs.of_descent(ray)
        if proof is None:
            return None, None
        # Endless descent proves nothing unless some point is feasible.
        feasibility = self._find_feasible_point(deadline)
        if feasibility.success:
            return Status.unbounded, proof
        return feasibility.status, feasibility.certificate

    def _find_feasible_point(self, deadline: float) -> Result:
        from scipy import sparse

        n, options = self._instance.n, self._options
        nearest = {"Q": sparse.eye_array(n), "q": np.zeros(n), "constant": 0.0}
        return Solver(
            QP(**self.problem._arguments() | nearest),
            options.eps,
            options.eps_rel,
            time_limit=max(deadline - perf_counter(), 0.0),
            factorize=options.factorize,
            threads=options.threads,
        ).solve()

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
