"""The surrogates of a result, from its training calls and what it stored of their fits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.learning.learner import fit_seed
from bayes_tsm.learning.response_fit import Regimes, ResponseFit, labelled
from bayes_tsm.methods.stored_fits import restored
from bayes_tsm.numerics import child_seed, tensor
from bayes_tsm.results.result import Result, TrainingSet
from bayes_tsm.results.surrogates import Rows, StoredResponse, remembered_factory
from bayes_tsm.surrogates.averaged import AveragedKriging
from bayes_tsm.surrogates.classifier import BoundaryClassifier
from bayes_tsm.surrogates.foreign import SurrogateFactory, fitted_by
from bayes_tsm.surrogates.kriging import PCKriging
from bayes_tsm.surrogates.model import Kriging
from bayes_tsm.surrogates.shared import LeastEntry


@dataclass(frozen=True)
class Restorer:
    """`factory` makes the surrogates that were the user's own."""

    result: Result
    factory: SurrogateFactory | None = None

    def record(self, name: str) -> StoredResponse:
        responses = self.result.surrogates.responses if self.result.surrogates else {}
        return responses.get(name, StoredResponse(kriging=None))

    @property
    def own_factory(self) -> SurrogateFactory | None:
        stored = self.result.surrogates
        return self.factory or (None if stored is None else remembered_factory(stored))

    @property
    def is_faithful(self) -> bool:
        """False where a fit is not known, so that a default one has to stand in."""
        stored = self.result.surrogates
        return stored is not None and (
            bool(self.own_factory) or not any(r.is_users_own for r in stored.responses.values())
        )

    def calls_of(self, name: str) -> TrainingSet:
        for calls in self.result.training_sets:
            if name in calls.margins:
                return calls
        raise ProblemError(f"this result of {self.result.method} has no surrogate")

    def dataset(self, model: ModelMargins) -> Dataset:
        """A response is NaN too where the result has none."""
        calls = self.calls_of(model.names[0])
        margins, responses = (_columns(found, model.names, calls) for found in (calls.margins, calls.responses))
        return Dataset(_columns(calls.inputs, model.space.names, calls), margins, responses)

    def good_calls(self, name: str) -> tuple[Tensor, Tensor]:
        calls = self.calls_of(name)
        x, margins = _columns(calls.inputs, tuple(calls.inputs), calls), _columns(calls.margins, (name,), calls)[:, 0]
        return x[~margins.isnan()], margins[~margins.isnan()]

    def kriging(self, name: str, bounds: Tensor | None = None) -> Kriging:
        """The stored one; or else the default's fit to the calls."""
        record, (x, margins) = self.record(name), self.good_calls(name)
        if record.kriging is None:
            noise = "random" if "noisy" in self.result.findings.get(name, "") else "none"
            return AveragedKriging(x, margins, bounds, noise=noise)
        x = x if record.regimes is None else labelled(x, torch.tensor(record.regimes))
        return restored(AveragedKriging if len(record.kriging.members) > 1 else PCKriging, record.kriging, x, margins)

    def fit(self, name: str, model: ModelMargins) -> ResponseFit:
        record, (x, margins) = self.record(name), self.good_calls(name)
        if record.entries is not None:
            return ResponseFit(name, model, x, margins, LeastEntry(x, _entries(record.entries, len(x)), model.bounds))
        if record.kriging is None and self.own_factory:
            seed = fit_seed(child_seed(self.result.seed, "learner"), name, x)
            own = fitted_by(self.own_factory, x, margins, model.bounds, seed)
            return ResponseFit(name, model, x, margins, own, inflation=record.inflation)
        kriging, regimes = self.kriging(name, model.bounds), None
        if record.regimes is not None and isinstance(kriging, AveragedKriging):
            labels = torch.tensor(record.regimes)
            regimes = Regimes(labels, kriging, BoundaryClassifier(x, ~labels, model.bounds))
        return ResponseFit(name, model, x, margins, kriging, regimes, inflation=record.inflation)


def _entries(rows: Rows, calls: int) -> Tensor:
    if len(rows) != calls or len(set(map(len, rows))) != 1 or not rows[0]:
        raise ProblemError("the result's surrogates do not fit its training calls; was it edited?")
    return tensor(rows)


def _columns(found: Mapping[str, tuple[float | None, ...]], names: tuple[str, ...], calls: TrainingSet) -> Tensor:
    missing = (None,) * len(next(iter(calls.margins.values())))
    return tensor(
        [[torch.nan if value is None else value for value in found.get(n, missing)] for n in names]
    ).T.contiguous()
