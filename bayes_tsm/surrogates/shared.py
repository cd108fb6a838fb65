"""One Kriging for all entries of an array: a rough one, but thousands of entries cost little more than one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from bayes_tsm.numerics import TINY, tensor
from bayes_tsm.surrogates.base import Surrogate, in_chunks
from bayes_tsm.surrogates.correlation import MaternCorrelation
from bayes_tsm.surrogates.hypotheses import independent_inputs
from bayes_tsm.surrogates.kernel import prior_mean
from bayes_tsm.surrogates.predictor import Predictor
from bayes_tsm.surrogates.scaling import InputScale, Warp, input_scales
from bayes_tsm.surrogates.universal import UniversalKriging

_STRETCHES, _NUGGETS = (0.6, 2.0), (1e-8, 1e-3)  # of the prior's length scale, and of the variance
_JUDGES = 32  # entries, evenly spread, whose likelihood picks the kernel and the warp for all
_SPARE_POINTS = 3  # beyond a linear trend's terms, or it is left out
_GAP, _WIDTH = 0.1, 0.1  # of the logarithm's pole from the data, in their spread; and its width over that gap
_FINE_GAPS = tuple(0.02 * 1.4**step for step in range(20))  # likewise; beyond the last, the logarithm is straight
_STRAIGHT = 1e9  # a width, in spreads


class SharedKriging:
    """Universal Kriging of `margins` (n, m) at x (n, d) with one correlation matrix, which is factorized once.

    Each entry has its own trend, variance and sign-keeping `warp`. `values` (n, m) are the margins on that scale.
    All warps are of one kind, unless `each_warped` lets every entry choose among many, which takes longer.
    """

    def __init__(self, x: Tensor, margins: Tensor, bounds: Tensor, each_warped: bool = False) -> None:
        judges = margins[:, :: -(-margins.shape[1] // _JUDGES)]
        options = [_Factorization(x, *parts) for parts in itertools.product(input_scales(bounds), _STRETCHES, _NUGGETS)]
        gaps = _FINE_GAPS if each_warped else (_GAP,)
        scores = torch.stack([option.log_likelihoods(judges, _warps(judges, gaps)) for option in options])
        if each_warped:
            self._shared, warps = options[int(scores.amax(1).sum(-1).argmax())], _warps(margins, gaps)
            kinds, entries = self._shared.log_likelihoods(margins, warps).argmax(0), torch.arange(margins.shape[1])
            self.warp = Warp(warps.pole[kinds, entries], warps.width[kinds, entries])
        else:
            best, kind = divmod(int(scores.sum(-1).argmax()), scores.shape[1])
            self._shared, self.warp = options[best], _warps(margins, gaps)[kind]
        self.values = self.warp(margins)
        self._coefficients, self._weights, squares = self._shared.solved(self.values)
        self.variances = squares / self._shared.system.degrees_of_freedom
        self._relative = replace(Predictor.of(self._shared.system), variance=tensor([1.0]))

    def means(self, x: Tensor) -> Tensor:
        """(p, d) -> (p, m)."""
        correlations, regressors = self._shared.features(x)
        return correlations @ self._weights + regressors @ self._coefficients

    @property
    def degrees_of_freedom(self) -> float:
        return float(self._shared.system.degrees_of_freedom)

    def relative_variance(self, x: Tensor) -> Tensor:
        """(p, d) -> (p,): what all entries' variances are, in units of their own `variances`."""
        z, regressors = self._shared.regression(x)
        return self._relative.predict(z[None], regressors[None])[1][0]

    def relative_covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(..., p1, d) and (..., p2, d) -> (..., p1, p2), likewise."""
        x1, x2 = (x.reshape(*[1] * (max(x1.ndim, x2.ndim) - x.ndim), *x.shape) for x in (x1, x2))
        (z1, f1), (z2, f2) = (self._shared.regression(x[None]) for x in (x1, x2))
        first, second = self._relative.factors_at(z1, f1)[0], self._relative.factors_at(z2, f2)[0]
        prior = self._relative.correlation.summed(z1, z2, z1.new_ones(1))
        return prior + (first * self._relative.signs) @ second.mT

    def each_at_its_own(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (m,) and standard deviation of entry j at row j of x (m, d)."""

        def moments(rows: Tensor) -> Tensor:
            points, entries = rows[:, :-1], rows[:, -1].long()
            correlations, regressors = self._shared.features(points)
            mean = (correlations * self._weights.T[entries]).sum(-1) + (regressors * self._coefficients.T[entries]).sum(
                -1
            )
            return torch.stack([mean, (self.relative_variance(points) * self.variances[entries]).sqrt()], -1)

        numbered = torch.cat([x, torch.arange(len(x))[:, None]], -1)
        mean, std = in_chunks(moments, numbered, len(self._weights)).unbind(-1)
        return mean, std


class LeastEntry(Surrogate):
    """The least of many entries' margins, from a `SharedKriging` of all of them. Each entry is smooth, so no surrogate
    has to learn the kinks between them.

    Entries are compared in units of their scatter over the calls. The error at a point is that of the entry that is
    least there, and different entries are taken to err together, which is the cautious choice for their union.
    """

    def __init__(self, x: Tensor, margins: Tensor, bounds: Tensor) -> None:
        super().__init__()
        self.margins, self._kriging = margins, SharedKriging(x, margins, bounds, each_warped=True)
        self._floats_per_row = sum(margins.shape)
        self._scatter = self._kriging.values.std(0).clamp(min=TINY**0.25)
        self._stds = self._kriging.variances.sqrt() / self._scatter
        self.degrees_of_freedom = self._kriging.degrees_of_freedom

    def least(self, margins: Tensor) -> Tensor:
        """The entries' true margins (n, m) -> (n,), on the scale that this predicts."""
        return (self._kriging.warp(margins) / self._scatter).amin(-1)

    def _mean_and_prior_std(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def of_rows(rows: Tensor) -> Tensor:
            mean, entries = (self._kriging.means(rows) / self._scatter).min(-1)
            return torch.stack([mean, self._stds[entries]], -1)

        mean, std = in_chunks(of_rows, x, self._floats_per_row).unbind(-1)
        return mean, std

    def predict_mean(self, x: Tensor) -> Tensor:
        return self._mean_and_prior_std(x)[0]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self._mean_and_prior_std(x)
        return mean, std.square() * in_chunks(self._kriging.relative_variance, x, self._floats_per_row)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        first, second = (self._mean_and_prior_std(x)[1] for x in (x1, x2))
        return first[..., None] * self._kriging.relative_covariance(x1, x2) * second[..., None, :]

    def least_margin(self, x: Tensor, deviations: float = 0.0) -> Tensor:
        """(p, d) -> (p,): the least margin in the response's units, with each entry moved by so many deviations."""

        def of_rows(rows: Tensor) -> Tensor:
            stds = (self._kriging.relative_variance(rows)[:, None] * self._kriging.variances).sqrt()
            return self._kriging.warp.inverse(self._kriging.means(rows) + deviations * stds).amin(-1)

        return in_chunks(of_rows, x, self._floats_per_row)


class _Factorization:
    def __init__(self, x: Tensor, scale: InputScale, stretch: float, nugget: float) -> None:
        self.scale, (n, d) = scale, x.shape
        self._terms = [0, *(independent_inputs(scale(x)) if n >= d + _SPARE_POINTS else ())]
        lengthscale = x.new_full((1, d), stretch * math.exp(prior_mean(d)))
        correlation = MaternCorrelation(scale(x)[None], lengthscale)
        self.system = UniversalKriging(correlation, x.new_zeros(1, n), self._regressors(scale(x))[None], nugget)

    def _regressors(self, z: Tensor) -> Tensor:
        return torch.nn.functional.pad(z, (1, 0), value=1.0)[..., self._terms]

    def regression(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(..., d) -> the scaled points (..., d) and their regressors (..., terms)."""
        return (z := self.scale(x)), self._regressors(z)

    def features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(p, n) and (p, terms)."""
        z, regressors = self.regression(x)
        return self.system.correlation.to_training(z[None])[0], regressors

    def solved(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The trends' coefficients (terms, m), the weights (n, m) and the residual sums of squares (m,)."""
        system = self.system
        along = system.trend_basis[0].T @ (whitened := system.whiten(values[None])[0])
        residual = whitened - system.trend_basis[0] @ along
        weights = solve_triangular(system.cholesky[0].T, residual, upper=True)
        return (
            solve_triangular(system.triangle[0], along, upper=True),
            weights,
            residual.square().sum(0).clamp(min=TINY),
        )

    def log_likelihoods(self, margins: Tensor, warps: Warp) -> Tensor:
        """Restricted, (w, m), under each of `warps` (w, m). They are zero for an entry that does not vary."""
        system, freedom = self.system, float(self.system.degrees_of_freedom)
        volume = system.log_root_determinant[0] + system.triangle[0].diagonal().abs().log().sum()
        each = (warps[row] for row in range(len(warps.pole)))
        fits = torch.stack([w.log_slope(margins).mean(0) - self.solved(w(margins))[2].log() / 2 for w in each])
        return (freedom * fits - volume).nan_to_num(nan=-torch.inf).where(margins.std(0) > 0, 0.0)


def _warps(margins: Tensor, gaps: Sequence[float]) -> Warp:
    """(w, m): none, the logarithm of the distance from a pole beyond either end of the margins, and heavy tails."""
    deviation = (margins - margins.median(0).values).abs().median(0).values
    spread = deviation.maximum(1e-9 * margins.abs().amax(0)) + TINY**0.25
    logarithms = [
        (side * ((side * margins).amax(0).clamp(min=0) + gap * spread), _WIDTH * gap * spread)
        for side in (1.0, -1.0)
        for gap in gaps
    ]
    poles, widths = zip((0 * spread, _STRAIGHT * spread), *logarithms, (0 * spread, spread), strict=True)
    return Warp(torch.stack(poles), torch.stack(widths))
