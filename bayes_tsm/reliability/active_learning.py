"""Reliability from a PC-Kriging that is refined where it matters."""

from __future__ import annotations

import math
from dataclasses import dataclass

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import child_seed
from bayes_tsm.problem.earlier import EarlierRuns
from bayes_tsm.problem.events import Event
from bayes_tsm.problem.margins import TrueMargins
from bayes_tsm.reliability.estimate import Estimate, Estimator, no_estimate, with_interval
from bayes_tsm.reliability.index import RareSide, posterior_index
from bayes_tsm.reliability.learner import Learner
from bayes_tsm.reliability.learning_settings import LearningSettings
from bayes_tsm.reliability.questions import Question, questions
from bayes_tsm.reliability.responses import NO_DESIGN

_REACH, _FIRST_RADIUS = 8.0, 4.0
_ALMOST_SURE = -3.0  # below this index, no one needs its digits


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(LearningSettings, Estimator):
    """AK-MCS (Echard, Gayton and Lemaire, 2011) on the averaged PC-Kriging, for an expensive model.

    Importance sampling replaces the Monte Carlo population, so it reaches beta 8. It stops once the 95% interval
    lies within `tolerance` of beta and new calls have borne the surrogate out. Each setting means what it does in
    `AdaptiveTSM`.
    """

    def _estimate(self, margins: TrueMargins, seed: int) -> dict[str, Estimate]:
        for model in margins.models:
            if not model.space.dimension:
                raise ProblemError(f"{model.port.label} reads no random variable, so there is nothing to learn")
        learner = Learner(margins, EarlierRuns(margins), self, seed)
        learner.start(lambda model: max(model.radius, _FIRST_RADIUS))
        while True:
            calls = margins.calls
            states = {event.name: self._state(learner, event, 2**12, seed) for event in margins.events}
            if not any(pending for _, pending in states.values()):
                states = {event.name: self._state(learner, event, 4 * self._samples, seed) for event in margins.events}
            open_questions = [question for _, pending in states.values() for question in pending]
            if open_questions and learner.calls_left:
                learner.ask(open_questions, len(open_questions))
            if margins.calls == calls:
                return {name: _unfinished(found) if pending else found for name, (found, pending) in states.items()}

    def _state(self, learner: Learner, event: Event, samples: int, seed: int) -> tuple[Estimate, list[Question]]:
        """The estimate so far, and the calls that it still needs."""
        local, seed = learner.responses.local(event, NO_DESIGN), child_seed(seed, event.name)
        side = RareSide.find(local.mean, event.space.dimension, event.target, _REACH, seed)
        side = side.scouted_again(_REACH, seed)
        beta, low, high, doubt = posterior_index(local, side, samples, seed, with_sampling_error=samples > 2**12)
        radius = min(max(beta, 1.0), _REACH)
        asked = questions(event, NO_DESIGN, doubt, side.proposal.centres, doubt.slope, radius + 1.5)
        estimate = with_interval(beta, low, high)
        if low > _REACH:
            estimate = no_estimate(f"the surrogate shows no failure out to beta {_REACH:g}")
        elif high > _ALMOST_SURE and not max(beta - low, high - beta) <= self.tolerance:
            return estimate, asked[:1]
        probes = [probe for question in asked for probe in learner.probes(question, min(radius, 6.0), False)]
        room = math.inf if low > _REACH or high <= _ALMOST_SURE else 3 * self.tolerance
        unchecked = [q for q in asked if q.share > 0.1 and not learner.bears_out(q.component, NO_DESIGN, room)]
        all_round = [probe for question in asked for probe in learner.further_probes(question, min(radius, 6.0))]
        return estimate, probes or unchecked or all_round


def _unfinished(estimate: Estimate) -> Estimate:
    low, high = estimate.beta_interval or (-math.inf, math.inf)
    return no_estimate(f"the calls ran out with beta between {low:.2f} and {high:.2f}, unconfirmed; raise max_calls")
