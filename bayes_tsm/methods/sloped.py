"""Thresholds with a slope in the design, whose fixed point is an optimum of the probabilistic problem."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from bayes_tsm.methods.shifted import ShiftedProblem, Trial
from bayes_tsm.methods.tails import Tails

_FIRST_RADIUS, _MAX_STEPS = 0.1, 25


class SlopedProblem(ShiftedProblem):
    """min cost(d) with g_i(d, means) >= shift_i + s_i'(d - anchor), for |d - anchor| <= radius.

    s_i is the gradient of g_i(d, means) - q_i(d), with q_i the margin's target quantile. At the anchor the
    constraint therefore has the gradient of q_i, which a constant threshold lacks where the scatter varies.
    """

    first_order = True  # it has the quantiles' gradients at the anchor

    def __init__(self, tails: Tails, anchor: Tensor, radius: float) -> None:
        super().__init__(tails, anchor[None])
        self.anchor, self.radius = anchor, radius
        self.quantiles, self._gradients = tails.quantiles(anchor), tails.gradients(anchor)

    def shifts(self, aim: Tensor) -> Tensor:
        """The thresholds (m,) that put each index `aim` above its target, to first order."""
        return self.quantiles.at_means - self.quantiles.value + aim * self.quantiles.slope

    def _margins(self, unit: Tensor) -> Sequence[Tensor]:
        tilts = ((unit - self.anchor) @ (self.quantiles.gradients - self._gradients).T).unbind(-1)
        return [margin - tilt for margin, tilt in zip(super()._margins(unit), tilts, strict=True)]

    def _bounds(self) -> tuple[Tensor, ...]:
        return (self.anchor - self.radius).clamp(min=0), (self.anchor + self.radius).clamp(max=1)


class ConstantProblem(SlopedProblem):
    """The paper's thresholds, with s_i = 0."""

    first_order = False

    def _margins(self, unit: Tensor) -> Sequence[Tensor]:
        return ShiftedProblem._margins(self, unit)


class TangentProblem(SlopedProblem):
    """The tangent planes of the q_i. A quantile is smooth even where the margin at the means has kinks or noise."""

    def _margins(self, unit: Tensor) -> Sequence[Tensor]:
        return (self.quantiles.at_means + (unit - self.anchor) @ self._gradients.T).unbind(-1)


def descend(
    kind: type[SlopedProblem], tails: Tails, start: Tensor, aim: Tensor, tolerance: float, cost_change: float
) -> tuple[SlopedProblem, Trial]:
    """Re-anchor the thresholds until the indices are at `aim` within `tolerance` and the cost rests.

    A trust-region method with an l1 merit function and a second-order correction (Nocedal and Wright, Numerical
    Optimization, chapter 18). Returns the last problem and its solution. Where `kind` is not right to first
    order, every step is taken.
    """
    design = tails.run.design
    problem, least_price = kind(tails, start, _FIRST_RADIUS), 0.02 * design.cost_scale(start)
    for _ in range(_MAX_STEPS):
        anchor, scale, shift = problem.anchor, problem.quantiles.slope, problem.shifts(aim)
        trial = problem.trial(shift, scale)
        step, cost = float((trial.design - anchor).abs().max()), design.cost(anchor)
        at_limit = step > 0.99 * problem.radius
        # At the radius, a small change in cost is weaker evidence of an optimum.
        if abs(trial.cost - cost) <= cost_change / (1 + 4 * at_limit) and trial.is_settled(aim, tolerance):
            break

        penalty = torch.where(trial.price > 0, 1.5 * trial.price, least_price)
        merit = cost + float(penalty @ ((shift - problem.quantiles.at_means) / scale).clamp(min=0))
        predicted = merit - trial.cost - float(penalty @ ((shift - trial.attained) / scale).clamp(min=0))
        stuck = not trial.feasible and predicted <= tolerance * float(penalty.max()) / 4 and not at_limit
        if stuck or problem.radius < 1e-6:
            break
        gain = _gain(trial, merit, penalty, aim, scale)
        if gain < 0.1 * predicted and trial.feasible:
            corrected = problem.trial(trial.separate_shifts(aim), scale)
            if (corrected_gain := _gain(corrected, merit, penalty, aim, scale)) > gain:
                trial, gain, at_limit = corrected, corrected_gain, False
        if gain >= 0.1 * predicted or predicted <= 0 or not kind.first_order or not design.allows(anchor[None]):
            growth = 2.5 if at_limit and gain >= 0.6 * predicted else 1.0
            problem = kind(tails, trial.design, min(growth * problem.radius, 1.0))
        else:
            problem.radius = step / 3
    else:
        trial = problem.trial(problem.shifts(aim), problem.quantiles.slope)
    return problem, trial


def _gain(trial: Trial, merit: float, penalty: Tensor, aim: Tensor, scale: Tensor) -> float:
    return merit - trial.cost - float(penalty @ ((aim - trial.excess) * trial.slope / scale).clamp(min=0))
