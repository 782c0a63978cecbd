"""A file's problem, with the file's own terms for the answer."""

from argparse import Namespace
from typing import Any

from .._applications.power import flow, model
from .._applications.power.case import Grid
from .._applications.power.diagnosis import diagnose_grid
from .._diagnosis import diagnose
from .._files import read_either
from .._files.reading import MAX_BYTES, Reading
from .._problem import options as _options
from .._problem.qp import QP
from .._problem.result import Result


class Source:
    """A file that holds a QP."""

    eps = _options.EPS

    def __init__(self, qp: QP, maximizes: bool = False) -> None:
        self.qp, self.maximizes = qp, maximizes

    def stored(self, result: Result, is_json: bool) -> dict[str, Any]:
        """What a solution file holds beside the report and the vectors."""
        variables, rows = self.qp.variable_names, self.qp.row_names
        stored: dict[str, Any] = {"variable_names": variables, "row_names": rows}
        if variables and is_json:
            stored["variables"] = dict(zip(variables, result.x.tolist(), strict=True))
        return stored

    def diagnosis(self, result: Result, **settings: Any) -> tuple[str, dict[str, Any]]:
        """In words, and for JSON."""
        found = diagnose(self.qp, result, **settings)
        names: dict[str | int, int] = {
            name: at for at, name in enumerate(self.qp.variable_names or ())
        }
        runaway = [
            {"position": names.get(key, key), "name": key if names else None, "rate": rate}
            for key, rate in (found.runaway or {}).items()
        ]
        return str(found), _conflict_and_relaxation(found) | {"runaway": runaway}


class GridSource(Source):
    """A MATPOWER case."""

    eps = model.EPS

    def __init__(self, case: dict[str, Any]) -> None:
        self._model = model.Model(Grid(case))
        super().__init__(self._model.qp)

    def stored(self, result: Result, is_json: bool) -> dict[str, Any]:
        answer = flow.power_flow(self._model, result)
        return {name: getattr(answer, name) for name in flow.ARRAYS}

    def diagnosis(self, result: Result, **settings: Any) -> tuple[str, dict[str, Any]]:
        found = diagnose_grid(self._model, result, **settings)
        runaway = [entry._asdict() for entry in found.runaway]
        return str(found), _conflict_and_relaxation(found) | {"runaway": runaway}


def _conflict_and_relaxation(found: Any) -> dict[str, Any]:
    changes = [limit._asdict() | {"change": by} for limit, by in (found.relaxation or {}).items()]
    return {
        "conflict": [limit._asdict() for limit in found.conflict],
        "irreducible": found.irreducible,
        "relaxation": changes or None,
    }


def read_source(options: Namespace) -> Source:
    reading = Reading(MAX_BYTES, options.relax_integers)
    content = read_either(options.file, reading)
    if isinstance(content, QP):
        return Source(content, reading.maximizes)
    try:
        return GridSource(content)
    except ValueError as error:
        raise ValueError(f"{options.file}: {error}") from None
