"""A property that varies at random from place to place."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from bayes_tsm.checks import finite, is_number, whole
from bayes_tsm.errors import ProblemError, suggestion
from bayes_tsm.numerics import tensor
from bayes_tsm.variables.design import Design, check_design
from bayes_tsm.variables.karhunen_loeve import NO_VARIANCE, Basis

MAX_POINTS = 20_000  # a call's inputs are journalled, and the expansion holds a column of them for each term
_CORRELATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "gaussian": lambda r: (-r * r).exp(),
    "matern52": lambda r: (1 + math.sqrt(5) * r + 5 / 3 * r * r) * (-math.sqrt(5) * r).exp(),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * (-math.sqrt(3) * r).exp(),
    "exponential": lambda r: (-r).exp(),
}
_DISTRIBUTIONS = ("normal", "lognormal")
_DEFAULT_SHARE = 0.99  # of the variance; a point's standard deviation is then at most 0.5% low


class _Found(int):
    """A count of terms that the user did not state, so that `dataclasses.replace` finds it anew."""


@dataclass(frozen=True, eq=False, repr=False)
class RandomField:
    """A normal or lognormal field, of which a model gets the values at `points`: shape (n, p), or (p,) for one call.

        g(x) = sum_k sqrt(lambda_k) phi_k(x) z_k,   value = mean + std g, or exp(mu + sigma g)

    The z_k are independent standard normal, and lambda and phi the leading eigenpairs of g's correlation matrix on the
    points: a Karhunen-Loeve expansion (Ghanem and Spanos, 1991). The mean is exact however few terms are kept.

    points: (p,) or (p, dimensions), in one to three dimensions.
    mean: a number, one for each point, or a `Design`. `std` or `cov` is a number, or one for each point.
    length: of the correlation; one for each dimension if they differ. With r the distance in lengths, `correlation` is
        "gaussian" exp(-r^2), "exponential" exp(-r), "matern32" or "matern52".
    share: of g's variance that is kept at every point, by default 0.99; or give the number of `terms`. Afterwards
        `terms` has their number, and `variance_kept` the share over the domain that the points cover.

    These are the terms that a method starts from. Beta is meant for the whole field: methods that sample the
    model draw the dropped terms too, and the others test their effect and add terms where it matters.
    """

    points: Any
    _: KW_ONLY
    mean: Any
    std: Any = None
    cov: Any = None
    length: Any
    distribution: str = "normal"
    correlation: str = "gaussian"
    share: float | None = None
    terms: int | None = None
    variance_kept: float = field(init=False)
    _basis: Basis = field(init=False)

    def __post_init__(self) -> None:
        points = _checked_points(self.points)
        for name, known in (("distribution", _DISTRIBUTIONS), ("correlation", tuple(_CORRELATIONS))):
            if (given := getattr(self, name)) not in known:
                raise ProblemError(f"unknown {name} {given!r}; {suggestion(given, known)}")
        if (self.std is None) == (self.cov is None):
            raise ProblemError("give exactly one of std and cov")
        spread = "std" if self.cov is None else "cov"
        checked = {"points": points.numpy(), spread: _numbers(spread, getattr(self, spread), len(points), "point")}
        if isinstance(self.mean, Design):
            check_design(self.mean)
            means = np.array([self.mean.lower, self.mean.upper])
        else:
            means = checked["mean"] = _numbers("mean", self.mean, len(points), "point", positive=False)
        if self.distribution == "lognormal" and np.min(means) <= 0:
            raise ProblemError(f"a lognormal field needs a positive mean, but its mean reaches {np.min(means):g}")
        if self.cov is not None and np.min(means) <= 0 <= np.max(means):
            raise ProblemError("cov gives no scatter at a mean of 0; give std instead")
        checked["length"] = _numbers("length", self.length, points.shape[1], "dimension")
        is_counted = self.terms is not None and not isinstance(self.terms, _Found)
        # A share holds at every point however they are spaced, but a given number of terms must go where the domain is.
        basis = Basis.of(points / tensor(checked["length"]), _CORRELATIONS[self.correlation], weighted=is_counted)
        terms = min(self._stated_terms(), len(basis.modes)) if is_counted else _Found(self._terms_for_share(basis))
        found = {"terms": terms, "variance_kept": basis.variance_kept(terms), "_basis": basis}
        for name, value in (checked | found).items():
            object.__setattr__(self, name, value)

    def _stated_terms(self) -> int:
        if self.share is not None:
            raise ProblemError("give one of share and terms, not both")
        return whole("terms", self.terms, 1)

    def _terms_for_share(self, basis: Basis) -> int:
        share = _DEFAULT_SHARE if self.share is None else finite("share", self.share)
        if not 0 < share <= 1:
            raise ProblemError(f"share must lie above 0 and at most at 1, not at {share:g}")
        kept = basis.modes.square().cumsum(0).amin(-1)
        if kept[-1] < share - NO_VARIANCE:
            raise ProblemError(
                f"{len(kept):,} terms keep only {kept[-1]:.1%} of a point's variance; lower share, or take fewer "
                "points, a longer length or a smoother correlation"
            )
        return int((kept < share - NO_VARIANCE).sum()) + 1

    def __repr__(self) -> str:
        spread = "std" if self.cov is None else "cov"
        stated = ", ".join(f"{name}={_text(getattr(self, name))}" for name in ("mean", spread, "length"))
        return (
            f"RandomField({len(self.points)} points, {self.distribution}, {stated}, {self.correlation} correlation; "
            f"{self.terms} terms keep {self.variance_kept:.1%} of the variance)"
        )


def with_terms(stated: RandomField, terms: int, weighted: bool = True) -> RandomField:
    """The same field with so many terms, as far as it has them. Unless `weighted`, all points count alike."""
    other = copy.copy(stated)
    basis = stated._basis if weighted else stated._basis.unweighted()
    terms = min(terms, len(basis.modes))
    for name, value in {"_basis": basis, "terms": terms, "variance_kept": basis.variance_kept(terms)}.items():
        object.__setattr__(other, name, value)
    return other


class Rest(NamedTuple):
    """What dropped terms add to g: `values` (..., p), whose `variance` is (p,)."""

    values: Tensor
    variance: Tensor


class Expansion:
    """The field called `name` as a function of its `terms` and its `level`: its mean, if that is one number."""

    def __init__(self, name: str, stated: RandomField) -> None:
        self.stated, self._basis, self.modes = stated, stated._basis, stated._basis.modes[: stated.terms]
        self.terms = tuple(f"{name} (term {k})" for k in range(1, len(self.modes) + 1))
        self.level: float | Design = stated.mean if isinstance(stated.mean, Design) else float(np.mean(stated.mean))
        self.most_terms, self.is_weighted = len(self._basis.modes), self._basis.is_weighted

    def is_whole_with(self, terms: int) -> bool:
        return terms >= self.most_terms and not self._basis.unresolved.any()

    @property
    def is_truncated(self) -> bool:
        return not self.is_whole_with(len(self.terms))

    def rest(self, normal: Callable[[int], Tensor], after: int = 0) -> Rest:
        """The terms that are dropped, or only those `after` so many. `normal` gives so many draws, (..., count).

        What even the most terms leave out varies from point to point, and is taken to be independent between them.
        """
        modes, unresolved = self._basis.modes[max(after, len(self.terms)) :], self._basis.unresolved
        if not unresolved.any():
            return Rest(normal(len(modes)) @ modes, modes.square().sum(0))
        z, own = normal(len(modes) + len(unresolved)).tensor_split([len(modes)], -1)
        return Rest(z @ modes + own * unresolved.sqrt(), modes.square().sum(0) + unresolved)

    def _location_and_scale(self, level: Tensor, further_variance: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        stated = self.stated
        mean = level[..., None] if isinstance(stated.mean, Design) else tensor(stated.mean)
        std = tensor(stated.std) if stated.cov is None else tensor(stated.cov) * mean.abs()
        if stated.distribution == "normal":
            return mean, std
        variance = (std / mean).square().log1p()
        return mean.log() - variance * (self.modes.square().sum(0) + further_variance) / 2, variance.sqrt()

    def values(self, level: Tensor, z: Tensor, rest: Rest | None = None) -> Tensor:
        """(...) and (..., terms) -> (..., p)."""
        location, scale = self._location_and_scale(level, rest.variance if rest else 0.0)
        normal = location + scale * (z @ self.modes + rest.values if rest else z @ self.modes)
        return normal if self.stated.distribution == "normal" else normal.exp()

    def coordinates(self, level: Tensor, values: Tensor) -> Tensor:
        """The z (..., terms) that come nearest to `values` (..., p)."""
        location, scale = self._location_and_scale(level)
        normal = values if self.stated.distribution == "normal" else values.log()
        dual = self.modes * self._basis.weights if self.is_weighted else self.modes
        return (normal - location) / scale @ dual.T / (dual * self.modes).sum(-1)


def _checked_points(points: Any) -> Tensor:
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"a field's points must be numbers, not {points!r:.60}") from None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or not 1 <= len(array) <= MAX_POINTS:
        raise ProblemError(
            f"a field's points must have shape (p,) or (p, 1 to 3) with p from 1 to {MAX_POINTS:,}, not {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ProblemError("a field's points must be finite")
    return tensor(array)


def _numbers(name: str, given: Any, count: int, of: str, positive: bool = True) -> Any:
    """A float, or an array (count,)."""
    try:
        values = np.array(given, dtype=float) if not isinstance(given, str | bool) else np.array(np.nan)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (count,)) or not np.isfinite(values).all() or (positive and (values <= 0).any()):
        kind = "positive" if positive else "finite"
        raise ProblemError(f"{name} must be a {kind} number, or one for each {of} ({count}), not {given!r:.60}")
    return values if values.ndim else float(values)


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.min():g} to {value.max():g}"
    return f"{value:g}" if is_number(value) else str(value)
