"""Numbers as tables spell them: decimal points or commas, grouped thousands, Fortran exponents."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from bayes_tsm.errors import ProblemError

_OTHER = {".": ",", ",": "."}
_GROUPED = r"[1-9]\d{0,2}(?P<group>[OTHER '])\d{3}(?:(?P=group)\d{3})*"
_NUMBER = rf"[+-]?(?:(?:\d+|{_GROUPED})(?:[MARK]\d*)?|[MARK]\d+)(?:e[+-]?\d+)?"
_SPELLINGS = {
    mark: re.compile(_NUMBER.replace("MARK", mark).replace("OTHER", other), re.ASCII) for mark, other in _OTHER.items()
}
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"} | dict.fromkeys("EDd", "e")
)


class Cell(NamedTuple):
    row: int
    column: str
    text: str

    @property
    def where(self) -> str:
        return f"row {self.row}, column {self.column!r}"


def numbers(cells: Sequence[Cell], delimiter: str | None) -> list[float]:
    """All cells must share one decimal mark. "1,234" is read only where something else in the table settles it."""
    texts = [cell.text.translate(_PLAIN) for cell in cells]
    witnesses: dict[str, Cell] = {}
    doubtful: dict[str, Cell] = {}  # by the mark that they hold
    grouped = False
    for cell, text in zip(cells, texts, strict=True):
        fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
        if not fits:
            raise ProblemError(f"{cell.where}: {cell.text[:40]!r} is not a number")
        if len(fits) == 1:
            witnesses.setdefault(fits[0], cell)
            grouped |= _OTHER[fits[0]] in text
        elif held := next((mark for mark in fits if mark in text), None):
            doubtful.setdefault(held, cell)
    if len(witnesses) > 1:
        point, comma = witnesses["."], witnesses[","]
        raise ProblemError(f"{point.where} ({point.text}) and {comma.where} ({comma.text}) use different decimal marks")
    mark = next(iter(witnesses), "," if delimiter == ";" else ".")
    if _OTHER[mark] in doubtful and not grouped:
        cell = doubtful[_OTHER[mark]]
        raise ProblemError(
            f"{cell.where}: {cell.text} is ambiguous, since its {_OTHER[mark]!r} may mark decimals or thousands; "
            "save the table with one decimal mark and without thousands separators, or add a digit"
        )
    values = [float(re.sub(f"[{_OTHER[mark]} ']", "", text).replace(",", ".")) for text in texts]
    for cell, value in zip(cells, values, strict=True):
        if not math.isfinite(value):
            raise ProblemError(f"{cell.where}: {cell.text[:40]} is too large")
    return values
