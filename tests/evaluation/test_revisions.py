"""Which model a journal's calls came from. The expected designs are closed forms, and calls are counted outside."""

import dataclasses
import json
import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.models.digests import accepted, digests_of
from tests.helpers import Counter, stored_revised_problem

STORED = Path(__file__).parents[1] / "models"
SET_ASIDE = {"expected_warning": tsm.ReliabilityWarning, "match": "in the journal were set aside"}
QUICK = tsm.AdaptiveTSM(tolerance=0.1)
LOADS = {"area": tsm.Design(5, 30), "load": tsm.Normal(mean=10, std=1)}


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.jsonl"


def usage(factor=1.0, remark=0):
    """The best area is 13 times `factor`. Another `remark` gives other digests and the same responses."""
    return lambda area, load: factor * load / area + 0 * remark


def bar(response, variables=LOADS, **options):
    model = response if isinstance(response, tsm.Model) else tsm.Model(response, **options)
    return tsm.Problem(variables, lambda area: area, {"g": tsm.LimitState(model, upper=1, beta=3)})


def solved(function, journal, method=tsm.SORA(), **options):  # noqa: B008
    counter = Counter()
    return tsm.solve(bar(counter(function), **options), method, journal=journal), counter.calls


def paid(journal):
    return [line for line in map(json.loads, journal.read_text().splitlines()) if "outputs" in line]


def as_version_3(journal):
    header, *lines = map(json.loads, journal.read_text().splitlines())
    kept = [{key: value for key, value in line.items() if key != "revision"} for line in lines if "of" not in line]
    journal.write_text("".join(json.dumps(line) + "\n" for line in [header | {"version": 3}, *kept]))


@pytest.mark.parametrize("method", [tsm.SORA(), QUICK], ids=["sora", "adaptive"])
def test_a_changed_model_gets_its_own_design_and_each_revision_resumes_for_nothing(journal, method):
    first, _ = solved(usage(), journal, method)
    before = journal.read_bytes()
    with pytest.warns(**SET_ASIDE):
        second, calls = solved(usage(1.6), journal, method)
    assert (second.cost, second.calls, second.reused_calls) == (pytest.approx(20.8, rel=0.01), calls, 0)
    assert "set aside" in second.message
    assert journal.read_bytes().startswith(before)
    assert solved(usage(), journal, method) == (first, 0)
    assert solved(usage(1.6), journal, method) == (second, 0)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_model_with_other_digests_or_none_is_tested_once(journal, is_old):
    first, _ = solved(usage(), journal)
    if is_old:
        as_version_3(journal)
    second, calls = solved(usage(remark=1), journal)
    assert 4 <= calls <= 6
    assert (second.design, second.calls) == (first.design, first.calls + calls)
    assert solved(usage(remark=1), journal) == (second, 0)
    assert solved(usage(remark=2), journal)[1] == calls
    with pytest.warns(**SET_ASIDE):
        assert solved(usage(1.005), journal)[0].cost == pytest.approx(13.065, rel=1e-4)


def test_the_file_of_digests_beside_an_old_journal_is_evidence(journal):
    first = tsm.solve(bar(usage()), tsm.SORA(), journal=journal)
    as_version_3(journal)
    models = {"the model of 'g'": accepted(*[digests_of(usage())] * 2)}
    Path(f"{journal}.models").write_text(json.dumps({"format": "bayes_tsm.models", "version": 1, "models": models}))
    assert tsm.solve(bar(usage()), tsm.SORA(), journal=journal) == first
    assert len(paid(journal)) == first.calls
    with pytest.warns(**SET_ASIDE):
        assert tsm.solve(bar(usage(1.2)), tsm.SORA(), journal=journal).cost == pytest.approx(15.6, rel=1e-4)


def test_a_change_only_near_failure_shows_in_a_solve_and_in_its_check(journal):
    def softening(area, load):
        return load / area * np.where((load > 12) & (abs(area - 13) < 1), 1.05, 1.0)

    design = solved(usage(), journal, QUICK)[0].design
    tsm.assess(bar(usage()), design, tsm.FORM(), journal=journal)
    shutil.copy(journal, other := journal.with_name("other"))
    with pytest.warns(**SET_ASIDE):
        estimate = tsm.assess(bar(softening), design, tsm.FORM(), journal=journal)["g"]
    assert estimate.beta == pytest.approx(design["area"] / 1.05 - 10, abs=1e-3)
    with pytest.warns(**SET_ASIDE):
        assert solved(softening, other, tsm.DualSurrogateTSM(samples=16))[0].reused_calls == 0


def test_a_change_on_the_side_that_was_safe_shows(journal):
    def slack(area, load):
        return load / area * np.where(load < 8, 2.0, 1.0)

    tsm.solve(bar(usage()), journal=journal)
    with pytest.warns(tsm.ReliabilityWarning) as caught:
        tsm.solve(bar(slack), journal=journal, callback=lambda iteration: True)
    assert "set aside" in str(caught[0].message)


def test_a_change_in_one_output_shows(journal):
    def stated(factor):
        model = tsm.Model(lambda area, load: {"a": load / area, "b": factor * load / area})
        return tsm.Problem(LOADS, lambda area: area, {n: tsm.LimitState(model[n], upper=1, beta=3) for n in "ab"})

    tsm.solve(stated(0.5), tsm.SORA(), journal=journal)
    with pytest.warns(tsm.ReliabilityWarning, match="'b' was"):
        assert tsm.solve(stated(1.1), tsm.SORA(), journal=journal).cost == pytest.approx(14.3, rel=1e-4)


def test_calls_are_made_again_only_at_designs_that_are_allowed_today(journal):
    solved(usage(), journal, tsm.DualSurrogateTSM(samples=24))
    before = len(paid(journal))
    narrow = bar(usage(remark=1), LOADS | {"area": tsm.Design(10, 20)})
    tsm.solve(dataclasses.replace(narrow, constraints={"c": lambda area: 17 - area}), tsm.SORA(), journal=journal)
    areas = [line["inputs"]["area"] for line in paid(journal)[before:] if "again" in line]
    assert 10 <= min(areas) <= max(areas) <= 17


def test_a_counter_or_a_cache_costs_no_call(journal):
    seen, cache = [], {}

    def cached(area, load):
        seen.append(area)
        return cache.setdefault((area, load), load / area)

    problem = bar(cached, vectorized=False)
    for _ in range(2):
        result = tsm.solve(problem, tsm.SORA(), journal=journal)
        check = tsm.assess(problem, result.design, tsm.SORM(), journal=journal)["g"]
    assert len(seen) == len(paid(journal)) <= result.calls + check.calls
    assert not any("again" in line for line in paid(journal))


def test_a_model_that_cannot_be_read_is_tested_on_every_resume(journal, monkeypatch):
    monkeypatch.setattr("bayes_tsm.models.digests._MOST_OBJECTS", 0)
    first, _ = solved(usage(), journal)
    for _ in range(2):
        again, calls = solved(usage(), journal)
        assert (again.design, again.calls - first.calls, calls > 0) == (first.design, calls, True)
    with pytest.warns(**SET_ASIDE):
        assert solved(usage(1.2), journal)[0].cost == pytest.approx(15.6, rel=1e-4)


def test_failed_calls_go_once_the_model_is_mended_and_a_model_that_is_down_loses_nothing(journal):
    def crashing(area, load):
        return np.where(load > 11, np.nan, load / area)

    def checked(function):
        return tsm.assess(bar(function, on_failure="fail"), {"area": 12}, tsm.MonteCarlo(2000), journal=journal)["g"]

    first = checked(crashing)
    assert first.beta == pytest.approx(1, abs=0.1)
    with pytest.raises(tsm.ModelError, match="may have changed, and it failed in all"):
        checked(lambda area, load: math.nan * load)
    before = len(paid(journal))
    mended = checked(usage())
    assert (mended.beta, mended.failed_calls) == (pytest.approx(2, abs=0.15), 0)
    assert len(paid(journal)) - before == first.failed_calls + 6


def test_a_seeded_model_is_made_to_repeat_its_seeds(journal):
    def checked(factor, remark):
        def scattered(area, load, seed):
            return factor * load / area + np.random.default_rng(seed).normal(0, 0.1) + 0 * remark

        problem = bar(scattered, vectorized=False, seed_input="seed")
        return tsm.assess(problem, {"area": 11}, tsm.MonteCarlo(100), journal=journal)["g"]

    first, second = checked(1, 0), checked(1, 1)
    assert (second.beta, second.calls, len(paid(journal))) == (first.beta, 106, 106)
    with pytest.warns(**SET_ASIDE):
        checked(1.01, 1)


@pytest.mark.parametrize("noise", ["auto", "random"])
def test_noise_is_no_change_but_its_calls_are_not_replayed(journal, noise):
    generator = np.random.default_rng(0)

    def checked(factor, remark):
        problem = bar(lambda area, load: usage(factor, remark)(area, load) + generator.normal(0, 0.01, len(load)))
        model = dataclasses.replace(problem.limit_states["g"].response, noise=noise)
        return tsm.assess(bar(model), {"area": 11}, tsm.MonteCarlo(300), journal=journal)["g"]

    checked(1, 0)
    second = checked(1, 1)
    assert "serve only as data" in second.message
    assert len(paid(journal)) - 300 == second.calls > 300
    assert (checked(1, 1), len(paid(journal))) == (second, 300 + second.calls)
    with pytest.warns(**SET_ASIDE):
        assert checked(1.1, 1).beta == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize("edited", ["job.inp", "solver.py"])
def test_an_edited_template_or_file_of_a_solver_shows(journal, tmp_path, edited):
    (tmp_path / "job.inp").write_text("{{area}} {{load}} 1.0")
    (tmp_path / "solver.py").write_text("a, p, k = map(float, open('job.inp').read().split()); print(1.0 * k * p / a)")

    def beta():
        solver = tsm.CommandModel(
            [sys.executable, "-S", "solver.py"],
            template=tmp_path / "job.inp",
            files=[tmp_path / "solver.py"],
            outputs=lambda folder: float((folder / "solver.log").read_text()),
        )
        return tsm.assess(bar(solver), {"area": 13}, tsm.FORM(), journal=journal)["g"].beta

    assert beta() == pytest.approx(3, abs=1e-3)
    (tmp_path / edited).write_text((tmp_path / edited).read_text().replace("1.0", "1.3"))
    with pytest.warns(**SET_ASIDE):
        assert beta() == pytest.approx(0, abs=1e-3)


def finished(study, function, anew=False):
    """The result, and how many requests it took."""
    told = 0
    while requests := (study := dataclasses.replace(study) if anew else study).ask():
        for request in requests:
            study.tell(request.number, function(**request.inputs))
        told += len(requests)
        assert told < 200
    return study.result(), told


@pytest.mark.parametrize("is_old", [False, True])
def test_a_model_that_is_run_by_hand_is_taken_to_be_the_same(journal, is_old):
    study = tsm.Study(bar(None, inputs=["area", "load"]), tsm.SingleLoop(), journal=journal)
    result, _ = finished(study, usage())
    if is_old:
        as_version_3(journal)
    assert finished(dataclasses.replace(study), usage()) == (result, 0)
    with pytest.warns(**SET_ASIDE):
        assert solved(usage(1.2), journal)[0].cost == pytest.approx(15.6, rel=1e-4)


def test_a_study_asks_for_the_repeats_and_a_wrong_answer_to_one_can_be_corrected(journal):
    first = tsm.solve(bar(usage()), tsm.SORA(), journal=journal)
    study = tsm.Study(bar(usage(remark=1)), tsm.SORA(), journal=journal)
    slip, *others = study.ask()
    for request in others:
        study.tell(request.number, usage()(**request.inputs))
    study.tell(slip.number, 99.0)
    (second,) = study.ask()
    study.tell(second.number, 99.0)
    with pytest.warns(**SET_ASIDE):
        assert study.ask()
    study.tell(slip.number, usage()(**slip.inputs))
    assert study.result().design == first.design


def test_a_study_does_not_take_an_edit_between_ask_and_tell_for_a_counter(journal):
    factor = [1.0]

    def edited(area, load):
        return factor[0] * load / area

    study = tsm.Study(bar(edited), tsm.SORA(), journal=journal)
    for round_ in range(4):
        requests = study.ask()
        factor[0] = 1.2 if round_ == 3 else 1.0
        for request in requests:
            study.tell(request.number, edited(**request.inputs))
    with pytest.warns(**SET_ASIDE):
        assert finished(study, edited)[0].cost == pytest.approx(15.6, rel=1e-4)


@pytest.mark.parametrize("anew", [False, True])
def test_a_study_of_a_function_that_counts_its_calls_ends(journal, anew):
    counted = Counter()(usage())
    result, told = finished(tsm.Study(bar(counted), tsm.SingleLoop(), journal=journal), counted, anew)
    assert result.cost == pytest.approx(13, rel=1e-4)
    assert anew or told == tsm.solve(bar(usage()), tsm.SingleLoop()).calls


def test_a_journal_of_format_4_loses_no_call_and_keeps_its_revisions_apart(journal):
    journal.write_bytes(stored := (STORED / "journal_v4.jsonl").read_bytes())
    loads = {line["inputs"]["S"] for line in paid(journal) if line["revision"] == 2 and "again" not in line}
    result = tsm.solve(stored_revised_problem(), journal=journal)
    assert (result.status, result.cost) == ("converged", pytest.approx(6, rel=0.01))
    assert loads <= set(result.training_sets[0].inputs["S"])
    assert journal.read_bytes().startswith(stored)


def outcomes(journal):
    return [line["outcome"] for line in map(json.loads, journal.read_text().splitlines()) if "outcome" in line]


def cubic(factor, offset=0.0):
    variables = {"a": tsm.Design(0.1, 20), "R": tsm.Normal(mean=1, std=0.05), "S": tsm.Normal(mean=1, std=0.1)}
    state = tsm.LimitState(lambda a, R, S: offset + a**3 * R - factor * S, lower=offset, beta=3)
    return tsm.Problem(variables, lambda a: a, {"g": state})


@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_a_wide_design_range_does_not_hide_a_change(journal, offset):
    tsm.solve(cubic(1.0, offset), tsm.DualSurrogateTSM(), journal=journal)
    with pytest.warns(**SET_ASIDE):
        volume = tsm.solve(cubic(1.1, offset), tsm.DualSurrogateTSM(), journal=journal).design["a"] ** 3
    assert (volume - 1.1) / math.hypot(0.05 * volume, 0.11) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("method", [tsm.SORA(), QUICK], ids=["sora", "adaptive"])
def test_a_change_beyond_the_printed_digits_is_none(journal, method):
    first, _ = solved(usage(), journal, method)
    assert solved(usage(1 + 1e-6), journal, method)[0].design == first.design
    assert outcomes(journal) == ["same"]


def sampled(journal, monkeypatch, remark, crashes=lambda call, load: False, policy="skip", factor=1.0, seed=0):
    """The estimate and its new calls. Whether one `crashes` is hidden from the digests, as a licence server is."""
    loads = []

    def solver(area, load):
        loads.append(load)
        return math.nan if crashes(len(loads), load) else factor * load / area

    monkeypatch.setattr("bayes_tsm.evaluation.identity.digests_of", lambda function: {"its code": str(remark)})
    problem = bar(solver, vectorized=False, on_failure=policy)
    return tsm.assess(problem, {"area": 11}, tsm.MonteCarlo(100), journal=journal, seed=seed)["g"], len(loads)


@pytest.mark.parametrize("policy", ["skip", "fail"])
def test_a_chance_crash_among_the_repeats_costs_one_call(journal, monkeypatch, policy):
    first, _ = sampled(journal, monkeypatch, 0, policy=policy)
    second, calls = sampled(journal, monkeypatch, 1, lambda call, load: call == 1, policy)
    assert (second.beta, second.calls, second.failed_calls, calls) == (first.beta, 107, 1, 7)


def test_another_call_stands_in_for_one_that_keeps_crashing_only_where_crashes_are_skipped(journal, monkeypatch):
    first, _ = sampled(journal, monkeypatch, 0)
    nearest = min((line["inputs"]["load"] for line in paid(journal)[50:]), key=lambda load: abs(load - 11))
    shutil.copy(journal, other := journal.with_name("other"))
    second, calls = sampled(journal, monkeypatch, 1, lambda call, load: load == nearest)
    assert (second.beta, outcomes(journal), calls < 15) == (first.beta, ["same"], True)
    with pytest.warns(tsm.ReliabilityWarning, match="could not be tested: 1 of them failed twice"):
        sampled(other, monkeypatch, 1, lambda call, load: load == nearest, "fail")
    assert outcomes(other) == ["untested"]


def test_too_few_good_repeats_prove_nothing_and_another_study_tests_anew(journal, monkeypatch):
    sampled(journal, monkeypatch, 0)
    with pytest.warns(tsm.ReliabilityWarning, match="could not be tested"):
        sampled(journal, monkeypatch, 1, lambda call, load: call < 40 and abs(load - 11) < 0.5)
    sampled(journal, monkeypatch, 1, seed=1)
    assert outcomes(journal) == ["untested", "same"]


def test_a_solver_that_goes_down_among_the_repeats_loses_no_call(journal, monkeypatch):
    first, _ = sampled(journal, monkeypatch, 0)
    with pytest.raises(tsm.ModelError, match="stopped running"):
        sampled(journal, monkeypatch, 1, lambda call, load: call > 2)
    second, calls = sampled(journal, monkeypatch, 1)
    assert (second.beta, calls, outcomes(journal)) == (first.beta, 4, ["same"])


def test_an_older_revision_is_not_condemned_by_a_crash(journal, monkeypatch):
    first, _ = sampled(journal, monkeypatch, 0)
    with pytest.warns(**SET_ASIDE):
        sampled(journal, monkeypatch, 1, factor=1.05)
    with pytest.warns(**SET_ASIDE):  # the latest revision takes seven calls
        third, calls = sampled(journal, monkeypatch, 2, lambda call, load: call == 8)
    assert (third.beta, calls, outcomes(journal)) == (first.beta, 14, ["different", "different", "same"])


def test_an_older_revision_is_not_condemned_by_noise(journal):
    generator = np.random.default_rng(0)

    def checked(factor, remark):
        problem = bar(lambda area, load: usage(factor, remark)(area, load) + generator.normal(0, 0.01, len(load)))
        return tsm.assess(problem, {"area": 11}, tsm.MonteCarlo(300), journal=journal)["g"]

    checked(1, 0)
    for factor in (1.1, 1):
        with pytest.warns(**SET_ASIDE):
            checked(factor, 1)
    assert outcomes(journal) == ["different", "different", "within noise"]


def test_calls_that_cannot_be_tested_are_not_dropped_in_silence(journal):
    tsm.solve(bar(usage(), LOADS | {"area": tsm.Design(20, 30)}), tsm.SORA(), journal=journal)
    with pytest.warns(tsm.ReliabilityWarning, match="none of them lies within today's bounds"):
        result = tsm.solve(bar(usage(remark=1), LOADS | {"area": tsm.Design(5, 15)}), tsm.SORA(), journal=journal)
    assert (result.cost, outcomes(journal)) == (pytest.approx(13, rel=1e-4), ["untested"])
    assert "could not be tested" in result.message


def test_an_analysis_repeats_calls_only_at_allowed_designs_or_at_its_own(journal):
    def checked(remark):
        before = len(paid(journal))
        problem = dataclasses.replace(bar(usage(remark=remark)), constraints={"c": lambda area: area - 17})
        estimate = tsm.assess(problem, {"area": 13}, tsm.ActiveLearning(), journal=journal)["g"]
        assert estimate.beta == pytest.approx(3, abs=0.05)
        return [line["inputs"]["area"] for line in paid(journal)[before:] if "again" in line]

    solved(usage(), journal, tsm.DualSurrogateTSM(samples=24))
    assert min(checked(1)) >= 17
    assert min(checked(2)) == 13


@pytest.fixture
def unreadable(monkeypatch):
    monkeypatch.setattr("bayes_tsm.models.digests._MOST_OBJECTS", 0)


@pytest.mark.usefixtures("unreadable")
@pytest.mark.parametrize("anew", [False, True])
def test_a_study_of_a_function_that_cannot_be_read_is_tested_once_and_not_at_every_ask(journal, anew):
    def study(factor):
        return tsm.Study(bar(usage(factor)), tsm.SORA(), journal=journal)

    first, told = finished(study(1), usage(), anew)
    assert outcomes(journal) == ["same"] * anew
    assert 0 <= told - tsm.solve(bar(usage()), tsm.SORA()).calls <= 7 * anew
    with pytest.warns(tsm.ReliabilityWarning, match="cannot be read"):
        assert study(1).result().design == first.design
    with pytest.warns(**SET_ASIDE):
        assert finished(study(1.2), usage(1.2), anew)[0].cost == pytest.approx(15.6, rel=1e-4)


@pytest.mark.usefixtures("unreadable")
def test_an_edit_that_cannot_be_read_in_the_middle_of_a_study_shows_before_it_ends(journal):
    study = tsm.Study(bar(usage()), tsm.SORA(), journal=journal)
    for request in study.ask():
        study.tell(request.number, usage()(**request.inputs))
    edited = dataclasses.replace(study, problem=bar(usage(1.0001)))
    with pytest.warns(**SET_ASIDE):
        assert finished(edited, usage(1.0001))[0].cost == pytest.approx(13.0013, rel=1e-5)


@pytest.mark.usefixtures("unreadable")
def test_a_study_of_a_noisy_function_that_cannot_be_read_ends_and_is_tested_when_it_is_reopened(journal):
    generator = np.random.default_rng(0)

    def noisy(area, load):
        return load / area + generator.normal(0, 1e-4)

    study = tsm.Study(bar(noisy), tsm.DualSurrogateTSM(samples=12), journal=journal)
    assert finished(study, noisy, anew=True)[0].cost == pytest.approx(13, rel=0.02)
    assert dataclasses.replace(study).ask()
