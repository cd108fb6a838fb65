"""A reliability-based design problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayes_tsm.errors import ProblemError, naming
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.models.binding import bound_names
from bayes_tsm.models.model import Model, Output
from bayes_tsm.problem.limit_state import LimitState
from bayes_tsm.variables.nataf import Correlation
from bayes_tsm.variables.space import Variable, Variables


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `cost` so that every limit state meets its target and every constraint is >= 0.

    `cost` and `constraints` are cheap functions, taken at the means of the variables that their parameters
    name. `correlation` gives Pearson's coefficients by pair, as in `{("P", "M"): 0.5}`. `cost` may be left out
    of a problem that is only assessed.
    """

    variables: Mapping[str, Variable]
    cost: Callable[..., Any] | None = None
    limit_states: Mapping[str, LimitState] = field(default_factory=dict)
    constraints: Mapping[str, Callable[..., Any]] | None = None
    correlation: Correlation | None = None

    _variables: Variables = field(init=False, repr=False)
    _outputs: Mapping[str, Output] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "variables", _by_name("variables", self.variables))
        object.__setattr__(self, "limit_states", _by_name("limit_states", self.limit_states))
        if self.constraints is not None:
            object.__setattr__(self, "constraints", _by_name("constraints", self.constraints, may_be_empty=True))
        object.__setattr__(self, "_variables", Variables(self.variables, self.correlation))
        if self.correlation is not None:
            object.__setattr__(self, "correlation", FrozenDict(self.correlation))
        for label, function in self._formulas.items():
            with naming(label):
                bound_names(function, self._variables.names)
        outputs: dict[str, Output] = {}
        for name, limit_state in self.limit_states.items():
            with naming(f"limit state {name!r}"):
                outputs[name] = self._checked_output(limit_state, [output.model for output in outputs.values()])
        object.__setattr__(self, "_outputs", outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        # The derived parts hold closures, which process pools cannot send.
        return Problem, (self.variables, self.cost, self.limit_states, self.constraints, self.correlation)

    @property
    def _formulas(self) -> dict[str, Callable[..., Any]]:
        """The cost, then the constraints, by the words that name them in messages."""
        constraints = {f"constraint {name!r}": function for name, function in (self.constraints or {}).items()}
        return ({} if self.cost is None else {"the cost": self.cost}) | constraints

    def _checked_output(self, limit_state: LimitState, known: list[Model]) -> Output:
        if not isinstance(limit_state, LimitState):
            raise ProblemError(f"expected a LimitState(response, beta=...), not {limit_state!r}")
        limit_state._check_bounds()
        limit_state._target()
        response = limit_state.response
        if isinstance(response, Output):
            output = response
        elif isinstance(response, Model):
            output = Output(response, None)
        elif callable(response):
            output = Output(Model(response), None)
        else:
            raise ProblemError(f"the response must be a function, a Model or model['output'], not {response!r}")
        # Limit states on the same function share its calls.
        model = next((model for model in known if vars(model) == vars(output.model)), output.model)
        if not self._variables.space(bound_names(model.function, self._variables.names, model.inputs)).names:
            raise ProblemError("its response reads no random or designed variable")
        return Output(model, output.name)


def _by_name(label: str, items: object, may_be_empty: bool = False) -> FrozenDict[str, Any]:
    if not isinstance(items, Mapping):
        raise ProblemError(f"{label} must be a dict by name, not {type(items).__name__}")
    if not items and not may_be_empty:
        raise ProblemError(f"{label} must not be empty")
    for name in items:
        if not isinstance(name, str) or not name:
            raise ProblemError(f"{label}: a name must be a non-empty string, not {name!r}")
    return FrozenDict(items)
