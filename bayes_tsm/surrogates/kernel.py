"""The anisotropic Matern 5/2 kernel."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import torch
from torch import Tensor

from bayes_tsm.numerics import DTYPE


def stretched(z: Tensor, lengthscale: Tensor) -> Tensor:
    """Points (..., m, d) in units where the kernel's argument is the plain distance; lengthscale (..., d)."""
    return z * (math.sqrt(5) / lengthscale.unsqueeze(-2))


def distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., m, d) and (..., n, d) -> (..., m, n). The floor keeps the gradient finite where points coincide."""
    a_squared, b_squared = (a * a).sum(-1, keepdim=True), (b * b).sum(-1, keepdim=True)
    # One product gives |a|^2 - 2 a'b + |b|^2, where sums would each take a pass over the whole matrix.
    left = torch.cat([a, a_squared, torch.ones_like(a_squared)], -1)
    return (left @ torch.cat([-2 * b, torch.ones_like(b_squared), b_squared], -1).mT).clamp_(min=1e-30).sqrt_()


def matern(r: Tensor) -> Tensor:
    """(1 + r + r^2 / 3) exp(-r), with r = sqrt(5) |z - z'| / lengthscale."""
    if r.requires_grad:
        return torch.addcmul(r + 1, r, r, value=1 / 3) * torch.exp(-r)
    return (r + 1).addcmul_(r, r, value=1 / 3).mul_(r.neg().exp_())


class Matern52(gpytorch.kernels.MaternKernel):
    """GPyTorch's kernel, with a leaner `forward` that also has second derivatives in its inputs."""

    def __init__(self, lengthscale: Tensor) -> None:
        super().__init__(nu=2.5, ard_num_dims=len(lengthscale))
        self.to(DTYPE)
        self.lengthscale = lengthscale

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return super().forward(x1, x2, diag=True, **params)
        lengthscale = self.lengthscale[0]
        return matern(distances(stretched(x1, lengthscale), stretched(x2, lengthscale)))
