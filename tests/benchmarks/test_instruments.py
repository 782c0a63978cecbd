"""The parts of the profiling commands that read a tool's output or judge a time."""

import json
import struct

import pytest

from profiling import flame, gprof, regression
from profiling.kernels import gmon
from profiling.kernels.symbols import readable, readable_frame

KERNELS = "6duquad_8_kernels_"


@pytest.mark.parametrize(
    ("symbol", "name"),
    [
        (f"__pyx_f_{KERNELS}csr_product", "csr_product"),
        (f"__pyx_f_{KERNELS}6Matrix_product.part.0", "Matrix.product"),
        (f"__pyx_pw_{KERNELS}11PaperAscent_5advance", "PaperAscent.advance"),
        (f"__pyx_pw_{KERNELS}5blas_multiply", "blas_multiply"),
        (f"__pyx_pw_{KERNELS}4blas_multiply", "blas_multiply"),
        (f"__pyx_pw_{KERNELS}6Matrix_4rows_1__get__", "Matrix.rows"),
        (f"__pyx_fuse_0__pyx_f_{KERNELS}add_rows_loop", "add_rows_loop"),
        ("__pyx_f_6duquad_10_hot_loops_6linalg_6sparse_3LDL_factor", "LDL.factor"),
        ("__pyx_f_6duquad_10_hot_loops_7problem_8low_rank_add_normal", "add_normal"),
        ("duquad_dense_product_avx2", "dense_product_avx2"),
        ("__Pyx_PyObject_Call", "(Cython's glue)"),
    ],
)
def test_names(symbol, name):
    assert readable(symbol) == name


def test_gprof_table():
    flat = f"""
 time   seconds   seconds    calls  us/call  us/call  name
 75.00      3.00     3.00  1000000     3.00     3.00  __pyx_f_{KERNELS}csr_product
 25.00      4.00     1.00                             __pyx_pw_{KERNELS}11PaperAscent_5advance
"""
    table = gprof.table(gprof.parse(flat), solves=10)
    assert "| `csr_product` | 100,000 | 3.00 µs | 75.0% |" in table
    assert "| `PaperAscent.advance` |  |  | 25.0% |" in table
    assert table.endswith("**75.0%** |")


def test_flame_graph_names():
    box = "<title>_kernels_csr_product (matrix.pxi) (5 samples, 50.00%)</title><rect/><text x='1'/>"
    svg, shares = flame.tidy(box)
    assert shares == {"csr_product (matrix.pxi)": 50.0}
    assert svg.endswith("<text x='1'>csr_product (matrix.pxi)</text>")


@pytest.mark.parametrize(
    ("frame", "name"),
    [
        ("dense_mirror_lower (duquad/_hot_loops/linalg/sweep.pxi)", "mirror_lower (sweep.pxi)"),
        ("duquad_dense_product_avx2 (dense.pxi)", "dense_product_avx2 (dense.pxi)"),
        ("scalars_copy (duquad/_hot_loops/base/scalars.pxd)", "copy (scalars.pxd)"),
        ("Gram_invert_large (duquad/_hot_loops/schemes/gram.pxi)", "Gram.invert_large (gram.pxi)"),
        ("dense_solve (scipy/linalg/_basic.py)", "dense_solve (scipy/linalg/_basic.py)"),
    ],
)
def test_frames_of_any_module(frame, name):
    assert readable_frame(frame) == name


def test_a_record_is_cut_by_module():
    def record(low, high, samples, arcs):
        histogram = struct.pack("=BQQii16s", 0, low, high, len(samples), 100, b"seconds")
        calls = b"".join(struct.pack("=BQQi", 1, *arc) for arc in arcs)
        return bytes(20) + histogram + struct.pack(f"={len(samples)}H", *samples) + calls

    whole = record(100, 124, [0, 7, 0, 9, 0, 0], [(105, 106, 2), (106, 114, 3)])
    first, second, idle = (gmon.Span(at, at + 4, at + 8) for at in (500, 508, 516))
    assert gmon.excerpt(whole, 500, first) == record(0, 8, [0, 7], [(5, 6, 2)])
    assert gmon.excerpt(whole, 500, second) == record(0, 8, [0, 9], [(4, 6, 3)])
    assert gmon.excerpt(whole, 500, idle) is None


def test_only_a_lasting_slow_down_is_a_regression(tmp_path, monkeypatch):
    baseline = tmp_path / "baseline.json"
    baseline.write_text(json.dumps({"steady": 1.0, "noisy": 1.0, "slowed": 1.0}))
    runs = iter(
        [{"steady": 1.2, "noisy": 2, "slowed": 2}, {"noisy": 1, "slowed": 2}]
        + [{"slowed": 1.3}] * 4
    )
    monkeypatch.setattr(regression, "_least_times", lambda *_: next(runs))
    assert regression.check(tmp_path, baseline, [], 0.25) == ["slowed"]
