"""From outputs of any shape to the flat rows of responses that the methods read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.blocks import Block, Outputs, Shape, merged
from bayes_tsm.evaluation.layout import Layout
from bayes_tsm.numerics import Array, tensor
from bayes_tsm.problem.compiled import COST
from bayes_tsm.problem.limit_state import LimitState, bounds_of, margin_of, shape_of_bounds


class ResponseLayout(Layout):
    """`states` has the limit states on each output, by name. With `keeps_single`, an array of one entry stays an array.

    A model does not declare the shapes of its outputs, so they are learnt from the first batch that has good calls.
    All of that batch counts, so the order in which its calls finish does not. An axis whose length varies within it is
    reduced to its extremes. One that only varies later is resampled to its first length, and keeps its extremes.
    """

    def __init__(self, states: Mapping[str, Mapping[str, LimitState]], keeps_single: bool) -> None:
        super().__init__(tuple(states))
        self.states, self._keeps_single = states, keeps_single
        self._bounded: dict[tuple[str, Shape], NDArray[np.bool_]] = {}
        self.forget()

    def forget(self) -> None:
        """Before a run starts over, since a replay must learn the shapes as the run did."""
        self.sizes = None
        self.shapes: dict[str, Shape] = {}  # of the responses in a row, before they are flattened
        self._varying: dict[str, set[int]] = {}
        self._first: dict[str, Shape] = {}
        self._first_count: dict[str, int] = {}  # of an output that has so far had as many entries as its batch points

    def bounded(self, name: str, shape: Shape) -> NDArray[np.bool_]:
        """The entries that some limit state bounds. The others may hold anything."""
        if (name, shape) not in self._bounded:
            found = np.zeros(shape, dtype=bool)
            for state in self.states[name].values():
                if shape and _fits(state, shape):
                    lower, upper = bounds_of(state, shape)
                    found |= (lower.isfinite() | upper.isfinite()).expand(found.size).numpy().reshape(shape)
                else:
                    found[...] = True
            self._bounded[name, shape] = found
        return self._bounded[name, shape]

    def is_good(self, block: Block) -> NDArray[np.bool_]:
        """(n,): whether each call has a finite number in every entry that is bounded."""
        good = np.ones(len(block.rows), dtype=bool)
        for name, values in block.outputs.items():
            if not (finite := np.isfinite(values)).all():
                good &= (finite | ~self.bounded(name, values.shape[1:])).reshape(len(good), -1).all(1)
        return good

    def is_good_call(self, outputs: Outputs) -> bool:
        if all(isinstance(value, float) for value in outputs.values()):
            return all(map(math.isfinite, outputs.values()))
        return all(np.isfinite(v).all(where=self.bounded(name, np.shape(v))) for name, v in outputs.items())

    def fits_bounds(self, shapes: Mapping[str, Shape]) -> bool:
        return all(_fits(state, shape) for name, shape in shapes.items() for state in self.states[name].values())

    def check_bounds(self, shapes: Mapping[str, Shape]) -> None:
        for output, shape in shapes.items():
            for name, state in self.states[output].items():
                if name == COST and math.prod(shape) > 1:
                    raise ProblemError(f"the cost must be one number, but its model returned {math.prod(shape):,}")
                if not _fits(state, shape):
                    raise ProblemError(_misfit(name, shape_of_bounds(state), shape))

    def check_axes(self, shapes: Mapping[str, Shape]) -> None:
        """The length of an axis may change from call to call, but the number of axes may not."""
        for name, shape in shapes.items():
            first = self._first.setdefault(name, shape)
            if len(first) != len(shape) and max(math.prod(first), math.prod(shape)) > 1:
                raise ProblemError(_unlike(name, shape, first))

    def check_batch(self, name: str, shape: Shape, count: int) -> None:
        """Refuse a vectorized output whose length follows the `count` of points. That comes of wrong broadcasting."""
        first = self._first_count.setdefault(name, count)
        if count not in shape:
            self._first_count[name] = 0
        elif first not in (0, count) and self._first.get(name, shape) != shape:
            raise ProblemError(
                f"{_unlike(name, shape, self._first[name])}. That is one for each point of the batch; "
                "check how its arrays broadcast"
            )

    def rows(self, count: int, blocks: Iterable[Block]) -> Array:
        """(count, width), which is NaN for a call that failed or is in no block."""
        good = merged(block.where(self.is_good(block)) for block in merged(blocks))
        for block in good:
            self.check_bounds(block.shapes)
            self.check_axes(block.shapes)
        if good and self.sizes is None:
            self._learn([block.shapes for block in good])
        rows = np.full((count, self.width), np.nan)
        for block in good:
            rows[block.rows] = np.column_stack([self._entries(name, block.outputs[name]) for name in self.names])
        return rows

    def least_margins(self, count: int, blocks: Iterable[Block]) -> dict[str, Array]:
        """(count,) by limit state, of good calls. It needs no layout, and teaches none."""
        found = {name: np.full(count, np.nan) for states in self.states.values() for name in states}
        for block in blocks:
            for output, values in block.outputs.items():
                flat = tensor(_finite(values).reshape(len(values), -1))
                for name, state in self.states[output].items():
                    found[name][block.rows] = margin_of(state, flat, values.shape[1:]).amin(-1).numpy()
        return found

    def _sides(self, name: str) -> list[int]:
        """Which extremes can fail: 0 for the least entry, and 1 for the greatest."""
        bounds = [bounds_of(state) for state in self.states[name].values()]
        return [side for side in (0, 1) if any(pair[side].isfinite().any() for pair in bounds)]

    def _learn(self, seen: Sequence[Mapping[str, Shape]]) -> None:
        sizes: dict[str, int | None] = {}
        for name in self.names:
            shapes = {shapes[name] for shapes in seen}
            lengths = [set(axis) for axis in zip(*shapes, strict=False)]
            self._varying[name] = {axis for axis, own in enumerate(lengths) if len(own) > 1}
            self.shapes[name] = tuple(len(self._sides(name)) if len(own) > 1 else min(own) for own in lengths)
            size = math.prod(self.shapes[name])
            is_array = size > 1 or (self._keeps_single and len(shapes) == 1 and shapes != {()})
            sizes[name] = size if is_array else None
        self.sizes = sizes

    def _entries(self, name: str, values: Array) -> Array:
        """(n, ...) -> (n, size)."""
        values, shape = _finite(values), self.shapes[name]
        if values.ndim - 1 != len(shape):
            if values[0].size > 1 or math.prod(shape) > 1:
                raise ProblemError(f"a model returned {_unlike(name, values.shape[1:], shape)}")
            return values.reshape(-1, 1)
        for axis, length in enumerate(shape, 1):
            if axis - 1 in self._varying[name] or (length == 1 and values.shape[axis] > 1):
                if len(sides := self._sides(name)) > length:
                    raise ProblemError(f"a model returned {_unlike(name, values.shape[1:], shape)}")
                values = np.stack([values.min(axis), values.max(axis)], axis).take(sides, axis)
            elif values.shape[axis] != length:
                values = np.apply_along_axis(_resampled, axis, values, length)
        return values.reshape(len(values), -1)


def _finite(values: Array) -> Array:
    """In a good call, only an entry without a bound is not finite, and its margin is infinite for any number."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def _resampled(series: Array, length: int) -> Array:
    """At `length` (two or more) even steps, of which the nearest take the least and the greatest value exactly."""
    resampled = np.interp(np.linspace(0, len(series) - 1, length), np.arange(len(series)), series)
    scale = (length - 1) / max(len(series) - 1, 1)
    least, greatest = round(scale * int(series.argmin())), round(scale * int(series.argmax()))
    if least == greatest:
        least += 1 if least == 0 else -1
    resampled[least], resampled[greatest] = series.min(), series.max()
    return resampled


def _fits(state: LimitState, shape: Shape) -> bool:
    """Whether its bounds broadcast to a response of this shape."""
    bounds = shape_of_bounds(state)
    if math.prod(bounds) == 1:
        return True
    pairs = zip(reversed(bounds), reversed(shape), strict=False)
    return len(bounds) <= len(shape) and all(own in (1, length) for own, length in pairs)


def _shape_text(shape: Shape) -> str:
    if len(shape) > 1:
        return f"shape {shape}"
    return f"{shape[0]:,} entries" if shape else "one number"


def _unlike(name: str, shape: Shape, first: Shape) -> str:
    return f"{_shape_text(shape)} for {name!r}, where an earlier call gave {_shape_text(first)}"


def _misfit(name: str, bounds: Shape, shape: Shape) -> str:
    stated = f"{bounds[0]:,} bounds" if len(bounds) == 1 else f"bounds of shape {bounds}"
    message = f"limit state {name!r} has {stated}, but its model returned {_shape_text(shape)}"
    if len(bounds) == 1 and len(shape) > 1 and bounds[0] == shape[0]:
        return f"{message}; bounds along the first axis need the shape {bounds + (1,) * (len(shape) - 1)}"
    return message
