"""Random variables stated by moments, a characteristic value or native parameters, on Pyro distributions."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from bayes_tsm.checks import finite, positive
from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import tensor
from bayes_tsm.variables.characteristic import mean_with
from bayes_tsm.variables.design import Design, check_design
from bayes_tsm.variables.mapped import Mapped

_LOCATIONS = ("loc", "low", "high")  # the native parameters that may have any sign


class _Derived(float):
    """A moment that the user did not state, so that `dataclasses.replace` derives it anew."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Marginal(ABC):
    """A random variable given by `mean` and one of `std` or `cov` (std = cov |mean|).

    `mean` is a number or a `Design`. In its place, `characteristic` is the value that is not exceeded with the
    probability `fractile`. Or give the family's two native parameters, and nothing else. `mean` is then filled in,
    and with native parameters `std` too. `Problem` checks the values, because it knows the variable's name.
    """

    mean: float | Design = None  # type: ignore[assignment]  # a valid marginal always has one
    std: float | None = None
    cov: float | None = None
    characteristic: float | None = None
    fractile: float | None = None

    _native_names: ClassVar[tuple[str, str]]
    _positive: ClassVar[bool] = False
    _distribution_type: ClassVar[Any]
    _bounds: ClassVar[tuple[str, ...]] = ()  # further fields, which the distribution takes as they are

    @staticmethod
    @abstractmethod
    def _parameters(mean: Tensor, std: Tensor, *bounds: Tensor) -> dict[str, Tensor]:
        """The native parameters that give these moments; elementwise and differentiable."""

    def __post_init__(self) -> None:
        if is_native(self) or self.characteristic is not None:
            with contextlib.suppress(ProblemError):  # `_check` raises it again
                for name, value in self._derived_moments().items():
                    object.__setattr__(self, name, _Derived(value))

    def _given(self, *names: str) -> dict[str, Any]:
        return {name: v for name in names if (v := getattr(self, name)) is not None and not isinstance(v, _Derived)}

    def _derived_moments(self) -> dict[str, float]:
        if not is_native(self):
            return {"mean": self._characteristic_mean()}
        if others := self._given("mean", "std", "cov", "characteristic", "fractile"):
            raise ProblemError(f"{' and '.join(self._native_names)} leave no room for {min(others)}")
        return dict(zip(("mean", "std"), map(float, self._moments(self._native())), strict=True))

    def _native(self) -> Mapped:
        """The distribution of the native parameters."""
        given = self._given(*self._native_names)
        if len(given) != len(self._native_names):
            raise ProblemError(f"give both {' and '.join(self._native_names)}, or else mean and one of std and cov")
        if any(isinstance(value, Design) for value in given.values()):
            raise ProblemError("only the mean can be designed; give mean=Design(...) and one of std and cov")
        values = {name: (finite if name in _LOCATIONS else positive)(name, value) for name, value in given.items()}
        self._check_ends()
        parameters = {name: tensor(value) for name, value in values.items()} | self._bound_values()
        return self._distribution_type(**parameters, validate_args=False)

    def _check_ends(self) -> None:  # noqa: B027
        """Those of the support, where the user gives them."""

    def _bound_values(self) -> dict[str, Tensor]:
        return {name: tensor(getattr(self, name)) for name in self._bounds}

    @staticmethod
    def _moments(native: Any) -> tuple[Tensor, Tensor]:
        """The mean and std of the family's distribution."""
        return native.mean, native.stddev

    def _characteristic_mean(self) -> float:
        if self._given("mean"):
            raise ProblemError("give one of mean and characteristic, not both")
        if isinstance(self.characteristic, Design):
            raise ProblemError("only the mean can be designed, not the characteristic value")
        value = finite("characteristic", self.characteristic)
        if self.fractile is None or not 0 < finite("fractile", self.fractile) < 1:
            raise ProblemError(
                "fractile must be the probability of a value below the characteristic one, such as 0.05 for a "
                f"strength or 0.98 for a load, not {self.fractile}"
            )
        self._check_scatter()
        self._check_ends()
        if not has_scatter(self):
            return value
        u = torch.special.ndtri(tensor(self.fractile))

        def quantile(means: Tensor) -> Tensor:
            # With cov, a mean of the other sign would belong to another variable altogether.
            valid = (means > 0) if self._positive else (means * value > 0) | (not self._spreads[1])
            means = torch.where(valid, means, 1.0)
            distribution = self._built(means, self._std_at(means), self._bound_values())
            return torch.where(valid, distribution.from_standard(u.expand_as(means)), torch.nan)

        return mean_with(value, float(self._std_at(tensor(value))) or 1.0, quantile)

    @classmethod
    def _built(cls, mean: Tensor, std: Tensor, bounds: dict[str, Tensor]) -> Mapped:
        return cls._distribution_type(**cls._parameters(mean, std, *bounds.values()), **bounds, validate_args=False)

    def distribution(self, mean: float | Tensor | None = None) -> Mapped:
        """The float64 Pyro distribution, with `from_standard` and `to_standard`. Pass a designed mean's value."""
        self._check()
        if mean is None and is_native(self):
            return self._native()
        if mean is None and isinstance(self.mean, Design):
            raise ProblemError("the mean is designed, so pass its value: distribution(mean)")
        value = tensor(self.mean if mean is None else mean)
        self._check_means(float(value.detach().min()), float(value.detach().max()))
        return self._built(value, self._std_at(value), self._bound_values())

    @property
    def _spreads(self) -> tuple[float, float]:
        """std = first + second |mean|."""
        return self.std or 0.0, self.cov or 0.0

    def _std_at(self, mean: Tensor) -> Tensor:
        return self._spreads[0] + self._spreads[1] * mean.abs()

    def _check_scatter(self) -> None:
        if (self.std is None) == (self.cov is None):
            raise ProblemError("give exactly one of std and cov")
        name, spread = ("std", self.std) if self.cov is None else ("cov", self.cov)
        if finite(name, spread) < 0:
            raise ProblemError(f"{name} must not be negative, but is {spread:g}")

    def _check(self) -> None:
        if is_native(self) or self.characteristic is not None:
            self._derived_moments()
        elif self.fractile is not None:
            raise ProblemError("fractile goes with characteristic, in place of mean")
        elif self.mean is None:
            raise ProblemError(f"give mean, or characteristic and fractile, or {' and '.join(self._native_names)}")
        if is_native(self):
            return
        self._check_scatter()
        if isinstance(self.mean, Design):
            check_design(self.mean)
            self._check_means(self.mean.lower, self.mean.upper)
        else:
            self._check_means(finite("mean", self.mean), self.mean)

    def _check_means(self, lowest: float, highest: float) -> None:
        if self._positive and lowest <= 0:
            raise ProblemError(f"it needs a positive mean, but its mean reaches {lowest:g}")
        if self.cov is not None and lowest <= 0 <= highest:
            raise ProblemError("cov gives no scatter at a mean of 0; give std instead")

    def __repr__(self) -> str:
        stated = self._given("mean", "characteristic", "fractile", "std", "cov", *self._native_names, *self._bounds)
        if not is_native(self) and self.characteristic is None:  # they may be another marginal's derived moments
            stated = {name: v for name in ("mean", "std", "cov") if (v := getattr(self, name)) is not None} | stated
        text = ", ".join(f"{name}={value}" for name, value in stated.items())
        try:
            self._check()
        except ProblemError:
            return f"{type(self).__name__}({text})"
        if not isinstance(self.mean, Design) and has_scatter(self):
            mean = tensor(self.mean)
            std = tensor(self.std) if is_native(self) else self._std_at(mean)
            native = {} if is_native(self) else self._parameters(mean, std, *self._bound_values().values())
            derived = ({"mean": mean, "std": std} | native).items()
            text += "; " + ", ".join(f"{name}={float(value):.6g}" for name, value in derived if name not in stated)
        return f"{type(self).__name__}({text})"


def check_marginal(marginal: Marginal) -> None:
    marginal._check()
    # Marginals stated by moments are built a whole family at a time, which would pass the override by.
    if type(marginal).distribution is not Marginal.distribution and not is_native(marginal):
        raise ProblemError(
            f"the {type(marginal).__name__} overrides distribution(), which has no effect on a marginal that is "
            "stated by its moments; give that Pyro distribution as the variable"
        )


def is_native(marginal: Marginal) -> bool:
    """Whether it is stated by its native parameters."""
    return any(getattr(marginal, name) is not None for name in marginal._native_names)


def has_scatter(marginal: Marginal) -> bool:
    return any(marginal._spreads)


def batched_distribution(members: Sequence[Marginal]) -> Callable[[Tensor], Mapped]:
    """From the means (..., len(members)) of marginals of one family to one distribution for all of them."""
    family = type(members[0])
    std, cov = tensor([member._spreads for member in members]).T
    bounds = {name: tensor([getattr(member, name) for member in members]) for name in family._bounds}
    if any(isinstance(member.mean, Design) and member._spreads[1] for member in members):
        return lambda means: family._built(means, std + cov * means.abs(), bounds)
    fixed_std = std + cov * tensor([0 if isinstance(member.mean, Design) else member.mean for member in members]).abs()
    return lambda means: family._built(means, fixed_std, bounds)


def native_distribution(family: type[Marginal], parameters: dict[str, Tensor]) -> Mapped:
    return family._distribution_type(**parameters, validate_args=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class LocationScale(Marginal):
    loc: float | None = None
    scale: float | None = None

    _native_names = ("loc", "scale")


@dataclass(frozen=True, kw_only=True, repr=False)
class ScaleShape(Marginal):
    scale: float | None = None
    concentration: float | None = None

    _native_names = ("scale", "concentration")
