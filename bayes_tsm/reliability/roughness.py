"""Whether a margin's differences are its slope, or the rounding and noise of its solver."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.numerics import TINY, sobol, tensor
from bayes_tsm.reliability.point_margin import PointMargin

Verdict = Literal["sound", "widened", "too rough"]

_WIDEST = 0.3  # standard deviations; a wider difference is no longer a slope at the point
_LEAST_GROWTH, _BLIND_GROWTH = 4, 30  # factors on the step; the second where an input showed no effect to go by
_HARMLESS = 0.01  # of the slope; such an error in the gradient moves beta by less than 0.01, also in SORM
_SETTLES = 1 / 6  # of the step; with a larger error in the gradient, a search cannot meet its tolerance
_SUSPECT = 0.005  # of the slope; how far a trial point may lie off the tangent plane before the noise is measured
_TRIAL_SPAN, _LINE_SPAN, _LONGEST_LINE = 4, 10, 0.6  # steps, steps and standard deviations
_LINE = np.array([0, 0.113, 0.271, 0.359, 0.523, 0.617, 0.793, 0.877, 1])  # uneven, so as to miss a staircase's period
_FAR = 2.0  # standard deviations; how far an input without effect is moved, to see whether it has one
_NOTICEABLE, _NEARER = 0.1, 0.5  # in beta, at that distance: a change that matters, and a drop to a nearer failure
_ROOM = 3  # standard deviations; a margin that is far from zero is judged by the slope that would use it up in so many


def widen_if_rough(margin: PointMargin, unit: Tensor, u: Tensor, stuck: bool) -> Verdict:
    """Test the differences at one point, and widen `margin.step` if they are unsound.

    A smooth margin costs two calls, and two more if it ignores some input. Where a search is `stuck`, the noise is
    always measured, and counts as soon as it is enough to explain that.
    """
    value, by_u, _ = margin.linearized(unit, u)
    x, gradient = margin.by_inputs(unit, u)
    if not (math.isfinite(value) and gradient.isfinite().all()):
        return "sound"  # a call failed, which the search reports
    scale = max(float(by_u.norm()), abs(value) / _ROOM)
    if _hides_an_input(margin, unit, u, gradient == 0, value, scale):
        return _widen(margin, _BLIND_GROWTH * margin.step)
    if not len(u) or not by_u.any():  # without scatter, only the design's slope can drown
        scale = max(scale, float((gradient * (margin.inwards(unit, u, 1.0) - x)).norm()))
    if not gradient.any() or (not stuck and _follows_its_tangent(margin, unit, u, gradient, value, scale)):
        return "sound"
    # A forward difference holds the noise twice, and a central one half as much.
    error = (0.5 if margin.widened else 1) * (2 * len(x)) ** 0.5 * _noise(margin, unit, u) / max(scale, TINY)
    if error / margin.step <= max(_SETTLES * margin.step, 0 if stuck else _HARMLESS):
        return "sound"
    return _widen(margin, max(_LEAST_GROWTH * margin.step, math.sqrt(2 * error / _SETTLES)))


def _widen(margin: PointMargin, step: float) -> Verdict:
    if margin.step >= _WIDEST:
        return "too rough"
    margin.step, margin.widened = min(step, _WIDEST), True
    return "widened"


def _hides_an_input(margin: PointMargin, unit: Tensor, u: Tensor, idle: Tensor, value: float, scale: float) -> bool:
    """Whether an `idle` input, whose difference is exactly zero, moves the margin further away.

    Rounding shows on both sides. A change on one side is a kink, which matters only if it brings failure nearer.
    """
    if not idle.any():
        return False
    x, ends = margin.around(unit, u, _FAR)
    points = margin.allowed_points(unit, u, torch.where(idle, torch.lerp(x, ends, _shares(1, len(x))), x))
    if not (margin.at(points) - value).nan_to_num(1).any():
        return False
    names, random = margin.event.space.names, margin.event.space.random_names
    for column in idle.nonzero()[:, 0].tolist():
        points = torch.where(torch.arange(len(x)) == column, ends, x)
        # A point that the constraints would move in other inputs too says nothing of this one.
        is_allowed = (margin.allowed_points(unit, u, points) == points).all(-1)
        if not is_allowed.any():
            continue
        change = (margin.at(points[is_allowed]) - value).nan_to_num(0)
        if (change.abs() > _NOTICEABLE * scale).all() or (names[column] in random and change.min() < -_NEARER * scale):
            return True
    return False


def _follows_its_tangent(
    margin: PointMargin, unit: Tensor, u: Tensor, gradient: Tensor, value: float, scale: float
) -> bool:
    x, span = margin.around(unit, u, 0.0)[0], min(_TRIAL_SPAN * margin.step, _LONGEST_LINE)
    points = margin.allowed_points(unit, u, torch.lerp(x, margin.inwards(unit, u, span), _shares(2, len(x))))
    return bool(((margin.at(points) - value - (points - x) @ gradient).abs() <= _SUSPECT * span * scale).all())


def _noise(margin: PointMargin, unit: Tensor, u: Tensor) -> float:
    """The standard deviation of the margin about a cubic along a short line, on which a smooth one leaves none."""
    x, span = margin.around(unit, u, 0.0)[0], min(_LINE_SPAN * margin.step, _LONGEST_LINE)
    end = margin.allowed_points(unit, u, torch.lerp(x, margin.inwards(unit, u, span), _shares(1, len(x))))
    values = margin.at(margin.allowed_points(unit, u, torch.lerp(x, end, tensor(_LINE)[:, None]))).numpy()
    ran = np.isfinite(values)
    if (freedom := int(ran.sum()) - 4) < 1:
        return 0.0
    t, rise = _LINE[ran], values[ran] - values[0]
    return float(np.linalg.norm(rise - np.polynomial.Polynomial.fit(t, rise, 3)(t))) / math.sqrt(freedom)


def _shares(count: int, dimension: int) -> Tensor:
    """From a half to one, and unequal, so that the effects of two inputs do not cancel."""
    return (1 + sobol(count, dimension, seed=0)) / 2
