"""The quadratic subproblem of SQP."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import lsq_linear, nnls
from torch import Tensor

from bayes_tsm.numerics import Array

ELASTIC_PENALTY = 1e3  # far above any true multiplier of a problem scaled to unit gradients
_CURVATURES = (1e-5, 1e9)  # of the scaled Hessian; beyond them its root loses all digits
_NNLS_STEPS = 50  # for each row; an active set that needs more is cycling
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
    batch, m, n = jacobian.shape
    eigenvalues, vectors = np.linalg.eigh(hessian)
    root = vectors / np.sqrt(eigenvalues.clip(*_CURVATURES))[:, None]  # root root' is the inverse Hessian
    # In the coordinates that it whitens, about the unconstrained optimum, with the slacks last.
    normals, slack = np.zeros((batch, 2 * (m + n), n + m + 1)), np.eye(m) / ELASTIC_PENALTY**0.5
    normals[..., :n] = np.concatenate([jacobian @ root, root, np.zeros_like(jacobian), -root], 1)
    normals[:, :m, n:-1] = normals[:, m + n : -n, n:-1] = slack
    unconstrained = -(root @ (root.swapaxes(1, 2) @ gradient[..., None]))  # its slacks are -1
    free, reached = unconstrained[..., 0], values + (jacobian @ unconstrained)[..., 0]
    lengths = np.sqrt(np.einsum("bij,bij->bi", normals, normals))
    distances = np.concatenate([1 - reached, lower - free, np.ones_like(values), free - upper], -1) / lengths
    scale = np.maximum(distances.max(-1, keepdims=True), 1e-12)
    system = normals / lengths[..., None]
    system[..., -1] = np.maximum(distances / scale, -_FAR)

    weights = np.stack([_nearest_to_last_axis(matrix.T) for matrix in system])
    residual = 1 - (system[..., -1] * weights).sum(-1, keepdims=True)
    multipliers = scale * weights / np.maximum(residual, 1e-14) / lengths
    step = free + (root @ (multipliers[:, None] @ normals[..., :n]).swapaxes(1, 2))[..., 0]
    at_lower, at_upper = multipliers[:, m : m + n] > 0, multipliers[:, -n:] > 0
    return np.where(at_lower, lower, np.where(at_upper, upper, step.clip(lower, upper))), multipliers[:, :m]


def _nearest_to_last_axis(matrix: Array) -> Array:
    """The w >= 0 that brings matrix w nearest to (0, ..., 0, 1)."""
    last = np.zeros(len(matrix))
    last[-1] = 1
    try:
        return nnls(matrix, last, maxiter=_NNLS_STEPS * len(last))[0]
    except RuntimeError:  # the active set can cycle on degenerate constraints; an interior method cannot
        return lsq_linear(matrix, last, bounds=(0, np.inf)).x
