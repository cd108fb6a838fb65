from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayes_tsm as tsm
from bayes_tsm.estimators.planning import planned_calls
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.problem.problem import compiled
from tests.helpers import SQRT2, Counter, capacity, column_beta

DESIGN = {"R": 2 + 3 * SQRT2}


@pytest.mark.parametrize("method", [tsm.MonteCarlo(3000), tsm.SORM(), tsm.ActiveLearning(tolerance=0.1)], ids=str)
def test_a_journal_answers_the_same_analysis_again(method, tmp_path):
    counter = Counter()
    problem = capacity(counter(lambda R, S: R - S))
    first, again = (tsm.assess(problem, {"R": 4}, method, journal=tmp_path / "runs") for _ in range(2))
    assert first == again
    assert first["g"].calls == counter.calls
    assert first["g"].beta == pytest.approx(SQRT2, abs=0.1)


def test_an_analysis_on_the_journal_of_a_broken_off_solve_does_not_disturb_it(tmp_path):
    counter, journal, method = Counter(), tmp_path / "runs", tsm.AdaptiveTSM(tolerance=0.1)
    problem = capacity(counter(lambda R, S: R - S))
    whole = tsm.solve(problem, method, journal=journal)
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:-3]))  # two calls, and the digests
    counter.calls = 0  # as in a new process
    checked = tsm.assess(problem, whole.design, tsm.FORM(), journal=journal)
    counter.calls = 0
    assert tsm.solve(problem, method, journal=journal) == whole
    assert tsm.assess(problem, whole.design, tsm.FORM(), journal=journal) == checked
    assert counter.calls == 2


def test_earlier_runs_save_calls_and_must_say_which_design_they_are_of(tmp_path):
    variables = {"d": tsm.Design(0, 9), "S": tsm.Normal(mean=2, std=1)}
    problem = tsm.Problem(variables, None, {"g": tsm.LimitState(lambda d, S: d - S, beta=3)})
    loads, method = np.linspace(-2, 6, 9), tsm.ActiveLearning(tolerance=0.1)
    (table := tmp_path / "runs.csv").write_text("d,S,g\n" + "".join(f"5,{s},{5 - s}\n" for s in loads))
    seeded = tsm.assess(problem, {"d": 5}, method, earlier_runs=table)["g"]
    assert seeded.beta == pytest.approx(3, abs=0.05)
    assert seeded.calls < tsm.assess(problem, {"d": 5}, method)["g"].calls
    with pytest.raises(tsm.ProblemError, match="no surrogate"):
        tsm.assess(problem, {"d": 5}, tsm.FORM(), earlier_runs=table)
    table.write_text("S,g\n" + "".join(f"{s},{8 - s}\n" for s in loads))
    with pytest.raises(tsm.ProblemError, match="'d'"):
        tsm.assess(problem, {"d": 5}, method, earlier_runs=table)


def test_progress_shows_the_calls_against_the_plan_only_if_wanted(capsys):
    tsm.assess(capacity(), {"R": 3}, tsm.MonteCarlo(2000))
    assert capsys.readouterr().err == ""
    tsm.assess(capacity(), {"R": 3}, tsm.MonteCarlo(2000), progress=True)
    assert "model calls of 2,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "least", "most"),
    [
        (tsm.MonteCarlo(20_000), 1, 1),
        (tsm.ImportanceSampling(2000), 0.6, 1.5),
        (tsm.SubsetSimulation(1000), 0.6, 1.5),
        (tsm.SORM(), 0.3, 1.5),
        (tsm.ActiveLearning(tolerance=0.1), 0, 1),
    ],
    ids=str,
)
def test_the_planned_calls_are_near_those_that_are_made(method, least, most):
    plan = planned_calls(method, ProblemMargins(compiled(capacity())))
    assert least <= tsm.assess(capacity(), DESIGN, method)["g"].calls / plan.count <= most


def test_assess_needs_no_target_and_solve_says_that_it_does():
    counter = Counter()
    problem = capacity(counter(lambda R, S: R - S), beta=None)
    for state in (problem.limit_states["g"], tsm.Series([problem.limit_states["g"]])):
        with pytest.raises(tsm.ProblemError, match="'s': give exactly one target"):
            tsm.solve(capacity(limit_states={"s": state}))
    assert counter.calls == 0
    for method in (tsm.FORM(), tsm.SubsetSimulation(2000), tsm.ActiveLearning(tolerance=0.1)):
        assert tsm.assess(problem, DESIGN, method)["g"].beta == pytest.approx(3, abs=0.15)


def test_certify_is_lenient_far_above_a_target_but_not_without_one():
    far = {"R": 2 + 6 * SQRT2}
    with_target, without = (tsm.assess(capacity(beta=beta), far, tsm.Certify())["g"] for beta in (3, None))
    assert with_target.calls < without.calls
    assert without.beta_interval == pytest.approx((6, 6), abs=0.06)


@pytest.mark.parametrize("method", [tsm.ActiveLearning(tolerance=0.1), tsm.Certify(), tsm.FORM()], ids=str)
def test_the_history_ends_in_the_estimate(method):
    estimate = tsm.assess(capacity(), DESIGN, method)["g"]
    calls, last = [past.calls for past in estimate.history], estimate.history[-1]
    assert calls == sorted(set(calls))
    assert (len(calls) > 1) == (not isinstance(method, tsm.FORM))
    assert (last.calls, last.beta, last.beta_interval) == (estimate.calls, estimate.beta, estimate.beta_interval)


def test_a_round_is_what_a_run_with_that_budget_ends_on():
    problem = tsm.benchmarks.load("rp22")
    with pytest.warns(tsm.ReliabilityWarning, match="ran out"):
        short, long = (tsm.assess(problem, {}, tsm.ActiveLearning(max_calls=calls))["g"] for calls in (6, 8))
    (same,) = (past for past in long.history if past.calls == 6)
    assert not short.converged
    assert (short.beta, short.beta_interval) == (short.history[-1].beta, short.history[-1].beta_interval)
    assert short.pf == pytest.approx(stats.norm.sf(short.beta))
    assert (short.history[-1].calls, short.history[-1].beta) == pytest.approx((6, same.beta), abs=0.05)


def test_the_calls_of_a_solve_at_other_designs_teach_an_analysis_and_both_replay(tmp_path):
    counter, journal, column = Counter(), tmp_path / "runs", tsm.benchmarks.load("column")
    state, method = column.limit_states["buckling"], tsm.AdaptiveTSM(tolerance=0.1)
    problem = replace(column, limit_states={"buckling": replace(state, response=counter(state.response))})
    result = tsm.solve(problem, method, journal=journal)
    alone = tsm.assess(problem, result.design, tsm.ActiveLearning())["buckling"]
    counter.calls = 0
    shared = tsm.assess(problem, result.design, tsm.ActiveLearning(), journal=journal)["buckling"]
    assert shared.history[0].calls < alone.history[0].calls  # it needed no first design
    assert counter.calls == shared.calls < alone.calls
    assert shared.beta == pytest.approx(column_beta(result.design), abs=0.02)
    assert tsm.solve(problem, method, journal=journal) == result
    assert tsm.assess(problem, result.design, tsm.ActiveLearning(), journal=journal)["buckling"] == shared
    assert counter.calls == shared.calls


def test_estimates_show_as_a_table_in_which_names_stay_text():
    problem = capacity(limit_states={"<b>g": tsm.LimitState(lambda R, S: R - S)})
    estimates = tsm.assess(problem, DESIGN, tsm.FORM())
    assert "<td>&lt;b&gt;g</td><td>3.000</td>" in estimates._repr_html_()
    assert "<b>" not in estimates._repr_html_()
    assert "<td>3.000</td><td>none</td><td>1.35e-03</td>" in estimates["<b>g"]._repr_html_()
