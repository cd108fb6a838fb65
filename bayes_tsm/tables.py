"""Columns of numbers from tables as people, spreadsheets and solvers write them."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from bayes_tsm.cells import MAX_ROWS, Row, Uncalculated, Unread
from bayes_tsm.errors import ProblemError, naming, suggestion
from bayes_tsm.labels import Column, label_column
from bayes_tsm.numerals import Cell, is_missing, numbers, rough_number
from bayes_tsm.stray_rows import StrayRows
from bayes_tsm.summaries import summary_rows
from bayes_tsm.table_sources import COMMENT, Reading, TableSource, is_table, label_of, readings
from bayes_tsm.text import some_of
from bayes_tsm.titles import Header, is_unit

_DATA_WITHIN = 3  # filled rows below a header; units and a rule may come first
_RULE = re.compile(r"[-=_+:| \u2013]*|```\w*")  # also a row of dashes for units, and Markdown's fence
_NO_UNIT = ("", "-", "\u2013", "1")
_NAMED_ROWS = 8  # in one warning
_GUESSED = "its encoding is not UTF-8, so letters beyond ASCII are a guess"


class _Option(NamedTuple):
    rank: tuple[int, ...]
    reading: Reading
    row: int
    header: Header


class Table:
    """The table whose header names the most of `wanted`, without units, comments and summaries.

    Rows of a file are numbered as in a spreadsheet, and those of a DataFrame or dict by position.
    """

    def __init__(
        self, source: TableSource, wanted: Sequence[str], has_summaries: bool = True, encoding: str | None = None
    ) -> None:
        if not is_table(source):
            raise ProblemError(f"a table must be a path, a DataFrame or a dict of columns, not {source!r:.80}")
        self.label = label_of(source)
        with naming(self.label):
            _, reading, number, self._header = _best_header(readings(source, encoding), wanted)
            self._delimiter, self._is_guessed, self._index = reading.delimiter, reading.is_guessed, reading.index
            self._heading = "the header" if number < 0 else f"row {number}"
            self._places = sorted({place for name in wanted for place in self._header.candidates(name)})
            filled = (row for row in reading.rows() if row[0] > number and self._is_filled(row[1]))
            rows = list(itertools.islice(filled, MAX_ROWS + 1))
            if len(rows) > MAX_ROWS:
                raise ProblemError(f"it has more than the limit of {MAX_ROWS:,} rows")
            rows = self._without_remarks(rows)
            self._rows = self._without_summaries(rows) if has_summaries else rows
            if not self._rows:
                raise ProblemError(f"there is nothing below the header{f' in row {number}' * (number > 0)}")
            for row in self._rows:
                self._check_width(*row)

    def _used(self, cells: list[str | float]) -> list[str | float]:
        return [cells[place] if place < len(cells) else "" for place in self._places]

    def _is_filled(self, cells: list[str | float]) -> bool:
        """Formulas are often copied down past the last row of data, in columns that are not used."""
        if any(cell != "" and not isinstance(cell, Uncalculated) for cell in cells):
            return True
        return any(cell != "" for cell in self._used(cells))

    def _has_number(self, cells: list[str | float]) -> bool:
        return any(not math.isnan(rough_number(cell)) for cell in self._used(cells))

    def _without_remarks(self, rows: list[Row]) -> list[Row]:
        """Rules, comments, units below the header, repeats of both, and notes at the foot."""
        rows = [row for row in rows if not all(_RULE.fullmatch(str(cell)) for cell in row[1])]
        repeats = [self._header.titles, *(cells for _, cells in rows[:1] if self._holds_units(cells))]
        rows = [row for row in rows if row[1] not in repeats]
        marked = {number for number, cells in rows if _is_comment(cells[0])}
        if 0 in self._places or len(marked) < len(rows):  # or else they are labels, such as #1
            marked -= {n for n, cells in rows if 0 not in self._places and self._is_marked_label(cells)}
            rows = [row for row in rows if row[0] not in marked]
        while len(rows) > 1 and self._is_note(rows[-1][1]):
            rows.pop()
        return rows

    def _is_marked_label(self, cells: list[str | float]) -> bool:
        """A measurement called #3, or flagged with a star; only #, % and // strike a row of numbers out."""
        return bool(re.match(r"#\d|[*!$]", str(cells[0]))) and self._has_number(cells)

    def _holds_units(self, cells: list[str | float]) -> bool:
        texts = [
            re.sub(rf"^{COMMENT.pattern}(?=\S)", "", cell) if isinstance(cell, str) else f"{cell:g}" for cell in cells
        ]
        if any(text not in _NO_UNIT and not math.isnan(rough_number(text)) for text in texts):
            return False
        used = texts if self._delimiter == " " else self._used([*texts])
        return any(is_unit(str(text)) for text in used)

    def _is_note(self, cells: list[str | float]) -> bool:
        """Such as "Source: lab 3". A lone word may be a measurement gone wrong, and a number a measurement's label."""
        text = " ".join(map(str, cells)).strip()
        alone = self._delimiter == " " or all(cell == "" for cell in cells[1:])
        return alone and len(re.findall(r"[^\W\d]{2,}", text)) > 1 and not self._has_number(self._padded(cells))

    def _padded(self, cells: list[str | float]) -> list[str | float]:
        """As long as the header. Between spaces, a label of two words or of none moves the start of a row."""
        extra = len(cells) - len(self._header.titles)
        if self._delimiter != " ":
            return [*cells, *[""] * -extra][: len(self._header.titles)]
        return [" ".join(map(str, cells[: extra + 1])), *cells[extra + 1 :]] if extra > 0 else [*[""] * -extra, *cells]

    def _without_summaries(self, rows: list[Row]) -> list[Row]:
        padded = [(number, self._padded(cells)) for number, cells in rows]
        found = summary_rows(padded, self._places) if rows else {}
        strays = StrayRows(padded, self._places, found)
        self._warn("left out as summaries, not measurements", rows, found)
        self._warn("left out as stated values, not measurements", rows, strays.stated, "number a row to keep it")
        self._warn("counted as measurements, but perhaps none", rows, strays.doubt, "number such a row, or remove it")
        return [row for place, row in enumerate(rows) if place not in found and place not in strays.stated]

    def _warn(self, what: str, rows: list[Row], reasons: dict[int, str], remedy: str = "") -> None:
        if reasons:
            named = some_of([f"row {rows[place][0]} ({why})" for place, why in sorted(reasons.items())], _NAMED_ROWS)
            warnings.warn(f"{self.label}: {what}: {named}{f'; {remedy}' if remedy else ''}", stacklevel=4)

    def _check_width(self, number: int, cells: list[str | float]) -> None:
        titles = self._header.titles
        if self._delimiter == " " and len(cells) != len(titles):
            raise ProblemError(
                f"row {number} has {len(cells)} cells between spaces and the header {len(titles)}, so the columns "
                "cannot be told; quote names that hold a space, and write NaN for a missing value"
            )
        width = max(place for place, title in enumerate(titles, 1) if title)
        if self._delimiter and any(cell != "" for cell in cells[width:]):
            raise ProblemError(f"row {number} has more cells than the header; is a decimal comma unquoted?")

    def _place(self, name: str) -> int | None:
        with naming(f"{self.label}: {self._heading}"):
            return self._header.place(name)

    def has(self, name: str) -> bool:
        return self._place(name) is not None

    def cells(self, name: str) -> list[Cell]:
        place = self._place(name)
        if place is None:
            hint = suggestion(name, filter(None, self._header.titles)) + _encoding_hint(self._is_guessed, [name])
            raise ProblemError(f"{self.label}: {self._heading} has no column {name!r}; {hint}")
        found = [Cell(number, name, cells[place] if place < len(cells) else "") for number, cells in self._rows]
        self._refuse_unread(found)
        return found

    def _refuse_unread(self, cells: Iterable[Cell]) -> None:
        for cell in cells:
            if isinstance(cell.content, Unread):
                raise ProblemError(f"{self.label}: {cell.where} {cell.content.why}")

    def labels(self, name: str | None = None) -> tuple[str, ...]:
        """Of the rows, as they are written: the column `name`, or else the one that names them, or their places."""
        column = self._label_column() if name is None else Column(name, [cell.content for cell in self.cells(name)])
        if column is None:
            return tuple(map(str, range(len(self._rows))))
        cells = [Cell(number, column.title, text) for (number, _), text in zip(self._rows, column.texts, strict=True)]
        self._refuse_unread(cells)
        if blank := next((cell for cell in cells if not cell.text), None):
            raise ProblemError(f"{self.label}: {blank.where} has no label; fill it in, or use label=")
        if self._is_guessed and (odd := next((cell for cell in cells if not cell.text.isascii()), None)):
            warnings.warn(
                f"{self.label}: {_GUESSED}: {odd.where} is read as {odd.text!r}; save the file as UTF-8, or give "
                "encoding=, such as 'cp1252', 'cp1251' or 'gbk'",
                stacklevel=3,
            )
        return column.texts

    def _label_column(self) -> Column | None:
        columns = zip(*(self._padded(cells) for _, cells in self._rows), strict=True)
        found = [
            Column(name, cells, has_unit=name != title, is_index=title in self._index)
            for title, name, cells in zip(self._header.titles, self._header.names, columns, strict=True)
            if any(cell != "" for cell in cells)
        ]
        with naming(self.label):
            return label_column(found)

    def columns(self, names: Sequence[str], may_be_missing: Collection[str] = ()) -> dict[str, list[float]]:
        """Read together, so that one column's decimal mark can settle another's. A missing value is NaN."""
        cells = [cell for name in names for cell in self.cells(name)]
        missing = [cell.column in may_be_missing and is_missing(cell.content) for cell in cells]
        with naming(self.label):
            given = [cell for cell, absent in zip(cells, missing, strict=True) if not absent]
            found = iter(numbers(given, self._delimiter if len(self._header.titles) > 1 else None))
        values = (math.nan if absent else next(found) for absent in missing)
        return {name: list(itertools.islice(values, len(self._rows))) for name in names}


def column_names(source: TableSource, encoding: str | None = None) -> list[str]:
    """Without their units, of the header that has the most numbers right below it."""
    found: list[str] = []
    best = (0, False)
    with naming(label_of(source)):
        for reading in readings(source, encoding):
            rows = _first_rows(reading)
            for position, (_, cells) in enumerate(rows):
                below = [row for _, row in rows[position + 1 : position + 1 + _DATA_WITHIN]]
                names = [
                    name
                    for place, name in enumerate(Header(cells, ()).names)
                    if name and math.isnan(rough_number(cells[place]))
                    if any(place < len(row) and not math.isnan(rough_number(row[place])) for row in below)
                ]
                is_whole = reading.delimiter != " " or all(len(row) == len(cells) for row in below[-1:])
                # An uncut line such as ",2" looks like a number too.
                rank = (len(names), len(cells) > 1 and reading.delimiter != " ")
                if is_whole and rank > best:
                    found, best = names, rank
        if not found:
            raise ProblemError("it has no column of numbers under a title")
    return found


def _first_rows(reading: Reading) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(ProblemError):  # the wrong delimiter can make a cell of the whole file
        rows.extend(row for row in reading.first_rows() if any(row[1]))
    return rows


def _encoding_hint(is_guessed: bool, names: Sequence[str]) -> str:
    return f" ({_GUESSED}; save it as UTF-8)" if is_guessed and not all(map(str.isascii, names)) else ""


def _is_comment(cell: str | float) -> bool:
    return isinstance(cell, str) and bool(COMMENT.match(cell)) and (not is_missing(cell) or cell == "#")


def _best_header(all_readings: Sequence[Reading], wanted: Sequence[str]) -> _Option:
    options = [option for order, reading in enumerate(all_readings) for option in _options(reading, order, wanted)]
    if not options:
        raise ProblemError("it is empty")
    best = max(options, key=lambda option: option.rank)
    if not best.rank[0]:
        titles = ", ".join(best.header.titles)[:200]
        hint = _encoding_hint(best.reading.is_guessed, wanted)
        raise ProblemError(f"no header names any of {', '.join(wanted)}; row {max(best.row, 0)} has: {titles}{hint}")
    if len(sheets := {str(option.reading.sheet) for option in options if option.rank[:3] == best.rank[:3]}) > 1:
        raise ProblemError(f"the sheets {', '.join(map(repr, sorted(sheets)))} all fit; keep one, or pass a DataFrame")
    return best


def _options(reading: Reading, order: int, wanted: Sequence[str]) -> list[_Option]:
    """The first rows as headers. A title may name a column too, but has no numbers right below that name."""
    rows, options = _first_rows(reading), []
    for position, (number, cells) in enumerate(rows):
        header = Header(cells, wanted)
        places = [found[0] for name in wanted if (found := header.candidates(name))]
        below = [
            distance
            for distance, (_, row) in enumerate(rows[position + 1 : position + 1 + _DATA_WITHIN])
            if any(place < len(row) and not math.isnan(rough_number(row[place])) for place in places)
        ]
        is_cut = len(cells) > 1 and reading.delimiter != " "
        rank = (bool(places), bool(below), len(places), -min(below, default=0), is_cut, -order, len(cells), -number)
        options.append(_Option(rank, reading, number, header))
    return options
