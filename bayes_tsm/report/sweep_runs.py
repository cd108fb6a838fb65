"""The runs in a Hydra sweep's folder."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bayes_tsm.checks import is_number
from bayes_tsm.errors import ProblemError
from bayes_tsm.report import analysis_file, check_file
from bayes_tsm.report.analysis_file import Analysis
from bayes_tsm.report.front_files import folder_name, target_text
from bayes_tsm.report.targets import lowered_targets
from bayes_tsm.report.verification import ONLY_AS_SOLVED
from bayes_tsm.results.result import Result

# The start of an interpolation that is not escaped, and is more than a reference to another key of the same file.
_RESOLVER = re.compile(r"(?<!\\)((?:\\\\)*)\$\{(?!\s*[\w.\[\]-]+\s*\}|oc\.select:[^${}]*\})")


@dataclass(frozen=True)
class SweepRun:
    """`outcome` is None for a run that failed. It has `passed` if it converged and no check spoke against it.

    Each point of a front is a run, with a folder inside the front's and an override `beta=`.
    """

    folder: Path
    overrides: tuple[str, ...]
    outcome: Result | Analysis | None
    passed: bool
    is_of_front: bool = False

    @cached_property
    def problem(self) -> Mapping[str, Any]:
        """Its node of the config."""
        node = self.setting("config", "problem")
        return node if isinstance(node, dict) else {}

    def stored(self, file: str) -> DictConfig:
        """What Hydra has kept in "config" or "hydra". Reading a value from it runs that value's resolvers."""
        folder = self.folder.parent if self.is_of_front else self.folder
        return DictConfig(OmegaConf.load(folder / ".hydra" / f"{file}.yaml"))

    def setting(self, file: str, key: str) -> Any:
        """None if it cannot be told any more. References to other keys are followed.

        A resolver such as ${oc.env:HOME} stays text: it would give the reader's value and not the run's, and would
        copy that into tables that are made to be passed on.
        """
        try:
            config = OmegaConf.create(_without_resolvers(OmegaConf.to_container(self.stored(file))))
            value = OmegaConf.select(config, key)
            return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        except (OSError, OmegaConfBaseException):
            return None


def _without_resolvers(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _without_resolvers(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_without_resolvers(value) for value in node]
    return _RESOLVER.sub(r"\1\\${", node) if isinstance(node, str) else node


def read_runs(folder: Path) -> list[SweepRun]:
    """In the order in which they were launched."""
    files = sorted(folder.glob("**/.hydra/overrides.yaml"), key=lambda path: [(len(p), p) for p in path.parts])
    if not files:
        raise ProblemError(f"{folder} holds no runs of bayes-tsm")
    return [run for path in files for run in _runs_in(path.parents[1], OmegaConf.to_container(OmegaConf.load(path)))]


def _runs_in(folder: Path, overrides: Any) -> list[SweepRun]:
    run = SweepRun(folder, tuple(map(str, overrides)), None, False)
    runs, betas = [run], run.setting("config", "betas")
    if isinstance(betas, list) and betas and all(map(is_number, betas)):
        runs = [
            SweepRun(folder / folder_name(beta), (*run.overrides, f"beta={target_text(beta)}"), None, False, True)
            for beta in sorted(set(betas))
        ]
    # Beside an error, an outcome may be left from an earlier sweep into the same folder.
    return runs if (folder / "error.txt").exists() else list(map(_with_outcome, runs))


def _with_outcome(run: SweepRun) -> SweepRun:
    if analysis := analysis_file.load(run.folder):
        return replace(run, outcome=analysis, passed=analysis.passed)
    if not (run.folder / "result.json").exists():
        return run
    result, check = Result.load(run.folder / "result.json"), check_file.load(run.folder)
    if not lowered_targets(result):
        return replace(run, outcome=result, passed=result.converged and (check is None or check.passed))
    is_met = check is None or check.verdict == ONLY_AS_SOLVED
    return replace(run, outcome=result, passed=run.is_of_front and result.converged and is_met)


def telling_apart(runs: Sequence[Sequence[str]]) -> list[str]:
    """Each run's overrides but for those that all share; or all of them, if that leaves none."""
    shared = set.intersection(*map(set, runs))
    return [" ".join([override for override in own if override not in shared] or own) for own in runs]
