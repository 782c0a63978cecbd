"""What commit 4fca434 pickled opens and works, and today's pickles name no private module.

The files in data/v0.1.0-4fca434 were written by that commit. Never write them again.
"""

import importlib
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import duquad
from duquad._pickles.names import HOMES

RELEASE = Path(__file__).parents[1] / "data" / "v0.1.0-4fca434"
SOLUTION = [0.5, 0.25, 2.0]


class PublicNames(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("duquad._"), (module, name)
        return super().find_class(module, name)


@pytest.fixture(params=["as released", "pickled again"])
def load(request):
    def loaded(name):
        found = pickle.loads((RELEASE / f"{name}.pickle").read_bytes())
        if request.param == "pickled again":
            return PublicNames(io.BytesIO(pickle.dumps(found))).load()
        return found

    return loaded


def test_problems_and_results(load):
    qp, result = load("qp"), load("result")
    assert qp.variable_names == ("a", "b", "c") and qp.constant == 0.125
    for x in (duquad.solve(qp).x, result.x, load("batch")[1].x):
        assert_allclose(x, SOLUTION, atol=1e-6)
    assert result.success and result.history[-1].objective == result.objective
    factor = np.array([1.0, 2.0, 3.0])
    assert_allclose(load("low_rank").Q @ np.ones(3), 7 * factor)


def test_solvers(load):
    solver = load("solver")
    assert type(solver) is duquad.IDFGM and solver.solve().outer_iterations == 1
    automatic, paper, *others = load("solvers")
    assert "paper" in repr(paper)
    for each in (solver, automatic, *others):
        assert_allclose(each.solve().x, SOLUTION, atol=1e-4)


def test_controllers(load):
    for name, case in load("controllers").items():
        controller = case["controller"]
        assert_allclose(controller.step(case["measurement"]), case["input"], 0, 1e-6, err_msg=name)
        controller.u_max = 0.9
        assert controller.step(case["measurement"]) <= 0.9


def test_certificates(load, tmp_path):
    for name, case in load("certificates").items():
        certificate = case["certificate"]
        assert certificate.outer_iterations == case["outer_iterations"], name
        assert certificate.flops == case["flops"] and f"{certificate.flops:,}" in str(certificate)
        assert_allclose(certificate.solve(**case["keywords"]).x, case["x"], 0, 1e-9, err_msg=name)
        duquad.export_c(certificate, tmp_path / name, name=name)
        assert (tmp_path / name / f"{name}.c").exists()


def test_what_else_a_call_returns(load):
    found = load("others")
    assert len(found["trajectory"].inputs) == 5 and "x_max" in str(found["error"])
    assert len(found["diagnosis"].conflict) == 2 and found["gradient"].q.shape == (3,)
    assert found["flow"].cost > 0 and found["bounds"].violation >= 0
    assert_allclose(duquad.solve(found["convex"]).x, 0, atol=1e-6)


def test_every_listed_class_is_at_home_and_marked():
    for home, names in HOMES.items():
        for name in names.split():
            assert "_state_version" in vars(
                getattr(importlib.import_module(f"duquad.{home}"), name)
            )


def test_a_later_state_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(duquad.QP, "_state_version", 99)
        data = pickle.dumps(duquad.QP([[1]], [1]))
    with pytest.raises(ValueError, match="pickled by a later version of duquad"):
        pickle.loads(data)


class Tagged(duquad.IDFGM):
    pass


def test_a_subclass_stays_itself():
    assert type(pickle.loads(pickle.dumps(Tagged(duquad.QP([[1]], [1]))))) is Tagged


class Extended(duquad.MPC):
    def __getstate__(self):
        return super().__getstate__() | {"extra": 7}

    def __setstate__(self, state):
        self.extra = state.pop("extra")
        super().__setstate__(state)


def test_a_subclass_finds_its_state_as_it_wrote_it():
    copied = pickle.loads(pickle.dumps(Extended([[1]], [[1]], 1, 1, 3)))
    assert copied.extra == 7 and copied.step([1]) < 0
