"""Lists, arrays, fields, simulated costs and fronts in the figures and on the page."""

import html
import io
import math
from dataclasses import replace

import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.report.belonging import Standing, standing_of
from bayes_tsm.report.verification import Check, judge
from tests import engineering
from tests.report import features


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_tsm.report.page._figure", lambda title, plot: "")

    def written(problem, result, *verification):
        tsm.report.write_report(problem, result, tmp_path / "report.html", *verification)
        return html.unescape((tmp_path / "report.html").read_text())

    return written


@pytest.fixture(scope="module")
def front():
    return tsm.front(features.listed(), [3, 2, 2.1])


@pytest.fixture(scope="module")
def simulated():
    return tsm.solve(features.simulated())


def finding(beta):
    return {"g": tsm.Estimate(beta=beta, pf=0.0)}


def drawn(panel, **properties):
    lines = [line for line in panel.lines if all(getattr(line, f"get_{k}")() == v for k, v in properties.items())]
    return [tuple(point) for line in lines for point in line.get_xydata().tolist()]


def test_the_front_shows_each_point_its_interval_and_its_row(front):
    figure = tsm.report.plot_front(front, [finding(2.5), None, None], unit="kg")
    (panel,), (high, low, twin) = figure.axes, front
    assert drawn(panel, label="meets its target") == [(low.beta["g"], 5), (twin.beta["g"], 5)]
    assert drawn(panel, label="not confirmed") == [(high.beta["g"], 7)]
    assert drawn(panel, label="check on the true model") == [(2.5, 7)]
    assert drawn(panel, label="target") == [(2, 5), (2.1, 5), (3, 7)]
    assert tuple(panel.collections[-1].get_segments()[-1][:, 0]) == high.beta_interval["g"]
    assert [text.get_text() for text in panel.texts] == ["S", "=L"]
    assert panel.get_ylabel() == "cost [kg]"


def test_a_point_that_did_not_converge_is_marked_also_without_an_index(front):
    lost = replace(front[0], status="stopped", converged=False, beta={"g": math.nan}, beta_interval={"g": None})
    figure = tsm.report.plot_front([lost])
    assert drawn(figure.axes[0], label="not confirmed") == [(3, 7)]
    figure.savefig(io.BytesIO(), dpi=20)


def test_what_is_no_front_is_refused(front):
    other = replace(front[0], design={"x": 1.0})
    for arguments, message in [
        ([front[0]], "a list of results"),
        ([[front[0], other]], "different problems"),
        ([front, [None]], "each of the 3 results"),
    ]:
        with pytest.raises(tsm.ProblemError, match=message):
            tsm.report.plot_front(*arguments)


def test_the_page_names_the_row_lists_the_others_and_tells_the_targets_apart(front, page):
    text = page(features.listed(), front[1], finding(2.1))
    facts = ["row S of catalogue bar", ">5</td><td>chosen", "<td>XL</td>", "g 2.000 in place of 3.000"]
    assert [fact for fact in [*facts, "beta solved for", "meets lowered target"] if fact not in text] == []
    assert 'class="bad"><b>Verdict: Below the stated targets' in text
    assert "Verdict: Not safe" in page(features.listed(), front[1], finding(1.5))


def test_a_design_that_was_edited_off_its_list_is_not_safe(front, page):
    text = page(features.listed(), replace(front[0], design={"R": 7.5}), finding(3.9))
    assert "Not safe</b>\n<br>The design breaks the list of 'bar'" in text


def test_costs_are_compared_only_under_the_same_targets(front):
    truth = {"true_beta": lambda design: {"g": (design["R"] - 2) / 2**0.5}}
    runs = tsm.report.compare(features.listed(), {"front": front}, **truth).runs
    assert runs[["choice.bar", "reference_cost"]].to_numpy().tolist() == [["=L", 7], ["S", 5], ["S", 5]]
    assert list(runs["beta_error"]) == pytest.approx([5 / 2**0.5 - 3, 3 / 2**0.5 - 2, 3 / 2**0.5 - 2.1])


def test_under_a_cost_of_failure_a_check_must_bear_out_more_than_the_floor(front):
    result = replace(front[0], expected_failure_cost=0.2)  # its beta is 3.54, over a floor of 3
    titles = [judge(result, Standing(), Check("any", finding(beta))).title for beta in (3.52, 3.2, 2.5)]
    assert titles == ["Confirmed on the true model", "Not confirmed", "Not safe"]


def test_entries_are_points_coloured_as_the_closed_form_says():
    choices = tsm.Choice(engineering.WIDTHS), tsm.Choice(engineering.DEPTHS)
    problem = engineering.beam(*choices, response=lambda b, h, M, f: 1 + (M - f + 4 - b - 1.1 * h) / 10)
    with pytest.warns(tsm.ReliabilityWarning):  # no entry reaches the target, which does not matter here
        result = tsm.solve(problem, tsm.AdaptiveTSM(max_calls=14))
    panel = tsm.report.plot_design_space(problem, result).axes[0]
    pairs = {(b, h) for b in engineering.WIDTHS for h in engineering.DEPTHS}
    assert set(drawn(panel, marker="o")) == pairs
    assert set(drawn(panel, color="C3")) == {(b, h) for b, h in pairs if b + 1.1 * h < 4}
    assert not panel.collections
    (line,) = tsm.report.plot_design_space(problem, result, axes=["h"]).axes
    assert [h for h, _ in drawn(line, marker="o", linestyle="None")] == engineering.DEPTHS


def test_two_properties_of_a_catalogue_show_only_its_rows():
    rows = {"thin": (1.0, 2.0), "deep": (1.2, 3.3), "wide": (2.5, 2.4)}
    section = tsm.Catalogue({label: {"b": b, "h": h} for label, (b, h) in rows.items()})
    problem = engineering.beam(section["b"], section["h"])
    result = tsm.solve(problem, tsm.DoubleLoop(samples=2048, starts=1))
    (panel,) = tsm.report.plot_design_space(problem, result).axes
    assert {text.get_text(): text.xy for text in panel.texts} == rows
    assert set(drawn(panel, marker="o")) == set(rows.values())


def test_the_page_gives_an_arrays_bounds_and_simulated_values_without_a_call(simulated, page):
    before, text = len(features.calls), page(features.simulated(), simulated)
    facts = [
        "any entry of excess(R, S) > its own bound",
        ">0</td><td>critical",
        "least margin of g",
        "mass(R, S), from a call",
    ]
    assert [fact for fact in [*facts, f">{30 - simulated.design['R']:.6g}<"] if fact not in text] == []
    titles = [panel.get_title() for panel in tsm.report.plot_leave_one_out(simulated).axes]
    assert sorted(titles) == ["constraint 'room'", "g (entry 1)", "the cost"]
    sizes, margins = tsm.report.plot_design_space(features.simulated(), simulated).axes[0].lines[0].get_data()
    np.testing.assert_allclose(margins, sizes - 2, atol=1e-3)
    assert len(features.calls) == before


def test_no_check_vouches_for_a_simulated_constraint_of_another_model_or_design(simulated):
    changed = features.simulated(lambda R, S: features.solver(R, S) | {"room": 1 - R})
    for problem, result in ((changed, simulated), (features.simulated(), replace(simulated, design={"R": 7.0}))):
        judgement = judge(result, standing_of(result, problem), Check("any", finding(3.5)))
        assert judgement.title == "Not confirmed"
        assert judgement.reasons[0].startswith("No check covers constraint 'room'")


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_fields_importance_follows_its_covariance_with_the_point_that_is_read(dimensions):
    points = np.random.default_rng(0).uniform(size=(30, dimensions))
    squares = np.exp(-np.square(points - points[0]).sum(-1)) ** 2
    problem = features.ground(points, terms=30)
    panel = tsm.report.plot_field_importance(problem, tsm.solve(problem, tsm.SORA())).axes[0]
    if dimensions == 1:
        (x, shares), order = panel.lines[0].get_data(), points[:, 0].argsort()
    else:
        (dots,), order = panel.collections, squares.argsort()
        x, shares = dots.get_offsets()[:, 0], dots.get_array()
    assert (panel.name == "3d", list(x)) == (dimensions == 3, list(points[order, 0]))
    np.testing.assert_allclose(shares, 100 * squares[order] / squares.sum(), atol=1e-3)


def test_the_page_shows_a_field_as_one_variable_and_says_what_is_left_out(page, front):
    problem = features.ground()
    text = page(problem, result := tsm.solve(problem))
    left_out = f"keep {result.variance_kept['S']:.1%} of its variance"
    assert [fact for fact in ("RandomField(21 points", "greatest S", left_out) if fact not in text] == []
    assert "(term 1)" not in text
    with pytest.raises(tsm.ProblemError, match="no importance of a random field"):
        tsm.report.plot_field_importance(features.listed(), front[0])
