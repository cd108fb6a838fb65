"""The search of the whole design range: for the best design, and for cheaper ones that may be feasible."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.acquisition.contour import Contour
from bayes_tsm.methods.adaptive.learner import Question
from bayes_tsm.methods.responses import SurrogateResponses
from bayes_tsm.methods.run import Run
from bayes_tsm.methods.shifted import Trial
from bayes_tsm.methods.tails import Tails
from bayes_tsm.numerics import DTYPE, TINY, normal_cdf, sobol, sobol_normal, tensor
from bayes_tsm.optim.sqp import QUICK

_OPTIMISM = (0.0, 1.0, 2.0)  # standard deviations granted to each margin
_SCREENED, _STARTS, _ROUNDS = 256, 6, 3
_RESOLUTION = 0.02  # of the first-order quantiles, in beta
_LEAST_SCATTER = 1e-3  # of the design range; the search is too coarse to tell less from none
_PLAUSIBLE = 0.02


@dataclass(frozen=True)
class Survey:
    """Designs (b, n_design) with each limit state's critical point, where its margin is lowest on a sphere."""

    designs: Tensor
    cost: Tensor  # (b,)
    allowed: Tensor  # (b,): the deterministic constraints hold
    critical: list[Tensor]  # m of (b, k)
    mean: Tensor  # (b, m), at the critical points
    std: Tensor  # (b, m)
    slope: Tensor  # (b, m): margin per unit of beta

    @property
    def shortfall(self) -> Tensor:
        """(b,), in units of beta."""
        return (-self.mean / self.slope).clamp(min=0).sum(-1)

    @property
    def safety(self) -> Tensor:
        """(b, m): by how many standard deviations each limit state is met."""
        return (self.mean + _RESOLUTION * self.slope) / torch.hypot(self.std, 0.1 * _RESOLUTION * self.slope)

    @property
    def best(self) -> int:
        """The cheapest design that the surrogates call feasible, or else the nearest to it. The first wins a tie."""
        feasible = self.allowed & (self.shortfall <= _RESOLUTION)
        if not feasible.any():
            return int(torch.where(self.allowed | ~self.allowed.any(), self.shortfall, torch.inf).argmin())
        cost = torch.where(feasible, self.cost, torch.inf)
        return int((cost <= cost.min() + 1e-5 * cost.min().abs()).int().argmax())

    def prospects(self, cost_to_beat: float) -> Tensor:
        """(b,): the saving on `cost_to_beat` times the chance of being feasible; zero where that is implausible."""
        chance = normal_cdf(self.safety.amin(-1))
        return torch.where(self.allowed & (chance >= _PLAUSIBLE), chance * (cost_to_beat - self.cost).clamp(min=0), 0)


class Scout:
    """Works with first-order quantiles, which cost a few surrogate calls for each of hundreds of designs.

    Each limit state's sphere has the radius at which they match the sampled quantile at the current design.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._radii = run.targets.clamp(min=0.01)
        self._remembered = run.design.starts(1, 0)
        self._directions: list[Tensor | None] = [None] * len(run.names)

    def calibrate(self, tails: Tails, responses: SurrogateResponses, trial: Trial) -> None:
        """Learn from a sampled analysis: its failure directions, and the first-order error."""
        self._directions = [tails.proposals[name].centres[:3] for name in self._run.names]
        design, excess = trial.design, trial.excess
        survey = self._survey(responses, design[None])
        error = ((survey.mean - excess * trial.slope) / survey.slope)[0]
        radii = torch.where(excess.abs() < 1, self._radii + error, self._radii)
        self._radii = radii.clamp(self._run.targets - 1, self._run.targets + 1).clamp(min=0.01)
        self._remembered = torch.cat([design[None], self._remembered])[:3]

    def cost_to_beat(self, survey: Survey) -> float:
        """Where nothing is feasible, any design that may be is worth a look."""
        feasible = survey.allowed[survey.best] and survey.shortfall[survey.best] <= _RESOLUTION
        lowest, highest = self._run.design.cost_range
        return float(survey.cost[survey.best]) if feasible else highest + 100 * (highest - lowest or abs(highest) or 1)

    def look(self, responses: SurrogateResponses) -> Survey:
        """The optimal designs under each degree of optimism, from several starts, and a screen of the range."""
        seed = self._run.seed("scout", self._run.margins.calls)
        screen = self._survey(responses, sobol(_SCREENED, self._run.design.dimension, seed))
        starts = [torch.cat([self._remembered, self._promising(screen, kappa)]) for kappa in _OPTIMISM]
        optimism = tensor(_OPTIMISM).repeat_interleave(len(starts[0]))
        designs = self._optimized(responses, torch.cat(starts), optimism)
        hopeful = screen.prospects(self.cost_to_beat(screen)).topk(_STARTS).indices
        survey = self._survey(responses, torch.cat([designs, screen.designs[hopeful]]))
        self._remembered = survey.designs[[survey.best, int(survey.prospects(self.cost_to_beat(survey)).argmax())]]
        return survey

    def _promising(self, screen: Survey, kappa: float) -> Tensor:
        """Half are the cheapest plausible designs, or the nearest to that; half are random."""
        violation = (-(screen.mean + kappa * screen.std) / screen.slope).clamp(min=0).sum(-1)
        order = screen.cost.argsort()
        order = order[(violation + ~screen.allowed)[order].argsort(stable=True)]
        first = _STARTS * _OPTIMISM.index(kappa)
        return torch.cat([screen.designs[order[: _STARTS // 2]], screen.designs[first : first + _STARTS // 2]])

    def _optimized(self, responses: SurrogateResponses, designs: Tensor, optimism: Tensor) -> Tensor:
        """min cost with mean + optimism std >= 0 at the critical points.

        The critical points move with the design. Each round adds the new ones to those already imposed, so the
        rounds cannot cycle, as they would on a concave limit state.
        """
        designs, rows = designs.clone(), torch.arange(len(designs))
        survey = self._survey(responses, designs)
        imposed, scale = [u[:, None] for u in survey.critical], survey.slope.median(0).values
        for _ in range(_ROUNDS):

            def margins(
                unit: Tensor, picked: Tensor, sets: list[Tensor] = imposed, rows: Tensor = rows
            ) -> list[Tensor]:
                values = []
                for name, u, unit_of_beta in zip(self._run.names, sets, scale, strict=True):
                    mean, variance = responses.surrogates[name].predict(
                        responses.inputs(name, unit[:, None])(u[picked])
                    )
                    values.append(
                        (mean + optimism[rows[picked], None] * (variance + TINY).sqrt()).amin(-1) / unit_of_beta
                    )
                return values

            solutions = self._run.design.minimize(margins, designs[rows], tolerance=1e-5, iterations=10, lengths=QUICK)
            designs[rows] = solutions.x
            survey = self._survey(responses, solutions.x)
            met = (survey.mean + optimism[rows, None] * survey.std) / survey.slope
            promised = (solutions.constraints[:, : len(scale)] * scale / survey.slope).clamp(max=0)
            again = (met < promised - _RESOLUTION / 2).any(-1)
            if not again.any():
                break
            rows = rows[again]
            imposed = [
                torch.cat([old, new[:, None]], 1)[again] for old, new in zip(imposed, survey.critical, strict=True)
            ]
        return designs

    def _survey(self, responses: SurrogateResponses, designs: Tensor) -> Survey:
        critical, columns = [], []
        for i, name in enumerate(self._run.names):
            u, slope = self._critical_point(responses, i, designs)
            mean, variance = responses.surrogates[name].predict(responses.inputs(name, designs)(u))
            critical.append(u)
            columns.append(torch.stack([mean, variance.sqrt(), slope]))
        mean, std, slope = torch.stack(columns, -1)
        cost = self._run.design.formulas(designs)[:, 0]
        return Survey(designs, cost, self._run.design.allows(designs), critical, mean, std, slope)

    def _critical_point(self, responses: SurrogateResponses, i: int, designs: Tensor) -> tuple[Tensor, Tensor]:
        """Steepest descent on the sphere, with a half step beside each full one; returns u (b, k) and |dg/du| (b,)."""
        name, radius, known = self._run.names[i], self._radii[i], self._directions[i]
        u = torch.zeros(len(designs), responses.dimension(name), dtype=DTYPE)
        options = u[:, None][:, :0] if known is None else known.expand(len(designs), -1, -1)
        for _ in range(3 if u.shape[-1] else 1):
            with torch.enable_grad():
                variables = (designs.clone().requires_grad_(), u.clone().requires_grad_())
                margin = responses.margin(name, *variables)
                by_design, gradient = torch.autograd.grad(margin.sum(), variables, materialize_grads=True)
            target = -_on_sphere(gradient, radius)
            options = _on_sphere(torch.cat([options, torch.stack([target, u + target, 3 * u + target], 1)], 1), radius)
            lowest = responses.margin(name, designs[:, None], options).argmin(-1)
            u = options[torch.arange(len(u)), lowest]
            options = u[:, None]
        least = (_LEAST_SCATTER * by_design.norm(dim=-1)).maximum(1e-6 * margin.abs()).clamp(min=TINY**0.5)
        return u, gradient.norm(dim=-1).maximum(least)

    def questions(self, responses: SurrogateResponses, survey: Survey, least_prospect: float) -> list[Question]:
        """One for each distinct design that promises more than `least_prospect`, the most promising first."""
        prospects = survey.prospects(self.cost_to_beat(survey))
        doubt = survey.std / survey.slope * normal_cdf(-survey.safety)
        questions: list[Question] = []
        for row in prospects.argsort(descending=True).tolist():
            design, i = survey.designs[row], int(doubt[row].argmax())
            distinct = all((design - question.design).abs().max() > 0.05 for question in questions)
            if prospects[row] > least_prospect and survey.std[row, i] > _RESOLUTION * survey.slope[row, i] and distinct:
                name, u = self._run.names[i], survey.critical[i][row]
                cloud = 0.3 * sobol_normal(32, len(u), self._run.seed("cloud", self._run.margins.calls))
                points = responses.inputs(name, design)(torch.cat([u[None], u + cloud]))
                weights = torch.full_like(points[:, 0], 1 / len(points))
                contour = Contour(0.0, points, weights, bandwidth=float(survey.std[row, i]))
                questions.append(Question(name, design, contour, points, float(survey.slope[row, i])))
        return questions


def _on_sphere(u: Tensor, radius: Tensor) -> Tensor:
    return radius * u / u.norm(dim=-1, keepdim=True).clamp(min=TINY)
