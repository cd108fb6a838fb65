"""The reliability index that a result reports, with its interval."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from bayes_tsm.numerics import child_seed
from bayes_tsm.reliability.posterior import Doubt, Local, PathDraws
from bayes_tsm.reliability.proposal import Noise, Proposal
from bayes_tsm.reliability.tail import ADAPTATION_POINTS, Margin, Tail, adapted

BEYOND_TARGET = 4.0
"""An index is resolved this far above its target. Further out, inputs would leave the model's range."""

LOWEST = -6.0
_DOMINANT = 0.3  # the share of an estimate's variance that no single point should have

# A margin without scatter has no index. A design method gives it the scatter of this share of the design range,
# and keeps it FLAT_ROOM of those units on the safe side, beyond the optimizer's own tolerance.
LEAST_SCATTER, FLAT_ROOM = 2e-5, 3.0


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


@dataclass(frozen=True)
class RareSide:
    """An importance density on whichever of failure (`sign` 1) and survival (`sign` -1) is the rare event."""

    margin: Margin
    sign: float
    proposal: Proposal

    @classmethod
    def find(cls, margin: Margin, dimension: int, guess: float, reach: float, seed: int) -> RareSide:
        """`guess` is the index that is expected, and `reach` the highest to look for."""
        noise = Noise.draw(ADAPTATION_POINTS, dimension, child_seed(seed, "search"))
        bulk = Tail.of(margin, Proposal.sphere(dimension, 0.0, 0), noise.first(256))
        sign, reach = (-1.0, -LOWEST) if bulk.probability()[0] > 0.75 else (1.0, reach)
        start = Proposal.sphere(dimension, max(guess, 1.0), child_seed(seed, "scouts"))
        return cls(margin, sign, start)._adapted(noise, reach)

    def _adapted(self, noise: Noise, reach: float) -> RareSide:
        return replace(self, proposal=adapted(self._signed, self.proposal, noise, lambda tail: 0.0, reach + 0.5))

    def scouted_again(self, reach: float, seed: int) -> RareSide:
        """A region that hid behind another on the way out shows on a sphere just beyond the one found."""
        radius, dimension = float(self.proposal.centres.norm(dim=-1).min()) + 0.5, self.proposal.centres.shape[-1]
        scouts = Proposal.sphere(dimension, radius, child_seed(seed, "more scouts"), pairs=32).scouts
        wide = replace(self, proposal=replace(self.proposal, scouts=scouts, scout_share=0.7))
        for turn in range(2):
            wide = wide._adapted(Noise.draw(ADAPTATION_POINTS, dimension, child_seed(seed, "again", turn)), reach)
        return replace(wide, proposal=replace(wide.proposal, scout_share=self.proposal.scout_share))

    def _signed(self, u: Tensor) -> Tensor:
        return self.sign * self.margin(u)

    def sample(self, noise: Noise) -> Tail:
        """The rare event is {value < 0}."""
        return Tail.of(self._signed, self.proposal, noise)

    def measured(self, samples: int, seed: int) -> tuple[RareSide, Noise, Tail]:
        """A sample on fresh Sobol points, with the density and the points behind it.

        One point in a region that the search missed can carry the whole error. The density then takes that region
        in, and other points are drawn.
        """
        side, dimension = self, self.proposal.scouts.shape[-1]
        for redraw in range(3):
            noise = Noise.draw(samples, dimension, child_seed(seed, "points", *[redraw] * redraw))
            tail = side.sample(noise)
            terms = (tail.weight * (tail.value < 0)).square()
            if redraw == 2 or not terms.max() > _DOMINANT * terms.sum():
                break
            failing = tail.value < 0
            # Weighted by their squares, the points that cause the error draw the density to them.
            mass = tail.weight[failing] / tail.weight[failing].sum() + terms[failing] / terms.sum() / 4
            side = replace(side, proposal=side.proposal.fitted_to(tail.u[failing], mass, math.inf))
        return side, noise, tail

    def beta(self, tail: Tail) -> tuple[float, float]:
        """The index of failure and its standard error."""
        beta, error = tail.beta()
        return self.sign * beta, error


def sampled_index(margin: Margin, dimension: int, target: float, samples: int, seed: int) -> Index:
    """By importance sampling on `margin`; the interval is the sampling error."""
    side = RareSide.find(margin, dimension, target, target + BEYOND_TARGET, seed)
    beta, error = side.beta(side.measured(samples, seed)[2])
    return Index.within_reach(beta, beta - 1.96 * error, beta + 1.96 * error, target)


def surrogate_index(local: Local, dimension: int, target: float, samples: int, seed: int) -> Index:
    """The index of the surrogates' mean; the interval carries their posterior and the sampling error."""
    side = RareSide.find(local.mean, dimension, target, target + BEYOND_TARGET, seed)
    return Index.within_reach(*posterior_index(local, side, samples, seed)[:3], target)


def posterior_index(
    local: Local, side: RareSide, samples: int, seed: int, with_sampling_error: bool = True
) -> tuple[float, float, float, Doubt]:
    """beta, the ends of its interval, and the doubt behind them."""
    side, noise, tail = side.measured(samples, seed)
    beta, error = side.beta(tail)
    reached = float(side.proposal.centres.norm(dim=-1).min())
    doubt = Doubt.near(local, side.proposal, noise, 0.0, tail.slope(min(max(side.sign * beta, 0.0), reached)))
    return beta, *doubt.interval(beta, error * with_sampling_error, PathDraws(child_seed(seed, "paths"))), doubt
