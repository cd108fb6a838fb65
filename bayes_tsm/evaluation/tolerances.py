"""How far a call that is made again may lie from its twin, and still be of the same model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_tsm.evaluation.blocks import Outputs, blocks_of
from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.model_calls import Entry
from bayes_tsm.numerics import TINY, Array

_PRINTED = 1e-5  # of a response; the last of six printed digits
_OF_MARGIN = 1e-3  # of a margin, which is a few standard deviations near failure; so a few thousandths in beta
_LAST_DIGITS = 1e-9  # of a response, for one that does not vary
_CANCELLED = 1e-14  # of the margins' spread; what rounding leaves of a difference that should be 0
_NEAREST = 5  # calls, whose median margin stands for those near failure
_CELLS = 20  # across each input's range; the calls of one cell count once, since a search ends in a heap of them


class Tolerances:
    """From good `entries` and their least `margins` by limit state.

    The margins' spread over all calls is no more than a cap, since a wide design range makes it dwarf their scatter at
    the design. Each call is held to its own response and margin, or to the margins near failure if those are larger.
    """

    def __init__(self, bound: BoundModel, entries: Sequence[Entry], margins: Mapping[str, Array]) -> None:
        self._bound = bound
        points = np.array([entry.point for entry in entries])
        cells = np.round(_CELLS * (points - points.min(0)) / (np.ptp(points, axis=0) + TINY))
        self._near = {name: _near_failure(np.abs(own), cells) for name, own in margins.items()}
        self._spread = {name: float(np.median(np.abs(own - np.median(own)))) for name, own in margins.items()}

    def of(self, output: str, call: Outputs, responses: Array) -> Array:
        """For these `responses` among the entries of a `call`'s `output`."""
        margins, sizes, found = least_margins(self._bound, [call]), np.abs(responses), []
        for name in self._bound.returned.states[output]:
            near, spread = self._near[name], self._spread[name]
            cap = _OF_MARGIN * min(spread, max(abs(float(margins[name][0])), near))
            found.append(np.minimum(_PRINTED * np.maximum(sizes, near), cap) + _CANCELLED * spread)
        return np.asarray(np.min(found, axis=0) + _LAST_DIGITS * sizes)

    def near_failure(self, name: str) -> float:
        """What is negligible in this limit state's margin."""
        return _OF_MARGIN * min(self._near[name], self._spread[name])


def _near_failure(sizes: Array, cells: Array) -> float:
    nearest: dict[tuple[float, ...], float] = {}
    for row in np.argsort(sizes):
        nearest.setdefault(tuple(cells[row].tolist()), float(sizes[row]))
        if len(nearest) == _NEAREST:
            break
    return float(np.median(list(nearest.values())))


def least_margins(bound: BoundModel, calls: Sequence[Outputs | None]) -> dict[str, Array]:
    return bound.returned.least_margins(len(calls), blocks_of(calls))
