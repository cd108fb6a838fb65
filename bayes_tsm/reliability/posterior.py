"""The uncertainty of a reliability index that comes from its surrogates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import special
from scipy.linalg import lapack
from torch import Tensor

from bayes_tsm.numerics import (
    DTYPE,
    ENDS_95,
    TINY,
    Z_95,
    beta_of,
    normal_cdf,
    normal_pdf,
    pf_of,
    sobol,
    sobol_normal,
    tensor,
)
from bayes_tsm.reliability.margin_sample import ADAPTATION_POINTS
from bayes_tsm.reliability.proposal import BaseSamples, Proposal
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.surrogates.classifier import Predictive

_POINTS = 256  # on the contour; drawing paths takes their cube
_PATHS = 1024  # some 25 of them then lie beyond each end of the interval
WORKING_PATHS = 512  # where an interval only steers the calls
_LEADING = 16  # dimensions; in more, so few Sobol points are no better than random ones
_UNSEEN = 1e-4  # a chance that no path is likely to show
_RISK_PATHS = 256  # enough to rank a system's members
_BANDWIDTH = 0.05  # in beta; smooths the failure indicator, so that a few hundred points feel a small shift
_CAUTION = 1.5  # widens the posterior while looking for what it cannot rule out
_WIDE_POINTS, _WIDE_SHARE = 1024, 0.5  # of that search, and the share of them that stay on the sphere
_WIDEST = 4  # bandwidths; a point that is more uncertain than this gets no further share of the sample
_RESOLVED = 1e-6  # of the largest variance on a contour; a thousandth of its error moves no point
_SPREAD_REACH, _SPREAD_KNOTS = 4.0, 33  # standard deviations; the logarithm is all but straight between them
_NEGLIGIBLE = 1e-3  # bandwidths; a smaller error moves no point across the contour
_LARGEST_RESCALE = 2  # a factor; the few points may understate the probability, but not by more
_NEAR = 4  # bandwidths; half of a system's points stay this near its contour, however vague a member is elsewhere
_SYSTEM_STEP = 2  # standard deviations; far enough that another member can take over


@dataclass(frozen=True)
class LimitStatePosterior:
    """A limit state at one design, through its components' independent surrogates."""

    surrogates: Sequence[Surrogate]
    inputs: Callable[[Tensor], list[Tensor]]  # u (n, k) -> each surrogate's points
    scales: Tensor  # (c,), which the components are divided by
    combine: Callable[[Tensor], Tensor]  # (..., c) -> (...)
    left_out: float = 0.0  # a bound on the failures that no surrogate predicts, as a share of the others

    def mean(self, u: Tensor) -> Tensor:
        return self.combine(self.sampled(u))

    def sampled(self, u: Tensor) -> Tensor:
        """The scaled components (..., c) as the samplers see them: the means, except for a `Predictive` boundary."""
        means = [surrogate.predict_mean(x) for surrogate, x in zip(self.surrogates, self.inputs(u), strict=True)]
        return torch.stack(means, -1) / self.scales

    def predict(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The scaled components' means and standard deviations, (..., c)."""
        moments = [surrogate.predict(x) for surrogate, x in zip(self.surrogates, self.inputs(u), strict=True)]
        mean, variance = (torch.stack(part, -1) for part in zip(*moments, strict=True))
        return mean / self.scales, (variance + TINY).sqrt() / self.scales

    def summary(self, means: Tensor, stds: Tensor) -> tuple[Tensor, Tensor]:
        """The margin's mean and standard deviation; for a system, from moving all components together."""
        if means.shape[-1] == 1:
            return means[..., 0], stds[..., 0]
        low, mean, high = (self.combine(means + step * stds) for step in (-_SYSTEM_STEP, 0, _SYSTEM_STEP))
        return mean, torch.maximum(mean - low, high - mean) / _SYSTEM_STEP


class PathDraws:
    """The random numbers behind a surrogate's sample paths."""

    def __init__(self, seed: int, count: int = _PATHS) -> None:
        self._seed, self.count = seed, count
        shuffled = sobol(count, 2, seed)[np.random.default_rng(seed).permutation(count)]
        self._scale, self.sampling = torch.special.ndtri(shuffled).T

    @cached_property
    def _normal(self) -> Tensor:
        """Sobol points for the leading directions, which move the probability; plain draws do for the rest."""
        rest = np.random.default_rng([self._seed, 1]).standard_normal((self.count, _POINTS - _LEADING))
        return torch.cat([sobol_normal(self.count, _LEADING, self._seed), tensor(rest)], -1)

    def errors(self, surrogate: Surrogate, x: Tensor, component: int) -> Tensor:
        """Student-t draws (paths, m) of the surrogate's error at x (m, d); each component gets other ones."""
        root, pivots = _pivoted_root(surrogate.covariance(x, x))
        normal = self._normal[:, : len(pivots)]
        if isinstance(surrogate, Predictive):
            normal = surrogate.consistent(x[pivots], root[pivots].inverse().T, normal)
        if math.isfinite(freedom := surrogate.degrees_of_freedom):
            normal = normal * self._spread(freedom)
        return (normal[np.random.default_rng(component).permutation(self.count)] if component else normal) @ root.T

    def _spread(self, freedom: float) -> Tensor:
        """(paths, 1): what turns normal draws into Student's. The quantiles are dear, so few are taken."""
        knots = np.linspace(-_SPREAD_REACH, _SPREAD_REACH, _SPREAD_KNOTS)
        logarithms = np.log(freedom / special.chdtri(freedom, special.ndtr(knots))) / 2
        return tensor(np.exp(np.interp(self._scale, knots, logarithms)))[:, None]


def _pivoted_root(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """R (m, r) with R R' = covariance up to a negligible rest, by Cholesky's method from the least certain point on;
    and those r points.
    """
    rest = _RESOLVED * max(float(covariance.diagonal().max()), TINY)
    factor, order, rank, _ = lapack.dpstrf(covariance.detach().numpy(), tol=rest, lower=True)
    return tensor(np.tril(factor[:, :rank])[np.argsort(order)]), torch.from_numpy(order[:rank] - 1).long()


def _failing(margin: Tensor, bandwidth: float) -> Tensor:
    """The indicator of margin < 0, blurred by a logistic error whose standard deviation is `bandwidth`."""
    return (margin * (-math.pi / math.sqrt(3) / bandwidth)).sigmoid_()


@dataclass(frozen=True)
class ContourSample:
    """The inputs whose side of `level` the surrogates leave open, as a weighted sample.

    The probability below the level is `settled` + sum_j weights_j [margin(u_j) < level], out of `total`, with the
    indicator blurred over `bandwidth`.
    """

    posterior: LimitStatePosterior
    level: float
    bandwidth: float
    u: Tensor  # (m, k)
    weights: Tensor  # (m,)
    means: Tensor  # (m, c)
    stds: Tensor  # (m, c)
    sampled: Tensor  # (m, c)
    settled: float
    total: float
    draws: PathDraws

    @classmethod
    def near(
        cls,
        posterior: LimitStatePosterior,
        proposal: Proposal,
        base: BaseSamples,
        level: float,
        slope: float,
        draws: PathDraws,
    ) -> ContourSample:
        """`slope` is the margin's change per unit of beta."""
        bandwidth = max(_BANDWIDTH * slope, TINY**0.5)

        def sample(density: Proposal, count: int = ADAPTATION_POINTS) -> tuple[Tensor, ...]:
            u, weight = density.draw(base.first(count))
            means, stds = posterior.predict(u)
            mean, std = posterior.summary(means, stds)
            return u, weight, means, stds, mean - level, (std**2 + bandwidth**2).sqrt()

        # The mean may show one failure region where the posterior allows more, so search widely first.
        u, weight, _, _, margin, std = sample(replace(proposal, defensive_share=_WIDE_SHARE), _WIDE_POINTS)
        plausible = weight * normal_cdf(-margin / (_CAUTION * std))
        if is_system := len(posterior.surrogates) > 1:
            plausible = _blended(plausible, weight * (posterior.mean(u) < level))
        u, weight, means, stds, margin, std = sample(proposal.fitted_to(u, plausible, float(u.norm(dim=-1).max())))

        interest = weight * normal_pdf(margin / (_CAUTION * std)) * (std / bandwidth).clamp(max=_WIDEST).sqrt()
        sampled = posterior.sampled(u) if is_system else means
        reference = posterior.combine(sampled) - level
        if is_system:
            interest = _blended(interest, weight * normal_pdf(reference / (_NEAR * bandwidth)))
        rows, multiples = _resampled(interest if interest.sum() > 0 else weight, margin / std)
        weights, below = weight[rows] * multiples, _failing(reference, bandwidth)
        settled = float(weight @ below - weights @ below[rows])
        total = settled + float(weights.sum() + (weight @ (1 - below) - weights @ (1 - below[rows])).clamp(min=0))
        return cls(
            posterior, level, bandwidth, u[rows], weights, means[rows], stds[rows], sampled[rows], settled, total, draws
        )

    @property
    def slope(self) -> float:
        return self.bandwidth / _BANDWIDTH

    def _probability(self, components: Tensor) -> Tensor:
        failing = _failing(self.posterior.combine(components) - self.level, self.bandwidth)
        below = (self.settled + failing @ self.weights).clamp(0, self.total)
        # The weights are accurate in the tail but do not quite sum to 1, which matters where most points fail.
        return below / (1 + below * (1 - 1 / self.total))

    @cached_property
    def _paths(self) -> Tensor:
        """(paths, m, c), or (1, m, c) if nothing is in doubt."""
        if not (self.stds > _NEGLIGIBLE * self.bandwidth).any():
            return self.means[None]
        paths = self.means.repeat(self.draws.count, 1, 1)
        for c, (surrogate, x) in enumerate(zip(self.posterior.surrogates, self.posterior.inputs(self.u), strict=True)):
            if self.stds[:, c].max() > _NEGLIGIBLE * self.bandwidth:
                paths[..., c] += self.draws.errors(surrogate, x, c) / self.posterior.scales[c]
        return paths

    def openness(self, c: int) -> Tensor:
        """(m,): how often component c's paths cross the level, over how often a Gaussian's would; at most 1."""
        crossed = ((self._paths[..., c] < self.level) != (self.means[:, c] < self.level)).double().mean(0)
        expected = normal_cdf(-(self.means[:, c] - self.level).abs() / self.stds[:, c])
        return ((crossed + _UNSEEN) / (expected + _UNSEEN)).clamp(max=1)

    def risks(self) -> Tensor:
        """(c,): how far the probability's 95% range reaches above the mean's, with only that component in doubt."""
        if self.means.shape[-1] == 1:
            return self.weights.new_ones(1)
        alone = (torch.where(own, self._paths[:_RISK_PATHS], self.means) for own in torch.eye(self.means.shape[-1]) > 0)
        highest = torch.stack([self._probability(paths).quantile(ENDS_95[1]) for paths in alone])
        return highest - self._probability(self.means)

    def betas(self, beta: float, error: float) -> Tensor:
        """Posterior draws of the index, given the index `beta` of the surrogates' mean and its standard `error`.

        The paths are read on few points, so only their difference from the mean is taken from them.
        """
        of_mean, of_paths, pf = float(self._probability(self.sampled)), self._probability(self._paths), pf_of(beta)
        rescale = pf / max(of_mean, TINY)
        # A path that fails more may do so in a region of its own, which must not be scaled down.
        shifted = pf + (of_paths - of_mean) * torch.where(
            of_paths < of_mean, tensor(rescale), min(max(rescale, 1), _LARGEST_RESCALE)
        )
        return -torch.special.ndtri(shifted.clamp(TINY, 1 - 1e-16)) + error * self.draws.sampling

    def interval(self, beta: float, error: float) -> tuple[float, float]:
        """The central 95% of `betas`, and at least the sampling error. The lower end counts what was left out."""
        low, high = self.betas(beta, error).quantile(tensor(ENDS_95)).tolist()
        low, high = min(low, beta - Z_95 * error), max(high, beta + Z_95 * error)
        if self.posterior.left_out:
            low = beta_of(min(pf_of(low) * (1 + self.posterior.left_out), 1.0))
        return low, high


def _blended(first: Tensor, second: Tensor) -> Tensor:
    return first / first.sum().clamp(min=TINY) + second / second.sum().clamp(min=TINY)


def _resampled(interest: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """Rows picked in proportion to `interest`, evenly along `key`, and how many rows each stands for."""
    order = key.argsort()
    share = interest[order] / interest.sum()
    positions = (torch.arange(_POINTS, dtype=DTYPE) + 0.5) / _POINTS
    picked, counts = torch.searchsorted(share.cumsum(0), positions).clamp(max=len(key) - 1).unique(return_counts=True)
    expected = _POINTS * share[picked]
    return order[picked], torch.where(expected >= 1, 1.0, counts / expected)
