"""How much the terms that a random field drops would lower beta, from true calls that include them.

A share of the variance says little of that: a difference between two places may depend on the dropped terms alone. So
a call that lay near failure is made again, with a random draw r of those terms added and with -r. Half the difference
of the two margins is the scatter that they add, and their mean is the bias. With both in units of beta, the index of
the whole field is about

    (beta + bias) / sqrt(1 + scatter^2)

The dropped terms may also start a mechanism of their own, which the known one masks there. So a few calls elsewhere
take a draw that is several times too large, and none of them may lose half its margin.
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
from bayes_tsm.evaluation.field_inputs import RestOf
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
_MAGNIFIED = 6.0  # such a draw halves the margin of a plane at beta 3 that has a quarter of its scatter from them
_MAGNIFIED_PAIRS = (3, 2)  # at the centre, and far from the known failure
_SMALLER = 0.98  # of a draw that crashed, for another try
_CLEARLY_SAFE = 0.5  # of the margin at the centre
_GROWTH = 1.5  # of a field's terms, from one trial to the next


@dataclass(frozen=True, eq=False)
class IndexClaim:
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

    def keeps_above_floor(self, claim: IndexClaim) -> bool:
        index = claim.index
        return self.counted_in(Index(index.beta, (index.low, index.high))).low >= claim.floor


@dataclass(frozen=True)
class Checked(Generic[Outcome]):
    """The last run's `outcome` and `evaluator`. An effect is None where the calls ran out before it was measured."""

    outcome: Outcome
    evaluator: MarginEvaluator
    effects: Mapping[IndexClaim, Effect | None]

    def counted_in(self, index: Index, claim: IndexClaim) -> Index:
        """`index` with the claim's effect. Where that is not known, the interval has no lower end."""
        if (effect := self.effects[claim]) is not None:
            return effect.counted_in(index)
        return Index(index.beta, index.interval and (-math.inf, index.high))

    def doubt(self, claim: IndexClaim) -> str:
        """Why the claim does not stand, if it does not."""
        effect, fields = self.effects[claim], ", ".join(map(repr, self.evaluator.margins.truncated_fields))
        if effect is None:
            return f"the calls ran out before the dropped terms of {fields} were tested; raise max_calls"
        if effect.keeps_above_floor(claim):
            return ""
        return (
            f"the dropped terms of {fields} may lower beta by {effect.most:.2f}, and this run can take no more terms; "
            "raise max_calls if it is spent, or use a method that samples the model"
        )


def with_enough_terms(
    run: Callable[[MarginEvaluator], Outcome],
    claims_of: Callable[[Outcome], Sequence[IndexClaim]],
    evaluator: MarginEvaluator,
    most_inputs: float,
    max_calls: int | None,
    seed: int,
) -> Checked[Outcome]:
    """`run`, and again with more terms until its claims hold for the whole fields, or a model has `most_inputs`."""
    evaluator = evaluator.with_fields_of_journal()
    while True:
        outcome = run(evaluator)
        if not evaluator.margins.truncated_fields:
            return Checked(outcome, evaluator, {})
        test, claims = _Test(evaluator, max_calls or math.inf, seed), claims_of(outcome)
        effects = test.effects(claims, {})
        failing = [claim for claim, effect in effects.items() if effect and not effect.keeps_above_floor(claim)]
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
        self._own_calls = evaluator.calls_made()
        self._bases: dict[tuple[ModelMargins, IndexClaim], _Base] = {}
        self._centres: dict[tuple[ModelMargins, bytes], Dataset] = {}
        self._magnified: dict[tuple[object, ...], list[tuple[Dataset, Dataset]]] = {}

    def effects(self, claims: Sequence[IndexClaim], terms: Mapping[str, int]) -> dict[IndexClaim, Effect | None]:
        """Of the terms beyond those kept, or beyond so many `terms`. Findings at one design share their calls."""
        pairs: dict[tuple[ModelMargins, bytes], list[_Pair]] = {}
        found: dict[IndexClaim, Effect | None] = dict.fromkeys(claims)
        with suppress(_OutOfCalls):
            for claim in sorted(claims, key=lambda claim: claim.index.low - claim.floor):
                design = claim.design.numpy().tobytes()
                own = {model: pairs.setdefault((model, design), []) for model in self._models(claim)}
                found[claim] = self._measured(claim, own, terms) if own else Effect()
        return found

    def enough_terms(self, failing: Sequence[IndexClaim], most_inputs: float) -> dict[str, int] | None:
        """By field, about the fewest that leave a harmless rest. None if the models cannot take so many."""
        models = list(dict.fromkeys(model for claim in failing for model in self._models(claim)))
        fields = {name: field for model in models for name, field in model.space.fields.items()}
        terms = {name: len(field.terms) for name, field in fields.items()}
        while (more := self._grown(terms, fields, most_inputs)) != terms:
            terms = more
            if all(field.is_whole_with(terms[name]) for name, field in fields.items()):
                return terms if self._evaluator.counts.calls < self._max_calls else None
            if all(
                effect and effect.keeps_above_floor(claim) for claim, effect in self.effects(failing, terms).items()
            ):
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

    def _models(self, claim: IndexClaim) -> list[ModelMargins]:
        return [model for model in self._margins.models_of(self._events[claim.event]) if model.is_truncated]

    def _measured(
        self, claim: IndexClaim, pairs: Mapping[ModelMargins, list[_Pair]], terms: Mapping[str, int]
    ) -> Effect:
        """It adds to `pairs` until the claim stays above its floor, or clearly does not."""
        needs_own_pair = claim.index.beta - claim.floor < _SLACK
        while True:
            if (count := min(map(len, pairs.values()))) >= _LEAST_PAIRS and not needs_own_pair:
                effects = [self._effect(claim, model, own) for model, own in pairs.items()]
                effect = Effect(sum(e.drop for e in effects), sum(e.most for e in effects))
                is_hopeless = not Effect(effect.drop, 2 * effect.drop).keeps_above_floor(claim)
                if effect.keeps_above_floor(claim) and any(
                    self._starts_mechanism(claim, model, terms) for model in pairs
                ):
                    return Effect(effect.drop, max(abs(claim.index.beta), 1.0))
                if effect.keeps_above_floor(claim) or is_hopeless or count >= _MOST_PAIRS:
                    return effect
            for model, own in pairs.items():
                own.append(self._pair(model, self._base(model, claim), terms, len(own)))
            needs_own_pair = False

    def _starts_mechanism(self, claim: IndexClaim, model: ModelMargins, terms: Mapping[str, int]) -> bool:
        """Whether magnified draws of the dropped terms crash the model, or halve a margin that is clearly safe.

        They are tried at the centre, and at the run's call that lies furthest from the known failure.
        """
        centre, names = self._centre(model, claim.design), self._names(claim, model)
        key = (model, claim.design.numpy().tobytes(), *terms.values())
        if key not in self._magnified:
            data, known = self._calls_near(model, claim.design), self._base(model, claim).call.x
            row = int(((data.x - known) / (model.bounds[1] - model.bounds[0])).norm(dim=-1).argmax())
            places = (centre, data[row : row + 1])
            self._magnified[key] = [(own, self._magnify(model, own, terms, n)) for n, own in enumerate(places)]
        for plain, magnified in self._magnified[key]:
            at_centre, before, after = (_margins(model, names, own) for own in (centre, plain, magnified))
            was_safe = before >= (_CLEARLY_SAFE * at_centre).clamp(min=0)
            if magnified.failed.any() or (was_safe & (after < _CLEARLY_SAFE * before.minimum(at_centre))).any():
                return True
        return False

    def _magnify(self, model: ModelMargins, call: Dataset, terms: Mapping[str, int], place: int) -> Dataset:
        """Under "skip", a crash counts only if it comes again with a draw that is slightly smaller."""

        def called(share: float) -> Dataset:
            rest = self._rest(terms, ("magnified", place), _MAGNIFIED_PAIRS[place], _MAGNIFIED, share)
            return self._called(self._evaluator.with_rest(rest), model, call.x.expand(2 * _MAGNIFIED_PAIRS[place], -1))

        calls = called(1.0)
        if model.bound.model.on_failure == "skip" and calls.failed.any():
            return calls[~calls.failed | called(_SMALLER).failed]
        return calls

    def _names(self, claim: IndexClaim, model: ModelMargins) -> list[str]:
        return [name for name in self._events[claim.event].components if name in model.names]

    def _calls_near(self, model: ModelMargins, design: Tensor) -> Dataset:
        """The run's good calls at about this design."""
        data = self._own_calls[model][~self._own_calls[model].failed]
        offsets = (data.x - model.space.centre(design)).abs() / (model.bounds[1] - model.bounds[0])
        distances = (offsets * _has_no_scatter(model, design)).amax(-1)
        return data[distances <= distances.min() + _SAME_DESIGN]

    def _centre(self, model: ModelMargins, design: Tensor) -> Dataset:
        if (key := (model, design.numpy().tobytes())) not in self._centres:
            self._centres[key] = self._called(self._evaluator, model, model.space.centre(design)[None])
        return self._centres[key]

    def _called(self, evaluator: MarginEvaluator, model: ModelMargins, x: Tensor) -> Dataset:
        if evaluator.counts.calls + len(x) > self._max_calls:
            raise _OutOfCalls
        return evaluator.datasets({model: x})[model]

    def _base(self, model: ModelMargins, claim: IndexClaim) -> _Base:
        """Among the run's calls at about this design, the one that came nearest to the limit state."""
        if (model, claim) not in self._bases:
            data, centre = self._calls_near(model, claim.design), model.space.centre(claim.design)
            sizes = data.margins[:, [model.names.index(name) for name in self._names(claim, model)]].abs()
            row = int((sizes / sizes.amax(0).clamp(min=TINY)).amin(-1).argmin())
            x = centre.where(_has_no_scatter(model, claim.design), data.x[row])
            call = data[row : row + 1] if x.equal(data.x[row]) else self._called(self._evaluator, model, x[None])
            back = self._called(self._evaluator, model, torch.lerp(x, centre, _STEP_BACK)[None])
            self._bases[model, claim] = _Base(call, self._centre(model, claim.design), back)
        return self._bases[model, claim]

    def _pair(self, model: ModelMargins, base: _Base, terms: Mapping[str, int], number: int) -> _Pair:
        evaluator = self._evaluator.with_rest(self._rest(terms, number, pairs=1, factor=1.0))
        return _Pair(base, self._called(evaluator, model, base.call.x.expand(2, -1)))

    def _rest(self, terms: Mapping[str, int], label: object, pairs: int, factor: float, share: float = 1.0) -> RestOf:
        """So many draws times `factor` and `share`, then their opposites.

        Each term is 1 or -1, so that none is small by chance (Hutchinson, 1990). The factor is cut so that no point
        scatters more than the whole field does.
        """

        def rest(name: str, field: Expansion, z: Tensor) -> Rest:
            generator = np.random.default_rng(child_seed(self._seed, name, label, terms.get(name)))
            drawn = field.rest(lambda count: tensor(generator.choice([-1.0, 1.0], (pairs, count))), terms.get(name, 0))
            values = share * drawn.values * min(factor, max(float(drawn.variance.max()), TINY) ** -0.5)
            return Rest(torch.cat([values, -values]), drawn.variance)

        return rest

    def _effect(self, claim: IndexClaim, model: ModelMargins, pairs: Sequence[_Pair]) -> Effect:
        """The largest on any of the limit state's responses and entries, as if each were the one that decides it."""
        names = self._names(claim, model)
        beta = min(max(abs(claim.index.beta), 1.0), HIGHEST_TARGET)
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


def _has_no_scatter(model: ModelMargins, design: Tensor) -> Tensor:
    """(d,): the inputs that the design fixes."""
    return (model.space.extremes(design, 1.0) == model.space.centre(design)).all(0)


def _margins(model: ModelMargins, names: Sequence[str], data: Dataset) -> Tensor:
    """(n, columns): the margins of these components, then those of all their entries."""
    least = data.margins[:, [model.names.index(name) for name in names]]
    return torch.cat([least, *(data.entries[name] for name in names if name in data.entries)], -1)


def _changes(model: ModelMargins, names: Sequence[str], pair: _Pair, beta: float) -> Tensor:
    """(2, columns): how the pair's calls move each margin, in units of beta."""
    call, centre, back = (_margins(model, names, own)[0] for own in (pair.base.call, pair.base.centre, pair.base.back))
    # A margin that does not fail at this call is given the most scatter that an index of beta allows it.
    slope, local = centre.abs() / beta, (back - call).abs() / (_STEP_BACK * beta)
    slope = slope.minimum(local).where((call.abs() < _NEAR_FAILURE * centre.abs()) & ~local.isnan(), slope)
    changes = (_margins(model, names, pair.calls) - call) / slope.clamp(min=TINY**0.25)
    return changes.where(~call.isinf(), 0.0)
