"""Each limit state's target quantile, followed from design to design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.methods.context import SolveContext
from bayes_tsm.numerics import TINY, tensor
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.index import FLAT_ROOM, LEAST_SCATTER
from bayes_tsm.reliability.margin_functions import MarginFunctions
from bayes_tsm.reliability.margin_sample import ADAPTATION_POINTS, Margin, MarginSample, adapted
from bayes_tsm.reliability.proposal import BaseSamples, Proposal

_REFIT_DISTANCE = 0.01  # in the unit box; a proposal still fits a design this near
_REACH = 2  # in beta beyond the target; no centre need go further for the target quantile
_AMPLE = 30  # times the least scatter; the gradients of another design then show that a margin is not flat
_ROUNDING = 1e-9  # of a margin; less scatter than this is none


@dataclass(frozen=True)
class Quantiles:
    """The margins' target quantiles at one design. A limit state meets its target where its quantile is >= 0."""

    tails: list[MarginSample]
    value: Tensor  # (m,)
    slope: Tensor  # (m,): margin per unit of beta; positive
    flat: Tensor  # (m,): the margin has next to no scatter

    @property
    def excess(self) -> Tensor:
        """beta - target, to first order. Unlike beta it is finite and smooth, also where no sample fails."""
        return self.value / self.slope


class QuantileEstimator:
    """Importance sampling with common Sobol points.

    A proposal is kept while the design stays near the one it was fitted for, so that the estimates are smooth
    there and a tolerance far below their sampling error can be met; and further away, while it stays efficient.
    `proposals` are those to start from.
    """

    def __init__(
        self,
        context: SolveContext,
        functions: MarginFunctions,
        samples: int,
        proposals: Mapping[str, Proposal] | None = None,
    ) -> None:
        self.context, self.functions, self._samples = context, functions, samples
        self.base: dict[Event, BaseSamples] = {}
        self.proposals: dict[str, Proposal] = {}
        for event in functions.events:
            dimension, known = event.space.dimension, (proposals or {}).get(event.name)
            self.base[event] = context.base_samples("tail", samples, dimension)
            if known is None or known.centres.shape[-1] != dimension:
                known = Proposal.sphere(dimension, max(event.target, 1.0), context.seed("scouts", event.name))
            self.proposals[event.name] = known
        self._points: dict[tuple[Event, int], tuple[Tensor, Tensor]] = {}
        self._fitted_at: dict[Event, Tensor] = {}
        self._roughs: dict[Event, tuple[Tensor, MarginSample]] = {}  # the latest, with its design
        self._linearized: tuple[Tensor, Tensor, Tensor] | None = None
        self._latest: tuple[Tensor, Quantiles] | None = None

    def aiming_at(self, targets: Tensor) -> QuantileEstimator:
        if targets.equal(self.context.targets):
            return self
        context = self.context.aiming_at(targets)
        return QuantileEstimator(context, self.functions.aiming_at(context.margins), self._samples, self.proposals)

    def tail(self, event: Event, unit: Tensor, precise: bool = True) -> MarginSample:
        margin, target, base = partial(self.functions.margin, event, unit), event.target, self.base[event]
        rough = self._rough(event, unit, margin)
        if event not in self._fitted_at or (unit - self._fitted_at[event]).abs().max() > _REFIT_DISTANCE:
            proposal, self._fitted_at[event] = self.proposals[event.name], unit
            if not (len(proposal.centres) and rough.is_efficient(target)):
                self.proposals[event.name] = adapted(
                    margin, proposal, base, lambda tail: tail.quantile(target), target + _REACH, rough
                )
                self._points = {key: points for key, points in self._points.items() if key[0] is not event}
                del self._roughs[event]
                rough = self._rough(event, unit, margin)
        # More digits matter only near the target.
        if precise and len(base.choice) > ADAPTATION_POINTS and abs(rough.quantile(target)) < rough.slope(target):
            return self._sample(event, margin, len(base.choice), rough)
        return rough

    def _rough(self, event: Event, unit: Tensor, margin: Margin) -> MarginSample:
        if event not in self._roughs or not unit.equal(self._roughs[event][0]):
            self._roughs[event] = unit, self._sample(event, margin, ADAPTATION_POINTS)
        return self._roughs[event][1]

    def _sample(self, event: Event, margin: Margin, count: int, start: MarginSample | None = None) -> MarginSample:
        """On the first `count` points, of which the margins of `start` are known."""
        if (event, count) not in self._points:
            self._points[event, count] = self.proposals[event.name].draw(self.base[event].first(count))
        u, weight = self._points[event, count]
        with torch.no_grad():
            values = margin(u) if start is None else torch.cat([start.value, margin(u[len(start.u) :])])
        return MarginSample(u, weight, values)

    def quantiles(self, unit: Tensor, precise: bool = True) -> Quantiles:
        if precise and self._latest is not None and unit.equal(self._latest[0]):
            return self._latest[1]
        tails = [self.tail(event, unit, precise) for event in self.functions.events]
        pairs = list(zip(tails, self.context.targets.tolist(), strict=True))
        value = tensor([tail.quantile(target) for tail, target in pairs])
        slope = tensor([tail.slope(target) for tail, target in pairs])
        if self._linearized is None or not (slope > _AMPLE * LEAST_SCATTER * self._linearized[2].norm(dim=-1)).all():
            self.linearized(unit)
        assert self._linearized is not None
        least = (LEAST_SCATTER * self._linearized[2].norm(dim=-1)).maximum(_ROUNDING * value.abs()).clamp(min=TINY**0.5)
        lacking = (least - slope).clamp(min=0)
        quantiles = Quantiles(tails, value - FLAT_ROOM * lacking, slope + lacking, lacking > slope)
        self._latest = (unit, quantiles) if precise else None
        return quantiles

    def linearized(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The margins (m,) at the means, and their gradients (m, n_design)."""
        if self._linearized is None or not unit.equal(self._linearized[0]):
            self._linearized = (unit, *self.functions.linearized(unit))
        return self._linearized[1:]

    def gradients(self, unit: Tensor) -> Tensor:
        """Of the quantiles, (m, n_design): dq/dd = E[dg/dd | g = q] (Hong, 2009)."""
        if not len(self.context.design_problem.discrete.continuous):
            return unit.new_zeros(len(self.functions.events), len(unit))
        gradients: list[Tensor] = []
        for event, tail in zip(self.functions.events, self.quantiles(unit).tails, strict=True):
            with torch.enable_grad():
                design = unit.clone().requires_grad_()
                average = self.functions.average(event, design, *tail.near(event.target))
                gradients += torch.autograd.grad(average, design)
        return torch.stack(gradients)
