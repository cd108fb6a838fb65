import dataclasses
import html
import math
import re

import pyro
import pyro.distributions as dist
import pytest

import bayes_tsm as tsm
from bayes_tsm.report.belonging import Standing, standing_of
from bayes_tsm.report.verification import UNKNOWN, Check, check_of, judge, verdict
from tests.helpers import Counter, capacity


def stated(load=2, family=tsm.Normal, std=1, top=20, c=1, rho=0.2, beta=3, lower=None, price=1, least=1, wind=1, k=1):
    variables = {"R": tsm.Normal(mean=tsm.Design(0, top), std=1), "S": family(mean=load, std=std), "c": c}
    states = {
        "g": tsm.LimitState(lambda R, S, c: R - k * c * S, lower=lower, beta=beta),
        "h": tsm.LimitState(lambda R, W: R - W, beta=1),
    }
    constraints = {} if least is None else {"least": lambda R: R - least}

    def program():
        pyro.sample("W", dist.Normal(0.0, wind))

    return tsm.Problem(variables, lambda R: price * R, states, constraints, {("R", "S"): rho}, program)


@pytest.fixture(scope="module")
def result():
    return tsm.solve(stated(), tsm.SORA())


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_tsm.report.page._figure", lambda title, plot: "")

    def written(problem, result, *verification, **options):
        tsm.report.write_report(problem, result, tmp_path / "report.html", *verification, **options)
        return html.unescape((tmp_path / "report.html").read_text())

    return written


def banner(text):
    (found,) = re.findall(r'class="(good|bad)"><b>Verdict: (.*?)</b>', text)
    return found


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"load": 2.000001}, "variable 'S'"),
        ({"family": tsm.Gumbel}, "variable 'S'"),
        ({"std": 1.1}, "variable 'S'"),
        ({"top": 19}, "variable 'R', the cost"),
        ({"c": 1.1}, "variable 'c'"),
        ({"wind": 2}, "variable 'W'"),
        ({"rho": -0.2}, "the correlation of 'R' and 'S'"),
        ({"rho": 0}, "the correlation of 'R' and 'S'"),
        ({"beta": 3.1}, "the target of 'g'"),
        ({"lower": 0.1}, "limit state 'g'"),
        ({"price": 2}, "the cost"),
        ({"least": 9}, "constraint 'least'"),
        ({"least": None}, "constraint 'least'"),
    ],
    ids=str,
)
def test_a_result_of_a_problem_stated_otherwise_is_refused_with_the_difference(result, page, change, named):
    with pytest.raises(tsm.ProblemError, match=f"another problem, which differs in {named}"):
        page(stated(**change), result)


def test_the_same_problem_in_other_words_is_the_same(result):
    assert standing_of(result, stated(load=2.0 + 1e-14, top=20.0, lower=0)) == Standing()


def test_a_series_system_is_not_a_parallel_one():
    members = [tsm.LimitState(lambda R, S: R - S), tsm.LimitState(lambda R: R - 1)]
    series, parallel = (capacity(limit_states={"g": kind(members, beta=2)}) for kind in (tsm.Series, tsm.Parallel))
    with pytest.raises(tsm.ProblemError, match="limit state 'g'"):
        standing_of(tsm.solve(parallel, tsm.DoubleLoop(samples=2048, starts=1)), series)


def test_a_result_that_cannot_prove_its_problem_is_confirmed_only_by_a_whole_check(result, page):
    assert banner(page(stated(), result)) == ("good", "Converged, not verified")
    for problem, doubtful in ((stated(k=1.0001), result), (stated(), dataclasses.replace(result, origin=None))):
        check = tsm.assess(problem, result.design, tsm.FORM())
        assert banner(page(problem, doubtful)) == ("bad", "Not confirmed")
        assert banner(page(problem, doubtful, {"h": check["h"]})) == ("bad", "Not confirmed")
        assert banner(page(problem, doubtful, check)) == ("good", "Confirmed on the true model")


def test_no_check_confirms_a_design_that_breaks_a_constraint_or_a_bound(result, page):
    old, check = dataclasses.replace(result, origin=None), tsm.assess(stated(), result.design, tsm.FORM())
    assert banner(page(stated(least=9), old, check)) == banner(page(stated(top=5), old, check)) == ("bad", "Not safe")
    with pytest.raises(tsm.ProblemError, match="the target of 'g'"):
        page(stated(beta=4), old, check)


def test_a_design_that_was_edited_loses_its_standing(result, page):
    assert "has been edited" in page(stated(), dataclasses.replace(result, design={"R": 5.0}))


def test_a_check_of_another_design_is_refused(result, page):
    with pytest.raises(tsm.ProblemError, match="not at the result's design"):
        page(stated(), result, tsm.assess(stated(), {"R": 7}, tsm.FORM()))


@pytest.mark.parametrize(
    ("status", "converged", "beta", "title"),
    [
        ("converged", True, 2.5, "Not safe"),
        ("converged", True, math.nan, "Not confirmed"),
        ("deterministic", True, None, "Not safe"),
        ("uncertain", True, None, "Not confirmed"),
        ("uncertain", True, 3.0, "Confirmed on the true model"),
        ("budget", False, 3.0, "Not confirmed"),
    ],
)
def test_the_verdict_follows_the_status_and_the_check(result, status, converged, beta, title):
    check = beta and Check("any", dict.fromkeys("gh", tsm.Estimate(beta=beta, pf=0.0)))
    judgement = judge(dataclasses.replace(result, status=status, converged=converged), Standing(), check)
    assert (judgement.title, judgement.passed) == (title, title.startswith("Confirmed"))


def test_a_search_that_gave_up_confirms_nothing():
    assert verdict(tsm.Estimate(beta=3.45, pf=0.0, converged=False), 3) == UNKNOWN


def test_the_report_gives_the_units_and_the_method_of_verification(result, page):
    check = tsm.assess(stated(), result.design, tsm.FORM(step=0.01), seed=4)
    text = page(stated(), result, check, units={"R": "kN", "g": "MN", "cost": "EUR"})
    for words in ("R [kN]", "< 0 MN", f"cost {result.cost:.6g} EUR", "FORM(step=0.01), seed 4"):
        assert words in text
    with pytest.raises(tsm.ProblemError, match="did you mean 'R'"):
        page(stated(), result, units={"r": "kN"})


def test_a_check_of_another_model_confirms_nothing(result, page):
    checked = tsm.assess(stated(), result.design, tsm.FORM())
    assert banner(page(stated(), result, checked)) == ("good", "Confirmed on the true model")
    text = page(stated(k=1.6), result, checked)
    assert (banner(text), "the model of 'g' differs in k" in text) == (("bad", "Not confirmed"), True)
    milder = tsm.assess(stated(k=0.5), result.design, tsm.FORM())
    assert banner(page(stated(), result, milder)) == ("bad", "Not confirmed")
    assert check_of(result, milder).unfinished
    assert not check_of(result, checked).unfinished


def test_a_counter_does_not_make_another_model_and_the_checks_calls_are_listed(page):
    counter = Counter()
    problem = capacity(counter(lambda R, S: R - S))
    solved = tsm.solve(problem, tsm.SORA())
    checked = tsm.assess(problem, solved.design, tsm.FORM())
    made = counter.calls - solved.calls
    tsm.assess(problem, solved.design, tsm.FORM())
    text = page(problem, solved, checked)
    assert banner(text) == ("good", "Confirmed on the true model")
    assert text.partition("The calls of the check")[2].count("<tr>") == 1 + made


@pytest.mark.parametrize("change", [{"load": 1}, {"c": 0.5}, {"rho": 0.6}, {"lower": -1}, {"wind": 0.5}], ids=str)
def test_a_check_under_other_variables_or_bounds_confirms_nothing(result, page, change):
    text = page(stated(), result, tsm.assess(stated(**change), result.design, tsm.FORM()))
    assert banner(text) == ("bad", "Not confirmed")
    assert "was assessed with another" in text


def test_a_check_of_the_same_problem_with_another_target_and_cost_does_confirm(result, page):
    text = page(stated(), result, tsm.assess(stated(beta=2, price=3), result.design, tsm.FORM()))
    assert banner(text) == ("good", "Confirmed on the true model")


def test_the_last_value_of_a_run_that_no_audit_has_tested_confirms_nothing():
    with pytest.warns(tsm.ReliabilityWarning, match="ran out"):
        estimate = tsm.assess(capacity(), {"R": 7}, tsm.ActiveLearning(max_calls=5))["g"]
    assert estimate.beta_interval[0] > 3
    assert verdict(estimate, 3) == UNKNOWN


def test_the_report_says_what_certify_assumes(result, page):
    text = page(stated(), result, tsm.assess(stated(), result.design, tsm.Certify()))
    assert banner(text) == ("good", "Confirmed on the true model")
    assert "assumes that no failures lie beyond it" in text
