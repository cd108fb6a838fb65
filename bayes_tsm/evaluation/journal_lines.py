"""What the lines of a journal say, before any problem has been matched to them. See docs/formats.md."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.blocks import Outputs
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.models.digests import UNREADABLE, Accepted
from bayes_tsm.numerics import Array

FORMAT, VERSION = "bayes_tsm.journal", 4
SAME, WITHIN_NOISE, DIFFERENT, UNTESTED = OUTCOMES = ("same", "within noise", "different", "untested")
Twin = tuple[int, int]  # the number of the line whose call is made again, and the attempt, from 1


@dataclass(frozen=True, slots=True)
class CallLine:
    """A call that was `asked` for, or else one that was made. `outputs` is None if it returned nothing of use."""

    number: int
    study: str | None
    revision: int
    inputs: Outputs
    repeat: int | None
    twin: Twin | None
    seed: int | None
    asked: bool
    outputs: Outputs | None = None
    calls: int = 1
    retried: int = 0  # attempts that failed before the last


@dataclass(frozen=True)
class Comparison:
    """What `revision` showed when it made some calls of the revisions `tested` again, and `compared` these outputs.

    It is `mended` if it ran where one of those had failed.
    """

    revision: int
    tested: tuple[int, ...]
    compared: tuple[str, ...]
    outcome: str
    mended: bool = False
    note: str = ""
    study: str | None = None
    number: int = 0


@dataclass(eq=False)
class StoredModel:
    """`outputs` are all that its lines name. `digests` holds each record of each revision.

    Revision 0 stands for the calls from before the journal recorded digests.
    """

    inputs: tuple[str, ...]
    declared: tuple[str, ...]
    outputs: set[str]
    lines: list[CallLine] = field(default_factory=list)
    digests: dict[int, list[Accepted]] = field(default_factory=dict)
    comparisons: list[Comparison] = field(default_factory=list)

    def is_unreadable(self, revision: int) -> bool:
        return any(UNREADABLE in record for record in self.digests.get(revision, ()))


class Contents:
    """Of the outputs that a line names, only the `wanted` ones are held in memory, or else its only one."""

    def __init__(self, file: LockedFile, wanted: Collection[str]) -> None:
        self.models: list[StoredModel] = []
        self.asked: list[tuple[StoredModel, CallLine]] = []
        self.version = VERSION  # that the lines have reached
        self.study: str | None = None  # of the last line
        self.first_lines: dict[str, int] = {}  # by study
        self._wanted = wanted
        self._made_again: set[tuple[StoredModel, int, Twin]] = set()
        for number, line in enumerate(file.lines(starts_with=json.dumps({"format": FORMAT})[:-1]), 1):
            try:
                self._take(line, number)
            except ProblemError:
                raise
            except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
                raise ProblemError(f"line {number} is damaged ({type(error).__name__}: {error})") from None

    def _take(self, line: dict[str, Any], number: int) -> None:
        if number == 1:
            if line.get("format") != FORMAT:
                raise ProblemError("it is not a bayes_tsm journal")
            self.version = _known_version(line)
            self._declare(line)
        elif "version" in line:
            self.version = _known_version(line)
        elif "study" in line:
            self.study = line["study"]
            self.first_lines.setdefault(line["study"], number)
        elif "models" in line:
            self._declare(line)
        elif "digests" in line:
            record = {name: _texts(digests) for name, digests in line["digests"].items()}
            self._model(line["of"]).digests.setdefault(_count(line["revision"]), []).append(record)
        elif "outcome" in line:
            self._model(line["of"]).comparisons.append(self._comparison(line, number))
        else:
            self._call(self._model(line["model"]), line, number)

    def _model(self, index: object) -> StoredModel:
        return self.models[_count(index)]

    def _declare(self, line: dict[str, Any]) -> None:
        for model in line["models"]:
            outputs = _texts(model["outputs"])
            self.models.append(StoredModel(_texts(model["inputs"]), outputs, set(outputs)))

    def _comparison(self, line: dict[str, Any], number: int) -> Comparison:
        if line["outcome"] not in OUTCOMES:
            raise ValueError(f"unknown outcome {line['outcome']!r}")
        return Comparison(
            revision=_count(line["revision"]),
            tested=tuple(map(_count, line["tested"])),
            compared=_texts(line["compared"]),
            outcome=line["outcome"],
            mended=bool(line["mended"]),
            note=str(line["note"]),
            study=self.study,
            number=number,
        )

    def _call(self, model: StoredModel, line: dict[str, Any], number: int) -> None:
        is_asked = "asked" in line
        has_failed = not is_asked and line["outputs"] is None
        call = CallLine(
            number=number,
            study=self.study,
            revision=_count(line.get("revision", 0)),
            inputs={name: _decoded(line["inputs"][name]) for name in model.inputs},
            repeat=_count(line["repeat"]) if "repeat" in line else None,
            twin=(_count(line["again"]), _count(line["attempt"])) if "again" in line else None,
            seed=_count(line["seed"]) if "seed" in line else None,
            asked=is_asked,
            outputs=None if is_asked else self._outputs(model, line),
            calls=_count(line.get("calls", 1)),
            retried=max(_count(line.get("failures", 0)) - has_failed, 0),
        )
        model.lines.append(call)
        if is_asked:
            self.asked.append((model, call))
        elif call.twin is not None:
            # A comparison must be made anew once a response that it may rest on has been corrected.
            if (model, call.revision, call.twin) in self._made_again:
                model.comparisons = [past for past in model.comparisons if past.revision != call.revision]
            self._made_again.add((model, call.revision, call.twin))

    def _outputs(self, model: StoredModel, line: dict[str, Any]) -> Outputs | None:
        outputs = line.get("returned") if line["outputs"] is None else line["outputs"]
        if outputs is None:
            return None
        if "revision" not in line:  # before version 4, every call gave the outputs of the header
            outputs = {name: outputs[name] for name in model.declared}
        model.outputs.update(outputs.keys())
        return {name: _decoded(v) for name, v in outputs.items() if name in self._wanted or len(outputs) == 1}


def encoded(values: Outputs) -> dict[str, Any]:
    """As numbers and lists. JSON has no numbers that are not finite, so those are text."""
    return {name: _encoded(np.asarray(value)) for name, value in values.items()}


def _encoded(array: Array) -> Any:
    if np.isfinite(array).all():
        return array.tolist()
    return [_encoded(part) for part in array] if array.ndim else str(float(array))


def _decoded(value: Any) -> Array | float:
    if not isinstance(value, list):
        return float(value)
    if not (array := np.array(value, dtype=float)).size:
        raise ValueError("an array is empty")
    return array


def _count(value: object) -> int:
    if type(value) is not int or value < 0:
        raise ValueError(f"{value!r:.40} is no count")
    return value


def _texts(values: object) -> tuple[str, ...]:
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise ValueError(f"{values!r:.40} is no list of names")
    return tuple(values)


def _known_version(line: Mapping[str, Any]) -> int:
    if line["version"] not in range(1, VERSION + 1):
        raise ProblemError(f"its format version is {line['version']!r}, not 1 to {VERSION}; upgrade bayes_tsm")
    return int(line["version"])
