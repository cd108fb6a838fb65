"""Plain Monte Carlo."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats

from bayes_tsm.checks import whole
from bayes_tsm.estimators.estimate import Estimate, Estimator, PlannedCalls, unconverged, with_interval
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ProblemMargins, columns_for
from bayes_tsm.numerics import beta_of, child_seed, tensor
from bayes_tsm.reliability.margin_functions import NO_DESIGN

CHUNK = 2**14


@dataclass(frozen=True)
class MonteCarlo(Estimator):
    """pf = failures / samples on independent points, with the exact interval of Clopper and Pearson (1934).

    Points are streamed, so memory does not grow with `samples`. Where none fails, `pf` is the one-sided 95%
    bound 1 - 0.05^(1 / samples), never zero, and the estimate is not converged.
    """

    samples: int = 1_000_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", whole("samples", self.samples, 1))

    def _planned_calls(self, margins: ProblemMargins) -> PlannedCalls:
        return PlannedCalls(self.samples * len(margins.models))

    def _estimate(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        margins = evaluator.margins
        generator = np.random.default_rng(child_seed(seed, "monte carlo"))
        space = margins.variables.space({name for model in margins.models for name in model.space.names})
        failures = dict.fromkeys(margins.events, 0)
        for done in range(0, self.samples, CHUNK):
            u = generator.standard_normal((min(CHUNK, self.samples - done), space.dimension))
            x = space.inputs(NO_DESIGN, tensor(u))
            values = evaluator.by_component({model: columns_for(model, space.names, x) for model in margins.models})
            for event in failures:
                components = torch.stack([values[name] for name in event.components], -1)
                failures[event] += int((event.combine(components) < 0).sum())
        return {event.name: binomial_estimate(count, self.samples) for event, count in failures.items()}


def binomial_estimate(failures: int, samples: int) -> Estimate:
    bound = -math.expm1(math.log(0.05) / samples)
    if failures == 0:
        message = f"none of {samples:,} points failed: pf is below {bound:.3g} at 95%; use more samples to estimate it"
        return unconverged(beta_of(bound), beta_of(bound), math.inf, message)
    if failures == samples:
        return with_interval(-math.inf, -math.inf, -beta_of(bound), "every point failed")
    interval, pf = stats.binomtest(failures, samples).proportion_ci(0.95, "exact"), failures / samples
    return Estimate(beta=beta_of(pf), pf=pf, beta_interval=(beta_of(interval.high), beta_of(interval.low)))
