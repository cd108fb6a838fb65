import csv
import subprocess
import sys
from pathlib import Path
from statistics import median

import pytest

import bayes_tsm as tsm
from bayes_tsm.cli import gather
from bayes_tsm.cli.exits import BAD_INPUT, MODEL_FAILED

PROGRAM = Path(sys.executable).with_name("bayes-tsm")


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_failed_run_loses_no_other_and_the_sweep_is_gathered(command, tmp_path, launcher):
    runs = ["problem=file", "problem.path=my beam.py", "problem.name=crashing,problem", "method=sora"]
    sweep = subprocess.run(
        [PROGRAM, "-m", *runs, f"hydra/launcher={launcher}", "hydra.sweep.dir=s"], capture_output=True
    )
    assert sweep.returncode == MODEL_FAILED
    assert b"Traceback" not in sweep.stderr
    assert "ZeroDivisionError" in (tmp_path / "s" / "0" / "error.txt").read_text()
    code, out, _ = command("s", entry=gather.main)
    assert code == 0
    assert "| problem.name=crashing | 1 | 0 | 1 |" in out
    assert "| problem.name=problem | 1 | 1 | 0 | 6.2426 " in out


def test_seeds_are_gathered_into_medians_and_spreads(command, tmp_path):
    command("-m", "problem=my beam.py", "method=double_loop", "seed=1,2,3", "hydra.sweep.dir=s")
    command("s", entry=gather.main)
    costs = [tsm.Result.load(path).cost for path in tmp_path.rglob("result.json")]
    (row,) = csv.DictReader((tmp_path / "s" / "summary.csv").read_text().splitlines())
    assert [float(row[f"cost {name}"]) for name in ("min", "median", "max")] == [min(costs), median(costs), max(costs)]
    assert (tmp_path / "s" / "summary.png").read_bytes().startswith(b"\x89PNG")


def test_a_folder_without_runs_is_refused(command):
    code, _, err = command("nowhere", entry=gather.main)
    assert (code, "holds no runs" in err) == (BAD_INPUT, True)
