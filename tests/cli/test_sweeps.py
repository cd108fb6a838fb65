import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median

import pandas
import pytest
from scipy import stats

import bayes_tsm as tsm
from bayes_tsm.cli import gather
from bayes_tsm.cli.exits import BAD_INPUT, MODEL_FAILED
from tests.helpers import column_beta

PROGRAM = Path(sys.executable).with_name("bayes-tsm")
NO_FIGURES = "from bayes_tsm.report import page; page._figure = lambda title, plot: ''"


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_launcher_finds_own_modules_keeps_neighbours_apart_and_outlasts_a_failed_run(command, tmp_path, launcher):
    (heavy := tmp_path / "heavy").mkdir()
    shutil.copy("my beam.py", heavy)
    (heavy / "loads.py").write_text("MEAN = 5")
    (tmp_path / "sweep_method.py").write_text("import bayes_tsm as tsm\nclass Mine(tsm.SORA): ...\n" + NO_FIGURES)
    (tmp_path / "method").mkdir()
    (tmp_path / "method" / "mine.yaml").write_text("_target_: sweep_method.Mine")
    runs = ["-m", "problem=my beam.py:crashing,heavy/my beam.py", "method=mine", "hydra.sweep.dir=s"]
    runs += [f"hydra/launcher={launcher}"] + ["hydra.launcher.n_jobs=2"] * (launcher == "joblib")
    if launcher == "basic":  # both runs share a process, in which the first has left its own `loads`
        code, _, err = command(*runs)
    else:
        code, err = (sweep := subprocess.run([PROGRAM, *runs], capture_output=True, text=True)).returncode, sweep.stderr
    assert (code, "Traceback" in err, "Error executing job" in err) == (MODEL_FAILED, False, False)
    assert "ZeroDivisionError" in (tmp_path / "s" / "0" / "error.txt").read_text()
    code, out, _ = command("s", "--summary-only", entry=gather.main)
    assert code == 0
    assert "crashing' | 1 | 0 | 1 |" in out
    assert "beam.py' | 1 | 1 | 0 | 9.2426 " in out


def test_a_sweep_over_files_takes_a_name_for_each(command):
    command("-m", "problem=my beam.py:too_small,my beam.py", "method=sora", "hydra.sweep.dir=s")
    assert [tsm.Result.load(f"s/{run}/result.json").converged for run in (0, 1)] == [False, True]


def test_a_sweep_over_seeds_imports_a_neighbour_once(command, tmp_path):
    (tmp_path / "loads.py").write_text("MEAN = 2; print('licence taken')")
    code, out, _ = command("-m", "problem=my beam.py", "method=sora", "seed=1,2")
    assert (code, out.count("licence taken")) == (0, 1)


def test_packages_and_folders_that_a_file_adds_to_the_path_are_its_own(command, tmp_path):
    for folder, load in (("light", 1), ("heavy", 2)):
        (tmp_path / folder / "lib").mkdir(parents=True)
        (tmp_path / folder / "cases").mkdir()
        (tmp_path / folder / "lib" / "factors.py").write_text(f"GUST = {load}")
        (tmp_path / folder / "cases" / "wind.py").write_text(f"BASE = {load}")
        (tmp_path / folder / "loads.py").write_text(
            f"import sys; sys.path.append('{folder}/lib')\n"
            "from cases.wind import BASE; from factors import GUST; MEAN = BASE * GUST"
        )
        shutil.copy("my beam.py", folder)
    command("-m", "problem=light/my beam.py,heavy/my beam.py", "method=sora", "hydra.sweep.dir=s")
    costs = [tsm.Result.load(f"s/{run}/result.json").cost for run in (0, 1)]
    assert costs == pytest.approx([load + 3 * 2**0.5 for load in (1, 4)], abs=1e-3)


def test_a_comma_in_a_files_name_makes_no_sweep(command):
    shutil.copy("my beam.py", "beam, final.py")
    assert command("problem=beam, final.py", "method=sora")[0] == 0


def test_a_failed_run_does_not_count_an_older_result_in_its_folder(command):
    for name in ("problem", "crashing"):
        command("-m", f"problem=my beam.py:{name}", "method=sora", "hydra.sweep.dir=s")
    assert command("s", entry=gather.main)[1].splitlines()[2].endswith("| 1 | 0 | 1 |  |  |  |")


def test_seeds_are_gathered_into_medians_and_spreads(command, tmp_path):
    command("-m", "problem=my beam.py", "method=double_loop", "method.samples=4096", "seed=1,2,3", "hydra.sweep.dir=s")
    command("s", "--summary-only", entry=gather.main)
    costs = [tsm.Result.load(path).cost for path in tmp_path.rglob("result.json")]
    (row,) = csv.DictReader((tmp_path / "s" / "summary.csv").read_text().splitlines())
    assert [float(row[f"cost {name}"]) for name in ("min", "median", "max")] == [min(costs), median(costs), max(costs)]
    assert (tmp_path / "s" / "summary.png").read_bytes().startswith(b"\x89PNG")


def test_one_gather_gives_rows_and_curves_for_both_kinds_of_problem(command):
    grid = ["problem=column,rp22", "method.max_calls=9,10", "seed=1"]
    command("-m", *grid, "method.tolerance=0.2", "hydra.sweep.dir=s")
    assert command("s", entry=gather.main)[0] == 0
    runs, curves, summary = (pandas.read_csv(f"s/{name}.csv") for name in ("runs", "curves", "summary"))
    assert list(runs["problem"]) == ["column", "column", "rp22", "rp22"]
    assert list(runs["configuration"]) == ["method.max_calls=9", "method.max_calls=10"] * 2
    assert list(runs["setting.method.max_calls"]) == [9, 10] * 2
    result = tsm.Result.load("s/0/result.json")
    expected = [1, result.calls, column_beta(result.design) - stats.norm.isf(0.05), result.cost / 56_860 - 1]
    assert list(runs.loc[0, ["seed", "calls", "beta_error", "cost_regret"]]) == pytest.approx(expected, abs=0.004)
    last = json.loads(Path("s/3/estimates.json").read_text())["estimates"]["g"]["history"][-1]
    error = abs(last["beta"] - stats.norm.isf(4.2073e-3))
    assert list(curves.iloc[-1][["calls", "beta_error_median"]]) == pytest.approx([last["calls"], error], abs=1e-3)
    assert list(curves.select_dtypes(exclude="number")) == ["problem", "configuration"]
    assert list(summary.select_dtypes(exclude="number")) == ["configuration"]
    assert Path("s/curves.png").read_bytes().startswith(b"\x89PNG")


def test_gather_calls_a_users_model_only_if_asked(command, monkeypatch):
    command("-m", "problem=my beam.py:counted", "method=sora,deterministic", "+n=1", "seed=${n}", "hydra.sweep.dir=s")
    calls = Path("calls.txt").read_text()
    assert "--true-beta" in command("s", entry=gather.main)[1]
    assert Path("calls.txt").read_text() == calls
    assert pandas.read_csv("s/runs.csv")["beta_error"].isna().all()
    monkeypatch.chdir("s")
    assert command(".", "--true-beta", entry=gather.main)[0] == 0
    runs = pandas.read_csv("runs.csv")
    assert list(runs["beta_error"]) == pytest.approx([0, -3], abs=0.005)
    assert list(runs["seed"]) == [1, 1]


def test_a_folder_without_runs_is_refused(command):
    code, _, err = command("nowhere", entry=gather.main)
    assert (code, "holds no runs" in err) == (BAD_INPUT, True)


@pytest.mark.parametrize(
    ("stored", "shown"),
    [
        ("${oc.env:OWNER}", "${oc.env:OWNER}"),
        ("${alias}", "${oc.env:OWNER}"),
        ("${oc.select:alias,0}", "${oc.env:OWNER}"),
        ("${${resolver}:OWNER}", "${oc.env:OWNER}"),
        ("${oc.select:absent,${oc.env:OWNER}}", "${oc.select:absent,${oc.env:OWNER}}"),
        (r"\\${oc.env:OWNER}", r"\${oc.env:OWNER}"),
        (r"\${oc.env:OWNER}", "${oc.env:OWNER}"),
        ("${span} ${..span} ${oc.select:absent,2}", "6 6 2"),
    ],
)
def test_gather_follows_references_but_runs_no_stored_resolver(command, monkeypatch, stored, shown):
    monkeypatch.setenv("OWNER", "the reader")
    Path("s/0/.hydra").mkdir(parents=True)
    Path("s/0/.hydra/overrides.yaml").write_text("[]")
    config = {"span": 6, "alias": "${oc.env:OWNER}", "resolver": "oc.env", "problem": {"_target_": "f", "by": stored}}
    Path("s/0/.hydra/config.yaml").write_text(json.dumps(config))
    assert command("s", entry=gather.main)[0] == 0
    assert list(pandas.read_csv("s/runs.csv")["problem"]) == [f"f by={shown}"]


def test_true_beta_loads_a_problem_through_its_resolvers(command, monkeypatch):
    monkeypatch.setenv("BEAM", "my beam.py")
    command("-m", "problem=file", "problem.path=${oc.env:BEAM}", "method=sora", "hydra.sweep.dir=s")
    assert command("s", "--true-beta", entry=gather.main)[0] == 0
    runs = pandas.read_csv("s/runs.csv")
    assert (runs["problem"][0], runs["beta_error"][0]) == ("${oc.env:BEAM}", pytest.approx(0, abs=0.005))
