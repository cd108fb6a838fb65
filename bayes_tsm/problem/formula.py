"""Cheap functions of the design: the cost and the deterministic constraints."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.truth import ADVICE, TruthValueError, is_truth_value, joins_margins
from bayes_tsm.variables.space import Space

TRIAL_DESIGNS = 5  # that show how a user's formula wants to be called


class Formula:
    """A user's function at the means, written with NumPy, Torch or `math`.

    Trying it on the designs `probes` (n, n_design) shows whether it takes NumPy values or tensors, and whether
    a whole batch gives what the points give one by one.
    """

    def __init__(self, function: Callable[..., Any], space: Space, label: str, probes: Tensor) -> None:
        self._function, self._space, self.label = function, space, label
        self._takes_tensors = self._takes_batches = False
        try:
            pointwise = self(probes)
        except ProblemError as with_floats:
            self._takes_tensors = True
            try:
                pointwise = self(probes)
            except TruthValueError as error:
                raise error from None
            except ProblemError:
                raise with_floats from with_floats.__cause__
        try:
            together = self._evaluate(space.means(probes))
        except Exception:  # such as `math.sqrt` of an array: it then runs point by point
            return
        self._takes_batches = together.shape == pointwise.shape and torch.allclose(together, pointwise, 1e-12, 0)

    @property
    def design_columns(self) -> list[int]:
        return self._space.design_columns

    def __call__(self, designs: Tensor, strict: bool = True) -> Tensor:
        """(n, n_design) -> (n,); not differentiable. Unless `strict`, it is NaN where the function breaks down."""
        means = self._space.means(designs.detach())
        if self._takes_batches:
            with contextlib.suppress(Exception):
                if (values := self._evaluate(means)).isfinite().all():
                    return values
        values = means.new_full([len(means)], torch.nan)
        for place, row in enumerate(means):
            try:
                values[place] = self._at(row)
            except ProblemError as error:
                if strict or isinstance(error, TruthValueError):
                    raise
        return values

    def joins_margins(self, designs: Tensor) -> bool:
        """Whether it takes a margin as a truth value at scattered `designs` (n, n_design), as `and` and `or` do."""
        # Those fail on a batch, so a function that takes one has neither.
        return not self._takes_batches and joins_margins(
            self._function, map(self._keywords, self._space.means(designs))
        )

    def _keywords(self, means: Tensor) -> dict[str, Any]:
        columns = dict(zip(self._space.names, means.clone().unbind(-1), strict=True))
        columns |= {name: means.new_full(means.shape[:-1], value) for name, value in self._space.constants.items()}
        return columns if self._takes_tensors else {name: value.numpy()[()] for name, value in columns.items()}

    def _evaluate(self, means: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            value = self._function(**self._keywords(means))
        if is_truth_value(value):
            raise TruthValueError(f"{self.label} returns True or False, which says nothing of how much. {ADVICE}")
        return tensor(value).detach()

    def _at(self, means: Tensor) -> Tensor:
        try:
            value = self._evaluate(means)
        except TruthValueError:
            raise
        except Exception as error:
            raise self._error(f"raised {type(error).__name__}: {error}", means) from error
        if value.numel() != 1:
            raise self._error(f"must return one number, but returned shape {tuple(value.shape)}", means)
        if not value.isfinite():
            raise self._error(f"is {float(value)}", means)
        return value.reshape(())

    def _error(self, what: str, means: Tensor) -> ProblemError:
        point = ", ".join(f"{name}={value:g}" for name, value in zip(self._space.names, means.tolist(), strict=True))
        return ProblemError(f"{self.label} {what} (at {point})")
