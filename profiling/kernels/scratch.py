"""A copy of the package, built apart so that the checkout's own extensions stay as they are."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_BUILD_FILES = ("setup.py", "pyproject.toml", "README.md", "LICENSE")


def copy_sources(folder: Path) -> None:
    """Of an earlier build in `folder`, only the modules that have changed are built again."""
    products = shutil.ignore_patterns("__pycache__", "*.so", "*.pyd")
    for package in ("duquad", "profiling"):
        shutil.copytree(ROOT / package, folder / package, ignore=products, dirs_exist_ok=True)
    for name in _BUILD_FILES:
        shutil.copy2(ROOT / name, folder)


def build(folder: Path, flags: Sequence[str] = ()) -> None:
    print(f"Building the kernels in {folder}", file=sys.stderr)
    # CPPFLAGS adds to the interpreter's compiler flags, where CFLAGS would replace them.
    added = " ".join([os.environ.get("CPPFLAGS", ""), *flags])
    output_of([sys.executable, "setup.py", "build_ext", "--inplace"], folder, CPPFLAGS=added)


def environment(**variables: str) -> dict[str, str]:
    """One thread, so that CPU time and wall time tell the same story."""
    return os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | variables


def output_of(command: Sequence[str], folder: Path, **variables: str) -> str:
    """What the command prints. If it fails, the program ends with all that it said."""
    done = subprocess.run(
        command, cwd=folder, env=environment(**variables), capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}\nThis failed: {' '.join(command)}")
    return done.stdout
