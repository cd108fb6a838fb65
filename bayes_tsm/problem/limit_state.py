"""A response, its safe range and its reliability target."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.checks import finite, is_number
from bayes_tsm.errors import ProblemError
from bayes_tsm.models.model import Model, Output
from bayes_tsm.numerics import beta_of, tensor

Bound = Any  # a number, None, or an array that broadcasts to the response


class Targeted:
    """May have a reliability target, stated in one of three ways."""

    beta: float | None
    pf: float | None
    reliability: float | None


@dataclass(frozen=True)
class LimitState(Targeted):
    """Safe while lower <= response <= upper; with no bound, while response >= 0.

    `response` is a function, a `Model` or `model["output"]`. The target is one of `beta`, `pf` = Phi(-beta)
    and `reliability` = 1 - pf; `solve` needs one, and `assess` does not. `Problem` checks the values, because it
    knows the limit state's name.

    A response may be an array of any shape, which fails when any of its entries is out of bounds. A bound is then a
    number, or an array that broadcasts to that shape. An infinite bound is no bound, and an entry that has none may
    be NaN. The length of an axis may differ from call to call if the bounds are the same all along it.
    """

    response: Callable[..., Any] | Model | Output
    _: KW_ONLY
    lower: Bound = None
    upper: Bound = None
    beta: float | None = None
    pf: float | None = None
    reliability: float | None = None

    def __post_init__(self) -> None:
        for name in ("lower", "upper"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))
        # With no bound at all the response must not be negative, so an open side becomes None only beside another.
        if is_number(self.lower) and self.lower == -math.inf and self.upper is not None:
            object.__setattr__(self, "lower", None)
        if is_number(self.upper) and self.upper == math.inf and self.lower is not None:
            object.__setattr__(self, "upper", None)


def _frozen(bound: Bound) -> Bound:
    """An array as nested tuples."""
    if getattr(bound, "ndim", None):
        bound = bound.to_numpy().tolist() if hasattr(bound, "to_numpy") else bound.tolist()
    return tuple(map(_frozen, bound)) if isinstance(bound, list | tuple) else bound


def target_of(state: Targeted) -> float | None:
    """The target as an index, if there is one."""
    targets = {"beta": state.beta, "pf": state.pf, "reliability": state.reliability}
    given = {name: finite(name, value) for name, value in targets.items() if value is not None}
    if not given:
        return None
    if len(given) > 1:
        raise ProblemError(f"give exactly one target out of beta, pf and reliability, not {' and '.join(given)}")
    ((name, value),) = given.items()
    if name == "beta":
        if value < 0:
            raise ProblemError(f"beta must not be negative, but is {value:g}")
        return value
    if name == "pf":
        if not 0 < value <= 0.5:
            raise ProblemError(f"pf is a probability of failure above 0 and at most 0.5, not {value:g}")
        return beta_of(value)
    if not 0.5 <= value < 1:
        raise ProblemError(f"reliability is a probability of at least 0.5 and below 1, not {value:g}")
    return beta_of(1 - value)


def check_bounds(state: LimitState) -> None:
    for name, bound in {"lower": state.lower, "upper": state.upper}.items():
        if bound is not None and _shape(bound) is None:
            raise ProblemError(
                f"{name} must be a finite number, an infinite one for no bound, or an array of them, not {bound!r:.60}"
            )
    try:
        shape_of_bounds(state)
    except ValueError:
        shapes = [tuple(bound.shape) for bound in bounds_of(state)]
        if len(shapes[0]) == len(shapes[1]) == 1:
            raise ProblemError(f"lower and upper differ in length: {min(shapes)[0]} and {max(shapes)[0]}") from None
        raise ProblemError(f"lower and upper have shapes that do not broadcast: {shapes[0]} and {shapes[1]}") from None
    lower, upper = (bound.reshape(-1) for bound in torch.broadcast_tensors(*bounds_of(state)))
    if (crossed := lower >= upper).any():
        raise ProblemError(f"lower ({lower[crossed][0]:g}) must be below upper ({upper[crossed][0]:g})")
    if not (lower.isfinite() | upper.isfinite()).any():
        raise ProblemError("all its bounds are infinite, so it cannot fail")


def _shape(bound: Bound) -> tuple[int, ...] | None:
    """None if it is no number and no array of numbers."""
    if not isinstance(bound, tuple):
        return () if is_number(bound) and not math.isnan(bound) else None
    shapes = set(map(_shape, bound))
    if len(shapes) != 1 or (inner := shapes.pop()) is None:
        return None
    return (len(bound), *inner)


def shape_of_bounds(state: LimitState) -> tuple[int, ...]:
    shapes: list[list[int]] = []
    for bound in (state.lower, state.upper):
        shapes.append([])
        while isinstance(bound, tuple):
            shapes[-1].append(len(bound))
            bound = bound[0]
    return np.broadcast_shapes(*shapes)


def bounds_of(state: LimitState, shape: tuple[int, ...] | None = None) -> tuple[Tensor, Tensor]:
    """Infinite where there is none. For a response of some `shape` they are flat: one number, or one for each entry."""
    unstated = 0.0 if state.upper is None else -math.inf
    lower = tensor(unstated if state.lower is None else state.lower)
    upper = tensor(math.inf if state.upper is None else state.upper)
    if shape is None or not (lower.ndim or upper.ndim):
        return lower, upper
    if lower.numel() == upper.numel() == 1:
        lower, upper = lower.reshape(()), upper.reshape(())
    return lower.expand(shape).reshape(-1), upper.expand(shape).reshape(-1)


def margin_of(state: LimitState, response: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """Negative exactly where the response (..., m) or (...) fails. Its m entries are an array of `shape`.

    With two bounds it is (r - lower)(upper - r) / (upper - lower): the distance near either bound, without
    the kink that would trouble surrogates and optimizers.
    """
    lower, upper = bounds_of(state, shape_of_bounds(state) if shape is None else shape)
    if state.upper is None:
        return response - lower
    if state.lower is None:
        return upper - response
    above, below = response - lower, upper - response
    return torch.where((upper - lower).isfinite(), above * below / (upper - lower), above.minimum(below))
