"""The lower tail of a margin by importance sampling: its quantiles, and the probability below a level."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from bayes_tsm.numerics import MANY_INPUTS, TINY, beta_of, normal_pdf, pf_of, tensor
from bayes_tsm.reliability.proposal import BaseSamples, Proposal

Margin = Callable[[Tensor], Tensor]
"""Standard normal points (n, k) -> margins (n,), negative where the design fails."""

ADAPTATION_POINTS = 2048  # in each step of the search; they give beta to about 0.015
_ELITE_SHARE = 0.05  # of the points; a step then gains one or two units of beta, and a hundred points lead it
_ARRIVED_SHARE = 4 * _ELITE_SHARE  # of the points; with this many beyond the level, the density sits on it
_MAX_ROUNDS = 12  # steps; enough for beta 12
_PLATEAU_SHARE = 0.5  # of the points; an elite this large consists of ties
_AT_REACH = 0.99  # of the reach; allows for rounding
_LEAST_POINTS = 20  # effective points beyond the dimension, for a mean that is not mostly noise
_POWERS = (1.0, 0.7, 0.5, 0.3, 0.15)  # of the weights, in the order of growing bias
_NEAREST_PART = 8  # one in so many points, those nearest a quantile, stand for it
_KERNEL_REACH = 2.5  # standard deviations of their Gaussian weights, where they have all but faded
_EFFICIENT = 0.75  # of the best; the defensive points take an eighth, and the rest allows a centre to be 0.4 off
_SLOPE_STEP = 0.25  # in beta, to each side; long enough that sampling noise does not show in the slope


@dataclass(frozen=True)
class MarginSample:
    """A weighted sample of a margin."""

    u: Tensor  # (n, k)
    weight: Tensor  # (n,)
    value: Tensor  # (n,)

    @classmethod
    def of(cls, margin: Margin, proposal: Proposal, base: BaseSamples) -> MarginSample:
        u, weight = proposal.draw(base)
        with torch.no_grad():
            return cls(u, weight, margin(u))

    @cached_property
    def _distribution(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.value.numpy())
        weight = self.weight.numpy()[order]
        return np.cumsum(weight) - weight / 2, self.value.numpy()[order]

    def quantile(self, beta: float) -> float:
        """The margin that is undercut with probability Phi(-beta)."""
        return float(np.interp(pf_of(beta), *self._distribution))

    def unweighted_quantile(self, share: float) -> float:
        """The margin that this share of the points undercut."""
        return float(self._distribution[1][int(share * len(self.value))])

    def near(self, beta: float) -> tuple[Tensor, Tensor]:
        """The points (j, k) next to the quantile, with weights (j,) that sum to 1."""
        distances, rows = (self.value - self.quantile(beta)).abs().topk(len(self.value) // _NEAREST_PART, largest=False)
        weight = self.weight[rows] * normal_pdf(_KERNEL_REACH * distances / distances.max().clamp(min=TINY))
        return self.u[rows], weight / weight.sum()

    def typical(self, beta: float, count: int) -> Tensor:
        """So many of those (count, k), which stand for them with equal weights."""
        return representatives(*self.near(beta), count)

    def slope(self, beta: float) -> float:
        """How far the quantile falls per unit of beta; zero for a margin with no scatter there."""
        return (self.quantile(beta - _SLOPE_STEP) - self.quantile(beta + _SLOPE_STEP)) / (2 * _SLOPE_STEP)

    def probability(self, level: float = 0.0) -> tuple[float, float]:
        """P[margin < level] and its standard error.

        The error is that of independent points. Sobol points do better, so it errs on the safe side.
        """
        terms = self.weight * (self.value < level)
        return float(terms.sum()), float(terms.std() * math.sqrt(len(terms)))

    def is_efficient(self, beta: float) -> bool:
        """Whether the tail beyond that quantile has nearly as many effective points as a plane's best density gives:

            (sum w)^2 / sum w^2 = n Phi(-beta)^2 / (exp(beta^2) Phi(-2 beta))

        A centre that is off, or a region that has none, shows as a few heavy weights.
        """
        weight = self.weight[self.value <= self.quantile(beta)]
        best = math.exp(2 * log_ndtr(-beta) - beta**2 - log_ndtr(-2 * beta))
        return bool(weight.sum().square() > _EFFICIENT * best * len(self.value) * weight.square().sum())

    def beta(self, level: float = 0.0) -> tuple[float, float]:
        """The index of P[margin < level] and its standard error; infinite where the sample has one side only."""
        pf, error = self.probability(level)
        if not 0 < pf < 1 or (self.value < level).all():
            return (math.inf if pf == 0 else -math.inf), 0.0
        beta = beta_of(pf)
        return beta, error / float(normal_pdf(tensor(beta)))


def representatives(u: Tensor, mass: Tensor, count: int) -> Tensor:
    """So many of the points u (n, k), which stand with equal weights for all with their `mass` (n,).

    They are picked evenly along the direction in which the points differ most, so each of two regions gets its share.
    """
    weight = mass / mass.sum()
    centred = u - weight @ u
    order = (centred @ torch.linalg.eigh(centred.T @ (centred * weight[:, None]))[1][:, -1:]).sum(-1).argsort()
    positions = (torch.arange(count, dtype=u.dtype) + 0.5) / count
    return u[order[torch.searchsorted(weight[order].cumsum(0), positions).clamp(max=len(u) - 1)]]


def adapted(
    margin: Margin,
    proposal: Proposal,
    base: BaseSamples,
    level_of: Callable[[MarginSample], float],
    reach: float,
    first: MarginSample | None = None,
) -> Proposal:
    """Move `proposal` onto {margin <= level} by the cross-entropy method (Rubinstein and Kroese, 2004).

    While too few points reach the level, the lowest ones lead the way. No centre goes beyond |u| = `reach`. `first` is
    the sample of `proposal`, if that is known.
    """
    base = base.first(ADAPTATION_POINTS)
    for step in range(_MAX_ROUNDS):
        tail = MarginSample.of(margin, proposal, base) if step or first is None else first
        level, on_the_way = level_of(tail), tail.unweighted_quantile(_ELITE_SHARE)
        elite = tail.value <= max(level, on_the_way)
        if on_the_way > level and elite.double().mean() > _PLATEAU_SHARE and (tail.value < on_the_way).any():
            elite = tail.value < on_the_way  # a plateau shows no way, but the points below it do
        arrived = len(proposal.centres) > 0 and level >= tail.unweighted_quantile(_ARRIVED_SHARE)
        at_reach = len(proposal.centres) > 0 and bool(proposal.centres.norm(dim=-1).min() > _AT_REACH * reach)
        weight, tempered = _tempered(tail.weight[elite], least_points=_LEAST_POINTS + tail.u.shape[-1])
        proposal = proposal.fitted_to(tail.u[elite], weight, reach, _plane(tail))
        if (arrived and not tempered) or at_reach:
            break
    return proposal


def _plane(tail: MarginSample) -> Tensor | None:
    """Among many inputs, the normal (k,) of the plane that fits all margins; far less noisy than an elite's mean."""
    if tail.u.shape[-1] <= MANY_INPUTS:
        return None
    u, ends = tail.u - tail.u.mean(0), (tail.unweighted_quantile(share) for share in (0.01, 0.99))
    return torch.linalg.solve(u.T @ u, u.T @ tail.value.clamp(*ends)) if len(u) > 2 * u.shape[-1] else None


def _tempered(weight: Tensor, least_points: int) -> tuple[Tensor, bool]:
    """The weights, flattened if need be until enough points count; a mean of a few would be mostly noise."""
    for power in _POWERS:
        flattened = (weight / weight.max()) ** power
        if flattened.sum() ** 2 >= least_points * flattened.square().sum():
            break
    return flattened, power < 1
