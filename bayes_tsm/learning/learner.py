"""Surrogate 1 as it learns: from queries to points, and from their results to new fits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from bayes_tsm.acquisition.selection import best_candidate
from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.earlier import MAX_EARLIER
from bayes_tsm.evaluation.margin_evaluator import Observation
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins
from bayes_tsm.learning.allowed_inputs import AllowedInputs
from bayes_tsm.learning.arrays import Focus, Groups, grouped
from bayes_tsm.learning.audit import FULL_CALLS
from bayes_tsm.learning.crashes import crash_region
from bayes_tsm.learning.loop import Batch
from bayes_tsm.learning.probes import WEAK_SPOTS
from bayes_tsm.learning.queries import GIVEN, Query, nudged, random_points
from bayes_tsm.learning.response_fit import ResponseFit, fit_response
from bayes_tsm.learning.settings import LearningSettings
from bayes_tsm.learning.state import Check, LearnerState
from bayes_tsm.learning.vetting import repeats, sources, vetted
from bayes_tsm.numerics import MANY_INPUTS, child_seed
from bayes_tsm.problem.allowed import AllowedDesigns
from bayes_tsm.surrogates.adapters import Believing, Tabulated
from bayes_tsm.surrogates.averaged import AveragedKriging
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.surrogates.classifier import towards_boundary
from bayes_tsm.surrogates.foreign import fitted_by
from bayes_tsm.surrogates.kriging import MAX_INPUTS, MAX_POINTS, MIN_POINTS, check_inputs

_CALLS_PER_INPUT = 20  # the default budget, with two inputs added; several times what a smooth model takes
_SPARE_POINTS = 3  # of the first design beyond its inputs: the constant, and two degrees of freedom for a variance
_FIRST_ATTEMPTS = 3  # batches; those after the first replace failed calls
_LEAST_SPAN = 0.2  # of an input's range; earlier runs that vary it less say little about it
_NEWS = 0.2  # an error, in beta, that may move the optimum to another basin
_FORESEEN = 2.0  # standard deviations of the prediction; the last search has allowed for an error within them
_NOISE_REACH = 3.0  # standard deviations of the noise; an error within them is none of the surrogate's
# A round has one in so many of the calls so far. Noise averages out wherever they fall, while each label of a boundary
# tells where to ask next.
_GROWTH_PARTS = {"noisy": 6, "kinked": 12, "boundary": 24}
_INPUTS_PER_CALL, _RESPONSES_PER_CALL = 10, 3  # of a round; the second for the entries of an array
_TYPICAL_RADIUS = 1.9  # standard deviations; uniform points out to there have about the variance of the inputs
_TABULATED_PICKS = 4  # for one query; from there on it pays to take its covariances once
_FOCUSES, _SAME_FOCUS = 4, 0.05  # designs whose entries stay learnt, and their least distance in the unit box
_LIKELY = 0.5  # the chance of running that a call for a response should have, if any candidate does
_NOISY_CHOICES = 6  # random points that the criterion chooses from; so few keep the calls spread like the inputs


@dataclass(frozen=True)
class Learner:
    """The first design of each model is scattered out to its highest target, and at least to `first_radius`."""

    margins: ProblemMargins
    settings: LearningSettings
    seed: int
    first_radius: float
    solves: float = 1.0  # that the default budget is to pay for

    @cached_property
    def _allowed(self) -> AllowedDesigns:
        return AllowedDesigns(self.margins.problem)

    @property
    def _is_designing(self) -> bool:
        return bool(self.margins.variables.designs)

    def _allowed_inputs(self, model: ModelMargins) -> AllowedInputs:
        return AllowedInputs(self._allowed, model, scattered=self._is_designing)

    def init(self, known: Observation) -> LearnerState:
        unvetted = {m: sources(data, known.tabled[m], self._allowed_inputs(m)) for m, data in known.earlier.items()}
        datasets = {model: data + known.results.get(model, data[:0]) for model, data in known.earlier.items()}
        return LearnerState(
            margins=self.margins,
            seed=self.seed,
            budget=self._budget(),
            counts=known.counts,
            datasets=datasets,
            first_sizes={model: self._first_size(model, data.x) for model, data in datasets.items()},
            unvetted={model: found for model, found in unvetted.items() if found},
            focuses=(Focus(self.margins.variables.from_unit(self.margins.variables.start), candidate=False),),
        )

    def _budget(self) -> int:
        models = self.margins.models
        for model in models:
            fields = "".join(f". Give {name!r} fewer terms, or a lower share" for name in model.space.fields)
            check_inputs(len(model.space.names), f"the model of {model.bound.label}", fields)
        most = (MAX_POINTS - 2 * MAX_EARLIER) * len(models)
        usual = sum(_CALLS_PER_INPUT * (len(model.space.names) + 2) for model in models)
        if (budget := self.settings.max_calls or min(int(self.solves * usual), most)) > most:
            raise ProblemError(f"max_calls is {budget}, but the surrogates take at most {most} calls")
        if budget < (least := MIN_POINTS * len(models)):
            raise ProblemError(f"max_calls is {budget}, but this problem needs at least {least}")
        return budget

    def _first_size(self, model: ModelMargins, earlier: Tensor) -> int:
        """Enough for a linear trend, and half as many again as degrees of freedom."""
        inputs = len(model.space.names)
        size = self.settings.first_samples or inputs + max(_SPARE_POINTS, inputs // 2 + 1)
        if model.space.dimension > MANY_INPUTS and not self.settings.first_samples:
            size = (inputs + MANY_INPUTS) // 2  # the slopes change with the design, so most calls are kept for the last
        least_span = _LEAST_SPAN * (model.bounds[1] - model.bounds[0])
        # Earlier runs that hardly vary some input are welcome, but cannot stand in for a first design.
        return size + len(earlier) if len(earlier) and (earlier.amax(0) - earlier.amin(0) < least_span).any() else size

    def first_design(self, state: LearnerState) -> Batch:
        """Sobol points for what each model lacks, as far as the budget allows, after repeats of earlier runs."""
        if state.unvetted:
            points, left = {}, state.calls_left
            for model, found in state.unvetted.items():
                seed = child_seed(self.seed, "repeats", len(state.datasets[model]))
                points[model] = repeats(model, found, seed)[:left]
                left -= len(points[model])
            return Batch(points)
        lacking = {m: size - int((~state.datasets[m].failed).sum()) for m, size in state.first_sizes.items()}
        counts = {model: count for model, count in lacking.items() if count > 0}
        while counts and sum(counts.values()) % self.settings.batch_size:  # no worker need stand idle
            counts[min(counts, key=counts.__getitem__)] += 1
        while sum(counts.values()) > state.calls_left:
            counts[max(counts, key=counts.__getitem__)] -= 1
        points = {}
        for model in filter(counts.get, counts):
            seed = child_seed(self.seed, "first design", model.names, state.first_attempts, len(state.datasets[model]))
            radius = max(self.margins.highest_target(model), self.first_radius)
            if model.space.dimension > MANY_INPUTS:
                radius = min(radius, _TYPICAL_RADIUS)
            if self._is_designing:
                replaced = partial(self._allowed.replaced, columns=model.space.design_columns, seed=seed)
                points[model] = model.space.scattered_inputs_among(replaced, counts[model], radius, seed)
            else:
                points[model] = model.space.scattered_inputs(counts[model], radius, seed)
        return Batch(points)

    def propose(self, state: LearnerState, queries: Sequence[Query], at_least: int) -> Batch:
        """Spend whole batches on the queries in turn. Each pick allows for those before it."""
        count = self.whole_batches(state, at_least)
        points: dict[ModelMargins, Tensor] = {}
        reasons, answered = [], []
        responses = [state.functions.parts[query.part].response for query in queries]
        if count >= _TABULATED_PICKS * len(queries):
            responses = [
                Tabulated(r, torch.cat([q.contour.points, q.candidates]))
                for r, q in zip(responses, queries, strict=True)
            ]
        for query, response in itertools.islice(itertools.cycle(zip(queries, responses, strict=True)), count):
            model = state.model_of(query)
            point = self._pick(state, query, response, points.get(model))
            if point is not None:
                points[model] = torch.cat([points.get(model, point[:0]), point])
                reasons.append((query, len(points[model]) - 1))
            elif model not in points and model.space.dimension == 0:
                answered.append(query)
        probes = tuple(query for query in queries if query.probe and count >= at_least)
        return Batch(points, tuple(reasons), tuple(answered), probes)

    def round_size(self, state: LearnerState, queries: Sequence[Query], needed: int) -> int:
        """Among many calls of a rough model, or among many inputs or entries, one more changes little."""
        part = state.functions.parts[queries[0].part]
        if queries[0].probe:
            return needed
        responses = sum(fit.model is part.model for fit in state.fits.values()) * (len(queries) > needed)
        size = max(
            len(part.model.space.names) // _INPUTS_PER_CALL, responses // _RESPONSES_PER_CALL * bool(state.groups)
        )
        if part.texture != "smooth":
            size = max(size, len(state.datasets[part.model]) // _GROWTH_PARTS[part.texture])
        before_audit = state.calls_left - FULL_CALLS
        return max(needed, min(size, before_audit) if before_audit > 0 else size)

    def whole_batches(self, state: LearnerState, at_least: int) -> int:
        return min(-(-at_least // self.settings.batch_size) * self.settings.batch_size, state.calls_left)

    def _pick(self, state: LearnerState, query: Query, response: Surrogate, pending: Tensor | None) -> Tensor | None:
        part, candidates = state.functions.parts[query.part], query.candidates
        known = state.datasets[part.model].x if pending is None else torch.cat([state.datasets[part.model].x, pending])
        seed = child_seed(self.seed, "criterion", query.part, len(known))
        may_add = len(candidates) > 1 and query.purpose != GIVEN
        if (part.texture == "noisy" or part.model.space.dimension > MANY_INPUTS) and may_add:
            # The best of all points would be one spot again and again, where noise that is level in patches stays put.
            candidates = random_points(query, _NOISY_CHOICES, seed)
            if not part.model.space.dimension:  # all are the design itself
                candidates = nudged(part.model, candidates, seed)
        if part.texture == "boundary" and may_add:
            nearer = towards_boundary(part.response, candidates, part.model.room)
            if self._allowed:
                nearer = nearer[self._allowed_inputs(part.model).holds(nearer)]
            candidates = torch.cat([candidates, nearer])
        if part.model.bound.model.noise != "random":
            candidates = candidates[~(candidates[:, None] == known).all(-1).any(-1)]
        if len(candidates) <= 1:
            return candidates if len(candidates) else None
        if part.texture != "boundary":
            chance = state.chance_of_running(part.model, candidates)
            candidates = candidates[chance >= min(_LIKELY, float(chance.max()))]
        return best_candidate(self.settings.criterion, Believing(response, pending), query.contour, candidates, seed)[
            None
        ]

    def observe(self, state: LearnerState, batch: Batch, observation: Observation) -> LearnerState:
        if state.unvetted:
            return self._vetted(state, observation)
        datasets = {
            model: data + observation.results.get(model, data[:0]) + observation.earlier[model]
            for model, data in state.datasets.items()
        }
        grown = [model for model, data in datasets.items() if len(data) > len(state.datasets[model])]
        state = replace(state, datasets=datasets, counts=observation.counts)
        if state.fits:
            return self._refitted(_focused(self._scored(state, batch, observation.results), batch), grown)
        state = replace(state, first_attempts=state.first_attempts + 1)
        return self._refitted(state, datasets) if state.first_attempts == _FIRST_ATTEMPTS else state

    def _vetted(self, state: LearnerState, observation: Observation) -> LearnerState:
        datasets = dict(state.datasets)
        for model, found in state.unvetted.items():
            datasets[model], notes, dropped = vetted(model, datasets[model], found, observation.results[model])
            state = replace(state, notes=(*state.notes, *notes), set_aside=state.set_aside + dropped)
        datasets = {model: data + observation.earlier[model] for model, data in datasets.items()}
        sizes = {model: self._first_size(model, data.x) for model, data in datasets.items()}
        return replace(state, datasets=datasets, first_sizes=sizes, unvetted={}, counts=observation.counts)

    def _scored(self, state: LearnerState, batch: Batch, results: Mapping[ModelMargins, Dataset]) -> LearnerState:
        """With the surrogates' errors on the batch, which they have not yet seen."""
        errors = {part: found for model, new in results.items() for part, found in state.errors(model, new).items()}
        checks, mispredicted = {query.part: Check(query.design, 0.0) for query in batch.answered}, set()
        # An audit draws for the parts of a frozen fit, and a refit since may have done away with one.
        reasons = [(query, row) for query, row in batch.reasons if query.part in errors]
        for query, row in reasons:
            error, variance, noise = (float(values[row]) for values in vars(errors[query.part]).values())
            unexplained = max(abs(error) - _NOISE_REACH * noise**0.5, 0.0) / query.slope
            if unexplained > _NEWS and abs(error) > _FORESEEN * variance**0.5:
                mispredicted.add(state.model_of(query))
            if query.checks_design and not (math.isnan(error) and results[state.model_of(query)].failed[row]):
                checks[query.part] = Check(query.design, 0.0 if math.isnan(error) else unexplained)
        probed = {(state.model_of(query), query.probe): query.design for query in batch.probes}
        for model, kind in list(probed):
            rows = [row for query, row in reasons if (state.model_of(query), query.probe) == (model, kind)]
            lost = results[model].failed[rows] if rows else torch.tensor([False])
            # What was lost is probed again. Weak spots would all be chosen anew, so most of them will do.
            if lost.double().mean() > (1 / 2 if kind == WEAK_SPOTS else 0):
                del probed[model, kind]
        return replace(
            state,
            checks={**state.checks, **checks},
            probed={**state.probed, **probed},
            mispredicted=frozenset(mispredicted),
        )

    def _refitted(self, state: LearnerState, models: Iterable[ModelMargins]) -> LearnerState:
        before = state
        for model in models:
            regions = {other: region for other, region in state.crash_regions.items() if other is not model}
            regions |= {model: region} if (region := crash_region(model, state.datasets[model])) else {}
            good = state.datasets[model][~state.datasets[model].failed]
            state = replace(state, crash_regions=regions, groups={**state.groups, **_groups(state, model, good)})
            fits = {name: fit for name, fit in state.fits.items() if fit.model is not model}
            minor = {name: fit for groups in state.groups.values() for name, fit in groups.minor.items()}
            for name, (_, margins) in state.responses(model, good).items():
                if name in minor:
                    fits[name] = ResponseFit(name, model, good.x, margins, minor[name])
                else:
                    fits[name] = self._response_fit(name, model, good.x, margins, state.fits.get(name))
            state = replace(state, fits=fits)
        changed = state.crash_regions.keys() ^ before.crash_regions.keys()
        changed |= {f.model for n, f in state.fits.items() if n not in before.fits or f.tree != before.fits[n].tree}
        return replace(state, mispredicted=state.mispredicted | changed) if before.fits else state

    def _response_fit(
        self, name: str, model: ModelMargins, x: Tensor, margins: Tensor, old: ResponseFit | None
    ) -> ResponseFit:
        if old is not None and old.margins.equal(margins):
            return old
        has_regimes = (
            isinstance(self.settings.surrogate, str) and name not in model.simulated and x.shape[1] < MAX_INPUTS
        )
        return fit_response(
            name, model, x, margins, partial(self._fit, name, model.bound.model.noise), old, has_regimes
        )

    def _fit(
        self, name: str, noise: str, x: Tensor, margins: Tensor, bounds: Tensor, previous: Surrogate | None
    ) -> Surrogate:
        kind, seed = self.settings.surrogate, fit_seed(self.seed, name, x)
        if isinstance(kind, str):
            warm = previous if isinstance(previous, AveragedKriging) else None
            return AveragedKriging(
                x, margins, bounds, fully_bayesian=kind == "fully_bayesian", seed=seed, previous=warm, noise=noise
            )
        return fitted_by(kind, x, margins, bounds, seed)


def _groups(state: LearnerState, model: ModelMargins, good: Dataset) -> dict[str, Groups]:
    target = state.margins.highest_target(model)
    return {
        name: grouped(name, model, good.x, entries, state.focuses, target, state.groups.get(name))
        for name, entries in good.entries.items()
        if name not in model.simulated
    }


def _focused(state: LearnerState, batch: Batch) -> LearnerState:
    """With the design that the batch was for, if an array has to know it."""
    if not state.groups or not batch.reasons:
        return state
    query, variables = batch.reasons[0][0], state.margins.variables
    latest, room = variables.from_unit(query.design), _SAME_FOCUS * (variables.upper - variables.lower)
    others = [replace(f, candidate=False) for f in state.focuses if ((f.design - latest).abs() > room).any()]
    return replace(state, focuses=(*others[1 - _FOCUSES :], Focus(latest, query.purpose != "rival")))


def fit_seed(learner_seed: int, name: str, x: Tensor) -> int:
    return child_seed(learner_seed, name, len(x))
