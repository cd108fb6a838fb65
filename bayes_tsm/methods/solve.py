"""`solve` and `front`: the entry points for design."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any

import torch

from bayes_tsm.checks import PathLike
from bayes_tsm.errors import ProblemError, ReliabilityWarning
from bayes_tsm.evaluation.earlier import RunsSource
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.methods.adaptive.method import AdaptiveTSM
from bayes_tsm.methods.method import Method, solve_by
from bayes_tsm.methods.setup import Setup
from bayes_tsm.problem.problem import Problem
from bayes_tsm.problem.truth import is_truth_value
from bayes_tsm.progress import call_counter
from bayes_tsm.results.result import Iteration, Result


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    earlier_runs: RunsSource | None = None,
    progress: bool | None = None,
    callback: Callable[[Iteration], object] | None = None,
    failure_cost: float | Mapping[str, float] | None = None,
    max_cost: float | None = None,
) -> Result:
    """The cheapest design whose limit states meet their targets. The default method is `AdaptiveTSM()`.

    The same seed gives the same result. One that must not be taken as a safe design comes with a
    `ReliabilityWarning`.

    executor: runs the model calls. Give `AdaptiveTSM` a `batch_size` to keep its workers busy.
    journal: a file that keeps every evaluation. The same call resumes from it, and another study reuses it.
        If a model may have changed since, a few of its calls are first made again to test that.
    earlier_runs: a table of inputs and responses (a path, a DataFrame or a dict), which seeds surrogate 1.
    progress: by default it shows on a terminal and in notebooks.
    callback: gets each item of `history` as it arises. If it returns True, the run stops with its best design so far.
    failure_cost: c, for all limit states or by name. The design then has the least cost + sum of c pf, and the stated
        targets remain as floors.
    max_cost: all targets are raised or lowered by the same amount, as far as this cost allows. `target_beta` has them.
    """
    goal = {"failure_cost": failure_cost, "max_cost": max_cost}
    return warned(_run(problem, method, seed, executor, journal, earlier_runs, progress, callback, goal))[0]


def front(
    problem: Problem,
    betas: Iterable[float],
    method: Method | None = None,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    earlier_runs: RunsSource | None = None,
    progress: bool | None = None,
    callback: Callable[[Iteration], object] | None = None,
) -> tuple[Result, ...]:
    """What safety costs: the result of `solve` for each of `betas`, which every limit state takes as its target.

    The results are in that order and share their calls, so each one's `calls` is that of the whole front. The other
    arguments are those of `solve`. After a callback has stopped it, the targets that were not begun are left out.
    """
    goal = {"betas": () if betas is None else betas}
    return warned(_run(problem, method, seed, executor, journal, earlier_runs, progress, callback, goal))


def _run(
    problem: Problem,
    method: Method | None,
    seed: int,
    executor: Executor | None,
    journal: PathLike | None,
    earlier_runs: RunsSource | None,
    progress: bool | None,
    callback: Callable[[Iteration], object] | None,
    goal: Mapping[str, Any],
) -> tuple[Result, ...]:
    method = AdaptiveTSM() if method is None else method
    stops = _stops(callback)
    with call_counter(type(method).__name__, progress) as bar, ExitStack() as stack:
        with torch.no_grad():
            setup = Setup.checked(problem, method, seed, earlier_runs, goal, bar.set_postfix_str, stops)
            kept = None if journal is None else setup.journal_in(stack.enter_context(LockedFile(journal)))
        # Made here, so that the models run in the user's own gradient mode.
        calls = Evaluator(executor, kept, bar.update, seed=setup.context.root_seed)
        repeats = Evaluator(executor, kept, bar.update, seed=setup.context.root_seed)
        with torch.no_grad():
            if kept is not None:
                stack.callback(kept.note_digests)
                setup.compare_revisions(kept, repeats)
            results = solve_by(method, setup.context, MarginEvaluator(setup.context.margins, calls, setup.table))
        return setup.concluded(results, calls)


def _stops(callback: Callable[[Iteration], object] | None) -> Callable[[Iteration], bool]:
    """Only a true truth value stops a run, and not whatever a logger's `write` returns."""
    if callback is not None and not callable(callback):
        raise ProblemError(f"callback must be a function of an Iteration, not {callback!r}")
    users_mode = torch.is_grad_enabled()

    def stops(iteration: Iteration) -> bool:
        with torch.set_grad_enabled(users_mode):
            answer = None if callback is None else callback(iteration)
        return is_truth_value(answer) and bool(answer)

    return stops


def warned(results: tuple[Result, ...]) -> tuple[Result, ...]:
    for result in results:
        if result.status != "converged":
            which = f"Target {max(result.target_beta.values()):g}: " * (len(results) > 1)
            warnings.warn(which + result.message, ReliabilityWarning, stacklevel=3)
    return results
