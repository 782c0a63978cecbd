"""The convergence plot draws what the history holds."""

import numpy as np
import pytest

from duquad import QP, plot_convergence, solve
from profiling.problems import families

Figure = pytest.importorskip("matplotlib.figure").Figure


def run(method):
    return solve(families.dense(8).qp(), method, variant="paper", eps=0.01, history=True)


def test_one_result_shows_its_three_residuals():
    result, ax = run("idfgm"), Figure().subplots()
    assert plot_convergence(result, ax) is ax
    assert [line.get_label() for line in ax.lines] == ["primal residual", "gap", "dual residual"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), [step.gap for step in result.history])


def test_several_results_get_a_colour_each_and_labels_stay_text(tmp_path):
    ax = plot_convergence({"$x^{$": run("idgm"), "fast": run("idfgm")}, Figure().subplots())
    assert len({line.get_color() for line in ax.lines}) == 2 and len(ax.lines) == 4
    ax.figure.savefig(tmp_path / "plot.png")


@pytest.mark.filterwarnings("error")
def test_residuals_that_are_all_zero(tmp_path):
    ax = plot_convergence([solve(QP([[1.0]], [0.0]), history=True)] * 2, Figure().subplots())
    ax.figure.savefig(tmp_path / "plot.png")
    assert ax.get_yscale() == "log"


def test_a_result_without_history_is_refused():
    with pytest.raises(ValueError, match="history=True"):
        plot_convergence(solve(QP([[1.0]], [1.0])))
