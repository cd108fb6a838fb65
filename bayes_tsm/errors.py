"""The errors and warnings that the package raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class ProblemError(ValueError):
    """The problem, a design, a setting or a stored file is wrong. The message names the cause."""


class ModelError(RuntimeError):
    """The user's model failed. `inputs` holds the values it was given, by name."""

    def __init__(self, message: str, inputs: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.inputs = dict(inputs or {})


class ResponseError(ModelError, ProblemError):
    """The model does not fit the way it was declared, so it would fail at any point."""


class ReliabilityWarning(UserWarning):
    """A result that must not be taken as a safe design or a settled estimate."""


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Put `subject` in front of a `ProblemError` raised by code that does not know the name."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{subject}: {error}") from error.__cause__


def suggestion(name: object, known: Iterable[object]) -> str:
    """The closest known name as a question, or else all of them."""
    names = [str(item) for item in known]
    close = [item for item in names if item.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"the choices are: {', '.join(names) or 'none'}"
