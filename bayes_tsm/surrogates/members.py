"""What a fit has chosen: the Kriging that predicts, and those that say how wrong it may be."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.numerics import tensor
from bayes_tsm.surrogates.basis import LegendreBasis
from bayes_tsm.surrogates.scaling import InputScale


@dataclass(frozen=True)
class Members:
    """A row for each of b Krigings. The first is the leader, from which a model's GPyTorch modules are made."""

    logarithmic: Tensor  # (b,): it reads positive inputs through their logarithms
    exponents: Tensor  # (p, d): the terms of all trends
    used: Tensor  # (b, p)
    lengthscale: Tensor  # (b, d), as `kernel.stretched` takes it
    nu: Tensor  # (b,)
    nugget: Tensor  # (b,), relative to the process variance
    weight: Tensor  # (b,), in the covariance

    @classmethod
    def single(
        cls, exponents: Tensor, lengthscale: Tensor, nu: float, nugget: float, logarithmic: bool = False
    ) -> Members:
        used = torch.ones(1, len(exponents), dtype=torch.bool)
        return cls(torch.tensor([logarithmic]), exponents, used, lengthscale[None], *tensor([[nu], [nugget], [1.0]]))


class Regression:
    """From physical points (..., d) to each member's scaled points (b, ..., d) and regressors (b, ..., p).

    Where all members have one scale, b is 1.
    """

    def __init__(self, bounds: Tensor, logarithmic: Tensor, exponents: Tensor) -> None:
        kinds, self.rows = logarithmic.unique(return_inverse=True)
        self.scales, self.basis = [InputScale(bounds, kind) for kind in kinds.tolist()], LegendreBasis(exponents)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if len(self.scales) == 1:
            return (z := self.scales[0](x)[None]), self.basis(z)
        z = torch.stack([scale(x) for scale in self.scales])
        return z.index_select(0, self.rows), self.basis(z).index_select(0, self.rows)
