"""Pickles that name no private module, and whose state has a version.

A public class is written as `duquad.Name`, and any other as a call of `duquad._record` with its
name. So modules can move freely.
"""

import copyreg
import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

from .names import FORMER_MODULES, HOMES

_Class = TypeVar("_Class", bound=type)
_PACKAGE = "duquad"
_HOME_OF = {name: home for home, names in HOMES.items() for name in names.split()}
# Version 0.1.0 wrote its states bare. They count as version 1.
_VERSION_KEY, _INLINE_VERSION_KEY = "duquad state version", "duquad version of this state"


def pickled(version: int = 1) -> Callable[[_Class], _Class]:
    """Marks a class of `HOMES`.

    When its state changes, raise `version`, and give it a static method
    `_upgraded(state, version)` that turns any earlier state into today's.
    """

    def mark(cls: Any) -> Any:
        cls._state_version = version
        if cls.__name__ in sys.modules[_PACKAGE].__all__:
            cls.__module__ = _PACKAGE
        if issubclass(cls, tuple):
            cls.__reduce__ = _reduce_tuple
        elif cls.__reduce__ is object.__reduce__ and not issubclass(cls, str):
            cls.__reduce__ = _reduce
        if cls.__reduce__ is _reduce:
            own = vars(cls).get("__setstate__") or getattr(cls, "_take_state", _take_attributes)
            cls._take_state, cls.__setstate__ = own, _set_state
        return cls

    return mark


def record(name: str, *fields: Any) -> Any:
    """The named tuple with these fields, or else a blank object that waits for its state."""
    cls = _named(name)
    return cls(*fields) if issubclass(cls, tuple) else cls.__new__(cls)


record.__module__, record.__qualname__ = _PACKAGE, "_record"


def _named(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"this version of duquad has no {name!r}; was it pickled by a later?")
    return getattr(importlib.import_module(f"{_PACKAGE}.{_HOME_OF[name]}"), name)


def _reduce_tuple(self: Any) -> tuple[Any, ...]:
    return record, (type(self).__name__, *self)


def _reduce(self: Any) -> tuple[Any, ...]:
    cls = type(self)
    state = self.__getstate__()
    if cls.__setstate__ is _set_state or (type(state) is not dict and cls._state_version > 1):
        state = {_VERSION_KEY: cls._state_version, "state": state}
    elif type(state) is dict:
        # A user's subclass reads its state itself, and must find it as it wrote it.
        state = state | {_INLINE_VERSION_KEY: cls._state_version}
    if cls.__module__.startswith(f"{_PACKAGE}._") and cls.__name__ in _HOME_OF:
        return record, (cls.__name__,), state
    return copyreg.__newobj__, (cls,), state  # type: ignore[attr-defined]


def _set_state(self: Any, state: Any) -> None:
    version = 1
    if type(state) is dict and _VERSION_KEY in state:
        version, state = state[_VERSION_KEY], state["state"]
    elif type(state) is dict and _INLINE_VERSION_KEY in state:
        state = dict(state)
        version = state.pop(_INLINE_VERSION_KEY)
    if version > self._state_version:
        raise ValueError(
            f"this {type(self).__name__} was pickled by a later version of duquad; upgrade duquad"
        )
    self._take_state(self._upgraded(state, version) if version < self._state_version else state)


def _take_attributes(self: Any, state: Any) -> None:
    """A state as `object.__getstate__` gives it. The class may be frozen."""
    attributes, slots = state if type(state) is tuple else (state, {})
    if attributes:
        vars(self).update(attributes)
    for name, value in slots.items():
        object.__setattr__(self, name, value)


class FormerModules:
    """An import hook that answers for `FORMER_MODULES`."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        is_former = package == _PACKAGE and rest in FORMER_MODULES
        return ModuleSpec(name, self) if is_former else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _named
