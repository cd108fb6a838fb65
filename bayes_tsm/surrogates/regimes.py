"""Sorting calls into two regimes, where one smooth function explains them badly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import entr
from torch import Tensor

from bayes_tsm.numerics import TINY, Array, tensor
from bayes_tsm.surrogates.correlation import MaternCorrelation
from bayes_tsm.surrogates.evidence import warp_evidence
from bayes_tsm.surrogates.hypotheses import independent_inputs
from bayes_tsm.surrogates.kernel import prior_mean
from bayes_tsm.surrogates.scaling import Warp, input_scales
from bayes_tsm.surrogates.universal import UniversalKriging

LEAST_CALLS = 2  # in a regime; one call is an outlier
_SPARE_POINTS = 6  # beyond the inputs, and no fewer than those; otherwise some labels and some plane fit any data
_FEW_POINTS = 80  # the latest of many
_NUGGETS = (1e2, 1e-2, 1e-5)  # from a plane to a pliant surface; each starts from the labels of the one before
_WARP_STRIDE = 9  # one in so many warps is tried; a step shows under a rough one too
_SPLITS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of a plane's residuals that give the first labels


@dataclass(frozen=True)
class Step:
    labels: Tensor  # (n,)
    gain: float  # in log evidence
    cost: float  # likewise: roughly what a boundary between the labels takes back


@torch.inference_mode()
def step_labels(x: Tensor, margins: Tensor, bounds: Tensor) -> Step | None:
    """The step that best explains margins (n,) at x (n, d).

    Beside a linear trend and a stiff process with the projection P, a step on labels s leaves the residual
    y'Py - (s'Py)^2 / s'Ps. Single labels are flipped while that falls.
    """
    n, d = x.shape
    if n < d + max(d, _SPARE_POINTS) or margins.max() == margins.min():
        return None
    if n > 2 * (few := max(_FEW_POINTS, 3 * d)):  # a step that these do not show is not worth factorizing all
        hint = step_labels(x[-few:], margins[-few:], bounds)
        if hint is None or hint.gain < hint.cost:
            return None
    family = Warp.family(margins)
    warps = Warp(family.pole[::_WARP_STRIDE], family.width[::_WARP_STRIDE])
    y = warps(margins[:, None]).T.numpy().repeat(len(_SPLITS), 0)
    y = (y - y.mean(-1, keepdims=True)) / y.std(-1, keepdims=True)
    plain, best, best_labels = -np.inf, -np.inf, None
    projections: list[Tensor] = []
    for scale in input_scales(bounds):
        z = torch.nn.functional.pad(scale(x), (1, 0), value=1.0)
        batch = [part.expand(len(_NUGGETS), *part.shape) for part in (z[:, 1:], margins)]
        regressors = z[:, [0, *independent_inputs(z[:, 1:])]].expand(len(_NUGGETS), -1, -1)
        lengthscale = tensor(prior_mean(d)).exp().expand(len(_NUGGETS), d)
        system = UniversalKriging(MaternCorrelation(batch[0], lengthscale), batch[1], regressors, tensor(_NUGGETS))
        evidence = warp_evidence(system, margins, warps).nan_to_num(nan=-torch.inf).numpy().repeat(len(_SPLITS), 1)
        residuals = y @ system.projection[0].numpy()
        ranks = residuals.argsort(-1).argsort(-1)
        labels = (ranks < n * np.resize(_SPLITS, len(y))[:, None]).astype(float)
        for projection, without in zip(system.projection.numpy(), evidence, strict=True):
            labels, explained = _flipped(projection, y, labels)
            gain = -(float(system.degrees_of_freedom[0]) - 1) / 2 * np.log1p(-np.minimum(explained, 1 - 1e-12))
            count = labels.sum(-1)
            scores = np.where(np.minimum(count, n - count) >= LEAST_CALLS, without + gain, -np.inf)
            plain = max(plain, without.max())
            if scores.max() > best:
                best, best_labels = scores.max(), torch.from_numpy(labels[scores.argmax()] > 0)
        projections += list(system.projection)
    return (
        None if best_labels is None else Step(best_labels, float(best - plain), _least_cost(projections, best_labels))
    )


def _least_cost(projections: list[Tensor], labels: Tensor) -> float:
    """The entropy of the mistakes that the best of these regressions makes in telling each label from the rest."""
    mistakes = [
        (labels.double() - 0.5) * (p @ labels.double()) / p.diagonal().clamp(min=TINY) > 0.25 for p in projections
    ]
    count = min(*(int(own.sum()) for own in mistakes), int(labels.sum()), int((~labels).sum()))
    return float(len(labels) * (entr(count / len(labels)) + entr(1 - count / len(labels))))


def _flipped(projection: Array, y: Array, labels: Array) -> tuple[Array, Array]:
    """Local optima from each row of `labels` (b, n) for that row of y, and the share (b,) of y'Py that they explain."""
    pulled, diagonal, pushed = y @ projection, projection.diagonal(), labels @ projection
    total, floor = (pulled * y).sum(-1), 1e-9 * diagonal.mean()
    along, length = (labels * pulled).sum(-1), (labels * pushed).sum(-1)
    change, final, going = 1 - 2 * labels, labels.copy(), np.arange(len(y))
    explained = along**2 / np.maximum(length, floor)
    for _ in range(len(projection)):
        alongs, lengths = change * pulled + along[:, None], 2 * change * pushed + (length[:, None] + diagonal)
        options = alongs * alongs / np.maximum(lengths, floor)
        best = np.arange(len(going)), options.argmax(-1)
        along, length, pick, step = alongs[best], lengths[best], best[1], change[best]
        if not (gains := options[best] > explained[going] * (1 + 1e-9)).any():
            break
        explained[going[gains]], change[best] = options[best][gains], -step
        if not gains.all():
            going, along, length, pick, step, change, pulled, pushed = (
                part[gains] for part in (going, along, length, pick, step, change, pulled, pushed)
            )
        final[going, pick] += step
        pushed += step[:, None] * projection[pick]
    return final, explained / np.maximum(total, floor)
