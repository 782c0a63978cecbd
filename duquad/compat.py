"""The calling convention of the DuQuad toolbox for MATLAB."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._problem import foreign as _foreign
from ._problem import inputs as _inputs
from ._problem import options as _options
from ._problem.qp import QP
from ._problem.result import Status
from ._problem.types import AnyMatrix, Array
from ._solver.methods import solve

__all__ = ["duquad"]

_METHODS = ("idgm", "idfgm", "alm", "falm")
_DEFAULT_ALGORITHM = 3
_TOOLBOX_TOLERANCES = {"eps_ds": 1e-3, "eps_pf": 0.05}
_OPTION_NAMES = {
    "maxiter_outer": "max_outer",
    "maxiter_inner": "max_inner",
    "eps_inner": "delta",
    "rho": "rho",
}
_FIELDS = ("algorithm", *_TOOLBOX_TOLERANCES, *_OPTION_NAMES)
_TOOLBOX_NAMES = {"Q": "H", "q": "c", "G": "A", "g": "b", "x0": "z0"}
_TOOLBOX_NAMES |= {"lower": "lb_hat", "upper": "ub_hat"}
_TOOLBOX_NAMES |= {ours: theirs for theirs, ours in _OPTION_NAMES.items()}
_EXIT_FLAGS = {Status.solved: 1, Status.max_iterations: 2}
_LIMIT_MESSAGE = "The iteration limit came first. Raise maxiter_outer, or loosen eps_ds and eps_pf."


def duquad(
    H: AnyMatrix,
    c: ArrayLike | None,
    A: AnyMatrix = None,
    b: ArrayLike | None = None,
    lb_hat: ArrayLike | None = None,
    ub_hat: ArrayLike | None = None,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    z0: ArrayLike | None = None,
    opt: Any = None,
) -> tuple[Array, float, int, Any, Array, Array]:
    """min z'Hz/2 + c'z  subject to  lb_hat <= Az - b <= ub_hat,  lb <= z <= ub.

    Returns zopt, fopt, exitflag (1 solved, 2 iteration limit, -1 no solution), output, and the
    nonnegative multipliers lambda1 of ub_hat and lambda2 of lb_hat.

    Args:
        H, c: The objective.
        A, b, lb_hat, ub_hat, lb, ub: The constraints. An empty one is absent. Default None.
        z0: A guess. Default None.
        opt: A dict, or an object with attributes, of `algorithm`, `maxiter_outer`,
            `maxiter_inner`, `eps_ds`, `eps_pf`, `eps_inner` and `rho`. Default None.
    """
    H, c, A, b, lb_hat, ub_hat, lb, ub, z0 = map(_given, (H, c, A, b, lb_hat, ub_hat, lb, ub, z0))
    fields = _fields(opt)
    algorithm = fields.get("algorithm", _DEFAULT_ALGORITHM)
    _options.choice(algorithm, "opt.algorithm", tuple(range(1, 2 * len(_METHODS) + 1)))
    if A is not None and lb_hat is None and ub_hat is None:
        warnings.warn(
            "without lb_hat and ub_hat, A constrains nothing; ub_hat=0 gives Az <= b", stacklevel=2
        )
        ub_hat = np.inf
    options = _solver_options(fields, int(algorithm))
    try:
        g = None if b is None else -_inputs.as_floats(b, "b")
        qp = QP(H, c, A, g, lower=lb_hat, upper=ub_hat, lb=lb, ub=ub)
        result = solve(qp, x0=z0, history=True, **options)
    except (TypeError, ValueError) as error:
        raise type(error)(_foreign.reworded(error, _TOOLBOX_NAMES)) from None

    flag = _EXIT_FLAGS.get(result.status, -1)
    history = result.history or []
    output = OptimizeResult(
        iterations=result.outer_iterations,
        iterations_inner_tot=result.inner_iterations,
        time=result.setup_time + result.solve_time,
        ds_vector=np.array([step.gap for step in history]),
        pf_vector=np.array([step.primal_residual for step in history]),
        algorithm=int(algorithm),
        status=result.status,
        message=_LIMIT_MESSAGE if flag == 2 else result.message,
    )
    lambda1, lambda2 = np.maximum(result.y, 0.0), np.maximum(0.0 - result.y, 0.0)
    return result.x, result.objective, flag, output, lambda1, lambda2


def _given(value: Any) -> Any:
    """None for MATLAB's []."""
    if isinstance(value, list | tuple):
        return None if all(_given(item) is None for item in value) else value
    return None if 0 in getattr(value, "shape", ()) else value


def _fields(opt: Any) -> dict[str, float]:
    if _given(opt) is None:
        return {}
    if getattr(getattr(opt, "dtype", None), "names", None) and opt.size == 1:
        # A struct as scipy.io.loadmat gives it.
        opt = dict(zip(opt.dtype.names, opt.item(), strict=True))
    elif not isinstance(opt, Mapping):
        if not hasattr(opt, "__dict__"):
            raise TypeError(f"opt must be a dict or have attributes, not be {type(opt).__name__}")
        opt = {name: value for name, value in vars(opt).items() if not name.startswith("_")}
    for name in opt:
        _options.choice(name, "a field of opt", _FIELDS)
    return {
        name: _inputs.as_finite_number(value, f"opt.{name}")
        for name, value in opt.items()
        if _given(value) is not None
    }


def _solver_options(fields: dict[str, float], algorithm: int) -> dict[str, Any]:
    options: dict[str, Any] = {
        ours: fields[theirs] for theirs, ours in _OPTION_NAMES.items() if theirs in fields
    }
    method, averaged = divmod(algorithm - 1, 2)
    options |= {"method": _METHODS[method], "iterate": "average" if averaged else "last"}
    if options["method"] not in ("alm", "falm"):
        # The toolbox's scripts set rho whatever the algorithm.
        options.pop("rho", None)
    if fields.keys() & _TOOLBOX_TOLERANCES:
        tolerances = (
            _options.positive(fields.get(name, default), f"opt.{name}")
            for name, default in _TOOLBOX_TOLERANCES.items()
        )
        options |= {"eps": min(tolerances), "eps_rel": 0.0}
    return options
