"""The checks catch a wrong answer. Each test spoils one thing about a run that passes."""

from dataclasses import replace

import pytest

import bayes_tsm as tsm
from tests.combined import checks, routes, simulator
from tests.combined.checks import check
from tests.combined.features import Case
from tests.combined.limits import Refusal


def spoil(monkeypatch, name, change):
    genuine = getattr(tsm, name)
    monkeypatch.setattr(tsm, name, lambda *arguments, **keywords: change(genuine(*arguments, **keywords)))


def moved(result, **steps):
    design = {name: value + steps.get(name, 0) for name, value in result.design.items()}
    return replace(result, design=design, cost=10 + design["a"] ** 2 + design["b"] ** 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda result: moved(result, a=-0.06), "unsafe"),
        (lambda result: moved(result, a=0.5, b=-0.5), "too dear"),
        (lambda result: replace(result, beta={"g": 2.03}), "too high"),
        (lambda result: replace(result, beta={"g": float("nan")}), "too high"),
        (lambda result: replace(result, beta={"g": 1.97}), "too low"),
        (lambda result: replace(result, cost=17.9), "the cost is"),
        (lambda result: replace(result, calls=result.calls - 1), "calls reported"),
        (lambda result: replace(result, status="stalled"), "ended as 'stalled'"),
    ],
)
def test_a_wrong_result(change, message, monkeypatch, tmp_path):
    spoil(monkeypatch, "solve", change)
    with pytest.raises(AssertionError, match=message):
        check(Case("SORA"), tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": 2.1, "beta_interval": (2.07, 2.13)}, "too high"),
        ({"beta_interval": (1.0, 3.0)}, "too wide"),
        ({"converged": False}, "gave up"),
        ({"calls": 1}, "calls reported"),
    ],
)
def test_a_wrong_estimate(changes, message, monkeypatch, tmp_path):
    spoil(monkeypatch, "assess", lambda found: {"g": replace(found["g"], **changes)})
    with pytest.raises(AssertionError, match=message):
        check(Case("MonteCarlo"), tmp_path)


@pytest.mark.parametrize(
    ("feature", "design", "rule"),
    [
        ("Design", {"a": 4.1, "b": 2.0}, "the bounds of a"),
        ("Choice", {"a": 2.0, "b": 2.0}, "the list of entries"),
        ("Catalogue", {"a": 1.8, "weight": 5.29, "b": 2.0}, "the list of entries"),
        ("cheap constraint", {"a": 2.0, "b": 2.0}, "the constraint"),
    ],
)
def test_a_call_at_a_forbidden_design(feature, design, rule, tmp_path):
    run = routes.Run(Case(feature, "not vectorized"), tmp_path)
    with pytest.raises(AssertionError, match=rule), checks.step(run):
        simulator.simulate(run.case, run.log, ("g",), load=10.0, **design)


def test_a_journal_that_is_not_kept(monkeypatch, tmp_path):
    genuine = tsm.solve
    monkeypatch.setattr(tsm, "solve", lambda *arguments, journal, **keywords: genuine(*arguments, **keywords))
    with pytest.raises(AssertionError, match="resuming made"):
        check(Case("SORA", "journal"), tmp_path)


@pytest.mark.parametrize(
    ("features", "refusal", "error", "message"),
    [
        (("FORM", "Series"), None, tsm.ProblemError, "a system"),
        (("FORM", "Series"), Refusal("an array"), tsm.ProblemError, "a system"),
        (("FORM", "array"), Refusal("an array"), AssertionError, "only after 1 calls"),
        (("FORM", "Gumbel"), Refusal("Gumbel"), AssertionError, "it ran"),
    ],
)
def test_a_refusal_that_differs_from_the_table(features, refusal, error, message, monkeypatch, tmp_path):
    monkeypatch.setattr(checks, "REFUSED", {frozenset(features): refusal} if refusal else {})
    with pytest.raises(error, match=message):
        check(Case(*features), tmp_path)


@pytest.mark.parametrize(
    ("method", "page", "message"),
    [("Deterministic", checks.CONFIRMED, "passes a design"), ("SORA", "Not confirmed", "ignores its check")],
)
def test_a_wrong_verdict(method, page, message, monkeypatch, tmp_path):
    monkeypatch.setattr(tsm.report, "write_report", lambda problem, result, path, estimates: path.write_text(page))
    with pytest.raises(AssertionError, match=message):
        check(Case(method, "FORM", "report"), tmp_path)


def test_an_emulator_that_predicts_too_safe_a_margin(monkeypatch, tmp_path):
    genuine = tsm.Emulator.predict

    def flattering(self, inputs):
        return {name: replace(found, value=found.value + 0.3) for name, found in genuine(self, inputs).items()}

    monkeypatch.setattr(tsm.Emulator, "predict", flattering)
    with pytest.raises(AssertionError, match="wrong side"):
        check(Case("AdaptiveTSM", "emulator"), tmp_path)
