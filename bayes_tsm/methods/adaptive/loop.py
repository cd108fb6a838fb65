"""The adaptive method's main loop and its stopping rule."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from bayes_tsm.methods.adaptive.agenda import Agenda
from bayes_tsm.methods.adaptive.belief import Belief, believe
from bayes_tsm.methods.adaptive.scout import Scout
from bayes_tsm.methods.analysis import Analysis, analyse
from bayes_tsm.methods.result import Result
from bayes_tsm.methods.run import Run
from bayes_tsm.methods.shifted import Trial
from bayes_tsm.methods.sloped import ConstantProblem, SlopedProblem, descend
from bayes_tsm.methods.table import interval_text
from bayes_tsm.methods.tails import Tails
from bayes_tsm.methods.threshold_search import ThresholdSearch
from bayes_tsm.numerics import tensor
from bayes_tsm.reliability.learner import Learner
from bayes_tsm.reliability.learning_settings import LearningSettings
from bayes_tsm.reliability.posterior import PathDraws
from bayes_tsm.reliability.questions import Question
from bayes_tsm.reliability.responses import SurrogateResponses

_WORKING_SAMPLES = 2**12


class State(NamedTuple):
    """The current design, what is believed of it, and the calls that it needs before it can be accepted."""

    trial: Trial
    beliefs: list[Belief]
    questions: list[Question]
    spare: list[Question]  # for the places that they leave in a batch


class Loop:
    def __init__(self, run: Run, settings: LearningSettings, cost_tolerance: float, sloped: bool) -> None:
        self._run, self._tolerance, self._cost_tolerance = run, settings.tolerance, cost_tolerance
        self._learner = Learner(run.margins, run.earlier, settings, run.seed("learner"))
        run.training = self._learner.data
        self._scout, self._draws, self._samples = Scout(run), PathDraws(run.seed("paths")), settings._samples
        self._aim, self._thresholds = torch.zeros_like(run.targets), SlopedProblem if sloped else ConstantProblem
        self._tails: Tails | None = None

    def solve(self) -> Result:
        run, learner = self._run, self._learner
        learner.start(lambda model: max(model.highest_target, 1.0))
        idle = 0  # rounds in a row that found no new point to run
        incumbent: Tensor | None = None  # kept while no call gives a reason to search the whole range again
        while True:
            responses, calls = learner.responses, run.margins.calls
            may_call = learner.calls_left > 0 and idle < 3
            state = self._refine(responses, incumbent) if incumbent is not None and may_call else None
            rivals: list[list[Question]] = []
            if state is None or not state.questions:
                state, rivals = self._search(responses, state, may_call)
            if state is None:
                learner.ask([question for rival in rivals for question in rival], at_least=len(rivals[0]))
            else:
                questions = state.questions
                if not questions and not rivals:
                    result, questions = self._conclude(responses, state.trial, state.beliefs)
                    if not questions:
                        return result
                if not may_call:
                    return self._unfinished(responses, state.trial, state.beliefs, bool(rivals))
                # Each needs its call, whatever the others return.
                learner.ask([*questions, *state.spare], len(questions))
            idle = 0 if run.margins.calls > calls else idle + 1
            incumbent = None if state is None or learner.surprised else state.trial.design

    def _search(
        self, responses: SurrogateResponses, state: State | None, may_call: bool
    ) -> tuple[State | None, list[list[Question]]]:
        """The best design of the whole range and its rivals. While there are rivals to test, it is not refined."""
        survey = self._scout.look(responses)
        design, cost = survey.designs[survey.best], float(survey.cost[survey.best])
        rivals = self._scout.questions(responses, survey, self._negligible_cost(design) / 5)
        if rivals and may_call:
            self._run.record(design, self._scout.excess(survey, survey.best))
            return None, rivals
        if state is None or not state.trial.feasible or cost < state.trial.cost - self._negligible_cost(design) / 2:
            state = self._refine(responses, design)
        return state, rivals

    def _negligible_cost(self, design: Tensor) -> float:
        return self._cost_tolerance * self._run.design.cost_scale(design)

    def _refine(self, responses: SurrogateResponses, start: Tensor) -> State:
        """The optimum under sloped thresholds straight from surrogate 1's quantiles, and the posterior there."""
        run = self._run
        tails = self._tails = Tails(run, responses, _WORKING_SAMPLES, self._tails)
        _, trial = descend(self._thresholds, tails, start, self._aim, self._tolerance, self._negligible_cost(start) / 5)
        beliefs = [believe(responses, tails, trial, i, self._draws) for i in range(len(run.events))]
        # What uncertainty is left is shared between cost and safety.
        self._aim = tensor([belief.drop / 3 for belief in beliefs]).clamp(max=self._tolerance / 2)
        self._scout.calibrate(tails, responses, trial)
        intervals = {e.name: (e.target + b.low, e.target + b.high) for e, b in zip(run.events, beliefs, strict=True)}
        run.record(trial.design, trial.excess, responses.thresholds(trial.shift), intervals)
        agenda = Agenda(run.margins, self._learner, beliefs, trial.feasible, self._tolerance)
        return State(trial, beliefs, agenda.needed(self._aim), agenda.doubts(self._aim, spare=True))

    def _settle(self, responses: SurrogateResponses, start: Tensor, aim: Tensor) -> tuple[Trial, Analysis]:
        """The last digits: many samples, and surrogate 2 to settle the thresholds jointly."""
        tails, tolerance = Tails(self._run, responses, self._samples, self._tails), self._tolerance
        problem, trial = descend(self._thresholds, tails, start, aim, tolerance / 2, self._negligible_cost(start) / 20)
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
        aim = self._aim.clone()
        for _ in range(3):
            final, analysis = self._settle(responses, trial.design, aim)
            # Where the fresh samples disagree with the optimizer's, no model call would help: the design must move.
            found = tensor([analysis.indices[event.name].beta for event in run.events]) - run.targets
            lower = [i for i in self._short(analysis) if found[i] < final.excess[i] - self._tolerance / 4]
            if not lower or not final.feasible:
                break
            aim[lower] += (final.excess - found)[lower].clamp(max=0.5)
        missed = any(analysis.indices[event.name].high < event.target for event in run.events)
        if not final.allowed or (not trial.feasible and missed and self._short(analysis)):
            return run.unreachable(final.design, analysis), []
        message = (
            f"No 95% interval of beta reaches more than {self._tolerance:g} below its target, true calls at this "
            "design bore the surrogate out, and no cheaper design is likely to be feasible."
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
