"""A design range may be far wider than the design, and the methods' tolerances and steps are shares of the range.

A method then goes on in narrower bounds about its design, with the same models, calls and surrogates.
"""

from __future__ import annotations

import torch
from torch import Tensor

from bayes_tsm.methods.context import SolveContext
from bayes_tsm.numerics import TINY
from bayes_tsm.problem.problem import compiled
from bayes_tsm.text import some_of

MOST_NARROWINGS = 12  # of one run; four narrow a range of 1e9 times the design, and the rest allow for moving on

_WIDEST = 100  # times a variable's size; the methods resolve about 1e-4 of a range, which is then 1% of the size
_KEPT_SIZES = 5  # to each side of the design
_LEAST_KEPT = 2e-3  # of the range, to each side; twice the step of a model's differences
_GROWTH = 4  # of a range on whose new bound the design has ended
_ON_BOUND = 1e-3  # in the unit box
_MET = -0.01  # in beta; an excess that is within the sampling error of zero


def _sizes(context: SolveContext, unit: Tensor) -> Tensor:
    """The magnitude of each design variable as a share of its range."""
    variables = context.design_problem.variables
    return variables.from_unit(unit).abs() / (variables.upper - variables.lower)


def _is_small(context: SolveContext, unit: Tensor, widest: float) -> Tensor:
    return (widest * _sizes(context, unit) < 1) & ~context.design_problem.discrete.listed


def _is_dear(context: SolveContext, unit: Tensor, cost_gradient: Tensor, widest: float) -> Tensor:
    """(n_design,): the range is worth far more than the whole design costs."""
    return cost_gradient.abs() > widest * abs(context.design_problem.cost(unit))


def _is_on_new_bound(context: SolveContext, unit: Tensor) -> Tensor:
    now, stated = context.design_problem.variables, compiled(context.problem).variables
    return ((unit < _ON_BOUND) & (now.lower > stated.lower)) | ((unit > 1 - _ON_BOUND) & (now.upper < stated.upper))


def generous_ranges(context: SolveContext, unit: Tensor) -> Tensor:
    """(n_design,): whether a variable is small within its range, and that range is worth far more than the design."""
    is_small = _is_small(context, unit, _WIDEST)
    if not is_small.any():
        return is_small
    return is_small & _is_dear(context, unit, context.design_problem.cost_gradient(unit), _WIDEST)


def may_be_unresolved(context: SolveContext, unit: Tensor) -> bool:
    """A quick test by the cost alone, for a design that has not been analysed."""
    return bool(_is_on_new_bound(context, unit).any() or generous_ranges(context, unit).any())


def _too_wide(
    context: SolveContext, unit: Tensor, excess: Tensor, gradients: Tensor, widest: float
) -> tuple[Tensor, Tensor]:
    """Which variables have too wide a range, and the size of each as a share of its range; both (n_design,).

    A variable near zero has no size of its own. The distance over which it changes an index by 1 then stands in.
    """
    design, sizes = context.design_problem, _sizes(context, unit)
    if not (is_small := _is_small(context, unit, widest)).any():
        return is_small, sizes
    gradients = gradients.nan_to_num(0, 0, 0)
    steepest = gradients.abs().amax(0)
    sizes = sizes.maximum(torch.where(steepest > 0, 1 / steepest.clamp(min=TINY), 0.0))
    if design.cost(unit) == 0 and (excess >= _MET).all():  # as at a bound of zero; no relative error can be told
        return torch.zeros_like(is_small), sizes
    # A variable that costs nothing still decides how much of the others is needed.
    prices = design.prices(unit, gradients, excess < 1)[0]
    cost_gradient = design.cost_gradient(unit).abs().maximum(prices @ gradients.abs())
    return is_small & (widest * sizes < 1) & _is_dear(context, unit, cost_gradient, widest), sizes


def narrowed(
    context: SolveContext, unit: Tensor, excess: Tensor, gradients: Tensor, widest: float = _WIDEST
) -> SolveContext | None:
    """The context to go on in, which starts at this design; None if the present one resolves the design.

    `excess` (m,) is beta - target there, and `gradients` (m, n_design) are those of beta. Bounds that an earlier call
    has set are moved outwards where the design lies on them. A range may be `widest` times a variable's size.
    """
    now, stated = context.design_problem.variables, compiled(context.problem).variables
    if (changes := _is_on_new_bound(context, unit)).any():
        kept = torch.full_like(unit, _GROWTH / 2)
    else:
        changes, sizes = _too_wide(context, unit, excess, gradients, widest)
        kept = (_KEPT_SIZES * sizes).clamp(min=_LEAST_KEPT)
    if not changes.any():
        return None
    design, reach = now.from_unit(unit), kept * (now.upper - now.lower)
    lower = (design - reach).maximum(stated.lower).where(changes, now.lower)
    upper = (design + reach).minimum(stated.upper).where(changes, now.upper)
    return context.within(lower, upper, design)


def unresolved_message(context: SolveContext, unit: Tensor, excess: Tensor, gradients: Tensor) -> str:
    """Empty if the range resolves the design."""
    is_unresolved = _is_on_new_bound(context, unit) | _too_wide(context, unit, excess, gradients, _WIDEST)[0]
    pairs = zip(context.design_problem.variables.designs, is_unresolved.tolist(), strict=True)
    if not (names := [repr(name) for name, unresolved in pairs if unresolved]):
        return ""
    return (
        f"The range of {some_of(names)} is too wide for a design of this size, so the design shown is not known "
        "to be safe or to be the cheapest. Narrow the bounds."
    )
