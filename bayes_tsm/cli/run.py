"""What a run that designs and a run that only analyses have in common."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_tsm.checks import switch, whole
from bayes_tsm.cli.journals import RunJournal
from bayes_tsm.cli.settings import Settings
from bayes_tsm.cli.verify import Plan
from bayes_tsm.errors import ReliabilityWarning
from bayes_tsm.estimators.estimate import Estimator
from bayes_tsm.problem.problem import Problem


class Run(ABC):
    """Whatever can be refused is refused in making one, before any model is called. `betas` are a front's."""

    def __init__(self, settings: Settings, folder: Path, problem: Problem, betas: Sequence[float] = ()) -> None:
        self._settings, self._folder, self._problem, config = settings, folder, problem, settings.config
        self._seed = whole("seed", config.seed, 0)
        switch("progress", config.progress)
        check = settings.built("verify", Estimator)
        self._plan: Plan | None = check and Plan.checked(settings, "verify", problem, check, betas)
        self._table, is_named = settings.path("earlier_runs"), config.journal != "auto"
        path = settings.path("journal") if is_named else folder / "journal.jsonl"
        self.journal = RunJournal(path, is_named) if path else None

    @abstractmethod
    def finish(self) -> int:
        """The exit code."""

    @contextmanager
    def _running(self, journal: RunJournal | None, executor: Executor | None) -> Iterator[dict[str, Any]]:
        """The arguments that `solve` and `assess` share."""
        shown, path = self._settings.shows_progress, journal and journal.opened()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)  # the tables say the same
            yield {"seed": self._seed, "executor": executor, "journal": path, "progress": shown}
