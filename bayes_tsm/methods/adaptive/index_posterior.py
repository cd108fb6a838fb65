"""What the posterior says of one limit state at the current design."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from bayes_tsm.learning.queries import Query, contour_queries
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.methods.thresholds.shifted import Trial
from bayes_tsm.numerics import ENDS_95, Z_95, tensor
from bayes_tsm.reliability.index import FLAT_ROOM
from bayes_tsm.reliability.margin_functions import SurrogateMarginFunctions
from bayes_tsm.reliability.margin_sample import ADAPTATION_POINTS
from bayes_tsm.reliability.posterior import ContourSample, PathDraws
from bayes_tsm.reliability.proposal import BaseSamples

FAR = 1.0  # in beta; beyond this distance from its target, an index is only a guide
NEAR_BINDING = 0.25  # in beta; an interval that reaches this near its target may hold the design
_NEAREST_REACH = 2.0  # likewise; further from its target, the checks and probes of a slack limit state do
_AFTER_AUDIT = 0.8  # four calls on a smooth contour usually narrow its interval to this; if not, a few more do


@dataclass(frozen=True)
class IndexPosterior:
    """The index and its 95% interval, all relative to the target, and the queries that would narrow it."""

    excess: float
    low: float
    high: float
    queries: list[Query]
    flat: bool  # the margin has next to no scatter
    rough: bool
    is_nearest: bool = False  # of a design whose entries leave every limit state some room

    @property
    def drop(self) -> float:
        """How far the interval reaches below the index."""
        return max(self.excess - self.low, 0.0)

    @property
    def is_audited(self) -> bool:
        return self.low < (_NEAREST_REACH if self.is_nearest else NEAR_BINDING) and not self.flat

    @property
    def narrowing(self) -> float:
        """The share of the interval that is expected to outlast the audit's calls."""
        return _AFTER_AUDIT if self.is_audited and not self.rough else 1.0


def index_posterior(estimator: QuantileEstimator, trial: Trial, i: int, draws: PathDraws) -> IndexPosterior:
    """The posterior is read at the failure contour, or at the target quantile where that is far inside it."""
    functions = estimator.functions
    assert isinstance(functions, SurrogateMarginFunctions)
    event, design, excess, slope = functions.events[i], trial.design, float(trial.excess[i]), float(trial.slope[i])
    tail, proposal = estimator.tail(event, design, precise=False), estimator.proposals[event.name]
    level = 0.0 if excess > -FAR else tail.quantile(event.target)
    contour = ContourSample.near(
        functions.posterior(event, design), proposal, estimator.base[event], level, slope, draws
    )
    if trial.flat[i]:
        # Without scatter there is no probability to speak of, only the margin's own error, which has some room.
        # It does not count where an input lies so far out that no call would be made there.
        is_near = (contour.u.abs() <= event.target + FAR).all(-1)
        stds = contour.stds[is_near] if is_near.any() else contour.stds
        spread = max(Z_95 * float(stds.max()) / slope - FLAT_ROOM / 2, 0.0)
        low, high = excess - spread, excess + spread
    else:
        beta = tail.beta(level)[0]
        offset = excess - beta if excess < FAR and math.isfinite(beta) else -event.target
        low, high = (contour.betas(beta, 0.0).quantile(tensor(ENDS_95)) + offset).tolist()
    queries = contour_queries(event, functions.parts, design, contour, proposal.centres, event.target)
    return IndexPosterior(
        excess, min(low, excess), max(high, excess), queries, bool(trial.flat[i]), functions.is_rough(event)
    )


def contour_at(
    functions: SurrogateMarginFunctions, estimator: QuantileEstimator, design: Tensor, i: int, seed: int
) -> list[Query]:
    """The queries of one limit state on fresh points, which have had no part in choosing the design."""
    event = functions.events[i]
    tail, proposal = estimator.tail(event, design, precise=False), estimator.proposals[event.name]
    quantile, slope = tail.quantile(event.target), tail.slope(event.target)
    base, level = BaseSamples.draw(ADAPTATION_POINTS, event.space.dimension, seed), quantile * (quantile < -FAR * slope)
    contour = ContourSample.near(functions.posterior(event, design), proposal, base, level, slope, PathDraws(seed))
    return contour_queries(event, functions.parts, design, contour, proposal.centres, event.target)
