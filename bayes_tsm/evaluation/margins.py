"""Which model gives which margin of a problem, and how its responses become margins."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.field_inputs import FieldInputs, RestOf
from bayes_tsm.evaluation.response_layout import ResponseLayout
from bayes_tsm.models.model import Model
from bayes_tsm.numerics import Array, tensor
from bayes_tsm.problem.compiled import CompiledProblem
from bayes_tsm.problem.events import Event, leaves
from bayes_tsm.problem.limit_state import LimitState, margin_of
from bayes_tsm.variables.choice import Listed
from bayes_tsm.variables.field import Expansion, RandomField
from bayes_tsm.variables.space import Space
from bayes_tsm.variables.variables import Variables

_LEAST_RADIUS = 3.0  # standard deviations; they hold nearly all the scatter, and a higher target is decided further out
USUAL_INDEX = 3.0  # in beta; where a limit state has no target, searches start from here instead


class ModelMargins:
    """The margins (failure where negative) of the components `names` that share one model. If it is `designing`, the
    last of them are the `simulated` cost and constraints.

    Its points x are (n, len(space.names)) and its margins (n, len(names)). `target` is the highest that it serves.
    """

    def __init__(self, problem: CompiledProblem, space: Space, model: Model, target: float, designing: bool) -> None:
        components = {name: parts for name, parts in problem.components.items() if parts[1].model is model}
        simulated = {name: (LimitState(out), out) for name, out in problem.simulated.items() if out.model is model}
        served = components | simulated
        self.space, self.simulated = space, tuple(simulated) * designing
        self.names, self.radius = (*components, *self.simulated), max(_LEAST_RADIUS, target)
        self._limit_states = [served[name][0] for name in self.names]
        self.two_sided = {name for name, (state, _) in components.items() if None not in (state.lower, state.upper)}
        self._outputs = [next(iter(served)) if output.name is None else output.name for _, output in served.values()]
        variables, read = problem.variables, (*space.names, *space.constants)
        self._fields = FieldInputs(variables, read)
        listed = {name for name, design in variables.designs.items() if isinstance(design, Listed)}
        self._exact = torch.tensor([name in listed - variables.random.keys() for name in space.names], dtype=torch.bool)
        first = ", ".join(map(repr, list(components)[:3])) + (" and others" if len(components) > 3 else "")
        states: dict[str, dict[str, LimitState]] = {output: {} for output in self._outputs}
        for output, (name, (state, _)) in zip(self._outputs, served.items(), strict=True):
            states[output][name] = state
        self.bound = BoundModel(
            model,
            given=self._fields.layout,
            returned=ResponseLayout(states, keeps_single=model.vectorized and model.function is not None),
            named=next(iter(served.values()))[1].name is not None,
            label=f"limit state {first}" if components else next(iter(served)),
            key=f"the model of {min(components, default=next(iter(served)))!r}",
            unread=self._fields.unread,
        )

    @cached_property
    def bounds(self) -> Tensor:
        """What a surrogate spans, (2, d): the design range plus the scatter."""
        return self.space.box(self.radius)

    @cached_property
    def room(self) -> Tensor:
        """`bounds`, but with no width in the inputs that must stay at an entry of their list."""
        return torch.where(self._exact, self.bounds[0], self.bounds)

    @property
    def is_truncated(self) -> bool:
        """It reads a random field that drops some of its terms."""
        return any(field.is_truncated for field in self.space.fields.values())

    def points(self, x: Tensor, rest: RestOf | None = None) -> Array:
        """What the model is given. `rest` adds the terms that its fields drop."""
        constants = tensor(list(self.space.constants.values())).expand(len(x), -1)
        return self._fields.points(torch.cat([x.detach(), constants], -1), rest)

    def coordinates(self, points: Array) -> tuple[Array, np.ndarray]:
        """The inverse, and whether each point has one: it has this problem's constants, and fields in its terms."""
        values, spanned = self._fields.values(points)
        x, constants = np.split(values, [len(self.space.names)], axis=1)
        expected = list(self.space.constants.values())
        return x, spanned & np.isclose(constants, expected, rtol=1e-9, atol=0).all(1)

    def dataset(self, x: Tensor, responses: Array) -> Dataset:
        pairs = self._with_margins(responses)
        entries = {name: margins for name, (_, margins) in pairs.items() if margins.ndim > 1}
        worst = [
            r.gather(-1, entries[name].argmin(-1, True))[:, 0] if name in entries else r
            for name, (r, _) in pairs.items()
        ]
        return Dataset(x, _least(margins for _, margins in pairs.values()), torch.stack(worst, -1), entries)

    def margins(self, responses: Array) -> Tensor:
        return _least(margins for _, margins in self._with_margins(responses).values())

    def _with_margins(self, responses: Array) -> dict[str, tuple[Tensor, Tensor]]:
        """Each component's responses and margins, (n,) or (n, m)."""
        layout, found = self.bound.returned, {}
        if responses.shape[1] != layout.width:  # these calls failed before any good one had shown the shapes
            responses = np.full((len(responses), layout.width), np.nan)
        by_output = layout.split(responses)
        for name, state, output in zip(self.names, self._limit_states, self._outputs, strict=False):
            response = tensor(by_output[output])
            if layout.sizes is None and response.isnan().all():
                found[name] = (response, response)
            else:
                found[name] = (response, margin_of(state, response, layout.shapes.get(output)))
        return found

    def is_array(self, name: str) -> bool:
        """False too before the first good call."""
        sizes = self.bound.returned.sizes
        return sizes is not None and sizes[self._outputs[self.names.index(name)]] is not None

    def margins_of(self, responses: list[float]) -> Array:
        """(len(responses), any), as if each were every response of a call; they tell one set of bounds from another."""
        return torch.cat([margin_of(state, tensor(responses)[:, None]) for state in self._limit_states], -1).numpy()


def _least(margins: Iterable[Tensor]) -> Tensor:
    return torch.stack([_least_entry(own) if own.ndim > 1 else own for own in margins], -1)


def _least_entry(margins: Tensor) -> Tensor:
    """(n, m) -> (n,). An entry that lies exactly on its bound is safe, and would hide how near the others are."""
    least = margins.amin(-1)
    if not (on_bound := least == 0).any():
        return least
    others = margins.where(margins != 0, torch.inf).amin(-1)
    return others.where(on_bound & others.isfinite(), least)


class ProblemMargins:
    """Every model and limit state of a problem, on `variables` if they are not the problem's own. It calls nothing.

    `space_of` gives the space of some of the variables, if that is not to be `variables.space`. A design method gives
    `targets`, by limit state, and only then do a simulated cost and constraints count among the components.
    """

    def __init__(
        self,
        problem: CompiledProblem,
        variables: Variables | None = None,
        space_of: Callable[[Variables, Collection[str]], Space] | None = None,
        targets: Mapping[str, float] | None = None,
    ) -> None:
        self.problem = problem
        self.variables = problem.variables if variables is None else variables
        self._space_of, self._targets = space_of, targets
        self._with_fields: dict[object, ProblemMargins] = {}
        self._space = self.variables.space if space_of is None else partial(space_of, self.variables)
        self.stated_targets = problem.targets
        """In an analysis, an event that is not among these has a target that is only a guess at its index."""
        wanted = dict.fromkeys(problem.trees, USUAL_INDEX) | problem.targets | dict(targets or {})
        every = [self._model(problem, model, wanted, targets is not None) for model in problem.inputs]
        self.bound_models = [model.bound for model in every]  # a journal lists them all, whatever it is used for
        self.models = [model for model in every if model.names]
        self.model_of = {name: model for model in self.models for name in model.names}
        self.events = [self._event(problem, name, target) for name, target in wanted.items()]
        self.design_columns = {model: model.space.design_columns * bool(model.simulated) for model in self.models}
        """The design variables that matter to the limit states which each model serves."""
        for event in self.events:
            for model in self.models_of(event):
                self.design_columns[model] += event.space.design_columns

    def _model(
        self, problem: CompiledProblem, model: Model, targets: Mapping[str, float], designing: bool
    ) -> ModelMargins:
        own = {name for name, (_, output) in problem.components.items() if output.model is model}
        served = [targets[name] for name, tree in problem.trees.items() if own & set(leaves(tree))]
        # A model that only gives a cost or constraints is only ever wanted at the means.
        space = self._space if served or self.variables.program else self.variables.at_means().space
        return ModelMargins(problem, space(problem.inputs[model]), model, max(served, default=0.0), designing)

    def aiming_at(self, targets: Mapping[str, float]) -> ProblemMargins:
        """With the same models, and so with the same calls and surrogates."""
        other = copy.copy(self)
        other.events = [replace(event, target=targets[event.name]) for event in self.events]
        return other

    def with_fields(self, fields: Mapping[str, RandomField]) -> ProblemMargins:
        """With other terms for these fields. A model is still given a field's values, so its calls and counts go on."""
        key = tuple((name, field.terms, Expansion(name, field).is_weighted) for name, field in fields.items())
        if key not in self._with_fields:  # a `Study` asks again at each step, and its checkpoints go by these objects
            self._with_fields[key] = self._expanded(fields)
        return self._with_fields[key]

    def _expanded(self, fields: Mapping[str, RandomField]) -> ProblemMargins:
        problem, variables = self.problem.with_fields(fields), self.variables.with_fields(fields)
        other = ProblemMargins(problem, variables, self._space_of, self._targets)
        other.bound_models = self.bound_models
        for new, old in zip(other.models, self.models, strict=True):
            new.bound = old.bound
        return other

    @property
    def truncated_fields(self) -> dict[str, Expansion]:
        """Those that a model reads, and that drop some of their terms."""
        return {name: field for m in self.models for name, field in m.space.fields.items() if field.is_truncated}

    def among(self, rows: Sequence[int]) -> ProblemMargins:
        """Likewise, with these of its events alone."""
        other = copy.copy(self)
        other.events = [self.events[row] for row in rows]
        return other

    def highest_target(self, model: ModelMargins) -> float:
        return max((event.target for event in self.events if model in self.models_of(event)), default=0.0)

    def _event(self, problem: CompiledProblem, name: str, target: float) -> Event:
        tree = problem.trees[name]
        models = {self.model_of[component] for component in leaves(tree)}
        inputs = {variable for model in models for variable in (*model.space.names, *model.space.constants)}
        space = models.pop().space if len(models) == 1 else self._space(inputs)
        return Event(name, target, tree, space)

    def models_of(self, event: Event) -> list[ModelMargins]:
        return list(dict.fromkeys(self.model_of[component] for component in event.components))


def columns_for(model: ModelMargins, names: tuple[str, ...], x: Tensor) -> Tensor:
    """The model's own inputs out of x (..., len(names))."""
    return x if names == model.space.names else x[..., [names.index(name) for name in model.space.names]]
