"""What a criterion is asked to learn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor


@dataclass(frozen=True)
class Contour:
    """The place where a surrogate equals `level`, with a weighted sample of the inputs around it.

    sum_j weights_j [f(points_j) < level] is, up to a constant, the probability that hangs on the contour.
    `bandwidth` is the distance from `level` within which neighbouring points stand for each other.
    """

    level: float
    points: Tensor  # (m, d)
    weights: Tensor  # (m,)
    bandwidth: float


Criterion = Callable[[Model, Contour], AcquisitionFunction]
"""Builds the acquisition function to maximize. It is called on candidates of shape (b, 1, d)."""
