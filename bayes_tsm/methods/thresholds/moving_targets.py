"""Targets that follow from a cost of failure, or from a limit on the cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.methods.goal import floors
from bayes_tsm.methods.thresholds.entries import Optimize
from bayes_tsm.methods.thresholds.index_model import IndexModel
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.methods.thresholds.shifted import Trial
from bayes_tsm.numerics import HIGHEST_TARGET, TINY, normal_cdf, tensor
from bayes_tsm.optim.entries import over_entries, with_entries_held
from bayes_tsm.optim.sqp import Closure
from bayes_tsm.problem.problem import compiled

_MOST_STEPS = 16  # of either search; from the last round's targets, one or two do
_RESOLUTION = 0.02  # in beta; targets stay while they would move by less
_HAIR = 0.005  # in beta; keeps a design that cannot move on the safe side of a target that was taken from its index
_STRIDE_GROWTH, _LONGEST_STRIDE = 4, 1.0  # a factor, and units of beta
_UNSPENT = 0.4  # of a negligible cost; so much of the limit may be left
_NEGLIGIBLE_RISK = 0.05  # of a negligible cost; no target is raised to save less
_RADIUS, _RE_AIM = 0.25, 0.1  # in the unit box, and in beta: how far one analysis is trusted
_POINTS = 64  # of the model of the indices, whose gradient decides here


def pursued(
    optimize: Optimize, estimator: QuantileEstimator, start: Tensor, aim: Tensor, negligible: float
) -> tuple[QuantileEstimator, Trial]:
    """The optimum under the targets that the goal calls for, with an estimator that has those."""
    goal = estimator.context.goal
    if goal.max_cost is not None:
        return _affordable(optimize, estimator, start, aim, goal.max_cost, _UNSPENT * negligible)
    if goal.failure_costs is not None:
        estimator, start = _least_total(estimator, start, aim, tensor(list(goal.failure_costs.values())), negligible)
    return estimator, optimize(estimator, start)


def _affordable(
    optimize: Optimize, estimator: QuantileEstimator, start: Tensor, aim: Tensor, limit: float, unspent: float
) -> tuple[QuantileEstimator, Trial]:
    """The largest common shift of the targets whose optimum costs at most `limit`: Newton's method in a bracket."""
    base, shift, stride = estimator.context.targets, 0.0, _RESOLUTION
    lowest, highest = -float(base.min()), HIGHEST_TARGET - float(base.max())
    low, high, best = -math.inf, math.inf, None
    for _ in range(_MOST_STEPS):
        estimator = estimator.aiming_at(base + shift)
        trial = optimize(estimator, start)
        price = float(trial.price.sum()) if trial.feasible else 0.0
        if is_affordable := trial.feasible and trial.cost <= limit:
            low = min(shift + max(float((trial.excess - aim).min()) - _HAIR, 0.0) * (not price), highest)
            best, start = (shift, estimator, trial), trial.design
            if (price and limit - trial.cost <= unspent) or low >= highest:
                break
        elif (high := shift) <= lowest:
            break
        if high - low <= (_HAIR if price else 1.01 * _RESOLUTION):
            break
        step = (limit - unspent / 2 - trial.cost) / price if price else stride if is_affordable else -stride
        shift = (low if is_affordable else high) + min(max(step, -_LONGEST_STRIDE), _LONGEST_STRIDE)
        shift, stride = (
            min(max(shift if low < shift < high else (low + high) / 2, lowest), highest),
            _STRIDE_GROWTH * stride,
        )
    if best is None:
        return estimator, trial
    shift, estimator, trial = best
    retreat = _HAIR
    while low > shift:  # `low` was extrapolated from the design's index, and may lie a little beyond it
        raised = optimize(higher := estimator.aiming_at(base + low), trial.design)
        if raised.feasible and raised.cost <= limit:
            return higher, raised
        low, retreat = low - retreat, 2 * retreat
    return estimator, trial


def _least_total(
    estimator: QuantileEstimator, anchor: Tensor, aim: Tensor, costs: Tensor, negligible: float
) -> tuple[QuantileEstimator, Tensor]:
    """The design with the least cost + sum of c Pf, and its indices as targets.

    Under those it is also the cheapest design, with the multipliers c phi(beta). So all that confirms a design applies.
    """
    first, design = estimator, estimator.context.design_problem
    anchor = design.allowed.nearest(anchor[None])[0]
    lowest = tensor(list(floors(compiled(first.context.problem)).values()))
    risk_share = (_NEGLIGIBLE_RISK * negligible / costs.clamp(min=TINY)).clamp(TINY, 0.5)
    highest = (-torch.special.ndtri(risk_share)).clamp(max=HIGHEST_TARGET).maximum(lowest)
    seen: list[tuple[float, float, Tensor, Tensor]] = []
    radius, last_step = _RADIUS, torch.zeros_like(anchor)
    for _ in range(_MOST_STEPS):
        for _ in range(2):  # an index far from its target is only a guide to where to look
            beta = estimator.context.targets + estimator.quantiles(anchor).excess
            if (beta.clamp(lowest, highest) - estimator.context.targets).abs().max() > _RE_AIM:
                estimator = estimator.aiming_at(beta.clamp(lowest, highest))
        targets, model = estimator.context.targets, IndexModel(estimator, anchor, _POINTS)
        beta = targets + estimator.quantiles(anchor).excess
        short = float((lowest - _HAIR - beta).clamp(min=0).sum()) + (not design.allows(anchor[None]))
        seen.append((short, design.cost(anchor) + float(costs @ normal_cdf(-beta)), anchor, beta))
        total = partial(_total, design.closure(partial(_above, model, lowest - targets)), lowest, costs)
        if design.discrete:
            found = over_entries(total, design.discrete, anchor, thorough=True).x[0]
        else:
            bounds = (anchor - radius).clamp(min=0), (anchor + radius).clamp(max=1)
            found = with_entries_held(total, design.discrete, anchor[None], *bounds, tolerance=1e-6, iterations=20).x[0]
        found = design.allowed.nearest(found[None], fallback=anchor)[0]
        change = (targets + model.excess(found[None])[0]).clamp(lowest, highest) - beta.clamp(lowest, highest)
        if (change.abs().max() < _HAIR and abs(design.cost(found) - design.cost(anchor)) < negligible) or any(
            found.equal(past[2]) for past in seen
        ):
            break
        radius = radius / 2 if (found - anchor) @ last_step < 0 else radius
        anchor, last_step = found, found - anchor
    _, _, anchor, beta = min(seen, key=lambda past: past[:2]) if design.discrete else seen[-1]
    wanted = (beta - aim - _HAIR * bool(design.discrete)).clamp(lowest, highest)
    is_near = (wanted - first.context.targets).abs().max() < _RESOLUTION and not design.discrete
    return first if is_near else estimator.aiming_at(wanted), anchor


def _above(model: IndexModel, least_excess: Tensor, designs: Tensor, rows: Tensor) -> Sequence[Tensor]:
    return (model.excess(designs) - least_excess).unbind(-1)


def _total(closure: Closure, lowest: Tensor, costs: Tensor, designs: Tensor, rows: Tensor) -> Sequence[Tensor]:
    """`closure` has the cost, then each index less its floor."""
    cost, *constraints = closure(designs, rows)
    return [cost + normal_cdf(-lowest - torch.stack(constraints[: len(costs)], -1)) @ costs, *constraints]
