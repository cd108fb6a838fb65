"""Calls to one model: every point is counted and every response checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bayes_tsm.errors import ModelError, ResponseError, suggestion
from bayes_tsm.models.model import Model
from bayes_tsm.numerics import tensor
from bayes_tsm.variables.space import InputSpace

_SCALAR_HINT = "If it is written for one point at a time, pass Model(function, vectorized=False)."
# What Python and NumPy say when code for floats meets an array.
_SCALAR_SYMPTOMS = ("truth value of an array", "arrays can be converted", "numpy.ndarray", "with a sequence")


class Runner:
    """Evaluates `model` on rows of `space` and returns the responses `outputs`. `label` names it in errors."""

    def __init__(
        self,
        model: Model,
        space: InputSpace,
        outputs: Sequence[str | None],
        label: str,
        on_calls: Callable[[int], None],
    ) -> None:
        self._model, self._space, self._outputs, self._label = model, space, outputs, label
        self._on_calls = on_calls
        self.calls = 0

    def __call__(self, x: Tensor) -> Tensor:
        """(n, len(space.names)) -> (n, len(outputs))."""
        points = x.detach().numpy()
        batches = [points] if self._model.vectorized else list(points)
        return tensor(np.vstack([self._run(batch) for batch in batches]))

    def _keywords(self, points: NDArray[np.float64]) -> dict[str, Any]:
        """Fresh arrays, since a model may write to them; floats for a single row."""
        if points.ndim == 1:
            return dict(zip(self._space.names, points.tolist(), strict=True)) | self._space.constants
        columns = {name: column.copy() for name, column in zip(self._space.names, points.T, strict=True)}
        return columns | {name: np.full(len(points), value) for name, value in self._space.constants.items()}

    def _run(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        count = len(np.atleast_2d(points))
        self.calls += count
        try:
            returned = self._model.function(**self._keywords(points))
        except Exception as error:
            what = f"raised {type(error).__name__}: {error}"
            if self._model.vectorized and any(symptom in str(error) for symptom in _SCALAR_SYMPTOMS):
                raise self._misuse(f"{what.rstrip('.')}. {_SCALAR_HINT}", points) from error
            raise self._failure(what, points) from error
        self._on_calls(count)
        responses = np.stack([self._response(returned, name, points) for name in self._outputs], -1)
        rows, columns = np.nonzero(~np.isfinite(np.atleast_2d(responses)))
        if len(rows):
            value, output = np.atleast_2d(responses)[rows[0], columns[0]], self._outputs[columns[0]]
            what = f"returned {value}" + ("" if output is None else f" for {output!r}")
            raise self._failure(what, np.atleast_2d(points)[rows[0]])
        return responses

    def _response(self, returned: Any, name: str | None, points: NDArray[np.float64]) -> NDArray[np.float64]:
        if name is None and isinstance(returned, Mapping):
            raise self._misuse(f"returned the outputs {list(returned)}; pick one with Model(function)[name]", points)
        if name is not None:
            if not isinstance(returned, Mapping):
                raise self._misuse(f"must return a dict that holds {name!r}, not a {type(returned).__name__}", points)
            if name not in returned:
                raise self._misuse(f"returned no output {name!r}; {suggestion(name, returned)}", points)
            returned = returned[name]
        try:
            response = np.ma.asanyarray(returned.detach().cpu() if torch.is_tensor(returned) else returned)
        except ValueError:
            raise self._misuse("returned a response of ragged shape", points) from None
        if response.dtype.kind not in "fiu":
            kind = "None" if returned is None else f"values of type {response.dtype.name}"
            raise self._misuse(f"must return real numbers, not {kind}", points)
        if points.ndim == 1 and response.size == 1:
            response = response.reshape(())
        if response.shape != points.shape[:-1]:
            hint = f" {_SCALAR_HINT}" if response.ndim == 0 else ""
            raise self._misuse(f"returned shape {response.shape}, but {points.shape[:-1]} was expected.{hint}", points)
        return np.asarray(np.ma.filled(response.astype(np.float64), np.nan))

    def _misuse(self, what: str, points: NDArray[np.float64]) -> ResponseError:
        return ResponseError(f"the model of {self._label} {what}", self._keywords(points))

    def _failure(self, what: str, points: NDArray[np.float64]) -> ModelError:
        rows = np.atleast_2d(points)
        first = self._keywords(rows[0])
        where = "at" if len(rows) == 1 else f"in a batch of {len(rows)} points, the first of them"
        text = ", ".join(f"{name}={value!r}" for name, value in first.items())
        inputs = first if len(rows) == 1 else self._keywords(rows)
        return ModelError(f"the model of {self._label} {what} ({where} {text})", inputs)
