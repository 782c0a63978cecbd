"""A MATPOWER case in a .m or .mat file, as the dictionary that `dc_opf` takes."""

import re
from collections.abc import Set
from typing import Any

import numpy as np

from ..._problem.matrices import dense
from ..._problem.types import Array
from ..arrays import mat, mat_container
from ..reading import Reading
from ..text import lines
from . import source

_TABLES = ("baseMVA", "bus", "gen", "branch", "gencost")
# What a case may add to the model. It only matters whether they are empty.
EXTENSIONS = {
    "A": "extra constraints",
    "N": "extra costs",
    "dcline": "DC lines",
    "userfcn": "callbacks",
}


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# The results of MATPOWER's idx_ functions, in their order, which is not always the columns'.
_CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


def recognises(data: bytes, suffix: str, reading: Reading) -> bool:
    if data.startswith(mat.SIGNATURE):
        loose = mat_container.variables(data, Reading(reading.max_bytes))
        return not mat.has_layout(loose.keys()) and bool(
            mat_container.holding(loose, _is_case, "mpc")
        )
    return suffix == ".m" or bool(re.match(r"function\s[^=]*=", lines.first_line(data, "%")))


def load(data: bytes, suffix: str, reading: Reading) -> dict[str, Any]:
    is_mat = data.startswith(mat.SIGNATURE) or suffix == ".mat"
    case = (_from_mat if is_mat else _from_source)(data, reading)
    if not case:
        raise ValueError(f"it holds no MATPOWER case, with {', '.join(_TABLES)}")
    version = case.get("version")
    if not isinstance(version, str):
        widths = [np.shape(case.get(name, ()))[1:] for name in ("gen", "branch")]
        # Version 2 added columns to gen, and two to branch where version 1 may have results.
        seems_first = widths[0] < (21,) and widths[1] != (13,)
        is_first = seems_first if version is None else np.array_equal(version, [[1]])
        case["version"] = "1" if is_first else "2"
    if np.shape(case.get("baseMVA", ())) == (1, 1):
        case["baseMVA"] = case["baseMVA"].item()
    return case


def _is_case(names: Set[str]) -> bool:
    return {"bus", "branch"} <= names or "baseMVA" in names


def _from_mat(data: bytes, reading: Reading) -> dict[str, Any]:
    found = mat_container.holding(mat_container.variables(data, reading), _is_case, "mpc")
    case: dict[str, Any] = {name: _table(found[name], reading) for name in _TABLES if name in found}
    case |= {name: [True] for name in EXTENSIONS if name in found and 0 not in found[name].shape}
    if "version" in found:
        case["version"] = found["version"].text() or found["version"].array()
    return case


def _table(variable: mat_container.Variable, reading: Reading) -> Array:
    """Doubles of its own, which the user may change."""
    table = variable.array()
    reading.require_room(8 * table.shape[0] * table.shape[1], variable.name)
    return np.array(dense(table), dtype=float)


def _from_source(data: bytes, reading: Reading) -> dict[str, Any]:
    loose = source.results(data, _CONSTANTS, reading)
    cases = {k: v for k, v in loose.items() if isinstance(v, dict) and _is_case(v.keys())}
    if len(cases) > 1 and "mpc" not in cases:
        raise ValueError("it holds several cases; name the one that is meant mpc")
    case = cases.get("mpc") or next(iter(cases.values()), loose if _is_case(loose.keys()) else {})
    return {name: case[name] for name in (*_TABLES, *EXTENSIONS, "version") if name in case}
