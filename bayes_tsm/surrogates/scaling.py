"""Monotone changes of scale that make engineering responses easier to learn."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.numerics import DTYPE, tensor

_TYPICAL = 0.75  # the quantile of |margin| that scales the warps; a few huge margins do not move it
_LEAST_TYPICAL = 1e-6  # of the largest margin, for a response that is mostly zero
_IDENTITY_WIDTH = 1e9  # largest margins; straight to rounding
# Each family has its smallest size in typical margins, its count, and its width over its size. Neighbours differ by
# less than a few dozen calls can tell.
_LOG_GAP, _LOG_COUNT, _LOG_WIDTH = 0.02, 48, 0.1  # logarithms, with the pole beyond the data
_LOG_REACH = 20  # largest margins; a pole further out gives the identity
_BENT_SIZE, _BENT_COUNT, _BENT_WIDTH = 0.01, 14, 0.5  # with the pole among the data, for a response with a knee
_EVEN_SIZE, _EVEN_COUNT = 0.03, 10  # with the pole at zero, for heavy tails on both sides


class InputScale:
    """Maps `bounds` (2, d) onto [-1, 1]^d; if `logarithmic`, positive inputs go through their logarithm.

    Power laws are linear in logarithms.
    """

    def __init__(self, bounds: Tensor, logarithmic: bool) -> None:
        self.logged = (bounds[0] > 0) & logarithmic
        ends = torch.where(self.logged, bounds.abs().log(), bounds)
        self.centre, self.half_width = ends.mean(0), (ends[1] - ends[0]) / 2
        self.knee, self._factors = torch.where(self.logged, bounds[0] / 2, 1.0), None
        if self.logged.any():
            slope = 1 / self.half_width
            self._factors = (
                slope * self.logged,
                slope / self.knee,
                -slope / self.knee * self.logged,
                -slope * self.centre,
            )

    def __call__(self, x: Tensor) -> Tensor:
        if self._factors is None:
            return (x - self.centre) / self.half_width
        # A far tail can reach below zero, so beneath the knee the logarithm goes on as its tangent.
        (by_logarithm, by_x, by_clamped, offset), clamped = self._factors, x.clamp(min=self.knee)
        return torch.addcmul(by_x * x, by_clamped, clamped).add_(offset).addcmul_(by_logarithm, clamped.log())


def input_scales(bounds: Tensor) -> list[InputScale]:
    """The plain one, and the logarithmic one if it differs."""
    return [InputScale(bounds, logarithmic) for logarithmic in (False, True)[: 1 + bool((bounds[0] > 0).any())]]


@dataclass(frozen=True)
class Warp:
    """w(g) = hypot(pole, width) [asinh((g - pole) / width) + asinh(pole / width)].

    It keeps the sign, so the failure region and beta do not change, and it has slope 1 at g = 0. A wide `width`
    gives the identity; a narrow one gives the logarithm of the distance to `pole`, which turns a margin such
    as limit - response into ln(limit / response). The two parameters broadcast against the margins.
    """

    pole: Tensor
    width: Tensor

    def __call__(self, margin: Tensor) -> Tensor:
        offset = torch.asinh(self.pole / self.width)
        return torch.hypot(self.pole, self.width) * (torch.asinh((margin - self.pole) / self.width) + offset)

    def inverse(self, warped: Tensor) -> Tensor:
        angle = warped / torch.hypot(self.pole, self.width) - torch.asinh(self.pole / self.width)
        return self.pole + self.width * torch.sinh(angle)

    def log_slope(self, margin: Tensor) -> Tensor:
        return torch.log(torch.hypot(self.pole, self.width) / torch.hypot(margin - self.pole, self.width))

    def __getitem__(self, index: int | None) -> Warp:
        return Warp(self.pole[index], self.width[index])

    @classmethod
    def family(cls, margins: Tensor) -> Warp:
        """The warps worth trying on `margins` (n,), with parameters of shape (w,). The first is the identity."""
        largest = float(margins.abs().max()) or 1.0
        typical = max(float(margins.abs().quantile(_TYPICAL)), _LEAST_TYPICAL * largest)
        poles, widths = [tensor([0.0])], [tensor([_IDENTITY_WIDTH * largest])]
        for side in (1.0, -1.0):
            # The pole stays clear of the data and of zero, where the likelihood would be singular.
            edge = max(float((side * margins).max()), 0.0)
            gaps = _geometric(_LOG_GAP * (edge or typical), _LOG_REACH * largest, _LOG_COUNT)
            poles += [side * (edge + gaps), side * (sizes := _geometric(_BENT_SIZE * typical, largest, _BENT_COUNT))]
            widths += [_LOG_WIDTH * gaps, _BENT_WIDTH * sizes]
        sizes = _geometric(_EVEN_SIZE * typical, largest, _EVEN_COUNT)
        return cls(torch.cat([*poles, 0 * sizes]), torch.cat([*widths, sizes]))


def _geometric(first: float, last: float, count: int) -> Tensor:
    return torch.linspace(math.log(first), math.log(last), count, dtype=DTYPE).exp()
