"""Finding a journal's point again when another machine or release asks for it with other last digits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bayes_tsm.numerics import TINY, Array

Point = tuple[float, ...]

# Finite differences magnify rounding, so first-order searches of two releases were seen to differ by up to 1e-9.
_ROUNDING = 1e-7  # of an input's range over the calls, or of its value if that is less
_NEAR_ZERO = 1e-3  # of an input's range; a smaller value is rounded as coarsely as this one
_LEAST_RANGE = 1e-6  # of an input's value, for one that hardly varies
_APART = 100.0  # how many times further away every other point of the journal must be


class StoredPoints:
    """Each of `points` stands for at most one point of a run, so no two that the run tells apart share a call."""

    def __init__(self, points: Iterable[Point]) -> None:
        self._points = list(dict.fromkeys(points))
        self._free = set(self._points)
        self._stored, self._stand_ins = frozenset(self._points), dict[Point, Point]()

    def claim(self, points: Iterable[Point]) -> None:
        """The run knows these as they are, so whatever it asks for near them is meant to be a new call."""
        self._free.difference_update(points)

    @cached_property
    def _ranges(self) -> Array:
        points = np.array(self._points)
        return np.asarray(np.ptp(points, axis=0) + _LEAST_RANGE * np.abs(points).max(0) + TINY)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.array(self._points) / self._ranges)

    def matched(self, points: Sequence[Point]) -> list[Point]:
        """With a stored point in place of each that differs from it only by rounding."""
        self.claim(points)
        new = [point for point in points if point not in self._stored and point not in self._stand_ins]
        if new and self._free:
            asked = np.array(new)
            with np.errstate(over="ignore"):  # an input that was zero in every call has next to no range
                scaled = np.nan_to_num(asked / self._ranges)
            distances, rows = self._tree.query(scaled, k=2, p=np.inf, distance_upper_bound=_APART * _ROUNDING)
            is_near = (distances[:, 0] <= _ROUNDING) & (_APART * distances[:, 0] < distances[:, 1])
            for place in sorted(np.flatnonzero(is_near), key=lambda place: distances[place, 0]):
                stored = self._points[rows[place, 0]]
                scale = np.clip(np.abs(stored), _NEAR_ZERO * self._ranges, self._ranges)
                if stored in self._free and (np.abs(asked[place] - stored) <= _ROUNDING * scale).all():
                    self._free.remove(stored)
                    self._stand_ins[new[place]] = stored
        return [self._stand_ins.get(point, point) for point in points]
