"""The checked arguments of `solve` or of a `Study`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bayes_tsm.checks import whole
from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.comparison import Totals, compare_revisions, with_repeats
from bayes_tsm.evaluation.earlier import RunsSource, TableRuns, read_runs
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.identity import Identity
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.fingerprint import fingerprint
from bayes_tsm.methods.goal import Goal
from bayes_tsm.methods.method import Method, check_fits, has_surrogate
from bayes_tsm.models.command import warn_of_edited_templates
from bayes_tsm.models.model import Model
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.results.result import Iteration, Result


@dataclass(frozen=True)
class Setup:
    context: SolveContext
    method: Method
    table: TableRuns

    @classmethod
    def checked(
        cls,
        problem: Problem,
        method: Method,
        seed: int,
        earlier_runs: RunsSource | None,
        goal: Mapping[str, Any],
        show: Callable[[str], object] = lambda activity: None,
        callback: Callable[[Iteration], bool] = lambda iteration: False,
    ) -> Setup:
        """`goal` has the keywords of `Goal.checked`."""
        if not isinstance(problem, Problem):
            raise ProblemError(f"solve needs a Problem, not {type(problem).__name__}")
        if not isinstance(method, Method):
            raise ProblemError(f"the method of solve must be a settings object such as AdaptiveTSM(), not {method!r}")
        if earlier_runs is not None and not has_surrogate(method):
            raise ProblemError(f"{type(method).__name__} has no surrogate here for earlier_runs to seed")
        context = SolveContext(
            problem,
            type(method).__name__,
            whole("seed", seed, 0),
            show,
            callback,
            Goal.checked(compiled(problem), **goal),
        )
        check_fits(method, context)
        warn_of_edited_templates(compiled(problem).inputs)
        return cls(context, method, {} if earlier_runs is None else read_runs(earlier_runs, context.margins.models))

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.context, self.method, self.table)

    def journal_in(self, file: LockedFile, identities: Mapping[Model, Identity] | None = None) -> Journal:
        return Journal(file, self.context.margins.bound_models, self.fingerprint, identities)

    def compare_revisions(self, journal: Journal, evaluator: Evaluator) -> None:
        compare_revisions(journal, self.context.margins, evaluator, has_surrogate(self.method))

    def concluded(self, results: tuple[Result, ...], evaluator: Evaluator) -> tuple[Result, ...]:
        """With what the run's `evaluator` and its journal know, and the method does not."""
        return tuple(self._concluded(result, evaluator) for result in results)

    def _concluded(self, result: Result, evaluator: Evaluator) -> Result:
        margins = self.context.margins
        if doubt := evaluator.on_bound.doubt(margins.problem.components):
            status, message = ("stalled", doubt) if result.converged else (result.status, f"{doubt} {result.message}")
            result = replace(result, converged=False, status=status, message=message)
        own = Totals(calls=result.calls, failed_calls=result.failed_calls, message=result.message)
        return replace(result, **with_repeats(own, evaluator.journal, margins.bound_models))
