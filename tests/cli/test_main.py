import dataclasses
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import hydra
import pytest

import bayes_tsm as tsm
from bayes_tsm import cli
from tests.helpers import capacity_beta

ROOT = Path(__file__).parents[1]
OWN_PROBLEM = """
import bayes_tsm as tsm
from loads import MEAN

def stated(upper=12, margin=lambda R, S: R - S):
    variables = {"R": tsm.Normal(mean=tsm.Design(0, upper), std=1), "S": tsm.Normal(mean=MEAN, std=1)}
    return tsm.Problem(variables, lambda R: R, {"g": tsm.LimitState(margin, beta=3)})

problem, too_small, crashing = stated(), stated(upper=4), stated(margin=lambda R: 1 // 0)
misspelt = lambda: stated(margin=lambda r: r)

if __name__ == "__main__":
    raise SystemExit("the main block ran")
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds a user's problem; returns the exit code, stdout and stderr."""
    (tmp_path / "my beam.py").write_text(OWN_PROBLEM)
    (tmp_path / "loads.py").write_text("MEAN = 2")
    (tmp_path / "broken.py").write_text("x = 1\ny = x / 0")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["bayes-tsm", *arguments])
        with pytest.raises(SystemExit) as caught:
            cli.main()
        return caught.value.code, *capsys.readouterr()

    return run


def stored(folder):
    (path,) = folder.rglob("result.json")
    return tsm.Result.load(path)


def test_a_users_file_is_solved_printed_and_stored(command, tmp_path):
    code, out, err = command("problem=my beam.py", "seed=5")
    result = stored(tmp_path)
    assert (code, result.method, result.seed) == (0, "AdaptiveTSM", 5)
    assert capacity_beta(result.design) == pytest.approx(3, abs=0.01)
    assert str(result) in out
    assert "model calls" in err


def test_the_papers_method_spends_the_papers_calls(command, tmp_path):
    assert command("problem=bracket", "method=dual_surrogate", "seed=0")[0] == 0
    assert stored(tmp_path).calls == 192


def test_a_run_that_does_not_converge_is_stored_and_exits_non_zero(command, tmp_path):
    assert command("problem=my beam.py:too_small")[0] == cli.NOT_CONVERGED
    assert stored(tmp_path).status == "infeasible"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "problem=<OPTION>"),
        (["problem=braket"], "bracket"),
        (["problem=axle", "method=magic"], "dual_surrogate"),
        (["problem=axle", "sed=1"], "sed"),
        (["problem=axle", "seed=one"], "seed must be a whole number"),
        (["problem=axle", "method.max_calls=-3"], "max_calls must be"),
        (["problem=axle", "+method.nonsense=1"], "nonsense"),
        (["problem=axle", "seed=${nowhere}"], "nowhere"),
        (["problem=axle", "seed"], "seed"),
        (["problem=file"], "path"),
        (["problem=missing.py"], "no file missing.py"),
        (["problem=broken.py"], "broken.py, line 2: ZeroDivisionError"),
        (["problem=loads.py"], "no Problem called 'problem'"),
        (["problem=my beam.py:misspelt"], "did you mean 'R'"),
        (["problem=my beam.py:crashing"], "ZeroDivisionError"),
        (["problem=axle", "hydra.run.dir=loads.py/out"], "loads.py"),
    ],
    ids=str,
)
def test_a_mistake_gets_a_short_message_and_no_traceback(command, arguments, message):
    code, _, err = command(*arguments)
    assert code not in (0, cli.NOT_CONVERGED)
    assert message in err
    assert "Traceback" not in err
    assert len(err.splitlines()) < 30


def configured(*overrides):
    with hydra.initialize_config_dir(str(cli.CONFIGS), version_base="1.3"):
        return hydra.compose("config", list(overrides))


def test_every_benchmark_has_its_config():
    names = {path.stem for path in (cli.CONFIGS / "problem").iterdir()} - {"file"}
    assert {configured(f"problem={name}").problem.name for name in names} == names == set(tsm.benchmarks.NAMES)


@pytest.mark.parametrize("name", sorted(path.stem for path in (cli.CONFIGS / "method").iterdir()))
def test_a_methods_config_lists_its_settings_with_their_defaults(name):
    config = configured("problem=column", f"method={name}").method
    method = hydra.utils.instantiate(config, _convert_="all")
    assert method == type(method)()
    assert set(config) - {"_target_"} == {field.name for field in dataclasses.fields(method)}


def test_the_wheel_runs_from_any_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    program = f"from bayes_tsm import cli; assert cli.CONFIGS.is_relative_to({str(site.resolve())!r}); cli.main()"
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", program, "problem=column"], cwd=tmp_path, env=environment, check=True)
    assert stored(tmp_path).converged
