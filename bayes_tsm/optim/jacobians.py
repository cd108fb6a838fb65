"""The gradients of many outputs from one backward pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def in_one_pass(function: Callable[[Tensor], Tensor], x: Tensor, outputs: int) -> Sequence[Tensor]:
    """The `outputs` (b,) at x (b, n), whose rows are independent, as the rows of `function`'s result.

    It is given a copy of x for each output, (outputs, b, n), or one for all. An output must read only its own copy: the
    gradient of their sum is then the whole Jacobian, which is taken once, when the first output is differentiated.
    """
    if outputs == 1 or not (x.requires_grad and torch.is_grad_enabled()):
        return function(x[None]).unbind()
    return _OnePass.apply(function, x, outputs)


class _OnePass(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Callable[[Tensor], Tensor], x: Tensor, outputs: int) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            context.copies = x.detach().repeat(outputs, 1, 1).requires_grad_()
            context.values, context.jacobian = function(context.copies), None
        context.set_materialize_grads(False)
        return context.values.detach().unbind()

    @staticmethod
    @once_differentiable
    def backward(context: Any, *upstream: Tensor | None) -> tuple[None, Tensor | None, None]:
        if context.jacobian is None:
            (context.jacobian,) = torch.autograd.grad(context.values, context.copies, torch.ones_like(context.values))
        parts = [context.jacobian[i] * own[:, None] for i, own in enumerate(upstream) if own is not None]
        return None, sum(parts[1:], parts[0]) if parts else None, None
