"""Reasons to call a model, and the points that could answer them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.acquisition.contour import Contour
from bayes_tsm.numerics import TINY, normal_pdf
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.posterior import Doubt

_CANDIDATES_PER_RING = 48


@dataclass(frozen=True)
class Question:
    """`component` is in doubt at `design`, along `contour`."""

    component: str
    design: Tensor
    contour: Contour
    candidates: Tensor  # (b, d), the points that may be run; the first is the most typical
    slope: float  # its margin per unit of beta
    share: float = 1.0  # of its limit state's failure contour
    checks_design: bool = True  # the call will say how good the surrogate is where `design` fails
    probe: str = ""  # its kind, if the call is a guard that no posterior asked for


def questions(
    event: Event, design: Tensor, doubt: Doubt, centres: Tensor, slope: float, reach: float
) -> list[Question]:
    """One for each component, the one that leaves the most probability in doubt first."""
    local, found = doubt.local, []
    spread = (doubt.stds**2 + doubt.bandwidth**2).sqrt()
    weights = doubt.weights[:, None] * _decisive(doubt)
    mass = weights * normal_pdf((doubt.means - doubt.level) / spread) / spread
    shares = (mass.sum(0) / mass.sum().clamp(min=TINY)).tolist()
    points = local.inputs(doubt.u)
    for c in (mass * doubt.stds).sum(0).argsort(descending=True, stable=True).tolist():
        scale = float(local.scales[c])
        contour = Contour(doubt.level * scale, points[c], weights[:, c], doubt.bandwidth * scale)
        candidates = local.inputs(_candidates(doubt.u, mass[:, c].clamp(min=TINY), centres).clamp(-reach, reach))[c]
        found.append(Question(event.components[c], design, contour, candidates, slope * scale, shares[c]))
    return found


def _decisive(doubt: Doubt) -> Tensor:
    """(m, c): whether the outcome at a point could hang on that component, given the others' uncertainty."""
    count = doubt.means.shape[-1]
    own = torch.eye(count, dtype=torch.bool)
    room = (doubt.stds + doubt.bandwidth)[:, None]
    failing = doubt.local.combine(torch.where(own, -torch.inf, doubt.means[:, None] - room))
    holding = doubt.local.combine(torch.where(own, torch.inf, doubt.means[:, None] + room))
    return (failing < doubt.level) & (holding > doubt.level)


def _candidates(u: Tensor, mass: Tensor, centres: Tensor) -> Tensor:
    """The heart of each region in doubt, where a call says most about all of it, then points ever further from it."""
    nearest = torch.cdist(u, centres).argmin(-1) if len(centres) else torch.zeros(len(u), dtype=torch.long)
    membership = torch.nn.functional.one_hot(nearest) * mass[:, None]
    hearts = membership.T @ u / membership.sum(0)[:, None].clamp(min=TINY)
    heaviest = membership.sum(0).argsort(descending=True)[: len(nearest.unique())]
    stride = max(len(u) // _CANDIDATES_PER_RING, 1)
    rings = [torch.lerp(hearts[nearest][i::stride], u[i::stride], share) for i, share in enumerate((1.0, 0.6, 0.3))]
    return torch.cat([hearts[heaviest], *rings])
