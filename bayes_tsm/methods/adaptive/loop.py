"""The adaptive method's main loop and its stopping rule."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.methods.adaptive.belief import Belief, believe
from bayes_tsm.methods.adaptive.learner import Learner, Question
from bayes_tsm.methods.adaptive.scout import Scout
from bayes_tsm.methods.adaptive.sloped import descend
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
        run, learner, scout = self._run, self._learner, self._scout
        learner.start(self._goals.budget)
        while True:
            responses, calls_left = learner.responses, self._goals.budget - run.margins.calls
            survey = scout.look(responses)
            design = survey.designs[survey.best]
            rivals = scout.questions(responses, survey, self._negligible_cost(design) / 5)
            if rivals and calls_left:
                run.record(design, run.by_name(run.targets + (survey.mean / survey.slope)[survey.best]), {})
                questions = rivals
            else:
                trial, beliefs = self._refine(responses, design)
                questions = self._doubts(trial, beliefs) or self._unchecked(trial, beliefs)
                if not calls_left and (questions or rivals):
                    return self._out_of_budget(responses, trial, beliefs, bool(rivals))
                if not questions:
                    result, questions = self._conclude(responses, trial, beliefs)
                    if not questions:
                        return result
                    if not calls_left:
                        return self._out_of_budget(responses, trial, beliefs, False)
            learner.ask(questions, min(self._goals.batch_size, calls_left))

    def _negligible_cost(self, design: Tensor) -> float:
        """A cost near zero has no relative error, so a share of its range is the floor."""
        return self._goals.cost_tolerance * max(abs(self._run.design.cost(design)), 0.01 * self._scout.cost_range)

    def _refine(self, responses: SurrogateResponses, start: Tensor) -> tuple[Trial, dict[str, Belief]]:
        """The optimum under sloped thresholds straight from surrogate 1's quantiles, and the posterior there."""
        run = self._run
        tails = self._tails = Tails(responses, _WORKING_SAMPLES, self._tails)
        _, trial = descend(tails, start, self._aim, self._goals.tolerance, self._negligible_cost(start) / 2)
        beliefs = {
            name: believe(responses, tails, name, trial.design, excess, slope, self._draws)
            for name, excess, slope in zip(run.names, trial.excess.tolist(), trial.slope.tolist(), strict=True)
        }
        # What uncertainty is left is shared between cost and safety.
        self._aim = tensor([belief.drop / 3 for belief in beliefs.values()]).clamp(max=self._goals.tolerance / 2)
        self._scout.calibrate(tails, responses, trial.design, trial.excess)
        targets = run.margins.targets
        intervals = {name: (targets[name] + b.low, targets[name] + b.high) for name, b in beliefs.items()}
        run.record(trial.design, run.by_name(run.targets + trial.excess), responses.thresholds(trial.shift), intervals)
        return trial, beliefs

    def _doubts(self, trial: Trial, beliefs: dict[str, Belief]) -> list[Question]:
        """The limit states whose interval would reach too far below the target, the worst first."""
        risks = {}
        for (name, belief), aim in zip(beliefs.items(), self._aim.tolist(), strict=True):
            if not trial.feasible and belief.high < 0:
                risks[name] = belief.high - belief.low - max(10 * self._goals.tolerance, -0.2 * belief.excess)
            else:
                risks[name] = belief.drop - max(belief.excess, aim) - 0.85 * self._goals.tolerance
        return [beliefs[name].question for name in sorted(risks, key=lambda name: -risks[name]) if risks[name] > 0]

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

    def _settle(self, responses: SurrogateResponses, start: Tensor, aim: Tensor) -> Trial:
        """The last digits: many samples, and surrogate 2 to settle the thresholds jointly."""
        tails, tolerance = Tails(responses, self._goals.samples, self._tails), self._goals.tolerance
        problem, trial = descend(tails, start, aim, tolerance / 2, self._negligible_cost(start) / 20)
        search = ThresholdSearch(problem, trial, aim, tolerance / 30)
        if trial.feasible and not search.settled:
            problem.radius = problem.radius.clamp(min=0.01)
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
            return run.result(final.design, indices, "infeasible", run.infeasible_message(final.design, indices, 0)), []
        message = (
            f"Every 95% interval of beta lies above its target less {tolerance:g}, true calls at this design bore the "
            "surrogate out, and no cheaper design is likely to be feasible."
        )
        return run.result(final.design, indices, "converged", message), [beliefs[name].question for name in short]

    def _out_of_budget(
        self, responses: SurrogateResponses, trial: Trial, beliefs: dict[str, Belief], rivals: bool
    ) -> Result:
        """With no calls left to narrow the intervals, the design backs away from its targets by their width."""
        run = self._run
        final = self._settle(responses, trial.design, tensor([belief.drop for belief in beliefs.values()]).clamp(max=1))
        indices = responses.indices(final.design, 4 * self._goals.samples)
        open_points = [_shortfall_text(name, indices[name], run.margins.targets[name]) for name in self._short(indices)]
        open_points += ["a cheaper design may be feasible"] if rivals else []
        message = (
            f"The budget of {self._goals.budget} calls ran out. The design shown is the best found and is not confirmed "
            f"as safe: {'; '.join(open_points) or 'no true call has checked it'}. Run again with a larger max_calls."
        )
        return run.result(final.design, indices, "budget", message)

    def _short(self, indices: dict[str, Index]) -> list[str]:
        targets = self._run.margins.targets
        return [name for name, index in indices.items() if index.low < targets[name] - self._goals.tolerance]


def _shortfall_text(name: str, index: Index, target: float) -> str:
    return f"{name!r} may miss its target of {target:.2f} (beta {interval_text((index.low, index.high))})"
