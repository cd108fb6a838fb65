"""A true margin at single points, with its gradient by finite differences."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.numerics import DTYPE
from bayes_tsm.optim.differences import fitted_slopes
from bayes_tsm.problem.allowed import AllowedDesigns
from bayes_tsm.problem.events import Event

_DESIGN_STEP = 0.1  # of the step in u, as a share of a deterministic input's range
_ARRAY = "an array, whose entries fail at different points"


class PointMargin:
    """g(design in the unit box (n_design,), u (k,)), differentiable in both; NaN where a tolerated call failed.

    Differences are taken in the model's own inputs, so one set of calls gives both gradients, and no point is run
    twice. `step` is in standard deviations. `user` names the method in the refusal of a system.

    The differences are forward ones until `step` has been `widened` for a rough response; then curvature would bias
    them, so they are central.

    A design method gives the designs that are `allowed`. The unit box is then theirs, and no step leaves them.
    """

    def __init__(
        self, evaluator: MarginEvaluator, event: Event, step: float, user: str, allowed: AllowedDesigns | None = None
    ) -> None:
        self.event, self._evaluator, self._margins, self.step = event, evaluator, evaluator.margins, step
        self._user, self._allowed = user, allowed
        self._variables = self._margins.variables if allowed is None else allowed.variables
        if event.is_system:
            raise self._refusal("a system")
        state = self._margins.problem.components[event.components[0]][0]
        if any(isinstance(bound, tuple) for bound in (state.lower, state.upper)):
            raise self._refusal(_ARRAY)
        self._model = self._margins.model_of[event.components[0]]
        self._column = self._model.names.index(event.components[0])
        self.widened, self.tested_step = False, 0.0
        names, designs = event.space.names, list(self._variables.designs)
        self._designed = [place for place, name in enumerate(names) if name in designs]
        self._design_columns = [designs.index(names[place]) for place in self._designed]

    @cached_property
    def _bounds(self) -> Tensor:
        """Of the inputs, (2, d): the design range plus the scatter."""
        if self._variables is self._margins.variables:
            return self._model.bounds
        return self._variables.space(self.event.space.names).box(self._model.radius)

    def allowed_points(self, unit: Tensor, u: Tensor | None, points: Tensor) -> Tensor:
        """Inputs (b, d) about a design, with the designed ones moved as far as the cheap constraints need.

        A step in an input that scatters is no change of the design, unless u is None and all are at their means.
        """
        names, random = self.event.space.names, () if u is None else self.event.space.random_names
        pairs = [
            pair for pair in zip(self._designed, self._design_columns, strict=True) if names[pair[0]] not in random
        ]
        if not self._allowed or not pairs:
            return points
        inputs, columns = map(list, zip(*pairs, strict=True))
        designs = self._variables.from_unit(unit.detach()).repeat(len(points), 1)
        designs[:, columns] = points[:, inputs]
        wanted = self._variables.to_unit(designs)
        is_allowed = self._allowed.holds(wanted.clamp(0, 1)) & ((wanted >= 0) & (wanted <= 1)).all(-1)
        moved = points.clone()
        moved[:, inputs] = self._variables.from_unit(self._allowed.nearest(wanted.clamp(0, 1), unit.detach()))[
            :, columns
        ]
        return points.where(is_allowed[:, None], moved)

    def values(self, unit: Tensor, u: Tensor) -> Tensor:
        """At many points u (b, k), without gradients."""
        return self.at(self.event.space.inputs(self._variables.from_unit(unit), u))

    def at(self, x: Tensor) -> Tensor:
        values = self._evaluator.evaluate_once(self._model, x)[:, self._column]
        if self._model.is_array(self.event.components[0]):
            raise self._refusal(_ARRAY)
        return values

    def _refusal(self, what: str) -> ProblemError:
        return ProblemError(
            f"limit state {self.event.name!r}: {self._user} works from one failure point and cannot handle {what}; "
            "use a method that samples, such as ImportanceSampling or AdaptiveTSM"
        )

    def __call__(self, unit: Tensor, u: Tensor | None) -> Tensor:
        """With u None, at the means."""
        space, design = self.event.space, self._variables.from_unit(unit)
        x = space.centre(design) if u is None else space.inputs(design, u)
        return _Differences.apply(x, self.at, lambda: self._differences(unit.detach(), x.detach(), u))

    def by_inputs(self, unit: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The model's inputs x (d,), and the gradient in them."""
        design = self._variables.from_unit(unit)
        x = self.event.space.inputs(design, u)
        rise, run = self._differences(unit, x, u)
        return x, rise / run

    def around(self, unit: Tensor, u: Tensor, distance: float) -> tuple[Tensor, Tensor]:
        """The inputs x (d,), and each one's value (2, d) so many standard deviations below and above."""
        design = self._variables.from_unit(unit)
        x = self.event.space.inputs(design, u)
        return x, self._ends(design, x, u, distance)

    def inwards(self, unit: Tensor, u: Tensor, distance: float) -> Tensor:
        """Of those two values, the one towards the middle of the input's range, (d,)."""
        x, (below, above) = self.around(unit, u, distance)
        return torch.where(x > self._bounds.mean(0), below, above)

    def _ends(self, design: Tensor, x: Tensor, u: Tensor | None, distance: float) -> Tensor:
        """They stay within a random input's support, and within a designed one's bounds."""
        space, (low, high) = self.event.space, self._bounds
        shift = _DESIGN_STEP * distance * (high - low)
        ends = torch.stack([x - shift, x + shift]).clamp(low.minimum(x), high.maximum(x))
        if u is None or not space.dimension:
            return ends
        steps = distance * torch.eye(space.dimension, dtype=DTYPE)
        below, above = space.inputs(design, u.detach() + torch.cat([steps, -steps])).aminmax(dim=0)
        return torch.where(above > below, torch.stack([below, above]), ends)

    def _differences(self, unit: Tensor, x: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor]:
        """The change in the margin and in the input, (d,) each."""
        design = self._variables.from_unit(unit)
        if self.widened:
            ends = self._ends(design, x, u, self.step)
            points = torch.where(torch.eye(len(x), dtype=torch.bool), ends[:, None], x)
            if not self.allowed_points(unit, u, points.flatten(0, 1)).equal(points.flatten(0, 1)):
                return self._fitted_differences(unit, x, u, ends)
            below, above = self.at(points.flatten(0, 1)).chunk(2)
            return above - below, ends[1] - ends[0]
        steps = self._steps(design, x, u)
        points = x + torch.diag(steps)
        if (is_barred := (self.allowed_points(unit, u, points) != points).any(-1)).any():
            points = x + torch.diag(torch.where(is_barred, -steps, steps))
            if not self.allowed_points(unit, u, points).equal(points):
                return self._fitted_differences(
                    unit, x, u, torch.stack([x + steps, torch.where(is_barred, x - steps, x)])
                )
        values = self.at(torch.cat([x[None], points]))
        return values[1:] - values[0], (points - x).diagonal()

    def _fitted_differences(self, unit: Tensor, x: Tensor, u: Tensor | None, ends: Tensor) -> tuple[Tensor, Tensor]:
        """Likewise, from the allowed points nearest to each input's two `ends` (2, d), as along an equality."""
        runs = (ends - x).abs().amax(0)
        points = torch.where(torch.eye(len(x), dtype=torch.bool), ends[:, None], x).flatten(0, 1)
        points = self.allowed_points(unit, u, points)
        values = self.at(torch.cat([x[None], points]))
        return fitted_slopes((points - x) / runs, (values[1:] - values[0])[:, None])[:, 0], runs

    def _steps(self, design: Tensor, x: Tensor, u: Tensor | None) -> Tensor:
        space, bounds = self.event.space, self._bounds
        steps = _DESIGN_STEP * self.step * (bounds[1] - bounds[0])
        if u is not None and space.dimension:
            moved = space.inputs(design, u.detach() + self.step * torch.eye(space.dimension, dtype=DTYPE))
            scatter = (moved - x).abs().amax(0)
            steps = torch.where(scatter > 0, scatter, steps)
        return torch.where(x > bounds.mean(0), -steps, steps)  # inwards, so that a design stays within its bounds

    def linearized(self, unit: Tensor, u: Tensor) -> tuple[float, Tensor, Tensor]:
        """The margin, and its gradients in u and in the design."""
        with torch.enable_grad():
            variables = (u.detach().clone().requires_grad_(), unit.detach().clone().requires_grad_())
            value = self(variables[1], variables[0])
            by_u, by_design = torch.autograd.grad(value, variables, materialize_grads=True)
        return float(value.detach()), by_u, by_design


class _Differences(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, function: Any, differences: Any) -> Tensor:
        context.differences = differences
        return function(x.detach()[None])[0]

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        rise, run = context.differences()
        return upstream[0] * rise / run, None, None
