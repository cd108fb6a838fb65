"""A problem as the package reads it: checked, with its systems taken apart and its models told apart."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

from bayes_tsm.binding import bound_names
from bayes_tsm.errors import ProblemError, naming
from bayes_tsm.models.model import Model, Output
from bayes_tsm.problem.events import Gate
from bayes_tsm.problem.limit_state import LimitState, check_bounds, target_of
from bayes_tsm.problem.systems import Series, System
from bayes_tsm.variables.field import RandomField
from bayes_tsm.variables.variables import Variables

COST = "the cost"


class CompiledProblem:
    """`formulas` has the cost, the constraints, then the equalities, by the words that name them in messages. Those
    that come out of a model are also in `simulated`. `trees`
    are by limit state, `targets` by those that have one, `components` by the trees' leaves, and `inputs` by model.
    """

    def __init__(
        self,
        variables: Variables,
        cost: Callable[..., Any] | Model | Output | None,
        limit_states: Mapping[str, LimitState | System],
        constraints: Mapping[str, Callable[..., Any] | Model | Output],
        equalities: Mapping[str, Callable[..., Any]],
    ) -> None:
        self.variables = variables
        self.formulas: dict[str, Any] = {} if cost is None else {COST: cost}
        self.formulas |= {f"constraint {name!r}": function for name, function in constraints.items()}
        self.formulas |= {f"equality {name!r}": function for name, function in equalities.items()}
        if shared := set(constraints) & set(equalities):
            raise ProblemError(f"{min(shared)!r} names both a constraint and an equality")
        self.simulated: dict[str, Output] = {}
        self.trees: dict[str, Gate | str] = {}
        self.targets: dict[str, float] = {}
        self.components: dict[str, tuple[LimitState, Output]] = {}
        self.inputs: dict[Model, tuple[str, ...]] = {}
        for name, limit_state in limit_states.items():
            self.trees[name] = self._tree(name, limit_state)
            with naming(f"limit state {name!r}"):
                if (target := target_of(limit_state)) is not None:
                    self.targets[name] = target
        for label, function in self.formulas.items():
            with naming(label):
                if not isinstance(function, Model | Output):
                    bound_names(function, variables.readable)
                elif label.startswith("equality"):
                    raise ProblemError("no finite number of calls can meet it; state it as two constraints with room")
                elif label in self.components:
                    raise ProblemError("a limit state has the same name")
                else:
                    self.simulated[label] = self._output(function)

    def with_fields(self, fields: Mapping[str, RandomField]) -> CompiledProblem:
        """The same problem, in which these fields have other terms."""
        other, old = copy.copy(self), self.variables
        other.variables = old.with_fields(fields)
        other.inputs = {
            model: other.variables.with_terms([name for name in names if name in old.readable])
            for model, names in self.inputs.items()
        }
        return other

    def require_targets(self) -> None:
        """For whatever designs, or judges a design."""
        for name in self.trees:
            if name not in self.targets:
                raise ProblemError(
                    f"limit state {name!r}: give exactly one target out of beta, pf and reliability; "
                    "only assess does without"
                )

    def _tree(self, name: str, limit_state: LimitState | System) -> Gate | str:
        """Registers the components; a system's are called name[0], name[1] and so on."""
        with naming(f"limit state {name!r}"):
            if isinstance(limit_state, LimitState):
                if name in self.components:
                    raise ProblemError("a member of a system has the same name")
                check_bounds(limit_state)
                self.components[name] = (limit_state, self._output(limit_state.response))
                return name
            if not isinstance(limit_state, System):
                raise ProblemError(f"expected a LimitState(response, beta=...), not {limit_state!r}")
            if not isinstance(limit_state.members, tuple) or not limit_state.members:
                raise ProblemError("the members of a system must be a list of limit states, and not empty")
        members = (self._tree(f"{name}[{place}]", member) for place, member in enumerate(limit_state.members))
        return Gate(isinstance(limit_state, Series), tuple(members))

    def _output(self, response: object) -> Output:
        if isinstance(response, Output):
            output = response
        elif isinstance(response, Model):
            output = Output(response, None)
        elif callable(response):
            output = Output(Model(response), None)
        else:
            raise ProblemError(f"the response must be a function, a Model or model['output'], not {response!r}")
        # Limit states on the same function share its calls.
        model = next((model for model in self.inputs if vars(model) == vars(output.model)), output.model)
        if model not in self.inputs:
            self.inputs[model] = self.variables.with_terms(self._inputs_of(model))
            if not self.variables.space(self.inputs[model]).names:
                raise ProblemError("its response reads no random or designed variable")
        for other in (*(other for _, other in self.components.values()), *self.simulated.values()):
            if other.model is model and (other.name is None) != (output.name is None):
                raise ProblemError("its model is used both whole and by output; pick each with model['name']")
        return Output(model, output.name)

    def _inputs_of(self, model: Model) -> tuple[str, ...]:
        """The variables that it reads. Its seed is none of them: the evaluator supplies that."""
        function, names = model.function or _any_inputs, self.variables.readable
        seed = getattr(model, "seed_input", None)
        if seed is None:
            return bound_names(function, names, model.inputs)
        if seed in names:
            raise ProblemError(f"seed_input is {seed!r}, but a variable has that name; rename one of them")
        inputs = None if model.inputs is None else (*model.inputs, seed)
        return tuple(name for name in bound_names(function, (*names, seed), inputs) if name != seed)


def _any_inputs(**inputs: float) -> None:
    """The signature of a model that is run by hand."""
