"""An input deck with placeholders, and how a number is written into one."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayes_tsm.errors import ProblemError, ResponseError, naming
from bayes_tsm.models.contract import LARGEST_SEED

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:\s]+)\s*(?::([^{}]*))?\}\}")
# Python's format specification, in the parts that matter here.
_FORMAT = re.compile(r"(?P<flags>(?:.?[<>=^])?[-+ ]?z?#?0?)(?P<width>\d*)(?P<rest>.*)", re.DOTALL)
_BEFORE_EXPONENT = re.compile(r"(?<=\d)(?=[eE][+-]\d)")
_LINE = re.compile(r"((?:\{\{[^{}]*\}\}|[^\r\n])*)(\r\n|\r|\n|\Z)")
_COUNTER, _ENTRY = "#", re.compile(r"(.+)\[(\d+)\]")
_LONGEST = 20  # characters; CalculiX drops the rest of a number without a word
_ALL_DIGITS = 17  # significant digits that tell any two floats apart
_FEWEST_DIGITS = 6  # significant digits; with fewer, a finite difference would not reach the solver


@dataclass(frozen=True)
class Template:
    """The text of the file `source`. Bytes that are not UTF-8, and line ends, pass through as they are."""

    source: Path
    text: str
    executable: bool

    @classmethod
    def read(cls, source: Path, seed_input: str | None) -> Template:
        text = source.read_bytes().decode(errors="surrogateescape")
        with naming(f"template {source}"):
            for name, specification in (found := _PLACEHOLDER.findall(text)):
                _check_format(name, specification, name == seed_input)
            if broken := re.search(r"\{\{.*", _PLACEHOLDER.sub("", text)):
                raise ProblemError(f"{broken[0][:40]!r} is no placeholder such as {{{{name}}}}")
            if not found:
                hint = "; save it as UTF-8, not UTF-16" if "\0" in text else ""
                raise ProblemError(f"it has no placeholder such as {{{{name}}}}{hint}")
        return cls(source, text, os.access(source, os.X_OK))

    @property
    def is_current(self) -> bool:
        return self.source.read_bytes().decode(errors="surrogateescape") == self.text

    @property
    def names(self) -> list[str]:
        return [_entry(name)[0] for name, _ in _PLACEHOLDER.findall(self.text) if name != _COUNTER]

    def filled(self, values: Mapping[str, Any]) -> bytes:
        """A field's values are written between spaces. A line that has {{#}}, or nothing but the field, is written
        once for each point.
        """

        def line(match: re.Match[str]) -> str:
            names = [name for name, _ in _PLACEHOLDER.findall(match[1])]
            counts = {len(values[name]) for name in names if np.ndim(values.get(name, 0))}
            if _COUNTER not in names and not (counts and _PLACEHOLDER.fullmatch(match[1].strip())):
                return _PLACEHOLDER.sub(partial(number, None), match[0])
            if len(counts) != 1:
                raise ResponseError(
                    f"cannot fill in {self.source.name}: a line with {{{{#}}}} needs fields of one size"
                )
            rows = (_PLACEHOLDER.sub(partial(number, point), match[1]) for point in range(counts.pop()))
            return (match[2] or "\n").join(rows) + match[2]

        def number(point: int | None, match: re.Match[str]) -> str:
            try:
                return " ".join(written(value, match[2] or "") for value in _picked(values, match[1], point))
            except ValueError as error:
                # No policy may skip this point: it is the tails that do not fit, and they decide the reliability.
                raise ResponseError(f"cannot fill in {match[0]} in {self.source.name}: {error}") from None

        return _LINE.sub(line, self.text).encode(errors="surrogateescape")


def _entry(name: str) -> tuple[str, int | None]:
    """From "E[3]"."""
    found = _ENTRY.fullmatch(name)
    return (found[1], int(found[2])) if found else (name, None)


def _picked(values: Mapping[str, Any], name: str, point: int | None) -> list[float]:
    if name == _COUNTER and point is not None:
        return [point + 1]
    if name not in values:
        name, point = _entry(name)
        if not np.ndim(values[name]) or point is None or point >= len(values[name]):
            raise ValueError(f"{name!r} has no such point; they are counted from 0")
    if not np.ndim(values[name]):
        return [values[name]]
    return values[name].tolist() if point is None else [float(values[name][point])]


def written(value: float, specification: str = "") -> str:
    """`value` in a Python format, or a ValueError where it would not reach the solver intact."""
    whole = float(value).is_integer()
    if not specification:
        text = _with_point(float(value), "")
        if whole and "e" not in text:
            return str(int(value))
        return text if len(text) <= _LONGEST else _shortened(value, "", _LONGEST)
    if specification.endswith("d"):
        if not whole:
            raise ValueError(f"{value!r} is no whole number")
        value = int(value)
    text = _with_point(value, specification)
    parts = _FORMAT.fullmatch(specification)
    assert parts is not None
    width = int(parts["width"] or 0)
    # A width that holds no number at all, as in 1.6e, is a habit from C and no field.
    if len(text) <= width or len(format(type(value)(1), specification)) > width:
        return text
    if not parts["rest"] and isinstance(value, float):
        return _shortened(value, specification, width)
    raise ValueError(f"{text.strip()} does not fit {width} columns; widen the field, or give it fewer decimals")


def _with_point(value: float, specification: str) -> str:
    """Python writes 1e-05 without a point. Nastran refuses that, and Fortran's E8.2 reads it as 1e-07."""
    text, parts = format(value, specification), _FORMAT.fullmatch(specification)
    assert parts is not None
    is_left_to_python = not parts["width"] and parts["rest"][-1:].isalpha()
    if is_left_to_python or "." in text or not _BEFORE_EXPONENT.search(text):
        return text
    width, bare = int(parts["width"] or 0), format(value, parts["flags"] + parts["rest"])
    point = "." if len(bare) + 1 == width else ".0"  # JSON and TOML need a digit after the point
    narrower = str(width - len(point)) if width > len(point) else ""
    return _BEFORE_EXPONENT.sub(point, format(value, parts["flags"] + narrower + parts["rest"]))


def _shortened(value: float, specification: str, width: int) -> str:
    for digits in range(_ALL_DIGITS, _FEWEST_DIGITS - 1, -1):
        if len(text := _with_point(value, f"{specification}.{digits}")) <= width:
            return text
    raise ValueError(f"{value!r} does not fit {width} columns with {_FEWEST_DIGITS} digits; give a format such as .3e")


def _check_format(name: str, specification: str, is_seed: bool) -> None:
    try:
        format(1 if specification.endswith("d") else 1.0, specification)
    except ValueError:
        raise ProblemError(f"{specification!r} is no format for the number {name!r}") from None
    if is_seed:
        try:
            intact = str(LARGEST_SEED) in written(LARGEST_SEED, specification)
        except ValueError:
            intact = False
        if not intact:
            raise ProblemError(f"the format {specification!r} cannot hold the seed {name!r}, an integer of ten digits")
