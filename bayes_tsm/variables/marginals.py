"""Random variables stated by their mean and scatter, carried by Pyro distributions."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from bayes_tsm.checks import finite
from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import tensor
from bayes_tsm.variables.design import Design


@dataclass(frozen=True, kw_only=True, repr=False)
class Marginal(ABC):
    """A random variable given by `mean` and one of `std` or `cov` (std = cov |mean|).

    `mean` is a number or a `Design`. `Problem` checks the values, because it knows the variable's name.
    """

    mean: float | Design
    std: float | None = None
    cov: float | None = None

    _positive: ClassVar[bool] = False
    _carrier: ClassVar[Any]

    @staticmethod
    @abstractmethod
    def _parameters(mean: Tensor, std: Tensor) -> dict[str, Tensor]:
        """The native parameters that give these moments; elementwise and differentiable."""

    @classmethod
    def _from_moments(cls, mean: Tensor, std: Tensor) -> Distribution:
        return cls._carrier(**cls._parameters(mean, std), validate_args=False)

    def distribution(self, mean: float | Tensor | None = None) -> Distribution:
        """The float64 Pyro distribution. Where the mean is designed, pass its value."""
        self._check()
        if mean is None and isinstance(self.mean, Design):
            raise ProblemError("the mean is designed, so pass its value: distribution(mean)")
        value = tensor(self.mean if mean is None else mean)
        self._check_means(float(value.detach().min()), float(value.detach().max()))
        return self._from_moments(value, self._std_at(value))

    def _std_at(self, mean: Tensor) -> Tensor:
        return (self.std or 0.0) + (self.cov or 0.0) * mean.abs()

    def _check(self) -> None:
        if (self.std is None) == (self.cov is None):
            raise ProblemError("give exactly one of std and cov")
        name, spread = ("std", self.std) if self.cov is None else ("cov", self.cov)
        if finite(name, spread) < 0:
            raise ProblemError(f"{name} must not be negative, but is {spread:g}")
        if isinstance(self.mean, Design):
            self.mean._check()
            self._check_means(self.mean.lower, self.mean.upper)
        else:
            self._check_means(finite("mean", self.mean), self.mean)

    def _check_means(self, lowest: float, highest: float) -> None:
        if self._positive and lowest <= 0:
            raise ProblemError(f"a {type(self).__name__} needs a positive mean, but its mean reaches {lowest:g}")
        if self.cov is not None and lowest <= 0 <= highest:
            raise ProblemError("cov gives no scatter at a mean of 0; give std instead")

    def __repr__(self) -> str:
        stated = {"mean": self.mean, "std": self.std, "cov": self.cov}
        text = ", ".join(f"{name}={value}" for name, value in stated.items() if value is not None)
        try:
            self._check()
        except ProblemError:
            return f"{type(self).__name__}({text})"
        if not isinstance(self.mean, Design) and (self.std or self.cov):
            mean = tensor(self.mean)
            std = self._std_at(mean)
            derived = ({} if self.cov is None else {"std": std}) | self._parameters(mean, std)
            text += "; " + ", ".join(f"{name}={float(value):.6g}" for name, value in derived.items())
        return f"{type(self).__name__}({text})"


class Normal(Marginal):
    """x = mean + std u."""

    _carrier = dist.Normal

    @staticmethod
    def _parameters(mean: Tensor, std: Tensor) -> dict[str, Tensor]:
        return {"loc": mean, "scale": std}


class LogNormal(Marginal):
    """ln x is normal, with scale^2 = ln(1 + cov^2) and loc = ln(mean) - scale^2 / 2."""

    _positive = True
    _carrier = dist.LogNormal

    @staticmethod
    def _parameters(mean: Tensor, std: Tensor) -> dict[str, Tensor]:
        variance = torch.log1p((std / mean) ** 2)
        return {"loc": mean.log() - variance / 2, "scale": variance.sqrt()}


class Gumbel(Marginal):
    """Largest values: F(x) = exp(-exp(-(x - loc) / scale)), scale = std sqrt(6) / pi."""

    _carrier = dist.Gumbel

    @staticmethod
    def _parameters(mean: Tensor, std: Tensor) -> dict[str, Tensor]:
        scale = std * math.sqrt(6) / math.pi
        return {"loc": mean - np.euler_gamma * scale, "scale": scale}


class MirroredGumbel(dist.TransformedDistribution):
    """The Gumbel distribution of smallest values, which Pyro lacks."""

    def __init__(self, loc: Tensor, scale: Tensor, validate_args: bool | None = None) -> None:
        self.loc, self.scale = loc, scale
        largest = dist.Gumbel(-loc, scale, validate_args=validate_args)
        super().__init__(largest, [dist.transforms.AffineTransform(0.0, -1.0)], validate_args=validate_args)


class GumbelMin(Marginal):
    """Smallest values: F(x) = 1 - exp(-exp((x - loc) / scale)), scale = std sqrt(6) / pi."""

    _carrier = MirroredGumbel

    @staticmethod
    def _parameters(mean: Tensor, std: Tensor) -> dict[str, Tensor]:
        mirrored = Gumbel._parameters(-mean, std)
        return {"loc": -mirrored["loc"], "scale": mirrored["scale"]}


class Weibull(Marginal):
    """Two parameters: F(x) = 1 - exp(-(x / scale)^k), with Gamma(1 + 2/k) / Gamma(1 + 1/k)^2 = 1 + cov^2."""

    _positive = True
    _carrier = dist.Weibull

    @staticmethod
    def _parameters(mean: Tensor, std: Tensor) -> dict[str, Tensor]:
        target = torch.log1p((std / mean) ** 2).sqrt()
        inverse = target.detach() * math.sqrt(6) / math.pi  # 1 / k as cov -> 0
        with torch.no_grad():
            for _ in range(30):
                previous, inverse = inverse, _newton_step(inverse, target)
                if ((inverse - previous).abs() <= 1e-7 * inverse).all():
                    break
        # One step from the root carries the implicit derivative.
        inverse = _newton_step(inverse, target)
        return {"scale": mean * torch.exp(-torch.lgamma(1 + inverse)), "concentration": 1 / inverse}


def _newton_step(a: Tensor, target: Tensor) -> Tensor:
    """Towards sqrt(ln Gamma(1 + 2a) - 2 ln Gamma(1 + a)) = target, which is nearly linear in a."""
    series = a * a * (math.pi**2 / 6 - 2.4041138063191885 * a)  # 2 zeta(3); the lgammas cancel for small a
    value = torch.where(a < 1e-4, series, torch.lgamma(1 + 2 * a) - 2 * torch.lgamma(1 + a)).sqrt()
    slope = (torch.digamma(1 + 2 * a) - torch.digamma(1 + a)) / value
    return a - (value - target) / slope


class Uniform(Marginal):
    """Uniform on mean -+ sqrt(3) std."""

    _carrier = dist.Uniform

    @staticmethod
    def _parameters(mean: Tensor, std: Tensor) -> dict[str, Tensor]:
        return {"low": mean - math.sqrt(3) * std, "high": mean + math.sqrt(3) * std}
