"""The default method, one round at a time: refine the incumbent, search for rivals, then call or audit."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from bayes_tsm.evaluation.margin_evaluator import Observation
from bayes_tsm.learning.findings import findings
from bayes_tsm.learning.learner import Learner
from bayes_tsm.learning.loop import Batch
from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.settings import WORKING_SAMPLES
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.methods.adaptive.aim import is_rough, premium
from bayes_tsm.methods.adaptive.auditor import Auditor
from bayes_tsm.methods.adaptive.final_analysis import FinalAnalysis
from bayes_tsm.methods.adaptive.global_search import GlobalSearch, SearchMemory, has_crowd
from bayes_tsm.methods.adaptive.infeasibility import corner_queries, infeasibility_verdict, restarted, unrefuted_corners
from bayes_tsm.methods.adaptive.refinement import Refinement
from bayes_tsm.methods.adaptive.settings import AdaptiveSettings, negligible_cost
from bayes_tsm.methods.adaptive.simulated import true_cost
from bayes_tsm.methods.adaptive.state import AdaptiveState, Candidate
from bayes_tsm.methods.conclude import Conclusion, as_column, none_allowed, result_of, stopped
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.history import Stopped
from bayes_tsm.methods.most_reliable import suggests_infeasibility
from bayes_tsm.methods.narrowing import MOST_NARROWINGS, may_be_unresolved, narrowed
from bayes_tsm.methods.stored_fits import stored_responses, with_thresholds
from bayes_tsm.optim.entries import is_enumerated
from bayes_tsm.results.result import Result, TrainingSet
from bayes_tsm.results.surrogates import Surrogates, remember_factory

_FIRST_RADIUS = 1.0  # standard deviations; even a target of zero needs scatter to learn the slopes from
_RIVAL_PARTS = 2  # a rival's expected saving must exceed one in so many of a negligible cost: several may add up
_AMPLE = 3  # times that; a rival that promises so much stays one when the search has gone further
_PREMIUM_PARTS = 2  # likewise of the premium, where that is more: what is given up for safety is not searched for
_NEWS_PARTS = 3  # news for under one in so many of the design variables waits for the search that precedes an audit


class AdaptiveLoop:
    def __init__(self, context: SolveContext, settings: AdaptiveSettings, solves: float = 1.0) -> None:
        self._context, self._settings = context.split(), settings
        self._learner = Learner(context.margins, settings, context.seed("learner"), _FIRST_RADIUS, solves)
        self._refine, self._final = Refinement(settings, context.seed("paths")), FinalAnalysis(settings)
        self._auditor = Auditor(settings, self._learner)

    def init(self, known: Observation) -> AdaptiveState:
        context, learner = self._context, self._learner.init(known)
        return AdaptiveState(
            context=context, learner=learner, search=SearchMemory.first(context), aim=torch.zeros_like(context.targets)
        )

    def propose(self, state: AdaptiveState) -> tuple[AdaptiveState, Batch | Result]:
        try:
            return self._round(state)
        except Stopped as stop:
            state = replace(state, history=stop.history, surrogate_2=None)
            return state, self._result(state, self._final.stopped(state, stop.unit))

    def _round(self, state: AdaptiveState) -> tuple[AdaptiveState, Batch | Result]:
        if not state.context.design_problem.allowed.exist:
            return state, result_of(state.context, none_allowed(state.context), state.learner.counts, ())
        if not state.learner.fits:
            return state, self._learner.first_design(state.learner)
        if state.audited is not None:
            state, verdict = self._auditor.advance(state)
            if isinstance(verdict, Batch):
                return state, verdict
            if verdict is not None:
                return self._ended(state, verdict)

        candidate: Candidate | None = None
        rivals: list[list[Query]] = []
        if state.incumbent is not None and state.may_call:
            state, candidate = self._refine(state, state.incumbent, thorough=False)
            if state.context.design_problem.discrete and not candidate.trial.feasible:
                state, candidate = replace(state, incumbent=None), None  # a few exchanges prove nothing
        if state.may_call and (candidate is None or (not candidate.queries and state.searched)):
            state, candidate, rivals = self._search(state, candidate, whole=False)
        is_coarse = candidate is not None and self._narrowed(state, candidate) is not None
        needs_no_call = candidate is not None and (is_coarse or not candidate.queries)
        if not state.may_call or (needs_no_call and not state.searched):
            state, candidate, rivals = self._search(state, candidate, whole=True)  # no design is accepted on less
        if candidate is None:
            queries = [query for rival in rivals for query in rival]
            return self._doubting_incumbent(state), self._batch(state, queries, len(rivals[0]))

        if is_coarse and not rivals and (finer := self._narrowed(state, candidate)) is not None:
            return self.propose(state.within(finer))

        queries, state = candidate.queries, replace(state, incumbent=candidate.trial.design)
        if not queries and not rivals:
            state, conclusion, queries = self._final.confirm(state, candidate)
            if queries and not (queries := self._refine.asked_again(state, candidate, conclusion, queries)):
                return state, self._result(state, stopped(conclusion.design, conclusion.analysis, "rule"))
            if not queries and suggests_infeasibility(state.context, conclusion):
                if (resumed := restarted(state, conclusion)) is not None:
                    return self.propose(resumed)
                if corners := corner_queries(state, conclusion):
                    state = replace(state, corner_queries=tuple(corners), corner_rounds=state.corner_rounds + 1)
                    return state, self._batch(state, corners, len(corners))
            if not queries and (state.may_call or not any(index.is_audited for index in candidate.indices)):
                return self.propose(self._auditor.begin(state, candidate, conclusion))
        if not state.may_call:
            state, conclusion = self._final.unfinished(state, candidate, bool(rivals))
            return state, self._result(state, conclusion)
        spare = [query for query in candidate.spare if not any(query is other for other in queries)]
        return state, self._batch(state, [*queries, *spare], len(queries))

    def _narrowed(self, state: AdaptiveState, candidate: Candidate) -> SolveContext | None:
        """The context to go on in, if the range is too wide to resolve the candidate. No call is spent on it then."""
        unit = candidate.trial.design
        if not state.may_call or state.narrowings >= MOST_NARROWINGS or not may_be_unresolved(state.context, unit):
            return None
        estimator = state.estimator(WORKING_SAMPLES)
        gradients = estimator.gradients(unit) / estimator.quantiles(unit).slope[:, None]
        return narrowed(state.context, unit, candidate.trial.excess, gradients)

    def _ended(self, state: AdaptiveState, conclusion: Conclusion) -> tuple[AdaptiveState, Batch | Result]:
        """The result of a conclusion that has passed its audit, unless the final analysis gives a reason to go on."""
        analysis = conclusion.analysis
        if state.may_call and state.narrowings < MOST_NARROWINGS:
            finer = narrowed(state.context, conclusion.design, analysis.excess, analysis.gradients)
            if finer is not None:
                return self.propose(state.within(finer))
        if suggests_infeasibility(state.context, conclusion):
            if (resumed := restarted(state, conclusion)) is not None:
                return self.propose(resumed)
            conclusion = infeasibility_verdict(state, conclusion, self._settings.tolerance)
        return state, self._result(state, conclusion)

    def observe(self, state: AdaptiveState, batch: Batch, observation: Observation) -> AdaptiveState:
        learner = self._learner.observe(state.learner, batch, observation)
        was_idle = bool(state.learner.fits) and learner.counts.calls == state.learner.counts.calls
        context = (
            state.context.reading(learner.functions.simulated, calls_model=False) if learner.fits else state.context
        )
        state = replace(
            state,
            context=context,
            learner=learner,
            audited=state.audited and replace(state.audited, audit=state.audited.audit.observed(batch, observation)),
            corner_queries=unrefuted_corners(state, batch, observation),
            idle=state.idle + 1 if was_idle else 0,
            searched=state.searched and not learner.mispredicted,
        )
        moved = {int(column) for model in learner.mispredicted for column in learner.margins.design_columns[model]}
        is_widespread = _NEWS_PARTS * len(moved) >= state.context.design_problem.dimension
        return self._doubting_incumbent(state) if is_widespread else state

    def _doubting_incumbent(self, state: AdaptiveState) -> AdaptiveState:
        """The next round starts with a search of the whole range. On a rough model it does not: there some call is
        always news, and a first-order search is a poor judge of several ways to fail. Nor can it tell near entries.
        """
        is_listed = bool(state.context.design_problem.discrete)
        stays = state.incumbent is None or is_rough(state.learner) or is_listed or has_crowd(state.learner.functions)
        return state if stays else replace(state, incumbent=None)

    def _batch(self, state: AdaptiveState, queries: list[Query], needed: int) -> Batch:
        return self._learner.propose(state.learner, queries, self._learner.round_size(state.learner, queries, needed))

    def _search(
        self, state: AdaptiveState, candidate: Candidate | None, whole: bool
    ) -> tuple[AdaptiveState, Candidate | None, list[list[Query]]]:
        """The best design of the whole range and its rivals. While there are rivals to test, it is not refined."""
        context, functions = state.context, state.learner.functions
        share, known_cost = max(1 / _RIVAL_PARTS, premium(state.learner) / _PREMIUM_PARTS), _cost_on_target(candidate)
        ample = _AMPLE * share * negligible_cost(context, self._settings, state.search.starts[0])
        search = GlobalSearch(context, functions, state.search)
        screen, memory = search.search(known_cost, ample if state.may_call else math.inf, whole)
        state, search = replace(state, search=memory), GlobalSearch(context, functions, memory)
        design, cost = screen.designs[screen.best], float(screen.cost[screen.best])
        least_saving = negligible_cost(context, self._settings, design) * share
        # Among many modes the critical points miss too much for any design to be worth beating before it is analysed.
        rivals = [] if candidate is None and has_crowd(functions) else search.rivals(screen, least_saving, known_cost)
        state = replace(state, searched=not rivals and (whole or state.searched))
        if rivals and state.may_call:
            return state.recorded(design, search.excess(screen, screen.best)), None, rivals
        if cost < known_cost - least_saving:  # for less the incumbent stays; the search is only first-order
            before, incumbent = state, candidate
            state, candidate = self._refine(state, design, whole)
            if candidate.trial.out_of_reach and screen.feasible[screen.safest]:
                # The descent is local, and its failure from the edge of the feasible designs proves nothing.
                state, candidate = self._refine(state, screen.designs[screen.safest], whole)
            discrete = context.design_problem.discrete
            is_exact = bool(discrete) and is_enumerated(discrete, thorough=True)
            is_cheaper = _cost_on_target(candidate) < known_cost - least_saving * (not is_exact)
            if not is_cheaper and math.isfinite(known_cost) and not context.goal.moves_targets:
                return replace(before, history=state.history), incumbent, rivals  # which keeps its probes
        elif whole and candidate is not None and context.design_problem.discrete:
            state, candidate = self._refine(state, candidate.trial.design, thorough=True)
        return state, candidate, rivals

    def _result(self, state: AdaptiveState, conclusion: Conclusion) -> Result:
        learner = state.learner
        cost = true_cost(state.context, learner, conclusion.design)
        conclusion = replace(conclusion, message=" ".join([conclusion.message, *learner.notes]), cost=cost)
        counts = replace(learner.counts, reused=learner.counts.reused - learner.set_aside)
        result = result_of(state.context, conclusion, counts, state.history, learner.datasets)
        kind, names = self._settings.surrogate, list(result.beta)
        groups = {name: tuple(own.members) for name, own in learner.groups.items()}
        record = Surrogates(
            responses=stored_responses(learner, isinstance(kind, str)), learns_crashes=True, groups=groups
        )
        record = with_thresholds(record, names, state.current_surrogate_2())
        if not isinstance(kind, str):
            remember_factory(record, kind)
        return replace(
            result, findings=findings(learner), surrogates=record, training_sets=_with_groups(result, learner)
        )


def _with_groups(result: Result, learner: LearnerState) -> tuple[TrainingSet, ...]:
    """With the margins of each array's groups, which are what its surrogates were trained on."""
    return tuple(
        replace(
            calls,
            margins={**calls.margins, **{n: as_column(m) for n, (_, m) in learner.responses(model, data).items()}},
        )
        for calls, (model, data) in zip(result.training_sets, learner.datasets.items(), strict=True)
    )


def _cost_on_target(candidate: Candidate | None) -> float:
    """What the candidate would cost if it did not aim above its targets."""
    if candidate is None or not candidate.trial.feasible:
        return math.inf
    return candidate.trial.cost - float(candidate.trial.price @ candidate.trial.excess.clamp(min=0))
