"""What version 0.1.0 wrote still opens, and what it offered is still there.

The files in data/v0.1.0 were written by commit cb2118d. Never write them again.
"""

import inspect
import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import duquad

RELEASE = Path(__file__).parents[1] / "data" / "v0.1.0"
PUBLIC = json.loads((RELEASE / "public.json").read_text())
DATA = {
    "Q": [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 1 / 3]],
    "q": [-1, 0.1, -3],
    "G": [[1, 1, 0], [0, 1, -1], [1, 0, 1], [1, 2, 3]],
    "g": [0.25, 0, -1, 0],
    "lower": [1, -np.inf, -2, -np.inf],
    "upper": [1, 0.7, 1.5, np.inf],
    "lb": [0, -np.inf, -1],
    "ub": [np.inf, 4, 2],
    "constant": 0.125,
}
SOLUTION = [0.5, 0.25, 2.0]


def assert_whole(qp):
    for name, value in DATA.items():
        held = getattr(qp, name)
        assert np.array_equal(held.toarray() if sparse.issparse(held) else held, value), name


def unpickled(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("suffix", ["qps", "mat", "npz"])
def test_files(storage, suffix):
    assert_whole(duquad.read(RELEASE / f"{storage}.{suffix}"))


def test_pickled_qp():
    assert_whole(unpickled("qp"))


def test_pickled_results():
    result, batch = unpickled("result"), unpickled("batch")
    assert result.success and result.method == "idfgm/exact"
    assert result.history[-1].objective == result.objective
    assert np.allclose(result.x, SOLUTION) and np.allclose(batch[1].x, SOLUTION)
    assert repr(result).startswith("Result(status=solved")


def test_pickled_solver():
    solver = unpickled("solver")
    assert_whole(solver.problem)
    assert type(solver) is duquad.IDFGM and "eps=1e-08" in repr(solver)
    result = solver.solve()
    assert np.allclose(result.x, SOLUTION) and result.history and result.outer_iterations == 1


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_and_parameters(name):
    item = pkgutil.resolve_name(name)
    if PUBLIC[name] is None:
        return
    now = {k: v for k, v in inspect.signature(item).parameters.items() if k[0] != "_"}
    for place, (parameter, kind, default) in enumerate(PUBLIC[name]):
        if kind.startswith("VAR_"):
            assert kind in [each.kind.name for each in now.values()]
            continue
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == parameter
        assert now[parameter].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert default in (None, repr(now[parameter].default))
    added = now.keys() - {parameter for parameter, _, _ in PUBLIC[name]}
    assert all(now[k].default is not now[k].empty or "VAR_" in now[k].kind.name for k in added)
