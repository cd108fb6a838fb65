"""The posterior that a Kriging's modules give, factorized once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import gpytorch
import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import DTYPE, TINY, tensor
from bayes_tsm.surrogates.base import Surrogate, in_chunks
from bayes_tsm.surrogates.basis import PCEMean
from bayes_tsm.surrogates.correlation import Correlation, KernelCorrelation, MaternCorrelation
from bayes_tsm.surrogates.evidence import EXACT
from bayes_tsm.surrogates.kernel import CURVATURE, Matern, stretch_ratio
from bayes_tsm.surrogates.members import Members, Regression
from bayes_tsm.surrogates.predictor import Predictor
from bayes_tsm.surrogates.scaling import InputScale, Warp
from bayes_tsm.surrogates.universal import UniversalKriging


@dataclass(frozen=True)
class Modules:
    mean: gpytorch.means.Mean
    kernel: gpytorch.kernels.Kernel
    noise: Tensor  # the likelihood's, (1,) or (n,)

    @cached_property
    def matern(self) -> Matern | None:
        """The package's own kernel, if that is all there is beneath an output scale."""
        is_scaled = type(self.kernel) is gpytorch.kernels.ScaleKernel and self.kernel.active_dims is None
        base = self.kernel.base_kernel if is_scaled else None
        return base if type(base) is Matern and base.nu in CURVATURE else None


class Mixture(Surrogate):
    """With the mean module m, the kernel k and the likelihood's noise N, on points x (n, d) with values y (n,):

        mean(x) = m(x) + k(x, X) (k(X, X) + N)^-1 (y - m(X))
        cov(x1, x2) = sum_k weight_k [cov_k(x1, x2) + (mean_k - mean)(x1) (mean_k - mean)(x2)]

    cov_k is that of universal Kriging. A further member's length scales, nugget and variance keep their fitted
    relation to the leader's, so all follow the modules.
    """

    def __init__(
        self, x: Tensor, y: Tensor, bounds: Tensor, warp: Warp | None, members: Members, modules: Modules
    ) -> None:
        super().__init__()
        self._warp, self.weights, self.parts = warp, members.weight, modules
        self.scale = InputScale(bounds, bool(members.logarithmic[0]))
        self._points, self.has_pce = self.scale(x), type(modules.mean) is PCEMean
        self._trend = modules.mean.forward if self.has_pce else modules.mean.__call__
        self._leftover = y - self._trend(self._points)

        own = modules.mean.exponents if self.has_pce else members.exponents[:0]
        exponents, used, self._columns = _joined(own, members)
        self.regression = Regression(bounds, members.logarithmic, exponents)
        z, regressors = self.regression(x)
        correlation, self._amplitude = _correlation(z.expand(len(used), -1, -1), members, modules)
        self.offset = y.median()  # every further trend has a constant, so centring changes only the rounding
        values = torch.cat([self._leftover[None], (y - self.offset).expand(len(used) - 1, -1)])
        nuggets = _nuggets(members.nugget, modules.noise / self._amplitude)
        self.system = UniversalKriging(correlation, values, regressors * used[:, None], nuggets)
        self.residual_weights = torch.cholesky_solve(self._leftover[:, None], self.system.cholesky[0])[:, 0]
        self.degrees_of_freedom = float(1 / (members.weight / self.system.degrees_of_freedom).sum())
        fitted = self.system.variance.clamp(min=EXACT * float(y.var()))  # a ratio of roundings could be anything
        self._variances = self._amplitude * (fitted / fitted[0])
        unexplained = torch.cat([self._leftover.square(), self._variances]).max()
        self.is_exact = bool(unexplained <= EXACT * y.var())
        """The trend alone reproduces the data, so the process is rounding."""
        self.prior_variance = float(self.weights @ self._variances)

    @cached_property
    def predictor(self) -> Predictor:
        """Its means are less the offset, and the leader's lacks a mean module that is no PCE."""
        with torch.no_grad():
            predictor = Predictor.of(self.system)
            predictor.by_correlation[0, :, 0], coefficients = self.residual_weights, predictor.by_trend[0, :, 0].zero_()
            if self.has_pce:
                coefficients.index_add_(0, self._columns, tensor(self.parts.mean.coefficients))
            coefficients[0] -= self.offset
        return replace(predictor, variance=self._variances)

    def _checked(self, x: Tensor) -> Tensor:
        x, inputs = tensor(x), self._points.shape[-1]
        if x.shape[-1] != inputs:
            raise ProblemError(f"the surrogate has {inputs} inputs, but the points have {x.shape[-1]}")
        return x

    def _mean(self, rows: Tensor) -> Tensor:
        trend = self._trend(z := self.scale(rows))
        if self.is_exact:
            return trend
        if isinstance(correlation := self.system.correlation, MaternCorrelation):
            return torch.addmv(trend, correlation.first_to_training(z), self.residual_weights)
        return trend + self.parts.kernel(z, self._points).to_dense() @ self.residual_weights / self._amplitude

    def predict_mean(self, x: Tensor) -> Tensor:
        return in_chunks(self._mean, self._checked(x), len(self._points))

    def _leading(self, means: Tensor, x: Tensor) -> Tensor:
        return means[0] if self.has_pce else means[0] + self._trend(self.scale(x))

    def _errors(self, means: Tensor, x: Tensor) -> Tensor:
        """(b, ...): each member's mean less the leader's."""
        if self.has_pce:
            return means - means[0]
        return torch.cat([0 * means[:1], means[1:] - self._leading(means, x)])

    def _moments(self, rows: Tensor) -> Tensor:
        means, variances = self.predictor.predict(*self.regression(rows))
        errors = self._errors(means, rows)
        variance = self.weights @ torch.addcmul(variances, errors, errors)
        return torch.stack([self._leading(means, rows) + self.offset, variance], -1)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_exact:
            return (mean := self.predict_mean(x)), torch.full_like(mean, self.prior_variance)
        mean, variance = in_chunks(self._moments, self._checked(x), self.system.y.numel()).unbind(-1)
        return mean, variance

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        is_square, amplitudes = x1 is x2, self.weights * self._variances
        x1, x2 = (self._checked(x).reshape(*[1] * (max(x1.ndim, x2.ndim) - x.ndim), *x.shape) for x in (x1, x2))
        z1, first = self._factors(x1)
        z2, second = (z1, first) if is_square else self._factors(x2)
        sizes = torch.cat([self.weights[:, None], amplitudes[:, None] * self.predictor.signs[1:]], -1).flatten()
        return self.system.correlation.summed(z1, z2, amplitudes) + (first * sizes) @ second.mT

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """At x (..., m, d): each member's scaled points, and (..., m, b (1 + n + p)): its error, then its factors."""
        z, regressors = self.regression(x)
        factors = self.predictor.factors_at(z, regressors)
        joined = torch.cat([self._errors(factors[..., 0], x)[..., None], factors[..., 1:]], -1)
        return z, joined.movedim(0, -2).flatten(-2)

    def noise_variance(self, x: Tensor) -> Tensor:
        return tensor(self.parts.noise).mean().expand(x.shape[:-1])

    def from_margin(self, margin: Tensor) -> Tensor:
        return margin if self._warp is None else self._warp(margin)

    def to_margin(self, value: Tensor) -> Tensor:
        return value if self._warp is None else self._warp.inverse(value)

    def coefficient_errors(self) -> Tensor:
        """What generalized least squares would add to the coefficients of the leader's PCE."""
        return self.system.coefficients[0, self._columns]

    def leave_one_out_errors(self) -> Tensor:
        """(n,): the leader's, (P y)_i / P_ii (Dubrule, 1983)."""
        return self.system.weights[0] / self.system.projection[0].diagonal().clamp(min=TINY)


def _joined(own: Tensor, members: Members) -> tuple[Tensor, Tensor, Tensor]:
    """All terms (p, d) with the constant first, who uses which (b, p), and the places of the leader's `own`."""
    constant = torch.zeros_like(members.exponents[:1])
    exponents, places = torch.cat([constant, own, members.exponents]).unique(dim=0, return_inverse=True)
    used = torch.zeros(len(members.used), len(exponents), dtype=DTYPE)
    used[1:, places[1 + len(own) :]] = members.used[1:].to(DTYPE)
    used[0, places[1 : 1 + len(own)]] = 1
    return exponents, used, places[1 : 1 + len(own)]


def _correlation(z: Tensor, members: Members, modules: Modules) -> tuple[Correlation, Tensor]:
    """And the kernel's variance, by which it was divided."""
    stretch = members.lengthscale / members.lengthscale[0]
    if (own := modules.matern) is None:
        general = KernelCorrelation(z, modules.kernel, stretch)
        return general, general.amplitude
    curvature = tensor([CURVATURE[own.nu if nu == members.nu[0] else nu] for nu in members.nu.tolist()])
    lengthscale = own.lengthscale * stretch / stretch_ratio(own.nu)
    return MaternCorrelation(z, lengthscale, curvature), tensor(modules.kernel.outputscale)


def _nuggets(fitted: Tensor, now: Tensor) -> Tensor:
    """(b, n) or (b, 1). Less noise than the leader was fitted with shrinks all nuggets, and more is added to all."""
    return fitted[:, None] * (now / fitted[0]).clamp(max=1) + (now - fitted[0]).clamp(min=0)
