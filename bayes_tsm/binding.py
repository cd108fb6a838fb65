"""Which variables a user's function reads."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from bayes_tsm.errors import ProblemError, suggestion


def bound_names(
    function: Callable[..., Any], variables: Sequence[str], inputs: Sequence[str] | None = None
) -> tuple[str, ...]:
    """The variables to pass by keyword: `inputs`, all of them for `**kwargs`, or those the parameters name."""
    if not callable(function):
        raise ProblemError(f"expected a function, not {function!r}")
    for name in inputs or ():
        if name not in variables:
            raise ProblemError(f"the input {name!r} names no variable; {suggestion(name, variables)}")
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        if inputs is None:
            raise ProblemError(f"the parameters of {function!r} cannot be read; wrap it in a function") from None
        return tuple(dict.fromkeys(inputs))
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)
    keywords = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if inputs is None:
        inputs = variables if takes_all else [name for name in keywords if name in variables]
    for name in inputs:
        if name not in keywords and not takes_all:
            raise ProblemError(f"the function has no parameter for the input {name!r}")
    for parameter in parameters:
        _check_supplied(parameter, inputs, variables)
    return tuple(dict.fromkeys(inputs))


def _check_supplied(parameter: inspect.Parameter, inputs: Sequence[str], variables: Sequence[str]) -> None:
    name = parameter.name
    if parameter.default is not parameter.empty or parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
        return
    if parameter.kind is parameter.POSITIONAL_ONLY:
        raise ProblemError(f"the parameter {name!r} is positional only, but variables are passed by keyword")
    if name not in variables:
        raise ProblemError(f"the parameter {name!r} names no variable; {suggestion(name, variables)}")
    if name not in inputs:
        raise ProblemError(f"the parameter {name!r} is missing from inputs")
