"""The projection of points onto cheap constraints, by Newton's method."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from bayes_tsm.numerics import DTYPE, TINY
from bayes_tsm.optim.qp import solve_elastic_qp

Linearized = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""Points (b, n) -> the constraints (b, c), their Jacobian (b, c, n), and what rounding may add to each (b, c)."""

_STEPS = 40  # a few do near the boundary; far from it, each step on a quadratic constraint only halves the distance
_STUCK = 1e-6  # of the violation; a shorter step shows that the bounds or other constraints are in the way
_SLACK = 1e6  # violations; a constraint that is further away plays no part in a step


def project(
    linearized: Linearized, is_equality: Tensor, points: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """For each point (b, n), a near one within the bounds (b, n) that meets the constraints; and whether it does, (b,).

    An inequality is aimed at from just inside, so that rounding does not leave the point outside. Only where there is
    no inside, as for an equality, is a miss within rounding accepted.
    """
    points, rows = points.clone(), torch.arange(len(points))
    is_met = torch.zeros(len(points), dtype=torch.bool)
    for _ in range(_STEPS):
        values, jacobian, rounding = linearized(points[rows])
        is_close = (torch.where(is_equality, -values.abs(), values) >= -rounding).all(-1)
        is_inside = ((values >= 0) | is_equality).all(-1)
        is_done = is_close & (is_inside | is_met[rows])
        is_met[rows] = is_close

        jacobian = jacobian * (lower < upper)[rows, None]
        lengths = jacobian.norm(dim=-1)
        misses = torch.where(is_equality, values, values - rounding)
        is_broken = torch.where(is_equality, values.abs() > rounding, values < 0)
        has_way = ~(is_broken & (lengths == 0)).any(-1) & values.isfinite().all(-1)
        if not (goes_on := ~is_done & has_way).any():
            break
        rows, lengths, jacobian = rows[goes_on], lengths[goes_on], jacobian[goes_on]
        distances = torch.where(lengths > 0, misses[goes_on] / lengths, 0.0)
        normals = jacobian / lengths.clamp(min=TINY)[..., None]
        step, is_moving = _shortest_step(
            torch.cat([distances, -distances[:, is_equality]], 1),
            torch.cat([normals, -normals[:, is_equality]], 1),
            lower[rows] - points[rows],
            upper[rows] - points[rows],
        )
        if not len(rows := rows[is_moving]):
            break
        points[rows] = (points[rows] + step[is_moving]).clamp(lower[rows], upper[rows])
    return points, is_met


def _shortest_step(distances: Tensor, normals: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The least p (b, n) within the bounds with distances + normals p >= 0, and whether it is worth taking, (b,)."""
    batch, _, size = normals.shape
    violation = (-distances).amax(-1, keepdim=True).clamp(min=TINY**0.5)
    # A variable that is held has no part in the normals, so it stays without its bounds, which would be degenerate.
    is_held = lower == upper
    step, _ = solve_elastic_qp(
        torch.eye(size, dtype=DTYPE).expand(batch, size, size),
        torch.zeros_like(lower),
        (distances / violation).clamp(max=_SLACK),
        normals,
        (lower / violation).clamp(min=-_SLACK).masked_fill(is_held, -1.0),
        (upper / violation).clamp(max=_SLACK).masked_fill(is_held, 1.0),
    )
    return step * violation, step.norm(dim=-1) > _STUCK
