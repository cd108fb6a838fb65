"""Plain Monte Carlo."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats
from torch import Tensor

from bayes_tsm.checks import whole
from bayes_tsm.numerics import beta_of, child_seed, tensor
from bayes_tsm.problem.margins import TrueMargins
from bayes_tsm.reliability.estimate import Estimate, Estimator

_CHUNK = 2**15


@dataclass(frozen=True)
class MonteCarlo(Estimator):
    """pf = failures / samples on independent points, with the exact interval of Clopper and Pearson (1934).

    Points are streamed, so memory does not grow with `samples`. Where none fails, `pf` is the one-sided 95%
    bound 1 - 0.05^(1 / samples), never zero, and the estimate is not converged.
    """

    samples: int = 1_000_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", whole("samples", self.samples, 1))

    def _estimate(self, margins: TrueMargins, design: Tensor, seed: int) -> dict[str, Estimate]:
        generator = np.random.default_rng(child_seed(seed, "monte carlo"))
        failures = dict.fromkeys(margins.targets, 0)
        for done in range(0, self.samples, _CHUNK):
            count = min(_CHUNK, self.samples - done)
            requests = {
                model: model.space.inputs(design, tensor(generator.standard_normal((count, model.space.dimension))))
                for model in margins.models
            }
            for model, values in margins.evaluate(requests).items():
                for name, failed in zip(model.names, (values < 0).sum(0).tolist(), strict=True):
                    failures[name] += failed
        return {name: binomial_estimate(count, self.samples) for name, count in failures.items()}


def binomial_estimate(failures: int, samples: int) -> Estimate:
    bound = -math.expm1(math.log(0.05) / samples)
    if failures == 0:
        message = f"none of {samples:,} points failed: pf is below {bound:.3g} at 95%; use more samples to estimate it"
        return Estimate(beta_of(bound), bound, (beta_of(bound), math.inf), samples, False, message)
    if failures == samples:
        return Estimate(-math.inf, 1.0, (-math.inf, -beta_of(bound)), samples, True, "every point failed")
    interval = stats.binomtest(failures, samples).proportion_ci(0.95, "exact")
    pf = failures / samples
    return Estimate(beta_of(pf), pf, (beta_of(interval.high), beta_of(interval.low)), samples, True)
