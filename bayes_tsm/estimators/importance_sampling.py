"""Adaptive importance sampling."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bayes_tsm.checks import whole
from bayes_tsm.estimators.estimate import (
    Estimate,
    OneAtATime,
    PlannedCalls,
    calls_for_each,
    no_estimate,
    unconverged,
    with_interval,
)
from bayes_tsm.estimators.monte_carlo import CHUNK
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.numerics import Z_95, beta_of, child_seed, tensor
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.index import LOWEST, RareSide
from bayes_tsm.reliability.margin_functions import TrueMarginFunctions
from bayes_tsm.reliability.proposal import BaseSamples

REACH = 12.0
_SEARCH_CALLS = 12_000  # calls; the search for the failure regions takes 6,000 to 20,000
_LARGEST_ERROR = 0.25  # relative; beyond it a few weights carry the estimate and its error cannot be trusted


@dataclass(frozen=True)
class ImportanceSampling(OneAtATime):
    """pf = mean of [g < 0] phi(u) / q(u), with q a mixture of unit normals on the failure regions.

    The cross-entropy method finds the regions without gradients, for 6,000 to 20,000 calls. Then `samples`
    independent points are streamed. It reaches beta 12.
    """

    samples: int = 50_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", whole("samples", self.samples, 100))

    def _planned_calls(self, margins: ProblemMargins) -> PlannedCalls:
        return calls_for_each(margins, lambda event: self.samples + _SEARCH_CALLS)

    def _of(self, functions: TrueMarginFunctions, event: Event, seed: int) -> Estimate:
        k = event.space.dimension
        side = RareSide.find(functions.fixed(event), k, guess=2.0, reach=REACH, seed=seed).searched_again(REACH, seed)
        generator, total, squares = np.random.default_rng(child_seed(seed, "points")), 0.0, 0.0
        for done in range(0, self.samples, CHUNK):
            count = min(CHUNK, self.samples - done)
            tail = side.sample(
                BaseSamples(tensor(generator.random(count)), tensor(generator.standard_normal((count, k))))
            )
            terms = count * tail.weight[tail.value < 0]
            total, squares = total + float(terms.sum()), squares + float(terms.square().sum())
        rare = total / self.samples
        if rare == 0 and side.sign < 0:
            return with_interval(-math.inf, -math.inf, LOWEST, "every point failed")
        if rare == 0:
            return no_estimate(f"no failure was found out to beta {REACH:g}")
        error = math.sqrt(max(squares / self.samples - rare**2, 0) / (self.samples - 1)) / rare
        beta, *ends = (side.sign * beta_of(min(rare * math.exp(z * error), 1)) for z in (0, -Z_95, Z_95))
        if error > _LARGEST_ERROR or rare >= 1:
            message = f"the estimate has a relative error of {error:.0%}; use more samples"
            return unconverged(beta, min(ends), max(ends), message)
        return with_interval(beta, min(ends), max(ends))
