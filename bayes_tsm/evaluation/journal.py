"""Every true evaluation on disk as soon as it finishes: JSON Lines, described in docs/formats.md."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_tsm.errors import ProblemError, naming
from bayes_tsm.evaluation.blocks import Outputs
from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.identity import Identity, noted_digests, places_of
from bayes_tsm.evaluation.journal_lines import FORMAT, SAME, VERSION, Comparison, Contents, StoredModel, encoded
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.evaluation.model_calls import Call, Entry, ModelCalls
from bayes_tsm.evaluation.rounding import Point
from bayes_tsm.evaluation.seeds import Seeds, SeedStream
from bayes_tsm.models.model import Model
from bayes_tsm.numerics import Array


class Journal:
    """The journal in `file`, opened for `bound_models` and for the study with the fingerprint `study`.

    A run is deterministic, so resuming it is running it again with the journal answering what it can. The
    evaluations from before the study first appeared are its earlier runs; they are the same on every resume.

    Only calls of the models as they are today are given out. `evaluation.comparison` decides about the others.
    """

    def __init__(
        self,
        file: LockedFile,
        bound_models: Sequence[BoundModel],
        study: str,
        identities: Mapping[Model, Identity] | None = None,
    ) -> None:
        self._file, self.study = file, study
        self.identities = identities or {bound.model: Identity(bound) for bound in bound_models}
        self.read(bound_models)

    def read(self, bound_models: Sequence[BoundModel] | None = None) -> None:
        """Start over from what the file holds now; for `bound_models`, if the same models are now bound otherwise."""
        self._bound_models: list[BoundModel] = self._bound_models if bound_models is None else list(bound_models)
        self._passed: set[tuple[BoundModel, Call]] = set()
        self._repeats: Counter[tuple[BoundModel, Point]] = Counter()  # that this run has requested
        self._replayed_to = 0.0  # a line number; infinite once the run has left the journal
        with naming(f"journal {self._file.path}"):
            wanted = {name for bound in self._bound_models for name in bound.aliases}
            self._contents = contents = Contents(self._file, wanted)
            self._declared = len(contents.models)
            self._match()
        self._file.accept()
        if self._file.is_empty:
            self._file.append([{"format": FORMAT, "version": VERSION} | self._declaration()])
        self._taken = {line.seed for model in contents.models for line in model.lines if line.seed is not None}
        self._asked = len(contents.asked)
        self._numbers: dict[tuple[BoundModel, Call], int] = {}
        for number, (stored, line) in enumerate(contents.asked, 1):
            for bound, calls in self.calls.items():
                if calls.stored is stored and calls.may_answer(line):
                    self._numbers[bound, calls.call_of(line)] = number

    def _match(self) -> None:
        stored, begun = self._contents.models, self._contents.first_lines.get(self.study, math.inf)
        identities = {bound: self.identities[bound.model] for bound in self._bound_models}
        places = places_of(identities, stored, noted_digests(self._file.path))
        self.is_new_study = begun == math.inf
        self.calls: dict[BoundModel, ModelCalls] = {}
        for bound, identity in identities.items():
            index, revision = places.get(bound, (len(stored), None))
            if bound not in places:
                stored.append(StoredModel(bound.inputs, bound.outputs, set(bound.outputs)))
            if revision is None:
                revision = identity.revision_under_test(stored[index], self.study)
            if revision is None:
                revision = 1 + max([0, *stored[index].digests, *(line.revision for line in stored[index].lines)])
            self.calls[bound] = ModelCalls(bound, stored[index], revision, self.study, begun)
            bound.returned.forget()

    def _declaration(self) -> dict[str, Any]:
        """Of the models that the file does not list yet."""
        new, self._declared = self._contents.models[self._declared :], len(self._contents.models)
        return {"models": [{"inputs": model.inputs, "outputs": model.declared} for model in new]}

    def next_calls(self, bound: BoundModel, points: Array) -> list[Call]:
        """The calls that the run means by requesting `points` now."""
        rows = self.calls[bound].points.matched(list(map(tuple, points.tolist())))
        return [self._repeated(bound, point) if bound.model.noise == "random" else Call(point) for point in rows]

    def _repeated(self, bound: BoundModel, point: Point) -> Call:
        while True:
            call = Call(point, self.study, self._repeats[bound, point])
            self._repeats[bound, point] += 1
            if (bound, call) not in self._passed:  # that one is data already, and must not count twice
                return call

    def seeds(self, bound: BoundModel, calls: Sequence[Call], stream: SeedStream) -> Seeds:
        """A call keeps the seed that it has in the file. The others get seeds that are nowhere in it."""
        seeds = stream.draw(len(calls), self._taken)
        for row, call in enumerate(calls):
            seeds[row] = self.calls[bound].seeds.setdefault(call, int(seeds[row]))
        return seeds

    def look_up(self, bound: BoundModel, calls: Sequence[Call]) -> Iterator[Entry | None]:
        own = self.calls[bound]
        for call in calls:
            entry, line = own.next_entry(call), own.unclaimed.pop(call, 0)
            self._replayed_to = math.inf if entry is None else max(self._replayed_to, line)
            if entry is not None and entry.line.twin is not None:  # the run counts it from here on
                own.made_again.pop(Call(call.point, twin=entry.line.twin), None)
            yield entry

    def earlier(self, bound: BoundModel) -> list[Entry]:
        entries = self.calls[bound].earlier()
        self.calls[bound].points.claim(entry.point for entry in entries)
        return entries

    def passed_over(self, bound: BoundModel) -> list[Entry]:
        """Once: this study's own evaluations that its replay has gone past without asking for them.

        A corrected response, another machine or another release can take a resumed run along another path. The
        evaluations of the old path still count as data, from the same step on in every later replay.
        """
        own = self.calls[bound]
        passed = [call for call, line in own.unclaimed.items() if line < self._replayed_to]
        for call in passed:
            del own.unclaimed[call]
            self._passed.add((bound, call))
        own.points.claim(call.point for call in passed)
        return [own.entries[call] for call in passed if call in own.entries]

    def made_again(self, bound: BoundModel) -> list[Entry]:
        """After a run: the calls that this study made only to compare revisions, which the run has not counted."""
        return list(self.calls[bound].made_again.values())

    def notes(self, bound_models: Sequence[BoundModel]) -> list[str]:
        return [note for bound in bound_models for note in self.calls[bound].notes()]

    def _heading(self, study: str) -> list[dict[str, Any]]:
        """The lines that must come before any other of this `study`."""
        lines: list[dict[str, Any]] = []
        if self._contents.version < VERSION:  # an older release must stop here, and not mix the revisions
            lines.append({"version": VERSION})
            self._contents.version = VERSION
        if self._declared < len(self._contents.models):
            lines.append(self._declaration())
        if study != self._contents.study:
            lines.append({"study": study})
            self._contents.study = study
        return lines

    def _index(self, bound: BoundModel) -> int:
        return self._contents.models.index(self.calls[bound].stored)

    def _digests(self, bound: BoundModel) -> list[dict[str, Any]]:
        """A line with the model's digests, unless the file has these."""
        own, identity = self.calls[bound], self.identities[bound.model]
        identity.place = (self._index(bound), own.revision)
        record, records = identity.record(), own.stored.digests.setdefault(own.revision, [])
        if record in records:
            return []
        records.append(record)
        return [{"of": self._index(bound), "revision": own.revision, "digests": record}]

    def _write(self, bound: BoundModel, lines: Sequence[tuple[str, dict[str, Any]]]) -> None:
        """Each line comes with its study."""
        written: list[dict[str, Any]] = []
        for study, line in lines:
            written += self._heading(study)
            if self.identities[bound.model].place is None and line["revision"] == self.calls[bound].revision:
                written += self._digests(bound)
            written.append(line)
        self._file.append(written)

    def note_digests(self) -> None:
        """At the end of a run, however it ends. A model that counts or caches its calls has other digests by then."""
        for bound in self._bound_models:
            if self.identities[bound.model].place is not None and (lines := self._digests(bound)):
                self._file.append(lines)

    def note_comparison(self, bound: BoundModel, found: Comparison) -> None:
        keys = ("revision", "tested", "compared", "outcome", "mended", "note")
        self._write(bound, [(self.study, {"of": self._index(bound)} | {key: getattr(found, key) for key in keys})])

    def _line(self, bound: BoundModel, call: Call) -> dict[str, Any]:
        own, inputs = self.calls[bound], bound.given.split(np.array(call.point))
        line = {"model": self._index(bound), "revision": own.revision}
        details: dict[str, Any] = {"inputs": {name: part.tolist() for name, part in inputs.items()}}
        if call.repeat is not None:
            details["repeat"] = call.repeat
        if call.twin is not None:
            details["again"], details["attempt"] = call.twin
        if call in own.seeds:
            details["seed"] = own.seeds[call]
        return line | details

    def record(
        self,
        bound: BoundModel,
        calls: Sequence[Call],
        outputs: Sequence[Outputs | None],
        attempts: int = 1,
        failures: int = 0,
    ) -> None:
        """`outputs` are all that each call returned. `attempts` and the `failures` before the last are for each."""
        lines = [
            (call.study or self.study, self._line(bound, call) | _outcome(bound, own, attempts, failures))
            for call, own in zip(calls, outputs, strict=True)
        ]
        self._write(bound, lines)

    def number(self, bound: BoundModel, call: Call) -> int:
        """The number under which `call` was handed out to be run by hand; a new one the first time."""
        if (bound, call) not in self._numbers:
            self._numbers[bound, call] = self._asked = self._asked + 1
            self._write(bound, [(call.study or self.study, self._line(bound, call) | {"asked": self._asked})])
        return self._numbers[bound, call]

    def inputs(self, bound: BoundModel, call: Call) -> dict[str, Any]:
        """All that the model is to be given, with its seed."""
        seeds = None if bound.model.seed_input is None else np.array([self.calls[bound].seeds[call]])
        return bound.keywords(np.array([call.point]), True, seeds)

    def request(self, number: int) -> tuple[BoundModel, Call]:
        """What was handed out under this number."""
        if number > len(self._contents.asked):
            raise ProblemError(f"request {number} has not been asked for; there are {len(self._contents.asked)}")
        stored, line = self._contents.asked[number - 1]
        for bound, calls in sorted(self.calls.items(), key=lambda item: item[1].revision != line.revision):
            if calls.stored is stored:
                return bound, calls.call_of(line)
        raise ProblemError(
            f"request {number} is for {list(stored.declared)}, of a model that this problem does not have; "
            "tell it to a Study of the problem that asked for it"
        )

    def answer(self, number: int, outputs: Outputs | None) -> None:
        """Record what a request gave. Unless the model is known to be the same, it is of the revision that asked."""
        (bound, call), asked = self.request(number), self._contents.asked[number - 1][1]
        line = self._line(bound, call) | ({} if asked.seed is None else {"seed": asked.seed})
        if asked.twin is not None or self.calls[bound].outcome(asked.revision) != SAME:
            line["revision"] = asked.revision
        # A repeat stays with the study that asked for it, whichever study is told the answer.
        study = asked.study if asked.repeat is not None or asked.twin is not None else None
        failures = self.calls[bound].failed_attempts.get(call, 0)
        self._write(bound, [(study or self.study, line | _outcome(bound, outputs, failures + 1, failures))])


def _outcome(bound: BoundModel, outputs: Outputs | None, attempts: int, failures: int) -> dict[str, Any]:
    """The part of a line that says how a call ended."""
    if outputs is not None and bound.returned.is_good_call(bound.picked(outputs)):
        return {"outputs": encoded(outputs)} | ({"calls": attempts, "failures": failures} if attempts > 1 else {})
    failed: dict[str, Any] = {"outputs": None, "calls": attempts, "failures": failures + 1}
    if outputs is not None and any(np.isfinite(value).any() for value in outputs.values()):
        failed["returned"] = encoded(outputs)  # it may serve a problem that does not read what is not finite
    return failed
