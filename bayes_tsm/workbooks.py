"""The cells of an .xlsx workbook.

openpyxl finds the sheets, the shared texts and the date formats. The cells are read here, because its rows are as long
as their last column's number, and show a merged cell or an uncalculated formula as a blank.
"""

from __future__ import annotations

import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import IO, Any
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse
from zipfile import ZipFile

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries
from openpyxl.utils.datetime import from_excel
from openpyxl.xml.constants import ARC_STYLE, SHEET_MAIN_NS

from bayes_tsm.cells import MAX_BYTES, MAX_ROWS, TOP_ROWS, Merged, Row, Uncalculated, tidy
from bayes_tsm.errors import ProblemError
from bayes_tsm.numerals import is_missing

_MAX_CELLS = 5_000_000  # rows times filled columns; a full sheet of MAX_BYTES has fewer
_TOP_BYTES = 4 * 2**20  # of a sheet, unpacked, in which its header is looked for
_MARGIN = 8  # empty columns that are kept on each side of a filled one, since a summary's label may stand there
_ROW, _VALUE, _FORMULA, _TEXT, _RUN, _INLINE, _MERGE = (
    f"{{{SHEET_MAIN_NS}}}{tag}" for tag in ("row", "v", "f", "t", "r", "is", "mergeCell")
)
_NO_RESULT = Uncalculated("formula")

_Cells = dict[int, str | float]  # of one row, by the number of the column


class _Archive(ZipFile):
    """Refuses a part that is too large before unpacking it."""

    def open(self, name: Any, *arguments: Any, **options: Any) -> IO[bytes]:
        if self.getinfo(name).file_size > MAX_BYTES:
            raise ProblemError(f"unpacked, it is larger than the limit of {MAX_BYTES // 2**20} MiB; save it as CSV")
        return super().open(name, *arguments, **options)

    def start_of(self, name: str) -> bytes:
        with super().open(name) as part:
            return part.read(_TOP_BYTES)


@dataclass(frozen=True)
class _Book:
    """`awaits_calculation` if the program that wrote it asks the next one to calculate all formulas."""

    archive: _Archive
    texts: Sequence[str]
    date_styles: Collection[int]
    epoch: datetime
    awaits_calculation: bool


def visible_sheets(content: bytes) -> list[Sheet]:
    with _explained():
        reader = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
        reader.archive = archive = _Archive(io.BytesIO(content))
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        styles = Stylesheet.from_tree(fromstring(archive.read(ARC_STYLE))) if ARC_STYLE in reader.valid_files else None
        awaits = re.search(rb"fullCalcOnLoad=.(?:1|true)", archive.read(reader.parser.workbook_part_name))
        book = _Book(
            archive, reader.shared_strings, styles.date_formats if styles else (), reader.wb.epoch, bool(awaits)
        )
        return [
            Sheet(book, sheet.name, link.target)
            for sheet, link in reader.parser.find_sheets()
            if sheet.state == "visible" and link.target in reader.valid_files and "chartsheet" not in link.Type
        ]


@contextmanager
def _explained() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no values
            yield
    except ProblemError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ProblemError(f"it is no readable .xlsx workbook ({error}); save it as .xlsx or CSV") from None


class Sheet:
    """Only its `top` rows are read at first. Wide stretches of columns that are empty there are left out."""

    def __init__(self, book: _Book, title: str, part: str) -> None:
        self.title, self._book, self._part = title, book, part
        top = self._top_cells()
        self._filled = {column for cells in top.values() for column, cell in cells.items() if cell != ""}
        near = {column + step for column in self._filled for step in range(-_MARGIN, _MARGIN + 1)}
        self._columns = sorted({1, *(column for column in near if column > 0)})
        self.top = self._as_rows(top)

    def _top_cells(self) -> dict[int, _Cells]:
        start, parser = self._book.archive.start_of(self._part), _Parser(self._book)
        try:
            parser.read(io.BytesIO(start), last_row=TOP_ROWS)
        except ParseError:
            if len(start) < _TOP_BYTES:  # or else it was cut off here
                raise
        return parser.rows

    def rows(self) -> list[Row]:
        parser = _Parser(self._book)
        with _explained(), self._book.archive.open(self._part) as part:
            parser.read(part, width=len(self._filled))
            parser.mark_unread(self._columns)
        return self._as_rows(parser.rows)

    @cached_property
    def _places(self) -> dict[int, int]:
        return {column: place for place, column in enumerate(self._columns)}

    def _as_rows(self, rows: dict[int, _Cells]) -> list[Row]:
        found = []
        for number, cells in sorted(rows.items()):
            placed = {self._places[column]: cell for column, cell in cells.items() if column in self._places}
            row: list[str | float] = [""] * (max(placed, default=-1) + 1)
            for place, cell in placed.items():
                row[place] = cell
            found.append((number, row))
        return found


class _Parser:
    """One pass over a sheet's XML. `rows` are those that hold anything."""

    def __init__(self, book: _Book) -> None:
        self._book = book
        self.rows: dict[int, _Cells] = {}
        self._formulas: list[tuple[int, int]] = []
        self._arrays: list[str] = []  # the ranges that array formulas fill
        self._merges: list[str] = []
        self._has_results = False

    def read(self, source: IO[bytes], last_row: int | None = None, width: int = 1) -> None:
        number = 0
        for _, element in iterparse(source):
            if element.tag == _MERGE:
                self._merges.append(element.attrib["ref"])
            elif element.tag == _ROW:
                number = int(float(element.get("r", number + 1)))
                if last_row is not None and number > last_row:
                    return
                self._add_row(number, element)
                element.clear()
                if len(self.rows) > MAX_ROWS + TOP_ROWS:
                    raise ProblemError(f"it has more than the limit of {MAX_ROWS:,} rows")
                if len(self.rows) * width > _MAX_CELLS:
                    raise ProblemError(f"its rows and columns span more than the limit of {_MAX_CELLS:,} cells")

    def _add_row(self, number: int, row: Element) -> None:
        cells: _Cells = {}
        column = 0
        for element in row:
            column = coordinate_to_tuple(name)[1] if (name := element.get("r")) else column + 1
            cells[column] = self._value(element)
            if (formula := element.find(_FORMULA)) is None:
                continue
            self._formulas.append((number, column))
            if formula.get("t") == "array" and "ref" in formula.attrib:
                self._arrays.append(formula.attrib["ref"])
            kind, result = element.get("t", "n"), element.findtext(_VALUE)
            if cells[column] == "" and not (kind in ("str", "s") and result is not None) and kind != "inlineStr":
                cells[column] = _NO_RESULT
            elif (kind, result) != ("n", "0"):
                self._has_results = True
        if any(cell != "" for cell in cells.values()):
            self.rows[number] = cells

    def _value(self, cell: Element) -> str | float:
        kind, text = cell.get("t", "n"), cell.findtext(_VALUE)
        if kind == "inlineStr":
            pieces = (*cell.findall(f"{_INLINE}/{_TEXT}"), *cell.findall(f"{_INLINE}/{_RUN}/{_TEXT}"))
            return tidy("".join(piece.text or "" for piece in pieces))
        if not text:
            return ""
        if kind == "s":
            return tidy(self._book.texts[int(text)])
        if kind == "b":
            return str(bool(int(text)))
        if kind != "n":
            return tidy(text)
        if int(cell.get("s") or 0) not in self._book.date_styles:
            return float(text)
        try:
            return str(from_excel(float(text), self._book.epoch))
        except (OverflowError, ValueError):
            return "#VALUE!"

    def mark_unread(self, columns: Sequence[int]) -> None:
        # XlsxWriter, and so pandas, stores 0 as the result of every formula.
        if self._book.awaits_calculation and not self._has_results:
            for number, column in self._formulas:
                self.rows[number][column] = _NO_RESULT
        numbers = sorted(self.rows)
        for reference in self._arrays:
            first, others = self._range(reference, numbers, columns)
            if first is _NO_RESULT:
                for cells, column in others:
                    cells[column] = _NO_RESULT
        for reference in self._merges:
            first, others = self._range(reference, numbers, columns)
            for cells, column in others if first != "" else ():
                if cells.get(column) != first:  # some programs keep a value in each cell
                    cells[column] = first if is_missing(first) else Merged()

    def _range(
        self, reference: str, numbers: Sequence[int], columns: Sequence[int]
    ) -> tuple[str | float, Iterator[tuple[_Cells, int]]]:
        """The first cell of a range such as B2:C9, and where its others are among these rows and columns."""
        left, top, right, bottom = range_boundaries(reference)
        others = (
            (self.rows[number], column)
            for number in numbers[bisect_left(numbers, top) : bisect_right(numbers, bottom)]
            for column in columns[bisect_left(columns, left) : bisect_right(columns, right)]
            if (number, column) != (top, left)
        )
        return self.rows.get(top, {}).get(left, ""), others
