"""Draw a flame graph with py-spy in which the kernels appear by name, among the Python frames.

Profiles the checkout's own extensions, as built by `pip install -e .`. py-spy reads the generated
C files to find each kernel's source. Needs Linux and the `profiling` extra.
"""

import argparse
import re
import shutil
import subprocess
import sys
import sysconfig
from collections import defaultdict
from pathlib import Path

from .kernels import scratch
from .kernels.symbols import is_kernel, readable_frame
from .kernels.workloads import WORKLOADS

# One box of py-spy's graph: the tooltip, the rectangle and the label.
_BOX = re.compile(
    r"<title>(?P<frame>[^<]*) \((?P<samples>[\d,]+) samples?, (?P<share>[\d.]+)%\)</title>"
    r"(?P<shapes><rect[^>]*/><text[^>]*?)(?:/>|>[^<]*</text>)"
)
_LETTERS_ACROSS = 165
_LISTED = 12


def tidy(svg: str) -> tuple[str, dict[str, float]]:
    """The graph with readable names, and the percentage of each kernel's widest box."""
    shares: dict[str, float] = defaultdict(float)

    def rename(box: re.Match[str]) -> str:
        frame, share = readable_frame(box["frame"]), float(box["share"])
        # A method's wrapper and its body are nested boxes of one name, so shares are not summed.
        if is_kernel(frame) and "__pyx" not in frame.lower():
            shares[frame] = max(share, shares[frame])
        room = int(share / 100 * _LETTERS_ACROSS)
        # A cut must not split an escape such as &lt;.
        label = re.sub(r"&\w*$", "", frame[:room]) if room > 2 else ""
        tooltip = f"{frame} ({box['samples']} samples, {box['share']}%)"
        return f"<title>{tooltip}</title>{box['shapes']}>{label}</text>"

    return _BOX.sub(rename, svg), shares


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.flame", description=__doc__)
    parser.add_argument("workload", nargs="?", choices=WORKLOADS, default="paper")
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--output", type=Path, default=scratch.ROOT / "build" / "flame.svg")
    arguments = parser.parse_args()
    py_spy = shutil.which("py-spy", path=sysconfig.get_path("scripts")) or shutil.which("py-spy")
    if py_spy is None:
        sys.exit("py-spy is not installed: pip install -e '.[profiling]'")
    output = arguments.output.resolve()
    output.parent.mkdir(parents=True, exist_ok=True)
    output.unlink(missing_ok=True)
    record = [py_spy, "record", "--native", "--nolineno", "--output", str(output), "--"]
    program = [sys.executable, "-m", "profiling.kernels.workloads", arguments.workload]
    # py-spy's exit code says little: it can fail after the graph is written, as the child ends.
    run = subprocess.run(
        [*record, *program, str(arguments.seconds)],
        cwd=scratch.ROOT,
        env=scratch.environment(),
        capture_output=True,
        text=True,
    )
    if not output.exists() or "Traceback" in run.stderr:
        sys.exit(f"{run.stdout}{run.stderr}\nThe recording failed.")
    svg, shares = tidy(output.read_text(encoding="utf-8"))
    output.write_text(svg, encoding="utf-8")
    if not shares:
        sys.exit(
            "No kernel appears by name. Run `python setup.py build_ext --inplace --force`, which "
            "leaves the generated C files in place, and do not strip the extensions."
        )
    print(f"{WORKLOADS[arguments.workload].title}: {output}")
    for frame, share in sorted(shares.items(), key=lambda item: -item[1])[:_LISTED]:
        print(f"{share:5.1f}%  {frame}")


if __name__ == "__main__":
    main()
