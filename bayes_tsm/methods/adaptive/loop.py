"""The adaptive method's main loop and its stopping rule."""

from __future__ import annotations

import torch
from torch import Tensor

from bayes_tsm.methods.adaptive.belief import Belief, believe
from bayes_tsm.methods.adaptive.scout import Scout
from bayes_tsm.methods.analysis import Analysis, analyse
from bayes_tsm.methods.result import Result
from bayes_tsm.methods.run import Run
from bayes_tsm.methods.shifted import Trial
from bayes_tsm.methods.sloped import descend
from bayes_tsm.methods.table import interval_text
from bayes_tsm.methods.tails import Tails
from bayes_tsm.methods.threshold_search import ThresholdSearch
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.margins import ModelMargins
from bayes_tsm.reliability.learner import Learner
from bayes_tsm.reliability.learning_settings import LearningSettings
from bayes_tsm.reliability.posterior import PathDraws
from bayes_tsm.reliability.questions import Question
from bayes_tsm.reliability.responses import SurrogateResponses

_WORKING_SAMPLES = 2**12
_NEAR_BINDING, _FAR_FROM_BINDING = 0.25, 2.0  # in beta


class Loop:
    def __init__(self, run: Run, settings: LearningSettings, cost_tolerance: float) -> None:
        self._run, self._tolerance, self._cost_tolerance = run, settings.tolerance, cost_tolerance
        self._learner = Learner(run.margins, run.earlier, settings, run.seed("learner"))
        self._scout, self._draws, self._samples = Scout(run), PathDraws(run.seed("paths")), settings._samples
        self._aim = torch.zeros_like(run.targets)
        self._tails: Tails | None = None

    def solve(self) -> Result:
        run, learner, scout = self._run, self._learner, self._scout
        learner.start(lambda model: max(model.highest_target, 1.0))
        idle = 0  # rounds in a row that found no new point to run
        while True:
            responses, calls = learner.responses, run.margins.calls
            may_call = learner.calls_left > 0 and idle < 3
            survey = scout.look(responses)
            design = survey.designs[survey.best]
            rivals = scout.questions(responses, survey, self._negligible_cost(design) / 5)
            if rivals and may_call:
                run.record(design, scout.excess(survey, survey.best))
                learner.ask(rivals)
            else:
                trial, beliefs = self._refine(responses, design)
                questions = self._unprobed(beliefs) or self._doubts(trial, beliefs) or self._unchecked(beliefs)
                if not questions and not rivals:
                    result, questions = self._conclude(responses, trial, beliefs)
                    if not questions:
                        return result
                if not may_call:
                    return self._unfinished(responses, trial, beliefs, bool(rivals))
                # Each needs its call, whatever the others return. A batch's spare places go to what doubt is left.
                learner.ask([*questions, *self._doubts(trial, beliefs, spare=True)], at_least=len(questions))
            idle = 0 if run.margins.calls > calls else idle + 1

    def _negligible_cost(self, design: Tensor) -> float:
        return self._cost_tolerance * self._run.design.cost_scale(design)

    def _refine(self, responses: SurrogateResponses, start: Tensor) -> tuple[Trial, list[Belief]]:
        """The optimum under sloped thresholds straight from surrogate 1's quantiles, and the posterior there."""
        run = self._run
        tails = self._tails = Tails(run, responses, _WORKING_SAMPLES, self._tails)
        _, trial = descend(tails, start, self._aim, self._tolerance, self._negligible_cost(start) / 2)
        beliefs = [believe(responses, tails, trial, i, self._draws) for i in range(len(run.events))]
        # What uncertainty is left is shared between cost and safety.
        self._aim = tensor([belief.drop / 3 for belief in beliefs]).clamp(max=self._tolerance / 2)
        self._scout.calibrate(tails, responses, trial)
        intervals = {e.name: (e.target + b.low, e.target + b.high) for e, b in zip(run.events, beliefs, strict=True)}
        run.record(trial.design, trial.excess, responses.thresholds(trial.shift), intervals)
        return trial, beliefs

    def _model(self, question: Question) -> ModelMargins:
        return self._run.margins.model_of[question.component]

    def _doubts(self, trial: Trial, beliefs: list[Belief], spare: bool = False) -> list[Question]:
        """For each model, the limit state whose interval would reach furthest too far below its target."""
        risks = [
            belief.high - belief.low - max(10 * self._tolerance, -0.2 * belief.excess)
            if not trial.feasible and belief.high < 0
            else belief.drop - max(belief.excess, aim) - 0.85 * self._tolerance
            for belief, aim in zip(beliefs, self._aim.tolist(), strict=True)
        ]
        worst: dict[ModelMargins, Question] = {}
        for risk, belief in sorted(zip(risks, beliefs, strict=True), key=lambda pair: -pair[0]):
            if risk > 0 or (spare and not worst):
                worst.setdefault(self._model(belief.questions[0]), belief.questions[0])
        return list(worst.values())

    def _closest(self, beliefs: list[Belief]) -> list[tuple[Belief, Question]]:
        """For each model, its component that comes nearest to failing."""
        pairs = [(belief, question) for belief in beliefs for question in belief.questions]
        pairs.sort(key=lambda pair: (pair[0].low, -pair[1].share), reverse=True)
        return list({self._model(question): (belief, question) for belief, question in pairs}.values())

    def _unprobed(self, beliefs: list[Belief]) -> list[Question]:
        """Far from binding, a probe is check enough."""
        return [
            probe
            for belief, question in self._closest(beliefs)
            for probe in self._learner.probes(
                question, self._model(question).highest_target, belief.low > _FAR_FROM_BINDING
            )
        ]

    def _unchecked(self, beliefs: list[Belief]) -> list[Question]:
        """Each component that holds the design, and each model's closest, needs a true call that bears it out."""
        closest = {question.component for _, question in self._closest(beliefs)}
        return [
            question
            for belief in beliefs
            for question in belief.questions
            if question.component in closest or (belief.low < _NEAR_BINDING and question.share > 0.05)
            for room in [3 * self._tolerance + abs(belief.excess) / 2 + (question.share <= 0.05)]
            if not self._learner.bears_out(question.component, question.design, room)
        ]

    def _settle(self, responses: SurrogateResponses, start: Tensor, aim: Tensor) -> tuple[Trial, Analysis]:
        """The last digits: many samples, and surrogate 2 to settle the thresholds jointly."""
        tails, tolerance = Tails(self._run, responses, self._samples, self._tails), self._tolerance
        problem, trial = descend(tails, start, aim, tolerance / 2, self._negligible_cost(start) / 20)
        search = ThresholdSearch(problem, trial, aim, tolerance / 30)
        if trial.feasible and not search.settled:
            problem.radius = max(problem.radius, 0.01)
            search.sample(trial.separate_shifts(aim) + tolerance * trial.slope * tensor([[-1.0], [1.0]]), count=4)
            for _ in range(6):
                search.step(joint=True, criterion="straddle")
                if search.settled or search.infeasible:
                    break
        final = search.latest if search.latest.is_settled(aim, tolerance / 2) else search.best
        return final, analyse(tails, final.design, 4 * self._samples)

    def _short(self, analysis: Analysis) -> list[int]:
        events = enumerate(self._run.events)
        return [i for i, event in events if analysis.indices[event.name].low < event.target - self._tolerance]

    def _conclude(
        self, responses: SurrogateResponses, trial: Trial, beliefs: list[Belief]
    ) -> tuple[Result, list[Question]]:
        """The result, and what the final analysis on fresh samples still leaves open."""
        run = self._run
        final, analysis = self._settle(responses, trial.design, self._aim)
        missed = any(analysis.indices[event.name].high < event.target for event in run.events)
        if not final.allowed or (not trial.feasible and missed and self._short(analysis)):
            return run.unreachable(final.design, analysis), []
        message = (
            f"No 95% interval of beta reaches more than {self._tolerance:g} below its target, true calls at this design "
            "bore the surrogate out, and no cheaper design is likely to be feasible."
        )
        result = run.result(final.design, analysis, "converged", message)
        return result, [beliefs[i].questions[0] for i in self._short(analysis)]

    def _unfinished(self, responses: SurrogateResponses, trial: Trial, beliefs: list[Belief], rivals: bool) -> Result:
        """With no calls left to narrow the intervals, the design backs away from its targets by their width."""
        run = self._run
        final, analysis = self._settle(responses, trial.design, tensor([b.drop for b in beliefs]).clamp(max=1))
        open_points = [
            f"{event.name!r} may miss its target (beta {interval_text(analysis.indices[event.name].interval)})"
            for event in map(run.events.__getitem__, self._short(analysis))
        ]
        open_points += ["a cheaper design may be feasible"] if rivals else []
        if self._learner.calls_left:
            status, cause, advice = "stalled", "No new point was left to run", "another seed or a wider tolerance"
        else:
            status, cause, advice = "budget", f"The budget of {run.margins.calls} calls ran out", "a larger max_calls"
        message = (
            f"{cause}. The design shown is the best found and is not confirmed as safe: "
            f"{'; '.join(open_points) or 'true calls have not checked it'}. Run again with {advice}; a journal keeps "
            "the calls made so far."
        )
        return run.result(final.design, analysis, status, message)
