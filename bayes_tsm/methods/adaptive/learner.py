"""Surrogate 1 as it learns: its data, the calls that add to them, and how well it predicted those."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from bayes_tsm.acquisition.contour import Contour, Criterion
from bayes_tsm.acquisition.selection import best_candidate
from bayes_tsm.errors import ProblemError
from bayes_tsm.methods.responses import SurrogateResponses
from bayes_tsm.methods.run import Run
from bayes_tsm.numerics import TINY, forked_generator, sobol
from bayes_tsm.problem.margins import ModelMargins
from bayes_tsm.surrogates.adapters import Adjusted, as_surrogate
from bayes_tsm.surrogates.averaged import AveragedKriging
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.surrogates.kriging import MIN_POINTS

SurrogateFactory = Callable[[Tensor, Tensor, Tensor], Model]
"""(train_X (n, d), train_Y (n, 1), bounds (2, d)) -> a fitted BoTorch model of the margin."""

_MEMORY, _LARGEST_SURPRISE = 0.6, 25.0


@dataclass(frozen=True)
class Question:
    """A reason to call a model: limit state `name` is in doubt at `design`, along `contour`."""

    name: str
    design: Tensor
    contour: Contour
    candidates: Tensor  # (b, d), the points that may be run
    slope: float  # margin per unit of beta
    checks_design: bool = True  # whether the call will say how good the surrogate is where `design` fails


@dataclass(frozen=True)
class Check:
    """How a new call compared with what had been predicted for it, in units of beta."""

    design: Tensor
    error: float
    std: float


class Learner:
    def __init__(self, run: Run, criterion: str | Criterion, factory: SurrogateFactory | None) -> None:
        self._run, self._criterion, self._factory = run, criterion, factory
        self.points: dict[ModelMargins, Tensor] = {}
        self._margins: dict[ModelMargins, Tensor] = {}
        self._fitted: dict[str, Surrogate] = {}
        self._surprise = dict.fromkeys(run.names, 1.0)
        self.checks: dict[str, Check] = {}

    @property
    def responses(self) -> SurrogateResponses:
        """The surrogates, with their variance raised where new calls have lately surprised them."""
        surrogates = {name: Adjusted(self._fitted[name], max(self._surprise[name], 1.0)) for name in self._run.names}
        return SurrogateResponses(self._run, surrogates)

    def start(self, budget: int) -> None:
        """A small first design: enough for a linear trend and a few degrees of freedom, if the budget allows."""
        models = self._run.margins.models
        if budget < MIN_POINTS * len(models):
            raise ProblemError(f"max_calls is {budget}, but this problem needs at least {MIN_POINTS * len(models)}")
        counts = {model: len(model.space.names) + max(3, len(model.space.names) // 2 + 2) for model in models}
        while sum(counts.values()) > budget:
            counts[max(counts, key=counts.__getitem__)] -= 1
        self._add(self._run.margins.evaluate(points := {m: self._spread(m, n) for m, n in counts.items()}), points)

    def _spread(self, model: ModelMargins, count: int) -> Tensor:
        """Designs from all over their range, each with inputs scattered out to the target."""
        k = model.space.dimension
        unit = sobol(count, self._run.design.dimension + k, self._run.seed("first design", model.names))
        u = max(model.highest_target, 1.0) * (2 * unit[:, unit.shape[1] - k :] - 1)
        return model.space.inputs(self._run.design.physical(unit[:, : self._run.design.dimension]), u)

    def ask(self, questions: Sequence[Question], count: int) -> None:
        """Spend `count` calls on the questions in turn. Each pick allows for those before it."""
        surrogates, model_of = self.responses.surrogates, self._run.margins.model_of
        points: dict[ModelMargins, Tensor] = {}
        rows: list[tuple[Question, int]] = []
        for question in itertools.islice(itertools.cycle(questions), count):
            model = model_of[question.name]
            pending = points.get(model)
            known = self.points[model] if pending is None else torch.cat([self.points[model], pending])
            new = ~(question.candidates[:, None] == known).all(-1).any(-1)
            if not new.any():
                # Only a margin without scatter runs out of candidates; it has been run at this very design.
                self.checks[question.name] = Check(question.design, 0.0, 0.0)
                continue
            surrogate = Adjusted(surrogates[question.name], pending=pending)
            seed = self._run.seed("criterion", self._run.margins.calls, len(rows))
            point = best_candidate(self._criterion, surrogate, question.contour, question.candidates[new], seed)[None]
            points[model] = point if pending is None else torch.cat([pending, point])
            rows.append((question, len(points[model]) - 1))
        margins = self._run.margins.evaluate(points)
        errors = {
            name: self._errors(name, points[m], margins[m][:, i]) for m in points for i, name in enumerate(m.names)
        }
        for question, row in rows:
            error, std = (float(part[row]) / question.slope for part in errors[question.name])
            if question.checks_design:
                self.checks[question.name] = Check(question.design, error, std)
        self._add(margins, points)

    def _errors(self, name: str, points: Tensor, margins: Tensor) -> tuple[Tensor, Tensor]:
        """The errors at new points and the standard deviations claimed for them, which update the surprise."""
        surrogate = self._fitted[name]
        mean, variance = surrogate.predict(points)
        error = surrogate.from_margin(margins) - mean
        inflation = max(self._surprise[name], 1.0)
        for ratio in (error.square() / variance.clamp(min=TINY)).clamp(max=_LARGEST_SURPRISE).tolist():
            self._surprise[name] = _MEMORY * self._surprise[name] + (1 - _MEMORY) * ratio
        return error, (inflation * variance).sqrt()

    def _add(self, margins: dict[ModelMargins, Tensor], points: dict[ModelMargins, Tensor]) -> None:
        for model, x in points.items():
            self.points[model] = torch.cat([self.points.get(model, x[:0]), x])
            self._margins[model] = torch.cat([self._margins.get(model, margins[model][:0]), margins[model]])
            for name, column in zip(model.names, self._margins[model].T, strict=True):
                self._fitted[name] = self._fit(name, self.points[model], column, model.bounds)

    def _fit(self, name: str, x: Tensor, margins: Tensor, bounds: Tensor) -> Surrogate:
        previous = self._fitted.get(name)
        if self._factory is None:
            return AveragedKriging(x, margins, bounds, previous if isinstance(previous, AveragedKriging) else None)
        with forked_generator(self._run.seed("surrogate", name, len(x))), torch.enable_grad():
            return as_surrogate(self._factory(x.clone(), margins[:, None].clone(), bounds.clone()))
