"""What to put into a certified solver so that its next step takes one of the dearest paths."""

from typing import Any, NamedTuple

import numpy as np

from .._certify.active_set.certificate import ActiveSetCertificate
from .._mpc.coverage import Coverage
from .._mpc.wiring import matrix_of
from .._problem.types import Array


class Timing(NamedTuple):
    # Rows of the values of `fields`, and then of what a step is given.
    points: Array
    # The solver's arrays with their sizes, and the flags to set.
    fields: dict[str, int]
    flags: list[str]


def timing_of(certificate: Any) -> Timing:
    coverage = getattr(certificate, "_coverage", None)
    if isinstance(certificate, ActiveSetCertificate):
        points = certificate._dearest
    else:
        # Fixed counts do the same work everywhere.
        points = np.empty((1, 0)) if coverage is None else coverage.domain.vertices()[:1]
    if coverage is None:
        return Timing(points, {"parameters": points.shape[1]} if points.size else {}, [])
    steps = [_before_step(coverage, coverage.domain.named(point)) for point in points]
    fields = {name: value.size for name, value in steps[0][0].items() if value.size}
    rows = [np.concatenate([*memory.values(), given]) for memory, given in steps]
    flags = {"estimate": "has_estimate", "work.history": "work.has_history"}
    return Timing(np.array(rows), fields, [flags[name] for name in fields if name in flags])


def _before_step(coverage: Coverage, point: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The solver's fields and the measurement from which a step comes to these parameters."""
    wiring, nothing = coverage.wiring(), np.empty(0)
    plant, forecast = wiring.plant, point.get("forecast", nothing)
    previous = point["previous_input"]
    memory = {"reference": point["reference"], "forecast": forecast}
    if not (wiring.filter or plant.longest_delay):
        return memory | {"previous_input": previous}, point["state"]

    def parameters(older: Array, latest: Array, estimate: Array, measured: Array) -> Array:
        history = np.append(older[plant.m :], latest)
        if wiring.filter:
            measured = wiring.filtered(estimate, wiring.acted(history), forecast, measured)
        start = wiring.start(measured, history, forecast)
        return np.concatenate([start, measured[plant.n :], latest[: previous.size]])

    sizes = [wiring.history if plant.longest_delay else 0, plant.m]
    sizes += [wiring.estimated, plant.outputs] if wiring.filter else [0, plant.n]
    table = matrix_of(parameters, *sizes)
    wanted = np.r_[point["state"], point["pending"], point["offsets"], previous]
    found = np.linalg.lstsq(table[:, :-1], wanted - table[:, -1])[0]
    *values, measured = np.split(found, np.cumsum(sizes[:-1]))
    memory |= dict(zip(("work.history", "previous_input", "estimate"), values, strict=True))
    return memory | {"work.acted": forecast if wiring.filter else nothing}, measured
