"""Whether the calls in a journal still hold for a model whose digests have changed, or were never recorded.

A few of them are made again. The outcome is journalled, so that the next resume makes no call.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from scipy import special

from bayes_tsm.errors import ModelError, ReliabilityWarning
from bayes_tsm.evaluation.blocks import Outputs
from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.journal_lines import DIFFERENT, SAME, UNTESTED, WITHIN_NOISE, Comparison
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins
from bayes_tsm.evaluation.model_calls import Call, Entry
from bayes_tsm.evaluation.repeats import DesignTest, allowed_calls, telling_calls
from bayes_tsm.evaluation.tolerances import Tolerances, least_margins

_FALSE_ALARM = 0.01  # the chance that each of two tests takes the noise of an unchanged model for a change
_REPLACEMENTS = 2  # times that other calls are chosen in place of those that fail twice


def compare_revisions(
    journal: Journal,
    margins: ProblemMargins,
    evaluator: Evaluator,
    learns: bool,
    analysed: Mapping[str, float] | None = None,
) -> None:
    """Before a run. `evaluator` is not the run's own, since a replay must meet the budget and seeds that it had.

    A method that `learns` from other studies' calls makes fresh ones too, so it relies on those studies' comparisons.
    The `analysed` design is run in any case, whatever the constraints say of it.
    """
    has_compared, is_allowed = False, DesignTest(margins.problem, analysed)
    for model in margins.models:
        calls = journal.calls[model.bound]
        for age, group in enumerate(calls.untested(trusts_other_studies=learns)):
            entries = calls.calls_of(group)
            allowed = allowed_calls(model, margins.variables, entries, journal.study)
            test = _Test(model, journal, evaluator, entries)
            found = test.outcome(allowed, is_allowed, is_latest=age == 0)
            outcome = Comparison(calls.revision, group, model.bound.outputs, found.outcome, found.mended, found.note)
            journal.note_comparison(model.bound, outcome)
            has_compared = True
            if found.note and found.outcome in (DIFFERENT, UNTESTED):
                warnings.warn(found.note, ReliabilityWarning, stacklevel=2)
        if calls.lacking and journal.is_new_study:
            name, count = max(calls.lacking.items(), key=lambda item: item[1])
            warnings.warn(
                f"{count:,} calls in the journal lack the output {name!r} of {model.bound.label}. "
                "They stay in the file, and serve any problem that does not read it.",
                stacklevel=2,
            )
    if has_compared:
        journal.read()


class Totals(TypedDict):
    """The fields that a result and an estimate have in common."""

    calls: int
    failed_calls: int
    message: str


def with_repeats(own: Totals, journal: Journal | None, bound_models: Sequence[BoundModel]) -> Totals:
    """With the calls that were made again to compare revisions of these models, and with what they showed."""
    if journal is None:
        return own
    entries, message = [entry for bound in bound_models for entry in journal.made_again(bound)], own["message"]
    if notes := " ".join(journal.notes(bound_models)):
        message = f"{message.removesuffix('.')}. {notes}" if message else notes
    return Totals(
        calls=own["calls"] + sum(entry.calls for entry in entries),
        failed_calls=own["failed_calls"] + sum(entry.failures for entry in entries),
        message=message,
    )


@dataclass(frozen=True)
class _Finding:
    outcome: str
    mended: bool = False
    note: str = ""


class _Test:
    """Of the `entries` of one revision, or of several that are alike."""

    def __init__(self, model: ModelMargins, journal: Journal, evaluator: Evaluator, entries: Sequence[Entry]) -> None:
        self._model, self._bound, self._journal, self._evaluator = model, model.bound, journal, evaluator
        self._entries = entries
        self._calls = journal.calls[model.bound]
        self._attempts: Counter[int] = Counter()  # by the line of the twin
        self._made: dict[tuple[int, int], Outputs | None] = {}  # by that line and the turn

    def outcome(self, allowed: Sequence[Entry], is_allowed: DesignTest, is_latest: bool) -> _Finding:
        bound = self._bound
        good = [entry for entry in allowed if not entry.failed]
        fitting = [entry for entry in good if bound.returned.fits_bounds(_shapes(entry.outputs or {}))]
        if good and not fitting:
            return self._different("their responses have a shape that does not fit the bounds")
        margins = least_margins(bound, [entry.outputs for entry in fitting])
        crashed: set[tuple[float, ...]] = set()

        def may_call(entry: Entry) -> bool:
            return entry.point not in crashed and is_allowed(self._model, entry)

        def choose() -> list[Entry]:
            # Where no digest could show an edit, the first call may be of another model than the later ones.
            with_first = any(self._calls.stored.is_unreadable(entry.line.revision) for entry in fitting[:1])
            columns = [margins[name] for name in self._model.names]
            return telling_calls(fitting, columns, may_call, bool(self._model.simulated), with_first)

        if not (chosen := choose()):
            if not self._could_serve():
                return _Finding(UNTESTED)
            return self._untested("none of them lies within today's bounds, lists and constraints")
        self._tolerances = Tolerances(bound, fitting, margins)
        # An older revision has most likely been replaced for good, and one point then shows that.
        if not is_latest and (new := self._again(chosen[:1], 1)[0]) and (found := self._proof(chosen[0], new)):
            return found
        failed = [entry for entry in reversed(allowed) if entry.failed and may_call(entry)][:1]
        fresh = self._attempt([*chosen, *failed], 1)
        is_mended = bool(failed) and fresh.pop() is not None
        if not any(fresh):
            raise self._down(f"it failed in all {len(chosen)} calls of the journal that were made again to test that")
        wanted, ran = len(chosen), dict[int, tuple[Entry, Outputs]]()
        for left in range(_REPLACEMENTS, -1, -1):
            pairs = list(zip(chosen, self._again(chosen, 1), strict=True))
            ran |= {old.line.number: (old, new) for old, new in pairs if new is not None}
            lost = {old.point for old, new in pairs if new is None}
            crashed |= lost
            # Under "fail" a crash is a response, which no other call can vouch for.
            if not lost or not left or bound.model.on_failure == "fail":
                break
            chosen = choose()
        finding = self._compared(list(ran.values()))
        if finding.outcome != DIFFERENT and (lost or len(ran) < wanted):
            return self._too_few(next(iter(ran.values()))[0], len(crashed))
        return replace(finding, mended=is_mended)

    def _could_serve(self) -> bool:
        """Calls that failed, or that were made with other constants, are no loss."""
        points = [entry.point for entry in self._entries if not entry.failed]
        return bool(points) and bool(self._model.coordinates(np.array(points))[1].any())

    def _compared(self, ran: Sequence[tuple[Entry, Outputs]]) -> _Finding:
        differing = [(old, new) for old, new in ran if self._difference(old, new)]
        if not differing:
            return _Finding(SAME)
        if found := self._proof(*differing[0]):
            return found
        second = self._again([old for old, _ in ran], 2)
        triples = [(old.outputs, new, other) for (old, new), other in zip(ran, second, strict=True) if other]
        if len(triples) < 2 or 2 * len(triples) <= len(ran):
            return self._untested("too few calls could be made again to tell a change from noise")
        if not self._is_within_noise(triples):
            return self._different(self._difference(*differing[0]))
        note = (
            f"The model of {self._bound.label} may have changed, which its noise would hide. So its "
            f"{len(self._entries):,} earlier runs in the journal are not replayed, and serve only as data."
        )
        return _Finding(WITHIN_NOISE, note=note)

    def _proof(self, old: Entry, new: Outputs) -> _Finding | None:
        """A model that gives the same response twice has no noise that could explain a difference."""
        if not (difference := self._difference(old, new)):
            return None
        if self._bound.model.noise != "none":
            second = self._again([old], 2)[0]
            if second is None or self._difference(replace(old, outputs=new), second):
                return None
        return self._different(difference)

    def _too_few(self, ran: Entry, crashes: int) -> _Finding:
        """A call that `ran` a moment ago shows whether the solver has gone down, which must not cost the old calls."""
        if not self._evaluator.by_hand and self._again([ran], 3)[0] is None:
            raise self._down("it stopped running while calls of the journal were made again to test that")
        return self._untested(f"{crashes} of them failed twice when they were made again")

    def _again(self, entries: Sequence[Entry], turn: int) -> list[Outputs | None]:
        """The `turn`-th new response at each point. A call that fails gets a second attempt, as it may be by chance."""
        first = self._attempt(entries, turn)
        second = iter(self._attempt([entry for entry, new in zip(entries, first, strict=True) if new is None], -turn))
        return [next(second) if new is None else new for new in first]

    def _attempt(self, entries: Sequence[Entry], turn: int) -> list[Outputs | None]:
        """Once for each `turn`, which is negative for a second attempt."""
        if new := [entry for entry in entries if (entry.line.number, turn) not in self._made]:
            found = self._evaluator.again(self._bound, [self._next_call(entry) for entry in new])
            self._made |= zip(((entry.line.number, turn) for entry in new), found, strict=True)
        return [self._made[entry.line.number, turn] for entry in entries]

    def _next_call(self, entry: Entry) -> Call:
        """With the seed that it had. A crash in an earlier test says nothing of today, so it is passed over."""
        while True:
            self._attempts[entry.line.number] += 1
            call = Call(entry.point, twin=(entry.line.number, self._attempts[entry.line.number]))
            past = self._calls.entries.get(call)
            if past is None or not past.failed or entry.failed:
                break
            if self._evaluator.by_hand and past.line.study == self._journal.study:  # this test spans several asks
                break
        if entry.line.seed is not None and self._bound.model.seed_input is not None:
            self._calls.seeds[call] = entry.line.seed
        return call

    def _difference(self, old: Entry, new: Outputs) -> str:
        """In words, if there is more than rounding."""
        where = f"at {self._bound.point_text(np.array([old.point]))}"
        for name, value in (old.outputs or {}).items():
            then, now = np.asarray(value), np.asarray(new[name])
            if then.shape != now.shape and max(then.size, now.size) > 1:
                return f"{where}, {name!r} had the shape {then.shape}, but a new call gives {now.shape}"
            bounded = self._bound.returned.bounded(name, then.shape).ravel()
            then, now = then.ravel()[bounded], now.ravel()[bounded]
            excess = np.abs(now - then) - self._tolerances.of(name, old.outputs or {}, then)
            if excess[worst := excess.argmax()] > 0:
                return f"{where}, {name!r} was {then[worst]:.9g}, but a new call gives {now[worst]:.9g}"
        return ""

    def _is_within_noise(self, triples: Sequence[tuple[Outputs | None, Outputs, Outputs]]) -> bool:
        """Whether the old calls lie as near to two new ones at each point as those do to each other."""
        then, first, again = (least_margins(self._bound, calls) for calls in zip(*triples, strict=True))
        count, level = len(triples), 1 - _FALSE_ALARM / len(then)
        for name in then:
            shifts = (first[name] + again[name]) / 2 - then[name]
            # Against the mean of two calls, the shift of an unchanged model has 3/2 of the variance of one call.
            variance = 3 / 2 * np.mean((first[name] - again[name]) ** 2) / 2 + self._tolerances.near_failure(name) ** 2
            is_scattered = np.mean(shifts**2) > special.fdtri(count, count, level) * variance
            is_biased = count * shifts.mean() ** 2 > special.fdtri(1, count, level) * variance
            if is_scattered or is_biased:
                return False
        return True

    def _down(self, how: str) -> ModelError:
        return ModelError(
            f"the model of {self._bound.label} may have changed, and {how}. Mend it, or start a new journal"
        )

    def _untested(self, reason: str) -> _Finding:
        note = (
            f"The model of {self._bound.label} may have changed, and its {len(self._entries):,} earlier runs in the "
            f"journal could not be tested: {reason}. This study does not use them, and they stay in the file."
        )
        return _Finding(UNTESTED, note=note)

    def _different(self, difference: str) -> _Finding:
        note = (
            f"The {len(self._entries):,} earlier runs of {self._bound.label} in the journal were set aside: "
            f"{difference}. They are from another version of the model, and stay in the file."
        )
        return _Finding(DIFFERENT, note=note)


def _shapes(outputs: Outputs) -> dict[str, tuple[int, ...]]:
    return {name: getattr(value, "shape", ()) for name, value in outputs.items()}
