"""What each member adds to the failure probability of a series system, to first order."""

from __future__ import annotations

import torch
from scipy import special
from torch import Tensor

from bayes_tsm.numerics import normal_cdf, tensor

_CHUNK = 512  # members whose correlations with all the others are held at once
_LEAST_INDEX = 0.01  # the formula divides by the indices, and a member that fails this often counts in any case
_PARALLEL = 1 - 1e-12  # a correlation; likewise, it divides by the sine of the angle


def increments(directions: Tensor, indices: Tensor) -> Tensor:
    """For planes with unit normals `directions` (m, k) at the distances `indices` (m,), the probabilities (m,) that

        member j fails, and the member most like it among those with a lower index does not.

    Their sum bounds the system's failure probability from above (Ditlevsen, 1979). Leaving some members out loses at
    most the sum of their increments. Unlike the sum of their own probabilities, that does not grow as a mesh is
    refined.
    """
    indices, order = indices.clamp(min=_LEAST_INDEX).sort(stable=True)
    directions, places = directions[order], torch.arange(len(order))
    found = normal_cdf(-indices)
    for rows in places[1:].split(_CHUNK) if len(order) > 1 else ():
        correlations = directions[rows] @ directions[: rows[-1]].T
        correlation, nearest = correlations.masked_fill(places[: rows[-1]] >= rows[:, None], -torch.inf).max(-1)
        found[rows] = _fails_alone(indices[rows], indices[nearest], correlation).minimum(found[rows])
    return found[order.argsort()]


def _fails_alone(h: Tensor, k: Tensor, correlation: Tensor) -> Tensor:
    """P[X > h, Y < k] for standard normal X and Y and positive h and k, by Owen's T function (Owen, 1956)."""
    rho = correlation.clamp(-_PARALLEL, _PARALLEL)
    sine = (1 - rho**2).sqrt()
    wedges = sum(special.owens_t(a.numpy(), ((b - rho * a) / (a * sine)).numpy()) for a, b in ((h, k), (k, h)))
    return ((normal_cdf(-h) - normal_cdf(-k)) / 2 + tensor(wedges)).clamp(min=0)
