"""A reliability-based design problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from bayes_tsm.binding import bound_names
from bayes_tsm.errors import ProblemError, naming
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.models.model import Model, Output
from bayes_tsm.problem.events import Gate
from bayes_tsm.problem.limit_state import LimitState
from bayes_tsm.problem.systems import Series, System
from bayes_tsm.variables.nataf import Correlation
from bayes_tsm.variables.variables import Variable, Variables


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `cost` so that every limit state meets its target and every constraint is >= 0.

    `cost` and `constraints` are cheap functions, taken at the means of the variables that their parameters
    name. `correlation` gives Pearson's coefficients by pair, as in `{("P", "M"): 0.5}`. `program` is a Pyro model
    whose sites are further variables; its parameters name variables too. `cost` may be left out of a problem that
    is only assessed.
    """

    variables: Mapping[str, Variable]
    cost: Callable[..., Any] | None = None
    limit_states: Mapping[str, LimitState | System] = field(default_factory=dict)
    constraints: Mapping[str, Callable[..., Any]] | None = None
    correlation: Correlation | None = None
    program: Callable[..., Any] | None = None

    _variables: Variables = field(init=False, repr=False)
    _trees: dict[str, Gate | str] = field(init=False, repr=False, default_factory=dict)
    _components: dict[str, tuple[LimitState, Output]] = field(init=False, repr=False, default_factory=dict)
    _inputs: dict[Model, tuple[str, ...]] = field(init=False, repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "variables", _by_name("variables", self.variables, self.program is not None))
        object.__setattr__(self, "limit_states", _by_name("limit_states", self.limit_states))
        if self.constraints is not None:
            object.__setattr__(self, "constraints", _by_name("constraints", self.constraints, may_be_empty=True))
        object.__setattr__(self, "_variables", Variables(self.variables, self.correlation, self.program))
        if self.correlation is not None:
            object.__setattr__(self, "correlation", FrozenDict(self.correlation))
        for label, function in self._formulas.items():
            with naming(label):
                bound_names(function, self._variables.names)
        for name, limit_state in self.limit_states.items():
            self._trees[name] = self._tree(name, limit_state)
            with naming(f"limit state {name!r}"):
                limit_state._target()

    def __reduce__(self) -> tuple[Any, ...]:
        # The derived parts hold closures, which process pools cannot send.
        return Problem, tuple(getattr(self, part.name) for part in fields(self) if part.init)

    @property
    def _formulas(self) -> dict[str, Callable[..., Any]]:
        """The cost, then the constraints, by the words that name them in messages."""
        constraints = {f"constraint {name!r}": function for name, function in (self.constraints or {}).items()}
        return ({} if self.cost is None else {"the cost": self.cost}) | constraints

    def _tree(self, name: str, limit_state: LimitState | System) -> Gate | str:
        """Registers the components; a system's are called name[0], name[1] and so on."""
        with naming(f"limit state {name!r}"):
            if isinstance(limit_state, LimitState):
                if name in self._components:
                    raise ProblemError("a member of a system has the same name")
                limit_state._check_bounds()
                self._components[name] = (limit_state, self._output(limit_state.response))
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
        model = next((model for model in self._inputs if vars(model) == vars(output.model)), output.model)
        if model not in self._inputs:
            self._inputs[model] = bound_names(model.function or _any_inputs, self._variables.names, model.inputs)
            if not self._variables.space(self._inputs[model]).names:
                raise ProblemError("its response reads no random or designed variable")
        for _, other in self._components.values():
            if other.model is model and (other.name is None) != (output.name is None):
                raise ProblemError("its model is used both whole and by output; pick each with model['name']")
        return Output(model, output.name)


def _any_inputs(**inputs: float) -> None:
    """The signature of a model that is run by hand."""


def _by_name(label: str, items: object, may_be_empty: bool = False) -> FrozenDict[str, Any]:
    if not isinstance(items, Mapping):
        raise ProblemError(f"{label} must be a dict by name, not {type(items).__name__}")
    if not items and not may_be_empty:
        raise ProblemError(f"{label} must not be empty")
    for name in items:
        if not isinstance(name, str) or not name:
            raise ProblemError(f"{label}: a name must be a non-empty string, not {name!r}")
    return FrozenDict(items)
