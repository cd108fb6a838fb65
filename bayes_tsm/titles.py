"""Which column of a header has which name, with or without a unit."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from bayes_tsm.cells import tidy
from bayes_tsm.errors import ProblemError
from bayes_tsm.table_sources import COMMENT

_SI = r"[nμumcdhkMG]?(?:m|g|s|N|Pa|J|W|Hz|K|V|A|l|L|t|rad|bar|Nm|Nmm|gf)|daN"
_OTHER = r"(?i:[kmg]pa|kn|in|inch|ft|lbs?|lbf|kips?|[kp]si|psf|deg[cf]?|min|h|sec|days?|years?|cycles|rpm)|°[CF]?|%|‰"
_FACTOR = rf"(?:{_SI}|{_OTHER})(?:(?:\^|\*\*)?[-\u2212]?\d)?"
_UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:[ /*·.-]{_FACTOR})*")
_BRACKETED = re.compile(r"\[.*\]|\(.*\)|\{.*\}", re.DOTALL)
_BEFORE_UNIT = re.compile(r"\s*[/,]\s*|\s+in\s+|\s+|_|(?=[\[({])")


def folded(text: str) -> str:
    """So that "Run Out" is "run-out" and "run_out"."""
    return re.sub(r"(?<=\w)[\s-](?=\w)", "_", unicodedata.normalize("NFKC", tidy(text)).casefold())


def is_unit(text: str) -> bool:
    """Anything in brackets, or else a common unit."""
    return bool(_BRACKETED.fullmatch(text) or _UNIT.fullmatch(unicodedata.normalize("NFKC", text)))


class Header:
    """`titles` are a row's cells, without a comment mark before the first. `wanted` are all the names asked for."""

    def __init__(self, cells: Sequence[str | float], wanted: Sequence[str]) -> None:
        self.titles, self._wanted = [cell if isinstance(cell, str) else f"{cell:g}" for cell in cells], wanted
        if self.titles and self.titles[0] not in wanted and (mark := COMMENT.match(self.titles[0])):
            self.titles[0] = self.titles[0][mark.end() :] or self.titles[0]
        self.names = [self._without_unit(title) for title in self.titles]

    def _without_unit(self, title: str) -> str:
        """From "load [kN]", "load (kN)", "load / kN", "load, kN", "load in kN" or "load_kN"; not from "load / m"
        where m is a wanted name too, nor from a title that is itself wanted.
        """
        if len(title) < 100 and all(folded(title) != folded(name) for name in self._wanted):
            for gap in _BEFORE_UNIT.finditer(title, 1):
                unit = title[gap.end() :]
                # A lone letter after an underscore is more often an index, as in f_m.
                if (
                    is_unit(unit)
                    and unit not in self._wanted
                    and not (gap[0] == "_" and unit.islower() and not unit[1:])
                ):
                    return title[: gap.start()]
        return title

    def candidates(self, name: str) -> list[int]:
        """Letter case matters only where it tells two columns, or two wanted names, apart."""
        for names in (self.titles, self.names):
            if exact := [place for place, title in enumerate(names) if title == tidy(name)]:
                return exact
        rivals = self._rivals(name)
        return [
            place for place, title in enumerate(self.names) if folded(title) == folded(name) and title not in rivals
        ]

    def _rivals(self, name: str) -> list[str]:
        return [other for other in self._wanted if other != name and folded(other) == folded(name)]

    def place(self, name: str) -> int | None:
        places = self.candidates(name)
        inexact = places and tidy(name) != self.names[places[0]]
        if len(places) > 1 or (inexact and any(other not in self.names for other in self._rivals(name))):
            raise ProblemError(f"it is ambiguous which column is {name!r}")
        return places[0] if places else None
