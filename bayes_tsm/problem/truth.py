"""Conditions written where a margin is expected. False counts as 0, and 0 >= 0, so they would always hold."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import tensor

ADVICE = (
    "Return a number: a constraint h <= 2 * b is written 2 * b - h, one for each condition, "
    "and h == 2 * b goes into equalities as h - 2 * b"
)


class TruthValueError(ProblemError):
    """Unlike a breakdown at a singular point, it is never passed over."""


def is_truth_value(value: Any) -> bool:
    return value.dtype == torch.bool if isinstance(value, Tensor) else np.asarray(value).dtype == np.bool_


def is_indicator(values: Tensor) -> bool:
    """Whether values (n,) at scattered designs are exactly 0 at some and negative at none, like float(h < b)."""
    return bool((values == 0).any() and not (values < 0).any())


def is_flag(values: Tensor) -> bool:
    """Whether the values that are not NaN are 0 and one positive number, and no others."""
    return is_indicator(values) and len(values[~values.isnan()].unique()) == 2


def joins_margins(function: Callable[..., Any], points: Iterable[Mapping[str, Any]]) -> bool:
    """Whether it takes a number of either sign as a truth value, as `(2 * b - h) and (h - 10)` does.

    That returns one of the two margins and drops the other. The inputs are passed as subclasses that tell.
    """
    signs: set[bool] = set()

    def tested(number: Any) -> bool:
        value = number.item()
        if isinstance(value, float) and value:
            signs.add(value > 0)
        return bool(value)

    array, torch_tensor = (type("Watched", (kind,), {"__bool__": tested}) for kind in (np.ndarray, Tensor))
    kinds: list[Callable[[Any], Any]] = [
        lambda x: np.asarray(x).view(array),
        lambda x: tensor(x).as_subclass(torch_tensor),
    ]
    for point in points:
        for watched in kinds:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it may not take this kind
                function(**{name: watched(value) for name, value in point.items()})
                break
    return len(signs) == 2
