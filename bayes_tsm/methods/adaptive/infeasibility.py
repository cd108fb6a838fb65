"""What the default method does before it calls a problem infeasible."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.settings import WORKING_SAMPLES, precise_samples
from bayes_tsm.methods.adaptive.global_search import GlobalSearch
from bayes_tsm.methods.adaptive.state import AdaptiveState
from bayes_tsm.methods.analysis import analyse
from bayes_tsm.methods.conclude import Conclusion
from bayes_tsm.methods.most_reliable import Reach, after_search, generous_corners, most_reliable, sampled

_MOST_RESTARTS = 2  # from the most reliable design; if both descents fail, a third would too
_NEAR = 0.05  # in the unit box; the audit of a design speaks for a corner this near


def _most_reliable(state: AdaptiveState, conclusion: Conclusion) -> Reach:
    return most_reliable(state.context, sampled(state.estimator(WORKING_SAMPLES)), conclusion.design)


def restarted(state: AdaptiveState, conclusion: Conclusion) -> AdaptiveState | None:
    """With the most reliable design on the surrogates as its incumbent, if that is feasible or clearly closer."""
    if state.restarts >= _MOST_RESTARTS or not state.may_call:
        return None
    found = _most_reliable(state, conclusion)
    is_closer = found.design is not conclusion.design and conclusion.status == "infeasible" and not state.restarts
    if not found.is_feasible and not is_closer:
        return None
    return replace(state, incumbent=found.design, restarts=state.restarts + 1, audited=None)


def corner_queries(state: AdaptiveState, conclusion: Conclusion) -> list[Query]:
    """Calls at the generous corners, once in a run. A surrogate that has none there may be sure and wrong."""
    if state.has_called_corners or not state.may_call or conclusion.status != "infeasible":
        return []
    corners = generous_corners(state.context)
    corners = corners[(corners - conclusion.design).abs().amax(-1) > _NEAR]
    return GlobalSearch(state.context, state.learner.functions, state.search).failure_queries(corners)


def infeasibility_verdict(state: AdaptiveState, conclusion: Conclusion, tolerance: float) -> Conclusion:
    """The conclusion stands only if the final surrogates, too, show no feasible design."""
    found = _most_reliable(state, conclusion)
    if not found.is_feasible:
        found = replace(found, design=conclusion.design)  # true calls have audited this one
    analysed = partial(analyse, state.estimator(WORKING_SAMPLES), samples=precise_samples(tolerance))
    return after_search(state.context, conclusion, found, analysed)
