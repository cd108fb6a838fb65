"""Each limit state's target quantile, followed from design to design."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.methods.run import Run
from bayes_tsm.numerics import TINY, normal_pdf, tensor
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.index import FLAT_ROOM, LEAST_SCATTER
from bayes_tsm.reliability.proposal import Noise, Proposal
from bayes_tsm.reliability.responses import Responses
from bayes_tsm.reliability.tail import ADAPTATION_POINTS, Tail, adapted


@dataclass(frozen=True)
class Quantiles:
    """The margins' target quantiles at one design. A limit state meets its target where its quantile is >= 0."""

    tails: list[Tail]
    value: Tensor  # (m,)
    slope: Tensor  # (m,): margin per unit of beta; positive
    flat: Tensor  # (m,): the margin has next to no scatter
    at_means: Tensor  # (m,)
    gradients: Tensor  # (m, n_design), of `at_means`

    @property
    def excess(self) -> Tensor:
        """beta - target, to first order. Unlike beta it is finite and smooth, also where no sample fails."""
        return self.value / self.slope


class Tails:
    """Importance sampling with common Sobol points.

    A proposal is kept while the design stays near the one it was fitted for, so that the estimates are smooth
    there and a tolerance far below their sampling error can be met.
    """

    def __init__(self, run: Run, responses: Responses, samples: int, previous: Tails | None = None) -> None:
        self.run, self.responses = run, responses
        self.noise: dict[Event, Noise] = {}
        self.proposals: dict[Event, Proposal] = {}
        for event in run.events:
            self.noise[event] = Noise.draw(samples, event.space.dimension, run.seed("tail", event.name))
            fresh = Proposal.sphere(event.space.dimension, max(event.target, 1.0), run.seed("scouts", event.name))
            self.proposals[event] = previous.proposals[event] if previous else fresh
        self._fitted_at: dict[Event, Tensor] = {}
        self._latest: tuple[Tensor, Quantiles] | None = None

    def tail(self, event: Event, unit: Tensor, precise: bool = True) -> Tail:
        margin, target, noise = partial(self.responses.margin, event, unit), event.target, self.noise[event]
        if event not in self._fitted_at or (unit - self._fitted_at[event]).abs().max() > 0.01:
            proposal = self.proposals[event]
            self.proposals[event] = adapted(margin, proposal, noise, lambda tail: tail.quantile(target), target + 2)
            self._fitted_at[event] = unit
        rough = Tail.of(margin, self.proposals[event], noise.first(ADAPTATION_POINTS))
        # More digits matter only near the target.
        if precise and len(noise.choice) > ADAPTATION_POINTS and abs(rough.quantile(target)) < rough.slope(target):
            return Tail.of(margin, self.proposals[event], noise)
        return rough

    def quantiles(self, unit: Tensor, precise: bool = True) -> Quantiles:
        if precise and self._latest is not None and unit.equal(self._latest[0]):
            return self._latest[1]
        tails = [self.tail(event, unit, precise) for event in self.run.events]
        pairs = list(zip(tails, self.run.targets.tolist(), strict=True))
        value = tensor([tail.quantile(target) for tail, target in pairs])
        slope = tensor([tail.slope(target) for tail, target in pairs])
        at_means, gradients = self.responses.linearized(unit)
        least = (LEAST_SCATTER * gradients.norm(dim=-1)).maximum(1e-9 * value.abs()).clamp(min=TINY**0.5)
        lacking = (least - slope).clamp(min=0)
        quantiles = Quantiles(tails, value - FLAT_ROOM * lacking, slope + lacking, lacking > slope, at_means, gradients)
        self._latest = (unit, quantiles) if precise else None
        return quantiles

    def gradients(self, unit: Tensor) -> Tensor:
        """Of the quantiles, (m, n_design): dq/dd = E[dg/dd | g = q] (Hong, 2009)."""
        gradients: list[Tensor] = []
        for event, tail in zip(self.run.events, self.quantiles(unit).tails, strict=True):
            distances, rows = (tail.value - tail.quantile(event.target)).abs().topk(len(tail.value) // 8, largest=False)
            weight = tail.weight[rows] * normal_pdf(2.5 * distances / distances.max().clamp(min=TINY))
            with torch.enable_grad():
                design = unit.clone().requires_grad_()
                average = self.responses.average(event, design, tail.u[rows], weight / weight.sum())
                gradients += torch.autograd.grad(average, design)
        return torch.stack(gradients)
