"""What the methods ask of a surrogate, as a BoTorch model."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors.gpytorch import GPyTorchPosterior
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, KernelLinearOperator, LinearOperator
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import TINY, tensor

_DENSE_POINTS = 1024  # a joint covariance of more stays lazy
_CACHE_FLOATS, _LEAST_ROWS = 2**16, 64  # a chunk fills 0.5 MB, unless that would leave too few rows to pay for a call
_RESOLVED = 1e-12  # of a variance; what conditioning leaves of it is no less
_JITTERS = (0.0, 1e-9, 1e-6, 1e-3)  # of a row's largest covariance


class _Gaussian(MultivariateNormal):
    """GPyTorch raises any variance to 1e-10, with a warning; a response in metres has smaller ones."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand_as(self.mean).clamp(min=0)


class Surrogate(Model, FantasizeMixin):
    """A Gaussian posterior of one output, read point by point or jointly.

    BoTorch's `posterior` builds a joint distribution; reliability analysis mostly needs means at very many
    points, which `predict_mean` and `predict` give in memory that does not grow with them.
    """

    degrees_of_freedom: float = math.inf
    """Of the Student-t that results from an estimated variance."""

    @abstractmethod
    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(..., d) -> mean (...) and variance (...), differentiable in x."""

    @abstractmethod
    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(..., m1, d) and (..., m2, d) -> (..., m1, m2)."""

    def predict_mean(self, x: Tensor) -> Tensor:
        """(..., d) -> (...)."""
        return self.predict(x)[0]

    def noise_variance(self, x: Tensor) -> Tensor:
        """(..., d) -> (...): how far a call at x scatters about the response that the surrogate predicts."""
        return x.new_zeros(x.shape[:-1])

    def from_margin(self, margin: Tensor) -> Tensor:
        """A true margin on the scale that the surrogate predicts; increasing, and zero at zero."""
        return margin

    def to_margin(self, value: Tensor) -> Tensor:
        """The inverse of `from_margin`."""
        return value

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint posterior at X (..., q, d). With `observation_noise` it is that of calls, not of the response."""
        covariance: LinearOperator
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.batch_shape), -1, -1)
        mean, variance = self.predict(X)
        if X.shape[-2] > _DENSE_POINTS:
            covariance = KernelLinearOperator(X, X, covar_func=self.covariance)
        else:
            dense = self.covariance(X, X)
            floor = (variance - dense.diagonal(dim1=-2, dim2=-1)).clamp(min=0)
            covariance = DenseLinearOperator(dense + torch.diag_embed(floor))
        if isinstance(observation_noise, Tensor):
            covariance = covariance.add_diagonal(observation_noise[..., 0].expand_as(mean))
        elif observation_noise:
            covariance = covariance.add_diagonal(self.noise_variance(X))
        posterior = GPyTorchPosterior(_Gaussian(mean, covariance))
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Surrogate:
        """The posterior given also Y (..., q, 1) at X (..., q, d), with unchanged hyperparameters.

        Y is on the scale that the surrogate predicts. Its `noise` variances, of the same shape, default to the model's.
        """
        X, Y = tensor(X), tensor(Y)
        if X.ndim < 2 or Y.shape[-2:] != (X.shape[-2], 1):
            raise ProblemError(f"X must be (..., q, d) and Y (..., q, 1), not {tuple(X.shape)} and {tuple(Y.shape)}")
        return Conditioned(self, X, Y[..., 0], self.noise_variance(X) if noise is None else noise[..., 0])

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, propagate_grads: bool = True
    ) -> Surrogate:
        """A batch of models (samples, ...), each conditioned on one draw of the calls at X (..., q, d).

        Gradients reach X whatever `propagate_grads` says; BoTorch's multi-step criteria pass it.
        """
        calls = sampler(self.posterior(X, observation_noise=True if observation_noise is None else observation_noise))
        noise = None if observation_noise is None else observation_noise.expand(calls.shape[1:])
        return self.condition_on_observations(X, calls, noise)


class Wrapper(Surrogate):
    """`surrogate` itself, for subclasses that change a part of it."""

    def __init__(self, surrogate: Surrogate) -> None:
        super().__init__()
        self.surrogate, self.degrees_of_freedom = surrogate, surrogate.degrees_of_freedom

    def predict_mean(self, x: Tensor) -> Tensor:
        return self.surrogate.predict_mean(x)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.surrogate.predict(x)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.surrogate.covariance(x1, x2)

    def noise_variance(self, x: Tensor) -> Tensor:
        return self.surrogate.noise_variance(x)

    def from_margin(self, margin: Tensor) -> Tensor:
        return self.surrogate.from_margin(margin)

    def to_margin(self, value: Tensor) -> Tensor:
        return self.surrogate.to_margin(value)


class Conditioned(Wrapper):
    """`surrogate` given `values` (..., q) at `points` (..., q, d), with `noise` variances (..., q):

    mean(x) + cov(x, X) (cov(X, X) + noise)^-1 (values - mean(X)), and the covariance likewise.
    """

    def __init__(self, surrogate: Surrogate, points: Tensor, values: Tensor, noise: Tensor) -> None:
        super().__init__(surrogate)
        (mean, variance), joint = surrogate.predict(points), surrogate.covariance(points, points)
        floor = (variance - joint.diagonal(dim1=-2, dim2=-1)).clamp(min=0) + _RESOLVED * variance + TINY
        self._points, self._root = points, _robust_cholesky(joint + torch.diag_embed(noise + floor))
        self._surprise = torch.linalg.solve_triangular(self._root, (values - mean)[..., None], upper=False)

    @property
    def batch_shape(self) -> torch.Size:
        return self._surprise.shape[:-2]

    def _explained(self, x: Tensor) -> Tensor:
        """(..., m, d) -> (..., q, m)."""
        return torch.linalg.solve_triangular(self._root, self.surrogate.covariance(self._points, x), upper=False)

    def predict_mean(self, x: Tensor) -> Tensor:
        return self.predict(x)[0]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.ndim == 1:
            mean, variance = self.predict(x[None])
            return mean[..., 0], variance[..., 0]
        (mean, variance), explained = self.surrogate.predict(x), self._explained(x)
        mean = mean + (explained * self._surprise).sum(-2)
        return mean, (variance - explained.square().sum(-2)).maximum(_RESOLVED * variance).expand_as(mean)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.surrogate.covariance(x1, x2) - self._explained(x1).mT @ self._explained(x2)


def _robust_cholesky(covariance: Tensor) -> Tensor:
    """At points that the surrogate already knows, the covariance is all rounding. They then count for little."""
    jitter = torch.diag_embed(covariance.detach().abs().amax(-1))
    for share in _JITTERS:
        root, failed = torch.linalg.cholesky_ex(covariance + share * jitter)
        if not failed.any():
            return root
    return torch.linalg.cholesky(covariance + covariance.shape[-1] * jitter)


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor, floats_per_row: int) -> Tensor:
    """Apply (m, d) -> (m, ...) to x (..., d) in pieces that stay in the processor's cache."""
    size = max(_LEAST_ROWS, _CACHE_FLOATS // floats_per_row)
    if x.ndim == 2 and len(x) <= size:
        return function(x)
    rows = x.reshape(-1, x.shape[-1])
    values = function(rows[:size] if len(rows) > size else rows)
    if len(rows) > size:
        # Filled in place: thousands of small results among large temporaries would fragment the heap.
        first, values = values, values.new_empty(len(rows), *values.shape[1:])
        values[:size] = first
        for start in range(size, len(rows), size):
            values[start : start + size] = function(rows[start : start + size])
    return values.reshape(x.shape[:-1] + values.shape[1:])
