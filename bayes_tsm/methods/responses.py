"""The limit states as a method sees them: through surrogate 1, or on the true models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.methods.run import Run
from bayes_tsm.optim.differences import MODEL_STEP, differenced
from bayes_tsm.reliability.index import Index, sampled_index, surrogate_index
from bayes_tsm.surrogates.base import Surrogate


class Responses(ABC):
    """Margins as functions of the design in the unit box, (..., n_design), and of standard normal u, (..., k)."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def dimension(self, name: str) -> int:
        return self.run.margins.model_of[name].space.dimension

    def inputs(self, name: str, unit: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(self.run.margins.model_of[name].space.inputs, self.run.design.physical(unit))

    @abstractmethod
    def at_means(self, unit: Tensor) -> list[Tensor]:
        """Each limit state's margin (b,) at the means of the designs (b, n_design); differentiable."""

    def linearized(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The margins (m,) at the means of one design, and their gradients (m, n_design)."""
        with torch.enable_grad():
            point = unit[None].clone().requires_grad_()
            margins = self.at_means(point)
            gradients = [torch.autograd.grad(margin.sum(), point, retain_graph=True)[0] for margin in margins]
        return torch.cat(margins).detach(), torch.cat(gradients)

    @abstractmethod
    def margin(self, name: str, unit: Tensor, u: Tensor) -> Tensor: ...

    def average(self, name: str, unit: Tensor, u: Tensor, weight: Tensor) -> Tensor:
        """sum_j weight_j margin(unit, u_j), differentiable in the design (n_design,)."""
        return self.margin(name, unit, u) @ weight

    @abstractmethod
    def index(self, name: str, unit: Tensor, samples: int) -> Index:
        """The index to report, from points that had no part in choosing the design."""

    def thresholds(self, shift: Tensor) -> dict[str, float]:
        """Shifts (m,) as margins in the responses' own units."""
        return self.run.by_name(shift)

    def indices(self, unit: Tensor, samples: int) -> dict[str, Index]:
        self.run.show("final reliability analysis")
        return {name: self.index(name, unit, samples) for name in self.run.names}


class SurrogateResponses(Responses):
    def __init__(self, run: Run, surrogates: Mapping[str, Surrogate]) -> None:
        super().__init__(run)
        self.surrogates = surrogates

    def thresholds(self, shift: Tensor) -> dict[str, float]:
        return {name: float(self.surrogates[name].to_margin(c)) for name, c in zip(self.run.names, shift, strict=True)}

    def at_means(self, unit: Tensor) -> list[Tensor]:
        design, margins = self.run.design.physical(unit), self.run.margins
        means = {model: model.space.means(design) for model in margins.models}
        return [self.surrogates[name].predict_mean(means[model]) for name, model in margins.model_of.items()]

    def margin(self, name: str, unit: Tensor, u: Tensor) -> Tensor:
        return self.surrogates[name].predict_mean(self.inputs(name, unit)(u))

    def index(self, name: str, unit: Tensor, samples: int) -> Index:
        target, seed = self.run.margins.targets[name], self.run.seed("index", name)
        inputs = self.inputs(name, unit)
        return surrogate_index(self.surrogates[name], inputs, self.dimension(name), target, samples, seed)


class TrueResponses(Responses):
    """The models stay black boxes: gradients are finite differences, and each of their points is counted."""

    def at_means(self, unit: Tensor) -> list[Tensor]:
        return list(differenced(self._at_means, unit, MODEL_STEP).unbind(-1))

    def _at_means(self, unit: Tensor) -> Tensor:
        design, margins = self.run.design.physical(unit), self.run.margins
        # Designs that differ only in what a model does not read are one point to it.
        distinct = {model: model.space.means(design).unique(dim=0, return_inverse=True) for model in margins.models}
        values = margins.evaluate({model: points for model, (points, _) in distinct.items()})
        return torch.stack(
            [values[model][distinct[model][1], model.names.index(name)] for name, model in margins.model_of.items()], -1
        )

    def margin(self, name: str, unit: Tensor, u: Tensor) -> Tensor:
        model = self.run.margins.model_of[name]
        return self.run.margins.evaluate({model: self.inputs(name, unit)(u)})[model][:, model.names.index(name)]

    def average(self, name: str, unit: Tensor, u: Tensor, weight: Tensor) -> Tensor:
        def averages(designs: Tensor) -> Tensor:
            return torch.stack([self.margin(name, design, u) @ weight for design in designs])[:, None]

        return differenced(averages, unit[None], MODEL_STEP)[0, 0]

    def index(self, name: str, unit: Tensor, samples: int) -> Index:
        target, seed = self.run.margins.targets[name], self.run.seed("index", name)
        return sampled_index(partial(self.margin, name, unit), self.dimension(name), target, samples, seed)
