"""Rows that stand among measurements but may be none, such as a nominal value, told by their labels and places."""

from __future__ import annotations

import itertools
import math
import re
import statistics
from collections import Counter
from collections.abc import Collection, Sequence

from bayes_tsm.cells import Row
from bayes_tsm.numerals import rough_number
from bayes_tsm.titles import folded

_STATED_WORDS = """
    nominal nom target spec specs specified specification required requirement limit lsl usl tolerance allowable
    characteristic guaranteed catalogue catalog datasheet expected theoretical
    soll sollwert nennwert nennmass vorgabe grenzwert mindestwert anforderung nominale cible exigence limite límite
    objetivo especificado nominaal номинал номинальное норма 标称值 名义值 公称值 公称値 規格値 目標値 공칭값
"""
_STATED = frozenset(_STATED_WORDS.split())
_QUALIFIERS = frozenset(("value", "min", "minimum", "max", "maximum", "lower", "upper", "wert", "valeur", "valor"))
_MEASURED = frozenset(("retest", "repeat", "rerun", "spare", "extra", "additional", "wiederholung"))
_LEAST_ROWS = 3  # of measurements, for their labels to have a pattern
_LONGEST_BLOCK = 4  # rows that blank ones set apart; more are another batch


class StrayRows:
    """Reasons by position in `rows`, which are equally long: for those that are `stated`, and those in `doubt`.

    `places` are the columns in use, and `summaries` the positions of rows that are left out already.
    """

    def __init__(self, rows: Sequence[Row], places: Collection[int], summaries: Collection[int]) -> None:
        self.stated: dict[int, str] = {}
        self.doubt: dict[int, str] = {}
        self._rows = {row: cells for row, (_, cells) in enumerate(rows) if row not in summaries}
        if len(self._rows) <= _LEAST_ROWS:
            return
        self._others = [place for place in range(len(rows[0][1])) if place not in places]
        self._labels, *further = self._filled_columns() or [dict.fromkeys(self._rows, "")]
        self._counts = Counter(self._labels.values())
        self._patterns = Counter(map(_pattern, self._labels.values()))
        numbered = {label for label in self._counts if _has_digit(label)}
        is_mostly = 2 * sum(self._counts[label] for label in numbered) > len(self._rows)
        self._are_numbered = is_mostly and len(numbered) >= _LEAST_ROWS
        self._are_names = 2 * len(self._counts) > len(self._rows)
        apart = _set_apart([number for number, _ in rows])
        for row in self._rows:
            self._judge(row, apart.get(row, 0))
        for column in further:
            self._doubt_lone_words(column)

    def _filled_columns(self) -> list[dict[int, str]]:
        """Those that are not in use and are mostly filled. Mostly distinct ones come first, before a batch or date."""
        columns = [{row: _text(cells[place]) for row, cells in self._rows.items()} for place in self._others]
        filled = [column for column in columns if 2 * sum(map(bool, column.values())) > len(column)]
        return sorted(filled, key=lambda column: 2 * len(set(column.values())) <= len(column))

    def _doubt_lone_words(self, column: dict[int, str]) -> None:
        """The labels may be in another column than the one that was taken for them."""
        lone = {text for text, count in Counter(column.values()).items() if count == 1 and _is_stated(text)}
        for row, text in column.items():
            if text in lone and row not in self.stated:
                self.doubt[row] = f"it is labelled {text!r}"

    def _judge(self, row: int, block: int) -> None:
        """`block` is the number of rows with which it is set apart, or 0."""
        label = self._labels[row]
        if _has_digit(label) and self._patterns[_pattern(label)] > 1:
            return
        is_unlabelled_table = self._counts[""] == len(self._rows)
        if label and self._counts[label] > 1 and not (self._are_numbered or self._are_names):
            return  # a category, such as the load case "nominal"
        texts = [label] if label else [_text(self._rows[row][place]) for place in self._others]
        text = next((text for text in texts if _words(text) & _STATED), label)
        words = _words(text)
        if _is_stated(text):
            self.stated[row] = f"it is labelled {text!r}"
        elif words & _MEASURED:
            return
        elif words & _STATED or (self._are_numbered and words and not _has_digit(text)):
            self.doubt[row] = f"it is labelled {text!r}"
        elif block == 1 or (block and not is_unlabelled_table):
            self.doubt[row] = "it is set apart, and continues no numbering"


def _text(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    return "" if math.isnan(cell) else f"{cell:.15g}"


def _is_stated(label: str) -> bool:
    words = _words(label)
    return bool(words & _STATED) and words <= _STATED | _QUALIFIERS and not _has_digit(label)


def _has_digit(label: str) -> bool:
    return any(map(str.isdigit, label))


def _pattern(label: str) -> str:
    """The same for S1 and S12, and for all numbers."""
    return re.sub(r"\d+", "0", label) if math.isnan(rough_number(label)) else "0"


def _words(label: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", folded(label)))


def _set_apart(numbers: Sequence[int]) -> dict[int, int]:
    """The size of each row's block, for short blocks between wider gaps than the table's usual one."""
    steps = [below - above for above, below in itertools.pairwise(numbers)]
    usual = statistics.median_low(steps)
    edges = [0, *(row for row, step in enumerate(steps, 1) if step > usual), len(numbers)]
    blocks = [range(start, stop) for start, stop in itertools.pairwise(edges)]
    longest = max(map(len, blocks))
    short = [block for block in blocks if len(block) <= _LONGEST_BLOCK and len(block) < longest >= _LEAST_ROWS]
    return {row: len(block) for block in short for row in block}
