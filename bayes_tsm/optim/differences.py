"""Autograd for black boxes, by finite differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bayes_tsm.numerics import DTYPE

BlackBox = Callable[[Tensor], Tensor]
"""Points (b, n) in the unit box -> values (b, m)."""

Stepped = Callable[[Tensor, Tensor], Tensor]
"""Points (b, n) and the ends of a step from each (b, n) -> the ends to take instead."""

FORMULA_STEP = 1e-6  # in the unit box; balances rounding against curvature
MODEL_STEP = 1e-3  # a solver rounds its output and remeshes, which a short step would read as slope
_UNSEEN = 0.01  # of the longest step; along a direction in which the steps differ by less, they show only curvature


def differenced(function: BlackBox, x: Tensor, step: float, stepped: Stepped | None = None) -> Tensor:
    """`function(x)` with a gradient by central differences, one-sided at the faces of the unit box.

    The 2 n further points of each row are evaluated once, and only if a gradient is asked for. Where `stepped` moves
    some of them, the gradient is fitted to the steps that were taken.
    """
    return _Differenced.apply(x, function, step, stepped)


def fitted_slopes(steps: Tensor, rises: Tensor) -> Tensor:
    """The Jacobian (..., n, m) that fits the `rises` (..., j, m) over the `steps` (..., j, n).

    It is zero in a direction that no step takes, as across an equality. A constrained optimum does not depend on that.
    """
    return torch.linalg.pinv(steps, rtol=_UNSEEN) @ rises


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, function: BlackBox, step: float, stepped: Stepped | None) -> Tensor:
        context.x, context.function, context.step, context.jacobian = x.detach(), function, step, None
        values = function(x.detach())
        context.stepped, context.values = stepped, values.clone()
        return values

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, None, None, None]:
        if context.jacobian is None:
            batch, n = context.x.shape
            offsets = context.step * torch.eye(n, dtype=DTYPE)
            points = (context.x[:, None] + torch.stack([offsets, -offsets])[:, None]).clamp(0, 1)
            centres, taken = context.x[:, None].expand_as(points), points
            if context.stepped is not None:
                taken = context.stepped(centres.reshape(-1, n), points.reshape(-1, n)).reshape(points.shape)
            values = context.function(taken.reshape(-1, n)).reshape(2, batch, n, -1)
            context.jacobian = (values[0] - values[1]) / (points[0] - points[1]).sum(-1, keepdim=True)
            if (is_moved := (taken != points).any(0).flatten(1).any(-1)).any():
                steps, rises = (torch.cat([*part], 1) for part in (taken - centres, values - context.values[:, None]))
                context.jacobian[is_moved] = fitted_slopes(steps[is_moved], rises[is_moved])
        return (context.jacobian @ upstream[0][..., None])[..., 0], None, None, None
