"""What to write for each kind of source: a program, and the wrapping that feeds it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._certify import Certificate
from .._certify.active_set.certificate import ActiveSetCertificate
from .._certify.regions.domain import Domain
from .._certify.regions.region import Region
from .._problem.qp import QP, VECTOR_NAMES
from .._problem.types import Array
from .._schemes.embedded.checked import checked_program
from .._schemes.embedded.parametric import Family
from .._schemes.embedded.program import MAX_COUNT, Program, Tables, require_exportable
from .._schemes.embedded.working_set import Limits

# Floats under a certificate for doubles may pass a limit by their tolerance, so their region is
# this part of its width wider.
_FLOAT_MARGIN = 2e-4


class Signal(NamedTuple):
    """A field of the solver that the user sets, with its first value."""

    comment: str
    value: Array | int


@dataclass(eq=False)
class Design:
    program: Program
    # The QPs that it solves, by the parameters that the C gathers.
    family: Family
    # Where a certificate holds; None for a tolerance.
    domain: Domain | None = None
    # Whether that certificate is for this precision.
    is_proven: bool = True
    tables: Tables = field(default_factory=dict)
    signals: dict[str, Signal] = field(default_factory=dict)
    # Of a controller: the sizes in the header, and the C expressions and sizes of its parameters.
    sizes: dict[str, int] = field(default_factory=dict)
    gathered: list[tuple[str, int]] = field(default_factory=list)
    # The parameters at the first step, but for the state.
    first_parameters: Array = field(default_factory=lambda: np.empty(0))
    # The workspace's further integers.
    counters: list[str] = field(default_factory=list)
    # For the trial: the parameters after a step, from (parameters, 1) and from the input.
    stepped: tuple[Array, Array] | None = None
    # Of a closed-loop certificate: the inputs that may come before its first step.
    previous_inputs: Region | None = None

    def wrapping(self) -> Tables:
        """The tables of solve.c.in."""
        family, domain, count = self.family, self.domain, self.family.vectors.shape[1] - 1
        mapped = count > 0 and self.program.front != "parametric"
        tables: Tables = {
            "PARAMETERS": count,
            "MAPPED": mapped,
            "SLOPED": family.slopes is not None,
            "UNPROVEN": not self.is_proven,
        }
        if mapped:
            require_exportable(family.vectors.size)
            tables["VECTORS"] = family.vectors.ravel()
        if family.slopes is not None:
            tables |= {"SLOPES": family.slopes.ravel(), "ANCHOR": family.anchor}
        if domain is not None:
            if not self.is_proven:
                domain = domain.widened("float", _FLOAT_MARGIN * (domain.high - domain.low))
            least, most, corner, facets = domain.cover()
            tables |= {"LEAST": least, "MOST": most, "CORNER": corner}
            tables |= {"FACETS": len(facets), "FACETED": corner.size, "FACET": facets.ravel()}
        return tables | self.tables


def of_problem(qp: QP, precision: str, limits: Limits) -> Design:
    return Design(checked_program(qp, precision, limits), Family.of(qp))


def of_active_set(certificate: ActiveSetCertificate, precision: str) -> Design:
    loop = certificate._loop
    if loop.precision == "float" and precision != "float":
        raise ValueError('the certificate is for floats; leave out precision="double"')
    program = loop.program(precision, certificate.outer_iterations)
    design = Design(program, loop.form.family, loop.domain, precision == loop.precision)
    starts = getattr(getattr(certificate, "_invariance", None), "starts", None)
    design.previous_inputs = starts and starts[1]
    if loop.domain.regions.get("parameters") is loop.domain.first and loop.domain.low.size:
        start = loop.domain.vertices().mean(axis=0)
        design.signals["parameters"] = Signal("Set these before a solve.", start)
    return design


def of_counts(certificate: Certificate, precision: str) -> Design:
    qp, coverage = certificate.problem, getattr(certificate, "_coverage", None)
    outer, assumptions = certificate.outer_iterations, certificate._assumptions
    if max(outer, certificate.inner_iterations) > MAX_COUNT:
        raise ValueError(
            f"the certificate has {outer:,} outer iterations of {certificate.inner_iterations:,} "
            "steps, more than a 32-bit counter holds; certify a larger eps"
        )
    scaling = assumptions.scaling
    assert scaling is not None
    scaled = scaling.apply(qp)
    require_exportable(scaled._kernel_Q.entries + scaled._kernel_G.entries)
    root = math.sqrt(assumptions.L_f.value / assumptions.sigma_f.value)
    spread = certificate._rates.dual_spread(outer, certificate.delta)
    tables = {
        "N": qp.n,
        "P": qp.p,
        "OUTER": int(outer),
        "INNER": int(certificate.inner_iterations),
        "ACCELERATED": certificate.method == "idfgm",
        "AVERAGED": certificate.iterate == "average",
        "KEEP": scaled.p,
        "CONSTANT": qp.constant,
        "EPS": certificate.eps,
        "RADIUS": min(1.001 * (assumptions.R_d.value + spread), 1e30),
        "PRIMAL": 1.0 / assumptions.L_f.value,
        "MOMENTUM": (root - 1.0) / (root + 1.0),
        "DUAL": 0.5 / assumptions.L_d.value,
        **_stored("Q", scaled._kernel_Q),
        **_stored("G", scaled._kernel_G),
        "COLUMN": scaling.columns,
        "ROW": scaling.rows,
        "KEPT": scaling.kept.astype(int),
        "FLOOR": scaled.lb,
        "CEILING": scaled.ub,
    }
    by_variable = ("u", "Qu", "before", "Q_before", "cost", "linear", "average", "lost")
    by_row = ("low", "high", "ahead", "duals", "above", "below")
    workspace = dict.fromkeys(by_variable, qp.n) | dict.fromkeys(by_row, scaled.p)
    fields = {name: getattr(qp, name) for name in VECTOR_NAMES}
    program = Program("fixed_counts", precision, tables, fields, workspace)
    if coverage is None:
        return Design(program, Family.of(qp), Domain.of_nothing(), precision == "double")
    return Design(program, coverage.condensed, coverage.domain, precision == "double")


def _stored(name: str, matrix: Any) -> Tables:
    """As the kernels hold it, which is what a certificate counts."""
    array, nothing = matrix.array, np.empty(0, int)
    parts = (
        (array.data, array.indptr, array.indices)
        if matrix.is_sparse
        else (array.ravel(), nothing, nothing)
    )
    names = name, f"{name}_START", f"{name}_PLACE"
    return {f"{name}_SPARSE": bool(matrix.is_sparse), **dict(zip(names, parts, strict=True))}
