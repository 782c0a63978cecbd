import numpy as np
import pytest

from duquad import QP, write
from profiling.problems import families, public


def test_a_clone_serves_without_a_list_of_optima(tmp_path, monkeypatch):
    pytest.importorskip("piqp")
    monkeypatch.setenv("DUQUAD_DATA", str(tmp_path))
    monkeypatch.setattr(public, "_COMPUTED", tmp_path / "build" / "optima.csv")
    (folder := tmp_path / "maros_meszaros_qpbenchmark" / "data").mkdir(parents=True)
    qp = QP(2 * np.eye(2), [0, 0], [[1, 1], [1, -1]], lower=[2, -1], upper=[2, 1], constant=3)
    write(qp, folder / "TINY.mat")
    assert (families.maros_meszaros_names(), families.robotics_names()) == (["TINY"], [])
    assert families.maros_meszaros("TINY").optimum == pytest.approx(5)
    monkeypatch.setattr(public, "_by_piqp", None)
    assert families.maros_meszaros("TINY").optimum == pytest.approx(5)
