"""The search of the whole design range: for the best design, and for cheaper ones that may be feasible."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from bayes_tsm.acquisition.contour import Contour
from bayes_tsm.methods.adaptive.survey import RESOLUTION, Survey, critical_point, moments
from bayes_tsm.methods.run import Run
from bayes_tsm.methods.shifted import Trial
from bayes_tsm.methods.tails import Tails
from bayes_tsm.numerics import normal_cdf, sobol, sobol_normal, tensor
from bayes_tsm.optim.sqp import QUICK
from bayes_tsm.reliability.questions import Question
from bayes_tsm.reliability.responses import SurrogateResponses

_OPTIMISM = (0.0, 1.0, 2.0)  # standard deviations granted to each margin
_SCREENED, _STARTS, _ROUNDS = 256, 6, 3
_FEW_VARIABLES = 20
_DISTINCT, _MOST_RIVALS = 0.05, 8  # the distance is in the unit box
_TOLERANCE = 1e-5  # of its rough optimizations
_ALSO_ASKED = 0.15  # of the greatest doubt about a design
_OUTLIERS = 16  # among many failure modes, one in so many is passed over for that, or it would get a round to itself


class Scout:
    """Each limit state's sphere has the radius at which the first-order quantile matches the sampled one at the
    current design. A series system counts as its modes, all on that sphere.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._modes = [(i, mode) for i, event in enumerate(run.events) for mode in event.modes]
        self._radii = run.targets.clamp(min=0.01)
        self._remembered, self._looks = run.design.starts(1, 0), 0
        self._few_variables = run.design.dimension <= _FEW_VARIABLES
        self._leads = self._remembered[:0]  # the most promising design under each optimism above none
        self._directions: list[Tensor | None] = [None] * len(run.events)

    def excess(self, survey: Survey, row: int) -> Tensor:
        """beta - target (m,) by limit state."""
        owners = torch.tensor([i for i, _ in self._modes])
        by_mode = (survey.mean / survey.slope)[row]
        return self._radii.scatter_reduce(0, owners, by_mode, "amin", include_self=False)

    def calibrate(self, tails: Tails, responses: SurrogateResponses, trial: Trial) -> None:
        """Learn from a sampled analysis: its failure directions, and the first-order error."""
        self._directions = [tails.proposals[event].centres[:3] for event in self._run.events]
        error = self.excess(self._survey(responses, trial.design[None]), 0) - trial.excess
        radii = torch.where((trial.excess.abs() < 1) & ~trial.flat, self._radii + error, self._radii)
        self._radii = radii.clamp(self._run.targets - 1, self._run.targets + 1.5).clamp(min=0.01)
        self._remembered = torch.cat([trial.design[None], self._remembered])[:3]

    def _prospects(self, survey: Survey) -> Tensor:
        """Where nothing is feasible, any design that may be is worth a look."""
        lowest, highest = self._run.design.cost_range
        unbeatable = highest + 100 * (highest - lowest or abs(highest) or 1)
        return survey.prospects(float(survey.cost[survey.best]) if survey.feasible.any() else unbeatable)

    def look(self, responses: SurrogateResponses) -> Survey:
        """The optimal designs under each degree of optimism.

        Among very many design variables a fresh start is dear and almost never beats a warm one. The whole range is
        then searched only when the number of looks has doubled, and the looks between follow up what that found.
        """
        self._looks += 1
        if self._few_variables or self._looks.bit_count() == 1:
            survey = self._search_range(responses)
        else:
            starts = torch.cat([self._remembered[:1], self._leads])
            survey = self._survey(responses, self._optimized(responses, starts, tensor(_OPTIMISM)))
            self._leads = survey.designs[1:]
        self._remembered = survey.designs[[survey.best, int(self._prospects(survey).argmax())]]
        return survey

    def _search_range(self, responses: SurrogateResponses) -> Survey:
        """From the best designs so far and from a screen of the range, whose most hopeful points are added."""
        seed = self._run.seed("scout", self._looks)
        screen = self._survey(responses, sobol(_SCREENED, self._run.design.dimension, seed))
        starts = [torch.cat([self._remembered, self._promising(screen, kappa)]) for kappa in _OPTIMISM]
        designs = self._optimized(responses, torch.cat(starts), tensor(_OPTIMISM).repeat_interleave(len(starts[0])))
        hopeful = screen.designs[self._prospects(screen).topk(_STARTS).indices]
        survey = self._survey(responses, torch.cat([designs, hopeful]))
        levels = torch.arange(len(designs)).reshape(len(_OPTIMISM), -1)[1:]
        self._leads = designs[levels[:, 0] + self._prospects(survey)[levels].argmax(-1)]
        return survey

    def _promising(self, screen: Survey, kappa: float) -> Tensor:
        """Half are the cheapest plausible designs, or the nearest to that; half are random."""
        violation = (-(screen.mean + kappa * screen.std) / screen.slope).clamp(min=0).sum(-1)
        order = screen.cost.argsort()
        order = order[(violation + ~screen.allowed)[order].argsort(stable=True)]
        half, first = _STARTS // 2 if self._few_variables else 1, _STARTS * _OPTIMISM.index(kappa)
        return torch.cat([screen.designs[order[:half]], screen.designs[first : first + half]])

    def _optimized(self, responses: SurrogateResponses, designs: Tensor, optimism: Tensor) -> Tensor:
        """min cost with mean + optimism std >= 0 at the critical points.

        The critical points move with the design. Each round adds the new ones to those already imposed, so the
        rounds cannot cycle, as they would on a concave limit state.
        """
        designs, rows = designs.clone(), torch.arange(len(designs))
        survey = self._survey(responses, designs)
        imposed, scale = [u[:, None] for u in survey.critical], survey.slope.median(0).values

        def margins(imposed: list[Tensor], optimism: Tensor, unit: Tensor, picked: Tensor) -> list[Tensor]:
            found = (
                moments(responses, mode, unit[:, None], u[picked])
                for (_, mode), u in zip(self._modes, imposed, strict=True)
            )
            return [
                (mean + optimism[picked, None] * std).amin(-1) / s for (mean, std), s in zip(found, scale, strict=True)
            ]

        steps = 10 + self._run.design.dimension // 5  # BFGS learns one direction a step
        for _ in range(_ROUNDS):
            closure = partial(margins, imposed, optimism[rows])
            solutions = self._run.design.minimize(
                closure, designs[rows], tolerance=_TOLERANCE, iterations=steps, lengths=QUICK
            )
            designs[rows] = solutions.x
            survey = self._survey(responses, solutions.x)
            met = (survey.mean + optimism[rows, None] * survey.std) / survey.slope
            promised = (solutions.constraints[:, : len(scale)] * scale / survey.slope).clamp(max=0)
            again = (met < promised - RESOLUTION / 2).any(-1)
            if not again.any():
                break
            rows = rows[again]
            imposed = [torch.cat([old, u[:, None]], 1)[again] for old, u in zip(imposed, survey.critical, strict=True)]
        return designs

    def _survey(self, responses: SurrogateResponses, designs: Tensor) -> Survey:
        critical, columns = [], []
        for i, mode in self._modes:
            u, slope = critical_point(responses, mode, designs, self._radii[i], self._directions[i])
            critical.append(u)
            columns.append(torch.stack([*moments(responses, mode, designs, u), slope]))
        cost = self._run.design.formulas(designs)[:, 0]
        return Survey(
            designs, cost, self._run.design.allows(designs, 10 * _TOLERANCE), critical, *torch.stack(columns, -1)
        )

    def questions(self, responses: SurrogateResponses, survey: Survey, least_prospect: float) -> list[list[Question]]:
        """For each distinct design that promises more than `least_prospect`, best first: a question to each model
        that leaves it in real doubt.
        """
        prospects = self._prospects(survey)
        doubts = survey.std / survey.slope * normal_cdf(-survey.safety) * (survey.std > RESOLUTION * survey.slope)
        rivals: list[list[Question]] = []
        for row in prospects.argsort(descending=True).tolist():
            distinct = all((survey.designs[row] - rival[0].design).abs().max() > _DISTINCT for rival in rivals)
            if prospects[row] > least_prospect and doubts[row].any() and distinct and len(rivals) < _MOST_RIVALS:
                by_model: dict[object, Question] = {}
                ranked, order = doubts[row].sort(descending=True)
                for j in order[ranked > _ALSO_ASKED * ranked[len(ranked) // _OUTLIERS]]:
                    question = self._question(responses, survey, row, int(j))
                    by_model.setdefault(self._run.margins.model_of[question.component], question)
                rivals.append(list(by_model.values()))
        return rivals

    def _question(self, responses: SurrogateResponses, survey: Survey, row: int, j: int) -> Question:
        """About the neighbourhood of mode j's critical point, to its least certain component."""
        mode, design, u = self._modes[j][1], survey.designs[row], survey.critical[j][row]
        local = responses.local(mode, design)
        c = int(local.predict(u)[1].argmax()) if mode.is_system else 0
        cloud = 0.3 * sobol_normal(32, len(u), self._run.seed("cloud", self._looks))
        points, scale = local.inputs(torch.cat([u[None], u + cloud]))[c], float(local.scales[c])
        weights = torch.full_like(points[:, 0], 1 / len(points))
        contour = Contour(0.0, points, weights, bandwidth=scale * float(survey.std[row, j]))
        return Question(mode.components[c], design, contour, points, scale * float(survey.slope[row, j]))
