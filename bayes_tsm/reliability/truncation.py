"""How much the terms that a random field drops would lower beta, from true calls that include them.

A share of the variance says little of that: a difference between two places may depend on the dropped terms alone. So
a call that lay near failure is made again, with a random draw r of those terms added and with -r. Half the difference
of the two margins is the scatter that they add, and their mean is the bias. With both in units of beta, the index of
the whole field is about

    (beta + bias) / sqrt(1 + scatter^2)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.numerics import HIGHEST_TARGET, TINY, child_seed, tensor
from bayes_tsm.reliability.index import Index
from bayes_tsm.variables.field import Expansion, Rest

Outcome = TypeVar("Outcome")

_LEAST_PAIRS, _MOST_PAIRS = 2, 8  # of calls; two show a scatter, and with more, adding terms is the cheaper way
_CONFIDENCE = 0.95  # one-sided, of the bounds on the scatter and on the bias
_SLACK = 1.0  # in beta; an index with more room needs no pair of calls at its own failure point
_SAME_DESIGN = 0.05  # of a design variable's range
_STEP_BACK = 0.25  # of the way from a call to the centre, for the margin's slope near failure
_NEAR_FAILURE = 0.3  # of the margin at the centre
_GROWTH = 1.5  # of a field's terms, from one trial to the next


@dataclass(frozen=True, eq=False)
class Finding:
    """A run's `index` of a limit state at the physical `design`. It stands while its interval stays above `floor`."""

    event: str
    design: Tensor
    index: Index
    floor: float


@dataclass(frozen=True)
class Effect:
    """By how much the dropped terms lower beta: the best estimate, and an upper bound."""

    drop: float = 0.0
    most: float = 0.0

    def counted_in(self, index: Index) -> Index:
        beta = index.beta - self.drop
        if index.interval is None or not self.most:
            return Index(beta, index.interval)
        return Index(beta, (beta - math.hypot(max(index.beta - index.low, 0), self.most - self.drop), index.high))

    def spares(self, finding: Finding) -> bool:
        index = finding.index
        return self.counted_in(Index(index.beta, (index.low, index.high))).low >= finding.floor


@dataclass(frozen=True)
class Checked(Generic[Outcome]):
    """The last run's `outcome` and `evaluator`. An effect is None where the calls ran out before it was measured."""

    outcome: Outcome
    evaluator: MarginEvaluator
    effects: Mapping[Finding, Effect | None]

    def doubt(self, finding: Finding) -> str:
        """Why the finding does not stand, if it does not."""
        effect, fields = self.effects[finding], ", ".join(map(repr, self.evaluator.margins.truncated_fields))
        if effect is None:
            return f"the calls ran out before the dropped terms of {fields} were tested; raise max_calls"
        if effect.spares(finding):
            return ""
        return (
            f"the dropped terms of {fields} may lower beta by {effect.most:.2f}, and this run can take no more terms; "
            "raise max_calls if it is spent, or use a method that samples the model"
        )


def with_enough_terms(
    run: Callable[[MarginEvaluator], Outcome],
    findings_of: Callable[[Outcome], Sequence[Finding]],
    evaluator: MarginEvaluator,
    most_inputs: float,
    max_calls: int | None,
    seed: int,
) -> Checked[Outcome]:
    """`run`, and again with more terms until its findings hold for the whole fields, or a model has `most_inputs`."""
    evaluator = evaluator.with_fields_of_journal()
    while True:
        outcome = run(evaluator)
        if not evaluator.margins.truncated_fields:
            return Checked(outcome, evaluator, {})
        test, findings = _Test(evaluator, max_calls or math.inf, seed), findings_of(outcome)
        effects = test.effects(findings, {})
        failing = [finding for finding, effect in effects.items() if effect and not effect.spares(finding)]
        if not failing or not (terms := test.enough_terms(failing, most_inputs)):
            return Checked(outcome, evaluator, effects)
        evaluator = evaluator.with_terms(terms)


@dataclass(frozen=True)
class _Base:
    """The `call` that the pairs repeat, and calls at the design's `centre` and a step `back` towards that."""

    call: Dataset
    centre: Dataset
    back: Dataset


@dataclass(frozen=True)
class _Pair:
    base: _Base
    calls: Dataset  # with the draw added, and with it subtracted


class _OutOfCalls(Exception):
    pass


class _Test:
    def __init__(self, evaluator: MarginEvaluator, max_calls: float, seed: int) -> None:
        self._evaluator, self._margins, self._max_calls = evaluator, evaluator.margins, max_calls
        self._seed = child_seed(seed, "dropped terms", evaluator.counts.calls)
        self._events = {event.name: event for event in self._margins.events}
        self._own_calls = {model: evaluator.calls_made(model) for model in self._margins.models if model.is_truncated}
        self._bases: dict[tuple[ModelMargins, Finding], _Base] = {}

    def effects(self, findings: Sequence[Finding], terms: Mapping[str, int]) -> dict[Finding, Effect | None]:
        """Of the terms beyond those kept, or beyond so many `terms`. Findings at one design share their calls."""
        pairs: dict[tuple[ModelMargins, bytes], list[_Pair]] = {}
        found: dict[Finding, Effect | None] = dict.fromkeys(findings)
        with suppress(_OutOfCalls):
            for finding in sorted(findings, key=lambda finding: finding.index.low - finding.floor):
                design = finding.design.numpy().tobytes()
                own = {model: pairs.setdefault((model, design), []) for model in self._models(finding)}
                found[finding] = self._measured(finding, own, terms) if own else Effect()
        return found

    def enough_terms(self, failing: Sequence[Finding], most_inputs: float) -> dict[str, int] | None:
        """By field, about the fewest that leave a harmless rest. None if the models cannot take so many."""
        models = list(dict.fromkeys(model for finding in failing for model in self._models(finding)))
        fields = {name: field for model in models for name, field in model.space.fields.items()}
        terms = {name: len(field.terms) for name, field in fields.items()}
        while (more := self._grown(terms, fields, most_inputs)) != terms:
            terms = more
            if all(field.is_whole_with(terms[name]) for name, field in fields.items()):
                return terms if self._evaluator.counts.calls < self._max_calls else None
            if all(effect and effect.spares(finding) for finding, effect in self.effects(failing, terms).items()):
                return terms
        return None

    def _grown(self, terms: Mapping[str, int], fields: Mapping[str, Expansion], most_inputs: float) -> dict[str, int]:
        grown = dict(terms)
        for name, field in fields.items():
            inputs = (
                len(model.space.names) + sum(grown[n] - len(fields[n].terms) for n in model.space.fields if n in grown)
                for model in self._margins.models
                if name in model.space.fields
            )
            room = max(most_inputs - max(inputs), 0)
            grown[name] = int(min(_GROWTH * terms[name] + 3, terms[name] + room, field.most_terms))
        return grown

    def _models(self, finding: Finding) -> list[ModelMargins]:
        return [model for model in self._margins.models_of(self._events[finding.event]) if model.is_truncated]

    def _measured(
        self, finding: Finding, pairs: Mapping[ModelMargins, list[_Pair]], terms: Mapping[str, int]
    ) -> Effect:
        """It adds to `pairs` until the finding is spared, or clearly is not."""
        needs_own_pair = finding.index.beta - finding.floor < _SLACK
        while True:
            if (count := min(map(len, pairs.values()))) >= _LEAST_PAIRS and not needs_own_pair:
                effects = [self._effect(finding, model, own) for model, own in pairs.items()]
                effect = Effect(sum(e.drop for e in effects), sum(e.most for e in effects))
                is_hopeless = not Effect(effect.drop, 2 * effect.drop).spares(finding)
                if effect.spares(finding) or is_hopeless or count >= _MOST_PAIRS:
                    return effect
            for model, own in pairs.items():
                own.append(self._pair(model, self._base(model, finding), terms, len(own)))
            needs_own_pair = False

    def _called(self, evaluator: MarginEvaluator, model: ModelMargins, x: Tensor) -> Dataset:
        if evaluator.counts.calls + len(x) > self._max_calls:
            raise _OutOfCalls
        return evaluator.datasets({model: x})[model]

    def _base(self, model: ModelMargins, finding: Finding) -> _Base:
        """Among the run's calls at about this design, the one that came nearest to the limit state."""
        if (model, finding) not in self._bases:
            data, centre = self._own_calls[model], model.space.centre(finding.design)
            data = data[~data.failed]
            is_sharp = (model.space.extremes(finding.design, 1.0) == centre).all(0)
            distances = ((data.x - centre).abs() / (model.bounds[1] - model.bounds[0]) * is_sharp).amax(-1)
            data = data[distances <= distances.min() + _SAME_DESIGN]
            columns = [
                model.names.index(name) for name in self._events[finding.event].components if name in model.names
            ]
            sizes = data.margins[:, columns].abs()
            row = int((sizes / sizes.amax(0).clamp(min=TINY)).amin(-1).argmin())
            x = centre.where(is_sharp, data.x[row])
            calls = self._called(self._evaluator, model, torch.stack([x, centre, torch.lerp(x, centre, _STEP_BACK)]))
            self._bases[model, finding] = _Base(calls[:1], calls[1:2], calls[2:])
        return self._bases[model, finding]

    def _pair(self, model: ModelMargins, base: _Base, terms: Mapping[str, int], number: int) -> _Pair:
        def rest(name: str, field: Expansion, z: Tensor) -> Rest:
            generator = np.random.default_rng(child_seed(self._seed, name, number, terms.get(name)))
            return field.rest(
                lambda count: tensor(np.outer([1, -1], generator.standard_normal(count))), terms.get(name, 0)
            )

        return _Pair(base, self._called(self._evaluator.with_rest(rest), model, base.call.x.expand(2, -1)))

    def _effect(self, finding: Finding, model: ModelMargins, pairs: Sequence[_Pair]) -> Effect:
        """The largest on any of the limit state's responses and entries, as if each were the one that decides it."""
        names = [name for name in self._events[finding.event].components if name in model.names]
        beta = min(max(abs(finding.index.beta), 1.0), HIGHEST_TARGET)
        changes = torch.stack([_changes(model, names, pair, beta) for pair in pairs])
        is_lost = changes.isnan().flatten(1).any(-1)
        if model.bound.model.on_failure == "skip":
            changes = changes[~is_lost]
        if (count := len(changes)) < _LEAST_PAIRS or changes.isnan().any():  # under "fail", a crash is a failure
            return Effect(0.0, beta)
        odd, even = (changes[:, 0] - changes[:, 1]) / 2, changes.mean(1)
        variance, bias = odd.square().mean(0) + even.var(0), even.mean(0)
        most_variance = variance * count / stats.chi2.ppf(1 - _CONFIDENCE, count)
        worst_bias = bias - stats.t.ppf(_CONFIDENCE, count - 1) * even.std(0) / math.sqrt(count)
        drop, most = (
            float((beta - (beta + b) / (1 + v).sqrt()).max().clamp(min=0))
            for b, v in ((bias, variance), (worst_bias, most_variance))
        )
        return Effect(drop, max(most, drop))


def _changes(model: ModelMargins, names: Sequence[str], pair: _Pair, beta: float) -> Tensor:
    """(2, columns): how the pair's calls move each margin, in units of beta."""

    def columns(data: Dataset) -> Tensor:
        least = data.margins[:, [model.names.index(name) for name in names]]
        return torch.cat([least, *(data.entries[name] for name in names if name in data.entries)], -1)

    call, centre, back = (columns(data)[0] for data in (pair.base.call, pair.base.centre, pair.base.back))
    # A margin that does not fail at this call is given the most scatter that an index of beta allows it.
    slope, local = centre.abs() / beta, (back - call).abs() / (_STEP_BACK * beta)
    slope = slope.minimum(local).where((call.abs() < _NEAR_FAILURE * centre.abs()) & ~local.isnan(), slope)
    changes = (columns(pair.calls) - call) / slope.clamp(min=TINY**0.25)
    return changes.where(~call.isinf(), 0.0)
