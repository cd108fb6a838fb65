"""`assess`: the entry point for checking a design."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

from bayes_tsm.checks import whole
from bayes_tsm.errors import ProblemError, ReliabilityWarning
from bayes_tsm.problem.margins import TrueMargins
from bayes_tsm.problem.problem import Problem
from bayes_tsm.reliability.estimate import Estimate, Estimator
from bayes_tsm.reliability.monte_carlo import MonteCarlo


def assess(
    problem: Problem, design: Mapping[str, float], method: Estimator | None = None, *, seed: int = 0
) -> dict[str, Estimate]:
    """The reliability of `design` on the true model, by limit state. The default method is `MonteCarlo()`.

    `design` gives every design variable, and is `{}` where nothing is designed.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"assess needs a Problem, not {type(problem).__name__}")
    method = MonteCarlo() if method is None else method
    if not isinstance(method, Estimator):
        raise ProblemError(f"the method of assess must be an estimator such as MonteCarlo(), not {method!r}")
    values = problem._variables.design_tensor(design)
    estimates = method._estimate(TrueMargins(problem), values, whole("seed", seed, 0))
    for name, estimate in estimates.items():
        if not estimate.converged:
            warnings.warn(f"limit state {name!r}: {estimate.message}", ReliabilityWarning, stacklevel=2)
    return estimates
