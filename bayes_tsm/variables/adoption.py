"""A user's Pyro or Torch distribution, taken in float64 and given its map from standard normal space."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import DTYPE, tensor
from bayes_tsm.variables import distributions, stock_families, subclasses
from bayes_tsm.variables.mapped import Mapped
from bayes_tsm.variables.mixtures import Mixture, component
from bayes_tsm.variables.own_law import OwnLaw
from bayes_tsm.variables.subclasses import PROBED_U, SAMPLERS, disagreement, inherited_family, overridden
from bayes_tsm.variables.tabulated import Tabulated
from bayes_tsm.variables.wrapped import Switched, Transformed

_SAME_DENSITY = 1e-5  # in its logarithm; a parameter that was derived in float32 is off by less
# Torch's family, the subclass that has its map, and their parameters.
_FAMILIES: tuple[tuple[type, Any, tuple[str, ...]], ...] = (
    (td.Normal, distributions.Normal, ("loc", "scale")),
    (td.LogNormal, distributions.LogNormal, ("loc", "scale")),
    (td.Gumbel, distributions.Gumbel, ("loc", "scale")),
    (td.Weibull, distributions.Weibull, ("scale", "concentration")),
    (td.Uniform, distributions.Uniform, ("low", "high")),
    (td.Gamma, distributions.Gamma, ("concentration", "rate")),
    (td.Beta, distributions.Beta, ("concentration1", "concentration0")),
    (td.Exponential, stock_families.Exponential, ("rate",)),
    (td.Laplace, stock_families.Laplace, ("loc", "scale")),
    (td.HalfNormal, stock_families.HalfNormal, ("scale",)),
    (td.StudentT, stock_families.StudentT, ("df", "loc", "scale")),
    (td.Cauchy, stock_families.Cauchy, ("loc", "scale")),
)


def adopted(distribution: Any, varying: bool = False) -> Mapped:
    """The same continuous distribution as a `Mapped` one in float64, which does not validate values.

    `varying` says that its parameters change from call to call, so that a table would not pay or carry a gradient.
    """
    if (family := inherited_family(distribution)) is None or overridden(distribution, ["from_standard"]):
        return _by_family(distribution, varying)
    try:
        return _of_subclass(in_float64(distribution), family, varying)
    except (RuntimeError, TypeError) as error:  # the user's methods have run for the first time
        raise ProblemError(
            f"the {type(distribution).__name__} raised {type(error).__name__} on an array in float64: {error}"
        ) from error


def _of_subclass(distribution: Any, family: Any, varying: bool) -> Mapped:
    mapped = _as_its_parent(distribution, family, varying)
    if mapped is None:
        if varying or distribution.batch_shape:
            raise ProblemError(
                f"the {type(distribution).__name__} has a law of its own, so its parameters must be constants; for "
                "ones that vary, use a TransformedDistribution of the plain family"
            )
        mapped = OwnLaw(distribution)
    with torch.no_grad():
        for name, matches in (("cdf", subclasses.matches_cdf), ("icdf", subclasses.matches_quantiles)):
            if overridden(distribution, [name]) and not matches(mapped, getattr(distribution, name)):
                raise disagreement(distribution, name)
    return mapped


def _as_its_parent(distribution: Any, family: Any, varying: bool) -> Mapped | None:
    """The map of the family that a user's class extends, unless the class has changed the law."""
    if overridden(distribution, SAMPLERS):
        return None
    mapped = _by_family(distribution, varying)
    # A stock family is rebuilt from its parameters, which would lose whatever else the class's __init__ has changed.
    is_rebuilt = any(isinstance(distribution, stock) for stock, _, _ in _FAMILIES)
    if not is_rebuilt and not overridden(distribution, ["log_prob"]):
        return mapped
    parent = mapped if is_rebuilt else distribution
    if len(getattr(parent, "transforms", ())) != len(getattr(distribution, "transforms", ())):
        return None
    with torch.no_grad():
        x = mapped.from_standard(subclasses.probes(PROBED_U, mapped))
        own, inherited = tensor(distribution.log_prob(x)), family.log_prob(parent, x)
    return mapped if torch.allclose(own, inherited, rtol=_SAME_DENSITY, atol=_SAME_DENSITY, equal_nan=True) else None


def _by_family(distribution: Any, varying: bool) -> Mapped:
    if isinstance(distribution, Mapped):
        return in_float64(distribution)
    for stock, family, names in _FAMILIES:
        if isinstance(distribution, stock):
            if any(getattr(distribution, name).dtype != DTYPE for name in names):
                distribution = in_float64(distribution)
            return family(*(getattr(distribution, name) for name in names), validate_args=False)
    if isinstance(distribution, td.Independent | dist.MaskedDistribution):
        return adopted(distribution.base_dist, varying)
    return _wrapped(in_float64(distribution), varying or bool(distribution.batch_shape))


def _wrapped(distribution: Any, varying: bool) -> Mapped:
    if isinstance(distribution, getattr(td, "GeneralizedPareto", ())):
        return stock_families.GeneralizedPareto(distribution)
    if isinstance(distribution, dist.MaskedMixture):
        parts = distribution.component0, distribution.component1
        return Switched(distribution, *(adopted(one, varying) for one in parts))
    # A named family's own density keeps its tails better than its chain of transforms, but needs a table.
    name = type(distribution).__name__
    if isinstance(distribution, td.TransformedDistribution) and (varying or name == "TransformedDistribution"):
        return Transformed(distribution, adopted(distribution.base_dist, varying))
    if varying:
        raise ProblemError(f"a {name} has no quantile function here, so its parameters must be constants")
    if isinstance(distribution, td.MixtureSameFamily):
        members = distribution.component_distribution
        return Mixture(distribution, [adopted(component(members, k)) for k in range(members.batch_shape[0])])
    return Tabulated(distribution)


def require_continuous(distribution: Distribution) -> None:
    name = type(distribution).__name__
    if distribution.event_shape:
        raise ProblemError(f"the {name} has shape {tuple(distribution.event_shape)}, but a variable is a scalar")
    if isinstance(distribution, dist.Empirical) or distribution.support is None or distribution.support.is_discrete:
        raise ProblemError(f"the {name} is discrete, but a variable must be continuous")


def checked_scalar(distribution: Distribution) -> Distribution:
    """A float64 copy of a user's distribution, which must be continuous and scalar."""
    require_continuous(distribution)
    if distribution.batch_shape:
        shape = tuple(distribution.batch_shape)
        raise ProblemError(f"the {type(distribution).__name__} has shape {shape}, but a variable is a scalar")
    return in_float64(distribution)


def in_float64(part: Any) -> Any:
    """A copy of a distribution, or of a part of one, with float64 parameters."""
    if isinstance(part, Tensor) and part.dtype == torch.float32 and part.numel() == 1:
        # Pyro stores a Python 0.1 as float32; its shortest decimal form is what the user typed.
        return tensor(part.detach().numpy().astype(str).astype(np.float64))
    if isinstance(part, Tensor):
        return part.double() if part.is_floating_point() else part
    if isinstance(part, list):
        return [in_float64(item) for item in part]
    if isinstance(part, Distribution | td.Transform):
        clone = copy.copy(part)
        if isinstance(clone, td.Transform):
            # A transform caches its inverse, which points back at it; only an inverse needs the link.
            clone._inv = part.inv if isinstance(part, td.transforms._InverseTransform) else None
        vars(clone).update({name: in_float64(value) for name, value in vars(clone).items()})
        if isinstance(clone, Distribution):
            clone._validate_args = False
        return clone
    return part
