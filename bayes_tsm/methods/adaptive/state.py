"""All that the default method knows between two batches."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

from bayes_tsm.learning.audit import Audit
from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.methods.adaptive.global_search import SearchMemory
from bayes_tsm.methods.adaptive.index_posterior import IndexPosterior
from bayes_tsm.methods.conclude import Conclusion
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.history import History, extended
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.methods.thresholds.shifted import Trial
from bayes_tsm.methods.thresholds.surrogate import ThresholdSurrogate
from bayes_tsm.reliability.margin_functions import SurrogateMarginFunctions
from bayes_tsm.reliability.proposal import Proposal

_SAME_TARGET = 0.1  # in beta; a search of the whole range holds for targets this near
_IDLE_ROUNDS = 3  # in a row without a new point; each searches from other starts, so one is not enough


@dataclass(frozen=True)
class Candidate:
    """A refined design, the posterior of its indices, and the calls that it needs before it can be accepted."""

    trial: Trial
    aim: Tensor  # (m,): the state's, as far as the design's entries let it follow
    indices: list[IndexPosterior]
    queries: list[Query]
    spare: list[Query]  # for the places that they leave in a batch


@dataclass(frozen=True)
class Refined:
    """The optimum on the surrogates of `learner`, and the posterior of each index there."""

    learner: LearnerState
    trial: Trial
    indices: tuple[IndexPosterior, ...]


@dataclass(frozen=True)
class AuditedDesign:
    """A design that no longer moves, with the conclusion that stands if it passes its audit."""

    conclusion: Conclusion
    audit: Audit


@dataclass(frozen=True, kw_only=True)
class AdaptiveState:
    context: SolveContext  # with the current targets, and any simulated cost as the surrogates now give it
    learner: LearnerState
    search: SearchMemory
    aim: Tensor  # (m,): how far above its target each index is to lie
    proposals: Mapping[str, Proposal] = field(default_factory=dict)  # of the latest refinement
    refined: Refined | None = None  # likewise
    incumbent: Tensor | None = None  # kept while no call gives a reason to search the whole range again
    searched: bool = False  # the whole range has shown no rival, and no call since has been news
    audited: AuditedDesign | None = None
    failed_audits: tuple[str, ...] = ()  # a limit state's name, for each
    idle: int = 0  # rounds in a row that found no new point to run
    restarts: int = 0  # from the most reliable design, after a descent has missed the targets
    corner_queries: tuple[Query, ...] = ()  # the latest at the generous corners, less those where a call has failed
    corner_rounds: int = 0
    narrowings: int = 0  # of the design range
    history: History = ()
    # The latest, if this target has needed one, with the surrogates on whose scales its thresholds are.
    surrogate_2: tuple[ThresholdSurrogate, SurrogateMarginFunctions] | None = None

    @property
    def may_call(self) -> bool:
        return self.learner.calls_left > 0 and self.idle < _IDLE_ROUNDS

    def resolution(self, tolerance: float) -> float:
        """In beta. Where every interval is wider than the tolerance, digits beyond that are not worth sampling."""
        return max(tolerance, float(self.aim.min()))

    def aiming_at(self, targets: Tensor) -> AdaptiveState:
        if (shift := targets - self.context.targets).abs().max() == 0:
            return self
        context = self.context.aiming_at(targets)
        return replace(
            self,
            context=context,
            learner=replace(self.learner, margins=context.margins),
            search=self.search.shifted(shift),
            searched=self.searched and bool(shift.abs().max() < _SAME_TARGET),
        )

    def within(self, context: SolveContext) -> AdaptiveState:
        """In a context with other bounds, from its start. The calls and fits stay, and all in the old unit box goes."""
        learner = replace(self.learner, margins=context.margins, checks={}, probed={}, cleared=())
        return AdaptiveState(
            context=context,
            learner=learner,
            search=replace(SearchMemory.first(context), searches=self.search.searches),
            aim=self.aim,
            incumbent=context.design_problem.variables.start,
            failed_audits=self.failed_audits,
            narrowings=self.narrowings + 1,
            history=self.history,
        )

    def with_surrogate_2(self, surrogate: ThresholdSurrogate | None) -> AdaptiveState:
        return self if surrogate is None else replace(self, surrogate_2=(surrogate, self.learner.functions))

    def current_surrogate_2(self) -> ThresholdSurrogate | None:
        """On the scales of surrogate 1 as it is now."""
        if self.surrogate_2 is None or self.context.goal.moves_targets:
            return None
        (surrogate, then), now = self.surrogate_2, self.learner.functions
        if [event.is_system for event in then.events] != [event.is_system for event in now.events]:
            return None
        return surrogate.rescaled(lambda shift: now.shifts(then.thresholds(shift)))

    def estimator(self, samples: int) -> QuantileEstimator:
        return QuantileEstimator(self.context, self.learner.functions, samples, self.proposals)

    def recorded(
        self,
        unit: Tensor,
        excess: Tensor,
        thresholds: Mapping[str, float] | None = None,
        intervals: Mapping[str, tuple[float, float]] | None = None,
    ) -> AdaptiveState:
        calls = self.learner.counts.calls
        return replace(self, history=extended(self.history, self.context, calls, unit, excess, thresholds, intervals))
