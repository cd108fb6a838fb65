"""The predictions of a batch of universal Kriging systems, each from two matrix products."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.surrogates.correlation import Correlation
from bayes_tsm.surrogates.universal import UniversalKriging

LEAST_VARIANCE = 1e-15  # of sigma^2; what rounding leaves at a training point


@dataclass(frozen=True)
class Predictor:
    """r' by_correlation + f' by_trend is the mean, then n + p factors. With `signs`, their products are what the data
    add to the prior correlation. Points z (b, m, d) and their regressors f (b, m, p) may have 1 in place of b.
    """

    correlation: Correlation
    by_correlation: Tensor  # (b, n, 1 + n + p)
    by_trend: Tensor  # (b, p, 1 + n + p)
    signs: Tensor  # (1 + n + p,)
    variance: Tensor  # (b,)

    @classmethod
    def of(cls, system: UniversalKriging) -> Predictor:
        (n, p), (by_correlation, by_trend) = system.trend_basis.shape[1:], system.linear_maps()
        return cls(
            system.correlation,
            torch.cat([system.weights[..., None], by_correlation], -1),
            torch.cat([(system.coefficients * system.used)[..., None], by_trend], -1),
            system.y.new_tensor([0.0] + [-1.0] * n + [1.0] * p),
            system.variance,
        )

    def _factors(self, z: Tensor, regressors: Tensor) -> Tensor:
        return (self.correlation.to_training(z) @ self.by_correlation).baddbmm_(
            regressors.expand(len(self.by_trend), -1, -1), self.by_trend
        )

    def predict(self, z: Tensor, regressors: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance, both (b, m)."""
        factors = self._factors(z, regressors)
        relative = (factors * factors) @ self.signs + self.correlation.diagonal(z)
        return factors[..., 0], self.variance[:, None] * relative.clamp(min=LEAST_VARIANCE)

    def factors_at(self, z: Tensor, regressors: Tensor) -> Tensor:
        """(b, ..., m, 1 + n + p) at z (b, ..., m, d)."""
        return self._factors(z.flatten(1, -2), regressors.flatten(1, -2)).unflatten(1, z.shape[1:-1])
