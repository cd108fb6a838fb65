"""The true margins of a problem's limit states during one run."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from bayes_tsm.models.binding import bound_names
from bayes_tsm.models.model import Model
from bayes_tsm.models.runner import Runner
from bayes_tsm.problem.problem import Problem


class ModelMargins:
    """The margins (failure where negative) of the limit states `names` that share one model."""

    def __init__(self, problem: Problem, model: Model, on_calls: Callable[[int], None]) -> None:
        self.names = tuple(name for name, output in problem._outputs.items() if output.model is model)
        self.space = problem._variables.space(bound_names(model.function, problem._variables.names, model.inputs))
        self._limit_states = [problem.limit_states[name] for name in self.names]
        self.highest_target = max(limit_state._target() for limit_state in self._limit_states)
        # Three standard deviations hold nearly all of the scatter; a higher target is decided further out.
        self.radius = max(3.0, self.highest_target)
        label = ", ".join(map(repr, self.names[:3])) + (" and others" if len(self.names) > 3 else "")
        outputs = [problem._outputs[name].name for name in self.names]
        self._runner = Runner(model, self.space, outputs, f"limit state {label}", on_calls)

    @cached_property
    def bounds(self) -> Tensor:
        """What a surrogate spans, (2, d): the design range plus the scatter."""
        return self.space.box(self.radius)

    @property
    def calls(self) -> int:
        return self._runner.calls

    def __call__(self, x: Tensor) -> Tensor:
        """(n, len(space.names)) -> (n, len(names))."""
        responses = self._runner(x).unbind(-1)
        return torch.stack([state._margin(r) for state, r in zip(self._limit_states, responses, strict=True)], -1)


class TrueMargins:
    """Every model of a problem. All true calls of a run go through here, so `calls` misses none."""

    def __init__(self, problem: Problem, on_calls: Callable[[int], None] = lambda count: None) -> None:
        models = dict.fromkeys(output.model for output in problem._outputs.values())
        self.models = [ModelMargins(problem, model, on_calls) for model in models]
        self.targets = {name: limit_state._target() for name, limit_state in problem.limit_states.items()}
        self.model_of = {name: next(m for m in self.models if name in m.names) for name in self.targets}

    @property
    def calls(self) -> int:
        return sum(model.calls for model in self.models)

    def evaluate(self, requests: dict[ModelMargins, Tensor]) -> dict[ModelMargins, Tensor]:
        """The margins at each model's points.

        A model that has not run yet first gets one point alone, so a mistake in any of them shows before a
        batch is spent on another.
        """
        first = {model: [model(x[:1])] for model, x in requests.items() if model.calls == 0 and len(x) > 1}
        return {
            model: torch.cat([*first[model], model(x[1:])]) if model in first else model(x)
            for model, x in requests.items()
        }
