"""The true margins of a problem's limit states during one run."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from bayes_tsm.models.evaluator import Evaluator
from bayes_tsm.models.model import Model
from bayes_tsm.models.port import Port
from bayes_tsm.numerics import Array, tensor
from bayes_tsm.problem.events import Event, leaves
from bayes_tsm.problem.problem import Problem
from bayes_tsm.variables.variables import Variables


class ModelMargins:
    """The margins (failure where negative) of the components `names` that share one model.

    Its points x are (n, len(space.names)) and its margins (n, len(names)).
    """

    def __init__(self, problem: Problem, variables: Variables, model: Model) -> None:
        components = {name: parts for name, parts in problem._components.items() if parts[1].model is model}
        self.names = tuple(components)
        self.space = variables.space(problem._inputs[model])
        self._limit_states = [limit_state for limit_state, _ in components.values()]
        self.two_sided = {name for name, (state, _) in components.items() if None not in (state.lower, state.upper)}
        outputs = [self.names[0] if output.name is None else output.name for _, output in components.values()]
        self.port = Port(
            model,
            inputs=(*self.space.names, *self.space.constants),
            outputs=tuple(dict.fromkeys(outputs)),
            named=components[self.names[0]][1].name is not None,
            label="limit state "
            + ", ".join(map(repr, self.names[:3]))
            + (" and others" if len(self.names) > 3 else ""),
        )
        self._output_columns = [self.port.outputs.index(output) for output in outputs]
        served = [name for name, tree in problem._trees.items() if set(leaves(tree)) & set(self.names)]
        self.highest_target = max(problem.limit_states[name]._target() for name in served)
        # Three standard deviations hold nearly all of the scatter; a higher target is decided further out.
        self.radius = max(3.0, self.highest_target)
        self._typical: Tensor | None = None

    @cached_property
    def bounds(self) -> Tensor:
        """What a surrogate spans, (2, d): the design range plus the scatter."""
        return self.space.box(self.radius)

    def points(self, x: Tensor) -> Array:
        constants = tensor(list(self.space.constants.values())).expand(len(x), -1)
        return torch.cat([x.detach(), constants], -1).numpy()

    def margins(self, responses: Array) -> Tensor:
        columns = tensor(responses)[:, self._output_columns].unbind(-1)
        return torch.stack([state._margin(r) for state, r in zip(self._limit_states, columns, strict=True)], -1)

    def counting_failed_calls(self, margins: Tensor) -> Tensor:
        """With each failed call (NaN) as a failure by a typical margin. Left out, it would count as safe."""
        if not margins.isnan().any():
            return margins
        if self._typical is None:
            typical = margins.abs().nanmedian(0).values
            if typical.isnan().any():
                return margins.nan_to_num(nan=-1.0)
            self._typical = torch.where(typical > 0, typical, 1.0)
        return torch.where(margins.isnan(), -self._typical, margins)


class TrueMargins:
    """Every model and limit state of a problem, on `variables` if they are not the problem's own."""

    def __init__(self, problem: Problem, variables: Variables | None = None) -> None:
        self.variables = variables = problem._variables if variables is None else variables
        self.evaluator = Evaluator()
        self.models = [ModelMargins(problem, variables, model) for model in problem._inputs]
        self.model_of = {name: model for model in self.models for name in model.names}
        self.events = [self._event(problem, name) for name in problem.limit_states]
        self._remembered: dict[tuple[ModelMargins, bytes], Tensor] = {}

    def _event(self, problem: Problem, name: str) -> Event:
        tree = problem._trees[name]
        models = {self.model_of[component] for component in leaves(tree)}
        inputs = {variable for model in models for variable in model.port.inputs}
        space = models.pop().space if len(models) == 1 else self.variables.space(inputs)
        return Event(name, problem.limit_states[name]._target(), tree, space)

    def models_of(self, event: Event) -> list[ModelMargins]:
        return list(dict.fromkeys(self.model_of[component] for component in event.components))

    @property
    def calls(self) -> int:
        return sum(model.port.calls for model in self.models)

    def evaluate(self, requests: Mapping[ModelMargins, Tensor]) -> dict[ModelMargins, Tensor]:
        """The margins at each model's points; NaN where a call failed and its policy goes on."""
        responses = self.evaluator.evaluate({model.port: model.points(x) for model, x in requests.items()})
        return {model: model.margins(responses[model.port]) for model in requests}

    def by_component(self, requests: Mapping[ModelMargins, Tensor]) -> dict[str, Tensor]:
        """Each component's margins (n,) at its model's points, with a failed call counted as a failure."""
        return {
            name: column
            for model, margins in self.evaluate(requests).items()
            for name, column in zip(model.names, model.counting_failed_calls(margins).T, strict=True)
        }

    def evaluate_once(self, model: ModelMargins, x: Tensor) -> Tensor:
        """For searches that come back to their points: none is run twice."""
        keys = [(model, row.tobytes()) for row in x.detach().numpy()]
        new = {key: row for row, key in enumerate(keys) if key not in self._remembered}
        if new:
            self._remembered |= zip(new, self.evaluate({model: x[list(new.values())]})[model], strict=True)
        return torch.stack([self._remembered[key] for key in keys])


def columns_for(model: ModelMargins, names: tuple[str, ...], x: Tensor) -> Tensor:
    """The model's own inputs out of x (..., len(names))."""
    return x if names == model.space.names else x[..., [names.index(name) for name in model.space.names]]
