"""The true margins during one run."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from bayes_tsm.evaluation.calls_made import CallsMade
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.earlier import EarlierRuns, TableRuns
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.field_inputs import RestOf, drawn_rest
from bayes_tsm.evaluation.flags import FlagCheck
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins
from bayes_tsm.numerics import Array
from bayes_tsm.variables.field import RandomField, with_terms

_MOST_FLOATS = 2**24  # of inputs and responses in one batch: 130 MB
_FIRST_POINTS = 2048  # in one batch, until it is known how many entries a call returns
_SAMPLED_TERMS = 512  # of a field; the search for an importance density has too few points to fit a plane to many more


@dataclass(frozen=True)
class CallCounts:
    """So far in a run, over all models. `failed` are among `calls`; `reused` come on top."""

    calls: int = 0
    failed: int = 0
    reused: int = 0


@dataclass(frozen=True)
class Observation:
    """What a batch returned, row for row, and any `earlier` evaluations that have come to light with it."""

    results: Mapping[ModelMargins, Dataset]
    earlier: Mapping[ModelMargins, Dataset]
    counts: CallCounts
    tabled: Mapping[ModelMargins, int] = field(default_factory=dict)  # the last so many earlier ones are a table's


class MarginEvaluator:
    """Runs the models of `margins` through `evaluator`. `table` holds earlier runs beside those of its journal."""

    def __init__(self, margins: ProblemMargins, evaluator: Evaluator, table: TableRuns | None = None) -> None:
        self.margins, self._evaluator = margins, evaluator
        self._earlier = EarlierRuns(evaluator.journal, table)
        self._remembered: dict[tuple[ModelMargins, bytes], Tensor] = {}
        self._typical: dict[ModelMargins, Tensor] = {}
        self._flags = FlagCheck(margins, evaluator.on_bound)
        self._table = table or {}
        self._rest: RestOf | None = None
        self._made = CallsMade(evaluator) if margins.truncated_fields else None

    def with_rest(self, rest: RestOf) -> MarginEvaluator:
        """For calls whose fields include the terms that they drop."""
        other = copy.copy(self)
        other._rest, other._remembered = rest, {}
        return other

    def with_terms(self, terms: Mapping[str, int]) -> MarginEvaluator:
        """For a new run in which these fields have so many terms. `at_start` offers it the calls so far."""
        fields = self.margins.variables.fields
        return self._with_fields({name: with_terms(fields[name].stated, count) for name, count in terms.items()})

    def _with_fields(self, fields: Mapping[str, RandomField]) -> MarginEvaluator:
        margins = self.margins.with_fields(fields)
        table = {new: runs for old, runs in self._table.items() for new in margins.models if new.bound is old.bound}
        other = MarginEvaluator(margins, self._evaluator, table)
        other._made = self._made
        return other

    def with_whole_fields(self) -> MarginEvaluator:
        """For a method that samples the model: its density spans further terms, and each call draws the rest."""
        if not (fields := self.margins.truncated_fields):
            return self
        terms = {name: max(len(field.terms), _SAMPLED_TERMS) for name, field in fields.items()}
        whole = self.with_terms(terms).with_rest(drawn_rest)
        whole._made = None  # no run starts again from these calls, and they may be millions
        return whole

    def with_fields_of_journal(self) -> MarginEvaluator:
        """Calls in a journal may be of fields whose uneven points were not weighted. The terms then stay as they were,
        since no others could give those calls' values.
        """
        weighted = {name: field for name, field in self.margins.truncated_fields.items() if field.is_weighted}
        if not weighted or self._evaluator.journal is None:
            return self
        other = self._with_fields({n: with_terms(f.stated, len(f.terms), weighted=False) for n, f in weighted.items()})
        return max(self, other, key=lambda own: sum(map(own._earlier.in_journal, own.margins.models)))

    def calls_made(self) -> dict[ModelMargins, Dataset]:
        """Of a problem with truncated fields: this run's calls so far, as far as the fields' terms can give them."""
        found = {model: self._made.of(model) for model in self.margins.models} if self._made else {}
        return {model: data for model, data in found.items() if data is not None}

    @property
    def counts(self) -> CallCounts:
        return CallCounts(self._evaluator.calls.total(), self._evaluator.failures.total(), self._earlier.reused)

    def evaluate(self, requests: Mapping[ModelMargins, Tensor]) -> dict[ModelMargins, Tensor]:
        """The margins at each model's points; NaN where a call failed and its policy goes on."""
        if all(len(x) <= self.points_at_once([model]) for model, x in requests.items()):
            return {model: model.margins(responses) for model, responses in self._responses(requests).items()}
        return {model: self._in_pieces(model, x) for model, x in requests.items()}

    def points_at_once(self, models: Sequence[ModelMargins]) -> int:
        if any(model.bound.returned.sizes is None for model in models):
            return _FIRST_POINTS
        return _MOST_FLOATS // sum(model.bound.given.width + model.bound.returned.width for model in models)

    def _in_pieces(self, model: ModelMargins, x: Tensor) -> Tensor:
        margins, start = x.new_empty(len(x), len(model.names)), 0
        while start < len(x):
            end = start + self.points_at_once([model])
            margins[start:end], start = self.evaluate({model: x[start:end]})[model], end
        return margins

    def datasets(self, requests: Mapping[ModelMargins, Tensor]) -> dict[ModelMargins, Dataset]:
        return {model: model.dataset(requests[model], found) for model, found in self._responses(requests).items()}

    def _responses(self, requests: Mapping[ModelMargins, Tensor]) -> dict[ModelMargins, Array]:
        points = {model.bound: model.points(x, self._rest) for model, x in requests.items()}
        responses = (self._made or self._evaluator).evaluate(points)
        for model, x in requests.items():
            self._flags.see(model, x, responses[model.bound])
        return {model: responses[model.bound] for model in requests}

    def at_start(self) -> Observation:
        """What is known before the run's first call."""
        found = {model: self._earlier.at_start(model) for model in self.margins.models}
        earlier, tabled = {m: data for m, (data, _) in found.items()}, {m: count for m, (_, count) in found.items()}
        return Observation(self.calls_made(), earlier, self.counts, tabled)

    def observe(self, requests: Mapping[ModelMargins, Tensor]) -> Observation:
        results = self.datasets(requests)
        earlier = {model: self._earlier.passed_over(model) for model in self.margins.models}
        return Observation(results, earlier, self.counts)

    def by_component(self, requests: Mapping[ModelMargins, Tensor]) -> dict[str, Tensor]:
        """Each component's margins (n,) at its model's points, with a failed call counted as a failure."""
        return {
            name: column
            for model, margins in self.evaluate(requests).items()
            for name, column in zip(model.names, self._counting_failed_calls(model, margins).T, strict=True)
        }

    def _counting_failed_calls(self, model: ModelMargins, margins: Tensor) -> Tensor:
        """With each failed call (NaN) as a failure by a typical margin. Left out, it would count as safe."""
        if not margins.isnan().any():
            return margins
        if model not in self._typical:
            typical = margins.abs().nanmedian(0).values
            if typical.isnan().any():
                return margins.nan_to_num(nan=-1.0)
            self._typical[model] = torch.where(typical > 0, typical, 1.0)
        return torch.where(margins.isnan(), -self._typical[model], margins)

    def evaluate_once(self, model: ModelMargins, x: Tensor) -> Tensor:
        """For searches that come back to their points: none is run twice."""
        keys = [(model, row.tobytes()) for row in x.detach().numpy()]
        new = {key: row for row, key in enumerate(keys) if key not in self._remembered}
        if new:
            self._remembered |= zip(new, self.evaluate({model: x[list(new.values())]})[model], strict=True)
        return torch.stack([self._remembered[key] for key in keys])
