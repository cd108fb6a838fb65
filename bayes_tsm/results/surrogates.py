"""The fitted surrogates as a result stores them: numbers that fix each one, given its training calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from bayes_tsm.results.records import freeze

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True)
class StoredMember:
    """One Kriging of a mixture. A term lists each input as often as its degree, so the constant is empty."""

    logarithmic: bool
    terms: tuple[tuple[int, ...], ...]
    lengthscale: tuple[float, ...]
    nu: float
    nugget: float
    weight: float


@dataclass(frozen=True, kw_only=True)
class StoredKriging:
    """`warp` has the pole and the width. `data` has a row for each point, with its value last; it is None where those
    are the calls of the training set that succeeded.
    """

    members: tuple[StoredMember, ...]
    bounds: Rows
    warp: tuple[float, float] | None
    variance_factor: float
    least_variance: float
    data: Rows | None


@dataclass(frozen=True, kw_only=True)
class StoredResponse:
    """`kriging` is None for a model of the user's own. With `regimes`, it reads those labels as its last input.

    The minor entries of an array have no `kriging` either. Their shared one is fitted again to `entries`, which has a
    row of their margins for each call that succeeded.
    """

    kriging: StoredKriging | None
    regimes: tuple[bool, ...] | None = None
    inflation: float = 1.0  # of the variance; only results of format 2 have any
    entries: Rows | None = None

    @property
    def is_users_own(self) -> bool:
        return self.kriging is None and self.entries is None


@dataclass(frozen=True, kw_only=True)
class StoredField:
    """The terms of a random field that the surrogates read, and whether its points were weighted to find them."""

    terms: int
    weighted: bool


@dataclass(frozen=True, kw_only=True)
class Surrogates:
    """Surrogate 1 by component; and surrogate 2 by limit state, on the thresholds of `threshold_inputs`.

    An array has the responses named in `groups` in place of its own, each the least margin of some entries.
    """

    responses: Mapping[str, StoredResponse]
    learns_crashes: bool
    thresholds: Mapping[str, StoredKriging] = field(default_factory=dict)
    threshold_inputs: tuple[str, ...] = ()
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    random_fields: Mapping[str, StoredField] = field(default_factory=dict)  # none in a result before format 4

    def __post_init__(self) -> None:
        freeze(self)

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}


def remember_factory(surrogates: Surrogates, factory: Callable[..., Any]) -> None:
    """The user's own `surrogate=` is code, so it stays with the object, and is neither saved nor pickled."""
    vars(surrogates)["factory"] = factory


def remembered_factory(surrogates: Surrogates) -> Callable[..., Any] | None:
    return vars(surrogates).get("factory")
