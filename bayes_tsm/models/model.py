"""The expensive black box, and its named outputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bayes_tsm.checks import switch, whole
from bayes_tsm.errors import ProblemError, suggestion

POLICIES = ("stop", "retry", "skip", "fail")
NOISES = ("auto", "numerical", "random", "none")


@dataclass(frozen=True, eq=False)
class Model:
    """An expensive function of the variables. One point is one call, however many outputs it gives.

    `function` gets, by keyword, the variables that its parameters (or `inputs`) name: float64 arrays of shape
    (n,), or floats if `vectorized` is False. A field has one more axis, for its points. It returns one response, or a
    dict of them to be picked with `model["name"]`; an array response has its own axes after the first. It is None for
    a model that is run by hand through a `Study`.

    `on_failure` says what an exception, a time-out or a response that is no finite number leads to:
    "stop" raises `ModelError` with the inputs; "retry" runs the point up to `retries` more times and then stops;
    "skip" leaves it out, and keeps out of a region of such; "fail" counts it as a failure of its limit states.

    `noise` is scatter that the inputs do not explain: "auto" finds it from the data and counts it in Pf; "numerical"
    is the solver's error, so beta is that of the smooth response beneath; "random" is known to be there, and
    counted; "none" is exact. `seed_input` names a parameter that gets a fresh integer from 1 to 2**31 - 1 for each
    point (an int64 array if `vectorized`). It implies "random".
    """

    function: Callable[..., Any] | None
    _: KW_ONLY
    inputs: Sequence[str] | None = None
    vectorized: bool = True
    on_failure: str = "stop"
    retries: int = 2
    noise: str = "auto"
    seed_input: str | None = None

    __iter__ = None  # or __getitem__ would make iteration endless

    def __post_init__(self) -> None:
        if self.function is None and self.inputs is None:
            raise ProblemError("a Model without a function needs its inputs")
        if self.function is not None and not callable(self.function):
            raise ProblemError(f"a Model needs a function, not {self.function!r}")
        switch("vectorized", self.vectorized)
        whole("retries", self.retries, 1)
        if self.on_failure not in POLICIES:
            raise ProblemError(f"unknown on_failure {self.on_failure!r}; {suggestion(self.on_failure, POLICIES)}")
        if self.inputs is not None:
            if isinstance(self.inputs, str) or not isinstance(self.inputs, Iterable):
                raise ProblemError(f"inputs must be a list of variable names, not {self.inputs!r}")
            object.__setattr__(self, "inputs", tuple(self.inputs))
        if self.noise not in NOISES:
            raise ProblemError(f"unknown noise {self.noise!r}; {suggestion(self.noise, NOISES)}")
        if self.seed_input is not None:
            _check_seed_input(self.seed_input, self.function, self.noise)
            object.__setattr__(self, "noise", "random")

    def __getitem__(self, name: str) -> Output:
        if not isinstance(name, str):
            raise ProblemError(f"a model's outputs are picked by name, not by {name!r}")
        return Output(self, name)


@dataclass(frozen=True)
class Output:
    """One response of a model; `name` is None where the model returns just one."""

    model: Model
    name: str | None


def _check_seed_input(name: object, function: Callable[..., Any] | None, noise: str) -> None:
    if not isinstance(name, str) or not name:
        raise ProblemError(f"seed_input must be the name of the parameter that takes the seed, not {name!r}")
    if noise not in ("auto", "random"):
        raise ProblemError(f"seed_input makes the model random, which contradicts noise={noise!r}")
    if function is None:
        return
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a compiled function may not tell
        return
    keywords = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if name not in keywords and not any(p.kind is p.VAR_KEYWORD for p in parameters):
        raise ProblemError(f"the function has no parameter for seed_input {name!r}; {suggestion(name, keywords)}")


def tolerates_failure(model: Model) -> bool:
    """Whether a run goes on past a failed call."""
    return model.on_failure in ("skip", "fail")
