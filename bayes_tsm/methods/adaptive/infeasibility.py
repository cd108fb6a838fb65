"""What the default method does before it calls a problem infeasible."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch

from bayes_tsm.evaluation.margin_evaluator import Observation
from bayes_tsm.learning.loop import Batch
from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.settings import WORKING_SAMPLES, precise_samples
from bayes_tsm.methods.adaptive.global_search import GlobalSearch
from bayes_tsm.methods.adaptive.state import AdaptiveState
from bayes_tsm.methods.analysis import analyse
from bayes_tsm.methods.conclude import Conclusion
from bayes_tsm.methods.most_reliable import Reach, after_search, belied, generous_corners, most_reliable, sampled

_MOST_RESTARTS = 2  # from the most reliable design; if both descents fail, a third would too
_CORNER_ROUNDS = 3  # of calls at a corner; each looks where the refitted surrogates then expect it to fail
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
    """Calls where the generous corners are predicted to fail, until one does. A surrogate may be wrong there."""
    if state.corner_rounds >= _CORNER_ROUNDS or not state.may_call or conclusion.status != "infeasible":
        return []
    search = GlobalSearch(state.context, state.learner.functions, state.search)
    if state.corner_rounds:
        designs = [query.design for query in state.corner_queries]
        return search.failure_queries(torch.stack(designs).unique(dim=0)) if designs else []
    corners = generous_corners(state.context)
    queries = search.failure_queries(corners[(corners - conclusion.design).abs().amax(-1) > _NEAR])
    return [replace(query, candidates=query.candidates[:1]) for query in queries]


def unrefuted_corners(state: AdaptiveState, batch: Batch, observation: Observation) -> tuple[Query, ...]:
    """The state's queries at the corners, less those at which a call of this batch has failed as predicted."""
    failing = []
    for query, row in batch.reasons:
        if any(query is own for own in state.corner_queries):
            model = state.learner.model_of(query)
            margins = observation.results[model].margins[row, : len(model.names) - len(model.simulated)]
            failing += [] if (margins >= 0).all() else [query.design]
    return tuple(query for query in state.corner_queries if not any(map(query.design.equal, failing)))


def infeasibility_verdict(state: AdaptiveState, conclusion: Conclusion, tolerance: float) -> Conclusion:
    """The conclusion stands only if the final surrogates, too, show no feasible design, and no corner belies them."""
    found = _most_reliable(state, conclusion)
    if not found.is_feasible and state.corner_queries and conclusion.status == "infeasible":
        return belied(state.context, conclusion, state.corner_queries[0].design)
    if not found.is_feasible:
        found = replace(found, design=conclusion.design)  # true calls have audited this one
    analysed = partial(analyse, state.estimator(WORKING_SAMPLES), samples=precise_samples(tolerance))
    return after_search(state.context, conclusion, found, analysed)
