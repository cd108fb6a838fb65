"""What the posterior says of one limit state at the current design."""

from __future__ import annotations

import math
from dataclasses import dataclass

from bayes_tsm.methods.shifted import Trial
from bayes_tsm.methods.tails import Tails
from bayes_tsm.numerics import tensor
from bayes_tsm.reliability.index import FLAT_ROOM
from bayes_tsm.reliability.posterior import Doubt, PathDraws
from bayes_tsm.reliability.questions import Question, questions
from bayes_tsm.reliability.responses import SurrogateResponses

_FAR = 1.0  # beyond this distance from its target, an index is only a guide


@dataclass(frozen=True)
class Belief:
    """The index and its 95% interval, all relative to the target, and the questions that would narrow it."""

    excess: float
    low: float
    high: float
    questions: list[Question]

    @property
    def drop(self) -> float:
        return max(self.excess - self.low, 0.0)


def believe(responses: SurrogateResponses, tails: Tails, trial: Trial, i: int, draws: PathDraws) -> Belief:
    """The posterior is read at the failure contour, or at the target quantile where that is far inside it."""
    event, design, excess, slope = tails.run.events[i], trial.design, float(trial.excess[i]), float(trial.slope[i])
    tail = tails.tail(event, design, precise=False)
    level = 0.0 if excess > -_FAR else tail.quantile(event.target)
    doubt = Doubt.near(responses.local(event, design), tails.proposals[event], tails.noise[event], level, slope)
    if trial.flat[i]:
        # Without scatter there is no probability to speak of, only the margin's own error, which has some room.
        spread = max(1.96 * float(doubt.stds.max()) / slope - FLAT_ROOM / 2, 0.0)
        low, high = excess - spread, excess + spread
    else:
        beta = tail.beta(level)[0]
        offset = excess - beta if excess < _FAR and math.isfinite(beta) else -event.target
        low, high = (doubt.betas(beta, 0.0, draws).quantile(tensor([0.025, 0.975])) + offset).tolist()
    asked = questions(event, design, doubt, tails.proposals[event].centres, slope, reach=event.target + 1.5)
    return Belief(excess, min(low, excess), max(high, excess), asked)
