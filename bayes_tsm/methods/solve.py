"""`solve`: the entry point for design."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager

import torch
from tqdm.auto import tqdm

from bayes_tsm.checks import PathLike, switch, whole
from bayes_tsm.errors import ProblemError, ReliabilityWarning
from bayes_tsm.methods.adaptive.method import AdaptiveTSM
from bayes_tsm.methods.fingerprint import fingerprint
from bayes_tsm.methods.result import Result
from bayes_tsm.methods.run import Method, Run
from bayes_tsm.models.evaluator import Evaluator
from bayes_tsm.models.journal import Journal
from bayes_tsm.models.locked_file import LockedFile
from bayes_tsm.problem.earlier import EarlierRuns
from bayes_tsm.problem.problem import Problem


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    earlier_runs: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """The cheapest design whose limit states meet their targets. The default method is `AdaptiveTSM()`.

    The same seed gives the same result. One that must not be taken as a safe design comes with a
    `ReliabilityWarning`.

    executor: runs the model calls. Give `AdaptiveTSM` a `batch_size` to keep its workers busy.
    journal: a file that keeps every evaluation. The same call resumes from it, and another study reuses it.
    earlier_runs: a CSV table of inputs and responses, which seeds surrogate 1.
    progress: by default it shows on a terminal and in notebooks.
    """
    method = AdaptiveTSM() if method is None else method
    shown = _is_watched() if progress is None else switch("progress", progress)
    layout = "{desc}: {n} model calls [{elapsed}{postfix}]"
    with (
        opened(problem, method, seed, journal, earlier_runs) as (run, kept),
        tqdm(desc=type(method).__name__, bar_format=layout, disable=not shown, leave=False) as bar,
    ):
        run.margins.evaluator, run.show = Evaluator(executor, kept, bar.update), bar.set_postfix_str
        return warned(method._solve(run))


@contextmanager
def opened(
    problem: Problem, method: Method, seed: int, journal: PathLike | None, earlier_runs: PathLike | None
) -> Iterator[tuple[Run, Journal | None]]:
    """A checked run with its journal held."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"solve needs a Problem, not {type(problem).__name__}")
    if not isinstance(method, Method):
        raise ProblemError(f"the method of solve must be a settings object such as AdaptiveTSM(), not {method!r}")
    if earlier_runs is not None and not method._has_surrogate:
        raise ProblemError(f"{type(method).__name__} has no surrogate here for earlier_runs to seed")
    with torch.no_grad(), ExitStack() as stack:
        run = Run(problem, method, whole("seed", seed, 0))
        run.earlier = EarlierRuns(run.margins, earlier_runs)
        if journal is None:
            yield run, None
        else:
            ports = [model.port for model in run.margins.models]
            yield run, Journal(stack.enter_context(LockedFile(journal)), ports, fingerprint(run, method))


def warned(result: Result) -> Result:
    if result.status != "converged":
        warnings.warn(result.message, ReliabilityWarning, stacklevel=3)
    return result


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
