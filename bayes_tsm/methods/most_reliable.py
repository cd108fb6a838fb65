"""The search of the whole allowed range for its most reliable design, on which the status "infeasible" rests.

A descent that fails shows only that its own neighbourhood has no feasible design.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.methods.analysis import Analysis
from bayes_tsm.methods.conclude import MISSED, Conclusion, unreachable
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.thresholds.index_model import IndexModel
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.optim.entries import over_entries
from bayes_tsm.text import some_of

Excess = Callable[[Tensor], Tensor]
"""Designs (b, n_design) -> beta - target, (b, m); differentiable."""
Analyse = Callable[[Tensor], tuple[Tensor, Excess]]
"""One design -> its excess (m,), and what its failure points predict for other designs."""

SCREENED = 256  # Sobol designs, and as many corners, where a design costs no call or only cheap ones
_STARTS, _ROUNDS = 3, 3  # of the local searches; each round has the failure points of the best design so far
_DISTINCT = 0.05  # in the unit box; nearer starts end alike
_ROOM = 0.1  # in beta above the targets, at which the local searches aim
_CLOSER = 0.05  # in beta; a smaller gain is no reason to show another design
_PRECISION = {"tolerance": 1e-5, "iterations": 20}
_FARTHEST = 1e6  # in beta; stands in for the miss of a design at which the model failed


@dataclass(frozen=True)
class Reach:
    """How near one design comes to the targets."""

    design: Tensor
    is_admissible: bool  # it meets the constraints, and max_cost if there is one
    shortfall: float  # in beta, over all limit states
    predicted: Excess

    @property
    def is_feasible(self) -> bool:
        return self.is_admissible and self.shortfall <= MISSED

    def is_closer_than(self, other: Reach) -> bool:
        if self.is_admissible != other.is_admissible:
            return self.is_admissible
        return self.is_feasible or self.shortfall < other.shortfall - _CLOSER


def suggests_infeasibility(context: SolveContext, conclusion: Conclusion) -> bool:
    """Whether the method has missed its targets, or has found nothing within max_cost."""
    if conclusion.status == "infeasible":
        return True
    if (limit := context.goal.max_cost) is None or conclusion.status in ("stopped", "budget"):
        return False
    return context.design_problem.cost(conclusion.design) > limit


def after_search(
    context: SolveContext, conclusion: Conclusion, found: Reach, analysed: Callable[[Tensor], Analysis], note: str = ""
) -> Conclusion:
    """What becomes of a conclusion that misses the targets, once the method cannot go on from what was `found`."""
    if found.is_feasible:
        message = (
            "The problem appears to be feasible, but the descent did not settle. The design shown comes from a search "
            "for the most reliable one, and may cost far more than is needed. Read each beta, and try another start "
            "or method."
        )
        return Conclusion(found.design, analysed(found.design), "stalled", message)
    if conclusion.status == "infeasible" and not found.design.equal(conclusion.design):
        return unreachable(context, found.design, analysed(found.design), note=note)
    return replace(conclusion, status="infeasible") if suggests_infeasibility(context, conclusion) else conclusion


def belied(context: SolveContext, conclusion: Conclusion, corner: Tensor) -> Conclusion:
    """Where the surrogates show no feasible design, but true calls at a generous corner were safe all the same."""
    where = some_of([f"{name}={value:g}" for name, value in context.design_problem.named(corner).items()])
    message = (
        f"No design was found to meet every target, and the one shown is not safe. But the model was safe at {where} "
        "where its surrogate predicts failure, so the problem may be feasible. Check that design with assess, and "
        "narrow the bounds about it."
    )
    return replace(conclusion, status="stalled", message=message)


def generous_corners(context: SolveContext) -> Tensor:
    """The allowed designs (b, n_design) nearest to the corner of the upper bounds, and to the dearest corner."""
    design = context.design_problem
    middle = design.allowed.nearest(design.discrete.snapped(torch.full_like(design.variables.lower, 0.5))[None])
    is_varied = torch.eye(design.dimension, dtype=torch.bool)
    below, above = (design.costs(design.discrete.snapped(middle.masked_fill(is_varied, end)))[0] for end in (0.0, 1.0))
    corners = torch.stack([torch.ones_like(above), (above >= below).to(above)])
    return design.allowed.nearest(design.discrete.snapped(corners)).unique(dim=0)


def sampled(estimator: QuantileEstimator) -> Analyse:
    """For the methods that sample their quantiles."""
    return lambda unit: (estimator.quantiles(unit).excess, IndexModel(estimator, unit).excess)


def most_reliable(context: SolveContext, analyse: Analyse, start: Tensor, screened: int = SCREENED) -> Reach:
    """The first feasible design that is found, or else the closest; that is `start`, unless another is clearly closer.

    The generous corners are analysed in any case. Then the failure points of the best design rank `screened` designs
    from all over the range and as many corners, and local searches go on from the best few.
    """
    design, reach = context.design_problem, partial(_reach, context, analyse)
    best, corners = reach(start), generous_corners(context)
    scattered = design.scattered(screened, context.seed("most reliable"))
    pool = torch.cat([corners, scattered, design.discrete.snapped(scattered.round())])
    pool = design.allowed.nearest(pool).unique(dim=0)

    def closest(best: Reach, designs: Tensor) -> Reach:
        for unit in designs:
            if not best.is_feasible and not unit.equal(best.design) and (found := reach(unit)).is_closer_than(best):
                best = found
        return best

    best = closest(best, corners)
    for _ in range(_ROUNDS):
        if best.is_feasible:
            break
        starts = _best_starts(context, best, pool)
        previous, best = best, closest(best, torch.cat([_climbed(context, best.predicted, starts), starts]))
        if best is previous:
            break
    return best


def _reach(context: SolveContext, analyse: Analyse, unit: Tensor) -> Reach:
    excess, predicted = analyse(unit)
    return Reach(unit, bool(_is_admissible(context, unit[None])), float(_misses(excess).sum()), predicted)


def _is_admissible(context: SolveContext, designs: Tensor) -> Tensor:
    design, limit = context.design_problem, context.goal.max_cost
    is_allowed = design.allows(designs)
    return is_allowed if limit is None else is_allowed & (design.costs(designs)[0] <= limit)


def _misses(excess: Tensor) -> Tensor:
    return (-excess).nan_to_num(nan=_FARTHEST).clamp(0, _FARTHEST)


def _best_starts(context: SolveContext, best: Reach, pool: Tensor) -> Tensor:
    """The best design so far, then distinct ones of the pool that its failure points rank highest."""
    order = _misses(best.predicted(pool)).sum(-1).argsort(stable=True)
    order = order[(~_is_admissible(context, pool))[order].argsort(stable=True)]
    starts = [best.design]
    for unit in pool[order]:
        if len(starts) <= _STARTS and all((unit - other).abs().max() > _DISTINCT for other in starts):
            starts.append(unit)
    return torch.stack(starts)


def _climbed(context: SolveContext, predicted: Excess, starts: Tensor) -> Tensor:
    """From each start, the design with the least predicted miss under the constraints and max_cost."""
    design, limit = context.design_problem, context.goal.max_cost
    constrained = design.closure(lambda unit, rows: [])

    def closure(unit: Tensor, rows: Tensor) -> Sequence[Tensor]:
        cost, *constraints = constrained(unit, rows)
        miss = _misses(predicted(unit) - _ROOM).norm(dim=-1)
        if limit is None:
            return [miss, *constraints]
        return [miss, limit - _PRECISION["tolerance"] * abs(limit) - cost, *constraints]

    if design.discrete:
        ends = [over_entries(closure, design.discrete, start, thorough=True).x[:_STARTS] for start in starts[:2]]
        return design.allowed.nearest(torch.cat(ends)).unique(dim=0)
    return design.minimize_closure(closure, starts, **_PRECISION).x
