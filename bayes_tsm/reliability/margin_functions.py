"""The limit states as an analysis sees them: through surrogates, or on the true models."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins, columns_for
from bayes_tsm.numerics import DTYPE, TINY
from bayes_tsm.optim.differences import MODEL_STEP, BlackBox, differenced
from bayes_tsm.problem.allowed import AllowedDesigns
from bayes_tsm.problem.events import Event, Gate
from bayes_tsm.reliability.index import Draw, Index, sampled_index, surrogate_index
from bayes_tsm.reliability.parts import Part, expanded
from bayes_tsm.reliability.posterior import LimitStatePosterior
from bayes_tsm.reliability.proposal import BaseSamples

NO_DESIGN = torch.zeros(0, dtype=DTYPE)
_BLOCKS, _UNBOUNDED = 24, 1e30  # of an array on the true model; and the margin of one without a bound
_LEAST_SCALE = 1e-3  # of a component's margin at the means; stands in where it has no scatter


class MarginFunctions(ABC):
    """Margins as functions of the design in the unit box, (..., n_design), and of standard normal u, (..., k)."""

    def __init__(self, margins: ProblemMargins) -> None:
        self.margins, self.events = margins, margins.events
        self._latest_scales: dict[Event, tuple[Tensor, Tensor]] = {}

    def physical(self, unit: Tensor) -> Tensor:
        return self.margins.variables.from_unit(unit)

    def differenced(self, function: BlackBox, unit: Tensor, fallback: Tensor | None = None) -> Tensor:
        """A function of these margins at the designs (b, n_design), with a gradient by finite differences.

        The true model is called only at allowed designs. `fallback` stands in for one that has none near it.
        """
        return differenced(function, unit, MODEL_STEP)

    @abstractmethod
    def components(self, event: Event, x: Tensor) -> Tensor:
        """Inputs (..., len(event.space.names)) -> margins (..., len(event.components))."""

    @abstractmethod
    def _centres(self, unit: Tensor, events: Sequence[Event]) -> dict[str, Tensor]:
        """Each component's margin (b,) at the means of the designs (b, n_design)."""

    @abstractmethod
    def index(self, event: Event, unit: Tensor, samples: int, seed: int, draw: Draw = BaseSamples.draw) -> Index: ...

    @abstractmethod
    def entries(self, name: str, x: Tensor) -> Tensor | None:
        """If the component is an array, the margins (n, m) of its entries at its model's inputs x (n, d)."""

    def aiming_at(self, margins: ProblemMargins) -> Self:
        """With the targets of `margins`."""
        other = copy.copy(self)
        other.margins = margins
        other.events = [
            replace(own, target=event.target) for own, event in zip(self.events, margins.events, strict=True)
        ]
        return other

    def inputs(self, event: Event, unit: Tensor, u: Tensor) -> Tensor:
        return event.space.inputs(self.physical(unit), u)

    def has_boundary(self, event: Event) -> bool:
        """Whether a classifier is among its parts."""
        return False

    def scales(self, event: Event, unit: Tensor) -> Tensor:
        """What a system divides its components by, (..., c): their scatter, so that all are in units of beta."""
        if not event.is_system:
            return unit.new_ones(1)
        if unit.requires_grad:
            return self._scatter(event, unit)
        if event not in self._latest_scales or not self._latest_scales[event][0].equal(unit):
            self._latest_scales[event] = (unit.clone(), self._scatter(event, unit))
        return self._latest_scales[event][1]

    def _scatter(self, event: Event, unit: Tensor) -> Tensor:
        axes = torch.eye(event.space.dimension, dtype=DTYPE)
        u = torch.cat([axes.new_zeros(1, len(axes)), axes, -axes])
        values = self.components(event, self.inputs(event, unit.unsqueeze(-2), u))
        centre = values[..., 0, :]
        return ((values - centre.unsqueeze(-2)).square().sum(-2) / 2 + (_LEAST_SCALE * centre).square() + TINY).sqrt()

    def margin(self, event: Event, unit: Tensor, u: Tensor) -> Tensor:
        values = self.components(event, self.inputs(event, unit, u))
        return event.combine(values / self.scales(event, unit)) if event.is_system else values[..., 0]

    def has_modes(self, event: Event) -> bool:
        return event.is_system

    @abstractmethod
    def all_modes(self, event: Event, x: Tensor, scales: Tensor, sharpness: float) -> Tensor:
        """Inputs (p, d) -> the margins (p, c) of the event's ways to fail, from its components over `scales`."""

    @abstractmethod
    def own_modes(self, event: Event, x: Tensor, scales: Tensor, sharpness: float) -> Tensor:
        """Likewise, each at its own inputs: (..., c, j, d) -> (..., c, j)."""

    def average(self, event: Event, unit: Tensor, u: Tensor, weight: Tensor) -> Tensor:
        """sum_j weight_j margin(unit, u_j), differentiable in the design (n_design,)."""
        return self.margin(event, unit, u) @ weight

    def at_means(self, unit: Tensor, events: Sequence[Event] | None = None) -> list[Tensor]:
        """Each limit state's margin (b,) at the means of the designs (b, n_design); differentiable."""
        events = self.events if events is None else events
        centres, margins = self._centres(unit, events), []
        for event in events:
            if event.is_system:
                values = torch.stack([centres[name] for name in event.components], -1) / self.scales(event, unit)
                margins.append(event.combine(values, sharpness=max(event.target, 1.0)))
            else:
                margins.append(centres[event.components[0]])
        return margins

    def linearized(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The margins (m,) at the means of one design, and their gradients (m, n_design)."""
        with torch.enable_grad():
            point = unit[None].clone().requires_grad_()
            margins = self.at_means(point)
            gradients = [torch.autograd.grad(margin.sum(), point, retain_graph=True)[0] for margin in margins]
        return torch.cat(margins).detach(), torch.cat(gradients)

    def thresholds(self, shift: Tensor) -> dict[str, float]:
        """Shifts (m,) as margins in the responses' own units; a system's are in units of beta."""
        return {event.name: value for event, value in zip(self.events, shift.tolist(), strict=True)}


class SurrogateMarginFunctions(MarginFunctions):
    """Its `events` are made of `parts`. `trees` has the parts of each component that is not a part itself, and
    `arrays` predicts the entries of those that have some. `left_out` has, by limit state, how much entries without
    a part may add to its failure probability, as a share of that.
    """

    def __init__(
        self,
        margins: ProblemMargins,
        parts: Mapping[str, Part],
        trees: Mapping[str, Gate | str] | None = None,
        arrays: Mapping[str, Callable[[Tensor], Tensor]] | None = None,
        left_out: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(margins)
        self._arrays, self._left_out = arrays or {}, left_out or {}
        self.parts, self.events = parts, [expanded(event, trees or {}, parts) for event in margins.events]

    def own_inputs(self, event: Event, x: Tensor) -> list[Tensor]:
        """Each part's columns of the event's inputs."""
        names, parts = event.space.names, (self.parts[name] for name in event.components)
        return [x if part.names == names else x[..., [names.index(n) for n in part.names]] for part in parts]

    def components(self, event: Event, x: Tensor) -> Tensor:
        pairs = zip(event.components, self.own_inputs(event, x), strict=True)
        return torch.stack([self.parts[name].sampled.predict_mean(own) for name, own in pairs], -1)

    def _centres(self, unit: Tensor, events: Sequence[Event]) -> dict[str, Tensor]:
        design = self.physical(unit)
        parts = {name: self.parts[name] for event in events for name in event.components}
        centres = {model: model.space.centre(design) for model in dict.fromkeys(p.model for p in parts.values())}
        return {name: part.without_latent.predict_mean(centres[part.model]) for name, part in parts.items()}

    def all_modes(self, event: Event, x: Tensor, scales: Tensor, sharpness: float) -> Tensor:
        return self.own_modes(event, x.expand(len(event.modes), -1, -1), scales, sharpness).T

    def own_modes(self, event: Event, x: Tensor, scales: Tensor, sharpness: float) -> Tensor:
        pairs = zip(event.modes, x.unbind(-3), strict=True)
        return torch.stack(
            [m.combine(self.components(m, own) / scales[_places(m, event)], sharpness) for m, own in pairs], -2
        )

    def entries(self, name: str, x: Tensor) -> Tensor | None:
        return self._arrays[name](x) if name in self._arrays else None

    def simulated(self, model: ModelMargins, name: str, x: Tensor) -> Tensor:
        """(b, 2): a simulated cost or constraint at x (b, d), and its standard error."""
        mean, variance = (response := self.parts[name].response).predict(x)
        low, value, high = response.to_margin(mean + x.new_tensor([[-1.0], [0.0], [1.0]]) * variance.sqrt())
        return torch.stack([value, (high - value).minimum(value - low)], -1)

    def posterior(self, event: Event, unit: Tensor) -> LimitStatePosterior:
        return LimitStatePosterior(
            [self.parts[name].sampled for name in event.components],
            lambda u: self.own_inputs(event, self.inputs(event, unit, u)),
            self.scales(event, unit),
            event.combine,
            self._left_out.get(event.name, 0.0),
        )

    def has_boundary(self, event: Event) -> bool:
        return any(self.parts[name].texture == "boundary" for name in event.components)

    def is_rough(self, event: Event) -> bool:
        return any(self.parts[name].texture != "smooth" for name in event.components)

    def index(self, event: Event, unit: Tensor, samples: int, seed: int, draw: Draw = BaseSamples.draw) -> Index:
        return surrogate_index(self.posterior(event, unit), event.space.dimension, event.target, samples, seed, draw)

    def shifts(self, thresholds: Mapping[str, float]) -> Tensor:
        """The inverse of `thresholds`."""
        values = (torch.tensor(thresholds[event.name], dtype=DTYPE) for event in self.events)
        pairs = zip(self.events, values, strict=True)
        return torch.stack(
            [v if e.is_system else self.parts[e.components[0]].response.from_margin(v) for e, v in pairs]
        )

    def thresholds(self, shift: Tensor) -> dict[str, float]:
        return {
            event.name: float(value if event.is_system else self.parts[event.components[0]].response.to_margin(value))
            for event, value in zip(self.events, shift, strict=True)
        }


class TrueMarginFunctions(MarginFunctions):
    """The models stay black boxes: gradients are finite differences, and each of their points is counted."""

    def __init__(self, evaluator: MarginEvaluator, allowed: AllowedDesigns | None = None) -> None:
        super().__init__(evaluator.margins)
        self.evaluator, self._allowed = evaluator, allowed

    def differenced(self, function: BlackBox, unit: Tensor, fallback: Tensor | None = None) -> Tensor:
        if self._allowed is None:
            return super().differenced(function, unit)
        return self._allowed.differenced(function, unit, MODEL_STEP, fallback)

    def components(self, event: Event, x: Tensor) -> Tensor:
        rows = x.reshape(x.shape[:-1].numel(), x.shape[-1])
        models = self.margins.models_of(event)
        columns = self.evaluator.by_component({model: columns_for(model, event.space.names, rows) for model in models})
        return torch.stack([columns[name] for name in event.components], -1).reshape(*x.shape[:-1], -1)

    def _centres(self, unit: Tensor, events: Sequence[Event]) -> dict[str, Tensor]:
        # Designs that differ only in what a model does not read are one point to it.
        design = self.physical(unit)
        models = dict.fromkeys(model for event in events for model in self.margins.models_of(event))
        distinct = {model: model.space.centre(design).unique(dim=0, return_inverse=True) for model in models}
        columns = self.evaluator.by_component({model: points for model, (points, _) in distinct.items()})
        return {name: columns[name][distinct[model][1]] for model in models for name in model.names}

    def at_means(self, unit: Tensor, events: Sequence[Event] | None = None) -> list[Tensor]:
        black_box = partial(super().at_means, events=events)
        return list(self.differenced(lambda designs: torch.stack(black_box(designs), -1), unit).unbind(-1))

    def average(self, event: Event, unit: Tensor, u: Tensor, weight: Tensor) -> Tensor:
        def averages(designs: Tensor) -> Tensor:
            return torch.stack([self.margin(event, design, u) @ weight for design in designs])[:, None]

        return self.differenced(averages, unit[None])[0, 0]

    def has_modes(self, event: Event) -> bool:
        return event.is_system or self.margins.model_of[event.components[0]].is_array(event.components[0])

    def all_modes(self, event: Event, x: Tensor, scales: Tensor, sharpness: float) -> Tensor:
        """An array counts as a few blocks of neighbouring entries."""
        models = self.margins.models_of(event)
        found = self.evaluator.datasets({model: columns_for(model, event.space.names, x) for model in models})
        margins = {name: data.margins[:, c] for model, data in found.items() for c, name in enumerate(model.names)}
        entries, modes = {name: own for data in found.values() for name, own in data.entries.items()}, list[Tensor]()
        for mode in event.modes:
            own_scales = scales[_places(mode, event)]
            if not mode.is_system and (array := entries.get(mode.components[0])) is not None:
                modes += [block.amin(-1) / own_scales for block in array.tensor_split(min(array.shape[1], _BLOCKS), -1)]
            else:
                modes.append(
                    mode.combine(torch.stack([margins[name] for name in mode.components], -1) / own_scales, sharpness)
                )
        return torch.stack(modes, -1).nan_to_num(nan=-1.0, posinf=_UNBOUNDED)

    def own_modes(self, event: Event, x: Tensor, scales: Tensor, sharpness: float) -> Tensor:
        chunks = x.reshape(-1, x.shape[-1]).split(self.evaluator.points_at_once(self.margins.models_of(event)))
        margins = torch.cat([self.all_modes(event, chunk, scales, sharpness) for chunk in chunks])
        return margins.reshape(*x.shape[:-1], -1).diagonal(dim1=-3, dim2=-1).mT

    def entries(self, name: str, x: Tensor) -> Tensor | None:
        model = self.margins.model_of[name]
        return self.evaluator.datasets({model: x})[model].entries.get(name) if model.is_array(name) else None

    def simulated(self, model: ModelMargins, name: str, x: Tensor) -> Tensor:
        values = self.evaluator.evaluate_once(model, x)[:, model.names.index(name)]
        return torch.stack([values, torch.zeros_like(values)], -1)

    def fixed(self, event: Event) -> Callable[[Tensor], Tensor]:
        """The margin as a function of u alone, where nothing is designed."""
        return partial(self.margin, event, NO_DESIGN)

    def index(self, event: Event, unit: Tensor, samples: int, seed: int, draw: Draw = BaseSamples.draw) -> Index:
        return sampled_index(
            partial(self.margin, event, unit), event.space.dimension, event.target, samples, seed, draw
        )


def _places(mode: Event, event: Event) -> list[int]:
    return [event.components.index(name) for name in mode.components]
