"""Limit states that are made of others."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from bayes_tsm.problem.limit_state import LimitState, Targeted


@dataclass(frozen=True)
class System(Targeted):
    members: Sequence[LimitState | System]
    _: KW_ONLY
    beta: float | None = None
    pf: float | None = None
    reliability: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.members, Iterable) and not isinstance(self.members, str | Mapping):
            object.__setattr__(self, "members", tuple(self.members))


class Series(System):
    """Fails when any member fails. Members are limit states or systems; a target of their own is not used."""


class Parallel(System):
    """Fails when all members fail. Members are limit states or systems; a target of their own is not used."""
