"""What the first-order design methods share: their settings, their starts and their final FORM analysis."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.checks import positive, whole
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.methods.analysis import Analysis
from bayes_tsm.methods.conclude import BINDING, Conclusion, result_of, unreachable
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.history import Recorder
from bayes_tsm.methods.method import Method
from bayes_tsm.methods.most_reliable import Excess, after_search, most_reliable
from bayes_tsm.methods.stages import in_stages
from bayes_tsm.numerics import tensor
from bayes_tsm.optim.minimize import Solutions
from bayes_tsm.optim.sqp import FRUGAL, Closure
from bayes_tsm.reliability.design_point import DesignPoint, InverseSearch, design_point
from bayes_tsm.reliability.index import BEYOND_TARGET, FLAT_ROOM, LEAST_SCATTER, LOWEST, Index
from bayes_tsm.reliability.point_margin import PointMargin
from bayes_tsm.reliability.roughness import widen_if_rough
from bayes_tsm.results.result import Result

TOLERANCE = 1e-6  # of the optimizer, in the unit box
_ON_TARGET, _STATIONARY = 0.01, 0.02
_ROUGH_MISS = 0.1  # in beta; noise can stop the optimizer this short of a target that is within reach
_SCREENED = 16  # Sobol designs, and as many corners, in the search for the most reliable; each costs calls
_NOTE = "This rests on first-order indices."


@dataclass(frozen=True, kw_only=True)
class FirstOrder(Method):
    """The model is a black box with forward differences of `step` standard deviations, and no point is run twice.

    The differences are tested at the last design. If a solver's rounding or noise spoils them, the run is repeated
    with wider, central ones, and is not converged if that does not help.

    The search is local: `starts` are the user's start, then Sobol points. Only a run that misses its targets
    searches the whole range for a design that meets them, and goes on from there.
    """

    starts: int = 1
    step: float = 1e-3
    max_iterations: int = 50

    _beta_basis = "first-order"

    def __post_init__(self) -> None:
        for name in ("starts", "max_iterations"):
            object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        positive("step", self.step)

    @abstractmethod
    def _optimize(self, recorder: Recorder, searches: list[InverseSearch], start: Tensor) -> Solutions:
        """One solution. It leaves each search's `u` near its limit state's failure point."""

    def _minimize(
        self, context: SolveContext, margins: Callable[[Tensor], Sequence[Tensor]], start: Tensor
    ) -> Solutions:
        return context.design_problem.minimize(
            row_by_row(margins), start[None], tolerance=TOLERANCE, iterations=self.max_iterations, lengths=FRUGAL
        )

    def _solve(self, context: SolveContext, evaluator: MarginEvaluator) -> Result:
        recorder = Recorder(context, evaluator)
        conclusion = in_stages(recorder, partial(self._with_sound_steps, recorder, evaluator))
        conclusion = replace(conclusion, analysis=replace(conclusion.analysis, basis=self._beta_basis))
        return result_of(recorder.context, conclusion, evaluator.counts, recorder.history)

    def _with_sound_steps(self, recorder: Recorder, evaluator: MarginEvaluator) -> Conclusion:
        events, allowed = recorder.context.events, recorder.context.design_problem.allowed
        margins = [PointMargin(evaluator, event, self.step, type(self).__name__, allowed) for event in events]
        while True:
            steps = [margin.step for margin in margins]
            conclusion, points = self._best_run(recorder, margins)
            stuck = conclusion.status in ("stalled", "infeasible")
            rough = [
                margin.event.name
                for margin, point in zip(margins, points, strict=True)
                if widen_if_rough(margin, conclusion.design, point.u, stuck and _is_near(margin, point)) == "too rough"
            ]
            if rough or steps == [margin.step for margin in margins]:
                break
        return _with_roughness(conclusion, margins, rough)

    def _best_run(self, recorder: Recorder, margins: list[PointMargin]) -> tuple[Conclusion, list[DesignPoint]]:
        context = recorder.context
        starts = context.design_problem.allowed_starts(self.starts, context.seed("starts"))
        conclusion, points = self._best_from(recorder, margins, starts)
        if conclusion.status != "infeasible":
            return conclusion, points
        found = most_reliable(context, partial(self._performances, margins), conclusion.design, _SCREENED)
        if found.is_feasible:
            resumed, resumed_points = self._best_from(recorder, margins, found.design[None])
            if resumed.status != "infeasible":
                return resumed, resumed_points
        if not found.design.equal(conclusion.design):
            points = [final_point(margin, found.design, InverseSearch(margin).u) for margin in margins]
        return after_search(context, conclusion, found, lambda unit: _analysis(context, unit, points), _NOTE), points

    def _performance(self, margin: PointMargin, unit: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """What the method keeps at or above zero, as a function of designs near `unit`; and the point u behind it."""
        search = InverseSearch(margin)
        search.settle(unit)
        return search.performance, search.u

    def _performances(self, margins: list[PointMargin], unit: Tensor) -> tuple[Tensor, Excess]:
        """Those of all limit states in units of beta: at this design, and as a function of others."""
        performances, slopes = [], []
        for margin in margins:
            performance, u = self._performance(margin, unit)
            value, by_u, by_design = margin.linearized(unit, u)
            slope = max(float(by_u.norm()), LEAST_SCATTER * float(by_design.norm()))
            performances.append(performance)
            slopes.append(slope if slope > 0 else abs(value) or 1.0)

        def excess(designs: Tensor) -> Tensor:
            return torch.stack([torch.stack([own(design) for own in performances]) for design in designs]) / scales

        scales = tensor(slopes).nan_to_num(1.0)
        return excess(unit[None])[0], excess

    def _best_from(
        self, recorder: Recorder, margins: list[PointMargin], starts: Tensor
    ) -> tuple[Conclusion, list[DesignPoint]]:
        context, ends = recorder.context, []
        for start in starts:
            searches = [InverseSearch(margin) for margin in margins]
            solution = self._optimize(recorder, searches, start)
            unit = solution.x[0]
            points = [final_point(search.margin, unit, search.u) for search in searches]
            analysis = _analysis(context, unit, points)
            recorder.record(unit, analysis.excess)
            ends.append((_rank(solution), solution, analysis, points))
        _, solution, analysis, points = min(ends, key=lambda end: end[0])
        return self._conclude(context, solution, analysis), points

    def _conclude(self, context: SolveContext, solution: Solutions, analysis: Analysis) -> Conclusion:
        unit = solution.x[0]
        if lost := [name for name, index in analysis.indices.items() if math.isnan(index.beta)]:
            message = (
                f"FORM found no failure point of {lost[0]!r}, so the design is not known to be safe. Use AdaptiveTSM."
            )
            return Conclusion(unit, analysis, "stalled", message)
        meets_targets = bool((analysis.excess >= -_ON_TARGET).all()) and not context.design_problem.broken_constraints(
            unit
        )
        if not meets_targets and solution.distance.min() < -1e-3:
            return unreachable(context, unit, analysis, note=_NOTE)
        residual = context.design_problem.prices(unit, analysis.gradients, analysis.excess.abs() <= BINDING)[1]
        if not meets_targets or not (solution.stationary or residual <= _STATIONARY):
            message = "The iteration did not settle, as happens on strongly curved limit states. Read each beta."
            return Conclusion(unit, analysis, "stalled", message)
        message = "Each beta is first-order (FORM), so the true one may be lower. Check the design with assess."
        return Conclusion(unit, analysis, "converged", message)


def _is_near(margin: PointMargin, point: DesignPoint) -> bool:
    """Whether the limit state may be what the optimizer got stuck on."""
    return point.status == "lost" or point.beta < margin.event.target + 1


def _with_roughness(conclusion: Conclusion, margins: Sequence[PointMargin], rough: Sequence[str]) -> Conclusion:
    if rough:
        message = (
            f"The response of {rough[0]!r} is too coarsely rounded, noisy or broken to have a slope, so the design is "
            "not known to be safe. Print more digits, or use a method that samples."
        )
        unknown = {name: Index(math.nan, None) for name in rough}
        analysis = replace(conclusion.analysis, indices={**conclusion.analysis.indices, **unknown})
        return Conclusion(conclusion.design, analysis, "stalled", message)
    if widened := [f"{margin.step:.2g} for {margin.event.name!r}" for margin in margins if margin.widened]:
        note = f"The response is rounded or noisy, so the step was widened to {', '.join(widened)}."
        if conclusion.status == "infeasible" and conclusion.analysis.excess.min() > -_ROUGH_MISS:
            conclusion = replace(conclusion, status="stalled", message="The iteration did not settle. Read each beta.")
        return replace(conclusion, message=f"{conclusion.message} {note}")
    return conclusion


def _rank(solution: Solutions) -> tuple[float, float]:
    return max(-float(solution.distance.clamp(max=0).sum()), 100 * TOLERANCE), float(solution.objective)


def row_by_row(margins: Callable[[Tensor], Sequence[Tensor]]) -> Closure:
    return lambda designs, rows: torch.stack([torch.stack(list(margins(unit))) for unit in designs]).unbind(-1)


def final_point(margin: PointMargin, unit: Tensor, start: Tensor) -> DesignPoint:
    return design_point(margin, unit, start, margin.event.target + BEYOND_TARGET)


def _analysis(context: SolveContext, unit: Tensor, points: Sequence[DesignPoint]) -> Analysis:
    """An index beyond the search's reach is reported as that bound."""
    indices, importance, excess, gradients = {}, {}, [], []
    along: dict[str, dict[str, tuple[float, ...]]] = {}
    for event, point in zip(context.events, points, strict=True):
        highest, slope = event.target + BEYOND_TARGET, max(point.slope, LEAST_SCATTER * float(point.by_design.norm()))
        beta = {"found": min(point.beta, highest), "beyond": highest}.get(point.status, math.nan)
        beta = LOWEST if math.isnan(beta) and point.beta < LOWEST else beta
        indices[event.name] = Index(beta, None)
        # Without scatter, a margin that keeps just its room is what binds.
        holds = not point.by_u.any() and 0 <= point.value <= 2 * FLAT_ROOM * slope
        excess.append(0.0 if holds else beta - event.target)
        gradients.append(point.by_design / slope)
        directions = torch.outer(point.alpha, point.alpha).nan_to_num()
        importance[event.name] = event.space.importance(design := context.design_problem.physical(unit), directions)
        along |= {event.name: event.space.importance_along(design, directions)} if event.space.fields else {}
    return Analysis("first-order", indices, tensor(excess), torch.stack(gradients), importance, field_importance=along)
