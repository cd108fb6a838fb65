"""The single-loop approach."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from bayes_tsm.methods.classical.base import TOLERANCE, FirstOrder, row_by_row
from bayes_tsm.methods.history import Recorder
from bayes_tsm.numerics import tensor
from bayes_tsm.optim.minimize import MAX_STEP, Solutions
from bayes_tsm.optim.sqp import FRUGAL, BatchedSQP
from bayes_tsm.reliability.design_point import InverseSearch


@dataclass(frozen=True, kw_only=True)
class SingleLoop(FirstOrder):
    """One update of each failure point for each step of the optimizer (Liang, Mourelatos and Tu, 2008)."""

    max_iterations: int = 200

    def _optimize(self, recorder: Recorder, searches: list[InverseSearch], start: Tensor) -> Solutions:
        design = recorder.context.design_problem
        closure = design.closure(row_by_row(lambda unit: [search.performance(unit) for search in searches]))
        x = start[None].clone()
        optimizer = BatchedSQP(x, tensor(0.0), tensor(1.0), TOLERANCE, MAX_STEP, FRUGAL, projection=design.projection)
        for _ in range(self.max_iterations):
            settled = [search.step(x[0]) for search in searches]
            optimizer.begin(closure)
            optimizer.step(closure)
            recorder.record(x[0])
            if all(settled) and not optimizer.running:
                break
        return Solutions.of(optimizer, x)
