"""The posterior of the kernel's length scales and nugget: its mode and its curvature.

The parameters theta (b, d) are ln(lengthscale). With a `Roughness`, ln(nugget) is one more column.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.numerics import DTYPE, LOG2_E, tensor
from bayes_tsm.surrogates.correlation import MaternCorrelation
from bayes_tsm.surrogates.kernel import PRIOR_STD, prior_mean
from bayes_tsm.surrogates.universal import NUGGET, UniversalKriging

LOG_BOUNDS = (math.log(0.01), math.log(100.0))  # on [-1, 1]: from all but white to all but inert
# Of ln(nugget). It is relative to the process variance, which long length scales make huge and a good trend tiny.
NUGGET_MEAN, _NUGGET_STD, _NUGGET_BOUNDS = -5.0, 4.0, (-20.0, 7.0)
_NEGLIGIBLE_GAIN = 0.05  # in log posterior; far less than tells two hypotheses apart
_LONGEST_STEP = 1.5  # in ln(lengthscale); the quadratic model holds no further
_GROWTH, _SHRINKAGE = 1.5, 3  # factors on the step's limit after a gain and after a loss
_MOST_INFORMATION = 1e6  # a precision; more is rounding in a nearly exact fit


@dataclass(frozen=True)
class Roughness:
    """For each member of a batch: whether its nugget counts, and its kernel's curvature; both (b,)."""

    noisy: Tensor
    curvature: Tensor

    def system(self, z: Tensor, y: Tensor, regressors: Tensor, theta: Tensor) -> UniversalKriging:
        nugget = torch.where(self.noisy, theta[:, -1].exp(), NUGGET)
        return UniversalKriging(MaternCorrelation(z, theta[:, :-1].exp(), self.curvature), y, regressors, nugget)


@dataclass(frozen=True)
class Prior:
    """Independent normals on theta, cut off at `lower` and `upper`."""

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def on(cls, dimension: int, with_nugget: bool) -> Prior:
        rows = [(prior_mean(dimension), PRIOR_STD, *LOG_BOUNDS)] * dimension
        return cls(*tensor(rows + [(NUGGET_MEAN, _NUGGET_STD, *_NUGGET_BOUNDS)] * with_nugget).T)

    def log_density(self, theta: Tensor) -> Tensor:
        """Without the factors sqrt(2 pi), which Laplace's method cancels."""
        return -0.5 * ((theta - self.mean) / self.std).square().sum(-1) - self.std.log().sum()

    def clamped(self, theta: Tensor) -> Tensor:
        return theta.clamp(self.lower, self.upper)


@dataclass(frozen=True)
class LengthscaleFit:
    log_lengthscale: Tensor  # theta
    precision: Tensor  # of the Laplace approximation
    log_posterior: Tensor  # (b,)


def log_posterior(
    z: Tensor, y: Tensor, regressors: Tensor, theta: Tensor, nugget: Roughness | float = NUGGET
) -> tuple[Tensor, Tensor, Tensor]:
    """The value (b,), the gradient (b, t) and the precision (b, t, t) at theta (b, t)."""
    prior = Prior.on(z.shape[-1], isinstance(nugget, Roughness))
    if isinstance(nugget, Roughness):
        system = nugget.system(z, y, regressors, theta)
        score, information = _score_and_information(system, system.nugget * nugget.noisy)
    else:
        system = UniversalKriging(MaternCorrelation(z, theta.exp()), y, regressors, nugget)
        score, information = _score_and_information(system, None)
    score = score - (theta - prior.mean) / prior.std**2
    return system.restricted_log_likelihood + prior.log_density(theta), score, information + torch.diag(prior.std**-2)


def fit_lengthscales(
    z: Tensor, y: Tensor, regressors: Tensor, start: Tensor, iterations: int, nugget: Roughness | float = NUGGET
) -> LengthscaleFit:
    """Maximize the restricted likelihood times the prior, for each member of a batch (see `UniversalKriging`).

    Newton steps with the average information matrix (Gilmour, Thompson and Cullis, 1995) need a handful of
    factorizations where gradient descent needs dozens, and the matrix is the Laplace precision as well.
    """
    evaluate = partial(log_posterior, z, y, regressors, nugget=nugget)
    prior = Prior.on(z.shape[-1], isinstance(nugget, Roughness))
    theta = prior.clamped(start)
    value, score, precision = evaluate(theta)
    reach = torch.ones_like(value)
    for _ in range(iterations):
        free = ~((theta >= prior.upper) & (score > 0) | (theta <= prior.lower) & (score < 0))
        reduced = precision * free[:, None] * free[..., None] + torch.diag_embed((~free).to(DTYPE))
        step = torch.linalg.solve(reduced, score * free)
        step = step * (reach / step.abs().amax(-1).clamp(min=1e-12)).clamp(max=1)[:, None]
        if ((step * score).sum(-1) < _NEGLIGIBLE_GAIN).all():
            break
        trial = prior.clamped(theta + step)
        trial_value, trial_score, trial_precision = evaluate(trial)
        better = trial_value > value
        reach = torch.where(better, (_GROWTH * reach).clamp(max=_LONGEST_STEP), step.abs().amax(-1) / _SHRINKAGE)
        theta, score = torch.where(better[:, None], trial, theta), torch.where(better[:, None], trial_score, score)
        precision = torch.where(better[:, None, None], trial_precision, precision)
        value = torch.where(better, trial_value, value)
    return LengthscaleFit(theta, precision, value)


def _score_and_information(system: UniversalKriging, nugget: Tensor | None) -> tuple[Tensor, Tensor]:
    """In theta = ln(lengthscale), where dR_ij / dtheta_k = G_ij (a_ik - a_jk)^2 for stretched points a.

    With `nugget` (b,) also in its logarithm, where dR = nugget I.
    """
    correlation = system.correlation
    assert isinstance(correlation, MaternCorrelation)
    a, r = correlation.points, correlation.distance
    curvature = tensor(correlation.curvature).reshape(-1, 1, 1)
    slope = (1 - 2 * curvature + curvature * r) * torch.exp2(-LOG2_E * r)  # G
    weights = system.weights[..., None] / system.variance.sqrt()[:, None, None]
    traced = slope * system.projection
    trace = 2 * (a * a * traced.sum(-1, keepdim=True) - a * (traced @ a)).sum(-2)
    pushed = a * a * (slope @ weights) - 2 * a * (slope @ (weights * a)) + slope @ (weights * a * a)  # dR weights
    if nugget is not None:
        own_trace = nugget * system.projection.diagonal(dim1=-2, dim2=-1).sum(-1)
        trace = torch.cat([trace, own_trace[:, None]], -1)
        pushed = torch.cat([pushed, nugget[:, None, None] * weights], -1)
    fit = (weights * pushed).sum(-2)
    whitened = system.whiten(pushed)
    whitened = whitened - system.trend_basis @ (system.trend_basis.mT @ whitened)
    shared_with_sigma = fit[..., None] * fit[:, None] / system.degrees_of_freedom[:, None, None]
    eigenvalues, vectors = torch.linalg.eigh(((whitened.mT @ whitened - shared_with_sigma) / 2).nan_to_num(0, 0, 0))
    information = vectors * eigenvalues.clamp(0, _MOST_INFORMATION)[:, None] @ vectors.mT
    return ((fit - trace) / 2).nan_to_num(0, 0, 0), information
