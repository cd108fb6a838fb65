"""`solve`: the entry point for design."""

from __future__ import annotations

import sys
import warnings

import torch
from tqdm.auto import tqdm

from bayes_tsm.checks import switch, whole
from bayes_tsm.errors import ProblemError, ReliabilityWarning
from bayes_tsm.methods.adaptive.method import AdaptiveTSM
from bayes_tsm.methods.result import Result
from bayes_tsm.methods.run import Method, Run
from bayes_tsm.problem.problem import Problem


def solve(problem: Problem, method: Method | None = None, *, seed: int = 0, progress: bool | None = None) -> Result:
    """The cheapest design whose limit states meet their targets. The default method is `AdaptiveTSM()`.

    The same seed gives the same result. By default, progress shows on a terminal and in notebooks. A result
    that must not be taken as a safe design comes with a `ReliabilityWarning`.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"solve needs a Problem, not {type(problem).__name__}")
    method = AdaptiveTSM() if method is None else method
    if not isinstance(method, Method):
        raise ProblemError(f"the method of solve must be a settings object such as AdaptiveTSM(), not {method!r}")
    seed = whole("seed", seed, 0)
    shown = _is_watched() if progress is None else switch("progress", progress)
    layout = "{desc}: {n} model calls [{elapsed}{postfix}]"
    with tqdm(desc=type(method).__name__, bar_format=layout, disable=not shown, leave=False) as bar, torch.no_grad():
        result = method._solve(Run(problem, method, seed, bar))
    if result.status != "converged":
        warnings.warn(result.message, ReliabilityWarning, stacklevel=2)
    return result


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
