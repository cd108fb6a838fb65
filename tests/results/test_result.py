import dataclasses
import json
import math
import pickle
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_tsm as tsm
from tests.helpers import capacity, stored_array_problem, stored_field_problem, stored_noisy_problem

STORED = Path(__file__).parents[1] / "methods" / "result_v1.json"
NUMBERS = st.floats(allow_nan=False)


@pytest.fixture(scope="module")
def result():
    return tsm.Result.load(STORED)


def test_a_file_of_format_1_opens_whole(result, tmp_path):
    result.save(tmp_path / "again.json")
    stored, again = (json.loads(path.read_text()) for path in (STORED, tmp_path / "again.json"))
    assert again.pop("pf") == pytest.approx(stored.pop("pf"))
    assert [calls.pop("responses") for calls in again["training_sets"]] == [{}, {}]
    assert {key: again[key] for key in stored} == stored | {"version": 4}
    assert result.origin is None
    assert tsm.Result.load(tmp_path / "again.json") == result
    assert result.beta_interval["g2"] == (6, math.inf)


def test_a_result_can_be_made_from_the_released_arguments_alone(result):
    released = json.loads(STORED.read_text()).keys() - {"format", "version", "pf"}
    assert tsm.Result(**{name: getattr(result, name) for name in released}) == result


def without_format_4(document):
    """The keys that came with it hold their defaults."""
    assert (document["origin"].pop("counts_dropped_terms"), document["surrogates"].pop("random_fields")) == (False, {})
    assert {response.pop("entries") for response in document["surrogates"]["responses"].values()} == {None}
    return document


def test_a_file_of_format_2_opens_whole_and_still_predicts(tmp_path):
    result = tsm.Result.load(path := STORED.with_name("result_v2.json"))
    result.save(tmp_path / "again.json")
    stored, again = (json.loads(own.read_text()) for own in (path, tmp_path / "again.json"))
    again = without_format_4(again)
    assert (again.pop("pf"), again["surrogates"].pop("groups")) == (pytest.approx(stored.pop("pf")), {})
    assert {key: again[key] for key in stored} == stored | {"version": 4}
    estimate = tsm.emulator(stored_noisy_problem(), result).assess(result.design)["g"]
    assert estimate.beta == pytest.approx(result.beta["g"], abs=0.01)


def test_a_file_of_format_3_opens_whole_and_still_predicts(tmp_path):
    result = tsm.Result.load(path := STORED.with_name("result_v3.json"))
    result.save(tmp_path / "again.json")
    stored, again = (json.loads(own.read_text()) for own in (path, tmp_path / "again.json"))
    again = without_format_4(again)
    assert again.pop("pf") == pytest.approx(stored.pop("pf"))
    assert {key: again[key] for key in stored} == stored | {"version": 4}
    estimate = tsm.emulator(stored_array_problem(), result).assess(result.design)["g"]
    assert estimate.beta == pytest.approx(result.design["R"] * result.design["thickness"] - 2, abs=0.02)


def test_a_file_of_format_4_opens_whole_and_still_predicts(tmp_path):
    result = tsm.Result.load(path := STORED.with_name("result_v4.json"))
    result.save(tmp_path / "again.json")
    stored, again = (json.loads(own.read_text()) for own in (path, tmp_path / "again.json"))
    assert again.pop("pf") == pytest.approx(stored.pop("pf"))
    assert {key: again[key] for key in stored} == stored
    true = tsm.assess(stored_field_problem(), result.design, tsm.MonteCarlo(400_000))["g"].beta
    assert tsm.emulator(stored_field_problem(), result).assess(result.design)["g"].beta == pytest.approx(true, abs=0.02)


def test_a_saved_result_keeps_the_origin(tmp_path):
    solved = tsm.solve(capacity(), tsm.SORA())
    solved.save(path := tmp_path / "result.json")
    assert tsm.Result.load(path).origin == solved.origin
    assert solved.origin.parts["the target of 'g'"].numbers == (3,)


def test_any_field_with_a_default_may_be_absent_from_format_1_but_not_from_the_latest(tmp_path):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Later(tsm.Result):
        remarks: tuple[str, ...] = dataclasses.field(default_factory=tuple)

    assert (Later.load(STORED).remarks, Later.load(STORED).findings) == ((), {})
    tsm.Result.load(STORED).save(path := tmp_path / "result.json")
    with pytest.raises(tsm.ProblemError, match="lacks 'remarks'"):
        Later.load(path)


@given(name=st.text(), cost=NUMBERS, beta=NUMBERS, interval=st.none() | st.tuples(NUMBERS, NUMBERS))
def test_any_result_survives_plain_json(result, tmp_path_factory, name, cost, beta, interval):
    changed = dataclasses.replace(result, cost=cost, beta={name: beta}, beta_interval={name: interval}, message=name)
    path = tmp_path_factory.mktemp("results") / "new folder" / "result.json"
    changed.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert tsm.Result.load(path) == changed


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows_opens(result, tmp_path, encoding):
    (path := tmp_path / "result.json").write_text(STORED.read_text(), encoding=encoding, newline="\r\n")
    assert tsm.Result.load(path) == result


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:200], "not a JSON file"),
        (lambda text: "[]", "not a bayes_tsm result"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version is 99.*upgrade"),
        (lambda text: text.replace('"version": 1', '"version": true'), "version is True"),
        (lambda text: text.replace('"cost"', '"price"'), "lacks 'cost'"),
        (lambda text: text.replace('"converged": true', '"converged": "false"'), "converged cannot be"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, edit, message):
    (path := tmp_path / "result.json").write_text(edit(STORED.read_text()))
    with pytest.raises(tsm.ProblemError, match=f"result.json: .*{message}"):
        tsm.Result.load(path)


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (path := tmp_path / "result.json").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_result_is_frozen_and_can_be_sent_between_processes(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.cost = 0
    with pytest.raises(TypeError, match="read-only"):
        result.design["x1"] = 0
    assert pickle.loads(pickle.dumps(result)) == result


def test_the_table_shows_each_figure_and_keeps_names_as_text(result):
    lines = [line.split() for line in str(dataclasses.replace(result, design={"\x1b[2Jx": 1.5})).splitlines()]
    assert ["\\x1b[2Jx", "1.5"] in lines
    assert ["g2", "2.000", "6.000", "above", "6.000", "9.87e-10"] in [line[:6] for line in lines]


def test_the_history_is_a_flat_table_of_numbers(result):
    rough = dataclasses.replace(result.history[0], beta={}, beta_interval={}, thresholds={})
    frame = dataclasses.replace(result, history=(rough, *result.history)).to_frame()
    last = json.loads(STORED.read_text())["history"][-1]
    assert len(frame) == len(result.history) + 1
    assert {kind.kind for kind in frame.dtypes} == {"i", "f"}
    expected = [last["calls"], last["cost"], last["design"]["x2"], last["beta"]["g1"], *last["beta_interval"]["g1"]]
    assert list(frame.iloc[-1][["calls", "cost", "design.x2", "beta.g1", "beta_low.g1", "beta_high.g1"]]) == expected
    assert frame.iloc[0][["beta.g1", "beta_low.g1", "threshold.g1"]].isna().all()
    assert list(dataclasses.replace(result, history=()).to_frame())[:3] == ["calls", "cost", "design.x1"]


def test_a_notebook_shows_tables_in_which_names_stay_text(result):
    page = dataclasses.replace(result, design={"<script>": 1.5}, message="<img>")._repr_html_()
    assert "<td>&lt;script&gt;</td><td>1.5</td>" in page
    assert (page.count("<table>"), "<img>" in page) == (2, False)
