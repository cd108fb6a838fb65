"""Thresholds with a slope in the design, whose fixed point is an optimum of the probabilistic problem."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from bayes_tsm.methods.thresholds.modes import ModeModel
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.methods.thresholds.shifted import ShiftedProblem, Trial
from bayes_tsm.optim.minimize import Solutions
from bayes_tsm.reliability.margin_functions import SurrogateMarginFunctions

_FIRST_RADIUS = 0.1  # of the trust region, in the unit box; the scatter changes little over it
_LEAST_RADIUS = 1e-6  # the optimizer's own slack
_STAY_RADIUS = 0.01  # in the unit box; a fifth of the distance over which a check holds
_MAX_STEPS = 25  # three cross the box, and the rest allow for setbacks
# Of the optimizer. A surrogate's rounding keeps it from the last digits, and the next step goes on from there.
_ON_SURROGATES = {"tolerance": 1e-7, "iterations": 20}
_AT_LIMIT = 0.99  # of the radius; allows for rounding
_LIMIT_CAUTION = 4  # at the radius, a small change in cost is weaker evidence of an optimum; so many times more
_LEAST_PRICE = 0.02  # of the cost, per unit of beta; the penalty on a limit state that has no multiplier yet
_PENALTY = 1.5  # times the multiplier; above 1, the merit function is exact
_NO_PROGRESS = 0.25  # of the tolerance; an infeasible step that promises less is the last
_STRAYED = 0.1  # in beta; more than the different weights of conflicting limit states explain
_POOR_GAIN, _GOOD_GAIN = 0.1, 0.6  # of the predicted gain: below one a step is refused, above the other it may grow
_GROWTH, _SHRINKAGE = 2.5, 3  # factors on the radius; unequal, so that it cannot cycle


class SlopedProblem(ShiftedProblem):
    """min cost(d) with g_i(d, means) >= shift_i + s_i'(d - anchor), for |d - anchor| <= radius.

    s_i is the gradient of g_i(d, means) - q_i(d), with q_i the margin's target quantile. At the anchor the
    constraint therefore has the gradient of q_i, which a constant threshold lacks where the scatter varies.
    """

    first_order = True  # it has the quantiles' gradients at the anchor

    def __init__(self, estimator: QuantileEstimator, anchor: Tensor, radius: float) -> None:
        super().__init__(estimator, anchor[None])
        self.anchor, self.radius = anchor, radius
        self.quantiles, self._gradients = estimator.quantiles(anchor), estimator.gradients(anchor)
        self.at_means, self._gradients_at_means = estimator.linearized(anchor)
        self._systems = self._mode_models()

    def shifts(self, aim: Tensor) -> Tensor:
        """The thresholds (m,) that put each index `aim` above its target, to first order."""
        return self.at_means - self.quantiles.value + aim * self.quantiles.slope

    def step(self, aim: Tensor) -> Solutions:
        """The best design under those thresholds."""
        return self.solve(self.shifts(aim)[None], self.quantiles.slope)

    def tried(self, step: Solutions, aim: Tensor) -> Trial:
        return self.trials(self.shifts(aim)[None], self.quantiles.slope, step)[0]

    def _margins(self, unit: Tensor) -> Sequence[Tensor]:
        offsets, slopes = self._corrections
        tilts = (offsets + (unit - self.anchor) @ slopes.T).unbind(-1)
        return [margin + tilt for margin, tilt in zip(self._untilted(unit), tilts, strict=True)]

    def _mode_models(self) -> dict[int, ModeModel]:
        """On surrogates, a system's margin at the means gives way to a model of its modes."""
        functions, quantiles = self.estimator.functions, self.quantiles
        return {
            i: ModeModel(functions, event, self.anchor, quantiles.tails[i], float(quantiles.slope[i]))
            for i, event in enumerate(functions.events)
            if event.is_system and isinstance(functions, SurrogateMarginFunctions) and not quantiles.flat[i]
            if len(self.estimator.context.design_problem.discrete.continuous)
        }

    def _system_margin(self, i: int, unit: Tensor) -> Tensor:
        return self.quantiles.slope[i] * self._systems[i].excess(unit)[0]

    def _untilted(self, unit: Tensor) -> list[Tensor]:
        functions, systems = self.estimator.functions, self._systems
        if not systems:
            return functions.at_means(unit)
        plain = iter(functions.at_means(unit, [e for i, e in enumerate(functions.events) if i not in systems]))
        return [self._system_margin(i, unit) if i in systems else next(plain) for i in range(len(functions.events))]

    @cached_property
    def _corrections(self) -> tuple[Tensor, Tensor]:
        """(m,) and (m, n_design): what gives each margin its value at the means and its quantile's gradient."""
        values, gradients = self.at_means.clone(), self._gradients_at_means.clone()
        for i in self._systems:
            with torch.enable_grad():
                margin = self._system_margin(i, point := self.anchor[None].clone().requires_grad_())
                gradients[i] = torch.autograd.grad(margin, point)[0][0]
            values[i] = margin.detach()[0]
        return self.at_means - values, self._gradients - gradients

    def _bounds(self) -> tuple[Tensor, ...]:
        return (self.anchor - self.radius).clamp(min=0), (self.anchor + self.radius).clamp(max=1)

    def _precision(self) -> Mapping[str, float]:
        return _ON_SURROGATES if isinstance(self.estimator.functions, SurrogateMarginFunctions) else {}


class ConstantProblem(SlopedProblem):
    """The paper's thresholds, with s_i = 0."""

    first_order = False

    def _margins(self, unit: Tensor) -> Sequence[Tensor]:
        return self.estimator.functions.at_means(unit)


class TangentProblem(SlopedProblem):
    """The tangent planes of the q_i. A quantile is smooth even where the margin at the means has kinks or noise."""

    def _margins(self, unit: Tensor) -> Sequence[Tensor]:
        return (self.at_means + (unit - self.anchor) @ self._gradients.T).unbind(-1)


class ModeProblem(SlopedProblem):
    """On the true model, with each array and system modelled by its modes.

    The margin of an array is that of its worst entry. At an optimum many entries are equally bad, so that margin has a
    kink in every direction, and a step along its gradient trades one entry for another.
    """

    def _mode_models(self) -> dict[int, ModeModel]:
        functions, quantiles = self.estimator.functions, self.quantiles
        return {
            i: ModeModel(functions, event, self.anchor, quantiles.tails[i], float(quantiles.slope[i]))
            for i, event in enumerate(functions.events)
            if functions.has_modes(event) and not quantiles.flat[i]
        }

    def _system_margin(self, i: int, unit: Tensor) -> Tensor:
        margin = partial(super()._system_margin, i)
        return self.estimator.functions.differenced(lambda designs: margin(designs)[:, None], unit)[:, 0]

    def _untilted(self, unit: Tensor) -> list[Tensor]:
        if len(self._systems) < len(self.estimator.functions.events):
            return super()._untilted(unit)
        return [self._system_margin(i, unit) for i in self._systems]

    def _precision(self) -> Mapping[str, float]:
        return _ON_SURROGATES


def descend(
    kind: type[SlopedProblem],
    estimator: QuantileEstimator,
    start: Tensor,
    aim: Tensor,
    tolerance: float,
    cost_change: float,
    last_step: float = 0.0,
) -> tuple[SlopedProblem, Trial]:
    """Re-anchor the thresholds until the indices are at `aim` within `tolerance` and the cost rests; or until a step
    that the trust region did not cut short is below `last_step`, so that another would save only in second order.

    A trust-region method with an l1 merit function and a second-order correction (Nocedal and Wright, Numerical
    Optimization, chapter 18). Returns the last problem and its solution. Where `kind` is not right to first
    order, every step is taken.
    """
    problem = kind(estimator, _allowed(estimator, start), _FIRST_RADIUS)
    return _descended(problem, problem.step(aim), aim, tolerance, cost_change, last_step)


def _allowed(estimator: QuantileEstimator, start: Tensor) -> Tensor:
    return estimator.context.design_problem.allowed.nearest(start[None])[0]


def _descended(
    problem: SlopedProblem, first: Solutions, aim: Tensor, tolerance: float, cost_change: float, last_step: float
) -> tuple[SlopedProblem, Trial]:
    kind, estimator, trial = type(problem), problem.estimator, problem.tried(first, aim)
    design = estimator.context.design_problem
    least_price = _LEAST_PRICE * design.cost_scale(problem.anchor)
    has_boundary = torch.tensor([estimator.functions.has_boundary(event) for event in estimator.functions.events])
    penalty = torch.full_like(aim, least_price)
    for _ in range(_MAX_STEPS):
        anchor, scale, shift = problem.anchor, problem.quantiles.slope, problem.shifts(aim)
        step, cost = float((trial.design - anchor).abs().max()), design.cost(anchor)
        at_limit = step > _AT_LIMIT * problem.radius
        rests = abs(trial.cost - cost) <= cost_change / (1 + _LIMIT_CAUTION * at_limit)
        if (rests or (step < last_step and not at_limit and kind.first_order)) and trial.is_settled(aim, tolerance):
            break

        if _has_strayed(problem, trial, shift):
            problem.radius = step / _SHRINKAGE
            trial = problem.tried(problem.step(aim), aim)
            continue

        # The price is that of the part that leads here. A sharp boundary's is tiny, and must not license the others.
        penalty = torch.where(trial.price > 0, _PENALTY * trial.price, least_price).maximum(penalty * has_boundary)
        merit = cost + float(penalty @ ((shift - problem.at_means) / scale).clamp(min=0))
        predicted = merit - trial.cost - float(penalty @ ((shift - trial.attained) / scale).clamp(min=0))
        stuck = not trial.feasible and predicted <= tolerance * float(penalty.max()) * _NO_PROGRESS and not at_limit
        if stuck or problem.radius < _LEAST_RADIUS:
            break
        gain = _gain(trial, merit, penalty, aim, scale)
        if gain < _POOR_GAIN * predicted and trial.feasible:
            corrected = problem.trial(trial.separate_shifts(aim), scale)
            if (corrected_gain := _gain(corrected, merit, penalty, aim, scale)) > gain:
                trial, gain, at_limit = corrected, corrected_gain, False
        if gain >= _POOR_GAIN * predicted or predicted <= 0 or not kind.first_order or not design.allows(anchor[None]):
            growth = _GROWTH if at_limit and gain >= _GOOD_GAIN * predicted else 1.0
            problem = kind(estimator, trial.design, min(growth * problem.radius, 1.0))
        else:
            problem.radius = step / _SHRINKAGE
        trial = problem.tried(problem.step(aim), aim)
    return problem, trial


def _has_strayed(problem: SlopedProblem, trial: Trial, shift: Tensor) -> bool:
    """Whether the optimizer has ended further from the thresholds than it began.

    Where a margin levels off, the saving in cost outweighs any penalty, and a long step leaves the feasible designs for
    good. A method with surrogates has its search of the whole range to bring it back.
    """
    estimator = problem.estimator
    if trial.feasible or problem.radius < _LEAST_RADIUS or isinstance(estimator.functions, SurrogateMarginFunctions):
        return False
    before, after = (
        ((shift - own) / problem.quantiles.slope).clamp(min=0) for own in (problem.at_means, trial.attained)
    )
    return float((after - before).sum()) > _STRAYED and bool(
        estimator.context.design_problem.allows(problem.anchor[None])
    )


def descend_or_stay(
    kind: type[SlopedProblem],
    estimator: QuantileEstimator,
    start: Tensor,
    aim: Tensor,
    tolerance: float,
    cost_change: float,
    last_step: float,
) -> Trial:
    """As `descend`, but a design next to `start` if it is as good as what the first step promises, or the last finds.

    Along a flat optimum a design would otherwise wander for nothing, and leave its checks and probes behind.
    """
    problem = kind(estimator, start := _allowed(estimator, start), _FIRST_RADIUS)
    narrow, first = copy.copy(problem), problem.step(aim)
    narrow.radius = _STAY_RADIUS
    short_step = cache(lambda: narrow.step(aim))
    near = cache(lambda: narrow.tried(short_step(), aim))

    def is_needless(design: Tensor, cost: float) -> bool:
        is_far = (design - start).abs().max() > _STAY_RADIUS
        is_as_good = is_far and short_step().feasible and short_step().objective <= cost + cost_change
        return bool(is_as_good) and near().is_settled(aim, tolerance)

    # Half of the allowance is kept for what further steps would save.
    if is_needless(first.x[0], float(first.objective) - cost_change / 2):
        return near()
    found = _descended(problem, first, aim, tolerance, cost_change, last_step)[1]
    return near() if is_needless(found.design, found.cost) else found


def _gain(trial: Trial, merit: float, penalty: Tensor, aim: Tensor, scale: Tensor) -> float:
    return merit - trial.cost - float(penalty @ ((aim - trial.excess) * trial.slope / scale).clamp(min=0))
