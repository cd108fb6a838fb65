"""Which of a journal's calls to make again, so that a change of the model shows where it matters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.evaluation.model_calls import Entry
from bayes_tsm.numerics import TINY, Array, tensor
from bayes_tsm.problem.allowed import AllowedDesigns
from bayes_tsm.problem.compiled import CompiledProblem
from bayes_tsm.variables.variables import Variables

_FEWEST, _MOST = 4, 6  # calls; between them it is the square root of the number of calls that they vouch for
_MOST_STATES = 8  # limit states of one model that each get a call near their own failure
_SPREAD_CALLS = 3  # at least so many lie far from those
_ROUNDING = 1e-9  # of an input's range or value
_SLACK = 1e-6  # of the design range; the methods meet a constraint to within this


class DesignTest:
    """Whether today's cheap constraints allow the design of a call, or it is the one that is `analysed`.

    A call that does not show its whole design is allowed if the model cannot tell it from a design that is.
    """

    def __init__(self, problem: CompiledProblem, analysed: Mapping[str, float] | None) -> None:
        self._allowed, self._variables, self._analysed = AllowedDesigns(problem), problem.variables, analysed
        self._known: dict[tuple[tuple[str, float], ...], bool] = {}

    def __call__(self, model: ModelMargins, entry: Entry) -> bool:
        if not self._allowed:
            return True
        values = zip(model.space.names, model.coordinates(np.array([entry.point]))[0][0].tolist(), strict=True)
        designs, random = self._variables.designs, self._variables.random
        shown = tuple((name, value) for name, value in values if name in designs and name not in random)
        if not shown or (self._analysed and all(math.isclose(value, self._analysed[name]) for name, value in shown)):
            return True
        if shown not in self._known:
            self._known[shown] = self._holds(dict(shown))
        return self._known[shown]

    def _holds(self, shown: Mapping[str, float]) -> bool:
        variables = self._variables
        design = tensor([[shown.get(name, math.nan) for name in variables.designs]])
        unit = ((design - variables.lower) / (variables.upper - variables.lower)).clamp(0, 1)
        try:
            return bool(self._allowed.has_design_within((unit - _SLACK).nan_to_num(0), (unit + _SLACK).nan_to_num(1)))
        except ProblemError:  # an analysis does not need the constraints, so one that a solve refuses must not stop it
            return False


def allowed_calls(model: ModelMargins, variables: Variables, entries: Sequence[Entry], study: str) -> list[Entry]:
    """The `study`'s own calls if it has good ones, since its result rests on them; or else all that it could use.

    Today's model may run only within today's bounds and at the entries of today's lists.
    """
    x, has_constants = model.coordinates(np.array([entry.point for entry in entries]))
    low, high = model.bounds.numpy()
    inside = (x >= low - _ROUNDING * (high - low)) & (x <= high + _ROUNDING * (high - low))
    is_design = np.array([name not in variables.random for name in model.space.names], dtype=bool)
    is_listed = _at_entries(model, variables, x)
    is_own = np.array([entry.line.study == study for entry in entries])
    is_good = np.array([not entry.failed for entry in entries])
    # An analysis may be of a design outside the bounds, and it would then make its own calls there in any case.
    choices = (is_own & is_listed & inside[:, is_design].all(1), is_own, has_constants & is_listed & inside.all(1))
    chosen = next((rows for rows in choices if (rows & is_good).any()), choices[-1])
    return [entries[row] for row in np.flatnonzero(chosen).tolist()]


def _at_entries(model: ModelMargins, variables: Variables, x: Array) -> NDArray[np.bool_]:
    found, designs = np.ones(len(x), dtype=bool), list(variables.designs)
    for options in variables.discrete.options:
        names = [designs[column] for column in options.columns.tolist()]
        read = [place for place, name in enumerate(names) if name in model.space.names and name not in variables.random]
        entries = set(map(tuple, options.values[:, read].tolist()))
        values = x[:, [model.space.names.index(names[place]) for place in read]]
        found &= np.array([tuple(row) in entries for row in values.tolist()])
    return found


def telling_calls(
    entries: Sequence[Entry],
    margins: Sequence[Array],
    may_call: Callable[[Entry], bool],
    with_last: bool,
    with_first: bool,
) -> list[Entry]:
    """Out of good `entries` in their order, with the `margins` (n,) of each limit state.

    They are the late call nearest to each failure, and some that lie far from these and from each other. The last
    call of a solve is the one that confirms a simulated cost or constraint.
    """
    if not entries:
        return []
    points = np.array([entry.point for entry in entries])
    points = (points - points.min(0)) / (np.ptp(points, axis=0) + TINY)
    sizes = np.abs(np.stack(margins, -1))
    nearness = sizes / (np.median(sizes, axis=0) + TINY)
    count = max(min(max(math.isqrt(len(entries)), _FEWEST), _MOST), min(len(margins), _MOST_STATES) + _SPREAD_CALLS)
    count += with_last + with_first
    chosen: list[Entry] = []
    distances = np.full(len(entries), np.inf)  # from the nearest call that has been chosen
    for order in _orders(nearness, distances, with_last, with_first):
        row = next((row for row in order if distances[row] > 0 and may_call(entries[row])), None)
        if row is not None:
            chosen.append(entries[row])
            np.minimum(distances, np.linalg.norm(points - points[row], axis=1), out=distances)
        if (count := count - 1) == 0:
            break
    return chosen


def _orders(nearness: Array, distances: Array, with_last: bool, with_first: bool) -> Iterator[NDArray[np.intp]]:
    """The rows by preference, for one choice after another. `distances` change in between."""
    rows = np.arange(len(nearness))
    is_early = rows < len(rows) // 2  # a run ends near its design, so its late calls decide
    for column in np.argsort(nearness[~is_early].min(0), kind="stable")[:_MOST_STATES]:
        yield np.lexsort((nearness[:, column], is_early))
    if with_last:
        yield rows[::-1]
    if with_first:
        yield rows
    is_far = nearness.min(1) > np.median(nearness.min(1))
    while True:
        yield np.lexsort((-distances, is_early))  # a change may let the design fail where it used to be safe
        yield np.lexsort((-distances, is_far))
        yield np.argsort(-distances, kind="stable")
