import dataclasses
import html
import io
import math
import re

import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.report import sweep
from bayes_tsm.report.verification import BELOW, CONFIRMED, UNKNOWN, verdict
from tests.helpers import Counter, capacity, varying_scatter

AWKWARD = "_<script>$\\frac{$ & \x1b[2J"


@pytest.fixture(scope="module")
def result():
    return tsm.solve(varying_scatter())


def test_convergence_ends_at_the_result(result):
    cost, beta = tsm.report.plot_convergence(result).axes
    assert cost.lines[0].get_ydata()[-1] == result.cost
    assert beta.lines[-1].get_ydata()[-1] == result.beta["g"]
    assert tuple(beta.collections[0].get_segments()[-1][:, 1]) == result.beta_interval["g"]


def test_the_design_space_shows_the_limit_state_its_threshold_and_the_calls(result):
    (panel,) = tsm.report.plot_design_space(varying_scatter(), result).axes
    limit, threshold = (contours.get_paths()[0].vertices.sum(1) for contours in panel.collections[:2])
    np.testing.assert_allclose(limit, 3, atol=1e-3)
    np.testing.assert_allclose(threshold, sum(result.design.values()), atol=1e-3)
    assert len(panel.lines[0].get_xdata()) == result.calls


def test_a_step_without_an_interval_does_not_look_certain(result):
    rough = dataclasses.replace(result.history[0], calls=1, beta=result.beta, beta_interval={"g": None})
    precise = dataclasses.replace(rough, calls=2, beta_interval=result.beta_interval)
    _, panel = tsm.report.plot_convergence(dataclasses.replace(result, history=(rough, precise))).axes
    (marked,) = (line for line in panel.lines if line.get_label() == "no interval")
    assert list(marked.get_xdata()) == [1]


def test_calls_of_a_model_that_reads_one_axis_stand_along_that_axis():
    variables = {"a": tsm.Normal(mean=tsm.Design(0, 9), std=1), "b": tsm.Normal(mean=tsm.Design(20, 29), std=1)}
    states = {"a": tsm.LimitState(lambda a: a - 2, beta=2), "b": tsm.LimitState(lambda b: b - 22, beta=2)}
    problem = tsm.Problem(variables, lambda a, b: a + b, states)
    result = tsm.solve(problem)
    (panel,) = tsm.report.plot_design_space(problem, result).axes
    of_a, of_b = result.training_sets
    assert tuple(panel.lines[0].get_xdata()) == of_a.inputs["a"]
    assert tuple(panel.lines[1].get_ydata()) == of_b.inputs["b"]


def test_leave_one_out_of_an_exact_fit_lies_on_the_diagonal(result):
    (panel,) = tsm.report.plot_leave_one_out(result).axes
    np.testing.assert_allclose(*panel.lines[1].get_data(), atol=1e-6)


def test_importance_bars_are_the_shares():
    (panel,) = tsm.report.plot_importance(tsm.solve(capacity(lambda R, S: R - 2 * S), tsm.SORA())).axes
    assert [bar.get_width() for bar in panel.patches] == pytest.approx([0.8, 0.2])
    assert [tick.get_text() for tick in panel.get_yticklabels()] == ["S", "R"]


@pytest.mark.parametrize("method", [tsm.AdaptiveTSM(), tsm.PMA()], ids=["adaptive", "pma"])
def test_the_report_stands_alone_keeps_names_as_text_and_calls_no_model(method, tmp_path):
    counter = Counter()
    variables = {AWKWARD: tsm.Normal(mean=tsm.Design(0, 9), std=1)}
    state = tsm.LimitState(counter(lambda **x: x[AWKWARD]), lower=2, beta=3)
    problem = tsm.Problem(variables, lambda **x: x[AWKWARD], {AWKWARD: state})
    result = tsm.solve(problem, method)
    tsm.report.write_report(problem, result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert counter.calls == result.calls
    assert "<script>" not in page
    assert "_<script>$\\frac{$ & \\x1b[2J) < 2" in html.unescape(page)
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * (4 if result.training_sets else 3)


def test_a_result_of_another_problem_or_without_a_surrogate_is_refused(result):
    with pytest.raises(tsm.ProblemError, match="another problem"):
        tsm.report.plot_design_space(capacity(), result)
    with pytest.raises(tsm.ProblemError, match="no design variable"):
        tsm.report.plot_design_space(varying_scatter(), result, axes=["a", "u"])
    with pytest.raises(tsm.ProblemError, match="no surrogate"):
        tsm.report.plot_leave_one_out(dataclasses.replace(result, training_sets=()))


def test_names_stay_text_in_a_sweeps_summary(result, tmp_path):
    groups = {"=cmd|" + AWKWARD: [result, None]}
    sweep.write_csv(groups, tmp_path / "summary.csv")
    assert (tmp_path / "summary.csv").read_text().splitlines()[1].startswith("'=cmd|")
    assert "=cmd\\|\\_\\<script\\>\\$" in sweep.markdown(groups)
    sweep.plot_sweep(groups).savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("beta", "interval", "expected"),
    [
        (2.99, (2.97, 3.01), CONFIRMED),
        (3.0, None, CONFIRMED),
        (2.8, (2.7, 2.9), BELOW),
        (3.1, (2.5, 3.9), UNKNOWN),
        (1.9, (1.9, math.inf), UNKNOWN),
        (math.nan, None, UNKNOWN),
    ],
)
def test_only_a_narrow_estimate_confirms_a_design(beta, interval, expected):
    assert verdict(tsm.Estimate(beta=beta, pf=0.0, beta_interval=interval), target=3) == expected
