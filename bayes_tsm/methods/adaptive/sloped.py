"""Thresholds with a slope in the design, whose fixed point is an optimum of the probabilistic problem."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from bayes_tsm.methods.shifted import ShiftedProblem, Trial
from bayes_tsm.methods.tails import Quantiles, Tails
from bayes_tsm.numerics import TINY, normal_pdf

_FIRST_RADIUS, _MAX_STEPS = 0.1, 15


class SlopedProblem(ShiftedProblem):
    """min cost(d) with g_i(d, means) >= shift_i + s_i'(d - anchor), for |d - anchor| <= radius.

    s_i is the gradient of g_i(d, means) - q_i(d), with q_i the margin's target quantile. At the anchor the
    constraint therefore has the gradient of q_i, which a constant threshold lacks where the scatter varies.
    """

    def __init__(self, tails: Tails, anchor: Tensor, radius: Tensor) -> None:
        super().__init__(tails, anchor[None])
        self._anchor, self.radius = anchor, radius
        self.quantiles = tails.quantiles(anchor)
        with torch.enable_grad():
            copies = anchor.repeat(len(self.quantiles.value), 1).requires_grad_()
            at_means = torch.stack([margin[i] for i, margin in enumerate(tails.responses.at_means(copies))])
            gap = at_means - _quantile_stand_ins(tails, self.quantiles, copies)
            (self._slopes,) = torch.autograd.grad(gap.sum(), copies)
        self._at_means = at_means.detach()

    def shifts(self, aim: Tensor) -> Tensor:
        """The thresholds (m,) that put each index `aim` above its target, to first order."""
        return self._at_means - self.quantiles.value + aim * self.quantiles.slope

    def _margins(self, unit: Tensor) -> Sequence[Tensor]:
        tilts = ((unit - self._anchor) @ self._slopes.T).unbind(-1)
        return [margin - tilt for margin, tilt in zip(super()._margins(unit), tilts, strict=True)]

    def _bounds(self) -> tuple[Tensor, ...]:
        return (self._anchor - self.radius).clamp(min=0), (self._anchor + self.radius).clamp(max=1)


def _quantile_stand_ins(tails: Tails, quantiles: Quantiles, designs: Tensor) -> Tensor:
    """Functions (m,) with the quantiles' gradients: dq/dd = E[dg/dd | g = q] (Hong, 2009)."""
    values = []
    for i, (name, tail) in enumerate(zip(tails.responses.run.names, quantiles.tails, strict=True)):
        distance = ((tail.value - quantiles.value[i]) / quantiles.slope[i]).abs()
        nearest = distance.topk(max(len(distance) // 8, 1), largest=False)
        weight = tail.weight[nearest.indices] * normal_pdf(2.5 * nearest.values / nearest.values.max().clamp(min=TINY))
        values.append(tails.responses.margin(name, designs[i], tail.u[nearest.indices]) @ (weight / weight.sum()))
    return torch.stack(values)


def descend(
    tails: Tails, start: Tensor, aim: Tensor, tolerance: float, cost_change: float
) -> tuple[SlopedProblem, Trial]:
    """Re-anchor the sloped thresholds until the indices are at `aim` within `tolerance` and the cost rests.

    The trust region has one radius for each design variable. It halves where a variable turns back, which ends
    oscillation, and grows where one keeps pushing on it. Returns the last problem and its solution.
    """
    design = tails.responses.run.design
    anchor, radius, last_step = start, torch.full_like(start, _FIRST_RADIUS), torch.zeros_like(start)
    for _ in range(_MAX_STEPS):
        problem = SlopedProblem(tails, anchor, radius)
        shift, scale = problem.shifts(aim), problem.quantiles.slope
        solution = problem.solve(shift[None], scale)
        while not solution.feasible and problem.radius.min() < _FIRST_RADIUS:
            problem.radius = radius = (5 * radius).clamp(max=_FIRST_RADIUS).maximum(radius)
            solution = problem.solve(shift[None], scale)
        trial = problem.trials(shift[None], scale, solution)[0]
        step = trial.design - anchor
        at_limit = step.abs() > 0.99 * radius
        rests = abs(trial.cost - design.cost(anchor)) <= cost_change
        if rests and (trial.is_settled(aim, tolerance) or not (trial.feasible or at_limit.any())):
            break
        turned = step * last_step < 0
        radius = torch.where(turned, (step.abs() / 2).clamp(min=1e-4), torch.where(at_limit, 2 * radius, radius))
        anchor, last_step = trial.design, step
    return problem, trial
