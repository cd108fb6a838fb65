"""The calls that a design still needs before it can be accepted."""

from __future__ import annotations

from torch import Tensor

from bayes_tsm.methods.adaptive.belief import Belief
from bayes_tsm.problem.margins import ModelMargins, TrueMargins
from bayes_tsm.reliability.learner import Learner
from bayes_tsm.reliability.questions import Question

_NEAR_BINDING, _FAR_FROM_BINDING = 0.25, 2.0  # in beta
_LEAST_SHARE = 0.05  # of a system's failure contour


class Agenda:
    """`beliefs` has one for each limit state at the design; `feasible` is whether it met its thresholds."""

    def __init__(
        self, margins: TrueMargins, learner: Learner, beliefs: list[Belief], feasible: bool, tolerance: float
    ) -> None:
        self._margins, self._learner, self._tolerance = margins, learner, tolerance
        self._beliefs, self._feasible = beliefs, feasible
        pairs = [(belief, question) for belief in beliefs for question in belief.questions]
        pairs.sort(key=lambda pair: (pair[0].low, -pair[1].share), reverse=True)
        # For each model, its component that comes nearest to failing.
        self._closest = list({self._model(question): (belief, question) for belief, question in pairs}.values())

    def _model(self, question: Question) -> ModelMargins:
        return self._margins.model_of[question.component]

    def needed(self, aim: Tensor) -> list[Question]:
        """The next round's calls; none once the design has passed every test."""
        # A probe near the target also narrows the interval. One far from it can wait until the design is final.
        near, far = (self._unprobed(far) for far in (False, True))
        return near or self.doubts(aim) or self._unchecked(far) or far or self._all_round()

    def doubts(self, aim: Tensor, spare: bool = False) -> list[Question]:
        """For each model, the limit state whose interval would reach furthest too far below its target.

        With `spare`, the greatest doubt is named even if it is within the tolerance.
        """
        risks = [
            belief.high - belief.low - max(10 * self._tolerance, -0.2 * belief.excess)
            if not self._feasible and belief.high < 0
            else belief.drop - max(belief.excess, own_aim) - 0.85 * self._tolerance
            for belief, own_aim in zip(self._beliefs, aim.tolist(), strict=True)
        ]
        worst: dict[ModelMargins, Question] = {}
        for risk, belief in sorted(zip(risks, self._beliefs, strict=True), key=lambda pair: -pair[0]):
            if risk > 0 or (spare and not worst):
                worst.setdefault(self._model(belief.questions[0]), belief.questions[0])
        return list(worst.values())

    def _unprobed(self, far: bool) -> list[Question]:
        """For the models that are far from binding, or for the others. Far from it, a probe is check enough."""
        return [
            probe
            for belief, question in self._closest
            if (belief.low > _FAR_FROM_BINDING) == far
            for probe in self._learner.probes(question, self._model(question).highest_target, checks_design=far)
        ]

    def _unchecked(self, planned: list[Question]) -> list[Question]:
        """Each component that holds the design, and each model's closest, needs a true call that bears it out."""
        closest = {question.component for _, question in self._closest}
        closest -= {question.component for question in planned}
        unchecked = []
        for belief in self._beliefs:
            for question in belief.questions:
                matters = question.share > _LEAST_SHARE
                room = 3 * self._tolerance + abs(belief.excess) / 2 if matters else 1.0
                needed = question.component in closest or (matters and belief.low < _NEAR_BINDING)
                if needed and not self._learner.bears_out(question.component, question.design, room):
                    unchecked.append(question)
        return unchecked

    def _all_round(self) -> list[Question]:
        return [
            probe
            for _, question in self._closest
            for probe in self._learner.further_probes(question, self._model(question).highest_target)
        ]
