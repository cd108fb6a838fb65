"""Simulation on the true model at every design: the brute force that other methods are judged by."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.checks import whole
from bayes_tsm.methods.analysis import analyse
from bayes_tsm.methods.result import Result
from bayes_tsm.methods.run import Method, Run
from bayes_tsm.methods.shifted import ShiftedProblem, Trial
from bayes_tsm.methods.sloped import SlopedProblem, TangentProblem, descend
from bayes_tsm.methods.tails import Tails
from bayes_tsm.reliability.responses import TrueResponses
from bayes_tsm.reliability.tail import ADAPTATION_POINTS

_TOLERANCE, _BASINS = 0.002, 4


@dataclass(frozen=True, kw_only=True)
class DoubleLoop(Method):
    """Importance sampling of each target quantile on the true model, inside a trust-region optimizer.

    It needs no surrogate and makes no first-order assumption, at the price of millions of calls: the right choice
    for a cheap, vectorized model. Where the margin at the means is too rough to follow, it steps on the quantiles'
    tangent planes.

    samples: for each limit state at each design; the error in beta is about 0.6 / sqrt(samples).
    starts: of the search for local optima, the best few of which are followed.
    """

    samples: int = 2**16
    starts: int = 32

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", whole("samples", self.samples, ADAPTATION_POINTS))
        object.__setattr__(self, "starts", whole("starts", self.starts, 1))

    def _solve(self, run: Run) -> Result:
        responses, aim = TrueResponses(run.margins), torch.zeros_like(run.targets)

        def optimum(tails: Tails, start: Tensor, roughness: float) -> Trial:
            trial = _local_optimum(SlopedProblem, tails, start, roughness)
            if not trial.is_settled(aim, 5 * roughness * _TOLERANCE) and not trial.flat.any():
                trial = _local_optimum(TangentProblem, tails, trial.design, roughness)
            run.record(trial.design, trial.excess, responses.thresholds(trial.shift))
            return trial

        rough = Tails(run, responses, ADAPTATION_POINTS)
        trials = [optimum(rough, start, 20) for start in self._basins(rough)]
        best = min(trials, key=lambda trial: (not trial.allowed, trial.shortfall(-20 * _TOLERANCE), trial.cost))
        precise = Tails(run, responses, self.samples, rough)
        best = optimum(precise, best.design, 1)
        analysis = analyse(precise, best.design, self.samples)
        if best.out_of_reach:
            return run.unreachable(best.design, analysis, run.aimless(best.flat, best.excess))
        if not best.is_settled(aim, 5 * _TOLERANCE):
            message = "The indices did not settle on their targets, as happens with a rough response. Read each beta."
            return run.result(best.design, analysis, "stalled", message)
        return run.result(best.design, analysis, "converged", "Every limit state meets its target on the true model.")

    def _basins(self, tails: Tails) -> list[Tensor]:
        """The best distinct local optima under constant thresholds."""
        run = tails.run
        problem = ShiftedProblem(tails, run.design.starts(self.starts, run.seed("starts")))
        trial = problem.trial(torch.zeros_like(run.targets), torch.ones_like(run.targets))
        solutions = problem.solve_each(trial.separate_shifts(0.0)[None], trial.slope, [trial.design])
        basins = [solutions.best_of(len(solutions.x)).x[0]]
        for design in solutions.x[solutions.feasible][solutions.objective[solutions.feasible].argsort()]:
            if len(basins) < _BASINS and all((design - other).abs().max() > 0.05 for other in basins):
                basins.append(design)
        return basins


def _local_optimum(kind: type[SlopedProblem], tails: Tails, start: Tensor, roughness: float) -> Trial:
    """`roughness` widens the tolerances."""
    aim, tolerance = torch.zeros_like(tails.run.targets), roughness * _TOLERANCE
    problem, trial = descend(kind, tails, start, aim, tolerance, roughness * 1e-5 * tails.run.design.cost_scale(start))
    # Along a flat optimum, sampling noise can shrink the trust region early; the thresholds then close the gap.
    problem.radius = max(problem.radius, 0.02)
    for _ in range(4):
        if not trial.is_settled(aim, tolerance):
            trial = problem.trial(trial.separate_shifts(aim), trial.slope)
    return trial
