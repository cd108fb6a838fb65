"""The adaptive method's main loop and its stopping rule."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bayes_tsm.methods.adaptive.belief import Belief, believe
from bayes_tsm.methods.adaptive.learner import Learner, Question
from bayes_tsm.methods.adaptive.probes import blind_spots
from bayes_tsm.methods.adaptive.scout import Scout
from bayes_tsm.methods.sloped import descend
from bayes_tsm.methods.responses import SurrogateResponses
from bayes_tsm.methods.result import Result
from bayes_tsm.methods.run import Run
from bayes_tsm.methods.shifted import Trial
from bayes_tsm.methods.table import interval_text
from bayes_tsm.methods.tails import Tails
from bayes_tsm.methods.threshold_search import ThresholdSearch
from bayes_tsm.numerics import tensor
from bayes_tsm.reliability.index import Index
from bayes_tsm.reliability.posterior import PathDraws

_WORKING_SAMPLES = 2**12
_FAR_FROM_BINDING = 2.0  # in beta; from there on, any call at the design is check enough
_SAME_DESIGN = 0.03  # in the unit box


@dataclass(frozen=True)
class Goals:
    budget: int
    tolerance: float
    cost_tolerance: float
    batch_size: int

    @property
    def samples(self) -> int:
        """Importance samples whose error in beta, about 0.6 / sqrt(samples), is a tenth of the tolerance."""
        return min(max(int((6 / self.tolerance) ** 2), _WORKING_SAMPLES), 2**19)


class Loop:
    def __init__(self, run: Run, learner: Learner, goals: Goals) -> None:
        self._run, self._learner, self._goals = run, learner, goals
        self._scout, self._draws = Scout(run), PathDraws(run.seed("paths"))
        self._aim = torch.zeros_like(run.targets)
        self._tails: Tails | None = None

    def solve(self) -> Result:
        run, learner, scout, goals = self._run, self._learner, self._scout, self._goals
        learner.start(goals.budget)
        idle = 0  # rounds in a row that found no new point to run
        while True:
            responses, calls = learner.responses, run.margins.calls
            may_call = calls < goals.budget and idle < 3
            survey = scout.look(responses)
            design = survey.designs[survey.best]
            questions = rivals = scout.questions(responses, survey, self._negligible_cost(design) / 5)
            count = goals.batch_size
            if rivals and may_call:
                run.record(design, run.by_name(run.targets + (survey.mean / survey.slope)[survey.best]), {})
            else:
                trial, beliefs = self._refine(responses, design)
                questions = self._unprobed(beliefs) or self._doubts(trial, beliefs) or self._unchecked(trial, beliefs)
                count = max(count, len(questions))  # each needs its call, whatever the others return
                if not questions and not rivals:
                    result, questions = self._conclude(responses, trial, beliefs)
                    if not questions:
                        return result
                if not may_call:
                    return self._unfinished(responses, trial, beliefs, bool(rivals))
            learner.ask(questions, min(count, goals.budget - calls))
            idle = 0 if run.margins.calls > calls else idle + 1

    def _negligible_cost(self, design: Tensor) -> float:
        return self._goals.cost_tolerance * self._run.design.cost_scale(design)

    def _refine(self, responses: SurrogateResponses, start: Tensor) -> tuple[Trial, dict[str, Belief]]:
        """The optimum under sloped thresholds straight from surrogate 1's quantiles, and the posterior there."""
        run = self._run
        tails = self._tails = Tails(responses, _WORKING_SAMPLES, self._tails)
        _, trial = descend(tails, start, self._aim, self._goals.tolerance, self._negligible_cost(start) / 2)
        beliefs = {name: believe(responses, tails, trial, i, self._draws) for i, name in enumerate(run.names)}
        # What uncertainty is left is shared between cost and safety.
        self._aim = tensor([belief.drop / 3 for belief in beliefs.values()]).clamp(max=self._goals.tolerance / 2)
        self._scout.calibrate(tails, responses, trial)
        targets = run.margins.targets
        intervals = {name: (targets[name] + b.low, targets[name] + b.high) for name, b in beliefs.items()}
        run.record(trial.design, run.by_name(run.targets + trial.excess), responses.thresholds(trial.shift), intervals)
        return trial, beliefs

    def _doubts(self, trial: Trial, beliefs: dict[str, Belief]) -> list[Question]:
        """The limit states whose interval would reach too far below the target: each model's worst."""
        risks = {}
        for (name, belief), aim in zip(beliefs.items(), self._aim.tolist(), strict=True):
            if not trial.feasible and belief.high < 0:
                risks[name] = belief.high - belief.low - max(10 * self._goals.tolerance, -0.2 * belief.excess)
            else:
                risks[name] = belief.drop - max(belief.excess, aim) - 0.85 * self._goals.tolerance
        worst = [max(model.names, key=risks.__getitem__) for model in self._run.margins.models]
        return [beliefs[name].question for name in worst if risks[name] > 0]

    def _unchecked(self, trial: Trial, beliefs: dict[str, Belief]) -> list[Question]:
        """Each limit state near or below its target, and each model's closest, needs a true call that bears it out."""
        closest = {min(model.names, key=lambda name: beliefs[name].low) for model in self._run.margins.models}
        questions = []
        for name, belief in beliefs.items():
            check = self._learner.checks.get(name)
            room = 3 * self._goals.tolerance + abs(belief.excess) / 2
            here = check is not None and (check.design - trial.design).abs().max() <= _SAME_DESIGN
            if (name in closest or belief.low < 0.25) and not (check and here and abs(check.error) <= room):
                questions.append(belief.question)
        return questions

    def _unprobed(self, beliefs: dict[str, Belief]) -> list[Question]:
        questions = []
        for model in self._run.margins.models:
            closest = min((beliefs[name] for name in model.names), key=lambda belief: belief.low)
            question = replace(closest.question, checks_design=closest.low > _FAR_FROM_BINDING)
            design = self._run.design.physical(question.design)
            for probe in blind_spots(model, design, self._learner.points[model], question.candidates[0]):
                questions.append(replace(question, candidates=probe[None]))
        return questions

    def _settle(self, responses: SurrogateResponses, start: Tensor, aim: Tensor) -> Trial:
        """The last digits: many samples, and surrogate 2 to settle the thresholds jointly."""
        tails, tolerance = Tails(responses, self._goals.samples, self._tails), self._goals.tolerance
        problem, trial = descend(tails, start, aim, tolerance / 2, self._negligible_cost(start) / 20)
        search = ThresholdSearch(problem, trial, aim, tolerance / 30)
        if trial.feasible and not search.settled:
            problem.radius = max(problem.radius, 0.01)
            search.sample(trial.separate_shifts(aim) + tolerance * trial.slope * tensor([[-1.0], [1.0]]), count=4)
            for _ in range(6):
                search.step(joint=True, criterion="straddle")
                if search.settled or search.infeasible:
                    break
        return search.latest if search.latest.is_settled(aim, tolerance / 2) else search.best

    def _conclude(
        self, responses: SurrogateResponses, trial: Trial, beliefs: dict[str, Belief]
    ) -> tuple[Result, list[Question]]:
        """The result, and what the final analysis on fresh samples still leaves open."""
        run, tolerance = self._run, self._goals.tolerance
        final = self._settle(responses, trial.design, self._aim)
        indices = responses.indices(final.design, 4 * self._goals.samples)
        short = [name for name, index in indices.items() if index.low < run.margins.targets[name] - tolerance]
        if not final.allowed or any(not trial.feasible and indices[n].high < run.margins.targets[n] for n in short):
            return run.unreachable(final.design, indices), []
        message = (
            f"Every 95% interval of beta lies above its target less {tolerance:g}, true calls at this design bore the "
            "surrogate out, and no cheaper design is likely to be feasible."
        )
        return run.result(final.design, indices, "converged", message), [beliefs[name].question for name in short]

    def _unfinished(
        self, responses: SurrogateResponses, trial: Trial, beliefs: dict[str, Belief], rivals: bool
    ) -> Result:
        """With no calls left to narrow the intervals, the design backs away from its targets by their width."""
        run = self._run
        final = self._settle(responses, trial.design, tensor([belief.drop for belief in beliefs.values()]).clamp(max=1))
        indices = responses.indices(final.design, 4 * self._goals.samples)
        open_points = [_shortfall_text(name, indices[name], run.margins.targets[name]) for name in self._short(indices)]
        open_points += ["a cheaper design may be feasible"] if rivals else []
        if run.margins.calls >= self._goals.budget:
            status, cause, advice = "budget", f"The budget of {self._goals.budget} calls ran out", "a larger max_calls"
        else:
            status, cause, advice = "stalled", "No new point was left to run", "another seed or a wider tolerance"
        message = (
            f"{cause}. The design shown is the best found and is not confirmed as safe: "
            f"{'; '.join(open_points) or 'true calls have not checked it'}. Run again with {advice}."
        )
        return run.result(final.design, indices, status, message)

    def _short(self, indices: dict[str, Index]) -> list[str]:
        targets = self._run.margins.targets
        return [name for name, index in indices.items() if index.low < targets[name] - self._goals.tolerance]


def _shortfall_text(name: str, index: Index, target: float) -> str:
    return f"{name!r} may miss its target of {target:.2f} (beta {interval_text((index.low, index.high))})"
