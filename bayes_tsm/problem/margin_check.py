"""The check that a cheap constraint is a margin, and not a condition that is written as a number."""

from __future__ import annotations

import torch
from torch import Tensor

from bayes_tsm.numerics import sobol
from bayes_tsm.problem.formula import Formula
from bayes_tsm.problem.truth import ADVICE, TruthValueError, is_flag, is_indicator
from bayes_tsm.variables.variables import Variables

_CHECKED_DESIGNS = 128  # scattered ones, and as many near corners
_NEAR_CORNER = 0.02  # in the unit box; on a bound itself, an honest margin is often exactly zero
_MOST_COMBINATIONS = 1024  # of entries that are all checked
_BEYOND_ENTRIES = 0.5  # of their range, to each side; a margin that is 0 at the first entry is negative before it


def check_margin(formula: Formula, variables: Variables, is_equality: bool) -> None:
    """Refuse a condition in disguise."""
    scattered = sobol(_CHECKED_DESIGNS, len(variables.designs), 0)
    unit = torch.cat([scattered, torch.lerp(scattered.round(), scattered, _NEAR_CORNER)])
    designs = variables.from_unit(unit)
    if variables.discrete.listed[formula.design_columns].any():
        is_condition = _is_condition_on_entries(formula, variables, unit, is_equality)
    else:
        is_condition = is_indicator(formula(designs, strict=False))
    if is_condition and formula.design_columns:
        raise TruthValueError(
            f"{formula.label} is exactly 0 over part of the design range and never negative, "
            f"like a truth value, so it does not say how far a design is from meeting it. {ADVICE}"
        )
    if formula.joins_margins(designs):
        raise TruthValueError(f"{formula.label} takes a margin as a truth value, as `and` and `or` do. {ADVICE}")


def _is_condition_on_entries(formula: Formula, variables: Variables, unit: Tensor, is_equality: bool) -> bool:
    """An honest margin, too, may be exactly 0 at some entries and negative at none. But it changes gradually between
    and beyond them, so a formula in doubt is evaluated there. One that looks its entries up is judged on those alone.
    """
    discrete = variables.discrete
    entries = torch.cat([unit, discrete.spread(unit)])
    if discrete.combinations <= _MOST_COMBINATIONS:
        entries = torch.cat([entries, discrete.all_from(unit[0])])
    if not is_indicator(values := formula(variables.from_unit(entries), strict=False)):
        return False
    stretched = torch.where(discrete.listed, unit + _BEYOND_ENTRIES * (2 * unit - 1), unit)
    between = formula(torch.lerp(variables.lower, variables.upper, stretched), strict=False)
    # A clipped equality on entries is met like any other, since no slope is needed to find them.
    return is_flag(torch.cat([values, between])) or (is_indicator(between) and not is_equality)
