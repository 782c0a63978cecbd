"""What the tests of the file formats share."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from duquad import QP, read
from profiling.problems.families import DATA

SAMPLES = Path(__file__).parents[1] / "data"
needs_public_data = pytest.mark.skipif(not DATA.exists(), reason="the public sets are absent")
inf = np.inf

SAVED_AS = {
    "plain": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: re.sub("(?i)band|north", "bänd", text).encode("cp1252"),
    "lower case": str.lower,
    "upper case": str.upper,
    "gzip": lambda text: gzip.compress(text.encode()),
    "blank lines": lambda text: text.replace("\n", "  \n \t\n"),
    "trailer": lambda text: text + "written on a Monday\n\x1a",
}


def sample():
    """The problem in data/free.qps, data/fixed.qps and data/sample.lp."""
    Q = np.zeros((6, 6))
    Q[:3, :3] = [[2, -1, 0], [-1, 4, 0], [0, 0, 1]]
    G = [
        [1, 1, 0, 0, 0, 0],
        [2, 0, 0, 0, 1, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0],
        [0, 0, -1, 0.5, 0, 0],
    ]
    return QP(
        Q,
        [1.5, -2, 0, 0, 0, 0],
        G,
        lower=[-inf, 1, 0.25, -1, -0.5, -1.5],
        upper=[4, 4, 0.25, 1, 2, 1000.5],
        lb=[0, -1, -inf, -inf, 0.75, 0],
        ub=[4, inf, inf, -0.5, 0.75, inf],
        constant=7,
    )


def changed(qp, **changes):
    return QP(**qp._arguments() | changes)


def assert_same(found, expected, rtol=0.0, atol=0.0):
    for name in ("Q", "G"):
        A, B = (sparse.csr_array(getattr(qp, name)) for qp in (found, expected))
        assert A.shape == B.shape, name
        assert not (abs(A - B) > rtol * abs(B)).nnz, name
    for name in ("q", "g", "lower", "upper", "lb", "ub", "constant"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol, atol, False, name
        )


def as_highs_reads(path):
    highspy = pytest.importorskip("highspy")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    model = highs.getModel()
    lp, H, A = model.lp_, model.hessian_, model.lp_.a_matrix_
    n, Q = lp.num_col_, None
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    if H.dim_:
        triangle = sparse.csc_array((H.value_, H.index_, H.start_), shape=(n, n))
        Q = sign * (triangle + sparse.tril(triangle, -1).T)
    return QP(
        Q,
        sign * np.array(lp.col_cost_),
        sparse.csc_array((A.value_, A.index_, A.start_), shape=(lp.num_row_, n)),
        lower=lp.row_lower_,
        upper=lp.row_upper_,
        lb=lp.col_lower_,
        ub=lp.col_upper_,
        constant=sign * lp.offset_,
    )


def parser(path, reader=read):
    """A function that stores text or bytes at `path`, and reads them."""

    def parse(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, **options)

    return parse
