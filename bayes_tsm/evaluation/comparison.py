"""Whether the calls in a journal still hold for a model whose digests have changed, or were never recorded.

A few of them are made again. The outcome is journalled, so that the next resume makes no call.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_tsm.errors import ModelError, ReliabilityWarning
from bayes_tsm.evaluation.blocks import Outputs, blocks_of
from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.journal_lines import DIFFERENT, SAME, UNTESTED, WITHIN_NOISE, Comparison
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins
from bayes_tsm.evaluation.model_calls import Call, Entry
from bayes_tsm.evaluation.repeats import allowed_calls, telling_calls
from bayes_tsm.numerics import Array

_ROUNDING = 1e-3  # of a margin's median deviation over the calls; that is a few thousandths in beta
_LAST_DIGITS = 1e-9  # of a response, for one that does not vary
_FALSE_ALARM = 0.01  # the chance that each of two tests takes the noise of an unchanged model for a change

DesignTest = Callable[[ModelMargins, Array], bool]
"""Whether today's problem allows the design of a call, given the model's variables (d,)."""


def compare_revisions(
    journal: Journal,
    margins: ProblemMargins,
    evaluator: Evaluator,
    learns: bool,
    is_allowed: DesignTest = lambda model, x: True,
) -> None:
    """Before a run. `evaluator` is not the run's own, since a replay must meet the budget and seeds that it had.

    A method that `learns` from other studies' calls makes fresh ones too, so it relies on those studies' comparisons.
    """
    has_compared = False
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
            if found.outcome == DIFFERENT:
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
        self._tolerances: dict[str, float] = {}
        self._made: dict[Call, Outputs | None] = {}

    def outcome(self, allowed: Sequence[Entry], is_allowed: DesignTest, is_latest: bool) -> _Finding:
        bound = self._bound
        good = [entry for entry in allowed if not entry.failed]
        fitting = [entry for entry in good if bound.returned.fits_bounds(_shapes(entry.outputs or {}))]
        if good and not fitting:
            return self._different("their responses have a shape that does not fit the bounds")
        margins = _least_margins(bound, [entry.outputs for entry in fitting])
        for output, states in bound.returned.states.items() if fitting else ():
            deviations = (np.median(np.abs(margins[name] - np.median(margins[name]))) for name in states)
            self._tolerances[output] = _ROUNDING * float(min(deviations))

        def may_call(entry: Entry) -> bool:
            return is_allowed(self._model, self._model.coordinates(np.array([entry.point]))[0][0])

        chosen = telling_calls(
            fitting, [margins[name] for name in self._model.names], may_call, bool(self._model.simulated)
        )
        if not chosen:
            return _Finding(UNTESTED)
        # An older revision has most likely been replaced for good, and one call then shows that.
        if not is_latest and (difference := self._difference(chosen[0], self._again(chosen[:1], 1)[0])):
            return self._different(difference)
        failed = [entry for entry in reversed(allowed) if entry.failed and may_call(entry)][:1]
        fresh = self._again([*chosen, *failed], 1)
        is_mended = bool(failed) and fresh.pop() is not None
        return replace(self._compared(chosen, fresh), mended=is_mended)

    def _compared(self, chosen: Sequence[Entry], fresh: Sequence[Outputs | None]) -> _Finding:
        ran = [(old, new) for old, new in zip(chosen, fresh, strict=True) if new is not None]
        if not ran:
            raise ModelError(
                f"the model of {self._bound.label} may have changed, and it failed in all {len(chosen)} calls of the "
                "journal that were made again to test that. Mend it, or start a new journal"
            )
        crashes_by_chance = self._bound.model.on_failure == "skip" and any(entry.failed for entry in self._entries)
        if len(ran) < len(chosen) and not (crashes_by_chance and 2 * len(ran) > len(chosen)):
            return self._different(self._difference(chosen[list(fresh).index(None)], None))
        differing = [(old, new) for old, new in ran if self._difference(old, new)]
        if not differing:
            return _Finding(SAME)
        old, new = differing[0]
        if self._bound.model.noise != "none":
            # A model that gives the same response twice has no noise that could explain the difference.
            is_noisy = self._difference(replace(old, outputs=new), self._again([old], 2)[0])
            if is_noisy and self._is_within_noise(ran):
                note = (
                    f"The model of {self._bound.label} may have changed, which its noise would hide. So its "
                    f"{len(self._entries):,} earlier runs in the journal are not replayed, and serve only as data."
                )
                return _Finding(WITHIN_NOISE, note=note)
        return self._different(self._difference(old, new))

    def _again(self, entries: Sequence[Entry], attempt: int) -> list[Outputs | None]:
        """Each with the seed that it had."""
        calls = [Call(entry.point, twin=(entry.line.number, attempt)) for entry in entries]
        for call, entry in zip(calls, entries, strict=True):
            if entry.line.seed is not None and self._bound.model.seed_input is not None:
                self._journal.calls[self._bound].seeds[call] = entry.line.seed
        if new := [call for call in calls if call not in self._made]:
            self._made |= zip(new, self._evaluator.again(self._bound, new), strict=True)
        return [self._made[call] for call in calls]

    def _difference(self, old: Entry, new: Outputs | None) -> str:
        """In words, if there is more than rounding."""
        where = f"at {self._bound.point_text(np.array([old.point]))}"
        if new is None:
            return f"{where}, a new call fails"
        for name, value in (old.outputs or {}).items():
            then, now = np.asarray(value), np.asarray(new[name])
            if then.shape != now.shape and max(then.size, now.size) > 1:
                return f"{where}, {name!r} had the shape {then.shape}, but a new call gives {now.shape}"
            bounded = self._bound.returned.bounded(name, then.shape).ravel()
            then, now = then.ravel()[bounded], now.ravel()[bounded]
            excess = np.abs(now - then) - self._tolerances[name] - _LAST_DIGITS * np.abs(then)
            if excess[worst := excess.argmax()] > 0:
                return f"{where}, {name!r} was {then[worst]:.6g}, but a new call gives {now[worst]:.6g}"
        return ""

    def _is_within_noise(self, ran: Sequence[tuple[Entry, Outputs]]) -> bool:
        """Whether the old calls lie as near to two new ones at each point as those do to each other."""
        second = self._again([old for old, _ in ran], 2)
        triples = [(old.outputs, new, other) for (old, new), other in zip(ran, second, strict=True) if other]
        if (count := len(triples)) < 2:
            return False
        then, first, again = (_least_margins(self._bound, calls) for calls in zip(*triples, strict=True))
        level = 1 - _FALSE_ALARM / len(then)
        for output, states in self._bound.returned.states.items():
            for name in states:
                shifts = (first[name] + again[name]) / 2 - then[name]
                # Against the mean of two calls, the shift of an unchanged model has 3/2 of the variance of one call.
                variance = 3 / 2 * np.mean((first[name] - again[name]) ** 2) / 2 + self._tolerances[output] ** 2
                is_scattered = np.mean(shifts**2) > special.fdtri(count, count, level) * variance
                is_biased = count * shifts.mean() ** 2 > special.fdtri(1, count, level) * variance
                if is_scattered or is_biased:
                    return False
        return True

    def _different(self, difference: str) -> _Finding:
        note = (
            f"The {len(self._entries):,} earlier runs of {self._bound.label} in the journal were set aside: "
            f"{difference}. They are from another version of the model, and stay in the file."
        )
        return _Finding(DIFFERENT, note=note)


def _shapes(outputs: Outputs) -> dict[str, tuple[int, ...]]:
    return {name: getattr(value, "shape", ()) for name, value in outputs.items()}


def _least_margins(bound: BoundModel, calls: Sequence[Outputs | None]) -> dict[str, Array]:
    return bound.returned.least_margins(len(calls), blocks_of(calls))
