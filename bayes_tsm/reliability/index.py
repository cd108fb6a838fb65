"""The reliability index that a result reports, with its interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from bayes_tsm.numerics import child_seed, tensor
from bayes_tsm.reliability.posterior import Doubt, PathDraws
from bayes_tsm.reliability.proposal import Noise, Proposal
from bayes_tsm.reliability.tail import Margin, Tail, adapted
from bayes_tsm.surrogates.base import Surrogate

BEYOND_TARGET = 4.0
"""An index is resolved this far above its target. Further out, inputs would leave the model's range."""

_LOWEST = -6.0
_BOUNDS = tensor([0.025, 0.975])


@dataclass(frozen=True)
class Index:
    """beta with its 95% interval. Beyond what was resolved, beta is a bound and the interval is open."""

    beta: float
    low: float
    high: float


def sampled_index(margin: Margin, dimension: int, target: float, samples: int, seed: int) -> Index:
    """By importance sampling on `margin`; the interval is the sampling error."""
    _, _, beta, error = _sampled(margin, dimension, target, samples, seed)
    return _limited(beta, beta - 1.96 * error, beta + 1.96 * error, target)


def surrogate_index(
    surrogate: Surrogate, inputs: Callable[[Tensor], Tensor], dimension: int, target: float, samples: int, seed: int
) -> Index:
    """The index of the surrogate's mean; the interval carries its posterior and the sampling error."""
    proposal, tail, beta, error = _sampled(
        lambda u: surrogate.predict_mean(inputs(u)), dimension, target, samples, seed
    )
    noise = Noise.draw(2048, dimension, child_seed(seed, "doubt"))
    slope = tail.slope(min(max(beta, 0.0), target + BEYOND_TARGET))
    doubt = Doubt.near(surrogate, inputs, proposal, noise, 0.0, slope)
    low, high = doubt.betas(beta, error, PathDraws(child_seed(seed, "paths"))).quantile(_BOUNDS).tolist()
    return _limited(beta, min(low, beta - 1.96 * error), max(high, beta + 1.96 * error), target)


def _sampled(
    margin: Margin, dimension: int, target: float, samples: int, seed: int
) -> tuple[Proposal, Tail, float, float]:
    noise = Noise.draw(samples, dimension, child_seed(seed, "points"))
    proposal = Proposal.sphere(dimension, max(target, 1.0), child_seed(seed, "scouts"))
    # Where failure is the rule, the rare event to sample is survival.
    first = Tail.of(margin, Proposal.sphere(dimension, 0.0, 0), noise.first(256))
    sign = -1.0 if first.probability()[0] > 0.75 else 1.0
    reach = target + BEYOND_TARGET if sign > 0 else -_LOWEST
    proposal = adapted(lambda u: sign * margin(u), proposal, noise, lambda tail: 0.0, reach + 0.5)
    tail = Tail.of(lambda u: sign * margin(u), proposal, noise)
    beta, error = tail.beta()
    return proposal, tail, sign * beta, error


def _limited(beta: float, low: float, high: float, target: float) -> Index:
    highest = target + BEYOND_TARGET
    return Index(
        min(max(beta, _LOWEST), highest),
        -math.inf if low <= _LOWEST else min(low, highest),
        math.inf if high >= highest else max(high, _LOWEST),
    )
