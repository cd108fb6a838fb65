"""The expensive black box, and its named outputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bayes_tsm.checks import switch
from bayes_tsm.errors import ProblemError


@dataclass(frozen=True, eq=False)
class Model:
    """An expensive function of the variables. One point is one call, however many outputs it gives.

    `function` gets, by keyword, the variables that its parameters (or `inputs`) name: float64 arrays of shape
    (n,), or floats if `vectorized` is False. It returns one response, or a dict of them to be picked with
    `model["name"]`.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    inputs: Sequence[str] | None = None
    vectorized: bool = True

    __iter__ = None  # or __getitem__ would make iteration endless

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ProblemError(f"a Model needs a function, not {self.function!r}")
        switch("vectorized", self.vectorized)
        if self.inputs is not None:
            if isinstance(self.inputs, str) or not isinstance(self.inputs, Iterable):
                raise ProblemError(f"inputs must be a list of variable names, not {self.inputs!r}")
            object.__setattr__(self, "inputs", tuple(self.inputs))

    def __getitem__(self, name: str) -> Output:
        if not isinstance(name, str):
            raise ProblemError(f"a model's outputs are picked by name, not by {name!r}")
        return Output(self, name)


@dataclass(frozen=True)
class Output:
    """One response of a model; `name` is None where the model returns just one."""

    model: Model
    name: str | None
