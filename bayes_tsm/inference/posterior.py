"""The posterior of a family's location and scale."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from scipy import optimize
from torch import Tensor
from torch.distributions import Distribution

from bayes_tsm.errors import ProblemError
from bayes_tsm.inference.families import Family
from bayes_tsm.numerics import DTYPE, tensor

_NEGLIGIBLE = 42.0  # ln of a weight that cannot matter below beta 8
_SPACING = 0.5  # in posterior standard deviations; the trapezoid rule is then exact to rounding for a normal


class Posterior:
    """In coordinates `white` (..., 2) that make it about a standard normal, whatever the data's units.

    With no prior given, a parameter has the right Haar prior: flat in the location, or in ln(scale). It is free of
    units, and its predictive quantiles are exceeded exactly as often as they claim (Severini, Mukerjee and Ghosh,
    2002). The location is measured in units of the scale, which takes away the funnel of few data.
    """

    def __init__(self, family: Family, t: Tensor, censored: Tensor, priors: Mapping[str, Distribution]) -> None:
        self._family, self._priors = family, priors
        self._observed, self._run_outs = t[~censored], t[censored]
        self._centre, self._spread = t.mean(), t.std()
        self._root = torch.eye(2, dtype=DTYPE)
        with torch.enable_grad():
            location, log_scale = self.location_and_log_scale(self._find_mode())
            self._centre, self._spread = location, log_scale.exp()
            precision = -torch.autograd.functional.hessian(self.log_density, torch.zeros(2, dtype=DTYPE))
        eigenvalues, vectors = torch.linalg.eigh(precision)
        self._root = vectors * eigenvalues.clamp(min=1.0).rsqrt()

    def _find_mode(self) -> Tensor:
        def loss(point: object) -> float:
            return min(-float(self.log_density(tensor(point))), 1e300)

        grid = torch.cartesian_prod(*[torch.linspace(-4, 4, 17, dtype=DTYPE)] * 2)
        values = torch.cat([self.log_density(part) for part in grid.split(17)])
        if not values.max() > -math.inf:
            raise ProblemError("the priors rule out every value that the data allow; check their units")
        return tensor(optimize.minimize(loss, grid[values.argmax()].numpy(), method="Nelder-Mead").x)

    def location_and_log_scale(self, white: Tensor) -> tuple[Tensor, Tensor]:
        offset, log_ratio = (white @ self._root.T).unbind(-1)
        return self._centre + offset * self._spread * log_ratio.exp(), self._spread.log() + log_ratio

    def log_density(self, white: Tensor) -> Tensor:
        """(..., 2) -> (...), up to a constant."""
        location, log_scale = self.location_and_log_scale(white)

        def standardized(t: Tensor) -> Tensor:
            return (t - location[..., None]) * torch.exp(-log_scale)[..., None]

        value = self._family.log_density(standardized(self._observed)).sum(-1) - (len(self._observed) - 1) * log_scale
        if len(self._run_outs):
            value = value + self._family.log_tail(standardized(self._run_outs), upper=True).sum(-1)
        if self._priors:
            parameters, log_slopes = self._family.native(location, log_scale)
            for name, prior in self._priors.items():
                density = prior.log_prob(parameters[name]) + log_slopes[name]
                value = value + torch.where(prior.support.check(parameters[name]), density, -math.inf)  # type: ignore[union-attr]
        return torch.where(value.isnan(), -math.inf, value)

    def quadrature(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes (m, 2) and log weights (m,), on a grid that the draws (s, 2) place and that grows to hold the tails.

        Far predictive quantiles come from parameters that a chain of any practical length never visits.
        """
        centre, root = draws.mean(0), torch.linalg.cholesky(draws.T.cov() + 1e-4 * torch.eye(2, dtype=DTYPE))
        for extent in (14, 28, 56, 112):
            axis = torch.arange(-extent, extent + _SPACING / 2, _SPACING, dtype=DTYPE)
            grid = torch.cartesian_prod(axis, axis)
            nodes, size = centre + grid @ root.T, max(2**21 // (len(self._observed) + len(self._run_outs)), 1)
            log_weights = torch.cat([self.log_density(part) for part in nodes.split(size)]).log_softmax(0)
            kept = log_weights > -_NEGLIGIBLE
            if grid[kept].abs().max() < extent:
                break
        return nodes[kept], log_weights[kept]
