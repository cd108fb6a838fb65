"""Pearson correlations through a Gaussian copula (the Nataf transform)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.checks import finite
from bayes_tsm.errors import ProblemError, suggestion
from bayes_tsm.numerics import DTYPE, tensor

Correlation = Mapping[tuple[str, str], float]

_nodes, _weights = np.polynomial.hermite_e.hermegauss(96)
NODES, WEIGHTS = tensor(_nodes), tensor(_weights / _weights.sum())
_ORDERS = torch.arange(1, 41, dtype=DTYPE)
_PROJECTION = WEIGHTS[:, None] * tensor(np.polynomial.hermite_e.hermevander(_nodes, len(_ORDERS))[:, 1:])
_PROJECTION /= torch.exp(torch.lgamma(_ORDERS + 1) / 2)


def checked_pairs(correlation: Correlation, random_names: Sequence[str]) -> dict[tuple[str, str], float]:
    """The non-zero correlations, each pair once."""
    if not isinstance(correlation, Mapping):
        raise ProblemError("correlation must be a dict such as {('P', 'M'): 0.5}")
    pairs: dict[tuple[str, str], float] = {}
    for pair, value in correlation.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ProblemError(f"correlation: the key {pair!r} must be a pair of two different variable names")
        for name in pair:
            if name not in random_names:
                raise ProblemError(f"correlation: {name!r} is no random variable; {suggestion(name, random_names)}")
        subject = f"the correlation of {pair[0]!r} and {pair[1]!r}"
        if not -1 < finite(subject, value) < 1:
            raise ProblemError(f"{subject} must lie strictly between -1 and 1, not {value:g}")
        first, second = sorted(pair)
        if pairs.setdefault((first, second), float(value)) != value:
            raise ProblemError(f"{subject} is given twice, with different values")
    return {pair: value for pair, value in pairs.items() if value}


def copula_factor(values: Tensor, names: Sequence[str], pairs: Correlation) -> Tensor:
    """The Cholesky factor (..., k, k) of the normal correlation that gives the Pearson ones in `pairs`.

    `values` (..., len(NODES), k) holds each variable at `NODES`. With a and b the normalized Hermite
    coefficients of two variables, a normal correlation r gives rho = sum_n a_n b_n r^n (Mehler's formula).
    """
    coefficients = values.mT @ _PROJECTION
    coefficients = coefficients / coefficients.norm(dim=-1, keepdim=True)
    first, second = ([names.index(pair[side]) for pair in pairs] for side in (0, 1))
    series = coefficients[..., first, :] * coefficients[..., second, :]
    _check_reach(series.detach(), pairs)
    normal = _invert(series, tensor(list(pairs.values())))
    matrix = torch.eye(len(names), dtype=DTYPE).repeat(*normal.shape[:-1], 1, 1)
    matrix[..., first, second] = normal
    matrix[..., second, first] = normal
    factor, failed_at = torch.linalg.cholesky_ex(matrix)
    if failed_at.any():
        leading = names[: int(failed_at.max())]
        involved = ", ".join(repr(name) for name in leading if any(name in pair for pair in pairs))
        raise ProblemError(f"the correlations of {involved} contradict each other: not positive definite")
    return factor


def _check_reach(series: Tensor, pairs: Correlation) -> None:
    lowest = (series * (-1) ** _ORDERS).sum(-1).reshape(-1, len(pairs)).amax(0)
    highest = series.sum(-1).reshape(-1, len(pairs)).amin(0)
    for ((a, b), rho), low, high in zip(pairs.items(), lowest.tolist(), highest.tolist(), strict=True):
        if not low < rho < high:
            raise ProblemError(
                f"the marginals of {a!r} and {b!r} cannot reach a correlation of {rho:g}, only {low:.3f} to {high:.3f}"
            )


def _invert(series: Tensor, rho: Tensor) -> Tensor:
    def newton_step(r: Tensor) -> Tensor:
        terms = series * r[..., None] ** (_ORDERS - 1)
        return r - (r * terms.sum(-1) - rho) / (terms * _ORDERS).sum(-1)

    with torch.no_grad():
        r = rho.expand(series.shape[:-1])
        for _ in range(50):
            previous, r = r, newton_step(r).clamp(-1, 1)
            if (r - previous).abs().max() < 1e-8:
                break
    # One step from the root carries the implicit derivative.
    return newton_step(r)
