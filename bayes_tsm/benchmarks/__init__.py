"""Published problems with known optima, stated with the public API. `load(name)` builds one of `NAMES`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from bayes_tsm.benchmarks import analytic, structures
from bayes_tsm.benchmarks.side_impact import side_impact
from bayes_tsm.benchmarks.structures import stepped_cantilever
from bayes_tsm.errors import ProblemError, suggestion
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.problem.problem import Problem

__all__ = ["NAMES", "OPTIMAL_COST", "load", "stepped_cantilever"]

_CATALOGUE: dict[str, tuple[Callable[[], Problem], float]] = {
    "sine": (analytic.sine, 1.3260),
    "quartic": (analytic.quartic, -1.7327),
    "axle": (structures.axle, 2024.86),
    "bracket": (structures.bracket, 1390.8),
    "roof_truss_2": (partial(structures.roof_truss, 2.0), 33.007),
    "roof_truss_3": (partial(structures.roof_truss, 3.0), 36.317),
    "side_impact_90": (partial(side_impact, 0.90, 4.0), 25.233),
    "side_impact_9987": (partial(side_impact, 0.9987, 4.0), 30.937),
    "side_impact_90_pubic45": (partial(side_impact, 0.90, 4.5), 21.662),
    "side_impact_9987_pubic45": (partial(side_impact, 0.9987, 4.5), 25.608),
    "column": (structures.column, 56_860.0),
    "short_column": (structures.short_column, 216.21),
}

NAMES = tuple(_CATALOGUE)
OPTIMAL_COST = FrozenDict({name: cost for name, (_, cost) in _CATALOGUE.items()})
"""Reference values to judge results by; no method reads them. docs/benchmarks.md says how they were found."""


def load(name: str) -> Problem:
    if name not in NAMES:
        raise ProblemError(f"there is no benchmark {name!r}; {suggestion(name, NAMES)}")
    return _CATALOGUE[name][0]()
