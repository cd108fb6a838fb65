"""A user's subclass of a library's family: what it overrides, and whether its methods all state one law."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import DTYPE, normal_cdf, tensor
from bayes_tsm.variables.mapped import Mapped

SAMPLERS = ("rsample", "sample", "__call__")
DRAWS = 20_000
PROBED_U = torch.linspace(-8, 8, 65, dtype=DTYPE)  # where two densities must agree; past every target
_LIBRARIES = ("torch", "pyro", "scipy", "bayes_tsm")
_BASES = (
    "Distribution",
    "rv_continuous",
    "ContinuousDistribution",
    "UnivariateDistribution",
)  # made to be subclassed; they have no law
_COMPARED_U = torch.linspace(-5, 5, 21, dtype=DTYPE)  # a probability near 1 still has nine digits there
_MISFIT_U = 0.01  # in u; twice what a table may be off
_MISFIT_DRAWS = 0.02  # Kolmogorov's distance; that many true draws exceed it less than once in a million times


def _is_users(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in _LIBRARIES


def inherited_family(law: object, density: str = "log_prob") -> Any:
    """The library's class from which a user's class inherits the method `density`, or None."""
    if not (_is_users(type(law)) or overridden(law, (density, *SAMPLERS))):
        return None
    family = next((kind for kind in type(law).__mro__ if not _is_users(kind) and density in vars(kind)), None)
    return None if family is None or family.__name__ in _BASES else family


def overridden(law: object, names: Collection[str]) -> list[str]:
    """Those of `names` that the user has defined, in a class or on the object."""
    owners = {name: next((kind for kind in type(law).__mro__ if name in vars(kind)), None) for name in names}
    return [name for name, kind in owners.items() if name in vars(law) or (kind and _is_users(kind))]


def inherits_other_moment(distribution: Distribution, name: str) -> bool:
    """Whether it, or a distribution within it, has a density of its own but its parent's mean or variance."""
    if overridden(distribution, ["log_prob"]) and not overridden(distribution, [name]):
        return True
    return any(
        inherits_other_moment(part, name) for part in vars(distribution).values() if isinstance(part, Distribution)
    )


def probes(u: Tensor, mapped: Mapped) -> Tensor:
    """`u` along an axis in front of the batch."""
    return u.reshape(-1, *[1] * len(mapped.batch_shape))


def disagreement(law: object, method: str) -> ProblemError:
    return ProblemError(
        f"the {method} of the {type(law).__name__} does not match its density; a subclass that changes the law must "
        "override all the methods that it would otherwise inherit, or else shift or scale the plain family"
    )


def require_own_density(law: object, samplers: Collection[str], densities: Collection[str]) -> None:
    """No number of draws shows that a sampler leaves the far tails as they are."""
    if (own := overridden(law, samplers)) and not overridden(law, densities):
        raise ProblemError(
            f"the {type(law).__name__} has its own {own[0]} but inherits its density, which is what sets the tails; "
            f"override {next(iter(densities))} too, or use the plain family"
        )


def matches_cdf(mapped: Mapped, cdf: Callable[[Tensor], Any]) -> bool:
    """Quantiles that have rounded onto each other, near an end of the support, are passed over."""
    u = probes(_COMPARED_U, mapped)
    x = mapped.from_standard(u)
    is_resolved = (mapped.from_standard(u - _MISFIT_U / 2) < x) & (x < mapped.from_standard(u + _MISFIT_U / 2))
    return bool((((torch.special.ndtri(tensor(cdf(x))) - u).abs() < _MISFIT_U) | ~is_resolved).all())


def matches_quantiles(mapped: Mapped, icdf: Callable[[Tensor], Any]) -> bool:
    u = probes(_COMPARED_U, mapped)
    low, high = mapped.from_standard(u - _MISFIT_U), mapped.from_standard(u + _MISFIT_U)
    x = tensor(icdf(normal_cdf(u)))
    return bool((((low <= x) & (x <= high)) | torch.isclose(x, low, rtol=1e-9, atol=0)).all())


def matches_draws(mapped: Mapped, draws: Tensor) -> bool:
    quantiles = mapped.from_standard(PROBED_U)
    shares = (draws.reshape(-1, 1) <= quantiles).double().mean(0)
    return bool(((shares - normal_cdf(PROBED_U)).abs() < _MISFIT_DRAWS).all())
