import json
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_tsm as tsm
from bayes_tsm.evaluation.locked_file import LockedFile
from tests.helpers import Counter, capacity
from tests.models import slow_problem
from tests.models.slow_problem import margin, problem

STORED = Path(__file__).parents[1] / "models" / "journal_v1.jsonl"


@pytest.fixture(scope="module")
def plain():
    return tsm.solve(problem())


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.jsonl"


def resumed(journal, method=None, **changes):
    counter = Counter()
    return tsm.solve(problem(counter(margin), **changes), method, journal=journal), counter.calls


@pytest.mark.parametrize(("ending", "finished"), [("SIGKILL", 3), ("SIGINT", 7)])
def test_a_killed_run_resumes_repeats_nothing_and_gives_the_same_answer(journal, plain, ending, finished):
    run = subprocess.run(
        [sys.executable, "-m", slow_problem.__name__, journal.parent, str(finished), ending], capture_output=True
    )
    assert run.returncode != 0
    assert resumed(journal) == (plain, plain.calls - finished)
    assert resumed(journal) == (plain, 0)


@pytest.mark.parametrize(("lost", "repeated"), [(1, 0), (20, 1)])
def test_a_half_written_last_line_costs_at_most_its_own_call(journal, plain, lost, repeated):
    resumed(journal)
    whole = b"".join(journal.read_bytes().splitlines(keepends=True)[:-1])  # the last line notes the counter's state
    journal.write_bytes(whole[:-lost])
    assert resumed(journal) == (plain, repeated)
    assert journal.read_bytes().startswith(whole)


def test_a_half_written_header_is_an_empty_journal(journal, plain):
    journal.write_text('{"format": "bayes_t')
    assert resumed(journal) == (plain, plain.calls)


@pytest.mark.parametrize(
    "method", [tsm.DualSurrogateTSM(samples=24), tsm.SORA(), tsm.RIA()], ids=lambda m: type(m).__name__
)
def test_every_kind_of_method_resumes(journal, method):
    first, calls = resumed(journal, method)
    assert calls == first.calls
    assert resumed(journal, method) == (first, 0)


def test_a_later_study_reuses_the_evaluations_and_each_study_still_resumes(journal, plain):
    resumed(journal)
    later, calls = resumed(journal, beta=3.2)
    assert (later.reused_calls, later.calls) == (plain.calls, calls)
    assert calls < tsm.solve(problem(beta=3.2)).calls - 3
    assert later.beta["g"] == pytest.approx(3.2, abs=0.03)
    assert resumed(journal) == (plain, 0)
    assert resumed(journal, beta=3.2) == (later, 0)


def test_a_resume_that_takes_another_path_still_uses_what_was_paid_for(journal, plain):
    resumed(journal)
    lines = [json.loads(line) for line in journal.read_text().splitlines()]
    for line in [line for line in lines if "inputs" in line][-3:]:
        line["inputs"]["S"] += 1e-5
    journal.write_text("".join(json.dumps(line) + "\n" for line in lines))
    result, calls = resumed(journal)
    assert (result.converged, result.reused_calls) == (True, 3)
    assert calls <= 3
    assert resumed(journal) == (result, 0)


def test_a_journal_of_format_1_opens_whole(journal):
    journal.write_bytes(STORED.read_bytes())
    evaluations = sum('"outputs"' in line for line in STORED.read_text().splitlines()[1:])
    assert resumed(journal, beta=2, on_failure="skip")[0].reused_calls == evaluations
    assert journal.read_bytes().startswith(STORED.read_bytes())


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace('"S"', '"load"'), "other inputs or outputs"),
        (lambda text: text.replace('"version": 1', '"version": 5'), "version is 5"),
        (lambda text: text + '{"version": 5}\n', "version is 5"),
        (lambda text: text.replace('"model": 0,', '"model": 0', 1) + '{"half', "line 3 is damaged"),
        (lambda text: text.replace('{"g"', '{"h"', 1), r"line \d+ is damaged"),
        (lambda text: "R,S,g\n1,2,3\n", "not a bayes_tsm journal"),
        (lambda text: text.replace("\n", "\r"), "line 1 is damaged"),
        (lambda text: "my only notes", "not a bayes_tsm journal"),
        (lambda text: '{"format": "bayes_tsm.result"}', "not a bayes_tsm journal"),
    ],
)
def test_a_journal_that_does_not_fit_is_refused_and_left_as_it_is(journal, edit, message):
    journal.write_text(text := edit(STORED.read_text()))
    with pytest.raises(tsm.ProblemError, match=f"runs.jsonl: .*{message}"):
        resumed(journal)
    assert journal.read_bytes() == text.encode()


def test_a_journal_that_another_process_holds_is_refused_until_that_one_ends(journal, plain):
    command = [sys.executable, "-m", slow_problem.__name__, journal.parent, "2", "wait"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "holding\n"
        before = journal.read_bytes()
        with pytest.raises(tsm.ProblemError, match="another run holds it"):
            resumed(journal)
        assert journal.read_bytes() == before
    assert resumed(journal) == (plain, plain.calls - 2)


def test_a_journal_that_this_process_holds_is_refused(journal):
    with pytest.raises(tsm.ModelError, match="another run holds it"):
        tsm.solve(capacity(lambda R, S: tsm.solve(capacity(), journal=journal)), journal=journal)


def test_the_lock_survives_a_read_and_holds_through_a_link(journal):
    (link := journal.with_name("link")).symlink_to(journal)
    other = "import filelock, sys; filelock.FileLock(sys.argv[1], blocking=False).acquire()"
    with LockedFile(link):
        for path in journal.parent.iterdir():
            path.read_bytes()
        refused = subprocess.run([sys.executable, "-c", other, f"{journal}.lock"], capture_output=True, text=True)
        assert "Timeout" in refused.stderr
        with pytest.raises(tsm.ProblemError, match="another run holds it"):
            resumed(journal)
    assert set(journal.parent.iterdir()) == {journal, link}


def test_a_model_that_is_mended_after_a_crash_keeps_its_calls_and_tries_the_failed_one_again(journal, plain):
    counter = Counter()
    with pytest.raises(tsm.ModelError):
        tsm.solve(problem(counter(lambda R, S: margin(R, S) if counter.calls < 7 else 1 / 0)), journal=journal)
    mended, calls = resumed(journal)
    assert (mended.history, mended.calls) == (plain.history, plain.calls + 4)  # four show that it is the same model
    assert calls == mended.calls - 6
    assert resumed(journal) == (mended, 0)
