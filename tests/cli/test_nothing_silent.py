import datetime
import hashlib
import html
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_tsm as tsm
from bayes_tsm.cli import gather
from bayes_tsm.cli.exits import BAD_INPUT, INTERRUPTED, MODEL_FAILED, NOT_CONVERGED, UNEXPECTED

ROD = """
import os, signal, sys
import bayes_tsm as tsm

def margin(R, S):
    with open("calls.txt", "a") as log:
        log.write("x" * len(R))
    if os.path.getsize("calls.txt") > int(os.environ.get("ROD_CALLS", 10**9)):
        exec(os.environ["ROD_END"])
    return R - 1.0 * S

variables = {"R": tsm.Normal(mean=tsm.Design(0, 12), std=1), "S": tsm.Normal(mean=2, std=1)}
problem = tsm.Problem(variables, lambda R: R, {"g": tsm.LimitState(margin, beta=3)})
"""
EXTERNAL = """
import bayes_tsm as tsm
command = ["awk", '{printf "%.12f", $1 - $2}', "job.inp"]
solver = tsm.CommandModel(command, template="job.inp", outputs={"y": ("solver.log", "(.+)")})
variables = {"R": tsm.Normal(mean=tsm.Design(0, 12), std=1), "S": tsm.Normal(mean=2, std=1)}
problem = tsm.Problem(variables, lambda R: R, {"g": tsm.LimitState(solver["y"], beta=3)})
"""


@pytest.fixture
def rod(command):
    """Runs the rod by SORA, into a folder."""
    Path("rod.py").write_text(ROD)
    Path("calls.txt").write_text("")
    return lambda folder, *more: command(*more, "problem=rod.py", "method=sora", f"hydra.run.dir={folder}")


def calls():
    return len(Path("calls.txt").read_text())


def report(folder):
    return html.unescape(Path(folder, "report.html").read_text())


def verification(folder):
    return json.loads(Path(folder, "verification.json").read_text())


def test_a_result_is_reported_again_only_for_its_own_problem(rod):
    rod("a")
    Path("rod.py").write_text("# a remark\n" + ROD)
    before = calls()
    assert (rod("b", "result=a/result.json")[0], calls()) == (0, before)
    Path("rod.py").write_text(ROD.replace("mean=2", "mean=3"))
    code, _, err = rod("b", "result=a/result.json", "verify=form")
    assert (code, "differs in variable 'S'" in err) == (BAD_INPUT, True)
    assert sorted(path.name for path in Path("b").glob("*.html")) == ["report.old.html"]


def test_after_a_change_of_the_model_neither_its_result_nor_its_journal_counts(rod):
    rod("a")
    Path("rod.py").write_text(ROD.replace("1.0 * S", "1.5 * S"))
    assert rod("b", "result=a/result.json")[0] == NOT_CONVERGED
    assert "the model of 'g' differs in its code" in report("b")
    assert rod("c", "result=a/result.json", "verify=form")[0] == NOT_CONVERGED
    assert verification("c")["estimates"]["g"]["beta"] == pytest.approx((3 * 2**0.5 - 1) / 3.25**0.5, abs=1e-3)
    code, out, _ = rod("a")
    assert (code, "in the journal were set aside" in " ".join(out.split())) == (0, True)
    assert tsm.Result.load("a/result.json").cost == pytest.approx(3 + 3 * 3.25**0.5, abs=1e-3)


def test_a_file_of_format_1_is_not_confirmed_and_not_overwritten(command):
    Path("old").mkdir()
    stored = Path(shutil.copy(Path(__file__).parents[1] / "methods" / "result_v1.json", "old/result.json"))
    content = stored.read_bytes()
    code, out, _ = command("problem=sine", f"result={stored}", "hydra.run.dir=old")
    assert (code, "Verdict: Not confirmed" in out, stored.read_bytes()) == (NOT_CONVERGED, True, content)


def test_an_external_solver_is_recorded_and_not_run_a_million_times_unasked(command):
    Path("external.py").write_text(EXTERNAL)
    Path("job.inp").write_text("{{R:.12f}} {{S:.12f}}\n")
    run = ["problem=external.py", "method=sora", "hydra.run.dir=a"]
    for check, planned in (("monte_carlo", "1,000,000"), ("importance_sampling", "about 62,000")):
        code, _, err = command(*run, f"verify={check}")
        assert (code, f"would make {planned} model calls" in err) == (BAD_INPUT, True)
    assert not Path("a/journal.jsonl").exists()
    assert command(*run, "units.R=N/mm^2", "units.g=kN")[0] == 0
    digest = hashlib.sha256(Path("external.py").read_bytes()).hexdigest()
    facts = [digest, "Solver command", "awk '{printf", "SORA(starts=1, step=0.001", f"bayes_tsm {tsm.__version__}"]
    facts += ["R [N/mm^2]", "y [kN]", f"{datetime.date.today():%Y}-", "Signature"]
    assert [fact for fact in facts if fact not in report("a")] == []
    assert report("a").partition("Solver runs")[2].count("<tr>") == 1 + tsm.Result.load("a/result.json").calls
    Path("job.inp").write_text("{{R:.12f}} 1{{S:.12f}}\n")
    assert command(*run[:2], "result=a/result.json")[0] == NOT_CONVERGED


def test_a_size_that_was_typed_counts_as_asked_for(rod, monkeypatch):
    monkeypatch.setattr("bayes_tsm.cli.verify._POINTWISE_CALLS", 10)
    Path("rod.py").write_text(ROD.replace("LimitState(margin", "LimitState(tsm.Model(lambda R: R, vectorized=False)"))
    assert rod("a", "verify=sorm")[0] == BAD_INPUT
    assert rod("a", "verify=sorm", "verify_limit=50")[0] == 0
    assert "will make 20 model calls" in rod("a", "verify=monte_carlo", "verify.samples=20")[1]


def test_a_check_is_announced_shown_saved_and_journalled(rod):
    code, out, err = rod("a", "verify=sorm")
    assert (code, out.splitlines()[0]) == (0, "The check by SORM will make about 20 model calls")
    assert "SORM: 0 model calls of about 20" in err
    saved, before = verification("a"), calls()
    assert (saved["passed"], saved["verdicts"]) == (True, {"g": "meets target"})
    assert saved["estimates"]["g"]["beta"] == pytest.approx(3, abs=1e-3)
    assert rod("b", "verify=sorm", "journal=a/journal.jsonl")[0] == 0
    assert (verification("b"), calls()) == (saved, before)
    first, resumed = (report(folder).partition("Solver runs")[2] for folder in "ab")
    listed = [part.count("<tr>") - 1 for part in first.split("The calls of the check")]
    assert listed == [tsm.Result.load("a/result.json").calls, saved["estimates"]["g"]["calls"]]
    assert first == resumed


@pytest.mark.parametrize(
    ("ending", "expected"),
    [
        ("raise KeyboardInterrupt", INTERRUPTED),
        ("1 / 0", MODEL_FAILED),
        ("sys.exit(0)", MODEL_FAILED),
    ],
)
def test_a_check_that_is_broken_off_leaves_a_report_that_says_so_and_resumes(rod, monkeypatch, ending, expected):
    rod("a")
    with monkeypatch.context() as patch:
        patch.setenv("ROD_CALLS", str(calls() + 1))
        patch.setenv("ROD_END", ending)
        code, _, err = rod("b", "result=a/result.json", "verify=form")
    assert (code, "To resume" in err, "Traceback" in err) == (expected, True, False)
    assert Path("b/error.txt").read_text().strip()
    assert 'class="bad"' in report("b")
    assert verification("b")["unfinished"].startswith("did not finish")
    before = calls()
    assert rod("b", "result=a/result.json", "verify=form")[0] == 0
    assert calls() - before == verification("b")["estimates"]["g"]["calls"] - 1
    assert not Path("b/error.txt").exists()


def test_sigterm_during_a_check_leaves_an_error_and_a_report_that_confirms_nothing(rod):
    rod("a")
    program = [sys.executable, "-c", "from bayes_tsm.cli.main import main; main()"]
    arguments = ["problem=rod.py", "result=a/result.json", "verify=form", "hydra.run.dir=b"]
    ending = {"ROD_CALLS": "0", "ROD_END": "signal.raise_signal(signal.SIGTERM)"}
    assert subprocess.run([*program, *arguments], env=os.environ | ending).returncode == -signal.SIGTERM
    assert "SIGTERM" in Path("b/error.txt").read_text()
    assert "Not confirmed</b>\n<br>The check on the true model has not finished" in report("b")


def test_a_fresh_solve_needs_no_proof_and_its_files_warnings_are_shown(rod, monkeypatch):
    monkeypatch.setattr("bayes_tsm.models.digests._MOST_OBJECTS", 1)
    Path("rod.py").write_text(ROD + "import warnings; warnings.warn('poor mixing', tsm.ReliabilityWarning)")
    with pytest.warns(tsm.ReliabilityWarning, match="poor mixing"):
        assert [rod("a")[0], rod("b", "result=a/result.json")[0]] == [0, NOT_CONVERGED]


def test_a_design_that_ignores_the_scatter_is_called_unsafe_and_exits_as_released(command):
    code, out, _ = command("problem=my beam.py", "method=deterministic", "hydra.run.dir=a")
    assert (code, "Verdict: Not safe" in out, "Verdict: Not safe" in report("a")) == (0, True, True)


def test_a_sweep_does_not_count_a_design_that_its_check_contradicts(command):
    check = ["verify=monte_carlo", "verify.samples=200000"]
    command("-m", "problem=my beam.py:concave,my beam.py", "method=pma", *check, "hydra.sweep.dir=s")
    rows = command("s", "--summary-only", entry=gather.main)[1].splitlines()[2:4]
    assert {"concave" in row: row.split(" | ")[1:4] for row in rows} == {True: list("100"), False: list("110")}


def test_chdir_changes_nothing_and_a_new_journal_is_announced(rod):
    assert "starting a new one" in rod("a", "journal=runs.jsonl", "hydra.job.chdir=true")[2]
    before = calls()
    assert "starting a new one" not in rod("b", "journal=runs.jsonl", "hydra.job.chdir=true")[2]
    assert calls() == before == tsm.Result.load("b/result.json").calls


CONFIG_FILES = {
    "acquisition/mine": "criterion: u",
    "acquisition/empty": "# @package method\n",
    "method/pma": "_target_: bayes_tsm.PMA\nstarts: 4",
    "verify/bare": "samples: 10",
    "verify/broken": "a: [",
    "study/typo": "# @package _global_\nsead: 3",
}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("+max_calls=4", "did you mean method.max_calls?"),
        ("+method.maxcalls=4", "did you mean 'max_calls'?"),
        ("+problem.nam=x", "did you mean 'name'?"),
        ("executor=threads +executor.worker=2", "did you mean 'workers'?"),
        ("verify=form +verify.samples=9", "FORM has no setting 'samples'"),
        ("+verify.samples=9", "verify must name a config"),
        ("verify=true", "monte_carlo"),
        ("verify=bare", "_target_"),
        ("verify=broken", "broken.yaml"),
        ("verify=form verify._target_=bayes_tsm.SORA", "gives a SORA"),
        ("verify_limit=9", "without verify="),
        ("acquisition=mine", "# @package method"),
        ("acquisition=empty", "it sets nothing"),
        ("acquisition=u method.criterion=straddle", "acquisition=u has no effect"),
        ("method=pma", "has the same name"),
        ("+study=typo", "did you mean 'seed'?"),
        ("paper_samples=64", "paper_samples=64 has no effect"),
        ("method=dual_surrogate method.surrogate=false method.samples=64", "method.samples=64 has no effect"),
        ("hydra/launcher=joblib", "add --multirun"),
        ("++hydra.job.chdirr=true", "did you mean 'chdir'?"),
        ("method=sora acquisition=u", "it takes no acquisition="),
        ("units={r:mm}", "did you mean 'R'?"),
        ("problem.path=other.py", "given twice"),
        ("progress=maybe", "True or False"),
        ("journal=false", "a path or null"),
        ("units.r=mm", "did you mean 'R'?"),
        ("~seed", "seed is missing"),
        ("--no-such-flag", "not understood"),
        ("rod.py", "write problem=rod.py"),
    ],
)
def test_a_setting_without_effect_is_refused_before_any_call_and_leaves_its_error(rod, command, arguments, message):
    for name, text in CONFIG_FILES.items():
        (file := Path("conf", f"{name}.yaml")).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    code, _, err = command("--config-dir", "conf", "problem=rod.py", "hydra.run.dir=a", *arguments.split())
    assert (code, calls(), "Traceback" in err) == (BAD_INPUT, 0, False)
    assert message in err
    assert message in Path("a/error.txt").read_text()


def test_settings_of_a_solve_are_refused_beside_a_result_that_was_not_made_with_them(rod):
    rod("a", "method.starts=2")
    assert rod("b", "result=a/result.json", "method.starts=2")[0] == 0
    for idle in ("method.starts=3", "seed=7", "journal=j", "executor=threads", "earlier_runs=t.csv"):
        assert f"{idle} has no effect" in rod("b", "result=a/result.json", idle)[2]


def test_a_key_that_another_reads_has_an_effect(rod):
    assert rod("a", "+n=7", "seed=${n}")[0] == 0
    assert tsm.Result.load("a/result.json").seed == 7


def test_each_run_of_a_sweep_refuses_an_idle_setting(rod, command):
    assert command("-m", "problem=rod.py", "+max_calls=4,5", "hydra.sweep.dir=s")[0] == BAD_INPUT
    assert len(list(Path("s").glob("*/error.txt"))) == 2
    assert "use hydra.sweep.dir" in command("-m", "problem=rod.py", "hydra.run.dir=s")[2]


def test_an_unexpected_error_keeps_its_traceback_for_the_file(rod, monkeypatch):
    monkeypatch.setattr("bayes_tsm.cli.design_run.solve", lambda *arguments, **options: [][0])
    code, _, err = rod("a")
    assert (code, "IndexError" in err, "Traceback" in err) == (UNEXPECTED, True, False)
    assert "Traceback" in Path("a/error.txt").read_text()


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("--help", "verify: active_learning"),
        ("problem=nonsense -h", "Exit codes"),
        ("--version", f"bayes-tsm {tsm.__version__}"),
        ("--cfg job", "max_calls: null"),
        ("method=sora --cfg job", "starts: 1"),
        ("--hydra-help", "--shell-completion"),
    ],
)
def test_help_needs_no_problem_and_leaves_no_folder(command, arguments, shown):
    code, out, _ = command(*arguments.split())
    assert (code, shown in out, Path("outputs").exists()) == (0, True, False)
