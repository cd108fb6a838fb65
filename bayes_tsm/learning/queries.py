"""Reasons to call a model, and the points that could answer them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.acquisition.contour import Contour
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.numerics import TINY, normal_pdf, sobol, tensor
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.parts import Part
from bayes_tsm.reliability.posterior import ContourSample

_CANDIDATES_PER_RING = 48  # points; the criterion's cost grows with them, and its best value hardly does
_RINGS = (1.0, 0.6, 0.3)  # of the way from a region's heart to its sampled points
_NUDGE = 1e-11  # of an input's range, at most
_BEYOND = 1.5  # standard deviations past beta in any one input; a solver may not bear more

GIVEN = "given points"
"""The purpose of a query whose candidates are the user's, and so are not added to."""


@dataclass(frozen=True)
class Query:
    """The `part` of a limit state is in doubt at `design`, along `contour`."""

    part: str
    design: Tensor
    contour: Contour
    candidates: Tensor  # (b, d), the points that may be run; the first is the most typical
    slope: float  # its margin per unit of beta
    share: float = 1.0  # of its limit state's failure contour
    checks_design: bool = True  # the call will say how good the surrogate is where `design` fails
    probe: str = ""  # its kind, if the call is a guard that no posterior asked for
    purpose: str = "interval"  # of a call that is no probe, for the log
    mass: Tensor | None = None  # of the contour's points, in the input density where the surrogate crosses the level
    u: Tensor | None = None  # the same points in standard normal space

    @property
    def lean(self) -> float:
        """The length of the contour's mean in standard normal space; beta, if it is a plane."""
        return math.inf if self.mass is None or self.u is None else float((self.mass / self.mass.sum() @ self.u).norm())


def part_query(name: str, part: Part, design: Tensor, contour: Contour, candidates: Tensor, slope: float) -> Query:
    """From points with the part's latent coordinate, which no call can choose. Noise widens the contour instead."""
    inputs = len(part.model.space.names)
    points, bandwidth = contour.points[:, :inputs], contour.bandwidth
    if part.texture == "noisy" and part.latent:
        bandwidth = math.hypot(bandwidth, float(part.response.noise_variance(points).median().sqrt()))
    return Query(name, design, replace(contour, points=points, bandwidth=bandwidth), candidates[:, :inputs], slope)


def contour_queries(
    event: Event, parts: Mapping[str, Part], design: Tensor, sample: ContourSample, centres: Tensor, beta: float
) -> list[Query]:
    """One for each part, the one that puts the index most at risk first.

    `beta` is about where the contour lies, and `centres` are those of its failure regions.
    """
    reach, posterior, found = beta + _BEYOND, sample.posterior, []
    spread = (sample.stds**2 + sample.bandwidth**2).sqrt()
    weights = sample.weights[:, None] * _decisive(sample)
    for c, name in enumerate(event.components):
        if parts[name].texture == "boundary":  # where labels have settled it, a Gaussian still has doubts
            weights[:, c] *= sample.openness(c)
    mass = weights * normal_pdf((sample.means - sample.level) / spread) / spread
    shares = (mass.sum(0) / mass.sum().clamp(min=TINY)).tolist()
    points = posterior.inputs(sample.u)
    order = (mass * sample.stds).sum(0).argsort(descending=True, stable=True)
    for c in order[sample.risks()[order].argsort(descending=True, stable=True)].tolist():
        name, scale, own_mass = event.components[c], float(posterior.scales[c]), mass[:, c].clamp(min=TINY)
        contour = Contour(sample.level * scale, points[c], weights[:, c], sample.bandwidth * scale)
        candidates = posterior.inputs(_candidates(sample.u, own_mass, centres).clamp(-reach, reach))[c]
        query = part_query(name, parts[name], design, contour, candidates, sample.slope * scale)
        found.append(replace(query, share=shares[c], mass=own_mass, u=sample.u))
    return found


def random_points(query: Query, count: int, seed: int) -> Tensor:
    """Up to `count` distinct points (count, d), drawn from the input density where the query's part decides failure."""
    if query.mass is None:
        return query.candidates[
            torch.from_numpy(np.random.default_rng(seed).permutation(len(query.candidates))[:count])
        ]
    # Racing exponential clocks is sampling without replacement (Efraimidis and Spirakis, 2006).
    arrivals = tensor(np.random.default_rng(seed).exponential(size=len(query.mass))) / query.mass
    return query.contour.points[arrivals.argsort()[:count]]


def nudged(model: ModelMargins, x: Tensor, seed: int) -> Tensor:
    """Points (n, d) that are x to any model, but new to a journal."""
    inwards = torch.where(x > model.bounds.mean(0), -1.0, 1.0) * (model.room[1] - model.room[0])
    return x + _NUDGE * inwards * sobol(len(x), x.shape[1], seed)


def _decisive(sample: ContourSample) -> Tensor:
    """(m, c): whether the outcome at a point could hang on that component, given the others' uncertainty."""
    count = sample.means.shape[-1]
    own = torch.eye(count, dtype=torch.bool)
    room = (sample.stds + sample.bandwidth)[:, None]
    failing = sample.posterior.combine(torch.where(own, -torch.inf, sample.means[:, None] - room))
    holding = sample.posterior.combine(torch.where(own, torch.inf, sample.means[:, None] + room))
    return (failing < sample.level) & (holding > sample.level)


def _candidates(u: Tensor, mass: Tensor, centres: Tensor) -> Tensor:
    """The heart of each region in doubt, where a call says most about all of it, then points ever further from it."""
    nearest = torch.cdist(u, centres).argmin(-1) if len(centres) else torch.zeros(len(u), dtype=torch.long)
    membership = torch.nn.functional.one_hot(nearest) * mass[:, None]
    hearts = membership.T @ u / membership.sum(0)[:, None].clamp(min=TINY)
    heaviest = membership.sum(0).argsort(descending=True)[: len(nearest.unique())]
    stride = max(len(u) // _CANDIDATES_PER_RING, 1)
    rings = [torch.lerp(hearts[nearest][i::stride], u[i::stride], share) for i, share in enumerate(_RINGS)]
    return torch.cat([hearts[heaviest], *rings])
