"""Whether a point that was not made from a design, such as an earlier run, is one at which a model may be called."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.problem.allowed import AllowedDesigns

_FURTHER = 3.0  # standard deviations beyond a model's radius; the calls for a design scatter no further


class AllowedInputs:
    """For the inputs x (b, d) of one model. `scattered` says whether to judge the inputs with a designed mean too,
    which an analysis does not: its design may lie anywhere.
    """

    def __init__(self, allowed: AllowedDesigns, model: ModelMargins, scattered: bool) -> None:
        variables, inputs = allowed.variables, model.space.names
        names = [name for name in inputs if name in variables.designs and (scattered or name not in variables.random)]
        self._allowed, self._variables, self._radius = allowed, variables, model.radius + _FURTHER
        self._names: Sequence[str] = names
        self._inputs = [inputs.index(name) for name in names]
        self._columns = [list(variables.designs).index(name) for name in names]

    def _designs(self, x: Tensor) -> Tensor:
        """Physical designs with these inputs as their means, and the start in the variables that are not read."""
        designs = self._variables.from_unit(self._variables.start).repeat(len(x), 1)
        designs[:, self._columns] = x[:, self._inputs]
        return designs

    def holds(self, x: Tensor) -> Tensor:
        """(b,): whether each point is that of an allowed design, or within the scatter about one."""
        if not self._names or not len(x):
            return torch.ones(len(x), dtype=torch.bool)
        variables, designs = self._variables, self._designs(x)
        means = designs.clamp(variables.lower, variables.upper)
        below, above = variables.space(self._names).extremes(means, self._radius).unbind(-2)
        lower, upper = variables.lower.repeat(len(x), 1), variables.upper.repeat(len(x), 1)
        lower[:, self._columns] = x[:, self._inputs] - (above - means[:, self._columns])
        upper[:, self._columns] = x[:, self._inputs] + (means[:, self._columns] - below)
        return self._allowed.has_design_within(variables.to_unit(lower), variables.to_unit(upper))

    def nearest(self, x: Tensor) -> Tensor:
        """With the designed inputs at those of the nearest allowed design."""
        variables, moved = self._variables, x.clone()
        unit = variables.discrete.snapped(variables.to_unit(self._designs(x)).clamp(0, 1))
        moved[:, self._inputs] = variables.from_unit(self._allowed.nearest(unit))[:, self._columns]
        return moved
