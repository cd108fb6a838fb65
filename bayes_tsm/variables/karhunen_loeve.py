"""The shapes of a random field at its points (Ghanem and Spanos, 1991)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from bayes_tsm.numerics import DTYPE, tensor

NO_VARIANCE = 1e-7  # of a point's variance; with no more left anywhere, the modes are complete
_MOST_RANK = 1024  # columns of the correlation matrix that are ever formed
_EVEN = 1e-6  # a relative difference between spacings that is only rounding
_NEIGHBOURHOOD = 1.5  # times the widest spacing, so that every point has a neighbour within it


@dataclass(frozen=True)
class Basis:
    """`modes` (r, p) are sqrt(lambda) phi of a field with unit variance, by falling eigenvalue.

    `weights` (p,) are the points' shares of the domain, with a mean of 1. If the basis `is_weighted`, the modes are
    orthogonal under them. `unresolved` (p,) is the variance that even all the modes leave out.
    """

    modes: Tensor
    weights: Tensor
    unresolved: Tensor
    is_weighted: bool

    @classmethod
    def of(cls, points: Tensor, correlation: Callable[[Tensor], Tensor], weighted: bool) -> Basis:
        """`points` (p, dimensions) are in correlation lengths."""
        (factor, rest), weights = _pivoted_cholesky(points, correlation), _shares_of_domain(points.numpy())
        is_weighted = weighted and bool((weights != 1).any())
        modes = _principal(factor, weights if is_weighted else None)
        return cls(modes, weights, rest.where(rest > NO_VARIANCE, 0.0), is_weighted)

    def unweighted(self) -> Basis:
        return replace(self, modes=_principal(self.modes, None), is_weighted=False) if self.is_weighted else self

    def variance_kept(self, terms: int) -> float:
        return min(float((self.modes[:terms].square() * self.weights).sum()) / len(self.weights), 1.0)


def _pivoted_cholesky(points: Tensor, correlation: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """A factor (r, p) that stands in for the matrix (Harbrecht et al., 2012), and the variance (p,) that it leaves."""
    factor, rest = torch.zeros(min(len(points), _MOST_RANK), len(points), dtype=DTYPE), torch.ones_like(points[:, 0])
    rank = 0
    while rank < len(factor) and rest[pivot := rest.argmax()] > NO_VARIANCE:
        column = correlation((points - points[pivot]).norm(dim=-1)) - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = column / rest[pivot].sqrt()
        rest, rank = rest - factor[rank].square(), rank + 1
    return factor[:rank], rest


def _principal(factor: Tensor, weights: Tensor | None) -> Tensor:
    """The modes (r, p) of the matrix factor' factor. Their signs are fixed, since stored calls depend on them."""
    gram = (factor if weights is None else factor * weights) @ factor.T
    modes = torch.linalg.eigh(gram)[1].flip(-1).T @ factor
    first_large = (modes.abs() > modes.abs().amax(-1, keepdim=True) / 2).int().argmax(-1, keepdim=True)
    return modes * modes.gather(-1, first_large).sign()


def _shares_of_domain(points: np.ndarray) -> Tensor:
    """(p,), with a mean of 1, and exactly 1 where the points are even.

    On a line, a point has half of the gap to each side. Elsewhere no outline of the domain is known, and a point's
    share is the inverse of the number of its neighbours.
    """
    places, place_of, repeats = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    dimensions = int((np.ptp(places, axis=0) > 0).sum())
    if dimensions == 0:
        return torch.ones(len(points), dtype=DTYPE)
    if dimensions == 1:
        shares, most_ratio = np.gradient(places[:, np.ptp(places, axis=0).argmax()]), 1 + _EVEN
    else:
        tree = KDTree(places)
        radius = _NEIGHBOURHOOD * tree.query(places, 2)[0][:, 1].max()
        # A corner of an even grid has fewer neighbours too, by up to a factor of 2 for each dimension.
        shares, most_ratio = 1 / tree.query_ball_point(places, radius, return_length=True), 2.0**dimensions
    shares = (shares / repeats)[place_of.reshape(-1)]
    return tensor(shares / shares.mean() if shares.max() > most_ratio * shares.min() else np.ones(len(points)))
