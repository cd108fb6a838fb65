"""Surrogate 1 as it learns: its data, the calls that add to them, and how well it predicted those."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.acquisition.selection import best_candidate
from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import TINY, child_seed, forked_generator
from bayes_tsm.problem.earlier import MAX_EARLIER, Data, EarlierRuns
from bayes_tsm.problem.margins import ModelMargins, TrueMargins
from bayes_tsm.reliability import failed_calls
from bayes_tsm.reliability.learning_settings import LearningSettings
from bayes_tsm.reliability.probes import Surroundings
from bayes_tsm.reliability.questions import Question
from bayes_tsm.reliability.responses import SurrogateResponses
from bayes_tsm.surrogates.adapters import Adjusted, as_surrogate
from bayes_tsm.surrogates.averaged import AveragedKriging
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.surrogates.kriging import MAX_POINTS, MIN_POINTS, check_inputs

_MEMORY, _LARGEST_SURPRISE = 0.6, 25.0
_LEAST_SPAN = 0.2  # of an input's range
_NEWS = 0.2  # an error, in beta
_SAME_DESIGN = 0.03  # in the unit box


class Learner:
    def __init__(self, margins: TrueMargins, earlier: EarlierRuns, settings: LearningSettings, seed: int) -> None:
        self._margins, self._earlier, self._settings, self._seed = margins, earlier, settings, seed
        for model in margins.models:
            check_inputs(len(model.space.names), f"the model of {model.port.label}")
        self._budget = settings.max_calls or sum(20 * (len(model.space.names) + 2) for model in margins.models)
        if self._budget > (most := (MAX_POINTS - 2 * MAX_EARLIER) * len(margins.models)):
            raise ProblemError(f"max_calls is {self._budget}, but the surrogates take at most {most} calls")
        if self._budget < (least := MIN_POINTS * len(margins.models)):
            raise ProblemError(f"max_calls is {self._budget}, but this problem needs at least {least}")
        self.data: dict[ModelMargins, Data] = {model: earlier.at_start(model) for model in margins.models}
        self._fitted: dict[str, Surrogate] = {}
        self._surprise = dict.fromkeys(margins.model_of, 1.0)
        self._checks: dict[str, tuple[Tensor, float]] = {}  # the design, and the error in units of beta
        self.surprised = False  # one of the latest calls was news, not a confirmation
        self._probed: dict[tuple[ModelMargins, str], Tensor] = {}  # the design of the latest probes of each kind
        self._design_columns: dict[ModelMargins, list[int]] = {model: [] for model in margins.models}
        for event in margins.events:
            for model in margins.models_of(event):
                self._design_columns[model] += event.space.design_columns

    @property
    def calls_left(self) -> int:
        return max(self._budget - self._margins.calls, 0)

    @property
    def responses(self) -> SurrogateResponses:
        """The surrogates, with their variance raised where new calls have lately surprised them."""
        surrogates = {name: Adjusted(fit, max(self._surprise[name], 1.0)) for name, fit in self._fitted.items()}
        return SurrogateResponses(self._margins, surrogates)

    def start(self, radius: Callable[[ModelMargins], float]) -> None:
        """A small first design: enough for a linear trend and a few degrees of freedom, if the budget allows."""
        sizes = {model: (d := len(model.space.names)) + max(3, d // 2 + 2) for model in self._margins.models}
        for model, (x, _) in self.data.items():
            sizes[model] = self._settings.first_samples or sizes[model]
            # Earlier runs that hardly vary some input are welcome, but cannot stand in for a first design.
            if len(x) and (x.amax(0) - x.amin(0) < _LEAST_SPAN * (model.bounds[1] - model.bounds[0])).any():
                sizes[model] += len(x)
        for attempt in range(3):
            lacking = {model: size - int((~self.data[model][1][:, 0].isnan()).sum()) for model, size in sizes.items()}
            counts = {model: count for model, count in lacking.items() if count > 0}
            while counts and sum(counts.values()) % self._settings.batch_size:  # no worker need stand idle
                counts[min(counts, key=counts.__getitem__)] += 1
            while sum(counts.values()) > self.calls_left:
                counts[max(counts, key=counts.__getitem__)] -= 1
            seeds = {
                model: child_seed(self._seed, "first design", model.names, attempt, len(self.data[model][0]))
                for model in counts
            }
            points = {m: m.space.scattered_inputs(count, radius(m), seeds[m]) for m, count in counts.items() if count}
            self._add(points, self._margins.evaluate(points))
        self._refit(self._margins.models)

    def ask(self, questions: Sequence[Question], at_least: int = 1) -> None:
        """Spend whole batches on the questions in turn. Each pick allows for those before it."""
        count = min(-(-at_least // self._settings.batch_size) * self._settings.batch_size, self.calls_left)
        surrogates = self.responses.surrogates
        points: dict[ModelMargins, Tensor] = {}
        asked: list[tuple[Question, int]] = []
        for question in itertools.islice(itertools.cycle(questions), count):
            model = self._margins.model_of[question.component]
            point = self._pick(question, surrogates[question.component], points.get(model))
            if point is not None:
                points[model] = torch.cat([points.get(model, point[:0]), point])
                asked.append((question, len(points[model]) - 1))
            elif model not in points and model.space.dimension == 0:
                self._checks[question.component] = (question.design, 0.0)  # it has been run at this very design
        for question in questions if count >= at_least else ():
            if question.probe:
                self._probed[self._margins.model_of[question.component], question.probe] = question.design
        found, self.surprised = self._margins.evaluate(points), False
        errors = {name: self._errors(name, points[m], found[m][:, c]) for m in points for c, name in enumerate(m.names)}
        for question, row in asked:
            error = float(errors[question.component][row]) / question.slope
            self.surprised |= not abs(error) <= _NEWS
            if question.checks_design:
                self._checks[question.component] = (question.design, error)
        self._refit(self._add(points, found))

    def _pick(self, question: Question, surrogate: Surrogate, pending: Tensor | None) -> Tensor | None:
        model = self._margins.model_of[question.component]
        x, margins = self.data[model]
        known = x if pending is None else torch.cat([x, pending])
        candidates = question.candidates[~(question.candidates[:, None] == known).all(-1).any(-1)]
        if len(candidates) <= 1:
            return candidates if len(candidates) else None
        candidates = candidates[failed_calls.clear_of_failures(model, candidates, x, margins[:, 0].isnan())]
        seed = child_seed(self._seed, "criterion", question.component, len(known))
        adjusted = Adjusted(surrogate, pending=pending)
        return best_candidate(self._settings.criterion, adjusted, question.contour, candidates, seed)[None]

    def bears_out(self, component: str, design: Tensor, room: float) -> bool:
        """The latest call for this component was made at about `design`, and predicted to within `room` of beta."""
        where, error = self._checks.get(component, (None, 0.0))
        return where is not None and self._same(self._margins.model_of[component], where, design) and abs(error) <= room

    def _same(self, model: ModelMargins, first: Tensor, second: Tensor) -> bool:
        """Whether two designs are about one, to the limit states that `model` serves."""
        return bool(((first - second)[self._design_columns[model]].abs() <= _SAME_DESIGN).all())

    def probes(self, question: Question, beta: float, checks_design: bool) -> list[Question]:
        """Calls in each input's untried tails, once for each design."""
        spots = self._surroundings(question, beta).tails()
        return self._as_probes(replace(question, checks_design=checks_design, probe="tails"), spots)

    def further_probes(self, question: Question, beta: float) -> list[Question]:
        """A margin that also falls on its far side may fail anywhere, so it is tried all round, once for each design.

        Between two bounds it must fall there, which is no sign of a hidden mechanism.
        """
        surroundings = self._surroundings(question, beta)
        centre, far = self._fitted[question.component].predict_mean(surroundings.centre_and_far_side).tolist()
        if far >= min(centre / 2, centre) or question.component in self._margins.model_of[question.component].two_sided:
            return []
        return self._as_probes(replace(question, checks_design=False, probe="all round"), surroundings.all_round())

    def _surroundings(self, question: Question, beta: float) -> Surroundings:
        model, design = self._margins.model_of[question.component], self._margins.variables.from_unit(question.design)
        return Surroundings(model, design, self.data[model][0], question.candidates[0], beta)

    def _as_probes(self, question: Question, spots: list[Tensor]) -> list[Question]:
        model = self._margins.model_of[question.component]
        probed_at = self._probed.get((model, question.probe))
        if probed_at is not None and self._same(model, probed_at, question.design):
            return []
        return [replace(question, candidates=spot[None]) for spot in spots]

    def _errors(self, name: str, points: Tensor, margins: Tensor) -> Tensor:
        """The errors at new points; their size against what the surrogate claimed updates the surprise."""
        surrogate = self._fitted[name]
        mean, variance = surrogate.predict(points)
        error = surrogate.from_margin(margins) - mean
        for ratio in (error.square() / variance.clamp(min=TINY))[~error.isnan()].clamp(max=_LARGEST_SURPRISE).tolist():
            self._surprise[name] = _MEMORY * self._surprise[name] + (1 - _MEMORY) * ratio
        return error

    def _add(self, points: Mapping[ModelMargins, Tensor], found: Mapping[ModelMargins, Tensor]) -> list[ModelMargins]:
        """Returns the models whose data have grown."""
        grown = []
        for model, (x, margins) in self.data.items():
            new = [(points[model], found[model])] if model in points else []
            inputs, values = zip((x, margins), *new, self._earlier.passed_over(model), strict=True)
            self.data[model] = (torch.cat(inputs), torch.cat(values))
            grown += [model] if len(self.data[model][0]) > len(x) else []
        return grown

    def _refit(self, models: Sequence[ModelMargins]) -> None:
        for model in models:
            x, margins = self.data[model]
            for name, column in zip(model.names, margins.T, strict=True):
                self._fitted[name] = failed_calls.fitted(model, x, column, partial(self._fit, name, model.bounds))

    def _fit(self, name: str, bounds: Tensor, x: Tensor, margins: Tensor) -> Surrogate:
        kind, previous, seed = self._settings.surrogate, self._fitted.get(name), child_seed(self._seed, name, len(x))
        if isinstance(kind, str):
            warm = previous if isinstance(previous, AveragedKriging) else None
            return AveragedKriging(
                x, margins, bounds, fully_bayesian=kind == "fully_bayesian", seed=seed, previous=warm
            )
        # Calls reach a little beyond the box, and BoTorch expects its data inside the bounds.
        bounds = torch.stack([bounds[0].minimum(x.amin(0)), bounds[1].maximum(x.amax(0))])
        with forked_generator(seed), torch.enable_grad():
            return as_surrogate(kind(x.clone(), margins[:, None].clone(), bounds))
