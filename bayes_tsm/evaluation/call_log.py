"""A model's calls as columns of numbers, for a report to list."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_tsm.evaluation.blocks import Block, blocks_of, merged
from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.model_calls import Entry
from bayes_tsm.numerics import Array
from bayes_tsm.problem.compiled import COST

MOST_LISTED = 2_000  # calls of one model; only a model that is cheap to run again gets more
Column = tuple[str, str, Sequence[float | None]]  # a heading, the name that gives its unit, and the values


@dataclass(frozen=True)
class CallTable:
    """`columns` hold the last of `count` calls."""

    count: int
    columns: Sequence[Column]


class CallLog:
    """The last calls of one model. Of a field or an array it keeps the least and the greatest value."""

    def __init__(self, bound: BoundModel) -> None:
        self._bound, self._count = bound, 0
        self._rows: deque[Array] = deque(maxlen=MOST_LISTED)  # each (inputs + outputs, 2)
        self._is_array = [size is not None for size in (bound.given.sizes or {}).values()] + [False] * len(
            bound.outputs
        )

    def add(self, points: Array, blocks: Sequence[Block]) -> None:
        """A call that is in no block has failed."""
        bound, skipped = self._bound, max(len(points) - MOST_LISTED, 0)
        self._count += len(points)
        extremes = np.full((len(points) - skipped, len(self._is_array), 2), np.nan)
        for column, values in enumerate(bound.given.split(points[skipped:]).values()):
            extremes[:, column] = _extremes(values)
        for block in merged(block.where(block.rows >= skipped) for block in blocks):
            for column, name in enumerate(bound.outputs, len(bound.inputs)):
                values = block.outputs[name]
                self._is_array[column] |= values[0].size > 1
                bounded = bound.returned.bounded(name, values.shape[1:]).ravel()
                extremes[block.rows - skipped, column] = _extremes(values.reshape(len(values), -1)[:, bounded])
        self._rows.extend(extremes)

    def add_entries(self, entries: Sequence[Entry]) -> None:
        points = np.array([entry.point for entry in entries]).reshape(-1, self._bound.given.width)
        self.add(points, blocks_of([entry.outputs for entry in entries]))

    def table(self) -> CallTable:
        bound, columns = self._bound, list[Column]()
        users = [next(iter(states)) for states in bound.returned.states.values()]
        units = [name.removesuffix(" (mean)") for name in bound.inputs] + ["cost" if u == COST else u for u in users]
        values = np.array(self._rows).reshape(-1, len(units), 2).transpose(1, 2, 0).tolist()
        titles = (*bound.inputs, *bound.outputs)
        for title, unit, is_array, (least, greatest) in zip(titles, units, self._is_array, values, strict=True):
            if is_array:
                columns += [(f"least {title}", unit, tuple(least)), (f"greatest {title}", unit, tuple(greatest))]
            else:
                columns.append((title, unit, tuple(least)))
        return CallTable(self._count, tuple(columns))


def _extremes(values: Array) -> Array:
    """(n, ...) -> (n, 2)."""
    axes = tuple(range(1, values.ndim))
    return np.stack([values.min(axes), values.max(axes)], -1)
