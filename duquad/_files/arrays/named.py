"""What the layouts of named arrays, .mat and .npz, have in common."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._hot_loops.files.text import quoted
from ..._problem import inputs as _inputs
from ..._problem import limits, matrices
from ..._problem.qp import QP
from ..._problem.types import AnyMatrix, Array
from ..reading import LAYOUT_VERSION, Reading

# The plain arrays have g folded into the bounds, which rounds. These keep what was written.
_EXACT_ROWS = ("duquad_lower", "duquad_upper", "duquad_g")
# The bytes of a JSON list, since neither format has a plain way to hold any text.
_NAME_LISTS = {"variable_names": "duquad_variable_names", "row_names": "duquad_row_names"}
OWN_NAMES = ("duquad_version", *_EXACT_ROWS, *_NAME_LISTS.values())
# Passing over one of these would solve another problem than the one in the file.
_CONSTRAINT_NAMES = {"G", "h", "b", "l", "u", "lb", "ub"}
_CONSTRAINT_NAMES |= {"Aeq", "beq", "Aineq", "bineq", "lb_hat", "ub_hat"}

Parts = dict[str, Any]


class Layout(NamedTuple):
    description: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    # Passed over in silence.
    irrelevant: tuple[str, ...] = ()

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.required + self.optional

    def check(self, parts: Parts, others: Collection[str], reading: Reading) -> None:
        version = number(parts, "duquad_version", LAYOUT_VERSION)
        if version != LAYOUT_VERSION:
            raise ValueError(
                f"its layout has version {version:g}, "
                f"and this duquad reads version {LAYOUT_VERSION}"
            )
        for name in self.required:
            if name not in parts:
                raise ValueError(f"{name} is missing; the layout is {self.description}")
        unread = sorted(set(others) - set(self.irrelevant))
        for name in unread:
            if name in _CONSTRAINT_NAMES:
                raise ValueError(
                    f"it holds {name}, which has no place in the layout {self.description}"
                )
        if unread:
            listed = ", ".join(map(quoted, unread[:10]))
            reading.remarks.append(f"ignored {listed}; the layout is {self.description}")


def own_parts(qp: QP, exact_rows: bool) -> Parts:
    parts: Parts = {"duquad_version": float(LAYOUT_VERSION)}
    if exact_rows:
        parts |= zip(_EXACT_ROWS, (qp.lower, qp.upper, qp.g), strict=True)
    for attribute, name in _NAME_LISTS.items():
        if names := getattr(qp, attribute):
            parts[name] = np.frombuffer(json.dumps(names).encode(), np.uint8)
    return parts


def names(parts: Parts, n: int, p: int | None, reading: Reading) -> dict[str, Any]:
    """As arguments of `QP`. Names that no longer fit, after an edit of the arrays, are dropped."""
    found = {}
    for (argument, name), size in zip(_NAME_LISTS.items(), (n, p), strict=True):
        if name in parts:
            try:
                listed = json.loads(matrices.dense(parts[name]).astype(np.uint8).tobytes())
            except (ValueError, RecursionError):
                listed = None
            if not (isinstance(listed, list) and all(isinstance(item, str) for item in listed)):
                raise ValueError(f"{name} is damaged: it must be a JSON list of strings")
            if len(listed) == size:
                found[argument] = listed
            else:
                reading.remarks.append(f"ignored {name}, which no longer fits the arrays")
    return found


def exact_rows(parts: Parts) -> list[Array] | None:
    """lower, upper and g as they were written, if the file has them."""
    if not all(name in parts for name in _EXACT_ROWS):
        return None
    size = size_of(parts, "duquad_g")
    lower, upper = (vector(parts, name, size, "row") for name in _EXACT_ROWS[:2])
    return [lower, upper, finite_vector(parts, "duquad_g", size, "row")]


def number(parts: Parts, name: str, default: float) -> float:
    return float(finite_vector(parts, name, 1, "file")[0]) if name in parts else default


def vector(parts: Parts, name: str, size: int, per: str) -> Array:
    """Strict about the size: in a file, one number in place of many is damage."""
    part = parts[name]
    if _count(part) != size:
        raise ValueError(f"{name} has shape {part.shape}, but must have {size} entries")
    return _inputs.as_vector(part, size, name, per)


def finite_vector(parts: Parts, name: str, size: int, per: str) -> Array:
    values = vector(parts, name, size, per)
    _inputs.require_finite(values, name)
    return values


def size_of(parts: Parts, name: str) -> int:
    return _count(parts[name]) if name in parts else 0


def _count(part: AnyMatrix) -> int:
    return int(np.prod(part.shape, dtype=object))


def matrix(parts: Parts, name: str, shape: tuple[int, int], sized_by: str) -> AnyMatrix:
    """A finite matrix, dense or CSR, whose shape agrees with the vectors of the file."""
    part = parts.get(name)
    if not shape[0] and not size_of(parts, name):
        return sparse.csr_array(shape) if sparse.issparse(part) else np.empty(shape)
    if part is None:
        raise ValueError(f"{name} is missing, though {sized_by} call for a matrix of shape {shape}")
    if (1, 1, *part.shape)[-max(part.ndim, 2) :] != shape:
        raise ValueError(f"{name} has shape {part.shape}, but {sized_by} call for {shape}")
    return matrices.owned_matrix(part, name)


def constraint(parts: Parts, name: str, side: str, cost: str, n: int) -> tuple[AnyMatrix, Array]:
    """A matrix and its right side, both of which may be absent or empty."""
    count = size_of(parts, side)
    if size_of(parts, name) and side not in parts:
        raise ValueError(f"{name} is given without {side}")
    rows = matrix(parts, name, (count, n), f"{side} and {cost}")
    values = vector(parts, side, count, "row") if count else np.empty(0)
    _inputs.require_finite(np.where(np.isinf(values), 0.0, values), side)
    return rows, values


def box(parts: Parts, n: int) -> list[Array | None]:
    """lb and ub, each None if it is absent or empty."""
    return [
        vector(parts, name, n, "variable") if size_of(parts, name) else None
        for name in ("lb", "ub")
    ]


def compressed(
    name: str, values: Any, indices: Any, starts: Any, shape: tuple[int, int]
) -> AnyMatrix:
    """A CSR matrix from a file's arrays. SciPy's C code trusts them, so all is checked here."""
    rows, columns = shape
    sound = (
        values.ndim == indices.ndim == starts.ndim == 1
        and indices.dtype.kind in "iu"
        and starts.dtype.kind in "iu"
        and 0 <= rows == starts.size - 1
        and 0 <= columns <= limits.MAX_DIMENSION
        and starts[0] == 0
        and (starts[:-1] <= starts[1:]).all()
        and starts[-1] <= min(values.size, indices.size)
    )
    if sound:
        values, indices = values[: starts[-1]], indices[: starts[-1]]
        sound = ((indices >= 0) & (indices < columns)).all()
    if not sound:
        raise ValueError(f"the sparse matrix {name} is damaged: its indices do not fit its shape")
    return sparse.csr_array(
        (values.astype(np.float64), indices.astype(np.int64), starts.astype(np.int64)), shape=shape
    )
