"""What goes into one model and what must come out of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from bayes_tsm.errors import MachineryError, ModelError, ProblemError, ResponseError, suggestion
from bayes_tsm.evaluation.blocks import Block, Outputs, blocks_of, by_call
from bayes_tsm.evaluation.layout import Layout
from bayes_tsm.evaluation.response_layout import ResponseLayout
from bayes_tsm.evaluation.seeds import Seeds
from bayes_tsm.models.contract import MARGIN_HINT
from bayes_tsm.models.model import Model
from bayes_tsm.numerics import Array

MAX_ENTRIES = 20_000  # of one call; 500 calls then hold 80 MB, of which a fit makes several copies
_SCALAR_HINT = "If it is written for one point at a time, pass Model(function, vectorized=False)."
# What Python and NumPy say when code for floats meets an array.
_SCALAR_SYMPTOMS = ("truth value of an array", "arrays can be converted", "numpy.ndarray", "with a sequence")


@dataclass(frozen=True, eq=False)
class BoundModel:
    """A model with its inputs and outputs named.

    Points are rows in the layout `given`, constants included, and responses rows in the layout `returned`. The single
    response of a model that returns no dict goes by the name of its first limit state. A seed is not among the inputs.
    """

    model: Model
    given: Layout
    returned: ResponseLayout
    named: bool  # it returns a dict
    label: str
    key: str  # names it among the digests of a result
    unread: tuple[str, ...] = ()  # inputs that are only for the journal

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.given.names

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.returned.names

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names under which a journal may hold its outputs. A single response may go by any of its limit states."""
        return self.outputs if self.named else tuple(self.returned.states[self.outputs[0]])

    def picked(self, outputs: Outputs) -> Outputs:
        """Those of a call's outputs that the problem reads."""
        if self.named:
            return {name: outputs[name] for name in self.outputs if name in outputs}
        names = list(outputs) if len(outputs) == 1 else [name for name in self.aliases if name in outputs]
        return {self.outputs[0]: outputs[names[0]]} if names else {}

    def keywords(self, points: Array, as_floats: bool, seeds: Seeds | None = None) -> dict[str, Any]:
        """Fresh arrays, since a model may write to them."""
        parts = self.given.split(points[0] if as_floats else points).items()
        keywords = {name: part.copy() if part.ndim else float(part) for name, part in parts if name not in self.unread}
        if seeds is not None and self.model.seed_input is not None:
            return keywords | {self.model.seed_input: int(seeds[0]) if as_floats else seeds.copy()}
        return keywords

    def call(self, points: Array, seeds: Seeds | None = None) -> Callable[[], Any]:
        """The call, ready for any executor. A model that is not vectorized takes one point."""
        if self.model.function is None:
            raise ProblemError(f"the model of {self.label} has no function; run it by hand with Study")
        return partial(self.model.function, **self.keywords(points, not self.model.vectorized, seeds))

    def responses(self, returned: Any, points: Array) -> list[Block]:
        """What the model returned for the problem's outputs, checked. A masked value becomes NaN."""
        if isinstance(returned, Mapping) and not self.named:
            raise self.misuse(f"returned the outputs {list(returned)}; pick one with Model(function)[name]", points)
        if self.named and not isinstance(returned, Mapping):
            raise self.misuse(f"must return a dict of {list(self.outputs)}, not a {type(returned).__name__}", points)
        for name in self.outputs if self.named else ():
            if name not in returned:
                raise self.misuse(f"returned no output {name!r}; {suggestion(name, returned)}", points)
        values = [returned[name] for name in self.outputs] if self.named else [returned]
        columns = {name: self._column(value, points) for name, value in zip(self.outputs, values, strict=True)}
        arrays = {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}
        if len(arrays) == len(columns):
            blocks = [Block(np.arange(len(points)), arrays)]
        else:
            blocks = blocks_of([{name: column[row] for name, column in columns.items()} for row in range(len(points))])
        for block in blocks:
            self._check(block, arrays if self.model.vectorized else {}, points)
        return blocks

    def _check(self, block: Block, batched: Mapping[str, Array], points: Array) -> None:
        if (entries := sum(values[0].size for values in block.outputs.values())) > MAX_ENTRIES:
            raise self.misuse(
                f"returned {entries:,} entries, but the limit is {MAX_ENTRIES:,}. Return those of the parts "
                "that can fail, or the extreme of each part",
                points,
            )
        if not self.returned.is_good(block).any():  # a model may well give one NaN for a whole array
            return
        try:
            self.returned.check_axes(block.shapes)
            for name, values in batched.items():
                self.returned.check_batch(name, values.shape[1:], len(points))
        except ProblemError as error:
            raise self.misuse(f"returned {error}", points) from None

    def all_outputs(self, returned: Any, blocks: list[Block], points: Array, most: int) -> list[Outputs | None]:
        """By call: the outputs in `blocks`, and the other numbers that it returned, up to `most` and smallest first."""
        others = {}
        for name, value in returned.items() if self.named else ():
            if isinstance(name, str) and name not in self.outputs:
                with suppress(Exception):  # whatever else a model returns must not cost the call
                    others[name] = self._column(value, points)
        sizes = {name: max(value.size for value in column) for name, column in others.items()}
        for name in sorted(sizes, key=sizes.__getitem__):
            if (most := most - sizes[name]) < 0:
                del others[name]
        return [
            None if outputs is None else {**outputs, **{name: column[row] for name, column in others.items()}}
            for row, outputs in enumerate(by_call(len(points), blocks))
        ]

    def _column(self, value: Any, points: Array) -> Array | list[Array]:
        """(n, ...); or a list, if the arrays of a batch differ in shape."""
        count, is_list = len(points), isinstance(value, list | tuple) or getattr(value, "dtype", None) == "O"
        try:
            response = self._numbers(value, points)
        except ResponseError:
            if self.model.vectorized and is_list and getattr(value, "ndim", 1) and len(value) == count:
                return [self._numbers(series, points) for series in value]
            raise
        shape = response.shape
        if not self.model.vectorized:
            return response[None]
        if shape[:1] != (count,):
            hint = f" {_SCALAR_HINT}" if len(shape) < 2 and (not shape or count == 1) else ""
            raise self.misuse(f"returned shape {shape}, but ({count},) or ({count}, ...) was expected.{hint}", points)
        return response

    def _numbers(self, value: Any, points: Array) -> Array:
        try:
            response = np.ma.asanyarray(value.detach().cpu() if torch.is_tensor(value) else value)
        except (ValueError, RuntimeError):
            raise self.misuse("returned a response of ragged shape", points) from None
        if response.dtype.kind not in "fiu":
            kind = "None" if value is None else f"values of type {response.dtype.name}"
            hint = f". {MARGIN_HINT}" if response.dtype.kind == "b" else ""
            raise self.misuse(f"must return real numbers, not {kind}{hint}", points)
        if not response.size:
            raise self.misuse(f"returned shape {response.shape}, which holds no number", points)
        return np.asarray(np.ma.filled(response.astype(np.float64), np.nan))

    def error(self, exception: BaseException, points: Array, seeds: Seeds | None) -> ModelError:
        """For an exception that the model raised."""
        if isinstance(exception, ResponseError):
            return self.misuse(str(exception), points)
        what = f"raised {type(exception).__name__}: {exception}"
        if self.model.vectorized and any(symptom in str(exception) for symptom in _SCALAR_SYMPTOMS):
            return self.misuse(f"{what.rstrip('.')}. {_SCALAR_HINT}", points)
        return self.failure(f"failed: {exception}" if isinstance(exception, ModelError) else what, points, seeds)

    def fault(self, exception: BaseException, points: Array) -> MachineryError:
        """For an exception that kept the model from running."""
        what = exception if isinstance(exception, MachineryError) else f"{type(exception).__name__}: {exception}"
        message = f"the model of {self.label} could not be run: {what}"
        return MachineryError(message, self.keywords(points, len(points) == 1))

    def not_finite(self, blocks: list[Block], points: Array, seeds: Seeds | None) -> ModelError:
        """For the first call that lacks a finite number where one is needed."""
        calls = enumerate(by_call(len(points), blocks))
        row, outputs = next((row, own) for row, own in calls if own and not self.returned.is_good_call(own))
        name = next(name for name in outputs if not self.returned.is_good_call({name: outputs[name]}))
        values = np.asarray(outputs[name])
        index = tuple(np.argwhere(~np.isfinite(values) & self.returned.bounded(name, values.shape))[0].tolist())
        entry = f" in entry {index[0] if len(index) == 1 else index}" if values.size > 1 else ""
        output = entry + (f" for {name!r}" if self.named else "")
        return self.failure(f"returned {values[index]}{output}", points[[row]], None if seeds is None else seeds[[row]])

    def point_text(self, points: Array, seeds: Seeds | None = None) -> str:
        """Of the first point."""
        return ", ".join(f"{name}={_text(value)}" for name, value in self.keywords(points, True, seeds).items())

    def misuse(self, what: str, points: Array) -> ResponseError:
        return ResponseError(f"the model of {self.label} {what}", self.keywords(points, len(points) == 1))

    def failure(self, what: str, points: Array, seeds: Seeds | None) -> ModelError:
        where = "at" if len(points) == 1 else f"in a batch of {len(points)} points, the first of them"
        first_line, newline, rest = what.partition("\n")
        message = f"the model of {self.label} {first_line} ({where} {self.point_text(points, seeds)}){newline}{rest}"
        return ModelError(message, self.keywords(points, len(points) == 1, seeds))


def _text(value: Any) -> str:
    return f"[{len(value):,} values]" if isinstance(value, np.ndarray) else repr(value)
