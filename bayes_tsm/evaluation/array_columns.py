"""A table in which some names stand for an array in every row: a response by node or step, or a field's values."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from bayes_tsm.errors import ProblemError, naming
from bayes_tsm.numerals import is_missing
from bayes_tsm.numerics import Array
from bayes_tsm.table_sources import TableSource, is_table, label_of, readings
from bayes_tsm.tables import Table

_TITLE_ROWS = 50  # in which a header is looked for
_INDEXED = re.compile(r"#?\s*(?P<title>(?P<name>.+?)(?P<index>(?:\[\d+(?:, ?\d+)*\])+)(?: *[\[(]\D.*)?)")
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|inf))"
_TOKEN = re.compile(rf"\[|\]|{_NUMBER}(?![^\s,;\]])|[^\s,;]")
_DEEPEST = 32  # axes; NumPy holds no more

Value = Array | float


class ArrayTable:
    """An array is a cell that holds one, a cell of text such as `[1.5, 2]`, or the columns `name[0]`, `name[1]`, ..."""

    def __init__(self, source: TableSource, wanted: Sequence[str]) -> None:
        self._held: dict[str, list[Value]] = {}
        self._indexed: dict[str, dict[tuple[int, ...], str]] = {}
        if is_table(source):
            with naming(label_of(source)):
                source, self._held = _without_arrays(source, wanted)
                self._indexed = _indexed_titles(source, wanted)
        self._table = Table(source, [title for name in wanted for title in self._titles(name)])
        self.label = self._table.label

    def _titles(self, name: str) -> list[str]:
        if name not in self._indexed:
            return [name]
        return [title for _, title in sorted(self._indexed[name].items())]

    def has(self, name: str) -> bool:
        return self._table.has(self._titles(name)[0])

    def gap(self, name: str, row: int) -> str:
        """Where a row lacks a number of this name, in words."""
        cells = [self._table.cells(title)[row] for title in self._titles(name)]
        cell = next((cell for cell in cells if is_missing(cell.content)), cells[0])
        if name in self._held:
            return f"{self.label}: {cell.where} lacks a number"
        return f"{self.label}: {cell.where}" + (f": {cell.text!r:.60} is not a number" if cell.text else " is empty")

    def columns(self, names: Sequence[str]) -> dict[str, list[Value]]:
        """A missing value is NaN."""
        found: dict[str, list[Value]] = {}
        for name in (name for name in names if name not in self._indexed):
            cells = self._table.cells(name)
            if any(cell.text.startswith("[") for cell in cells):
                with naming(self.label):
                    found[name] = [math.nan if is_missing(c.content) else parsed(c.text, c.where) for c in cells]
        titles = [title for name in names if name not in found for title in self._titles(name)]
        plain = self._table.columns(titles, may_be_missing=titles)
        for name in (name for name in names if name not in found):
            if name in self._held:
                found[name] = [self._held[name][int(place)] for place in plain[name]]
            elif name in self._indexed:
                shape = [len(set(axis)) for axis in zip(*self._indexed[name], strict=True)]
                found[name] = list(np.array([plain[title] for title in self._titles(name)]).T.reshape(-1, *shape))
            else:
                found[name] = list(plain[name])
        return found


def _without_arrays(source: Any, wanted: Sequence[str]) -> tuple[TableSource, dict[str, list[Value]]]:
    """With each row's place in its stead in a column of arrays, so that the rows can be found again."""
    if not isinstance(source, Mapping) and not hasattr(source, "columns"):
        return source, {}
    titles, held = list(source if isinstance(source, Mapping) else source.columns), {}
    places: dict[Any, Any] = {}
    for title in (title for title in titles if titles.count(title) == 1):
        column = source[title]
        cells = list(column.values() if isinstance(column, Mapping) else column if _is_array(column) else ())
        if any(map(_is_array, cells)):
            if title in wanted:
                held[title] = [_numbers(cell, f"row {row}, column {title!r}") for row, cell in enumerate(cells)]
            rows = list(range(len(cells))) if title in wanted else [""] * len(cells)
            places[title] = dict(zip(column, rows, strict=True)) if isinstance(column, Mapping) else rows
    if not places:
        return source, {}
    if hasattr(source, "reset_index") and any(source.index.names):  # the index of a DataFrame may hold a variable
        places |= {name: list(source.index.get_level_values(name)) for name in source.index.names if name}
    return {title: source[title] for title in titles} | places, held


def _is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))


def _numbers(cell: Any, where: str) -> Value:
    if cell is None:
        return math.nan
    with suppress(ValueError):
        array = np.ma.asanyarray(cell.detach().cpu() if torch.is_tensor(cell) else cell)
        if array.dtype.kind in "fiu" and array.size:
            return np.asarray(np.ma.filled(array.astype(float), np.nan))
    raise ProblemError(f"{where}: {cell!r:.60} is no array of numbers")


def _indexed_titles(source: TableSource, wanted: Sequence[str]) -> dict[str, dict[tuple[int, ...], str]]:
    """From the row that has the most of them. A lone `name [1]` is a name with its unit."""
    best: dict[str, dict[tuple[int, ...], str]] = {}
    for reading in readings(source):
        with suppress(ProblemError):  # the wrong delimiter can make a cell of the whole file
            for _, cells in itertools.islice(reading.rows(), _TITLE_ROWS):
                found: dict[str, dict[tuple[int, ...], str]] = {}
                for cell in cells:
                    match = _INDEXED.fullmatch(cell) if isinstance(cell, str) and len(cell) < 100 else None
                    if match and match["name"] in wanted and match["title"] not in wanted:
                        index = tuple(map(int, re.findall(r"\d+", match["index"])))
                        found.setdefault(match["name"], {})[index] = match["title"]
                found = {name: titles for name, titles in found.items() if len(titles) > 1}
                if sum(map(len, found.values())) > sum(map(len, best.values())):
                    best = found
    for name, titles in best.items():
        axes = [set(axis) for axis in zip(*titles, strict=False)]
        is_whole = len({len(index) for index in titles}) == 1 and math.prod(map(len, axes)) == len(titles)
        if not is_whole or any(min(axis) > 1 or max(axis) - min(axis) >= len(axis) for axis in axes):
            raise ProblemError(f"the columns of {name!r} must number every entry, from 0 or from 1, without a gap")
    return best


def parsed(text: str, where: str) -> Array:
    """An array as Python or NumPy prints it."""
    levels: list[list[Any]] = [[]]
    try:
        for token in _TOKEN.findall(text):
            if token == "[":
                levels.append([])
            elif token == "]":
                closed = levels.pop()
                levels[-1].append(closed)
            else:
                levels[-1].append(float(token))
            if len(levels) > _DEEPEST:
                raise ValueError
        ((nested,),) = levels
        # Commas between some numbers and spaces between others may be decimal commas.
        is_mixed = "," in text and re.search(r"[\d.](?:\s+|\s*;\s*)[-+.\d]", text)
        if (array := np.array(nested, dtype=float)).size and not is_mixed:
            return array
    except (ValueError, IndexError):
        pass
    hint = "; NumPy leaves out the middle of a long array, so write it as a list" if "..." in text else ""
    raise ProblemError(f"{where}: {text!r:.60} is no array of numbers{hint}")
