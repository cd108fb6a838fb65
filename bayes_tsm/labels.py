"""Which column of a catalogue names its rows."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerals import is_missing, rough_number
from bayes_tsm.table_sources import INDEX
from bayes_tsm.titles import folded

_WORDS = """
    name label designation size section shape profile part item article model code id no nr number
    bezeichnung grösse profil artikel nummer nom désignation taille nombre designación perfil nome
"""
_TITLES = frozenset(_WORDS.split())  # the last word of a title, as in "part no." or "AISC_Manual_Label"
_ANSWERS = frozenset(("yes", "no", "y", "n", "true", "false", "ja", "nein", "oui", "non"))  # these name no row


@dataclass(frozen=True)
class Column:
    title: str
    cells: Sequence[str | float]
    has_unit: bool = False
    is_index: bool = False

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(cell if isinstance(cell, str) else _spelt(cell) for cell in self.cells)

    @property
    def is_text(self) -> bool:
        """Mostly; a word for a missing value is no text."""
        words = (cell for cell in self.cells if not is_missing(cell) and math.isnan(rough_number(cell)))
        return 2 * sum(1 for _ in words) > len(self.cells)

    @property
    def is_titled_as_labels(self) -> bool:
        words = re.findall(r"[^\W_]+", folded(self.title))
        return bool(words) and words[-1] in _TITLES

    @property
    def is_titled_as_names(self) -> bool:
        """Beyond doubt, whereas "shape" or "size" may head a family or a property."""
        return folded(self.title) in ("name", "label", "designation")

    @property
    def tells_rows_apart(self) -> bool:
        return len(set(self.texts) - {""}) == len(self.cells)

    @property
    def counts_rows(self) -> bool:
        return self.texts in (tuple(map(str, range(first, first + len(self.cells)))) for first in (0, 1))

    @property
    def is_whole(self) -> bool:
        return all(math.isnan(value) or value.is_integer() for value in map(rough_number, self.cells))


def _spelt(number: float) -> str:
    if math.isnan(number):  # pandas' blank
        return ""
    return str(int(number)) if number.is_integer() else f"{number:.15g}"


def label_column(columns: Sequence[Column]) -> Column | None:
    """None if no column tells the rows apart and none holds text. The one that is found may hold a label twice."""
    levels = [column for column in columns if column.is_index]
    distinct = [column for column in columns if column.tells_rows_apart and not column.is_index]
    titled = [column for column in distinct if column.is_titled_as_labels]
    # Sorting or filtering a DataFrame leaves the old places of its rows behind as an index without a name.
    may_be_places = len(levels) == 1 and levels[0].title == INDEX and not levels[0].is_text
    if levels and not (may_be_places and titled):
        return _of_index(levels)
    if names := [column for column in titled if column.is_text]:
        return names[0]
    texts = [column for column in columns if column.is_text]
    if titled and not any(column.tells_rows_apart or column.is_titled_as_names for column in texts):
        return titled[0]
    if texts:
        return _text_or_numbers_before_it(columns)
    return distinct[0] if distinct else None


def _of_index(levels: Sequence[Column]) -> Column:
    if single := [level for level in levels if level.tells_rows_apart]:
        return single[0]
    joined = [" ".join(parts) for parts in zip(*(level.texts for level in levels), strict=True)]
    return Column(levels[0].title, joined)


def _text_or_numbers_before_it(columns: Sequence[Column]) -> Column:
    """Only the first run of text columns counts. Text behind later numbers is more often a remark than a name."""
    before = list(itertools.takewhile(lambda column: not column.is_text, columns))
    texts = list(itertools.takewhile(lambda column: column.is_text, columns[len(before) :]))
    text = next((column for column in texts if column.tells_rows_apart or column.is_titled_as_names), texts[0])
    rivals = [
        column
        for column in before
        if column.tells_rows_apart and not column.is_index
        if (column.is_whole and not column.has_unit) or (column.is_titled_as_labels and column is before[0])
    ]
    if not rivals or (len(rivals) == 1 and rivals[0] is before[-1] and rivals[0].counts_rows):
        return text
    if rivals[0].is_titled_as_labels:
        return rivals[0]
    doubt = f"labels may be in column {rivals[0].title!r} or {text.title!r}; say which with label="
    if not text.tells_rows_apart or _ANSWERS & set(map(folded, text.texts)):
        raise ProblemError(f"its {doubt}")
    warnings.warn(f"A catalogue is labelled by its column {text.title!r}, but its {doubt}", stacklevel=2)
    return text
