"""A journal's calls outlive changes of the limit states, and rounding."""

import contextlib
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import bayes_tsm as tsm
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.evaluation.model_calls import Call
from bayes_tsm.evaluation.rounding import StoredPoints
from bayes_tsm.problem.problem import compiled
from tests.evaluation.test_revisions import as_version_3, paid
from tests.helpers import stored_revised_problem

STORED = Path(__file__).parents[1] / "models"
LOADS = {"area": tsm.Design(5, 30), "load": tsm.Normal(mean=10, std=1)}
SAMPLES = 400


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.jsonl"


def analysis(area, load):
    along = np.outer(load / area, [0.5, 1.1])
    return {"stress": load / area, "along": along, "log": "done", "mesh": np.zeros((len(load), 30_000)), "n": 3}


def stress(area, load):
    return load / area


def stretch(area, load):
    return 1.2 * load / area


def stated(**responses):
    states = {name: tsm.LimitState(response, upper=1, beta=3) for name, response in responses.items()}
    return tsm.Problem(LOADS, lambda area: area, states)


def betas(journal, **responses):
    """At an area of 11, from the same samples whatever the limit states are called."""
    estimates = tsm.assess(stated(**responses), {"area": 11}, tsm.MonteCarlo(SAMPLES), journal=journal)
    return {name: estimate.beta for name, estimate in estimates.items()}


def test_an_output_that_was_not_read_answers_later_without_a_call(journal):
    model = tsm.Model(analysis)
    first = betas(journal, a=model["stress"])
    assert betas(journal, a=model["stress"], b=model["along"]) == first | {"b": pytest.approx(0, abs=0.15)}
    assert betas(journal, b=model["along"]) == betas(None, b=model["along"])
    assert len(paid(journal)) == SAMPLES
    assert paid(journal)[0]["outputs"].keys() == {"stress", "along"}


def test_a_call_that_failed_in_one_output_serves_the_others(journal):
    model = tsm.Model(lambda area, load: {"a": load / area, "b": np.where(load > 10, np.nan, 0)}, on_failure="fail")
    assert betas(journal, a=model["a"], b=model["b"])["a"] == pytest.approx(0, abs=0.15)
    assert (betas(journal, a=model["a"]), len(paid(journal))) == (betas(None, a=model["a"]), SAMPLES)


def test_a_model_can_be_added_dropped_and_renamed(journal):
    first = betas(journal, a=stress)
    both = betas(journal, new=stretch, a=stress)
    assert (both, len(paid(journal))) == (first | betas(None, new=stretch), 2 * SAMPLES)
    assert betas(journal, a=stretch, new=stress) == {"a": both["new"], "new": both["a"]}
    assert betas(journal, before=stretch, other=stretch) == dict.fromkeys(["before", "other"], both["new"])
    assert len(paid(journal)) == 2 * SAMPLES


def test_a_renamed_response_of_an_old_journal_is_tested_and_kept(journal):
    first = betas(journal, a=stress)
    as_version_3(journal)
    assert (betas(journal, b=stress), len(paid(journal))) == ({"b": first["a"]}, SAMPLES + 6)


def test_old_calls_that_lack_an_output_still_serve_for_what_they_have(journal):
    model = tsm.Model(analysis)
    first = betas(journal, a=model["stress"])
    as_version_3(journal)
    with pytest.warns(UserWarning, match="400 calls in the journal lack the output 'along'"):
        assert betas(journal, a=model["stress"], b=model["along"]) == first | betas(None, b=model["along"])
    journal.write_text("".join(line for line in journal.read_text().splitlines(True) if '"revision"' not in line))
    assert (betas(journal, a=model["stress"]), len(paid(journal))) == (first, SAMPLES + 6)


def test_a_study_keeps_what_it_is_told_beyond_its_limit_states(journal):
    model = tsm.Model(None, inputs=["area", "load"])
    study = tsm.Study(stated(a=model["a"]), tsm.SORA(), journal=journal)
    while requests := study.ask():
        for request in requests:
            told = {"a": stress(**request.inputs), "b": stress(**request.inputs), "by": "Kim", "c": [1, math.nan]}
            study.tell(request.number, told)
    assert tsm.Study(stated(b=model["b"]), tsm.SORA(), journal=journal).result().cost == pytest.approx(13, rel=1e-4)


def test_a_single_response_that_is_told_by_hand_is_asked_for_again_under_another_name(journal):
    model = tsm.Model(None, inputs=["area", "load"])
    study = tsm.Study(stated(a=model), tsm.SingleLoop(), journal=journal)
    while requests := study.ask():
        for request in requests:
            study.tell(request.number, stress(**request.inputs))
    assert tsm.Study(stated(before=model, a=model), tsm.SingleLoop(), journal=journal).ask() == []
    assert tsm.Study(stated(b=model), tsm.SingleLoop(), journal=journal).ask()


def test_a_first_order_journal_of_an_earlier_release_answers_despite_rounding(journal):
    journal.write_bytes((STORED / "journal_first_order.jsonl").read_bytes())
    problem = tsm.benchmarks.load("short_column")
    result = tsm.solve(problem, tsm.SORA(), journal=journal)
    # Six calls test the model, and two test the differences, which that release did not do.
    assert ["again" in line for line in paid(journal)[120:]] == [True] * 6 + [False] * 2
    assert result.cost == pytest.approx(216.7124463093, rel=1e-9)
    assert (tsm.solve(problem, tsm.SORA(), journal=journal), len(paid(journal))) == (result, 128)


@pytest.mark.parametrize("step", [1e-3, 1e-9, 1e-13])
def test_a_neighbour_is_never_taken_for_its_centre(step):
    centre, neighbour, far = (1.0, 2.0), (1.0 + step, 2.0), (3.0, 5.0)
    points = StoredPoints([centre, far])
    assert points.matched([centre]) + points.matched([neighbour]) == [centre, neighbour]
    assert StoredPoints([centre, far]).matched([neighbour, centre]) == [neighbour, centre]
    rounded, between = (1.0, 2.0 + 1e-15), (1.0 + step / 2, 2.0)
    points = StoredPoints([centre, far])
    assert points.matched([rounded]) + points.matched([neighbour, rounded]) == [centre, neighbour, centre]
    assert StoredPoints([centre, neighbour, far]).matched([between]) == [between]


def opened(file, problem):
    (model,) = ProblemMargins(compiled(problem)).models
    return Journal(file, [model.bound], "study"), model.bound


@given(arrays.arrays(float, arrays.array_shapes(min_dims=0, max_dims=3, max_side=3)))
def test_any_array_comes_back_as_it_was_journalled(tmp_path_factory, values):
    model = tsm.Model(analysis)
    with LockedFile(tmp_path_factory.mktemp("journal") / "runs") as file:
        kept, bound = opened(file, stated(a=model["a"]))
        kept.record(bound, [Call((5.0, 1.0))], [{"a": 1.0, "b": values}])
        kept, bound = opened(file, stated(b=model["b"]))
    (line,) = kept.calls[bound].stored.lines
    np.testing.assert_array_equal(line.outputs["b"], values, strict=values.ndim > 0)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["R", "S", "usage"]), inner),
    max_leaves=4,
)


@settings(max_examples=60)
@given(st.data(), JSON)
def test_a_damaged_value_is_read_or_refused_by_name(tmp_path_factory, data, value):
    lines = [json.loads(line) for line in (STORED / "journal_v4.jsonl").read_text().splitlines()]
    line = data.draw(st.sampled_from(list({tuple(line): line for line in lines}.values())))
    line[data.draw(st.sampled_from(list(line)))] = value
    (path := tmp_path_factory.getbasetemp() / "damaged").write_text("".join(json.dumps(x) + "\n" for x in lines))
    with LockedFile(path) as file, contextlib.suppress(tsm.ProblemError):
        opened(file, stored_revised_problem())
