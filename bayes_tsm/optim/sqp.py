"""Sequential quadratic programming on many problems at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bayes_tsm.numerics import DTYPE, TINY, tensor
from bayes_tsm.optim.blocks import SharedPasses
from bayes_tsm.optim.qp import ELASTIC_PENALTY, solve_elastic_qp

Closure = Callable[[Tensor, Tensor], Sequence[Tensor]]
"""(points (k, n), their rows in the batch (k,)) -> the objective, then each constraint; all (k,)."""

Projection = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""(points (k, n), their rows (k,), lower and upper bounds (k, n)) -> near points at which the closure may be
evaluated, and whether each was found (k,).
"""

CAREFUL = (tensor([1.0]), tensor([0.5, 0.25, 0.1]), tensor([3e-2, 1e-2, 2e-3, 3e-4]))
"""Step lengths in groups that are tried together, so that a hard row holds up its batch only twice."""
FRUGAL = tuple(tensor([0.35**power]) for power in range(7))
"""One at a time, for the fewest model calls."""
QUICK = (tensor([1.0, 0.4, 0.12, 0.03]),)
"""One group, for a rough search where evaluating a batch costs no more than evaluating a point."""

_PENALTY = 1.5  # times the multiplier; above 1, the merit function is exact
_PENALTY_RANGE = (1e-3, 20 * ELASTIC_PENALTY)  # a slack constraint still counts, and an elastic one stays finite
_LEAST_PROGRESS = 1e-6  # of the violation; an elastic step that promises less is the last
_TYPICAL_PARTS = 10  # a start's gradient counts as at least one in so many of the batch's mean: it may sit on a flat
_SCALE_GROWTH = 100  # times a constraint's first scale; more comes only from a singularity
_UNMOVABLE_DISTANCE = 10  # boxes; how far away a constraint counts that x cannot move
_LEAST_STEP = 1e-7  # in the unit box; a block that moves less shows only rounding in its gradients
_ARMIJO = 1e-4  # of the predicted gain; Nocedal and Wright's value
_DAMPED_BELOW, _DAMPED_BY = 0.2, 0.8  # of the curvature along the step; Powell's values


class BatchedSQP(torch.optim.Optimizer):
    """Minimize f(x) with c(x) >= 0 and lower <= x <= upper, independently for each row of `x` (b, n).

    Damped BFGS, elastic subproblems and an l1 merit function (Nocedal and Wright, Numerical Optimization,
    chapter 18). `x` should be scaled to about the unit box. The objective and each constraint are divided by
    their gradient's length, so `tolerance` and `distance` are lengths in that box, whatever the units.

    If the problem is a sum of independent ones, `blocks` (n,) numbers them. Each then has a BFGS update of its own
    (Griewank and Toint, 1982), so that the steps needed do not grow with their number.

    With a `projection`, each trial point is projected before it is evaluated (Wright and Tenny, 2004), so that from
    starts that meet some of the constraints, no evaluation breaks those.

    After each `step`: `running` (b,) marks unfinished rows, `stationary` (b,) those that meet the KKT
    conditions, `values` (b, 1 + m) holds f and c at `x`, and `multipliers` (b, m) the rise in f per unit of c.
    """

    def __init__(
        self,
        x: Tensor,
        lower: Tensor,
        upper: Tensor,
        tolerance: float,
        max_step: float,
        lengths: Sequence[Tensor] = CAREFUL,
        blocks: Tensor | None = None,
        projection: Projection | None = None,
    ) -> None:
        super().__init__([x], {"tolerance": tolerance, "max_step": max_step, "lengths": lengths})
        batch, n = x.shape
        self._projection = projection
        self._x, self._lower, self._upper = x, lower.expand(batch, n), upper.expand(batch, n)
        self._identity = torch.eye(n, dtype=DTYPE)
        count = 1 if blocks is None else len(blocks.unique())
        self._same_block = None if count == 1 or blocks is None else (blocks[:, None] == blocks).to(DTYPE)
        # The objective is divided by the length of its whole gradient, of which each block has its share.
        self._identity /= count**0.5
        self._hessian = self._identity.repeat(batch, 1, 1)
        self._was_elastic = torch.zeros(batch, dtype=torch.bool)
        self.running = torch.ones(batch, dtype=torch.bool)
        self.stationary = torch.zeros(batch, dtype=torch.bool)
        self.values = torch.empty(0)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # Torch's own version imports its compiler, which takes longer than a small solve.
        self.param_groups.append(self.defaults | param_group)

    @property
    def distance(self) -> Tensor:
        """Signed first-order distance (b, m) to each constraint's boundary; negative where it is violated."""
        return (self.values / self._scales(slice(None)))[:, 1:].nan_to_num(nan=-torch.inf)

    @torch.no_grad()
    def step(self, closure: Closure) -> None:  # type: ignore[override]
        if not self.values.numel():
            self.begin(closure)
        self.running &= self.values.isfinite().all(-1)
        rows = self.running.nonzero()[:, 0]
        if not len(rows):
            return
        settings = self.param_groups[0]
        x, scales = self._x[rows], self._scales(rows)
        values, jacobian = self.values[rows] / scales, self._jacobian[rows] / scales[..., None]
        gradient, constraints = jacobian[:, 0], values[:, 1:]
        lower = (self._lower[rows] - x).clamp(min=-settings["max_step"])
        upper = (self._upper[rows] - x).clamp(max=settings["max_step"])
        direction, multipliers = solve_elastic_qp(
            self._hessian[rows], gradient, constraints, jacobian[:, 1:], lower, upper
        )

        self.multipliers[rows] = multipliers * scales[:, :1] / scales[:, 1:]
        change = (jacobian @ direction[..., None])[..., 0]
        penalty = torch.maximum(_PENALTY * multipliers, (self._penalty[rows] + _PENALTY * multipliers) / 2)
        penalty = self._penalty[rows] = penalty.clamp(*_PENALTY_RANGE)
        predicted = _merit(values, penalty) - _merit(values + change, penalty)
        violation = (-constraints).clamp(min=0).sum(-1)
        optimality = change[:, 0].abs() + (multipliers * constraints.abs()).sum(-1)
        self.stationary[rows] = torch.maximum(optimality, violation) <= settings["tolerance"]
        elastic = (multipliers >= ELASTIC_PENALTY).any(-1)
        hopeless = elastic & (predicted <= ELASTIC_PENALTY * violation * max(settings["tolerance"], _LEAST_PROGRESS))
        self.running[rows] = False

        searching = ~self.stationary[rows] & ~hopeless
        if searching.any():
            weights = torch.cat([torch.ones_like(scales[:, :1]), -multipliers], -1) / scales
            merit = _Merit(scales, penalty, _merit(values, penalty), predicted.clamp(min=0))
            self._advance(closure, rows[searching], direction[searching], merit[searching], weights[searching])
        # Elastic multipliers leave a curvature that is a thousand times too large for ordinary steps.
        if len(recovered := rows[self._was_elastic[rows] & ~elastic]):
            self._hessian[recovered], self._penalty[recovered], self.running[recovered] = self._identity, 0.0, True
        self._was_elastic[rows] = elastic

    def begin(self, closure: Closure) -> None:
        """Evaluate the starting points. The first `step` does so if it has not been done."""
        start = _Evaluation(closure, self._x, torch.arange(len(self._x)))
        self.values, self._jacobian = start.values, start.jacobian()
        self._passes = None if self._same_block is None else SharedPasses.of(self._jacobian, self._same_block)
        self.running = torch.ones_like(self.running)
        lengths = self._jacobian[:, 0].norm(dim=-1)
        typical = torch.maximum(lengths, lengths.mean() / _TYPICAL_PARTS)
        self._objective_scale = torch.where(typical > 0, typical, 1.0)
        self._penalty, self.multipliers = torch.zeros(2, *self.values[:, 1:].shape, dtype=DTYPE)
        # Next to a singularity the gradient is so long that any violation would pass for a short distance.
        first = torch.maximum(self._jacobian.norm(dim=-1), self.values.abs())
        self._largest_scale = torch.where(first > 0, _SCALE_GROWTH * first, torch.inf)

    def _scales(self, rows: Tensor | slice) -> Tensor:
        scales = torch.maximum(self._jacobian[rows].norm(dim=-1), self.values[rows].abs() / _UNMOVABLE_DISTANCE)
        scales = torch.where(scales > TINY, scales.minimum(self._largest_scale[rows]), 1.0)
        scales[:, 0] = self._objective_scale[rows]
        return scales

    def _advance(self, closure: Closure, rows: Tensor, direction: Tensor, merit: _Merit, weights: Tensor) -> None:
        """Move each row by the longest trial length that lowers its merit enough, if any does."""
        x, lower, upper, groups = self._x[rows], self._lower[rows], self._upper[rows], self.param_groups[0]["lengths"]
        length, left = torch.zeros_like(x[:, 0]), torch.arange(len(rows))
        ends = x.clone()
        for trials in groups:
            points = (x[left] + trials[:, None, None] * direction[left]).clamp(lower[left], upper[left])
            points = self._projected(points, rows[left])
            tried = _Evaluation(closure, points.flatten(0, 1), rows[left].repeat(len(trials)), trials is groups[0])
            accepted = merit[left].accepts(tried.values.unflatten(0, points.shape[:2]), trials)
            length[left], choice = (accepted * trials[:, None]).max(0)
            ends[left] = points[choice, torch.arange(len(left))]
            if not len(left := left[length[left] == 0]):
                break
        if not len(moved := length.nonzero()[:, 0]):
            return
        step = (length[:, None] * direction)[moved]
        step += ends[moved] - (x[moved] + step).clamp(lower[moved], upper[moved])  # what the projection has added
        self._x[rows[moved]] = ends[moved]
        if trials is groups[0]:  # the usual case, in which the trial's own graph gives the gradients
            picked = choice[moved] * len(rows) + moved
        else:
            tried, picked = _Evaluation(closure, self._x[rows[moved]], rows[moved]), torch.arange(len(moved))
        self.values[rows[moved]] = tried.values[picked]
        self._update(rows[moved], step, tried.jacobian(self._passes)[picked], weights[moved])

    def _projected(self, points: Tensor, rows: Tensor) -> Tensor:
        """Trial points (t, k, n) of those rows. One without a projection stays at its start, and so gains nothing."""
        if self._projection is None:
            return points
        rows = rows.repeat(len(points))
        moved, is_found = self._projection(points.flatten(0, 1), rows, self._lower[rows], self._upper[rows])
        return moved.where(is_found[:, None], self._x[rows]).reshape(points.shape)

    def _update(self, rows: Tensor, step: Tensor, jacobian: Tensor, weights: Tensor) -> None:
        """The Hessian of the Lagrangian, which is `weights` times the values, after `step` has led to `jacobian`."""
        y = (jacobian - self._jacobian[rows]).mT @ weights[..., None]
        self._jacobian[rows] = jacobian
        s, hessian = step[..., None], self._hessian[rows]
        hs = hessian @ s
        shs, sy = self._inner(s, hs), self._inner(s, y)
        y = torch.where(sy >= _DAMPED_BELOW * shs, y, torch.lerp(hs, y, _DAMPED_BY * shs / (shs - sy)))
        updated = hessian - hs @ hs.mT / shs + y @ y.mT / self._inner(s, y)
        if self._same_block is not None:
            updated = updated.where((self._same_block > 0) & (self._inner(s, s) > _LEAST_STEP**2), hessian)
        self._hessian[rows] = torch.where(updated.isfinite().all((1, 2), keepdim=True), updated, self._identity)
        self.running[rows] = True

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        """Of columns (b, n, 1): for each variable, the inner product over its block."""
        return first.mT @ second if self._same_block is None else self._same_block @ (first * second)


def _merit(values: Tensor, penalty: Tensor) -> Tensor:
    return values[..., 0] - (penalty * values[..., 1:].clamp(max=0)).sum(-1)


@dataclass(frozen=True)
class _Merit:
    """What a step of each row is judged by: its merit `now`, and the gain that the full step has `predicted`."""

    scales: Tensor
    penalty: Tensor
    now: Tensor
    predicted: Tensor

    def __getitem__(self, rows: Tensor) -> _Merit:
        return _Merit(*(part[rows] for part in vars(self).values()))

    def accepts(self, values: Tensor, lengths: Tensor) -> Tensor:
        """(t, k), of values (t, k, 1 + m) at `lengths` (t,). A NaN is never accepted."""
        gain = self.now - _merit(values / self.scales, self.penalty)
        return (gain > _ARMIJO * lengths[:, None] * self.predicted) & values.isfinite().all(-1)


class _Evaluation:
    """The `values` (k, 1 + m) of a closure at x (k, n)."""

    def __init__(self, closure: Closure, x: Tensor, rows: Tensor, with_graph: bool = True) -> None:
        with torch.set_grad_enabled(with_graph):
            self._x = x.detach().clone().requires_grad_(with_graph)
            self._outputs = list(closure(self._x, rows))
        self.values = torch.stack(self._outputs, -1).detach()

    def jacobian(self, passes: SharedPasses | None = None) -> Tensor:
        """(k, 1 + m, n). Rows are independent, so one pass serves a whole output."""
        if passes is None:
            return torch.stack([self._gradient([output]) for output in self._outputs], 1)
        gradients = [self._gradient([self._outputs[place] for place in own]) for own in passes.outputs]
        return passes.parted(torch.stack(gradients, 1))

    def _gradient(self, outputs: list[Tensor]) -> Tensor:
        """Of their sum."""
        if not (outputs := [output for output in outputs if output.requires_grad]):
            return torch.zeros_like(self._x)
        ones = [torch.ones_like(outputs[0])] * len(outputs)
        (gradient,) = torch.autograd.grad(outputs, self._x, ones, retain_graph=True, materialize_grads=True)
        return gradient.nan_to_num(0.0, 0.0, 0.0)
