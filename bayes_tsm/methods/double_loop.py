"""Simulation on the true model at every design: the brute force that other methods are judged by."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.checks import whole
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.methods.analysis import analyse
from bayes_tsm.methods.conclude import Conclusion, aimless, result_of, unreachable
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.history import Recorder
from bayes_tsm.methods.method import Method
from bayes_tsm.methods.most_reliable import after_search, most_reliable, sampled, suggests_infeasibility
from bayes_tsm.methods.stages import in_stages
from bayes_tsm.methods.thresholds.entries import cheapest_entries
from bayes_tsm.methods.thresholds.moving_targets import pursued
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.methods.thresholds.shifted import ShiftedProblem, Trial
from bayes_tsm.methods.thresholds.sloped import ModeProblem, SlopedProblem, TangentProblem, descend
from bayes_tsm.optim.entries import is_enumerated
from bayes_tsm.reliability.margin_functions import TrueMarginFunctions
from bayes_tsm.reliability.margin_sample import ADAPTATION_POINTS
from bayes_tsm.results.result import Result

_TOLERANCE, _NEGLIGIBLE = 0.002, 5e-4  # in beta, and of the cost
_LAST_SAVING = 1e-5  # of the cost, by the last step of a descent; sampled shares of modes are too rough for that
_ROUGH = 20  # times those, while a few thousand samples look for the best basin
_FAR_SHORT = 0.1  # in beta; more than a rough response explains
_BASINS = 4  # that are followed


@dataclass(frozen=True, kw_only=True)
class DoubleLoop(Method):
    """Importance sampling of each target quantile on the true model, inside a trust-region optimizer.

    It needs no surrogate and makes no first-order assumption, at the price of millions of calls: the right choice
    for a cheap, vectorized model. Where the margin at the means is too rough to follow, it follows each entry of an
    array by itself, or steps on the quantiles' tangent planes.

    samples: for each limit state at each design; the error in beta is about 0.6 / sqrt(samples).
    starts: of the search for local optima, the best few of which are followed.
    """

    samples: int = 2**16
    starts: int = 32

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", whole("samples", self.samples, ADAPTATION_POINTS))
        object.__setattr__(self, "starts", whole("starts", self.starts, 1))

    _is_general = _samples_model = True

    def _solve(self, context: SolveContext, evaluator: MarginEvaluator) -> Result:
        recorder = Recorder(context, evaluator)
        conclusion = in_stages(recorder, lambda: self._optimize(recorder, recorder.context.true_functions(evaluator)))
        return result_of(recorder.context, conclusion, evaluator.counts, recorder.history)

    def _optimize(self, recorder: Recorder, functions: TrueMarginFunctions) -> Conclusion:
        aim = torch.zeros_like(recorder.context.targets)
        kind: type[SlopedProblem] = SlopedProblem

        def local(roughness: float, estimator: QuantileEstimator, start: Tensor) -> Trial:
            nonlocal kind
            trial, tolerance = _local_optimum(kind, estimator, start, roughness), 5 * roughness * _TOLERANCE
            if not trial.is_settled(aim, tolerance) and kind is SlopedProblem and _has_continuous_array(estimator):
                kind = ModeProblem  # for the rest of the run, whose descents would meet the same kinks
                trial = _local_optimum(kind, estimator, start, roughness)
            if not trial.is_settled(aim, tolerance) and not trial.flat.any():
                trial = _local_optimum(TangentProblem, estimator, trial.design, roughness)
            return trial

        def optimum(roughness: float, estimator: QuantileEstimator, start: Tensor) -> Trial:
            trial = cheapest_entries(partial(local, roughness), estimator, start, aim, thorough=True)
            recorder.context = estimator.context
            recorder.record(trial.design, trial.excess, functions.thresholds(trial.shift))
            return trial

        def best_basin(rough: QuantileEstimator) -> Tensor:
            trials = [optimum(_ROUGH, rough, start) for start in self._basins(rough)]
            return min(trials, key=lambda t: (not t.allowed, t.shortfall(-_ROUGH * _TOLERANCE), t.cost)).design

        start = best_basin(rough := QuantileEstimator(recorder.context, functions, ADAPTATION_POINTS))
        negligible = _NEGLIGIBLE * rough.context.design_problem.cost_scale(start)
        if rough.context.goal.moves_targets:  # another basin may be the best under the targets that the goal calls for
            start = best_basin(rough := pursued(partial(optimum, _ROUGH), rough, start, aim, _ROUGH * negligible)[0])
        precise = QuantileEstimator(rough.context, rough.functions, self.samples, rough.proposals)

        def finished(estimator: QuantileEstimator, start: Tensor) -> tuple[QuantileEstimator, Conclusion]:
            estimator, best = pursued(partial(optimum, 1), estimator, start, aim, negligible)
            recorder.context = estimator.context
            return estimator, self._conclude(estimator, best)

        precise, conclusion = finished(precise, start)
        if not _has_missed(context := precise.context, conclusion):
            return conclusion
        found = most_reliable(context, sampled(precise), conclusion.design)
        if found.is_feasible:
            resumed, conclusion = finished(precise, found.design)
            if not _has_missed(resumed.context, conclusion):
                return conclusion
            recorder.context = context
        return after_search(context, conclusion, found, lambda unit: analyse(precise, unit, self.samples))

    def _conclude(self, estimator: QuantileEstimator, best: Trial) -> Conclusion:
        context, analysis = estimator.context, analyse(estimator, best.design, self.samples)
        if best.out_of_reach:
            return unreachable(context, best.design, analysis, aimless(context, best.flat, best.excess))
        if not best.is_settled(0.0, 5 * _TOLERANCE):
            message = "The indices did not settle on their targets, as happens with a rough response. Read each beta."
            return Conclusion(best.design, analysis, "stalled", message)
        return Conclusion(best.design, analysis, "converged", "Every limit state meets its target on the true model.")

    def _basins(self, estimator: QuantileEstimator) -> list[Tensor]:
        """The best distinct local optima under constant thresholds."""
        context = estimator.context
        problem = ShiftedProblem(estimator, context.design_problem.allowed_starts(self.starts, context.seed("starts")))
        trial = problem.trial(torch.zeros_like(context.targets), torch.ones_like(context.targets))
        solutions = problem.solve_each(trial.separate_shifts(0.0)[None], trial.slope, [trial.design])
        basins, discrete = [solutions.best_of(len(solutions.x)).x[0]], context.design_problem.discrete
        if discrete and not len(discrete.continuous) and is_enumerated(discrete, thorough=True):
            return basins
        for design in solutions.x[solutions.feasible][solutions.objective[solutions.feasible].argsort()]:
            if len(basins) < _BASINS and all((design - other).abs().max() > 0.05 for other in basins):
                basins.append(design)
        return basins


def _has_missed(context: SolveContext, conclusion: Conclusion) -> bool:
    """Also where the descent has stalled far short of a target, as it does on a margin that has levelled off."""
    return suggests_infeasibility(context, conclusion) or bool(conclusion.analysis.excess.min() < -_FAR_SHORT)


def _has_continuous_array(estimator: QuantileEstimator) -> bool:
    """Whether a response is an array, and some design variable can move by small steps."""
    margins = estimator.context.margins
    has_array = any(margins.model_of[name].is_array(name) for event in margins.events for name in event.components)
    return has_array and len(estimator.context.design_problem.discrete.continuous) > 0


def _local_optimum(kind: type[SlopedProblem], estimator: QuantileEstimator, start: Tensor, roughness: float) -> Trial:
    """`roughness` widens the tolerances."""
    aim, tolerance = torch.zeros_like(estimator.context.targets), roughness * _TOLERANCE
    last_saving = _NEGLIGIBLE if kind is ModeProblem else roughness * _LAST_SAVING
    cost_change = last_saving * estimator.context.design_problem.cost_scale(start)
    problem, trial = descend(kind, estimator, start, aim, tolerance, cost_change)
    # Along a flat optimum, sampling noise can shrink the trust region early; the thresholds then close the gap.
    problem.radius = max(problem.radius, 0.02)
    for _ in range(4):
        if not trial.is_settled(aim, tolerance):
            trial = problem.trial(trial.separate_shifts(aim), trial.slope)
    return trial
