"""A failure probability that true calls correct, with an interval that allows for what they can have missed.

    pf = sum_j w_j p_j + sum over the calls of (failed - p) w / n

The first sum runs over a large weighted sample, in which the surrogate gives point j the chance p_j of failing. Calls
are drawn from that sample, and n_j is how many were expected at point j (after Dubourg, Sudret and Deheeger, 2013).
A poor surrogate costs only variance.

Calls that all agree with the surrogate show no variance, and yet they may have missed a patch where it is wrong. So
each end of the interval counts one more call, of the greatest weight that a call in the search region can have. That is
the gamma interval of Fay and Feuer (1997), with the skewness of the signed terms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

from bayes_tsm.numerics import ENDS_95, TINY, Z_95, beta_of, normal_cdf, pf_of, tensor

SEARCHED = 10.0
"""The search region holds the points that the surrogate rates least safe, out to this many times pf."""

_BEYOND_FAILURE = 3.0  # the region also holds this many times the probability up to the safest-rated failed call
_MISSED_CALLS = -math.log(ENDS_95[0])  # a patch that expects so many calls gets none in 2.5% of the runs
_WIDE_SHARE, _WIDE_FACTOR = 0.1, 3.0  # of the errors are taken to be so many times larger; real ones have heavy tails
_MEDIAN_DEVIATION = 0.6745  # of a standard normal variable


@dataclass(frozen=True)
class CorrectedProbability:
    """`margins` (n,) are the surrogate's, in units of beta, at points with the `weights` (n,).

    `stated` (n,) are the errors that the surrogate claims, and `least` the smallest that is believed. Failure must be
    the rarer outcome.
    """

    margins: Tensor
    weights: Tensor
    stated: Tensor
    least: float
    expected: Tensor = field(default_factory=lambda: tensor(0.0))  # calls at each point, (n,)
    rows: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.long))  # of the calls drawn, in order
    failed: Tensor = field(default_factory=lambda: tensor([]))  # 1 or 0, for those that have been observed
    errors: Tensor = field(default_factory=lambda: tensor([]))  # likewise; NaN where a call gave no margin

    @property
    def calls(self) -> int:
        return len(self.rows)

    @property
    def pending(self) -> Tensor:
        """The rows that were drawn and are not yet observed."""
        return self.rows[len(self.failed) :]

    @cached_property
    def _chances(self) -> Tensor:
        """p (n,), shifted and spread by the errors so far. Medians keep a local error from blurring all of it."""
        sizes, bias, known = self.stated.clamp(min=self.least), 0.0, ~self.errors.isnan()
        if len(errors := self.errors[known]) > 1:
            bias = float(errors.quantile(0.5))
            ratios = (errors - bias).abs() / sizes[self.rows[known]]
            sizes = sizes * ratios.quantile(0.5) / _MEDIAN_DEVIATION * (len(errors) + 1) / (len(errors) - 1)
        z = -(self.margins + bias) / sizes.clamp(min=self.least)
        return torch.lerp(normal_cdf(z), normal_cdf(z / _WIDE_FACTOR), _WIDE_SHARE)

    @cached_property
    def _corrections(self) -> Tensor:
        """What each call adds to pf, (calls,)."""
        expected = self.expected.expand_as(self.weights)[self.rows]
        return (self.failed - self._chances[self.rows]) * self.weights[self.rows] / expected

    @cached_property
    def _pf(self) -> float:
        return max(float(self.weights @ self._chances + self._corrections.sum()), TINY)

    @cached_property
    def _region(self) -> Tensor:
        """(n,): the search region. A call that fails near its edge moves the edge, since the patch may go on."""
        order = self.margins.argsort()
        below = (self.weights[order].cumsum(0) - self.weights[order])[order.argsort()]
        reached = float(below[self.rows[self.failed > 0]].max()) if self.failed.any() else 0.0
        return below <= max(
            SEARCHED * self._pf, SEARCHED * float(self.weights @ self._chances), _BEYOND_FAILURE * reached
        )

    def drawn(self, count: int, seed: int, below: float, above: float) -> CorrectedProbability:
        """With `count` more calls, for an interval that reaches so far `below` and `above` beta.

        They go where the calls so far fall furthest short of the density that is wanted.
        """
        wanted = self._wanted(below, above)
        wanted, had = wanted / wanted.sum(), self.expected.expand_as(wanted)
        most = count + float(had.sum()) + 1
        total = optimize.brentq(lambda n: float((n * wanted - had).clamp(min=0).sum()) - count, 0, most, xtol=1e-3)
        density = (total * wanted - had).clamp(min=0)
        density = density / density.sum()
        # One from each of `count` equal strata along the margin, which can only lower the variance.
        order, positions = (
            self.margins.argsort(),
            (np.arange(count) + np.random.default_rng(seed).random(count)) / count,
        )
        order = order[density[order] > 0]
        rows = order[torch.searchsorted(density[order].cumsum(0), tensor(positions)).clamp(max=len(order) - 1)]
        return replace(self, expected=had + count * density, rows=torch.cat([self.rows, rows]))

    def _wanted(self, below: float, above: float) -> Tensor:
        """The calls (n,) that the interval needs: evenly over the search region, and more near the contour.

        There, a density proportional to w sqrt(p (1 - p)) has the least variance.
        """
        chances, beta = self._chances, beta_of(min(max(self._pf, float(self.weights @ self._chances)), 0.5))
        rise = pf_of(beta - below) - pf_of(beta)
        fall = pf_of(beta) - pf_of(beta + above) if math.isfinite(above) else math.inf
        even = _MISSED_CALLS * self.weights * self._region * ((1 - chances) / rise).maximum(chances / fall)
        doubt = self.weights * (chances * (1 - chances)).sqrt()
        needed = float(Z_95 * doubt.sum() / min(rise, fall)) ** 2
        # The two errors add up. Where the second is cheap to lower, this many calls make the least total.
        near_contour = max(needed, math.sqrt(needed * float(even.sum()) / 2))
        return even + near_contour * doubt / doubt.sum().clamp(min=TINY)

    def observed(self, failed: Tensor, errors: Tensor) -> CorrectedProbability:
        """For the pending calls."""
        return replace(self, failed=torch.cat([self.failed, failed.double()]), errors=torch.cat([self.errors, errors]))

    def index(self) -> tuple[float, float, float]:
        """beta and the ends of its 95% interval."""
        most, least = (self._pf + sign * self._reach(sign) for sign in (1, -1))
        beta, low, high = (beta_of(min(max(pf, 0.0), 1.0)) for pf in (self._pf, most, least))
        return beta, low, high

    def _reach(self, sign: int) -> float:
        """How far the true pf may lie above the estimate, or below it if `sign` is -1."""
        chances, expected = self._chances, self.expected.expand_as(self.weights)
        unseen = self._missed(self.weights * (1 - chances if sign > 0 else chances)) / _MISSED_CALLS
        doubt = self.weights * (chances * (1 - chances)).sqrt()
        # The variance that p implies is a floor. It is at most that of all points in doubt turning out the same way.
        implied = min(float((doubt.square() / expected.clamp(min=TINY**0.5)).sum()), float(doubt.sum()) ** 2)
        terms = sign * self._corrections
        deviation = math.sqrt(max(float(terms.square().sum()), implied) + unseen**2) + TINY
        skewness = 2 * (float((terms / deviation).pow(3).sum()) + (unseen / deviation) ** 3)
        return unseen + deviation * float(stats.pearson3.ppf(ENDS_95[1], skewness))

    def _missed(self, at_stake: Tensor) -> float:
        """The most of `at_stake` (n,) in any patch of the search region that all calls may well have missed."""
        at_stake, expected = at_stake[self._region], self.expected.expand_as(self.weights)[self._region]
        order = (expected / at_stake.clamp(min=TINY)).argsort()
        calls, stakes = (np.r_[0, values[order].cumsum(0).numpy()] for values in (expected + TINY, at_stake))
        return float(np.interp(_MISSED_CALLS, calls, stakes))
