"""Outputs in the shapes that a model gave them, which may differ from call to call."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_tsm.numerics import Array

Shape = tuple[int, ...]
Outputs = Mapping[str, Array | float]  # of one call


class Block(NamedTuple):
    """The `rows` (n,) of a batch whose `outputs` have equal shapes, each (n, ...)."""

    rows: NDArray[np.intp]
    outputs: Mapping[str, Array]

    @property
    def shapes(self) -> dict[str, Shape]:
        return {name: values.shape[1:] for name, values in self.outputs.items()}

    def where(self, chosen: NDArray[np.bool_]) -> Block:
        if chosen.all():
            return self
        return Block(self.rows[chosen], {name: values[chosen] for name, values in self.outputs.items()})


def blocks_of(calls: Sequence[Outputs | None]) -> list[Block]:
    """The calls all name the same outputs. One that is None is in no block."""
    alike: dict[tuple[Shape, ...], list[tuple[int, Outputs]]] = defaultdict(list)
    for row, outputs in enumerate(calls):
        if outputs is not None:
            alike[tuple(getattr(value, "shape", ()) for value in outputs.values())].append((row, outputs))
    blocks = []
    for group in alike.values():
        columns = {name: np.array([outputs[name] for _, outputs in group]) for name in group[0][1]}
        blocks.append(Block(np.array([row for row, _ in group]), columns))
    return blocks


def by_call(count: int, blocks: Iterable[Block]) -> list[Outputs | None]:
    """The inverse of `blocks_of`, for a batch of `count` calls."""
    calls: list[Outputs | None] = [None] * count
    for block in blocks:
        for place, row in enumerate(block.rows):
            calls[row] = {name: values[place] for name, values in block.outputs.items()}
    return calls


def merged(blocks: Iterable[Block]) -> list[Block]:
    """One block for each set of shapes, and none that is empty."""
    alike: dict[tuple[Shape, ...], list[Block]] = defaultdict(list)
    for block in blocks:
        if len(block.rows):
            alike[tuple(block.shapes.values())].append(block)
    return [_joined(group) for group in alike.values()]


def _joined(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    outputs = {name: np.concatenate([block.outputs[name] for block in blocks]) for name in blocks[0].outputs}
    return Block(np.concatenate([block.rows for block in blocks]), outputs)
