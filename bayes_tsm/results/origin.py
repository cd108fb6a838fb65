"""What a result records of the problem that it answers."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module

import numpy as np

from bayes_tsm.models.digests import Accepted
from bayes_tsm.results.records import freeze

_ROUNDING = 1e-9  # relative; more than two machines differ by, and less than anyone changes a number by
_LIBRARIES = ("bayes_tsm", "torch", "gpytorch", "botorch", "pyro", "numpy", "scipy")


@dataclass(frozen=True)
class Part:
    """One piece of a problem's statement, by what it does and not by how it was written."""

    numbers: tuple[float, ...]
    form: str = ""

    def agrees_with(self, other: Part) -> bool:
        if (self.form, len(self.numbers)) != (other.form, len(other.numbers)):
            return False
        sizes = np.abs([number for number in self.numbers if np.isfinite(number)] or [0.0])
        near_zero = _ROUNDING * float(np.quantile(sizes, 0.5, method="lower"))
        return bool(np.allclose(self.numbers, other.numbers, _ROUNDING, near_zero, equal_nan=True))


@dataclass(frozen=True, kw_only=True)
class Origin:
    """`parts` and `models` go by the words that name them in messages. `settings` is empty where none were noted."""

    parts: Mapping[str, Part]
    models: Mapping[str, Accepted]
    design: Mapping[str, float]
    versions: Mapping[str, str]
    settings: str = ""
    counts_dropped_terms: bool = False  # of random fields; results before format 4 did not

    def __post_init__(self) -> None:
        freeze(self)


@cache
def versions() -> tuple[tuple[str, str], ...]:
    libraries = ((name, str(import_module(name).__version__)) for name in _LIBRARIES)
    return (*libraries, ("Python", platform.python_version()))
