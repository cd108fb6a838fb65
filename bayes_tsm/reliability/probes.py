"""A guard that does not rest on the surrogate: has each input been tried in both of its tails, at this design?"""

from __future__ import annotations

import torch
from torch import Tensor

from bayes_tsm.problem.margins import ModelMargins

_NEARBY = 0.1  # of an input's range, beyond its scatter
_BEYOND = 0.5  # in beta; a mechanism further out than this adds little to the failure probability


def blind_spots(model: ModelMargins, design: Tensor, points: Tensor, critical: Tensor, beta: float) -> list[Tensor]:
    """Up to two opposite corners (d,), unless calls near the physical `design` have reached the same tails.

    A response may be the larger of two mechanisms, of which the data show only one. A surrogate then fits well
    and is sure of itself, so only a call can find the other. One corner turns every input away from the known
    failure point `critical`, where the known mechanism masks least; the other takes the remaining tails.
    """
    space, centre = model.space, model.space.centre(design)
    towards = dict(zip(space.names, torch.where(critical < centre, -1.0, 1.0).tolist(), strict=True))
    signs = centre.new_tensor([[side * towards.get(name, 1.0) for name in space.random_names] for side in (-1, 1)])
    radius = max(beta, 1.0)
    probes, marks = space.corner(design, (radius + _BEYOND) * signs), space.corner(design, radius * signs)
    low, high = probes.amin(0), probes.amax(0)
    room = _NEARBY * (model.bounds[1] - model.bounds[0]) + (high - low) / 2
    nearby = points[((points >= low - room) & (points <= high + room)).all(-1)]
    outward = (probes - marks).sign()
    reached = ((nearby[:, None] - marks) * outward >= 0).any(0) | (outward == 0)
    return list(probes[~reached.all(-1)])
