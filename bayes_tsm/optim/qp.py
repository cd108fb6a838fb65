"""The quadratic subproblem of SQP."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import lsq_linear, nnls
from torch import Tensor

from bayes_tsm.numerics import TINY, Array

ELASTIC_PENALTY = 1e3  # far above any true multiplier of a problem scaled to unit gradients
_CURVATURES = (1e-5, 1e9)  # of the scaled Hessian; beyond them its root loses all digits
_NNLS_STEPS = 50  # for each row; an active set that needs more is cycling
_CONSISTENT = 1e-6  # of the least squares; with less, the constraints all but contradict each other
_FAR = 1e8  # of the most violated distance; a constraint this slack would only cost digits


def solve_elastic_qp(
    hessian: Tensor, gradient: Tensor, values: Tensor, jacobian: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimize p'Hp/2 + g'p + rho sum(t + t^2/2) with values + J p + t >= 0, t >= 0 and lower <= p <= upper.

    The slacks t stay zero unless the linearized constraints cannot be met, so a step always exists. Each
    problem becomes a least-distance problem, which non-negative least squares solves exactly (Lawson and
    Hanson, Solving Least Squares Problems, chapter 23).

    Shapes: hessian (b, n, n), positive definite; gradient, lower, upper (b, n); values (b, m);
    jacobian (b, m, n). Returns the steps (b, n) and the multipliers (b, m).
    """
    parts = (part.numpy() for part in (hessian, gradient, values, jacobian, lower, upper))
    with np.errstate(all="ignore"):
        steps, multipliers = _solved(*parts)
    return torch.from_numpy(steps), torch.from_numpy(multipliers)


def _solved(
    hessian: Array, gradient: Array, values: Array, jacobian: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    m, n = jacobian.shape[1:]
    eigenvalues, vectors = np.linalg.eigh(hessian)
    root = vectors / np.sqrt(eigenvalues.clip(*_CURVATURES))[:, None]  # root root' is the inverse Hessian
    free = -(root @ (root.swapaxes(1, 2) @ gradient[..., None]))[..., 0]
    normals = np.concatenate([jacobian @ root, root, -root], 1)  # in the coordinates that it whitens, about `free`
    limits = np.concatenate([-values - (jacobian @ free[..., None])[..., 0], lower - free, free - upper], -1)
    # The slacks double the work, so they come in only where a multiplier exceeds their price.
    multipliers = _least_distance(normals, limits)
    if (hard := ~(multipliers[:, :m] < ELASTIC_PENALTY).all(-1) | ~np.isfinite(multipliers).all(-1)).any():
        elastic = np.zeros((hard.sum(), 2 * (m + n), n + m))
        elastic[:, : m + 2 * n, :n] = normals[hard]
        elastic[:, :m, n:] = elastic[:, m + 2 * n :, n:] = np.eye(m) / ELASTIC_PENALTY**0.5
        unbounded = np.pad(limits[hard], ((0, 0), (0, m)), constant_values=1.0)  # left free, each slack would be -1
        unbounded[:, :m] += 1
        multipliers[hard] = _least_distance(elastic, unbounded, is_feasible=True)[:, : m + 2 * n]
    step = free + (root @ (multipliers[:, None] @ normals).swapaxes(1, 2))[..., 0]
    at_lower, at_upper = multipliers[:, m : m + n] > 0, multipliers[:, m + n :] > 0
    return np.where(at_lower, lower, np.where(at_upper, upper, step.clip(lower, upper))), multipliers[:, :m]


def _least_distance(normals: Array, limits: Array, is_feasible: bool = False) -> Array:
    """The multipliers (b, k) of min |q|^2 / 2 with normals (b, k, n) q >= limits (b, k); NaN where no q may exist."""
    lengths = np.maximum(np.sqrt(np.einsum("bij,bij->bi", normals, normals)), TINY**0.25)
    scale = np.maximum((limits / lengths).max(-1, keepdims=True), 1e-12)
    distances = np.maximum(limits / lengths / scale, -_FAR)
    system = np.concatenate([normals / lengths[..., None], distances[..., None]], -1)
    weights = np.stack([_nearest_to_last_axis(matrix.T) for matrix in system])
    residual = 1 - (distances * weights).sum(-1, keepdims=True)
    residual = np.maximum(residual, 1e-14) if is_feasible else np.where(residual > _CONSISTENT, residual, np.nan)
    return scale * weights / residual / lengths


def _nearest_to_last_axis(matrix: Array) -> Array:
    """The w >= 0 that brings matrix w nearest to (0, ..., 0, 1)."""
    last = np.zeros(len(matrix))
    last[-1] = 1
    try:
        return nnls(matrix, last, maxiter=_NNLS_STEPS * len(last))[0]
    except RuntimeError:  # the active set can cycle on degenerate constraints; an interior method cannot
        return lsq_linear(matrix, last, bounds=(0, np.inf)).x
