"""The Bayesian evidence of polynomial trends."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from bayes_tsm.numerics import TINY, Array, tensor
from bayes_tsm.surrogates.scaling import Warp
from bayes_tsm.surrogates.universal import UniversalKriging

EXACT = 1e-16
"""A residual sum of squares below this share of the total is rounding."""


def trend_evidence(total: Array, residual: Array, terms: Array, freedom: int) -> Array:
    """ln p(y | trend) for whitened, centred y, up to a constant.

    Zellner's g-prior on the coefficients with g at its best value, less a charge for choosing g (Hansen and Yu,
    2001). `total` and `residual` are sums of squares, and `freedom` is n - 1.
    """
    total = np.maximum(total, TINY)
    residual = np.maximum(residual, EXACT * total)
    noise = residual / (freedom - terms)
    signal = np.maximum(total - residual, TINY) / np.maximum(terms, 1)
    with_trend = -0.5 * (terms * np.log(signal) + (freedom - terms) * np.log(noise))
    useful = (terms > 0) & (signal > noise)
    return np.where(useful, with_trend, -0.5 * freedom * np.log(total / freedom)) - 0.5 * np.log1p(terms)


def warp_evidence(system: UniversalKriging, margins: Tensor, warps: Warp) -> Tensor:
    """ln p(margins | member, warp), shape (b, w). Each member's first regressor must be the constant."""
    n = len(margins)
    warped = warps(margins[:, None])
    whitened = system.whiten((warped - warped.mean(0)).expand(len(system.y), -1, -1))
    along = system.trend_basis.mT @ whitened
    residual = (whitened - system.trend_basis @ along).square().sum(-2)
    total = residual + along[:, 1:].square().sum(-2)
    terms = (n - 1 - system.degrees_of_freedom)[:, None]
    fit = tensor(trend_evidence(total.numpy(), residual.numpy(), terms.numpy(), n - 1))
    volume = system.log_root_determinant + system.triangle[:, 0, 0].abs().log()
    # One degree of freedom went to the constant; scaling the Jacobian alike keeps the result free of units.
    return fit - volume[:, None] + (n - 1) / n * warps.log_slope(margins[:, None]).sum(0)


def term_costs(exponents: Tensor) -> Array:
    """-ln of each term's prior probability: each further degree halves the mass that its terms share."""
    degrees = exponents.sum(-1)
    return (torch.bincount(degrees)[degrees].double().log() + degrees.double() * np.log(2)).numpy()


def log_prior_of(costs: Array) -> float:
    """Of the set of terms with these costs, in any order."""
    return float(gammaln(len(costs) + 1) - costs.sum())
