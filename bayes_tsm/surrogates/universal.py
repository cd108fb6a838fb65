"""The linear algebra of universal Kriging, for a batch of models on the same number of points."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from bayes_tsm.numerics import DTYPE, TINY, tensor
from bayes_tsm.surrogates.correlation import Correlation

NUGGET = 1e-12  # of the variance; the least that usually keeps the correlation matrix definite
_NUGGET_GROWTH, _NUGGET_TRIES = 30, 8  # where it does not; the last try is 2% of the variance


class UniversalKriging:
    """y = F gamma + sigma Z, with a flat prior on gamma and correlation R = L L' for Z.

        mean(z) = f'gamma + r'R^-1 (y - F gamma)
        cov(z1, z2) = sigma^2 [k(z1, z2) - r1'R^-1 r2 + t1'(F'R^-1 F)^-1 t2],  t = f - F'R^-1 r

    (Santner, Williams and Notz, The Design and Analysis of Computer Experiments, chapter 4.)

    Shapes: y (b, n); regressors F (b, n, p); nugget (b,), (b, n) or a number, relative to sigma^2. Predictions are of
    the response without the nugget's noise. A column of zeros in F is a term that this member of the batch leaves out.
    """

    def __init__(
        self, correlation: Correlation, y: Tensor, regressors: Tensor, nugget: Tensor | float = NUGGET
    ) -> None:
        self.correlation, self.y = correlation, y
        self.cholesky, self.nugget = _cholesky(correlation.gram, nugget)
        self.used = (regressors != 0).any(-2)
        self.degrees_of_freedom = (y.shape[-1] - self.used.sum(-1)).to(DTYPE)
        padded = torch.cat([self.whiten(regressors), torch.diag_embed((~self.used).to(DTYPE))], -2)
        orthonormal, self.triangle = torch.linalg.qr(padded)
        self.trend_basis = orthonormal[:, : y.shape[-1]]
        self.whitened_y = self.whiten(y[..., None])
        self._along_trend = self.trend_basis.mT @ self.whitened_y
        self._residual = self.whitened_y - self.trend_basis @ self._along_trend
        self.residual_squares = self._residual.square().sum((-2, -1)).clamp(min=TINY)
        self.variance = self.residual_squares / self.degrees_of_freedom

    def whiten(self, columns: Tensor) -> Tensor:
        """L^-1 columns, (b, n, k)."""
        return solve_triangular(self.cholesky, columns, upper=False)

    @cached_property
    def coefficients(self) -> Tensor:
        """gamma (b, p), by generalized least squares."""
        return solve_triangular(self.triangle, self._along_trend, upper=True)[..., 0]

    @cached_property
    def weights(self) -> Tensor:
        """R^-1 (y - F gamma), (b, n)."""
        return solve_triangular(self.cholesky.mT, self._residual, upper=True)[..., 0]

    @cached_property
    def log_root_determinant(self) -> Tensor:
        """ln|R| / 2, (b,)."""
        return self.cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    @cached_property
    def restricted_log_likelihood(self) -> Tensor:
        """With gamma and sigma integrated out, up to a constant; (b,)."""
        trend = self.triangle.diagonal(dim1=-2, dim2=-1).abs().clamp(min=TINY).log().sum(-1)
        return -0.5 * self.degrees_of_freedom * self.residual_squares.log() - self.log_root_determinant - trend

    @cached_property
    def _inverse_factors(self) -> tuple[Tensor, Tensor]:
        inverse = self.whiten(torch.eye(self.y.shape[-1], dtype=DTYPE).expand_as(self.cholesky))
        return inverse, inverse.mT @ self.trend_basis

    @cached_property
    def projection(self) -> Tensor:
        """P = R^-1 - R^-1 F (F'R^-1 F)^-1 F'R^-1, (b, n, n)."""
        trend = solve_triangular(self.cholesky.mT, self.trend_basis, upper=True)
        return torch.cholesky_inverse(self.cholesky).baddbmm_(trend, trend.mT, alpha=-1)

    def nested_leave_one_out(self) -> Tensor:
        """Leave-one-out errors (b, n, p) of the trends made of the first 1, ..., p terms.

        Each is (P y)_i / P_ii (Dubrule, 1983), and each further term changes P by rank one.
        """
        inverse, trend = self._inverse_factors
        numerator = inverse.mT @ self.whitened_y - (trend * self._along_trend.mT).cumsum(-1)
        return numerator / (inverse.square().sum(-2)[..., None] - trend.square().cumsum(-1)).clamp(min=TINY)

    def linear_maps(self) -> tuple[Tensor, Tensor]:
        """A (b, n, n + p) and B (b, p, n + p). The first n columns of r'A + f'B are L^-1 r, and the inner products of
        the other p are the trend's term in the covariance.
        """
        inverse, along = self._inverse_factors
        identity = torch.diag_embed(self.used.to(DTYPE))
        trend = identity @ solve_triangular(self.triangle, identity, upper=True)
        return torch.cat([inverse.mT, -along], -1), torch.cat([torch.zeros_like(along.mT), trend], -1)


def _cholesky(correlation: Tensor, nugget: Tensor | float) -> tuple[Tensor, Tensor]:
    """The factor and the mean nugget (b,), raised where rounding has made the matrix indefinite."""
    nuggets = tensor(nugget)
    nuggets = (nuggets if nuggets.ndim == 2 else nuggets.reshape(-1, 1)).expand(correlation.shape[:2])
    for _ in range(_NUGGET_TRIES):
        factor, failed = torch.linalg.cholesky_ex(correlation + torch.diag_embed(nuggets))
        if not failed.any():
            return factor, nuggets.mean(-1)
        nuggets = torch.where(failed[:, None] > 0, (_NUGGET_GROWTH * nuggets).clamp(min=NUGGET), nuggets)
    raise torch.linalg.LinAlgError("the correlation matrix is not positive definite")
