"""`assess`: the entry point for checking a design."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace

import torch

from bayes_tsm.checks import PathLike, whole
from bayes_tsm.errors import ProblemError, ReliabilityWarning
from bayes_tsm.estimators.active_learning import ActiveLearning
from bayes_tsm.estimators.certify import Certify
from bayes_tsm.estimators.estimate import Estimate, Estimates, Estimator, Round, estimates_by, learns, with_evidence
from bayes_tsm.estimators.evidence import Witness
from bayes_tsm.estimators.monte_carlo import MonteCarlo
from bayes_tsm.estimators.other_designs import spanning_designs
from bayes_tsm.estimators.planning import planned_calls
from bayes_tsm.evaluation.comparison import Totals, compare_revisions, with_repeats
from bayes_tsm.evaluation.earlier import RunsSource, TableRuns, read_runs, table_numbers
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.models.command import warn_of_edited_templates
from bayes_tsm.numerics import child_seed
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.progress import call_counter
from bayes_tsm.text import settings_text

STUDY_PREFIX = "assess-"  # of its fingerprint in a journal
_SHARING = (ActiveLearning, Certify)  # they learn from a journal's calls, whatever study made them


def assess(
    problem: Problem,
    design: Mapping[str, float],
    method: Estimator | None = None,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    earlier_runs: RunsSource | None = None,
    progress: bool | None = None,
) -> dict[str, Estimate]:
    """The reliability of `design` on the true model, by limit state. The default method is `MonteCarlo()`.

    `design` gives every design variable, and is `{}` where nothing is designed. A catalogue's label, under its name,
    stands for its properties. A limit state needs no target.

    journal: a file that keeps every evaluation. The same call resumes from it, and it may be that of a `solve`.
    earlier_runs: a table of inputs and responses, for an estimator that has a surrogate.
    progress: by default it shows on a terminal and in notebooks.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"assess needs a Problem, not {type(problem).__name__}")
    method = MonteCarlo() if method is None else method
    if not isinstance(method, Estimator):
        raise ProblemError(f"the method of assess must be an estimator such as MonteCarlo(), not {method!r}")
    if earlier_runs is not None and not learns(method):
        raise ProblemError(f"{type(method).__name__} has no surrogate for earlier_runs to seed")
    seed = whole("seed", seed, 0)
    warn_of_edited_templates(compiled(problem).inputs)
    margins = ProblemMargins(compiled(problem), compiled(problem).variables.fixed_at(design))
    design = compiled(problem).variables.spelt_out(design)
    table = {} if earlier_runs is None else _earlier(earlier_runs, problem, margins)
    how, plan = f"{settings_text(method)}, seed {seed}", planned_calls(method, margins)
    with call_counter(type(method).__name__, progress, str(plan or "")) as bar, ExitStack() as stack:
        kept, witness = None, Witness(compiled(problem))
        if journal is not None:
            # An estimator that learns can use the calls at any design, so all of them are put to the test.
            tested = ProblemMargins(compiled(problem)) if learns(method) else margins
            kept = Journal(stack.enter_context(LockedFile(journal)), tested.bound_models, _study(how, margins, table))
            stack.callback(kept.note_digests)
            repeats = Evaluator(executor, kept, bar.update, seed=child_seed(seed, "assess"))
            with torch.no_grad():
                compare_revisions(kept, tested, repeats, learns(method), design)
            if tested is not margins:
                kept.read(margins.bound_models)
            if isinstance(method, _SHARING) and (wide := spanning_designs(problem, margins, design, kept)):
                margins = wide
                kept.read(wide.bound_models)
                table = {} if earlier_runs is None else read_runs(earlier_runs, wide.models)
                method = replace(method, max_calls=plan.count if plan else None)  # further inputs earn no more calls
        # Made here, so that the models run in the user's own gradient mode. Its seeds are not those of a solve.
        evaluator = Evaluator(executor, kept, bar.update, seed=child_seed(seed, "assess"))
        witness.follow(margins, evaluator)
        with torch.no_grad():
            estimates = estimates_by(method, MarginEvaluator(margins, evaluator, table), seed)
    evidence = witness.evidence()
    at = FrozenDict({name: float(value) for name, value in design.items()})
    for event in margins.events:
        models, estimate = [model.bound for model in margins.models_of(event)], estimates[event.name]
        if doubt := evaluator.on_bound.doubt(event.components):
            # A report would take the interval of a sample without a failure as a confirmation.
            interval = estimate.beta_interval and (-math.inf, math.inf)
            estimate = replace(estimate, beta_interval=interval, converged=False, message=doubt)
        calls, failed = (sum(counts[model] for model in models) for counts in (evaluator.calls, evaluator.failures))
        only = Round(calls=evaluator.calls.total(), beta=estimate.beta, beta_interval=estimate.beta_interval)
        estimates[event.name] = replace(
            estimate,
            **with_repeats(Totals(calls=calls, failed_calls=failed, message=estimate.message), kept, models),
            design=at,
            method=how,
            history=estimate.history or (only,),
        )
        if not estimate.converged:
            warnings.warn(f"limit state {event.name!r}: {estimate.message}", ReliabilityWarning, stacklevel=2)
    return Estimates({name: with_evidence(estimate, evidence[name]) for name, estimate in estimates.items()})


def _earlier(source: RunsSource, problem: Problem, margins: ProblemMargins) -> TableRuns:
    if any(name in compiled(problem).variables.designs for model in margins.models for name in model.space.constants):
        # A table may leave out constants. But one without a design variable's column was not run at this design.
        read_runs(source, ProblemMargins(compiled(problem)).models)
    return read_runs(source, margins.models)


def _study(how: str, margins: ProblemMargins, table: TableRuns) -> str:
    """A hash of all that steers the analysis. It is never that of a solve, whose replay so passes these calls by."""
    parts: list[object] = [how, [(e.name, margins.stated_targets.get(e.name), e.tree) for e in margins.events]]
    for model in margins.models:
        parts += [model.bound.model.noise, model.bound.model.seed_input]
        points = model.points(model.space.scattered_inputs(4, 2.0, 0))
        for array in (points, model.margins_of([-1.0, 0.0, 1.0]), *table_numbers(table, model)):
            parts.append([f"{value:.9g}" for value in array.flat])
    return STUDY_PREFIX + hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
