"""The reliability index that a result reports, with its interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from bayes_tsm.numerics import Z_95, child_seed
from bayes_tsm.reliability.margin_sample import ADAPTATION_POINTS, Margin, MarginSample, adapted
from bayes_tsm.reliability.posterior import ContourSample, LimitStatePosterior, PathDraws
from bayes_tsm.reliability.proposal import BaseSamples, Proposal

BEYOND_TARGET = 4.0
"""An index is resolved this far above its target. Further out, inputs would leave the model's range."""

LOWEST = -6.0  # in beta; below it, failure is certain for any purpose
_DOMINANT = 0.3  # the share of an estimate's variance that no single point should have

# A margin without scatter has no index. A design method gives it the scatter of this share of the design range,
# and keeps it FLAT_ROOM of those units on the safe side, beyond the optimizer's own tolerance.
LEAST_SCATTER, FLAT_ROOM = 2e-5, 3.0

_BULK_POINTS = 256  # enough to tell which side is the rare one
_MOSTLY_FAILING = 0.75  # a probability; above it, survival is sampled
_OVERSHOOT = 0.5  # in beta; a region's mass lies about this far beyond its nearest point
_WIDE_PAIRS = 32  # of defensive centres in the second search, which is to leave no gap on the sphere
_WIDE_SHARE = 0.7  # of its points go to them
_REDRAWS = 2  # of a sample that one point dominates; a third seldom differs
_CULPRIT_SHARE = 0.25  # of the regions' mass, given to the points that cause the error


@dataclass(frozen=True)
class Index:
    """beta with its 95% interval. Beyond what was resolved, beta is a bound and the interval is open."""

    beta: float
    interval: tuple[float, float] | None

    @property
    def low(self) -> float:
        return self.beta if self.interval is None else self.interval[0]

    @property
    def high(self) -> float:
        return self.beta if self.interval is None else self.interval[1]

    @classmethod
    def within_reach(cls, beta: float, low: float, high: float, target: float) -> Index:
        highest = target + BEYOND_TARGET
        low = -math.inf if low <= LOWEST else min(low, highest)
        return cls(min(max(beta, LOWEST), highest), (low, math.inf if high >= highest else max(high, LOWEST)))


Draw = Callable[[int, int, int], BaseSamples]
"""`BaseSamples.draw`, or the same with a memory."""


@dataclass(frozen=True)
class RareSide:
    """An importance density on whichever of failure (`sign` 1) and survival (`sign` -1) is the rare event."""

    margin: Margin
    sign: float
    proposal: Proposal
    draw: Draw = BaseSamples.draw

    @classmethod
    def find(
        cls, margin: Margin, dimension: int, guess: float, reach: float, seed: int, draw: Draw = BaseSamples.draw
    ) -> RareSide:
        """`guess` is the index that is expected, and `reach` the highest to look for."""
        base = draw(ADAPTATION_POINTS, dimension, child_seed(seed, "search"))
        bulk = MarginSample.of(margin, Proposal.sphere(dimension, 0.0, 0), base.first(_BULK_POINTS))
        sign, reach = (-1.0, -LOWEST) if bulk.probability()[0] > _MOSTLY_FAILING else (1.0, reach)
        start = Proposal.sphere(dimension, max(guess, 1.0), child_seed(seed, "scouts"))
        return cls(margin, sign, start, draw)._adapted(base, reach)

    def _adapted(self, base: BaseSamples, reach: float) -> RareSide:
        return replace(self, proposal=adapted(self._signed, self.proposal, base, lambda tail: 0.0, reach + _OVERSHOOT))

    def searched_again(self, reach: float, seed: int) -> RareSide:
        """A region that hid behind another on the way out shows on a sphere just beyond the one found."""
        radius, dimension = (
            float(self.proposal.centres.norm(dim=-1).min()) + _OVERSHOOT,
            self.proposal.centres.shape[-1],
        )
        spread = Proposal.sphere(
            dimension, radius, child_seed(seed, "more scouts"), pairs=_WIDE_PAIRS
        ).defensive_centres
        wide = replace(self, proposal=replace(self.proposal, defensive_centres=spread, defensive_share=_WIDE_SHARE))
        for turn in range(2):
            wide = wide._adapted(BaseSamples.draw(ADAPTATION_POINTS, dimension, child_seed(seed, "again", turn)), reach)
        return replace(wide, proposal=replace(wide.proposal, defensive_share=self.proposal.defensive_share))

    def _signed(self, u: Tensor) -> Tensor:
        return self.sign * self.margin(u)

    def sample(self, base: BaseSamples) -> MarginSample:
        """The rare event is {value < 0}."""
        return MarginSample.of(self._signed, self.proposal, base)

    def measured(self, samples: int, seed: int) -> tuple[RareSide, BaseSamples, MarginSample]:
        """A sample on fresh Sobol points, with the density and the points behind it.

        One point in a region that the search missed can carry the whole error. The density then takes that region
        in, and other points are drawn.
        """
        side, dimension = self, self.proposal.defensive_centres.shape[-1]
        for redraw in range(_REDRAWS + 1):
            base = self.draw(samples, dimension, child_seed(seed, "points", *[redraw] * redraw))
            tail = side.sample(base)
            terms = (tail.weight * (tail.value < 0)).square()
            if redraw == _REDRAWS or not terms.max() > _DOMINANT * terms.sum():
                break
            failing = tail.value < 0
            # Weighted by their squares, the points that cause the error draw the density to them.
            mass = tail.weight[failing] / tail.weight[failing].sum() + terms[failing] / terms.sum() * _CULPRIT_SHARE
            side = replace(side, proposal=side.proposal.fitted_to(tail.u[failing], mass, math.inf))
        return side, base, tail

    def beta(self, tail: MarginSample) -> tuple[float, float]:
        """The index of failure and its standard error."""
        beta, error = tail.beta()
        return self.sign * beta, error


def sampled_index(
    margin: Margin, dimension: int, target: float, samples: int, seed: int, draw: Draw = BaseSamples.draw
) -> Index:
    """By importance sampling on `margin`; the interval is the sampling error."""
    side = RareSide.find(margin, dimension, target, target + BEYOND_TARGET, seed, draw)
    beta, error = side.beta(side.measured(samples, seed)[2])
    return Index.within_reach(beta, beta - Z_95 * error, beta + Z_95 * error, target)


def surrogate_index(
    posterior: LimitStatePosterior,
    dimension: int,
    target: float,
    samples: int,
    seed: int,
    draw: Draw = BaseSamples.draw,
) -> Index:
    """The index of the surrogates' mean; the interval carries their posterior and the sampling error."""
    side = RareSide.find(posterior.mean, dimension, target, target + BEYOND_TARGET, seed, draw)
    return Index.within_reach(*posterior_index(posterior, side, samples, seed)[:3], target)


def posterior_index(
    posterior: LimitStatePosterior, side: RareSide, samples: int, seed: int, with_sampling_error: bool = True
) -> tuple[float, float, float, ContourSample]:
    """beta, the ends of its interval, and the contour sample behind them."""
    side, base, tail = side.measured(samples, seed)
    beta, error = side.beta(tail)
    reached = float(side.proposal.centres.norm(dim=-1).min())
    slope, draws = tail.slope(min(max(side.sign * beta, 0.0), reached)), PathDraws(child_seed(seed, "paths"))
    contour = ContourSample.near(posterior, side.proposal, base, 0.0, slope, draws)
    return beta, *contour.interval(beta, error * with_sampling_error), contour
