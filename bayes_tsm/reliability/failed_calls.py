"""What a surrogate makes of calls that failed."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from bayes_tsm.errors import ModelError
from bayes_tsm.problem.margins import ModelMargins
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.surrogates.kriging import MIN_POINTS

_CROWD = 3


def fitted(model: ModelMargins, x: Tensor, margins: Tensor, fit: Callable[[Tensor, Tensor], Surrogate]) -> Surrogate:
    """`fit` on points x (n, d) and one component's margins (n,), which are NaN where the call failed.

    A point that counts as a failure enters with a negative margin, unless the other points predict one anyway:
    a made-up value would put a step into a smooth response. Under "skip" a lone failed point is left out, but one
    among other failed ones counts as a failure, or the surrogate would bridge their region as if it were safe.
    """
    good = ~margins.isnan()
    if good.sum() < MIN_POINTS:
        raise ModelError(f"the model of {model.port.label} failed in {int((~good).sum())} of {len(x)} calls")
    surrogate = fit(x[good], margins[good])
    if good.all():
        return surrogate
    counted = ~good
    if model.port.model.on_failure == "skip":
        neighbours = _distances(model, x, x).topk(_CROWD + 1, largest=False).indices
        counted = counted & (~good)[neighbours].all(-1)
    counted = counted & (surrogate.predict_mean(x) >= 0)
    if not counted.any():
        return surrogate
    typical = margins[good].abs().quantile(0.25).clamp(min=1e-3 * float(margins[good].abs().max()) or 1.0)
    return fit(x[good | counted], torch.where(good, margins, -typical)[good | counted])


def clear_of_failures(model: ModelMargins, candidates: Tensor, x: Tensor, failed: Tensor) -> Tensor:
    """Which candidates (b,) lie nearer to a good call than to a failed one; at least the furthest from the failed."""
    if not failed.any() or failed.all():
        return torch.ones(len(candidates), dtype=torch.bool)
    distances = _distances(model, candidates, x)
    to_failed = distances[:, failed].amin(-1)
    return (to_failed > distances[:, ~failed].amin(-1)) | (to_failed >= to_failed.quantile(0.75))


def _distances(model: ModelMargins, a: Tensor, b: Tensor) -> Tensor:
    width = model.bounds[1] - model.bounds[0]
    return torch.cdist((a - model.bounds[0]) / width, (b - model.bounds[0]) / width)
