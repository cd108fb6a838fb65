"""The `bayes-tsm-gather` command."""

from __future__ import annotations

import argparse
import sys
from contextlib import chdir
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_tsm.cli.exits import complain, explained
from bayes_tsm.cli.own_files import allow_imports
from bayes_tsm.cli.settings import Settings
from bayes_tsm.cli.version import version_text
from bayes_tsm.errors import ModelError, ProblemError

if TYPE_CHECKING:
    from bayes_tsm.problem.problem import Problem
    from bayes_tsm.report.sweep_runs import SweepRun


def main() -> None:
    parser = argparse.ArgumentParser(description="Gather a sweep into a summary, rows by run and curves against calls.")
    parser.add_argument("folder", type=Path, help="the sweep's folder, such as multirun/<date>/<time>")
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument(
        "--true-beta",
        action="store_true",
        help="sample your own problems' models too, some 50,000 calls for each limit state at each design of each run",
    )
    scope.add_argument("--summary-only", action="store_true", help="write only summary.md, .csv and .png")
    parser.add_argument("--version", action="version", version=version_text())
    options = parser.parse_args()
    try:
        _gather(options.folder, options.true_beta, options.summary_only)
    except (ProblemError, ModelError, OSError, KeyboardInterrupt) as error:
        sys.exit(complain(*explained(error)))


def _gather(folder: Path, true_beta: bool, summary_only: bool) -> None:
    from bayes_tsm.report import sweep, sweep_runs, sweep_study  # only now, so that --help is at once

    runs = sweep_runs.read_runs(folder)
    groups = sweep.grouped(runs)
    (folder / "summary.md").write_text(table := sweep.markdown(groups), encoding="utf-8")
    sweep.write_csv(groups, folder / "summary.csv")
    sweep.plot_sweep(groups).savefig(folder / "summary.png", dpi=130)
    print(f"{table}\nWrote summary.md, summary.csv and summary.png in {folder}", flush=True)
    if summary_only:
        return
    written = sweep_study.write_study(sweep_study.compared(runs, _problem_of if true_beta else None), folder)
    print(f"Wrote {', '.join(written[:-1])} and {written[-1]} there too")
    if not true_beta and not all(sweep_study.is_benchmark(run.problem) for run in runs):
        print("Your own models were not called, so their true error in beta is blank. For cheap ones, add --true-beta")


def _problem_of(run: SweepRun) -> Problem:
    """As the run loaded it: from where its command was typed, if that folder is still there."""
    from bayes_tsm.problem.problem import Problem

    typed_in = Path(run.setting("hydra", "hydra.runtime.cwd") or ".")
    config = run.stored("config")
    with chdir(typed_in if typed_in.is_dir() else "."):
        allow_imports(str(Path.cwd()))
        return Settings(config, (), False).built("problem", Problem)
