"""Rows of a table that summarize the others, told by their labels and by their values."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from bayes_tsm.cells import Row
from bayes_tsm.numerals import is_missing, rough_number
from bayes_tsm.numerics import Array
from bayes_tsm.titles import folded

_WORDS = """
    total totals subtotal grandtotal sum mean meanvalue average avg median sd std stdev stddev stdevs stdevp
    standarddeviation variance cov coefficientofvariation mittel mittelwert durchschnitt summe gesamt stabw
    standardabweichung variationskoeffizient moyenne somme écarttype media média promedio suma somma soma totale
    desviaciónestándar desviacióntípica deviazionestandard desviopadrão gemiddelde totaal medelvärde średnia průměr
    keskiarvo ortalama среднее итого сумма 平均 平均值 平均値 合计 合計 标准差 標準偏差 평균 합계 표준편차
"""
_LABELS = frozenset(_WORDS.split())
_DOUBTFUL_LABELS = frozenset(("min", "minimum", "max", "maximum", "n", "count", "range"))  # their value must agree
_LONGEST_BLOCK = 15  # rows of summaries at the foot of a table
_LEAST_ROWS = 3  # that a summary must be of, to be told by its value
_COINCIDENCE = 0.02  # the chance at most that a measurement would match a statistic as well as an unmarked row does
_STRAY = 3  # standard deviations from the mean, beyond which a match is no coincidence
_MOST_ODD = 200  # rows with unusual labels; with more, the labels have no pattern
_PLAIN = 5  # the first statistics, which a measurement does not equal; it often equals the least or the median


def summary_rows(rows: Sequence[Row], places: Sequence[int]) -> dict[int, str]:
    """Why each summary is one, by its position in `rows`, which are equally long. `places` are the columns in use."""
    with np.errstate(all="ignore"):
        return _Search(rows, places).found


def named_statistic(label: str, value: float, others: Sequence[float]) -> str | None:
    """What `value` is of the `others`, if `label` too says that it is a summary."""
    with np.errstate(all="ignore"):
        known = _statistics(np.array(others)) if _is_label(label) and len(set(others)) > 1 else {}
    return next((name for name in list(known)[:_PLAIN] if _rounds_to(known[name], value)), None)


def _rounds_to(statistic: float, value: float, digit: float | None = None) -> bool:
    """Within half of the last `digit`, by default the value's own, and a little more for a tie or another sum."""
    return abs(value - statistic) <= 0.51 * max(_last_digit(value) if digit is None else digit, 1e-9 * abs(value))


def _is_label(cell: str | float, labels: frozenset[str] = _LABELS) -> bool:
    """Also "Std. dev.", "Mean (n = 5)" and "Total: 1974"."""
    return isinstance(cell, str) and re.sub(r"[\W_]", "", re.split(r"[:(\[=]", folded(cell))[0]) in labels


def _statistics(values: Array) -> dict[str, float]:
    values = values[np.isfinite(values)]
    if len(values) < _LEAST_ROWS:
        return {}
    mean, std, population = values.mean(), values.std(ddof=1), values.std()
    return {
        "mean": mean,
        "standard deviation": std,
        "population standard deviation": population,
        "sum": values.sum(),
        "variance": std**2,
        "coefficient of variation": std / mean,
        "coefficient of variation in percent": 100 * std / mean,
        "standard error": std / math.sqrt(len(values)),
        "median": float(np.median(values)),
        "minimum": values.min(),
        "maximum": values.max(),
        "range": np.ptp(values),
        "count": len(values),
    }


def _last_digit(value: float) -> float:
    """Its place value; zeros at the end of a whole number count as digits up to 1% of it."""
    place = 10.0 ** int(Decimal(repr(float(value))).normalize().as_tuple().exponent)
    return max(min(place, max(1, abs(value) / 100)), 1e-9 * abs(value))


class _Search:
    """A row is `odd` if its label breaks the pattern of the others, and `regular` if it continues a numbering."""

    def __init__(self, rows: Sequence[Row], places: Sequence[int]) -> None:
        self._rows, self._places = rows, places
        self.found: dict[int, str] = {}
        self._values = np.array([[rough_number(cell) for cell in cells] for _, cells in rows])
        self._odd = np.zeros(len(rows), dtype=bool)
        for place, column in enumerate(zip(*(cells for _, cells in rows), strict=True)):
            self._odd |= self._odd_cells(column, place)
            labels = {cell for cell in set(column) if _is_label(cell)}
            # A word that most rows carry is a category, such as the load case "total".
            if 2 * sum(cell in labels for cell in column) <= len(rows) or len(labels) > 1:
                self.found |= {row: f"it is labelled {cell!r}" for row, cell in enumerate(column) if cell in labels}
        self._find_the_foot()
        if self._odd.sum() <= _MOST_ODD:
            self._find_among_the_odd()

    def _odd_cells(self, column: Sequence[str | float], place: int) -> np.ndarray:
        """Words among numbered labels, a blank among labels, or words in a column that starts out blank."""
        if place in self._places:  # a label may stand in a column of values, but a column of flags says nothing
            words = np.isnan(self._values[:, place]) & ~np.array([is_missing(cell) for cell in column])
            return words & (len(self._places) > 1 and np.isfinite(self._values[:, place]).sum() >= _LEAST_ROWS)
        kinds = [_kind(cell) for cell in column]
        usual, count = Counter(kinds[: max(_LEAST_ROWS, len(kinds) // 2)]).most_common(1)[0]
        if count < _LEAST_ROWS - 1:
            return np.zeros(len(column), dtype=bool)
        return np.array([kind != usual and (usual != "words" or kind == "blank") for kind in kinds])

    def _body(self, stop: int, start: int = 0) -> list[int]:
        return [row for row in range(start, stop) if row not in self.found]

    def _match(self, row: int, body: Array, marked: bool) -> tuple[str, bool, float] | None:
        """The statistic of `body` that all the row's values equal, whether it is plain, and the chance of that."""
        columns = []
        for place in self._places:
            if math.isfinite(value := self._values[row, place]) and (known := _statistics(body[:, place])):
                digit = _last_digit(value)
                if not marked:  # then it must be as precise as the measurements
                    digit = min([digit, *map(_last_digit, body[np.isfinite(body[:, place]), place][:_LONGEST_BLOCK])])
                std = known["standard deviation"]
                off = abs(value - known["mean"])
                chance = 0.0 if off > _STRAY * std else digit / (math.sqrt(2 * math.pi) * std) if off <= digit else 1.0
                columns.append((value, known, digit, min(1.0, chance)))
        for order, name in enumerate(columns[0][1] if columns else ()):
            if all(_rounds_to(known[name], value, digit) for value, known, digit, _ in columns):
                return name, order < _PLAIN, math.prod(column[3] for column in columns)
        return None

    def _is_regular(self, row: int, body: Array) -> bool:
        """Whether another column numbers it, or holds a measurement that is no statistic."""
        if self._odd[row]:
            return False
        for place, cell in enumerate(self._rows[row][1]):
            if place not in self._places and _kind(cell) in ("number", "numbered"):
                value, known = self._values[row, place], _statistics(body[:, place])
                if math.isnan(value) or not any(_rounds_to(own, value) for own in known.values()):
                    return True
        return False

    def _find_the_foot(self) -> None:
        """The longest run of last rows that are all statistics of the rows above."""
        count = len(self._rows)
        steps = np.diff([number for number, _ in self._rows])
        for start in range(max(_LEAST_ROWS, count - _LONGEST_BLOCK), count):
            body, set_apart = self._values[self._body(start)], steps[start - 1] > np.median(steps[: start - 1])
            block, chance, plain = {}, 1.0, False
            for row in self._body(count, start):
                marked = set_apart or self._odd[row]
                match = None if self._is_regular(row, body) else self._match(row, body, marked)
                if match is None and not (marked and plain):
                    break
                block[row] = f"it is the {match[0]} of the rows above" if match else "it follows a summary"
                if match and match[1]:
                    plain, chance = True, chance * (0 if marked else match[2])
            else:
                if plain and chance <= _COINCIDENCE:
                    self.found |= block
                    return

    def _find_among_the_odd(self) -> None:
        """Summaries above the data or below each batch, and the odd rows that adjoin any summary."""
        odd, everything = np.flatnonzero(self._odd).tolist(), self._values[~self._odd]
        for row in odd:
            stop = row
            while stop and self._odd[stop - 1]:
                stop -= 1
            start = max((other + 1 for other in odd if other < stop), default=0)
            labelled = any(_is_label(cell, _DOUBTFUL_LABELS) for cell in self._rows[row][1])
            for body in (self._values[start:stop], everything):
                if (match := self._match(row, body, marked=True)) and (match[1] or labelled):
                    self.found.setdefault(row, f"it is the {match[0]} of other rows")
        for row in odd:
            if row - 1 in self.found:
                self.found.setdefault(row, "it follows a summary")
        for row in reversed(odd):
            if row + 1 in self.found and (match := self._match(row, everything, marked=True)):
                self.found.setdefault(row, f"it is the {match[0]} of other rows")


def _kind(cell: str | float) -> str:
    if cell == "" or cell != cell:
        return "blank"
    if isinstance(cell, float) or not math.isnan(rough_number(cell)):
        return "number"
    return "numbered" if re.search(r"\d", cell) and "%" not in cell else "words"
