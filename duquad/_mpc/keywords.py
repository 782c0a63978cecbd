"""The controller's keywords: misspelt ones, and the attributes that bear their names."""

import difflib
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from .._problem.options import Options
from .plant.model import CHANGEABLE, Constraints

SOLVER_OPTIONS = tuple(field.name for field in fields(Options))
CHANGEABLE_NAMES = frozenset(CHANGEABLE)
_TRACKED = ("reference", "input_reference")


def refuse_unknown(names: Iterable[str], known: tuple[str, ...]) -> None:
    for name in names:
        if name not in known:
            spelt = {each.lower(): each for each in known}
            close = difflib.get_close_matches(name.lower(), spelt, n=1)
            hint = f"did you mean {spelt[close[0]]!r}?" if close else f"they are {', '.join(known)}"
            raise TypeError(f"unknown option {name!r}; {hint}")


def refuse_change(name: str, keywords: tuple[str, ...]) -> None:
    if name in _TRACKED:
        raise TypeError(f"{name} is set by track")
    if name in keywords or name in SOLVER_OPTIONS:
        raise TypeError(_is_fixed(name))
    refuse_unknown([name], CHANGEABLE)


def _is_fixed(name: str) -> str:
    return f"{name} cannot change; make a new controller"


def add_attributes(controller: type, keywords: tuple[str, ...]) -> None:
    """Setting an attribute with a keyword's name works or raises. It is never just stored."""
    for name in (*keywords, *SOLVER_OPTIONS):
        if not hasattr(controller, name):
            setattr(controller, name, _attribute(name))


def _attribute(name: str) -> property:
    def read(controller: Any) -> Any:
        if name in _TRACKED:
            part = getattr(controller._solving.formulation.signals, name)
            is_given = name == "reference" or controller._solving.aim.has_input_reference
            return _shown(controller._signals[:, part]) if is_given else "auto"
        if name not in CHANGEABLE_NAMES:
            raise AttributeError(f"a controller does not show its {name}")
        if name == "terminal_set":
            return _terminal_set(controller)
        value = getattr(controller._model, name)
        if isinstance(value, Constraints):
            return tuple(map(_shown, value))
        return _shown(value) if isinstance(value, np.ndarray) else value

    def write(controller: Any, value: Any) -> None:
        if name in CHANGEABLE_NAMES:
            with controller._guard:
                controller._solving.change({name: value})
        elif name == "reference":
            controller.track(0.0 if value is None else value)
        elif name == "input_reference":
            controller.track(None, "auto" if value is None else value)
        else:
            raise AttributeError(_is_fixed(name))

    is_free = name in CHANGEABLE_NAMES or name in _TRACKED
    return property(read, write, doc="It can be read and set." if is_free else "It cannot be set.")


def _terminal_set(controller: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """(H, h) at the present signals. H acts on x_N, and then on u_(N-1) if that matters."""
    formulation = controller._solving.formulation
    if formulation.terminal_set is None:
        return None
    (rows, bias, low, high), model = formulation.terminal_set, formulation.model
    inputs, states, _ = np.hsplit(rows, [model.m, rows.shape[1] - model.fed_through.size])
    H = np.c_[states, inputs] if inputs.any() else states
    shift = bias @ controller._signals[-1, : bias.shape[1]]
    H, h = np.r_[H, -H], np.r_[high - shift, shift - low]
    # A row of zeros says whether the reference keeps the limits.
    kept = np.isfinite(h) & (H.any(axis=1) | (h < 0.0))
    return H[kept], h[kept]


def _shown(stack: np.ndarray) -> np.ndarray:
    """A read-only copy, since changing its entries would not reach the controller."""
    array = np.array(stack[0] if stack.ndim > 1 and len(stack) == 1 else stack)
    array.flags.writeable = False
    return array
