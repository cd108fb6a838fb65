"""From a start to a candidate: the optimum on surrogate 1 near it, and what the posterior says of that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.settings import WORKING_SAMPLES
from bayes_tsm.methods.adaptive.aim import aims, premium
from bayes_tsm.methods.adaptive.global_search import GlobalSearch
from bayes_tsm.methods.adaptive.index_posterior import IndexPosterior, index_posterior
from bayes_tsm.methods.adaptive.moving_blocks import MovingBlocks
from bayes_tsm.methods.adaptive.query_rule import DefaultQueryRule
from bayes_tsm.methods.adaptive.settings import AdaptiveSettings, negligible_cost, threshold_problem
from bayes_tsm.methods.adaptive.simulated import at_means
from bayes_tsm.methods.adaptive.state import AdaptiveState, Candidate, Refined
from bayes_tsm.methods.conclude import Conclusion
from bayes_tsm.methods.thresholds.entries import cheapest_entries
from bayes_tsm.methods.thresholds.moving_targets import pursued
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.methods.thresholds.shifted import Trial
from bayes_tsm.methods.thresholds.sloped import descend, descend_or_stay
from bayes_tsm.optim.entries import is_enumerated
from bayes_tsm.reliability.index import Index
from bayes_tsm.reliability.posterior import WORKING_PATHS, PathDraws
from bayes_tsm.rules.situation import Advice, consult

_BORDER_PARTS = 6  # an entry that misses by one in so many of the tolerance may do so by the sampling error alone
_OFF_AIM_PARTS = 3  # a block without new calls stays while its indices are within one in so many of the tolerance
_STAYED = 0.005  # in the unit box; a tenth of the distance over which a check holds
_LAST_STEP = 0.05  # in the unit box; the next is far shorter, so calls made here still speak for where it ends
_REFINE_PARTS = 5  # a step must save one in so many of a negligible cost: it may be one of several to come


class Refinement:
    def __init__(self, settings: AdaptiveSettings, seed: int) -> None:
        self._settings, self._rule, self._draws = (
            settings,
            DefaultQueryRule(settings.tolerance),
            PathDraws(seed, WORKING_PATHS),
        )

    def __call__(self, state: AdaptiveState, start: Tensor, thorough: bool) -> tuple[AdaptiveState, Candidate]:
        """`thorough` is for the search over entries."""
        settings, negligible = self._settings, negligible_cost(state.context, self._settings, start)
        if moving := MovingBlocks.of(state, start, settings.tolerance / _OFF_AIM_PARTS):
            share = float(moving.is_free.double().mean())
            part, estimator = self._analysed(moving.restricted(state), start, thorough, share * negligible)
            state = moving.merged(state, part)
        else:
            state, estimator = self._analysed(state, start, thorough, negligible)
        assert state.refined is not None
        context, learner, functions = state.context, state.learner, state.learner.functions
        trial, indices = state.refined.trial, list(state.refined.indices)
        wanted, aim = aims(indices, learner, estimator, trial, negligible, settings.tolerance)
        if context.design_problem.discrete:
            nearest = min(range(len(indices)), key=lambda i: (indices[i].flat, indices[i].low))
            indices[nearest] = replace(indices[nearest], is_nearest=True)
        state = replace(state, aim=wanted)
        ends = {e.name: (e.target + i.low, e.target + i.high) for e, i in zip(context.events, indices, strict=True)}
        state = state.recorded(trial.design, trial.excess, functions.thresholds(trial.shift), ends)
        advice = Advice(
            default=partial(self._rule.queries, indices, learner, trial.feasible, aim),
            narrowing=partial(self._rule.widest, indices, learner, trial.feasible, aim),
            probing=partial(self._rule.probes, indices, learner),
        )
        betas = context.by_name(context.targets + trial.excess)
        queries = self._consulted(state, trial.design, indices, {n: Index(betas[n], ends[n]) for n in ends}, advice)
        spare = self._rule.widest(indices, learner, trial.feasible, aim, spare=True)
        return state, Candidate(trial, aim, indices, queries or at_means(context, trial.design, negligible / 2), spare)

    def _analysed(
        self, state: AdaptiveState, start: Tensor, thorough: bool, negligible: float
    ) -> tuple[AdaptiveState, QuantileEstimator]:
        """With the optimum near `start` and its posteriors, and with what those teach the next search."""
        optimize = partial(self._optimum, state, thorough, negligible)
        estimator, trial = pursued(optimize, state.estimator(WORKING_SAMPLES), start, state.aim, negligible)
        state = state.aiming_at(estimator.context.targets)
        indices = tuple(self._posterior(state, estimator, trial, i) for i in range(len(state.context.events)))
        search = GlobalSearch(state.context, state.learner.functions, state.search)
        refined, memory = Refined(state.learner, trial, indices), search.calibrated(estimator.proposals, trial)
        return replace(state, refined=refined, search=memory, proposals=estimator.proposals), estimator

    def _posterior(self, state: AdaptiveState, estimator: QuantileEstimator, trial: Trial, i: int) -> IndexPosterior:
        """That of the last round, where no call has touched the limit state and its own variables have stayed."""
        event = state.context.events[i]
        if state.refined is not None and (learner := state.refined.learner).margins.events[i] is event:
            index, models = state.refined.indices[i], learner.margins.models_of(event)
            moves, rise = trial.design - index.queries[0].design, float(trial.excess[i]) - index.excess
            is_untouched = all(len(learner.datasets[model]) == len(state.learner.datasets[model]) for model in models)
            has_stayed = (moves[event.space.design_columns].abs() < _STAYED).all()
            if is_untouched and has_stayed and abs(rise) < self._settings.tolerance:
                return replace(index, excess=index.excess + rise, low=index.low + rise, high=index.high + rise)
        return index_posterior(estimator, trial, i, self._draws)

    def _optimum(
        self, state: AdaptiveState, thorough: bool, negligible: float, estimator: QuantileEstimator, start: Tensor
    ) -> Trial:
        """Under sloped thresholds straight from surrogate 1's quantiles.

        A whole step in an entry is too dear a way to aim higher, unless the premium pays for it.
        """
        kind, tolerance = threshold_problem(self._settings), self._settings.tolerance
        last_step = 0.0 if state.context.design_problem.discrete else _LAST_STEP

        def local(aim: Tensor, estimator: QuantileEstimator, start: Tensor) -> Trial:
            arguments = (kind, estimator, start, aim, tolerance, negligible / _REFINE_PARTS, last_step)
            return descend_or_stay(*arguments) if start is state.incumbent else descend(*arguments)[1]

        if not state.context.design_problem.discrete:
            return local(state.aim, estimator, start)
        no_aim, allowance = torch.full_like(state.aim, -tolerance / _BORDER_PARTS), premium(state.learner) * negligible
        if not is_enumerated(state.context.design_problem.discrete, thorough=True):
            # Among countless entries some near tie is always cheaper, so the design stays while it can.
            found, kept = (
                cheapest_entries(partial(local, state.aim), estimator, start, state.aim, thorough),
                local(no_aim, estimator, start),
            )
            return kept if kept.feasible and kept.cost <= found.cost + negligible / 2 else found
        on_target = cheapest_entries(partial(local, no_aim), estimator, start, no_aim, thorough)
        if (higher := local(state.aim, estimator, on_target.design)).feasible:
            return higher
        if allowance and on_target.feasible:
            higher = cheapest_entries(partial(local, state.aim), estimator, on_target.design, state.aim, thorough)
        return higher if higher.feasible and higher.cost <= on_target.cost + allowance else on_target

    def asked_again(
        self, state: AdaptiveState, candidate: Candidate, conclusion: Conclusion, queries: list[Query]
    ) -> list[Query]:
        """The rule had no more calls, but more samples show an interval that these `queries` should narrow."""
        advice = Advice(default=queries.copy, narrowing=queries.copy, probing=list)
        return self._consulted(state, conclusion.design, candidate.indices, conclusion.analysis.indices, advice)

    def _consulted(
        self,
        state: AdaptiveState,
        design: Tensor,
        posteriors: list[IndexPosterior],
        indices: Mapping[str, Index],
        advice: Advice,
    ) -> list[Query]:
        pairs = zip(indices.items(), posteriors, strict=True)
        shown = {name: (index.beta, index.low, index.high, posterior.queries[0]) for (name, index), posterior in pairs}
        return consult(self._settings.rule, state.learner, state.context.design_problem.named(design), shown, advice)
