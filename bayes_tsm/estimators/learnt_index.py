"""What the surrogates say of a fixed design's index, and the calls that would make that worth testing."""

from __future__ import annotations

import math
from dataclasses import dataclass

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.learning.learner import Learner
from bayes_tsm.learning.probes import (
    all_round_probes,
    far_side_probes,
    other_side_probes,
    reversal_probes,
    switch_probes,
    weak_spot_probes,
)
from bayes_tsm.learning.queries import Query, contour_queries
from bayes_tsm.learning.settings import WORKING_SAMPLES, LearningSettings
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.numerics import HIGHEST_TARGET, child_seed
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.index import RareSide, posterior_index
from bayes_tsm.reliability.margin_functions import NO_DESIGN
from bayes_tsm.reliability.proposal import Proposal

_FIRST_RADIUS = 4.0  # standard deviations; the index is not known, and most lie below this
_PROBE_REACH = 6.0  # in beta; corners further out are inputs that no solver was made for
_ALMOST_SURE = -3.0  # below this index, no one needs its digits
_LEAST_SHARE = 0.1  # of a system's failure contour; a member with less hardly moves its index


def learner_for(margins: ProblemMargins, settings: LearningSettings, seed: int) -> Learner:
    for model in margins.models:
        if not model.space.dimension:
            raise ProblemError(f"{model.bound.label} reads no random variable, so there is nothing to learn")
    return Learner(margins, settings, seed, _FIRST_RADIUS)


@dataclass(frozen=True)
class LearntIndex:
    """beta with its 95% interval, a query for each part, and the density and slope of the contour."""

    beta: float
    low: float
    high: float
    queries: list[Query]
    proposal: Proposal
    slope: float

    @classmethod
    def of(cls, learner: LearnerState, event: Event, samples: int, seed: int) -> LearntIndex:
        posterior, seed = learner.functions.posterior(event, NO_DESIGN), child_seed(seed, event.name)
        side = RareSide.find(posterior.mean, event.space.dimension, event.target, HIGHEST_TARGET, seed)
        side = side.searched_again(HIGHEST_TARGET, seed)
        beta, low, high, contour = posterior_index(posterior, side, samples, seed, samples > WORKING_SAMPLES)
        radius = min(max(beta, 1.0), HIGHEST_TARGET)
        queries = contour_queries(event, learner.functions.parts, NO_DESIGN, contour, side.proposal.centres, radius)
        return cls(beta, low, high, queries, side.proposal, contour.slope)

    @property
    def has_contour(self) -> bool:
        """Neither failure nor survival is out of reach."""
        return self.low <= HIGHEST_TARGET and self.high > _ALMOST_SURE

    def needed(self, learner: LearnerState, tolerance: float) -> list[Query]:
        return self.narrowing(tolerance) or self.probes(learner)

    def narrowing(self, tolerance: float) -> list[Query]:
        is_wide = self.has_contour and not max(self.beta - self.low, self.high - self.beta) <= tolerance
        return self.queries[:1] if is_wide else []

    def probes(self, learner: LearnerState) -> list[Query]:
        """Without a contour to audit, one call must still go there."""
        radius, main = min(max(self.beta, 1.0), _PROBE_REACH), [q for q in self.queries if q.share > _LEAST_SHARE]
        return (
            [probe for q in self.queries[:1] for probe in far_side_probes(learner, q, radius)]
            or [probe for q in self.queries[:1] for probe in reversal_probes(learner, q, radius)]
            or [q for q in main if not self.has_contour and not learner.is_validated(q.part, NO_DESIGN, math.inf)]
            or [probe for q in main if self.has_contour for probe in switch_probes(learner, q, radius)]
            or [probe for q in main if self.has_contour for probe in weak_spot_probes(learner, q, radius)]
            or [probe for q in self.queries for probe in all_round_probes(learner, q, radius)]
            or other_side_probes(learner, self.queries * self.has_contour, radius)
        )
