"""DC optimal power flow from a MATPOWER case."""

import os
from collections.abc import Mapping
from typing import Any

from ._applications.power.case import Grid
from ._applications.power.flow import PowerFlow, power_flow
from ._applications.power.model import EPS, Model
from ._files import read_case
from ._solver.methods import solve

__all__ = ["PowerFlow", "dc_opf", "read_case"]


def dc_opf(
    case: Mapping[str, Any] | str | os.PathLike[str],
    *,
    eps: float = EPS,
    eps_rel: float = EPS,
    **options: Any,
) -> PowerFlow:
    """Return the cheapest dispatch of a grid, as a `PowerFlow`.

    Args:
        case: A MATPOWER .m or .mat file, or a dict with baseMVA, bus, gen, branch and gencost.
        eps, eps_rel: The tolerances, on a QP in per-unit quantities. Default 1e-08.
        **options: Those of `duquad.solve`.
    """
    model = Model(Grid(read_case(case) if isinstance(case, str | os.PathLike) else case))
    return power_flow(model, solve(model.qp, eps=eps, eps_rel=eps_rel, **options))
