"""Reading a solver's results: a number comes back intact, or the run has failed."""

from __future__ import annotations

import os
import re
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayes_tsm.errors import ModelError, ProblemError, ResponseError
from bayes_tsm.models.contract import MARGIN_HINT

Reader = Callable[[Path], Any] | Mapping[str, tuple[str | os.PathLike[str], str]]

# Fortran writes 1.5D+02, and drops the letter for exponents of three digits. Nastran drops it for any, as in 1.5-3.
# Both then write a decimal point, which tells such a number from a date or a range of whole numbers.
_LETTERED = r"[eEdD][+-]?\d+"
_EXPONENT = rf"(?:{_LETTERED}|[+-]\d{{1,3}}(?!\.?\d))"
_NUMBER = re.compile(rf"[+-]?(?:(?:\d+\.\d*|\.\d+){_EXPONENT}?|\d+(?:{_LETTERED})?)")
_TOUCHING = r"[+-]\d(?=\d*\.\d*[+-]\d+(?!\.?\d))"  # an exponent that runs into the next field, as in 1.2345-32.3456-3
_SIGNED_OR_SCALED = re.compile(rf"(?<![\w.])(?!\d*\.?\d*(?![\w.+-])){_NUMBER.pattern}")
_FIELD = 32  # characters; no number is printed wider, so a longer line of nothing but asterisks is a ruler
_MOST_FIELDS = 12  # on one line of 132 columns; each costs a pass over the rest of the file
# What Fortran, C and Microsoft's C print in place of a number.
_NO_NUMBER = re.compile(
    rf"(?<!\*)(?!^\*{{{_FIELD + 1}}})\*{{2,}}"
    r"|[+-]?(?:1\.#\w+|(?<![a-z])(?:[qs]?nanq?(?:\(\w*\))?|inf(?:inity)?)(?![a-z]))",
    re.IGNORECASE | re.MULTILINE,
)
_BY_COLUMNS = re.compile(r"\((?:\?P<\w+>)?(?:\.|\\[Sd]|\[[^]]*\])\{\d+\}\)")  # a group such as (.{12})
_SIGN_LEFT_OUT = re.compile(r"(?:-|\[\\?[-+]\\?[-+]\])\??\((?!\?[^P])")  # -?( and the like ask for the magnitude


def checked_reader(outputs: Reader) -> Reader:
    if callable(outputs):
        return outputs
    if not isinstance(outputs, Mapping) or not outputs:
        raise ProblemError("outputs must be {name: (file, pattern)} or a function of the run's folder")
    for name, place in outputs.items():
        try:
            file, pattern = place
            Path(file)
            if re.compile(pattern, re.MULTILINE).groups != 1:
                raise ValueError("the pattern needs exactly one group, around the number")
        except (TypeError, ValueError, re.error) as error:
            raise ProblemError(f"output {name!r} must be (file, pattern): {error}") from None
    return dict(outputs)


def read_outputs(reader: Reader, folder: Path) -> Any:
    if callable(reader):
        responses = reader(folder)
    else:
        responses = {name: _from_file(folder / file, pattern) for name, (file, pattern) in reader.items()}
    for value in responses.values() if isinstance(responses, Mapping) else [responses]:
        _check_response(value)
    return responses


def _check_response(value: Any) -> None:
    torch = sys.modules.get("torch")  # where no one has imported it, there is no tensor
    try:
        numbers = np.ma.asanyarray(value.detach().cpu() if torch and torch.is_tensor(value) else value)
    except ValueError:
        numbers = np.ma.asanyarray(None)
    if numbers.dtype.kind not in "fiu":
        hint = {"b": f" {MARGIN_HINT}", "U": " Convert text with float()."}.get(numbers.dtype.kind, "")
        raise ResponseError(
            f"has an outputs function that gave {value!r:.60}; it must return a number, or a dict of numbers by "
            f"output, and raise an exception where the run has failed.{hint}"
        )
    # Only the limit states know whether some entries of an array may be left without a number.
    if not np.isfinite(np.ma.filled(numbers.astype(float), np.nan)).any():
        raise ModelError(f"an output is {value}")


def _from_file(path: Path, pattern: str) -> float:
    content = path.read_bytes()
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    return last_number(text.replace("\r\n", "\n"), pattern, path.name)


def last_number(text: str, pattern: str, file: str) -> float:
    """The group of the last match. `file` names the text in messages."""
    match = _last_match(re.compile(pattern, re.MULTILINE), text, 0)
    if match is None or match[1] is None:
        raise ModelError(f"nothing in {file} matches {pattern!r}")
    try:
        value = _value(match[1])
    except ValueError:
        raise ModelError(f"{pattern!r} finds {match[1][:_FIELD]!r} in {file}, which is no number") from None
    if whole := _cut_from(match):
        raise ModelError(f"{pattern!r} takes only {match[1].strip()!r} out of {whole!r} in {file}; use (\\S+)")
    if skipped := _skipped_over(match):
        raise ModelError(f"{pattern!r} passes over {skipped!r} in {file}, and takes the next number in its place")
    if line := _missed_line(match):
        raise ModelError(f"{pattern!r} finds an earlier value in {file}, but no number in the later line {line!r}")
    return value


def _last_match(pattern: re.Pattern[str], text: str, start: int) -> re.Match[str] | None:
    return next(iter(deque(pattern.finditer(text, start), maxlen=1)), None)


def _value(text: str) -> float:
    lettered = re.sub(r"(\.\d*)(?=[+-]\d+$)", r"\1e", text.strip())
    return float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", lettered))


def _cut_from(match: re.Match[str]) -> str | None:
    """The number as it is printed, if the group has only a part of it."""
    taken, pattern = match[1].strip(), match.re.pattern
    start = match.start(1) + match[1].index(taken)
    before, after = match.string[max(start - _FIELD, 0) : start], match.string[start + len(taken) :][:_FIELD]
    lacks_exponent = re.fullmatch(r"[+-]?\d*\.\d*", taken)
    if rest := re.match(rf"#\w+|{_EXPONENT if lacks_exponent else _LETTERED}", after):
        return taken + rest[0]
    if _BY_COLUMNS.search(pattern):  # fields may touch each other
        return None
    if lacks_exponent and (rest := re.match(_TOUCHING, after)):
        return taken + rest[0]
    # A hyphen that follows a word or another hyphen is no sign.
    sign = "" if _SIGN_LEFT_OUT.search(pattern) else r"(?:(?<![\w-])-)?"
    # The longest number comes first, since what looks like its exponent may be a neighbour.
    heads = (
        re.search(rf"{sign}(?<![\w.])\d*\.\d*[+-]\d*\Z", before),
        re.search(rf"{sign}(?:(?<![\w.])(?:\d+\.?\d*|\.\d*)(?:[eEdD][+-]?\d*)?)?\Z", before),
    )
    tails = (
        re.match(rf"[\d.]*\d{_EXPONENT}|\.{_EXPONENT}", after),
        re.match(rf"[\d.]*\d(?:{_LETTERED})?|", after),
    )
    for head in (*(found[0] for found in heads if found), ""):
        for tail in (found[0] for found in tails if found):
            if _NUMBER.fullmatch(printed := head + taken + tail):
                return printed if _value(printed) != _value(taken) else None
    return None


def _skipped_over(match: re.Match[str]) -> str | None:
    """As `stress\\D*` does with the asterisks of "stress = ****** at node 12"."""
    text = match.string
    for bad in _NO_NUMBER.finditer(text, match.start(), match.start(1)):
        if text[max(bad.start() - _FIELD, 0) : bad.start()].rstrip().endswith(("=", ":")):
            found = match.re.match(text[: bad.start()] + match[1] + text[bad.end() :], match.start())
            if found and found.start(1) == bad.start():
                return bad[0]
    return None


def _missed_line(match: re.Match[str]) -> str | None:
    """A later line that the pattern would match, had it held a number like the one that was found.

    A pattern for digits passes over asterisks and NaN, and one without a sign or an exponent over such numbers. It
    would then give the result of an earlier step.
    """
    text = match.string
    head, tail = text[: match.end(1)], text[match.end(1) :]
    labelled = any(map(str.isalpha, text[match.start() : match.start(1)] + text[match.end(1) : match.end()]))
    for later in _mended(tail, match[1].strip(), len(_NUMBER.findall(_line(match)))):
        found = None if later == tail else _last_match(match.re, head + later, match.start())
        if found is None or found.start(1) < match.end(1):
            continue
        # A pattern without a word matches nearly anywhere, so only a line of the same kind counts.
        if labelled or _words(_line(found)) == _words(_line(match)):
            return text.split("\n")[found.string.count("\n", 0, found.end(1) - 1)].strip()[: 3 * _FIELD]
    return None


def _mended(text: str, good: str, fields: int) -> Iterator[str]:
    """Versions of `text` with `good` in place of what a pattern may have missed, on lines of `fields` numbers."""
    yield (once := _NO_NUMBER.sub(good, text))
    yield _SIGNED_OR_SCALED.sub(good, once)
    # An overflow also fills the blanks in front of its number, and so runs into its neighbours.
    for count in range(1, min(fields, _MOST_FIELDS) + 1) if once != text else ():
        yield _NO_NUMBER.sub(f" {good}" * count, text)


def _line(match: re.Match[str]) -> str:
    return match.string[: match.end(1)].rpartition("\n")[2] + match.string[match.end(1) :].partition("\n")[0]


def _words(line: str) -> str:
    return "".join(_NUMBER.sub("", line).split())
