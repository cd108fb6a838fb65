"""Maps for a user's Pyro distributions that are made from others."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import ComposeTransform

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import DTYPE, tensor
from bayes_tsm.variables.mapped import Mapped, Standalone, ends, support_between
from bayes_tsm.variables.subclasses import inherits_other_moment

_PROBED_U = torch.linspace(-4, 4, 17, dtype=DTYPE)  # where a transform must be monotone; all but 6e-5 of the mass


class Wrapped(Standalone):
    """Adds a map to the distribution `stated`, which still gives the density and whatever moments it knows."""

    def __init__(self, stated: Any) -> None:
        self._stated = stated
        super().__init__(stated.batch_shape, validate_args=False)

    def _log_density(self, x: Tensor) -> Tensor:
        return self._stated.log_prob(x)

    def _moment(self, name: str) -> Tensor:
        if not inherits_other_moment(self._stated, name):
            with suppress(NotImplementedError):
                return self._batched(tensor(getattr(self._stated, name)))
        return getattr(super(), name)

    @property
    def mean(self) -> Tensor:
        return self._moment("mean")

    @property
    def variance(self) -> Tensor:
        return self._moment("variance")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._stated!r})"


class Transformed(Wrapped):
    """x = T(y(u)) for a `TransformedDistribution` with the base y, or T(y(-u)) where its transform T falls."""

    def __init__(self, stated: Any, base: Mapped) -> None:
        super().__init__(stated)
        self._base, self._transform = base, ComposeTransform(stated.transforms)
        with torch.no_grad():
            steps = self._transform(base.from_standard(_PROBED_U.reshape(-1, *[1] * len(self.batch_shape)))).diff(dim=0)
        if not ((steps >= 0).all(0) | (steps <= 0).all(0)).all():
            raise ProblemError("the distribution's transform is not monotone")
        self._sign = torch.where(steps.sum(0) > 0, 1.0, -1.0).to(DTYPE)

    def from_standard(self, u: Tensor) -> Tensor:
        return self._transform(self._base.from_standard(self._sign * u))

    def _to_standard(self, x: Tensor) -> Tensor:
        return self._sign * self._base.to_standard(self._transform.inv(x))

    def _image(self, end: Tensor) -> Tensor:
        """Infinity is kept out of the graph, where it would turn the gradients of T's parameters into NaN."""
        image = self._transform(end).detach()
        finite, median = end.isfinite() & image.isfinite(), self._base.from_standard(tensor(0.0))
        return torch.where(finite, self._transform(torch.where(finite, end, median)), image)

    @property
    def support(self) -> Any:
        """The image of the base's. Torch declares the last transform's range, the whole line after a shift."""
        first, second = map(self._image, ends(self._base))
        if first.isnan().any() or second.isnan().any():
            return self._stated.support
        return support_between(torch.minimum(first, second), torch.maximum(first, second))


class Switched(Wrapped):
    """A `MaskedMixture`: `second` where its mask is set, and `first` elsewhere."""

    def __init__(self, stated: Any, first: Mapped, second: Mapped) -> None:
        super().__init__(stated)
        self._first, self._second = first, second

    def _pick(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.where(self._stated.mask, second, first)

    def from_standard(self, u: Tensor) -> Tensor:
        return self._pick(self._first.from_standard(u), self._second.from_standard(u))

    def _to_standard(self, x: Tensor) -> Tensor:
        return self._pick(self._first.to_standard(x), self._second.to_standard(x))

    def _log_density(self, x: Tensor) -> Tensor:
        return self._pick(self._first.log_prob(x), self._second.log_prob(x))

    @property
    def support(self) -> Any:
        return support_between(*map(self._pick, ends(self._first), ends(self._second)))
