"""Time `duquad.read` against HiGHS's reader, on LP and MPS files as each tool writes them.

Needs highspy. A tool that is not installed is left out, and so is a public set that is absent.
"""

import argparse
import gc
import importlib.util
import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

import duquad
from duquad import QP

from .problems import public

_SUFFIXES = ("lp", "mps")
_TERMS_A_ROW = 4
# Each file is read in so many turns, and in more until this much time has passed.
_TURNS, _SECONDS = 5, 0.1


def model(n: int, quadratic: bool) -> QP:
    """With names, and 2n rows of which a quarter each are <=, >=, = and ranges."""
    rng, p = np.random.default_rng(0), 2 * n
    G = sp.random_array((p, n), density=_TERMS_A_ROW / n, rng=rng, format="csr")
    G.data = rng.choice([1.0, -1.0, 0.95, 12.5], G.nnz)
    G = G + sp.vstack([sp.eye_array(n)] * 2) * 2.0
    side, kind = rng.uniform(1, 100, p), np.arange(p) % 4
    lower = np.select([kind == 0, kind == 3], [-np.inf, side - 5], side)
    Q = sp.diags_array([-0.5, 2.0, -0.5], offsets=(-1, 0, 1), shape=(n, n)) if quadratic else None
    return QP(
        Q, rng.uniform(1, 90, n), G, lower=lower, upper=np.where(kind == 1, np.inf, side),
        lb=0, ub=rng.choice([np.inf, 250.0], n),
        variable_names=[f"power_{j // 24}_{j % 24}" for j in range(n)],
        row_names=[f"balance_{i // 24}_{i % 24}" for i in range(p)],
    )  # fmt: skip


def _highs() -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _parts(qp: QP, variables: list[Any], total: Callable[..., Any]) -> tuple[Any, list[Any]]:
    """The objective, and each row's name, lower side, sum and upper side."""
    Q, G = sp.coo_array(qp.Q), sp.lil_array(qp.G)
    cost = total(c * x for c, x in zip(qp.q.tolist(), variables, strict=True))
    if Q.nnz:
        entries = zip(Q.row, Q.col, Q.data.tolist(), strict=True)
        cost += total(value / 2 * variables[i] * variables[j] for i, j, value in entries)
    sums = [
        total(value * variables[j] for j, value in zip(columns, values, strict=True))
        for columns, values in zip(G.rows, G.data, strict=True)
    ]
    return cost, list(zip(qp.row_names, qp.lower.tolist(), sums, qp.upper.tolist(), strict=True))


def _one_sided(rows: list[Any]) -> Iterator[tuple[Any, str]]:
    for name, lower, row, upper in rows:
        if lower == upper:
            yield row == lower, name
            continue
        if lower > -np.inf:
            yield row >= lower, name
        if upper < np.inf:
            yield row <= upper, f"{name}_upper"


def _by_highspy(qp: QP, path: Path) -> None:
    duquad.write(qp, own := path.with_name("own.mps"))
    highs = _highs()
    highs.readModel(str(own))
    highs.writeModel(str(path))
    own.unlink()


def _by_gurobipy(qp: QP, path: Path) -> None:
    import gurobipy

    with gurobipy.Env(params={"OutputFlag": 0}) as quiet, gurobipy.Model(env=quiet) as problem:
        x = problem.addMVar(qp.n, qp.lb, qp.ub, name=qp.variable_names).tolist()
        cost, rows = _parts(qp, x, gurobipy.quicksum)
        problem.setObjective(cost)
        for constraint, name in _one_sided(rows):
            problem.addConstr(constraint, name)
        problem.write(str(path))


def _by_pyomo(qp: QP, path: Path) -> None:
    import pyomo.environ as pyomo

    problem = pyomo.ConcreteModel()
    problem.power = pyomo.Var(range(qp.n), bounds=lambda _, j: (qp.lb[j], qp.ub[j]))
    cost, rows = _parts(qp, list(problem.power.values()), pyomo.quicksum)
    problem.cost = pyomo.Objective(expr=cost)
    problem.balance = pyomo.Constraint(range(qp.p), rule=lambda _, i: rows[i][1:])
    problem.write(str(path), io_options={"symbolic_solver_labels": True})


def _by_pulp(qp: QP, path: Path) -> None:
    import pulp

    problem, tops = pulp.LpProblem(), [None if ub == np.inf else ub for ub in qp.ub.tolist()]
    x = list(map(pulp.LpVariable, qp.variable_names, qp.lb.tolist(), tops))
    problem.objective, rows = _parts(qp, x, pulp.lpSum)
    for constraint, name in _one_sided(rows):
        problem.addConstraint(constraint, name)
    (problem.writeLP if path.suffix == ".lp" else problem.writeMPS)(str(path))


def _by_linopy(qp: QP, path: Path) -> None:
    import linopy
    import xarray

    problem = linopy.Model()
    x = problem.add_variables(xarray.DataArray(qp.lb), xarray.DataArray(qp.ub), name="power")
    G = sp.csr_array(qp.G)
    counts = np.diff(G.indptr)
    # linopy pads each row's terms to one length, with the variable -1.
    is_term = np.arange(counts.max()) < counts[:, None]
    coefficients, columns = np.zeros(is_term.shape), np.full(is_term.shape, -1)
    coefficients[is_term], columns[is_term] = G.data, G.indices
    terms = {"coeffs": (("row", "_term"), coefficients), "vars": (("row", "_term"), columns)}
    sums = linopy.LinearExpression(xarray.Dataset(terms, {"row": range(qp.p)}), problem)
    for sign, sides in ((">=", qp.lower), ("<=", qp.upper)):
        kept = np.isfinite(sides)
        problem.add_constraints(sums.isel(row=kept), sign, sides[kept])
    cost = (x * qp.q).sum()
    problem.add_objective(cost + (x * x).sum() if qp.Q.nnz else cost)
    problem.to_file(path, progress=False)


# By the package that writes.
_WRITERS: dict[str, Callable[[QP, Path], None]] = {
    "duquad": duquad.write,
    "gurobipy": _by_gurobipy,
    "highspy": _by_highspy,
    "linopy": _by_linopy,
    "pulp": _by_pulp,
    "pyomo": _by_pyomo,
}


def files(folder: Path, n: int) -> Iterator[tuple[str, list[Path]]]:
    """The rows of the table, each with its files. Those that are in `folder` already stay."""

    def written(name: str, problem: Callable[[], QP], writer: Callable[[QP, Path], None]) -> Path:
        if not (folder / name).exists():
            writer(problem(), folder / name)
        return folder / name

    for suffix in _SUFFIXES:
        for tool, writer in _WRITERS.items():
            kinds = (False,) if tool == "pulp" else (False, True)
            if importlib.util.find_spec(tool):
                yield (
                    f"{suffix.upper()} by {tool}",
                    [
                        written(f"{tool}-{n}-{kind}.{suffix}", lambda k=kind: model(n, k), writer)
                        for kind in kinds
                    ],
                )
        yield (
            f"netlib as {suffix.upper()}",
            [
                written(f"{path.stem}.{suffix}", lambda path=path: duquad.read(path), _by_highspy)
                for path in sorted((public.DATA / "netlib").glob("*.mat"))
            ],
        )
    # HiGHS goes by the suffix.
    originals = sorted((public.DATA / "qps").glob("*.QPS"))
    for path in originals:
        (folder / f"{path.stem}.mps").write_bytes(path.read_bytes())
    yield "Maros-Meszaros as published", [folder / f"{path.stem}.mps" for path in originals]


def race(path: Path) -> tuple[float, float]:
    """duquad's median seconds, and the median of its time over HiGHS's in the same turn."""
    times: list[float] = []
    ratios: list[float] = []
    while len(times) < _TURNS or sum(times) < _SECONDS:
        highs = _highs()
        began = perf_counter()
        status = highs.readModel(str(path))
        between = perf_counter()
        qp = duquad.read(path)
        times.append(perf_counter() - between)
        ratios.append(times[-1] / (between - began))
        if status == highspy.HighsStatus.kError or qp.n != highs.getNumCol():
            raise RuntimeError(f"{path}: the two readers disagree")
    return statistics.median(times), statistics.median(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.reading", description=__doc__)
    parser.add_argument("--variables", type=int, default=10_000, help="of the tools' model")
    parser.add_argument("--folder", type=Path, help="keep the files here, for the next run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        table = [(title, paths) for title, paths in files(folder, options.variables) if paths]
        # The tools' own objects are not the reader's to collect.
        gc.collect()
        gc.freeze()
        print("| Files | Count | MB | duquad, ms | Ratio, geometric mean | Worst |")
        print("| --- | ---: | ---: | ---: | ---: | ---: |")
        for title, paths in table:
            times, ratios = zip(*map(race, paths), strict=True)
            megabytes = sum(path.stat().st_size for path in paths) / 1e6
            print(
                f"| {title} | {len(paths)} | {megabytes:.1f} | {1e3 * sum(times):,.0f} "
                f"| {statistics.geometric_mean(ratios):.2f} | {max(ratios):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
