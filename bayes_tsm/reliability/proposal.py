"""An importance density in standard normal space that finds the failure regions without gradients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bayes_tsm.numerics import DTYPE, TINY, sobol, sobol_normal

_MAX_CENTRES, _MERGE_DISTANCE = 32, 1.25


@dataclass(frozen=True)
class Noise:
    """Scrambled Sobol points, drawn once and reused, so that estimates vary smoothly with the design."""

    choice: Tensor  # (n,) uniform; picks the component
    normal: Tensor  # (n, k)

    @classmethod
    def draw(cls, count: int, dimension: int, seed: int) -> Noise:
        points = sobol(count, dimension + 1, seed)
        return cls(points[:, 0].contiguous(), torch.special.ndtri(points[:, 1:]))

    def first(self, count: int) -> Noise:
        return Noise(self.choice[:count], self.normal[:count])


@dataclass(frozen=True)
class Proposal:
    """q(u) = sum_j share_j N(u; centre_j, I).

    `centres` sit on the failure regions found so far. `scouts` stay spread over a sphere and keep a share of the
    points, so that another region can still turn up and no weight grows without bound.
    """

    scouts: Tensor  # (s, k)
    centres: Tensor  # (c, k)
    shares: Tensor  # (c,), summing to 1
    scout_share: float = 0.125

    @classmethod
    def sphere(cls, dimension: int, radius: float, seed: int, pairs: int = 12) -> Proposal:
        directions = sobol_normal(pairs, dimension, seed)
        directions = directions / directions.norm(dim=-1, keepdim=True).clamp(min=TINY)
        scouts = torch.cat([radius * directions, -radius * directions, torch.zeros(1, dimension, dtype=DTYPE)])
        return cls(scouts, scouts[:0], torch.zeros(0, dtype=DTYPE))

    def _components(self) -> tuple[Tensor, Tensor]:
        scouting = self.scout_share if len(self.centres) else 1.0
        scout_shares = torch.full((len(self.scouts),), scouting / len(self.scouts), dtype=DTYPE)
        return torch.cat([self.centres, self.scouts]), torch.cat([self.shares * (1 - scouting), scout_shares])

    def _log_ratios(self, u: Tensor) -> Tensor:
        """ln(share_j N(u; centre_j, I) / N(u; 0, I)), (n, components)."""
        centres, shares = self._components()
        return torch.addmm(shares.log() - centres.square().sum(-1) / 2, u, centres.T)

    def draw(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """Points u (n, k), and weights (n,) whose sum over any region estimates its probability."""
        centres, shares = self._components()
        picked = torch.searchsorted(shares.cumsum(0), noise.choice).clamp(max=len(shares) - 1)
        u = centres[picked] + noise.normal
        log_ratio = torch.cat([self._log_ratios(part).logsumexp(-1) for part in u.split(4096)])
        return u, torch.exp(-log_ratio - math.log(len(u)))

    def fitted_to(self, u: Tensor, mass: Tensor, reach: float) -> Proposal:
        """One expectation-maximization step towards the points u (n, k) with masses (n,), within |u| <= reach."""
        if not mass.sum() > 0:
            return self
        responsibility = self._log_ratios(u).softmax(-1) * (mass / mass.sum())[:, None]
        shares = responsibility.sum(0)
        centres = responsibility.T @ u / shares.clamp(min=TINY)[:, None]
        # A mean of few effective points is off by about this much, so two such centres cannot be told apart.
        blur = (u.shape[-1] * responsibility.square().sum(0)).sqrt() / shares.clamp(min=TINY)
        centres, shares = _merged(*(part[shares > 1e-4] for part in (centres, shares, blur)))
        centres = centres * (reach / centres.norm(dim=-1, keepdim=True).clamp(min=TINY)).clamp(max=1)
        return replace(self, centres=centres, shares=shares / shares.sum())


def _merged(centres: Tensor, shares: Tensor, blur: Tensor) -> tuple[Tensor, Tensor]:
    """Each centre joins the heaviest one near it; the heaviest groups are kept."""
    order = shares.argsort(descending=True, stable=True)
    centres, shares, blur = centres[order], shares[order], blur[order]
    near = (torch.cdist(centres, centres) < torch.hypot(blur, blur[:, None]).clamp(min=_MERGE_DISTANCE)).tolist()
    leaders: list[int] = []
    groups = []
    for row in range(len(centres)):
        group = next((g for g, leader in enumerate(leaders) if near[row][leader]), len(leaders))
        if group == len(leaders):
            leaders.append(row)
        groups.append(group)
    membership = torch.nn.functional.one_hot(torch.tensor(groups)).T[:_MAX_CENTRES] * shares
    return membership @ centres / membership.sum(-1, keepdim=True), membership.sum(-1)
