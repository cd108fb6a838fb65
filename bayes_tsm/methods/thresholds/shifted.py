"""The design problem under shifted thresholds, and the reliability that its solution has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.optim.minimize import FEASIBLE_DISTANCE, Solutions

_BINDING_DISTANCE = 1e-5  # in the unit box; ten times the optimizer's own slack
_ROUGHNESS = 0.01  # in beta; a miss that sampling or a rough response can explain


@dataclass(frozen=True)
class Trial:
    """One set of thresholds and what came of it. All tensors but the design are (m,), by limit state."""

    shift: Tensor  # the margin asked for at the means
    design: Tensor  # (n_design,), in the unit box
    cost: float
    feasible: bool  # False: no design has these margins, and this one comes closest
    allowed: bool  # the deterministic constraints hold
    attained: Tensor  # the margin that the design has at the means
    binding: Tensor
    excess: Tensor  # beta - target
    slope: Tensor  # margin per unit of beta
    flat: Tensor  # the margin has next to no scatter
    price: Tensor  # cost per unit of beta, while the thresholds are feasible

    def separate_shifts(self, aim: Tensor | float) -> Tensor:
        """The shifts that put each index `aim` above its target if no threshold affects another's index."""
        return self.attained - (self.excess - aim) * self.slope

    def shortfall(self, least_excess: Tensor | float) -> float:
        return float((least_excess - self.excess).clamp(min=0).sum())

    @property
    def out_of_reach(self) -> bool:
        """No design has the margins, and by more than a rough response can explain."""
        return not self.allowed or (not self.feasible and self.shortfall(-_ROUGHNESS) > 0)

    def at_aim(self, aim: Tensor | float, tolerance: float) -> Tensor:
        """(m,): the index is at its aim, or above it with a threshold that does not bind."""
        miss = self.excess - aim
        return (miss >= -tolerance) & ((miss <= tolerance) | ~self.binding)

    def is_settled(self, aim: Tensor | float, tolerance: float) -> bool:
        return self.feasible and bool(self.at_aim(aim, tolerance).all())

    def updated(self, rows: list[int], part: Trial) -> Trial:
        """With the design of `part`, a trial of the limit states `rows` alone that leaves the others as they are."""
        names = [name for name, own in vars(self).items() if isinstance(own, Tensor) and name != "design"]
        return replace(part, **{n: vars(self)[n].index_put((torch.tensor(rows),), vars(part)[n]) for n in names})


class ShiftedProblem:
    """min cost(d) with g_i(d, means) >= shift_i (Goswami et al., equation for surrogate 1), from several starts."""

    def __init__(self, estimator: QuantileEstimator, starts: Tensor) -> None:
        self.estimator, self.starts = estimator, starts

    def _margins(self, unit: Tensor) -> Sequence[Tensor]:
        return self.estimator.functions.at_means(unit)

    def _bounds(self) -> tuple[Tensor, ...]:
        return ()

    def _precision(self) -> Mapping[str, float]:
        return {}

    def solve(self, shifts: Tensor, scale: Tensor, warm: Sequence[Tensor] = ()) -> Solutions:
        """The best design for each row of `shifts` (b, m). `scale` (m,) weighs violations against each other."""
        return self.solve_each(shifts, scale, warm).best_of(len(warm) + len(self.starts))

    def solve_each(self, shifts: Tensor, scale: Tensor, warm: Sequence[Tensor]) -> Solutions:
        """Where every start ends, for each row of `shifts` in turn."""
        starts = torch.cat([*(design[None] for design in warm), self.starts])

        def margins(unit: Tensor, rows: Tensor) -> list[Tensor]:
            shift = shifts[rows // len(starts)]
            return [(margin - shift[:, i]) / scale[i] for i, margin in enumerate(self._margins(unit))]

        design = self.estimator.context.design_problem
        return design.minimize(margins, starts.repeat(len(shifts), 1), *self._bounds(), **self._precision())

    def trials(self, shifts: Tensor, scale: Tensor, solutions: Solutions, precise: bool = True) -> list[Trial]:
        """The reliability analysis of each solution of `solve`."""
        trials, m = [], len(scale)
        for row, shift in enumerate(shifts):
            quantiles = self.estimator.quantiles(solutions.x[row], precise)
            trials.append(
                Trial(
                    shift=shift,
                    design=solutions.x[row],
                    cost=float(solutions.objective[row]),
                    feasible=bool(solutions.feasible[row]),
                    allowed=bool((solutions.distance[row, m:] >= -FEASIBLE_DISTANCE).all()),
                    attained=shift + solutions.constraints[row, :m] * scale,
                    binding=solutions.distance[row, :m] < _BINDING_DISTANCE,
                    excess=quantiles.excess,
                    slope=quantiles.slope,
                    flat=quantiles.flat,
                    price=solutions.multipliers[row, :m] * quantiles.slope / scale,
                )
            )
        return trials

    def trial(self, shift: Tensor, scale: Tensor, warm: Sequence[Tensor] = ()) -> Trial:
        return self.trials(shift[None], scale, self.solve(shift[None], scale, warm))[0]
