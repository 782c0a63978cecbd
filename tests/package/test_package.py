import shutil
import subprocess
import sys
from pathlib import Path

import duquad

PACKAGE = Path(duquad.__file__).parent
OPTIONAL = {"cvxpy", "matplotlib", "qpsolvers", "pandas", "control", "dask", "daqp", "osqp", "piqp"}
OPTIONAL |= {"linopy", "pypsa", "torch"}


def modules_after(code):
    script = f"{code}\nimport sys\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_no_optional_package_is_loaded():
    assert not OPTIONAL & modules_after(
        "from duquad import *\nfrom duquad import linopy, network, power"
    )


def test_the_solver_imports_nothing_above_it():
    above = {f"duquad.{name}" for name in ("_mpc", "_files", "_export", "_cli", "_batch", "power")}
    assert not above & modules_after("import duquad\nduquad.solve(duquad.QP([[1]], [1]))")


def test_an_unbuilt_checkout_says_how_to_build(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "duquad", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    # -S keeps an editable install's finder from supplying the built extension.
    command = [sys.executable, "-S", "-c", "import duquad"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "pip install -e ." in run.stderr.splitlines()[-1]


def test_types_are_shipped():
    assert (PACKAGE / "py.typed").exists() and (PACKAGE / "_kernels.pyi").exists()
