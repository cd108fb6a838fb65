"""Which of a journal's calls hold for one model as it is today, and what each is to the study at hand."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.blocks import Outputs
from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.journal_lines import DIFFERENT, SAME, WITHIN_NOISE, CallLine, Comparison, StoredModel, Twin
from bayes_tsm.evaluation.rounding import Point, StoredPoints
from bayes_tsm.models.model import tolerates_failure


class Call(NamedTuple):
    """What a line is about. A later line for the same call corrects an earlier one.

    The point alone tells calls apart, unless the model is "random". Then each is the `repeat`-th of its `study` there.
    A call that is made again, to compare two revisions of a model, names its `twin`.
    """

    point: Point
    study: str | None = None
    repeat: int | None = None
    twin: Twin | None = None


@dataclass(frozen=True, slots=True)
class Entry:
    """A call that was made. `outputs` are those that the problem reads, and None if it failed."""

    point: Point
    outputs: Outputs | None
    line: CallLine

    @property
    def failed(self) -> bool:
        return self.outputs is None

    @property
    def calls(self) -> int:
        return self.line.calls

    @property
    def failures(self) -> int:
        return self.line.retried + self.failed


class ModelCalls:
    """The lines of `stored`, for `bound` in its `revision` and for the `study` whose first line is number `begun`.

    A call of another revision holds only once a comparison has found the two alike.
    """

    def __init__(self, bound: BoundModel, stored: StoredModel, revision: int, study: str, begun: float) -> None:
        self._bound, self.stored, self.revision, self._study, self._begun = bound, stored, revision, study, begun
        self.entries: dict[Call, Entry] = {}
        self.seeds: dict[Call, int] = {}
        self.unclaimed: dict[Call, int] = {}  # the study's own calls, with the line that first gave them
        self.made_again: dict[Call, Entry] = {}  # by this study and revision, and so far not asked for otherwise
        self.lacking: dict[str, int] = {}  # the number of calls without each output
        self.failed_attempts: dict[Call, int] = {}  # so far, for a call that is told by hand
        self._turns: dict[Call, deque[Entry]] = {}  # the study's own calls, once for each time that it made them
        self._earlier: dict[Call, None] = {}  # their responses are in `entries`, where a correction lands
        self._mended: set[int] = set()  # the lines of failed calls that today's model may well run
        self._only_data: dict[tuple[int, Call], Entry] = {}
        self._by_revision: dict[int, dict[Call, Entry]] = {}
        self._last_own = {
            line.revision: line.number for line in stored.lines if line.study == study and _is_paid_call(line)
        }
        self._standing = {other: self._comparison_of(other) for other in {line.revision for line in stored.lines}}
        asked, by_hand = [], set()
        for line in stored.lines:
            call = self.call_of(line)
            if line.asked and self.may_answer(line):
                asked.append(call.point)
                by_hand.add(call)
                self._keep_seed(call, line)
            elif not line.asked:
                self._take(call, line)
        self._use_calls_made_again()
        for call in by_hand:  # there, a second line corrects the first
            self._turns.pop(call, None)
        self.points = StoredPoints([*(call.point for call in self.entries), *asked])

    def next_entry(self, call: Call) -> Entry | None:
        """A run may ask for one point twice, and each time may have taken another number of attempts."""
        entry, turns = self.entries.get(call), self._turns.get(call)
        if entry is None or not turns or len(turns) == 1:
            return entry
        turn = turns.popleft()
        return replace(entry, line=replace(entry.line, calls=turn.line.calls, retried=turn.line.retried))

    def call_of(self, line: CallLine) -> Call:
        point: list[float] = []
        for name, size in (self._bound.given.sizes or {}).items():
            value = line.inputs[name]
            if getattr(value, "shape", ()) != (() if size is None else (size,)):
                raise ProblemError(f"line {line.number} is of a field with other points than this problem's")
            point += value.tolist() if isinstance(value, np.ndarray) else [value]
        if not all(map(math.isfinite, point)):
            raise ProblemError(f"line {line.number} is damaged (an input is not finite)")
        return Call(tuple(point), None if line.repeat is None else line.study, line.repeat, line.twin)

    def _comparison_of(self, other: int) -> Comparison | None:
        """The one that decides for this study. A difference counts whichever study or revision found it."""
        for past in self.stored.comparisons:
            pairs = {(past.revision, tested) for tested in past.tested}
            if past.outcome == DIFFERENT and pairs & {(self.revision, other), (other, self.revision)}:
                return past
        made = [
            past
            for past in self.stored.comparisons
            if past.revision == self.revision and other in past.tested and {*past.compared} >= {*self._bound.outputs}
        ]
        if own := [past for past in made if past.study == self._study and past.number > self._last_own.get(other, 0)]:
            return own[-1]
        if other in self._last_own:  # another study's repeats lie elsewhere, and cannot vouch for this one's result
            return None
        return next((past for past in made if past.outcome in (SAME, WITHIN_NOISE)), None)

    def outcome(self, revision: int) -> str | None:
        if revision == self.revision:
            return SAME
        comparison = self._standing.get(revision)
        return None if comparison is None else comparison.outcome

    def may_answer(self, asked: CallLine) -> bool:
        """Whether the answer to a request may yet count for today's revision."""
        if asked.twin is not None:
            return asked.revision == self.revision
        return self.outcome(asked.revision) in (SAME, None)

    def _keep_seed(self, call: Call, line: CallLine) -> None:
        if line.seed is not None:
            self.seeds[call] = line.seed

    def _entry(self, call: Call, line: CallLine) -> Entry | None:
        """None if the call lacks an output that is wanted now."""
        if line.outputs is None:
            return Entry(call.point, None, line)
        outputs = self._bound.picked(line.outputs)
        if lacking := [name for name in self._bound.outputs if name not in outputs]:
            for name in lacking:
                self.lacking[name] = self.lacking.get(name, 0) + 1
            return None
        return Entry(call.point, outputs if self._bound.returned.is_good_call(outputs) else None, line)

    def _take(self, call: Call, line: CallLine) -> None:
        if (entry := self._entry(call, line)) is None:
            return
        outcome, comparison = self.outcome(line.revision), self._standing[line.revision]
        is_mended = comparison is not None and comparison.mended and line.revision != self.revision
        is_void = entry.failed and (is_mended or not tolerates_failure(self._bound.model))
        if entry.failed and is_mended:
            self._mended.add(line.number)
        own = self._by_revision.setdefault(line.revision, {})
        _put(own, call, entry, is_void)
        if line.twin is not None:
            if line.revision == self.revision:
                self._keep_seed(call, line)
                _put(self.entries, call, entry, is_void)
        elif outcome == SAME:
            self._keep_seed(call, line)
            _put(self.entries, call, entry, is_void)
            self.failed_attempts[call] = entry.failures if is_void else entry.line.retried
            if is_void:
                self._earlier.pop(call, None)
            elif line.number < self._begun:
                self._earlier[call] = None
            elif line.study == self._study and call not in self._earlier:
                self.unclaimed.setdefault(call, line.number)
                self._turns.setdefault(call, deque()).append(entry)
        elif outcome == WITHIN_NOISE and comparison is not None and line.number < comparison.number and not is_void:
            self._only_data[line.revision, call] = entry

    def _use_calls_made_again(self) -> None:
        again = {call: entry for call, entry in self.entries.items() if call.twin is not None}
        if all(entry.failed for entry in again.values()):  # the solver may have been down, so they are tried anew
            for call in again:
                del self.entries[call]
        else:
            self.made_again = {call: entry for call, entry in again.items() if entry.line.study == self._study}
        if self._bound.model.noise == "random":
            return
        # Where their twins were set aside, they are the calls of today's model at those points.
        for revision, entries in self._by_revision.items():
            for call, entry in entries.items() if self.outcome(revision) == SAME else ():
                if call.twin is not None and not entry.failed and Call(call.point) not in self.entries:
                    self.entries[Call(call.point)] = entry
                    first = call.twin[0] if call.twin[0] in self._mended else entry.line.number
                    if first < self._begun:
                        self._earlier[Call(call.point)] = None

    def earlier(self) -> list[Entry]:
        return [*self._only_data.values(), *(self.entries[call] for call in self._earlier)]

    def untested(self, trusts_other_studies: bool) -> list[tuple[int, ...]]:
        """The revisions whose calls this study could use after a comparison, the latest first.

        Those that an earlier comparison found alike are in one group.
        """
        left = []
        for revision in sorted(self._by_revision, reverse=True):
            lines = [entry.line for entry in self.calls_of([revision])]
            is_of_use = any(line.study == self._study or line.number < self._begun for line in lines)
            comparison = self._standing[revision]
            is_settled = comparison is not None and (
                trusts_other_studies or comparison.study == self._study or comparison.outcome == DIFFERENT
            )
            if revision != self.revision and is_of_use and not is_settled:
                left.append(revision)
        groups = []
        while left:
            groups.append(tuple(revision for revision in left if revision in self._alike(left[0])))
            left = [revision for revision in left if revision not in groups[-1]]
        return groups

    def _alike(self, revision: int) -> set[int]:
        """Itself, and those that it was found to agree with."""
        found = [past for past in self.stored.comparisons if past.revision == revision]
        alike = {other for past in found if past.outcome in (SAME, WITHIN_NOISE) for other in past.tested}
        return {revision} | alike - {other for past in found if past.outcome == DIFFERENT for other in past.tested}

    def calls_of(self, revisions: Collection[int]) -> list[Entry]:
        """In the order in which they were made, without those that were made again."""
        entries = (entry for revision in revisions for entry in self._by_revision[revision].values())
        return sorted((entry for entry in entries if entry.line.twin is None), key=lambda entry: entry.line.number)

    def as_last_run(self) -> list[Entry]:
        """Every call that held for the run which has just ended, in order.

        That run may have left digests that no revision is known by, and then its own revision is the latest.
        """
        known = self.stored.digests.keys() | self._by_revision.keys()
        last = self.revision if self.revision in known else max(known, default=0)
        entries = (entry for other in self._alike(last) for entry in self._by_revision.get(other, {}).values())
        return sorted(entries, key=lambda entry: entry.line.number)

    def notes(self) -> Sequence[str]:
        """What this study's comparisons found."""
        own = [past for past in self.stored.comparisons if (past.revision, past.study) == (self.revision, self._study)]
        return [past.note for past in own if past.note]


def _is_paid_call(line: CallLine) -> bool:
    return not line.asked and line.twin is None


def _put(entries: dict[Call, Entry], call: Call, entry: Entry, is_void: bool) -> None:
    if is_void:
        entries.pop(call, None)
    else:
        entries[call] = entry
