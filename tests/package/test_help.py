"""`help()` on a public name gives its arguments, their defaults and its result."""

import importlib.util
import inspect
import re

import pytest

import duquad


def public_callables():
    # PyTorch is no part of the test extra.
    names = [m for m in duquad._SUBMODULES if m != "torch" or importlib.util.find_spec("torch")]
    for module in (duquad, *(importlib.import_module(f"duquad.{name}") for name in names)):
        for name in module.__all__:
            item = getattr(module, name)
            yield pytest.param(item, id=name)
            for attribute, member in inspect.getmembers(item, inspect.isroutine):
                # DuQuad's methods are for CVXPY to call.
                if attribute[0] != "_" and name != "DuQuad" and is_ours(member):
                    yield pytest.param(member, id=f"{name}.{attribute}")


def is_ours(function):
    return getattr(function, "__code__", None) and function.__module__.startswith("duquad")


def help_text(item):
    """A class's help shows the docstring of `__init__` too."""
    return f"{inspect.getdoc(item)}\n\n{item.__init__.__doc__ if is_ours(item.__init__) else ''}"


def documented(text):
    """The description of each name under "Args:" or "Attributes:"."""
    found = {}
    for indent, body in re.findall(r"^( *)(?:Args|Attributes):\n((?:\1 +\S.*\n?)+)", text, re.M):
        for entry in re.split(rf"^{indent}    (?=\S)", body, flags=re.M)[1:]:
            names, description = entry.split(":", 1)
            found |= dict.fromkeys(re.findall(r"\w+", names), " ".join(description.split()))
    return found


@pytest.mark.parametrize("item", list(public_callables()))
def test_docstring_and_signature_agree(item):
    assert inspect.getdoc(item)
    text = help_text(item)
    assert "docs/" not in text
    if item is duquad.Status:
        return
    parameters = {
        name: parameter.default
        for name, parameter in inspect.signature(item).parameters.items()
        if name != "self" and name[0] != "_"
    }
    described = documented(text)
    assert described.keys() == parameters.keys()
    for name, default in parameters.items():
        if default is not inspect.Parameter.empty:
            shown = f'"{default}"' if isinstance(default, str) else repr(default)
            assert f"Default {shown}" in described[name], name
    assert inspect.isclass(item) or re.search(r"\b[Rr]eturns?\b", text)
