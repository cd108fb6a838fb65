"""The map of a distribution that has only a density."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Distribution, VonMises, biject_to, constraints, transforms

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import DTYPE, forked_generator, tensor
from bayes_tsm.variables.subclasses import overridden
from bayes_tsm.variables.tails import bisected
from bayes_tsm.variables.wrapped import Wrapped

_CELLS, _REACH, _LARGEST_U = 16_000, 60.0, 30.0
_ONE_TURN = constraints.interval(-math.pi, math.pi)  # where Torch draws an angle; its density repeats beyond


class Tabulated(Wrapped):
    """A user's scalar distribution that has no map in closed form."""

    def __init__(self, stated: Distribution, quartiles: Tensor | None = None) -> None:
        super().__init__(stated)
        self._table = TabulatedQuantile(stated, quartiles)

    def from_standard(self, u: Tensor) -> Tensor:
        return self._table(u)

    def _to_standard(self, x: Tensor) -> Tensor:
        return self._with_gradient(x, self._table.inverse(x))

    @property
    def support(self) -> Any:
        return _support(self._stated)


def _support(distribution: Distribution) -> constraints.Constraint | None:
    is_angle = isinstance(distribution, VonMises) and not overridden(distribution, ["support"])
    return _ONE_TURN if is_angle else distribution.support


class TabulatedQuantile:
    """x(u) from the density, integrated in logarithms from each end so that both tails keep their digits.

    The support is mapped to the line and stretched, x = T(centre + width sinh t), which reaches the heavy
    tails. Without `quartiles` (3,), samples give them.
    """

    def __init__(self, distribution: Distribution, quartiles: Tensor | None = None) -> None:
        name = type(distribution).__name__.replace("ScipyDistribution", "SciPy distribution")
        self._distribution = distribution
        try:
            self._onto_support = _onto(_support(distribution))
            self._centre, self._width = self._locate(quartiles)
            edges = torch.linspace(-_REACH, _REACH, _CELLS + 1, dtype=DTYPE)
            log_mass = self._cell_log_masses(edges)
        except NotImplementedError as error:
            raise ProblemError(f"the {name} has no density on an interval, so it cannot be an input") from error
        total = log_mass.logsumexp(0)
        if not abs(float(total)) < 1e-3:
            raise ProblemError(f"the density of the {name} integrates to {float(total.exp()):.4g}, not 1")
        below = (log_mass.logcumsumexp(0) - total)[:-1]
        above = (log_mass.flip(0).logcumsumexp(0).flip(0) - total)[1:]
        t = edges[1:-1]
        self._table = QuantileTable(t, below, above, self._log_density(t) - total)

    def _locate(self, quartiles: Tensor | None) -> tuple[float, float]:
        """The median and the half quartile range on the line. They only place the grid."""
        if quartiles is not None:
            low, centre, high = self._onto_support.inv(quartiles).tolist()
        else:
            with forked_generator(0):
                draws = self._onto_support.inv(tensor(self._distribution.sample(torch.Size([512]))))
            low, centre, high = draws.quantile(tensor([0.25, 0.5, 0.75])).tolist()
        return centre, (high - low) / 2

    def _log_density(self, t: Tensor) -> Tensor:
        y = self._centre + self._width * torch.sinh(t)
        x = self._onto_support(y)
        value = self._distribution.log_prob(x) + self._onto_support.log_abs_det_jacobian(y, x)
        # Where x has rounded onto an end of the support, the density is no longer that of y.
        resolved = (self._onto_support.inv(x) - y).abs() < 0.5 + 1e-9 * y.abs()
        value = torch.where(value.isfinite() & resolved, value, -math.inf)
        return value + torch.log(self._width * torch.cosh(t))

    def _cell_log_masses(self, edges: Tensor) -> Tensor:
        nodes, weights = map(tensor, np.polynomial.legendre.leggauss(6))
        half = (edges[1] - edges[0]) / 2
        return (self._log_density(edges[:-1, None] + half * (1 + nodes)) + (half * weights).log()).logsumexp(-1)

    def __call__(self, u: Tensor) -> Tensor:
        return self._onto_support(self._centre + self._width * torch.sinh(self._table(u)))

    def inverse(self, x: Tensor) -> Tensor:
        """u(x), without a gradient."""
        return self._table.inverse(torch.asinh((self._onto_support.inv(x) - self._centre) / self._width))


def _onto(support: constraints.Constraint | None) -> transforms.Transform:
    """An increasing map from the line; Torch's own falls where there is only an upper bound."""
    onto = biject_to(support)
    if isinstance(support, constraints.less_than):
        return transforms.ComposeTransform([transforms.AffineTransform(0.0, -1.0), onto])
    return onto


class QuantileTable:
    """t(u) by cubic Hermite interpolation, from the logarithms of both tail masses and of the density at rising t."""

    def __init__(self, t: Tensor, log_below: Tensor, log_above: Tensor, log_density: Tensor) -> None:
        below, above = log_below.numpy(), log_above.numpy()
        u = tensor(np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above)))
        slope = torch.exp(-u * u / 2 - math.log(2 * math.pi) / 2 - log_density)
        keep = (u.abs() < _LARGEST_U) & slope.isfinite()
        u, t, slope = u[keep], t[keep], slope[keep]
        rising = torch.cat([torch.tensor([True]), u.cummax(0).values.diff() > 0])
        self._u, self._t, self._slope = u[rising], t[rising], slope[rising]

    def __call__(self, u: Tensor) -> Tensor:
        u = u.clamp(self._u[0], self._u[-1])
        right = torch.searchsorted(self._u, u.detach().contiguous()).clamp(min=1)
        left, step, shape = self._cell(right)
        return self._t[left] + _cubic((u - self._u[left]) / step, *shape)

    def inverse(self, t: Tensor) -> Tensor:
        """u(t) on the same cubics, without a gradient."""
        t = t.detach().clamp(self._t[0], self._t[-1])
        left, step, shape = self._cell(torch.searchsorted(self._t, t.contiguous()).clamp(min=1))
        arrays = [part.numpy() for part in shape]
        return self._u[left] + step * tensor(bisected(lambda s: _cubic(s, *arrays), (t - self._t[left]).numpy(), 0, 1))

    def _cell(self, right: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]:
        """The knot on the left, the step in u, and the arguments of `_cubic`."""
        left = right - 1
        step, rise = self._u[right] - self._u[left], self._t[right] - self._t[left]
        # Slopes within three times the chord's keep the cubic monotone (Fritsch and Carlson, 1980).
        start, end = (torch.minimum(step * self._slope[side], 3 * rise) - rise for side in (left, right))
        return left, step, (rise, start, end)


def _cubic(s: Any, rise: Any, start: Any, end: Any) -> Any:
    """From 0 at s = 0 to `rise` at 1, where its slopes exceed the chord's by `start` and `end`."""
    return s * (rise + (1 - s) * (start * (1 - s) - end * s))
