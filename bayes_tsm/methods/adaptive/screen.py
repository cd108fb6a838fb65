"""First-order quantiles of many designs at once, which cost a few surrogate calls each."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.numerics import TINY, normal_cdf, normal_pdf

RESOLUTION = 0.02  # in beta; a first-order quantile is no more accurate
_PLAUSIBLE = 0.02  # the least chance of being feasible that is worth a call: two standard deviations
_LEAST_STD = 0.1  # of the resolution; keeps the safety of an exact surrogate finite
_TIE = 1e-4  # of the cost; the tolerance of the search


@dataclass(frozen=True)
class DesignScreen:
    """Designs (b, n_design) with each failure mode's critical point, where its margin is lowest on a sphere."""

    designs: Tensor
    cost: Tensor  # (b,)
    cost_std: Tensor  # (b,): of a simulated one
    allowed: Tensor  # (b,): the deterministic constraints hold
    chance_allowed: Tensor  # (b,): they do, or simulated ones may
    critical: list[Tensor]  # m of (b, k)
    mean: Tensor  # (b, m), at the critical points
    std: Tensor  # (b, m)
    slope: Tensor  # (b, m): margin per unit of beta

    def __getitem__(self, rows: Tensor | list[int]) -> DesignScreen:
        parts = {name: own[rows] for name, own in vars(self).items() if name != "critical"}
        return DesignScreen(critical=[u[rows] for u in self.critical], **parts)

    def __add__(self, other: DesignScreen) -> DesignScreen:
        critical = [torch.cat(pair) for pair in zip(self.critical, other.critical, strict=True)]
        parts = {name: torch.cat([own, vars(other)[name]]) for name, own in vars(self).items() if name != "critical"}
        return DesignScreen(critical=critical, **parts)

    @property
    def shortfall(self) -> Tensor:
        """(b,), in units of beta."""
        return (-self.mean / self.slope).clamp(min=0).sum(-1)

    @property
    def feasible(self) -> Tensor:
        return self.allowed & ((self.mean / self.slope).amin(-1) >= -RESOLUTION)

    @property
    def safety(self) -> Tensor:
        """(b, m): by how many standard deviations each mode is met."""
        return (self.mean + RESOLUTION * self.slope) / torch.hypot(self.std, _LEAST_STD * RESOLUTION * self.slope)

    @property
    def best(self) -> int:
        """The cheapest design that the surrogates call feasible, or else the nearest to it. The first wins a tie."""
        if not self.feasible.any():
            return int(torch.where(self.allowed | ~self.allowed.any(), self.shortfall, torch.inf).argmin())
        cost = torch.where(self.feasible, self.cost, torch.inf)
        return int((cost <= cost.min() + _TIE * cost.min().abs()).int().argmax())

    @property
    def safest(self) -> int:
        return int(torch.where(self.allowed, self.safety.amin(-1), -torch.inf).argmax())

    def savings(self, cost_to_beat: float) -> Tensor:
        """(b,), as they are expected where the cost is simulated."""
        saving = cost_to_beat - self.cost
        z = saving / (self.cost_std + TINY**0.25)
        return (saving * normal_cdf(z) + self.cost_std * normal_pdf(z)).clamp(min=0)

    def prospects(self, cost_to_beat: float) -> Tensor:
        """(b,): the saving on `cost_to_beat` times the chance of being feasible; zero where that is implausible."""
        chance = normal_cdf(self.safety.amin(-1)).minimum(self.chance_allowed)
        return torch.where(chance >= _PLAUSIBLE, chance * self.savings(cost_to_beat), 0)
