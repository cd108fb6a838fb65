"""The ways to cut a file, a DataFrame or a dict into rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import numbers
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from bayes_tsm.cells import MAX_BYTES, TOP_ROWS, Row, tidy
from bayes_tsm.checks import PathLike
from bayes_tsm.errors import ProblemError

INDEX = "(index)"  # the title of a DataFrame's index that has none
COMMENT = re.compile(r"(?:[#%!*$]+|//)\s*")
_DELIMITERS = "\t;|, "  # the likeliest first, should several fit; a comma is also a decimal mark
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # in output copied from a terminal
_WORD = re.compile(r""""([^"]*)"|((?:[^\s\[(]|[\[(][^\])]*[\])]|[\[(])+)""")  # a unit in brackets may hold spaces
_EXACT = 2**53  # a float holds every whole number below it


class Frame(Protocol):
    """Such as a pandas DataFrame."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, title: Any, /) -> Any: ...


TableSource = PathLike | Mapping[str, Any] | Frame


@dataclass(frozen=True)
class Reading:
    """One of a source's sheets, or its text cut at one delimiter.

    top: the first rows, where reading all of them would take long.
    is_guessed: whether the text is not valid in any encoding that it shows, so that letters may be wrong.
    index: the titles of the columns that are a DataFrame's index.
    """

    rows: Callable[[], Iterable[Row]]
    delimiter: str | None = None
    sheet: str | None = None
    top: list[Row] | None = None
    is_guessed: bool = False
    index: tuple[str, ...] = ()

    def first_rows(self) -> Iterable[Row]:
        return itertools.islice(self.rows(), TOP_ROWS) if self.top is None else self.top


def is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike | Mapping) or hasattr(source, "columns")


def label_of(source: TableSource) -> str:
    return f"table {source}" if isinstance(source, str | os.PathLike) else f"table ({type(source).__name__})"


def readings(source: TableSource, encoding: str | None = None) -> list[Reading]:
    if not isinstance(source, str | os.PathLike):
        refuse_encoding(encoding)
        return [_frame(source)]
    try:
        if Path(source).stat().st_size > MAX_BYTES:
            raise ProblemError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
        content = Path(source).read_bytes()
    except OSError as error:
        raise ProblemError(f"it cannot be read ({error.strerror})") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from bayes_tsm.workbooks import visible_sheets  # openpyxl is slow to import, and seldom needed

        refuse_encoding(encoding)
        return [Reading(sheet.rows, sheet=sheet.title, top=sheet.top) for sheet in visible_sheets(content)]
    text, is_guessed = _decoded(content, encoding)
    text = _COLOUR.sub("", text).rstrip("\x1a\0")
    return [Reading(partial(_text_rows, text, mark), mark, is_guessed=is_guessed) for mark in _DELIMITERS]


def refuse_encoding(encoding: str | None) -> None:
    if encoding is not None:
        raise ProblemError("encoding= has no effect, since only a text file has one; leave it out")


def _cell(value: object) -> str | float:
    value = value.item() if isinstance(value, np.generic) or getattr(value, "shape", None) == () else value  # type: ignore[attr-defined]
    if isinstance(value, int) and abs(value) >= _EXACT:  # a long part number keeps its digits
        return str(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else tidy(str(value))


def _frame(frame: Mapping[str, Any] | Frame) -> Reading:
    """The header is row -1, so that the rows are numbered by position."""
    titles = list(frame if isinstance(frame, Mapping) else frame.columns)
    if len(set(titles)) < len(titles):
        raise ProblemError(f"it has two columns called {max(titles, key=titles.count)!r}")
    columns = {}
    for title in titles:
        column = frame[title]
        if isinstance(column, str | bytes) or not isinstance(column, Iterable) or getattr(column, "ndim", 1) != 1:
            raise ProblemError(f"column {title!r} must be a list of values, not {column!r:.40}")
        if isinstance(column, Mapping) and list(column) != list(frame[titles[0]]):
            raise ProblemError(f"column {title!r} has other row keys than column {titles[0]!r}")
        # Two levels of titles are a name and its unit.
        name = f"{title[0]} [{title[1]}]" if isinstance(title, tuple) and len(title) == 2 else str(title)
        values = column.values() if isinstance(column, Mapping) else column
        columns[name] = [np.nan if value is np.ma.masked else _cell(value) for value in values]
    if len(set(map(len, columns.values()))) > 1:
        lengths = ", ".join(f"{name!r} has {len(cells)}" for name, cells in columns.items())
        raise ProblemError(f"its columns differ in length: {lengths}")
    index = _index(frame)
    columns |= {title: cells for title, cells in index.items() if title not in columns}
    rows: list[Row] = [(-1, list(map(tidy, columns))), *enumerate(map(list, zip(*columns.values(), strict=True)))]
    return Reading(rows.copy, index=tuple(map(tidy, index)))


def _index(frame: object) -> dict[str, list[str | float]]:
    """The levels of pandas' index. It may hold a variable or labels, unless it is the range that pandas made up."""
    index = getattr(frame, "index", None)
    if index is None or (type(index).__name__ == "RangeIndex" and index.name is None):
        return {}
    return {
        str(name or INDEX + "'" * level): [_cell(value) for value in index.get_level_values(level)]
        for level, name in enumerate(index.names)
    }


def _decoded(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its letters are a guess. A byte-order mark counts for more than `encoding`."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return _strictly(content, "utf-32"), False
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return _strictly(content, "utf-16"), False
    is_marked = content.startswith(codecs.BOM_UTF8)
    if encoding is not None:
        return _strictly(content, "utf-8" if is_marked else encoding).removeprefix("\ufeff"), False
    if content[:200].count(0) > len(content[:200]) / 4:
        is_little_endian = content[1:200:2].count(0) > content[:200:2].count(0)
        return _strictly(content, "utf-16-le" if is_little_endian else "utf-16-be"), False
    with suppress(UnicodeError):
        return content.decode("utf-8-sig"), False
    # Numbers are ASCII in every code page, so a wrong guess can spoil only titles and labels.
    if is_marked:
        return content.decode("utf-8-sig", errors="replace"), True
    with suppress(UnicodeError):
        return content.decode("cp1252"), True
    return content.decode("latin-1"), True


def _strictly(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ProblemError(f"it is not valid {encoding} text, in line {line}; check its encoding") from None
    except (LookupError, TypeError, ValueError):
        raise ProblemError(f"encoding must be a name such as 'utf-8', 'cp1251' or 'gbk', not {encoding!r}") from None


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline="")
    rows = map(_words, lines) if delimiter == " " else csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    numbering = itertools.count(1)
    try:
        for row, number in zip(rows, numbering, strict=False):
            yield number, [tidy(cell) for cell in row]
    except csv.Error as error:
        raise ProblemError(f"row {next(numbering)} cannot be read ({error})") from None


def _words(line: str) -> list[str]:
    """A comment mark stays with the first word, and a unit in brackets with the name before it."""
    words: list[str] = []
    for quoted, plain in _WORD.findall(line):
        is_unit = plain.startswith(("[", "(")) and bool(words) and words[-1][-1:].isalnum()
        if (len(words) == 1 and COMMENT.fullmatch(words[0])) or (is_unit and any(map(str.isalpha, words[-1]))):
            words[-1] += f" {quoted or plain}"
        else:
            words.append(quoted or plain)
    return words
