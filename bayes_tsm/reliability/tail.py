"""The lower tail of a margin by importance sampling: its quantiles, and the probability below a level."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.numerics import beta_of, normal_pdf, pf_of, tensor
from bayes_tsm.reliability.proposal import Noise, Proposal

Margin = Callable[[Tensor], Tensor]
"""Standard normal points (n, k) -> margins (n,), negative where the design fails."""

ADAPTATION_POINTS = 2048
_ELITE_SHARE, _MAX_ROUNDS = 0.05, 12


@dataclass(frozen=True)
class Tail:
    """A weighted sample of a margin."""

    u: Tensor  # (n, k)
    weight: Tensor  # (n,)
    value: Tensor  # (n,)

    @classmethod
    def of(cls, margin: Margin, proposal: Proposal, noise: Noise) -> Tail:
        u, weight = proposal.draw(noise)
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

    def slope(self, beta: float) -> float:
        """How far the quantile falls per unit of beta; zero for a margin with no scatter there."""
        return (self.quantile(beta - 0.25) - self.quantile(beta + 0.25)) / 0.5

    def probability(self, level: float = 0.0) -> tuple[float, float]:
        """P[margin < level] and its standard error.

        The error is that of independent points. Sobol points do better, so it errs on the safe side.
        """
        terms = self.weight * (self.value < level)
        return float(terms.sum()), float(terms.std() * math.sqrt(len(terms)))

    def beta(self, level: float = 0.0) -> tuple[float, float]:
        """The index of P[margin < level] and its standard error; infinite where the sample has one side only."""
        pf, error = self.probability(level)
        if not 0 < pf < 1 or (self.value < level).all():
            return (math.inf if pf == 0 else -math.inf), 0.0
        beta = beta_of(pf)
        return beta, error / float(normal_pdf(tensor(beta)))


def adapted(
    margin: Margin, proposal: Proposal, noise: Noise, level_of: Callable[[Tail], float], reach: float
) -> Proposal:
    """Move `proposal` onto {margin <= level} by the cross-entropy method (Rubinstein and Kroese, 2004).

    While too few points reach the level, the lowest ones lead the way. No centre goes beyond |u| = `reach`.
    """
    noise = noise.first(ADAPTATION_POINTS)
    for _ in range(_MAX_ROUNDS):
        tail = Tail.of(margin, proposal, noise)
        level, on_the_way = level_of(tail), float(tail.value.quantile(_ELITE_SHARE))
        elite = tail.value <= max(level, on_the_way)
        if on_the_way > level and elite.double().mean() > 0.5 and (tail.value < on_the_way).any():
            elite = tail.value < on_the_way  # a plateau shows no way, but the points below it do
        arrived = len(proposal.centres) > 0 and level >= float(tail.value.quantile(4 * _ELITE_SHARE))
        at_reach = len(proposal.centres) > 0 and bool(proposal.centres.norm(dim=-1).min() > 0.99 * reach)
        weight, tempered = _tempered(tail.weight[elite], least_points=20 + tail.u.shape[-1])
        proposal = proposal.fitted_to(tail.u[elite], weight, reach)
        if (arrived and not tempered) or at_reach:
            break
    return proposal


def _tempered(weight: Tensor, least_points: int) -> tuple[Tensor, bool]:
    """The weights, flattened if need be until enough points count; a mean of a few would be mostly noise."""
    for power in (1.0, 0.7, 0.5, 0.3, 0.15):
        flattened = (weight / weight.max()) ** power
        if flattened.sum() ** 2 >= least_points * flattened.square().sum():
            break
    return flattened, power < 1
