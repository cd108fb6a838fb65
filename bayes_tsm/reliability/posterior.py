"""The uncertainty of a reliability index that comes from a surrogate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy import special
from torch import Tensor

from bayes_tsm.numerics import DTYPE, TINY, normal_cdf, normal_pdf, pf_of, sobol, tensor
from bayes_tsm.reliability.proposal import Noise, Proposal
from bayes_tsm.reliability.tail import ADAPTATION_POINTS, Tail
from bayes_tsm.surrogates.base import Surrogate

_POINTS, _PATHS = 256, 1024


class PathDraws:
    """The random numbers behind a surrogate's sample paths."""

    def __init__(self, seed: int) -> None:
        points = sobol(_PATHS, _POINTS + 2, seed)
        self.scale, self.sampling = points[:, 1], torch.special.ndtri(points[:, 2])
        self.normal = torch.special.ndtri(torch.cat([points[:, :1], points[:, 3:]], -1))


@dataclass(frozen=True)
class Doubt:
    """The inputs whose side of `level` the surrogate leaves open, as a weighted sample.

    The probability below the level is `settled` + sum_j weights_j Phi((level - f(points_j)) / bandwidth), out of
    `total`.
    """

    surrogate: Surrogate
    level: float
    bandwidth: float
    u: Tensor  # (m, k)
    points: Tensor  # (m, d)
    weights: Tensor  # (m,)
    settled: float
    total: float

    @classmethod
    def near(
        cls,
        surrogate: Surrogate,
        inputs: Callable[[Tensor], Tensor],
        proposal: Proposal,
        noise: Noise,
        level: float,
        slope: float,
    ) -> Doubt:
        """`inputs` maps u to the surrogate's inputs; `slope` is the margin's change per unit of beta."""
        noise, bandwidth = noise.first(ADAPTATION_POINTS), max(0.05 * slope, TINY**0.5)

        def sample(density: Proposal) -> tuple[Tail, Tensor]:
            u, weight = density.draw(noise)
            mean, variance = surrogate.predict(inputs(u))
            return Tail(u, weight, mean - level), (variance + bandwidth**2).sqrt()

        # The mean may show one failure region where the posterior allows more, so search widely and with care.
        tail, std = sample(replace(proposal, scout_share=0.5))
        plausible = tail.weight * normal_cdf(-tail.value / (1.5 * std))
        tail, std = sample(proposal.fitted_to(tail.u, plausible, reach=float(tail.u.norm(dim=-1).max())))

        interest = tail.weight * normal_pdf(tail.value / (1.5 * std)) * (std / bandwidth).clamp(max=4).sqrt()
        if not interest.sum() > 0:
            interest = tail.weight
        rows, multiples = _resampled(interest, tail.value / std)
        weights = tail.weight[rows] * multiples
        below = normal_cdf(-tail.value / bandwidth)
        settled = float(tail.weight @ below - weights @ below[rows])
        total = settled + float(weights.sum() + (tail.weight @ (1 - below) - weights @ (1 - below[rows])).clamp(min=0))
        return cls(surrogate, level, bandwidth, tail.u[rows], inputs(tail.u[rows]), weights, settled, total)

    def _probabilities(self, draws: PathDraws) -> tuple[float, Tensor]:
        """The probability below the level for the surrogate's mean, and for each of its sample paths."""
        mean = self.surrogate.predict_mean(self.points) - self.level
        eigenvalues, vectors = torch.linalg.eigh(self.surrogate.covariance(self.points, self.points))
        errors = draws.normal[:, : len(mean)] @ (vectors * eigenvalues.clamp(min=0).sqrt()).flip(-1).T
        if math.isfinite(freedom := self.surrogate.degrees_of_freedom):
            errors = errors * tensor(freedom / special.chdtri(freedom, draws.scale.numpy())).sqrt()[:, None]

        def probability(values: Tensor) -> Tensor:
            below = (self.settled + normal_cdf(-values / self.bandwidth) @ self.weights).clamp(0, self.total)
            # The weights are accurate in the tail but do not quite sum to 1, which matters where most points fail.
            return below / (1 + below * (1 - 1 / self.total))

        return float(probability(mean)), probability(mean + errors)

    def betas(self, beta: float, error: float, draws: PathDraws) -> Tensor:
        """Posterior draws of the index, given the index `beta` of the surrogate's mean and its standard `error`.

        The paths are read on few points, so only their difference from the mean is taken from them.
        """
        of_mean, of_paths = self._probabilities(draws)
        pf = pf_of(beta)
        rescale = pf / max(of_mean, TINY)
        # A path that fails more may do so in a region of its own, which must not be scaled down.
        shifted = pf + (of_paths - of_mean) * torch.where(of_paths < of_mean, tensor(rescale), min(max(rescale, 1), 2))
        betas: Tensor = -torch.special.ndtri(shifted.clamp(TINY, 1 - 1e-16))
        return betas + error * draws.sampling


def _resampled(interest: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """Rows picked in proportion to `interest`, evenly along `key`, and how many rows each stands for."""
    order = key.argsort()
    share = interest[order] / interest.sum()
    positions = (torch.arange(_POINTS, dtype=DTYPE) + 0.5) / _POINTS
    picked, counts = torch.searchsorted(share.cumsum(0), positions).clamp(max=len(key) - 1).unique(return_counts=True)
    expected = _POINTS * share[picked]
    return order[picked], torch.where(expected >= 1, 1.0, counts / expected)
