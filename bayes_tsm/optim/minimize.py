"""Constrained minimization from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from bayes_tsm.numerics import tensor
from bayes_tsm.optim.sqp import CAREFUL, BatchedSQP, Closure, Projection

FEASIBLE_DISTANCE = 1e-6  # in the unit box; the step of a formula's differences
MAX_STEP = 0.3  # in the unit box; keeps each start in its own basin
_TOLERANCE, _ITERATIONS = 1e-9, 80  # in the unit box, and steps; for a solution whose error never shows
_TIE = 1e-7  # of the objective; what the tolerance leaves open


@dataclass(frozen=True)
class Solutions:
    """The end points of a batch of problems."""

    x: Tensor  # (b, n)
    objective: Tensor  # (b,)
    constraints: Tensor  # (b, m)
    distance: Tensor  # (b, m): first-order distance to each constraint's boundary, negative where violated
    multipliers: Tensor  # (b, m): the rise in the objective per unit of each constraint
    stationary: Tensor  # (b,): the KKT conditions hold

    @classmethod
    def of(cls, optimizer: BatchedSQP, x: Tensor) -> Solutions:
        objective, constraints = optimizer.values[:, 0], optimizer.values[:, 1:]
        return cls(x, objective, constraints, optimizer.distance, optimizer.multipliers, optimizer.stationary)

    @classmethod
    def joined(cls, batches: Sequence[Solutions]) -> Solutions:
        return cls(*map(torch.cat, zip(*(vars(batch).values() for batch in batches), strict=True)))

    @property
    def feasible(self) -> Tensor:
        return (self.distance >= -FEASIBLE_DISTANCE).all(-1) & self.objective.isfinite()

    def __getitem__(self, rows: Tensor) -> Solutions:
        return Solutions(*(part[rows] for part in vars(self).values()))

    def best_of(self, starts: int) -> Solutions:
        """The best row of each run of `starts` rows: the lowest feasible one, or else the least violated.

        The first start wins a tie, so a warm start stays put along directions that cost nothing.
        """
        objective = torch.where(self.feasible, self.objective, torch.inf).reshape(-1, starts)
        violation = (-self.constraints).clamp(min=0).nan_to_num(nan=torch.inf)
        violation = violation.sum(-1).reshape(-1, starts)
        score = torch.where(objective.isfinite().any(-1, keepdim=True), objective, violation)
        lowest = score.amin(-1, keepdim=True)
        best = (score <= lowest + _TIE * lowest.abs()).int().argmax(-1)
        return self[best + starts * torch.arange(len(best))]


def minimize(
    closure: Closure,
    starts: Tensor,
    lower: Tensor | float = 0.0,
    upper: Tensor | float = 1.0,
    *,
    tolerance: float = _TOLERANCE,
    iterations: int = _ITERATIONS,
    lengths: Sequence[Tensor] = CAREFUL,
    blocks: Tensor | None = None,
    projection: Projection | None = None,
) -> Solutions:
    """Run `BatchedSQP` from each row of `starts` (b, n)."""
    low, high = tensor(lower), tensor(upper)
    x = starts.detach().clamp(low, high)
    optimizer = BatchedSQP(x, low, high, tolerance, MAX_STEP, lengths, blocks, projection)
    optimizer.begin(closure)
    for _ in range(iterations):
        optimizer.step(closure)
        if not optimizer.running.any():
            break
    return Solutions.of(optimizer, x)


def minimize_over(
    closure: Closure,
    free: Tensor,
    starts: Tensor,
    *bounds: Tensor,
    projection: Projection | None = None,
    **settings: Any,
) -> Solutions:
    """As `minimize`, but only the columns `free` move."""

    def projected(x: Tensor, rows: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        assert projection is not None
        x, lower, upper = (starts[rows].index_copy(1, free, part) for part in (x, lower, upper))
        moved, is_found = projection(x, rows, lower, upper)
        return moved[:, free], is_found

    found = minimize(
        lambda x, rows: closure(starts[rows].index_copy(1, free, x), rows),
        starts[:, free],
        *(bound[..., free] for bound in bounds),
        projection=None if projection is None else projected,
        **settings,
    )
    return replace(found, x=starts.index_copy(1, free, found.x))
