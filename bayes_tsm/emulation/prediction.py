"""One response at new inputs, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.learning.response_fit import ResponseFit
from bayes_tsm.numerics import ENDS_95, Z_95, Array
from bayes_tsm.problem.limit_state import LimitState
from bayes_tsm.surrogates.averaged import AveragedKriging
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.surrogates.shared import LeastEntry


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """A response with the ends of its 95% interval, in the shape of the inputs. Noise is not in the interval.

    `crash_probability` is that of lying in a region where the model crashes.
    """

    value: Array
    low: Array
    high: Array
    crash_probability: Array


def as_margin(state: LimitState, is_array: bool) -> LimitState:
    """`state`; or where the margin of an array does not tell its worst response, one whose response is that margin."""
    bounds = [bound for bound in (state.lower, state.upper) if bound is not None]
    is_plain = not any(isinstance(bound, tuple) for bound in bounds) and (len(bounds) < 2 or not is_array)
    return state if is_plain else LimitState(state.response)


def worst_of(responses: Sequence[Response], x: Tensor) -> Tensor:
    """(3, m), as `Response.predict`."""
    bands = torch.stack([response.predict(x) for response in responses])
    return bands.amin(0) if responses[0].state.upper is None else bands.amax(0)


class Response:
    """A component's `fit`; `data` are its model's calls."""

    def __init__(self, fit: ResponseFit, state: LimitState, data: Dataset) -> None:
        self.fit, self.state, self._data = fit, state, data
        self._parts = {name: part.response for name, part in fit.parts.items()}

    def predict(self, x: Tensor) -> Tensor:
        """(m, d) -> (3, m): the response, and the ends of its interval."""
        state = self.state
        if state.lower is not None and state.upper is not None:
            return _band(self._of_responses, x)
        margins = self._margins(x)
        return margins + (state.lower or 0.0) if state.upper is None else state.upper - margins[[0, 2, 1]]

    def _margins(self, x: Tensor) -> Tensor:
        upper, lower, boundary = self.fit.part_names
        if lower not in self._parts:
            return _band(self._parts[upper], x)
        first, second = (_band(self._parts[name], x) for name in (upper, lower))
        if boundary not in self._parts:
            return first.minimum(second)
        side, variance = self._parts[boundary].predict(x)
        likelier = torch.where(side < 0, second, first)
        either = torch.stack([likelier[0], first[1].minimum(second[1]), first[2].maximum(second[2])])
        return torch.where(side.abs() < Z_95 * variance.sqrt(), either, likelier)

    @cached_property
    def _of_responses(self) -> Surrogate:
        """Between two bounds a margin does not tell the response, so that gets a fit of its own."""
        model, good = self.fit.model, self._data[~self._data.failed]
        responses = good.responses[:, model.names.index(self.fit.name)]
        if responses.isnan().any():
            raise ProblemError(
                f"{self.fit.name!r} has two bounds, and a result of version 1 holds only its margins; "
                "solve again with its journal, or use the emulator's models"
            )
        return AveragedKriging(good.x, responses, model.bounds, noise=model.bound.model.noise)


def _band(surrogate: Surrogate, x: Tensor) -> Tensor:
    deviations = float(special.stdtrit(surrogate.degrees_of_freedom, ENDS_95[1]))
    if isinstance(surrogate, LeastEntry):
        return torch.stack([surrogate.least_margin(x, step) for step in (0.0, -deviations, deviations)])
    mean, variance = surrogate.predict(x)
    reach = deviations * variance.sqrt()
    return surrogate.to_margin(torch.stack([mean, mean - reach, mean + reach]))
