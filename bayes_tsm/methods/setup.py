"""The checked arguments of `solve` or of a `Study`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bayes_tsm.checks import whole
from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.comparison import compare_revisions
from bayes_tsm.evaluation.earlier import RunsSource, TableRuns, read_runs
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.identity import Identity
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.fingerprint import fingerprint
from bayes_tsm.methods.goal import Goal
from bayes_tsm.methods.method import Method, check_fits, has_surrogate
from bayes_tsm.methods.statement import unit_of
from bayes_tsm.models.model import Model
from bayes_tsm.numerics import Array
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
        return cls(context, method, {} if earlier_runs is None else read_runs(earlier_runs, context.margins.models))

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.context, self.method, self.table)

    def journal_in(self, file: LockedFile, identities: Mapping[Model, Identity] | None = None) -> Journal:
        return Journal(file, self.context.margins.bound_models, self.fingerprint, identities)

    def compare_revisions(self, journal: Journal, evaluator: Evaluator) -> None:
        compare_revisions(journal, self.context.margins, evaluator, has_surrogate(self.method), self._is_allowed)

    def _is_allowed(self, model: ModelMargins, x: Array) -> bool:
        """Whether a call's design meets the cheap constraints. A call that does not show its whole design may."""
        design, variables = self.context.design_problem, self.context.margins.variables
        values = dict(zip(model.space.names, x.tolist(), strict=True))
        if design.simulated or any(name not in values or name in variables.random for name in variables.designs):
            return True
        return not design.broken_constraints(unit_of(self.context.problem, values).clamp(0, 1))

    def with_comparisons(self, results: tuple[Result, ...], journal: Journal) -> tuple[Result, ...]:
        """With the calls that were made again to compare revisions of the models, and with what they showed."""
        bound_models = self.context.margins.bound_models
        entries = [entry for bound in bound_models for entry in journal.made_again(bound)]
        return tuple(
            replace(
                result,
                calls=result.calls + sum(entry.calls for entry in entries),
                failed_calls=result.failed_calls + sum(entry.failures for entry in entries),
                message=" ".join([result.message, *journal.notes(bound_models)]),
            )
            for result in results
        )
