"""The dual-surrogate threshold shift method of Goswami, Chakraborty, Chowdhury and Rabczuk."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.acquisition.contour import Criterion
from bayes_tsm.acquisition.selection import check_criterion
from bayes_tsm.checks import positive, switch, whole
from bayes_tsm.errors import ProblemError, suggestion
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.earlier import distinct_rows
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.learning.allowed_inputs import AllowedInputs
from bayes_tsm.learning.crashes import crash_region
from bayes_tsm.learning.vetting import repeats, sources, vetted
from bayes_tsm.methods import failed_calls
from bayes_tsm.methods.analysis import analyse
from bayes_tsm.methods.conclude import Conclusion, aimless, none_allowed, result_of, stopped, unreachable
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.fixed_sample import beyond_doubt, unsampled, with_corners_called
from bayes_tsm.methods.history import Recorder, Stopped
from bayes_tsm.methods.method import Method
from bayes_tsm.methods.most_reliable import after_search, most_reliable, sampled
from bayes_tsm.methods.stages import in_stages
from bayes_tsm.methods.stored_fits import stored, with_thresholds
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.methods.thresholds.search import PAPER_RULE, ThresholdSearch
from bayes_tsm.methods.thresholds.shifted import ShiftedProblem, Trial
from bayes_tsm.methods.thresholds.sloped import SlopedProblem, descend
from bayes_tsm.reliability.margin_functions import MarginFunctions, SurrogateMarginFunctions
from bayes_tsm.reliability.parts import Part
from bayes_tsm.results.result import Result
from bayes_tsm.results.surrogates import StoredResponse, Surrogates
from bayes_tsm.surrogates.hypotheses import rescaled_kriging
from bayes_tsm.surrogates.kriging import MAX_POINTS, MIN_POINTS, PCKriging, check_inputs
from bayes_tsm.surrogates.model import mixture_of
from bayes_tsm.text import interval_text, some_of

_SCREENING_FACTOR = 2.5  # the paper's epsilon_1
_STARTS = 16
_TAIL_SAMPLES, _FINAL_SAMPLES = 2**15, 2**16
_TRUSTED_SHORTFALL = 0.05  # in beta; as in the report's verdict
_NEGLIGIBLE = 1e-5  # of the cost; a step of a descent that saves less is its last


@dataclass(frozen=True, kw_only=True)
class DualSurrogateTSM(Method):
    """The paper's method: surrogate 1 is trained once, and surrogate 2 maps thresholds to indices.

    A surrogate trained once can be wrong where it matters, so read `beta_interval` and `message`.

    samples: true calls for each model, or a dict of them by limit state (a shared model takes the largest).
    surrogate: False runs everything on the true model (the paper's ablation b).
    joint: False sets each threshold by itself, without surrogate 2 (ablation a).
    screening: False keeps every limit state in the threshold problem (ablation c).
    rescale: lets surrogate 1 work on logarithms of the inputs and a warped margin where the data favour that;
        False is the paper's plain PC-Kriging.
    criterion: what enriches surrogate 2: "straddle", "u", "expected_feasibility", "variance_reduction", a
        function (model, contour) -> BoTorch acquisition function, or "optimum" for the paper's rule.
    threshold_samples: surrogate 2's first training points.
    tolerance: how far above its target a binding index may end.
    """

    samples: int | Mapping[str, int] = 128
    surrogate: bool = True
    joint: bool = True
    screening: bool = True
    rescale: bool = True
    criterion: str | Criterion = "straddle"
    threshold_samples: int = 32
    tolerance: float = 0.001
    max_iterations: int = 100

    def __post_init__(self) -> None:
        if isinstance(self.samples, Mapping):
            counts = {name: _sample_count(f"samples[{name!r}]", count) for name, count in self.samples.items()}
            object.__setattr__(self, "samples", FrozenDict(counts))
        else:
            object.__setattr__(self, "samples", _sample_count("samples", self.samples))
        for name in ("surrogate", "joint", "screening", "rescale"):
            switch(name, getattr(self, name))
        check_criterion(self.criterion, also=[PAPER_RULE])
        object.__setattr__(self, "threshold_samples", whole("threshold_samples", self.threshold_samples, 4))
        object.__setattr__(self, "max_iterations", whole("max_iterations", self.max_iterations, 1))
        positive("tolerance", self.tolerance)

    @property
    def _has_surrogate(self) -> bool:
        return self.surrogate

    def _solve(self, context: SolveContext, evaluator: MarginEvaluator) -> Result:
        """Algorithm 4."""
        if not context.design_problem.allowed.exist:
            return result_of(context, none_allowed(context), evaluator.counts, ())
        recorder = Recorder(context, evaluator)
        training, notes, set_aside = self._training_data(context, evaluator) if self.surrogate else ({}, [], 0)
        fits = self._surrogate_1(context, training)
        searches: list[ThresholdSearch] = []

        def optimize() -> Conclusion:
            context = recorder.context
            functions = _functions(context, fits) if self.surrogate else context.true_functions(evaluator)
            estimator = QuantileEstimator(context, functions, _TAIL_SAMPLES)
            try:
                conclusion = self._optimize(recorder, estimator, searches)
            except Stopped as stop:
                if not self.surrogate:
                    raise
                best, recorder.history = searches[-1].best.design, stop.history
                return stopped(best, analyse(estimator, best, _FINAL_SAMPLES))
            if self.surrogate and conclusion.status == "infeasible":
                return with_corners_called(estimator, evaluator, conclusion)
            return conclusion

        conclusion = in_stages(recorder, optimize)
        design = recorder.context.design_problem.physical(conclusion.design)
        if conclusion.status == "converged" and (names := unsampled(context, design, training, fits)):
            message = (
                f"The range of {some_of(names)} is so wide that no sample came near the design shown, which is "
                "not known to be safe. Narrow the bounds, or use AdaptiveTSM."
            )
            conclusion = replace(conclusion, status="stalled", message=message)
        # No further call will tell a region from chance, so even odds are enough for a doubt.
        if conclusion.status == "converged" and any(crash_region(m, data, cost=0.0) for m, data in training.items()):
            message = (
                "Do not trust this design: calls failed in a region, and this method does not learn how far that "
                "reaches. Use AdaptiveTSM, or check the design with assess."
            )
            conclusion = replace(conclusion, status="uncertain", message=message)
        context, history, search = recorder.context, recorder.history, searches[-1]
        counts = evaluator.counts
        conclusion = replace(conclusion, message=" ".join([conclusion.message, *notes]))
        result = result_of(context, conclusion, replace(counts, reused=counts.reused - set_aside), history, training)
        # Where calls failed, a fit has made-up margins that the training set lacks.
        with_data = any(data.failed.any() for data in training.values())
        responses = {name: StoredResponse(kriging=stored(fit, with_data)) for name, fit in fits.items()}
        record = Surrogates(responses=responses, learns_crashes=False)
        return replace(result, surrogates=with_thresholds(record, list(result.beta), search.surrogate))

    def _optimize(
        self, recorder: Recorder, estimator: QuantileEstimator, searches: list[ThresholdSearch]
    ) -> Conclusion:
        """Each search for thresholds is added to `searches` as it begins."""
        context = estimator.context
        problem = ShiftedProblem(estimator, context.design_problem.allowed_starts(_STARTS, context.seed("starts")))
        unshifted = problem.trial(torch.zeros_like(context.targets), torch.ones_like(context.targets))
        tolerance = self.tolerance / 2
        aim = torch.full_like(context.targets, tolerance)
        searches.append(search := ThresholdSearch(problem, unshifted, aim, tolerance))
        if not search.settled:
            context.show("sampling thresholds")
            search.sample(_threshold_bounds(unshifted), self.threshold_samples, precise=False)
        if self.screening:
            search.screen(_SCREENING_FACTOR)
        conclusion = self._settled(recorder, estimator, search)
        if conclusion.status != "infeasible":
            return conclusion

        found = most_reliable(context, sampled(estimator), conclusion.design)
        if found.is_feasible:
            # Constant thresholds have failed, as they do where a design is safer by less scatter. Sloped ones see that.
            negligible = _NEGLIGIBLE * context.design_problem.cost_scale(found.design)
            sloped, trial = descend(SlopedProblem, estimator, found.design, aim, tolerance, negligible)
            searches.append(search := ThresholdSearch(sloped, trial, aim, tolerance))
            if (resumed := self._settled(recorder, estimator, search)).status != "infeasible":
                return resumed
        analysed = partial(analyse, estimator, samples=_FINAL_SAMPLES)
        return beyond_doubt(context, after_search(context, conclusion, found, analysed, self._basis_note))

    def _settled(self, recorder: Recorder, estimator: QuantileEstimator, search: ThresholdSearch) -> Conclusion:
        for _ in range(self.max_iterations):
            if search.settled or search.infeasible:
                break
            search.step(self.joint, self.criterion)
            latest = search.latest
            recorder.record(latest.design, latest.excess, estimator.functions.thresholds(latest.shift))
        return self._conclude(estimator, search)

    @property
    def _basis_note(self) -> str:
        return "This rests on surrogate 1; more samples may change it." if self.surrogate else ""

    def _training_data(
        self, context: SolveContext, evaluator: MarginEvaluator
    ) -> tuple[dict[ModelMargins, Dataset], list[str], int]:
        """With the notes on earlier runs that were set aside, and their number."""
        allowed, points = context.design_problem.allowed, {}
        for model, count in self._counts(context).items():
            seed = context.seed("training", model.names)
            replaced = partial(allowed.replaced, columns=model.space.design_columns, seed=seed)
            points[model] = model.space.filling_inputs(count, model.radius, seed, replaced)
        found, known, training, notes, set_aside = evaluator.datasets(points), evaluator.at_start(), {}, list[str](), 0
        for model in points:
            earlier = known.earlier[model]
            if origins := sources(earlier, known.tabled[model], AllowedInputs(allowed, model, scattered=True)):
                again = repeats(model, origins, context.seed("repeats", len(earlier)))
                fresh = evaluator.datasets({model: again})[model]
                earlier, own_notes, dropped = vetted(model, earlier, origins, fresh)
                notes, set_aside = notes + own_notes, set_aside + dropped
            data = found[model] + earlier
            training[model] = data[torch.from_numpy(distinct_rows(model, data.x.numpy())[:MAX_POINTS])]
        return training, notes, set_aside

    def _surrogate_1(self, context: SolveContext, training: Mapping[ModelMargins, Dataset]) -> dict[str, PCKriging]:
        fits = {}
        for model, data in training.items():
            context.show("training surrogate 1")
            fit = partial(rescaled_kriging if self.rescale else PCKriging.fit, bounds=model.bounds)
            for name, column in zip(model.names, data.margins.T, strict=True):
                fits[name] = failed_calls.fitted(model, data.x, column, fit)
        return fits

    def _counts(self, context: SolveContext) -> dict[ModelMargins, int]:
        names = [event.name for event in context.events]
        samples = dict.fromkeys(names, self.samples) if isinstance(self.samples, int) else self.samples
        for name in samples:
            if name not in names:
                raise ProblemError(f"samples names {name!r}, which is no limit state; {suggestion(name, names)}")
        counts = {}
        for model in context.margins.models:
            check_inputs(len(model.space.names), f"the model of {model.bound.label}")
            served = [event.name for event in context.events if model in context.margins.models_of(event)]
            counts[model] = max(samples.get(name, 0) for name in served)
            if not counts[model]:
                raise ProblemError(f"samples gives no count for limit state {served[0]!r}")
        return counts

    def _conclude(self, estimator: QuantileEstimator, search: ThresholdSearch) -> Conclusion:
        context, best = estimator.context, search.best
        analysis = analyse(estimator, best.design, _FINAL_SAMPLES)
        doubts = [
            f"{event.name!r} ({interval_text(index.interval)}; target {event.target:.3f})"
            for event in context.events
            if (index := analysis.indices[event.name]).low < event.target - _TRUSTED_SHORTFALL
        ]
        advice = "Train on more samples, or check the design with assess."
        doubt = f"Do not trust this design: the 95% interval of beta is too wide for {', '.join(doubts)}. {advice}"
        if search.settled and doubts:
            return Conclusion(best.design, analysis, "uncertain", doubt)
        if search.settled:
            source = "surrogate 1, which no further model call has checked" if self.surrogate else "the true model"
            return Conclusion(best.design, analysis, "converged", f"Every limit state meets its target on {source}.")
        if search.infeasible and best.out_of_reach:
            return unreachable(
                context, best.design, analysis, aimless(context, best.flat, best.excess), self._basis_note
            )
        found = "the cheapest that met the targets" if search.is_safe(best) else "the closest, and is not safe"
        message = (
            f"The thresholds did not settle. The design shown is {found}. Try more iterations or a wider tolerance."
        )
        return Conclusion(best.design, analysis, "stalled", f"{message} {doubt}" if doubts else message)


def _functions(context: SolveContext, fits: Mapping[str, PCKriging]) -> MarginFunctions:
    model_of, mixtures = context.margins.model_of, {name: mixture_of(fit) for name, fit in fits.items()}
    return SurrogateMarginFunctions(context.margins, {n: Part(model_of[n], m, m) for n, m in mixtures.items()})


def _sample_count(name: str, value: object) -> int:
    count = whole(name, value, MIN_POINTS)
    if count > MAX_POINTS:
        raise ProblemError(f"{name} is {count}, but surrogate 1 takes at most {MAX_POINTS} points")
    return count


def _threshold_bounds(unshifted: Trial) -> Tensor:
    """Algorithm 1, with the range (2, m) taken from each margin's scatter, so that it has the margin's units."""
    needed = unshifted.separate_shifts(0.0)
    return torch.stack([(2 * needed).clamp(max=0), (2 * needed).maximum(unshifted.slope)])
