"""Guard speed with the pytest-benchmark suite.

save   time the suite and keep the times as the baseline
check  time it again, and fail if a benchmark's least time has grown beyond the tolerance
demo   show on a temporary copy that `check` passes, and fails once a kernel is slowed

Other arguments go to pytest, such as -k csr.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .kernels import scratch

_SUITE = ("-m", "pytest", "profiling/kernels/test_speed.py", "-q", "--benchmark-quiet")
_TIMING = ("--benchmark-disable-gc", "--benchmark-max-time=0.25", "--benchmark-columns=min,median")
# A shared machine is slow for seconds at a time. A regression is slow on every try.
_TRIES = 6
_SLOWED_KERNEL, _SLOWED_TESTS = (
    "csr_product",
    ("-k", "csr_product and 2000 or dense_product and 150"),
)
_DELAY = '''
cdef extern from * nogil:
    """
    static void waste_time(void) { for (volatile int i = 0; i < 20000; i++); }
    """
    void waste_time()
'''


def _least_times(root: Path, selection: Sequence[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        command = [sys.executable, *_SUITE, *_TIMING, f"--benchmark-json={report}", *selection]
        if subprocess.run(command, cwd=root, env=scratch.environment()).returncode:
            sys.exit("The suite itself failed.")
        benchmarks = json.loads(report.read_text(encoding="utf-8"))["benchmarks"]
    return {entry["name"]: entry["stats"]["min"] for entry in benchmarks}


def save(root: Path, baseline: Path, selection: Sequence[str]) -> None:
    times = _least_times(root, selection)
    baseline.parent.mkdir(parents=True, exist_ok=True)
    baseline.write_text(json.dumps(times, indent=1), encoding="utf-8")
    print(f"Saved {len(times)} times in {baseline}", flush=True)


def check(root: Path, baseline: Path, selection: Sequence[str], tolerance: float) -> list[str]:
    """The benchmarks that have regressed."""
    if not baseline.exists():
        sys.exit(f"There is no baseline at {baseline}; run `save` first.")
    before = json.loads(baseline.read_text(encoding="utf-8"))
    ratios: dict[str, float] = {}
    for _ in range(_TRIES):
        for name, seconds in _least_times(root, selection).items():
            if name in before:
                ratios[name] = min(seconds / before[name], ratios.get(name, float("inf")))
            else:
                print(f"not in the baseline: {name}")
        slow = [name for name, ratio in ratios.items() if ratio > 1 + tolerance]
        if not slow:
            break
        selection = ["-k", " or ".join(slow)]
    if not ratios:
        sys.exit("The baseline holds none of these benchmarks.")
    for name in slow:
        print(f"REGRESSION {name}: {ratios[name]:.2f} times the baseline")
    print(f"{len(slow)} of {len(ratios)} are more than {tolerance:.0%} slower.", flush=True)
    return slow


def _slow_down(root: Path, kernel: str) -> None:
    header = re.compile(rf"^cdef void {kernel}\([^:]*:\n", re.MULTILINE)
    for path in (root / "duquad" / "_hot_loops").rglob("*.pxi"):
        text, found = header.subn(r"\g<0>    waste_time()\n", path.read_text(encoding="utf-8"))
        if found:
            path.write_text(_DELAY + text, encoding="utf-8")
            return
    sys.exit(f"There is no kernel named {kernel}.")


def demo(tolerance: float) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        root, baseline = Path(folder), Path(folder, "baseline.json")
        scratch.copy_sources(root)
        scratch.build(root)
        save(root, baseline, _SLOWED_TESTS)
        print("\nUnchanged:", flush=True)
        false_alarms = check(root, baseline, _SLOWED_TESTS, tolerance)
        print(f"\nWith a busy loop in {_SLOWED_KERNEL}:", flush=True)
        _slow_down(root, _SLOWED_KERNEL)
        scratch.build(root)
        caught = check(root, baseline, _SLOWED_TESTS, tolerance)
    return not false_alarms and any(_SLOWED_KERNEL in name for name in caught)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m profiling.regression",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("action", choices=("save", "check", "demo"))
    parser.add_argument("--baseline", type=Path, default=scratch.ROOT / ".benchmarks/baseline.json")
    parser.add_argument("--tolerance", type=float, default=0.25, help="0.25 allows 25%% more time")
    arguments, selection = parser.parse_known_args()
    if arguments.action == "save":
        save(scratch.ROOT, arguments.baseline, selection)
    elif arguments.action == "check":
        sys.exit(bool(check(scratch.ROOT, arguments.baseline, selection, arguments.tolerance)))
    elif demo(arguments.tolerance):
        print("\nThe check passed the unchanged kernels and failed the slowed one.")
    else:
        sys.exit("The check did not tell the slowed kernel from the unchanged ones.")


if __name__ == "__main__":
    main()
