"""The calls that a design still needs before it can be accepted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from torch import Tensor

from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.learning.probes import (
    all_round_probes,
    far_side_probes,
    other_side_probes,
    reversal_probes,
    switch_probes,
    weak_spot_probes,
)
from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.methods.adaptive.aim import maturity, needed_aim
from bayes_tsm.methods.adaptive.index_posterior import NEAR_BINDING, IndexPosterior

_SETTLED_DROP = 0.2  # in beta; with a narrower interval the design seldom moves away from its probes
_LEAST_SHARE = 0.05  # of a system's failure contour; a member with less hardly moves its index
_INFEASIBLE_WIDTH = 10  # tolerances; an index that misses its target is needed only roughly
_INFEASIBLE_SHARE = 0.2  # of the miss, if that is wider
_CHECK_ROOM = 3  # tolerances; one point errs more than the mean over a contour does
_SLACK_SHARE = 0.5  # of an index's distance from its target, that a check may err on top
_CHECKED_SHARES = (0.01, 0.25)  # of an audited contour: from the least that is sampled to what four draws would meet
_LESSER_ROOM = 0.2  # in beta; such an error doubles one of those shares
_MINOR_ROOM = 1.0  # in beta; the error that a check of a minor member may have


@dataclass(frozen=True)
class DefaultQueryRule:
    """`indices` has one for each limit state at the design, and `aim` (m,) is how far above its target each is to
    lie. `feasible` is whether the design met its thresholds.
    """

    tolerance: float

    def queries(
        self, indices: Sequence[IndexPosterior], learner: LearnerState, feasible: bool, aim: Tensor
    ) -> list[Query]:
        """The next round's calls; none once the design has passed every test."""
        return self._in_turn(indices, learner, lambda: self.widest(indices, learner, feasible, aim))

    def probes(self, indices: Sequence[IndexPosterior], learner: LearnerState) -> list[Query]:
        return self._in_turn(indices, learner, list)

    def _in_turn(
        self, indices: Sequence[IndexPosterior], learner: LearnerState, narrowing: Callable[[], list[Query]]
    ) -> list[Query]:
        """Each model gets the calls of its first stage that has any. Checks and late probes hold only while the design
        stays, so they also wait for every model that shares a design variable.
        """
        closest, columns = _closest(indices, learner), learner.margins.design_columns
        # A rough response takes many calls to narrow, which are wasted if another mechanism then moves the design.
        # Probes that the design has left behind are made again only at the end, since it may move once more.
        probes = cache(lambda model: _next_probes(learner, model, *closest[model]))
        early = [model for model, (index, _) in closest.items() if _is_known_early(learner, model, index)]
        probed = [model for model in early if any((model, q.probe) not in learner.probed for q in probes(model))]
        queries = [query for model in probed for query in probes(model)]
        queries += [query for query in narrowing() if learner.model_of(query) not in probed]

        def free_models() -> set[ModelMargins]:
            busy = set(map(learner.model_of, queries))
            taken = {column for model in busy for column in columns[model]}
            return {model for model in closest.keys() - busy if taken.isdisjoint(columns[model])}

        unchecked, free = self._unchecked(indices, learner, closest), free_models()
        queries += [query for query in unchecked if learner.model_of(query) in free]
        for model in filter(free_models().__contains__, closest):
            queries += probes(model) or _last_probes(learner, model, closest[model][0])
        return queries

    def widest(
        self, indices: Sequence[IndexPosterior], learner: LearnerState, feasible: bool, aim: Tensor, spare: bool = False
    ) -> list[Query]:
        """For each model, the limit state whose interval would reach furthest too far below its target.

        With `spare`, the worst is named even if it is within the tolerance, and the other entries of an array follow.
        """
        risks = [
            index.high - index.low - max(_INFEASIBLE_WIDTH * self.tolerance, -_INFEASIBLE_SHARE * index.excess)
            if not feasible and index.high < 0
            else needed_aim(index, self.tolerance) - max(index.excess, own_aim)
            for index, own_aim in zip(indices, aim.tolist(), strict=True)
        ]
        worst: dict[ModelMargins, Query] = {}
        for risk, index in sorted(zip(risks, indices, strict=True), key=lambda pair: -pair[0]):
            if risk > 0 or (spare and not worst):
                worst.setdefault(learner.model_of(index.queries[0]), index.queries[0])
        if spare and learner.groups:
            return [*worst.values(), *indices[risks.index(max(risks))].queries[1:]]
        return list(worst.values())

    def _unchecked(self, indices: Sequence[IndexPosterior], learner: LearnerState, closest: _Closest) -> list[Query]:
        """What no audit will test needs one call there that was well predicted: each model's closest part, and
        each that holds the design without having a contour.
        """
        wanted = {query.part for _, query in closest.values()}
        unchecked = []
        for index in (index for index in indices if not index.is_audited):
            for query in index.queries:
                matters = query.share > _LEAST_SHARE
                room = _CHECK_ROOM * self.tolerance + abs(index.excess) * _SLACK_SHARE if matters else _MINOR_ROOM
                needed = query.part in wanted or (matters and index.low < NEAR_BINDING)
                if needed and not learner.is_validated(query.part, query.design, room):
                    unchecked.append(replace(query, purpose="check"))
        return unchecked + [query for index in indices if index.is_audited for query in _passed_over(index, learner)]


_Closest = dict[ModelMargins, tuple[IndexPosterior, Query]]


def _passed_over(index: IndexPosterior, learner: LearnerState) -> list[Query]:
    """Checks of the lesser responses of a system. The audit's few calls go by share, which is the surrogate's own
    opinion: a member whose failures it understates would never be called.
    """
    responses = [query for query in index.queries if query.part in learner.fits and query.share > _CHECKED_SHARES[0]]
    return [
        replace(query, purpose="check")
        for query in responses * (len(responses) > 1)
        if query.share < _CHECKED_SHARES[1] and not learner.is_validated(query.part, query.design, _LESSER_ROOM)
    ]


def _closest(indices: Sequence[IndexPosterior], learner: LearnerState) -> _Closest:
    """For each model, its component that comes nearest to failing."""
    pairs = [(index, query) for index in indices for query in index.queries]
    pairs.sort(key=lambda pair: (pair[0].low, -pair[1].share), reverse=True)
    return {learner.model_of(query): (index, query) for index, query in pairs}


def _is_known_early(learner: LearnerState, model: ModelMargins, index: IndexPosterior) -> bool:
    """Whether its failure point is known well enough to tell what lies beside it, or will not be for a long while."""
    return index.is_audited and (index.drop < _SETTLED_DROP or (index.rough and maturity(learner, model) >= 1))


def _next_probes(learner: LearnerState, model: ModelMargins, index: IndexPosterior, query: Query) -> list[Query]:
    """Of the first stage that has any. Each stage allows for what those before it have shown."""
    first = [far_side_probes, reversal_probes, *[switch_probes] * index.is_audited]
    stages = [first, [weak_spot_probes] * (index.is_audited and not index.rough), [all_round_probes]]
    beta = learner.margins.highest_target(model)
    return next(filter(None, ([p for kind in kinds for p in kind(learner, query, beta)] for kinds in stages)), [])


def _last_probes(learner: LearnerState, model: ModelMargins, index: IndexPosterior) -> list[Query]:
    """They come when all the ways to fail that other calls can find are known."""
    own = [query for query in index.queries if learner.model_of(query) is model]
    return other_side_probes(learner, own, learner.margins.highest_target(model)) if index.is_audited else []
