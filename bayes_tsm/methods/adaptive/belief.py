"""What the posterior says of one limit state at the current design."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.acquisition.contour import Contour
from bayes_tsm.methods.adaptive.learner import Question
from bayes_tsm.methods.responses import SurrogateResponses
from bayes_tsm.methods.shifted import Trial
from bayes_tsm.methods.tails import FLAT_ROOM, Tails
from bayes_tsm.numerics import TINY, normal_pdf, tensor
from bayes_tsm.reliability.posterior import Doubt, PathDraws

_FAR = 1.0  # beyond this distance from its target, an index is only a guide


@dataclass(frozen=True)
class Belief:
    """The index and its 95% interval, all relative to the target, and the question that would narrow it."""

    excess: float
    low: float
    high: float
    question: Question

    @property
    def drop(self) -> float:
        return max(self.excess - self.low, 0.0)


def believe(responses: SurrogateResponses, tails: Tails, trial: Trial, i: int, draws: PathDraws) -> Belief:
    """The posterior is read at the failure contour, or at the sampled contour nearest to it if that is far away."""
    name, design, excess, slope = responses.run.names[i], trial.design, float(trial.excess[i]), float(trial.slope[i])
    target, surrogate = responses.run.margins.targets[name], responses.surrogates[name]
    inputs, tail = responses.inputs(name, design), tails.tail(name, design, precise=False)
    level = 0.0 if excess > -_FAR else tail.quantile(target)
    doubt = Doubt.near(surrogate, inputs, tails.proposals[name], tails.noise[name], level, slope)
    if trial.flat[i]:
        # Without scatter there is no probability to speak of, only the margin's own error, which has some room.
        spread = max(1.96 * float(surrogate.predict(doubt.points)[1].max().sqrt()) / slope - FLAT_ROOM / 2, 0.0)
        low, high = excess - spread, excess + spread
    else:
        beta = tail.beta(level)[0]
        low, high = doubt.betas(beta, 0.0, draws).quantile(tensor([0.025, 0.975])).tolist()
        offset = excess - beta if excess < _FAR and abs(beta) < torch.inf else -target
        low, high = low + offset, high + offset
    contour = Contour(level, doubt.points, doubt.weights, doubt.bandwidth)
    candidates = inputs(_candidates(doubt, tails.proposals[name].centres, reach=target + 1.5))
    return Belief(excess, min(low, excess), max(high, excess), Question(name, design, contour, candidates, slope))


def _candidates(doubt: Doubt, centres: Tensor, reach: float) -> Tensor:
    """Points in doubt, and the same drawn in towards the heart of their region, where a call says most about all.

    The first is the heart of the heaviest region.
    """
    mean, variance = doubt.surrogate.predict(doubt.points)
    std = (variance + doubt.bandwidth**2).sqrt()
    mass = (doubt.weights * normal_pdf((mean - doubt.level) / std) / std).clamp(min=TINY)
    region = (
        torch.nn.functional.one_hot(torch.cdist(doubt.u, centres).argmin(-1)) if len(centres) else mass[:, None] > 0
    )
    membership = region * mass[:, None]
    hearts = membership.T @ doubt.u / membership.sum(0)[:, None].clamp(min=TINY)
    own = hearts[region.int().argmax(-1)]
    stride = max(len(doubt.u) // 48, 1)
    drawn_in = [torch.lerp(own[i::stride], doubt.u[i::stride], share) for i, share in enumerate((1.0, 0.6, 0.3))]
    return torch.cat([hearts[membership.sum(0).topk(region.shape[-1]).indices], *drawn_in]).clamp(-reach, reach)
