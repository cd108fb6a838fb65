"""SciPy's continuous distributions as variables."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import Array, tensor
from bayes_tsm.variables import subclasses
from bayes_tsm.variables.mapped import Standalone, support_between
from bayes_tsm.variables.tabulated import TabulatedQuantile
from bayes_tsm.variables.tails import bisected, by_tail, standard_by_tail

_CHECKED_U = (3.0, 5, 7, 8.5, 10, 13, 17, 23, 30, 36)  # where each tail's inverse is held against the density
_LEAST_REACH = 10  # in u; past every target, and past the 8.3 at which 1 - p rounds to 1
_HALF_STEP, _MISFIT = 1e-3, 1e-3  # in u, and relative; the step's own error is below half of that
_BODY_U, _TABLE_ERROR = np.array([1.5, 3.5]), 0.005  # in u; where a table is compared, and by how much it may differ
_AT_THE_END = 1e-6  # of the quartile range; so near a bound, a quantile has no further digits to lose
_FURTHEST_END = 100  # quartile ranges from the median; how far to look for a bound that is not declared
_UNDERFLOW = -600  # a logarithmic density that ends below this has only run out of exponent
_TRUSTED_CDF = 5.0  # in u; a tail probability that SciPy takes as 1 - p still has nine digits there
_DENSITY_STEP = 1e-5  # of the local length, for central differences; about the cube root of the rounding error
_SAMPLERS = ("rvs", "_rvs", "sample", "_sample_formula")
_DENSITIES = ("_pdf", "_logpdf", "pdf", "logpdf", "_pdf_formula", "_logpdf_formula")


class ScipyLaw(Protocol):
    """A frozen distribution such as `stats.genextreme(-0.1, 20, 3)`, or one such as `stats.Normal(mu=1, sigma=2)`."""

    def logpdf(self, x: Any, /) -> Any: ...


def is_scipy(variable: object) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(variable).__mro__)


class ScipyDistribution(Standalone):
    """x(u) by SciPy's inverses of both tails where they agree with its density, or else from the density itself.

    Many of its laws take the upper quantile from 1 - p, which ends at u = 8.3, or search for each one by itself.
    """

    def __init__(self, law: Any) -> None:
        super().__init__(validate_args=False)
        self._law = law
        self._table: TabulatedQuantile | None = None
        self._below, self._above = _inverses(law)
        with _quietly():
            self._ends = np.array(law.support(), dtype=np.float64)
            if self._ends.shape != (2,):
                raise ProblemError(f"the distribution has shape {self._ends.shape[1:]}, but a variable is a scalar")
            quartiles = self._below(np.array([0.25, 0.5, 0.75]))
            if not (np.diff(quartiles) > 0).all():
                raise ProblemError("SciPy gives no quantiles for this distribution; check its parameters")
            self._median, self._width = quartiles[1], quartiles[2] - quartiles[0]
            self._ends = np.array([self._true_end(end) for end in self._ends])
            self._reach = [0.0 if _searches(law) else self._trusted_reach(side) for side in (-1, 1)]
            if not all(self._reach):
                self._table = self._checked_table(tensor(quartiles))
            for part in _subclassed(law):
                self._check_one_law(part)
            for inner in filter(_subclassed, _inner_laws(law)):
                ScipyDistribution(inner)  # which refuses it if it states two laws

    def _check_one_law(self, part: Any) -> None:
        """A named family has a formula for each method, so those that a subclass leaves alone keep the parent's law."""
        law, is_frozen = self._law, hasattr(self._law, "rvs")
        subclasses.require_own_density(part, _SAMPLERS, _DENSITIES)
        x = self.from_standard(subclasses.PROBED_U).numpy()
        if not np.allclose(law.pdf(x), np.exp(law.logpdf(x)), rtol=_MISFIT, atol=0, equal_nan=True):
            raise ProblemError(f"pdf and logpdf of the {type(part).__name__} differ; override both, or neither")
        upper_tail = law.sf if is_frozen else law.ccdf
        for name, cdf in (("cdf", law.cdf), ("survival function", lambda x: 1 - upper_tail(x))):
            if not subclasses.matches_cdf(self, lambda x, cdf=cdf: cdf(x.numpy())):  # type: ignore[misc]
                raise subclasses.disagreement(part, name)
        if subclasses.overridden(part, _SAMPLERS):
            count, generator = subclasses.DRAWS, np.random.default_rng(0)
            draws = law.rvs(size=count, random_state=generator) if is_frozen else law.sample(count, rng=generator)
            if not subclasses.matches_draws(self, tensor(draws)):
                raise subclasses.disagreement(part, "sampler")

    def _true_end(self, declared: float) -> float:
        """Some laws, such as Pearson's type III, declare the whole line although their density ends."""
        if np.isfinite(declared):
            return declared
        inside, outside = self._median, self._median + np.sign(declared) * _FURTHEST_END * self._width
        with suppress(ArithmeticError):
            if self._law.logpdf(outside) != -np.inf:
                return declared
            while (middle := (inside + outside) / 2) not in (inside, outside):
                inside, outside = (inside, middle) if self._law.logpdf(middle) == -np.inf else (middle, outside)
            near = inside - np.sign(declared) * _AT_THE_END * self._width
            if self._law.logpdf(near) + np.log(self._width) > _UNDERFLOW:
                return outside
        return declared

    def _trusted_reach(self, side: int) -> float:
        """How far out in u, below (-1) or above (1), f(x) dx = dp holds or x is at the end of the support.

        It is 0 if that leaves part of the tail out.
        """
        reach, complete = 0.0, False
        with suppress(ArithmeticError, RuntimeError, ValueError):
            for u in _CHECKED_U:
                tails = special.ndtr(-u + _HALF_STEP * np.array([-1, 0, 1]))
                outer, x, inner = (self._below if side < 0 else self._above)(tails)
                ratio = np.exp(self._law.logpdf(x)) * abs(outer - inner) / (tails[2] - tails[0])
                at_end = abs(x - self._ends[max(side, 0)]) < _AT_THE_END * self._width
                if not (abs(ratio - 1) < _MISFIT or at_end):
                    break
                reach, complete = u, complete or at_end or u >= _LEAST_REACH
        return reach if complete else 0.0

    def _checked_table(self, quartiles: Tensor) -> TabulatedQuantile:
        """A jump in the density spoils the table, which shows where SciPy's own quantiles are still good."""
        table, tails = TabulatedQuantile(self, quartiles), special.ndtr(-_BODY_U)
        for side, inverse in ((-1, self._below), (1, self._above)):
            inner, outer = table(side * tensor(_BODY_U + _TABLE_ERROR * np.array([[-1], [1]]))).numpy()
            x = inverse(tails)
            if not (((x - inner) * (outer - x) >= 0) | (np.abs(x - outer) < _AT_THE_END * self._width)).all():
                raise ProblemError("the SciPy distribution's quantiles do not match the integral of its density")
        return table

    @property
    def support(self) -> Any:
        return support_between(*tensor(self._ends))

    def _moment(self, name: str, method: str) -> Tensor:
        # SciPy would integrate its slow quantiles, or take the formula of a subclass's parent.
        parts = [part for law in (self._law, *_inner_laws(self._law)) for part in _subclassed(law)]
        if _searches(self._law) or any(subclasses.overridden(part, _DENSITIES) for part in parts):
            return getattr(super(), name)
        with _quietly():
            return self._batched(tensor(getattr(self._law, method)()))

    @property
    def mean(self) -> Tensor:
        return self._moment("mean", "mean")

    @property
    def variance(self) -> Tensor:
        return self._moment("variance", "var" if hasattr(self._law, "var") else "variance")

    def _log_density(self, x: Tensor) -> Tensor:
        """Its gradient is a central difference, over a step that stays inside the support."""
        at = x.detach().numpy()
        with _quietly():
            value = tensor(self._law.logpdf(at))
            if not (x.requires_grad and torch.is_grad_enabled()):
                return value
            room = np.minimum(at - self._ends[0], self._ends[1] - at)
            step = _DENSITY_STEP * np.minimum(room, self._width + np.abs(at - self._median))
            ahead, behind = at + step, at - step
            slope = tensor((self._law.logpdf(ahead) - self._law.logpdf(behind)) / (ahead - behind))
        return value + (x - x.detach()) * slope.nan_to_num(posinf=0.0, neginf=0.0)

    def _to_standard(self, x: Tensor) -> Tensor:
        if self._table is not None:
            return self._with_gradient(x, self._table.inverse(x))
        with _quietly():
            u = standard_by_tail(self._law.cdf, self._law.sf if hasattr(self._law, "sf") else self._law.ccdf, x)
        if (far := ~(u.abs() < _TRUSTED_CDF)).any():
            ends = -self._reach[0], self._reach[1]
            u[far] = tensor(bisected(lambda z: self.from_standard(tensor(z)).numpy(), x.detach()[far].numpy(), *ends))
        return self._with_gradient(x, u)

    def from_standard(self, u: Tensor) -> Tensor:
        if self._table is not None:
            return self._table(u)
        with _quietly():
            x = by_tail(self._below, self._above, u.clamp(-self._reach[0], self._reach[1]))
        return torch.clamp(x, *self._ends.tolist())


def _inverses(law: Any) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The quantile functions of the lower and the upper tail."""
    family = getattr(law, "dist", law)
    if isinstance(law, type) or (isinstance(law, stats.rv_continuous) and getattr(stats, str(law.name), None) is law):
        raise ProblemError("give the SciPy distribution its parameters, as in stats.norm(10, 2)")
    if isinstance(family, stats.rv_continuous):
        if family is law and law.numargs:
            raise ProblemError(f"give the SciPy distribution its parameters ({law.shapes})")
        return law.ppf, law.isf
    if isinstance(family, stats.rv_discrete) or (hasattr(law, "icdf") and np.isinf(law.pdf(law.icdf(0.4))).any()):
        raise ProblemError("the SciPy distribution is discrete, but a variable must be continuous")
    if not hasattr(law, "icdf"):
        raise ProblemError(f"a variable must be a scalar distribution with quantiles, not a {type(law).__name__}")
    return law.icdf, law.iccdf


def _subclassed(law: Any) -> list[Any]:
    """The law and the family that it freezes, as far as they are a user's subclasses of one of SciPy's families."""
    parts = [law, law.dist] if hasattr(law, "dist") else [law]
    densities = ("_pdf", "_pdf_formula")
    found = [part for part in parts if any(subclasses.inherited_family(part, name) for name in densities)]
    if hasattr(law, "dist") and subclasses.inherited_family(law, "cdf"):  # the frozen class itself is subclassed
        found.append(law)
    return found


def _inner_laws(law: Any) -> Iterator[Any]:
    """Those of the newer kind of which it is a mixture or a transform."""
    for value in vars(law).values():
        for part in value if isinstance(value, list | tuple) else [value]:
            if is_scipy(part) and hasattr(part, "iccdf"):
                yield part
                yield from _inner_laws(part)


def _searches(law: Any) -> bool:
    """Whether the law inherits SciPy's root search for each single quantile, which is too slow to sample with."""
    family = type(getattr(law, "dist", law))
    return next((kind for kind in family.__mro__ if "_ppf" in vars(kind)), None) is stats.rv_continuous


@contextmanager
def _quietly() -> Iterator[None]:
    """Far tails overflow inside SciPy; what comes back is checked instead."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield
