"""The prior correlation of a batch of b processes, each with n training points."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Protocol

import gpytorch
import torch
from torch import Tensor

from bayes_tsm.numerics import TINY, tensor
from bayes_tsm.surrogates.kernel import CURVATURE, distances, matern, roots, stretched

_LARGE_MATRIX = 2**13  # entries; from there on one process at a time stays in the cache, and all together do not


class Correlation(Protocol):
    """Points z may have 1 in place of b."""

    gram: Tensor  # (b, n, n)

    def to_training(self, z: Tensor) -> Tensor:
        """(b, m, d) -> (b, m, n)."""

    def summed(self, z1: Tensor, z2: Tensor, amplitudes: Tensor) -> Tensor:
        """(b, ..., m1, d) and (b, ..., m2, d) -> (..., m1, m2): over the processes, with their amplitudes (b,)."""

    def diagonal(self, z: Tensor) -> Tensor | float:
        """(b, m, d) -> (b, m)."""


class KernelCorrelation:
    """kernel(z / stretch) / amplitude for any GPyTorch kernel, on training points z (b, n, d) with stretch (b, d).

    `amplitude` is the first member's mean variance there.
    """

    def __init__(self, z: Tensor, kernel: gpytorch.kernels.Kernel, stretch: Tensor) -> None:
        self._kernel, self._stretch, self._z = kernel, stretch, z
        covariance = self._covariance(z, z)
        self.amplitude = covariance[0].diagonal().mean().clamp(min=TINY)
        self.gram = covariance / self.amplitude

    def _stretched(self, z: Tensor) -> Tensor:
        return z / _for_points(self._stretch, z)[..., None, :]

    def _covariance(self, z1: Tensor, z2: Tensor) -> Tensor:
        return self._kernel(self._stretched(z1), self._stretched(z2)).to_dense()

    def to_training(self, z: Tensor) -> Tensor:
        return self._covariance(z, self._z) / self.amplitude

    def summed(self, z1: Tensor, z2: Tensor, amplitudes: Tensor) -> Tensor:
        return torch.tensordot(amplitudes / self.amplitude, self._covariance(z1, z2), 1)

    def diagonal(self, z: Tensor) -> Tensor:
        return self._kernel(self._stretched(z), diag=True) / self.amplitude


class MaternCorrelation:
    """The same for Matern kernels with lengthscale (b, d) and curvature (b,), without a module's overhead."""

    def __init__(self, z: Tensor, lengthscale: Tensor, curvature: Tensor | float = CURVATURE[2.5]) -> None:
        if isinstance(curvature, Tensor) and (curvature == curvature[0]).all():
            curvature = float(curvature[0])
        self.lengthscale, self.curvature = lengthscale, curvature
        self.points = stretched(z, lengthscale)
        self.distance = torch.cdist(self.points, self.points, compute_mode="donot_use_mm_for_euclid_dist")
        self.gram = matern(self.distance, curvature)

    @cached_property
    def _quadratic(self) -> tuple[Tensor, Tensor]:
        """The squared distances to the training points are the first plus [z, z^2] times the second."""
        stretch, points = math.sqrt(5) / self.lengthscale[..., None], self.points.mT
        return points.square().sum(-2, True), torch.cat([-2 * stretch * points, stretch.square().expand_as(points)], 1)

    def to_training(self, z: Tensor) -> Tensor:
        constant, factors = self._quadratic
        squares = torch.baddbmm(constant, torch.cat([z, z * z], -1).expand(len(factors), -1, -1), factors)
        return matern(roots(squares), self.curvature)

    @cached_property
    def _first(self) -> tuple[Tensor, Tensor, float]:
        curvature = self.curvature[0] if isinstance(self.curvature, Tensor) else self.curvature
        return self._quadratic[0][0], self._quadratic[1][0], float(curvature)

    def first_to_training(self, z: Tensor) -> Tensor:
        """(m, d) -> (m, n), of the first process alone."""
        constant, factors, curvature = self._first
        return matern(roots(torch.addmm(constant, torch.cat([z, z * z], -1), factors)), curvature)

    def summed(self, z1: Tensor, z2: Tensor, amplitudes: Tensor) -> Tensor:
        first, second = (stretched(z, _for_points(self.lengthscale, z)) for z in (z1, z2))
        if first[0, ..., 0].numel() * second.shape[-2] < _LARGE_MATRIX:
            return torch.tensordot(amplitudes, matern(distances(first, second), self.curvature), 1)
        members = zip(
            first, second, tensor(self.curvature).expand(len(first)).tolist(), amplitudes.tolist(), strict=True
        )
        total = first.new_zeros(())
        for a, b, curvature, amplitude in members:
            if amplitude:
                total = total.add(matern(distances(a, b), curvature), alpha=amplitude)
        return total

    def diagonal(self, z: Tensor) -> float:
        return 1.0


def _for_points(by_member: Tensor, z: Tensor) -> Tensor:
    """(b, d) -> (b, 1, ..., d), with the batch dimensions of z (b, ..., m, d)."""
    return by_member.reshape(len(by_member), *[1] * (z.ndim - 3), -1)
