"""How far the certified outer iterations are above those that the same run really needs.

python -m profiling.overestimate
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from duquad import QP, Certificate, Progress, certify, solve

from .problems import families

PAIRS = [("idgm", "last"), ("idgm", "average"), ("idfgm", "last"), ("idfgm", "average")]
EPS = 0.01


def optimum(qp: QP) -> float:
    result = solve(qp, eps=1e-9, eps_rel=1e-9)
    if not result.success:
        raise RuntimeError(result.message)
    return result.objective


def _error(qp: QP, f_star: float, progress: Progress) -> float:
    rows = qp.G @ progress.x + qp.g
    violation = np.linalg.norm(rows - rows.clip(qp.lower, qp.upper))
    return max(abs(progress.objective - f_star), float(violation))


def errors(certificate: Certificate, f_star: float, steps: int, goal: float = 0.0) -> np.ndarray:
    """The ε of Definition 1 at each iterate of the certified run, until `goal` or `steps`."""
    seen: list[float] = []

    def watch(progress: Progress) -> bool:
        seen.append(_error(certificate.problem, f_star, progress))
        return len(seen) == steps or seen[-1] <= goal

    certificate.solve(callback=watch)
    return np.array(seen)


def first_slater_radius(qp: QP) -> float:
    """R_d with none of the refinements: the bound d(0), and the feasible point deepest inside."""
    depth = 1.0 * qp.G.any(axis=1, keepdims=True)
    deepest = QP(
        np.diag(np.r_[np.full(qp.n, 1e-6), 0.0]),  # of equally deep points, the nearest
        np.r_[np.zeros(qp.n), -1.0],
        np.block([[qp.G, depth], [-qp.G, depth]]),
        upper=np.r_[qp.upper - qp.g, qp.g - qp.lower],
        lb=np.r_[qp.lb, 0.0],
        ub=np.r_[qp.ub, 1.0],
    )
    return radius_at(qp, solve(deepest).x[:-1], optimum(QP(qp.Q, qp.q, lb=qp.lb, ub=qp.ub)))


def radius_at(qp: QP, x: Any, floor: float) -> float:
    rows = qp.G @ x + qp.g
    slack = np.minimum(qp.upper - rows, rows - qp.lower)[qp.G.any(axis=1)].min()
    return float(x @ (qp.Q @ x / 2 + qp.q) - floor) / slack


def problems() -> dict[str, QP]:
    case, rng = families.dense(50), np.random.default_rng(0)
    rows, columns = 10 ** rng.uniform(-1, 1, 75), 10 ** rng.uniform(-1, 1, 50)
    uneven = replace(
        case,
        Q=columns[:, None] * case.Q * columns,
        q=columns * case.q,
        G=rows[:, None] * case.G * columns,
        upper=rows * case.upper,
        lb=case.lb / columns,
        ub=case.ub / columns,
    )
    found = {
        "dense 10": families.dense(10).qp(),
        "dense 50": case.qp(),
        "dense 50, badly scaled": uneven.qp(),
    }
    if "LIPMWALK0" in families.robotics_names():
        found["LIPMWALK0"] = families.robotics("LIPMWALK0").qp()
    return found


def _row(*cells: Any) -> None:
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")


def main() -> None:
    print(f"Certified outer iterations at eps = {EPS} / those until the point is first that good")
    _row("problem", *(f"{method.upper()}, {iterate}" for method, iterate in PAIRS))
    for name, qp in problems().items():
        cells, f_star = [], optimum(qp)
        for pair in PAIRS:
            certificate = certify(qp, EPS, *pair)
            seen = errors(certificate, f_star, 100_000, goal=EPS)
            sign, certified = "" if seen[-1] <= EPS else ">", certificate.outer_iterations
            cells.append(f"{certified:.3g} / {sign}{seen.size} = {certified / seen.size:.3g}")
        _row(name, *cells)
    print("\nCertified outer iterations of IDFGM in the average iterate")
    _row("problem", "deepest point", "best point", "and enclosure", "and scaling")
    for name, qp in problems().items():
        plain = certify(qp, EPS, scale=False)
        by_slack = radius_at(qp, plain.slater_point, optimum(qp))
        certificates = (
            certify(qp, EPS, dual_radius=first_slater_radius(qp), scale=False),
            certify(qp, EPS, dual_radius=by_slack, scale=False),
            plain,
            certify(qp, EPS),
        )
        _row(name, *(f"{certificate.outer_iterations:,}" for certificate in certificates))


if __name__ == "__main__":
    main()
