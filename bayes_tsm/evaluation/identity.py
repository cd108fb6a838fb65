"""Which of a journal's models is each of a problem's, and which revision of it, by their digests and names."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.journal_lines import StoredModel
from bayes_tsm.models.digests import NAMED_FILE, SETTING, UNREADABLE, Accepted, Digests, accepted, changed, digests_of

_BY_HAND = "run by hand"  # the only digest of such a model; it holds the names that its responses go by
_BY_NAME = "{}"  # among those names, if it returns a dict


class Identity:
    """A model as it is during one run. `before` are its digests at the start, by default those of now.

    Nothing shows a change in a model that is run by hand, so it counts as the same while its responses keep a name.
    """

    def __init__(self, bound: BoundModel, in_study: bool = False, before: Digests | None = None) -> None:
        self._function, self._names, self._in_study = bound.model.function, _names(bound), in_study
        self.before = before or digests_of(self._function)
        self._is_by_hand = self._function is None
        self.is_unreadable = UNREADABLE in self.before
        self.goes_on = True
        """Whether a `Study` of a function that cannot be read stays with the revision for which it last asked."""
        self._note_key = bound.key
        self._written_by_model: set[str] = set()
        self.place: tuple[int, int] | None = None
        """Its number in the journal and its revision, once this run has written a line about it."""

    def record(self) -> Accepted:
        """The digests that it has had from the start of the run until now."""
        if self._is_by_hand:
            return {_BY_HAND: self._names}
        now: Digests = digests_of(self._function)
        if UNREADABLE in now or UNREADABLE in self.before:
            now = self.before
        return {name: own for name, own in accepted(self.before, now).items() if name not in self._written_by_model}

    def _matches(self, record: Accepted) -> bool:
        if self._is_by_hand:
            return bool(set(record.get(_BY_HAND, ())) & set(self._names))
        return not changed(record, self.before)

    def revision_in(self, stored: StoredModel, noted: Mapping[str, Accepted]) -> int | None:
        """The revision that it is known to be. `noted` are the digests that an old journal has in a file beside it."""
        for revision, records in sorted(stored.digests.items(), reverse=True):
            # A file that was edited during a run has no digest, since the calls of that run are of no one model.
            is_whole = all(digests for record in records for digests in record.values())
            if is_whole and any(map(self._matches, records)):
                return revision
        old = [line for line in stored.lines if line.revision == 0]
        if not old or 0 in stored.digests:
            return None
        if self._is_by_hand:
            was_told = any(line.asked for line in old) and not noted
            return 0 if was_told and set(stored.declared) & set(self._names) else None
        is_noted = self._note_key in noted and self._matches(noted[self._note_key])
        return 0 if is_noted and set(stored.declared) & set(self._names) else None

    def revision_under_test(self, stored: StoredModel, study: str) -> int | None:
        """The revision for which a `Study` has asked to repeat calls, if only the same digests have moved again.

        A counter or a scratch file changes with each call that the user makes, and the test would never end.
        A function that cannot be read may have changed at every ask, so the `Study` tests it only before it ends.
        """
        if self._in_study and self.is_unreadable:
            asked = {line.revision for line in stored.lines if line.asked and line.study == study}
            return max(asked) if asked and self.goes_on and stored.is_unreadable(max(asked)) else None
        if not self._in_study or self._is_by_hand or len(stored.digests) < 2:
            return None
        *_, previous, latest = sorted(stored.digests)
        is_asked = any(line.twin and line.revision == latest for line in stored.lines)
        if not is_asked or any(comparison.revision == latest for comparison in stored.comparisons):
            return None
        then, record = stored.digests[previous][-1], stored.digests[latest][-1]
        moved = changed(record, self.before)
        if not all(record.get(name) and then.get(name) != record[name] for name in moved):
            return None
        self._written_by_model = {name for name in moved if name.startswith(NAMED_FILE)}
        return latest


def _names(bound: BoundModel) -> tuple[str, ...]:
    return (*bound.outputs, _BY_NAME) if bound.named else bound.aliases


def noted_digests(journal: Path) -> dict[str, Accepted]:
    """From the file that the command line used to keep beside a journal. One that cannot be read proves nothing."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        note = json.loads(journal.with_name(f"{journal.name}.models").read_bytes())
        if (note["format"], note["version"]) == ("bayes_tsm.models", 1):
            return {
                model: {name: tuple(digests) for name, digests in record.items() if not name.startswith(SETTING)}
                for model, record in note["models"].items()
            }
    return {}


def places_of(
    identities: Mapping[BoundModel, Identity], stored: Sequence[StoredModel], noted: Mapping[str, Accepted]
) -> dict[BoundModel, tuple[int, int | None]]:
    """Each model's number in the journal, if it has one, with its revision if that is known.

    The inputs must be the same. Then digests decide, then the names of outputs, and then that no other choice is left.
    """
    pairs = [(b, index) for b in identities for index, model in enumerate(stored) if set(model.inputs) == set(b.inputs)]
    if stored and not pairs:
        held = "; ".join(f"{sorted(model.inputs)} -> {sorted(model.declared)}" for model in stored)
        needed = "; ".join(f"{sorted(bound.inputs)} -> {sorted(bound.outputs)}" for bound in identities)
        raise ProblemError(f"it holds other inputs or outputs ({held}) than this problem's ({needed})")
    known = {(bound, index): identities[bound].revision_in(stored[index], noted) for bound, index in pairs}
    shared = {(bound, index): len(stored[index].outputs & set(_names(bound))) for bound, index in pairs}
    places: dict[BoundModel, tuple[int, int | None]] = {b: own.place for b, own in identities.items() if own.place}

    def rank(pair: tuple[BoundModel, int]) -> tuple[bool, int]:
        return known[pair] is not None and pair[0].model.function is not None, shared[pair]

    for bound, index in sorted(pairs, key=rank, reverse=True):
        is_proved, is_named_alike = rank((bound, index))
        taken = [revision for other, revision in places.values() if other == index]
        # Two models may have been taken for revisions of one, and each keeps its own.
        is_free = not taken or (is_proved and known[bound, index] not in taken and None not in taken)
        if bound not in places and is_free and (is_proved or is_named_alike):
            places[bound] = (index, known[bound, index])
    used = {index for index, _ in places.values()}
    left = [(bound, index) for bound, index in pairs if bound not in places and index not in used and not bound.named]
    left = [(bound, index) for bound, index in left if len(stored[index].declared) == 1]
    for bound, index in left:
        if sum(other is bound or other_index == index for other, other_index in left) == 1:
            places[bound] = (index, known[bound, index])
    return places
