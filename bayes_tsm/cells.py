"""What a table's rows hold, whatever its source, and how large it may be."""

from __future__ import annotations

import unicodedata

MAX_ROWS, MAX_BYTES = 100_000, 64 * 2**20
TOP_ROWS = 53  # a header within the first 50, and the rows that show whether numbers follow it

Row = tuple[int, list[str | float]]
"""Its number as a spreadsheet shows it, and its cells. A number that was never text stays a float."""


class Unread(str):
    """A workbook's cell that has no value but is no blank. It is refused if its column is used."""

    why: str


class Merged(Unread):
    why = "is merged with another cell; unmerge them, and fill in each one"


class Uncalculated(Unread):
    why = "holds a formula that was never calculated; open the workbook in a spreadsheet program and save it"


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b").strip())
