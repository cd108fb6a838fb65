"""Reliability from a PC-Kriging that is refined where it matters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from bayes_tsm.estimators.estimate import Estimate, Estimator, Histories, no_estimate, unconverged, with_interval
from bayes_tsm.estimators.learnt_index import LearntIndex, learner_for
from bayes_tsm.estimators.whole_fields import for_whole_fields
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator, Observation
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.learning.audit import FULL_CALLS, UNSAFE, Audit, Claim
from bayes_tsm.learning.findings import summary
from bayes_tsm.learning.loop import Batch, drive
from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.settings import (
    FRESH_FACTOR,
    WIDEST_INTERVAL,
    WORKING_SAMPLES,
    LearningSettings,
    precise_samples,
)
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.numerics import HIGHEST_TARGET, child_seed
from bayes_tsm.problem.events import Event
from bayes_tsm.rules.situation import Advice, Rule, check_rule, consult
from bayes_tsm.surrogates.kriging import MAX_INPUTS


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(LearningSettings, Estimator):
    """AK-MCS (Echard, Gayton and Lemaire, 2011) on the surrogates of `AdaptiveTSM`, for an expensive model.

    Importance sampling replaces the Monte Carlo population, so it reaches beta 8. It stops once the 95% interval
    lies within `tolerance` of beta and an audit of random calls has borne the surrogate out. Each setting means
    what it does in `AdaptiveTSM`.
    """

    rule: Rule | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_rule(self.rule)

    def _estimate(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        return drive(EstimationLoop(evaluator.margins, self, seed), evaluator)[0]

    def _of_whole_fields(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        run = partial(self._estimate, seed=seed)
        return for_whole_fields(run, evaluator, MAX_INPUTS, self.tolerance, self.max_calls, seed)


@dataclass(frozen=True)
class EstimationState:
    learner: LearnerState
    audit: Audit | None = None
    failed_audits: tuple[str, ...] = ()  # a limit state's name, for each
    stuck: bool = False  # the latest batch had no new point to run
    histories: Histories = field(default_factory=Histories)


class EstimationLoop:
    def __init__(self, margins: ProblemMargins, settings: ActiveLearning, seed: int) -> None:
        self._tolerance, self._rule, self._seed = settings.tolerance, settings.rule, seed
        self._learner = learner_for(margins, settings, seed)

    def init(self, known: Observation) -> EstimationState:
        return EstimationState(self._learner.init(known))

    def propose(self, state: EstimationState) -> tuple[EstimationState, Batch | dict[str, Estimate]]:
        learner, audit = state.learner, state.audit and state.audit.in_view_of(state.learner)
        if not learner.fits:
            return state, self._learner.first_design(learner)
        may_call = learner.calls_left > 0 and not state.stuck
        if audit is not None and audit.lacking and may_call:
            return replace(state, audit=audit), audit.batch(self._learner.whole_batches(learner, audit.lacking))
        if audit is not None and audit.unproven:
            state = replace(state, audit=None, failed_audits=(*state.failed_audits, *audit.unproven))

        for samples in (WORKING_SAMPLES, FRESH_FACTOR * precise_samples(self._tolerance)):
            indices = {event: LearntIndex.of(learner, event, samples, self._seed) for event in learner.functions.events}
            seen = {event.name: (index.beta, index.low, index.high) for event, index in indices.items()}
            state = replace(state, histories=state.histories.noting(learner.counts.calls, seen))
            if (queries := self._consulted(learner, indices)) and may_call:
                count = self._learner.round_size(learner, queries, len(queries))
                return replace(state, audit=None), self._learner.propose(learner, queries, count)

        wide = {event for event, index in indices.items() if index.narrowing(self._tolerance)}
        room = UNSAFE * self._tolerance
        claims = [Claim(event.name, i.beta, room, i.queries) for event, i in indices.items() if i.has_contour]
        if state.audit is None and claims and may_call and not wide:
            audit = Audit.of(learner, claims, self._tolerance, state.failed_audits, child_seed(self._seed, "audit"))
            return self.propose(replace(state, audit=audit))
        if wide and not queries:
            estimates = {event.name: _stopped(index) for event, index in indices.items()}
        else:
            unfinished = {e for e, index in indices.items() if queries and index.needed(learner, self._tolerance)}
            estimates = {e.name: self._concluded(state, e, index, e in unfinished) for e, index in indices.items()}
        return state, state.histories.ending_in(learner.counts.calls, estimates)

    def _consulted(self, learner: LearnerState, indices: Mapping[Event, LearntIndex]) -> list[Query]:
        def of_all(part: Callable[[LearntIndex], list[Query]]) -> Callable[[], list[Query]]:
            return lambda: [query for index in indices.values() for query in part(index)]

        advice = Advice(
            default=of_all(lambda index: index.needed(learner, self._tolerance)),
            narrowing=of_all(lambda index: index.narrowing(self._tolerance)),
            probing=of_all(lambda index: index.probes(learner)),
        )
        shown = {event.name: (i.beta, i.low, i.high, i.queries[0]) for event, i in indices.items()}
        return consult(self._rule, learner, {}, shown, advice)

    def observe(self, state: EstimationState, batch: Batch, observation: Observation) -> EstimationState:
        return replace(
            state,
            learner=self._learner.observe(state.learner, batch, observation),
            audit=state.audit and state.audit.observed(batch, observation),
            stuck=bool(state.learner.fits) and observation.counts.calls == state.learner.counts.calls,
        )

    def _concluded(self, state: EstimationState, event: Event, index: LearntIndex, unfinished: bool) -> Estimate:
        beta, low, high, found = index.beta, index.low, index.high, summary(state.learner, event.name)
        if unfinished or (index.has_contour and state.audit is None):
            ratio = min(high - low, WIDEST_INTERVAL) / 2 / self._tolerance if high > low else 0.0
            more = round(state.learner.counts.calls * max(ratio**2 - 1, 0)) + FULL_CALLS
            message = f"the calls ran out with beta between {low:.2f} and {high:.2f}, unconfirmed; raise max_calls"
            message = f"{message} by very roughly {more:,}, or the tolerance. {found}".strip(". ")
            return unconverged(*_resolved(index), message)
        if low > HIGHEST_TARGET:
            return no_estimate(f"the surrogate shows no failure out to beta {HIGHEST_TARGET:g}")
        low, high = state.audit.widened(event.name, beta, low, high) if state.audit else (low, high)
        return with_interval(beta, low, high, found)


def _stopped(index: LearntIndex) -> Estimate:
    message = "the rule stopped the run before each interval was within the tolerance, so no audit has tested this"
    return unconverged(*_resolved(index), message)


def _resolved(index: LearntIndex) -> tuple[float, float, float]:
    """A surrogate that shows no failure within reach gives a bound, not an infinite index."""
    return min(index.beta, HIGHEST_TARGET), min(index.low, HIGHEST_TARGET), index.high
