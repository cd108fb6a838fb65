"""A guard that does not rest on the surrogate: has each input been tried in both of its tails, at this design?"""

from __future__ import annotations

import torch
from torch import Tensor

from bayes_tsm.problem.margins import ModelMargins

_NEARBY = 0.1  # of an input's range, beyond its scatter
_BEYOND = 0.5  # in beta; a mechanism further beyond the target than this adds little to the failure probability


def blind_spots(model: ModelMargins, design: Tensor, points: Tensor, critical: Tensor) -> list[Tensor]:
    """Up to two points (d,) that reach every tail which no call near the physical `design` has reached.

    A response may be the larger of two mechanisms, of which the data show only one. A surrogate then fits well
    and is sure of itself, so only a call can find the other. The first point turns each input away from the known
    failure point `critical`, where the known mechanism masks least; the second takes the tails that remain.
    """
    space, radius = model.space, max(model.highest_target, 1.0)
    ends, marks = space.extremes(design, radius + _BEYOND), space.extremes(design, radius)
    room = _NEARBY * (model.bounds[1] - model.bounds[0]) + (ends[1] - ends[0]) / 2
    nearby = points[((points >= ends[0] - room) & (points <= ends[1] + room)).all(-1)]
    blind = ~torch.stack([(nearby <= marks[0]).any(0), (nearby >= marks[1]).any(0)]) & (ends[1] > ends[0])
    away = (critical < marks.mean(0)).long()[None]
    sides = (away, 1 - away)
    return [
        torch.where(blind.gather(0, side), ends.gather(0, side), critical)[0]
        for side in sides
        if blind.gather(0, side).any()
    ]
