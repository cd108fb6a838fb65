"""Blocks of variables that can be optimized without regard to each other, as the members of a structure often can."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from bayes_tsm.numerics import sobol

_PAIRS = 8  # of designs that exchange a block
_ROUNDING = 1e-10  # of the objective


def independent_blocks(objective: Callable[[Tensor], Tensor], coupled: Iterable[Sequence[int]], size: int) -> Tensor:
    """The block (size,) of each variable of the unit box, numbered from 0.

    The variables of each list in `coupled` share a block. So do all those blocks whose part of the objective,
    (b, size) -> (b,), does not simply add to the rest: f(a) + f(b) then changes when a and b exchange that block.
    """
    links = np.eye(size, dtype=bool)
    for columns in coupled:
        links[np.ix_(columns, columns)] = True
    count, labels = connected_components(links)
    blocks = torch.from_numpy(labels).long()
    if count == 1:
        return blocks
    pairs = sobol(2 * _PAIRS, size, 0).unflatten(0, (2, 1, _PAIRS))
    exchanged = pairs.where(blocks != torch.arange(-1, count)[:, None, None], pairs.flip(0))
    values = objective(exchanged.flatten(0, 2)).reshape(2, count + 1, _PAIRS)
    adds = ((values[:, 1:] - values[:, :1]).sum(0).abs() <= _ROUNDING * values.abs().amax((0, 1))).all(-1)
    return blocks.where(adds[blocks], -1).unique(return_inverse=True)[1]


@dataclass(frozen=True)
class SharedPasses:
    """Constraints of different blocks share a backward pass, since their gradients do not overlap (Curtis, Powell and
    Reid, 1974). `outputs` has those of each pass; `places` (c,) is the pass of each, and `reach` (c, n) its variables.
    """

    outputs: list[list[int]]
    places: Tensor
    reach: Tensor

    @classmethod
    def of(cls, jacobian: Tensor, same_block: Tensor) -> SharedPasses:
        """From a whole `jacobian` (b, c, n) and the 0-1 matrix (n, n).

        The objective, which comes first, goes alone; and so does a constraint that shows no one block.
        """
        reach = jacobian.abs().sum(0) @ same_block > 0
        first, seen = reach.int().argmax(-1), Counter[int]()
        is_own = (reach == (same_block[first] > 0)).all(-1)
        is_own[0] = False
        passes: dict[tuple[bool, int], list[int]] = {}
        for output, (own, block) in enumerate(zip(is_own.tolist(), first.tolist(), strict=True)):
            seen[block] += own
            passes.setdefault((own, seen[block] if own else output), []).append(output)
        places = torch.empty(len(reach), dtype=torch.long)
        for place, outputs in enumerate(passes.values()):
            places[outputs] = place
        return cls(list(passes.values()), places, reach | ~is_own[:, None])

    def parted(self, gradients: Tensor) -> Tensor:
        """(b, passes, n) -> the Jacobian (b, c, n)."""
        return gradients[:, self.places] * self.reach
