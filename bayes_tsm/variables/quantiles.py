"""x = F^-1(Phi(u)) for Pyro distributions, accurate in both tails.

Phi(u) rounds to 1 above u = 8.3, so no map here goes through a probability near 1.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import normal_cdf, tensor
from bayes_tsm.variables.marginals import MirroredGumbel
from bayes_tsm.variables.tabulated import TabulatedQuantile


def _log_neg_log_cdf(u: Tensor) -> Tensor:
    """ln(-ln Phi(u)); for large u, -ln Phi(u) = Phi(-u) to rounding, which underflows past 38."""
    return torch.where(u < 9, torch.log(-torch.special.log_ndtr(u.clamp(max=9))), torch.special.log_ndtr(-u))


def _uniform(d: Any, u: Tensor) -> Tensor:
    return torch.where(u < 0, d.low + (d.high - d.low) * normal_cdf(u), d.high - (d.high - d.low) * normal_cdf(-u))


_CLOSED_FORMS: dict[type, Callable[[Any, Tensor], Tensor]] = {
    td.Normal: lambda d, u: d.loc + d.scale * u,
    td.LogNormal: lambda d, u: torch.exp(d.loc + d.scale * u),
    td.Gumbel: lambda d, u: d.loc - d.scale * _log_neg_log_cdf(u),
    MirroredGumbel: lambda d, u: d.loc + d.scale * _log_neg_log_cdf(-u),
    td.Weibull: lambda d, u: d.scale * torch.exp(_log_neg_log_cdf(-u) / d.concentration),
    td.Exponential: lambda d, u: -torch.special.log_ndtr(-u) / d.rate,
    td.Uniform: _uniform,
}


def quantile_map(distribution: Distribution) -> Callable[[Tensor], Tensor]:
    """The increasing, differentiable map from standard normal u to x; elementwise."""
    for family, form in _CLOSED_FORMS.items():
        if isinstance(distribution, family):
            return partial(form, distribution)
    if type(distribution).__name__ == "TransformedDistribution":
        return _transformed(distribution)
    return TabulatedQuantile(distribution)


def _transformed(distribution: Any) -> Callable[[Tensor], Tensor]:
    base = quantile_map(distribution.base_dist)
    transform = td.ComposeTransform(distribution.transforms)
    steps = transform(base(torch.linspace(-4, 4, 33, dtype=torch.float64))).diff()
    if not ((steps >= 0).all() or (steps <= 0).all()):
        raise ProblemError("the distribution's transform is not monotone")
    sign = 1.0 if steps.sum() > 0 else -1.0
    return lambda u: transform(base(sign * u))


def checked_scalar(distribution: Distribution) -> Distribution:
    """A float64 copy of a user's distribution, which must be continuous and scalar."""
    name = type(distribution).__name__
    if distribution.batch_shape or distribution.event_shape:
        shape = tuple(distribution.batch_shape + distribution.event_shape)
        raise ProblemError(f"the {name} has shape {shape}, but a variable is a scalar")
    if distribution.support is None or distribution.support.is_discrete:
        raise ProblemError(f"the {name} is discrete, but a variable must be continuous")
    return _in_float64(distribution)


def _in_float64(part: Any) -> Any:
    if isinstance(part, Tensor) and part.dtype == torch.float32:
        # Pyro stores a Python 0.1 as float32; its shortest decimal form is what the user typed.
        return tensor(part.detach().numpy().astype(str).astype(np.float64))
    if isinstance(part, Tensor):
        return part.detach()
    if isinstance(part, list):
        return [_in_float64(item) for item in part]
    if isinstance(part, Distribution | td.Transform):
        clone = copy.copy(part)
        if isinstance(clone, td.Transform):
            # A transform caches its inverse, which points back at it; only an inverse needs the link.
            clone._inv = part.inv if isinstance(part, td.transforms._InverseTransform) else None
        vars(clone).update({name: _in_float64(value) for name, value in vars(clone).items()})
        if isinstance(clone, Distribution):
            clone._validate_args = False
        return clone
    return part
