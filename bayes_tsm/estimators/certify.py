"""An independent check of a design, from far fewer calls than sampling takes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from bayes_tsm.estimators.corrected import SEARCHED, CorrectedProbability
from bayes_tsm.estimators.estimate import Estimate, Estimator, Histories, PlannedCalls, unconverged, with_interval
from bayes_tsm.estimators.learnt_index import LearntIndex, learner_for
from bayes_tsm.estimators.whole_fields import claims, leniency
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.field_inputs import drawn_rest
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator, Observation
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins, columns_for
from bayes_tsm.learning.findings import summary
from bayes_tsm.learning.loop import Batch, drive
from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.settings import WORKING_SAMPLES, LearningSettings
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.numerics import HIGHEST_TARGET, child_seed
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.index import Index
from bayes_tsm.reliability.margin_functions import NO_DESIGN
from bayes_tsm.reliability.proposal import BaseSamples
from bayes_tsm.reliability.truncation import IndexClaim, with_enough_terms
from bayes_tsm.surrogates.kriging import MAX_INPUTS, MAX_POINTS

_CALLS_PER_MODEL, _CALLS_PER_INPUT = 100, 6  # the larger may teach the surrogate
_CALLS_PER_LIMIT_STATE = 800  # drawn at random; an exact surrogate needs 250 of them at beta 3, and 360 at beta 2
_LEARNING_SHARES = (0.25, 0.6)  # of the budget; the least and the most that may teach the surrogate
_LEARNING_TOLERANCE = 0.6  # of the tolerance; a call saves more there than it does among the random ones
_POPULATION = 2**16  # weighted points; their own error is about 0.002 in beta
_POPULATION_ERROR = 0.004  # in beta; twice that, added to each end
_LEAST_ERROR = 0.2  # of the tolerance; no surrogate is believed to be better, so the calls straddle its contour
_FIRST_CALLS = 3  # for a limit state; they show a bias
_GROWTH = 0.5  # of the calls so far, at most, in one stage; so each is placed with most of what will be known
_CORRECTABLE = 0.1  # in beta; the random calls correct for dropped terms that lower beta by up to this much
_NEAR = 1.0  # in beta; further from the contour, a point's own error is not worth predicting
_ACROSS = 1.01  # of the least error that puts a call on its side of a boundary

ASSUMPTION = (
    f"Certify's calls are drawn at random among the inputs that its surrogate rates least safe, out to {SEARCHED:g} "
    "times the failure probability, and further where one of them fails near that edge. Its interval allows for any "
    "error of the surrogate in that region, and assumes that no failures lie beyond it."
)


@dataclass(frozen=True, kw_only=True)
class Certify(LearningSettings, Estimator):
    """An interval on beta from a few hundred true calls, which holds even where the surrogate behind them is wrong.

    The first calls teach a surrogate, as in `ActiveLearning`. It is then frozen, and the rest are drawn at random among
    the inputs that it rates least safe, out to ten times the failure probability. Only whether they fail enters the
    estimate. The 95% interval allows for a patch of that region that all calls have missed, and assumes that no
    failures lie beyond it.

    It stops once the interval lies within `tolerance` of beta, which takes about 12 / tolerance calls for each limit
    state near its target. If the calls run out first, it gives the interval that it has.

    max_calls: by default 800 for each limit state, and 100 for each model or 6 for each of its inputs if that is more.
    The other settings mean what they do in `AdaptiveTSM`.
    """

    tolerance: float = 0.05

    def _budget(self, margins: ProblemMargins) -> int:
        drawn = sum(_CALLS_PER_LIMIT_STATE * len(margins.models_of(event)) for event in margins.events)
        return self.max_calls or _usual_learning_calls(margins) + drawn

    def _planned_calls(self, margins: ProblemMargins) -> PlannedCalls:
        return PlannedCalls(self._budget(margins), "at most")

    def _of_whole_fields(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        return self._estimate(evaluator, seed)

    def _estimate(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        """The surrogate needs the terms of a field that matter. The random calls then draw all the others too."""
        budget = self._budget(evaluator.margins)

        def learnt(own: MarginEvaluator) -> Learnt:
            return drive(LearningLoop(own.margins, self, budget, seed), own)[0]

        def claims_of(state: Learnt) -> list[IndexClaim]:
            indices = {name: Index(i.beta, (i.low, i.high)) for name, i in state.indices.items()}
            return claims(evaluator.margins, indices, _CORRECTABLE)

        checked = with_enough_terms(learnt, claims_of, evaluator, MAX_INPUTS, budget, seed)
        loop = CertificationLoop(checked.outcome, self, budget, seed)
        estimates = drive(loop, checked.evaluator.with_rest(drawn_rest))[0]
        for claim in checked.effects:
            if doubt := checked.doubt(claim):  # failures may then lie far beyond the search region
                own = estimates[claim.event]
                low, high = own.beta_interval or (own.beta, own.beta)
                low = min(low, checked.counted_in(Index(claim.index.beta, (claim.index.low, high)), claim).low)
                estimates[claim.event] = replace(own, beta_interval=(low, high), converged=False, message=doubt)
        return estimates


def _usual_learning_calls(margins: ProblemMargins) -> int:
    return sum(max(_CALLS_PER_MODEL, _CALLS_PER_INPUT * len(model.space.names)) for model in margins.models)


@dataclass(frozen=True)
class Population:
    """One limit state's weighted sample: its inputs (n, d), and its parts (n, c) as the frozen surrogates see them.

    `probability` is that of the rarer outcome: of failure if `sign` is 1, and of survival if it is -1.
    """

    event: Event  # made of parts
    inputs: Tensor
    parts: Tensor
    scales: Tensor  # (c,), which the parts have been divided by
    slope: float
    sign: int
    probability: CorrectedProbability

    @cached_property
    def index(self) -> tuple[float, float, float]:
        """beta and its interval, which allows for the sample's own error."""
        beta, *ends = (self.sign * value for value in self.probability.index())
        return beta, min(ends) - _POPULATION_ERROR, max(ends) + _POPULATION_ERROR


@dataclass(frozen=True)
class Learnt:
    """The surrogates so far, and what they say of each limit state."""

    learner: LearnerState
    indices: Mapping[str, LearntIndex] = field(default_factory=dict)
    stuck: bool = False  # the latest batch had no new point to run
    histories: Histories = field(default_factory=Histories)


class LearningLoop:
    """The first phase, which teaches the surrogates."""

    def __init__(self, margins: ProblemMargins, settings: LearningSettings, budget: int, seed: int) -> None:
        self._margins, self._settings, self._seed = margins, settings, seed
        least, most = (int(share * budget) for share in _LEARNING_SHARES)
        self._most_calls = min(max(_usual_learning_calls(margins), least), most)
        # The random calls teach no surrogate, so there may be more of them than one can hold.
        self._learner = learner_for(margins, replace(settings, max_calls=min(budget, MAX_POINTS // 2)), seed)

    def init(self, known: Observation) -> Learnt:
        return Learnt(self._learner.init(known))

    def propose(self, state: Learnt) -> tuple[Learnt, Batch | Learnt]:
        learner, queries = state.learner, list[Query]()
        if not learner.fits:
            return state, self._learner.first_design(learner)
        indices = {e.name: LearntIndex.of(learner, e, WORKING_SAMPLES, self._seed) for e in learner.functions.events}
        seen = {name: (index.beta, index.low, index.high) for name, index in indices.items()}
        state = replace(state, indices=indices, histories=state.histories.noting(learner.counts.calls, seen))
        for event in learner.functions.events:
            tolerance = self._settings.tolerance + leniency(self._margins, event.name, indices[event.name].beta)
            queries += indices[event.name].needed(learner, _LEARNING_TOLERANCE * tolerance)
        left = min(self._most_calls - learner.counts.calls, learner.calls_left)
        if not queries or state.stuck or left <= 0:
            return state, state
        count = min(self._learner.round_size(learner, queries, len(queries)), left)
        return state, self._learner.propose(learner, queries, count)

    def observe(self, state: Learnt, batch: Batch, observation: Observation) -> Learnt:
        stuck = bool(state.learner.fits) and observation.counts.calls == state.learner.counts.calls
        return replace(state, learner=self._learner.observe(state.learner, batch, observation), stuck=stuck)


@dataclass(frozen=True)
class CertificationState:
    calls: int
    populations: Mapping[str, Population]
    histories: Histories
    pending: tuple[str, ...] = ()  # the limit states whose calls are in the batch, in its order


class CertificationLoop:
    """The second phase, which draws calls at random while the surrogates stay as they were `learnt`."""

    def __init__(self, learnt: Learnt, settings: LearningSettings, budget: int, seed: int) -> None:
        self._learnt, self._learner, self._margins = learnt, learnt.learner, learnt.learner.margins
        self._settings, self._budget, self._seed = settings, budget, seed
        self._stated = {event.name: event for event in self._margins.events}

    def init(self, known: Observation) -> CertificationState:
        indices = ((event, self._learnt.indices[event.name]) for event in self._learner.functions.events)
        populations = {event.name: self._population(event, index) for event, index in indices if index.has_contour}
        return CertificationState(known.counts.calls, populations, self._learnt.histories)

    def propose(self, state: CertificationState) -> tuple[CertificationState, Batch | dict[str, Estimate]]:
        seen = {name: p.index for name, p in state.populations.items() if p.probability.calls >= _FIRST_CALLS}
        state = replace(state, histories=state.histories.noting(state.calls, seen))
        if counts := self._next_counts(state):
            return self._drawn(state, counts)
        estimates = {name: self._concluded(state, name) for name in self._learnt.indices}
        return state, state.histories.ending_in(state.calls, estimates)

    def observe(self, state: CertificationState, batch: Batch, observation: Observation) -> CertificationState:
        populations, rest = dict(state.populations), dict(observation.results)
        for name in state.pending:
            count, own = len(populations[name].probability.pending), {}
            for model in self._margins.models_of(self._stated[name]):
                own[model], rest[model] = rest[model][:count], rest[model][count:]
            populations[name] = self._corrected(populations[name], own)
        return replace(state, calls=observation.counts.calls, populations=populations)

    def _population(self, event: Event, index: LearntIndex) -> Population:
        learner = self._learner
        base = BaseSamples.draw(_POPULATION, event.space.dimension, child_seed(self._seed, "population", event.name))
        u, weights = index.proposal.draw(base)
        stated, posterior = self._stated[event.name].space, learner.functions.posterior(event, NO_DESIGN)
        u[:, stated.dimension :] = 0  # a call brings its own noise
        parts, query = posterior.sampled(u), index.queries[0]
        margins, response = posterior.combine(parts) / index.slope, learner.functions.parts[query.part].response
        typical = (response.predict(query.contour.points)[1].median() / query.slope**2).expand_as(margins).clone()
        variances, near = typical.clone(), margins.abs() < _NEAR
        variances[near] = (posterior.summary(*posterior.predict(u[near]))[1] / index.slope).square()
        noise = response.noise_variance(query.contour.points).median() / query.slope**2
        # Half of each point's own variance is believed; a surrogate is often surest where it is wrong.
        stated_errors = ((variances + typical) / 2 + noise).sqrt()
        sign, least = 1 if index.beta >= 0 else -1, _LEAST_ERROR * self._settings.tolerance
        probability = CorrectedProbability(sign * margins, weights, stated_errors, least)
        inputs = stated.inputs(NO_DESIGN, u[:, : stated.dimension])
        return Population(event, inputs, parts, posterior.scales, index.slope, sign, probability)

    def _reaches(self, population: Population) -> tuple[float, float]:
        """How far the interval may reach below and above beta. Far above a target, only its lower end matters."""
        tolerance, more = self._settings.tolerance, leniency(self._margins, population.event.name, population.index[0])
        return tolerance + more, math.inf if more else tolerance

    def _lacking(self, population: Population) -> int:
        calls = population.probability.calls
        if calls < _FIRST_CALLS:
            return _FIRST_CALLS - calls
        (beta, low, high), (below, above) = population.index, self._reaches(population)
        ratio = max((beta - low) / below, (high - beta) / above if math.isfinite(above) else 0.0)
        # The interval shrinks at best as 1 / calls, so this never asks for too many.
        return max(math.ceil(calls * (min(ratio - 1, _GROWTH) if math.isfinite(ratio) else _GROWTH)), 0)

    def _next_counts(self, state: CertificationState) -> dict[str, int]:
        """Whole batches within the budget, shared out in turn; the limit states nearest their targets come first."""
        lacking = {name: count for name, p in state.populations.items() if (count := self._lacking(p))}
        cost = {name: len(self._margins.models_of(self._stated[name])) for name in lacking}
        size = self._settings.batch_size
        batches = math.ceil(sum(lacking[name] * cost[name] for name in lacking) / size)
        left = min(batches * size, self._budget - state.calls)
        counts = dict.fromkeys(sorted(lacking, key=lambda n: self._learnt.indices[n].beta - self._stated[n].target), 0)
        while affordable := [name for name in counts if cost[name] <= left]:
            name = min(affordable, key=lambda name: counts[name] / lacking[name])
            counts[name], left = counts[name] + 1, left - cost[name]
        return {name: count for name, count in counts.items() if count}

    def _drawn(self, state: CertificationState, counts: Mapping[str, int]) -> tuple[CertificationState, Batch]:
        populations, points = dict(state.populations), dict[ModelMargins, Tensor]()
        for name, count in counts.items():
            old = populations[name].probability
            below, above = self._reaches(populations[name])
            new = old.drawn(count, child_seed(self._seed, "calls", name, old.calls), below, above)
            populations[name] = replace(populations[name], probability=new)
            for model in self._margins.models_of(self._stated[name]):
                x = columns_for(model, self._stated[name].space.names, populations[name].inputs[new.pending])
                points[model] = torch.cat([points.get(model, x[:0]), x])
        return replace(state, populations=populations, pending=tuple(counts)), Batch(points)

    def _corrected(self, population: Population, calls: Mapping[ModelMargins, Dataset]) -> Population:
        learner = self._learner
        stated, event, probability = self._stated[population.event.name], population.event, population.probability
        margins = {name: data.margins[:, c] for model, data in calls.items() for c, name in enumerate(model.names)}
        true = stated.combine(torch.stack([margins[name] for name in stated.components], -1).nan_to_num(nan=-1.0))
        errors = {part: e.values for model, data in calls.items() for part, e in learner.errors(model, data).items()}
        parts, predicted = learner.functions.parts, population.parts[probability.pending]
        moves = [errors[name] * (_ACROSS if parts[name].texture == "boundary" else 1) for name in event.components]
        moved = torch.stack(moves, -1) / population.scales
        error = (event.combine(predicted + moved.nan_to_num(0.0)) - event.combine(predicted)) / population.slope
        error = error.where(~moved.isnan().all(-1), torch.nan)
        is_rare = true < 0 if population.sign > 0 else true >= 0
        return replace(population, probability=probability.observed(is_rare, population.sign * error))

    def _concluded(self, state: CertificationState, name: str) -> Estimate:
        index, found = self._learnt.indices[name], summary(self._learner, name)
        if name not in state.populations:
            where = (
                f"no failure out to beta {HIGHEST_TARGET:g}"
                if index.low > HIGHEST_TARGET
                else "failure to be all but certain"
            )
            ends = (
                (HIGHEST_TARGET, HIGHEST_TARGET, math.inf)
                if index.low > HIGHEST_TARGET
                else (index.beta, index.low, index.high)
            )
            return with_interval(*ends, f"the surrogate shows {where}, which leaves no contour to draw calls at")
        population = state.populations[name]
        beta, low, high = population.index
        if population.probability.calls < _FIRST_CALLS:  # too few to show how far the surrogate errs
            low, high = min(low, index.low), max(high, index.high)
        if self._lacking(population):
            message = f"the calls ran out with beta between {low:.2f} and {high:.2f}; raise max_calls. {found}"
            return unconverged(beta, low, high, message.strip(". "))
        return with_interval(beta, low, high, found)
