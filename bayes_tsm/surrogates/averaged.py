"""PC-Kriging whose uncertainty allows for its trend, scales and hyperparameters being wrong."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from bayes_tsm.numerics import sobol_normal, tensor
from bayes_tsm.surrogates.base import Surrogate, in_chunks
from bayes_tsm.surrogates.hypotheses import Hypothesis, HypothesisSpace
from bayes_tsm.surrogates.kriging import PCKriging
from bayes_tsm.surrogates.lengthscales import LOG_BOUNDS

_TEMPERATURE = 2.0  # none of the hypotheses is true, so their evidence is taken at half its weight
_MAX_RIVALS, _LEAST_WEIGHT = 3, 0.02


class AveragedKriging(Surrogate):
    """Predicts with the most probable PC-Kriging; the covariance is its error under all plausible ones:

        cov(x1, x2) = sum_k weight_k [cov_k(x1, x2) + (m_k - m)(x1) (m_k - m)(x2)]

    The members k differ in trend and input scale, weighted by evidence, and in length scales, drawn from their
    Laplace posterior. All predict the margin under the leader's warp. `x` is (n, d), `margins` (n,).
    """

    def __init__(self, x: Tensor, margins: Tensor, bounds: Tensor, previous: AveragedKriging | None = None) -> None:
        super().__init__()
        self._space: HypothesisSpace = previous._space if previous else HypothesisSpace(bounds)
        self._hypotheses: list[Hypothesis] = self._space.fit(x, margins, previous._hypotheses if previous else [])
        best = self._hypotheses[0]
        self._warp, self._scale = best.warp, self._space.scales[best.scale]
        self.leader = PCKriging(
            self._scale(x),
            self._warp(margins),
            tensor([[-1.0], [1.0]]).expand(2, x.shape[-1]),
            exponents=self._space.exponents[[0, *best.terms]],
            lengthscale=best.log_lengthscale.exp(),
        )
        members, self._weights = self._members(x, margins)
        self._system = self._space.system(x, margins, members)
        self._basis = self._space.regression(x, members)[2]
        self._member_scales = torch.tensor([member.scale for member in members])
        self.degrees_of_freedom = float(1 / (self._weights / self._system.degrees_of_freedom).sum())
        if margins.max() == margins.min():
            # A plateau says nothing of where it ends, so its height stands in for the unknown variation.
            self._system.variance = torch.full_like(self._weights, float(margins[0]) ** 2 or 1.0)

    def _members(self, x: Tensor, margins: Tensor) -> tuple[list[Hypothesis], Tensor]:
        """The leader with no weight, then a pair of opposite draws for each plausible hypothesis."""
        hypotheses = [replace(h, warp=self._warp) for h in self._hypotheses]
        scores = self._space.log_posteriors(x, margins, hypotheses, self._warp[None])[:, 0]
        top = (scores / _TEMPERATURE).softmax(0).topk(min(_MAX_RIVALS, len(scores)))
        plausible = [
            (i, w) for i, w in zip(top.indices.tolist(), top.values.tolist(), strict=True) if w > _LEAST_WEIGHT
        ]
        if len(plausible) == 1:
            plausible *= 2
        members, weights = [hypotheses[0]], [0.0]
        for (index, weight), normal in zip(plausible, sobol_normal(len(plausible), x.shape[-1], len(x)), strict=True):
            mode = hypotheses[index]
            root = torch.linalg.cholesky(mode.precision)
            step = torch.linalg.solve_triangular(root.T, normal[:, None], upper=True)[:, 0]
            for sign in (1, -1):
                members.append(replace(mode, log_lengthscale=(mode.log_lengthscale + sign * step).clamp(*LOG_BOUNDS)))
                weights.append(weight)
        return members, tensor(weights) / sum(weights)

    def _regression(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z = torch.stack([scale(x) for scale in self._space.scales])
        return z[self._member_scales], self._basis(z)[self._member_scales]

    def predict_mean(self, x: Tensor) -> Tensor:
        return self.leader.predict_mean(self._scale(x))

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def moments(rows: Tensor) -> Tensor:
            means, variances = self._system.predict(*self._regression(rows))
            return torch.stack([means[0], self._weights @ (variances + (means - means[0]).square())], -1)

        mean, variance = in_chunks(moments, x, self._system.y.numel() // 2).unbind(-1)
        return mean, variance

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        covariances, means1, means2 = self._system.joint(*self._regression(x1), *self._regression(x2))
        errors = (means1 - means1[0])[..., None] * (means2 - means2[0])[..., None, :]
        return torch.tensordot(self._weights, covariances + errors, 1)

    def from_margin(self, margin: Tensor) -> Tensor:
        return self._warp(margin)

    def to_margin(self, value: Tensor) -> Tensor:
        return self._warp.inverse(value)
