import json
import sys

import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.models.template import Template

X = (np.arange(60) + 0.5) / 60
LEVER = (1 - X) / 60


def moment(q):
    """At the root of a cantilever under the load q."""
    return q @ LEVER


def moment_std(length):
    return 0.3 * np.sqrt(LEVER @ np.exp(-(((X[:, None] - X) / length) ** 2)) @ LEVER)


def cantilever(response=lambda W, q: W - moment(q), length=0.3, **field):
    load = tsm.RandomField(X, **{"mean": 1, "std": 0.3, "length": length} | field)
    return tsm.Problem({"W": tsm.Design(0.4, 2), "q": load}, lambda W: W, {"g": tsm.LimitState(response, beta=3)})


@pytest.mark.parametrize("method", [None, tsm.DoubleLoop(samples=2**14, starts=1), tsm.SORA()])
def test_a_linear_functional_gets_its_closed_form_and_its_importance_along_the_field(method):
    result = tsm.solve(cantilever(), method)
    assert result.cost == pytest.approx(0.5 + 3 * moment_std(0.3), rel=0.005)
    assert result.importance == {"g": {"q": pytest.approx(1)}}
    departure = np.exp(-(((X[:, None] - X) / 0.3) ** 2)) @ LEVER
    np.testing.assert_allclose(result.field_importance["g"]["q"], departure**2 / (departure**2).sum(), atol=0.003)
    assert 0.99 < result.variance_kept["q"] < 1
    assert "of its variance" in str(result)


def test_many_terms_take_few_calls_for_each():
    problem = cantilever(lambda W, q: np.log(W / moment(q)), 0.05, std=0.1, distribution="lognormal")
    estimate = tsm.assess(problem, {"W": 0.55}, tsm.ActiveLearning())["g"]
    assert problem.variables["q"].terms > 24
    assert estimate.calls < 4 * problem.variables["q"].terms
    assert estimate.beta == pytest.approx(
        tsm.assess(problem, {"W": 0.55}, tsm.ImportanceSampling())["g"].beta, abs=0.04
    )


def test_a_journal_holds_the_values_and_serves_only_fields_that_can_give_them(tmp_path):
    journal = tmp_path / "journal"
    study = tsm.Study(cantilever(tsm.Model(None, inputs=["W", "q"])), journal=journal)
    while requests := study.ask():
        for request in requests:
            study.tell(request.number, request.inputs["W"] - moment(request.inputs["q"]))
    calls = [json.loads(line) for line in journal.read_text().splitlines() if '"outputs": {' in line]
    last = calls[study.result().history[-1].calls - 1]  # later calls have dropped terms, which the emulator lacks
    assert last["outputs"]["g"] == pytest.approx(last["inputs"]["W"] - moment(np.array(last["inputs"]["q"])))
    assert tsm.solve(cantilever(), journal=journal).history == study.result().history
    assert tsm.solve(cantilever(length=0.5), journal=journal).reused_calls == 1  # the call at the means
    wider = tsm.solve(cantilever(std=0.35), journal=journal)
    assert study.result().history[-1].calls < wider.reused_calls < study.result().calls  # not those with further terms
    assert wider.cost == pytest.approx(0.5 + 3.5 * moment_std(0.3), rel=0.005)
    prediction = tsm.emulator(cantilever(std=0.35), wider).predict(last["inputs"])["g"]
    assert prediction.value == pytest.approx(last["outputs"]["g"], abs=1e-6)


def test_the_mean_of_a_field_may_be_designed(tmp_path):
    strength = tsm.RandomField(X, mean=tsm.Design(0.5, 4), std=0.3, length=0.3)
    problem = tsm.Problem({"f": strength}, lambda f: f, {"g": tsm.LimitState(lambda f: moment(f) - 0.5, beta=3)})
    result = tsm.solve(problem, journal=tmp_path / "journal")
    assert result.design["f"] == pytest.approx(1 + 6 * moment_std(0.3), rel=0.005)
    check = tsm.assess(problem, result.design, tsm.ActiveLearning(), journal=tmp_path / "journal")["g"]
    assert check.beta == pytest.approx(3, abs=0.04)


def test_a_command_gets_the_field(tmp_path):
    (tmp_path / "deck.txt").write_text("{{W}}\n{{q}}\n")
    script = "W, *q = map(float, open('deck.txt')); print('g', W - sum(v * (59.5 - i) for i, v in enumerate(q)) / 3600)"
    model = tsm.CommandModel(
        [sys.executable, "-S", "-c", script], template=tmp_path / "deck.txt", outputs={"g": ("solver.log", r"g (\S+)")}
    )
    estimate = tsm.assess(cantilever(model["g"]), {"W": 0.8}, tsm.FORM())["g"]
    assert estimate.beta == pytest.approx(0.3 / moment_std(0.3), rel=0.002)


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("E = {{E:.1f}};\n", "E = 1.5 2.0 3.0;\n"),
        ("*A\r\n  {{E}}\r\n*B", "*A\r\n  1.5\r\n  2\r\n  3\r\n*B"),
        ("{{#:3d}}, {{E}}, {{t}}", "  1, 1.5, 7\n  2, 2, 7\n  3, 3, 7"),
        ("{{E[0]}} {{E[2]}}\n", "1.5 3\n"),
    ],
)
def test_a_template_writes_a_field_in_a_row_in_lines_or_by_point(tmp_path, text, filled):
    (tmp_path / "deck").write_bytes(text.encode())
    template = Template.read(tmp_path / "deck", None)
    assert template.filled({"E": np.array([1.5, 2, 3]), "t": 7.0}).decode() == filled
    assert set(template.names) <= {"E", "t"}


@pytest.mark.parametrize("text", ["{{E[3]}}", "{{t[0]}}", "{{#}} {{t}}"])
def test_a_template_that_does_not_fit_the_field_stops_the_run(tmp_path, text):
    (tmp_path / "deck").write_text(text)
    with pytest.raises(tsm.ProblemError, match="cannot fill in"):
        Template.read(tmp_path / "deck", None).filled({"E": np.ones(3), "t": 7.0})


def test_too_many_terms_for_a_surrogate_are_refused():
    rough = tsm.RandomField(np.linspace(0, 1, 300), mean=1, std=0.3, length=0.02, correlation="exponential")
    problem = tsm.Problem({"q": rough}, None, {"g": tsm.LimitState(lambda q: 2 - q.mean(-1))})
    with pytest.raises(tsm.ProblemError, match=r"at most 128.*'q'.*terms"):
        tsm.assess(problem, {}, tsm.ActiveLearning())
