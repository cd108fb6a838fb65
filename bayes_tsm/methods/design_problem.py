"""The deterministic design problem: the cost and constraints, plus whatever a method adds."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.models.binding import bound_names
from bayes_tsm.models.formula import Formula
from bayes_tsm.numerics import sobol
from bayes_tsm.optim.differences import FORMULA_STEP, differenced
from bayes_tsm.optim.minimize import FEASIBLE_DISTANCE, Solutions, minimize
from bayes_tsm.optim.sqp import Closure
from bayes_tsm.problem.problem import Problem


class DesignProblem:
    """Works on designs in the unit box, shape (..., dimension), so that no method depends on units."""

    def __init__(self, problem: Problem) -> None:
        variables = self._variables = problem._variables
        if not variables.designs:
            raise ProblemError("nothing is designed: make a variable or a mean a Design, or use assess")
        if problem.cost is None:
            raise ProblemError("solve needs a cost to minimize")
        self.dimension = len(variables.designs)
        self.physical = variables.from_unit
        self.constraint_names = tuple(problem.constraints or ())
        probes = self.physical(self.starts(5, 0))
        self._formulas = [
            Formula(function, variables.space(bound_names(function, variables.names)), label, probes)
            for label, function in problem._formulas.items()
        ]

    def starts(self, count: int, seed: int) -> Tensor:
        """The user's start, then Sobol points."""
        return torch.cat([self._variables.start[None], sobol(count - 1, self.dimension, seed)])

    def named(self, unit: Tensor) -> dict[str, float]:
        return dict(zip(self._variables.designs, self.physical(unit).tolist(), strict=True))

    def formulas(self, unit: Tensor) -> Tensor:
        """The cost, then the constraints: (b, dimension) -> (b, 1 + constraints)."""
        design = self.physical(unit)
        return torch.stack([formula(design) for formula in self._formulas], -1)

    def cost(self, unit: Tensor) -> float:
        return float(self._formulas[0](self.physical(unit)[None]))

    @cached_property
    def cost_range(self) -> tuple[float, float]:
        """The lowest and the highest cost among designs spread over the box."""
        costs = self.formulas(self.starts(64, 0))[:, 0]
        return float(costs.min()), float(costs.max())

    def cost_scale(self, unit: Tensor) -> float:
        """What a relative change in cost refers to. Near a cost of zero, a share of its range stands in."""
        lowest, highest = self.cost_range
        return max(abs(self.cost(unit)), 0.01 * (highest - lowest))

    def minimize(self, margins: Closure, starts: Tensor, *bounds: Tensor, **settings: Any) -> Solutions:
        """Least cost with `margins` >= 0, from each start. In the solutions, `margins` precede the constraints."""

        def closure(unit: Tensor, rows: Tensor) -> Sequence[Tensor]:
            cost, *constraints = differenced(self.formulas, unit, FORMULA_STEP).unbind(-1)
            return [cost, *margins(unit, rows), *constraints]

        return minimize(closure, starts, *bounds, **settings)

    def _constraints_hold(self, unit: Tensor) -> Tensor:
        """(b, dimension) -> (b, constraints), to the optimizer's own tolerance."""
        if not self.constraint_names:
            return unit[:, :0] > 0
        return self.minimize(lambda x, rows: [], unit, iterations=0).distance >= -FEASIBLE_DISTANCE

    def allows(self, unit: Tensor) -> Tensor:
        """Whether each design (b, dimension) meets the deterministic constraints."""
        return self._constraints_hold(unit).all(-1)

    def broken_constraints(self, unit: Tensor) -> list[str]:
        holds = self._constraints_hold(unit[None])[0].tolist()
        return [name for name, held in zip(self.constraint_names, holds, strict=True) if not held]
