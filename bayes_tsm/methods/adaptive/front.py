"""Several targets from one set of calls. A plain solve is the front of its stated targets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from bayes_tsm.evaluation.margin_evaluator import Observation
from bayes_tsm.learning.loop import Batch
from bayes_tsm.learning.settings import WORKING_SAMPLES, precise_samples
from bayes_tsm.methods.adaptive.loop import AdaptiveLoop
from bayes_tsm.methods.adaptive.settings import AdaptiveSettings, threshold_problem
from bayes_tsm.methods.adaptive.state import AdaptiveState
from bayes_tsm.methods.conclude import front_of
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.thresholds.search import ThresholdSearch
from bayes_tsm.numerics import tensor
from bayes_tsm.results.result import Result

_BUDGET_SHARE = 0.5  # of a solve's default budget, for each further target
_THRESHOLD_SAMPLES, _THRESHOLD_STEPS = 6, 3  # that train surrogate 2, and that enrich it
_SPAN = 0.3  # in beta, to each side of the thresholds that would do if none affected another's index


@dataclass(frozen=True)
class FrontState:
    current: AdaptiveState
    open: tuple[float, ...]  # the first is being solved
    results: Mapping[float, Result] = field(default_factory=dict)
    reviewed: bool = False


class FrontLoop:
    """The highest target comes first and the lowest second, so that their calls and probes enclose the others.

    From each design, surrogate 2 leads to the next target's. That is then confirmed like any other.
    """

    def __init__(self, context: SolveContext, settings: AdaptiveSettings) -> None:
        self._context, self._settings = context, settings
        rising = sorted(set(context.goal.betas or ()))
        self._order = (*rising[-1:], *rising[:-1])
        self._loop = AdaptiveLoop(context, settings, 1 + _BUDGET_SHARE * len(rising[:-1]))

    def init(self, known: Observation) -> FrontState:
        return FrontState(self._loop.init(known), self._order)

    def observe(self, state: FrontState, batch: Batch, observation: Observation) -> FrontState:
        return replace(state, current=self._loop.observe(state.current, batch, observation))

    def propose(self, state: FrontState) -> tuple[FrontState, Batch | tuple[Result, ...]]:
        while True:
            current, outcome = self._loop.propose(state.current)
            if isinstance(outcome, Batch) or not state.open:
                return replace(state, current=current), outcome if isinstance(outcome, Batch) else (outcome,)
            state = replace(
                state, current=current, open=state.open[1:], results={**state.results, state.open[0]: outcome}
            )
            if not state.open and not state.reviewed:
                doubted = (
                    beta
                    for beta, result in state.results.items()
                    if result is not outcome and self._is_doubted(current, result)
                )
                state = replace(state, open=tuple(doubted), reviewed=True)
            if not state.open or outcome.status == "stopped":
                return state, front_of(self._context, state.results, current.learner.counts)
            state = replace(state, current=self._begun(current, outcome, state.open[0]))

    def _is_doubted(self, state: AdaptiveState, result: Result) -> bool:
        """Whether the calls for later targets have shown a confirmed design to miss its own."""
        if not result.converged:
            return False
        functions = state.aiming_at(tensor(list(result.target_beta.values()))).learner.functions
        unit, samples = state.context.design_problem.unit_of(result.design), precise_samples(self._settings.tolerance)
        indices = (
            functions.index(e, unit, samples, self._context.seed("review")).beta - e.target for e in functions.events
        )
        return min(indices) < -self._settings.tolerance

    def _begun(self, state: AdaptiveState, last: Result, beta: float) -> AdaptiveState:
        design = state.context.design_problem.unit_of(last.design).clamp(0, 1)
        learner = replace(state.learner, cleared=(*state.learner.cleared, *[design] * last.converged))
        fresh = {"audited": None, "failed_audits": (), "idle": 0, "history": (), "surrogate_2": None}
        fresh |= {"restarts": 0, "narrowings": 0, "corner_queries": (), "corner_rounds": 0}
        state = replace(state, learner=learner, incumbent=design, **fresh).aiming_at(torch.full_like(state.aim, beta))  # type: ignore[arg-type]
        if state.context.design_problem.discrete or not state.learner.fits:
            return state
        return self._by_surrogate_2(state, design)

    def _by_surrogate_2(self, state: AdaptiveState, anchor: Tensor) -> AdaptiveState:
        """It is trained about the new target's thresholds; the criterion enriches it along that target's contour."""
        problem = threshold_problem(self._settings)(state.estimator(WORKING_SAMPLES), anchor, radius=1.0)
        first = problem.trial(problem.shifts(state.aim), problem.quantiles.slope)
        search = ThresholdSearch(problem, first, state.aim, self._settings.tolerance)
        if first.feasible:
            spans = _SPAN * first.slope * tensor([[-1.0], [1.0]])
            search.sample(first.separate_shifts(state.aim) + spans, _THRESHOLD_SAMPLES, precise=False)
            for _ in range(_THRESHOLD_STEPS):
                search.step(joint=True, criterion=self._settings.criterion)
                if search.settled or search.infeasible:
                    break
        return replace(state, incumbent=search.best.design).with_surrogate_2(search.surrogate)
